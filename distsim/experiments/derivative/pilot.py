"""Choosing the widths, to balance noise against bias (Glynn and Whitt 1992, example 7).

A difference's variance grows like ``width ** -noise_order``, and its bias shrinks like ``width ** order``.
"""

from math import inf

import numpy as np

from distsim.errors import InputError
from distsim.experiments.derivative.scheme import RowParts, Scheme, Widths
from distsim.stats import Array

ROWS = 32  # the best width is a root of what they measure, so rough figures do
_TRIAL_WIDTH = 0.1  # of |theta|, or of 1 at 0
_MOST_NARROWING, _MOST_WIDENING = 100, 9  # of the trial width; theta keeps its sign
_SMOOTH = 0.05  # halving the width changes a smooth model's differences by less of their mean square
_NOISE_QUADRUPLES = 3  # halving the width doubles the variance at order 1, and quadruples it at order 2


def check_budget(scheme: Scheme, budget: float | None) -> None:
    if scheme.width is None and not _is_affordable(scheme, budget):
        price = ROWS * scheme.probe_calls
        raise InputError(
            f"The budget is too small for a pilot of {price} calls. Give width, or a budget of {2 * price} "
            "or more."
        )


def _is_affordable(scheme: Scheme, budget: float | None) -> bool:
    return (budget or inf) >= 2 * ROWS * scheme.probe_calls


def first_widths(scheme: Scheme, budget: float | None) -> Widths:
    """With common numbers, a given width has a pilot too if the budget allows, to find its rate."""
    power = _power(scheme, noise_order=1 if scheme.common else 2)
    if scheme.width is None:
        return Widths(_TRIAL_WIDTH * np.where(scheme.at, np.abs(scheme.at), 1.0), power, is_pilot=True)
    return Widths(scheme.width, power, is_pilot=scheme.common and _is_affordable(scheme, budget))


def chosen_widths(scheme: Scheme, trial: Array, pilot: RowParts) -> Widths:
    """With first width h, the mean's squared error is in proportion to the sum that this minimises:

    noise * h ** -noise_order / (1 + power * noise_order) + bias * h ** (2 * order) / (1 - power * order) ** 2
    """
    noise_order = _noise_order(pilot) if scheme.common else 2
    power = _power(scheme, noise_order)
    if scheme.width is not None or noise_order == 0:
        return Widths(trial, power)
    order, noise = scheme.order, _noise_coefficient(scheme, trial, pilot, noise_order)
    bias = _squared_bias_coefficient(pilot.bias_coefficient)
    with np.errstate(divide="ignore", invalid="ignore"):
        gained = noise_order * noise * (1 - power * order) ** 2
        best = (gained / ((1 + power * noise_order) * 2 * order * bias)) ** power
    first = np.clip(np.where(noise > 0, best, trial), trial / _MOST_NARROWING, _MOST_WIDENING * trial)
    return Widths(first, power)


def _power(scheme: Scheme, noise_order: int) -> float:
    """At this rate, the variance and the squared bias of the mean shrink alike."""
    return 1 / (2 * scheme.order + noise_order)


def _noise_order(pilot: RowParts) -> int:
    """0 on a smooth model, 1 on one with jumps, and 2 if the common numbers do not help at all."""
    wide, narrow = pilot.difference, pilot.narrow_difference
    if (((wide - narrow) ** 2).mean(axis=1) < _SMOOTH * (wide**2).mean(axis=1)).all():
        return 0
    return 2 if narrow.var(axis=1).sum() > _NOISE_QUADRUPLES * wide.var(axis=1).sum() else 1


def _noise_coefficient(scheme: Scheme, trial: Array, pilot: RowParts, noise_order: int) -> Array:
    """The variance that a difference would have at width 1."""
    if scheme.common:
        return np.asarray(pilot.difference.var(axis=1, ddof=1) * trial**noise_order)
    return np.asarray(2 * pilot.value.var(axis=1, ddof=1) / scheme.length**2)  # of two independent values


def _squared_bias_coefficient(probes: Array) -> Array:
    """With its own variance added, so that a coefficient near 0 by chance does not make a huge width."""
    return np.asarray(probes.mean(axis=1) ** 2 + probes.var(axis=1, ddof=1) / probes.shape[1])
