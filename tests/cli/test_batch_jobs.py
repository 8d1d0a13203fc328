"""The parts of a Slurm job that need no Slurm. tests/cluster/test_on_slurm.py has the real thing."""

import os
import shutil
import signal
import sys
import time
from math import inf
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import call, write

import distsim
from distsim import ClusterError, InputError, cli
from distsim.cli.slurm import batch_script, records, requeueing
from distsim.engine.executors import shared_disk, slurm_commands
from distsim.engine.executors.slurm_commands import SlurmJob
from distsim.running.resuming import ResumeCheck

RUNNING = SlurmJob("7", "RUNNING", "None", 0, False, 3600, 3000, 1, "/job.sh")
MODEL = """
    import os, signal, time

    def day(rng):
        if os.environ.get("STRIKE") and rng.random() < float(os.environ["CHANCE"]):
            os.kill(os.getpid(), int(os.environ.pop("STRIKE")))
        time.sleep(0.03)
        return 1.0
"""


@given(st.integers(0, 400 * 86400))
def test_a_duration_is_read_as_squeue_writes_it(seconds):
    days, hours, minutes = seconds // 86400, seconds // 3600 % 24, seconds // 60 % 60
    text = f"{days}-{hours:02}:{minutes:02}" if days else f"{hours}:{minutes:02}" if hours else f"{minutes}"
    assert slurm_commands.parse_duration(f"{text}:{seconds % 60:02}") == seconds


def test_what_squeue_prints_is_read():
    text = (
        "CLUSTER: main\n"
        "7_2|COMPLETING|TimeLimit|3|N/A|1:00|INVALID|2|/a|b/job.sh|\n"
        "8|PENDING|ReqNodeNotAvail, Reserved|0|2027-01-02T15:09:02|UNLIMITED|NOT_SET|1-4|(null)|\n"
    )
    assert slurm_commands.parse_jobs(text) == [
        SlurmJob("7_2", "COMPLETING", "TimeLimit", 3, False, 60, 0, 2, "/a|b/job.sh"),
        SlurmJob("8", "PENDING", "ReqNodeNotAvail, Reserved", 0, True, inf, inf, 0, "(null)"),
    ]


@pytest.mark.skipif(not shutil.which("bash"), reason="needs bash")
@given(words=st.lists(st.text(" '\"\\$`#\n(){}*;é-a", max_size=8), min_size=1, max_size=3))
def test_any_word_stays_text_in_the_script(words, tmp_path_factory):
    python = write(tmp_path_factory.getbasetemp() / "a 'python'", '#!/bin/sh\nshift 3; printf "%s\\0" "$@"')
    python.chmod(0o755)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(sys, "executable", str(python))
        script = batch_script.compose(words[0], [["-N", "2"]], words, words)
    assert call(["bash", "-c", script]).stdout.split("\0")[:-1] == words


@pytest.mark.parametrize(
    "options",
    [
        "-a 1-3",
        "--arr=1-3",
        "-D/tmp",
        "--wait",
        "--wrap ls",
        "--signal=TERM@60",
        "--signal USR1",
        "4",
        "-J a b",
        "'",
    ],
)
def test_options_that_would_break_the_job_are_refused(options):
    with pytest.raises(InputError, match="--slurm"):
        batch_script.split_options(f"-N 2 {options}")


def test_options_that_only_look_like_those_are_kept():
    text = "-A a -d afterok:1 -w n1 --wait-all-nodes=1 --signal B:USR1@90 --comment 'a b' --exclusive"
    assert [len(option) for option in batch_script.split_options(text)] == [2, 2, 2, 1, 2, 2, 1]


@pytest.fixture
def distsim_says(tmp_path, monkeypatch, capsys):
    """A function that runs a command in this process, and returns its exit code and its messages."""
    write(tmp_path / "batch_model.py", MODEL)
    monkeypatch.chdir(tmp_path)
    handlers = {number: signal.getsignal(number) for number in (signal.SIGTERM, signal.SIGUSR1)}
    yield lambda *words: (cli.main(list(map(str, words))), capsys.readouterr().err)
    for number, handler in handlers.items():
        signal.signal(number, handler)


