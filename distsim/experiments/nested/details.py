"""This module fills in the ``details``, the plot data and the last warnings of a finished nested run.

The details give the split between outer points and inner effort, each stage's cost and weight, and the size
of each source of error. docs/details.md lists the keys.
"""

from math import isfinite
from typing import NamedTuple

from distsim._types import JsonObject
from distsim.engine.analysis import Analysis
from distsim.engine.stages.evidence import Previews
from distsim.experiments.nested.catalogue import NestedCatalogue
from distsim.experiments.nested.design import RANDOMIZED_RULES, BiasAssumptions, NestedMethod
from distsim.experiments.nested.pooling import PooledMeans
from distsim.experiments.nested.sampler import first_output_name, input_column_name
from distsim.experiments.nested.stage_estimate import UniformStageEstimate
from distsim.experiments.nested.tails.pooling import pool_tails
from distsim.experiments.nested.tails.stage_estimate import AdaptiveStageEstimate, AdaptiveStages
from distsim.experiments.shared import table_error
from distsim.inputs import curves
from distsim.models.outputs import Names
from distsim.sampling.distributions import EmpiricalDistribution, InputDistribution

_MAX_INPUTS_PLOTTED = 4  # each takes a panel, and more would crowd the report


class _ErrorSources(NamedTuple):
    """The size of each source of error in one estimate, in the estimate's units, or None if it is unknown."""

    inner_noise: float | None
    inner_bias: float | None
    outer_error: float | None
    sampling_error: float  # the standard error, which has both the inner noise and the outer error


def add_uniform(
    analysis: Analysis, names: Names, pooled: PooledMeans, method: NestedMethod, outer: InputDistribution
) -> None:
    """Describe the uniform stages. The top-level figures are for the first target, if it is an outer mean."""
    stages, main = pooled.stages, pooled.main
    first = curves.index_by_name(names).get(analysis.targets[0], 0)
    errors = {name: _error_sources(pooled, j, method)._asdict() for j, name in enumerate(names)}
    analysis.details |= _describe_stage(main) | errors[names[first]]
    analysis.details |= {"debias": method.debias, "bias_order": method.bias_order, "errors": errors}
    analysis.details["stages"] = [
        _describe_stage(stage) | {"cost": stage.cost, "share": weights[first]}
        for stage, weights in zip(stages, pooled.weights, strict=True)
    ]
    if isinstance(outer, EmpiricalDistribution):
        # With no pilot, the variance of r cannot be told from the inner noise, so their sum is a bound.
        is_bound = pooled.variance_of_r is None
        variances = main.point_variance if pooled.variance_of_r is None else pooled.variance_of_r
        table_error.record(analysis, dict(zip(names, variances.tolist(), strict=True)), is_bound, outer)
    if method.bias_order is not None and pooled.inner_bias is None:
        analysis.warnings.append(
            "The interval leaves out the inner runs' bias, which shrinks as t grows. To include it, set "
            "debias=True, or leave m and t out. If the inner run is unbiased and there is no transform, "
            "set bias_order=None."
        )
    if any(mean.df + 1e-9 < 1 or not isfinite(mean.value + mean.variance) for mean in pooled.uncertainties):
        analysis.warnings.append("There are too few outer points for an interval. Allow more.")
    if any(stage.design.is_plain_sequence for stage in stages):
        analysis.warnings.append(
            "With randomizations=0 the interval covers the inner noise, but does not include the sequence's "
            "integration error. Leave randomizations out for one that does."
        )


