"""Carry a run through the time limits and preemptions of the batch job that it is in, for ``--requeues``.

Each start of the job is an *attempt*. Shortly before its time limit, an attempt interrupts its own run, which
stores its work, and then asks Slurm to requeue the job. A preemption, `scancel` and the limit itself all come
as the same SIGTERM, so after any interruption Slurm is asked which it was.
"""

import os
import signal
import threading
import time
from argparse import Namespace
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from math import inf
from types import FrameType

from distsim import cli
from distsim.cli import arguments
from distsim.cli.output import print_message
from distsim.cli.slurm import records
from distsim.cli.slurm.records import JobRecord
from distsim.engine.executors import allocation, slurm_commands
from distsim.engine.executors.slurm_commands import SlurmJob
from distsim.errors import ClusterError, InputError
from distsim.inputs import checks
from distsim.running.continuation import Continuation, OpenedRun
from distsim.running.options import RunOptions

# The run ends this long before the limit, or this share of a short limit before it. Storing takes seconds.
_MARGIN_SECONDS, _MARGIN_SHARE = 60.0, 1 / 4
_POLL_SECONDS = 300.0  # a limit seldom changes, and sites ask that jobs seldom query the controller
_RETRY_SECONDS = 2.0  # between two questions, if the first fails; Slurm kills a job 30 s after SIGTERM
_REQUEUE_SECONDS = 120.0  # for a busy controller to answer; by then the time limit has passed
_MAX_IDLE_ATTEMPTS = 2  # in a row without a finished call; a single one may only have had a slow start
_OUTCOMES = {0: records.SUCCEEDED, cli.EXIT_SHORT_OF_TOLERANCE: records.SHORT}


