"""This module defines the row of numbers that one outer point yields in a uniform stage.

The engine averages the rows, so a row holds every quantity whose mean is needed. It consists of *layers*,
which are consecutive blocks with one number for each estimate:

1. the point's inner estimate, after Richardson extrapolation if ``debias`` is on;
2. if the stage measures the bias, with a long, a middle and a short run, their three ``EffortDifferences``;
3. if the stage is replicated, the ``InnerNoise``, which has one layer for one effort and three otherwise.
   From two independent runs y1 and y2 at one point, (y1 - y2) ** 2 / 2 estimates their variance without bias;
4. if the stage measures the bias of transforms, the three ``TransformProbes`` (see ``kinks``).
"""

from typing import NamedTuple

import numpy as np

from distsim.experiments.nested import extrapolation
from distsim.experiments.nested.design import NestedDesign, NestedMethod
from distsim.experiments.nested.extrapolation import EffortDifferences
from distsim.experiments.nested.kinks import TransformProbes
from distsim.stats import Array


class InnerNoise(NamedTuple):
    """The variances of the inner runs at a fixed point. The last two need a stage that measures the bias."""

    long: Array  # the variance of the long run
    middle: Array | None = None  # the variance of the middle run
    covariance: Array | None = None  # the covariance of those two, which share a stream

    def estimate_variance(self, efforts: tuple[int, ...], method: NestedMethod) -> Array:
        """Return the variance of one replicate's estimate: (1 + g) * long - g * middle, if extrapolated."""
        if self.middle is None or self.covariance is None or not method.debias:
            return self.long
        g = extrapolation.gain(efforts[0], efforts[1], method.extrapolation_order)
        variance = (1 + g) ** 2 * self.long + g * g * self.middle - 2 * g * (1 + g) * self.covariance
        return np.asarray(np.maximum(variance, 0.0))


class RowLayers(NamedTuple):
    """The layers of some rows, or of a statistic of the rows. Each array's first axis is the estimate."""

    estimate: Array
    differences: EffortDifferences | None  # None unless the stage measures the bias
    noise: InnerNoise | None  # None unless it is replicated
    probes: TransformProbes | None = None  # None unless it probes the transforms

    def stacked(self) -> Array:
        """Return the layers joined along the first axis, in the order of a row."""
        layers = [self.estimate, *(self.differences or ()), *(self.noise or ()), *(self.probes or ())]
        return np.concatenate([layer for layer in layers if layer is not None])


def count(design: NestedDesign) -> int:
    """Return the number of layers in a row of this design."""
    differences = len(EffortDifferences._fields) if design.measures_bias else 0
    noise = len(InnerNoise._fields) if design.measures_bias else 1
    probes = len(TransformProbes._fields) if design.probes_transforms else 0
    return 1 + differences + (noise if design.replicated else 0) + probes


def from_runs(runs: Array, design: NestedDesign, method: NestedMethod) -> RowLayers:
    """Return the layers of inner estimates that have the shape (replicates, efforts, outputs, points)."""
    with np.errstate(invalid="ignore", over="ignore"):
        by_effort = runs.mean(axis=0) if design.replicated else runs[0]
        noise = _noise(runs[0] - runs[1]) if design.replicated else None
        if not design.measures_bias:
            return RowLayers(by_effort[0], None, noise)
        order = method.extrapolation_order
        extrapolated, differences = extrapolation.extrapolate(by_effort, design.efforts, order)
        return RowLayers(extrapolated if method.debias else by_effort[0], differences, noise)


def _noise(differences: Array) -> InnerNoise:
    """Estimate the inner noise from the differences between two replicates, indexed by effort."""
    if len(differences) == 1:
        return InnerNoise(differences[0] * differences[0] / 2)
    long, middle, _ = differences
    return InnerNoise(long * long / 2, middle * middle / 2, long * middle / 2)


def unstack(row: Array, design: NestedDesign) -> RowLayers:
    """Split a vector that is laid out as a row, such as the mean of the rows, into its layers."""
    estimate, *rest = row.reshape(count(design), -1)
    probes = None
    if design.probes_transforms:
        probes_start = len(rest) - len(TransformProbes._fields)
        rest, probes = rest[:probes_start], TransformProbes(*rest[probes_start:])
    noise_start = len(EffortDifferences._fields) if design.measures_bias else 0
    differences = EffortDifferences(*rest[:noise_start]) if design.measures_bias else None
    noise = InnerNoise(*rest[noise_start:]) if design.replicated else None
    return RowLayers(estimate, differences, noise, probes)
