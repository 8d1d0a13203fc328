"""The user's files, for workers that share no disk with the driver.

They are unpacked under their whole paths, so that every relative path between them still holds.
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
from distsim.snapshot import data_files
from distsim.snapshot.graph import Reach
from distsim.snapshot.modules import import_root, is_users_path, module_of, users_file
from distsim.snapshot.source import digest

MOST_BYTES = 256 * 2**20
MOST_FILES = 20_000


class Folders(NamedTuple):
    """All paths are the driver's. There is no archive for workers on the driver's own machine."""

    key: str
    search_path: list[str]
    working: str
    archive: bytes | None = None
    strays: tuple[str, ...] = ()  # data files that the model names outside the search path

    def holds(self, path: str) -> bool:
        """Whether this text is a path to something in the archive."""
        if len(path) < 2 or not os.path.isabs(path):
            return False
        return _root_of(path, self.search_path) is not None or any(_is_under(s, path) for s in self.strays)


def _is_under(path: str, folder: str) -> bool:
    return (os.path.normcase(path) + os.sep).startswith(os.path.normcase(folder).rstrip(os.sep) + os.sep)


def _root_of(path: str, roots: Iterable[str]) -> str | None:
    return min((root for root in roots if _is_under(path, root)), key=len, default=None)


def _homes(reach: Reach) -> list[Path]:
    """The folders from which the model's modules are imported."""
    homes = []
    for namespace in reach.namespaces():
        if is_users_path(file := namespace.get("__file__")):
            homes.append(import_root(module_of(namespace)) or Path(str(file)).absolute().parent)
    return homes


def on_this_machine(reach: Reach) -> Folders:
    paths, working = [*map(os.path.abspath, sys.path), *map(str, _homes(reach))], os.getcwd()
    return Folders(digest(repr((paths, working))), paths, working)


def archived(reach: Reach, strings: Iterable[str], folder: Path | None, notes: list[str]) -> Folders:
    """``folder``, or else the model's, goes whole. Of others, the Python files and the named files."""
    homes = _homes(reach)
    main = folder or (homes[0] if homes else Path.cwd())
    roots = dict.fromkeys([main, *homes])
    files = {file for root in roots for file in root.glob("*.py")}
    try:
        files.update(list(folder_files(main)) if folder or homes else ())
    except InputError as error:
        notes.append(
            f"Only Python files and the files that the model names were sent to the workers. {error}"
        )
    for module in list(sys.modules.values()):
        if (root := import_root(module)) and (file := users_file(module)):
            roots[root] = None
            files.add(file)
    named = set(_within_limit({path for _, path in data_files.named(strings, reach)} - files))
    archive = io.BytesIO()
    with zipfile.ZipFile(archive, "w") as zipped:
        for file in sorted(files | named):
            with suppress(OSError):  # deleted since it was imported
                entry = zipfile.ZipInfo(_mirrored(str(file)))  # no date, so that the hash is stable
                entry.external_attr = file.stat().st_mode << 16
                zipped.writestr(entry, file.read_bytes())
    paths, working = list(map(str, roots)), os.getcwd()
    key = digest(repr((paths, working)).encode() + archive.getvalue())
    strays = tuple(str(file) for file in named if not _root_of(str(file), paths))
    return Folders(key, paths, working, archive.getvalue(), strays)


def _within_limit(files: set[Path]) -> Iterator[Path]:
    """Smallest first. A larger file must be at the same path on every node."""
    room = MOST_BYTES
    for size, file in sorted((file.stat().st_size, file) for file in files):
        if (room := room - size) >= 0 and not any(part.startswith(".") for part in file.parts[-2:]):
            yield file


def _mirrored(path: str) -> str:
    return os.path.splitdrive(path)[1].replace(os.sep, "/").lstrip("/")


def is_left_out(folder: Path) -> bool:
    """Results, virtual environments, caches and hidden folders."""
    marks = ("pyvenv.cfg", "conda-meta", "runs/schema.parquet")
    named = folder.name.startswith(".") or folder.name in ("__pycache__", "node_modules", "results")
    return named or any(os.path.exists(folder / mark) for mark in marks)


def folder_files(root: Path, most_bytes: int = MOST_BYTES) -> Iterator[Path]:
    size = count = 0
    for place, folders, names in os.walk(root):
        folders[:] = [name for name in folders if not is_left_out(Path(place, name))]
        for file in (Path(place, name) for name in names if not name.startswith(".")):
            if file.is_file() and os.access(file, os.R_OK):
                size, count = size + file.stat().st_size, count + 1
                if size > most_bytes or count > MOST_FILES:
                    raise InputError(
                        f"{root} holds more than {most_bytes >> 20} MB or {MOST_FILES:,} files. Move the "
                        "model and its data into a folder of their own, and keep large data in S3."
                    )
                yield file


class Mirror:
    """The folders as a worker has them."""

    def __init__(self, folders: Folders, scratch: Path) -> None:
        self.folders, self._home = folders, scratch / f"distsim-{folders.key}"
        self._entries: list[str] = []
        self._shared: dict[str, bool] = {}
        if folders.archive is not None:
            with zipfile.ZipFile(io.BytesIO(folders.archive)) as archive:
                self._entries = archive.namelist()
                if not self._home.exists():
                    self._extract(archive, scratch)

    def _extract(self, archive: zipfile.ZipFile, scratch: Path) -> None:
        staging = Path(tempfile.mkdtemp(dir=scratch))
        for folder in (self.folders.working, *self.folders.search_path):
            (staging / _mirrored(folder)).mkdir(parents=True, exist_ok=True)
        for entry in archive.infolist():
            os.chmod(archive.extract(entry, staging), entry.external_attr >> 16 & 0o777 | 0o600)
        try:
            staging.rename(self._home)
        except OSError:  # another worker was first
            shutil.rmtree(staging)

    def locate(self, path: str) -> str:
        """Where to find what the driver has at this path."""
        if self.folders.archive is None or self._is_shared(_root_of(path, self.folders.search_path) or path):
            return path
        copy = os.path.join(self._home, _mirrored(path))
        return path if os.path.exists(path) and not os.path.exists(copy) else copy

    def _is_shared(self, place: str) -> bool:
        """Whether this node has the very same files there, so that what the model writes is not lost."""
        if place not in self._shared:
            top, start = os.path.splitdrive(place)[0] + os.sep, f"/{_mirrored(place)}".rstrip("/") + "/"
            inside = [name for name in self._entries if f"/{name}/".startswith(start)]
            try:
                same = all(Path(top, n).read_bytes() == (self._home / n).read_bytes() for n in inside)
            except OSError:
                same = False
            self._shared[place] = same and os.path.exists(place)
        return self._shared[place]
