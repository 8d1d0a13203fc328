"""This module detects a bias of the inner runs themselves, from how the estimates drift with effort.

In a pilot, every outer point gets an independent run at every refinement level, and each level has twice the
effort of the last. If the runs are unbiased, the levels agree on average. So a level whose mean differs
significantly from the finest one's shows a bias. The quantity tested is the *distance*: the inner estimate
for a quantile, or the difference between the two sides of a step function's comparison.

A bias can also cancel over the points, as when runs from a common starting state are biased up at some points
and down at others. So the same test is made on the regression slope of each level's estimates against the
true value r, which gives the bias out in the tail. The worse result counts. The test is distsim's own.
"""

from math import sqrt
from typing import NamedTuple

import numpy as np

from distsim.experiments.nested.design import BiasAssumptions
from distsim.experiments.nested.tails import levels
from distsim.experiments.nested.tails.columns import ColumnStatistics
from distsim.experiments.nested.tails.levels import COARSE_OFFSET, SHORT_RUN_HALVINGS
from distsim.stats import Array

# These are critical values, in standard errors. A false detection only stops later stages from averaging a
# point's runs. A bias that is called certain may lead to a warning, so it needs far more evidence.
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
    rounding = _ROUNDING * float(np.abs(means).max())
    if stats.plan.is_pooled:  # the levels then share their noise, which would pass for a change of slope
        return _drift(stats, k, means, rounding, bias)
    # The level below the finest stands in for r, since its noise is independent of the other levels'.
    regressor = columns.by_level[-2]
    std = stats.std(regressor)
    # This is each level's covariance with the regressor, minus the finest level's.
    covariances = stats.by_randomization[columns.products] - (means - means[-1]) * stats.mean[regressor]
    covariances[-2] = (covariances[-3] + covariances[-1]) / 2  # the regressor's own would include its noise
    in_tail = _TAIL_DEPTH * covariances / std if std > rounding else 0 * covariances
    drifts = [_drift(stats, k, series, rounding, bias) for series in (means, in_tail)]
    return BiasDrift._make(map(max, *drifts))


def _drift(
    stats: ColumnStatistics, k: int, by_level: Array, rounding: float, bias: BiasAssumptions
) -> BiasDrift:
    """Test one series for threshold ``k``. ``by_level`` has the shape (levels, randomizations)."""
    plan, noise = stats.plan, stats.noise(k)
    changes = _significant_changes(by_level, _DETECTED_STDERRS, rounding)
    if not changes:
        return BiasDrift()
    residuals = changes
    lowest_level = 0
    if (order := bias.extrapolation_order) and plan.levels > SHORT_RUN_HALVINGS:
        lowest_level = SHORT_RUN_HALVINGS  # the levels below it have no shorter run to extrapolate with
        extrapolated = levels.extrapolate(by_level[lowest_level:], by_level[:-lowest_level], order)
        significant = _significant_changes(extrapolated, _DETECTED_STDERRS, rounding)
        residuals = {level + lowest_level: size for level, size in significant.items()}
    above_noise = [level for level, size in residuals.items() if size > noise / sqrt(plan.effort(level))]
    if above_noise:
        lowest_level = max(above_noise) + 1
    finest = plan.levels - 1
    return BiasDrift(
        is_detected=True,
        is_certain=bool(_significant_changes(by_level, _CERTAIN_STDERRS, rounding)),
        is_not_falling=_is_not_falling(plan, by_level, changes),
        at_finest=_projected_bias(changes, finest, bias.threshold_order),
        residual=_projected_bias(residuals, finest, bias.threshold_order),
        min_effort=plan.effort(lowest_level),
    )


def _is_not_falling(plan: levels.RefinementPlan, by_level: Array, changes: dict[int, float]) -> bool:
    """Return whether the last change of a detected bias is nearly as large as the one before, or larger."""
    if plan.is_for_small_budget:  # its three levels are too close for the last change to be significant
        earlier, later = np.abs(np.diff(by_level.mean(axis=1)))
        return bool(later > _MAX_CHANGE_RATIO * earlier)
    coarse = plan.levels - 1 - COARSE_OFFSET
    earlier_change = abs(float((by_level[coarse] - by_level[coarse - COARSE_OFFSET]).mean()))
    return changes.get(coarse, 0.0) > _MAX_CHANGE_RATIO * earlier_change


def _significant_changes(by_level: Array, stderrs: float, rounding: float) -> dict[int, float]:
    """Return, by level, the size of each difference from the finest level that exceeds ``stderrs``."""
    changes = by_level[-1] - by_level[:-1]
    stderr = changes.std(axis=1, ddof=1) / sqrt(changes.shape[1]) + rounding
    sizes = np.abs(changes.mean(axis=1))
    return {level: float(sizes[level]) for level in np.flatnonzero(sizes > stderrs * stderr).tolist()}


def _projected_bias(changes: dict[int, float], finest: int, order: float) -> float:
    """Project the bias at the finest level from the highest significant change, assuming this order."""
    if not changes:
        return 0.0
    level = max(changes)
    return changes[level] / (2 ** (order * (finest - level)) - 1)
