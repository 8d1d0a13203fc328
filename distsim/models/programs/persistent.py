"""Talk to a persistent program, which answers each line of JSON on its standard input with one line of JSON.

Nothing in an answer need say which request it is for, so one extra line would give every later call the
answer of the call before. To rule that out, a request's first byte is sent by itself. Once the program has
read that, it has finished with the previous request, and whatever it has printed so far is no answer to this
one. Only Linux says when a pipe is empty. Elsewhere, and for a program that reads ahead on another thread, a
late extra line is left to the reproducibility check.
"""

import os
import sys
import time
from contextlib import suppress
from pathlib import Path

from distsim.errors import InputError, tell
from distsim.inputs.program_output import json_values, reading
from distsim.inputs.program_output.numbers import UnreadableOutput
from distsim.models.guard import TIMED_OUT
from distsim.models.outputs import UnusableOutput
from distsim.models.programs.placeholders import SEED
from distsim.models.programs.running_program import Deadline, RunningProgram
from distsim.models.programs.workspace import CallFolder, Workspace

_START_TIMEOUTS = 10  # a program's start may take this many timeouts, before its first call's own begins
# Nothing signals that a pipe has been read, so it is polled: at first without a pause, since a program that
# is waiting reads it at once.
_BUSY_POLL_SECONDS, _POLL_SECONDS = 0.0005, 0.001
_SETTLING_SECONDS = 0.002  # the longest wait for a program to go back to reading, after it has answered
_SECONDS_BEFORE_HINT = 10.0  # a judgement of when a user begins to wonder about a first answer
_IDLE_SHARE = 0.01  # of a processor; a runtime's own threads, as Java's, never quite rest
_EXIT_SECONDS = 0.25  # for a program to close its files at the end of its input, before it is killed
_FLUSH_ADVICE = "A persistent program must read one line at a time, and flush its output after each answer."


class EndedBetweenCalls(Exception):
    """The signal that a program has ended after an answer, without reading the next request."""


