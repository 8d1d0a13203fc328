"""Read and write the record of each Slurm job, which outlasts Slurm's own memory of the job.

A record is the file ID.json in the folder distsim-jobs, beside the job's script and its log. ``submit``
creates it, and from then on the job keeps it up to date.
"""

import json
import os
from contextlib import suppress
from dataclasses import asdict, dataclass, field, fields
from pathlib import Path

from distsim.engine.executors import shared_disk
from distsim.errors import InputError
from distsim.inputs.jobs import Job
from distsim.models.programs.input_files import BATCH_JOBS_FOLDER

FOLDER = BATCH_JOBS_FOLDER
# A job records one of these outcomes when an attempt ends. Ray's jobs have the first four too.
SUCCEEDED, SHORT, FAILED, STOPPED = "succeeded", "short", "failed", "stopped"
UNFINISHED = "unfinished"  # it ran out of time or was preempted, and could not go on
REQUEUED = "requeued"


@dataclass
class JobRecord:
    """The contents of a record. A key that a later release adds is ignored."""

    id: str
    name: str
    script: str  # tells this job from another to which Slurm has given the same id
    out: str = ""
    files: dict[str, str] = field(default_factory=dict)  # the job's files as they were submitted
    logs: list[str] = field(default_factory=list)  # the files of its output and of its errors
    has_started: bool = False
    idle_attempts: int = 0  # the latest attempts in a row in which no call finished
    runs: dict[str, tuple[str, float]] = field(default_factory=dict)  # an OpenedRun for each command line
    resume_command: str = ""
    outcome: str | None = None  # None while an attempt runs, and if it was killed
    exit_code: int = 0

    @property
    def is_final(self) -> bool:
        """Return whether the job has recorded its own end."""
        return self.outcome not in (None, REQUEUED)


def folder_here() -> Path:
    """Return the folder for the jobs that are submitted from the current one."""
    return Path(FOLDER).absolute()


def read(file: Path) -> JobRecord | None:
    """Return the record in a file, or None if that is missing or damaged."""
    with suppress(OSError, ValueError, TypeError, AttributeError):
        known = {item.name for item in fields(JobRecord)}
        return JobRecord(
            **{key: value for key, value in json.loads(file.read_bytes()).items() if key in known}
        )
    return None


def write(folder: Path, record: JobRecord) -> None:
    """Write a job's record, in place of any earlier one."""
    write_file(file_of(folder, record.id), json.dumps(asdict(record), indent=2) + "\n")


def write_file(file: Path, text: str) -> None:
    """Write a record or a script in one step, so that a reader never sees half of it."""
    draft = file.with_suffix(f".{os.getpid()}.tmp")
    try:
        file.parent.mkdir(exist_ok=True)
        draft.write_bytes(os.fsencode(text))
        draft.replace(file)
    except OSError as error:
        raise InputError(
            f"{file.parent} cannot be written: {error.strerror}. Start the job from a folder of your own, on "
            "a file system that all the nodes share."
        ) from None


def file_of(folder: Path, job_id: str) -> Path:
    """Return the path of a job's record."""
    return folder / f"{job_id}.json"


def describe_files(job: Job, target: str) -> dict[str, str]:
    """Return a description of the job file ``target`` and of each file that it names, by their paths."""
    paths = [Path(target), *(job.folder / name for name in job.named_files())]
    return {os.path.abspath(path): shared_disk.describe(str(path)) for path in paths if os.path.isfile(path)}


def edit_warnings(submitted: dict[str, str]) -> list[str]:
    """Return a warning for each file that no longer is as ``describe_files`` found it."""
    return [
        f"{path} was edited after the job was submitted, and the job has used the new version."
        for path, description in submitted.items()
        if shared_disk.describe(path) != description
    ]
