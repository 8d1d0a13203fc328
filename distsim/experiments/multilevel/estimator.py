"""Multilevel Monte Carlo, after Giles (2008).

The mean at the finest level is the mean at the coarsest, plus the mean of fine - coarse at each later level.
Those differences vary little, so the dear levels need few calls. After every stage:

1. Bound each level's variance from below by the decay of those before, since rare differences may carry it.
2. Extrapolate the last means, at their fitted rate, to the bias that remains.
3. Add the means up, and stretch their interval over that bias.
4. Give each level a count in proportion to sqrt(variance / cost). The total is the least that meets the rule,
   or else the end of the present round: each round multiplies the run's cost, as a rule by four.
5. Add a level if the levels are not yet seen to converge, or if that would narrow the interval for the same
   total. Otherwise extend the level that is furthest behind its count.
"""

from bisect import bisect_left
from collections.abc import Callable
from dataclasses import dataclass, replace
from math import ceil, inf, sqrt
from typing import NamedTuple

import numpy as np

from distsim.engine.analysis import Analysis
from distsim.engine.policies import STEPS_PER_REPLICATION, BaseEstimator, PlanDependsOn, WorkUnit
from distsim.engine.rule import BUDGET_ROUNDING, Rule
from distsim.engine.stages.estimator import Estimator, Schemas
from distsim.engine.stages.evidence import Evidence, Sample
from distsim.engine.stages.stage import Cost, Looks, Stage
from distsim.engine.stages.summary import Layout
from distsim.engine.stopping import HOPELESS_BOUND
from distsim.errors import InputError
from distsim.experiments.multilevel import checkpoint, diagnostics, levels
from distsim.experiments.multilevel.hierarchy import Bias, Fit, Hierarchy
from distsim.experiments.multilevel.levels import FIRST_CALLS, GROUPS, VALUE, Extension, Level
from distsim.models.outputs import Names
from distsim.stats import Array, decay, growth, intervals
from distsim.stats.decay import Decay
from distsim.stats.intervals import Estimate

_USUAL_RATE = 1.0  # of both the bias and the variance in Euler's scheme
_DECAY_MARGIN = 0.5  # a measured variance is believed down to this share of what the decay predicts

_EXTRAPOLATED_LEVELS = 3  # the last mean alone may be near 0 by chance, or as it changes sign
# The slowest bias that is assumed: that of a path's maximum; of the same while its steps are still coarse;
# and of one whose slowness has been measured.
_SLOWEST, _SLOWEST_WHILE_COARSE, _SLOWEST_MEASURED = 0.5, 0.25, 0.1

# Counts are planned this far ahead of the variances that they rest on. The clock may cut a round anywhere.
_ROUND_GROWTH, _ROUND_GROWTH_BY_CLOCK = 4, 2
_LEAST_GROWTH = 1.02  # a smaller step is not worth a stage
_SCALE_STEP, _SCALE_STEPS = 1.005, 16_384  # counts are searched to half a percent, over 35 decades

_CALLS_AT_NEW_LEVEL = 32  # they tell a variance to a quarter
_MOST_EXPLORED = 0.5  # of a budget; the rest goes to the best estimate that the levels so far allow

MultilevelEvidence = Evidence[Extension, Level]


class _Step(NamedTuple):
    level: Level
    calls: int


