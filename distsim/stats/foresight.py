"""How many rows a sequential interval for a mean needs at the least, whatever the rows to come may be.

A sum of squares about the mean never falls, and it rises if the mean moves. So a look before that count
cannot meet the tolerance, and leaving it out changes no stopping point.
"""

from functools import lru_cache
from math import inf, sqrt
from statistics import NormalDist
from typing import NamedTuple

_ROUNDING = 1 - 1e-6


class SoFar(NamedTuple):
    n: int
    mean: float
    squares: float  # about the mean
    low: float
    high: float


@lru_cache(maxsize=16)
def _normal_quantile(confidence: float) -> float:
    return -NormalDist().inv_cdf((1 - confidence) / 2)


def least_count(rows: SoFar, absolute: float, relative: float, confidence: float) -> float:
    """For a half-width within either tolerance. 0 stands for one that was not given."""
    if not 0 < rows.squares < inf or not (absolute or relative):
        return 0.0
    z, n, mean = _normal_quantile(confidence), rows.n, rows.mean
    # Each is a lower bound on n times the half-width: as it is, and over the size of the mean.
    plain, over_mean = z * sqrt(rows.squares), z / sqrt(mean * mean / rows.squares + 1 / n)
    if rows.low >= 0:  # an interval that is cut off at 0 still reaches from there to the mean
        plain, over_mean = min(plain, n * mean / 2), over_mean if relative < 0.5 else 0.0
    if rows.low >= 0 and rows.high <= 1:  # and likewise at 1
        plain, over_mean = (min(bound, n * (1 - mean) / 2) for bound in (plain, over_mean))
    return _ROUNDING * min(plain / absolute if absolute else inf, over_mean / relative if relative else inf)
