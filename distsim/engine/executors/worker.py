"""What a Ray worker does with a task."""

import importlib
import io
import os
import pickle
import shutil
import sys
import sysconfig
import tempfile
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import cloudpickle
import numpy as np

from distsim._version import __version__
from distsim.engine.executors import settings
from distsim.engine.executors.base import perform
from distsim.engine.executors.shipping import Code
from distsim.errors import ClusterError, InputError, ModelError
from distsim.models import guard

_MOST_KERNELS = 64
_kernels: dict[str, Any] = {}
_active: list[Any] = ["", []]  # the key of the code in use, and its paths
_run = [""]  # whose settings are in place


def versions() -> dict[str, str]:
    """What must agree between driver and workers for the bits to agree."""
    return {"distsim": __version__, "NumPy": np.__version__}


def serve(header: dict[str, Any], fetch: Callable[[Any], Any], scratch: str, task: bytes | None) -> bytes:
    """Run a pickled task, or with None only get ready. distsim's own errors are returned, not raised."""
    try:
        kernel = _kernel(header, fetch, scratch)
        return bytes(cloudpickle.dumps(None)) if task is None else _send(perform(kernel, pickle.loads(task)))
    except (ClusterError, InputError, ModelError) as error:
        return _send(error)


def _send(outcome: Any) -> bytes:
    try:
        return bytes(cloudpickle.dumps(outcome))
    except Exception as error:
        cure = "Keep plain data in it: numbers, arrays, lists, dicts or simple objects."
        return pickle.dumps(InputError(f"The model's state cannot be sent between workers: {error}. {cure}"))


def _kernel(header: dict[str, Any], fetch: Callable[[Any], Any], scratch: str) -> Any:
    guard.place.expendable = True
    if header["versions"] != versions():
        raise ClusterError(
            f"A worker has {versions()}, but the driver has {header['versions']}. Install the same "
            "versions on every node, or send the job with `distsim submit`."
        )
    if header["code_key"] != _active[0]:
        _activate(fetch(header["code"]), Path(scratch))
    if header["run"] != _run[0]:
        settings.apply(fetch(header["settings"]))
        _run[0] = header["run"]
    if header["key"] not in _kernels:
        if len(_kernels) >= _MOST_KERNELS:
            del _kernels[next(iter(_kernels))]
        parcel = fetch(header["parcel"])
        try:
            _kernels[header["key"]] = pickle.loads(parcel.payload, buffers=parcel.buffers)
        except ModuleNotFoundError as error:
            raise ClusterError(
                f"The package {error.name!r} is missing on a worker. Install it on every node, or ask for "
                f'it with pip = ["{error.name}"] under [run].'
            ) from None
        except Exception as error:
            raise ClusterError(
                f"A worker could not load the model: {type(error).__name__}: {error}"
            ) from None
    return _kernels[header["key"]]


def _activate(code: Code, scratch: Path) -> None:
    home = scratch / f"distsim-{code.key}"
    if code.archive is not None and not home.exists():
        staging = Path(tempfile.mkdtemp(dir=scratch))
        (staging / code.folder).mkdir()
        with zipfile.ZipFile(io.BytesIO(code.archive)) as archive:
            for entry in archive.infolist():
                os.chmod(archive.extract(entry, staging), entry.external_attr >> 16 & 0o777 | 0o600)
        try:
            staging.rename(home)
        except OSError:  # another worker was first
            shutil.rmtree(staging)
    stale = tuple(path + os.sep for path in _active[1] if path.startswith(str(scratch)))
    for name, module in list(sys.modules.items()):
        if str(getattr(module, "__dict__", {}).get("__file__")).startswith(stale):
            del sys.modules[name]
    paths = [str(home / path) for path in code.paths]  # an absolute path stays as it is
    others = [path for path in sys.path if path not in _active[1]]
    # A shipped file such as queue.py must not hide the standard library.
    sys.path[:] = [*([sysconfig.get_path("stdlib")] if code.archive else []), *paths, *others]
    importlib.invalidate_caches()
    os.chdir(home / code.folder)
    _kernels.clear()
    _active[:] = code.key, paths
