"""Carry out the subcommands ``submit``, ``status``, ``logs`` and ``stop`` for Slurm.

A job is known by its record in the current folder's distsim-jobs. While Slurm remembers a job, it is also
found from any other folder, by the place of its script.
"""

import codecs
import os
import re
import secrets
import time
from argparse import Namespace
from contextlib import suppress
from datetime import datetime
from pathlib import Path
from typing import NamedTuple

from distsim import cli
from distsim.cli import arguments, output, running
from distsim.cli.slurm import batch_script, checking, records
from distsim.cli.slurm.records import JobRecord
from distsim.engine.executors import allocation, slurm_commands
from distsim.engine.executors.slurm_commands import SlurmJob
from distsim.errors import ClusterError, InputError
from distsim.inputs import checks, jobs
from distsim.results import text

_OWN_FLAGS = ("--slurm", "--address", "--requeues")  # `submit` does not pass these on as they are
_LOG_POLL_SECONDS = 1.0  # short enough that a person notices no delay
_SLURM_POLL_SECONDS = 10.0  # while a log is followed; sites ask that the controller be queried seldom
_SECONDS_TO_STOP = 90  # Slurm kills a job 30 s after SIGTERM, and some sites allow longer
_REASONS_NEVER_TO_START = ("PartitionConfig", "PartitionNodeLimit", "PartitionTimeLimit")
_LAST_LINE_BYTES = 4096  # of a log's end, which is enough for any one message
# If `submit` is run inside a job, sbatch would pass that job's variables on to the new one.
_OF_A_JOB = re.compile(r"SLURMD_|SRUN_|SLURM_(?!CONF|CLUSTERS|JWT)")
_STATES_OF_ENDED_JOBS = {
    "CANCELLED": records.STOPPED,
    "TIMEOUT": records.UNFINISHED,
    "PREEMPTED": records.UNFINISHED,
}


class SubmittedJob(NamedTuple):
    """A job as its record has it, and as Slurm has it if Slurm still remembers it."""

    folder: Path
    record: JobRecord
    in_slurm: SlurmJob | None

    @property
    def is_active(self) -> bool:
        return self.in_slurm is not None and self.in_slurm.is_active

    @property
    def has_ended_abruptly(self) -> bool:
        """Return whether the job has ended without recording how."""
        return not (self.is_active or self.record.is_final)

    @property
    def state(self) -> str:
        """Return one word for how the job is doing."""
        if self.in_slurm and self.is_active:
            return "running" if self.in_slurm.state in ("RUNNING", "COMPLETING") else "pending"
        if self.record.is_final:
            return str(self.record.outcome)
        return _STATES_OF_ENDED_JOBS.get(self.in_slurm.state, records.FAILED) if self.in_slurm else "unknown"

    @property
    def log_files(self) -> list[Path]:
        return [*map(Path, self.record.logs)] or [self.folder / f"{self.record.id}.log"]

    def refreshed(self, asks_slurm: bool = True) -> "SubmittedJob":
        """Return the job as it is now. Slurm is asked first, so that an ended job's record is final."""
        in_slurm = slurm_commands.find_job(self.record.id) if asks_slurm and self.in_slurm else self.in_slurm
        record = records.read(records.file_of(self.folder, self.record.id)) or self.record
        return SubmittedJob(self.folder, record, in_slurm)


def submit(args: Namespace) -> int:
    """Check a job, write its script, submit that, and print the job's id."""
    if args.address not in (None, allocation.ADDRESS):
        raise InputError("--slurm submits to Slurm, and --address to Ray's dashboard. Give only one of them.")
    requeues = checks.count("--requeues", arguments.REQUEUES if args.requeues is None else args.requeues, 0)
    sbatch_options = batch_script.split_options(args.slurm or "")
    slurm_commands.locate("sbatch")
    job = jobs.read(args.job)
    run_options = checking.check_job(job, args)
    name, out = run_options.name or args.job, run_options.out
    flags = [word for word in arguments.without_flags(args.argv[1:], *_OWN_FLAGS) if word != "--json"]
    words = ["run", "--address", allocation.ADDRESS, "--requeues", str(requeues), *flags]
    folder = records.folder_here()
    script = folder / f"{datetime.now():%Y%m%d-%H%M%S}-{secrets.token_hex(2)}.sh"
    records.write_file(script, batch_script.compose(name, sbatch_options, words, args.argv))
    job_id, _, cluster = _call_sbatch(script, sbatch_options).partition(";")
    existing = records.read(records.file_of(folder, job_id))
    if not (existing and existing.script == str(script)):  # the job may have begun already
        files = records.describe_files(job, args.job)
        records.write(folder, JobRecord(job_id, name, str(script), out, files))

    if args.json:
        output.print_json({"id": job_id, "out": out, "script": str(script)})
    else:
        print(job_id, flush=True)
    output.print_message(f"The batch script is {os.path.relpath(script)}")
    output.print_message(f"Results will be in {running.shown_path(out)}")
    setting = f"SLURM_CLUSTERS={cluster} " if cluster else ""
    output.print_message(f"To watch it: {setting}distsim logs {job_id} --follow")
    _warn_if_it_cannot_start(job_id)
    return 0