@dataclass(frozen=True)
class TelescopingSum(Estimator[Extension, Level]):
    cost: Callable[[int], float]  # of a call at each level; infinite if there is no such level

    def estimate(self, evidence: MultilevelEvidence, rule: Rule) -> Analysis:
        analysis, hierarchy = (
            Analysis(n=evidence.successes, cost=evidence.cost),
            Hierarchy.of(evidence, self.cost),
        )
        if len(hierarchy.levels) < len(FIRST_CALLS):
            return diagnostics.too_few_levels(analysis, hierarchy)
        fit, analysis.targets = _fit(hierarchy), (VALUE,)
        _add_interval(analysis, hierarchy, fit, rule)
        diagnostics.check(analysis, hierarchy, fit, rule)
        if evidence.paired:
            analysis.pairing.batches[VALUE] = hierarchy.pairing()
        if evidence.ending:
            analysis.details |= diagnostics.details(hierarchy, fit, self.cost)
        return analysis

    def next_stage(self, evidence: MultilevelEvidence, rule: Rule) -> Stage[Extension] | None:
        hierarchy = Hierarchy.of(evidence, self.cost)
        step: _Step | None = None
        if len(hierarchy.levels) >= len(FIRST_CALLS):
            step = _next_step(hierarchy, self.estimate(evidence, rule), rule, self)
        elif hierarchy.next_cost < inf:
            step = _Step(hierarchy.next_level(), FIRST_CALLS[len(hierarchy.levels)])
        if step is None:
            return None
        return Stage(
            Extension(*step, evidence.paired), step.calls, Cost(self.cost(step.level.number)), Looks.NEVER
        )

    def check(self, evidence: MultilevelEvidence, rule: Rule) -> None:
        rule.choose((VALUE,), (VALUE,))  # refuses an unknown target
        price = sum(calls * self.cost(level) for level, calls in enumerate(FIRST_CALLS))
        if (rule.budget or inf) * BUDGET_ROUNDING < price:
            raise InputError(
                f"The budget of {rule.budget:g} is too small: the first calls at levels 0 to "
                f"{len(FIRST_CALLS) - 1} cost {price:g}. Raise it."
            )

    plan_depends_on = PlanDependsOn.REQUIRED_LIMITS

    @property
    def work_unit(self) -> WorkUnit:
        return WorkUnit(
            "calls",
            is_bought_by_budget=True,
            count_per_replication=inf,  # nearly all are at the coarsest level, and say nothing of the bias
            cost_per_replication=STEPS_PER_REPLICATION * self.cost(0),
        )

    def layout(self, setting: Extension, names: Names, rule: Rule) -> Layout:
        return setting.layout()

    def stage_result(self, sample: Sample[Extension]) -> Level:
        return levels.extended(sample)

    def schemas(self) -> Schemas[Extension, Level]:
        return checkpoint.SCHEMAS


def _fit(hierarchy: Hierarchy) -> Fit:
    recent = hierarchy.recent
    variance_decay = levels.variance_decay(recent)
    variances = _bounded_variances(hierarchy, _variance_ratio(variance_decay))
    means = np.array([level.mean() for level in recent])
    stderrs = np.sqrt(variances / hierarchy.counts)[-len(recent) :]
    bias_decay, gap = decay.fit(means, stderrs), hierarchy.gap(variances)
    rate = _cautious_rate(means, stderrs, bias_decay, _slowest_rate(bias_decay, variance_decay, gap))
    return Fit(
        variances, _remaining_bias(means, stderrs, rate, hierarchy.cost_rate), bias_decay, variance_decay, gap
    )


# 1. The variances


def _variance_ratio(fitted: Decay | None) -> float:
    """Of each level's variance to the one before."""
    return float(2.0 ** -(max(fitted.rate - fitted.stderr, 0.0) if fitted else _USUAL_RATE))


def _bounded_variances(hierarchy: Hierarchy, ratio: float) -> Array:
    """No bound exceeds what one more call could add, if it differed by the whole range of the output."""
    variances: list[float] = []
    predicted, reach = inf, hierarchy.reach  # nothing predicts the coarsest level, nor the first difference
    for level in hierarchy.levels:
        measured, one_more_call = level.shape().variance, reach * reach / level.n
        if not measured:
            variances.append(min(predicted, one_more_call))
        elif predicted < inf:
            variances.append(max(measured, min(_DECAY_MARGIN * predicted, one_more_call)))
        else:
            variances.append(measured)
        predicted = inf if level.is_coarsest else variances[-1] * ratio
    return np.array(variances)


# 2. The bias


def _slowest_rate(of_bias: Decay | None, of_variance: Decay | None, gap: float) -> float:
    """While fine and coarse are far apart, the means are taken to fall no faster than the variances do."""
    if of_bias and of_bias.rate + of_bias.stderr < _SLOWEST:
        return _SLOWEST_MEASURED
    if gap <= diagnostics.CLOSE:
        return _SLOWEST
    seen = of_variance.rate - of_variance.stderr if of_variance else 0.0
    return min(max(seen, _SLOWEST_WHILE_COARSE), _SLOWEST)


def _cautious_rate(means: Array, stderrs: Array, fitted: Decay | None, slowest: float) -> float:
    """A standard error below the fitted one, and lower still if the last two levels clearly say so."""
    if fitted is None:
        return slowest
    rate = fitted.rate - fitted.stderr
    if last_two := decay.fit(means[-2:], stderrs[-2:]):
        rate = min(rate, last_two.rate + last_two.stderr)
    return max(rate, slowest)


