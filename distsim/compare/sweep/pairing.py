"""This module gives the confidence interval of a paired difference between one scenario and the baseline.

Each run has its own standard error, s_a or s_b, by whatever method its experiment uses. All that is estimated
here is the correlation rho of the two errors, from batches that share their random numbers. A batch is some
replications, one scrambling of a Sobol sequence, a chain or part of one. The variance of the difference is

    (s_a - s_b)^2 + 2 * s_a * s_b * (1 - rho),

a form that loses no precision as the scenarios become alike. The code calls 1 - rho the ``decorrelation``.
If one run is longer, only its first part is shared, so rho is the batches' correlation times the ``overlap``,
sqrt(n_shorter / n_longer). Without batches to pair, the worst case rho = -1 is assumed.

A run's interval may reach beyond what its standard error implies, if an event was never seen or a formula has
a kink. Each side of the difference's interval is then at least sqrt(h_a^2 + h_b^2), where h_a and h_b are the
lengths of the matching sides of the two runs' intervals.

The interval for a function of several differences is its range over their confidence ellipsoid. For a ratio,
that is Fieller's interval.
"""

from collections.abc import Sequence
from math import sqrt
from typing import NamedTuple

import numpy as np

from distsim.engine.analysis import Analysis
from distsim.experiments.replications import kinks
from distsim.experiments.shared import means
from distsim.experiments.shared.fieller import ExpandedFormula
from distsim.inputs.expressions import Formula
from distsim.sampling.schemes.base import ErrorUnits
from distsim.stats import Array, batches, intervals, moments, projection, randomizations
from distsim.stats.batches import Batches
from distsim.stats.intervals import ConfidenceLevel, Estimate
from distsim.stats.moments import DistributionShape

_MIN_PAIRED_BATCHES = 3  # the correlation of two points is always 1 or -1
_WORST_DECORRELATION = 2.0  # 1 - rho, at rho = -1
_NEGLIGIBLE_VARIANCE = 1e-18  # as a share of the unpaired variance; less is only rounding
_NEGLIGIBLE_SIDE = 0.5  # a run's side under this share of the difference's costs it little coverage
_VALUES_AT_ONCE = 2**16  # batch means that are processed together, few enough for the processor's cache


class PairedDifference(NamedTuple):
    """The estimate of one difference from the baseline, or of a function of several."""

    estimate: Estimate
    is_paired: bool = True  # False if the worst correlation had to be assumed
    df: float = 0.0
    warning: str | None = None  # why a function of differences has no interval


class _PairedErrors(NamedTuple):
    """A summary of a difference's errors in the batches that the two runs share."""

    batch_count: int
    shape: DistributionShape  # the skewness and kurtosis of those errors
    decorrelation: float = 0.0  # 1 minus the correlation of the two runs' batches
    has_missing_rows: bool = False  # whether either run failed, or was undefined, in some rows


