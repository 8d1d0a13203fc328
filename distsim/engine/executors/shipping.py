"""Packing a kernel, and the user's files that it needs, for workers that share no file system."""

import io
import os
import pickle
import random
import site
import sys
import sysconfig
import zipfile
from collections.abc import Iterator
from functools import cache
from hashlib import sha256
from importlib.machinery import PathFinder
from pathlib import Path
from types import FunctionType, ModuleType
from typing import Any, NamedTuple

import cloudpickle
import numpy as np

from distsim.errors import InputError
from distsim.stats import Array

MOST_BYTES = 256 * 2**20
MOST_FILES = 20_000
_SHARED_FROM = 16 * 2**20  # arrays this large are read in place from the object store


class Code(NamedTuple):
    """Where a worker finds the user's modules: in an archive, or on this machine's own paths."""

    key: str
    paths: list[str]
    folder: str
    archive: bytes | None


class Parcel(NamedTuple):
    payload: bytes
    buffers: list[Array]


@cache
def _installed() -> tuple[str, ...]:
    places = [sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib", "scripts")]
    places += [*site.getsitepackages(), site.getusersitepackages(), str(Path(__file__).parents[2])]
    return tuple(place + os.sep for place in places)


def users_file(module: Any) -> Path | None:
    """The module's file, if it is the user's own rather than an installed package's."""
    file = vars(module).get("__file__") if isinstance(module, ModuleType) else None
    if not isinstance(file, str) or file.startswith(_installed()) or "site-packages" in file:
        return None
    return Path(file).absolute() if os.path.isfile(file) else None


def import_root(module: ModuleType) -> Path | None:
    """The folder from which a fresh process could import this module by its name."""
    if (file := users_file(module)) is None:
        return None
    place = file.parent if file.stem == "__init__" else file.with_name(file.name.split(".")[0])
    parts = tuple(module.__name__.split("."))
    if place.parts[-len(parts) :] != parts:
        return None
    root = place.parents[len(parts) - 1]
    if len(parts) > 1 and not (root / parts[0] / "__init__.py").exists():
        # A plain folder loses to any installed package of its name, as tests/ often does.
        rival = PathFinder.find_spec(parts[0])
        return None if rival and rival.origin else root
    return root


def _global_generator(library: str) -> Any:
    return np.random.mtrand._rand if library == "numpy" else random._inst


class _Pickler(cloudpickle.Pickler):  # type: ignore[misc]
    def __init__(self, file: Any, buffers: list[Array]) -> None:
        def in_band(buffer: pickle.PickleBuffer) -> bool:
            if buffer.raw().nbytes >= _SHARED_FROM:
                buffers.append(np.frombuffer(buffer.raw(), dtype=np.uint8))
            return buffer.raw().nbytes < _SHARED_FROM

        super().__init__(file, protocol=5, buffer_callback=in_band)
        self.modules: dict[str, ModuleType] = {}

    def reducer_override(self, obj: Any) -> Any:
        for library in ("numpy", "random"):
            if obj is _global_generator(library):  # a copy would repeat itself unseen on every worker
                return _global_generator, (library,)
        compiled = type(obj).__module__.startswith("numba") and hasattr(obj, "py_func")
        if compiled or isinstance(obj, FunctionType | type | ModuleType):
            module = obj if isinstance(obj, ModuleType) else sys.modules.get(obj.__module__ or "")
            if module is not None and (module.__name__ == "__main__" or users_file(module)):
                self.modules[module.__name__] = module
                if import_root(module) is None and module.__name__ in sys.modules:
                    cloudpickle.register_pickle_by_value(module)
                elif compiled and vars(module).get(name := getattr(obj, "__name__", "")) is obj:
                    return getattr, (module, name)  # by name, it keeps Numba's disk cache
        return super().reducer_override(obj)


def pack(kernel: Any) -> tuple[Parcel, list[ModuleType]]:
    """The kernel, and the user's modules that it mentions."""
    file = io.BytesIO()
    buffers: list[Array] = []
    pickler = _Pickler(file, buffers)
    try:
        pickler.dump(kernel)
    except Exception as error:
        raise InputError(
            f"The model cannot be sent to a worker: {error}. It, or a parameter or global that it uses, "
            "holds something like a lock, an open file or a connection. Create that inside the model, "
            "or run with workers=1."
        ) from error
    return Parcel(file.getvalue(), buffers), list(pickler.modules.values())


def gather(modules: list[ModuleType], folder: Path | None, local: bool, notes: list[str]) -> Code:
    """``folder`` goes whole. Of the user's other folders, only the Python files in use go."""
    homes = [import_root(m) or file.parent for m in modules if (file := users_file(m))]
    if local:
        paths = [*map(os.path.abspath, sys.path), *map(str, homes)]
        return Code("local", paths, os.getcwd(), None)
    main = folder or (homes[0] if homes else Path.cwd())
    files: dict[Path, set[Path]] = {main: set(), **{home: set(home.glob("*.py")) for home in homes}}
    try:
        files[main].update(folder_files(main) if folder or homes else main.glob("*.py"))
    except InputError as error:
        notes.append(f"Only Python files were sent to the workers. {error}")
    for module in list(sys.modules.values()):
        if (root := import_root(module)) and (file := users_file(module)):
            files.setdefault(root, set()).add(file)
    archive = io.BytesIO()
    with zipfile.ZipFile(archive, "w") as zipped:
        for k, (root, members) in enumerate(files.items()):
            for file in sorted(members):
                entry = zipfile.ZipInfo(f"{k}/{file.relative_to(root).as_posix()}")  # no date: a stable hash
                entry.external_attr = file.stat().st_mode << 16
                zipped.writestr(entry, file.read_bytes())
    data = archive.getvalue()
    return Code(sha256(data).hexdigest()[:24], [str(k) for k in range(len(files))], "0", data)


def is_left_out(folder: Path) -> bool:
    """Results, virtual environments, caches and hidden folders."""
    marks = ("pyvenv.cfg", "conda-meta", "runs/schema.parquet")
    named = folder.name.startswith(".") or folder.name in ("__pycache__", "node_modules", "results")
    return named or any(os.path.exists(folder / mark) for mark in marks)


def folder_files(root: Path) -> Iterator[Path]:
    size = count = 0
    for place, folders, names in os.walk(root):
        folders[:] = [name for name in folders if not is_left_out(Path(place, name))]
        for file in (Path(place, name) for name in names if not name.startswith(".")):
            if file.is_file() and os.access(file, os.R_OK):
                size, count = size + file.stat().st_size, count + 1
                if size > MOST_BYTES or count > MOST_FILES:
                    raise InputError(
                        f"{root} holds more than {MOST_BYTES >> 20} MB or {MOST_FILES:,} files. Move the "
                        "model and its data into a folder of their own, and keep large data in S3."
                    )
                yield file
