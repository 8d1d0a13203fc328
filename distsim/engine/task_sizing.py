"""This module sizes a runner's tasks by the measured speed of its earlier ones.

A task's size is in the runner's own units, such as rows times their cost. The speed is a ratio of two
exponentially weighted sums, of the sizes and of the durations of the finished tasks. The first task is tiny,
and later ones grow quickly to the duration that the executor prefers. No result depends on any of this.
"""

from math import inf
from typing import NamedTuple, Self

# A task is at most this many times the largest one timed. More would ramp up sooner, on a rougher estimate.
_MAX_GROWTH = 128
_OVERHEAD_SECONDS = 0.001  # about what a task takes before it does any work
_FIRST_OVERHEAD_FACTOR = 4  # a first task has more to set up
_MIN_WORKING_SHARE = 1 / 64  # this share of a duration counts as work, even if it was nearly all overhead


class _Timings(NamedTuple):
    """The exponentially weighted totals of the recent tasks, and the size of the largest task."""

    seconds: float = 0.0
    size: float = 0.0
    largest_size: float = 0.0
    call_seconds: float = 0.0  # this and the next are only of the tasks that have timed their calls
    calls: float = 0.0


def _decay(earlier_timings: int, slots: int) -> float:
    """Return the weight that the earlier timings keep when a new one is added.

    The second replaces the first. After that, the sums remember about two tasks for each slot.
    """
    return 1 - 1 / (2 * slots + 2) if earlier_timings > 1 else 0.0


class TaskSizer:
    """An estimate of one runner's speed, which converts between task sizes and seconds."""

    def __init__(self) -> None:
        self.tasks_timed = 0
        self._call_reports = 0
        self._timings = _Timings()
        self._row_size = 0.0  # the task size of one row (one sampling unit) of the current stage
        self._timed_row_sizes: set[float] = set()
        self._timings_by_row_size: dict[float, _Timings] = {}

    @property
    def is_warm(self) -> bool:
        """Return whether the speed dates from after the first task, which pays for imports and compiling."""
        return self.tasks_timed > 1

    @property
    def has_timed_row_size(self) -> bool:
        """Return whether the speed is warm, and has been measured on rows of the present size."""
        return self.is_warm and self._row_size in self._timed_row_sizes

    def record(self, size: float, seconds: float, slots: int) -> None:
        """Update the speed with a finished task. ``slots`` is the number of tasks that run at once."""
        decay = _decay(self.tasks_timed, slots)
        overhead = _OVERHEAD_SECONDS if self.tasks_timed else _OVERHEAD_SECONDS * _FIRST_OVERHEAD_FACTOR
        working_seconds = max(seconds - overhead, seconds * _MIN_WORKING_SHARE)
        old = self._timings
        new_seconds, new_size = decay * old.seconds + working_seconds, decay * old.size + size
        self._timings = _Timings(
            new_seconds, new_size, max(old.largest_size, size), old.call_seconds, old.calls
        )
        self.tasks_timed += 1
        self._timed_row_sizes.add(self._row_size)

    def record_calls(self, count: int, seconds: float, slots: int) -> None:
        """Update the mean time of a call of the model with this many calls that took ``seconds`` in all."""
        decay, old = _decay(self._call_reports, slots), self._timings
        self._timings = old._replace(
            call_seconds=decay * old.call_seconds + seconds, calls=decay * old.calls + count
        )
        self._call_reports += 1

    @property
    def seconds_per_call(self) -> float:
        """Return the mean time of the recent calls, which is 0 before any has been timed."""
        return self._timings.call_seconds / self._timings.calls if self._timings.calls else 0.0

    def start_from(self, other: Self, row_size: float) -> None:
        """Adopt another runner's speed as a first guess, if its rows have this size too.

        The first task stays small, in case this runner is far slower.
        """
        if other._row_size == row_size:
            self._timings = other._timings._replace(largest_size=other._row_size)
            self._row_size = other._row_size
            self.tasks_timed = 1

    def set_row_size(self, row_size: float) -> None:
        """Switch to the speed that was measured for rows of this size, if there have been any.

        Rows of different sizes seldom take the same time for each unit of size.
        """
        if row_size != self._row_size:
            if self.is_warm:
                self._timings_by_row_size[self._row_size] = self._timings
            self._timings = self._timings_by_row_size.get(row_size, self._timings)
            self._row_size = row_size

    def size_for(self, seconds: float) -> float:
        """Return the size of a task that should take this long. Before any timing, it is one row at most."""
        if not self.tasks_timed:
            return min(self._row_size, 1.0)
        timings = self._timings
        return min(seconds * timings.size / max(timings.seconds, 1e-9), _MAX_GROWTH * timings.largest_size)

    def seconds_for(self, size: float) -> float:
        """Return the expected duration of work of this size, which is infinite before any timing."""
        return size * self._timings.seconds / self._timings.size if self.tasks_timed else inf
