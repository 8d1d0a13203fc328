"""How the budget of a run grows from one stage to the next.

A run that may stop at any size must have an estimate at every size, so its stages grow geometrically. A large
factor makes few stages, and lets each be planned as a large one. A small factor overshoots a stop by less.
Each method chooses its factors, and its own planner decides how a stage's budget is spent.
"""

from math import floor, inf, log
from typing import NamedTuple

# Work past a stop is wasted, so a step aims at this share of the size that it is projected to need.
_AIM = 0.9


class Growth(NamedTuple):
    """A schedule in which each stage costs a multiple of all that was spent before it."""

    factor: float
    first: float = 0.0  # the budget of the first stage
    smallest: float = 0.0  # of any stage
    # The first few stages may grow faster, while little is at stake.
    opening_stages: int = 0
    opening_factor: float = 0.0
    # A stage takes all that is left if that is under this many times its budget, rather than leave a scrap.
    last_stretch: float = 1.0
    max_share: float = 1.0  # of what is left, for any other stage, so that the last stage can be the largest

    def wanted(self, spent: float, stages: int = 0) -> float:
        """Return the budget of the stage after so many, if there were no limit."""
        factor = self.opening_factor if stages < self.opening_stages else self.factor
        return max(factor * spent or self.first, self.smallest)

    def is_last(self, budget: float, left: float) -> bool:
        return left < self.last_stretch * budget

    def next_budget(self, spent: float, left: float = inf, stages: int = 0) -> float:
        """Return the budget of the next stage, out of what is left."""
        wanted = self.wanted(spent, stages)
        return left if self.is_last(wanted, left) else min(wanted, self.max_share * left)


def next_power(cost: float, unit: float, factor: float) -> float:
    """Return the first of ``unit * factor**k`` above this cost."""
    return float(unit * factor ** (floor(log(cost / unit, factor)) + 1))


def towards(projected_factor: float, most: float, least: float = 0.0) -> float:
    """Return the factor to grow by now, if the tolerance is projected to need this one."""
    return min(max(_AIM * projected_factor, least), most)
