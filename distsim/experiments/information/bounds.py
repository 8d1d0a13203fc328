"""This module gives the value of learning one subset of the inputs, with an interval that covers its bias.

An option's regret is how far its net benefit falls short of the best option's, once the subset is known. The
value of learning the subset is the least mean regret over the options. The run estimates a lower bound L_d
and an upper bound U_d on the mean regret of each option d (see ``regrets.py``). Then

    estimate = min_d (L_d + w * (U_d - L_d)),  where the weight w cancels the bounds' leading biases
    low      = min_d (the lower end of Student's interval for L_d)
    high     = min_d (the upper end of Student's interval for U_d, with Bonferroni's correction)

The estimate and ``low`` are cut off at 0. The standard errors come from independent randomizations of Sobol's
points. They have a floor, which is distsim's own, for a rare jump that every randomization may have missed.
"""

from typing import NamedTuple

import numpy as np

from distsim.engine.rule import StoppingRule
from distsim.experiments.information.regrets import BENEFIT, LOWER, NOISE, UPPER, UPPER_SQUARED
from distsim.experiments.information.state import PooledSummary, RegretJumps, SubsetSummary
from distsim.experiments.shared.uncertain.round_summary import pick
from distsim.stats import Array, randomizations
from distsim.stats.intervals import ConfidenceLevel, Estimate
from distsim.stats.randomizations import UNSEEN_SQUARED_JUMPS, RandomizationEstimates


class EvppiBounds(NamedTuple):
    """The value of learning one subset, and the parts of its interval that the planner needs."""

    estimate: Estimate
    errors: Array  # each randomization's part of the estimate's error
    best_option: int  # the one of least regret, which is the best choice without the information
    lower: float  # the estimate of the lower bound
    upper: float  # the estimate of the upper bound
    sampling_half_width: float  # half of what sampling error adds to the interval, before it is cut off at 0
    inner_share: float  # of the sampling variance, that the noise of the inner means causes

    @property
    def gap(self) -> float:
        return self.upper - self.lower

    @property
    def half_width(self) -> float:
        return self.sampling_half_width + self.gap / 2


class BoundsCache:
    """The last bounds of each subset, which are kept since most rounds change only one of many subsets."""

    def __init__(self) -> None:
        self._last: dict[int, tuple[SubsetSummary, tuple[bytes, StoppingRule], EvppiBounds]] = {}

    def get(self, k: int, subset: SubsetSummary, jumps: RegretJumps, rule: StoppingRule) -> EvppiBounds:
        """Return the bounds of subset k, and compute them only if an argument has changed."""
        key = (np.array(jumps).tobytes(), rule)
        if k in self._last:
            last_subset, last_key, last_bounds = self._last[k]
            if last_subset is subset and last_key == key:
                return last_bounds
        bounds = estimate_bounds(subset, jumps, rule.confidence_level)
        self._last[k] = subset, key, bounds
        return bounds


def estimate_bounds(
    subset: SubsetSummary | PooledSummary, jumps: RegretJumps, level: ConfidenceLevel
) -> EvppiBounds:
    """Return one subset's estimate and interval, by the formulas above."""
    statistics = subset.summary.estimates()
    mean, errors, floor, _ = statistics  # by statistic and option, and for the errors also by randomization
    weight = subset.upper_weight
    mean_regrets = mean[LOWER] + weight * (mean[UPPER] - mean[LOWER])
    best = int(mean_regrets.argmin())
    value = max(float(mean_regrets[best]), 0.0)  # information never does harm
    value_errors = errors[LOWER, best] + weight * (errors[UPPER, best] - errors[LOWER, best])

    floor = _raised_floor(floor, subset, jumps, _rival_variance(mean, best))
    statistics = statistics._replace(min_variance=floor)
    _, _, lower_ends, _ = pick(statistics, LOWER).interval_arrays(level)
    low = float(lower_ends.min())
    high = _least_upper_end(pick(statistics, UPPER), level)

    variance, inner_variance = randomizations.variances(np.array([value_errors, errors[NOISE, best]]))
    variance = max(variance, floor[UPPER, best])
    lower, upper = float(mean[LOWER].min()), float(mean[UPPER].min())
    return EvppiBounds(
        estimate=Estimate(value, float(np.sqrt(variance)), max(low, 0.0), high),
        errors=value_errors,
        best_option=best,
        lower=lower,
        upper=upper,
        sampling_half_width=max(high - low - (upper - lower), 0.0) / 2,
        inner_share=min(float(inner_variance / variance), 1.0) if variance else 0.0,
    )


def _raised_floor(
    floor: Array, subset: SubsetSummary | PooledSummary, jumps: RegretJumps, rival_variance: float
) -> Array:
    """Raise the floor under the variances, of shape (statistics, options), for jumps that may be missed.

    A jump of size J in one of n values moves their mean by J / n, and a few such may have been missed.
    """
    squared_shift = np.maximum(rival_variance / subset.points**2, (jumps.per_call / subset.draws) ** 2)
    floor = np.maximum(floor, UNSEEN_SQUARED_JUMPS * squared_shift)
    # An event that the outer points have missed can only add to a regret, so it widens only the upper side.
    floor[UPPER] = np.maximum(floor[UPPER], UNSEEN_SQUARED_JUMPS * (jumps.per_point / subset.points) ** 2)
    return floor


def _rival_variance(mean: Array, best: int) -> float:
    """Return the variance, over outer points, of the regret of the option likeliest to overtake the best.

    The outer points may all have missed the region where that rival wins. A point there would change the
    regret by about this standard deviation.
    """
    variances = mean[UPPER_SQUARED] - mean[UPPER] ** 2
    variances[best] = 0.0
    squared_z_scores = mean[UPPER] ** 2 / np.where(variances > 0, variances, np.nan)
    if np.isnan(squared_z_scores).all():
        return 0.0
    return float(variances[np.nanargmin(squared_z_scores)])


def _least_upper_end(upper_bounds: RandomizationEstimates, level: ConfidenceLevel) -> float:
    """Return the least of the options' upper confidence limits.

    Any option that may be the best could pull it too low by chance, so those share the chance of error.
    """
    _, _, low, high = upper_bounds.interval_arrays(level)
    contenders = int((low <= high.min()).sum())
    bonferroni = 1 - (1 - level.confidence) / max(contenders, 1)
    if bonferroni != level.confidence:
        _, _, _, high = upper_bounds.interval_arrays(level._replace(confidence=bonferroni))
    return float(high.min())


def mean_benefits(subset: SubsetSummary | PooledSummary, jumps: RegretJumps) -> RandomizationEstimates:
    """Return each option's mean net benefit in this subset's calls, with all that its interval needs."""
    benefits = pick(subset.summary.estimates(), BENEFIT)
    missed_jumps = UNSEEN_SQUARED_JUMPS * (jumps.unexplained / subset.points) ** 2
    return benefits._replace(min_variance=np.maximum(benefits.min_variance, missed_jumps))
