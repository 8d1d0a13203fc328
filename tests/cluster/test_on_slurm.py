"""Jobs on a real Slurm. The commands and the scripts of docs/slurm.md run as they are written."""

import json
import os
import re
import secrets
import shutil
import sys
from collections import Counter
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil
import pytest
from slurm import NEEDS_SLURM, Slurm
from support import ROOT, bits, call, command, until, write

import distsim

pytestmark = [pytest.mark.slow, *NEEDS_SLURM]

PAGE = (ROOT / "docs/slurm.md").read_text()
(COMMANDS,), (OWN_SCRIPT, ARRAY_SCRIPT) = (
    re.findall(rf"^```{language}\n(.*?)^```", PAGE, re.DOTALL | re.MULTILINE) for language in ("sh", "bash")
)
# In a job, each call logs its end. It is slow, and much slower while the folder has a file "hold".
FILES = {
    "model.py": """
        import os, time

        def day(rng):
            x = rng.random()
            if node := os.environ.get("SLURMD_NODENAME"):
                time.sleep(2 if os.path.exists(os.environ["HOLD"]) else 0.15)
                with open(f"calls-{os.environ['SLURM_JOB_ID']}", "a") as log:
                    log.write(f"{node} {x}\\n")
            return x
    """,
    "model.sh": """\
        #!/bin/sh
        if [ -n "$SLURMD_NODENAME" ]; then
            if [ -e "$HOLD" ]; then sleep 2; else sleep 0.15; fi || exit 1
            echo "$SLURMD_NODENAME $1" >> "$SLURM_SUBMIT_DIR/calls-$SLURM_JOB_ID"
        fi
        echo "$1"
    """,
    "job.toml": '[experiment]\nmodel = "model.py:day"\n[run]\nn = 40\nseed = 1',
    "program.toml": """
        [experiment]
        command = "sh model.sh {seed}"
        [run]
        n = 40
        seed = 1
        on_error = "skip"  # so that a call which a signal had made fail would show
    """,
}


@contextmanager
def started(**options):
    slurm = Slurm(**options)
    try:
        slurm.start()
        with pytest.MonkeyPatch.context() as patch:
            patch.setenv("SLURM_CONF", str(slurm.configuration))
            patch.setenv("PATH", f"{Path(sys.executable).parent}:{os.environ['PATH']}")
            yield slurm
    finally:
        slurm.close()


@pytest.fixture(scope="module")
def slurm():
    with started() as made:
        yield made


@pytest.fixture(autouse=True)
def folder(slurm, tmp_path, monkeypatch):
    """The current folder, whose name needs quoting. A test may leave no process or temporary file."""
    here, scratch = tmp_path / 'it\'s "100%j" #1 $(true)', slurm.home / secrets.token_hex(2)
    for name, text in FILES.items():
        write(here / name, text)
    scratch.mkdir()
    monkeypatch.chdir(here)
    monkeypatch.setenv("HOLD", str(here / "hold"))
    monkeypatch.setenv("TMPDIR", str(scratch))
    yield here
    slurm.ask("scancel", "--me")
    slurm.wait_until_idle()
    until(lambda: not job_processes() and not list(scratch.iterdir()), 10)


def job_processes(job=None):
    found = []
    for process in psutil.process_iter():
        with suppress(psutil.Error):
            owner = process.environ().get("SLURM_JOB_ID")
            if owner and job in (None, owner):
                found.append(process)
    return found


def submit(job, options, *flags):
    return command("submit", job, "--slurm", options, *flags).stdout.strip()


def follow(job, status=0):
    return command("logs", job, "--follow", status=status).stdout


def state(job):
    return next(
        row["status"] for row in json.loads(command("status", "--json").stdout)["jobs"] if row["id"] == job
    )


def calls(job):
    """The node and the value of each finished call."""
    log = Path(f"calls-{job}")
    return [line.split() for line in log.read_text().splitlines()] if log.exists() else []


def wait_for_calls(job, count):
    before = len(calls(job))
    until(lambda: len(calls(job)) >= before + count and len(dict(calls(job))) == 2)


def check(job, job_file="job.toml", *flags, starts=1, run=None, in_flight=0):
    """Both nodes made calls, only the reproducibility check repeated any, and the bits are a local run's."""
    assert set(dict(calls(job))) == {"n1", "n2"}
    counts = Counter(value for _, value in calls(job))
    assert counts.total() - len(counts) <= starts + in_flight
    command("run", job_file, "--workers", 1, "--out", "local", *flags)
    result, local = distsim.load("results", run), distsim.load("local")
    assert bits(result) == bits(local) and result.warnings == local.warnings


