"""This module pools the uniform stages of a run into one weighted mean for each estimate.

The stages are independent, and stage s has a variance v_s and a bias b_s. The weights w_s are not negative,
add up to 1, and minimise the mean squared error

    sum(w_s**2 * v_s) + sum(w_s * b_s) ** 2,

which is inverse-variance weighting if there is no bias. The weights use the variances that the error model
predicts, since measured ones would favour a stage whose variance was low by chance. The pooled variance does
use the measured ones, with the Welch-Satterthwaite degrees of freedom.

Unless a docstring says otherwise, arrays have the shape (stages, estimates).
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from distsim.experiments.nested import error_model
from distsim.experiments.nested.design import NestedDesign, NestedMethod
from distsim.experiments.nested.error_model import ErrorModel
from distsim.experiments.nested.extrapolation import InnerBias
from distsim.experiments.nested.stage_estimate import UniformStageEstimate
from distsim.sampling.distributions import InputDistribution
from distsim.stats import Array

# From 16 randomizations, a measured variance is this many times the true one less than once in 10,000.
_MAX_VARIANCE_RATIO = 3
_DISAGREEMENT_STDERRS = 2.5  # a distance from the main stage that chance exceeds about once in 80

UniformStages = Sequence[UniformStageEstimate]


class PooledMeans(NamedTuple):
    """The pooled outer means. Apart from ``weights``, each array has one entry for each estimate."""

    weights: Array  # (stages, estimates)
    value: Array
    variance: Array  # the sampling variance of `value`
    df: Array
    skewness: Array
    variance_of_variance: Array  # relative to the square of `variance`
    inner_bias: Array | None  # the inner bias that remains; None if it was not measured
    bias_variance: Array  # the variance of the estimate of that bias
    quadrature_bias: Array  # the integration error of a quadrature rule
    inner_variance: Array | None  # the part of `variance` that is inner noise; None without a pilot
    variance_of_r: Array | None  # the variance of r(Z); None without a pilot


def main_stage(stages: UniformStages) -> int:
    """Return the index of the stage that cost most."""
    return int(np.argmax([stage.cost for stage in stages]))


def pool(stages: UniformStages, method: NestedMethod, outer: InputDistribution) -> PooledMeans:
    """Return the weighted mean of the stages, with its variance and its bias."""
    model = error_model.fit(stages, method, outer)
    biases = _remaining_biases(stages, method, model)
    weights = _weights(stages, method, model, biases)
    values = _values(stages)
    variance_terms = weights**2 * _variances(stages)
    variance = variance_terms.sum(axis=0)
    shares = np.where(variance > 0, variance_terms / np.where(variance > 0, variance, 1.0), weights)
    stage_dfs = np.array([[max(stage.df, 1e-9)] for stage in stages])
    bias_variance = np.zeros_like(variance)
    if biases and not method.debias:  # a residual bias is overstated already, so it needs no such margin
        bias_variance = (weights * biases.stderr).sum(axis=0) ** 2
    inner_variance = None
    if model:
        inner_variance = np.minimum((weights**2 * _inner_variances(stages, model)).sum(axis=0), variance)
    return PooledMeans(
        weights=weights,
        value=values[-1] + (weights * (values - values[-1])).sum(axis=0),  # exact for a constant
        variance=variance,
        df=1 / (shares**2 / stage_dfs).sum(axis=0),
        skewness=(shares**1.5 * [stage.skewness for stage in stages]).sum(axis=0),
        variance_of_variance=(shares**2 * [stage.variance_of_variance for stage in stages]).sum(axis=0),
        inner_bias=(weights * biases.value).sum(axis=0) if biases else None,
        bias_variance=bias_variance,
        quadrature_bias=(weights * [stage.quadrature_bias for stage in stages]).sum(axis=0),
        inner_variance=inner_variance,
        variance_of_r=model.variance_of_r if model else None,
    )


def _values(stages: UniformStages) -> Array:
    """Return the stages' estimates."""
    return np.array([stage.value for stage in stages])


def _variances(stages: UniformStages) -> Array:
    """Return the stages' measured variances."""
    return np.array([stage.variance for stage in stages])


