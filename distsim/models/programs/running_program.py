"""Start one process of a program, and read what it prints within limits on time and size.

``subprocess.run`` would hold endless output in memory, could not be cancelled, and would kill only the first
process at a timeout.
"""

import errno
import os
import selectors
import signal
import socket
import subprocess
import sys
import threading
import time
from collections.abc import Mapping, Sequence
from contextlib import ExitStack, suppress
from math import inf
from typing import IO

from distsim.errors import InputError
from distsim.models import guard
from distsim.models.outputs import UnusableOutput
from distsim.models.programs import process_trees
from distsim.models.programs.workspace import CallFolder, Workspace

# The most that is read as a call's outputs. It is many times the text of the 100,000 numbers that one call
# may return.
MAX_OUTPUT_BYTES = 64 * 2**20
MAX_LOG_BYTES = 2**30  # for a stream that is not read as outputs; a call that prints more is taken to loop
TAIL_BYTES = 2**20  # the end of each stream that a kept folder gets
POLL_SECONDS = 0.05  # short, so that a cancelled call ends promptly
_CHUNK_BYTES = 2**16  # what a pipe holds
# A program's other processes get this long to finish after it has exited, as `tee` needs for its last lines.
_LEFTOVER_SECONDS = 1.0
_START_ATTEMPTS = 5  # a new file cannot be run for the instant in which another thread's child has it open
_CAN_SELECT_PIPES = sys.platform != "win32"

LEFTOVER_NOTE = (
    "The program exited while processes that it had started were still running, and they were ended "
    f"{_LEFTOVER_SECONDS:g} s later. If they do a part of the work, the outputs may be incomplete: let the "
    "program wait for them."
)
# A scheduler signals a job's processes one by one. If the program's turn comes first, that must not pass for
# a failure of the model, so the worker allows this long for its own signal to arrive.
_SIGNAL_SECONDS = 1.0
_ENDED_BY_SIGTERM = (-signal.SIGTERM, 128 + signal.SIGTERM)  # as Python reports it, and as a shell does


class CapturedStream:
    """A program's standard output or standard error so far. Of a log, only the end is held."""

    def __init__(self, label: str, is_log: bool) -> None:
        self.data = bytearray()
        self.total = 0  # bytes since the call began
        self._label = label
        self._is_log = is_log

    def add(self, chunk: bytes) -> None:
        """Take the next bytes, and fail the call if there have been too many."""
        self.data += chunk
        self.total += len(chunk)
        if self._is_log and len(self.data) > 2 * TAIL_BYTES:
            del self.data[:-TAIL_BYTES]
        limit = MAX_LOG_BYTES if self._is_log else MAX_OUTPUT_BYTES
        if self.total > limit:
            raise too_much_output(self._label, limit)

    @property
    def tail(self) -> bytes:
        return bytes(self.data[-TAIL_BYTES:])


def too_much_output(place: str, limit: int) -> UnusableOutput:
    """Return the failure of a call that has written more than the limit."""
    return UnusableOutput(
        f"the program was stopped, because its output to {place} passed the limit of {limit >> 20:,} MB. "
        "Look for an endless loop, or let it print less"
    )