def _warn_if_it_cannot_start(job_id: str) -> None:
    """Warn of a job that asks for more than its partition allows. Many sites accept one, and let it wait."""
    with suppress(ClusterError):
        job = slurm_commands.find_job(job_id)
        if job and job.state == "PENDING" and job.reason in _REASONS_NEVER_TO_START:
            output.print_message(
                f"Warning: The job asks for more than its partition allows ({job.reason}), so it will not "
                f"start. End it with `distsim stop {job_id}`, and change the options in --slurm."
            )


def _call_sbatch(script: Path, options: list[list[str]]) -> str:
    """Submit the script, and return the job's id, with ";" and its cluster if that is not the local one."""
    environment = dict(os.environ)
    if allocation.job_id():
        environment = {name: value for name, value in environment.items() if not _OF_A_JOB.match(name)}
    try:
        words = [*batch_script.as_arguments(options), "--parsable", str(script)]
        answer = slurm_commands.call("sbatch", *words, environment=environment)
    except ClusterError as error:
        if slurm_commands.is_outage(str(error)):
            raise
        script.unlink()
        raise InputError(f"Slurm refused the job. Change the options in --slurm.\n{error}") from None
    # A site's wrapper of sbatch may print other lines too.
    match = re.search(r"^(?:Submitted batch job )?(\d+(?:;\S+)?)\s*$", answer, re.MULTILINE)
    if not match:
        raise ClusterError(f"sbatch gave no job's id for {script}. Look in `squeue --me`. It said:\n{answer}")
    return match[1]


def has_jobs_elsewhere() -> bool:
    """Return whether Slurm knows a job that was submitted from any folder."""
    with suppress(ClusterError):
        return bool(_all_jobs())
    return False


def _all_jobs() -> list[SubmittedJob]:
    """Return the jobs of the current folder, and those of others that Slurm knows, the oldest first."""
    in_slurm = {(job.id, job.script): job for job in slurm_commands.own_jobs()}
    by_id = {}
    for file in records.folder_here().glob("*.json"):
        if record := records.read(file):
            by_id[record.id] = SubmittedJob(file.parent, record, in_slurm.get((record.id, record.script)))
    for job in in_slurm.values():
        script = Path(job.script)
        if script.parent.name == records.FOLDER and (job.is_active or os.path.exists(script)):
            record = records.read(records.file_of(script.parent, job.id))
            if not (record and record.script == job.script):  # it was given to sbatch by hand, and waits
                record = JobRecord(job.id, script.name, job.script)
            by_id[job.id] = SubmittedJob(script.parent, record, job)
    return sorted(by_id.values(), key=lambda job: [*map(int, re.findall(r"\d+", job.record.id))])


def _chosen_jobs(job_id: str | None) -> list[SubmittedJob]:
    """Return all the jobs, or only the one with this id, which must exist."""
    submitted = _all_jobs()
    if job_id is None:
        return submitted
    chosen = [job for job in submitted if job.record.id == job_id]
    if not chosen:
        raise InputError(
            f"No job {job_id} was submitted from this folder, and Slurm knows none of distsim's by that id. "
            "Change to the folder from which you submitted it."
        )
    return chosen


