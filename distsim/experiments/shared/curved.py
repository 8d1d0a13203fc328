"""The interval of a derived value that is not straight at the scale of the noise: Fieller's, for a ratio."""

from dataclasses import replace
from math import inf
from typing import NamedTuple

from distsim.inputs.expressions import Formula
from distsim.stats import Array, intervals, projection
from distsim.stats.derivatives import Expansion
from distsim.stats.intervals import ConfidenceLevel, Estimate

# The gradient's relative change from the estimate to the interval's end. The first moves that end by a
# twentieth of the half-width. Below the second, the straight interval still covers within half a point.
_SLIGHT, _MARKED = 0.1, 0.4
_LEANS = 1.15  # one side over the other, at a skewness of about 0.1


class Curve(NamedTuple):
    """A formula near the estimates of its arguments."""

    formula: Formula
    centre: Array
    expansion: Expansion
    covariance: Array
    one_signed: bool  # whether each argument has had values of one sign only


class Followed(NamedTuple):
    estimate: Estimate
    doubt: str | None = None


def followed(
    curve: Curve, straight: Estimate, level: ConfidenceLevel, by_jackknife: bool = False
) -> Followed:
    """``straight`` is the delta method's. It stands unless the formula bends enough to matter."""
    formula, centre, expansion, covariance, one_signed = curve
    if straight.value is None or straight.low is None or straight.high is None or not straight.stderr:
        return Followed(straight)
    q = intervals.student(inf, level.confidence)
    is_near_zero = projection.may_divide_by_zero(expansion, covariance, q)
    if not is_near_zero and q * projection.bend(expansion, covariance) < _least_bend(
        level, one_signed, by_jackknife
    ):
        return Followed(straight)
    # The radii carry the straight interval's allowances for few rows, for skew and for stopping.
    down, up = ((end - straight.value) / straight.stderr for end in (straight.low, straight.high))
    low, high = (projection.extreme(formula, centre, expansion, covariance, radius) for radius in (down, up))
    if projection.may_divide_by_zero(expansion, covariance, min(-down, up)) and not one_signed:
        return Followed(replace(straight, low=None, high=None), _unbounded(formula))
    if low is None or high is None:
        return _where_it_fails(curve, straight, low, high, is_near_zero)
    # The unseen part of a long tail moves the divisor as well, which the ellipsoid knows nothing of.
    low = min(low, straight.low if -down > _LEANS * up else straight.value)
    high = max(high, straight.high if up > -_LEANS * down else straight.value)
    return Followed(replace(straight, low=low, high=high))


def _least_bend(level: ConfidenceLevel, one_signed: bool, by_jackknife: bool) -> float:
    if level.sequential and one_signed:
        return inf  # the bound on the variance already allows for a ratio of positive sums
    return _MARKED if level.sequential or by_jackknife else _SLIGHT


def _where_it_fails(
    curve: Curve, straight: Estimate, low: float | None, high: float | None, is_near_zero: bool
) -> Followed:
    """The ellipsoid leaves the formula's domain, or the formula turns back inside it."""
    assert straight.low is not None and straight.high is not None
    low = straight.low if low is None else min(low, straight.low)
    high = straight.high if high is None else max(high, straight.high)
    if curve.one_signed and curve.expansion.divisors and not is_near_zero:
        return Followed(replace(straight, low=low, high=high))  # only the allowance for skew reached so far
    return Followed(
        replace(straight, low=low, high=high),
        f"{curve.formula.label} is far from straight at the scale of the noise, so its interval may not "
        "cover. Allow more work.",
    )


def _unbounded(formula: Formula) -> str:
    return (
        f"{formula.label} has no interval: what it divides by, or takes the log or root of, cannot be told "
        "from zero. Allow more work. For a cost per effect, a net benefit such as 30000 * qaly - cost is "
        "always bounded."
    )
