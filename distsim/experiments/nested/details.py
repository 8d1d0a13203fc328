"""What a finished nested run says of itself: its split, where its error comes from, and its plot."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from distsim.engine.analysis import Analysis
from distsim.engine.stages.previews import Previews
from distsim.experiments.nested import observations, pooling
from distsim.experiments.nested.catalogue import Catalogue
from distsim.experiments.nested.design import RANDOMISED, Design, Method
from distsim.experiments.nested.pooling import Pooled, Stages
from distsim.experiments.nested.stage_estimate import StageEstimate
from distsim.experiments.nested.tails import interval as tail_interval
from distsim.experiments.nested.tails.ladder import Orders
from distsim.experiments.nested.tails.stage_estimate import TailEstimate
from distsim.experiments.shared import table_error
from distsim.inputs import curves
from distsim.models.outputs import Names
from distsim.sampling.distributions import Draws, InputDistribution

_MOST_INPUTS_PLOTTED = 4


def add(
    analysis: Analysis, names: Names, stages: Stages, pooled: Pooled, method: Method, outer: InputDistribution
) -> None:
    """Of the uniform stages. The figures at the top are of the first target, if that is an outer mean."""
    main, first = stages[pooling.main_stage(stages)], curves.places(names).get(analysis.targets[0], 0)
    errors = {name: _errors(pooled, j, main.design, method) for j, name in enumerate(names)}
    analysis.details |= _split(main) | errors[names[first]]
    analysis.details |= {"debias": method.debias, "bias_order": method.bias_order, "errors": errors}
    analysis.details["stages"] = [
        _split(stage) | {"cost": stage.cost, "share": weights[first]}
        for stage, weights in zip(stages, pooled.weights, strict=True)
    ]
    if isinstance(outer, Draws):
        _add_error_of_draws(analysis, names, pooled, main, outer)
    if method.bias_order is not None and pooled.inner_bias is None:
        analysis.warnings.append(
            "The interval leaves out the inner runs' bias, which shrinks as t grows. To include it, set "
            "debias=True, or leave m and t out. If the inner run is unbiased and there is no transform, "
            "set bias_order=None."
        )
    if pooled.df.min() + 1e-9 < 1 or not np.isfinite(pooled.value + pooled.variance).all():
        analysis.warnings.append("There are too few outer points for an interval. Allow more.")
    if any(stage.design.is_plain_sequence for stage in stages):
        analysis.warnings.append(
            "With randomizations=0 the interval covers the inner noise, but does not include the sequence's "
            "integration error. Leave randomizations out for one that does."
        )


def add_tails(
    analysis: Analysis,
    listed: Catalogue,
    stages: Sequence[TailEstimate],
    orders: Orders,
    outer: InputDistribution,
) -> None:
    """After the uniform stages' details, which these replace where a tail is the first target."""
    details, first = analysis.details, listed.sources(analysis.targets)[0]
    pooled = {name: one for j, name in enumerate(listed.tails) if (one := tail_interval.pool(stages, j))}
    errors = {
        name: {"inner_noise": None, "inner_bias": one.error.bias, "outer_error": None}
        | {"sampling_error": one.error.variance**0.5}
        for name, one in pooled.items()
    }
    shares = pooled[first].weights if first in pooled else np.zeros(len(stages))
    own = [
        _ladder(stage) | {"cost": stage.cost, "share": share}
        for stage, share in zip(stages, shares, strict=True)
    ]
    uniform = [one | {"share": 0.0} if first in listed.tails else one for one in details.get("stages", ())]
    if first in listed.tails:
        details |= _ladder(max(stages, key=lambda stage: stage.cost)) | errors.get(first, {})
    details |= {"bias_order": details.get("bias_order", orders.at_boundary), "stages": [*uniform, *own]}
    details["errors"] = {k: v for k, v in details.get("errors", {}).items() if k not in listed.tails} | errors
    analysis.warnings += _of_retries(stages)
    if orders.is_said_unbiased and any(drift.is_sure for stage in stages for drift in stage.drifts):
        analysis.warnings.append(
            "The inner estimates move with t as biased ones do, although bias_order is None. The tails' "
            "intervals allow for a bias of order 1/t, but the means' do not. If the inner run is biased, or "
            "a transform is far from straight in it, leave bias_order out."
        )
    if isinstance(outer, Draws):
        table_error.record(analysis, {name: one.main.spread for name, one in pooled.items()}, False, outer)


def _of_retries(stages: Sequence[TailEstimate]) -> list[str]:
    if not (retried := sum(stage.retried for stage in stages)):
        return []
    cut_short = sum(stage.cut_short for stage in stages)
    rest = f" At {cut_short:,} it kept failing, so the tails rest on shorter runs there, and may be off."
    return [
        f"At {retried:,} outer points a later inner run failed, and was made again on another stream."
        f'{rest * bool(cut_short)} To see the error, use on_error="raise".'
    ]


def _ladder(stage: TailEstimate) -> dict[str, Any]:
    ladder = stage.ladder
    efforts = [ladder.effort(rung) for rung in reversed(range(ladder.rungs))]
    return _split(stage) | {
        "efforts": efforts,
        "mean_effort": stage.cost / stage.n,
        "pooled_runs": ladder.is_pooled,
        "debias": bool(ladder.order),
    }


def _add_error_of_draws(
    analysis: Analysis, names: Names, pooled: Pooled, main: StageEstimate, table: Draws
) -> None:
    """Of using the table in place of the distribution that it was drawn from."""
    # With no pilot, the spread of r cannot be told from the inner noise, and both count.
    spread = main.point_variance if pooled.spread is None else pooled.spread
    table_error.record(analysis, dict(zip(names, spread.tolist(), strict=True)), pooled.spread is None, table)


def _split(stage: StageEstimate | TailEstimate) -> dict[str, Any]:
    design = stage.design
    return {
        "rule": design.point_rule,
        "m": stage.n,
        "t": design.effort,
        "efforts": list(design.efforts),
        "runs_per_point": design.replicates,
        "randomizations": design.groups if design.point_rule in RANDOMISED else None,
    }


def _errors(pooled: Pooled, j: int, main: Design, method: Method) -> dict[str, float | None]:
    """On the scale of the estimate.

    With one run at each point, a random rule's noise and outer error are one figure.
    """
    noise = outer_error = None
    if pooled.inner_variance is not None or main.point_rule == "simpson":
        inner = pooled.variance[j] if pooled.inner_variance is None else pooled.inner_variance[j]
        noise, outer_error = inner**0.5, (pooled.variance[j] - inner + pooled.quadrature_bias[j] ** 2) ** 0.5
    unmeasured_bias = None if method.bias_order else 0.0
    return {
        "inner_noise": noise,
        "inner_bias": unmeasured_bias if pooled.inner_bias is None else pooled.inner_bias[j],
        "outer_error": outer_error,
        "sampling_error": pooled.variance[j] ** 0.5,
    }


def response(previews: Previews, outer: InputDistribution) -> dict[str, Any] | None:
    """The first inner output against the inputs, at some of the points that were kept."""
    if not (columns := previews.columns):
        return None
    name = observations.first_output(columns)
    inputs = [(z, columns[key]) for z in outer.passed if (key := observations.input_column(z)) in columns]
    return {
        "stage": previews.stage,
        "inputs": dict(inputs[:_MOST_INPUTS_PLOTTED]),
        "name": name,
        "values": columns[name],
    }