def _latest_news(job: SubmittedJob) -> str:
    """Return why a job waits, or why it has left no word of its end, or else the last line of its log."""
    record = job.record
    if job.in_slurm and job.state == "pending":
        reason = "" if job.in_slurm.reason == "None" else f" (Slurm's reason: {job.in_slurm.reason})"
        return f"Job {record.id} is waiting to start{reason}."
    going_on = f" To go on: {record.resume_command}" if record.resume_command else ""
    if job.state == records.STOPPED:
        return f"Job {record.id} was cancelled.{going_on}"
    if job.has_ended_abruptly and record.has_started:
        in_slurm = f" Slurm calls it {job.in_slurm.state}." if job.in_slurm else ""
        return f"Job {record.id} was killed, or cancelled while it waited.{in_slurm}{going_on}"
    with suppress(OSError), job.log_files[-1].open("rb") as log:
        log.seek(max(log.seek(0, os.SEEK_END) - _LAST_LINE_BYTES, 0))
        return log.read().decode(errors="replace").strip().rpartition("\n")[2]
    if not job.has_ended_abruptly:
        return f"Job {record.id} has no log."
    return (
        f"Job {record.id} has ended without a log. Unless it was cancelled, its node cannot see the folder "
        f"{job.folder.parent}, or one that --output names. It must exist, on a disk that all the nodes share."
    )


def status(args: Namespace) -> int:
    """Print the state of every submitted job, or of one job with its latest news."""
    submitted = _chosen_jobs(args.id)
    rows = [[job.record.id, job.record.name, job.state, job.record.out] for job in submitted]
    output.print_jobs(rows, args.json, is_one=bool(args.id))
    if not args.id:
        return 0
    output.print_message(_latest_news(submitted[0]))
    return cli.EXIT_FAILED if submitted[0].state == records.FAILED else 0


class _LogPrinter:
    """A printer of what has been added to some files since it last looked."""

    def __init__(self) -> None:
        self._offsets: dict[Path, int] = {}
        self._decoder = codecs.getincrementaldecoder("utf-8")(errors="replace")

    def print_new(self, files: list[Path]) -> None:
        for file in (file.resolve() for file in files):
            added = b""
            with suppress(OSError), file.open("rb") as log:
                log.seek(self._offsets.get(file, 0))
                added, self._offsets[file] = log.read(), log.tell()
            print(text.escape(self._decoder.decode(added), keep="\n\t"), end="", flush=True)


def logs(args: Namespace) -> int:
    """Print a job's output. With --follow, go on through any requeues, and return its exit code."""
    submitted = _chosen_jobs(args.id)
    if not submitted:
        raise InputError("No job has been submitted from this folder. Start one with `distsim submit`.")
    job, printer, asked_at = submitted[-1], _LogPrinter(), time.monotonic()
    printer.print_new(job.log_files)
    if job.state == "pending":
        output.print_message(_latest_news(job))
    while args.follow and job.is_active:
        time.sleep(_LOG_POLL_SECONDS)
        asks_slurm = job.record.is_final or time.monotonic() > asked_at + _SLURM_POLL_SECONDS
        if asks_slurm:
            asked_at = time.monotonic()
        with suppress(ClusterError):  # the job outlasts a controller that is busy or restarting
            job = job.refreshed(asks_slurm)
        printer.print_new(job.log_files)
    if job.has_ended_abruptly and (job.record.has_started or not job.log_files[-1].exists()):
        output.print_message(_latest_news(job))
    if not args.follow:
        return 0
    if job.state in (records.STOPPED, records.UNFINISHED):
        return cli.EXIT_INTERRUPTED
    return cli.EXIT_FAILED if job.has_ended_abruptly else job.record.exit_code


def stop(args: Namespace) -> int:
    """Cancel a job for good, wait until it has stored its work, and print the command that resumes it."""
    active = {job.record.id: job for job in _chosen_jobs(args.id) if job.is_active}
    job_id = output.job_to_stop(list(active), args.id)
    if job_id is None:
        return 0
    job = active[job_id]
    if not args.id and job.folder != records.folder_here():
        raise InputError(f"Job {job_id} is from the folder {job.folder.parent}. To stop it, give its id.")
    deadline = time.monotonic() + _SECONDS_TO_STOP
    while (job := job.refreshed()).is_active:
        # A job that was being preempted ignores scancel and is requeued, so that is repeated.
        if job.in_slurm and job.in_slurm.state != "COMPLETING":
            slurm_commands.call("scancel", "--quiet", job_id)
        if time.monotonic() > deadline:
            raise ClusterError(f"{job_id} was told to stop, but has not yet. Watch it with `distsim status`.")
        time.sleep(_LOG_POLL_SECONDS)
    if job.has_ended_abruptly:  # as one that was waiting has
        job.record.outcome = records.STOPPED
        with suppress(InputError):
            records.write(job.folder, job.record)
    print(f"Stopped {job_id}.")
    if job.record.resume_command and job.state == records.STOPPED:
        output.print_message(f"To go on: {job.record.resume_command}")
    return 0
