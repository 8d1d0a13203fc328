"""This module turns the estimated variances of one output into Sobol's indices with confidence intervals.

Each index is a ratio S = P / V of a part P to its whole V. For a group's first-order or total index, V is the
variance of the model's mean. For the noise's share, P is the noise's variance and V is the sum of the two.

A randomization is one independent scrambling of the Sobol points. If dP and dV are its parts of the errors of
P and V, then by the delta method its part of the error of S is (dP - S * dV) / V. The spread of those parts
gives Student's interval, whose sides are then lengthened by the factor

    1 / sqrt(1 - g**2),  where g = t * stderr(V) / V

and t is Student's quantile. That is like Fieller's interval for a ratio, which also grows without bound as
the interval of V nears 0. If g is 1 or more, the index gets no value.
"""

from typing import NamedTuple

import numpy as np

from distsim.engine.rule import StoppingRule
from distsim.experiments.sensitivity.design import PickFreezeDesign
from distsim.experiments.sensitivity.products import NOISE, SQUARED_CHANGE, VARIANCE
from distsim.experiments.shared.uncertain.reporting import to_estimate
from distsim.experiments.shared.uncertain.round_summary import RoundSummary, pick
from distsim.models.outputs import Names
from distsim.stats import Array, intervals, randomizations
from distsim.stats.intervals import Estimate
from distsim.stats.randomizations import UNSEEN_SQUARED_JUMPS, RandomizationEstimates


class OutputSensitivity(NamedTuple):
    """The indices of one output, and the variances behind them."""

    estimates: list[Estimate]  # the first-order indices, the total indices, and then the noise's share
    errors: Array  # each randomization's part of their errors, with shape (estimates, randomizations)
    variance: Estimate  # of the model's mean
    noise_variance: float
    has_varied: bool  # whether the output changed with the inputs at all
    tail_index: float  # of the output's squares, if they may have no variance; otherwise NaN


def index_names(design: PickFreezeDesign, outputs: Names, j: int) -> Names:
    """Return the names of the estimates for output j, in the order of ``OutputSensitivity.estimates``."""
    prefix = f"{outputs[j]}," if len(outputs) > 1 else ""
    names = [f"{kind}[{prefix}{group}]" for kind in ("first", "total") for group in design.groups]
    return (*names, f"noise[{outputs[j]}]" if prefix else "noise")


def estimate_indices(
    design: PickFreezeDesign,
    summary: RoundSummary,
    j: int,
    has_varied: bool,
    squared_step: float,
    rule: StoppingRule,
) -> OutputSensitivity:
    """Return the indices of output j, which are blank unless it has varied.

    ``squared_step`` is for an output that moves in steps, such as a yes or no, and is 0 for any other.
    """
    output_summary = RoundSummary(summary.counts, *(array[:, j : j + 1] for array in summary[1:]))
    statistics = pick(output_summary.estimates(), (slice(None), 0))
    # A surrogate may explain every large value so far, and still not the next. Without one, the estimate of
    # the variance would be half the squared change, so it gets at least a quarter of that statistic's floor.
    floor = statistics.min_variance
    floor[VARIANCE] = max(floor[VARIANCE], floor[SQUARED_CHANGE] / 2**2)
    # A group that has never moved such an output may yet do so, which would add half a squared step to a row.
    first, total = np.split(np.array(design.group_statistics), 2)
    is_idle = (statistics.value[total] == 0) & (summary.variance[total, j] == 0)
    idle = np.concatenate([first[is_idle], total[is_idle]])
    floor[idle] = np.maximum(floor[idle], UNSEEN_SQUARED_JUMPS * (squared_step / 2 / summary.rows) ** 2)

    parts = pick(statistics, [*design.group_statistics, NOISE])
    variances = _whole_variances(statistics)
    # The groups have shares of the mean's variance, and the noise has a share of the output's.
    whole_of_part = [0] * len(design.group_statistics) + [1]
    wholes = pick(variances, whole_of_part)
    with np.errstate(all="ignore"):
        shares = _delta_method_ratios(parts, wholes, summary.rows)
        value, stderr, low, high = shares.interval_arrays(rule.confidence_level)
        # A rare large value raises a share if it lies in the part, and lowers it if it lies in the rest of
        # the whole. So the lower end also allows for the whole's skewness, with the opposite sign.
        mirrored = shares._replace(skew_of_rows=-wholes.skew_of_rows)
        _, _, mirrored_low, _ = mirrored.interval_arrays(rule.confidence_level)
        low = np.fmin(low, mirrored_low)

        factor = _fieller_factors(variances, rule)[whole_of_part]
        # An interval stays within [0, 1], unless the estimate itself lies outside.
        low = np.maximum(value - factor * (value - low), np.minimum(value, 0))
        high = np.minimum(value + factor * (high - value), np.maximum(value, 1))
        figures = np.where(np.isnan(factor), np.nan, [value, stderr, low, high])
    return OutputSensitivity(
        estimates=[to_estimate(column) if has_varied else Estimate() for column in figures.T],
        errors=np.nan_to_num(shares.errors),
        variance=to_estimate(variances.interval_arrays(rule.confidence_level)[:, 0]),
        noise_variance=float(statistics.value[NOISE]),
        has_varied=has_varied,
        tail_index=float(np.fmin(summary.tail_index[SQUARED_CHANGE, j], summary.tail_index[NOISE, j])),
    )


def _whole_variances(statistics: RandomizationEstimates) -> RandomizationEstimates:
    """Return two estimates: the variance of the model's mean, and that of its output, noise included."""
    value, errors, floor, skewness = statistics
    return RandomizationEstimates(
        np.array([value[VARIANCE], value[VARIANCE] + value[NOISE]]),
        np.array([errors[VARIANCE], errors[VARIANCE] + errors[NOISE]]),
        np.array([floor[VARIANCE], floor[VARIANCE] + floor[NOISE]]),
        skewness[[VARIANCE, VARIANCE]],
    )


def _delta_method_ratios(
    parts: RandomizationEstimates, wholes: RandomizationEstimates, rows: int
) -> RandomizationEstimates:
    """Return each part over its whole, with linearized errors. A whole that is not positive gives NaN."""
    whole = np.where(wholes.value > 0, wholes.value, np.nan)
    share = parts.value / whole
    errors = (parts.errors - share[:, None] * wholes.errors) / whole[:, None]
    floor = (parts.min_variance + share**2 * wholes.min_variance) / whole**2
    # Even if a surrogate explains all that was seen, a few rows may have missed a jump of the output's size.
    floor = np.maximum(floor, UNSEEN_SQUARED_JUMPS / rows**2)
    return RandomizationEstimates(share, errors, floor, parts.skew_of_rows)


def _fieller_factors(wholes: RandomizationEstimates, rule: StoppingRule) -> Array:
    """Return 1 / sqrt(1 - g**2) for each whole, where g is its relative half-width, or NaN if g >= 1."""
    t = intervals.student_quantile(wholes.errors.shape[1] - 1, rule.confidence)
    g = t * np.sqrt(randomizations.variances(wholes.errors)) / wholes.value
    return np.asarray(1 / np.sqrt(np.where(g < 1, 1 - g**2, np.nan)))
