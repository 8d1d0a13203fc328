"""Multilevel Monte Carlo, after Giles (2008).

The mean at the finest level is the mean at level 0, plus the mean of fine - coarse at each later level. Those
differences vary little, so the dear levels need few calls. After every stage:

1. Bound each level's variance from below by the decay of those before, since rare differences may carry it.
2. Extrapolate the last means, at their fitted rate, to the bias that remains.
3. Add the means up, and stretch their interval over that bias.
4. Give each level a count in proportion to sqrt(variance / cost), at the least total that meets the rule.
5. Add a level if that would narrow the interval for the same total. Otherwise extend the one furthest behind.
"""

from bisect import bisect_left
from collections.abc import Callable
from dataclasses import dataclass, replace
from math import ceil, floor, inf, log, sqrt

import numpy as np

from distsim.engine.reading import Reading
from distsim.engine.stages.estimator import Estimator, Schemas
from distsim.engine.stages.evidence import Evidence, Sample
from distsim.engine.stages.stage import Cost, Looks, Stage
from distsim.engine.stages.summary import Layout
from distsim.engine.stopping import BUDGET_ROUNDING, Rule
from distsim.engine.traits import STEPS_PER_REPLICATION, Traits
from distsim.errors import InputError
from distsim.experiments.multilevel import checkpoint, diagnostics, levels
from distsim.experiments.multilevel.levels import (
    FIRST_CALLS,
    GROUPS,
    VALUE,
    Bias,
    Extension,
    Fit,
    Hierarchy,
    Level,
)
from distsim.models.outputs import Names
from distsim.stats import Array, decay, intervals
from distsim.stats.decay import Decay
from distsim.stats.intervals import Estimate

_CALLS_AT_NEW_LEVEL = 32  # they tell a variance to a quarter
_FITTED_LEVELS = 4  # the last ones; the first may be too coarse to follow any law

_USUAL_VARIANCE_RATE = 1.0  # Euler's scheme's, until one is fitted
_DECAY_MARGIN = 0.5  # a measured variance is believed down to this share of what the decay predicts
_EXTRAPOLATED_LEVELS = 3  # the last mean alone may be near 0 by chance, or as it changes sign
# Rates of the bias. That of a path's maximum is 0.5, and a slower one is taken only if it is seen.
_SLOWEST_UNSEEN, _SLOWEST_SEEN = 0.5, 0.1

# Counts are planned this far ahead of the variances that they rest on. The clock may cut a round anywhere.
_ROUND_GROWTH, _ROUND_GROWTH_BY_CLOCK = 4, 2
_LEAST_GROWTH = 1.02  # a smaller step is not worth a stage
_SCALE_STEP, _SCALE_STEPS = 1.005, 16_384  # counts are searched to half a percent, over 35 decades

MultilevelEvidence = Evidence[Extension, Level]


def _fit(hierarchy: Hierarchy) -> Fit:
    used, recent = hierarchy.levels, slice(max(len(hierarchy.levels) - _FITTED_LEVELS, 1), None)
    variance_decay = levels.variance_decay(used[recent])
    variances = _bounded_variances(hierarchy, _variance_ratio(variance_decay))
    means = np.array([level.mean() for level in used[recent]])
    stderrs = np.sqrt(variances / hierarchy.counts)[recent]
    bias_decay = decay.fit(means, stderrs)
    bias = _remaining_bias(means, stderrs, _cautious_rate(means, stderrs, bias_decay), hierarchy.cost_rate)
    return Fit(variances, bias, bias_decay, variance_decay)


# 1. The variances


def _variance_ratio(fitted: Decay | None) -> float:
    """Of each level's variance to the one before."""
    return float(2.0 ** -(max(fitted.rate - fitted.stderr, 0.0) if fitted else _USUAL_VARIANCE_RATE))


def _bounded_variances(hierarchy: Hierarchy, ratio: float) -> Array:
    """No bound exceeds what one more call could add, if it differed by the whole range of the output."""
    variances, predicted, reach = [], inf, hierarchy.high - hierarchy.low
    for level in hierarchy.levels:
        measured, one_more_call = level.shape().variance, reach * reach / level.n
        if not measured:
            variances.append(min(predicted, one_more_call))
        elif level.number < len(FIRST_CALLS) - 1:  # nothing predicts level 0, nor the first difference
            variances.append(measured)
        else:
            variances.append(max(measured, min(_DECAY_MARGIN * predicted, one_more_call)))
        predicted = variances[-1] * ratio if level.number else inf
    return np.array(variances)


# 2. The bias


