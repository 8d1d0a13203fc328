"""Start and talk to one local worker process. ``child_main`` is the program that it runs.

The driver and the child exchange frames, each a length and that many bytes, over the child's standard input
and output. multiprocessing would run the user's script again, and neither it nor loky can tell which task
killed a worker, or end a worker whose driver is dead.
"""

from __future__ import annotations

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
from typing import IO, TYPE_CHECKING, Any

from distsim.engine.executors.base import Ticket
from distsim.engine.executors.shipping import Shipment
from distsim.errors import ClusterError
from distsim.models.programs.process_trees import IN_OWN_GROUP
from distsim.models.programs.workspace import THREAD_VARIABLES

if TYPE_CHECKING:
    import psutil

_LENGTH = struct.Struct("<Q")
GREETING = b"distsim worker\n"  # whatever Python prints as it starts comes before this
CANCEL, SHUT_DOWN = b"", b"."  # frames that no pickled task can equal
_EXIT_SECONDS = 1.0  # allowed for a worker to close the files that the model has open
_POSIX = os.name == "posix"


def write_frame(stream: IO[bytes], frame: bytes) -> None:
    """Write one message, preceded by its length."""
    stream.write(_LENGTH.pack(len(frame)))
    stream.write(frame)
    stream.flush()


def read_frame(stream: IO[bytes]) -> bytes:
    """Read one message. Raise EOFError if the other process has closed the pipe."""
    head = stream.read(_LENGTH.size)
    if len(head) < _LENGTH.size:
        raise EOFError
    (size,) = _LENGTH.unpack(head)
    frame = stream.read(size)
    if len(frame) < size:
        raise EOFError
    return frame


class StartupMessage:
    """The first frame that each of a run's children gets, which holds the model.

    Large arrays go into one unnamed temporary file, which every child maps, so the children share one copy.
    """

    def __init__(self, shipment: Shipment) -> None:
        self._file: IO[bytes] | None = None
        model, extents = shipment.model, []
        if model.serialized.buffers and _POSIX:
            try:
                self._file = tempfile.TemporaryFile(buffering=0)  # noqa: SIM115  (see close)
                extents = [_append(self._file, buffer) for buffer in model.serialized.buffers]
            except OSError as error:
                self.close()
                message = f"The model's arrays do not fit in the temporary folder ({error}). Set TMPDIR."
                raise ClusterError(message) from None
            model = model._replace(serialized=model.serialized._replace(buffers=[]))
        self.descriptors = [self._file.fileno()] if self._file else []
        self.frame = pickle.dumps((shipment.folders, model, self.descriptors, extents, sys.argv))

    def close(self) -> None:
        if self._file:
            self._file.close()


def _append(file: IO[bytes], buffer: bytes | memoryview) -> tuple[int, int]:
    """Write a buffer at the next page boundary of the file, and return its start and its length."""
    start = file.seek(-file.tell() % mmap.PAGESIZE, os.SEEK_CUR)
    written = 0
    while written < len(buffer):
        written += file.write(buffer[written:])
    return start, written


def _descendants(process: subprocess.Popen[bytes]) -> list[psutil.Process]:
    """Return the processes that a child has started. Windows needs this, having no process groups."""
    import psutil

    with suppress(psutil.Error):
        if process.poll() is None:  # or its id may be another's by now
            return list(psutil.Process(process.pid).children(recursive=True))
    return []


class ChildProcess:
    """One worker process. Waiting for it raises EOFError or OSError if it has died."""

    def __init__(self, startup: StartupMessage, threads: int) -> None:
        """Start the process, and allow its numerical libraries this many ``threads``."""
        self._startup, self._write_lock = startup, threading.Lock()
        self._descriptors = ExitStack()  # closes the file descriptors that are opened for the child
        self._current_ticket: Ticket = None
        self._model_programs: list[psutil.Process] = []  # which the model started; only needed on Windows
        self.is_idle = False
        # Linux kills the child when the driver's end of this pipe closes.
        lifeline = os.pipe() if sys.platform == "linux" else ()
        # The child gets the driver's standard output, for what the model prints, and its end of that pipe.
        inherited = [os.dup(1), *lifeline[:1]] if _POSIX else []
        for descriptor in (*inherited, *lifeline[1:]):
            self._descriptors.callback(os.close, descriptor)
        search_path = [path for path in sys.path if isinstance(path, str) and path]
        search_path.append(str(Path(__file__).parents[3]))  # the folder that holds distsim
        # Without inherited descriptors, what the model prints goes to standard error, which is 2.
        call = f"from {__name__}_main import main; main(*{inherited or [2]})"
        self._process: Any = subprocess.Popen(
            [sys.executable, "-P", "-c", f"import sys; sys.path += {search_path!a}; {call}"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=dict.fromkeys(THREAD_VARIABLES, str(threads)) | dict(os.environ),
            pass_fds=[*startup.descriptors, *inherited],
            **IN_OWN_GROUP,
        )

    def wait_until_loaded(self) -> BaseException | None:
        """Send the model and wait until it is loaded. Return the error if it cannot be."""
        while not (line := self._process.stdout.readline()).endswith(GREETING):
            if not line:
                raise EOFError
        error: BaseException | None = pickle.loads(self.run_task(None, self._startup.frame))
        return error

    def run_task(self, ticket: Ticket, message: bytes) -> bytes:
        """Send a pickled task, and wait for its pickled outcome."""
        with self._write_lock:
            self._current_ticket, self.is_idle = ticket, False
            write_frame(self._process.stdin, message)
        reply = read_frame(self._process.stdout)
        self.is_idle = True
        return reply

    def shut_down(self) -> None:
        """Ask the process to exit, and give it a moment to do so."""
        self._model_programs = [] if _POSIX else _descendants(self._process)
        with self._write_lock, suppress(OSError, subprocess.TimeoutExpired):
            write_frame(self._process.stdin, SHUT_DOWN)
            self._process.wait(_EXIT_SECONDS)

    def cancel(self, ticket: Ticket) -> None:
        """Tell the process to abandon this task, if it is still running it."""
        if self._current_ticket is ticket:
            with self._write_lock, suppress(OSError, ValueError):
                if self._current_ticket is ticket:
                    write_frame(self._process.stdin, CANCEL)

    def kill(self) -> None:
        """Kill the process, and every program that the model has started."""
        if _POSIX:
            with suppress(OSError):
                os.killpg(self._process.pid, signal.SIGKILL)
            return
        for process in (*self._model_programs, *_descendants(self._process), self._process):
            with suppress(Exception):  # it has ended already
                process.kill()

    def close(self) -> None:
        """Kill the process, wait for it to end, and close its pipes."""
        self.kill()
        self._process.wait()
        with self._descriptors, self._write_lock:
            self._process.stdout.close()
            with suppress(OSError):
                self._process.stdin.close()
