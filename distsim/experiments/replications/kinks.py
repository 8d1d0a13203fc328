"""This module finds a step or a kink of a derived value near the means, which the delta method cannot see.

A formula such as ``load > 0.9`` or ``max(a, b)`` has a gradient at the means m that says nothing of the other
side. So it is evaluated at even steps along some diameters of the means' confidence ellipsoid,

    (x - m)' C^-1 (x - m) <= r**2

where C is the covariance matrix of m, and r is Student's quantile. The fourth differences of a smooth formula
are then tiny beside its range, and those of a step or a kink are not. The range holds the true value whenever
the ellipsoid holds the true means, whatever the formula. The test and its limits are distsim's own.
"""

from typing import NamedTuple

import numpy as np

from distsim.errors import InputError
from distsim.experiments.shared.fieller import ExpandedFormula
from distsim.stats import Array

_POSITIONS = np.linspace(-1, 1, 33)  # along a diameter
# A kink's fourth difference is at least a step's change in slope, or 1 / 32 of the range. That of exp(x) is
# under this share of its range until the ellipsoid spans a factor of about 100,000.
_MIN_ROUGHNESS = 0.02
NOTABLE_WIDENING = 1.1  # a kink that lengthens an interval by a smaller factor costs it little coverage


class FormulaRange(NamedTuple):
    """The least and greatest values of a formula over the confidence ellipsoid."""

    low: float
    high: float
    is_smooth: bool


def range_near_means(expanded: ExpandedFormula, radius: float) -> FormulaRange | None:
    """Return the range within ``radius`` standard errors of the means, or None if a value is missing."""
    diameters = _semi_diameters(expanded.covariance, expanded.expansion.gradient)
    if not len(diameters):
        return None
    points = expanded.centre + radius * _POSITIONS[None, :, None] * diameters[:, None, :]
    try:
        values = expanded.formula.on_arrays(*points.reshape(-1, len(expanded.centre)).T)
    except InputError:  # the user's function need not work away from the means
        return None
    if not np.isfinite(values).all():
        return None
    low, high = float(values.min()), float(values.max())
    roughness = np.abs(np.diff(values.reshape(len(diameters), -1), 4)).max()
    return FormulaRange(low, high, bool(roughness <= _MIN_ROUGHNESS * (high - low)))


def _semi_diameters(covariance: Array, gradient: Array) -> Array:
    """Return points on the ellipsoid of radius 1, with shape (points, arguments).

    Each is the furthest in one direction: that of the gradient, of an argument, or of a principal axis of the
    arguments' correlations. The last finds a kink in a difference of two means that move together.
    """
    stderrs = np.sqrt(np.maximum(np.diag(covariance), 0.0))
    if not np.isfinite(covariance).all() or not stderrs.any():
        return np.zeros((0, len(stderrs)))
    scale = np.where(stderrs > 0, stderrs, 1.0)
    _, principal_axes = np.linalg.eigh(covariance / np.outer(scale, scale))
    directions = np.vstack([gradient, np.eye(len(scale)), principal_axes.T / scale])
    shifts = np.einsum("ai,ij->aj", directions, covariance)
    variances = (shifts * directions).sum(axis=1)
    return np.asarray(shifts[variances > 0] / np.sqrt(variances[variances > 0])[:, None])
