"""An interval for a function of estimates: its range over their confidence ellipsoid.

With the radius of one dimension, that is the likelihood-ratio interval, and for a ratio it is Fieller's. It
follows the function's curve, where the delta method follows only its slope.
"""

from collections.abc import Callable
from math import isfinite, sqrt
from typing import Any

import numpy as np

from distsim.stats import Array, derivatives
from distsim.stats.derivatives import Expansion

_MOST_STEPS = 50  # for a ratio this is Newton's method, and takes about five
_SETTLED = 1e-9  # of the distance from the centre's value


def spread(gradient: Array, covariance: Array) -> float:
    return sqrt(max(float(np.einsum("i,ij,j->", gradient, covariance, gradient)), 0.0))


def worst_covariance(gradient: Array, stderrs: Array) -> Array:
    """For estimates whose correlations are unknown: the one that spreads the function most."""
    signed = np.where(gradient < 0, -stderrs, stderrs)
    return np.outer(signed, signed)


def bend(at_centre: Expansion, covariance: Array) -> float:
    """How much the gradient changes, for its size, over one standard error of the function."""
    if not (scale := spread(at_centre.gradient, covariance)):
        return 0.0
    step = (covariance * at_centre.gradient).sum(axis=1) / scale
    return spread((at_centre.hessian * step).sum(axis=1), covariance) / scale


def may_divide_by_zero(at_centre: Expansion, covariance: Array, radius: float) -> bool:
    return any(0 < abs(size) <= abs(radius) * spread(slope, covariance) for size, slope in at_centre.divisors)


def extreme(
    function: Callable[..., Any], centre: Array, at_centre: Expansion, covariance: Array, radius: float
) -> float | None:
    """The largest value within ``radius``, or the least if that is negative. None if it may be unbounded."""
    if may_divide_by_zero(at_centre, covariance, radius):
        return None
    if not at_centre.gradient.any() and covariance.any():
        return None  # flat here, as max(x, 0) is below 0, so nothing says where it ceases to be
    here, noise = at_centre, np.sqrt(np.diag(covariance))
    for _ in range(_MOST_STEPS):
        if not (scale := spread(here.gradient, covariance)):
            return here.value
        point = centre + radius * (covariance * here.gradient).sum(axis=1) / scale
        last, here = here, derivatives.expand(function, point, noise)
        gain = (here.value - at_centre.value) * np.sign(radius)
        if not (isfinite(gain) and gain >= 0 and np.isfinite(here.gradient).all()):
            return None
        if abs(here.value - last.value) <= _SETTLED * gain + 4 * np.spacing(abs(here.value)):
            return here.value
    return None
