"""This module pools the uniform stages of a run into one weighted mean for each estimate, and checks it.

A uniform stage gives every outer point the same inner effort, but later stages have longer runs than earlier
ones, and so less bias.

The stages are independent, and stage s has a variance v_s and a bias b_s. The weights w_s are not negative,
add up to 1, and minimise the mean squared error

    sum(w_s**2 * v_s) + sum(w_s * b_s) ** 2,

which is inverse-variance weighting if there is no bias. The weights use the variances that the error model
predicts, since measured ones would favour a stage whose variance was low by chance. The pooled variance does
use the measured ones, with the Welch-Satterthwaite degrees of freedom.

An interval is not trusted if the inner bias has not begun to fall, if the inner noise swamps the rare event
of a step function such as "loss > 2" or saturates another transform (see ``kinks``), or if a few outer points
carry all the variance. Each of these is a *stop blocker*: the run warns, and does not count its tolerance as
met. The checks are distsim's own.

Unless a docstring says otherwise, arrays have the shape (stages, estimates).
"""

from collections.abc import Mapping, Sequence
from itertools import compress
from math import isnan
from typing import NamedTuple

import numpy as np

from distsim.experiments.nested import declared_bias, error_model, kinks
from distsim.experiments.nested.analysis import EstimateUncertainty, NestedFindings
from distsim.experiments.nested.design import RANDOMIZED_RULES, WEIGHTED_RULES, NestedDesign, NestedMethod
from distsim.experiments.nested.error_model import ErrorModel
from distsim.experiments.nested.extrapolation import InnerBias
from distsim.experiments.nested.stage_estimate import UniformStageEstimate, UniformStages
from distsim.experiments.nested.tails.steps import StepFunction
from distsim.inputs import curves
from distsim.models.outputs import Names
from distsim.sampling.distributions import InputDistribution
from distsim.stats import Array, bands

# From 16 randomizations, a measured variance is this many times the true one less than once in 10,000.
_MAX_VARIANCE_RATIO = 3
_DISAGREEMENT_STDERRS = 2.5  # a distance from the main stage that chance exceeds about once in 80

_LONG_TAIL_SKEWNESS = 2  # a point's skewness above this, which is an exponential's, counts as a long tail
# The mean of a rare indicator has the skewness 1 / sqrt(events). This least count is a judgement, which
# trades needless warnings against intervals that miss.
_MIN_EVENTS = 6
# The bias of a step function's mean may be this share of the distance from that mean to the function's least
# or greatest value. A larger bias is far from order 1 / t, so extrapolation does not remove it.
_MAX_RELATIVE_STEP_BIAS = 0.25
# The short runs of the first stages rarely resolve a kink. That is ignored below this share of the weight.
_MAX_UNRESOLVED_WEIGHT = 0.2
# A smaller allowance for a kink or a jump is left out, which costs 3 percentage points of coverage at worst.
_NEGLIGIBLE_STDERRS = 0.5
# Below both of these, a slow bias went unnoticed in up to half the runs of benchmarks/small_budgets.py.
_MIN_CHECKED_EFFORT, _MIN_CHECKED_POINTS = 16, 64


class PooledMeans(NamedTuple):
    """The pooled outer means. Apart from ``weights``, each array has one entry for each estimate."""

    stages: UniformStages
    main: UniformStageEstimate  # the stage that cost most
    weights: Array  # (stages, estimates)
    uncertainties: list[EstimateUncertainty]  # their bias is the sum of the next two
    inner_bias: Array | None  # the inner bias that remains; None if it was not measured
    quadrature_bias: Array  # the integration error of a quadrature rule
    inner_variance: Array | None  # the part of `variance` that is inner noise; None without a pilot
    variance_of_r: Array | None  # the variance of r(Z); None without a pilot
    has_undeclared_bias: Array  # whether an estimate moves with the effort, although `bias_order` is None


def _main_index(stages: UniformStages) -> int:
    """Return the index of the main stage, which is the one that cost most."""
    return int(np.argmax([stage.cost for stage in stages]))


