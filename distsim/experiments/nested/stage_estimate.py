"""This module reduces a uniform stage to its estimates, sampling error, inner noise and inner bias.

A uniform stage gives every outer point the same inner runs, and each point yields one row (see ``layers``).
``layout`` tells the engine which statistics of the rows to accumulate, and ``estimate_stage`` reads them. Its
result is all that is kept of a finished stage, both for pooling and for planning the later stages.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from distsim.engine.stages import summary
from distsim.engine.stages.evidence import StageSample
from distsim.engine.stages.summary import SummaryLayout
from distsim.errors import InputError
from distsim.experiments.nested import extrapolation, kinks, layers, sampling_error
from distsim.experiments.nested.design import RANDOMIZED_RULES, WEIGHTED_RULES, NestedDesign, NestedMethod
from distsim.experiments.nested.extrapolation import MeasuredBias
from distsim.experiments.nested.layers import InnerNoise
from distsim.experiments.shared import heavy_tails
from distsim.inputs import curves
from distsim.models.outputs import Names
from distsim.sampling.distributions import EmpiricalDistribution, InputDistribution
from distsim.stats import Array, bands, tails
from distsim.stats.moments import DistributionShapes

# An unrandomized sequence is cut into at most this many blocks, which stand in for randomizations. This is a
# judgement: more blocks give more degrees of freedom, but each is then less evenly spread.
_SEQUENCE_BLOCKS = 32
# The search for jumps reads a stage's first points. These limit its time, and the size of a checkpoint.
_MAX_POINTS_SEARCHED, _MAX_VALUES_SEARCHED = 4096, 2**18


class UniformStageEstimate(NamedTuple):
    """The results of a stage that gave every point the same effort. Arrays are indexed by estimate."""

    design: NestedDesign
    n: int  # the points that succeeded
    value: Array
    variance: Array  # the sampling variance of `value`
    df: float  # the degrees of freedom of `variance`
    correlation: Array  # (estimates, estimates), or empty if there are very many
    skewness: Array  # the skewness of `value`, if the points were independent
    variance_of_variance: Array  # relative to the square of `variance`
    low: Array  # the least and the greatest estimate at any point
    high: Array
    point_variance: Array  # the variance of one point's estimate: that of r(Z), plus the inner noise
    error_parts: Array  # (estimates, k): independent terms of the error, with which a sweep pairs scenarios
    quadrature_bias: Array  # the integration error of a quadrature rule
    bias: MeasuredBias | None  # None unless the design measures it
    noise: InnerNoise | None  # None unless the design is replicated
    tail_indices: Array  # the Pareto index of a tail so heavy that the variance may be infinite; else NaN
    kink: kinks.KinkAllowance | None = None  # None unless a transform has an unresolved kink
    jump_variance: Array | None = None  # to be added to `variance`, for a jump that the points may hide

    @property
    def cost(self) -> int:
        return self.n * self.design.point_cost


UniformStages = tuple[UniformStageEstimate, ...]


def layout(design: NestedDesign, names: Names, joint: bool, has_derived: bool) -> SummaryLayout:
    """Return what to keep of the rows: their moments, and the batch means that the point rule needs."""
    if joint and len(names) > summary.MAX_COVARIED_OUTPUTS:
        raise InputError(
            f"joint=True takes at most {summary.MAX_COVARIED_OUTPUTS:,} outputs. Choose fewer with "
            "outputs=[...]."
        )
    width = len(names) * layers.count(design)
    # The leaves decide the last bits of the estimates, on which the probes should have no effect.
    width_without_probes = len(names) * layers.count(design._replace(probes_transforms=False))
    moments = SummaryLayout(
        width,
        covaried=tuple(range(len(names))) if joint else (),
        leaf_size=summary.leaf_size_for(width_without_probes),
        tails=heavy_tails.monitored_outputs(names),
    )
    if design.point_rule in WEIGHTED_RULES:
        return moments._replace(batch_size=1)
    if design.is_plain_sequence:
        return moments._replace(max_batches=_SEQUENCE_BLOCKS)
    if design.point_rule in RANDOMIZED_RULES:
        searched = min(_MAX_POINTS_SEARCHED, _MAX_VALUES_SEARCHED // len(names))
        return moments._replace(batch_size=design.size, head=(len(names), searched))
    if has_derived or curves.entries_by_curve(names):  # these need to know how the estimates err together
        return moments._replace(max_batches=bands.MAX_BAND_RESIDUALS)
    return moments


def estimate_stage(
    sample: StageSample[NestedDesign], method: NestedMethod, outer: InputDistribution, seed: int | None
) -> UniformStageEstimate | None:
    """Return the stage's results, or None if its points so far give no estimate."""
    error = sampling_error.estimate(sample, outer, seed)
    if error is None:
        return None
    design, moments, width = sample.setting, sample.summary.moments, len(sample.names)
    mean = layers.unstack(error.mean, design)
    stderr = layers.unstack(np.sqrt(error.variance), design)
    shapes = sample.layout.basis.marginals(moments)
    bias = None
    if mean.differences and stderr.differences:
        bias = extrapolation.measure_bias(
            mean.estimate, mean.differences, stderr.differences, design.efforts, method.extrapolation_order
        )
    stage = UniformStageEstimate(
        design=design,
        n=moments.n,
        value=mean.estimate,
        variance=error.variance[:width],
        df=error.df,
        correlation=_correlation(error.covariance),
        skewness=shapes.skewness[:width] / moments.n**0.5,
        variance_of_variance=error.variance_of_variance,
        low=moments.low[:width],
        high=moments.high[:width],
        point_variance=shapes.variance[:width],
        error_parts=error.error_parts,
        quadrature_bias=error.quadrature_bias,
        bias=bias,
        noise=layers.unstack(moments.mean, design).noise,
        tail_indices=_tail_indices(sample, shapes.kurtosis, outer),
        kink=_kink_allowance(sample, mean, stderr, shapes, method, outer),
        jump_variance=error.jump_variance,
    )
    if mean.noise and isinstance(outer, EmpiricalDistribution) and design.point_rule == "table":
        return _with_inner_noise_only(stage, mean.noise.estimate_variance(design.efforts, method), outer)
    return stage


