"""The three errors of Andradóttir and Glynn, fitted to the stages so far: inner noise, outer error and bias.

They predict the error of any design. Arrays have one entry for each estimate.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from distsim.experiments.nested import extrapolation
from distsim.experiments.nested.design import QUADRATURE, Design, Method
from distsim.experiments.nested.extrapolation import Bias, MeasuredBias
from distsim.experiments.nested.layers import Noise
from distsim.experiments.nested.stage_estimate import StageEstimate
from distsim.sampling.distributions import Draws, InputDistribution
from distsim.stats import Array

_STEP_DECAY, _MEAN_DECAY = 0.5, 1.0  # a step transform's noise falls like t^-1/2, and a mean's like 1/t
# Unequal weights pass on more noise: m times the sum of their squares.
_SIMPSON_NOISE = 10 / 9
_GAUSS_NOISE_PER_DIMENSION = 1.3  # Legendre's tends to pi^2 / 8 = 1.23, and Hermite's is larger
_QUADRATURE_RATE = 3  # of the squared error, in the points along an axis; a smooth r does better


class _NoiseLaw(NamedTuple):
    """A run of effort t has the variance ``variance * (effort / t) ** decay``."""

    effort: int
    variance: Array
    decay: Array
    shared: Array  # its covariance with a shorter run on the same stream, over its own variance


class _BiasLaw(NamedTuple):
    efforts: tuple[int, ...]
    measured: MeasuredBias  # at those


@dataclass(frozen=True)
class ErrorModel:
    method: Method
    outer: InputDistribution
    spread: Array  # the variance of r(Z)
    noise: _NoiseLaw
    bias: _BiasLaw | None

    @property
    def has_varied(self) -> Array:
        return np.asarray(self.spread + self.noise.variance != 0)

    def inner_variance(self, design: Design) -> Array:
        law = self.noise
        variance = law.variance * (law.effort / design.effort) ** law.decay
        if design.measures_bias:
            middle = variance * (design.effort / design.efforts[1]) ** law.decay
            variance = Noise(variance, middle, variance * law.shared).of_estimate(design.efforts, self.method)
        return np.asarray(variance * self._squared_weights(design) / design.replicates)

    def _squared_weights(self, design: Design) -> float:
        if design.point_rule == "table" and isinstance(self.outer, Draws):
            return self.outer.squared_masses / design.groups
        unequal = {"simpson": _SIMPSON_NOISE, "gauss": _GAUSS_NOISE_PER_DIMENSION**self.outer.dimension}
        return 1 / design.points * unequal.get(design.point_rule, 1.0)

    def outer_variance(self, design: Design) -> Array:
        """Rates for an integrand with jumps: on a smooth one, every rule does better."""
        d, size, rows = self.outer.dimension, design.size, self.outer.rows
        if design.point_rule == "table":
            return np.asarray(self.spread * 0.0)
        if design.point_rule in QUADRATURE:
            return np.asarray(self.spread * size ** (-_QUADRATURE_RATE / d))
        independent = self.spread / design.points
        if design.point_rule == "iid" or (design.point_rule == "lhs" and d > 1):
            return np.asarray(independent)
        # Stratified, only the cells that hold a jump vary.
        return np.asarray(independent * (min(rows / size, 1.0) if rows else size ** (-1 / d)))

    def plain_bias(self, design: Design) -> Bias:
        """Without extrapolation."""
        assert self.bias is not None
        shortening = self.bias.efforts[0] / design.effort
        return self.bias.measured.plain.scaled(shortening**self.method.extrapolation_order)

    def squared_bias(self, design: Design) -> Array:
        order = self.method.bias_order
        if order is None or self.bias is None:
            return np.zeros(len(self.spread))
        if not self.method.debias:
            return self.plain_bias(design).mean_square
        here, there = (extrapolation.remainder_scale(one.efforts, order) for one in (design, self.bias))
        return np.asarray(self.bias.measured.remainder.mean_square * (here / there) ** 2)


def fit(stages: Sequence[StageEstimate], method: Method, outer: InputDistribution) -> ErrorModel | None:
    """To the latest stages that measured each part. None until one has been replicated."""
    pilot = next((stage for stage in reversed(stages) if stage.noise), None)
    if pilot is None or pilot.noise is None:
        return None
    noise = pilot.noise.of_estimate(pilot.design.efforts, method) / 2  # in the mean of the two replicates
    # With one standard error added, a spread that is lost in the noise is not taken for none.
    spread = np.maximum(pilot.point_variance - noise, 0.0) + noise * np.sqrt(2 / pilot.n)
    biases = (_BiasLaw(stage.design.efforts, stage.bias) for stage in reversed(stages) if stage.bias)
    return ErrorModel(method, outer, spread, _noise_law(pilot.noise, pilot.design), next(biases, None))


def _noise_law(noise: Noise, design: Design) -> _NoiseLaw:
    if noise.middle is None or noise.covariance is None:
        return _NoiseLaw(design.effort, noise.long, np.ones_like(noise.long), np.zeros_like(noise.long))
    is_noisy = (noise.long > 0) & (noise.middle > 0)
    long, middle, covariance = np.where(is_noisy, [noise.long, noise.middle, noise.covariance], 1.0)
    decay = np.log(middle / long) / np.log(design.effort / design.efforts[1])
    return _NoiseLaw(
        design.effort,
        noise.long,
        decay=np.where(is_noisy, np.clip(decay, _STEP_DECAY, _MEAN_DECAY), _MEAN_DECAY),
        shared=np.where(is_noisy, np.clip(covariance / long, 0.0, 1.0), 0.0),
    )
