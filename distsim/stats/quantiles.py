"""A mergeable quantile sketch with guaranteed rank bounds.

The levels are known in advance, so the sketch keeps the order statistics near them and
only a coarse outline of the rest. Each kept value carries bounds on its rank, after
Greenwald and Khanna; the interval is read from the pessimistic side of those bounds.
"""

from bisect import bisect_left
from functools import lru_cache
from math import ceil, floor, sqrt
from typing import NamedTuple

import numpy as np

from distsim.stats import Array, batches, intervals, randomizations
from distsim.stats.intervals import ConfidenceLevel, Estimate

_WINDOW_SIGMAS = 7
_MOST_IN_WINDOW = 16_384
_OUTLINE = 65
_SETS = 16  # Sobol's must divide them evenly


class Sketch(NamedTuple):
    n: int
    values: Array  # distinct and increasing; the first and last are the extremes
    reached: Array  # at least this many observations are <= the value
    under: Array  # at most this many are < the value
    by_set: Array | None = None  # `reached` in each of some independent sets, if the observations are not


def reduce(values: Array, levels: tuple[float, ...]) -> Sketch:
    ordered = np.sort(values)
    kept = _distinct(ordered[_ranks(len(ordered), levels) - 1]) + 0.0  # one zero, whatever its sign
    return Sketch(len(ordered), kept, ordered.searchsorted(kept, "right"), ordered.searchsorted(kept))


def _distinct(ordered: Array) -> Array:
    """``np.unique`` would hash them, which takes several times as long."""
    is_new = np.ones(len(ordered), dtype=bool)
    np.not_equal(ordered[1:], ordered[:-1], out=is_new[1:])
    return np.asarray(ordered[is_new])


def with_sets(start: int, together: int, sketch: Sketch, values: Array) -> Sketch:
    """``values`` begin at index ``start``, and are dealt ``together`` at a time. Only finite ones count."""
    hands = batches.dealt(start, values, _SETS * together, np.nan).T.reshape(_SETS, -1)
    counts = [hand.searchsorted(sketch.values, "right") for hand in np.sort(hands, axis=1)]
    return sketch._replace(by_set=np.array(counts))


def merge(a: Sketch, b: Sketch, levels: tuple[float, ...]) -> Sketch:
    values = _distinct(np.sort(np.concatenate([a.values, b.values])))
    reached, under = (
        sum(np.append(0, s.reached)[s.values.searchsorted(values, "right")] for s in (a, b)),
        sum(np.append(s.under, s.n)[s.values.searchsorted(values)] for s in (a, b)),
    )
    reached, under = np.asarray(reached), np.asarray(under)
    keep = _distinct(reached.searchsorted(_ranks(a.n + b.n, levels)))
    by_set = None if a.by_set is None else _reached_by_set(a, values[keep]) + _reached_by_set(b, values[keep])
    return Sketch(a.n + b.n, values[keep], reached[keep], under[keep], by_set)


def _reached_by_set(sketch: Sketch, values: Array) -> Array:
    assert sketch.by_set is not None
    padded = np.hstack([np.zeros((_SETS, 1), dtype=np.int64), sketch.by_set])
    return padded[:, sketch.values.searchsorted(values, "right")]


@lru_cache(maxsize=16)  # a curve's entries share them
def _ranks(n: int, levels: tuple[float, ...]) -> Array:
    if n == 0:
        return np.zeros(0, dtype=np.int64)
    parts = [np.linspace(1, n, _OUTLINE).astype(np.int64)]
    for p in levels:
        reach = int(_WINDOW_SIGMAS * sqrt(n * p * (1 - p))) + 30
        step = ceil(2 * reach / _MOST_IN_WINDOW)
        parts.append(np.arange(max(int(n * p) - reach, 1), min(int(n * p) + reach, n) + 1, step))
    return np.sort(np.concatenate(parts))


@lru_cache(maxsize=64)
def _binomial_ranks(n: int, level: float, tail: float) -> tuple[int, int]:
    from scipy.special import betaincc

    def below(k: int) -> float:
        return float(betaincc(k + 1, n - k, level))  # P(Binomial(n, level) <= k)

    return bisect_left(range(n), tail, key=below), bisect_left(range(n), 1 - tail, key=below) + 1


def order_statistic(sketch: Sketch, level: float) -> float:
    return float(sketch.values[sketch.reached.searchsorted(max(ceil(sketch.n * level * (1 - 1e-15)), 1))])


def _ranks_by_sets(sketch: Sketch, level: float, confidence: ConfidenceLevel) -> tuple[int, int]:
    """Woodruff's: how many observations lie below the quantile is known as well as the sets agree on it."""
    assert sketch.by_set is not None
    sizes, at = sketch.by_set[:, -1], int(sketch.values.searchsorted(order_statistic(sketch, level)))
    below = sketch.by_set[:, max(at - 1, 0) : at + 1].T  # ties may put the quantile on either side
    errors = (below - np.outer(below.sum(axis=1) / sketch.n, sizes))[:, sizes > 0]
    if (sets := errors.shape[1]) < 2:
        return 0, sketch.n + 1
    variance = float((errors**2).sum(axis=1).max()) * sets / (sets - 1)
    skew = (1 - 2 * level) / sqrt(sketch.n * level * (1 - level))
    count = intervals.interval(
        sketch.n * level,
        max(variance, randomizations.UNSEEN_JUMPS),
        sets - 1,
        confidence,
        skew=skew,
        variance_of_variance=2 / (sets - 1),
    )
    assert count.low is not None and count.high is not None
    return floor(count.low + 0.5), ceil(count.high + 0.5)


def estimate(sketch: Sketch, level: float, confidence: float, sequential: bool = False) -> Estimate:
    """The order statistic at ``level``. Independent observations get the exact binomial interval."""
    n = sketch.n
    if n == 0:
        return Estimate()
    from scipy.special import ndtri  # slow to import, and workers do not need it

    tail = (1 - confidence) / 2
    lower, upper = _binomial_ranks(n, level, tail)
    reach = float(ndtri(1 - tail))
    if sketch.by_set is not None and lower >= 1 and upper <= n:
        lower, upper = _ranks_by_sets(
            sketch, level, ConfidenceLevel(confidence, sequential, has_few_clusters=True)
        )
        reach = intervals.student(_SETS - 1, confidence)
    value = order_statistic(sketch, level)
    low = float(sketch.values[sketch.under.searchsorted(lower) - 1]) if lower >= 1 else None
    high = float(sketch.values[sketch.reached.searchsorted(upper)]) if upper <= n else None
    if low is None or high is None:
        return Estimate(value, None, low, high)
    return Estimate(value, (high - low) / (2 * reach), low, high)
