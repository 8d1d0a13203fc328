"""Intervals for shares, and for counts and amounts that are often 0, where Student's is too rough."""

import numpy as np

from distsim.stats import Array
from distsim.stats.intervals import ConfidenceLevel, Estimate

_FEW_EVENTS = 30  # the squared mean over its variance; with more, the gamma and Student's ends nearly agree
_FEWEST_ROWS = 30  # the gamma interval takes the variance as known
_ROUNDING = 1e-9


def are_shares(mean: Array, variance: Array, counts: Array, greatest: Array) -> Array:
    """Of outputs whose least value is 0. ``variance`` is that of the mean of independent rows."""
    share_variance = mean * (1 - mean) / np.maximum(counts - 1, 1)  # only 0 and 1 can give so much
    return np.asarray((greatest == 1) & (variance > (1 - _ROUNDING) * share_variance))


def bounded(low: Array, high: Array, is_share: Array) -> Array:
    return np.array([np.maximum(low, 0.0), np.where(is_share, np.minimum(high, 1.0), high)])


def is_left_alone(estimate: Estimate, greatest: float, level: ConfidenceLevel) -> bool:
    """True only if ``mended`` would change nothing. It takes a hundredth of the time."""
    value, stderr, low, high = (
        figure or 0.0 for figure in (estimate.value, estimate.stderr, estimate.low, estimate.high)
    )
    if low <= 0:
        return False
    if level.sequential:
        return greatest != 1 or high <= 1
    return greatest != 1 and value > stderr * (_FEW_EVENTS + 1) ** 0.5


def mended(figures: Array, counts: Array, greatest: Array, level: ConfidenceLevel) -> Array:
    """New lower and upper ends, for outputs whose least value is 0. ``figures`` is as ``many`` gives it.

    A sequential interval already allows for a variance that is low by chance, so it is only kept in bounds.
    """
    from scipy.special import betaincinv, gammaincinv

    mean, stderr, low, high = figures
    is_share = are_shares(mean, stderr**2, counts, greatest)
    low, high = bounded(low, high, is_share)
    if level.sequential:
        return np.array([low, high])
    tail = (1 - level.confidence) / 2
    with np.errstate(all="ignore"):
        events = (mean / stderr) ** 2
        is_sparse = (events < _FEW_EVENTS) & (counts >= _FEWEST_ROWS)
        low = np.where(is_sparse, gammaincinv(events, tail) * mean / events, low)  # Fay and Feuer's
        ones = np.round(mean * counts)
        exact = betaincinv(ones, counts - ones + 1, tail), betaincinv(ones + 1, counts - ones, 1 - tail)
    return np.where(is_share, exact, [low, high])  # Clopper and Pearson's