class PersistentProgram:
    """One start of a persistent program, in a private folder that lasts as long as it does."""

    def __init__(self, running: RunningProgram, folder: CallFolder, workspace: Workspace) -> None:
        self.running = running
        self.folder = folder
        self._workspace = workspace
        self._has_answered = False
        assert running.process.stdin is not None
        self._input = running.process.stdin
        if os.name == "posix":  # a program that does not read must not block a long request for ever
            os.set_blocking(self._input.fileno(), False)

    def exchange(self, request: bytes, seed: object, timeout: float | None) -> object:
        """Send a request, and return the answer. After any error the program is unfit for further calls."""
        self.running.stdout.total = self.running.stderr.total = 0
        try:
            deadline = Deadline(timeout, 1 if self._has_answered else _START_TIMEOUTS)
            self._send(request[:1], deadline)
            self._wait_until_read(deadline)
            self._drop_earlier_output()
            deadline = Deadline(timeout)
            self._send(request[1:] + b"\n", deadline)
            answer = self._checked_answer(self._next_lines(deadline), seed)
        except UnreadableOutput as error:
            raise UnusableOutput(f"the program's answer {error}") from None
        except UnusableOutput as error:
            if not self._has_answered and str(error).startswith(TIMED_OUT):
                error.add_note(_FLUSH_ADVICE)
            raise
        self._has_answered = True
        return answer

    def _send(self, data: bytes, deadline: Deadline) -> None:
        """Write to the program as fast as it reads. If it has closed its input, wait for its exit."""
        while not self.running.has_exited():
            with suppress(OSError):
                data = data[self._input.write(data) or 0 :]
            if not data:
                return
            self.running.read(min(deadline.next_wait(), _POLL_SECONDS))

    def _wait_until_read(self, deadline: Deadline) -> None:
        """Wait until the program has read all that it was sent, or has exited."""
        busy_until = time.monotonic() + _BUSY_POLL_SECONDS
        while self._has_unread_input() and not self.running.has_exited():
            self.running.read(min(deadline.next_wait(), _POLL_SECONDS * (time.monotonic() > busy_until)))

    def _has_unread_input(self) -> bool:
        if sys.platform != "linux":
            return False
        import fcntl
        import termios

        return any(fcntl.ioctl(self._input, termios.FIONREAD, bytes(4)))

    def _drop_earlier_output(self) -> None:
        """Drop a banner, or what followed the last answer. End the run if a second answer is among that."""
        while self.running.read(0):
            pass
        if not self._has_answered:
            if self.running.has_exited():
                raise UnusableOutput(f"{self.running.describe_exit()}, and read no request")
            self.running.stdout.data.clear()
            return
        self.running.stderr.data.clear()
        for line in self._take_lines(is_last=True):
            if json_values.read_whole(line) is not None:
                raise InputError(
                    f"The program printed {line!r:.200} after it had answered, so a call may have got the "
                    "wrong answer. Print one line for each request, and send all else to standard error."
                )
        if self.running.has_exited():
            raise EndedBetweenCalls

    def _next_lines(self, deadline: Deadline) -> list[str]:
        """Wait for a line, and return it with any that follow at once."""
        idleness = None if self._has_answered else _IdlenessHint(self.running.process.pid)
        while not (lines := self._take_lines()):
            if self.running.has_exited():
                self.running.wait_for_leftovers()
                if self.running.exit_code or not (lines := self._take_lines(is_last=True)):
                    raise UnusableOutput(f"{self.running.describe_exit()}, and gave no answer")
                return lines
            self.running.read(deadline.next_wait())
            if idleness:
                idleness.check()
        self._wait_while_running()
        self.running.read(0)
        return lines + self._take_lines()

    def _take_lines(self, is_last: bool = False) -> list[str]:
        """Remove and return the whole lines that have come, without the blank ones."""
        data = self.running.stdout.data
        end = len(data) if is_last else data.rfind(b"\n") + 1
        text = reading.decode(bytes(data[:end])) if end else ""
        del data[:end]
        return [line for line in text.split("\n") if line.strip()]

    def _wait_while_running(self) -> None:
        """Give the program a moment to finish printing, so that an extra line fails only its own call."""
        deadline = time.monotonic() + _SETTLING_SECONDS
        status = Path(f"/proc/{self.running.process.pid}/stat")
        with suppress(OSError):
            while status.read_bytes().rpartition(b") ")[2].startswith(b"R") and time.monotonic() < deadline:
                time.sleep(0)

    def _checked_answer(self, lines: list[str], seed: object) -> object:
        """Return the outputs in the first line, after checking that it is the one answer to this call."""
        answers = list(map(json_values.read_whole, lines))
        while not self._has_answered and answers[0] is None and len(answers) > 1:
            del answers[0], lines[0]  # a banner that was not flushed comes with the first answer
        answer, *others = answers
        if answer is None:
            raise UnusableOutput(
                f"the program answered {lines[0]!r:.200}, which is not JSON. Print one line of JSON for each "
                "request, and send all else to standard error"
            )
        if any(other is not None for other in others):
            raise UnusableOutput(
                f"the program answered with several lines: {lines!r:.200}. Print exactly one"
            )
        if isinstance(answer, dict) and (echoed := answer.pop(SEED, seed)) not in (seed, [seed], str(seed)):
            raise UnusableOutput(f"the program answered for the seed {echoed!r:.40}, but was given {seed}")
        if not json_values.holds_numbers(answer):
            raise UnusableOutput(f"the program answered {lines[0]!r:.200}, which holds no number")
        return answer

    def close(self) -> None:
        """End the program's input, give it a moment to exit, and then kill it and release its folder."""
        deadline = time.monotonic() + _EXIT_SECONDS
        try:
            self._input.close()
            while not self.running.has_exited() and time.monotonic() < deadline:
                time.sleep(_POLL_SECONDS)
        finally:
            self.running.close()
            self._workspace.release(self.folder, {})


class _IdlenessHint:
    """A watch for a program that waits for more input, while its first answer lies in a buffer."""

    def __init__(self, pid: int) -> None:
        self._pid = pid
        self._used_seconds: float | None = None
        self._next_check = 0.0

    def check(self) -> None:
        """Tell the user once if the program and its descendants have used no processor for a long while."""
        if time.monotonic() < self._next_check:
            return
        import psutil

        self._next_check = time.monotonic() + _SECONDS_BEFORE_HINT
        with suppress(psutil.Error):
            first, before = psutil.Process(self._pid), self._used_seconds
            processes = [first, *first.children(recursive=True)]
            self._used_seconds = sum(sum(process.cpu_times()[:4]) for process in processes)
            if before is not None and self._used_seconds - before < _IDLE_SHARE * _SECONDS_BEFORE_HINT:
                tell(
                    f"The program has read its first request, and is idle without an answer. {_FLUSH_ADVICE}"
                )
                self._next_check = float("inf")
