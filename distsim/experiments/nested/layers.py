"""The row of one outer point. It holds several layers, each with a figure for every estimate."""

from typing import NamedTuple

import numpy as np

from distsim.experiments.nested import extrapolation
from distsim.experiments.nested.design import Design, Method
from distsim.experiments.nested.extrapolation import Steps
from distsim.stats import Array


class Noise(NamedTuple):
    """The variance of the inner runs at a fixed point."""

    long: Array
    middle: Array | None = None  # these two, if the stage measures the bias
    covariance: Array | None = None

    def of_estimate(self, efforts: tuple[int, ...], method: Method) -> Array:
        """The variance of one replicate's estimate, extrapolated or not."""
        if self.middle is None or self.covariance is None or not method.debias:
            return self.long
        g = extrapolation.gain(efforts[0], efforts[1], method.extrapolation_order)
        variance = (1 + g) ** 2 * self.long + g * g * self.middle - 2 * g * (1 + g) * self.covariance
        return np.asarray(np.maximum(variance, 0.0))


class Layers(NamedTuple):
    estimate: Array
    steps: Steps | None  # if the stage measures the bias
    noise: Noise | None  # if it is replicated

    def stacked(self) -> Array:
        figures = [self.estimate, *(self.steps or ()), *(self.noise or ())]
        return np.concatenate([figure for figure in figures if figure is not None])


def count(design: Design) -> int:
    steps = len(Steps._fields) if design.measures_bias else 0
    noise = len(Noise._fields) if design.measures_bias else 1
    return 1 + steps + (noise if design.replicated else 0)


def of_runs(runs: Array, design: Design, method: Method) -> Layers:
    """``runs`` has the inner estimates by replicate, effort, output and point."""
    with np.errstate(invalid="ignore", over="ignore"):
        mean = runs.mean(axis=0) if design.replicated else runs[0]
        estimate, steps = mean[0], None
        if design.measures_bias:
            extrapolated, steps = extrapolation.extrapolate(mean, design.efforts, method.extrapolation_order)
            estimate = extrapolated if method.debias else estimate
        return Layers(estimate, steps, _noise(runs[0] - runs[1]) if design.replicated else None)


def _noise(apart: Array) -> Noise:
    """From the differences between the replicates, by effort."""
    if len(apart) == 1:
        return Noise(apart[0] * apart[0] / 2)
    long, middle, _ = apart
    return Noise(long * long / 2, middle * middle / 2, long * middle / 2)


def unstacked(figures: Array, design: Design) -> Layers:
    """``figures`` has one entry for each place in a row."""
    estimate, *rest = figures.reshape(count(design), -1)
    steps = None
    if design.measures_bias:
        steps, rest = Steps(*rest[: len(Steps._fields)]), rest[len(Steps._fields) :]
    return Layers(estimate, steps, Noise(*rest) if design.replicated else None)
