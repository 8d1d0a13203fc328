"""This module designs the stages when the user gives m (outer points), t (inner effort) or both.

The estimator is then that of Andradóttir and Glynn, Computing Bayesian Means Using Simulation (equations 8
and 18): the weighted mean of one inner run at each point, at the cost c = m * t. Either number may be a
function of the budget c, and one that is missing follows from the run's limits.
"""

from collections.abc import Callable
from dataclasses import dataclass
from math import floor, inf

from distsim.engine.rule import BUDGET_ROUNDING, StoppingRule
from distsim.engine.stages.evidence import FinishedStages
from distsim.errors import InputError
from distsim.experiments.nested.design import NestedDesign, NestedMethod, UserSplit
from distsim.experiments.nested.extrapolation import SHORTEST_EFFORTS, efforts_within
from distsim.experiments.nested.outer_points import MAX_WEIGHTED_POINTS, largest_design
from distsim.experiments.nested.planner import MIN_STAGE_SHARE
from distsim.experiments.nested.stage_estimate import UniformStageEstimate
from distsim.inputs import checks
from distsim.inputs.expressions import Formula
from distsim.sampling.distributions import InputDistribution
from distsim.stats.growth import GrowthSchedule

SplitOption = float | str | Callable[[float], float] | None  # a whole number, or a function of the budget

# An open-ended run doubles its points with each stage, from the first power of two above the usual `min_n`.
_DOUBLING = GrowthSchedule(1, min_budget=128)


def resolve(m: SplitOption, t: SplitOption, budget: float | None) -> UserSplit:
    """Evaluate m and t at the budget, and check that they fit within it."""
    points = _evaluate("m", m, budget)
    effort = _evaluate("t", t, budget)
    if points and effort and points * effort > _whole_budget(budget):
        raise InputError(
            f"m x t = {points:,} x {effort:,} = {points * effort:,} is over the budget of {budget:g}. Lower "
            "one of them, or raise the budget."
        )
    effort_follows_budget = points and not effort
    if effort_follows_budget and budget is None:
        raise InputError(
            "With m given, the inner effort comes from the budget. Give budget or t, or leave m out."
        )
    return UserSplit(points, effort, budget if effort_follows_budget else None)


def _whole_budget(budget: float | None) -> float:
    """Round the budget down, allowing for floating-point error. Return infinity if there is none."""
    return inf if budget is None else floor(budget * BUDGET_ROUNDING)


def _evaluate(name: str, option: SplitOption, budget: float | None) -> int | None:
    """Return the option m or t as a whole number, or None if it was not given."""
    if option is None:
        return None
    if isinstance(option, int | float):
        return int(option)
    if budget is None:
        raise InputError(f"{name} is a function of the budget c, so the run needs a budget.")
    try:
        if isinstance(option, str):
            formula = Formula(option, name)
            value = formula(*[budget] * len(formula.names))
        else:
            value = option(budget)
    except Exception as error:
        raise InputError(
            f"{name} raised {error!r} for c={budget:g}. It must take the budget and give a number."
        ) from error
    whole = floor(checks.number(f"{name} at c={budget:g}", value) * BUDGET_ROUNDING)
    if whole < 1:
        raise InputError(f"The budget of {budget:g} is too small: it makes {name} = {value:.3g}. Raise it.")
    return whole


@dataclass(frozen=True)
class FixedSplitPlanner:
    """A planner for a run whose m or t is given.

    Such a run usually has one stage. If only t is given and the point rule is not "iid", each stage is a
    point set of fixed size, and there are as many stages as the limits allow.
    """

    split: UserSplit
    method: NestedMethod
    outer: InputDistribution
    rule: StoppingRule
    finished: FinishedStages[UniformStageEstimate]

    @property
    def _is_open_ended(self) -> bool:
        """Return whether a tolerance or the clock decides the number of points."""
        return not self.split.m and (self.rule.sequential or self.rule.seconds is not None)

    def next_design(self) -> NestedDesign | None:
        """Return the next stage's design, or None if the run needs no more stages."""
        points_left = self._points_left()
        max_points = self._max_stage_points(points_left)
        point_rule = self._point_rule(max_points)
        if self.finished.stages and not self._needs_another_stage(point_rule, points_left):
            return None
        design = self._point_set(point_rule, max_points)
        if design is None and self.finished.stages:
            return None
        if design is None or max_points < 1:
            if self.split.m:
                cause = f"m={self.split.m} is too few"
            else:
                cause = f"The budget or n is too small: {max_points:g} point(s) are too few"
            raise InputError(f"{cause} for rule={point_rule!r}. Allow more.")
        return design._replace(efforts=self._efforts(design))

    def _points_left(self) -> float:
        """Return the number of points that ``n`` and the budget still allow, which may be infinite."""
        by_count = (self.rule.n or inf) - self.finished.rows
        if not (self.split.t and self.rule.budget):
            return by_count
        return min(by_count, (_whole_budget(self.rule.budget) - self.finished.cost) // self.split.t)

    def _max_stage_points(self, points_left: float) -> float:
        """Return the most points for the next stage. A table with no other limit gets one pass."""
        if self.split.m:
            return self.split.m
        if self._is_open_ended:
            return _DOUBLING.next_budget(self.finished.rows, points_left)
        return self.outer.rows if points_left == inf and self.outer.rows else points_left

    def _point_rule(self, max_points: float) -> str:
        """Resolve "auto" to whole passes over a table if they fit, and otherwise to independent points."""
        if self.method.point_rule != "auto":
            return self.method.point_rule
        rows, m = self.outer.rows, self.split.m
        passes_fit = rows and rows <= max_points <= MAX_WEIGHTED_POINTS and not (m and m % rows)
        return "table" if passes_fit and not self._is_open_ended else "iid"

    def _needs_another_stage(self, point_rule: str, points_left: float) -> bool:
        """Return whether to go on. Points left over only because a stage's size was rounded are not spent."""
        if self.split.m or point_rule == "iid":
            return False
        if self._is_open_ended:
            return True
        results = self.finished.results
        is_from_rounding = bool(results) and points_left < results[-1].design.points
        is_worthwhile = points_left >= MIN_STAGE_SHARE * (self.finished.rows + points_left)
        return self.rule.has_limit and is_worthwhile and not is_from_rounding

    def _point_set(self, point_rule: str, max_points: float) -> NestedDesign | None:
        """Return a design without its efforts, or None if the rule needs more points."""
        if point_rule == "iid":
            is_endless = self._is_open_ended or max_points == inf
            weight = 1.0 if is_endless else 1 / max(max_points, 1)
            return NestedDesign("iid", randomizations=0, size=self.split.m or 0, weight=weight)
        if max_points == inf:
            raise InputError(
                f"With t given and rule={point_rule!r}, say how many points: give m, n or budget."
            )
        return largest_design(point_rule, int(max_points), self.method.randomizations, self.outer)

    def _efforts(self, design: NestedDesign) -> tuple[int, ...]:
        """Return the efforts at each point, which add up to t or to the point's share of the budget."""
        point_cost = self.split.t or int(_whole_budget(self.rule.budget) // design.points)
        if efforts := efforts_within(point_cost, self.method.debias):
            return efforts
        for_debias = f"debias needs t of at least {sum(SHORTEST_EFFORTS)}"
        requirement = for_debias if point_cost else "each point needs at least 1"
        raise InputError(
            f"The budget or t is too small: the inner effort is {point_cost}, and {requirement}. Allow more."
        )