def _remaining_bias(means: Array, stderrs: Array, rate: float, cost_rate: float) -> Bias:
    """Minus the sum of the mean differences to come, as the most pessimistic of the last few implies it.

    A mean m, k levels before the last, implies m * 2 ** (-rate * k) at the last, and ratio / (1 - ratio)
    times that after it. A fast decay may hide a slower one, so the ratio's own rate is at most Euler's, or
    the cost's if that is higher.
    """
    means, stderrs = means[-_EXTRAPOLATED_LEVELS:], stderrs[-_EXTRAPOLATED_LEVELS:]
    ratio = 2.0 ** -min(rate, max(cost_rate, _USUAL_RATE))
    gains = 2.0 ** (-rate * np.arange(len(means))[::-1]) * ratio / (1 - ratio)
    worst = int(np.abs(gains * means).argmax())
    signs = set(np.sign(means[np.abs(means) > stderrs]))
    size, stderr = -float(gains[worst] * means[worst]), float(gains[worst] * stderrs[worst])
    return Bias(size, stderr, ratio, has_known_sign=len(signs) < 2)


# 3. The interval


def _with_extrapolation(variances: Array, bias: Bias) -> Array:
    """An error in the last mean is repeated in all the means that are extrapolated from it."""
    return np.append(variances[:-1], variances[-1] / (1 - bias.ratio) ** 2)


def _add_interval(analysis: Analysis, hierarchy: Hierarchy, fit: Fit, rule: Rule) -> None:
    """It allows for the error in the bias too, while ``stderr`` is the sum's own."""
    counts, skewness = hierarchy.counts, [level.shape().skewness for level in hierarchy.levels]
    parts = _with_extrapolation(fit.variances, fit.bias) / counts
    shares = parts / parts.sum() if 0 < parts.sum() < inf else counts / counts.sum()
    # A variance that rests on a bound, or on one rare call, may be off by all of itself.
    variance_errors = np.minimum([level.variance_error() for level in hierarchy.levels], 1.0)
    analysis.df = float(1 / (shares**2 / (counts - 1)).sum())  # Satterthwaite's
    analysis.covariance = np.array([[(fit.variances / counts).sum()]])
    made = intervals.interval(
        hierarchy.total,
        float(parts.sum()),
        analysis.df,
        rule.confidence_level,
        skew=float((shares**1.5 * skewness / np.sqrt(counts)).sum()),
        variance_of_variance=float(((shares * variance_errors) ** 2).sum()),
    )
    if made.low is not None and made.high is not None:
        low, high = made.low - fit.bias.reach_down, made.high + fit.bias.reach_up
        made = Estimate(made.value, sqrt(analysis.covariance[0, 0]), low, high, fit.bias.size)
    analysis.estimates[VALUE] = made


# 4. The counts


@dataclass(frozen=True)
class _Allocation:
    """Counts at each level, with the cost of the whole run and the half-width that they would bring."""

    counts: Array
    cost: float
    call_costs: Array
    variances: Array  # with the extrapolation's share
    half_width_per_stderr: float
    bias_half_width: float

    @property
    def half_width(self) -> float:
        return self.half_width_per_stderr * sqrt((self.variances / self.counts).sum()) + self.bias_half_width

    def cheapest_that(self, is_enough: Callable[["_Allocation"], bool]) -> "_Allocation":
        """With no count lower than in this one."""
        weights = np.sqrt(self.variances / self.call_costs)
        weights = weights * (self.counts / weights).min()

        def scaled(step: int) -> _Allocation:
            counts = np.maximum(self.counts, weights * _SCALE_STEP**step)
            return replace(
                self, counts=counts, cost=self.cost + ((counts - self.counts) * self.call_costs).sum()
            )

        return scaled(bisect_left(range(_SCALE_STEPS), True, key=lambda step: is_enough(scaled(step))))


def _present_allocation(hierarchy: Hierarchy, fit: Fit, analysis: Analysis) -> _Allocation:
    """All of the present half-width but the clear part of the bias is taken to shrink as the stderr does."""
    counts, variances = hierarchy.counts, _with_extrapolation(fit.variances, fit.bias)
    if not fit.has_variances:
        variances = 2.0 ** (-_USUAL_RATE * np.arange(len(counts)))
    of_bias = fit.bias.beyond_noise().half_width
    per_stderr = ((analysis.estimates[VALUE].half_width or inf) - of_bias) / sqrt((variances / counts).sum())
    return _Allocation(counts, analysis.cost, hierarchy.costs, variances, per_stderr, of_bias)


