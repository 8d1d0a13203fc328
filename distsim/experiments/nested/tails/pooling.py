"""This module pools the adaptive stages into one estimate of each tail, and checks whether to trust it.

A tail estimate is a probability, a quantile or an expected shortfall. The stages are independent, and each
gets a weight w proportional to cost ** 1.5. Weights from measured variances would favour a stage whose
variance was low by chance. The pooled variance is sum(w**2 * variance), with the Welch-Satterthwaite degrees
of freedom, and the pooled bias is sum(w * bias).
"""

from collections.abc import Mapping, Sequence
from itertools import compress
from math import isfinite
from typing import NamedTuple

import numpy as np

from distsim.experiments.nested.analysis import EstimateUncertainty, NestedFindings
from distsim.experiments.nested.catalogue import NestedCatalogue
from distsim.experiments.nested.tails.estimates import TailEstimate
from distsim.experiments.nested.tails.stage_estimate import AdaptiveStages, credible_stages, latest_pilot
from distsim.stats import Array, bands

MIN_COST_SHARE = 1 / 10  # of the largest stage's cost; a smaller stage would bring more bias than precision
_WEIGHT_POWER = 1.5  # a stage's variance falls a little faster than 1 / cost, and its bias falls too
_PILOT_DISCOUNT = 1 / 8  # a pilot counts at this share of its cost, since it has few points
# An interval needs this many points in the tail. It is a judgement, which trades needless warnings against
# intervals that miss.
MIN_EVENTS = 6
# A quantile under a tolerance needs more, since stopping would favour a density that is high by chance.
_MIN_EVENTS_TO_STOP = 24


class PooledTail(NamedTuple):
    """One tail estimate, pooled over the adaptive stages."""

    weights: Array  # one for each stage
    uncertainty: EstimateUncertainty
    main: TailEstimate  # the estimate of the stage with the most weight
    events: float  # the effective number of points on the threshold's rarer side


def findings(catalogue: NestedCatalogue, stages: AdaptiveStages, sequential: bool) -> NestedFindings:
    """Return the findings of the adaptive stages. ``sequential`` says whether the run has a tolerance."""
    pooled = pool_tails(catalogue, stages)

    def error_parts(name: str) -> Array:
        return _error_parts(stages, catalogue.tails.index(name), pooled[name].weights)

    def covariance(names: Sequence[str]) -> Array:
        parts = np.array([error_parts(name) for name in names])
        matrix = np.einsum("ak,bk->ab", parts, parts)
        # The pooled variances are larger, since they also allow for ties, point masses and the grid.
        np.fill_diagonal(matrix, [pooled[name].uncertainty.variance for name in names])
        return np.asarray(matrix)

    def stop_blocker(name: str) -> str | None:
        min_events = _MIN_EVENTS_TO_STOP if sequential and name not in catalogue.steps else MIN_EVENTS
        return _stop_blocker(name, stages, pooled.get(name), min_events)

    return NestedFindings(
        uncertainties={name: tail.uncertainty for name, tail in pooled.items()},
        unvaried={name for name, tail in pooled.items() if not tail.uncertainty.variance},
        one_signed={name for name, step in catalogue.steps.items() if step.least >= 0 or step.greatest <= 0},
        stop_blocker=stop_blocker,
        error_parts=error_parts,
        covariance=covariance,
        band_confidence=lambda varying, confidence: bands.sidak_level(confidence, len(varying)),
        tail_indices={name: tail.main.tail_index for name, tail in pooled.items() if tail.main.tail_index},
        unseen_events=_unseen_events(catalogue, stages, pooled),
    )


def _unseen_events(
    catalogue: NestedCatalogue, stages: AdaptiveStages, pooled: Mapping[str, PooledTail]
) -> dict[str, int]:
    """Return the number of outer points behind each indicator that was 0, or 1, at all of them.

    Passes over a whole table are not random, so they give no bound.
    """
    counts = {}
    for name, step in catalogue.steps.items():
        tail = pooled.get(name)
        if not tail or tail.uncertainty.variance or (step.least, step.greatest) != (0, 1):
            continue
        used = list(compress(stages, tail.weights))
        if tail.uncertainty.value in (0, 1) and not any(stage.design.is_weighted for stage in used):
            counts[name] = sum(stage.n for stage in used)
    return counts


