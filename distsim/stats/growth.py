"""Grow the budget of a run geometrically from one stage to the next.

A stage is a part of a run that is planned as a whole. Its budget is ``factor`` times all that was spent
before it, so that a run that may stop at any size has an estimate near every size. A large factor makes few
stages, and lets each be planned as a large one. A small factor overshoots a stop by less. Each method chooses
its own factors, and its planner decides how a stage's budget is spent. The rules are distsim's own.
"""

from math import floor, inf, log
from typing import NamedTuple

# A step aims at this share of the size that the tolerance is projected to need. It is a judgement: work past
# a stop is wasted, while a step that falls short costs only one more stage.
_SHARE_OF_PROJECTION = 0.9


class GrowthSchedule(NamedTuple):
    """A schedule in which each stage costs a multiple of all that was spent before it."""

    factor: float  # that multiple
    first_budget: float = 0.0  # the budget of the first stage
    min_budget: float = 0.0  # the least budget of any stage
    # This many stages at the start use `opening_factor` instead, to grow faster while little is at stake.
    opening_stages: int = 0
    opening_factor: float = 0.0
    # A stage takes all that is left if that is under this many times its budget, so that no tiny one follows.
    last_stage_ratio: float = 1.0
    # Other stages take at most this share of what is left, so that the last can be the largest.
    max_share: float = 1.0

    def unlimited_budget(self, spent: float, stages: int = 0) -> float:
        """Return the budget of the stage that follows ``stages`` finished ones, if the run had no limit."""
        factor = self.opening_factor if stages < self.opening_stages else self.factor
        return max(factor * spent or self.first_budget, self.min_budget)

    def is_last(self, budget: float, left: float) -> bool:
        """Return whether a stage with this budget should take all that is left instead."""
        return left < self.last_stage_ratio * budget

    def next_budget(self, spent: float, left: float = inf, stages: int = 0) -> float:
        """Return the budget of the next stage, out of what is left."""
        budget = self.unlimited_budget(spent, stages)
        return left if self.is_last(budget, left) else min(budget, self.max_share * left)


def next_power(cost: float, unit: float, factor: float) -> float:
    """Return the least ``unit * factor**k``, for a whole k, that is above this cost."""
    return float(unit * factor ** (floor(log(cost / unit, factor)) + 1))


def step_factor(projected_factor: float, max_factor: float, min_factor: float = 0.0) -> float:
    """Return the factor by which to grow a run that is projected to need ``projected_factor`` in all."""
    return min(max(_SHARE_OF_PROJECTION * projected_factor, min_factor), max_factor)
