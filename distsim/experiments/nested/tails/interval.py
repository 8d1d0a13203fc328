"""From the stages of ladders to estimates, with intervals that stretch over the bias that remains."""

from collections.abc import Sequence
from math import isfinite
from typing import NamedTuple

import numpy as np

from distsim.experiments.nested.catalogue import Catalogue
from distsim.experiments.nested.errors import Error, Findings
from distsim.experiments.nested.tails.estimates import Tail
from distsim.experiments.nested.tails.stage_estimate import TailEstimate, credible, latest_survey
from distsim.stats import Array, bands

_WORTH_POOLING = 1 / 10  # of the largest stage's cost; a smaller one would bring more bias than precision
_WEIGHT_POWER = 1.5  # of a stage's cost. Its variance falls a little faster than 1 / cost, and its bias too.
_SURVEY_WORTH = 1 / 8  # of its cost, since it has few points
_FEWEST_EVENTS = 6
_FEWEST_TO_STOP = 24  # of a level's, since a tolerance would favour a density that is high by chance


class Pooled(NamedTuple):
    """One estimate."""

    weights: Array  # by stage
    error: Error
    main: Tail  # from the stage of most weight
    events: float


def findings(listed: Catalogue, stages: Sequence[TailEstimate], sequential: bool) -> Findings:
    pooled = {name: one for j, name in enumerate(listed.tails) if (one := pool(stages, j))}

    def units(name: str) -> Array:
        return _units(stages, listed.tails.index(name), pooled[name])

    def covariance(names: Sequence[str]) -> Array:
        pieces = np.array([units(name) for name in names])
        matrix = np.einsum("ak,bk->ab", pieces, pieces)
        np.fill_diagonal(matrix, [pooled[name].error.variance for name in names])  # with what no unit shows
        return np.asarray(matrix)

    def fewest(name: str) -> int:
        return _FEWEST_TO_STOP if sequential and name not in listed.steps else _FEWEST_EVENTS

    return Findings(
        errors={name: one.error for name, one in pooled.items()},
        unvaried={name for name, one in pooled.items() if not one.error.variance},
        one_signed={name for name, step in listed.steps.items() if step.least >= 0 or step.greatest <= 0},
        doubt=lambda name: _doubt(name, stages, pooled.get(name), fewest(name)),
        units=units,
        covariance=covariance,
        band_confidence=lambda varying, confidence: bands.sidak(confidence, max(len(varying), 1)),
        heavy={name: one.main.heavy_index for name, one in pooled.items() if one.main.heavy_index},
    )


def pool(stages: Sequence[TailEstimate], j: int) -> Pooled | None:
    """By the stages' costs, since measured variances would favour one that was quiet by chance."""
    costs = np.array([stage.cost * isfinite(stage.tails[j].variance) for stage in stages], dtype=float)
    costs[: len(stages) - len(credible(stages))] = 0
    costs *= [_SURVEY_WORTH if stage.drifts else 1 for stage in stages]
    if (varied := costs * [stage.tails[j].variance > 0 for stage in stages]).any():
        costs = varied  # one that saw no event would pass for exact
    if not costs.any():
        return None
    weights = np.where(costs >= _WORTH_POOLING * costs.max(), costs**_WEIGHT_POWER, 0.0)
    weights /= weights.sum()
    used = [(w, stage.tails[j]) for w, stage in zip(weights.tolist(), stages, strict=True) if w]
    main = stages[int(weights.argmax())].tails[j]
    parts = np.array([w * w * one.variance for w, one in used])
    shares = parts / parts.sum() if parts.any() else weights[weights > 0]
    df = 1 / float((shares**2 / [len(one.units) - 1 for _, one in used]).sum())  # Satterthwaite's
    error = Error(
        value=main.value + sum(w * (one.value - main.value) for w, one in used),  # exact for a constant
        variance=float(parts.sum()),
        df=df,
        skewness=float((shares**1.5 * [one.skewness for _, one in used]).sum()),
        variance_of_variance=2 / df,
        bias=sum(w * one.bias for w, one in used),
    )
    events = 1 / sum(w * w / max(one.events, 0.5) for w, one in used)  # few, if a stage of weight saw none
    return Pooled(weights, error, main, events)


def _units(stages: Sequence[TailEstimate], j: int, pooled: Pooled) -> Array:
    """Independent pieces of its error: the largest stage's first, so that scenarios can pair on them."""
    pieces = [
        weight * stage.tails[j].units if weight else np.zeros(stage.design.groups)
        for weight, stage in sorted(zip(pooled.weights, stages, strict=True), key=lambda pair: -pair[1].cost)
        if stage.cost >= _WORTH_POOLING * max(one.cost for one in stages)
    ]
    return np.concatenate(pieces)


def _doubt(
    name: str, stages: Sequence[TailEstimate], pooled: Pooled | None, fewest_events: int
) -> str | None:
    if pooled is None:
        return f"The work so far is too little to place {name!r}, so it has no estimate. Allow more."
    main = stages[int(pooled.weights.argmax())]
    survey = latest_survey(stages)
    if any(drift.is_not_falling for drift in survey.drifts):
        return (
            f"The inner runs are too short: at t={survey.design.effort:,}, their bias had not begun to fall, "
            f"so the interval of {name!r} may be far off. Allow more work, or start the inner run nearer its "
            "answer."
        )
    if pooled.main.is_unresolved:
        return (
            f"The work cannot resolve {name!r}: at t={main.design.effort:,}, the inner runs' noise or bias "
            "still decides on which side many points fall, so the interval may be far off. Allow more. If r "
            "can equal a threshold exactly, move the threshold a little."
        )
    if pooled.error.variance and pooled.events < fewest_events:
        return (
            f"The work cannot resolve the tail of {name!r}: only about {max(pooled.events, 1):.0f} outer "
            "point(s) lie in it, so its interval may not cover. Allow ten times as much."
        )
    return None