def _kink_allowance(
    sample: StageSample[NestedDesign],
    mean: layers.RowLayers,
    stderr: layers.RowLayers,
    shapes: DistributionShapes,
    method: NestedMethod,
    outer: InputDistribution,
) -> kinks.KinkAllowance | None:
    """Return the allowance for unresolved kinks, or None if there are none."""
    design = sample.setting
    if not design.probes_transforms:
        return None
    probes = layers.unstack(sample.summary.moments.mean, design).probes
    variance, kurtosis = layers.unstack(shapes.variance, design), layers.unstack(shapes.kurtosis, design)
    assert (
        probes and mean.differences and stderr.differences and variance.differences and kurtosis.differences
    )
    probed_share = min(kinks.probed_count(design) / sample.row_count, 1.0)
    evidence = kinks.KinkEvidence(
        design.efforts,
        method.extrapolation_order,
        kinks.TransformProbes(*np.array(probes) / probed_share),
        mean.differences,
        stderr.differences,
        upper_variance=variance.differences.upper * design.replicates,
        upper_kurtosis=kurtosis.differences.upper,
        point_variance=variance.estimate,
    )
    return evidence.allowance(outer.collision_probability)


def _tail_indices(sample: StageSample[NestedDesign], kurtosis: Array, outer: InputDistribution) -> Array:
    """Return each estimate's tail index where its variance may be infinite, and NaN elsewhere."""
    indices = np.full(len(sample.names), np.nan)
    moments = sample.summary.moments
    for j, extremes in zip(sample.layout.tails, sample.summary.extremes, strict=True):
        index_given = partial(tails.heavy_tail_index, extremes, moments.n, moments.mean[j], kurtosis[j])
        index = index_given(tails.SLIGHT_EVIDENCE)
        # Slight evidence suffices only if an input is heavy-tailed.
        indices[j] = index if index is None or outer.has_heavy_tail() else index_given(tails.STRONG_EVIDENCE)
    return indices


def _correlation(covariance: Array) -> Array:
    """Return the correlation matrix, with zeros for an estimate that has no variance."""
    scale = np.sqrt(np.diag(covariance))
    return np.asarray(covariance / np.maximum(np.outer(scale, scale), 1e-300))


def _with_inner_noise_only(
    stage: UniformStageEstimate, noise: Array, table: EmpiricalDistribution
) -> UniformStageEstimate:
    """Replace the variance of a replicated pass over a whole table, which has no outer error.

    ``noise`` is the variance of one replicate, so the mean of two has the variance noise * sum(w**2) / 2.
    """
    squared_weights = table.collision_probability
    df = max(squared_weights**2 / float((table.weights**4).sum()) / 2, 1.0)
    return stage._replace(
        variance=noise * squared_weights / 2, df=df, variance_of_variance=np.full(len(noise), 2 / df)
    )
