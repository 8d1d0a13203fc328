"""A mergeable quantile sketch with guaranteed rank bounds.

The levels are known in advance, so the sketch keeps the order statistics near them and
only a coarse outline of the rest. Each kept value carries bounds on its rank, after
Greenwald and Khanna; the interval is read from the pessimistic side of those bounds.
"""

from bisect import bisect_left
from functools import lru_cache
from math import ceil, sqrt
from typing import NamedTuple

import numpy as np

from distsim.stats import Array
from distsim.stats.intervals import Estimate

_WINDOW_SIGMAS = 7
_MOST_IN_WINDOW = 16_384
_OUTLINE = 65


class Sketch(NamedTuple):
    n: int
    values: Array  # distinct and increasing; the first and last are the extremes
    reached: Array  # at least this many observations are <= the value
    under: Array  # at most this many are < the value


def reduce(values: Array, levels: tuple[float, ...]) -> Sketch:
    ordered = np.sort(values) + 0.0  # one zero, whatever its sign
    kept = np.unique(ordered[_ranks(len(ordered), levels) - 1])
    return Sketch(len(ordered), kept, ordered.searchsorted(kept, "right"), ordered.searchsorted(kept))


def merge(a: Sketch, b: Sketch, levels: tuple[float, ...]) -> Sketch:
    values = np.union1d(a.values, b.values)
    reached, under = (
        sum(np.append(0, s.reached)[s.values.searchsorted(values, "right")] for s in (a, b)),
        sum(np.append(s.under, s.n)[s.values.searchsorted(values)] for s in (a, b)),
    )
    reached, under = np.asarray(reached), np.asarray(under)
    keep = reached.searchsorted(_ranks(a.n + b.n, levels))
    keep = np.unique(keep)
    return Sketch(a.n + b.n, values[keep], reached[keep], under[keep])


@lru_cache(maxsize=16)  # a curve's entries share them
def _ranks(n: int, levels: tuple[float, ...]) -> Array:
    if n == 0:
        return np.zeros(0, dtype=np.int64)
    parts = [np.linspace(1, n, _OUTLINE).astype(np.int64)]
    for p in levels:
        reach = int(_WINDOW_SIGMAS * sqrt(n * p * (1 - p))) + 30
        step = ceil(2 * reach / _MOST_IN_WINDOW)
        parts.append(np.arange(max(int(n * p) - reach, 1), min(int(n * p) + reach, n) + 1, step))
    return np.concatenate(parts)


@lru_cache(maxsize=64)
def _binomial_ranks(n: int, level: float, tail: float) -> tuple[int, int]:
    from scipy.special import betaincc

    def below(k: int) -> float:
        return float(betaincc(k + 1, n - k, level))  # P(Binomial(n, level) <= k)

    return bisect_left(range(n), tail, key=below), bisect_left(range(n), 1 - tail, key=below) + 1


def order_statistic(sketch: Sketch, level: float) -> float:
    return float(sketch.values[sketch.reached.searchsorted(max(ceil(sketch.n * level * (1 - 1e-15)), 1))])


def estimate(sketch: Sketch, level: float, confidence: float) -> Estimate:
    """The order statistic at ``level``, with the distribution-free binomial interval."""
    n = sketch.n
    if n == 0:
        return Estimate()
    from scipy.special import ndtri  # slow to import, and workers do not need it

    tail = (1 - confidence) / 2
    lower, upper = _binomial_ranks(n, level, tail)
    value = order_statistic(sketch, level)
    low = float(sketch.values[sketch.under.searchsorted(lower) - 1]) if lower >= 1 else None
    high = float(sketch.values[sketch.reached.searchsorted(upper)]) if upper <= n else None
    if low is None or high is None:
        return Estimate(value, None, low, high)
    return Estimate(value, (high - low) / (2 * float(ndtri(1 - tail))), low, high)
