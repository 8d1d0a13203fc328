"""Test whether a sample's tail is so heavy that its variance may be infinite, from its extreme values alone.

A tail with P(X > x) ~ x ** -index has a finite variance only if the index is above 2, that is, if its
*shape*, 1 / index, is below 1/2. Two estimators of the shape, from the k values beyond a threshold u, must
both find it large:

- Hill's estimator is mean(log(x_i / u)). It is precise, but takes any long tail for a power law.
- The Zhang-Stephens estimator fits a generalised Pareto law to the excesses x_i - u. It is noisy, but can
  tell a power law from an exponential tail.

The tail must also stay heavy in its *outer quarter*, the k / 4 most extreme values. This combination is
distsim's own, and its limits were chosen on the coverage benchmark, ``python -m benchmarks.honesty``. The
extreme values are kept in a summary that can be merged.
"""

from math import isqrt, sqrt
from typing import NamedTuple

import numpy as np

from distsim.stats import Array

KEPT = 513  # values at each end: a threshold, and enough beyond it to estimate a shape to about 0.07
_FILTER_BLOCKS = 2 * KEPT  # so that KEPT of the blocks' extremes lie at or beyond their median
_MIN_VALUES_TO_FILTER = 8 * KEPT  # fewer are simply sorted, since filtering them would save little
_MIN_TAIL_LENGTH = 16  # fewer values say too little of a shape

_INFINITE_VARIANCE_SHAPE = 0.5  # the limit for Hill's estimate, before its margin
_MIN_PARETO_SHAPE = 0.3  # the limit for the Pareto shape, before its margin; an exponential tail has 0
# The limit for the Pareto shape in the outer quarter. A mixture of light-tailed laws can seem heavy across
# the gap between its components, but not beyond that gap.
_MIN_OUTER_PARETO_SHAPE = 0.2
_MIN_KURTOSIS_PER_VALUE = 0.02  # with kurtosis / n below this, the variance is spread over 50 values or more
_PARETO_GRID_POINTS = 30  # over which the Zhang-Stephens estimator averages


class HeavyTailCriteria(NamedTuple):
    """The strength of the evidence that is needed to call a tail heavy."""

    # Each estimate must pass its limit by this many times 1 / sqrt(k), which is about its standard error.
    hill_margin: float
    pareto_margin: float
    # Hill's estimate in the outer quarter must be at least this share of that in the whole tail. This rules
    # out a tail that thins out towards its end, as that of a queue's busy period does.
    min_outer_share: float


USUAL_EVIDENCE = HeavyTailCriteria(3.0, 1.8, 0.7)  # for the mean of a fixed number of values
# This is for an interval that is already widened, as a sequential one is, or that rests only in part on the
# mean of these values.
STRONG_EVIDENCE = HeavyTailCriteria(3.5, 1.8, 0.8)
SLIGHT_EVIDENCE = HeavyTailCriteria(0.5, 0.0, 0.5)  # for when there is another reason to expect a heavy tail


class Extremes(NamedTuple):
    """The ``KEPT`` least and greatest values of a sample, each in increasing order. They may overlap."""

    least: Array
    greatest: Array


def reduce(values: Array) -> Extremes:
    """Return the extremes of these values."""
    if len(values) >= _MIN_VALUES_TO_FILTER:
        # Split the values into blocks. At least KEPT values are at or above the median of the blocks' maxima,
        # and few more, so only those need sorting. The same holds for the minima. Copies of the two cut-offs
        # take the place of the values that equal them.
        blocks = values[: len(values) - len(values) % _FILTER_BLOCKS].reshape(-1, _FILTER_BLOCKS)
        low = np.sort(blocks.min(axis=0))[KEPT - 1]
        high = np.sort(blocks.max(axis=0))[-KEPT]
        beyond = values.take(np.flatnonzero((values < low) | (values > high)))
        values = np.concatenate([beyond, np.repeat([low, high], KEPT)])
    ordered = np.sort(values) + 0.0  # turns -0.0 into 0.0
    return Extremes(ordered[:KEPT], ordered[-KEPT:])