def _cautious_rate(means: Array, stderrs: Array, fitted: Decay | None) -> float:
    """A standard error below the fitted one, and lower still if the last two levels clearly say so."""
    if fitted is None:
        return _SLOWEST_UNSEEN
    rate = fitted.rate - fitted.stderr
    if last_two := decay.fit(means[-2:], stderrs[-2:]):
        rate = min(rate, last_two.rate + last_two.stderr)
    is_slow = fitted.rate + fitted.stderr < _SLOWEST_UNSEEN
    return max(rate, _SLOWEST_SEEN if is_slow else _SLOWEST_UNSEEN)


def _remaining_bias(means: Array, stderrs: Array, rate: float, cost_rate: float) -> Bias:
    """Minus the sum of the mean differences to come, as the most pessimistic of the last few implies it.

    A fast decay may hide a slower one, so past the last level the bias falls no faster than the cost grows.
    """
    means, stderrs = means[-_EXTRAPOLATED_LEVELS:], stderrs[-_EXTRAPOLATED_LEVELS:]
    ratio = 2.0 ** -min(rate, max(cost_rate, 1.0))
    gains = 2.0 ** (-rate * np.arange(len(means))[::-1]) * ratio / (1 - ratio)
    worst = int(np.abs(gains * means).argmax())
    signs = set(np.sign(means[np.abs(means) > stderrs]))
    size, stderr = -float(gains[worst] * means[worst]), float(gains[worst] * stderrs[worst])
    return Bias(size, stderr, ratio, has_known_sign=len(signs) < 2)


# 3. The interval


def _with_extrapolation(variances: Array, bias: Bias) -> Array:
    """An error in the last mean is repeated in all the means that are extrapolated from it."""
    return np.append(variances[:-1], variances[-1] / (1 - bias.ratio) ** 2)


def _add_interval(reading: Reading, hierarchy: Hierarchy, fit: Fit, rule: Rule) -> None:
    """It allows for the error in the bias too, while ``stderr`` is the sum's own."""
    counts, shapes = hierarchy.counts, [level.shape() for level in hierarchy.levels]
    parts = _with_extrapolation(fit.variances, fit.bias) / counts
    variance_errors = np.minimum([level.variance_error() for level in hierarchy.levels], 1.0)
    shares = parts / parts.sum() if 0 < parts.sum() < inf else counts / counts.sum()
    reading.df = float(1 / (shares**2 / (counts - 1)).sum())  # Satterthwaite's
    reading.covariance = np.array([[(fit.variances / counts).sum()]])
    made = intervals.interval(
        hierarchy.total,
        float(parts.sum()),
        reading.df,
        rule.confidence_level,
        skew=float((shares**1.5 * [shape.skewness for shape in shapes] / np.sqrt(counts)).sum()),
        variance_of_variance=float(((shares * variance_errors) ** 2).sum()),
    )
    if made.low is not None and made.high is not None:
        low, high = made.low - fit.bias.reach_down, made.high + fit.bias.reach_up
        made = Estimate(made.value, sqrt(reading.covariance[0, 0]), low, high, fit.bias.size)
    reading.estimates[VALUE] = made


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

    def least(self, is_enough: Callable[["_Allocation"], bool]) -> "_Allocation":
        """The cheapest that is enough, with no count lower than in this one."""
        weights = np.sqrt(self.variances / self.call_costs)
        weights = weights * (self.counts / weights).min()

        def scaled(step: int) -> _Allocation:
            counts = np.maximum(self.counts, weights * _SCALE_STEP**step)
            return replace(
                self, counts=counts, cost=self.cost + ((counts - self.counts) * self.call_costs).sum()
            )

        return scaled(bisect_left(range(_SCALE_STEPS), True, key=lambda step: is_enough(scaled(step))))


def _present(hierarchy: Hierarchy, fit: Fit, reading: Reading) -> _Allocation:
    """The part of the bias that may be noise shrinks as the standard error does, so it counts with that."""
    counts, variances = hierarchy.counts, _with_extrapolation(fit.variances, fit.bias)
    if not fit.has_variances:
        variances = 2.0 ** (-_USUAL_VARIANCE_RATE * np.arange(len(counts)))
    bias = fit.bias.beyond_noise()
    bias_half_width = (bias.reach_down + bias.reach_up) / 2
    per_stderr = ((reading.estimates[VALUE].half_width or inf) - bias_half_width) / sqrt(
        (variances / counts).sum()
    )
    return _Allocation(counts, reading.cost, hierarchy.costs, variances, per_stderr, bias_half_width)


def _goal(
    hierarchy: Hierarchy, reading: Reading, rule: Rule, least_calls: int
) -> Callable[[_Allocation], bool]:
    """Whether an allocation reaches a limit, ends the present round, or meets the tolerance."""
    least_cost, unit = _LEAST_GROWTH * reading.cost, hierarchy.costs[0]
    growth = _ROUND_GROWTH_BY_CLOCK if rule.seconds else _ROUND_GROWTH
    most_cost = min(unit * growth ** (floor(log(least_cost / unit, growth)) + 1), rule.budget or inf)
    most_calls = (rule.n or inf) - (hierarchy.calls - hierarchy.counts.sum())  # failures count towards n
    allowed = rule.allowed(hierarchy.total) if rule.sequential and not reading.doubt else -inf

    def is_enough(plan: _Allocation) -> bool:
        if plan.cost >= most_cost or plan.counts.sum() >= most_calls:
            return True
        return plan.cost >= least_cost and plan.counts.sum() >= least_calls and plan.half_width <= allowed

    return is_enough


