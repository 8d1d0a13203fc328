"""Form an interval for a function of estimates by projection: its range over their confidence ellipsoid.

For estimates m with the covariance matrix C, the ends are the least and greatest values of f(x) subject to

    (x - m)' inv(C) (x - m) <= radius**2.

With the radius of a one-dimensional interval, that is the likelihood-ratio interval for normal estimates, and
for a ratio it is Fieller's. It follows the function's curvature, where the delta method follows only its
slope. With g the gradient at x, an end satisfies x = m + radius * C g / sqrt(g' C g), which is solved by
fixed-point iteration. In the code, m is ``centre``, and ``at_centre`` is the Taylor expansion of f there.
"""

from math import isfinite, sqrt

import numpy as np

from distsim.stats import Array, derivatives
from distsim.stats.derivatives import ScalarFunction, TaylorExpansion

_MAX_ITERATIONS = 50  # for a ratio the iteration is Newton's method, and takes about five
# The iteration ends when a step changes the value by no more than the sum of these two allowances.
_RELATIVE_TOLERANCE = 1e-9  # a share of the value's distance from f(m)
_ROUNDING_ULPS = 4  # units in the value's last place, which rounding alone can change


def delta_method_stderr(gradient: Array, covariance: Array) -> float:
    """Return the delta method's standard error, sqrt(g' C g)."""
    return sqrt(max(float(np.einsum("i,ij,j->", gradient, covariance, gradient)), 0.0))


def worst_case_covariance(gradient: Array, stderrs: Array) -> Array:
    """Return the covariance with these standard errors that gives the function its largest variance.

    It is for estimates whose correlations are unknown, and sets each of those to 1 or -1.
    """
    signed = np.where(gradient < 0, -stderrs, stderrs)
    return np.outer(signed, signed)


def relative_curvature(at_centre: TaylorExpansion, covariance: Array) -> float:
    """Return the relative change of the gradient over a step that moves f by one standard error."""
    stderr = delta_method_stderr(at_centre.gradient, covariance)
    if not stderr:
        return 0.0
    step = (covariance * at_centre.gradient).sum(axis=1) / stderr
    gradient_change = (at_centre.hessian * step).sum(axis=1)
    return delta_method_stderr(gradient_change, covariance) / stderr


def may_divide_by_zero(at_centre: TaylorExpansion, covariance: Array, radius: float) -> bool:
    """Return whether, to first order, any divisor in the function reaches 0 inside the ellipsoid."""
    return any(
        0 < abs(value) <= abs(radius) * delta_method_stderr(gradient, covariance)
        for value, gradient in at_centre.divisors
    )


def extreme_value(
    function: ScalarFunction, centre: Array, at_centre: TaylorExpansion, covariance: Array, radius: float
) -> float | None:
    """Return the function's greatest value on the ellipsoid, or its least if ``radius`` is negative.

    Return None if it may be unbounded there, or if the iteration fails to find the value.
    """
    if may_divide_by_zero(at_centre, covariance, radius):
        return None
    if not at_centre.gradient.any() and covariance.any():
        return None  # it is flat here, as max(x, 0) is below 0, so nothing says where it starts to change
    stderrs = np.sqrt(np.diag(covariance))
    current = at_centre
    for _ in range(_MAX_ITERATIONS):
        stderr = delta_method_stderr(current.gradient, covariance)
        if not stderr:
            return current.value
        point = centre + radius * (covariance * current.gradient).sum(axis=1) / stderr
        previous_value = current.value
        current = derivatives.taylor_expansion(function, point, stderrs)
        distance = (current.value - at_centre.value) * np.sign(radius)
        if not (isfinite(distance) and distance >= 0 and np.isfinite(current.gradient).all()):
            return None
        tolerance = _RELATIVE_TOLERANCE * distance + _ROUNDING_ULPS * np.spacing(abs(current.value))
        if abs(current.value - previous_value) <= tolerance:
            return current.value
    return None
