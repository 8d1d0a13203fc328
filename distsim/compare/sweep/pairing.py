"""One scenario against the baseline: the difference in an estimate, or a function of several differences."""

from collections.abc import Sequence
from math import sqrt
from typing import NamedTuple

import numpy as np

from distsim.engine.analysis import Analysis
from distsim.experiments.shared import means
from distsim.inputs.expressions import Formula
from distsim.sampling.schemes.base import ErrorUnits
from distsim.stats import Array, batches, intervals, moments, projection, randomizations
from distsim.stats.batches import Batches
from distsim.stats.derivatives import Expansion
from distsim.stats.intervals import ConfidenceLevel, Estimate
from distsim.stats.moments import Shape

_FEWEST_UNITS = 3
_WORST_UNLIKE = 2.0  # one less a correlation of -1, which is assumed when there is nothing to pair by
_ROUNDING = 1e-18  # of a variance
_VALUES_AT_ONCE = 2**16  # so that they stay in the processor's cache


class _Together(NamedTuple):
    """The error of a difference, in the units that the two runs share."""

    units: int
    shape: Shape
    unlike: float = 0.0  # one less the correlation of its two estimates
    has_gaps: bool = False  # whether either failed or was undefined in some rows


class Difference(NamedTuple):
    estimate: Estimate
    paired: bool = True
    df: float = 0.0
    trouble: str | None = None  # why a function of differences has no interval


