"""Tell the user what a failed call of a program was given, and what it printed."""

import os
import re
import shlex
from dataclasses import dataclass

from distsim.inputs import checks
from distsim.models.programs.running_program import RunningProgram
from distsim.models.programs.workspace import CallFolder
from distsim.models.programs.wrapper_errors import printed_text, quoted_end
from distsim.snapshot import data_files

_MAX_COMMAND_LENGTH = 2000  # characters; a failure's text is stored, and a value may be very long
_MAX_COMPLAINT_LENGTH = 200  # likewise, for the one line that a list of failures shows
_MAX_WORDS_TRIED = 500  # as names of files; an error that is about a file names it near its end
_NOT_FOUND = re.compile(r"not ?found|no such file|cannot (open|find)|could not (open|find)", re.IGNORECASE)
_NOT_WRITABLE = re.compile(r"permission denied|read.?only", re.IGNORECASE)
_LAST_WORDS_OF_R = ("Execution halted", "Calls: ")  # these follow the message of any error


@dataclass
class CallTranscript:
    """The input and the output of one call, as far as it has got."""

    words: list[str]  # its command line
    base: str  # the folder from which the user's paths start
    request: bytes | None = None  # what a persistent program was sent
    running: RunningProgram | None = None
    output_file: tuple[str, bytes] | None = None  # its name and its contents, once it has been read

    def last_complaint(self) -> str:
        """Return the last line of standard error as the end of a sentence, or nothing if there is none."""
        lines = printed_text(self.running.stderr.tail).splitlines() if self.running else []
        lines = [line.strip() for line in lines if line.strip() and not line.startswith(_LAST_WORDS_OF_R)]
        return f": {lines[-1][:_MAX_COMPLAINT_LENGTH]}" if lines else ""

    def report(self, folder: CallFolder) -> str:
        """Return the lines that follow the message of a failure."""
        lines = [f"Command: {printed_text(os.fsencode(shlex.join(self.words)))[:_MAX_COMMAND_LENGTH]}"]
        if self.request:
            lines.append(f"Request: {self.request.decode()[:_MAX_COMMAND_LENGTH]}")
        if running := self.running:
            if running.exit_code is not None:
                lines.append(f"Exit code: {running.exit_code}")
            lines += quoted_end("Standard output", running.stdout.tail)
            lines += quoted_end("Standard error", running.stderr.tail) or ["Standard error is empty."]
        if self.output_file:
            lines += quoted_end(*self.output_file)
        return "\n".join([*lines, *self._advice_on_files(folder)])

    def _advice_on_files(self, folder: CallFolder) -> list[str]:
        """Return a line on the call's files, if the failure may be due to its private folder."""
        if absent := self._absent_files(folder):
            names = checks.join_truncated(absent)
            return [f"The call's folder does not hold {names}. If it is an input, add it to files."]
        complaint = printed_text(self.running.stderr.tail[-_MAX_COMMAND_LENGTH:]) if self.running else ""
        if folder.files.large_files and _NOT_WRITABLE.search(complaint):
            names = checks.join_truncated([file.name for file in folder.files.large_files])
            return [f"Calls share {names}, which is read-only. To change such a file, copy it first."]
        if _NOT_FOUND.search(complaint):
            names = checks.join_truncated([file.name for file in folder.files.files]) or "no file of yours"
            return [f"The call ran in a private folder that held {names}. Add any other input to files."]
        return []

    def _absent_files(self, folder: CallFolder) -> list[str]:
        """Return the user's files that the command or its error names, and that the call's folder lacks."""
        words = self.words + data_files.words_in(
            printed_text(self.running.stderr.tail) if self.running else ""
        )
        return [
            word
            for word in dict.fromkeys(words[-_MAX_WORDS_TRIED:])
            if os.path.isfile(os.path.join(self.base, word)) and not os.path.exists(folder.working / word)
        ]

    def logs(self) -> dict[str, bytes]:
        """Return the files that a kept folder gains, by name."""
        logs = {"distsim-command.txt": os.fsencode(shlex.join(self.words)) + b"\n"}
        if self.request:
            logs["distsim-request.json"] = self.request + b"\n"
        if self.running:
            logs |= {"distsim-stdout.txt": self.running.stdout.tail}
            logs |= {"distsim-stderr.txt": self.running.stderr.tail}
        return logs
