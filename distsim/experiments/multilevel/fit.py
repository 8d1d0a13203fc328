"""This module fits a multilevel run's variances, and the bias that its finest level leaves.

Multilevel Monte Carlo (Giles 2008) assumes that the mean and the variance of fine - coarse fall geometrically
with the level l:

    |mean_l| = c1 * 2 ** (-bias_decay.rate * l),    variance_l = c2 * 2 ** (-variance_decay.rate * l)

The bias of the finest level L is minus the sum of the means after it. With ratio = 2 ** -rate, that is

    bias = -mean_L * ratio / (1 - ratio)

The safeguards here are distsim's own. They guard against variances that are too small because large
differences are rare, and against rates that are too fast. docs/honesty.md has the coverage that they give.
"""

from math import inf, sqrt
from typing import NamedTuple

import numpy as np

from distsim.experiments.multilevel.hierarchy import LevelHierarchy
from distsim.experiments.multilevel.levels import DIFFERENCE, FINE, MIN_LEVELS, fit_variance_decay
from distsim.stats import Array, decay
from distsim.stats.decay import DecayRate

EULER_RATE = 1.0  # In Euler's scheme, both the bias and the variance halve from one level to the next.
# Fine and coarse count as close up to this `MultilevelFit.relative_gap`. A smooth output's gap is a few
# hundredths from the first levels on, whereas an indicator's is larger.
CLOSE_GAP = 0.1

# A measured variance is believed down to this share of what the decay predicts. A larger share would guard
# better against rare differences, but would waste calls on a variance that truly falls fast.
_MIN_SHARE_OF_PREDICTED = 0.5
# The bias is extrapolated from each of this many means, since the last alone may be near 0 by chance, or
# because the means are changing sign.
_EXTRAPOLATED_LEVELS = 3
# The bias is assumed to fall at least at these rates. A lower floor is safer, but widens the interval.
_MIN_RATE = 0.5  # This is the rate of a path's maximum, which is among the slowest common outputs.
_MIN_RATE_WHILE_COARSE = 0.25  # The same output converges more slowly while its steps are still coarse.
_MIN_MEASURED_RATE = 0.1  # This floor applies once the measured rate is clearly below _MIN_RATE.


class DiscretizationBias(NamedTuple):
    """The estimated bias of the finest level: its mean, less the limit."""

    size: float  # with its sign
    stderr: float
    ratio: float  # of each further level's bias to the one before
    has_known_sign: bool  # False if the recent means have changed sign

    @property
    def half_width(self) -> float:
        """Return what the bias adds to the half-width. If its sign is known, it moves only one end."""
        return abs(self.size) / 2 if self.has_known_sign else abs(self.size)

    @property
    def significant_half_width(self) -> float:
        """Return the same for the part of the bias that is not noise: sqrt(size**2 - stderr**2), or 0."""
        size = sqrt(max(self.size * self.size - self.stderr * self.stderr, 0.0))
        return self._replace(size=size).half_width


class MultilevelFit(NamedTuple):
    """The variances, the bias and the rates of decay that the levels so far imply."""

    variances: Array  # of one call at each level in use, raised to their lower bounds
    bias: DiscretizationBias
    bias_decay: DecayRate | None  # of the recent levels' means
    variance_decay: DecayRate | None  # of the recent levels' variances
    variance_ratio: float  # of a level's variance to the one before, with that rate a standard error lower
    relative_gap: float  # the mean square of fine - coarse at the finest level, over the output's variance

    @property
    def has_variances(self) -> bool:
        """Return False if some variance is 0, or too large for a float."""
        return bool(((self.variances > 0) & (self.variances < inf)).all())


def fit_levels(hierarchy: LevelHierarchy) -> MultilevelFit:
    """Fit the variances and the bias of a hierarchy that has at least three levels."""
    recent = hierarchy.recent_levels
    variance_decay = fit_variance_decay(recent)
    variance_rate = max(variance_decay.rate - variance_decay.stderr, 0.0) if variance_decay else EULER_RATE
    variance_ratio = 2.0**-variance_rate
    variances = _bounded_variances(hierarchy, variance_ratio)
    relative_gap = _relative_gap(hierarchy, variances)

    means = np.array([level.mean() for level in recent])
    stderrs = np.sqrt(variances / hierarchy.counts)[-len(recent) :]
    bias_decay = decay.fit_rate(means, stderrs)
    min_rate = _min_bias_rate(bias_decay, variance_decay, relative_gap)
    rate = _conservative_bias_rate(means, stderrs, bias_decay, min_rate)
    bias = _extrapolate_bias(means, stderrs, rate, hierarchy.cost_rate)
    return MultilevelFit(variances, bias, bias_decay, variance_decay, variance_ratio, relative_gap)


