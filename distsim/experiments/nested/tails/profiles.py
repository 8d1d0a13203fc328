"""This module measures the distribution of the outer points near each threshold, to plan the next stage.

The planner needs the probability of each side, the density at the threshold, and the inner noise there. For
a quantile it also needs a *bracket*: a wide confidence interval in which the threshold is expected to lie.
The bracket comes from the stage's own estimate, or from order statistics if the stage has no good one.
For a step function, all this refers to the difference between the two sides of its comparison.
"""

from math import isfinite, log, sqrt
from typing import NamedTuple

import numpy as np

from distsim.experiments.nested.catalogue import QuantileThreshold
from distsim.experiments.nested.tails.columns import MIN_POINTS_TO_MEASURE, NEAR_STDERRS, ColumnStatistics
from distsim.experiments.nested.tails.estimates import QuantileAndShortfall
from distsim.stats import quantiles

# The width of a bracket is a judgement. A narrow one may miss the quantile, which costs a stage its
# precision, and a wide one sends more points to the finest level.
_BRACKET_CONFIDENCE = 0.997  # for a bracket from order statistics
# A bracket around a stage's estimate reaches this many standard errors, plus this many times the bias.
_BRACKET_STDERRS = 4
_BRACKET_BIASES = 2
_TAIL_FIT_RATIO = 4  # between the tail probabilities of the two order statistics that give a density


class ThresholdProfile(NamedTuple):
    """The distribution over the outer points of their signed distances for one threshold."""

    mean: float
    std: float  # includes the inner noise at the levels where the points stopped
    noise: float  # the inner standard deviation near the threshold, at an effort of 1
    probability_above: float
    density: float = np.nan  # at the threshold; NaN if too few points were near it
    low: float = 0.0  # the bracket in which the threshold lies
    high: float = 0.0
    is_unbounded: bool = False  # whether the threshold may lie further out than any point so far
    share_in_bracket: float = 0.0  # of the points, which are always refined; for a shortfall, those above too
    shift: float = 0.0  # how far a significant bias still moves the threshold, at the finest level
    # The variance at an effort of 1 that the early levels imply, over that which the finest ones imply. It is
    # 1 if the inner variance falls like 1 / t, and less if it falls more slowly.
    noise_ratio: float = 1.0
    noise_ratio_stderr: float = np.inf


def _basic_profile(stats: ColumnStatistics, k: int, probability_above: float) -> ThresholdProfile:
    """Return the profile of threshold ``k`` without a density or a bracket."""
    last = stats.index.thresholds[k].last
    profile = ThresholdProfile(float(stats.mean[last]), stats.std(last), stats.noise(k), probability_above)
    ratio, stderr = stats.noise_ratio(k)
    return profile._replace(noise_ratio=ratio, noise_ratio_stderr=stderr)


def step_profile(stats: ColumnStatistics, k: int, probability_bias: float) -> ThresholdProfile:
    """Return the profile of a step's threshold ``k``, given the significant bias of its probability."""
    columns = stats.index.thresholds[k]
    profile = _basic_profile(stats, k, float(stats.mean[columns.is_above]))
    share_near = float(stats.mean[columns.is_near])
    if share_near * stats.n < MIN_POINTS_TO_MEASURE:
        return profile
    window = 2 * NEAR_STDERRS * stats.plan.thresholds[k].noise / sqrt(stats.plan.finest_effort(k))
    density = share_near / window
    return profile._replace(density=density, shift=probability_bias / density)


def quantile_profile(
    stats: ColumnStatistics, k: int, threshold: QuantileThreshold, estimates: QuantileAndShortfall
) -> ThresholdProfile:
    """Return the profile of a quantile's threshold ``k``."""
    sketch = stats.sketch(stats.index.thresholds[k].last)
    profile = _basic_profile(stats, k, 1 - threshold.probability)
    quantile = estimates.quantile
    if isfinite(quantile.variance) and quantile.events >= 2 * MIN_POINTS_TO_MEASURE:
        half_width = _BRACKET_STDERRS * sqrt(quantile.variance) + _BRACKET_BIASES * abs(quantile.bias)
        profile = profile._replace(low=quantile.value - half_width, high=quantile.value + half_width)
        profile = profile._replace(density=estimates.density, shift=quantile.significant_bias)
    else:
        profile = _with_bracket_from_ranks(profile, sketch, threshold.probability, stats.noise_at_finest(k))

    # At a point mass the density is huge, but the mean excess still gives the scale of the tail beyond it.
    mean_excess = estimates.shortfall.value - quantile.value
    if threshold.probability > 0.5 and mean_excess > 0:
        density = np.fmin(profile.density, profile.probability_above / mean_excess)
        profile = profile._replace(density=float(density))

    count_below = np.append(0, sketch.min_at_or_below)[sketch.values.searchsorted(profile.low)]
    count_to_high = np.append(sketch.max_below, sketch.n)[sketch.values.searchsorted(profile.high, "right")]
    count_to_end = sketch.n if threshold.shortfall_name else count_to_high  # a shortfall refines all above
    return profile._replace(share_in_bracket=float(count_to_end - count_below) / sketch.n)


def _with_bracket_from_ranks(
    profile: ThresholdProfile, sketch: quantiles.QuantileSketch, probability: float, noise: float
) -> ThresholdProfile:
    """Bracket the quantile between order statistics, widened by the inner ``noise``.

    If there are too few points to bound a side, the bracket extends past the most extreme point, by the
    distance between its two order statistics.
    """
    interval = quantiles.estimate(sketch, probability, _BRACKET_CONFIDENCE)
    low = float(sketch.values[0]) if interval.low is None else interval.low
    high = float(sketch.values[-1]) if interval.high is None else interval.high
    width = high - low
    return profile._replace(
        density=_density_from_ranks(sketch, probability),
        low=low - noise - width * (interval.low is None),
        high=high + noise + width * (interval.high is None),
        is_unbounded=interval.half_width is None,
    )


def _density_from_ranks(sketch: quantiles.QuantileSketch, probability: float) -> float:
    """Return the density at a quantile, from an exponential tail fitted to two order statistics, or NaN."""
    tail = min(probability, 1 - probability)
    far_tail = max(tail / 2, MIN_POINTS_TO_MEASURE / 2 / sketch.n)  # some points must lie beyond it
    near_tail = min(_TAIL_FIT_RATIO * far_tail, 0.5)
    if near_tail <= far_tail:
        return np.nan
    probabilities = (1 - far_tail, 1 - near_tail) if probability > 0.5 else (far_tail, near_tail)
    far, near = (quantiles.order_statistic(sketch, p) for p in probabilities)
    return tail * log(near_tail / far_tail) / abs(far - near) if far != near else np.nan