def test_bad_input_is_named(distsim_says, monkeypatch):
    with pytest.raises(InputError, match="only inside a Slurm allocation"):
        distsim.run(lambda rng: 1.0, n=5, address="slurm")
    job = "batch_model.py:day"
    assert "this is not one" in distsim_says("run", job, "--n", 5, "--requeues", 1)[1]
    assert "Add --slurm" in distsim_says("submit", job, "--requeues", 1)[1]
    assert "only one of them" in distsim_says("submit", job, "--slurm", "-N2", "--address", "host:1")[1]
    monkeypatch.setenv("PATH", "")
    assert "sbatch is not on the PATH" in distsim_says("submit", job, "--slurm", "-N2")[1]
    monkeypatch.setattr(slurm_commands, "locate", lambda command: command)
    assert "Nothing says when to stop" in distsim_says("submit", job, "--slurm", "-N2")[1]
    assert "There is no file" in distsim_says("submit", "none.py:day", "--n", 5, "--slurm", "-N2")[1]
    for name, value in {"SLURM_JOB_ID": "7", "SLURM_JOB_NUM_NODES": "2", "RAY_AUTH_MODE": "disabled"}.items():
        monkeypatch.setenv(name, value)
    assert "RAY_AUTH_MODE" in distsim_says("run", job, "--n", 5, "--address", "slurm")[1]
    monkeypatch.setenv("SLURM_PROCID", "1")
    assert "without srun" in distsim_says("run", job, "--n", 5, "--address", "slurm")[1]


class Controller:
    """Slurm as one job sees it. Once the model has sent its signal, the job is as ``after`` says."""

    def __init__(self, monkeypatch, distsim_says):
        self._patch, self._says = monkeypatch, distsim_says
        self.restarts, self.requests, self.is_forbidden, self.outages = 0, [], False, 0
        monkeypatch.setenv("SLURM_JOB_ID", "7")
        monkeypatch.setattr(slurm_commands, "locate", lambda command: command)
        monkeypatch.setattr(slurm_commands, "find_job", self._find)
        monkeypatch.setattr(slurm_commands, "call", self._requeue)

    def _find(self, job_id):
        changes = {} if "STRIKE" in os.environ else self._after
        return RUNNING._replace(**{"restarts": self.restarts, **changes})

    def _requeue(self, *words):
        self.requests.append(" ".join(words))
        if len(self.requests) <= self.outages:
            raise ClusterError("Socket timed out on send/recv operation")
        if self.is_forbidden:
            raise ClusterError("Requested operation is presently disabled")
        self.restarts += 1

    def attempt(self, strike, *flags, chance=0.3, **after):
        self._after = after
        self._patch.setenv("STRIKE", str(int(strike))), self._patch.setenv("CHANCE", str(chance))
        self._patch.setenv("SLURM_RESTART_COUNT", str(self.restarts))
        words = [
            "run",
            "batch_model.py:day",
            "--workers",
            1,
            "--seed",
            1,
            "--requeues",
            3,
            *(flags or ["--n", 20]),
        ]
        self.said = self._says(*words)[1]
        return records.read(Path("distsim-jobs/7.json")).outcome


@pytest.fixture
def slurm(monkeypatch, distsim_says):
    return Controller(monkeypatch, distsim_says)


@pytest.mark.parametrize(
    ("strike", "after", "outcome", "requests"),
    [
        (signal.SIGUSR1, {}, "requeued", ["scontrol requeue Incomplete 7"]),
        (signal.SIGUSR1, {"state": "COMPLETING"}, "stopped", []),  # scancel, just after the warning
        (signal.SIGTERM, {}, "stopped", []),
        (signal.SIGTERM, {"state": "COMPLETING"}, "stopped", []),
        (signal.SIGTERM, {"state": "COMPLETING", "reason": "TimeLimit"}, "requeued", ["scontrol requeue 7"]),
        (signal.SIGTERM, {"state": "COMPLETING", "is_preempted": True}, "requeued", ["scontrol requeue 7"]),
        (signal.SIGTERM, {"state": "COMPLETING", "restarts": 1}, "requeued", []),
    ],
)
def test_only_what_slurm_has_cut_short_is_requeued(slurm, strike, after, outcome, requests):
    assert (slurm.attempt(strike, **after), slurm.requests) == (outcome, requests)
    assert ("To go on" in slurm.said) == (outcome == "stopped")


def test_a_site_that_forbids_requeues_gets_the_command_to_go_on(slurm):
    slurm.is_forbidden = True
    assert slurm.attempt(signal.SIGUSR1) == "unfinished"
    assert "presently disabled" in slurm.said and "--resume" in slurm.said