def _remaining_biases(
    stages: UniformStages, method: NestedMethod, model: ErrorModel | None
) -> InnerBias | None:
    """Return the bias that remains in each stage's estimate, or None if there is none or it is unknown."""
    measured = [stage.bias for stage in stages if stage.bias]
    if method.debias:
        biases = [bias.residual for bias in measured]
    elif method.bias_order and model:
        biases = [model.plain_bias(stage.design) for stage in stages]
    elif method.bias_order and stages[0].bias:
        biases = [bias.plain for bias in measured]
    else:
        return None
    return InnerBias(np.array([bias.value for bias in biases]), np.array([bias.stderr for bias in biases]))


def _design_as_run(stage: UniformStageEstimate) -> tuple[NestedDesign, float]:
    """Return the stage's design, and the share of its points that have succeeded so far."""
    design = stage.design
    if design.point_rule == "iid":  # it may be endless, and any number of its points make a whole design
        design = design._replace(size=stage.n, randomizations=0)
    return design, stage.n / design.points


def _inner_variances(stages: UniformStages, model: ErrorModel) -> Array:
    """Predict the variance that the inner noise gives each stage."""
    return np.array([model.inner_variance(design) / share for design, share in map(_design_as_run, stages)])


def _predicted_variances(stages: UniformStages, model: ErrorModel | None) -> Array:
    """Predict each stage's variance, but never lower than its measured variance makes credible."""
    measured = _variances(stages)
    counts = np.array([[stage.n] for stage in stages])
    if model is None:  # the efforts are the same throughout, so the variance falls at least like 1 / n
        predicted = 1 / counts * (measured[-1] * stages[-1].n)
    else:
        outer = [model.outer_variance(design) / share for design, share in map(_design_as_run, stages)]
        predicted = _inner_variances(stages, model) + np.array(outer)
        # If the main stage is far noisier than predicted, the pilots' variances were low only by luck.
        main = main_stage(stages)
        missed = np.maximum(measured[main] / _MAX_VARIANCE_RATIO - predicted[main], 0.0) * stages[main].n
        predicted = predicted + missed / counts
    return np.asarray(np.maximum(predicted, measured / _MAX_VARIANCE_RATIO))


def _suspected_biases(
    stages: UniformStages, method: NestedMethod, biases: InnerBias, variances: Array
) -> Array:
    """Return the larger of the bias that the measurements imply, and a stage's distance from the main one."""
    values, main = _values(stages), main_stage(stages)
    disagreement = np.abs(values - values[main]) - _DISAGREEMENT_STDERRS * np.sqrt(
        variances + variances[main]
    )
    above_noise = np.sqrt(np.maximum(biases.value**2 - biases.stderr**2, 0.0))
    # A bias that shows in long runs is larger still in short ones, where noise may hide it.
    efforts = np.array([stage.design.effort for stage in stages], dtype=float)
    ratios = efforts / efforts[:, None]  # at [i, j], the effort of stage j over that of stage i
    growth = np.where(ratios >= 1, ratios**method.extrapolation_order, 0.0)
    implied = (growth[:, :, None] * above_noise).max(axis=1)
    return np.asarray(np.maximum(implied, disagreement))


def _weights(
    stages: UniformStages, method: NestedMethod, model: ErrorModel | None, biases: InnerBias | None
) -> Array:
    """Return the weight of each stage in each estimate."""
    if len(stages) == 1:
        return np.ones_like(_values(stages))
    variances = _predicted_variances(stages, model)
    suspected = np.zeros_like(variances)
    if model and biases:
        suspected = _suspected_biases(stages, method, biases, variances)
    return np.array(list(map(_minimum_mse_weights, variances.T, suspected.T))).T


def _minimum_mse_weights(variances: Array, biases: Array) -> Array:
    """Return the optimal weights for one estimate, assuming that the biases all have the same sign.

    Arrays have one entry for each stage. By Lagrange's method, a weight is proportional to
    (1 - slope * bias) / variance. While any is negative, the most biased stage is dropped.
    """
    largest = variances.max()
    if largest > 0:  # rescale, to keep the arithmetic within range
        variances = np.maximum(variances / largest, 1e-12)
        biases = biases / np.sqrt(largest)
    else:  # nothing varies, so the weights are equal
        variances = variances + 1
        biases = biases * 0
    is_used = np.ones(len(variances), dtype=bool)
    while True:
        slope = (biases / variances)[is_used].sum() / (1 + (biases**2 / variances)[is_used].sum())
        weights = np.where(is_used, (1 - slope * biases) / variances, 0.0)
        if weights.min() >= 0 and weights.any():
            return np.asarray(weights / weights.sum())
        if is_used.sum() == 1:
            return is_used * 1.0
        is_used[np.where(is_used, biases, -1).argmax()] = False
