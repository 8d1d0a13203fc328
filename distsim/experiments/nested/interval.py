"""From the pooled uniform stages to each outer mean's error."""

from collections.abc import Mapping, Sequence
from itertools import compress
from math import isnan

import numpy as np

from distsim.experiments.nested.design import RANDOMISED, WEIGHTED
from distsim.experiments.nested.errors import Error, Findings
from distsim.experiments.nested.pooling import Pooled, Stages, main_stage
from distsim.experiments.nested.stage_estimate import StageEstimate
from distsim.experiments.nested.tails.steps import Step
from distsim.inputs import curves
from distsim.models.outputs import Names
from distsim.stats import Array, bands

_LONG_TAIL = 2  # a point's skewness, as an exponential's
_FEWEST_EVENTS = 6  # of a rare indicator, whose mean has the skewness 1 / sqrt(events)
_MOST_EXTRAPOLATED = 0.25  # of a step's distance from its bound; beyond it, the bias is far from order 1/t


def findings(
    names: Names, stages: Stages, pooled: Pooled, steps: Mapping[str, Step], sequential: bool
) -> Findings:
    places, main = curves.places(names), stages[main_stage(stages)]
    low, high = np.min([one.low for one in stages], axis=0), np.max([one.high for one in stages], axis=0)

    def units(name: str) -> Array:
        j = places[name]
        return np.concatenate(
            [w[j] * stage.units[j] for w, stage in zip(pooled.weights, stages, strict=True)]
        )

    def band_confidence(varying: Sequence[str], confidence: float) -> float:
        """The main stage shows how a curve's points err together, if its points were random."""
        shown = main.units[:, : 0 if main.design.point_rule in WEIGHTED else None]
        return bands.pointwise_level(shown[[places[name] for name in varying]], confidence)

    errors = {name: _error(pooled, j) for j, name in enumerate(names)}
    if main.design.point_rule in RANDOMISED and not sequential:  # a tolerance has other allowances
        for name in compress(names, np.abs(main.skewness) * main.n**0.5 > _LONG_TAIL):
            errors[name] = _with_skew_of_sets(errors[name], units(name))
    return Findings(
        errors=errors,
        unvaried=unvaried(names, stages) if sum(stage.n for stage in stages) > 1 else set(),
        one_signed=set(compress(names, (low >= 0) | (high <= 0))),
        doubt=lambda name: _doubt(name, places[name], stages, pooled, steps.get(name)),
        units=units,
        covariance=lambda some: _covariance([places[name] for name in some], stages, pooled),
        band_confidence=band_confidence,
        heavy={name: x for name, x in zip(names, main.tail_indices.tolist(), strict=False) if not isnan(x)},
    )


def unvaried(names: Names, stages: Stages) -> set[str]:
    if not stages:
        return set()
    return set(compress(names, np.ptp([end for one in stages for end in (one.low, one.high)], axis=0) == 0))


def _error(pooled: Pooled, j: int) -> Error:
    bias = None
    if pooled.inner_bias is not None or pooled.quadrature_bias.any():
        bias = float(pooled.quadrature_bias[j] + (0.0 if pooled.inner_bias is None else pooled.inner_bias[j]))
    return Error(
        float(pooled.value[j]),
        float(pooled.variance[j]),
        float(pooled.df[j]),
        float(pooled.skewness[j]),
        float(pooled.variance_of_variance[j]),
        bias,
        float(pooled.bias_variance[j]),
    )


def _with_skew_of_sets(error: Error, units: Array) -> Error:
    """Stratified, the last cell of a long tail has most of the variance, and is far more skewed than r."""
    if not (scale := np.abs(units).max(initial=0.0)):
        return error
    skewness = float(((units / scale) ** 3).sum() / ((units / scale) ** 2).sum() ** 1.5)
    return error._replace(skewness=skewness) if skewness * error.skewness > error.skewness**2 else error


def _doubt(name: str, j: int, stages: Stages, pooled: Pooled, step: Step | None) -> str | None:
    heaviest = stages[int(pooled.weights[:, j].argmax())]
    if heaviest.bias and heaviest.bias.is_not_falling[j]:
        return (
            f"The inner runs are too short: at t={heaviest.design.effort:,}, the bias of {name!r} has not "
            "begun to fall, so the interval may be far off. Allow more work, or start the inner run nearer "
            "its answer."
        )
    if heaviest.bias and step:
        room = min(pooled.value[j] - step.least, step.greatest - pooled.value[j])
        if abs(heaviest.bias.plain.size[j]) > max(_MOST_EXTRAPOLATED * room, 0.0):
            return (
                f"The work cannot resolve {name!r}: at t={heaviest.design.effort:,}, the inner noise swamps "
                "so rare an event, and the interval may be far off. Allow more, and leave out m, t, rule, "
                "randomizations and debias, so that the effort can go where the answer is in doubt."
            )
    if pooled.skewness[j] ** 2 > 1 / _FEWEST_EVENTS:
        return (
            f"Only a few outer points carry the variance of {name!r}, so its interval may not cover. "
            "Allow more."
        )
    return None


def _covariance(chosen: list[int], stages: Stages, pooled: Pooled) -> Array | None:
    total = np.zeros((len(chosen),) * 2)
    for weights, stage in zip(pooled.weights, stages, strict=True):
        if (correlation := _correlation(chosen, stage)) is None:
            return None
        scale = (weights * np.sqrt(stage.variance))[chosen]
        total = total + np.outer(scale, scale) * correlation
    return total


def _correlation(chosen: list[int], stage: StageEstimate) -> Array | None:
    if len(stage.correlation):
        return np.asarray(stage.correlation[np.ix_(chosen, chosen)])
    units = stage.units[chosen]
    if units.shape[1] <= len(chosen):
        return None
    units = units / np.maximum(np.sqrt((units**2).sum(axis=1, keepdims=True)), 1e-300)
    return np.asarray(np.einsum("ak,bk->ab", units, units))