def pool_means(stages: UniformStages, method: NestedMethod, outer: InputDistribution) -> PooledMeans:
    """Return the weighted mean of the stages, with its variance and its bias."""
    model = error_model.fit(stages, method, outer)
    biases = _remaining_biases(stages, method, model)
    weights = _weights(stages, method, model, biases)
    kink = _material_kink_allowances(stages, weights)
    if biases and kink:
        biases = _with_kink_bias(biases, kink.bias, method.debias)
        weights = _weights(stages, method, model, biases, kink.size)
    values = np.array([stage.value for stage in stages])
    value = values[-1] + (weights * (values - values[-1])).sum(axis=0)  # exact for a constant

    variance_terms = weights**2 * [stage.variance for stage in stages]
    jump_terms = _material_jump_terms(stages, weights, variance_terms.sum(axis=0))
    variance_terms += jump_terms
    variance = variance_terms.sum(axis=0)
    shares = np.where(variance > 0, variance_terms / np.where(variance > 0, variance, 1.0), weights)
    df = 1 / (shares**2 / [[max(stage.df, 1e-9)] for stage in stages]).sum(axis=0)
    skewness = (shares**1.5 * [stage.skewness for stage in stages]).sum(axis=0)
    variance_of_variance = (shares**2 * [stage.variance_of_variance for stage in stages]).sum(axis=0)

    inner_bias = (weights * biases.value).sum(axis=0) if biases else None
    quadrature_bias = (weights * [stage.quadrature_bias for stage in stages]).sum(axis=0)
    bias = np.full(len(value), None)
    if biases or quadrature_bias.any():
        bias = quadrature_bias + (0.0 if inner_bias is None else inner_bias)
    bias_variance = np.zeros_like(variance)
    if biases and not method.debias:  # the estimate of a residual bias is overstated already
        bias_variance = (weights * biases.stderr).sum(axis=0) ** 2

    margin = (weights * kink.margin).sum(axis=0) if kink and method.debias else np.zeros_like(variance)
    jump_variance = jump_terms.sum(axis=0)

    fields = (value, variance, df, skewness, variance_of_variance, bias, bias_variance, margin, jump_variance)
    uncertainties = list(map(EstimateUncertainty, *(field.tolist() for field in fields)))
    inner_variance = variance_of_r = None
    if model:
        inner_variance = np.minimum((weights**2 * _inner_variances(stages, model)).sum(axis=0), variance)
        variance_of_r = model.variance_of_r
    has_undeclared_bias = np.zeros(len(value), dtype=bool)
    if method.bias_order is None and model:
        variances = np.maximum(_predicted_variances(stages, model), [stage.variance for stage in stages])
        has_undeclared_bias = declared_bias.is_moving_with_effort(stages, variances)
    main = stages[_main_index(stages)]
    return PooledMeans(
        stages,
        main,
        weights,
        uncertainties,
        inner_bias,
        quadrature_bias,
        inner_variance,
        variance_of_r,
        has_undeclared_bias,
    )


def _with_kink_bias(biases: InnerBias, kink_bias: Array, is_extrapolated: bool) -> InnerBias:
    """Return the stages' biases with that of an unresolved kink.

    After extrapolation both describe the same remainder, so the larger counts. Without it, they add up.
    """
    if not is_extrapolated:
        return biases._replace(value=biases.value + kink_bias)
    is_larger = np.abs(kink_bias) > np.abs(biases.value)
    return biases._replace(value=np.where(is_larger, kink_bias, biases.value))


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


def _material_jump_terms(stages: UniformStages, weights: Array, variance: Array) -> Array:
    """Return what each stage's hidden jumps add to the pooled ``variance``, where together they matter."""
    extras = [0 * variance if stage.jump_variance is None else stage.jump_variance for stage in stages]
    terms = weights**2 * extras
    return np.asarray(terms * (terms.sum(axis=0) > _NEGLIGIBLE_STDERRS**2 * variance))


