"""Estimate means and their intervals from independent randomizations, inside which the rows are dependent.

A randomization is one scrambling of a point set, as in randomized quasi-Monte Carlo, or one antithetic pair.
With R of them, whose means are m_r, the overall mean m has the estimated variance

    sum((m_r - m)**2) / (R * (R - 1)),

and Student's interval has R - 1 degrees of freedom. The code holds the ``errors`` e_r = w_r * (m_r - m),
where w_r is a randomization's share of the rows: 1 / R, unless failures leave them with unequal counts. The
variance is then sum(e_r**2) * R / (R - 1).

A few randomizations can agree by chance and be wrong together. So distsim adds three allowances of its own:
for a *jump*, or discontinuity, of the output that all of them miss, for ties among their means, and for a
skewness that shows only in the single rows. A row is the outputs at one point.
"""

from collections.abc import Sequence
from math import sqrt
from typing import NamedTuple

import numpy as np

from distsim.stats import Array, FloatOrArray, intervals
from distsim.stats.batches import Batches
from distsim.stats.jumps import medians
from distsim.stats.moments import DistributionShapes

# Evenly spread points can all fall on the same side of a jump. By the rule of three, the total of the rows
# may then be wrong by up to three jumps. So its variance is never taken as less than this many squared jumps,
# with which a 95% interval from 16 randomizations reaches that far: 2.13 * sqrt(2) = 3.
UNSEEN_SQUARED_JUMPS = 2.0
_OUTLIER_RATIO = 40  # in median deviations; an exponential tail reaches it less than once in 10,000
_MIN_SIZE_FOR_OUTLIER = 12  # randomizations; the median deviation of fewer is too often near 0
_TIE_TOLERANCE = 1e-9  # means that differ by less than this share of one point's effect differ by rounding


class Randomizations(NamedTuple):
    """The means of some outputs, with their errors split among the randomizations."""

    mean: Array  # (outputs,): over the rows in which each output is defined, or NaN if it never is
    errors: Array  # (outputs, randomizations): the e_r

    @property
    def size(self) -> int:
        """Return the number of randomizations, R."""
        return int(self.errors.shape[1])

    def covariance(self, rows: Sequence[int], columns: Sequence[int]) -> Array:
        """Return the block of the covariance matrix of the means for these outputs."""
        products = np.einsum("ak,bk->ab", self.errors[list(rows)], self.errors[list(columns)])
        return np.asarray(products * self.size / max(self.size - 1, 1))


def pool(batches: Batches, undefined: Sequence[int] = ()) -> Randomizations:
    """Return the overall means and the errors, from one batch for each randomization. Empty ones are dropped.

    The outputs in ``undefined`` may lack a value in some rows, where they count as 0. After the means of the
    outputs, ``batches`` has for each of these the share of the rows in which it is defined.
    """
    nonempty = batches.n > 0
    width = len(batches.mean) - len(undefined)
    means, counts = batches.mean[:width, nonempty], batches.n[nonempty]
    with np.errstate(all="ignore"):
        mean, errors = _weighted_mean(means, counts / counts.sum(), means[:, :1])
        if partial := list(undefined):
            defined_shares = batches.mean[width:, nonempty]
            defined_counts = np.round(counts * defined_shares)
            defined_means = np.where(defined_counts > 0, means[partial] / defined_shares, 0.0)
            weights = defined_counts / defined_counts.sum(axis=1, keepdims=True)
            origin = np.take_along_axis(defined_means, defined_counts.argmax(axis=1)[:, None], axis=1)
            mean[partial], partial_errors = _weighted_mean(defined_means, weights, origin)
            errors[partial] = np.where(defined_counts > 0, partial_errors, 0.0)
    return Randomizations(mean, errors)


def _weighted_mean(means: Array, weights: Array, origin: Array) -> Randomizations:
    """Pool the means. They are measured from one of them, the ``origin``, so that a constant stays exact."""
    mean = origin + ((means - origin) * weights).sum(axis=1, keepdims=True)
    return Randomizations(mean[:, 0], (means - mean) * weights)


def mean_by_counts(means: Array, counts: Array) -> Array:
    """Return the overall means, from means shaped (outputs, randomizations) and each randomization's count.

    This differs from ``pool`` only in its rounding, on which the exact results of nested runs depend.
    """
    return np.asarray(means[:, 0] + ((means - means[:, :1]) * counts).sum(axis=1) / counts.sum())


