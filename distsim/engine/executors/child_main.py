"""This is the program that a local worker process runs. ``child`` has the driver's side.

It loads the model, and then answers each task on its standard input with an outcome on its standard output. A
second thread reads the input, so that a cancellation arrives while a task is running.
"""

import atexit
import gc
import io
import mmap
import os
import pickle
import signal
import sys
import tempfile
import threading
import traceback
from contextlib import suppress
from pathlib import Path
from queue import SimpleQueue
from typing import IO, Any

from distsim.engine.executors.child import CANCEL, GREETING, SHUT_DOWN, read_frame, write_frame
from distsim.engine.executors.worker import Worker
from distsim.errors import ClusterError, InputError
from distsim.models import audit_events, guard
from distsim.snapshot import modules, unpacking

_Request = tuple[bytes, list[bool]]  # a frame, and a flag that is set if its task is cancelled


def main(output: int, lifeline: int | None = None) -> None:
    """Serve the driver until it says to stop. What the model prints goes to the descriptor ``output``.

    ``lifeline`` is this end of a pipe that closes only when the driver has died or is done with this process.
    """
    if lifeline is not None:
        _die_with(lifeline)
    requests, replies = _take_pipes(output)
    audit_events.listen(("open", "os.remove", "shutil.rmtree"), _protect_users_files)
    atexit.register(_close_files)  # the first to be registered runs last
    waiting: SimpleQueue[_Request] = SimpleQueue()
    threading.Thread(target=_listen, args=(requests, waiting), daemon=True).start()
    try:
        replies.write(GREETING)
        replies.flush()
        worker = Worker()
        write_frame(replies, pickle.dumps(_load(worker, waiting.get()[0])))
        while True:
            frame, guard.thread_state.cancelled = waiting.get()
            if frame == SHUT_DOWN:
                worker.close_workspace()
                break
            reply = _reply(worker, frame)
            with suppress(OSError, ValueError):
                sys.stdout.flush()
            write_frame(replies, reply)
    except BrokenPipeError:
        _kill_process_group()


def _take_pipes(output: int) -> tuple[IO[bytes], IO[bytes]]:
    """Move the driver's pipes off standard input and output, and return them.

    The model must not read or write them. Nor may a process that it forks keep them open, since the driver
    would then not notice this one's death.
    """
    requests, replies, null_device = os.dup(0), os.dup(1), os.open(os.devnull, os.O_RDWR)
    os.dup2(null_device, 0)
    os.dup2(output, 1)
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(after_in_child=lambda: [os.dup2(null_device, end) for end in (requests, replies)])
    return open(requests, "rb"), open(replies, "wb")


def _protect_users_files(event: str, arguments: tuple[Any, ...]) -> None:
    """Cut short the import of a user's module that is about to empty or delete a file.

    A module that clears its log or its output folder when imported has done so in the driver already, and
    must not do it again on each worker.
    """
    if not unpacking.importing.get():
        return
    path = arguments[0]
    if (event == "open" and not arguments[2] & os.O_TRUNC) or isinstance(path, int):
        return
    callers = [frame.f_code for frame, _ in traceback.walk_stack(sys._getframe())]
    by_user = modules.is_user_path(next(code.co_filename for code in callers if code.co_name == "<module>"))
    is_scratch = any(code.co_filename == tempfile.__file__ for code in callers)
    if by_user and not is_scratch and (os.path.isfile(path) or os.path.isdir(path)):
        raise unpacking.ImportCutShort


def _die_with(lifeline: int) -> None:
    """Have Linux kill the process group when the driver's end of this pipe closes.

    It needs no thread, so it works even while C code holds the GIL.
    """
    import fcntl

    fcntl.fcntl(lifeline, fcntl.F_SETOWN, -os.getpid())
    fcntl.fcntl(lifeline, fcntl.F_SETSIG, signal.SIGKILL)
    fcntl.fcntl(lifeline, fcntl.F_SETFL, os.O_ASYNC)


def _listen(requests: IO[bytes], waiting: SimpleQueue[_Request]) -> None:
    """Queue the driver's requests, and flag the latest when it is cancelled. Exit if the driver has gone."""
    cancelled = [False]
    with suppress(EOFError, OSError):
        while True:
            frame = read_frame(requests)
            if frame == CANCEL:
                cancelled[0] = True
            else:
                cancelled = [False]
                waiting.put((frame, cancelled))
            if frame == SHUT_DOWN:
                return
    _kill_process_group()


def _close_files() -> None:
    """Close the model's open files and exit. Python's own clean-up would keep the driver waiting 50 ms."""
    files = [item for item in gc.get_objects() if issubclass(type(item), io.IOBase)]
    for file in sorted(files, key=_closing_order):
        with suppress(Exception):
            file.close()
    os._exit(0)


def _closing_order(file: object) -> int:
    """Return a rank that closes outer layers first: text, then a compressor, a buffer and the raw file."""
    if isinstance(file, io.TextIOBase):
        return 0
    if isinstance(file, io.RawIOBase):
        return 3
    return 2 if isinstance(file, io.BufferedWriter | io.BufferedRandom) else 1


def _kill_process_group() -> None:
    """End this process at once, with every program that the model has started."""
    if os.name == "posix":
        os.killpg(0, signal.SIGKILL)
    os._exit(0)


def _load(worker: Worker, startup: bytes) -> BaseException | None:
    """Load the model from the first frame. Return the error if that fails, for the driver to raise."""
    folders, model, descriptors, extents, sys.argv = pickle.loads(startup)
    for descriptor in descriptors:
        arrays = memoryview(mmap.mmap(descriptor, 0, access=mmap.ACCESS_COPY))
        model.serialized.buffers.extend(arrays[start : start + size] for start, size in extents)
    try:
        worker.enter_folders(folders, Path(tempfile.gettempdir()))
        worker.load("", model)
    except (ClusterError, InputError) as error:
        return error
    return None


def _reply(worker: Worker, request: bytes) -> bytes:
    """Run one task, and return its pickled outcome, which is None if the task was cancelled."""
    try:
        return worker.run_task(request)
    except guard.Cancelled:
        return pickle.dumps(None)
    except Exception:
        return pickle.dumps(ClusterError(f"A task failed on a worker:\n{traceback.format_exc()}"))
