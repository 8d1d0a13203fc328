"""Whether a sample's tail is so heavy that its variance may be infinite, judged from its extremes alone.

A tail that falls like x ** -index has a variance only if the index is above 2. Two estimators of 1 / index
must agree that it is not: Hill's, which is precise but takes any long tail for a power, and the shape of a
generalised Pareto law, which is noisy but does not. The limits come from the benchmark of honesty.
"""

from math import isqrt, sqrt
from typing import NamedTuple

import numpy as np

from distsim.stats import Array

KEPT = 513  # values at each end: a threshold, and enough beyond it to fix a shape to about 0.07
_BLOCKS, _FEWEST_TO_SIFT = 2 * KEPT, 8 * KEPT
_FEWEST = 16  # values in a tail
# Each limit is a shape, and so many times 1 / sqrt(the values in the tail) more.
_INFINITE_VARIANCE = 0.5
_NOT_EXPONENTIAL = 0.3
_LEAST_OUTER_SHAPE = 0.2  # in the outer quarter of the tail, where a mixture has left its gap behind
_LEAST_CONCENTRATION = 0.02  # kurtosis over n; below it, fifty values or more share the variance
_GRID = 30  # of Zhang and Stephens' estimator


class Evidence(NamedTuple):
    """How much it takes to warn."""

    hill_margin: float
    pareto_margin: float
    outer_share: (
        float  # of Hill's estimate, left in the tail's outer quarter. A busy period's tail thins out.
    )


USUAL = Evidence(3.0, 1.8, 0.7)
STRONG = Evidence(3.5, 1.8, 0.8)  # for an interval that allows for more by itself, or has it only as a part
SLIGHT = Evidence(0.5, 0.0, 0.5)  # if there is another reason to expect it


class Extremes(NamedTuple):
    """Each in increasing order. In a small sample they overlap."""

    least: Array
    greatest: Array


def reduce(values: Array) -> Extremes:
    if len(values) < _FEWEST_TO_SIFT:
        ordered = np.sort(values) + 0.0  # one zero, whatever its sign
        return Extremes(ordered[:KEPT], ordered[-KEPT:])
    # Enough values reach the middle one of the blocks' own extremes, and few pass it. So few need sorting.
    blocks = values[: len(values) - len(values) % _BLOCKS].reshape(-1, _BLOCKS)
    low, high = np.sort(blocks.min(axis=0))[KEPT - 1], np.sort(blocks.max(axis=0))[-KEPT]
    beyond = values.take(np.flatnonzero((values < low) | (values > high)))
    beyond = np.sort(np.concatenate([beyond, np.repeat([low, high], KEPT)])) + 0.0
    return Extremes(beyond[:KEPT], beyond[-KEPT:])


def outside(values: Array, earlier: Extremes, low: float, high: float) -> Extremes:
    """Only those that the extremes of ``earlier`` rows do not beat. They soon are few."""
    if min(map(len, earlier)) < KEPT:
        return reduce(values)
    floor, ceiling, none = earlier.least[-1], earlier.greatest[0], values[:0]
    least = values[values < floor] if low < floor else none
    greatest = values[values > ceiling] if high > ceiling else none
    return Extremes(np.sort(least)[:KEPT] + 0.0, np.sort(greatest)[-KEPT:] + 0.0)


def merge(a: Extremes, b: Extremes) -> Extremes:
    if not (len(b.least) or len(b.greatest)):
        return a
    least, greatest = (np.sort(np.concatenate(ends)) for ends in zip(a, b, strict=True))
    return Extremes(least[:KEPT], greatest[-KEPT:])


def heavy_index(extremes: Extremes, n: int, mean: float, kurtosis: float, needed: Evidence) -> float | None:
    """The tail index, if the variance may be infinite."""
    depth = min(n // 5, 3 * isqrt(n), KEPT - 1)  # as in Pareto smoothed importance sampling
    if depth < _FEWEST or not kurtosis > _LEAST_CONCENTRATION * n:
        return None
    least, greatest = extremes.least[: depth + 1], extremes.greatest[-depth - 1 :]
    trimmed_mean = (n * mean - least.sum() - greatest.sum()) / (n - 2 * depth - 2)
    centre = min(max(trimmed_mean, least[-1]), greatest[0])
    shapes = [_heavy_shape(tail, needed) for tail in (greatest - centre, centre - least[::-1])]
    return 1 / max(shapes) if any(shapes) else None


def _heavy_shape(tail: Array, needed: Evidence) -> float:
    """Of increasing distances from the centre; or 0 if they are not heavy."""
    if tail[0] <= 0:  # most values are the same, as most years have no claim
        beyond = tail[tail > 0]
        tail = beyond[len(beyond) // 2 :]
    if len(tail) <= _FEWEST:
        return 0.0
    outer, noise = tail[-(len(tail) // 4) - 1 :], 1 / sqrt(len(tail) - 1)
    if hill(tail) < _INFINITE_VARIANCE + needed.hill_margin * noise or hill(
        outer
    ) < needed.outer_share * hill(tail):
        return 0.0
    shape = pareto_shape(tail)
    is_heavy = (
        shape > _NOT_EXPONENTIAL + needed.pareto_margin * noise and pareto_shape(outer) > _LEAST_OUTER_SHAPE
    )
    return min(shape, hill(tail)) if is_heavy else 0.0


def hill(tail: Array) -> float:
    """Of increasing positive values, the first of which is the threshold."""
    return float(np.log(tail[1:] / tail[0]).mean())


def pareto_shape(tail: Array) -> float:
    """Of the excesses over the first value, by Zhang and Stephens' (2009) posterior mean."""
    excesses = tail[tail > tail[0]] - tail[0]
    if len(excesses) < 2:
        return 0.0
    excesses = excesses / excesses[-1]
    quartile = excesses[(len(excesses) - 1) // 4]
    rates = 1 + (1 - np.sqrt(_GRID / (np.arange(_GRID) + 0.5))) / (3 * quartile)
    rates = rates[rates != 0]
    shapes = np.log1p(-rates[:, None] * excesses).mean(axis=1)
    likelihoods = len(excesses) * (np.log(-rates / shapes) - shapes - 1)
    weights = np.exp(likelihoods - likelihoods.max())
    return float(np.log1p(-(rates * weights).sum() / weights.sum() * excesses).mean())
