"""Talk to a persistent program, which answers each line of JSON on its standard input with one line of JSON.

Nothing in an answer need say which request it is for. So one extra line would give every later call the
answer of the call before, and each exchange checks for that as far as the system allows.
"""

import os
import sys
import time
from contextlib import suppress
from pathlib import Path

from distsim.errors import InputError, tell
from distsim.inputs.program_output import json_values, reading
from distsim.inputs.program_output.numbers import UnreadableOutput
from distsim.models.outputs import UnusableOutput
from distsim.models.programs.placeholders import SEED
from distsim.models.programs.running_program import Deadline, RunningProgram
from distsim.models.programs.workspace import CallFolder, Workspace

# The start of a program may take this many timeouts. A call's own timeout begins once its request is read.
START_TIMEOUTS = 10
# Text before the first answer may be a banner. It is taken for a wrong answer once the program has read the
# request, and then used no processor for this long. A longer time would only delay the error.
_IDLE_SECONDS_AFTER_TEXT = 2.0
_IDLE_SECONDS_BEFORE_HINT = 10.0  # a judgement of when a user begins to wonder about a first answer
_SETTLING_SECONDS = 0.002  # the longest wait for a program to go back to reading, after it has answered
_EXIT_SECONDS = 0.25  # for a program to close its files at the end of its input, before it is killed
FLUSH_ADVICE = "A persistent program must read one line at a time, and flush its output after each answer."


