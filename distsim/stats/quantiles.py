"""Estimate quantiles from a mergeable sketch, whose values carry guaranteed bounds on their ranks.

The bounds are in the manner of the Greenwald-Khanna sketch. But the quantiles' levels p are known in advance,
so this sketch keeps a *window* of the order statistics near each, and only a coarse *outline* of the rest.

The estimate of the p quantile of n observations is the order statistic of rank ceil(n * p). Its interval runs
between two other order statistics, each read from the pessimistic side of the rank bounds:

- For independent observations, their ranks are quantiles of Binomial(n, p), which is exact for any law.
- For Sobol points and antithetic pairs, it is Woodruff's interval. The ranks are the ends of a Student
  interval for the count below the quantile. Its variance comes from independent *randomizations*, which are
  scramblings of the points or groups of the pairs.
"""

from bisect import bisect_left
from functools import lru_cache
from math import ceil, floor, sqrt
from typing import NamedTuple

import numpy as np

from distsim.stats import Array, batches, intervals, randomizations
from distsim.stats.intervals import ConfidenceLevel, Estimate

# The next four are judgements that trade memory against the tightness of the rank bounds.
# The window of ranks kept around n * p reaches this many binomial standard deviations each way, so that the
# final interval almost surely lies inside the window of every part that is merged.
_WINDOW_SIGMAS = 7
_WINDOW_MARGIN = 30  # further ranks each way, for small counts, where the binomial law is far from normal
_MAX_RANKS_IN_WINDOW = 16_384  # a wider window is thinned evenly
_OUTLINE_RANKS = 65  # evenly spaced from the least value to the greatest, in case the window misses
# Dependent rows are counted in this many independent parts, each of which is treated as one randomization.
# The number of scramblings of Sobol points must be a multiple of this, so that none is split between parts.
_RANDOMIZATIONS = 16


class QuantileSketch(NamedTuple):
    """Some of the order statistics of n observations, with bounds on their ranks."""

    n: int
    values: Array  # distinct and increasing; the first and the last are the extremes
    min_at_or_below: Array  # for each value, at least this many observations are at or below it
    max_below: Array  # for each value, at most this many are below it
    # (randomizations, values): `min_at_or_below` within each randomization; None for independent rows.
    by_randomization: Array | None = None


def reduce(values: Array, levels: tuple[float, ...]) -> QuantileSketch:
    """Return the sketch of these observations, for the quantiles at ``levels``."""
    ordered = np.sort(values)
    kept = _distinct(ordered[_ranks_to_keep(len(ordered), levels) - 1]) + 0.0  # turns -0.0 into 0.0
    return QuantileSketch(len(ordered), kept, ordered.searchsorted(kept, "right"), ordered.searchsorted(kept))


def with_randomization_counts(
    start: int, run_length: int, sketch: QuantileSketch, values: Array
) -> QuantileSketch:
    """Return the sketch of ``values`` with its counts in each randomization added. Only finite values count.

    The first value has the index ``start``. They go to the randomizations in turn, ``run_length`` at a time.
    """
    by_turn = batches.split_by_remainder(start, values, _RANDOMIZATIONS * run_length, np.nan)
    by_randomization = np.sort(by_turn.T.reshape(_RANDOMIZATIONS, -1), axis=1)
    counts = [ordered.searchsorted(sketch.values, "right") for ordered in by_randomization]
    return sketch._replace(by_randomization=np.array(counts))


def merge(a: QuantileSketch, b: QuantileSketch, levels: tuple[float, ...]) -> QuantileSketch:
    """Return the sketch of the observations of both, by adding their rank bounds and thinning the values."""
    values = _distinct(np.sort(np.concatenate([a.values, b.values])))
    at_or_below = _min_count_at_or_below(a, values) + _min_count_at_or_below(b, values)
    below = _max_count_below(a, values) + _max_count_below(b, values)
    keep = _distinct(at_or_below.searchsorted(_ranks_to_keep(a.n + b.n, levels)))
    kept = values[keep]
    by_randomization = None
    if a.by_randomization is not None:
        by_randomization = _counts_by_randomization(a, kept) + _counts_by_randomization(b, kept)
    return QuantileSketch(a.n + b.n, kept, at_or_below[keep], below[keep], by_randomization)


def _min_count_at_or_below(sketch: QuantileSketch, values: Array) -> Array:
    """Return, for any values, a lower bound on the number of observations at or below each."""
    return np.append(0, sketch.min_at_or_below)[sketch.values.searchsorted(values, "right")]


def _max_count_below(sketch: QuantileSketch, values: Array) -> Array:
    """Return, for any values, an upper bound on the number of observations below each."""
    return np.append(sketch.max_below, sketch.n)[sketch.values.searchsorted(values)]


def _counts_by_randomization(sketch: QuantileSketch, values: Array) -> Array:
    """Return ``_min_count_at_or_below`` within each randomization, shaped (randomizations, values)."""
    assert sketch.by_randomization is not None
    padded = np.hstack([np.zeros((_RANDOMIZATIONS, 1), dtype=np.int64), sketch.by_randomization])
    return padded[:, sketch.values.searchsorted(values, "right")]


