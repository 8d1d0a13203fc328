"""List the files that a call's private folder holds, as they are when the run starts.

Small files are kept in memory, so that they travel with the model, and each call gets copies that it may
change. Large files are known by their path and their hash, and each call gets links (see shared_copies.py).
"""

import glob
import hashlib
import os
import stat
from collections.abc import Iterator, Mapping
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

from distsim.errors import InputError
from distsim.inputs import text_files
from distsim.snapshot.source import digest

COPIED_BYTES = 2**20  # in all, for each call; to write so many takes about half a millisecond
MAX_FILES = 20_000  # every call pays for each file, and a larger folder is seldom only a model's input
BATCH_JOBS_FOLDER = "distsim-jobs"  # has the scripts and the growing logs of Slurm jobs
_NO_INPUT_FOLDERS = (".git", ".hg", ".svn", ".Rproj.user", "__pycache__", BATCH_JOBS_FOLDER)
_MARKS_OF_NO_INPUT = ("pyvenv.cfg", "conda-meta", "runs/schema.parquet")  # of an environment, or of a store


class FileStamp(NamedTuple):
    """The facts about a file that any write changes, even one that then restores the time of writing."""

    size: int
    inode: int
    written_at: int  # in nanoseconds
    changed_at: int


class InputFile(NamedTuple):
    """One file that a program needs."""

    name: str  # its path from the folder in which the program runs, with forward slashes
    mode: int  # its permissions
    content_hash: str
    content: bytes | None  # None for a large file
    stamp: FileStamp  # of the original, just before it was read
    source: str | None = None  # where a large file is


class FileSet(NamedTuple):
    """The files and folders that a private folder holds before a call."""

    files: tuple[InputFile, ...] = ()
    folders: tuple[str, ...] = ()  # named as the files are, each after its parent
    # The program runs in this subfolder, if some of its files lie above it, as "../data/beds.csv" does.
    working_subfolder: str = ""

    @property
    def large_files(self) -> list[InputFile]:
        return [file for file in self.files if file.content is None]

    @property
    def sources(self) -> list[str]:
        """Return the paths of the large files, which do not travel with the model."""
        return [file.source for file in self.files if file.source]


def stamp_of(path: str | bytes | Path) -> FileStamp | None:
    """Return a file's stamp, or None if it is missing."""
    try:
        status = os.stat(path)
    except OSError:
        return None
    return FileStamp(status.st_size, status.st_ino, status.st_mtime_ns, status.st_ctime_ns)


def hash_of(path: str | Path) -> str:
    """Return the hash of a file's contents. That of a large one is remembered while the file is unchanged."""
    stamp = stamp_of(path)
    if stamp and stamp.size > COPIED_BYTES:
        return _hash_of_large_file(os.fspath(path), stamp)
    return digest(Path(path).read_bytes())


