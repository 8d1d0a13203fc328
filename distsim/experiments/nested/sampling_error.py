"""This module estimates the mean of one uniform stage's rows, and the variance of that mean.

A row holds one outer point's estimates, followed by its measurements of bias and noise (see ``layers``).
The variance comes from a different source for each kind of point rule:

- independent points: their sample variance;
- randomized quasi-Monte Carlo: the spread of the means of the independent randomizations, with a floor if
  the points show a jump, on which those can all agree and be wrong;
- a plain (unrandomized) sequence: the spread of consecutive blocks' means, which omits its integration error;
- passes over a table: the spread of each draw's results from one pass to the next;
- quadrature: the smoothness of the values (see ``quadrature``).
"""

from typing import NamedTuple

import numpy as np

from distsim.engine.stages.evidence import StageSample
from distsim.experiments.nested import outer_points, quadrature
from distsim.experiments.nested.design import RANDOMIZED_RULES, WEIGHTED_RULES, NestedDesign
from distsim.sampling.distributions import (
    EmpiricalDistribution,
    InputDistribution,
    is_discrete,
    quantile_function,
)
from distsim.stats import Array, jumps, randomizations
from distsim.stats.batches import Batches

MIN_FINISHED_RANDOMIZATIONS = 4  # in an unfinished stage; fewer give a t interval too wide to be of use
# Covariances are kept in case a resumed run asks for `joint`, but their size is the square of this number.
_MAX_ESTIMATES_WITH_COVARIANCE = 64
_MAX_OUTLIER_SHARE = 0.1  # of the points' sum of squares; a judgement of where a long tail begins
_MIN_PILOT_SEARCHED = 64  # in points; a smaller pilot has next to no weight, so a search only takes time
_QUANTILE_GRID = (np.arange(256) + 0.5) / 256  # it finds every value of an input that has few

_Sample = StageSample[NestedDesign]


class SamplingError(NamedTuple):
    """The mean of a stage's rows, and its sampling error.

    ``mean`` and ``variance`` cover the whole row. The other arrays cover only the estimates.
    """

    mean: Array
    variance: Array  # the variance of that mean
    df: float
    variance_of_variance: Array  # relative to the square of the variance
    covariance: Array  # up to a scale; empty for very many estimates, unless `joint` asks for it
    error_parts: Array  # (estimates, k): independent terms of the error, with which a sweep pairs scenarios
    quadrature_bias: Array  # the integration error of a quadrature rule, and otherwise 0
    jump_variance: Array | None = None  # to be added to `variance`, for a jump that the points may hide


def estimate(sample: _Sample, outer: InputDistribution, seed: int | None) -> SamplingError | None:
    """Return the stage's mean and sampling error, or None if its points so far give no estimate."""
    design, batches = sample.setting, sample.summary.batches
    is_finished = sample.row_count >= design.points
    needs_all_points = design.point_rule in WEIGHTED_RULES or design.is_plain_sequence
    if not sample.summary.moments.n or (needs_all_points and not is_finished):
        return None
    if batches and design.point_rule in WEIGHTED_RULES:
        return _from_weighted_points(sample, outer, batches)
    if batches and design.point_rule in RANDOMIZED_RULES:
        count = len(batches.n) if is_finished else sample.row_count // design.size
        is_enough = is_finished or count >= MIN_FINISHED_RANDOMIZATIONS
        if not is_enough and design.stage_index:
            return None  # the earlier stages give a better answer
        if is_enough and batches.n[:count].any():
            counts = batches.n[:count]
            error = _from_randomizations(sample, counts, batches.mean[:, :count])
            return _allow_for_jumps(error, sample, int(counts.sum()), outer, seed)
    return _from_independent_points(sample)


def _keeps_covariance(sample: _Sample) -> bool:
    """Return whether the covariance of the estimates is needed, or is cheap enough to keep anyway."""
    return bool(sample.layout.covaried) or len(sample.names) <= _MAX_ESTIMATES_WITH_COVARIANCE


def _from_independent_points(sample: _Sample) -> SamplingError:
    """Treat the points as independent. For a rule with too few randomizations, this errs on the wide side."""
    moments, batches, basis = sample.summary.moments, sample.summary.batches, sample.layout.basis
    width, n = len(sample.names), moments.n
    shapes = basis.marginals(moments)
    error_parts = np.zeros((width, 0))
    if batches and sample.setting.point_rule == "iid":
        deviations = np.where(batches.n > 0, batches.mean[:width] - moments.mean[:width, None], 0.0)
        error_parts = deviations * batches.n / n
    covariance = basis.covariance(moments, range(width)) if _keeps_covariance(sample) else np.zeros((0, 0))
    return SamplingError(
        mean=moments.mean,
        variance=shapes.variance / n,
        df=n - 1,
        variance_of_variance=(shapes.kurtosis[:width] - 1) / n,
        covariance=covariance,
        error_parts=error_parts,
        quadrature_bias=np.zeros(width),
    )


def _from_residuals(sample: _Sample, mean: Array, residuals: Array, df: float) -> SamplingError:
    """Build the error from ``residuals``, of shape (row width, k), whose mean square is the variance."""
    width = len(sample.names)
    count = max(residuals.shape[1], 1)
    parts = residuals[:width] / np.sqrt(count)
    covariance = np.einsum("ak,bk->ab", parts, parts) if _keeps_covariance(sample) else np.zeros((0, 0))
    return SamplingError(
        mean=mean,
        variance=(residuals**2).sum(axis=1) / count,
        df=df,
        variance_of_variance=np.full(width, 2 / max(df, 1)),  # as for normal residuals
        covariance=covariance,
        error_parts=parts,
        quadrature_bias=np.zeros(width),
    )