def add_extrapolation_error(variances: Array, bias: DiscretizationBias) -> Array:
    """Return the levels' variances, with the last one inflated for the error in the extrapolated bias.

    An error in the last mean recurs in every mean that is extrapolated from it, so it has the weight
    1 + ratio + ratio**2 + ... = 1 / (1 - ratio).
    """
    return np.append(variances[:-1], variances[-1] / (1 - bias.ratio) ** 2)


def _bounded_variances(hierarchy: LevelHierarchy, ratio: float) -> Array:
    """Return each level's variance, bounded from below by what the level before it predicts.

    The prediction is that level's variance times ``ratio``. No bound exceeds the variance that one more call
    would add if its difference were as large as the whole range of the output.
    """
    output_range = hierarchy.output_range
    variances: list[float] = []
    predicted = inf  # Nothing predicts the variance of the coarsest level, nor of the first difference.
    for level in hierarchy.levels:
        measured = level.variance()
        from_one_more_call = output_range * output_range / level.n
        if not measured:
            variances.append(min(predicted, from_one_more_call))
        elif predicted < inf:
            lower_bound = min(_MIN_SHARE_OF_PREDICTED * predicted, from_one_more_call)
            variances.append(max(measured, lower_bound))
        else:
            variances.append(measured)
        predicted = inf if level.is_coarsest else variances[-1] * ratio
    return np.array(variances)


def _relative_gap(hierarchy: LevelHierarchy, variances: Array) -> float:
    """Return the mean square of fine - coarse at the finest level, over the variance of the output itself.

    A large difference may be too rare to have shown in few calls. So each of the last two levels is treated
    as if one more call had the largest difference of the recent levels. The result is at least half of what
    the level before the last gives.
    """
    recent = [level.moments for level in hierarchy.recent_levels]
    extremes = [(moments.low[DIFFERENCE], moments.high[DIFFERENCE]) for moments in recent]
    largest = float(np.abs(extremes).max()) or hierarchy.output_range
    mean_squares = [
        variance + level.mean() * level.mean() + largest * largest / level.n
        for variance, level in zip(variances[-2:], hierarchy.levels[-2:], strict=True)
    ]
    output_variance = max(level.variance(FINE) for level in hierarchy.levels[-MIN_LEVELS:])
    if not 0 < output_variance < inf:
        return inf
    return float(max(mean_squares[1], mean_squares[0] / 2) / output_variance)


def _min_bias_rate(bias_decay: DecayRate | None, variance_decay: DecayRate | None, gap: float) -> float:
    """Return the floor on the rate at which the bias is assumed to fall. ``gap`` is the relative gap."""
    if bias_decay and bias_decay.rate + bias_decay.stderr < _MIN_RATE:
        return _MIN_MEASURED_RATE
    if gap <= CLOSE_GAP:
        return _MIN_RATE
    # While fine and coarse are far apart, the means are assumed to fall no faster than the variances do.
    variance_rate = variance_decay.rate - variance_decay.stderr if variance_decay else 0.0
    return min(max(variance_rate, _MIN_RATE_WHILE_COARSE), _MIN_RATE)


def _conservative_bias_rate(means: Array, stderrs: Array, fitted: DecayRate | None, min_rate: float) -> float:
    """Return the fitted rate less a standard error, or a lower one if the last two means fall more slowly."""
    if fitted is None:
        return min_rate
    rate = fitted.rate - fitted.stderr
    if last_two := decay.fit_rate(means[-2:], stderrs[-2:]):
        rate = min(rate, last_two.rate + last_two.stderr)
    return max(rate, min_rate)


def _extrapolate_bias(means: Array, stderrs: Array, rate: float, cost_rate: float) -> DiscretizationBias:
    """Return the largest bias that any of the last few mean differences implies.

    A mean m, k levels before the last, implies m * 2 ** (-rate * k) at the last level, and
    ratio / (1 - ratio) times that for all later levels together. A fast decay may hide a slower one, so the
    rate in ``ratio`` is at most Euler's, or the cost's if that is higher.
    """
    means, stderrs = means[-_EXTRAPOLATED_LEVELS:], stderrs[-_EXTRAPOLATED_LEVELS:]
    ratio = 2.0 ** -min(rate, max(cost_rate, EULER_RATE))
    levels_before_last = np.arange(len(means))[::-1]
    factors = 2.0 ** (-rate * levels_before_last) * ratio / (1 - ratio)
    worst = int(np.abs(factors * means).argmax())
    clear_signs = set(np.sign(means[np.abs(means) > stderrs]))
    size, stderr = -float(factors[worst] * means[worst]), float(factors[worst] * stderrs[worst])
    return DiscretizationBias(size, stderr, ratio, has_known_sign=len(clear_signs) < 2)
