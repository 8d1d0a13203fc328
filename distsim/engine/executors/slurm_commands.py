"""Call Slurm's commands, and read what ``squeue`` says about jobs."""

import os
import re
import shutil
import subprocess
from collections.abc import Mapping
from math import inf
from typing import NamedTuple

from distsim.errors import ClusterError

_ANSWER_SECONDS = 45  # Slurm retries a busy controller for a while, and an error is due within a minute
_ACTIVE_STATES = ("PENDING", "CONFIGURING", "RUNNING", "SUSPENDED", "STOPPED", "COMPLETING", "RESIZING")
# The last of these is a path, and so may itself hold the separator.
_FIELDS = (
    *("JobArrayID", "State", "Reason", "RestartCnt", "PreemptTime"),
    *("TimeLimit", "TimeLeft", "NumNodes", "Command"),
)
_DURATION = re.compile(r"(?:(?:(\d+)-)?(\d+):)?(\d+):(\d+)")


class SlurmJob(NamedTuple):
    """A job as the controller knows it. Slurm forgets a job some minutes after it has ended."""

    id: str
    state: str  # such as RUNNING, or COMPLETING once the job has been told to end
    reason: str  # why it waits or has ended, such as Priority or TimeLimit
    restarts: int  # how often it has been requeued
    is_preempted: bool
    limit_seconds: float
    seconds_left: float
    nodes: int
    script: str

    @property
    def is_active(self) -> bool:
        return self.state in _ACTIVE_STATES or self.state.startswith("REQUEUE")


def locate(command: str) -> str:
    """Return the path of one of Slurm's commands, or raise ClusterError if it is not installed."""
    path = shutil.which(command)
    if path is None:
        raise ClusterError(
            f"Slurm's command {command} is not on the PATH. Run this on a login node of the cluster, and "
            "load Slurm's module if your site has one."
        )
    return path


def call(command: str, *words: str, environment: Mapping[str, str] = os.environ) -> str:
    """Return what one of Slurm's commands prints, or raise ClusterError with its complaint."""
    # Users set these to choose which jobs a command shows or cancels, and how.
    variables = {name: value for name, value in environment.items() if not re.match("SQUEUE_|SCANCEL_", name)}
    try:
        done = subprocess.run(
            [locate(command), *words],
            env=variables,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            timeout=_ANSWER_SECONDS,
        )
    except subprocess.TimeoutExpired:
        raise ClusterError(
            f"{command} gave no answer in {_ANSWER_SECONDS} s. Check Slurm's controller with `scontrol ping`."
        ) from None
    except OSError as error:
        raise ClusterError(f"{command} could not be started: {error}") from None
    if done.returncode:
        raise ClusterError(os.fsdecode(done.stderr).strip() or f"{command} failed, and did not say why.")
    return os.fsdecode(done.stdout)


def is_outage(complaint: str) -> bool:
    """Return whether a command's complaint means that it got no answer, and not that it was refused."""
    return bool(re.search("controller|configuration source|no answer|timed out|temporarily", complaint))


def own_jobs() -> list[SlurmJob]:
    """Return all the user's jobs that Slurm knows, with a row for each task of an array."""
    return _query("--me", "--all")


def find_job(job_id: str) -> SlurmJob | None:
    """Return one job, or None if Slurm has forgotten it."""
    try:
        return next(iter(_query(f"--jobs={job_id}")), None)
    except ClusterError as error:
        if "Invalid job id" in str(error):
            return None
        raise


def _query(*selection: str) -> list[SlurmJob]:
    """Return the jobs that these flags of squeue select."""
    layout = ",".join(f"{field}:0|" for field in _FIELDS)
    return parse_jobs(
        call("squeue", "--noheader", "--states=all", "--array", f"--Format={layout}", *selection)
    )


def parse_jobs(text: str) -> list[SlurmJob]:
    """Read the lines that squeue prints for ``_FIELDS``. Any other, such as a heading, is passed over."""
    jobs = []
    for line in text.split("\n"):
        values = line.removesuffix("|").split("|", len(_FIELDS) - 1)
        if len(values) == len(_FIELDS) and values[3].isdecimal():
            job_id, state, reason, restarts, preempted_at, limit, left, nodes, script = values
            is_preempted = any(map(str.isdigit, preempted_at))  # otherwise it is N/A or None
            node_count = int(nodes) if nodes.isdecimal() else 0
            times = parse_duration(limit), parse_duration(left)
            jobs.append(
                SlurmJob(job_id, state, reason, int(restarts), is_preempted, *times, node_count, script)
            )
    return jobs


def parse_duration(text: str) -> float:
    """Return the seconds in [[days-]hours:]minutes:seconds. Slurm calls a time that has passed INVALID."""
    match = _DURATION.fullmatch(text)
    if not match:
        return 0.0 if text == "INVALID" else inf
    days, hours, minutes, seconds = (int(part or 0) for part in match.groups())
    return ((days * 24 + hours) * 60 + minutes) * 60 + seconds
