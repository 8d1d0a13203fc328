"""This module gives each pooled outer mean of the uniform stages its uncertainty, and checks its interval.

An interval is not trusted if the inner bias has not begun to fall, if the inner noise swamps a rare step, or
if a few outer points carry all the variance. Each of these is a stop blocker: the run warns, and does not end
on precision. The checks are distsim's own.
"""

from collections.abc import Mapping, Sequence
from itertools import compress
from math import isnan

import numpy as np

from distsim.experiments.nested.analysis import EstimateUncertainty, NestedFindings
from distsim.experiments.nested.design import RANDOMIZED_RULES, WEIGHTED_RULES
from distsim.experiments.nested.pooling import PooledMeans, UniformStages, main_stage
from distsim.experiments.nested.stage_estimate import UniformStageEstimate
from distsim.experiments.nested.tails.steps import StepFunction
from distsim.inputs import curves
from distsim.models.outputs import Names
from distsim.stats import Array, bands

_LONG_TAIL_SKEWNESS = 2  # a point's skewness above this, which is an exponential's, counts as a long tail
# The mean of a rare indicator has the skewness 1 / sqrt(events). This least count is a judgement, which
# trades needless warnings against intervals that miss.
_MIN_EVENTS = 6
# A step's bias may be this share of its mean's distance from a bound. Beyond it, the order is far from 1 / t.
_MAX_RELATIVE_STEP_BIAS = 0.25


def findings(
    names: Names,
    stages: UniformStages,
    pooled: PooledMeans,
    steps: Mapping[str, StepFunction],
    sequential: bool,
) -> NestedFindings:
    """Return the findings of the uniform stages. ``sequential`` says whether the run has a tolerance."""
    index = curves.index_by_name(names)
    main = stages[main_stage(stages)]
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

    uncertainties = {name: _uncertainty(pooled, j) for j, name in enumerate(names)}
    if main.design.point_rule in RANDOMIZED_RULES and not sequential:  # a tolerance has other allowances
        has_long_tail = np.abs(main.skewness) * main.n**0.5 > _LONG_TAIL_SKEWNESS
        for name in compress(names, has_long_tail):
            uncertainties[name] = _with_skewness_of_randomizations(uncertainties[name], error_parts(name))
    tail_indices = zip(names, main.tail_indices.tolist(), strict=False)
    return NestedFindings(
        uncertainties=uncertainties,
        unvaried=unvaried(names, stages) if sum(stage.n for stage in stages) > 1 else set(),
        one_signed=set(compress(names, (low >= 0) | (high <= 0))),
        stop_blocker=lambda name: _stop_blocker(name, index[name], stages, pooled, steps.get(name)),
        error_parts=error_parts,
        covariance=lambda chosen: _covariance([index[name] for name in chosen], stages, pooled),
        band_confidence=band_confidence,
        tail_indices={name: tail_index for name, tail_index in tail_indices if not isnan(tail_index)},
    )


def unvaried(names: Names, stages: UniformStages) -> set[str]:
    """Return the names whose value has been the same at every point of every stage."""
    if not stages:
        return set()
    extremes = [extreme for stage in stages for extreme in (stage.low, stage.high)]
    return set(compress(names, np.ptp(extremes, axis=0) == 0))


def _uncertainty(pooled: PooledMeans, j: int) -> EstimateUncertainty:
    """Return the uncertainty of estimate ``j``, whose bias is the inner bias plus any quadrature error."""
    bias = None
    if pooled.inner_bias is not None or pooled.quadrature_bias.any():
        inner_bias = 0.0 if pooled.inner_bias is None else pooled.inner_bias[j]
        bias = float(pooled.quadrature_bias[j] + inner_bias)
    return EstimateUncertainty(
        float(pooled.value[j]),
        float(pooled.variance[j]),
        float(pooled.df[j]),
        float(pooled.skewness[j]),
        float(pooled.variance_of_variance[j]),
        bias,
        float(pooled.bias_variance[j]),
    )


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
    if skewness * uncertainty.skewness > uncertainty.skewness**2:
        return uncertainty._replace(skewness=skewness)
    return uncertainty


def _stop_blocker(
    name: str, j: int, stages: UniformStages, pooled: PooledMeans, step: StepFunction | None
) -> str | None:
    """Return why the interval of estimate ``j`` cannot be trusted, or None if it can."""
    heaviest = stages[int(pooled.weights[:, j].argmax())]
    if heaviest.bias and heaviest.bias.is_not_falling[j]:
        return (
            f"The inner runs are too short: at t={heaviest.design.effort:,}, the bias of {name!r} has not "
            "begun to fall, so the interval may be far off. Allow more work, or start the inner run nearer "
            "its answer."
        )
    if heaviest.bias and step:
        distance_to_bound = min(pooled.value[j] - step.least, step.greatest - pooled.value[j])
        if abs(heaviest.bias.plain.value[j]) > max(_MAX_RELATIVE_STEP_BIAS * distance_to_bound, 0.0):
            return (
                f"The work cannot resolve {name!r}: at t={heaviest.design.effort:,}, the inner noise swamps "
                "so rare an event, and the interval may be far off. Allow more, and leave out m, t, rule, "
                "randomizations and debias, so that the effort can go where the answer is in doubt."
            )
    if pooled.skewness[j] ** 2 > 1 / _MIN_EVENTS:
        return (
            f"Only a few outer points carry the variance of {name!r}, so its interval may not cover. "
            "Allow more."
        )
    return None


def _covariance(chosen: list[int], stages: UniformStages, pooled: PooledMeans) -> Array | None:
    """Return the covariance matrix of the chosen pooled estimates, or None if a stage cannot supply it."""
    total = np.zeros((len(chosen),) * 2)
    for weights, stage in zip(pooled.weights, stages, strict=True):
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
