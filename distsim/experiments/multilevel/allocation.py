"""This module chooses the next stage of a multilevel run: which level to call, and how many times.

If a call at level l has the variance V_l and the cost C_l, the variance of the telescoping sum is least for
its cost when the counts are in proportion to sqrt(V_l / C_l) (Giles 2008). A stage is a batch of further
calls at one level. To choose it, the counts are scaled up until they would meet the tolerance, reach a limit
of the run, or end the present round, and the level that is furthest short of its count is extended.

Rounds are distsim's own. Each ends when the cost of the run has grown by a fixed factor, so that no plan runs
far ahead of the data from which its variances were estimated.
"""

from bisect import bisect_left
from collections.abc import Callable
from dataclasses import dataclass, replace
from math import ceil, inf, sqrt

import numpy as np

from distsim.engine.analysis import Analysis
from distsim.engine.policies import BaseEstimator
from distsim.engine.rule import StoppingRule
from distsim.engine.stopping import STALL_LIMIT
from distsim.experiments.multilevel import diagnostics
from distsim.experiments.multilevel.fit import EULER_RATE, MultilevelFit, add_extrapolation_error, fit_levels
from distsim.experiments.multilevel.hierarchy import LevelHierarchy
from distsim.experiments.multilevel.levels import ESTIMATE_NAME, PAIRING_GROUPS, LevelExtension
from distsim.stats import Array, growth

# A round multiplies the cost by this. A larger factor needs fewer stages, but trusts rougher variances.
_ROUND_GROWTH = 4
_ROUND_GROWTH_UNDER_TIME_LIMIT = 2  # The clock may cut a round anywhere, and leave its counts out of balance.
_MIN_GROWTH = 1.02  # A smaller growth of the cost is not worth the overhead of a stage.
# The counts are searched on a geometric grid, which resolves half a percent and spans 35 decades.
_GRID_RATIO, _GRID_POINTS = 1.005, 16_384

_CALLS_AT_NEW_LEVEL = 32  # They give a normal sample's variance a relative standard error of a quarter.
# At most this share of a budget goes on exploring, which means adding levels until they are seen to converge.
# The rest goes to the best estimate that the levels so far allow.
_MAX_EXPLORING_SHARE = 0.5


@dataclass(frozen=True)
class LevelAllocation:
    """A count of calls for each level, with the cost and the half-width that the run would then have."""

    counts: Array
    cost: float  # of the whole run
    call_costs: Array  # of one call at each level
    variances: Array  # of one call at each level; the last includes the error of extrapolating the bias
    half_width_per_stderr: float  # the interval's quantile, with any widening that it has now
    bias_half_width: float  # the part of the half-width that more calls do not shrink

    @property
    def half_width(self) -> float:
        stderr = sqrt((self.variances / self.counts).sum())
        return self.half_width_per_stderr * stderr + self.bias_half_width

    def grow_until(self, is_enough: Callable[["LevelAllocation"], bool]) -> "LevelAllocation":
        """Return the cheapest allocation that is enough, with optimal proportions but no count lowered."""
        proportions = np.sqrt(self.variances / self.call_costs)
        # The grid starts at the largest optimal counts that add no call at any level.
        base_counts = proportions * (self.counts / proportions).min()

        def at_grid_point(k: int) -> LevelAllocation:
            counts = np.maximum(self.counts, base_counts * _GRID_RATIO**k)
            added_cost = ((counts - self.counts) * self.call_costs).sum()
            return replace(self, counts=counts, cost=self.cost + added_cost)

        first_enough = bisect_left(range(_GRID_POINTS), True, key=lambda k: is_enough(at_grid_point(k)))
        return at_grid_point(first_enough)


def next_extension(
    hierarchy: LevelHierarchy, analysis: Analysis, rule: StoppingRule, estimator: BaseEstimator
) -> LevelExtension | None:
    """Return the calls to make next, or None if the budget has no room for a useful stage."""
    budget_left = rule.budget_left(analysis.cost)
    if budget_left < (_MIN_GROWTH - 1) * analysis.cost:
        return None
    fit = fit_levels(hierarchy)
    if not analysis.is_blocked_permanently and not diagnostics.is_converging(hierarchy, fit):
        extension, added_cost = _exploring_extension(hierarchy)
        if analysis.cost + added_cost <= _max_exploring_cost(rule, estimator):
            return extension
    current = _current_allocation(hierarchy, fit, analysis)
    planned = _planned_allocation(current, hierarchy, analysis, rule, estimator.min_count(rule))
    if not analysis.stop_blocker and _new_level_pays(fit, hierarchy.next_cost, current, planned, budget_left):
        return LevelExtension(hierarchy.next_level(), _CALLS_AT_NEW_LEVEL)
    return _extend_furthest_behind(hierarchy, current, planned, budget_left)


