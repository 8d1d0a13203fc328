"""Give a lower bound on the sample size at which the interval for a mean could meet its tolerance.

A row is one observation. The bound holds whatever the rows to come may be. So an interim analysis before that
count cannot stop the run, and leaving it out changes no stopping point. The rule is distsim's own.

Let the n rows so far have the mean m, and the sum of squares S about it. If the mean of N rows is M, their
sum of squares is at least S + n * (M - m)**2. With z the normal quantile, the half-width h is at least z / N
times the root of that. Taking the most favourable M gives

    N * h >= z * sqrt(S)    and    N * h / |M| >= z / sqrt(m**2 / S + 1 / n).
"""

from functools import lru_cache
from math import inf, sqrt
from statistics import NormalDist
from typing import NamedTuple

_ROUNDING_MARGIN = 1 - 1e-6  # lowers the bound a little, so that rounding cannot make it too high


class SampleSoFar(NamedTuple):
    """A summary of the values that one output has had so far."""

    n: int
    mean: float
    squares: float  # the sum of squares about the mean
    low: float  # the least value
    high: float  # the greatest value


def min_rows_needed(sample: SampleSoFar, atol: float, rtol: float, confidence: float) -> float:
    """Return the fewest rows at which either tolerance could be met. Pass 0 for a tolerance that is unset."""
    if not 0 < sample.squares < inf or not (atol or rtol):
        return 0.0
    n, mean = sample.n, sample.mean
    z = _normal_quantile(confidence)
    absolute_bound = z * sqrt(sample.squares)  # on N * h
    relative_bound = z / sqrt(mean * mean / sample.squares + 1 / n)  # on N * h / |M|
    if sample.low >= 0:
        # The interval may be cut off at 0, but it still reaches from there to the mean: h >= M / 2.
        absolute_bound = min(absolute_bound, n * mean / 2)
        if rtol >= 0.5:
            relative_bound = 0.0
        if sample.high <= 1:
            # Likewise, that of a proportion may be cut off at 1: h >= (1 - M) / 2.
            cut_off_bound = n * (1 - mean) / 2
            absolute_bound = min(absolute_bound, cut_off_bound)
            relative_bound = min(relative_bound, cut_off_bound)
    rows_for_atol = absolute_bound / atol if atol else inf
    rows_for_rtol = relative_bound / rtol if rtol else inf
    return _ROUNDING_MARGIN * min(rows_for_atol, rows_for_rtol)


@lru_cache(maxsize=16)
def _normal_quantile(confidence: float) -> float:
    """Return z for a two-sided interval at this level."""
    return -NormalDist().inv_cdf((1 - confidence) / 2)