def _from_randomizations(sample: _Sample, counts: Array, means: Array) -> SamplingError:
    """Use the spread of ``means``, which has a column for each randomization or block of a plain sequence."""
    means = means[:, counts > 0]
    counts = counts[counts > 0]
    mean = randomizations.mean_by_counts(means, counts)
    residuals = (means - mean[:, None]) * np.sqrt(counts / counts.mean() / max(len(counts) - 1, 1))
    error = _from_residuals(sample, mean, residuals, df=len(counts) - 1)
    if sample.setting.randomizations:  # they may all tie by chance, as for a step function with no noise
        moments, width = sample.summary.moments, len(sample.names)
        effect_of_one_point = (moments.high - moments.low)[:width] / moments.n
        error.variance[:width] += randomizations.tie_variance(residuals[:width], effect_of_one_point)
    return error


def _allow_for_jumps(
    error: SamplingError, sample: _Sample, count: int, outer: InputDistribution, seed: int | None
) -> SamplingError:
    """Add what each mean of ``count`` points lacks of the least variance for its largest jump."""
    moments, head, width = sample.summary.moments, sample.summary.head, len(sample.names)
    is_tiny_pilot = sample.setting.replicated and count < _MIN_PILOT_SEARCHED
    if head is None or seed is None or is_tiny_pilot:
        return error
    variance = error.variance[:width]
    least = np.sqrt(variance / randomizations.jump_variance(np.ones(1), count))  # a smaller jump adds nothing
    ranges = (moments.high - moments.low)[:width]
    suspects = ranges > least  # no jump is larger than the range, so many stages need no search
    succeeded = ~np.isnan(head[0])
    if not (suspects.any() and succeeded.any()):
        return error
    points = outer_points.uniforms(sample.setting, seed, outer.dimension, 0, len(succeeded))[succeeded]
    values = head[suspects][:, succeeded]
    sizes = np.zeros(width)
    sizes[suspects] = jumps.largest_jumps(points, values, least[suspects])
    if sizes.any() and (exact := _exactly_stratified(sample.setting, outer)):
        sizes[suspects] = jumps.largest_jumps(points, values, least[suspects], skipped=exact)
    # A jump that only one point has crossed shows in the mean of that point's randomization instead. A point
    # that carries much of the variance is in a long tail, which the correction for skewness allows for.
    outlying = np.minimum(randomizations.outlying_deviation(error.error_parts) * count, ranges)
    if outlying.any():
        total_squares = sample.layout.basis.marginals(moments).variance[:width] * count
        sizes = np.maximum(sizes, outlying * (outlying**2 < _MAX_OUTLIER_SHARE * total_squares))
    extra = np.maximum(randomizations.jump_variance(sizes, count) - variance, 0.0)
    return error._replace(jump_variance=extra if extra.any() else None)


def _exactly_stratified(design: NestedDesign, outer: InputDistribution) -> list[int]:
    """Return the coordinates of the discrete inputs whose values each fill a whole number of strata.

    Every randomization has those values in their exact proportions, so their jumps cause no error.
    """
    if design.point_rule not in ("sobol", "lhs"):
        return []
    masses = {0: outer.weights} if isinstance(outer, EmpiricalDistribution) else {}
    for k, marginal in enumerate(outer.marginals.values()):
        if is_discrete(marginal):
            masses[k] = marginal.pmf(np.unique(quantile_function(marginal)(_QUANTILE_GRID)))
    strata = {k: mass * design.size for k, mass in masses.items()}
    return [
        k for k, x in strata.items() if abs(x - x.round()).max() < 1e-9 and x.round().sum() == design.size
    ]


def _from_weighted_points(sample: _Sample, outer: InputDistribution, points: Batches) -> SamplingError:
    """Take the weighted mean of single points. The weights of those that failed go to the others."""
    design = sample.setting
    succeeded = points.n > 0
    if isinstance(outer, EmpiricalDistribution):
        weights = np.tile(outer.weights, design.randomizations) * succeeded
    else:
        weights = quadrature.points_and_weights(design.point_rule, outer, design.points)[1] * succeeded
    weights /= weights.sum()
    origin = points.mean[:, [succeeded.argmax()]]  # measured from one of the points, a constant stays exact
    mean = origin[:, 0] + ((points.mean - origin) * weights).sum(axis=1)
    centred = np.where(succeeded, points.mean - mean[:, None], 0.0)
    if isinstance(outer, EmpiricalDistribution):
        residuals, df = _table_residuals(design.randomizations, weights, centred, int(succeeded.sum()))
        return _from_residuals(sample, mean, residuals, df)
    residuals, df, bias, extra = quadrature.estimate_error(design.point_rule, outer, weights, centred)
    error = _from_residuals(sample, mean, residuals, df)
    width = len(sample.names)
    jump_variance = extra[:width] if extra[:width].any() else None
    return error._replace(quadrature_bias=bias[:width], jump_variance=jump_variance)


def _table_residuals(passes: int, weights: Array, centred: Array, successes: int) -> tuple[Array, float]:
    """Return the residuals of passes over a table, and their degrees of freedom."""
    terms = (centred * weights).reshape(len(centred), passes, -1)
    effective_count = float((weights**2).sum() ** 2 / (weights**4).sum())  # Satterthwaite's approximation
    if passes == 1:  # the noise cannot be told from the spread of the draws, so both are counted
        count = max(successes, 2)
        df = max(effective_count - 1, min(successes - 1, 1))
        return terms[:, 0] * count / np.sqrt(count - 1), df
    within_draws = (terms - terms.mean(axis=1, keepdims=True)).reshape(len(centred), -1)
    free_share = 1 - 1 / passes  # each draw's mean uses up one degree of freedom
    return within_draws * np.sqrt(len(weights) / free_share), effective_count * free_share