def _material_kink_allowances(stages: UniformStages, weights: Array) -> kinks.KinkAllowance | None:
    """Return every stage's allowance for the estimates in which it matters, or None if there are none."""
    if not any(stage.kink for stage in stages):
        return None
    by_stage = [_kink_allowance(stages[: k + 1]) for k in range(len(stages))]
    kink = kinks.KinkAllowance(*map(np.array, zip(*by_stage, strict=True)))
    stderr = np.sqrt((weights**2 * [stage.variance for stage in stages]).sum(axis=0))
    has_weight = (weights * (kink.size > 0)).sum(axis=0) > _MAX_UNRESOLVED_WEIGHT
    matters = has_weight & ((weights * kink.size).sum(axis=0) > _NEGLIGIBLE_STDERRS * stderr)
    return kinks.KinkAllowance(*(field * matters for field in kink)) if matters.any() else None


def _kink_allowance(stages: UniformStages) -> kinks.KinkAllowance:
    """Return the last stage's allowance. If it did not measure the bias, the latest that did gives it."""
    last = stages[-1]
    source = next((stage for stage in reversed(stages) if stage.bias), last)
    if source.kink is None:
        zeros = np.zeros(len(last.value))
        return kinks.KinkAllowance(zeros, zeros, zeros > 0)
    return kinks.scaled_to_effort(source.kink, source.design.effort, last.design.effort)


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
    """Predict each stage's variance, but no lower than a fixed share of its measured variance."""
    measured = np.array([stage.variance for stage in stages])
    counts = np.array([[stage.n] for stage in stages])
    if model is None:  # the efforts are the same throughout, so the variance falls at least like 1 / n
        predicted = 1 / counts * (measured[-1] * stages[-1].n)
    else:
        outer = [model.outer_variance(design) / share for design, share in map(_design_as_run, stages)]
        predicted = _inner_variances(stages, model) + np.array(outer)
        # If the main stage is far noisier than predicted, the pilots' variances were low only by luck.
        main = _main_index(stages)
        missed = np.maximum(measured[main] / _MAX_VARIANCE_RATIO - predicted[main], 0.0) * stages[main].n
        predicted = predicted + missed / counts
    return np.asarray(np.maximum(predicted, measured / _MAX_VARIANCE_RATIO))


def _suspected_biases(stages: UniformStages, order: float, biases: InnerBias, variances: Array) -> Array:
    """Return the larger of the bias that the measurements imply, and a stage's distance from the main one."""
    values, main = np.array([stage.value for stage in stages]), _main_index(stages)
    stderrs = np.sqrt(variances + variances[main])
    disagreement = np.abs(values - values[main]) - _DISAGREEMENT_STDERRS * stderrs
    above_noise = np.sqrt(np.maximum(biases.value**2 - biases.stderr**2, 0.0))
    # A bias that shows in long runs is larger still in short ones, where noise may hide it.
    efforts = np.array([stage.design.effort for stage in stages], dtype=float)
    ratios = efforts / efforts[:, None]  # at [i, j], the effort of stage j over that of stage i
    growth = np.where(ratios >= 1, ratios**order, 0.0)
    implied = (growth[:, :, None] * above_noise).max(axis=1)
    return np.asarray(np.maximum(implied, disagreement))


def _weights(
    stages: UniformStages,
    method: NestedMethod,
    model: ErrorModel | None,
    biases: InnerBias | None,
    least_biases: Array | float = 0.0,
) -> Array:
    """Return the weight of each stage in each estimate. No bias is taken as less than ``least_biases``."""
    if len(stages) == 1:
        return np.ones((1, len(stages[0].value)))
    variances = _predicted_variances(stages, model)
    suspected = np.zeros_like(variances)
    if model and biases:
        suspected = _suspected_biases(stages, method.extrapolation_order, biases, variances)
    suspected = np.maximum(suspected, least_biases)
    return np.array(list(map(_minimum_mse_weights, variances.T, suspected.T))).T


