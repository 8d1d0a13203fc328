"""This module designs the single stage that estimates the tails if the budget is too small for a pilot.

With nothing to plan from, every outer point goes through the same three refinement levels, as in a pilot. So
the cost is known in advance, and a budget that cannot serve is rejected before any call. The points are few
enough to keep, so a quantile is read from their own values and needs no bracket.

Of a budget c, the stage takes about c ** (2 / 3) points, which is the optimal rate for a bias of order
1 / t (Andradóttir and Glynn, Computing Bayesian Means Using Simulation, Theorem 3.4). It takes more points,
with shorter runs, if the rarest tail would otherwise get too few.
"""

from itertools import chain, count
from math import floor, inf
from typing import NamedTuple

from distsim.experiments.nested.catalogue import RequestedEstimates
from distsim.experiments.nested.design import BiasAssumptions, NestedDesign
from distsim.experiments.nested.tails.levels import SMALL_BUDGET_LEVELS, RefinementPlan
from distsim.experiments.nested.tails.planner import EVENTS_WANTED, MIN_POINTS, build_design
from distsim.experiments.nested.tails.pooling import MIN_EVENTS
from distsim.experiments.nested.tails.schedule import MIN_ADAPTIVE_RUN_BUDGET
from distsim.sampling.distributions import InputDistribution

_POINTS_POWER = 2 / 3


class SmallBudgetPlanner(NamedTuple):
    """A planner of the single tail stage of a run that has quantiles or shortfalls, and a small budget."""

    requested: RequestedEstimates
    outer: InputDistribution
    point_rule: str
    bias: BiasAssumptions

    @property
    def least_cost(self) -> float:
        """Return the cost of the least stage whose tails have enough points. It is infinite if not small."""
        needed = floor(MIN_EVENTS / self._rarest_tail) + 1
        if needed > MIN_ADAPTIVE_RUN_BUDGET:
            return inf
        plan = self._plan(base_effort=1)
        # A design rounds its points down.
        counts = count(max(needed, MIN_POINTS))
        return plan.full_cost * next(n for n in counts if self._design(plan, n).points >= needed)

    def design(self, budget: float) -> tuple[NestedDesign, float]:
        """Return the design for a budget of at least ``least_cost``, and its exact cost per point."""
        points_wanted = max(budget**_POINTS_POWER, EVENTS_WANTED / self._rarest_tail, 2 * MIN_POINTS)
        plan = self._plan(base_effort=max(round(budget / points_wanted / self._plan(1).full_cost), 1))
        design = self._design(plan, budget // plan.full_cost)
        return design._replace(weight=1 / design.points), plan.full_cost

    @property
    def _rarest_tail(self) -> float:
        """Return the least probability on either side of any quantile."""
        levels = chain(*self.requested.quantiles.values(), *self.requested.shortfall.values())
        return min(min(level, 1 - level) for level in levels)

    def _plan(self, base_effort: int) -> RefinementPlan:
        """Return the levels. No pilot has tested for a bias, so only the user can allow pooled runs."""
        is_pooled = self.bias.is_declared_unbiased
        return RefinementPlan(base_effort, SMALL_BUDGET_LEVELS, is_pooled, measures_noise_decay=True)

    def _design(self, plan: RefinementPlan, points: float) -> NestedDesign:
        return build_design(plan, points, self.point_rule, self.outer)