def _align_batches(a: Batches, b: Batches, are_uneven: bool) -> tuple[Array, Array]:
    """Return a value for each batch that both runs have reached, at the coarser of their batch sizes.

    The value is the batch's mean, and a batch that is no more than half full is left out. But if the batches
    ``are_uneven`` in their numbers of rows, all are used, and the value is the sum of the rows' deviations.
    """
    if a.size == b.size == 1 and a.first == b.first and len(a.n) == len(b.n) == np.add.reduce(a.n * b.n):
        return a.mean[0], b.mean[0]  # both runs have the very same rows
    a, b = batches.coarsened(a, b.size), batches.coarsened(b, a.size)
    start = max(a.first, b.first)
    stop = max(min(a.first + len(a.n), b.first + len(b.n)), start)
    in_a = slice(start - a.first, stop - a.first)
    in_b = slice(start - b.first, stop - b.first)
    if are_uneven:
        return _influence(a)[in_a], _influence(b)[in_b]
    is_full = (a.n[in_a] > a.size // 2) & (b.n[in_b] > b.size // 2)
    return a.mean[0, in_a][is_full], b.mean[0, in_b][is_full]


def _influence(summary: Batches) -> Array:
    """Return each batch's sum of deviations from the overall mean. A row that failed adds nothing."""
    batch_means = np.where(summary.n > 0, summary.mean[0], 0.0)
    overall_mean = (batch_means * summary.n).sum() / max(summary.n.sum(), 1)
    return np.asarray(summary.n * (batch_means - overall_mean))


def _standardize(values: Array) -> Array:
    """Scale the values to mean 0 and variance 1 along the last axis. Constant values become zeros."""
    centred = values - values.mean(axis=-1, keepdims=True)
    spread = np.sqrt((centred * centred).mean(axis=-1, keepdims=True))
    return np.asarray(centred / np.where(spread > 0, spread, np.inf))


def _paired_batches(scenario: Analysis, baseline: Analysis, name: str) -> tuple[Array, Array] | None:
    """Return the two runs' values of an estimate in their shared batches, or None if there are too few."""
    if name not in scenario.pairing.batches or name not in baseline.pairing.batches:
        return None
    has_failures = bool(scenario.pairing.skipped or baseline.pairing.skipped)
    are_uneven = has_failures or scenario.error_units is ErrorUnits.INTERLEAVED_RANDOMIZATIONS
    x, y = _align_batches(scenario.pairing.batches[name], baseline.pairing.batches[name], are_uneven)
    return (x, y) if len(x) >= _MIN_PAIRED_BATCHES else None


def _overlap(scenario: Analysis, baseline: Analysis) -> float:
    """Return the share of the batches' correlation that is left in the estimates when one run is longer."""
    if scenario.error_units is ErrorUnits.INTERLEAVED_RANDOMIZATIONS:
        return 1.0  # each randomization covers its whole run, so their correlation is that of the estimates
    shorter, longer = sorted(analysis.n + analysis.pairing.skipped for analysis in (scenario, baseline))
    return sqrt(shorter / longer)


def _has_missing_rows(scenario: Analysis, baseline: Analysis, name: str) -> bool:
    """Return whether some rows of either run failed, or left this estimate undefined."""
    has_failures = bool(scenario.pairing.skipped or baseline.pairing.skipped)
    return has_failures or name in scenario.counts or name in baseline.counts


def _degrees_of_freedom(analysis: Analysis, name: str) -> float:
    """Return one estimate's degrees of freedom, which are fewer if it was undefined in some rows."""
    count = analysis.counts.get(name, analysis.n)
    if analysis.error_units is ErrorUnits.ROWS:
        return analysis.df - (analysis.n - count)
    return min(analysis.df, count - 1)


def _interval(
    value: float,
    variance: float,
    df: float,
    level: ConfidenceLevel,
    errors: _PairedErrors | None,
    bias: float | None,
) -> Estimate:
    """Return Student's interval, corrected for the skewness and kurtosis of the paired errors, if known."""
    skew = variance_of_variance = 0.0  # the latter is relative to the square of the variance
    if errors:
        skew = errors.shape.skewness / sqrt(errors.batch_count)
        variance_of_variance = (errors.shape.kurtosis - 1) / errors.batch_count
        if errors.has_missing_rows and variance_of_variance > 0:
            # The few rows that only one scenario has carry the variance, in both tails. Their skewness is
            # noise, so the interval is widened by Satterthwaite's degrees of freedom instead.
            skew = 0.0
            df = min(df, 2 / variance_of_variance)
    variance_of_variance = max(variance_of_variance, 2 / max(df, 1))
    return intervals.interval(
        value, variance, df, level, skew=skew, variance_of_variance=variance_of_variance, bias=bias
    )


def estimate_differences(
    requests: Sequence[tuple[Analysis, str]], baseline: Analysis, level: ConfidenceLevel
) -> list[PairedDifference]:
    """Estimate the difference from the baseline for each (scenario, name of an estimate).

    A sweep may have a great many, so their correlations are computed in chunks, on arrays.
    """
    is_on_sobol_points = baseline.error_units is ErrorUnits.INTERLEAVED_RANDOMIZATIONS
    level = level._replace(has_few_randomizations=is_on_sobol_points)
    baseline_batches = baseline.pairing.batches
    batch_counts = [len(baseline_batches[name].n) for _, name in requests if name in baseline_batches]
    chunk_size = max(_VALUES_AT_ONCE // max([1, *batch_counts]), 1)
    differences = []
    for start in range(0, len(requests), chunk_size):
        chunk = requests[start : start + chunk_size]
        estimates = [(scenario.estimates[name], baseline.estimates[name]) for scenario, name in chunk]
        batch_pairs = [_paired_batches(scenario, baseline, name) for scenario, name in chunk]
        errors = _paired_errors(batch_pairs, [(a.stderr or 0.0, b.stderr or 0.0) for a, b in estimates])
        for k, (scenario, name) in enumerate(chunk):
            difference = _difference(scenario, baseline, name, estimates[k], errors.get(k), level)
            if batch_pairs[k] is None and difference.estimate.stderr is not None:
                difference = difference._replace(is_paired=False)
            differences.append(difference)
    return differences


def _paired_errors(
    batch_pairs: list[tuple[Array, Array] | None], stderrs: list[tuple[float, float]]
) -> dict[int, _PairedErrors]:
    """Summarize the errors of each pair in which both runs vary, keyed by its position in the two lists."""
    positions_by_length: dict[int, list[int]] = {}
    for k, pair in enumerate(batch_pairs):
        if pair:
            positions_by_length.setdefault(len(pair[0]), []).append(k)
    errors: dict[int, _PairedErrors] = {}
    for length, positions in positions_by_length.items():
        # x and y have shape (pairs, batches), and their standard errors (pairs, 1).
        x, y = _standardize(np.array([batch_pairs[k] for k in positions])).transpose(1, 0, 2)
        x_stderr, y_stderr = np.array([stderrs[k] for k in positions]).T[:, :, None]
        decorrelations = (((x - y) ** 2).mean(axis=1) / 2).tolist()  # this stays exact as x approaches y
        both_vary = x.any(axis=1) & y.any(axis=1)
        shapes = moments.shapes_of(x_stderr * x - y_stderr * y)
        for k, varies, shape, decorrelation in zip(positions, both_vary, shapes, decorrelations, strict=True):
            if varies:
                errors[k] = _PairedErrors(length, shape, decorrelation)
    return errors


def _difference(
    scenario: Analysis,
    baseline: Analysis,
    name: str,
    estimates: tuple[Estimate, Estimate],
    errors: _PairedErrors | None,
    level: ConfidenceLevel,
) -> PairedDifference:
    """Return the interval of the first of the ``estimates`` minus the second, by the module's formula."""
    a, b = estimates
    if a.value is None or b.value is None:
        return PairedDifference(Estimate())
    if a.stderr is None or b.stderr is None:
        return PairedDifference(Estimate(a.value - b.value))
    df = min(_degrees_of_freedom(scenario, name), _degrees_of_freedom(baseline, name))
    decorrelation = _WORST_DECORRELATION
    if errors:
        if _has_missing_rows(scenario, baseline, name):
            errors = errors._replace(has_missing_rows=True)
        df = min(df, errors.batch_count - 1)
        overlap = _overlap(scenario, baseline)
        decorrelation = 1 - overlap + overlap * errors.decorrelation
    variance = (a.stderr - b.stderr) ** 2 + 2 * a.stderr * b.stderr * decorrelation
    if scenario.error_units is ErrorUnits.INTERLEAVED_RANDOMIZATIONS:
        variance = _allow_for_unseen_jumps(variance, scenario, baseline, name, a.stderr**2 + b.stderr**2)
    bias = None
    if not scenario.pairing.is_bias_removed and a.bias is not None and b.bias is not None:
        bias = a.bias - b.bias
    estimate = _interval(a.value - b.value, variance, df, level, errors, bias)
    if baseline.pairing.bias_bounds:
        estimate = _widened(estimate, *_bias_allowance(scenario, baseline, name))
    are_wide = [name in run.special.bounded or name in run.special.widened for run in (scenario, baseline)]
    if any(are_wide):
        estimate = _with_wide_sides(estimate, a, b, are_wide)
    return PairedDifference(estimate, True, df)


def _with_wide_sides(difference: Estimate, a: Estimate, b: Estimate, are_wide: list[bool]) -> Estimate:
    """Extend the interval of a - b. ``are_wide`` says which reach beyond their standard errors."""
    numbers = np.array(
        [[estimate.value, estimate.low, estimate.high] for estimate in (difference, a, b)], float
    )
    if np.isnan(numbers).any():
        return difference
    # Each row has the lengths below and above the value. The baseline's are swapped, since it is subtracted.
    paired, of_scenario, of_baseline = np.abs(numbers[:, 1:] - numbers[:, :1])
    sides = np.array([of_scenario, of_baseline[::-1]])
    is_notable = sides[are_wide].max(axis=0) > _NEGLIGIBLE_SIDE * paired
    down, up = np.where(is_notable, np.maximum(np.hypot(*sides) - paired, 0.0), 0.0).tolist()
    return _widened(difference, down, up)


def _bias_allowance(scenario: Analysis, baseline: Analysis, name: str) -> tuple[float, float]:
    """Return how far down and up to widen a difference, since biases known only by bounds may not cancel."""
    down, up = scenario.pairing.bias_bounds.get(name, (0.0, 0.0))
    baseline_down, baseline_up = baseline.pairing.bias_bounds.get(name, (0.0, 0.0))
    return down + baseline_up, up + baseline_down


def _widened(estimate: Estimate, down: float, up: float) -> Estimate:
    """Return the estimate with its interval extended by these amounts."""
    return intervals.with_bias_allowance(intervals.with_bias_allowance(estimate, down), -up)


def _allow_for_unseen_jumps(
    variance: float, scenario: Analysis, baseline: Analysis, name: str, unpaired_variance: float
) -> float:
    """Raise the variance of a difference on Sobol points to what a discontinuity could still cause.

    A few randomizations may all miss a jump in the output, so each run's variance has a floor, which depends
    on its kurtosis. But noise that the two runs share may hide a jump in each, and then cancel in their
    difference. So the difference gets a floor of its own, computed from the first rows of both runs.
    """
    if name not in scenario.pairing.first_rows or name not in baseline.pairing.first_rows:
        return max(variance, unpaired_variance)
    x, y = scenario.pairing.first_rows[name], baseline.pairing.first_rows[name]
    n = min(scenario.n, baseline.n)
    shape = moments.shape_of(x[: len(y)] - y[: len(x)])
    variance = max(variance, shape.variance / n * float(randomizations.min_variance_share(shape.kurtosis, n)))
    return variance if variance > _NEGLIGIBLE_VARIANCE * unpaired_variance else 0.0


def estimate_formula(
    scenario: Analysis, baseline: Analysis, formula: Formula, level: ConfidenceLevel
) -> PairedDifference:
    """Estimate a formula in which each name stands for that estimate's difference from the baseline."""
    arguments = estimate_differences([(scenario, name) for name in formula.names], baseline, level)
    estimates = [argument.estimate for argument in arguments]
    # As floats, None becomes NaN.
    centre, stderr, bias = np.array([[e.value, e.stderr, e.bias or 0] for e in estimates], float).T
    if np.isnan(centre).any():
        return PairedDifference(Estimate())
    expansion = means.expand(formula, centre, np.nan_to_num(stderr))
    if isinstance(expansion, str):
        return PairedDifference(Estimate(), warning=expansion.replace("at the means", "at the differences"))
    if np.isnan(stderr).any():
        return PairedDifference(Estimate(expansion.value))

    gradient = expansion.gradient
    covariance, batch_errors = _covariance(scenario, baseline, formula.names, stderr, gradient)
    if scenario.error_units is ErrorUnits.INTERLEAVED_RANDOMIZATIONS:
        # The batches' covariance lacks the allowance for unseen jumps, which `stderr` includes.
        np.fill_diagonal(covariance, np.maximum(covariance.diagonal(), stderr**2))
        level = level._replace(has_few_randomizations=True)
    errors = None
    if batch_errors is not None:
        shape = moments.shape_of((gradient[:, None] * batch_errors).sum(axis=0))
        has_missing_rows = any(_has_missing_rows(scenario, baseline, name) for name in formula.names)
        errors = _PairedErrors(batch_errors.shape[1], shape, has_missing_rows=has_missing_rows)
    df = min(argument.df for argument in arguments)
    radii = _interval(0.0, 1.0, df, level, errors, None)  # of the ellipsoid, in standard errors
    if radii.low is None or radii.high is None:
        return PairedDifference(Estimate(expansion.value))

    is_paired = batch_errors is not None
    low = projection.extreme_value(formula, centre, expansion, covariance, radii.low)
    high = projection.extreme_value(formula, centre, expansion, covariance, radii.high)
    if low is None or high is None:
        warning = (
            f"{formula.label} has no interval: a difference that it divides by cannot be told from zero, or "
            "it is far from straight at the scale of the noise. Run more replications, or use a net benefit "
            "such as 30000 * qaly - cost, which is always bounded."
        )
        return PairedDifference(Estimate(expansion.value), is_paired, df, warning)
    if not formula.is_known_to_be_smooth:
        expanded = ExpandedFormula(formula, centre, expansion, covariance, one_signed=False)
        near = kinks.range_near_means(expanded, radii.high)
        if near and not near.is_smooth and near.high - near.low > kinks.NOTABLE_WIDENING * (high - low):
            warning = (
                f"{formula.label} has no interval: it has a step or a kink within the noise of the "
                f"differences, over which it runs from {near.low:.3g} to {near.high:.3g}. Run longer."
            )
            return PairedDifference(Estimate(expansion.value), is_paired, df, warning)
    estimate = Estimate(expansion.value, projection.delta_method_stderr(gradient, covariance), low, high)
    estimate = intervals.with_bias_allowance(estimate, float((gradient * bias).sum()))
    if baseline.pairing.bias_bounds:
        allowances = [max(_bias_allowance(scenario, baseline, name)) for name in formula.names]
        allowance = float((np.abs(gradient) * allowances).sum())
        estimate = _widened(estimate, allowance, allowance)
    return PairedDifference(estimate, is_paired, df)


def _covariance(
    scenario: Analysis, baseline: Analysis, names: Sequence[str], stderr: Array, gradient: Array
) -> tuple[Array, Array | None]:
    """Return the covariance matrix of several differences, and their errors of shape (names, batches).

    If they cannot all be paired in the same batches, the errors are None, and the covariance is the one that
    gives a function with this ``gradient`` the largest variance.
    """
    pairs = [_paired_batches(scenario, baseline, name) for name in names]
    paired = [pair for pair in pairs if pair]
    if len(paired) < len(names) or len({len(pair[0]) for pair in paired}) > 1:
        return projection.worst_case_covariance(gradient, stderr), None
    scenario_errors, baseline_errors = [], []
    for name, (scenario_values, baseline_values) in zip(names, paired, strict=True):
        scenario_errors.append((scenario.estimates[name].stderr or 0.0) * _standardize(scenario_values))
        baseline_errors.append((baseline.estimates[name].stderr or 0.0) * _standardize(baseline_values))
    x, y = np.array(scenario_errors), np.array(baseline_errors)
    # The share `overlap` of the variance is that of paired runs, and the rest is that of independent ones.
    overlap = _overlap(scenario, baseline)
    components = np.hstack([sqrt(overlap) * (x - y), sqrt(1 - overlap) * x, sqrt(1 - overlap) * y])
    return np.einsum("ak,bk->ab", components, components) / x.shape[1], x - y