def _exploring_extension(hierarchy: LevelHierarchy) -> tuple[LevelExtension, float]:
    """Return the next calls, and their cost, while the levels are not yet seen to converge.

    The finest level's calls are doubled until its variance is well known, and then a level is added. Large
    differences may be too rare ever to measure, so the calls have a cap, which doubles with each level.
    """
    finest = hierarchy.levels[-1]
    max_calls = _CALLS_AT_NEW_LEVEL * 2**finest.number
    if finest.variance_error() > diagnostics.WELL_KNOWN_VARIANCE and finest.calls < max_calls:
        return LevelExtension(finest, finest.calls), finest.calls * hierarchy.costs[-1]
    new_level = LevelExtension(hierarchy.next_level(), _CALLS_AT_NEW_LEVEL)
    return new_level, new_level.calls * hierarchy.next_cost


def _max_exploring_cost(rule: StoppingRule, estimator: BaseEstimator) -> float:
    """Return the cost of the run at which it stops waiting for the levels to converge.

    Finer levels cost ever more, and the model may never converge. So ``n``, which counts calls, bounds the
    cost here too: it is read as a number of replications, each of a fixed cost.
    """
    replications = min(rule.n or inf, 2 * STALL_LIMIT)  # A run with a tolerance stalls before this.
    cost_of_replications = replications * estimator.work_unit.cost_per_replication
    return min(cost_of_replications, _MAX_EXPLORING_SHARE * (rule.budget or inf))


def _current_allocation(hierarchy: LevelHierarchy, fit: MultilevelFit, analysis: Analysis) -> LevelAllocation:
    """Return the allocation so far.

    The present half-width is split into the bias allowance, as far as that exceeds its own noise, and the
    rest, which is assumed to shrink in proportion to the standard error.
    """
    counts = hierarchy.counts
    variances = add_extrapolation_error(fit.variances, fit.bias)
    if not fit.has_variances:  # Plan as for Euler's scheme.
        variances = 2.0 ** (-EULER_RATE * np.arange(len(counts)))
    half_width = analysis.estimates[ESTIMATE_NAME].half_width or inf
    bias_half_width = fit.bias.significant_half_width
    per_stderr = (half_width - bias_half_width) / sqrt((variances / counts).sum())
    return LevelAllocation(counts, analysis.cost, hierarchy.costs, variances, per_stderr, bias_half_width)


def _planned_allocation(
    current: LevelAllocation, hierarchy: LevelHierarchy, analysis: Analysis, rule: StoppingRule, min_n: int
) -> LevelAllocation:
    """Return the cheapest allocation that reaches a limit, ends the round, or meets the tolerance."""
    min_cost = _MIN_GROWTH * current.cost
    round_growth = _ROUND_GROWTH_UNDER_TIME_LIMIT if rule.seconds else _ROUND_GROWTH
    end_of_round = growth.next_power(min_cost, current.call_costs[0], round_growth)
    max_cost = min(end_of_round, rule.budget or inf)
    unused_calls = hierarchy.total_calls - current.counts.sum()  # They count against `n` too.
    max_calls = (rule.n or inf) - unused_calls
    tolerance = -inf
    if rule.sequential and not analysis.stop_blocker:
        tolerance = rule.allowed_half_width(ESTIMATE_NAME, hierarchy.sum_of_means)

    def is_enough(plan: LevelAllocation) -> bool:
        calls = plan.counts.sum()
        if plan.cost >= max_cost or calls >= max_calls:
            return True
        return plan.cost >= min_cost and calls >= min_n and plan.half_width <= tolerance

    return current.grow_until(is_enough)


def _new_level_pays(
    fit: MultilevelFit, call_cost: float, current: LevelAllocation, planned: LevelAllocation, max_cost: float
) -> bool:
    """Return whether one more level would give a narrower interval than the plan does, for the same cost.

    A call at that level has the ``call_cost``, and its first calls may cost ``max_cost`` in all.
    """
    added_cost = _CALLS_AT_NEW_LEVEL * call_cost
    new_variance = fit.variances[-1] * fit.variance_ratio
    if added_cost > min(planned.cost - current.cost, max_cost) or not fit.has_variances or not new_variance:
        return False
    with_new_level = replace(
        current,
        counts=np.append(current.counts, _CALLS_AT_NEW_LEVEL),
        cost=current.cost + added_cost,
        call_costs=np.append(current.call_costs, call_cost),
        variances=add_extrapolation_error(np.append(fit.variances, new_variance), fit.bias),
        bias_half_width=current.bias_half_width * fit.bias.ratio,
    )
    at_same_cost = with_new_level.grow_until(lambda plan: plan.cost >= planned.cost)
    return at_same_cost.half_width < planned.half_width


def _extend_furthest_behind(
    hierarchy: LevelHierarchy, current: LevelAllocation, planned: LevelAllocation, budget_left: float
) -> LevelExtension | None:
    """Return the calls that the level furthest behind the plan lacks, as far as the budget pays for them.

    They are a multiple of PAIRING_GROUPS. If the budget pays for none at that level, the next one is tried.
    """
    for k in np.argsort(current.counts / planned.counts, kind="stable").tolist():
        lacking_per_group = ceil((planned.counts[k] - current.counts[k]) / PAIRING_GROUPS)
        affordable_per_group = budget_left / (PAIRING_GROUPS * current.call_costs[k])
        if calls_per_group := int(min(lacking_per_group, affordable_per_group)):
            return LevelExtension(hierarchy.levels[k], calls_per_group * PAIRING_GROUPS)
    return None
