"""How far to run ahead, and how large a task to make. Nothing here can change a result."""

from math import ceil, inf
from typing import NamedTuple

from distsim.engine.looks import Schedule
from distsim.engine.stages.summary import Layout
from distsim.stats.growth import towards

_MOST_GROWTH = 4.0  # a projected stop is trusted only so far
_MOST_GROWTH_BY_COST = 8
_FIRST_ROWS = 16  # before any row has told its cost
_PAST_BUDGET = 1.01  # a second trip for the last few rows would cost more than these do
_GRAINS_WORTH_TAPERING = 8
# The last tasks are up to this many times smaller. Many workers on small tasks would outrun the driver.
_MOST_TAPER, _MOST_TAPER_FOR_MANY, _MANY_SLOTS = 8, 3, 32
_RAW_LEAVES = 2  # bounds the memory of a task that returns its rows
_ROWS_BEFORE_LAYOUT = 4096  # stands in for a leaf while the rows' width is unknown
_MOST_ROWS = 2**40


class Outlook(NamedTuple):
    """Where a stage stands. Everything is in rows."""

    position: int
    end: float  # by the stage's size or by a limit
    look_after: Schedule | None  # if a tolerance may end the stage
    looked: int  # the last look
    growth: float  # the factor by which the count then had to grow, to meet the tolerance
    least: int  # that the tolerance surely needs
    budget_end: float | None  # if the rows report their costs: where the budget will probably run out

    def projected(self) -> float:
        """Where the rows will probably end."""
        end = self.end
        if self.look_after:
            end = min(end, max(self.growth * max(self.looked, 1), self.least))
        return end if self.budget_end is None else min(end, self.budget_end)

    def horizon(self, slots: int) -> float:
        """How far to hand out rows. Whatever lies past the stop is thrown away."""
        end, one_each = self.end, self.position + slots
        if self.look_after:
            aim = max(towards(self.growth, _MOST_GROWTH) * self.looked, self.least - 1, self.position)
            ahead = self.look_after(int(aim))
            if slots > 1 and ahead < self.growth * self.looked:  # so that the workers are busy during a look
                ahead = self.look_after(int(ahead))
            end = min(end, max(ahead, one_each))
        if self.budget_end is not None:
            guess = min(self.projected(), _MOST_GROWTH_BY_COST * self.position) or _FIRST_ROWS
            end = min(end, max(ceil(_PAST_BUDGET * guess) + 2, one_each))
        return end


def budget_end(position: int, cost: float, budget: float, exponent: float) -> float:
    """From the cost of the rows so far, if row k costs about k ** exponent."""
    return position * (budget / cost) ** (1 / (1 + exponent)) + 1 if cost > 0 and budget > 0 else inf


def task_rows(wanted: float, grain: float, unfinished: float, unissued: float, slots: int) -> float:
    """No more than a slot's share, and smaller towards the end, so that the workers finish together."""
    share = unfinished / slots + 1
    if slots > 1 and share > _GRAINS_WORTH_TAPERING * grain:
        smallest = wanted / (_MOST_TAPER if slots <= _MANY_SLOTS else _MOST_TAPER_FOR_MANY)
        wanted = min(wanted, max(unissued / (2 * slots), smallest, grain))
    return min(wanted, max(share, grain))


def task_stop(start: int, rows: float, horizon: float, layout: Layout | None, is_raw: bool) -> int:
    """A long task ends with a leaf, so that the worker can reduce all of it."""
    leaf = layout.leaf if layout else _ROWS_BEFORE_LAYOUT
    rows = min(rows, _RAW_LEAVES * leaf if is_raw else _MOST_ROWS)
    stop = int(min(start + max(rows, 1), horizon))
    return stop - stop % leaf if stop - start >= leaf and stop < horizon else stop
