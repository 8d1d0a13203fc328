"""The mean of one stage's rows and its variance, as each kind of outer rule gives them."""

from typing import NamedTuple

import numpy as np

from distsim.engine.stages.evidence import Sample
from distsim.experiments.nested import layers, quadrature
from distsim.experiments.nested.design import RANDOMISED, WEIGHTED, Design
from distsim.sampling.distributions import Draws, InputDistribution
from distsim.stats import Array, randomizations
from distsim.stats.batches import Batches

_FEWEST_GROUPS = 4  # of an unfinished stage; fewer give a Student interval too wide to be of use
_MOST_COVARIED = 64  # estimates whose correlations are kept in case a resume asks for `joint`


class SamplingError(NamedTuple):
    # For every layer of the row:
    mean: Array
    variance: Array  # of that mean
    # For the estimates alone:
    df: float
    variance_of_variance: Array
    covariance: Array  # up to a scale; empty for very many estimates, unless `joint` asks for it
    units: Array  # independent pieces of the error, for pairing scenarios
    quadrature_bias: Array


class _Residuals(NamedTuple):
    mean: Array
    residuals: Array  # the mean of their squares is the variance of `mean`
    df: float
    bias: Array | None = None


def of(sample: Sample[Design], outer: InputDistribution) -> SamplingError | None:
    """None if the points so far give no estimate."""
    design, batches = sample.setting, sample.summary.batches
    is_whole = sample.taken >= design.points
    if not sample.summary.moments.n or (
        not is_whole and (design.point_rule in WEIGHTED or design.is_plain_sequence)
    ):
        return None
    if batches and design.point_rule in WEIGHTED:
        return _from_residuals(_of_weighted(design, outer, batches), sample)
    if batches and design.point_rule in RANDOMISED:
        groups = len(batches.n) if is_whole else sample.taken // design.size
        if not is_whole and groups < _FEWEST_GROUPS and design.number:
            return None  # the earlier stages give a better answer
        if (is_whole or groups >= _FEWEST_GROUPS) and batches.n[:groups].any():
            return _of_randomisations(sample, batches.n[:groups], batches.mean[:, :groups])
    return _of_independent_points(sample)


def _estimates(sample: Sample[Design]) -> int:
    return sample.layout.width // layers.count(sample.setting)


def _is_covaried(sample: Sample[Design]) -> bool:
    return bool(sample.layout.covaried) or _estimates(sample) <= _MOST_COVARIED


def _of_independent_points(sample: Sample[Design]) -> SamplingError:
    """For too few randomisations of a rule, this errs on the wide side."""
    moments, batches, basis = sample.summary.moments, sample.summary.batches, sample.layout.basis
    width, n = _estimates(sample), moments.n
    shapes = basis.marginals(moments)
    units = np.zeros((width, 0))
    if batches and sample.setting.point_rule == "iid":
        units = (
            np.where(batches.n > 0, batches.mean[:width] - moments.mean[:width, None], 0.0) * batches.n / n
        )
    return SamplingError(
        moments.mean,
        shapes.variance / n,
        n - 1,
        (shapes.kurtosis[:width] - 1) / n,
        basis.covariance(moments, range(width)) if _is_covaried(sample) else np.zeros((0, 0)),
        units,
        np.zeros(width),
    )


def _from_residuals(found: _Residuals, sample: Sample[Design]) -> SamplingError:
    width, count = _estimates(sample), max(found.residuals.shape[1], 1)
    units = found.residuals[:width] / np.sqrt(count)
    return SamplingError(
        found.mean,
        (found.residuals**2).sum(axis=1) / count,
        found.df,
        np.full(width, 2 / max(found.df, 1)),  # as for normal residuals
        np.einsum("ak,bk->ab", units, units) if _is_covaried(sample) else np.zeros((0, 0)),
        units,
        np.zeros(width) if found.bias is None else found.bias[:width],
    )


def _of_randomisations(sample: Sample[Design], counts: Array, means: Array) -> SamplingError:
    """By the spread of their means. A plain sequence is cut into blocks, which show its inner noise."""
    counts, means = counts[counts > 0], means[:, counts > 0]
    mean = randomizations.mean_by_counts(means, counts)
    residuals = (means - mean[:, None]) * np.sqrt(counts / counts.mean() / max(len(counts) - 1, 1))
    error = _from_residuals(_Residuals(mean, residuals, len(counts) - 1), sample)
    if sample.setting.groups:
        moments, width = sample.summary.moments, _estimates(sample)
        one_point = (moments.high - moments.low)[:width] / moments.n
        error.variance[:width] += randomizations.tie_variance(residuals[:width], one_point)
    return error


def _of_weighted(design: Design, outer: InputDistribution, points: Batches) -> _Residuals:
    """Each batch is one point. The weights of those that failed go to the others."""
    good = points.n > 0
    if isinstance(outer, Draws):
        weights = np.tile(outer.weights, design.groups) * good
    else:
        weights = quadrature.design(design.point_rule, outer, design.points)[1] * good
    weights /= weights.sum()
    origin = points.mean[:, [good.argmax()]]  # measured from one of them, a constant comes out exact
    mean = origin[:, 0] + ((points.mean - origin) * weights).sum(axis=1)
    centred = np.where(good, points.mean - mean[:, None], 0.0)
    if isinstance(outer, Draws):
        return _Residuals(mean, *_of_passes(design, weights, centred, int(good.sum())))
    error = quadrature.error(design.point_rule, outer, weights, centred)
    return _Residuals(mean, error.residuals, error.df, error.bias)


def _of_passes(design: Design, weights: Array, centred: Array, successes: int) -> tuple[Array, float]:
    """The residuals of passes over a table, and their degrees of freedom."""
    terms = (centred * weights).reshape(len(centred), design.groups, -1)
    effective = float((weights**2).sum() ** 2 / (weights**4).sum())  # Satterthwaite's
    if design.groups == 1:  # the noise cannot be told from the spread of the draws, so both are counted
        count = max(successes, 2)
        return terms[:, 0] * count / np.sqrt(count - 1), max(effective - 1, min(successes - 1, 1))
    within = (terms - terms.mean(axis=1, keepdims=True)).reshape(len(centred), -1)
    share = 1 - 1 / design.groups
    return within * np.sqrt(design.points / share), effective * share
