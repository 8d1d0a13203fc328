"""This module gives the interval of a function of means that is nonlinear at the scale of their errors.

The delta method treats the function f as linear near the estimated means m. Where that is too rough, the
interval is the range of f over the confidence ellipsoid

    (x - m)' C^-1 (x - m) <= r**2

where m is ``centre`` and C is ``covariance``. For a ratio, this is Fieller's interval. Each end has its own
radius r, which is the distance to that end of the delta method's interval, in standard errors. So it keeps
that interval's allowances for a small sample, for skewness and for sequential stopping.

``stats/projection.py`` finds the range. The rules here, for when to use it, are distsim's own.
"""

from dataclasses import replace
from math import inf
from typing import NamedTuple

from distsim.inputs.expressions import Formula
from distsim.stats import Array, intervals, projection
from distsim.stats.derivatives import TaylorExpansion
from distsim.stats.intervals import ConfidenceLevel, Estimate

# Nonlinearity is measured as the gradient's relative change from the estimate to the interval's end.
_SLIGHT_NONLINEARITY = 0.1  # moves that end by a twentieth of the half-width
_MARKED_NONLINEARITY = 0.4  # below this, the delta method's coverage is within half a percentage point
_SKEWED_SIDE_RATIO = 1.15  # an interval's long side over its short side, at a skewness of about 0.1


class ExpandedFormula(NamedTuple):
    """A formula with its Taylor expansion at the estimates of its arguments."""

    formula: Formula
    centre: Array  # the estimates, with shape (arguments,)
    expansion: TaylorExpansion  # the value, gradient and Hessian there
    covariance: Array  # of the estimates, with shape (arguments, arguments)
    one_signed: bool  # whether each argument has had values of one sign only


class FiellerInterval(NamedTuple):
    """An estimate with its final interval, and the reason, if any, why a run must not stop on it."""

    estimate: Estimate
    stop_blocker: str | None = None


def choose_interval(
    expanded: ExpandedFormula, delta: Estimate, level: ConfidenceLevel, by_jackknife: bool = False
) -> FiellerInterval:
    """Return the delta method's estimate ``delta``, with Fieller's interval if the nonlinearity matters."""
    formula, centre, expansion, covariance, one_signed = expanded
    if delta.value is None or delta.low is None or delta.high is None or not delta.stderr:
        return FiellerInterval(delta)
    z = intervals.student_quantile(inf, level.confidence)
    is_divisor_near_zero = projection.may_divide_by_zero(expansion, covariance, z)
    if not is_divisor_near_zero:
        nonlinearity = z * projection.relative_curvature(expansion, covariance)
        if nonlinearity < _tolerated_nonlinearity(level, one_signed, by_jackknife):
            return FiellerInterval(delta)

    # These are the radii r of the two ends.
    down = (delta.value - delta.low) / delta.stderr
    up = (delta.high - delta.value) / delta.stderr
    low = projection.extreme_value(formula, centre, expansion, covariance, -down)
    high = projection.extreme_value(formula, centre, expansion, covariance, up)
    if projection.may_divide_by_zero(expansion, covariance, min(down, up)) and not one_signed:
        return FiellerInterval(
            replace(delta, low=None, high=None),
            f"{formula.label} has no interval: what it divides by, or takes the log or root of, cannot be "
            "told from zero. Allow more work. For a cost per effect, a net benefit such as 30000 * qaly - "
            "cost is always bounded.",
        )

    if low is None or high is None:
        # The ellipsoid leaves the formula's domain, or the formula is not monotonic inside it.
        low = delta.low if low is None else min(low, delta.low)
        high = delta.high if high is None else max(high, delta.high)
        widened = replace(delta, low=low, high=high)
        if one_signed and expansion.divisors and not is_divisor_near_zero:
            return FiellerInterval(widened)  # only the skewness correction made the radius so large
        return FiellerInterval(
            widened,
            f"{formula.label} is far from straight at the scale of the noise, so its interval may not "
            "cover. Allow more work.",
        )

    # The long side of a skewed interval is never shortened. The unobserved part of a long tail moves the
    # divisor as well, and the ellipsoid does not allow for that.
    low = min(low, delta.low if down > _SKEWED_SIDE_RATIO * up else delta.value)
    high = max(high, delta.high if up > _SKEWED_SIDE_RATIO * down else delta.value)
    return FiellerInterval(replace(delta, low=low, high=high))


def _tolerated_nonlinearity(level: ConfidenceLevel, one_signed: bool, by_jackknife: bool) -> float:
    """Return the nonlinearity below which the delta method's interval is kept."""
    if level.sequential and one_signed:
        return inf  # a sequential interval's bound on the variance already covers a ratio of positive sums
    if level.sequential or by_jackknife:
        return _MARKED_NONLINEARITY
    return _SLIGHT_NONLINEARITY
