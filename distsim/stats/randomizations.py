"""Means and intervals from independent randomizations, inside which the rows depend on each other.

A randomization is one scrambling of a point set, or one antithetic pair. With R of them, whose means are m_r,
the mean m has the variance sum((m_r - m)**2) / (R * (R - 1)), and Student's interval has R - 1 degrees of
freedom. If failures leave them with unequal counts, each is weighted by its count.

A few randomizations can agree by chance and be wrong together, so there are three allowances: for a jump that
all of them miss, for ties among them, and for a skewness that only the rows show.
"""

from collections.abc import Sequence
from math import sqrt
from typing import NamedTuple, TypeVar

import numpy as np

from distsim.stats import Array, intervals
from distsim.stats.batches import Batches
from distsim.stats.moments import Shapes

Figure = TypeVar("Figure", float, Array)

# Evenly spread points can all fall on the same side of a jump. By the rule of three, up to three rows may
# have missed it. A total whose variance is this many squared jumps has an interval that reaches so far.
UNSEEN_JUMPS = 2.0
_TIED = 1e-9  # of one point's effect: randomizations that differ by less agree but for rounding


class Randomizations(NamedTuple):
    """The means of some outputs, and their errors split among the randomizations."""

    mean: Array  # of each output, where it is defined; NaN if it never is
    errors: Array  # by output and randomization: what that adds to the error of the mean

    @property
    def size(self) -> int:
        return int(self.errors.shape[1])

    def covariance(self, rows: Sequence[int], columns: Sequence[int]) -> Array:
        """Return the covariances of the means of these outputs."""
        products = np.einsum("ak,bk->ab", self.errors[list(rows)], self.errors[list(columns)])
        return np.asarray(products * self.size / max(self.size - 1, 1))


def pool(batches: Batches, undefined: Sequence[int] = ()) -> Randomizations:
    """Pool the batches, each of which is a randomization.

    After the outputs, ``batches`` has the share of its rows in which each of ``undefined`` has a value.
    """
    used, width = batches.n > 0, len(batches.mean) - len(undefined)
    means, counts = batches.mean[:width, used], batches.n[used]
    with np.errstate(all="ignore"):
        mean, errors = _weighted(means, counts / counts.sum(), means[:, :1])
        if partial := list(undefined):
            shares = batches.mean[width:, used]
            counts = np.round(counts * shares)
            means = np.where(counts > 0, means[partial] / shares, 0.0)
            origin = np.take_along_axis(means, counts.argmax(axis=1)[:, None], axis=1)
            mean[partial], partial_errors = _weighted(
                means, counts / counts.sum(axis=1, keepdims=True), origin
            )
            errors[partial] = np.where(counts > 0, partial_errors, 0.0)
    return Randomizations(mean, errors)


def _weighted(means: Array, weights: Array, origin: Array) -> Randomizations:
    """Measure from one of the means, the ``origin``, so that a constant stays exact."""
    mean = origin + ((means - origin) * weights).sum(axis=1, keepdims=True)
    return Randomizations(mean[:, 0], (means - mean) * weights)


def mean_by_counts(means: Array, counts: Array) -> Array:
    """Return the mean that ``pool`` gives, with the rounding that the seeds of nested runs fix."""
    return np.asarray(means[:, 0] + ((means - means[:, :1]) * counts).sum(axis=1) / counts.sum())


def shapes(errors: Array) -> Shapes:
    """Return, for each row of errors, the mean's variance, and one randomization's skewness and kurtosis."""
    with np.errstate(all="ignore"):
        size, squares = errors.shape[1], (errors * errors).sum(axis=1)
        standard = errors / np.sqrt(np.where(squares > 0, squares, np.inf) / size)[:, None]
        cubes = standard * standard * standard
    kurtosis = np.where(squares > 0, (cubes * standard).sum(axis=1) / size, 3.0)
    return Shapes(squares * size / max(size - 1, 1), cubes.sum(axis=1) / size, kurtosis)


def variances(errors: Array) -> Array:
    """Return the variances of means whose errors lie along the last axis."""
    return shapes(errors.reshape(-1, errors.shape[-1])).variance.reshape(errors.shape[:-1])


# The three allowances


def least_share(kurtosis: Figure, n: int) -> Figure:
    """Return the share of the variance of independent rows that an unseen jump could still cause.

    An output of two values has a squared jump of its variance times (kurtosis + 3). Others are taken to.
    """
    return np.minimum(UNSEEN_JUMPS * (kurtosis + 3) / n, 1.0)  # type: ignore[no-any-return]


def tie_variance(values: Array, one_point: Array) -> Array:
    """Return the variance to add where most randomizations tie, as they can for a step with no noise.

    ``values`` is by output and randomization. One point more, which moves a mean by ``one_point``, would part
    them.
    """
    are_apart = np.diff(np.sort(values, axis=1), axis=1) > _TIED * one_point[:, None]
    is_mostly_tied = 2 * are_apart.sum(axis=1) < values.shape[1] - 1
    return np.where(is_mostly_tied, one_point**2, 0.0)


def larger_skewness(of_randomizations: Array, of_rows: Array) -> Array:
    """Return whichever is further from 0, since a few randomizations may hide a skew that the rows show."""
    return np.where(np.abs(of_randomizations) > np.abs(of_rows), of_randomizations, of_rows)


class Means(NamedTuple):
    """Several estimates from the same randomizations, with all that their intervals need."""

    value: Array
    errors: Array  # by estimate and randomization
    least_variance: Array  # the allowance for unseen jumps
    skew_of_rows: Array  # the estimates' skewness, if the rows were independent

    def figures(self, level: intervals.ConfidenceLevel) -> Array:
        """Return rows of value, stderr, low and high, with a column for each estimate."""
        shape, size = shapes(self.errors), self.errors.shape[1]
        return intervals.many(
            self.value,
            np.maximum(shape.variance, self.least_variance),
            np.full(len(self.value), size - 1.0),
            level._replace(has_few_clusters=True),
            skew=larger_skewness(shape.skewness / size**0.5, self.skew_of_rows),
            variance_of_variance=(shape.kurtosis - 1) / size,
        )


# These take one value for each randomization, and weight them equally.


def error_parts(values: Array) -> Array:
    """Return each one's part in the error of their mean. The squares add up to its variance."""
    return np.asarray((values - values.mean()) / sqrt(len(values) * (len(values) - 1)))


def variance_of_mean(values: Array, one_point: float = 0.0) -> float:
    """Return the variance of their mean, with the allowance for ties."""
    ties = tie_variance(values[None, :], np.array([one_point]))
    return float((error_parts(values) ** 2).sum() + ties[0])


def mean_and_stderr(values: Array) -> tuple[float, float]:
    return float(values.mean()), sqrt(variance_of_mean(values))