class PersistentProgram:
    """One start of a persistent program, in a private folder that lasts as long as it does."""

    def __init__(self, running: RunningProgram, folder: CallFolder, workspace: Workspace) -> None:
        self.running = running
        self.folder = folder
        self.has_answered = False
        self._workspace = workspace
        self._unsent = b""
        assert running.process.stdin is not None
        self._input = running.process.stdin
        if os.name == "posix":  # a program that does not read must not block a long request for ever
            os.set_blocking(self._input.fileno(), False)

    def _clear_streams(self) -> None:
        """Drop what was printed since the last answer. Raise InputError if another answer is among it."""
        running = self.running
        running.stdout.total = running.stderr.total = 0
        while running.read(0):
            pass
        self._refuse_answers(self._take_lines())
        running.stderr.data.clear()

    def exchange(self, request: bytes, seed: object, timeout: float | None) -> object:
        """Send a request, and return the answer. After any error the program is unfit for further calls."""
        if self.has_answered:
            self._clear_streams()
        self._unsent = request + b"\n"
        deadline = Deadline(timeout, 1 if self.has_answered else START_TIMEOUTS)
        is_starting = not self.has_answered
        idleness = _IdleTimer(self.running.process.pid)
        other_text: list[str] = []
        has_hinted = False
        while True:
            self._send()
            has_exited = self.running.has_exited()
            has_news = True
            if has_exited:
                self.running.wait_for_leftovers()
            else:
                has_news = self.running.read(deadline.next_wait())
            lines = self._take_lines(is_last=has_exited)
            is_unread = self._has_unread_request()
            if is_starting and not is_unread:
                deadline, is_starting = Deadline(timeout), False
            if is_unread and lines:  # these were printed before the program knew of this call
                self._refuse_answers(lines)
                lines = []
            for position, line in enumerate(lines):
                if (answer := json_values.read_whole(line)) is not None:
                    return self._accept(answer, lines[position + 1 :], seed)
                other_text.append(line)
            idle_seconds = 0.0 if has_news or is_unread or self.has_answered else idleness.seconds()
            if other_text and (self.has_answered or idle_seconds > _IDLE_SECONDS_AFTER_TEXT):
                raise UnusableOutput(
                    f"the program answered {other_text[-1]!r:.200}, which is not JSON. Print one line of "
                    "JSON for each request, and send all else to standard error"
                )
            if has_exited:
                printed = f" but {other_text[-1]!r:.200}, which is not JSON" if other_text else ""
                raise UnusableOutput(f"{self.running.describe_exit()}, and gave no answer{printed}")
            if idle_seconds > _IDLE_SECONDS_BEFORE_HINT and not has_hinted:
                has_hinted = True
                tell(f"The program has read its first request, and is idle without an answer. {FLUSH_ADVICE}")

    def _accept(self, answer: object, later_lines: list[str], seed: object) -> object:
        """Return the outputs in an answer, after checking that it is the only one and is for this call."""
        self._wait_until_reading()
        self.running.read(0)
        if any(json_values.read_whole(line) is not None for line in (*later_lines, *self._take_lines())):
            raise UnusableOutput("the program answered with several lines of JSON. Print exactly one")
        if isinstance(answer, dict) and (echoed := answer.pop(SEED, seed)) not in (seed, [seed], str(seed)):
            raise UnusableOutput(f"the program answered for the seed {echoed!r:.40}, but was given {seed}")
        if not json_values.holds_numbers(answer):
            raise UnusableOutput(f"the program answered {answer!r:.200}, which holds no number")
        self.has_answered = True
        return answer

    def _refuse_answers(self, lines: list[str]) -> None:
        """End the run if one of these lines, which no request has asked for, looks like an answer."""
        for line in lines if self.has_answered else ():
            if json_values.read_whole(line) is not None:
                raise InputError(
                    f"The program printed {line!r:.200} after it had answered, so some calls may have got "
                    "the wrong answer. Print one line for each request, and send all else to standard error."
                )

    def _send(self) -> None:
        """Write as much of the request as the pipe takes. If the program has died, that shows by its exit."""
        if self._unsent:
            with suppress(OSError):
                self._unsent = self._unsent[self._input.write(self._unsent) or 0 :]

    def _take_lines(self, is_last: bool = False) -> list[str]:
        """Remove and return the whole lines that have come, without the blank ones."""
        data = self.running.stdout.data
        end = len(data) if is_last else data.rfind(b"\n") + 1
        if not end:
            return []
        try:
            text = reading.decode(bytes(data[:end]))
        except UnreadableOutput:
            text = repr(bytes(data[:end]))
        del data[:end]
        return [line for line in text.split("\n") if line.strip()]

    def _has_unread_request(self) -> bool:
        """Return whether the program has yet to read the request. Only Linux says what a pipe holds."""
        if self._unsent or sys.platform != "linux":
            return bool(self._unsent)
        import fcntl
        import termios

        count = fcntl.ioctl(self._input, termios.FIONREAD, bytes(4))
        return int.from_bytes(count, sys.byteorder) > 1  # a JSON reader may leave the line's end unread

    def _wait_until_reading(self) -> None:
        """Give the program a moment to finish printing, for as long as Linux shows it to be running."""
        deadline = time.monotonic() + _SETTLING_SECONDS
        status = Path(f"/proc/{self.running.process.pid}/stat")
        with suppress(OSError):
            while status.read_bytes().rpartition(b") ")[2].startswith(b"R") and time.monotonic() < deadline:
                time.sleep(0)

    def close(self) -> None:
        """End the program's input, give it a moment to exit, and then kill it and release its folder."""
        deadline = time.monotonic() + _EXIT_SECONDS
        try:
            self._input.close()
            while not self.running.has_exited() and time.monotonic() < deadline:
                time.sleep(0.002)
        finally:
            self.running.close()
            self._workspace.release(self.folder, {})


class _IdleTimer:
    """A clock of the time for which a program and its descendants have used no processor."""

    def __init__(self, pid: int) -> None:
        self._pid = pid
        self._used_seconds = -1.0
        self._since = time.monotonic()

    def seconds(self) -> float:
        import psutil

        used = -1.0
        with suppress(psutil.Error):
            first = psutil.Process(self._pid)
            used = sum(sum(process.cpu_times()[:4]) for process in (first, *first.children(recursive=True)))
        if abs(used - self._used_seconds) > 0.05:  # a runtime's own threads, as Java's, never quite rest
            self._used_seconds, self._since = used, time.monotonic()
        return time.monotonic() - self._since
