"""Explain the failure of a program that a Python model has started itself.

The exceptions of ``subprocess`` hold what the program printed, but their messages leave it out.
"""

import re
import subprocess
import traceback
from collections.abc import Sequence

from distsim.snapshot.data_files import code_starts_programs

# The end of a stream that an error shows. These are judgements of what fits on a screen.
_MAX_LINES, _MAX_CHARACTERS = 20, 2000
_FIRST_LARGE_SEED = 2**31
_CONTROL_CHARACTERS = re.compile(r"\x1b\[[0-9;?]*[A-Za-z]|[\x00-\x08\x0b-\x1f\x7f]")


def printed_text(data: bytes | str) -> str:
    """Return what a program printed as text that is safe to show on a terminal, and to store."""
    data = data if isinstance(data, bytes) else data.encode(errors="replace")
    text = data.decode("utf-8-sig", "replace").replace("\r\n", "\n").replace("\r", "\n")
    return _CONTROL_CHARACTERS.sub("", text)


def quoted_end(label: str, data: bytes | str) -> list[str]:
    """Return the lines that show the end of a stream or a file, or none if it is blank."""
    text = printed_text(data[-4 * _MAX_CHARACTERS :]).rstrip()
    lines = text[-_MAX_CHARACTERS:].split("\n")[-_MAX_LINES:]
    is_whole = len("\n".join(lines)) == len(text) and len(data) <= 4 * _MAX_CHARACTERS
    heading = f"{label}:" if is_whole else f"{label} ends with:"
    return [heading, *(f"    {line}" for line in lines)] if text else []


def _program_error(error: BaseException | None) -> subprocess.SubprocessError | None:
    """Return the exception of ``subprocess`` that this one is, or that led to it."""
    seen = set()
    while error is not None and id(error) not in seen and not isinstance(error, subprocess.SubprocessError):
        seen.add(id(error))
        error = error.__cause__ or error.__context__
    return error if isinstance(error, subprocess.SubprocessError) else None


def explanation(error: BaseException, seed: object) -> list[str]:
    """Return the lines to add to a model's traceback. ``seed`` is the call's first argument."""
    cause = _program_error(error)
    outcomes: Sequence[object] = [cause]
    frames = [frame for frame, _ in traceback.walk_tb(error.__traceback__)]
    if cause is None:  # without check=True, the model fails later, as it reads what is not there
        local_values = (value for frame in frames for value in frame.f_locals.values())
        outcomes = [value for value in local_values if type(value) is subprocess.CompletedProcess][-1:]
    lines = []
    for outcome in outcomes:
        if cause is None:
            lines.append(
                f"The model's last program ended with exit code {getattr(outcome, 'returncode', 0)}."
            )
        lines += quoted_end("The program's standard output", getattr(outcome, "stdout", None) or b"")
        lines += quoted_end("The program's standard error", getattr(outcome, "stderr", None) or b"")
    commands = [getattr(outcome, "cmd", getattr(outcome, "args", "")) for outcome in outcomes]
    if not _may_have_passed_large_seed(seed, str(commands)):
        return lines
    if outcomes or any(code_starts_programs(frame.f_code) for frame in frames):
        lines.append(
            f"This call's seed, {seed}, is 2**31 or more, which R and many other programs reject. If that is "
            "the cause, pass seed % (2**31 - 1) + 1, or use distsim.Command, whose seeds are all smaller."
        )
    return lines


def _may_have_passed_large_seed(seed: object, command: str) -> bool:
    """Return whether the seed is large, unless the command shows that the model has reduced it."""
    if not isinstance(seed, int) or seed < _FIRST_LARGE_SEED:
        return False
    remainders = [seed % _FIRST_LARGE_SEED, seed % (_FIRST_LARGE_SEED - 1), seed >> 1]
    reduced = {str(remainder + shift) for remainder in remainders for shift in (0, 1)}
    return reduced.isdisjoint(re.findall(r"\d+", command))