def reduce_beyond(values: Array, earlier: Extremes, minimum: float, maximum: float) -> Extremes:
    """Return only those extremes of ``values`` that a merge with ``earlier`` could keep.

    Late in a run there are few or none, and the values' ``minimum`` and ``maximum`` often show that at once.
    """
    if min(map(len, earlier)) < KEPT:
        return reduce(values)
    low, high = earlier.least[-1], earlier.greatest[0]
    least = values[values < low] if minimum < low else values[:0]
    greatest = values[values > high] if maximum > high else values[:0]
    return Extremes(np.sort(least)[:KEPT] + 0.0, np.sort(greatest)[-KEPT:] + 0.0)


def merge(a: Extremes, b: Extremes) -> Extremes:
    """Return the extremes of the two samples together."""
    if not (len(b.least) or len(b.greatest)):
        return a
    least = np.sort(np.concatenate([a.least, b.least]))
    greatest = np.sort(np.concatenate([a.greatest, b.greatest]))
    return Extremes(least[:KEPT], greatest[-KEPT:])


def heavy_tail_index(
    extremes: Extremes, n: int, mean: float, kurtosis: float, needed: HeavyTailCriteria
) -> float | None:
    """Return the index of the heavier tail of n values if their variance may be infinite, and else None."""
    k = min(n // 5, 3 * isqrt(n), KEPT - 1)  # the length of a tail in Pareto smoothed importance sampling
    if k < _MIN_TAIL_LENGTH or not kurtosis > _MIN_KURTOSIS_PER_VALUE * n:
        return None
    least, greatest = extremes.least[: k + 1], extremes.greatest[-k - 1 :]
    # Hill's estimator depends on the origin, so each tail is measured from a robust centre.
    trimmed_mean = (n * mean - least.sum() - greatest.sum()) / (n - 2 * k - 2)
    centre = min(max(trimmed_mean, least[-1]), greatest[0])
    shapes = [_shape_if_heavy(tail, needed) for tail in (greatest - centre, centre - least[::-1])]
    return 1 / max(shapes) if any(shapes) else None


def _shape_if_heavy(tail: Array, needed: HeavyTailCriteria) -> float:
    """Return the shape of a tail, given as increasing distances from the centre, or 0 if it is not heavy."""
    if tail[0] <= 0:
        # Most values are the same, as when most years have no claim. Use the outer half of the others.
        positive = tail[tail > 0]
        tail = positive[len(positive) // 2 :]
    k = len(tail) - 1
    if k < _MIN_TAIL_LENGTH:
        return 0.0
    outer_quarter = tail[-(len(tail) // 4) - 1 :]
    noise = 1 / sqrt(k)
    by_hill = hill_shape(tail)
    if by_hill < _INFINITE_VARIANCE_SHAPE + needed.hill_margin * noise:
        return 0.0
    if hill_shape(outer_quarter) < needed.min_outer_share * by_hill:
        return 0.0
    by_pareto = pareto_shape(tail)
    is_power_law = by_pareto > _MIN_PARETO_SHAPE + needed.pareto_margin * noise
    if is_power_law and pareto_shape(outer_quarter) > _MIN_OUTER_PARETO_SHAPE:
        return min(by_pareto, by_hill)
    return 0.0


def hill_shape(tail: Array) -> float:
    """Return Hill's estimate of the shape, from increasing positive values whose first is the threshold."""
    return float(np.log(tail[1:] / tail[0]).mean())


def pareto_shape(tail: Array) -> float:
    """Return the Zhang-Stephens estimate of the shape, from increasing values whose first is the threshold.

    For theta = -shape / scale, the likeliest shape is mean(log(1 - theta * excess)). Theta is estimated by
    its posterior mean: an average over a grid of the prior's quantiles, weighted by the profile likelihood.
    """
    excesses = tail[tail > tail[0]] - tail[0]
    if len(excesses) < 2:
        return 0.0
    excesses = excesses / excesses[-1]
    quartile = excesses[(len(excesses) - 1) // 4]
    midpoints = np.arange(_PARETO_GRID_POINTS) + 0.5
    thetas = 1 + (1 - np.sqrt(_PARETO_GRID_POINTS / midpoints)) / (3 * quartile)
    thetas = thetas[thetas != 0]
    shapes = np.log1p(-thetas[:, None] * excesses).mean(axis=1)
    log_likelihoods = len(excesses) * (np.log(-thetas / shapes) - shapes - 1)
    weights = np.exp(log_likelihoods - log_likelihoods.max())
    theta = (thetas * weights).sum() / weights.sum()
    return float(np.log1p(-theta * excesses).mean())
