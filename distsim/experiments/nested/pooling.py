"""Weighting the stages into one estimate, by their predicted variances and their biases.

Measured variances would favour a stage that was quiet by chance. Arrays are by stage and by estimate.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from distsim.experiments.nested import error_model
from distsim.experiments.nested.design import Design, Method
from distsim.experiments.nested.error_model import ErrorModel
from distsim.experiments.nested.extrapolation import Bias
from distsim.experiments.nested.stage_estimate import StageEstimate
from distsim.sampling.distributions import InputDistribution
from distsim.stats import Array

# From 16 randomisations, a measured variance is this many times the true one less than once in 10,000.
_BEYOND_CHANCE = 3
_DISAGREEMENT = 2.5  # standard errors from the main stage, which chance exceeds about once in 80

Stages = Sequence[StageEstimate]


class Pooled(NamedTuple):
    """But for ``weights``, arrays have one entry for each estimate."""

    weights: Array
    value: Array
    variance: Array
    df: Array
    skewness: Array
    variance_of_variance: Array
    inner_bias: Array | None  # None if it was not measured
    bias_variance: Array
    quadrature_bias: Array
    inner_variance: Array | None  # the part of `variance` that is inner noise, if that is known
    spread: Array | None  # the variance of r(Z), likewise


def main_stage(stages: Stages) -> int:
    """The one that cost most."""
    return int(np.argmax([stage.cost for stage in stages]))


def pool(stages: Stages, method: Method, outer: InputDistribution) -> Pooled:
    model = error_model.fit(stages, method, outer)
    biases = _biases(stages, method, model)
    weights = _weights(stages, method, model, biases)
    values, parts = _values(stages), weights**2 * _variances(stages)
    variance = parts.sum(axis=0)
    share = np.where(variance > 0, parts / np.where(variance > 0, variance, 1.0), weights)
    bias_variance = np.zeros_like(variance)
    if biases and not method.debias:  # a remainder is overstated already
        bias_variance = (weights * biases.stderr).sum(axis=0) ** 2
    inner_variance = None
    if model:
        inner_variance = np.minimum((weights**2 * _inner_variances(stages, model)).sum(axis=0), variance)
    return Pooled(
        weights=weights,
        value=values[-1] + (weights * (values - values[-1])).sum(axis=0),  # exact for a constant
        variance=variance,
        df=_satterthwaite(share, stages),
        skewness=(share**1.5 * [stage.skewness for stage in stages]).sum(axis=0),
        variance_of_variance=(share**2 * [stage.variance_of_variance for stage in stages]).sum(axis=0),
        inner_bias=(weights * biases.size).sum(axis=0) if biases else None,
        bias_variance=bias_variance,
        quadrature_bias=(weights * [stage.quadrature_bias for stage in stages]).sum(axis=0),
        inner_variance=inner_variance,
        spread=model.spread if model else None,
    )


def _values(stages: Stages) -> Array:
    return np.array([stage.value for stage in stages])


def _variances(stages: Stages) -> Array:
    return np.array([stage.variance for stage in stages])


def _satterthwaite(share: Array, stages: Stages) -> Array:
    """The degrees of freedom of a sum of variances, from each one's share of it."""
    return np.asarray(1 / (share**2 / np.array([[max(stage.df, 1e-9)] for stage in stages])).sum(axis=0))


def _biases(stages: Stages, method: Method, model: ErrorModel | None) -> Bias | None:
    """What remains in each stage's estimate."""
    measured = [stage.bias for stage in stages if stage.bias]
    if method.debias:
        each = [bias.remainder for bias in measured]
    elif method.bias_order and model:
        each = [model.plain_bias(stage.design) for stage in stages]
    elif method.bias_order and stages[0].bias:
        each = [bias.plain for bias in measured]
    else:
        return None
    return Bias(np.array([bias.size for bias in each]), np.array([bias.stderr for bias in each]))


def _as_run(stage: StageEstimate) -> tuple[Design, float]:
    """The design, and the share of its points that have succeeded so far."""
    design = (
        stage.design._replace(size=stage.n, groups=0) if stage.design.point_rule == "iid" else stage.design
    )
    return design, stage.n / design.points


def _inner_variances(stages: Stages, model: ErrorModel) -> Array:
    return np.array([model.inner_variance(design) / share for design, share in map(_as_run, stages)])


def _predicted_variances(stages: Stages, model: ErrorModel | None) -> Array:
    measured, counts = _variances(stages), np.array([[stage.n] for stage in stages])
    if model is None:  # the same efforts throughout, and at least the rate of independent points
        predicted = 1 / counts * (measured[-1] * stages[-1].n)
    else:
        outer = np.array([model.outer_variance(design) / share for design, share in map(_as_run, stages)])
        predicted, main = _inner_variances(stages, model) + outer, main_stage(stages)
        # If the main stage is far noisier than predicted, the pilots were quiet only by luck.
        missed = np.maximum(measured[main] / _BEYOND_CHANCE - predicted[main], 0.0) * stages[main].n
        predicted = predicted + missed / counts
    return np.asarray(np.maximum(predicted, measured / _BEYOND_CHANCE))


def _suspected_biases(stages: Stages, method: Method, biases: Bias, variances: Array) -> Array:
    """The larger of what the measured biases imply, and each stage's distance from the main one."""
    values, main = _values(stages), main_stage(stages)
    disagreement = np.abs(values - values[main]) - _DISAGREEMENT * np.sqrt(variances + variances[main])
    above_noise = np.sqrt(np.maximum(biases.size**2 - biases.stderr**2, 0.0))
    # A bias that shows in long runs is larger still in short ones, where noise may hide it.
    efforts = np.array([stage.design.effort for stage in stages], dtype=float)
    ratios = efforts / efforts[:, None]
    growth = np.where(ratios >= 1, ratios**method.extrapolation_order, 0.0)
    return np.asarray(np.maximum((growth[:, :, None] * above_noise).max(axis=1), disagreement))


def _weights(stages: Stages, method: Method, model: ErrorModel | None, biases: Bias | None) -> Array:
    if len(stages) == 1:
        return np.ones_like(_values(stages))
    variances = _predicted_variances(stages, model)
    suspected = np.zeros_like(variances)
    if model and biases:
        suspected = _suspected_biases(stages, method, biases, variances)
    return np.array([_least_squared_error(*one) for one in zip(variances.T, suspected.T, strict=True)]).T


def _least_squared_error(variances: Array, biases: Array) -> Array:
    """One estimate's weights, none negative, if the biases all point one way."""
    if (top := variances.max()) > 0:
        variances, biases = np.maximum(variances / top, 1e-12), biases / np.sqrt(top)
    else:
        variances, biases = variances + 1, biases * 0
    used = np.ones(len(variances), dtype=bool)
    while True:
        slope = (biases / variances)[used].sum() / (1 + (biases**2 / variances)[used].sum())
        weights = np.where(used, (1 - slope * biases) / variances, 0.0)
        if weights.min() >= 0 and weights.any():
            return np.asarray(weights / weights.sum())
        if used.sum() == 1:
            return used * 1.0
        used[np.where(used, biases, -1).argmax()] = False  # drop the most biased, and try again
