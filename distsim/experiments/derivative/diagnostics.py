"""This module finds the reasons why the interval of a ``Derivative`` may not cover.

The interval takes the bias of a difference of width h as b * h ** bias_order, where b comes from the probes,
which are the few rows that take a difference at two wider widths. A probe's *misfit* is its row's own
difference, less what that law predicts. Beside a kink or a jump the differences go on changing as they
narrow, so the mean misfit is not 0. The interval also needs the differences to have a variance.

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

# A misfit must be this many standard errors, from this many probes, since every interim analysis tests it.
_MISFIT_STDERRS, _MIN_PROBES = 5, 12
_RARE_STDERRS = 3  # Probed rows that are due 9 rare differences meet none in only 1 run of 8,000.
# Of the probes' fitted bias, higher-order terms leave less than this as misfit. A kink nearby leaves more.
_MAX_MISFIT_SHARE = 0.2
_NEGLIGIBLE_MISFIT = 1e-4  # of the derivative, which the rounding of a model in single precision may cause

# With a kurtosis of this share of the rows, some 15 of them rule the variance. Among so many rows that is a
# reason to expect a heavy tail, and less evidence of one is needed.
_FEW_VALUES_SHARE, _MIN_ROWS_FOR_KURTOSIS = 0.07, 2000
_MAX_TAIL_INDEX = 2.25  # A variance needs an index above 2, and the estimate of the index is rough.
_MIN_NOISE_TO_BIAS = 0.25  # The spread of the bias alone gives a standard error below this share of it.


def mean_over_probes(sample: StageSample[WidthSchedule], column: int) -> tuple[float, float]:
    """Return the mean over the probes of this column of the rows, and the variance of that mean."""
    moments = sample.summary.moments
    probes = float(DifferenceColumns.view(moments.total).is_probe)
    mean = moments.total[column] / probes
    # The rows that are not probes hold 0, so the sum of squares over all rows is that over the probes.
    squares_about_mean = sample.layout.basis.marginal(moments, column).variance * (moments.n - 1)
    squares = squares_about_mean + moments.n * moments.mean[column] ** 2
    return mean, max(squares - probes * mean**2, 0.0) / (probes - 1) / probes


def is_unsettled(
    scheme: DifferenceScheme, sample: StageSample[WidthSchedule], j: int, estimate: Estimate
) -> bool:
    """Return whether the differences along coordinate j clearly go beyond the limit that the probes predict.

    If they fall short of it instead, as when only the probes reach a kink, the allowance for bias is ample.
    """
    moments = sample.summary.moments
    probes = float(DifferenceColumns.view(moments.total).is_probe)
    if probes < _MIN_PROBES:
        return False
    columns = DifferenceColumns.view(np.arange(sample.layout.width))
    misfit, variance = mean_over_probes(sample, columns.misfit[j])
    if abs(misfit) <= max(_MISFIT_STDERRS * sqrt(variance), estimate.half_width or 0.0):
        return False
    # The probed rows may all have missed a rare, large difference, whose chance is about 1 / kurtosis.
    shape = sample.layout.basis.marginal(moments, j)
    if probes < _RARE_STDERRS**2 * shape.kurtosis and abs(misfit) < _RARE_STDERRS * sqrt(
        shape.variance / probes
    ):
        return False
    coefficient, _ = mean_over_probes(sample, columns.bias_coefficient[j])
    probe_width = sample.setting.first[j] * (moments.n / scheme.chains) ** -PROBE_POWER
    higher_orders = _MAX_MISFIT_SHARE * abs(coefficient) * probe_width**scheme.bias_order
    is_large = abs(misfit) > max(higher_orders, _NEGLIGIBLE_MISFIT * abs(moments.mean[j]))
    return bool(is_large and misfit * coefficient < 0)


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
