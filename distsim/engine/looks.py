"""The counts at which a run looks at its intervals.

They are fixed by index, so that they do not depend on how the work was shared out.
"""

from collections.abc import Callable
from math import inf

Schedule = Callable[[int], float]  # from a position to the next look after it

PER_OCTAVE = 16  # so a run overshoots the count that it needs by 1/16 at most
_TRACE_PER_OCTAVE = 4  # enough for a smooth plot on a log scale
_FIRST_TRACED = 8
_SPARSE_PER_OCTAVE = 2


def between_looks(position: int, per_octave: int) -> int:
    return 1 << max(position.bit_length() - per_octave.bit_length(), 0)


def next_look(position: int, per_octave: int = PER_OCTAVE) -> int:
    step = between_looks(position, per_octave)
    return (position // step + 1) * step


def never(position: int) -> float:
    return inf


def regular(traced: bool, first_stop: int | None, per_octave: int) -> Schedule:
    """For the trace, and from ``first_stop`` on for a tolerance."""
    for_trace = min(_TRACE_PER_OCTAVE, per_octave)

    def after(position: int) -> float:
        due = next_look(max(position, _FIRST_TRACED - 1), for_trace) if traced else inf
        if first_stop is None:
            return due
        return min(due, next_look(max(position, first_stop - 1), per_octave))

    return after


def sparse(rows: int) -> Schedule:
    """A few for the trace, in the last three quarters of a stage of this many rows."""

    def after(position: int) -> float:
        due = next_look(max(position, rows // 4 - 1), _SPARSE_PER_OCTAVE)
        return due if due < rows else inf

    return after