def add_adaptive(
    analysis: Analysis,
    catalogue: NestedCatalogue,
    stages: AdaptiveStages,
    bias: BiasAssumptions,
    outer: InputDistribution,
) -> None:
    """Describe the adaptive stages. If the first target is a tail, its figures go at the top level."""
    details = analysis.details
    first = catalogue.underlying(analysis.targets)[0]
    pooled = pool_tails(catalogue, stages)
    tail_errors = {
        name: _ErrorSources(None, tail.uncertainty.bias, None, tail.uncertainty.variance**0.5)._asdict()
        for name, tail in pooled.items()
    }
    shares = pooled[first].weights if first in pooled else [0.0] * len(stages)
    adaptive_stages = [
        _describe_adaptive_stage(stage) | {"cost": stage.cost, "share": share}
        for stage, share in zip(stages, shares, strict=True)
    ]
    uniform_stages = details.get("stages", [])
    if first in catalogue.tails:
        uniform_stages = [stage | {"share": 0.0} for stage in uniform_stages]
        largest = max(stages, key=lambda stage: stage.cost)
        details |= _describe_adaptive_stage(largest) | tail_errors.get(first, {})
    details.setdefault("bias_order", bias.threshold_order)
    details["stages"] = [*uniform_stages, *adaptive_stages]
    errors = details.get("errors", {})
    details["errors"] = {name: errors[name] for name in errors if name not in catalogue.tails} | tail_errors

    analysis.warnings += _retry_warnings(stages)
    is_surely_biased = any(drift.is_certain for stage in stages for drift in stage.drifts)
    if bias.is_declared_unbiased and is_surely_biased:
        analysis.warnings.append(
            "The inner estimates move with t as biased ones do, although bias_order is None. The tails' "
            "intervals allow for a bias of order 1/t, but the means' do not. If the inner run is biased, or "
            "a transform is far from straight in it, leave bias_order out."
        )
    if isinstance(outer, EmpiricalDistribution):
        variances_by_name = {name: tail.main.point_variance for name, tail in pooled.items()}
        table_error.record(analysis, variances_by_name, False, outer)


def _retry_warnings(stages: AdaptiveStages) -> list[str]:
    """Return a warning if any inner run at a later refinement level failed and was repeated."""
    retried = sum(stage.retried for stage in stages)
    warning = f"At {retried:,} outer points a later inner run failed, and was made again on another stream."
    if cut_short := sum(stage.cut_short for stage in stages):
        warning += (
            f" At {cut_short:,} it kept failing, so the tails rest on shorter runs there, and may be off."
        )
    return [f'{warning} To see the error, use on_error="raise".'] if retried else []


def _describe_stage(stage: UniformStageEstimate | AdaptiveStageEstimate) -> JsonObject:
    """Return the details of a stage's points and efforts."""
    design = stage.design
    return {
        "rule": design.point_rule,
        "m": stage.n,
        "t": design.effort,
        "efforts": list(design.efforts),
        "runs_per_point": design.replicates,
        "randomizations": design.randomizations if design.point_rule in RANDOMIZED_RULES else None,
    }


def _describe_adaptive_stage(stage: AdaptiveStageEstimate) -> JsonObject:
    """Return the details of an adaptive stage, whose efforts are those of its refinement levels."""
    plan = stage.plan
    return _describe_stage(stage) | {
        "efforts": [plan.effort(level) for level in reversed(range(plan.levels))],
        "mean_effort": stage.cost / stage.n,
        "pooled_runs": plan.is_pooled,
        "debias": bool(plan.extrapolation_order),
    }


def _error_sources(pooled: PooledMeans, j: int, method: NestedMethod) -> _ErrorSources:
    """Split the error of outer mean ``j`` into its sources.

    Only a pilot, which runs each point twice, can tell the inner noise from the outer error. The exception
    is Simpson's rule, whose whole variance is inner noise.
    """
    variance = pooled.uncertainties[j].variance
    inner_noise = outer_error = None
    if pooled.inner_variance is not None or pooled.main.design.point_rule == "simpson":
        inner_variance = variance if pooled.inner_variance is None else pooled.inner_variance[j]
        inner_noise = inner_variance**0.5
        outer_error = (variance - inner_variance + pooled.quadrature_bias[j] ** 2) ** 0.5
    unmeasured_bias = None if method.bias_order else 0.0
    inner_bias = unmeasured_bias if pooled.inner_bias is None else pooled.inner_bias[j]
    return _ErrorSources(inner_noise, inner_bias, outer_error, variance**0.5)


def response_plot_data(previews: Previews, outer: InputDistribution) -> JsonObject | None:
    """Return the first inner output and the inputs at some of the kept points, or None if none were kept."""
    columns = previews.columns
    if not columns:
        return None
    output = first_output_name(columns)
    inputs = [name for name in outer.model_input_names if input_column_name(name) in columns]
    return {
        "stage": previews.stage,
        "inputs": {name: columns[input_column_name(name)] for name in inputs[:_MAX_INPUTS_PLOTTED]},
        "name": output,
        "values": columns[output],
    }