def _minimum_mse_weights(variances: Array, biases: Array) -> Array:
    """Return the optimal weights for one estimate, assuming that the biases all have the same sign.

    Arrays have one entry for each stage. By Lagrange's method, a weight is proportional to
    (1 - slope * bias) / variance, where slope = sum(bias / variance) / (1 + sum(bias**2 / variance)). While
    any weight is negative, the most biased stage is dropped.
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


# The findings and the checks


def findings(
    names: Names, pooled: PooledMeans, steps: Mapping[str, StepFunction], sequential: bool
) -> NestedFindings:
    """Return the findings of the uniform stages. ``sequential`` says whether the run has a tolerance."""
    index = curves.index_by_name(names)
    stages, main = pooled.stages, pooled.main
    low = np.min([stage.low for stage in stages], axis=0)
    high = np.max([stage.high for stage in stages], axis=0)

    def error_parts(name: str) -> Array:
        j = index[name]
        weighted = [w[j] * stage.error_parts[j] for w, stage in zip(pooled.weights, stages, strict=True)]
        return np.concatenate(weighted)

    def band_confidence(varying: Sequence[str], confidence: float) -> float:
        # The main stage shows how a curve's entries err together, but only if its points were random.
        parts = main.error_parts[[index[name] for name in varying]]
        if main.design.point_rule in WEIGHTED_RULES:
            parts = parts[:, :0]
        return bands.pointwise_level(parts, confidence)

    uncertainties = dict(zip(names, pooled.uncertainties, strict=True))
    # Under a tolerance, the intervals are widened in other ways.
    if main.design.point_rule in RANDOMIZED_RULES and not sequential:
        has_long_tail = np.abs(main.skewness) * main.n**0.5 > _LONG_TAIL_SKEWNESS
        for name in compress(names, has_long_tail):
            uncertainties[name] = _with_skewness_of_randomizations(uncertainties[name], error_parts(name))
    constant = unvaried(names, stages) if sum(stage.n for stage in stages) > 1 else set()
    tail_indices = zip(names, main.tail_indices.tolist(), strict=False)
    return NestedFindings(
        uncertainties=uncertainties,
        unvaried=constant,
        one_signed=set(compress(names, (low >= 0) | (high <= 0))),
        stop_blocker=lambda name: _stop_blocker(name, index[name], pooled, steps.get(name)),
        error_parts=error_parts,
        covariance=lambda chosen: _covariance([index[name] for name in chosen], pooled),
        band_confidence=band_confidence,
        tail_indices={name: tail_index for name, tail_index in tail_indices if not isnan(tail_index)},
        unseen_events=_unseen_events(names, constant, stages),
    )


def unvaried(names: Names, stages: UniformStages) -> set[str]:
    """Return the names whose value has been the same at every point of every stage."""
    if not stages:
        return set()
    extremes = [extreme for stage in stages for extreme in (stage.low, stage.high)]
    return set(compress(names, np.ptp(extremes, axis=0) == 0))


def _unseen_events(names: Names, constant: set[str], stages: UniformStages) -> dict[str, int]:
    """Return the number of outer points behind each output that has been 0, or 1, in all of its entries.

    The points of a grid or of a whole table are not random, so they give no bound.
    """
    if not constant or any(stage.design.is_weighted for stage in stages):
        return {}
    values = dict(zip(names, stages[0].value.tolist(), strict=True))
    unseen: list[str] = []
    for entries in curves.entries_by_output(names).values():
        if constant.issuperset(entries) and {values[name] for name in entries} in ({0}, {1}):
            unseen += entries
    return dict.fromkeys(unseen, sum(stage.n for stage in stages))


def _with_skewness_of_randomizations(uncertainty: EstimateUncertainty, parts: Array) -> EstimateUncertainty:
    """Use the skewness of the randomizations' error ``parts``, if it is larger in the same direction.

    With stratified points, the last stratum of a long tail has most of the variance, and is far more skewed
    than r(Z) itself.
    """
    scale = np.abs(parts).max(initial=0.0)
    if not scale:
        return uncertainty
    scaled = parts / scale
    skewness = float((scaled**3).sum() / (scaled**2).sum() ** 1.5)
    is_larger = skewness * uncertainty.skewness > uncertainty.skewness**2
    return uncertainty._replace(skewness=skewness) if is_larger else uncertainty


def _stop_blocker(name: str, j: int, pooled: PooledMeans, step: StepFunction | None) -> str | None:
    """Return why the interval of estimate ``j`` cannot be trusted, or None if it can."""
    mean = pooled.uncertainties[j]
    heaviest = pooled.stages[int(pooled.weights[:, j].argmax())]
    saturated_effort = _saturated_effort(j, pooled)
    if heaviest.bias and heaviest.bias.is_not_falling[j] and (step or not saturated_effort):
        return (
            f"The inner runs are too short: at t={heaviest.design.effort:,}, the bias of {name!r} has not "
            "begun to fall, so the interval may be far off. Allow more work, or start the inner run nearer "
            "its answer."
        )
    if heaviest.bias and step:
        distance_to_bound = min(mean.value - step.least, step.greatest - mean.value)
        if abs(heaviest.bias.plain.value[j]) > max(_MAX_RELATIVE_STEP_BIAS * distance_to_bound, 0.0):
            return (
                f"The work cannot resolve {name!r}: at t={heaviest.design.effort:,}, the inner noise swamps "
                "so rare an event, and the interval may be far off. Allow more, and leave out m, t, rule, "
                "randomizations and debias, so that the effort can go where the answer is in doubt."
            )
    if saturated_effort:
        return (
            f"The inner runs are too short: at t={saturated_effort:,}, their noise swamps the kink or "
            f"the step in the transform {name!r}, so the interval may be far off. Give a larger t, or a "
            "tolerance, under which the run lengthens them."
        )
    if mean.skewness**2 > 1 / _MIN_EVENTS:
        return (
            f"Only a few outer points carry the variance of {name!r}, so its interval may not cover. "
            "Allow more."
        )
    if heaviest.bias and heaviest.design.effort < _MIN_CHECKED_EFFORT and heaviest.n < _MIN_CHECKED_POINTS:
        return (
            f"The work is too little to check the inner bias of {name!r}: {heaviest.n} outer points with "
            f"t={heaviest.design.effort} can hide a slow one, and the interval would then miss. Allow more. "
            "If the inner run is unbiased and there is no transform, set bias_order=None."
        )
    return None


def _saturated_effort(j: int, pooled: PooledMeans) -> int:
    """Return the effort of a stage with weight in estimate ``j`` whose transform is saturated, or else 0."""
    stages, weights = pooled.stages, pooled.weights[:, j]
    saturated = [stage.design.effort for stage in stages if stage.kink and stage.kink.is_saturated[j]]
    if not saturated:
        return 0
    for k in np.flatnonzero((weights > _MAX_UNRESOLVED_WEIGHT) | (weights == weights.max())).tolist():
        # Shorter runs than saturated ones are saturated too, even if they do not show it.
        effort = stages[k].design.effort
        if effort <= max(saturated) or _kink_allowance(stages[: k + 1]).is_saturated[j]:
            return int(effort)
    return 0


def _covariance(chosen: list[int], pooled: PooledMeans) -> Array | None:
    """Return the covariance matrix of the chosen pooled estimates, or None if a stage cannot supply it."""
    # The jumps of two estimates need not cancel in their difference, even if all their other errors do.
    total = np.diag([pooled.uncertainties[j].jump_variance for j in chosen])
    for weights, stage in zip(pooled.weights, pooled.stages, strict=True):
        correlation = _correlation(chosen, stage)
        if correlation is None:
            return None
        scale = (weights * np.sqrt(stage.variance))[chosen]
        total = total + np.outer(scale, scale) * correlation
    return total


def _correlation(chosen: list[int], stage: UniformStageEstimate) -> Array | None:
    """Return one stage's stored correlations, or else those of its error parts if there are enough."""
    if len(stage.correlation):
        return np.asarray(stage.correlation[np.ix_(chosen, chosen)])
    parts = stage.error_parts[chosen]
    if parts.shape[1] <= len(chosen):
        return None
    parts = parts / np.maximum(np.sqrt((parts**2).sum(axis=1, keepdims=True)), 1e-300)
    return np.asarray(np.einsum("ak,bk->ab", parts, parts))
