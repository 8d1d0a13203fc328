"""The error model predicts the mean squared error of any uniform design, from the stages so far.

A uniform design estimates E[r(Z)] from m outer points with the weights w, and an inner run of effort t at
each. Its error has the three parts of equation 9 of Andradóttir and Glynn, Computing Bayesian Means Using
Simulation. distsim models them as follows:

    inner variance = noise(t) * sum(w**2),    where noise(t) is proportional to t ** -decay
    outer variance = Var(r(Z)) / m for independent points, and less for the other point rules
    squared bias   = the measured bias, scaled to the effort t, and squared

The noise is fitted to a *pilot*: a stage that runs each point twice. Arrays have one entry for each estimate.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from distsim.experiments.nested.design import NestedDesign, NestedMethod
from distsim.experiments.nested.extrapolation import InnerBias, residual_scale
from distsim.experiments.nested.layers import InnerNoise
from distsim.experiments.nested.stage_estimate import UniformStageEstimate, UniformStages
from distsim.sampling.distributions import EmpiricalDistribution, InputDistribution
from distsim.stats import Array

# The fitted exponent `decay` is kept between these two.
_STEP_DECAY = 0.5  # the inner variance of a step function falls like t ** -0.5
_MEAN_DECAY = 1.0  # that of an average falls like 1 / t
# Unequal weights pass on more noise, by the factor m * sum(w**2).
_SIMPSON_NOISE = 10 / 9  # Lemma B.1 of the paper
_GAUSS_NOISE_PER_DIMENSION = 1.3  # Legendre's factor tends to pi^2 / 8 = 1.23, and Hermite's is larger
# A quadrature rule's squared error is taken to fall with this power of the nodes along an axis. That is
# cautious, since a smooth r does better.
_QUADRATURE_RATE = 3


class _InnerNoiseModel(NamedTuple):
    """The power law by which a run of effort t has the variance ``variance * (effort / t) ** decay``."""

    effort: int
    variance: Array
    decay: Array
    covariance_ratio: Array  # a run's covariance with a shorter one on the same stream, over its own variance


@dataclass(frozen=True)
class ErrorModel:
    """A fitted model of the inner noise, the outer error and the inner bias."""

    method: NestedMethod
    outer: InputDistribution
    variance_of_r: Array  # the variance of r(Z), without inner noise
    noise: _InnerNoiseModel
    bias_stage: UniformStageEstimate | None  # the latest stage that measured the bias

    @property
    def has_varied(self) -> Array:
        """Return whether each estimate has shown any variance at all."""
        return np.asarray(self.variance_of_r + self.noise.variance != 0)

    def inner_variance(self, design: NestedDesign) -> Array:
        """Predict the variance that the inner noise gives the design's estimate."""
        noise = self.noise
        variance = noise.variance * (noise.effort / design.effort) ** noise.decay
        if design.measures_bias:
            middle = variance * (design.effort / design.efforts[1]) ** noise.decay
            by_effort = InnerNoise(variance, middle, variance * noise.covariance_ratio)
            variance = by_effort.estimate_variance(design.efforts, self.method)
        return np.asarray(variance * self._sum_of_squared_weights(design) / design.replicates)

    def _sum_of_squared_weights(self, design: NestedDesign) -> float:
        if design.point_rule == "table" and isinstance(self.outer, EmpiricalDistribution):
            return self.outer.collision_probability / design.randomizations
        factors = {"simpson": _SIMPSON_NOISE, "gauss": _GAUSS_NOISE_PER_DIMENSION**self.outer.dimension}
        return 1 / design.points * factors.get(design.point_rule, 1.0)

    def outer_variance(self, design: NestedDesign) -> Array:
        """Predict the squared error of integration, at the cautious rates of an integrand with jumps."""
        dimension, table_rows = self.outer.dimension, self.outer.rows
        if design.point_rule == "table":
            return np.asarray(self.variance_of_r * 0.0)
        if design.is_quadrature:
            return np.asarray(self.variance_of_r * design.size ** (-_QUADRATURE_RATE / dimension))
        if_independent = self.variance_of_r / design.points
        if design.point_rule == "iid" or (design.point_rule == "lhs" and dimension > 1):
            return np.asarray(if_independent)
        # With stratified points, only the strata that hold a jump vary. A table has a jump at each row.
        share_varying = min(table_rows / design.size, 1.0) if table_rows else design.size ** (-1 / dimension)
        return np.asarray(if_independent * share_varying)

    def plain_bias(self, design: NestedDesign) -> InnerBias:
        """Predict the bias of the design's longest run, without extrapolation."""
        stage = self.bias_stage
        assert stage is not None and stage.bias is not None
        factor = (stage.design.effort / design.effort) ** self.method.extrapolation_order
        return InnerBias(stage.bias.plain.value * factor, stage.bias.plain.stderr * factor)

    def squared_bias(self, design: NestedDesign) -> Array:
        """Predict the squared bias that remains in the design's estimate."""
        order, stage = self.method.bias_order, self.bias_stage
        if order is None or stage is None or stage.bias is None:
            return np.zeros(len(self.variance_of_r))
        if not self.method.debias:
            return self.plain_bias(design).mean_square
        factor = residual_scale(design.efforts, order) / residual_scale(stage.design.efforts, order)
        return np.asarray(stage.bias.residual.mean_square * factor**2)


def fit(stages: UniformStages, method: NestedMethod, outer: InputDistribution) -> ErrorModel | None:
    """Fit each part to the latest stage that measured it. Return None until a stage has been replicated."""
    pilot = next((stage for stage in reversed(stages) if stage.noise), None)
    if pilot is None or pilot.noise is None:
        return None
    noise = pilot.noise.estimate_variance(pilot.design.efforts, method) / 2  # in the mean of two replicates
    # One standard error is added, so that a variance of r that is lost in the noise is not taken for zero.
    variance_of_r = np.maximum(pilot.point_variance - noise, 0.0) + noise * np.sqrt(2 / pilot.n)
    bias_stage = next((stage for stage in reversed(stages) if stage.bias), None)
    return ErrorModel(method, outer, variance_of_r, _fit_noise(pilot.noise, pilot.design), bias_stage)


def _fit_noise(noise: InnerNoise, design: NestedDesign) -> _InnerNoiseModel:
    """Fit the power law through the two longest efforts of a pilot. With only one effort, assume 1 / t."""
    decay, ratio = np.ones_like(noise.long), np.zeros_like(noise.long)
    if noise.middle is not None and noise.covariance is not None:
        is_noisy = (noise.long > 0) & (noise.middle > 0)
        long, middle, covariance = np.where(is_noisy, [noise.long, noise.middle, noise.covariance], 1.0)
        observed_decay = np.log(middle / long) / np.log(design.effort / design.efforts[1])
        decay = np.where(is_noisy, np.clip(observed_decay, _STEP_DECAY, _MEAN_DECAY), _MEAN_DECAY)
        ratio = np.where(is_noisy, np.clip(covariance / long, 0.0, 1.0), 0.0)
    return _InnerNoiseModel(design.effort, noise.long, decay, ratio)
