"""Send the user's files to workers that share no disk with the driver.

The files are zipped, and unpacked under their whole paths, so that every relative path between them still
holds. A ``ReachableSet`` is the code and the values that the model uses.
"""

import io
import os
import shutil
import sys
import tempfile
import zipfile
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from distsim.errors import InputError
from distsim.models.programs.input_files import holds_no_input
from distsim.snapshot import data_files
from distsim.snapshot.graph import ReachableSet
from distsim.snapshot.modules import import_root, is_user_path, module_of, user_module_file
from distsim.snapshot.source import digest

# Every worker fetches the whole archive. A folder larger than this is seldom only a model and its data.
_MAX_BYTES = 256 * 2**20
_MAX_FILES = 20_000  # likewise
_MAX_PROGRAM_BYTES = 2**30  # for the files of a program; the driver holds the archive several times over


class Folders(NamedTuple):
    """The folders that a worker needs. All paths are as the driver has them."""

    key: str  # a hash, by which a worker knows whether it has these folders already
    search_path: list[str]  # for sys.path
    working: str  # the current directory
    archive: bytes | None = None  # a zip file; None for workers on the driver's machine
    outside_files: tuple[str, ...] = ()  # data files that the model names outside the search path

    def holds(self, path: str) -> bool:
        """Return whether this text is a path to something in the archive."""
        if len(path) < 2 or not os.path.isabs(path):
            return False
        is_in_search_path = _root_of(path, self.search_path) is not None
        return is_in_search_path or any(_is_under(file, path) for file in self.outside_files)


def _is_under(path: str, folder: str) -> bool:
    """Return whether the path is this folder, or lies inside it."""
    return (os.path.normcase(path) + os.sep).startswith(os.path.normcase(folder).rstrip(os.sep) + os.sep)


def _root_of(path: str, roots: Iterable[str]) -> str | None:
    """Return the outermost of these folders that holds the path, or None if none does."""
    return min((root for root in roots if _is_under(path, root)), key=len, default=None)


def _import_folders(reach: ReachableSet) -> list[Path]:
    """Return the folders from which the model's modules are imported."""
    import_folders = []
    for namespace in reach.namespaces():
        if is_user_path(file := namespace.get("__file__")):
            import_folders.append(import_root(module_of(namespace)) or Path(str(file)).absolute().parent)
    return import_folders


def on_this_machine(reach: ReachableSet) -> Folders:
    """Return the folders for workers that share the driver's disk, and so need no archive."""
    paths, working = [*map(os.path.abspath, sys.path), *map(str, _import_folders(reach))], os.getcwd()
    return Folders(digest(repr((paths, working))), paths, working)


def in_use(reach: ReachableSet, strings: Iterable[str], folder: Path | None) -> list[str]:
    """Return the current folder, the job's ``folder``, the model's modules, and the files that it names.

    The main script is left out. Its functions travel whole, and Slurm runs a copy that only one node has.
    """
    imported = [names for names in reach.namespaces() if names.get("__name__") != "__main__"]
    modules = [str(names["__file__"]) for names in imported if is_user_path(names.get("__file__"))]
    named_files = [str(path) for _, path in data_files.find_named_files(strings, reach)]
    return [os.path.abspath(path) for path in (os.getcwd(), folder or os.getcwd(), *modules, *named_files)]


def archived(
    reach: ReachableSet, strings: Iterable[str], folder: Path | None, notes: list[str], needed: Iterable[str]
) -> Folders:
    """Return the folders with an archive, for workers on other machines.

    All of ``folder`` is sent, or else all of the model's folder. From other folders go the Python files, and
    the data files that the model's ``strings`` name. A warning is added to ``notes`` if the main folder is
    too large. The ``needed`` files are those of private folders, which have a higher limit.
    """
    import_folders = _import_folders(reach)
    main = folder or (import_folders[0] if import_folders else Path.cwd())
    roots = dict.fromkeys([main, *import_folders])
    files = {file for root in roots for file in root.glob("*.py")}
    try:
        files.update(list(folder_files(main)) if folder or import_folders else ())
    except InputError as error:
        note = f"Only Python files and the files that the model names were sent to the workers. {error}"
        notes.append(note)
    for module in list(sys.modules.values()):
        if (root := import_root(module)) and (file := user_module_file(module)):
            roots[root] = None
            files.add(file)
    named_files = {path for _, path in data_files.find_named_files(strings, reach) if not _is_hidden(path)}
    named_files = _within_limit(named_files - files, _MAX_BYTES)
    named_files |= _within_limit(set(map(Path, needed)) - files - named_files, _MAX_PROGRAM_BYTES)
    archive = io.BytesIO()
    with zipfile.ZipFile(archive, "w") as zipped:
        for file in sorted(files | named_files):
            with suppress(OSError):  # deleted since it was imported
                entry = zipfile.ZipInfo(_archive_name(str(file)))  # no date, so that the hash is stable
                entry.external_attr = file.stat().st_mode << 16
                zipped.writestr(entry, file.read_bytes())
    paths, working = list(map(str, roots)), os.getcwd()
    key = digest(repr((paths, working)).encode() + archive.getvalue())
    outside_files = tuple(str(file) for file in named_files if not _root_of(str(file), paths))
    return Folders(key, paths, working, archive.getvalue(), outside_files)