def pool_tails(catalogue: NestedCatalogue, stages: AdaptiveStages) -> dict[str, PooledTail]:
    """Return the pooled estimates by name, leaving out those that no stage has estimated yet."""
    return {name: tail for j, name in enumerate(catalogue.tails) if (tail := _pool(stages, j))}


def _weights(stages: AdaptiveStages, j: int) -> Array | None:
    """Return each stage's weight in tail estimate ``j``, or None if no stage can be used."""
    costs = np.array([stage.cost * isfinite(stage.tails[j].variance) for stage in stages], dtype=float)
    costs[: len(stages) - len(credible_stages(stages))] = 0
    costs *= [_PILOT_DISCOUNT if stage.plan.is_pilot else 1 for stage in stages]
    costs_if_varied = costs * [stage.tails[j].variance > 0 for stage in stages]
    if costs_if_varied.any():  # a stage that saw no event would pass for exact
        costs = costs_if_varied
    if not costs.any():
        return None
    weights = np.where(costs >= MIN_COST_SHARE * costs.max(), costs**_WEIGHT_POWER, 0.0)
    return np.asarray(weights / weights.sum())


def _pool(stages: AdaptiveStages, j: int) -> PooledTail | None:
    """Return the weighted mean of the stages for tail estimate ``j``, or None if there is none."""
    weights = _weights(stages, j)
    if weights is None:
        return None
    used = [(w, stage.tails[j]) for w, stage in zip(weights.tolist(), stages, strict=True) if w]
    main = stages[int(weights.argmax())].tails[j]
    variance_terms = np.array([w * w * tail.variance for w, tail in used])
    shares = variance_terms / variance_terms.sum() if variance_terms.any() else weights[weights > 0]
    stage_dfs = [len(tail.error_parts) - 1 for _, tail in used]
    df = 1 / float((shares**2 / stage_dfs).sum())
    uncertainty = EstimateUncertainty(
        value=main.value + sum(w * (tail.value - main.value) for w, tail in used),  # exact for a constant
        variance=float(variance_terms.sum()),
        df=df,
        skewness=float((shares**1.5 * [tail.skewness for _, tail in used]).sum()),
        variance_of_variance=2 / df,
        bias=sum(w * tail.bias for w, tail in used),
    )
    # This count is small if any stage with a sizeable weight saw no event.
    events = 1 / sum(w * w / max(tail.events, 0.5) for w, tail in used)
    return PooledTail(weights, uncertainty, main, events)


def _error_parts(stages: AdaptiveStages, j: int, weights: Array) -> Array:
    """Return independent parts of an estimate's error, largest stage first, for pairing scenarios."""
    min_cost = MIN_COST_SHARE * max(stage.cost for stage in stages)
    largest_first = sorted(zip(weights, stages, strict=True), key=lambda pair: -pair[1].cost)
    parts = [
        weight * stage.tails[j].error_parts if weight else np.zeros(stage.design.randomizations)
        for weight, stage in largest_first
        if stage.cost >= min_cost
    ]
    return np.concatenate(parts)


def _stop_blocker(
    name: str, stages: AdaptiveStages, pooled: PooledTail | None, min_events: int
) -> str | None:
    """Return why this estimate's interval cannot be trusted, or None if it can."""
    if pooled is None:
        return f"The work so far is too little to place {name!r}, so it has no estimate. Allow more."
    main = stages[int(pooled.weights.argmax())]
    pilot = latest_pilot(stages)
    if any(drift.is_not_falling for drift in pilot.drifts):
        return (
            f"The inner runs are too short: at t={pilot.design.effort:,}, their bias had not begun to fall, "
            f"so the interval of {name!r} may be far off. Allow more work, or start the inner run nearer its "
            "answer."
        )
    if pooled.main.is_unresolved:
        return (
            f"The work cannot resolve {name!r}: at t={main.design.effort:,}, the inner runs' noise or bias "
            "still decides on which side many points fall, so the interval may be far off. Allow more. If r "
            "can equal a threshold exactly, move the threshold a little."
        )
    if pooled.uncertainty.variance and pooled.events < min_events:
        return (
            f"The work cannot resolve the tail of {name!r}: only about {max(pooled.events, 1):.0f} outer "
            "point(s) lie in it, so its interval may not cover. Allow ten times as much."
        )
    return None
