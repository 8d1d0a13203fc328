"""Adjust the intervals of proportions, and of counts and amounts that are often 0.

Student's interval covers these poorly. Every function here is for outputs whose least observed value is 0.
With n rows, and a the probability in each tail:

- An output that has only been 0 or 1, with k ones, gets the Clopper-Pearson interval: from the a quantile of
  Beta(k, n - k + 1) to the 1 - a quantile of Beta(k + 1, n - k).
- Another output has e = (mean / stderr)**2 effective events. If those are few, its lower end is that of the
  Fay-Feuer gamma interval: mean / e times the a quantile of Gamma(e).

An *unseen event* is the case k = 0, whose interval runs from 0 to 1 - a ** (1 / n), or about 3.7 / n at 95%.
The case k = n is its mirror image.
"""

from math import expm1, log

import numpy as np

from distsim.stats import Array
from distsim.stats.intervals import ConfidenceLevel, Estimate

_FEW_EVENTS = 30  # with more effective events, the gamma and Student ends nearly agree
_MIN_ROWS_FOR_GAMMA = 30  # the gamma interval takes the variance as known, which needs enough rows
_ROUNDING = 1e-9  # the relative error allowed for in a computed variance


def unseen_event_bound(count: float, confidence: float) -> float:
    """Return the upper Clopper-Pearson limit for no event in ``count`` independent trials."""
    return -expm1(log((1 - confidence) / 2) / count)


def unseen_event_estimate(value: float, count: float, confidence: float) -> Estimate:
    """Return the Clopper-Pearson interval of an indicator that had this value, 0 or 1, in every trial."""
    bound = unseen_event_bound(count, confidence)
    return Estimate(value, 0.0, 1 - bound, 1.0) if value else Estimate(value, 0.0, 0.0, bound)


def are_proportions(mean: Array, variance: Array, counts: Array, maximum: Array) -> Array:
    """Return whether each output has only been 0 or 1.

    ``variance`` is that of the mean of ``counts`` independent rows, and ``maximum`` the greatest value seen.
    """
    # Among values from 0 to 1 with a given mean, only 0s and 1s reach this variance.
    binary_variance = mean * (1 - mean) / np.maximum(counts - 1, 1)
    return np.asarray((maximum == 1) & (variance > (1 - _ROUNDING) * binary_variance))


def clip_to_range(low: Array, high: Array, is_proportion: Array) -> Array:
    """Return the ends, with the shape (2, outputs), kept at or above 0 and for proportions at or below 1."""
    return np.array([np.maximum(low, 0.0), np.where(is_proportion, np.minimum(high, 1.0), high)])


def adjusted_ends(figures: Array, counts: Array, maximum: Array, level: ConfidenceLevel) -> Array:
    """Return the adjusted lower and upper ends, with the shape (2, outputs).

    ``figures`` has the shape (4, outputs), and holds the mean, the standard error and Student's two ends.
    ``counts`` and ``maximum`` are each output's number of rows and greatest value. The interval of a
    sequential run already allows for a variance that is low by chance, so it is only kept in range.
    """
    from scipy.special import betaincinv, gammaincinv  # slow to import, and workers do not need it

    mean, stderr, low, high = figures
    is_proportion = are_proportions(mean, stderr**2, counts, maximum)
    low, high = clip_to_range(low, high, is_proportion)
    if level.sequential:
        return np.array([low, high])
    tail = (1 - level.confidence) / 2
    with np.errstate(all="ignore"):
        events = (mean / stderr) ** 2
        is_sparse = (events < _FEW_EVENTS) & (counts >= _MIN_ROWS_FOR_GAMMA)
        low = np.where(is_sparse, gammaincinv(events, tail) * mean / events, low)
        successes = np.round(mean * counts)
        exact_low = betaincinv(successes, counts - successes + 1, tail)
        exact_high = betaincinv(successes + 1, counts - successes, 1 - tail)
    return np.where(is_proportion, [exact_low, exact_high], [low, high])


def needs_no_adjustment(estimate: Estimate, maximum: float, level: ConfidenceLevel) -> bool:
    """Return True only if ``adjusted_ends`` would change nothing. This test is far faster than that call."""
    if (estimate.low or 0.0) <= 0:
        return False
    if level.sequential:
        return maximum != 1 or (estimate.high or 0.0) <= 1
    has_many_events = (estimate.value or 0.0) > (estimate.stderr or 0.0) * (_FEW_EVENTS + 1) ** 0.5
    return maximum != 1 and has_many_events