def _is_hidden(file: Path) -> bool:
    """Return whether a file or its folder is hidden, as those that hold passwords are."""
    return any(part.startswith(".") for part in file.parts[-2:])


def _within_limit(files: set[Path], room: int) -> set[Path]:
    """Return the smallest files that fit into this many bytes. The rest must be on every node."""
    fitting = set()
    for size, file in sorted((file.stat().st_size, file) for file in files):
        room -= size
        if room >= 0:
            fitting.add(file)
    return fitting


def _archive_name(path: str) -> str:
    """Return the name in the archive of an absolute path."""
    return os.path.splitdrive(path)[1].replace(os.sep, "/").lstrip("/")


def _is_left_out(folder: Path) -> bool:
    """Return whether a folder holds results, a virtual environment or a cache, or is hidden."""
    is_known_name = folder.name.startswith(".") or folder.name in ("node_modules", "results")
    return is_known_name or holds_no_input(folder)


def folder_files(root: Path, max_bytes: int = _MAX_BYTES) -> Iterator[Path]:
    """Yield the files to send from a folder. Raise InputError if they are too many or too large."""
    size = count = 0
    for location, folders, names in os.walk(root):
        folders[:] = [name for name in folders if not _is_left_out(Path(location, name))]
        for file in (Path(location, name) for name in names if not name.startswith(".")):
            if file.is_file() and os.access(file, os.R_OK):
                size, count = size + file.stat().st_size, count + 1
                if size > max_bytes or count > _MAX_FILES:
                    raise InputError(
                        f"{root} holds more than {max_bytes >> 20} MB or {_MAX_FILES:,} files. Move the "
                        "model and its data into a folder of their own, and keep large data in S3."
                    )
                yield file


class WorkerFolders:
    """A worker's copy of the driver's folders, which maps the driver's paths to its own."""

    def __init__(self, folders: Folders, scratch: Path) -> None:
        self.folders, self._copy = folders, scratch / f"distsim-{folders.key}"
        self._entries: list[str] = []
        self._shared: dict[str, bool] = {}
        if folders.archive is not None:
            with zipfile.ZipFile(io.BytesIO(folders.archive)) as archive:
                self._entries = archive.namelist()
                if not self._copy.exists():
                    self._extract(archive, scratch)

    def _extract(self, archive: zipfile.ZipFile, scratch: Path) -> None:
        """Unpack the archive in one atomic step, since several workers on a node may do so at once."""
        staging = Path(tempfile.mkdtemp(dir=scratch))
        for folder in (self.folders.working, *self.folders.search_path):
            (staging / _archive_name(folder)).mkdir(parents=True, exist_ok=True)
        for entry in archive.infolist():
            permissions = entry.external_attr >> 16 & 0o777
            os.chmod(archive.extract(entry, staging), permissions | 0o600)  # its owner can always use it
        try:
            staging.rename(self._copy)
        except OSError:  # another worker was first
            shutil.rmtree(staging)

    def locate(self, path: str) -> str:
        """Return where this worker finds what the driver has at this path."""
        if self.folders.archive is None or self._is_shared(_root_of(path, self.folders.search_path) or path):
            return path
        copy = os.path.join(self._copy, _archive_name(path))
        return path if os.path.exists(path) and not os.path.exists(copy) else copy

    def _is_shared(self, location: str) -> bool:
        """Return whether this node has the very same files there.

        If so, the disk is taken to be shared. The original is then used, so the model's writes are not lost.
        """
        if location not in self._shared:
            top = os.path.splitdrive(location)[0] + os.sep
            start = f"/{_archive_name(location)}".rstrip("/") + "/"
            inside = [name for name in self._entries if f"/{name}/".startswith(start)]
            try:
                same = all(Path(top, n).read_bytes() == (self._copy / n).read_bytes() for n in inside)
            except OSError:
                same = False
            self._shared[location] = same and os.path.exists(location)
        return self._shared[location]
