"""The program that a local worker process runs. ``child`` has the driver's side."""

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

from distsim.engine.executors.child import CANCEL, DISMISSAL, GREETING, read_frame, write_frame
from distsim.engine.executors.worker import Worker
from distsim.errors import ClusterError, InputError
from distsim.models import guard
from distsim.snapshot import modules, unpacking

_Order = tuple[bytes, list[bool]]  # a frame, and whether it has been cancelled


def main(output: int, lifeline: int | None = None) -> None:
    """What the model prints goes to the descriptor ``output``."""
    if lifeline is not None:
        _die_with(lifeline)
    orders, replies = _take_pipes(output)
    sys.addaudithook(_spare_files)
    atexit.register(_close_files)  # the first to be registered runs last
    waiting: SimpleQueue[_Order] = SimpleQueue()
    threading.Thread(target=_listen, args=(orders, waiting), daemon=True).start()
    try:
        replies.write(GREETING)
        replies.flush()
        worker = Worker()
        write_frame(replies, pickle.dumps(_load(worker, waiting.get()[0])))
        while (order := waiting.get())[0] != DISMISSAL:
            guard.place.cancelled = order[1]
            reply = _reply(worker, order[0])
            with suppress(OSError, ValueError):
                sys.stdout.flush()
            write_frame(replies, reply)
    except BrokenPipeError:
        _end()


def _take_pipes(output: int) -> tuple[IO[bytes], IO[bytes]]:
    """Out of the way of the model, and of any process that it forks, which would hide this one's death."""
    orders, replies, nothing = os.dup(0), os.dup(1), os.open(os.devnull, os.O_RDWR)
    os.dup2(nothing, 0)
    os.dup2(output, 1)
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(after_in_child=lambda: [os.dup2(nothing, end) for end in (orders, replies)])
    return open(orders, "rb"), open(replies, "wb")


def _spare_files(event: str, arguments: tuple[Any, ...]) -> None:
    """End the import of a module of the user's where it would empty its log or its output folder again."""
    if event not in ("open", "os.remove", "shutil.rmtree") or not unpacking.importing.get():
        return
    path = arguments[0]
    if (event == "open" and not arguments[2] & os.O_TRUNC) or isinstance(path, int):
        return
    files = [
        (frame.f_code.co_name, frame.f_code.co_filename) for frame, _ in traceback.walk_stack(sys._getframe())
    ]
    by_user = modules.is_users_path(next(file for name, file in files if name == "<module>"))
    is_scratch = any(file == tempfile.__file__ for _, file in files)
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


def _listen(orders: IO[bytes], waiting: SimpleQueue[_Order]) -> None:
    cancelled = [False]
    with suppress(EOFError, OSError):
        while True:
            if (frame := read_frame(orders)) == CANCEL:
                cancelled[0] = True
            else:
                waiting.put((frame, cancelled := [False]))
            if frame == DISMISSAL:
                return
    _end()


def _close_files() -> None:
    """All that is left to do at the end. Python's own clean-up would keep the driver waiting 50 ms."""
    files = [item for item in gc.get_objects() if issubclass(type(item), io.IOBase)]
    for file in sorted(files, key=_depth):
        with suppress(Exception):
            file.close()
    os._exit(0)


def _depth(file: Any) -> int:
    """Text goes through a compressor, perhaps, and then a buffer, to the file itself."""
    layers = io.TextIOBase, io.IOBase, io.BufferedWriter | io.BufferedRandom, io.RawIOBase
    return (
        0
        if isinstance(file, io.TextIOBase)
        else max(k for k, kind in enumerate(layers) if isinstance(file, kind))
    )


def _end() -> None:
    if os.name == "posix":
        os.killpg(0, signal.SIGKILL)
    os._exit(0)


def _load(worker: Worker, briefing: bytes) -> BaseException | None:
    folders, load, descriptors, spans, sys.argv = pickle.loads(briefing)
    for descriptor in descriptors:
        arrays = memoryview(mmap.mmap(descriptor, 0, access=mmap.ACCESS_COPY))
        load.parcel.buffers.extend(arrays[start : start + size] for start, size in spans)
    try:
        worker.enter(folders, Path(tempfile.gettempdir()))
        worker.load("", load)
    except (ClusterError, InputError) as error:
        return error
    return None


def _reply(worker: Worker, order: bytes) -> bytes:
    try:
        return worker.carry_out(order)
    except guard.Cancelled:
        return pickle.dumps(None)
    except Exception:
        return pickle.dumps(ClusterError(f"A task failed on a worker:\n{traceback.format_exc()}"))