def test_the_first_commands_of_the_page(slurm):
    done = call(["bash", "-ec", COMMANDS])
    job = done.stdout.split()[0]
    assert f"Running on 2 nodes of Slurm job {job}, with 4 cores." in done.stdout
    assert state(job) == "succeeded" and "Stored as" in command("status", job).stderr
    check(job)


def test_a_time_limit_and_beside_it_a_program_that_is_requeued(slurm, folder):
    (folder / "hold").touch()
    name = "a \"b\" 'c' $(touch d) #e\nf"
    limited = submit("job.toml", "-N2 -t 1", "--n", 100, "--name", name)
    program = submit("program.toml", "--nodes=2", "--name", "program")
    wait_for_calls(limited, 1), wait_for_calls(program, 3)
    check_privacy([limited, program])
    slurm.ask("scontrol", "requeue", program)
    until(lambda: "near its time limit" in Path(f"distsim-jobs/{limited}.log").read_text())
    (folder / "hold").unlink()
    log = follow(limited)
    assert "requeued (1 of 10)" in log and "TIME LIMIT" not in log and "To go on" not in log
    assert "Slurm has requeued job" in follow(program)
    # `scontrol requeue` gives no warning, so a call may end just as the signal comes.
    check(limited, "job.toml", "--n", 100, starts=2, run=name, in_flight=2)
    check(program, "program.toml", starts=2, run="program", in_flight=2)
    assert not Path("d").exists()


def check_privacy(jobs):
    """Each job has its own token, which Ray demands and nothing shows, and talks only to loopback."""
    tokens = [
        {p.environ().get("RAY_AUTH_TOKEN") for p in job_processes(job) if p.name() == "raylet"}
        for job in jobs
    ]
    assert [len(token) for token in tokens] == [1, 1] and tokens[0] != tokens[1]
    shown, hosts = [], set()
    for process in job_processes():
        with suppress(psutil.Error):
            shown.append(" ".join(process.cmdline()).encode())
            hosts |= {connection.raddr.ip for connection in process.net_connections() if connection.raddr}
    assert not any(b"dashboard.py" in line for line in shown)
    for file in (*Path("distsim-jobs").iterdir(), *Path(os.environ["TMPDIR"]).rglob("*")):
        with suppress(OSError):
            shown.append(file.read_bytes())
    assert not any(token.encode() in text for (token,) in tokens for text in shown)
    assert all(host.endswith("127.0.0.1") for host in hosts)


def test_a_job_that_is_preempted_goes_on_until_its_requeues_are_used_up(slurm, folder):
    (folder / "hold").touch()
    job = submit("job.toml", "-p spare -N2 --exclusive", "--requeues", 1)
    wait_for_calls(job, 1)
    slurm.ask("sbatch", "-p", "urgent", "-o", "/dev/null", "--wrap", "true")
    until(lambda: slurm.state(job) == "PENDING")
    wait_for_calls(job, 1)
    slurm.ask("scancel", "--batch", "--signal=USR1", job)  # as --signal=B:USR1@60 would
    log = follow(job, status=130)
    assert "has been preempted" in log and "since --requeues is 1" in log and state(job) == "unfinished"
    assert len(json.loads(command("ls", "--json").stdout)["runs"]) == 1


def test_stop_and_scancel_are_for_good_and_the_printed_command_goes_on(slurm, folder):
    (folder / "hold").touch()
    stopped, cancelled = submit("job.toml", "-N2"), submit("program.toml", "-N2", "--out", "other")
    waiting = submit("job.toml", "--hold")
    wait_for_calls(stopped, 1), wait_for_calls(cancelled, 1)
    assert "JobHeldUser" in command("status", waiting).stderr
    assert "Several jobs" in command("stop", status=2).stderr
    for process in job_processes(cancelled):  # Slurm's signal may reach the head's node first
        with suppress(psutil.Error):
            if process.name() == "raylet" and "SLURM_STEP_ID" not in process.environ():
                process.terminate()
    wait_for_calls(cancelled, 2)
    slurm.ask("scancel", cancelled)
    command("stop", waiting, cwd="/")  # Slurm says where the job's folder is
    advice = command("stop", stopped).stderr
    follow(cancelled, status=130)
    assert {slurm.state(job) for job in (stopped, cancelled, waiting)} == {"CANCELLED"}
    assert {state(job) for job in (stopped, cancelled, waiting)} == {"stopped"}
    assert not distsim.load("other").failures
    (folder / "hold").unlink()
    resumed = call(["bash", "-c", advice.removeprefix("To go on: ")]).stdout.strip()
    follow(resumed)
    write(
        folder / "calls-both",
        "".join(f"{node} {x}\n" for job in (stopped, resumed) for node, x in calls(job)),
    )
    check("both", starts=2, in_flight=2)