def _aligned(a: Batches, b: Batches, are_uneven: bool) -> tuple[Array, Array]:
    """The units that both runs have reached. Unless their sizes are uneven, only those that are full."""
    if a.size == b.size == 1 and a.first == b.first and len(a.n) == len(b.n) == np.add.reduce(a.n * b.n):
        return a.mean[0], b.mean[0]
    a, b = batches.coarsened(a, b.size), batches.coarsened(b, a.size)
    first, end = max(a.first, b.first), min(a.first + len(a.n), b.first + len(b.n))
    own, other = (
        slice(first - a.first, max(end, first) - a.first),
        slice(first - b.first, max(end, first) - b.first),
    )
    if are_uneven:
        return _influence(a)[own], _influence(b)[other]
    full = (a.n[own] > a.size // 2) & (b.n[other] > b.size // 2)
    return a.mean[0, own][full], b.mean[0, other][full]


def _influence(units: Batches) -> Array:
    """What each unit adds to the error of the mean. A row that failed adds nothing."""
    mean = np.where(units.n > 0, units.mean[0], 0.0)
    return np.asarray(units.n * (mean - (mean * units.n).sum() / max(units.n.sum(), 1)))


def _standardised(rows: Array) -> Array:
    """Each row to a mean of 0 and a variance of 1; or to zeros, if it is constant."""
    centred = rows - rows.mean(axis=-1, keepdims=True)
    spread = np.sqrt((centred * centred).mean(axis=-1, keepdims=True))
    return np.asarray(centred / np.where(spread > 0, spread, np.inf))


def _units(scenario: Analysis, baseline: Analysis, name: str) -> tuple[Array, Array] | None:
    if name not in scenario.pairing.batches or name not in baseline.pairing.batches:
        return None
    are_uneven = (
        bool(scenario.pairing.skipped or baseline.pairing.skipped)
        or scenario.error_units is ErrorUnits.RANDOMIZATIONS
    )
    x, y = _aligned(scenario.pairing.batches[name], baseline.pairing.batches[name], are_uneven)
    return (x, y) if len(x) >= _FEWEST_UNITS else None


def _overlap(scenario: Analysis, baseline: Analysis) -> float:
    """What is left of the rows' correlation in the estimates, when one run is longer."""
    if scenario.error_units is ErrorUnits.RANDOMIZATIONS:
        return 1.0  # each set spans its whole run, so theirs is the estimates' own correlation
    shorter, longer = sorted(one.n + one.pairing.skipped for one in (scenario, baseline))
    return sqrt(shorter / longer)


def _has_gaps(analysis: Analysis, name: str) -> bool:
    return bool(analysis.pairing.skipped) or name in analysis.counts


def _interval(
    value: float,
    variance: float,
    df: float,
    level: ConfidenceLevel,
    together: _Together | None,
    bias: float | None,
) -> Estimate:
    skew = excess = 0.0
    if together:
        skew, excess = (
            together.shape.skewness / sqrt(together.units),
            (together.shape.kurtosis - 1) / together.units,
        )
    if together and together.has_gaps and excess > 0:
        # The few rows that only one scenario has carry the variance, in both tails. Their skewness is
        # noise, and Satterthwaite's degrees of freedom cover where a lean does not.
        skew, df = 0.0, min(df, 2 / excess)
    return intervals.interval(
        value, variance, df, level, skew=skew, variance_of_variance=max(excess, 2 / max(df, 1)), bias=bias
    )


def differences(
    pairs: Sequence[tuple[Analysis, str]], baseline: Analysis, level: ConfidenceLevel
) -> list[Difference]:
    """For each scenario and name. They are taken many at a time, since a sweep may have a great many."""
    level = level._replace(has_few_clusters=baseline.error_units is ErrorUnits.RANDOMIZATIONS)
    most = max(
        (len(baseline.pairing.batches[name].n) for _, name in pairs if name in baseline.pairing.batches),
        default=1,
    )
    step, found = max(_VALUES_AT_ONCE // max(most, 1), 1), []
    for some in (pairs[start : start + step] for start in range(0, len(pairs), step)):
        ends = [(scenario.estimates[name], baseline.estimates[name]) for scenario, name in some]
        units = [_units(scenario, baseline, name) for scenario, name in some]
        together = _together(units, [(a.stderr or 0.0, b.stderr or 0.0) for a, b in ends])
        for k, ((scenario, name), (a, b)) in enumerate(zip(some, ends, strict=True)):
            made = _difference(scenario, baseline, name, (a, b), together.get(k), level)
            found.append(made if units[k] or made.estimate.stderr is None else made._replace(paired=False))
    return found


def _together(
    units: list[tuple[Array, Array] | None], stderrs: list[tuple[float, float]]
) -> dict[int, _Together]:
    """By their places, for the pairs in which both vary."""
    by_length: dict[int, list[int]] = {}
    for k, pair in enumerate(units):
        if pair:
            by_length.setdefault(len(pair[0]), []).append(k)
    found: dict[int, _Together] = {}
    for length, places in by_length.items():
        x, y = _standardised(np.array([units[k] for k in places])).transpose(1, 0, 2)
        a, b = np.array([stderrs[k] for k in places]).T[:, :, None]
        unlike = ((x - y) ** 2).mean(axis=1) / 2  # in this form it stays exact as the scenarios become alike
        each = zip(
            places,
            x.any(axis=1) & y.any(axis=1),
            unlike.tolist(),
            moments.shapes_of(a * x - b * y),
            strict=True,
        )
        found |= {k: _Together(length, shape, one) for k, varies, one, shape in each if varies}
    return found


def _difference(
    scenario: Analysis,
    baseline: Analysis,
    name: str,
    ends: tuple[Estimate, Estimate],
    together: _Together | None,
    level: ConfidenceLevel,
) -> Difference:
    a, b = ends
    if a.value is None or b.value is None:
        return Difference(Estimate())
    if a.stderr is None or b.stderr is None:
        return Difference(Estimate(a.value - b.value))
    df, unlike = min(_df(scenario, name), _df(baseline, name)), _WORST_UNLIKE
    if together:
        overlap = _overlap(scenario, baseline)
        if _has_gaps(scenario, name) or _has_gaps(baseline, name):
            together = together._replace(has_gaps=True)
        df, unlike = min(df, together.units - 1), 1 - overlap + overlap * together.unlike
    variance = (a.stderr - b.stderr) ** 2 + 2 * a.stderr * b.stderr * unlike
    if scenario.error_units is ErrorUnits.RANDOMIZATIONS:
        variance = _with_unseen_jumps(variance, scenario, baseline, name, a.stderr**2 + b.stderr**2)
    bias = None if scenario.pairing.is_bias_removed or a.bias is None or b.bias is None else a.bias - b.bias
    made = _interval(a.value - b.value, variance, df, level, together, bias)
    if baseline.pairing.bias_bounds:
        down, up = _slack(scenario, baseline, name)
        made = intervals.stretched(intervals.stretched(made, down), -up)
    return Difference(made, True, df)


def _slack(scenario: Analysis, baseline: Analysis, name: str) -> tuple[float, float]:
    """Biases of which only bounds are known need not cancel."""
    (down, up), (base_down, base_up) = (
        one.pairing.bias_bounds.get(name, (0.0, 0.0)) for one in (scenario, baseline)
    )
    return down + base_up, up + base_down


def _with_unseen_jumps(
    variance: float, scenario: Analysis, baseline: Analysis, name: str, unpaired: float
) -> float:
    """Noise that the two share may hide a jump in each, and then cancel. So the difference needs its own."""
    if name not in scenario.pairing.first_rows or name not in baseline.pairing.first_rows:
        return max(variance, unpaired)
    x, y, n = (
        scenario.pairing.first_rows[name],
        baseline.pairing.first_rows[name],
        min(scenario.n, baseline.n),
    )
    shape = moments.shape_of(x[: len(y)] - y[: len(x)])
    variance = max(variance, shape.variance / n * float(randomizations.least_share(shape.kurtosis, n)))
    return variance if variance > _ROUNDING * unpaired else 0.0


def _df(analysis: Analysis, name: str) -> float:
    count = analysis.counts.get(name, analysis.n)
    return (
        analysis.df - (analysis.n - count)
        if analysis.error_units is ErrorUnits.ROWS
        else min(analysis.df, count - 1)
    )


def of_differences(
    scenario: Analysis, baseline: Analysis, formula: Formula, level: ConfidenceLevel
) -> Difference:
    parts = differences([(scenario, name) for name in formula.names], baseline, level)
    centre, stderr, bias = np.array(
        [[p.estimate.value, p.estimate.stderr, p.estimate.bias or 0] for p in parts], float
    ).T
    if np.isnan(centre).any():
        return Difference(Estimate())
    if isinstance(found := means.expand(formula, centre, np.nan_to_num(stderr)), str):
        return Difference(Estimate(), trouble=found.replace("at the means", "at the differences"))
    if np.isnan(stderr).any():
        return Difference(Estimate(found.value))
    covariance, errors = _covariance(scenario, baseline, formula.names, stderr, found.gradient)
    if scenario.error_units is ErrorUnits.RANDOMIZATIONS:
        # The randomizations alone lack the allowance for unseen jumps.
        np.fill_diagonal(covariance, np.maximum(covariance.diagonal(), stderr**2))
        level = level._replace(has_few_clusters=True)
    df, shift = min(part.df for part in parts), float((found.gradient * bias).sum())
    together = None
    if errors is not None:
        shape = moments.shape_of((found.gradient[:, None] * errors).sum(axis=0))
        has_gaps = any(_has_gaps(one, name) for name in formula.names for one in (scenario, baseline))
        together = _Together(errors.shape[1], shape, has_gaps=has_gaps)
    radii = _interval(0.0, 1.0, df, level, together, None)  # in standard errors
    if radii.low is None or radii.high is None:
        return Difference(Estimate(found.value))
    made = _projected(formula, centre, found, covariance, (radii.low, radii.high), shift)
    if baseline.pairing.bias_bounds:
        slack = float(
            (np.abs(found.gradient) * [max(_slack(scenario, baseline, x)) for x in formula.names]).sum()
        )
        made = intervals.stretched(intervals.stretched(made, slack), -slack)
    trouble = None if made.half_width is not None else _unbounded(formula)
    return Difference(made, errors is not None, df, trouble)


def _covariance(
    scenario: Analysis, baseline: Analysis, names: Sequence[str], stderr: Array, gradient: Array
) -> tuple[Array, Array | None]:
    """Of the differences; and their errors by unit, if all could be paired."""
    each = [units for name in names if (units := _units(scenario, baseline, name))]
    if len(each) < len(names) or len({len(units[0]) for units in each}) > 1:
        return projection.worst_covariance(gradient, stderr), None
    x, y = (
        np.array(
            [
                (one.estimates[name].stderr or 0.0) * _standardised(units[k])
                for name, units in zip(names, each, strict=True)
            ]
        )
        for k, one in enumerate((scenario, baseline))
    )
    overlap = _overlap(scenario, baseline)
    pieces = np.hstack([sqrt(overlap) * (x - y), sqrt(1 - overlap) * x, sqrt(1 - overlap) * y])
    return np.einsum("ak,bk->ab", pieces, pieces) / x.shape[1], x - y


def _projected(
    formula: Formula,
    centre: Array,
    found: Expansion,
    covariance: Array,
    radii: tuple[float, float],
    bias: float,
) -> Estimate:
    low, high = (projection.extreme(formula, centre, found, covariance, radius) for radius in radii)
    if low is None or high is None:
        return Estimate(found.value)
    stderr = projection.spread(found.gradient, covariance)
    return intervals.stretched(Estimate(found.value, stderr, low, high), bias)


def _unbounded(formula: Formula) -> str:
    return (
        f"{formula.label} has no interval: a difference that it divides by cannot be told from zero, or it "
        "is far from straight at the scale of the noise. Run more replications, or use a net benefit such "
        "as 30000 * qaly - cost, which is always bounded."
    )
