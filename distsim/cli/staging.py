"""What ``submit`` sends: the job's files, and their names as the cluster's Linux will read them."""

import os
import posixpath
import shutil
from pathlib import Path, PurePath, PureWindowsPath
from typing import Any

from distsim.cli import output
from distsim.engine.executors import folders
from distsim.errors import InputError
from distsim.inputs import code, text
from distsim.inputs.jobs import Job

MOST_BYTES = 100 * 2**20  # that Ray's dashboard takes in one upload, which it does not compress
TOO_LARGE_CURE = "Keep large data in S3, or at the same absolute path on every node."
_ZIP_BYTES = 128  # that an archive adds for each file, besides its name twice
_HOME = "~/distsim"  # on the head node; a job's own folder is deleted when it ends


def stage(job: Job, target: str, into: Path) -> str:
    """Copy the job's folder, and whatever it names outside it. Returns what the job is called there."""
    is_file = not code.is_reference(target)
    own = Path(target if is_file else code.file_of(target) or ".").resolve()
    wanted = {*folders.folder_files(job.folder, MOST_BYTES), *([own] if own.is_file() else [])}
    for name in job.files():
        if not is_file or _can_be_sent(name):
            file = Path(os.path.normpath(text.existing(job.folder / name)))
            wanted |= {file, *(file.parent.glob("*.py") if file.suffix == ".py" else ())}
    try:
        root = Path(os.path.commonpath([job.folder, *wanted]))
    except ValueError:
        raise InputError("The job's files are on several drives. Put them on one.") from None
    _check_size(wanted, root)
    for file in wanted:
        (into / file.relative_to(root)).parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(file, into / file.relative_to(root))
    if is_file:
        return name_there(own, root)
    return f"{name_there(own, root)}:{target.rpartition(':')[2]}" if own.is_file() else target


def name_there(file: PurePath, root: PurePath) -> str:
    return f"./{file.relative_to(root).as_posix()}"


def _can_be_sent(name: str) -> bool:
    """Of a path that a job file names. The file is sent as it stands, so the path must hold there."""
    if "\\" in name or _has_drive(name):
        raise InputError(
            f"The cluster cannot follow the path {name}. Write it with forward slashes, and from the job "
            "file's folder."
        )
    if posixpath.isabs(name):
        output.tell(f"Warning: {name} is an absolute path, so it was not sent. It must exist on the cluster.")
    return not posixpath.isabs(name)


def _has_drive(path: str) -> bool:
    return not path.startswith("/") and PureWindowsPath(path).is_absolute()


def _check_size(files: set[Path], root: Path) -> None:
    sizes = {
        file: file.stat().st_size + _ZIP_BYTES + 2 * len(name_there(file, root).encode()) for file in files
    }
    if (total := sum(sizes.values())) > MOST_BYTES:
        raise InputError(
            f"The job's files take {total / 2**20:.1f} MB, and Ray accepts {MOST_BYTES >> 20}. The largest "
            f"is {max(sizes, key=sizes.__getitem__)}. {TOO_LARGE_CURE}"
        )


def out_there(out: Any) -> str:
    if not isinstance(out, str):
        raise InputError(f"out must be a folder or a URI, not {out!r}.")
    if "://" in out:
        return out
    if _has_drive(out):
        raise InputError(f"out={out} is on this machine. Name a folder on the head node, or s3://...")
    out = out.replace("\\", "/")
    return out if out.startswith(("/", "~")) else posixpath.join(_HOME, out)


def flag_there(word: str, folder: Path) -> str:
    """A setting such as ``data=inputs\\beds.csv`` gets forward slashes, if it is a file of the job's."""
    name, _, value = word.rpartition("=")
    path = value.replace("\\", "/")
    return f"{name}={path}" if name and path != value and os.path.isfile(folder / path) else word
