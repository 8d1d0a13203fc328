"""However a call ends, none of its processes or folders is left."""

import os
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path

import pytest
from support import ON_PROCESSES, kept_folders, processes_using, until, warned, write

import distsim
from distsim import Command, Replications
from distsim.models.programs import running_program, workspace

# Each of these escapes one way of finding it: a daemon, a child without an environment, and an orphan.
STUBBORN = """
trap '' TERM INT HUP
(setsid sleep 600 &)
env -i TMPDIR="$TMPDIR" setsid sleep 600 &
(env -i TMPDIR="$TMPDIR" sleep 600 &)
mktemp -d > /dev/null
touch "$STARTED/$$"
sleep 600
"""


def stubborn(condition="true", **options):
    Path("started").mkdir(exist_ok=True)
    write(Path("sim.sh"), f"if ! {condition}; then echo $1; exit; fi\n{STUBBORN}")
    return Command(
        "sh sim.sh" + " {seed}" * (not options), env={"STARTED": Path("started").absolute()}, **options
    )


@pytest.mark.parametrize("options", [{"workers": 1}, {"workers": 2}])
def test_a_timeout_ends_the_whole_tree_at_once(options, scratch):
    def parse(folder, text):  # in the call after a timeout
        return float(sum(words[:1] == ["sleep"] for words in processes_using(scratch)))

    command = stubborn("[ $1 -le 2 ]")
    command = Command(command.args, env=command.env, parse=parse)
    result = distsim.run(Replications(command, seeds=[1, 2, 3]), timeout=0.3, on_error="skip", **options)
    assert [failure.error for failure in result.failures] == ["it ran past the timeout of 0.3 s"] * 2
    assert options["workers"] > 1 or result.estimate.value == 0
    assert len(kept_folders(scratch)) == 2 and not processes_using(scratch)


@pytest.mark.slow
def test_after_100_timeouts_only_the_kept_folders_are_left(scratch):
    experiment = Replications(stubborn("[ $1 -gt 0 ]"), seeds=range(101))
    result = distsim.run(experiment, timeout=0.1, on_error="skip", workers=2)
    assert len(result.failures) >= 100 and not processes_using(scratch)
    assert len(kept_folders(scratch)) == workspace.MAX_KEPT_FOLDERS


@pytest.mark.parametrize("options", [{"workers": 1}, {"workers": 2}, ON_PROCESSES])
@pytest.mark.parametrize("form", [{}, {"persistent": True}])
def test_ctrl_c_leaves_nothing(options, form, scratch):
    def interrupt():
        until(lambda: os.listdir("started"))
        os.kill(os.getpid(), signal.SIGINT)

    command = stubborn(**form)
    threading.Thread(target=interrupt).start()
    assert distsim.run(command, n=10, **options).reason == "interrupted"
    assert not processes_using(scratch) and not kept_folders(scratch)


def test_a_time_limit_leaves_nothing(scratch):
    assert distsim.run(stubborn(), seconds=0.3, workers=2).reason == "seconds"
    assert not processes_using(scratch) and not kept_folders(scratch)


@pytest.mark.slow
@pytest.mark.parametrize("number", [signal.SIGKILL, signal.SIGTERM])
@pytest.mark.parametrize("options", ["workers=1", "workers=2, timeout=200", "workers=2, address='local'"])
def test_a_killed_driver_leaves_nothing(options, number, scratch):
    command = stubborn()
    main = f"""
        import distsim
        command = distsim.Command({command.args!r}, env={{"STARTED": "{command.env["STARTED"]}"}})
        distsim.run(command, n=10, {options})
    """
    with subprocess.Popen(
        [sys.executable, write(Path("main.py"), main)], stderr=subprocess.DEVNULL
    ) as driver:
        until(lambda: len(os.listdir("started")) >= int(options[8]))
        driver.send_signal(number)
    until(lambda: not processes_using(scratch) and not list(scratch.glob("distsim*")), seconds=20)


def test_a_worker_that_dies_takes_its_program_with_it(scratch):
    marker = Path("killed").absolute()
    line = f"if mkdir {marker} 2> /dev/null; then kill -9 $PPID; sleep 600; fi; sleep 0.05; echo $1"
    result = distsim.run(
        Replications(Command(["sh", "-c", line, "sh", "{seed}"]), seeds=range(8)), **ON_PROCESSES
    )
    assert result.estimate.value == 3.5 and not processes_using(scratch) and not kept_folders(scratch)


@pytest.mark.parametrize("redirection", ["", "> /dev/null 2>&1"])
def test_a_process_that_outlives_its_program_is_ended_with_a_warning(redirection, scratch, monkeypatch):
    monkeypatch.setattr(running_program, "_LEFTOVER_SECONDS", 0.05)
    began = time.monotonic()
    result = distsim.run(
        Command(["sh", "-c", f"sleep 600 {redirection} & echo $0", "{seed}"]), n=2, workers=1
    )
    assert warned(result, "were still running") and time.monotonic() - began < 30
    assert not processes_using(scratch)


def test_output_that_comes_just_after_the_exit_is_read():
    assert Command(["sh", "-c", "printf 3.; (sleep 0.1; echo 25) &"])(1) == 3.25


def test_pipes_can_be_read_as_on_windows(monkeypatch):
    monkeypatch.setattr(running_program, "_CAN_SELECT_PIPES", False)
    monkeypatch.delattr(os, "pidfd_open", raising=False)
    monkeypatch.delattr(os, "killpg")
    monkeypatch.delattr(os, "getpgid")
    assert Command("sh -c 'seq 99999 >&2; echo $0' {seed}")(7) == 7
    echo = Command("sh -c 'while read line; do echo 2; done'", persistent=True)
    assert distsim.run(echo, n=5, workers=1).estimate.value == 2