def shapes(errors: Array) -> DistributionShapes:
    """Return the variance of each overall mean, and the skewness and kurtosis of one randomization's mean.

    ``errors`` has the shape (outputs, randomizations).
    """
    size = errors.shape[1]
    with np.errstate(all="ignore"):
        squares = (errors * errors).sum(axis=1)
        standardized = errors / np.sqrt(np.where(squares > 0, squares, np.inf) / size)[:, None]
        cubes = standardized * standardized * standardized
    kurtosis = np.where(squares > 0, (cubes * standardized).sum(axis=1) / size, 3.0)
    return DistributionShapes(squares * size / max(size - 1, 1), cubes.sum(axis=1) / size, kurtosis)


def variances(errors: Array) -> Array:
    """Return the variances of the overall means, from errors whose last axis is the randomization."""
    return shapes(errors.reshape(-1, errors.shape[-1])).variance.reshape(errors.shape[:-1])


# The three allowances


def min_variance_share(kurtosis: FloatOrArray, n: int) -> FloatOrArray:
    """Return the least variance of a mean, for unseen jumps, as a share of its variance from n i.i.d. rows.

    For an output with two values, the squared jump is its variance times (kurtosis + 3). The same is assumed
    for any other output.
    """
    return np.minimum(UNSEEN_SQUARED_JUMPS * (kurtosis + 3) / n, 1.0)  # type: ignore[no-any-return]


def jump_variance(jump: Array, n: int) -> Array:
    """Return the least variance of a mean of n rows, for an output that is known to jump by this much."""
    return np.asarray(UNSEEN_SQUARED_JUMPS * (jump / n) ** 2)


def outlying_deviation(errors: Array) -> Array:
    """Return how far the furthest randomization lies from the median, where that can only be a jump, else 0.

    ``errors`` has the shape (outputs, randomizations).
    """
    deviations = np.abs(errors - medians(errors)[:, None])
    furthest = deviations.max(axis=1)
    is_outlier = furthest > _OUTLIER_RATIO * medians(deviations)
    return np.where(is_outlier & (errors.shape[1] >= _MIN_SIZE_FOR_OUTLIER), furthest, 0.0)


def tie_variance(values: Array, point_effect: Array) -> Array:
    """Return the variance to add where most randomizations tie, as they can if the output is a step function.

    ``values`` has the shape (outputs, randomizations). One more point beyond the step would break the tie,
    and would move each output's mean by ``point_effect``. So the variance to add is the square of that.
    """
    are_apart = np.diff(np.sort(values, axis=1), axis=1) > _TIE_TOLERANCE * point_effect[:, None]
    is_mostly_tied = 2 * are_apart.sum(axis=1) < values.shape[1] - 1
    return np.where(is_mostly_tied, point_effect**2, 0.0)


def larger_skewness(from_randomizations: Array, from_rows: Array) -> Array:
    """Return whichever is further from 0, since a few randomizations may hide a skew that the rows show."""
    return np.where(np.abs(from_randomizations) > np.abs(from_rows), from_randomizations, from_rows)


class RandomizationEstimates(NamedTuple):
    """Several estimates from the same randomizations, with all that their intervals need."""

    value: Array  # (estimates,)
    errors: Array  # (estimates, randomizations): the e_r
    min_variance: Array  # the allowance for unseen jumps, below which no variance is taken
    skew_of_rows: Array  # the skewness that the estimates would have if the rows were independent

    def interval_arrays(self, level: intervals.ConfidenceLevel) -> Array:
        """Return the value, stderr, low and high of each estimate, with the shape (4, estimates)."""
        shape = shapes(self.errors)
        size = self.errors.shape[1]
        return intervals.interval_arrays(
            self.value,
            np.maximum(shape.variance, self.min_variance),
            np.full(len(self.value), size - 1.0),
            level._replace(has_few_randomizations=True),
            skew=larger_skewness(shape.skewness / size**0.5, self.skew_of_rows),
            variance_of_variance=(shape.kurtosis - 1) / size,
        )


# The functions below take one value for each randomization, and weight the values equally.


def scaled_deviations(values: Array) -> Array:
    """Return the values' deviations, scaled so that their squares add up to the variance of their mean."""
    return np.asarray((values - values.mean()) / sqrt(len(values) * (len(values) - 1)))


def variance_of_mean(values: Array, point_effect: float = 0.0) -> float:
    """Return the variance of the values' mean, with the allowance for ties that ``tie_variance`` gives."""
    ties = tie_variance(values[None, :], np.array([point_effect]))
    return float((scaled_deviations(values) ** 2).sum() + ties[0])


def mean_and_stderr(values: Array) -> tuple[float, float]:
    """Return the mean of the values, and its standard error."""
    return float(values.mean()), sqrt(variance_of_mean(values))