class JobAttempt:
    """One start of the batch job. ``resume_command`` gives the command that resumes a run by hand."""

    def __init__(self, args: Namespace, resume_command: Callable[[str], str]) -> None:
        self._max_requeues = checks.count("--requeues", args.requeues, minimum=0)
        job_id = allocation.job_id()
        if not job_id:
            raise InputError("--requeues is for a Slurm batch job, and this is not one. Leave it out.")
        slurm_commands.locate("scontrol")
        self._job_id, self._restarts = job_id, allocation.variable("RESTART_COUNT") or 0
        self._folder, self._resume_command = records.folder_here(), resume_command
        self._is_due_to_end = False  # whether the time limit is near, or a preemption has been announced
        self._record = record = self._find_record(args.job)
        record.has_started, record.outcome, record.logs = True, None, _log_files()
        self._command_line = arguments.command_line(args.argv)  # a script may make several runs
        opened = record.runs.get(self._command_line) if self._restarts else None
        self._continuation = Continuation(OpenedRun(*opened) if opened else None, self._note_run)

    def _find_record(self, name: str) -> JobRecord:
        """Return the record that `submit` or an earlier attempt has left, or else a new one."""
        job = self._ask_slurm()
        record = records.read(records.file_of(self._folder, self._job_id))
        # Slurm's ids begin again after some millions, so an old job may have left a record under this one.
        if record and (job is None or record.script in ("", job.script)):
            return record
        return JobRecord(self._job_id, name, job.script if job else "")

    def edit_warnings(self) -> list[str]:
        """Return a warning for each of the job's files that has been edited since it was submitted."""
        return records.edit_warnings(self._record.files)

    def begin(self, options: RunOptions, default_name: str) -> RunOptions:
        """Record the run's name and store, and return its options as those of an attempt."""
        self._record.name, self._record.out = options.name or default_name, options.out
        records.write(self._folder, self._record)
        placement = replace(options.placement, keeps_driver_free=True)
        return replace(options, continuation=self._continuation, placement=placement)

    def carry_out(self, run: Callable[[], int]) -> int:
        """Call ``run``, requeue the job if Slurm has cut that short, and return the exit code."""
        if self._restarts > self._max_requeues:  # Slurm has requeued it, as after a preemption
            return self._give_up(self._used_up())
        if self._restarts:
            print_message(
                f"Job {self._job_id} goes on, after requeue {self._restarts} of {self._max_requeues}."
            )
        try:
            with self._interrupted_in_time():
                exit_code = run()
        except KeyboardInterrupt:
            exit_code = cli.EXIT_INTERRUPTED
        except Exception as error:
            # Slurm's signal may reach Ray before it reaches this process, or reach Ray alone.
            job = self._ask_slurm() if isinstance(error, ClusterError) else None
            if not (job and (job.is_preempted or job.state != "RUNNING")):
                self._end(records.FAILED, cli.exit_code_for(error))
                raise
            exit_code = cli.EXIT_INTERRUPTED
        if exit_code == cli.EXIT_INTERRUPTED:
            return self._after_interruption()
        return self._end(_OUTCOMES[exit_code], exit_code)

    def _note_run(self, opened: OpenedRun) -> None:
        """Record the run, so that the next attempt finds it even if this one is killed."""
        self._record.runs[self._command_line] = opened
        self._record.resume_command = self._resume_command(opened.run_id)
        records.write(self._folder, self._record)

    # Ending the run in time

    @contextmanager
    def _interrupted_in_time(self) -> Iterator[None]:
        """Interrupt the block before the time limit, or at SIGUSR1 or SIGTERM. Ignore those afterwards."""
        has_ended = threading.Event()

        def warn(number: int, frame: FrameType | None) -> None:
            self._is_due_to_end = True
            signal.raise_signal(signal.SIGTERM)

        def interrupt(number: int, frame: FrameType | None) -> None:
            if not has_ended.is_set():  # while the run works, its own handler takes the place of this one
                has_ended.set()
                raise KeyboardInterrupt

        signal.signal(signal.SIGTERM, interrupt)
        signal.signal(signal.SIGUSR1, warn)
        threading.Thread(target=self._watch_the_clock, args=[has_ended], daemon=True).start()
        try:
            yield
        finally:
            has_ended.set()

    def _watch_the_clock(self, has_ended: threading.Event) -> None:
        """Send SIGUSR1 when the limit is near. Slurm's own such signal may come a whole minute early."""
        deadline, pause = inf, 0.0
        while not has_ended.wait(pause):
            job = self._ask_slurm()
            if job:
                margin = min(_MARGIN_SECONDS, _MARGIN_SHARE * job.limit_seconds)
                deadline = time.monotonic() + job.seconds_left - margin
            pause = min(deadline - time.monotonic(), _POLL_SECONDS)
            if pause <= 0 or (job and job.is_preempted):
                os.kill(os.getpid(), signal.SIGUSR1)
                return

    def _ask_slurm(self) -> SlurmJob | None:
        """Return the job as Slurm has it now, or None if Slurm does not answer."""
        for pause in (0.0, _RETRY_SECONDS):
            time.sleep(pause)
            with suppress(ClusterError):
                return slurm_commands.find_job(self._job_id)
        return None

    # Deciding what follows

    def _after_interruption(self) -> int:
        """Requeue the job, unless the user has ended it or another attempt would be in vain."""
        job, record = self._ask_slurm(), self._record
        if job and job.restarts > self._restarts:
            print_message(f"Slurm has requeued job {self._job_id}.")
            return self._end(records.REQUEUED, cli.EXIT_INTERRUPTED)
        cause = self._cause_of_interruption(job)
        if cause is None:
            return self._end(records.STOPPED, cli.EXIT_INTERRUPTED)
        print_message(f"Job {self._job_id} {cause}.")
        is_idle = not (self._continuation.has_new_work or (job and job.is_preempted))
        record.idle_attempts = record.idle_attempts + 1 if is_idle else 0
        if record.idle_attempts >= _MAX_IDLE_ATTEMPTS:
            return self._give_up(
                f"No call of the model has finished in {record.idle_attempts} attempts, and a call cannot be "
                "continued part-way. Ask for a time limit that is several times as long as one call."
            )
        if self._restarts >= self._max_requeues:
            return self._give_up(self._used_up())
        return self._requeue(job)

    def _cause_of_interruption(self, job: SlurmJob | None) -> str | None:
        """Return how Slurm has cut the attempt short, as a clause, or None if a person has."""
        if job and job.is_preempted:
            return "has been preempted"
        if job and job.reason == "TimeLimit":
            return "has reached its time limit"
        if self._is_due_to_end and (job is None or job.state == "RUNNING"):
            return "is near its time limit"
        return None

    def _requeue(self, job: SlurmJob | None) -> int:
        """Ask Slurm to requeue the job, until it has or has refused. ``job`` is its latest answer."""
        self._end(records.REQUEUED, cli.EXIT_INTERRUPTED)  # first, since Slurm will end this process
        deadline = time.monotonic() + _REQUEUE_SECONDS
        while True:
            # Slurm would revive a job that has just been cancelled, unless it is told "Incomplete".
            condition = ["Incomplete"] if job is None or job.state == "RUNNING" else []
            complaint = ""
            try:
                slurm_commands.call("scontrol", "requeue", *condition, self._job_id)
            except ClusterError as error:
                complaint = str(error)
            job = self._ask_slurm()
            is_requeued = job.restarts > self._restarts if job else not complaint
            if is_requeued:
                count = f"{self._restarts + 1} of {self._max_requeues}"
                print_message(f"Its work is stored, and it is requeued ({count}).")
                return cli.EXIT_INTERRUPTED
            if job and self._cause_of_interruption(job) is None:
                return self._end(records.STOPPED, cli.EXIT_INTERRUPTED)
            is_refused = complaint and not slurm_commands.is_outage(complaint)
            if is_refused or time.monotonic() > deadline:
                return self._give_up(f"Slurm did not requeue it. {complaint}".strip())
            time.sleep(_RETRY_SECONDS)

    def _used_up(self) -> str:
        return f"The job may not be requeued again, since --requeues is {self._max_requeues}."

    def _give_up(self, reason: str) -> int:
        """End the job before its rule is met, and say why."""
        print_message(reason)
        return self._end(records.UNFINISHED, cli.EXIT_INTERRUPTED)

    def _end(self, outcome: str, exit_code: int) -> int:
        """Record how the attempt has ended, say how to go on if no attempt follows, and return the code."""
        record = self._record
        if self._continuation.has_unstored_run:
            record.resume_command = ""
        if outcome in (records.STOPPED, records.UNFINISHED) and record.resume_command:
            print_message(f"To go on: {record.resume_command}")
        record.outcome, record.exit_code = outcome, exit_code
        with suppress(InputError):  # the log says the same
            records.write(self._folder, record)
        return exit_code


def _log_files() -> list[str]:
    """Return the files to which Slurm sends this process's output and errors. They are usually one."""
    paths = [os.path.realpath(f"/proc/self/fd/{descriptor}") for descriptor in (1, 2)]
    return [path for path in dict.fromkeys(paths) if os.path.isfile(path)]