class RunningProgram:
    """The processes of one start of a program. Whoever makes one must call ``close``."""

    def __init__(
        self,
        words: Sequence[str],
        executable: str,
        variables: Mapping[str, str],
        folder: CallFolder,
        workspace: Workspace,
        reads_input: bool = False,
        is_stdout_a_log: bool = False,
    ) -> None:
        self.stdout = CapturedStream("standard output", is_stdout_a_log)
        self.stderr = CapturedStream("standard error", is_log=True)
        self.exit_code: int | None = None  # None unless it has exited by itself
        self.is_finished = False  # whether all its processes are known to have ended
        self._workspace = workspace
        self._marker = folder.marker
        self._resources = ExitStack()
        working = str(folder.working)
        # With TMPDIR here, whatever a killed program leaves behind goes with its folder.
        environment = {**workspace.environment, "PWD": working, "TMPDIR": working, **variables}
        environment[workspace.marker_name] = self._marker
        self.process = _start(words, executable, working, environment, reads_input)
        workspace.track(self.process.pid, is_running=True)
        self._selector = self._resources.enter_context(selectors.DefaultSelector())
        for pipe, stream in ((self.process.stdout, self.stdout), (self.process.stderr, self.stderr)):
            assert pipe is not None
            source = pipe if _CAN_SELECT_PIPES else _through_socket(pipe)
            self._resources.callback(source.close)
            self._selector.register(source, selectors.EVENT_READ, stream)
        self._open_streams = 2
        with suppress(AttributeError, OSError):  # only Linux can wake a selector when a process exits
            descriptor = os.pidfd_open(self.process.pid)
            self._resources.callback(os.close, descriptor)
            self._selector.register(descriptor, selectors.EVENT_READ)

    def read(self, seconds: float) -> bool:
        """Wait up to this long for output or for the exit, and return whether there was any."""
        self._workspace.check_wanted()
        if not self._selector.get_map():
            time.sleep(min(seconds, 0.001))
            return False
        events = self._selector.select(seconds)
        for key, _ in events:
            chunk = b""
            if isinstance(key.fileobj, socket.socket):
                chunk = key.fileobj.recv(_CHUNK_BYTES)
            elif key.data:
                chunk = os.read(key.fd, _CHUNK_BYTES)
            if chunk:
                key.data.add(chunk)
            else:
                self._selector.unregister(key.fileobj)
                self._open_streams -= bool(key.data)
        return bool(events)

    def has_exited(self) -> bool:
        """Return whether the first process has ended. After SIGTERM, first wait for this one's own."""
        if self.exit_code is None and self.process.poll() in _ENDED_BY_SIGTERM:
            time.sleep(_SIGNAL_SECONDS)
            self._workspace.check_wanted()
        self.exit_code = self.process.returncode
        return self.exit_code is not None

    def wait_for_leftovers(self) -> bool:
        """Read to the end, now that the first process has exited. Return whether the others end in time."""
        deadline = time.monotonic() + _LEFTOVER_SECONDS
        while self._open_streams or process_trees.has_members(self.process.pid):
            is_late = time.monotonic() > deadline
            if not self.read(0 if is_late else POLL_SECONDS) and is_late:
                return False
            if time.monotonic() > deadline + _LEFTOVER_SECONDS:  # they go on printing
                return False
        self.is_finished = True
        return True

    def describe_exit(self) -> str:
        """Return how the first process ended, as a clause."""
        code = self.process.returncode
        if code < 0:
            return f"the program was killed by {process_trees.signal_name(-code)} (exit code {code})"
        return f"the program ended with exit code {code}"

    def close(self) -> None:
        """Kill whatever is left of the program, and close its pipes."""
        with self._resources:
            if not self.is_finished:
                process_trees.end_programs(self._workspace.marker_name, self._marker, [self.process.pid])
                self.is_finished = True
            self.process.wait()
            self._workspace.track(self.process.pid, is_running=False)
            if self.process.stdin:
                self.process.stdin.close()


class Deadline:
    """The time by which a call must end."""

    def __init__(self, timeout: float | None, factor: float = 1.0) -> None:
        self._timeout = timeout
        self._end = inf if timeout is None else time.monotonic() + factor * timeout

    def next_wait(self) -> float:
        """Return how long to wait for the program now. If the time is up, fail the call."""
        left = self._end - time.monotonic()
        if left <= 0:
            raise UnusableOutput(f"{guard.TIMED_OUT} of {self._timeout:g} s")
        return min(left, POLL_SECONDS)


def _start(
    words: Sequence[str], executable: str, folder: str, environment: Mapping[str, str], reads_input: bool
) -> "subprocess.Popen[bytes]":
    """Start the process. If it cannot start at all, no other call could either, so that is an InputError."""
    attempts = 0
    while True:
        attempts += 1
        try:
            return subprocess.Popen(
                words,
                bufsize=0,
                executable=executable,
                stdin=subprocess.PIPE if reads_input else subprocess.DEVNULL,
                stdout=subprocess.PIPE,
                stderr=subprocess.PIPE,
                cwd=folder,
                env=environment,
                **process_trees.IN_OWN_GROUP,
            )
        except (OSError, ValueError) as error:
            number = getattr(error, "errno", None)
            if number != errno.ETXTBSY or attempts == _START_ATTEMPTS:
                advice = _ADVICE_BY_ERROR.get(number, "Check the command.")
                raise InputError(
                    f"{words[0]} cannot be started on {socket.gethostname()}: {error}. {advice}"
                ) from None
            time.sleep(0.01)


_ADVICE_BY_ERROR: dict[int | None, str] = {
    errno.ENOENT: "Check the interpreter that its first line names, and that it has no Windows line ending.",
    errno.ENOEXEC: "Begin a script with a line such as #!/bin/sh, and compile a program for this machine.",
    errno.EACCES: "If the temporary folder allows no programs, name another in the variable TMPDIR.",
    errno.E2BIG: "Pass long values in a template.",
}


def _through_socket(pipe: IO[bytes]) -> socket.socket:
    """Return a socket that gets all that comes through a pipe, since Windows can wait only for sockets."""
    near, far = socket.socketpair()

    def forward() -> None:
        with pipe, far, suppress(OSError):
            while chunk := pipe.read(_CHUNK_BYTES):
                far.sendall(chunk)

    threading.Thread(target=forward, name="distsim pipe", daemon=True).start()
    return near
