"""This module detects a bias of the inner runs themselves, from how the estimates drift with effort.

In a pilot, every outer point gets an independent run at every refinement level. If the runs are unbiased,
the levels agree on average. A level whose mean differs significantly from the finest one's shows a bias.

A bias can also cancel over the points, as when runs that start in the middle are biased up at some and down
at others. So the same test is made on the slope of each level's estimates against r, which gives the bias at
a point out in the tail. The worse of the two results counts. The test is distsim's own.
"""

from math import sqrt
from typing import NamedTuple

import numpy as np

from distsim.experiments.nested.tails.columns import ColumnStatistics
from distsim.experiments.nested.tails.levels import (
    COARSE_OFFSET,
    SHORT_RUN_HALVINGS,
    BiasAssumptions,
    RefinementPlan,
    extrapolate,
)
from distsim.stats import Array

# These are significance levels, in standard errors. A false detection only stops the pooling of a point's
# runs. A certain one may lead to a warning, so it needs far more evidence.
_DETECTED_STDERRS = 4
_CERTAIN_STDERRS = 7
_TAIL_DEPTH = 2  # a typical threshold lies about this many standard deviations from the mean
_ROUNDING = 1e-13  # a relative difference below this may be floating-point error
# A bias is not yet falling if its change over the last two levels exceeds this share of its change over the
# two before. A bias of order 1/t gives 0.25, and one that grows with log(t) gives 1.
_MAX_CHANGE_RATIO = 0.8


class BiasDrift(NamedTuple):
    """A pilot's findings on the inner bias of one threshold's distances. In every field, larger is worse."""

    is_detected: bool = False
    is_certain: bool = False
    is_not_falling: bool = False  # whether the runs are too short for the bias to have begun to fall
    at_finest: float = 0.0  # its size at the pilot's finest level, projected from the levels below
    residual: float = 0.0  # the same, after any extrapolation
    min_effort: int = 1  # the effort from which the bias, after any extrapolation, is less than the noise


def measure(stats: ColumnStatistics, k: int, bias: BiasAssumptions) -> BiasDrift:
    """Return the drift for threshold ``k`` of a pilot: the worse of the mean's and the tail's."""
    columns = stats.index.thresholds[k]
    means = stats.by_randomization[columns.by_level]  # (levels, randomizations)
    # The level below the finest stands in for r, since its noise is independent of the other levels'.
    regressor = columns.by_level[-2]
    std = stats.std(regressor)
    # This is each level's covariance with the regressor, minus the finest level's.
    covariances = stats.by_randomization[columns.products] - (means - means[-1]) * stats.mean[regressor]
    covariances[-2] = (covariances[-3] + covariances[-1]) / 2  # the regressor's own would include its noise
    rounding = _ROUNDING * float(np.abs(means).max())
    in_tail = _TAIL_DEPTH * covariances / std if std > rounding else 0 * covariances
    drift_of_mean = _drift(stats.plan, means, stats.noise(k), rounding, bias)
    drift_in_tail = _drift(stats.plan, in_tail, stats.noise(k), rounding, bias)
    return BiasDrift._make(map(max, drift_of_mean, drift_in_tail))


def _drift(
    plan: RefinementPlan, by_level: Array, noise: float, rounding: float, bias: BiasAssumptions
) -> BiasDrift:
    """Test one series, of shape (levels, randomizations). ``noise`` is that of a run of effort 1."""
    changes = _significant_changes(by_level, _DETECTED_STDERRS, rounding)
    if not changes:
        return BiasDrift()
    residual_changes = changes
    lowest_level = 0
    if bias.extrapolation_order:
        lowest_level = SHORT_RUN_HALVINGS  # the levels below it have no shorter run to extrapolate with
        extrapolated = extrapolate(
            by_level[lowest_level:], by_level[:-lowest_level], bias.extrapolation_order
        )
        significant = _significant_changes(extrapolated, _DETECTED_STDERRS, rounding)
        residual_changes = {level + lowest_level: size for level, size in significant.items()}
    above_noise = [
        level for level, size in residual_changes.items() if size > noise / sqrt(plan.effort(level))
    ]
    if above_noise:
        lowest_level = max(above_noise) + 1
    finest = plan.levels - 1
    coarse = finest - COARSE_OFFSET
    earlier_change = abs(float((by_level[coarse] - by_level[coarse - COARSE_OFFSET]).mean()))
    return BiasDrift(
        is_detected=True,
        is_certain=bool(_significant_changes(by_level, _CERTAIN_STDERRS, rounding)),
        is_not_falling=changes.get(coarse, 0.0) > _MAX_CHANGE_RATIO * earlier_change,
        at_finest=_projected_bias(changes, finest, bias.threshold_order),
        residual=_projected_bias(residual_changes, finest, bias.threshold_order),
        min_effort=plan.effort(lowest_level),
    )


def _significant_changes(by_level: Array, stderrs: float, rounding: float) -> dict[int, float]:
    """Return, by level, the size of each difference from the finest level that exceeds ``stderrs``."""
    changes = by_level[-1] - by_level[:-1]
    stderr = changes.std(axis=1, ddof=1) / sqrt(changes.shape[1]) + rounding
    sizes = np.abs(changes.mean(axis=1))
    return {level: float(sizes[level]) for level in np.flatnonzero(sizes > stderrs * stderr).tolist()}


def _projected_bias(changes: dict[int, float], finest: int, order: float) -> float:
    """Return the finest level's bias, if it has this order, from the highest level that differs from it."""
    if not changes:
        return 0.0
    level = max(changes)
    return changes[level] / (2 ** (order * (finest - level)) - 1)
