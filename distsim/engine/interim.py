"""This module fixes the positions at which a run makes its interim analyses.

An interim analysis checks the tolerance, or adds a point to the *trace*, the history of the estimates. A
position is a number of sampling units, or of steps of a chain. The positions form a nearly geometric grid:
each doubling, from 2**k to 2**(k + 1), is cut into a fixed number of equal steps. So the number of analyses
grows only with the logarithm of the run's length, and the grid does not depend on how the work was divided.
"""

from collections.abc import Callable
from functools import lru_cache
from math import inf

InterimSchedule = Callable[[int], float]  # from a position to that of the next analysis after it, or infinity

# The counts for each doubling must be powers of two.
ANALYSES_PER_DOUBLING = 16  # so a run overshoots the count that it needs by 1/16 at most
_TRACE_POINTS_PER_DOUBLING = 4  # enough for a smooth plot on a log scale
_SPARSE_POINTS_PER_DOUBLING = 2  # for a stage that is only one of many in the trace
_FIRST_TRACE_POSITION = 8  # an interval from fewer rows is too rough to be worth plotting


def grid_step(position: int, per_doubling: int) -> int:
    """Return the step of the grid at this position, which is a power of two."""
    return 1 << max(position.bit_length() - per_doubling.bit_length(), 0)


@lru_cache(maxsize=1024)  # every run asks for the same few points, several times each
def next_grid_point(position: int, per_doubling: int) -> int:
    """Return the first point of the grid after this position."""
    step = grid_step(position, per_doubling)
    return (position // step + 1) * step


def never(position: int) -> float:
    """Schedule no interim analysis after any position."""
    return inf


def regular(traced: bool, first_stop: int | None, per_doubling: int) -> InterimSchedule:
    """Return the union of a coarse grid for the trace and a fine one for checking the tolerance.

    The first is used if ``traced``. The second begins at ``first_stop``, which is None without a tolerance.
    """
    trace_points = min(_TRACE_POINTS_PER_DOUBLING, per_doubling)

    def next_after(position: int) -> float:
        for_trace = next_grid_point(max(position, _FIRST_TRACE_POSITION - 1), trace_points) if traced else inf
        if first_stop is None:
            return for_trace
        return min(for_trace, next_grid_point(max(position, first_stop - 1), per_doubling))

    return next_after


def sparse(rows: int) -> InterimSchedule:
    """Return a schedule of a few trace points, in the last three quarters of a stage of this many rows."""

    def next_after(position: int) -> float:
        due = next_grid_point(max(position, rows // 4 - 1), _SPARSE_POINTS_PER_DOUBLING)
        return due if due < rows else inf

    return next_after
