"""From the pooled stages to estimates, with intervals that stretch over the bias that remains."""

from dataclasses import replace
from itertools import compress

import numpy as np

from distsim.engine.reading import Reading
from distsim.engine.rule import Rule
from distsim.experiments.nested.design import WEIGHTED
from distsim.experiments.nested.pooling import Pooled, Stages, main_stage
from distsim.inputs import curves
from distsim.models.outputs import Names
from distsim.stats import Array, bands, batches, intervals
from distsim.stats.batches import Batches
from distsim.stats.intervals import ConfidenceLevel, Estimate

_FEWEST_EVENTS = 6  # of a rare indicator, whose mean has the skewness 1 / sqrt(events)


def add_estimates(reading: Reading, names: Names, stages: Stages, pooled: Pooled, rule: Rule) -> None:
    low = np.min([stage.low for stage in stages], axis=0)
    high = np.max([stage.high for stage in stages], axis=0)
    for j, name in enumerate(names):
        reading.estimates[name] = _estimate(pooled, j, rule.confidence_level)
        if low[j] >= 0 or high[j] <= 0:
            reading.one_signed.add(name)
    reading.unvaried = unvaried(names, stages) if reading.n > 1 else set()
    reading.targets = rule.choose(names, names)
    chosen = list(map(curves.places(names).__getitem__, reading.targets))
    reading.doubt = next(filter(None, (_doubt(names[j], j, stages, pooled) for j in chosen)), None)
    reading.df = float(pooled.df[chosen].min())
    if rule.joint and all(len(stage.correlation) for stage in stages):
        reading.covariance = _covariance(stages, pooled)[np.ix_(chosen, chosen)]


def unvaried(names: Names, stages: Stages) -> set[str]:
    if not stages:
        return set()
    return set(compress(names, np.ptp([end for one in stages for end in (one.low, one.high)], axis=0) == 0))


def add_bands(reading: Reading, names: Names, stages: Stages, pooled: Pooled, level: ConfidenceLevel) -> None:
    """The main stage shows how a curve's points err together, if its points were random."""
    main, places = stages[main_stage(stages)], curves.places(names)
    units = main.units[:, : 0 if main.design.point_rule in WEIGHTED else None]
    for entries in curves.among(names).values():
        varying = [places[name] for name in entries if name not in reading.unvaried]
        raised = level._replace(confidence=bands.pointwise_level(units[varying], level.confidence))
        reading.bands.update({name: _estimate(pooled, places[name], raised) for name in entries})


def _estimate(pooled: Pooled, j: int, level: ConfidenceLevel) -> Estimate:
    """The interval allows for the error in the bias, and ``stderr`` is the sampling error alone."""
    bias = None
    if pooled.inner_bias is not None or pooled.quadrature_bias.any():
        bias = float(pooled.quadrature_bias[j] + (0.0 if pooled.inner_bias is None else pooled.inner_bias[j]))
    made = intervals.interval(
        float(pooled.value[j]),
        float(pooled.variance[j] + pooled.bias_variance[j]),
        float(pooled.df[j]) + 1e-9,  # a single degree of freedom must not round down to none
        level,
        skew=float(pooled.skewness[j]),
        variance_of_variance=float(pooled.variance_of_variance[j]),
        bias=bias,
    )
    return made if made.stderr is None else replace(made, stderr=float(pooled.variance[j] ** 0.5))


def _doubt(name: str, j: int, stages: Stages, pooled: Pooled) -> str | None:
    heaviest = stages[int(pooled.weights[:, j].argmax())]
    if heaviest.bias and heaviest.bias.is_not_falling[j]:
        return (
            f"The inner runs are too short: at t={heaviest.design.effort:,}, the bias of {name!r} has not "
            "begun to fall, so the interval may be far off. Allow more work, or start the inner run nearer "
            "its answer."
        )
    if pooled.skewness[j] ** 2 > 1 / _FEWEST_EVENTS:
        return (
            f"Only a few outer points carry the variance of {name!r}, so its interval may not cover. "
            "Allow more."
        )
    return None


def _covariance(stages: Stages, pooled: Pooled) -> Array:
    scales = [
        weights * np.sqrt(stage.variance) for weights, stage in zip(pooled.weights, stages, strict=True)
    ]
    return np.asarray(
        sum(np.outer(s, s) * stage.correlation for s, stage in zip(scales, stages, strict=True))
    )


def pairing(names: Names, stages: Stages, pooled: Pooled) -> dict[str, Batches]:
    units = np.hstack([w[:, None] * stage.units for w, stage in zip(pooled.weights, stages, strict=True)])
    return {name: batches.singletons(row) for name, row in zip(names, units, strict=True)}
