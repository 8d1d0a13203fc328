"""What a worker does, on Ray or in a local process: load a shipment, and carry out its tasks."""

import importlib
import os
import pickle
import signal
import sys
import sysconfig
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from distsim._version import __version__
from distsim.engine.executors import ambient
from distsim.engine.executors.base import perform
from distsim.engine.executors.folders import Folders, Mirror
from distsim.engine.executors.shipping import STATE_CURE, Load
from distsim.errors import ClusterError, InputError, ModelError
from distsim.models import guard, messages, params
from distsim.snapshot import jit, modules, packing, unpacking
from distsim.snapshot.graph import Snapshot


def versions() -> dict[str, str]:
    """What must agree between driver and workers for the bits to agree."""
    return {"distsim": __version__, "NumPy": np.__version__}


class Worker:
    """A process has one, which serves one run at a time."""

    def __init__(self) -> None:
        self.run: str | None = None
        self.mirror: Mirror | None = None
        self._own_path = list(sys.path)
        self._loaded = ExitStack()

    def enter(self, folders: Folders, scratch: Path) -> None:
        """Stand where the driver does. Modules from other folders, or older files, are forgotten."""
        self.mirror = mirror = Mirror(folders, scratch)
        for name, module in list(sys.modules.items()):
            if name != "__main__" and modules.users_file(module):
                del sys.modules[name]
        # A shipped file such as queue.py must not hide the standard library.
        first = [sysconfig.get_path("stdlib")] if folders.archive else []
        sys.path[:] = dict.fromkeys([*first, *map(mirror.locate, folders.search_path), *self._own_path])
        importlib.invalidate_caches()
        os.chdir(mirror.locate(folders.working))

    def load(self, run: str, load: Load) -> None:
        assert self.mirror is not None
        guard.place.expendable, self.run = True, None
        self._loaded.close()
        try:
            with params.pooled(), messages.listening(muted=True):
                self._kernels, definitions = unpacking.unpack(load.parcel, self.mirror.locate)
        except ModuleNotFoundError as error:
            raise ClusterError(
                f"The package {error.name!r} is missing on a worker. Install it on every node, or ask for "
                f'it with pip = ["{error.name}"] under [run].'
            ) from None
        except (Exception, unpacking.WasNotSent) as error:
            raise ClusterError(
                f"A worker could not load the model: {type(error).__name__}: {error}"
            ) from None
        if "numba" in sys.modules:
            snapshot = Snapshot()
            self._loaded.enter_context(
                jit.up_to_date(snapshot, snapshot.reach([snapshot.root(self._kernels)]), load.timed)
            )
        self._messages, self._ambient, self.run = packing.Messages(definitions), load.ambient, run

    def carry_out(self, order: bytes) -> bytes:
        """The pickled outcome. distsim's own errors are returned, not raised."""
        try:
            number, task = self._messages.loads(order)
            with ambient.applied(self._ambient), messages.listening(muted=True):
                outcome = perform(self._kernels[number], task)._replace(on_worker=True)
        except (ClusterError, InputError, ModelError, KeyboardInterrupt) as error:
            return pickle.dumps(error)
        except unpacking.WasNotSent as error:
            return pickle.dumps(InputError(str(error)))
        try:
            return self._messages.dumps(outcome)
        except Exception as error:
            return pickle.dumps(
                InputError(f"The model's state cannot be sent between workers: {error}. {STATE_CURE}")
            )


_on_ray = Worker()


@contextmanager
def _dying_at_sigterm() -> Iterator[None]:
    """Ray ends a worker by raising SystemExit in it, which would pass for a failure of the model."""
    before = signal.signal(signal.SIGTERM, signal.SIG_DFL)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, before or signal.SIG_DFL)


@_dying_at_sigterm()
def serve(header: dict[str, Any], fetch: Callable[[Any], Any], scratch: str, order: bytes | None) -> bytes:
    """A Ray task: carry out an order, or with None only get ready."""
    worker = _on_ray
    try:
        if header["versions"] != versions():
            raise ClusterError(
                f"A worker has {versions()}, but the driver has {header['versions']}. Install the same "
                "versions on every node, or send the job with `distsim submit`."
            )
        if worker.run != header["run"]:
            if worker.mirror is None or worker.mirror.folders.key != header["folders_key"]:
                worker.enter(fetch(header["folders"]), Path(scratch))
            worker.load(header["run"], fetch(header["load"]))
    except (ClusterError, InputError) as error:
        return pickle.dumps(error)
    return pickle.dumps(None) if order is None else worker.carry_out(order)
