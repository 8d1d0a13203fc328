"""Richardson extrapolation of the inner bias, from three runs of different lengths on one stream.

The long and the middle run remove a bias of order ``t ** -order``. The short one shows what is left.
"""

from typing import NamedTuple

import numpy as np

from distsim.stats import Array

SHORTEST_EFFORTS = (4, 2, 1)
# The shorter runs cost little, and a large ratio keeps the extrapolation's extra noise small.
_LONG_TO_MIDDLE, _MIDDLE_TO_SHORT = 16, 4
_SLOWEST_ORDER = 0.25  # that is entertained; a slower bias can hardly be told from a constant
_ORDERS_TRIED = 64
# Standard errors. The first only widens an interval; the second warns, so it must be rarer by chance.
_CLEAR_GAP, _CLEAR_STEP = 3, 4
_ROUNDING = 1e-12


class Steps(NamedTuple):
    upper: Array  # the long run's estimate less the middle one's
    lower: Array  # the middle run's less the short one's
    gap: Array  # the extrapolation from the shorter pair less that from the longer pair


class Bias(NamedTuple):
    size: Array
    stderr: Array

    def scaled(self, factor: float) -> "Bias":
        return Bias(self.size * factor, self.stderr * factor)

    @property
    def mean_square(self) -> Array:
        return np.asarray(self.size**2 + self.stderr**2)


class MeasuredBias(NamedTuple):
    plain: Bias  # of the longest run
    remainder: Bias  # after extrapolation
    is_not_falling: Array  # whether the runs are too short for the bias to have begun to fall


def efforts_within(allowance: int, to_measure_bias: bool) -> tuple[int, ...] | None:
    """The longest efforts that add up to ``allowance`` or less."""
    if not to_measure_bias:
        return (allowance,) if allowance >= 1 else None
    if allowance < sum(SHORTEST_EFFORTS):
        return None
    middle = max(round(allowance / (_LONG_TO_MIDDLE + 1 + 1 / _MIDDLE_TO_SHORT)), 2)
    short = max(round(middle / _MIDDLE_TO_SHORT), 1)
    return allowance - middle - short, middle, short


def gain(long: int, short: int, order: float) -> float:
    """y(long) + gain * (y(long) - y(short)) has no bias of this order."""
    return float(1 / ((long / short) ** order - 1))


def extrapolate(runs: Array, efforts: tuple[int, ...], order: float) -> tuple[Array, Steps]:
    """``runs`` has the estimates at each effort."""
    long, middle, short = efforts
    upper, lower = runs[0] - runs[1], runs[1] - runs[2]
    extrapolated = runs[0] + gain(long, middle, order) * upper
    gap = runs[1] + gain(middle, short, order) * lower - extrapolated
    return extrapolated, Steps(upper, lower, gap)


def measure(
    value: Array, steps: Steps, stderrs: Steps, efforts: tuple[int, ...], order: float
) -> MeasuredBias:
    """From the means of a stage's steps."""
    g = gain(efforts[0], efforts[1], order)
    # Even a bias of half the slowest order would make the upper step smaller than this.
    largest_step = _step_ratio(efforts, min(_SLOWEST_ORDER, order) / 2) * np.abs(steps.lower)
    noise = _CLEAR_STEP * stderrs.upper + _ROUNDING * np.abs(value)
    return MeasuredBias(
        plain=Bias(-g * steps.upper, g * stderrs.upper),
        remainder=Bias(_remainder(steps, stderrs, efforts, order), g * stderrs.gap),
        is_not_falling=np.abs(steps.upper) > np.maximum(largest_step, noise),
    )


def _remainder(steps: Steps, stderrs: Steps, efforts: tuple[int, ...], order: float) -> Array:
    long, middle, _ = efforts
    g = gain(long, middle, order)
    # If the next term is one order higher, this overstates it. That allows for an order that is not
    # quite right.
    remainder = g * steps.gap
    # Where the steps clearly fall more slowly than the stated order, believe the steps.
    orders = np.linspace(order, min(_SLOWEST_ORDER, order), _ORDERS_TRIED)
    ratios = _step_ratio(efforts, orders)
    is_clear = (np.abs(steps.gap) > _CLEAR_GAP * stderrs.gap) & (steps.upper * steps.lower > 0)
    for j in np.flatnonzero(is_clear):
        seen_order = float(np.interp(steps.upper[j] / steps.lower[j], ratios, orders))
        slower = steps.upper[j] * (g - gain(long, middle, seen_order))
        remainder[j] = max(remainder[j], slower, key=abs)
    return remainder


def _step_ratio(efforts: tuple[int, ...], order: float | Array) -> Array:
    """The upper step over the lower one, for a bias of this order."""
    long, middle, short = efforts
    return np.asarray((long**-order - middle**-order) / (middle**-order - short**-order))


def remainder_scale(efforts: tuple[int, ...], order: float) -> float:
    """What a remainder is in proportion to, if the bias's next term is one order higher."""
    long, middle, short = efforts
    return float(gain(long, middle, order) / (middle * short) ** ((order + 1) / 2))
