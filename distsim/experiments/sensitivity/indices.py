"""The indices of one output: ratios of the variances that the rows estimate, and their intervals."""

from typing import NamedTuple

import numpy as np

from distsim.engine.rule import Rule
from distsim.experiments.sensitivity.design import NOISE, SQUARED_CHANGE, VARIANCE, Design
from distsim.experiments.shared.uncertain import sets as by_set
from distsim.experiments.shared.uncertain.sets import Sets
from distsim.models.outputs import Names
from distsim.stats import Array, intervals, randomizations
from distsim.stats.intervals import Estimate
from distsim.stats.randomizations import UNSEEN_JUMPS, Means

_ROUNDING = 1e-26  # of the noise's variance; a smaller change is the rounding of a sum


class Indices(NamedTuple):
    """The first-order ones, the totals, and then the noise's share."""

    estimates: list[Estimate]
    errors: Array  # by estimate and set
    variance: Estimate  # of the model's mean
    noise_variance: float
    has_changed: bool  # with any input
    tail_index: float  # of the output's squares, if they may have no variance; otherwise NaN


def names(design: Design, outputs: Names, j: int) -> Names:
    lead = f"{outputs[j]}," if len(outputs) > 1 else ""
    shares = (f"{kind}[{lead}{group}]" for kind in ("first", "total") for group in design.groups)
    return (*shares, f"noise[{outputs[j]}]" if lead else "noise")


def of_output(design: Design, sets: Sets, j: int, rule: Rule) -> Indices:
    own = Sets(sets.counts, *(figures[:, j : j + 1] for figures in sets[1:]))
    mean, errors = (figures[:, 0] for figures in own.pooled())
    unseen = own.unseen()[:, 0]
    # A surrogate may explain every large value so far, and still not the next.
    unseen[VARIANCE] = max(unseen[VARIANCE], unseen[SQUARED_CHANGE] / 2**2)
    every = Means(mean, errors, unseen, own.skewness[:, 0] / sets.rows**0.5)
    parts = [*range(design.first.start, design.total.stop), NOISE]
    # The noise is a share of the output's variance, and the others of its mean's.
    wholes = _with_sum(every, VARIANCE, NOISE)
    which = [0] * (len(parts) - 1) + [1]
    of_each = Means(*(one[which] for one in wholes))
    with np.errstate(all="ignore"):
        shares = _ratios(Means(*(one[parts] for one in every)), of_each, sets.rows)
        figures = shares.figures(rule.confidence_level)
        # A rare large value raises a share if it lies in the part, and lowers it if it lies in the rest.
        mirrored = shares._replace(skew_of_rows=-of_each.skew_of_rows)
        figures[2] = np.fmin(figures[2], mirrored.figures(rule.confidence_level)[2])
        figures = _widened(figures, _relative_errors(wholes, rule)[which])
    has_changed = bool(mean[SQUARED_CHANGE] > _ROUNDING * mean[NOISE])
    estimates = [by_set.estimate(column) if has_changed else Estimate() for column in figures.T]
    variance = by_set.estimate(wholes.figures(rule.confidence_level)[:, 0])
    tail_index = float(np.fmin(*own.tail_index[[SQUARED_CHANGE, NOISE], 0]))
    return Indices(
        estimates, np.nan_to_num(shares.errors), variance, float(mean[NOISE]), has_changed, tail_index
    )


def _with_sum(every: Means, one: int, other: int) -> Means:
    value, errors, least_variance, skew = every
    return Means(
        np.array([value[one], value[one] + value[other]]),
        np.array([errors[one], errors[one] + errors[other]]),
        np.array([least_variance[one], least_variance[one] + least_variance[other]]),
        skew[[one, one]],
    )


def _ratios(parts: Means, wholes: Means, rows: int) -> Means:
    """By the delta method.

    Even if a surrogate explains all that was seen, a few rows may have missed a jump of the output's own
    size.
    """
    whole = np.where(wholes.value > 0, wholes.value, np.nan)
    share = parts.value / whole
    unseen = (parts.least_variance + share**2 * wholes.least_variance) / whole**2
    return Means(
        share,
        (parts.errors - share[:, None] * wholes.errors) / whole[:, None],
        np.maximum(unseen, UNSEEN_JUMPS / rows**2),
        parts.skew_of_rows,
    )


def _relative_errors(wholes: Means, rule: Rule) -> Array:
    quantile = intervals.student(wholes.errors.shape[1] - 1, rule.confidence)
    return np.asarray(quantile * np.sqrt(randomizations.variances(wholes.errors)) / wholes.value)


def _widened(figures: Array, relative_errors: Array) -> Array:
    """As Fieller's interval is, when the whole is itself in doubt; and then cut to what a share can be."""
    value, stderr, low, high = figures
    factor = 1 / np.sqrt(np.where(relative_errors < 1, 1 - relative_errors**2, np.nan))
    low = np.maximum(value - factor * (value - low), np.minimum(value, 0))
    high = np.minimum(value + factor * (high - value), np.maximum(value, 1))
    return np.where(np.isnan(factor), np.nan, [value, stderr, low, high])