def test_calls_that_outlast_the_limit_end_the_job(slurm):
    assert [slurm.attempt(signal.SIGUSR1, chance=1) for _ in range(2)] == ["requeued", "unfinished"]
    assert "No call of the model has finished in 2 attempts" in slurm.said


@pytest.mark.slow
def test_the_attempts_continue_their_own_run_and_share_the_seconds(slurm, monkeypatch):
    monkeypatch.setattr(
        slurm_commands,
        "find_job",
        lambda _: RUNNING._replace(seconds_left=end - time.monotonic(), restarts=slurm.restarts),
    )
    end = time.monotonic() + 60 + 1.5
    assert slurm.attempt(0, "--seconds", 2.6, chance=0) == "requeued"
    first = distsim.load("results")
    cli.main(
        ["run", "batch_model.py:day", "--n", "2", "--seed", "1", "--workers", "1"]
    )  # a later run like it
    end = inf
    assert slurm.attempt(0, "--seconds", 2.6, chance=0) == "succeeded"
    last = distsim.load("results")
    assert last.run_id == first.run_id and first.n < last.n <= 3.0 / 0.03


@pytest.mark.parametrize("damage", ["", "[1]", '{"id": "7"}', '{"id": "7", "name": "a", "scr'])
def test_a_damaged_record_counts_as_none(damage, tmp_path):
    assert records.read(write(tmp_path / "7.json", damage)) is None


def test_a_node_must_have_the_same_files(tmp_path):
    file, other = write(tmp_path / "data/input.txt", "one"), write(tmp_path / "other.txt", "two")
    folder, entry = shared_disk.expectations([str(file.parent), str(file), "/etc/passwd", "/no/such"])
    assert shared_disk.explain(*folder, "missing") == f"cannot see the folder {file.parent}"
    assert shared_disk.describe(str(other)) != entry[1]
    assert shared_disk.explain(*entry, shared_disk.describe(str(other))) == f"has another version of {file}"
    file.write_text("one, and a line that a shared log has gained")
    assert shared_disk.explain(*entry, shared_disk.describe(str(file))) is None


def test_submit_finds_typing_errors_and_only_warns_of_what_a_node_may_have(distsim_says, monkeypatch):
    def submit(job, *flags):
        return distsim_says("submit", job, "--n", 5, "--slurm", "-N 2 --mem 1G", *flags)

    submitted = []
    monkeypatch.setattr(slurm_commands, "locate", lambda command: command)
    monkeypatch.setattr(slurm_commands, "call", lambda *words, **_: submitted.append(words) or "7\n")
    write(Path("broken.py"), "def day(rng:"), write(Path("on_gpu.py"), "import only_on_the_nodes")
    write(Path("program.toml"), '[experiment]\ncommand = "only-on-the-nodes {seed}"')
    job = "batch_model.py:day"
    for words in (
        ["batch_model.py:dya"],
        ["broken.py:day"],
        [job, "--set", "x=1"],
        [job, "--resume", "none"],
    ):
        assert submit(*words)[0] == 2 and not submitted
    for job in ("on_gpu.py:day", "program.toml"):
        exit_code, said = submit(job)
        assert exit_code == 0 and "if its nodes are like this machine" in said
    assert submitted[0][:3] == ("sbatch", "-N2", "--mem=1G")  # there they outrank SBATCH_ variables
    files = records.read(Path("distsim-jobs/7.json")).files
    assert not records.edit_warnings(files)
    write(Path("program.toml"), "edited")
    assert "program.toml was edited after" in records.edit_warnings(files)[0]


def test_a_busy_controller_is_asked_again(slurm, monkeypatch):
    monkeypatch.setattr(requeueing, "_RETRY_SECONDS", 0.01)
    slurm.outages = 3
    assert slurm.attempt(signal.SIGUSR1) == "requeued" and len(slurm.requests) == 4


def test_a_job_that_is_stopped_while_it_reopens_its_run_still_says_how_to_go_on(slurm, monkeypatch):
    assert slurm.attempt(signal.SIGUSR1) == "requeued"
    monkeypatch.setattr(ResumeCheck, "take_over", lambda *args: signal.raise_signal(signal.SIGTERM))
    assert slurm.attempt(0, chance=0) == "stopped"
    assert f"--resume {distsim.load('results').run_id}" in slurm.said
