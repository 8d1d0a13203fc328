"""What a finished nested run says of itself: its split, where its error comes from, and its plot."""

from typing import Any

import numpy as np

from distsim.engine.reading import Reading
from distsim.engine.stages.previews import Previews
from distsim.experiments.nested import observations, pooling
from distsim.experiments.nested.design import RANDOMISED, Design, Method
from distsim.experiments.nested.outer import Draws, Outer
from distsim.experiments.nested.pooling import Pooled, Stages
from distsim.experiments.nested.stage_estimate import StageEstimate
from distsim.models.outputs import Names

_MOST_INPUTS_PLOTTED = 4


def add(reading: Reading, names: Names, stages: Stages, pooled: Pooled, method: Method, outer: Outer) -> None:
    first, main = names.index(reading.targets[0]), stages[pooling.main_stage(stages)]
    errors = {name: _errors(pooled, j, main.design, method) for j, name in enumerate(names)}
    reading.details |= _split(main) | errors[names[first]]
    reading.details |= {"debias": method.debias, "bias_order": method.bias_order, "errors": errors}
    reading.details["stages"] = [
        _split(stage) | {"cost": stage.cost, "share": weights[first]}
        for stage, weights in zip(stages, pooled.weights, strict=True)
    ]
    if isinstance(outer, Draws):
        _add_error_of_draws(reading, names, pooled, main, outer)
    if method.bias_order is not None and pooled.inner_bias is None:
        reading.warnings.append(
            "The interval leaves out the inner runs' bias, which shrinks as t grows. To include it, set "
            "debias=True, or leave m and t out. If the inner run is unbiased and there is no transform, "
            "set bias_order=None."
        )
    if any(estimate.low is None for estimate in reading.estimates.values()):
        reading.warnings.append("There are too few outer points for an interval. Allow more.")


def _add_error_of_draws(
    reading: Reading, names: Names, pooled: Pooled, main: StageEstimate, table: Draws
) -> None:
    """Of using the table in place of the distribution that it was drawn from."""
    # With no pilot, the spread of r cannot be told from the inner noise, and both count.
    spread = main.point_variance if pooled.spread is None else pooled.spread
    share = (table.weights**2).sum() * table.autocorrelation_time
    by_name = dict(zip(names, np.sqrt(spread * share), strict=True))
    reading.details["draws_stderr"] = by_name[reading.targets[0]]
    reading.figures["draws"] = {
        "rows": table.rows,
        "effective": 1 / share,
        "is_bound": pooled.spread is None,
        "stderr": {name: by_name[name] for name in reading.targets},
    }


def _split(stage: StageEstimate) -> dict[str, Any]:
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


def response(previews: Previews, outer: Outer) -> dict[str, Any] | None:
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
