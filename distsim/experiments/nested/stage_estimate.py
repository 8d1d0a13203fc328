"""What one stage found: its estimate, its sampling error, its inner noise and its bias."""

from typing import NamedTuple

import numpy as np

from distsim.engine.stages import summary
from distsim.engine.stages.evidence import Sample
from distsim.engine.stages.summary import Layout
from distsim.errors import InputError
from distsim.experiments.nested import extrapolation, layers, sampling_error
from distsim.experiments.nested.design import RANDOMISED, WEIGHTED, Design, Method
from distsim.experiments.nested.extrapolation import MeasuredBias
from distsim.experiments.nested.layers import Noise
from distsim.experiments.shared import heavy_tails
from distsim.inputs import curves
from distsim.models.outputs import Names
from distsim.sampling.distributions import Draws, InputDistribution
from distsim.stats import Array, bands, tails

_SEQUENCE_BLOCKS = 32  # of a plain sequence, which stand in for randomisations


class StageEstimate(NamedTuple):
    """Arrays have one entry for each estimate."""

    design: Design
    n: int  # points that succeeded
    value: Array
    variance: Array
    df: float
    correlation: Array
    skewness: Array  # of `value`
    variance_of_variance: Array
    low: Array
    high: Array
    point_variance: Array  # of one point's estimate: the spread of r, and the inner noise
    units: Array  # independent pieces of the error, for pairing scenarios
    quadrature_bias: Array
    bias: MeasuredBias | None  # if the design measures it
    noise: Noise | None  # if the design is replicated
    tail_indices: Array  # NaN unless the variance may be infinite

    @property
    def cost(self) -> int:
        return self.n * self.design.point_cost


def layout(design: Design, names: Names, joint: bool, has_derived: bool) -> Layout:
    """Besides the moments: the mean of each randomisation, or each point itself if they have weights."""
    if joint and len(names) > summary.MOST_JOINT:
        raise InputError(
            f"joint=True takes at most {summary.MOST_JOINT:,} outputs. Choose fewer with outputs=[...]."
        )
    width = len(names) * layers.count(design)
    made = Layout(width, covaried=tuple(range(len(names))) if joint else (), leaf=summary.leaf_for(width))
    made = made._replace(tails=heavy_tails.watched(names))
    if design.point_rule in WEIGHTED:
        return made._replace(batch_size=1)
    if design.is_plain_sequence:
        return made._replace(most_batches=_SEQUENCE_BLOCKS)
    if design.point_rule in RANDOMISED:
        return made._replace(batch_size=design.size)
    return made._replace(most_batches=bands.MOST_UNITS) if has_derived or curves.among(names) else made


def of(sample: Sample[Design], method: Method, outer: InputDistribution) -> StageEstimate | None:
    """None if the points so far give no estimate."""
    if (error := sampling_error.of(sample, outer)) is None:
        return None
    design, moments, width = sample.setting, sample.summary.moments, len(sample.names)
    mean, stderr = layers.unstacked(error.mean, design), layers.unstacked(np.sqrt(error.variance), design)
    shapes = sample.layout.basis.marginals(moments)
    bias = None
    if mean.steps and stderr.steps:
        order = method.extrapolation_order
        bias = extrapolation.measure(mean.estimate, mean.steps, stderr.steps, design.efforts, order)
    found = StageEstimate(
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
        units=error.units,
        quadrature_bias=error.quadrature_bias,
        bias=bias,
        noise=layers.unstacked(moments.mean, design).noise,
        tail_indices=_tail_indices(sample, shapes.kurtosis, outer),
    )
    if mean.noise and isinstance(outer, Draws) and design.point_rule == "table":
        return _with_noise_alone(found, mean.noise.of_estimate(design.efforts, method), outer)
    return found


def _tail_indices(sample: Sample[Design], kurtosis: Array, outer: InputDistribution) -> Array:
    indices, moments = np.full(len(sample.names), np.nan), sample.summary.moments
    # Beside a multivariate input, a heavy-tailed one does not lower the evidence that a warning needs.
    expects_heavy_tail = bool(outer.marginals) and outer.has_heavy_tail()
    needed = tails.SLIGHT if expects_heavy_tail else tails.STRONG
    for j, extremes in zip(sample.layout.tails, sample.summary.extremes, strict=True):
        indices[j] = tails.heavy_index(extremes, moments.n, moments.mean[j], kurtosis[j], needed)
    return indices


def _correlation(covariance: Array) -> Array:
    scale = np.sqrt(np.diag(covariance))
    return np.asarray(covariance / np.maximum(np.outer(scale, scale), 1e-300))


def _with_noise_alone(found: StageEstimate, noise: Array, table: Draws) -> StageEstimate:
    """A pass over the whole table has no outer error, and its replicates tell the noise."""
    squares = table.squared_masses
    df = max(squares**2 / float((table.weights**4).sum()) / 2, 1.0)
    return found._replace(
        variance=noise * squares / 2, df=df, variance_of_variance=np.full(len(noise), 2 / df)
    )
