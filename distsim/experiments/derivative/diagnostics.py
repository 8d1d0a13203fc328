"""This module finds the reasons why the interval of a ``Derivative`` may not cover.

The interval takes the bias of a difference of width h as b * h ** bias_order, where b comes from the probes,
which are the few rows that take a difference D at two wider widths. That law fails if the mean has a kink, a
jump or a sharp bend within the width. There are two signs of that:

- The *misfit* is how far the mean of the later, narrower differences lies from that of the first ones, less
  what the law predicts. It suits a model with little noise.
- The *excess growth* of a probe is D(h / 2) - 1.5 * D(h). It has the sign of the derivative if the mean's
  change hardly shrinks with the width. A probe's calls share their random numbers, so noise seldom hides it.

Neither shows a kink so near that the differences settle on the mean of its two slopes. The interval also
needs the differences to have a variance.

The tests are distsim's own, and the limits are judgements.
"""

from collections.abc import Mapping
from math import sqrt

import numpy as np

from distsim.engine.stages.evidence import StageSample
from distsim.experiments.derivative.sampler import PROBE_POWER
from distsim.experiments.derivative.scheme import DifferenceColumns, DifferenceScheme, WidthSchedule
from distsim.experiments.shared import heavy_tails
from distsim.stats import tails
from distsim.stats.intervals import Estimate

# The first differences are a quarter of the rows, within these limits. The summary keeps them as they are.
_MIN_FIRST_ROWS, MAX_FIRST_ROWS = 16, 512
_MIN_STDERRS = 4  # A misfit or an excess growth must be this many standard errors.
_MIN_PROBES = 10  # Fewer give too rough a standard error.
# Of the probes' fitted bias, higher-order terms leave less than this as misfit. A kink nearby leaves more.
_MAX_MISFIT_SHARE = 0.2
_NEGLIGIBLE_MISFIT = 1e-4  # of the derivative, which the rounding of a model in single precision may cause

# With a kurtosis of this share of the rows, some 15 of them rule the variance. Among so many rows that is a
# reason to expect a heavy tail, and less evidence of one is needed.
_FEW_VALUES_SHARE, _MIN_ROWS_FOR_KURTOSIS = 0.07, 2000
_MAX_TAIL_INDEX = 2.25  # A variance needs an index above 2, and the estimate of the index is rough.
_MIN_NOISE_TO_BIAS = 0.25  # The spread of the bias alone gives a standard error below this share of it.


def mean_over_probes(sample: StageSample[WidthSchedule], column: int) -> tuple[float, float]:
    """Return the mean of this column over the probes, of which there must be two, and its variance."""
    moments = sample.summary.moments
    probes = float(DifferenceColumns.view(moments.total).is_probe)
    mean = moments.total[column] / probes
    # The rows that are not probes hold 0, so the sum of squares over all rows is that over the probes.
    squares_about_mean = sample.layout.basis.marginal(moments, column).variance * (moments.n - 1)
    squares = squares_about_mean + moments.n * moments.mean[column] ** 2
    return mean, max(squares - probes * mean**2, 0.0) / (probes - 1) / probes


def is_unsettled(
    scheme: DifferenceScheme, sample: StageSample[WidthSchedule], j: int, half_width: float
) -> bool:
    """Return whether the differences along coordinate j clearly do not follow the law of the bias."""
    return _grows_as_at_jump(scheme, sample, j, half_width) or _has_misfit(scheme, sample, j, half_width)


def _grows_as_at_jump(
    scheme: DifferenceScheme, sample: StageSample[WidthSchedule], j: int, half_width: float
) -> bool:
    """Return whether the probes' excess growth clearly has the sign of the derivative."""
    moments = sample.summary.moments
    derivative = moments.mean[j]
    probes = DifferenceColumns.view(moments.total).is_probe
    # Near a maximum, a forward difference may well double, and so may any whose limit is about 0.
    if scheme.bias_order == 1 or abs(derivative) <= half_width or probes < _MIN_PROBES:
        return False
    excess, variance = mean_over_probes(sample, DifferenceColumns.positions(len(scheme.at)).excess_growth[j])
    return bool(excess * np.sign(derivative) > _MIN_STDERRS * sqrt(variance))


def _has_misfit(
    scheme: DifferenceScheme, sample: StageSample[WidthSchedule], j: int, half_width: float
) -> bool:
    """Return whether the differences along coordinate j clearly change by more than the probes predict.

    If they change by less, as when only the probes reach a kink, the allowance for bias is ample.
    """
    moments, head, schedule = sample.summary.moments, sample.summary.head, sample.setting
    if head is None:  # An earlier release began the run.
        return False
    rows = np.flatnonzero(~np.isnan(head[j, : moments.n // 4]))
    if len(rows) < _MIN_FIRST_ROWS:
        return False
    first_differences = head[j, rows]
    later_share = 1 - len(rows) / moments.n
    change = (moments.mean[j] - first_differences.mean()) / later_share
    if abs(change) <= max(half_width, _NEGLIGIBLE_MISFIT * abs(moments.mean[j])):
        return False

    b, variance_of_b = mean_over_probes(
        sample, DifferenceColumns.positions(len(scheme.at)).bias_coefficient[j]
    )
    first_relative_bias = np.mean((rows // scheme.chains + 1) ** (-schedule.power * scheme.bias_order))
    relative_change = (DifferenceColumns.view(moments.mean).relative_bias - first_relative_bias) / later_share
    change_per_b = relative_change * schedule.first[j] ** scheme.bias_order
    misfit = change - b * change_per_b
    # The first rows may have missed a rare, large difference, or may hold the only one.
    row_variance = max(sample.layout.basis.marginal(moments, j).variance, first_differences.var())
    stderr = sqrt(row_variance / (len(rows) * later_share) + variance_of_b * change_per_b**2)
    probe_width = schedule.first[j] * (moments.n / scheme.chains) ** -PROBE_POWER
    higher_orders = _MAX_MISFIT_SHARE * abs(b) * probe_width**scheme.bias_order
    return bool(misfit * b < 0 and abs(misfit) > max(_MIN_STDERRS * stderr, half_width, higher_orders))


def heavy_tail_warnings(sample: StageSample[WidthSchedule], estimates: Mapping[str, Estimate]) -> list[str]:
    """Return a warning if the differences along some coordinate may have no variance."""
    moments = sample.summary.moments
    tail_indices = {}
    for j, extremes in zip(sample.layout.tails, sample.summary.extremes, strict=True):
        name = sample.names[j]
        if (estimates[name].stderr or 0.0) <= _MIN_NOISE_TO_BIAS * abs(estimates[name].bias or 0.0):
            continue  # Without noise, the bias of the first, wide differences would pass for a tail.
        kurtosis = sample.layout.basis.marginal(moments, j).kurtosis
        is_ruled_by_few = moments.n >= _MIN_ROWS_FOR_KURTOSIS and kurtosis > _FEW_VALUES_SHARE * moments.n
        needed = tails.SLIGHT_EVIDENCE if is_ruled_by_few else tails.USUAL_EVIDENCE
        index = tails.heavy_tail_index(extremes, moments.n, moments.mean[j], kurtosis, needed)
        if index and index < _MAX_TAIL_INDEX:
            tail_indices[name] = index
    advice = "Cap the model's output at the most that is possible."
    return heavy_tails.infinite_variance_warnings(tail_indices, advice)
