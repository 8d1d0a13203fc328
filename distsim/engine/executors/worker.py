"""Load a run's model and carry out its tasks, on a Ray worker or in a local worker process."""

import importlib
import os
import pickle
import signal
import sys
import sysconfig
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from pathlib import Path
from typing import Any

import numpy as np

from distsim._version import __version__
from distsim.engine.executors import ambient
from distsim.engine.executors.base import run_task
from distsim.engine.executors.folders import Folders, WorkerFolders
from distsim.engine.executors.shipping import STATE_ADVICE, PackedModel
from distsim.errors import ClusterError, InputError, ModelError
from distsim.models import guard, messages, params
from distsim.models.programs import file_conflicts, workspace
from distsim.models.programs.workspace import Workspace
from distsim.models.turns import TurnTaker
from distsim.snapshot import jit, modules, packing, unpacking
from distsim.snapshot.graph import Snapshot

# Each Ray task gets the versions, the run's id, a hash of the user's folders, and Ray's references to those
# folders and to the packed model.
TaskHeader = dict[str, Any]
# A Ray worker that has had no task for this long ends its persistent programs. It is a judgement, which
# trades their memory against the time to start them again.
_IDLE_SECONDS = 60.0


def versions() -> dict[str, str]:
    """Return the versions that must agree between the driver and the workers for the bits to agree."""
    return {"distsim": __version__, "NumPy": np.__version__}


class Worker:
    """The state of a worker process. It serves one run at a time, and keeps that run's model loaded."""

    def __init__(self) -> None:
        self.run: str | None = None
        self.folder_copy: WorkerFolders | None = None
        self._original_path = list(sys.path)
        self._loaded = ExitStack()
        self._workspace: Workspace | None = None
        self._idle_timer: threading.Timer | None = None

    def enter_folders(self, folders: Folders, scratch: Path) -> None:
        """Take on the driver's current directory and import path.

        The user's modules are forgotten, since they may come from another run's folders or from older files.
        """
        self.folder_copy = folder_copy = WorkerFolders(folders, scratch)
        for name, module in list(sys.modules.items()):
            if name != "__main__" and modules.user_module_file(module):
                del sys.modules[name]
        # A shipped file such as queue.py must not hide the standard library.
        first = [sysconfig.get_path("stdlib")] if folders.archive else []
        shipped = map(folder_copy.locate, folders.search_path)
        sys.path[:] = dict.fromkeys([*first, *shipped, *self._original_path])
        importlib.invalidate_caches()
        os.chdir(folder_copy.locate(folders.working))

    def load(self, run: str, model: PackedModel) -> None:
        """Unpickle the samplers, which hold the model and do the tasks. Raise ClusterError if that fails."""
        assert self.folder_copy is not None
        guard.thread_state.is_worker_process = True
        self.run = None
        self._loaded.close()
        self.close_workspace()
        try:
            with params.pooled(), messages.listening(muted=True):
                (*self._samplers, models, self._workspace_settings), definitions = unpacking.unpack(
                    model.serialized, self.folder_copy.locate
                )
        except ModuleNotFoundError as error:
            raise ClusterError(
                f"The package {error.name!r} is missing on a worker. Install it on every node, or ask for "
                f'it with pip = ["{error.name}"] under [run].'
            ) from None
        except (Exception, unpacking.WasNotSent) as error:
            message = f"A worker could not load the model: {type(error).__name__}: {error}"
            raise ClusterError(message) from None
        self._taker: TurnTaker | None = None  # a worker takes turns only to keep settings apart
        if models or "numba" in sys.modules:
            snapshot = Snapshot()
            reachable = snapshot.reachable_from([snapshot.root(self._samplers)])
            self._loaded.enter_context(jit.up_to_date(snapshot, reachable, model.timed))
            if models:
                self._taker = self._loaded.enter_context(TurnTaker())
                self._taker.describe(snapshot, reachable, models)
        self._messages, self._settings = packing.TaskSerializer(definitions), model.settings
        self._may_use_files = model.may_use_files
        self.run = run

    def close_workspace(self) -> None:
        """End the run's programs, and remove its folders. A later task opens another workspace."""
        if self._workspace:
            self._workspace.close()
            self._workspace = None

    def run_task(self, message: bytes) -> bytes:
        """Run a pickled task and return its pickled outcome. distsim's errors are returned, not raised."""
        try:
            number, task = self._messages.loads(message)
            current_run = self._taker.as_current() if self._taker else nullcontext()
            if self._workspace_settings and not self._workspace:
                self._workspace = Workspace(self._workspace_settings)
            with (
                ambient.applied(self._settings),
                messages.listening(muted=True),
                current_run,
                workspace.using(self._workspace),
                file_conflicts.watching() if self._may_use_files else nullcontext(()) as file_uses,
            ):
                outcome = run_task(self._samplers[number], task)._replace(on_worker=True, file_uses=file_uses)
        except (ClusterError, InputError, ModelError, KeyboardInterrupt) as error:
            return pickle.dumps(error)
        except unpacking.WasNotSent as error:
            return pickle.dumps(InputError(str(error)))
        try:
            return self._messages.dumps(outcome)
        except Exception as error:
            problem = f"The model's state cannot be sent between workers: {error}. {STATE_ADVICE}"
            return pickle.dumps(InputError(problem))

    @contextmanager
    def closing_when_idle(self) -> Iterator[None]:
        """Surround a Ray task. Ray never says that a run is over, so a long pause stands for that."""
        if self._idle_timer:
            self._idle_timer.cancel()
            self._idle_timer.join()
            self._idle_timer = None
        try:
            yield
        finally:
            if self._workspace:
                self._idle_timer = threading.Timer(_IDLE_SECONDS, self.close_workspace)
                self._idle_timer.daemon = True
                self._idle_timer.start()


_on_ray = Worker()


@contextmanager
def _dying_at_sigterm() -> Iterator[None]:
    """Let SIGTERM kill the process. Ray's handler raises SystemExit, which would pass for the model's."""
    before = signal.signal(signal.SIGTERM, signal.SIG_DFL)
    if hasattr(signal, "pthread_sigmask"):  # an embedded Ray on Slurm blocks it
        signal.pthread_sigmask(signal.SIG_UNBLOCK, [signal.SIGTERM])
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, before or signal.SIG_DFL)


@_dying_at_sigterm()
@_on_ray.closing_when_idle()
def serve(header: TaskHeader, fetch: Callable[[object], Any], scratch: str, message: bytes | None) -> bytes:
    """Run one Ray task, after loading the model if this worker has not. With no ``message``, only load it.

    ``fetch`` gets an object from Ray's store, and ``scratch`` is a folder for the user's files.
    """
    worker = _on_ray
    try:
        if header["versions"] != versions():
            raise ClusterError(
                f"A worker has {versions()}, but the driver has {header['versions']}. Install the same "
                "versions on every node, or send the job with `distsim submit`."
            )
        if worker.run != header["run"]:
            if worker.folder_copy is None or worker.folder_copy.folders.key != header["folders_key"]:
                worker.enter_folders(fetch(header["folders"]), Path(scratch))
            worker.load(header["run"], fetch(header["load"]))
    except (ClusterError, InputError) as error:
        return pickle.dumps(error)
    return pickle.dumps(None) if message is None else worker.run_task(message)
