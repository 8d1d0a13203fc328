"""Gather the files that ``submit`` uploads, and translate paths into those that the cluster will see.

The cluster runs Linux, while the user's machine may run Windows. The job file is uploaded unchanged, so the
files keep their places relative to it.
"""

import os
import posixpath
import shutil
from collections.abc import Iterator
from pathlib import Path, PurePath, PureWindowsPath

from distsim.cli import command_keys, output
from distsim.engine.executors import folders
from distsim.errors import InputError
from distsim.inputs import function_references, text_files
from distsim.inputs.jobs import Job
from distsim.models.programs.preparing import FileFinder

MAX_UPLOAD_BYTES = 100 * 2**20  # the limit of Ray's dashboard on one upload, which Ray does not compress
TOO_LARGE_ADVICE = "Keep large data in S3, or at the same absolute path on every node."
_ZIP_OVERHEAD_BYTES = 128  # allowed for each file's headers in the archive, besides two copies of its name
# A relative `out` goes under this folder on the head node, since Ray deletes a job's working folder after it.
_REMOTE_HOME = "~/distsim"


def copy_job_files(job: Job, target: str, destination: Path) -> str:
    """Copy the job's folder, and whatever it names outside that, and return the job's name on the cluster.

    ``target`` is the job as the user gave it: the path of a job file, or a reference to a function.
    """
    is_job_file = not function_references.is_reference(target)
    # A reference to a module names no file. `target_file` is then the current folder, and is not uploaded.
    target_path = target if is_job_file else function_references.file_of(target)
    target_file = Path(target_path or ".").resolve()
    files = set(folders.folder_files(job.folder, MAX_UPLOAD_BYTES))
    if target_file.is_file():
        files.add(target_file)
    for name in job.named_files():
        if is_job_file and not _check_uploadable(name):
            continue
        file = Path(os.path.normpath(text_files.require_file(job.folder / name)))
        files.add(file)
        if file.suffix == ".py":
            files.update(file.parent.glob("*.py"))  # it may import the files beside it
    files.update(_program_files(job))
    try:
        root = Path(os.path.commonpath([job.folder, *files]))
    except ValueError:
        raise InputError("The job's files are on several drives. Put them on one.") from None
    _check_size(files, root)
    for file in files:
        copy = destination / file.relative_to(root)
        copy.parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(file, copy)
    if is_job_file:
        return remote_path(target_file, root)
    if target_file.is_file():
        return f"{remote_path(target_file, root)}:{target.rpartition(':')[2]}"
    return target


def _program_files(job: Job) -> Iterator[Path]:
    """Yield the files that the job's commands need. The executable itself need not be on this machine."""
    for table in job.experiments.values():
        gathered = command_keys.gather(table, "model")
        if command := command_keys.build(gathered.get("model"), job.folder, loads_code=False):
            description = command._description()
            # An absolute path means the same on the cluster, so it is left out with a warning.
            files = tuple(filter(_check_uploadable, description.files))
            templates = tuple(filter(_check_uploadable, description.templates))
            words = tuple(word for word in description.words if not os.path.isabs(word.rpartition("=")[2]))
            sources = FileFinder(description._replace(words=words, files=files, templates=templates)).sources
            yield from (Path(os.path.normpath(path)) for path in sources.values() if path.is_file())


def _check_uploadable(path: str) -> bool:
    """Return whether to upload a file that a job file names, given that the path must work there unchanged.

    A Windows path is an error. An absolute path gets a warning, and its file is not uploaded.
    """
    if "\\" in path or _is_absolute_on_windows(path):
        raise InputError(
            f"The cluster cannot follow the path {path}. Write it with forward slashes, and from the job "
            "file's folder."
        )
    if posixpath.isabs(path):
        output.print_message(
            f"Warning: {path} is an absolute path, so it was not sent. It must exist on the cluster."
        )
        return False
    return True


def _is_absolute_on_windows(path: str) -> bool:
    """Return whether a path starts with a Windows drive or network share."""
    return not path.startswith("/") and PureWindowsPath(path).is_absolute()


def _check_size(files: set[Path], root: Path) -> None:
    """Check that the archive of these files will be within Ray's limit, before any is sent."""
    name_bytes = {file: len(remote_path(file, root).encode()) for file in files}
    sizes = {file: file.stat().st_size + _ZIP_OVERHEAD_BYTES + 2 * name_bytes[file] for file in files}
    total = sum(sizes.values())
    if total > MAX_UPLOAD_BYTES:
        largest = max(sizes, key=lambda file: sizes[file])
        raise InputError(
            f"The job's files take {total / 2**20:.1f} MB, and Ray accepts {MAX_UPLOAD_BYTES >> 20}. The "
            f"largest is {largest}. {TOO_LARGE_ADVICE}"
        )


def remote_path(file: PurePath, root: PurePath) -> str:
    """Return a file's path on the cluster, where the uploaded copy of ``root`` is the working folder."""
    return f"./{file.relative_to(root).as_posix()}"


def remote_out(out: object) -> str:
    """Return where the cluster should store the results: a URI, or a folder that outlasts the job."""
    if not isinstance(out, str):
        raise InputError(f"out must be a folder or a URI, not {out!r}.")
    if "://" in out:
        return out
    if _is_absolute_on_windows(out):
        raise InputError(f"out={out} is on this machine. Name a folder on the head node, or s3://...")
    folder = out.replace("\\", "/")
    return folder if folder.startswith(("/", "~")) else posixpath.join(_REMOTE_HOME, folder)


def remote_flag(word: str, folder: Path) -> str:
    r"""Give forward slashes to a word such as ``data=inputs\beds.csv``, if it names a file in ``folder``."""
    name, _, value = word.rpartition("=")
    path = value.replace("\\", "/")
    return f"{name}={path}" if name and path != value and os.path.isfile(folder / path) else word
