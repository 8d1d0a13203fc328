"""Richardson extrapolation removes the inner bias, and measures the bias that remains.

Suppose that an inner run of effort t gives y(t), with the mean r + b * t ** -order. For two efforts,

    y(long) + g * (y(long) - y(middle)),    where g = 1 / ((long / middle) ** order - 1),

has the mean r. The code calls g the gain. Each outer point gets three runs on one random stream, with efforts
near t, t / 16 and t / 64. The long and the middle run give the estimate. The middle and the short run give a
second extrapolation, and the gap between the two estimates the residual bias, by a rule of distsim's own.
"""

from typing import NamedTuple

import numpy as np

from distsim.stats import Array

SHORTEST_EFFORTS = (4, 2, 1)  # what `efforts_within` gives for the least cost that it accepts
# These ratios are a judgement. Large ones make the shorter runs cheap and keep the extra noise of
# extrapolation small, but the shorter runs must still be long enough to follow the bias's law.
_LONG_TO_MIDDLE = 16
_MIDDLE_TO_SHORT = 4
_SLOWEST_ORDER = 0.25  # the least order that is considered; a slower bias can hardly be told from a constant
_ORDER_GRID_SIZE = 64  # the orders between which the observed order is interpolated
# These are critical values, in standard errors. The first test only widens an interval. The second one gives
# a warning, so its false alarms must be rarer.
_SLOW_BIAS_STDERRS = 3
_NOT_FALLING_STDERRS = 4
_ROUNDING = 1e-12  # a relative difference below this may be floating-point error


class EffortDifferences(NamedTuple):
    """The differences between the runs at three efforts, which hold all that is known of the bias."""

    upper: Array  # y(long) - y(middle)
    lower: Array  # y(middle) - y(short)
    gap: Array  # the extrapolation from the shorter pair minus that from the longer pair


class InnerBias(NamedTuple):
    """An estimate of a bias, with its standard error."""

    value: Array
    stderr: Array

    @property
    def mean_square(self) -> Array:
        """Return the expected square of the bias, allowing for the error in its estimate."""
        return np.asarray(self.value**2 + self.stderr**2)


class MeasuredBias(NamedTuple):
    """The inner bias that one stage measured. Arrays have one entry for each estimate."""

    plain: InnerBias  # the bias of the long run, without extrapolation
    residual: InnerBias  # the bias that remains after extrapolation
    is_not_falling: Array  # whether the runs are too short for the bias to have begun to fall


def efforts_within(cost: int, measures_bias: bool) -> tuple[int, ...] | None:
    """Divide ``cost`` among three runs, or give it all to one. Return None if it is too small."""
    if not measures_bias:
        return (cost,) if cost >= 1 else None
    if cost < sum(SHORTEST_EFFORTS):
        return None
    middle = max(round(cost / (_LONG_TO_MIDDLE + 1 + 1 / _MIDDLE_TO_SHORT)), 2)
    short = max(round(middle / _MIDDLE_TO_SHORT), 1)
    return cost - middle - short, middle, short


def gain(long: int, short: int, order: float) -> float:
    """Return the g for which y(long) + g * (y(long) - y(short)) has no bias of this order."""
    return float(1 / ((long / short) ** order - 1))


def extrapolate(runs: Array, efforts: tuple[int, ...], order: float) -> tuple[Array, EffortDifferences]:
    """Return the extrapolated estimates and the differences. The first axis of ``runs`` is the effort."""
    long, middle, short = efforts
    upper = runs[0] - runs[1]
    lower = runs[1] - runs[2]
    extrapolated = runs[0] + gain(long, middle, order) * upper
    gap = runs[1] + gain(middle, short, order) * lower - extrapolated
    return extrapolated, EffortDifferences(upper, lower, gap)


def measure_bias(
    value: Array, means: EffortDifferences, stderrs: EffortDifferences, efforts: tuple[int, ...], order: float
) -> MeasuredBias:
    """Estimate the bias of a stage's ``value`` from its mean differences and their standard errors."""
    g = gain(efforts[0], efforts[1], order)
    # A bias that falls at even half the slowest order would keep the upper difference below this.
    largest_if_falling = _difference_ratio(efforts, min(_SLOWEST_ORDER, order) / 2) * np.abs(means.lower)
    noise = _NOT_FALLING_STDERRS * stderrs.upper + _ROUNDING * np.abs(value)
    return MeasuredBias(
        plain=InnerBias(-g * means.upper, g * stderrs.upper),
        residual=InnerBias(_residual_bias(means, stderrs, efforts, order), g * stderrs.gap),
        is_not_falling=np.abs(means.upper) > np.maximum(largest_if_falling, noise),
    )


def _residual_bias(
    means: EffortDifferences, stderrs: EffortDifferences, efforts: tuple[int, ...], order: float
) -> Array:
    """Return a cautious estimate of the bias that extrapolation leaves in each estimate."""
    long, middle, _ = efforts
    g = gain(long, middle, order)
    # This overstates the residual if the bias's next term is one order higher. The excess allows for a
    # `bias_order` that is not quite right.
    residual = g * means.gap
    # Where the differences fall significantly more slowly than stated, use the order that they show.
    is_significant = np.abs(means.gap) > _SLOW_BIAS_STDERRS * stderrs.gap
    is_monotone = means.upper * means.lower > 0
    slower = np.flatnonzero(is_significant & is_monotone)
    if not slower.size:
        return residual
    orders = observed_orders(means, efforts, order)
    for j in slower:
        at_observed_order = means.upper[j] * (g - gain(long, middle, float(orders[j])))
        residual[j] = max(residual[j], at_observed_order, key=abs)
    return residual


def observed_orders(means: EffortDifferences, efforts: tuple[int, ...], order: float) -> Array:
    """Return the order that each bias shows, between the slowest that is considered and ``order``."""
    orders = np.linspace(order, min(_SLOWEST_ORDER, order), _ORDER_GRID_SIZE)
    with np.errstate(all="ignore"):
        ratios = np.where(means.upper * means.lower > 0, means.upper / means.lower, np.inf)
    return np.asarray(np.interp(ratios, _difference_ratio(efforts, orders), orders))


def _difference_ratio(efforts: tuple[int, ...], order: float | Array) -> Array:
    """Return the ratio of the upper difference to the lower one that a bias of this order would give."""
    long, middle, short = efforts
    return np.asarray((long**-order - middle**-order) / (middle**-order - short**-order))


def residual_scale(efforts: tuple[int, ...], order: float) -> float:
    """Return the estimated residual bias at these efforts, up to a constant, if its order is order + 1."""
    long, middle, short = efforts
    return float(gain(long, middle, order) / (middle * short) ** ((order + 1) / 2))
