"""The pilot of a ``Derivative`` chooses the widths of its differences, to balance noise against bias.

A difference of width h has a variance of about v * h ** -q, and a bias of about b * h ** r. In the code, v is
``noise``, q is ``noise_order``, b**2 is ``squared_bias`` and r is ``bias_order``. If the k-th width is
h * k ** -power, the variance and the squared bias of the mean shrink alike when power = 1 / (2 * r + q). The
mean's squared error is then in proportion to

    v * h ** -q / (1 + power * q)  +  b**2 * h ** (2 * r) / (1 - power * r) ** 2

Each row of the pilot is a probe, which takes a difference at a trial width and at half of it. From those the
pilot measures q, v and b, and picks the h that minimises this error.

With q = 2 and r = 1, this is equation (23) of Glynn and Whitt (1992), The Asymptotic Efficiency of Simulation
Estimators, example 7. The minimiser is the fourth root of what their equation (24) prints.
"""

from math import inf

import numpy as np

from distsim.errors import InputError
from distsim.experiments.derivative.scheme import DifferenceColumns, DifferenceScheme, WidthSchedule
from distsim.stats import Array

PILOT_ROWS = 32  # The best width depends on v and b only through a root, so rough estimates of them will do.
_MIN_BUDGET_IN_PILOTS = 2  # The pilot's rows do not enter the estimate, so it may take half a budget at most.
# The trial width is this share of |theta|, or of 1 if theta is 0. A wider one would show the bias better
# above the noise, but be further from where it follows a power law.
_TRIAL_WIDTH = 0.1
# The first width stays within these factors of the trial width. The second keeps theta from changing sign.
_MAX_NARROWING, _MAX_WIDENING = 100, 9
# A model counts as smooth if halving the width changes its differences by less than this, in relative mean
# square.
_SMOOTH_CHANGE = 0.05
# Halving the width doubles the variance at the noise order 1, and quadruples it at 2. This lies between.
_VARIANCE_RATIO_FOR_ORDER_2 = 3


def check_budget(scheme: DifferenceScheme, budget: float | None) -> None:
    """Raise InputError if the width needs a pilot, and the budget cannot afford one."""
    if scheme.width is None and not _is_affordable(scheme, budget):
        calls = PILOT_ROWS * scheme.probe_calls
        raise InputError(
            f"The budget is too small for a pilot of {calls} calls. Give width, or a budget of "
            f"{_MIN_BUDGET_IN_PILOTS * calls} or more."
        )


def _is_affordable(scheme: DifferenceScheme, budget: float | None) -> bool:
    """Return whether the budget has room for a pilot."""
    return (budget or inf) >= _MIN_BUDGET_IN_PILOTS * PILOT_ROWS * scheme.probe_calls


def first_schedule(scheme: DifferenceScheme, budget: float | None) -> WidthSchedule:
    """Return the widths of the first stage, which is a pilot if the user gave no width.

    With common random numbers the noise order is unknown. So a width that the user gave has a pilot too, if
    the budget allows, to choose the power.
    """
    power = _best_power(scheme, noise_order=1 if scheme.has_common_numbers else 2)
    if scheme.width is None:
        scale = np.where(scheme.at, np.abs(scheme.at), 1.0)
        return WidthSchedule(_TRIAL_WIDTH * scale, power, is_pilot=True)
    is_pilot = scheme.has_common_numbers and _is_affordable(scheme, budget)
    return WidthSchedule(scheme.width, power, is_pilot)


def choose_schedule(scheme: DifferenceScheme, trial_width: Array, pilot: DifferenceColumns) -> WidthSchedule:
    """Return the widths of the main stage, which minimise the mean squared error that the pilot predicts."""
    noise_order = _noise_order(pilot) if scheme.has_common_numbers else 2
    power = _best_power(scheme, noise_order)
    if scheme.width is not None or noise_order == 0:  # At order 0, the variance does not depend on the width.
        return WidthSchedule(trial_width, power)
    if scheme.has_common_numbers:
        noise = pilot.difference.var(axis=1, ddof=1) * trial_width**noise_order
    else:  # The two ends are independent, so their variances add.
        noise = 2 * pilot.model_value.var(axis=1, ddof=1) / scheme.length**2
    # Adding the variance of its estimate keeps a b that is near 0 by chance from making a huge width.
    b = pilot.bias_coefficient
    squared_bias = b.mean(axis=1) ** 2 + b.var(axis=1, ddof=1) / b.shape[1]
    with np.errstate(divide="ignore", invalid="ignore"):
        numerator = noise_order * noise * (1 - power * scheme.bias_order) ** 2
        denominator = (1 + power * noise_order) * 2 * scheme.bias_order * squared_bias
        best = (numerator / denominator) ** power
    best = np.where(noise > 0, best, trial_width)
    return WidthSchedule(np.clip(best, trial_width / _MAX_NARROWING, _MAX_WIDENING * trial_width), power)


def _best_power(scheme: DifferenceScheme, noise_order: int) -> float:
    """Return the power of k at which the variance and the squared bias of the mean shrink alike."""
    return 1 / (2 * scheme.bias_order + noise_order)


def _noise_order(pilot: DifferenceColumns) -> int:
    """Return 0 for a smooth model, 1 for one with jumps, and 2 if common random numbers do not help."""
    wide, narrow = pilot.difference, pilot.narrow_difference
    mean_square_change = ((wide - narrow) ** 2).mean(axis=1)
    if (mean_square_change < _SMOOTH_CHANGE * (wide**2).mean(axis=1)).all():
        return 0
    return 2 if narrow.var(axis=1).sum() > _VARIANCE_RATIO_FOR_ORDER_2 * wide.var(axis=1).sum() else 1
