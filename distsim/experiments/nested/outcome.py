"""From the combined stages to estimates, details and warnings."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from distsim.engine.stopping import Reading, Rule
from distsim.experiments.nested.error_model import Combined, ErrorModel
from distsim.experiments.nested.findings import Findings
from distsim.experiments.nested.outer import Draws, Outer
from distsim.experiments.nested.stage import RANDOMISED, Style
from distsim.models.outputs import Names
from distsim.stats import intervals
from distsim.stats.batches import Batches

_FEWEST_EVENTS = 6  # of a rare indicator, whose mean has the skewness 1 / sqrt(events)


def estimate(
    reading: Reading, names: Names, stages: Sequence[Findings], total: Combined, rule: Rule, paired: bool
) -> None:
    low, high = (
        np.min([found.low for found in stages], axis=0),
        np.max([found.high for found in stages], axis=0),
    )
    biased = total.inner_bias is not None or total.integration.any()
    bias = total.integration + (0.0 if total.inner_bias is None else total.inner_bias)
    for j, name in enumerate(names):
        made = intervals.interval(
            float(total.value[j]),
            float(total.variance[j] + total.bias_variance[j]),
            float(total.df[j]) + 1e-9,
            rule.level,
            skew=float(total.skew[j]),
            wobble=float(total.wobble[j]),
            bias=float(bias[j]) if biased else None,
        )
        reading.estimates[name] = (
            made if made.stderr is None else replace(made, stderr=float(total.variance[j] ** 0.5))
        )
        if low[j] == high[j] and reading.n > 1:
            reading.unvaried.add(name)
        if low[j] >= 0 or high[j] <= 0:
            reading.one_signed.add(name)
    reading.targets = rule.choose(names, names)
    chosen = [names.index(name) for name in reading.targets]
    reading.doubt = next(filter(None, (_doubt(names[j], j, stages, total) for j in chosen)), None)
    reading.df = float(total.df[chosen].min())
    if rule.joint:
        scales = [
            weights * np.sqrt(found.variance) for weights, found in zip(total.weights, stages, strict=True)
        ]
        whole = sum(
            np.outer(scale, scale) * found.correlation for scale, found in zip(scales, stages, strict=True)
        )
        reading.covariance = np.asarray(whole)[np.ix_(chosen, chosen)]
    if paired:
        units = np.hstack([w[:, None] * found.units for w, found in zip(total.weights, stages, strict=True)])
        ones = np.ones(units.shape[1], dtype=int)
        reading.pairing = {
            name: Batches(0, 1, ones, row[None, :], 0 * row[None, :])
            for name, row in zip(names, units, strict=True)
        }


def _doubt(name: str, j: int, stages: Sequence[Findings], total: Combined) -> str | None:
    main = stages[int(total.weights[:, j].argmax())]
    if main.creeping is not None and main.creeping[j]:
        return (
            f"The inner runs are too short: at t={main.stage.efforts[0]:,}, the bias of {name!r} has not "
            "begun to fall, so the interval may be far off. Allow more work, or start the inner run nearer "
            "its answer."
        )
    if total.skew[j] ** 2 > 1 / _FEWEST_EVENTS:
        return (
            f"Only a few outer points carry the variance of {name!r}, so its interval may not cover. Allow "
            "more."
        )
    return None


def describe(
    reading: Reading, names: Names, stages: Sequence[Findings], total: Combined, style: Style, outer: Outer
) -> None:
    first = names.index(reading.targets[0])
    main = max(stages, key=lambda found: found.n * found.stage.point_cost)
    parts = {name: _components(total, j, main, style) for j, name in enumerate(names)}
    reading.details |= _choices(main) | parts[names[first]]
    reading.details |= {"debias": style.debias, "bias_order": style.order, "errors": parts}
    reading.details["stages"] = [
        _choices(found) | {"cost": found.n * found.stage.point_cost, "share": weights[first]}
        for found, weights in zip(stages, total.weights, strict=True)
    ]
    if isinstance(outer, Draws) and total.inner_variance is not None:
        spread = ErrorModel(stages, style, outer).spread[first]
        reading.details["draws_stderr"] = np.sqrt(spread * (outer.weights**2).sum())
    if style.order is not None and total.inner_bias is None:
        reading.warnings.append(
            "The interval leaves out the inner runs' bias, which shrinks as t grows. To include it, set "
            "debias=True, or leave m and t out. If the inner run is unbiased and there is no transform, "
            "set bias_order=None."
        )
    if any(estimate.low is None for estimate in reading.estimates.values()):
        reading.warnings.append("There are too few outer points for an interval. Allow more.")


def _choices(found: Findings) -> dict[str, Any]:
    stage = found.stage
    return {
        "rule": stage.rule,
        "m": found.n,
        "t": stage.efforts[0],
        "efforts": list(stage.efforts),
        "runs_per_point": 1 + stage.twin,
        "randomizations": stage.groups if stage.rule in RANDOMISED else None,
    }


def _components(total: Combined, j: int, main: Findings, style: Style) -> dict[str, float | None]:
    """On the scale of the estimate.

    With one run at each point, a random rule's noise and outer error are one figure.
    """
    noise = outer = None
    if total.inner_variance is not None or main.stage.rule == "simpson":
        inner = total.variance[j] if total.inner_variance is None else total.inner_variance[j]
        noise, outer = inner**0.5, (total.variance[j] - inner + total.integration[j] ** 2) ** 0.5
    bias = None if style.order else 0.0
    return {
        "inner_noise": noise,
        "inner_bias": bias if total.inner_bias is None else total.inner_bias[j],
        "outer_error": outer,
        "sampling_error": total.variance[j] ** 0.5,
    }
