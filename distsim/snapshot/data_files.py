"""The data files that a model names: those that its strings and paths, or several joined, lead to."""

import os
from collections.abc import Iterable, Iterator
from pathlib import Path

from distsim.snapshot.digest import relative
from distsim.snapshot.graph import Reach

_LONGEST_PATH = 1000
_MOST_PIECES = 4  # as in ROOT / "data" / scenario / "beds.csv"
_MOST_FOLDERS = 20_000  # two for each scenario of the largest sweep
_LEVELS_ABOVE = 3  # that code may climb from its own __file__


def named(strings: Iterable[str], reach: Reach) -> list[tuple[str, Path]]:
    """Each file with its whole path, from the working folder or else from the model's."""
    names = {name for name in (*strings, *reach.strings) if name.strip("/\\") and _could_be_path(name)}
    home = home_of(reach)
    starts = [("", Path.cwd()), *((relative(str(folder), home), folder) for folder in _code_folders(reach))]
    found = [(relative(name, home), Path(name)) for name in names if os.path.isabs(name)]
    by_first_piece: dict[str, list[str]] = {}
    for name in (name for name in names if not os.path.isabs(name)):
        by_first_piece.setdefault(name.replace(os.sep, "/").partition("/")[0], []).append(name)
    folders = starts + [(key, path) for key, path in found if os.path.isdir(path)]
    seen = {(os.path.normpath(key), path) for key, path in folders}
    for _ in range(_MOST_PIECES):
        inside = {
            entry for folder in sorted(folders)[:_MOST_FOLDERS] for entry in _joined(folder, by_first_piece)
        }
        found += inside - seen
        folders = [(key, path) for key, path in inside - seen if os.path.isdir(path)]
        seen |= inside
    code = {Path(str(namespace.get("__file__"))).absolute() for namespace in reach.namespaces()}
    return sorted({(key, path) for key, path in found if os.path.isfile(path) and path not in code})


def home_of(reach: Reach) -> Path:
    """The model's folder."""
    return next(iter(reach.folders()), Path.cwd())


def _could_be_path(name: str) -> bool:
    return len(name) < _LONGEST_PATH and "\0" not in name and "\n" not in name


def _code_folders(reach: Reach) -> list[Path]:
    folders = reach.folders()
    if "__file__" in reach.names:
        folders += [above for folder in folders for above in folder.parents[:_LEVELS_ABOVE]]
    return folders


def _joined(folder: tuple[str, Path], by_first_piece: dict[str, list[str]]) -> Iterator[tuple[str, Path]]:
    key, path = folder
    try:
        entries = {*os.listdir(path), os.curdir, os.pardir}
    except OSError:
        return
    for piece in entries & by_first_piece.keys():
        for name in by_first_piece[piece]:
            yield Path(os.path.normpath(Path(key, name))).as_posix(), Path(os.path.normpath(path / name))