@lru_cache(maxsize=256)
def _hash_of_large_file(path: str, stamp: FileStamp) -> str:
    """Return what ``digest`` would for a file's contents, without holding them in memory."""
    with open(path, "rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()[:24]


def expand(entry: str, base: Path, option: str) -> Iterator[tuple[Path, Path]]:
    """Yield each file or folder that a path or a glob means, with the part of the entry that is no glob."""
    path = Path(os.path.normpath(base / os.path.expanduser(entry)))
    if os.path.exists(path):
        yield path, path.parent
        return
    if glob.escape(entry) == entry:
        try:
            text_files.require_file(path)
        except InputError as error:
            raise InputError(f"In {option}: {error}") from None
    matches = sorted(glob.glob(os.path.expanduser(entry), root_dir=base, recursive=True))
    if not matches:
        raise InputError(f"In {option}: no file in {base} matches {entry}. Check the pattern.")
    fixed_part = next(parent for parent in path.parents if parent.is_dir())
    for match in (Path(os.path.normpath(base / match)) for match in matches):
        passed_folders = (folder for folder in (match, *match.parents) if fixed_part in folder.parents)
        if not any(map(holds_no_input, passed_folders)):
            yield match, fixed_part


def holds_no_input(folder: Path) -> bool:
    """Return whether a folder is a store, a Python environment, a cache, or has logs or version control."""
    return folder.name in _NO_INPUT_FOLDERS or any(
        os.path.exists(folder / mark) for mark in _MARKS_OF_NO_INPUT
    )


def walk(name: str, path: Path) -> Iterator[tuple[str, Path]]:
    """Yield the name and the path of a file, or of a folder and all that is in it."""
    yield name, path
    for location, folders, files in os.walk(path, followlinks=True):
        is_loop = Path(location).resolve() in [parent.resolve() for parent in Path(location).parents]
        folders[:] = sorted(item for item in folders if not (is_loop or holds_no_input(Path(location, item))))
        for item in (Path(location, item) for item in ([] if is_loop else [*folders, *sorted(files)])):
            if item.is_dir() or item.is_file():  # unlike a pipe, or a link that leads nowhere
                yield normalized(Path(name, item.relative_to(path))), item


def normalized(name: str | Path) -> str:
    """Return a relative path in its shortest form, with forward slashes."""
    return Path(os.path.normpath(name)).as_posix()


def read(sources: Mapping[str, Path], base: Path, written_names: tuple[str, ...] = ()) -> FileSet:
    """Read the files among ``sources``, which has files and folders by name.

    ``base`` is the folder that the names start from. Folders are also listed for the ``written_names``.
    """
    folders = {name for name, path in sources.items() if path.is_dir()}
    try:
        sizes = {name: path.stat().st_size for name, path in sources.items() if name not in folders}
        files, room = [], COPIED_BYTES
        for name in sorted(sizes, key=lambda name: (sizes[name], name)):
            room -= sizes[name]
            files.append(_read_file(name, sources[name], is_small=room >= 0))
    except OSError as error:
        raise InputError(
            f"{error.filename} cannot be read: {error.strerror}. Check its permissions."
        ) from None
    names = [*sources, *written_names]
    folders |= {parent.as_posix() for name in names for parent in Path(name).parents}
    depth = max((name.split("/").count("..") for name in names), default=0)
    subfolders = sorted(name for name in folders if set(name.split("/")) - {".", ".."})
    return FileSet(tuple(files), tuple(subfolders), "/".join(base.parts[len(base.parts) - depth :]))


def _read_file(name: str, path: Path, is_small: bool) -> InputFile:
    """Return the description of one file, with its contents if it is small."""
    mode, stamp = stat.S_IMODE(path.stat().st_mode) & 0o777, stamp_of(path) or FileStamp(0, 0, 0, 0)
    if is_small:
        content = path.read_bytes()
        return InputFile(name, mode, digest(content), content, stamp)
    return InputFile(name, mode, hash_of(path), None, stamp, os.path.normpath(path))


def write(folder: Path, files: FileSet, links_to: Path | None) -> Path:
    """Make a folder that holds the files, and return the one in it where the program runs.

    Each large file is a link to its namesake in ``links_to``. If that is None, they are left out.
    """
    working = folder / files.working_subfolder
    os.makedirs(working)
    for name in files.folders:
        os.makedirs(working / name, exist_ok=True)
    for file in files.files:
        if file.content is not None:
            write_file(working / file.name, file.content, file.mode)
            os.utime(working / file.name, ns=(file.stamp.written_at, file.stamp.written_at))
        elif links_to is not None:
            _link(links_to / file.name, working / file.name)
    return working


def write_file(path: Path, content: bytes, mode: int) -> None:
    """Write a file that its owner may read and change, and that otherwise has these permissions."""
    with open(path, "wb", opener=lambda name, flags: os.open(name, flags, mode | 0o600)) as file:
        file.write(content)


def _link(target: Path, link: Path) -> None:
    """Make a symbolic link, or a hard one where Windows does not allow that."""
    try:
        os.symlink(target, link)
    except OSError:
        if os.name == "posix":
            raise
        os.link(target, link)