def _distinct(ordered: Array) -> Array:
    """Drop the repeats from sorted values. ``np.unique`` would hash them, which is several times slower."""
    is_new = np.ones(len(ordered), dtype=bool)
    np.not_equal(ordered[1:], ordered[:-1], out=is_new[1:])
    return np.asarray(ordered[is_new])


@lru_cache(maxsize=16)  # the entries of a curve all ask for the same ranks
def _ranks_to_keep(n: int, levels: tuple[float, ...]) -> Array:
    """Return the sorted ranks, from 1, of the outline and of the window around each level."""
    if n == 0:
        return np.zeros(0, dtype=np.int64)
    ranks = [np.linspace(1, n, _OUTLINE_RANKS).astype(np.int64)]
    for p in levels:
        centre = int(n * p)
        radius = int(_WINDOW_SIGMAS * sqrt(n * p * (1 - p))) + _WINDOW_MARGIN
        step = ceil(2 * radius / _MAX_RANKS_IN_WINDOW)
        ranks.append(np.arange(max(centre - radius, 1), min(centre + radius, n) + 1, step))
    return np.sort(np.concatenate(ranks))


def order_statistic(sketch: QuantileSketch, level: float) -> float:
    """Return the least kept value whose rank is sure to be at least ceil(n * level)."""
    rank = max(ceil(sketch.n * level * (1 - 1e-15)), 1)  # so that a whole number is not rounded up
    return float(sketch.values[sketch.min_at_or_below.searchsorted(rank)])


def estimate(sketch: QuantileSketch, level: float, confidence: float, sequential: bool = False) -> Estimate:
    """Return the quantile at ``level`` with its interval. An end that lies beyond the sample is None.

    The standard error is the one that the interval's length implies.
    """
    n = sketch.n
    if n == 0:
        return Estimate()
    from scipy.special import ndtri  # slow to import, and workers do not need it

    tail = (1 - confidence) / 2
    low_rank, high_rank = _binomial_ranks(n, level, tail)
    critical_value = float(ndtri(1 - tail))
    if sketch.by_randomization is not None and low_rank >= 1 and high_rank <= n:
        confidence_level = ConfidenceLevel(confidence, sequential, has_few_randomizations=True)
        low_rank, high_rank = _woodruff_ranks(sketch, level, confidence_level)
        critical_value = intervals.student_quantile(_RANDOMIZATIONS - 1, confidence)
    value = order_statistic(sketch, level)
    low = float(sketch.values[sketch.max_below.searchsorted(low_rank) - 1]) if low_rank >= 1 else None
    high = float(sketch.values[sketch.min_at_or_below.searchsorted(high_rank)]) if high_rank <= n else None
    if low is None or high is None:
        return Estimate(value, None, low, high)
    return Estimate(value, (high - low) / (2 * critical_value), low, high)


@lru_cache(maxsize=64)
def _binomial_ranks(n: int, level: float, tail: float) -> tuple[int, int]:
    """Return the ranks of the exact interval's ends, each of which fails with a chance of up to ``tail``."""
    from scipy.special import betaincc

    def binomial_cdf(k: int) -> float:
        return float(betaincc(k + 1, n - k, level))

    low_rank = bisect_left(range(n), tail, key=binomial_cdf)
    high_rank = bisect_left(range(n), 1 - tail, key=binomial_cdf) + 1
    return low_rank, high_rank


def _woodruff_ranks(sketch: QuantileSketch, level: float, confidence: ConfidenceLevel) -> tuple[int, int]:
    """Return the ranks of the ends of Woodruff's interval, from how well the randomizations' counts agree."""
    assert sketch.by_randomization is not None
    sizes = sketch.by_randomization[:, -1]
    index = int(sketch.values.searchsorted(order_statistic(sketch, level)))
    # Ties may put the quantile on either side of the estimate. So the counts are taken both at it and at the
    # value before it, and the larger of their variances is used.
    counts = sketch.by_randomization[:, max(index - 1, 0) : index + 1].T
    expected = np.outer(counts.sum(axis=1) / sketch.n, sizes)
    residuals = (counts - expected)[:, sizes > 0]
    df = residuals.shape[1] - 1
    if df < 1:
        return 0, sketch.n + 1
    variance = float((residuals**2).sum(axis=1).max()) * (df + 1) / df
    variance = max(variance, randomizations.UNSEEN_SQUARED_JUMPS)  # in case all the counts agree by chance
    binomial_skew = (1 - 2 * level) / sqrt(sketch.n * level * (1 - level))
    count = intervals.interval(
        sketch.n * level, variance, df, confidence, skew=binomial_skew, variance_of_variance=2 / df
    )
    assert count.low is not None and count.high is not None
    return floor(count.low + 0.5), ceil(count.high + 0.5)