# 5. The next stage


def _wants_deeper(
    hierarchy: Hierarchy, fit: Fit, now: _Allocation, planned: _Allocation, left: float
) -> bool:
    price = _CALLS_AT_NEW_LEVEL * hierarchy.next_cost
    if diagnostics.bias_is_flat(hierarchy, fit):  # only a finer level can show it falling
        return 2 * price < left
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
    return deeper.least(lambda plan: plan.cost >= planned.cost).half_width < planned.half_width


def _furthest_behind(now: _Allocation, planned: _Allocation, left: float) -> tuple[int, int] | None:
    """The level, and the calls that it lacks, as far as what is left of the budget pays for them."""
    for level in np.argsort(now.counts / planned.counts, kind="stable").tolist():
        lacking = ceil((planned.counts[level] - now.counts[level]) / GROUPS)
        if groups := int(min(lacking, left / (GROUPS * now.call_costs[level]))):
            return level, groups * GROUPS
    return None


@dataclass(frozen=True)
class TelescopingSum(Estimator[Extension, Level]):
    cost: Callable[[int], float]  # of a call at each level; infinite if there is no such level

    @property
    def traits(self) -> Traits:
        return Traits(
            unit="calls",
            plans_by_limits=True,
            needs_limits_to_plan=True,
            extended_by_budget=True,
            count_per_replication=inf,  # nearly all are at level 0, and say nothing of the bias
            cost_per_replication=STEPS_PER_REPLICATION * self.cost(0),
        )

    def estimate(self, evidence: MultilevelEvidence, rule: Rule) -> Reading:
        reading, hierarchy = (
            Reading(n=evidence.successes, cost=evidence.cost),
            Hierarchy.of(evidence, self.cost),
        )
        if len(hierarchy.levels) < len(FIRST_CALLS):
            return diagnostics.too_few_levels(reading, hierarchy)
        fit, reading.targets = _fit(hierarchy), (VALUE,)
        _add_interval(reading, hierarchy, fit, rule)
        diagnostics.check(reading, hierarchy, fit, rule)
        if evidence.paired:
            reading.pairing[VALUE] = hierarchy.pairing()
        if evidence.ending:
            reading.details |= diagnostics.details(hierarchy, fit)
        return reading

    def next_stage(self, evidence: MultilevelEvidence, rule: Rule) -> Stage[Extension] | None:
        hierarchy = Hierarchy.of(evidence, self.cost)
        new, left = len(hierarchy.levels), (rule.budget or inf) * BUDGET_ROUNDING - evidence.cost
        if new < len(FIRST_CALLS):
            can_open = hierarchy.next_cost < inf
            return self._stage(levels.empty(new), FIRST_CALLS[new], evidence) if can_open else None
        if left < (_LEAST_GROWTH - 1) * evidence.cost:
            return None
        fit, reading = _fit(hierarchy), self.estimate(evidence, rule)
        now = _present(hierarchy, fit, reading)
        planned = now.least(_goal(hierarchy, reading, rule, self.traits.least(rule)))
        if _wants_deeper(hierarchy, fit, now, planned, left):
            return self._stage(levels.empty(new), _CALLS_AT_NEW_LEVEL, evidence)
        behind = _furthest_behind(now, planned, left)
        return self._stage(hierarchy.levels[behind[0]], behind[1], evidence) if behind else None

    def _stage(self, level: Level, calls: int, evidence: MultilevelEvidence) -> Stage[Extension]:
        return Stage(
            Extension(level, calls, evidence.paired), calls, Cost(self.cost(level.number)), Looks.NEVER
        )

    def check(self, evidence: MultilevelEvidence, rule: Rule) -> None:
        rule.choose((VALUE,), (VALUE,))  # refuses an unknown target
        price = sum(calls * self.cost(level) for level, calls in enumerate(FIRST_CALLS))
        if (rule.budget or inf) * BUDGET_ROUNDING < price:
            raise InputError(
                f"The budget of {rule.budget:g} is too small: the first calls at levels 0 to "
                f"{len(FIRST_CALLS) - 1} cost {price:g}. Raise it."
            )

    def layout(self, setting: Extension, names: Names, rule: Rule) -> Layout:
        return setting.layout()

    def stage_result(self, sample: Sample[Extension]) -> Level:
        return levels.extended(sample)

    def schemas(self) -> Schemas[Extension, Level]:
        return checkpoint.SCHEMAS
