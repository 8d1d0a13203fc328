"""One local worker process, as the driver sees it. ``child_main`` is the program that it runs.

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
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import IO, Any

from distsim.engine.executors.base import IN_OWN_GROUP
from distsim.engine.executors.shipping import Shipment
from distsim.errors import ClusterError

_LENGTH = struct.Struct("<Q")
GREETING = b"distsim worker\n"  # whatever Python prints as it starts comes before this
CANCEL, DISMISSAL = b"", b"."
_EXIT_SECONDS = 1.0  # in which to close the files that the model has open
_POSIX = os.name == "posix"
_THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "NUMBA_NUM_THREADS")


def write_frame(stream: IO[bytes], frame: bytes) -> None:
    stream.write(_LENGTH.pack(len(frame)))
    stream.write(frame)
    stream.flush()


def read_frame(stream: IO[bytes]) -> bytes:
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
            try:
                self._file = tempfile.TemporaryFile(buffering=0)  # noqa: SIM115  (see close)
                spans = [_append(self._file, buffer) for buffer in parcel.buffers]
            except OSError as error:
                self.close()
                raise ClusterError(
                    f"The model's arrays do not fit in the temporary folder ({error}). Set TMPDIR."
                ) from None
            parcel = parcel._replace(buffers=[])
        self.descriptors = [self._file.fileno()] if self._file else []
        load = shipment.load._replace(parcel=parcel)
        self.frame = pickle.dumps((shipment.folders, load, self.descriptors, spans, sys.argv))

    def close(self) -> None:
        if self._file:
            self._file.close()


def _append(file: IO[bytes], buffer: Any) -> tuple[int, int]:
    """Its start, on a page of its own, and its length."""
    start, written = file.seek(-file.tell() % mmap.PAGESIZE, os.SEEK_CUR), 0
    while written < len(buffer):
        written += file.write(buffer[written:])
    return start, written


def _descendants(process: Any) -> list[Any]:
    """For Windows, which has no process groups to kill."""
    import psutil

    with suppress(psutil.Error):
        if process.poll() is None:  # or its id may be another's by now
            return list(psutil.Process(process.pid).children(recursive=True))
    return []


class Child:
    """``begin`` and ``ask`` raise EOFError or OSError if the process has died."""

    def __init__(self, briefing: Briefing, threads: int) -> None:
        self._briefing, self._writing, self._held = briefing, threading.Lock(), ExitStack()
        self._asked: Any = None
        self._started: list[Any] = []  # by the model
        self.is_idle = False
        lifeline = os.pipe() if sys.platform == "linux" else ()
        passed = [os.dup(1), *lifeline[:1]] if _POSIX else []
        for descriptor in (*passed, *lifeline[1:]):
            self._held.callback(os.close, descriptor)
        search_path = [
            *(path for path in sys.path if isinstance(path, str) and path),
            str(Path(__file__).parents[3]),
        ]
        call = f"from {__name__}_main import main; main(*{passed or [2]})"
        self._process: Any = subprocess.Popen(
            [sys.executable, "-P", "-c", f"import sys; sys.path += {search_path!a}; {call}"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=dict.fromkeys(_THREAD_VARIABLES, str(threads)) | dict(os.environ),
            pass_fds=[*briefing.descriptors, *passed],
            **IN_OWN_GROUP,
        )

    def begin(self) -> BaseException | None:
        """Wait until it has loaded the model. Returns the error if it cannot."""
        while not (line := self._process.stdout.readline()).endswith(GREETING):
            if not line:
                raise EOFError
        error: BaseException | None = pickle.loads(self.ask(None, self._briefing.frame))
        return error

    def ask(self, ticket: Any, order: bytes) -> bytes:
        with self._writing:
            self._asked, self.is_idle = ticket, False
            write_frame(self._process.stdin, order)
        reply, self.is_idle = read_frame(self._process.stdout), True
        return reply

    def dismiss(self) -> None:
        self._started = [] if _POSIX else _descendants(self._process)
        with self._writing, suppress(OSError, subprocess.TimeoutExpired):
            write_frame(self._process.stdin, DISMISSAL)
            self._process.wait(_EXIT_SECONDS)

    def cancel(self, ticket: Any) -> None:
        if self._asked is ticket:
            with self._writing, suppress(OSError, ValueError):
                if self._asked is ticket:
                    write_frame(self._process.stdin, CANCEL)

    def kill(self) -> None:
        """With every program that the model has started."""
        if _POSIX:
            with suppress(OSError):
                os.killpg(self._process.pid, signal.SIGKILL)
            return
        for process in (*self._started, *_descendants(self._process), self._process):
            with suppress(Exception):  # it has ended already
                process.kill()

    def close(self) -> None:
        self.kill()
        self._process.wait()
        with self._held, self._writing:
            self._process.stdout.close()
            with suppress(OSError):
                self._process.stdin.close()