def _planned_allocation(
    now: _Allocation, hierarchy: Hierarchy, analysis: Analysis, rule: Rule, min_n: int
) -> _Allocation:
    """The first to reach a limit, to end the round, or to meet the tolerance."""
    least_cost = _LEAST_GROWTH * now.cost
    factor = _ROUND_GROWTH_BY_CLOCK if rule.seconds else _ROUND_GROWTH
    most_cost = min(growth.next_power(least_cost, now.call_costs[0], factor), rule.budget or inf)
    most_calls = (rule.n or inf) - (hierarchy.calls - now.counts.sum())  # failed and unused calls count too
    allowed = rule.allowed(VALUE, hierarchy.total) if rule.sequential and not analysis.stop_blocker else -inf

    def is_enough(plan: _Allocation) -> bool:
        if plan.cost >= most_cost or plan.counts.sum() >= most_calls:
            return True
        return plan.cost >= least_cost and plan.counts.sum() >= min_n and plan.half_width <= allowed

    return now.cheapest_that(is_enough)


# 5. The next stage


def _next_step(
    hierarchy: Hierarchy, analysis: Analysis, rule: Rule, estimator: BaseEstimator
) -> _Step | None:
    left = rule.budget_left(analysis.cost)
    if left < (_LEAST_GROWTH - 1) * analysis.cost:
        return None
    fit = _fit(hierarchy)
    if not analysis.is_blocked_for_good and not diagnostics.converges(hierarchy, fit):
        step, price = _exploring_step(hierarchy)
        if analysis.cost + price <= _exploring_allowance(rule, estimator):
            return step
    now = _present_allocation(hierarchy, fit, analysis)
    planned = _planned_allocation(now, hierarchy, analysis, rule, estimator.min_count(rule))
    if not analysis.stop_blocker and _deeper_pays(hierarchy, fit, now, planned, left):
        return _Step(hierarchy.next_level(), _CALLS_AT_NEW_LEVEL)
    return _furthest_behind(hierarchy, now, planned, left)


def _exploring_step(hierarchy: Hierarchy) -> tuple[_Step, float]:
    """Measure the last variance, and then go finer; and the price of that.

    Differences may be too rare to measure, so the calls allowed double with each level.
    """
    last = hierarchy.levels[-1]
    if last.variance_error() > diagnostics.WELL_KNOWN and last.calls < _CALLS_AT_NEW_LEVEL * 2**last.number:
        return _Step(last, last.calls), last.calls * hierarchy.costs[-1]
    return _Step(hierarchy.next_level(), _CALLS_AT_NEW_LEVEL), _CALLS_AT_NEW_LEVEL * hierarchy.next_cost


def _exploring_allowance(rule: Rule, estimator: BaseEstimator) -> float:
    """Finer levels cost ever more, and the model may never converge. So even ``n`` bounds the cost here."""
    replications = min(rule.n or inf, 2 * HOPELESS_BOUND)  # past where a tolerance is given up
    return min(replications * estimator.work_unit.cost_per_replication, _MOST_EXPLORED * (rule.budget or inf))


def _deeper_pays(hierarchy: Hierarchy, fit: Fit, now: _Allocation, planned: _Allocation, left: float) -> bool:
    price = _CALLS_AT_NEW_LEVEL * hierarchy.next_cost
    variances = np.append(fit.variances, fit.variances[-1] * _variance_ratio(fit.variance_decay))
    if price > min(planned.cost - now.cost, left) or not fit.has_variances or not variances[-1]:
        return False
    deeper = replace(
        now,
        counts=np.append(now.counts, _CALLS_AT_NEW_LEVEL),
        cost=now.cost + price,
        call_costs=np.append(now.call_costs, hierarchy.next_cost),
        variances=_with_extrapolation(variances, fit.bias),
        bias_half_width=now.bias_half_width * fit.bias.ratio,
    )
    return deeper.cheapest_that(lambda plan: plan.cost >= planned.cost).half_width < planned.half_width


def _furthest_behind(
    hierarchy: Hierarchy, now: _Allocation, planned: _Allocation, left: float
) -> _Step | None:
    """With the calls that it lacks, as far as what is left of the budget pays for them."""
    for k in np.argsort(now.counts / planned.counts, kind="stable").tolist():
        lacking = ceil((planned.counts[k] - now.counts[k]) / GROUPS)
        if groups := int(min(lacking, left / (GROUPS * now.call_costs[k]))):
            return _Step(hierarchy.levels[k], groups * GROUPS)
    return None
