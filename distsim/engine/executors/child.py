"""One local worker process: the driver's handle on it, and the program that it runs.

The two talk in frames over the child's standard input and output. multiprocessing would run the user's
script again, and neither it nor loky can tell which task killed a worker, or end one whose driver is dead.
"""

import mmap
import os
import pickle
import signal
import struct
import subprocess
import sys
import tempfile
import threading
import traceback
from contextlib import ExitStack, suppress
from pathlib import Path
from queue import SimpleQueue
from typing import IO, Any

from distsim.engine.executors.shipping import Shipment
from distsim.engine.executors.worker import Worker
from distsim.errors import ClusterError, InputError
from distsim.models import guard

_LENGTH = struct.Struct("<Q")
_GREETING = b"distsim worker\n"  # whatever Python prints as it starts comes before this
_CANCEL = b""
_POSIX = os.name == "posix"
_THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "NUMBA_NUM_THREADS")


def _write(stream: IO[bytes], frame: bytes) -> None:
    stream.write(_LENGTH.pack(len(frame)))
    stream.write(frame)
    stream.flush()


def _read(stream: IO[bytes]) -> bytes:
    head = stream.read(_LENGTH.size)
    if len(head) < _LENGTH.size or len(frame := stream.read(size := _LENGTH.unpack(head)[0])) < size:
        raise EOFError
    return frame


class Briefing:
    """The first frame of each of a run's children. Large arrays go in one nameless file, which all map."""

    def __init__(self, shipment: Shipment) -> None:
        self._file: IO[bytes] | None = None
        parcel, spans = shipment.load.parcel, []
        if parcel.buffers and _POSIX:
            self._file = tempfile.TemporaryFile()  # noqa: SIM115  (see close)
            for buffer in parcel.buffers:
                spans.append((self._file.seek(-self._file.tell() % mmap.PAGESIZE, os.SEEK_CUR), len(buffer)))
                self._file.write(buffer)
            self._file.flush()
            parcel = parcel._replace(buffers=[])
        self.descriptors = [self._file.fileno()] if self._file else []
        load = shipment.load._replace(parcel=parcel)
        self.frame = pickle.dumps((shipment.folders, load, self.descriptors, spans, sys.argv))

    def close(self) -> None:
        if self._file:
            self._file.close()


class Child:
    """``begin`` and ``ask`` raise EOFError or OSError if the process has died."""

    def __init__(self, briefing: Briefing, threads: int) -> None:
        self._briefing, self._writing, self._held = briefing, threading.Lock(), ExitStack()
        self._asked: Any = None
        lifeline = os.pipe() if sys.platform == "linux" else ()
        for end in lifeline:
            self._held.callback(os.close, end)
        search_path = [*filter(None, sys.path), str(Path(__file__).parents[3])]
        program = (
            f"import sys; sys.path += {search_path!a}; from {__name__} import main; main(*{lifeline[:1]})"
        )
        self._process: Any = subprocess.Popen(
            [sys.executable, "-P", "-c", program],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=dict.fromkeys(_THREAD_VARIABLES, str(threads)) | dict(os.environ),
            pass_fds=[*briefing.descriptors, *lifeline[:1]],
            start_new_session=True,  # Ctrl-C is for the driver, which first stores its results
        )

    def begin(self) -> BaseException | None:
        """Wait until it has loaded the model. Returns the error if it cannot."""
        while not (line := self._process.stdout.readline()).endswith(_GREETING):
            if not line:
                raise EOFError
        error: BaseException | None = pickle.loads(self.ask(None, self._briefing.frame))
        return error

    def ask(self, ticket: Any, order: bytes) -> bytes:
        with self._writing:
            self._asked = ticket
            _write(self._process.stdin, order)
        return _read(self._process.stdout)

    def cancel(self, ticket: Any) -> None:
        if self._asked is ticket:
            with self._writing, suppress(OSError, ValueError):
                if self._asked is ticket:
                    _write(self._process.stdin, _CANCEL)

    def kill(self) -> None:
        """With every program that the model has started."""
        if self._process.returncode is None:  # after that, its id may be another's
            with suppress(OSError):
                os.killpg(self._process.pid, signal.SIGKILL) if _POSIX else self._process.kill()

    def close(self) -> int:
        """Returns its exit status."""
        self.kill()
        status: int = self._process.wait()
        with self._held, self._writing:
            self._process.stdout.close()
            with suppress(OSError):
                self._process.stdin.close()
        return status


def main(lifeline: int | None = None) -> None:
    if lifeline is not None:
        _die_with(lifeline)
    orders, replies = open(os.dup(0), "rb"), open(os.dup(1), "wb")  # noqa: SIM115  (for the process's life)
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)  # what the model prints
    waiting: SimpleQueue[tuple[bytes, list[bool]]] = SimpleQueue()
    threading.Thread(target=_listen, args=(orders, waiting), daemon=True).start()
    with suppress(BrokenPipeError):
        replies.write(_GREETING)
        replies.flush()
        worker = Worker()
        _write(replies, pickle.dumps(_load(worker, waiting.get()[0])))
        while True:
            order, guard.place.cancelled = waiting.get()
            reply = _reply(worker, order)
            sys.stdout.flush()
            _write(replies, reply)
    _end()


def _die_with(lifeline: int) -> None:
    """Have Linux kill the process group when the driver's end of this pipe closes.

    It needs no thread, so it works even while C code holds the GIL.
    """
    import fcntl

    fcntl.fcntl(lifeline, fcntl.F_SETOWN, -os.getpid())
    fcntl.fcntl(lifeline, fcntl.F_SETSIG, signal.SIGKILL)
    fcntl.fcntl(lifeline, fcntl.F_SETFL, os.O_ASYNC)


def _listen(orders: IO[bytes], waiting: SimpleQueue[tuple[bytes, list[bool]]]) -> None:
    cancelled = [False]
    with suppress(EOFError, OSError):
        while True:
            if (frame := _read(orders)) == _CANCEL:
                cancelled[0] = True
            else:
                waiting.put((frame, cancelled := [False]))
    _end()


def _end() -> None:
    if _POSIX:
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