def test_a_lost_node_costs_only_its_calls_in_flight(slurm, folder):
    (folder / "hold").touch()
    job = slurm.ask("sbatch", "--parsable", write(folder / "own.sh", OWN_SCRIPT).name)
    wait_for_calls(job, 1)
    slurm.ask("scontrol", "update", "NodeName=n2", "State=DOWN", "Reason=test")
    (folder / "hold").unlink()
    try:
        until(lambda: slurm.state(job) == "COMPLETED")
    finally:
        slurm.ask("scontrol", "update", "NodeName=n2", "State=RESUME")
    assert state(job) == "succeeded" and "requeue" not in command("logs").stdout
    check(job, in_flight=2)


def test_the_tasks_of_an_array_share_a_store(slurm, folder):
    def run_array():
        slurm.ask("sbatch", "-o", "/dev/null", write(folder / "array.sh", ARRAY_SCRIPT).name)
        until(lambda: not slurm.ask("squeue", "-h"))
        return {row["name"]: row["run_id"] for row in json.loads(command("ls", "--json").stdout)["runs"]}

    write(folder / "job.toml", FILES["job.toml"].replace("40", "8"))
    runs = run_array()
    assert [distsim.load("results", f"seed{k}").seed for k in (1, 2, 3)] == [1, 2, 3]
    logs = sorted(folder.glob("calls-*"))
    assert run_array() == runs and sorted(folder.glob("calls-*")) == logs  # each found its own finished run


def test_one_node_needs_no_ray(slurm):
    job = submit("job.toml", "-N1 -n2")
    assert "Running on 1 node of" in follow(job)
    result = distsim.load("results")
    assert "2 processes" in result._rows("runs")[0]["executor"] and not result.warnings


def test_what_a_node_cannot_see_is_named(slurm):
    def refusal(*python, **options):
        words = ["salloc", "-N2", *python, "-m", "distsim", "run", "job.toml", "--address", "slurm"]
        return call(words, status=1, **options).stderr

    hidden = shutil.copytree(".", slurm.hidden / "job")
    assert f"Node n2 cannot see the folder {hidden}." in refusal(sys.executable, cwd=hidden)
    (slurm.hidden / "env").symlink_to(sys.prefix)
    python = slurm.hidden / "env/bin/python"
    assert f"Node n2 cannot see or start the Python at {python}." in refusal(python)

    no_python = call([python, "-m", "distsim", "submit", "job.toml", "--slurm", "-w n2"]).stdout.strip()
    no_folder = command("submit", "job.toml", "--slurm", "-w n2", cwd=hidden).stdout.strip()
    until(lambda: not slurm.ask("squeue", "-h"))
    assert f"Node n2 cannot see the Python at {python}." in command("status", no_python, status=1).stderr
    assert f"cannot see the folder {hidden}," in command("status", no_folder, status=1).stderr


def test_options_that_slurm_rejects_or_can_never_meet(slurm):
    assert "invalid partition" in command("submit", "job.toml", "--slurm", "-p none", status=2).stderr
    assert "unrecognized option" in command("submit", "job.toml", "--slurm", "--nonsense", status=2).stderr
    assert not list(Path("distsim-jobs").iterdir())
    assert "it will not start" in command("submit", "job.toml", "--slurm", "-N9").stderr


def test_nodes_on_a_network_from_python(folder):
    program = """
        import distsim, json, model, os
        for options in ({"workers": 3}, {"resources": {"memory": "2GB"}}):
            result = distsim.run(model.day, n=40, seed=1, address="slurm", out="results", **options)
            print(result._rows("runs")[0]["executor"])
    """
    with started(is_cabled=True):
        words = ["salloc", "-N2", "-c2", "--mem=3G", sys.executable, write(folder / "main.py", program)]
        assert call(words).stdout.splitlines() == ["Ray on Slurm, 3 workers", "Ray on Slurm, 2 workers"]
    assert set(dict(calls(1))) == {"n1", "n2"}
    command("run", "job.toml", "--workers", 1, "--out", "local")
    assert bits(distsim.load("results")) == bits(distsim.load("local"))
