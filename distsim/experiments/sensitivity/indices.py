"""The indices of one output: ratios of the variances that the rows estimate, and their intervals."""

from typing import NamedTuple

import numpy as np

from distsim.engine.rule import Rule
from distsim.experiments.sensitivity.design import CHANGE, NOISE, VARIANCE, Design
from distsim.experiments.uncertain import sets as by_set
from distsim.experiments.uncertain.sets import Means, Sets
from distsim.models.outputs import Names
from distsim.stats import Array, intervals
from distsim.stats.clusters import UNSEEN_JUMPS
from distsim.stats.intervals import Estimate

_ROUNDING = 1e-13  # of the output's noise; a smaller change is the rounding of a sum


class Indices(NamedTuple):
    """The first-order ones, the totals, and then the noise's share."""

    estimates: list[Estimate]
    errors: Array  # by estimate and set
    variance: Estimate  # of the model's mean
    noise_variance: float
    has_changed: bool  # with any input


def names(design: Design, outputs: Names, j: int) -> Names:
    lead = f"{outputs[j]}," if len(outputs) > 1 else ""
    shares = (f"{kind}[{lead}{group}]" for kind in ("first", "total") for group in design.groups)
    return (*shares, f"noise[{outputs[j]}]" if lead else "noise")


def of_output(design: Design, sets: Sets, j: int, rule: Rule) -> Indices:
    own = Sets(sets.counts, *(figures[:, j : j + 1] for figures in sets[1:]))
    mean, errors = (figures[:, 0] for figures in own.pooled())
    every = Means(mean, errors, own.unseen()[:, 0], own.skewness[:, 0] / sets.rows**0.5)
    parts = [*range(design.first.start, design.total.stop), NOISE]
    # The noise is a share of the output's variance, and the others of its mean's.
    wholes = _with_sum(every, VARIANCE, NOISE)
    which = [0] * (len(parts) - 1) + [1]
    with np.errstate(all="ignore"):
        shares = _ratios(
            Means(*(one[parts] for one in every)), Means(*(one[which] for one in wholes)), sets.rows
        )
        figures = _widened(shares.figures(rule), _relative_errors(wholes, rule)[which])
    has_changed = bool(mean[CHANGE] > _ROUNDING * abs(mean[NOISE]) ** 0.5)
    estimates = [by_set.estimate(column) if has_changed else Estimate() for column in figures.T]
    variance = by_set.estimate(wholes.figures(rule)[:, 0])
    return Indices(estimates, np.nan_to_num(shares.errors), variance, float(mean[NOISE]), has_changed)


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
        parts.skew_of_rows * np.clip(1 - 2 * share, -1, 1),  # as for a proportion
    )


def _relative_errors(wholes: Means, rule: Rule) -> Array:
    quantile = intervals.student(wholes.errors.shape[1] - 1, rule.confidence)
    return np.asarray(quantile * np.sqrt(by_set.variances(wholes.errors)) / wholes.value)


def _widened(figures: Array, relative_errors: Array) -> Array:
    """As Fieller's interval is, when the whole is itself in doubt; and then cut to what a share can be."""
    value, stderr, low, high = figures
    factor = 1 / np.sqrt(np.where(relative_errors < 1, 1 - relative_errors**2, np.nan))
    low = np.maximum(value - factor * (value - low), np.minimum(value, 0))
    high = np.minimum(value + factor * (high - value), np.maximum(value, 1))
    return np.array([value, stderr, low, high])
