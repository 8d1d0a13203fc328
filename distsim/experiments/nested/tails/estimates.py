"""This module estimates a step function's mean, a quantile or an expected shortfall from one adaptive stage.

The variance comes from the spread of the stage's independent randomizations. The bias comes from making each
estimate twice, at the finest refinement level and at a coarse level with a quarter of the effort. If the bias
is of order t ** -order, then

    bias at the finest level = (coarse - finest) / (4 ** order - 1).

If r(Z) has a point mass at the threshold, the order is only half the usual one. A significant change between
the two levels suggests that, so the more significant it is, the more weight the half order gets. The figure
therefore errs on the large side.

A small budget has so few points that chance can hide that change. So it also allows for the bias under a
*normal model*, in which noise widens the distribution of r about its mean and leaves its shape as it is.
The noise's variance is measured well, since every point has every level.

An estimate is *unresolved* if the inner runs are too short for it to be trusted. The rules are distsim's own.
"""

from math import copysign, isfinite, sqrt
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from distsim.experiments.nested.catalogue import QuantileThreshold
from distsim.experiments.nested.tails.columns import MIN_POINTS_TO_MEASURE, NEAR_STDERRS, ColumnStatistics
from distsim.experiments.nested.tails.levels import COARSE_OFFSET
from distsim.experiments.nested.tails.survival import SurvivalGrid
from distsim.stats import Array, moments
from distsim.stats.randomizations import mean_and_stderr, scaled_deviations, variance_of_mean

_SIGNIFICANT_STDERRS = 3  # the critical value for a warning or a change of plan, so false alarms are rare
# As the change between levels, in standard errors, crosses such a range, the weight of the half order rises
# from 0 to 1. A quantile may well sit on a point mass, so its range is low. A step function's bias falls that
# slowly only if the inner run's own bias does.
_SLOW_BIAS_RANGE_OF_STEP = (2.0, 5.0)
_SLOW_BIAS_RANGE_OF_QUANTILE = (0.5, 1.5)
# An estimate is unresolved beyond any of these three. They are judgements, which trade needless warnings
# against intervals that miss.
_MAX_RELATIVE_CHANGE = 0.75  # a step's change between levels, over its mean's distance from its bound
_MAX_RELATIVE_NOISE = 0.5  # the finest noise, or a quantile's change, over the points' standard deviation
_MAX_SHARE_STILL_NEAR = 0.75  # of the points near a threshold, when the noise halves; normally half stay
# In an exponential tail, the excess over a quantile of tail probability p has the squared skewness 4.5 / p.
# Twice that factor is allowed before the skewness is read as a sign of fewer events.
_EXCESS_SKEWNESS_FACTOR = 9
# Noise puts a point x standard errors from a threshold on its wrong side with the probability Phi(-|x|).
_MISCLASSIFICATION_INTEGRAL = 0.234  # the integral of its square over all x
_NORMAL = NormalDist()


class TailEstimate(NamedTuple):
    """One stage's estimate of a step's mean, a quantile or a shortfall. The defaults mean "no estimate"."""

    value: float = np.nan
    variance: float = np.inf
    bias: float = 0.0  # a cautious estimate, for the interval
    significant_bias: float = 0.0  # the size of the bias that chance cannot explain, for planning
    skewness: float = 0.0
    point_variance: float = 0.0  # the variance that the estimate would have from one independent point
    events: float = 0.0  # the effective number of points on the threshold's rarer side
    error_parts: Array = np.zeros(0)  # each randomization's part in the error
    is_unresolved: bool = False
    tail_index: float | None = None  # for a shortfall, if its tail may have no variance


class QuantileAndShortfall(NamedTuple):
    """The estimates at one quantile's threshold."""

    quantile: TailEstimate = TailEstimate()
    shortfall: TailEstimate = TailEstimate()
    density: float = np.nan  # the density of r(Z) at the quantile


class TailEstimator(NamedTuple):
    """The estimator of one adaptive stage's tails. In its methods, ``k`` is the index of a threshold."""

    stats: ColumnStatistics
    bias_order: float
    tie_probability: float  # the probability that two outer points are equal, with a table or discrete inputs

    def step_mean(self, j: int, thresholds: list[int], height: float) -> TailEstimate:
        """Estimate the mean of step function ``j``. ``height`` is its greatest value minus its least."""
        stats, columns = self.stats, self.stats.index.steps[j]
        values = stats.by_randomization[columns.finest]
        shape = stats.shape(columns.last)
        share_near = sum(stats.mean[stats.index.thresholds[k].is_near] for k in thresholds)
        variance = variance_of_mean(values, point_effect=height / stats.n if shape.variance else 0.0)
        variance += height**2 * self._point_mass_variance(share_near / (2 * NEAR_STDERRS))
        variance += (height * sum(map(self._noise_bias_of_step, thresholds))) ** 2  # its sign is not known
        change, stderr = mean_and_stderr(values - stats.by_randomization[columns.coarse])
        bias, significant_bias = self._bias(change, stderr, _SLOW_BIAS_RANGE_OF_STEP)
        distance_to_bound = shape.variance / height  # roughly, if the step has two values
        is_moving = abs(change) > max(_MAX_RELATIVE_CHANGE * distance_to_bound, _SIGNIFICANT_STDERRS * stderr)
        has_mass = any(self._has_mass_on_threshold(k, sqrt(variance) / height) for k in thresholds)
        # For an indicator, this is n * p * (1 - p).
        events = stats.n / (shape.skewness**2 + 4) if shape.variance else 0.0
        return TailEstimate(
            value=float(stats.mean[columns.finest]),
            variance=variance,
            bias=bias,
            significant_bias=significant_bias,
            skewness=shape.skewness / sqrt(stats.n),
            point_variance=shape.variance,
            events=events,
            error_parts=scaled_deviations(values),
            is_unresolved=is_moving or has_mass or any(map(self._is_too_noisy, thresholds)),
        )

    def quantile_and_shortfall(self, k: int, threshold: QuantileThreshold) -> QuantileAndShortfall:
        """Estimate a quantile, and its shortfall if wanted. Neither has a value if the grid misses it."""
        stats = self.stats
        columns, means = stats.index.thresholds[k], stats.by_randomization
        if stats.is_constant(columns.last):
            constant = TailEstimate(float(stats.mean[columns.last]), 0.0, error_parts=0 * means[columns.last])
            return QuantileAndShortfall(constant, constant)
        if stats.plan.is_for_small_budget:
            finest = SurvivalGrid.from_points(stats.values(columns.last))
            coarse = SurvivalGrid.from_points(stats.values(columns.by_level[0]))
        elif stats.plan.is_pilot:  # it has no grid
            return QuantileAndShortfall()
        else:
            nodes = np.array(stats.plan.thresholds[k].nodes)
            finest = SurvivalGrid(nodes, means[columns.exceeds], means[columns.excess])
            coarse = SurvivalGrid(nodes, means[columns.exceeds_coarse], means[columns.excess_coarse])
        p = 1 - threshold.probability
        q, q_coarse = finest.quantile(p), coarse.quantile(p)
        if not isfinite(q + q_coarse):
            return QuantileAndShortfall()

        survival = finest.survival_at(q)
        survival_variance = variance_of_mean(survival, point_effect=1 / stats.n) or 1 / stats.n**2
        density = finest.density(p, sqrt(survival_variance))
        if not isfinite(density):
            return QuantileAndShortfall()
        survival_variance += self._point_mass_variance(density * stats.noise_at_finest(k))
        change = q - q_coarse
        stderr = sqrt(variance_of_mean(survival - coarse.survival_at(q))) / density
        bias, significant_bias = self._bias(change, stderr, _SLOW_BIAS_RANGE_OF_QUANTILE)
        max_change = max(_MAX_RELATIVE_NOISE * stats.std(columns.last), _SIGNIFICANT_STDERRS * stderr)
        quantile = TailEstimate(
            value=q,
            variance=survival_variance / density**2 + finest.grid_error(q) ** 2,
            bias=max(bias, self._noise_bias(k, q), key=abs),
            significant_bias=significant_bias,
            point_variance=p * (1 - p) / density**2,
            events=stats.n * min(p, 1 - p),
            error_parts=scaled_deviations(survival) / density,
            is_unresolved=abs(change) > max_change or self._is_too_noisy(k),
        )
        if not threshold.shortfall_name:
            return QuantileAndShortfall(quantile, density=density)
        return QuantileAndShortfall(quantile, self._shortfall(k, p, quantile, finest, coarse), density)

    def _shortfall(
        self, k: int, p: float, quantile: TailEstimate, finest: SurvivalGrid, coarse: SurvivalGrid
    ) -> TailEstimate:
        """Estimate the mean of r(Z) above ``quantile``, whose tail probability is ``p``."""
        stats = self.stats
        columns = stats.index.thresholds[k]
        values, grid_error, node = finest.shortfall(quantile.value, p)
        change, stderr = mean_and_stderr(values - coarse.shortfall(coarse.quantile(p), p).values)
        bias, significant_bias = self._bias(change, stderr, _SLOW_BIAS_RANGE_OF_QUANTILE)
        if stats.plan.is_for_small_budget:
            points = stats.values(columns.last)
            excess = moments.shape_of(np.maximum(points[~np.isnan(points)] - finest.nodes[node], 0.0))
        else:
            excess = stats.shape(columns.excess[node])
        # If the quantile is a point mass, fewer than n * p points exceed it, which the skewness shows.
        events = stats.n / max(excess.skewness**2 / _EXCESS_SKEWNESS_FACTOR, 1 / p)
        # A few randomizations seldom show their skewness, so it is at least that of a Poisson count.
        skewness = max(moments.shape_of(values).skewness / sqrt(len(values)), 1 / sqrt(max(events, 1)))
        return TailEstimate(
            value=float(values.mean()),
            variance=variance_of_mean(values) + grid_error**2,
            bias=max(bias, self._noise_bias(k, float(values.mean())), key=abs),
            significant_bias=significant_bias,
            skewness=skewness,
            point_variance=excess.variance / p**2,
            events=min(events, quantile.events),
            error_parts=scaled_deviations(values),
            is_unresolved=quantile.is_unresolved,
            tail_index=stats.tail_index(columns.last),
        )

    def _bias(self, change: float, stderr: float, slow_range: tuple[float, float]) -> tuple[float, float]:
        """Return the bias and its significant size, from the finest estimate minus the coarse one."""
        usual_gain = 1 / (2 ** (COARSE_OFFSET * self.bias_order) - 1)
        slow_gain = 1 / (2 ** (COARSE_OFFSET * (self.bias_order / 2)) - 1)
        z_score = abs(change) / stderr if stderr else np.inf
        slow_weight = float(np.interp(z_score, slow_range, (0, 1)))
        usual_part = (1 - slow_weight) * usual_gain * abs(change)
        slow_part = slow_weight * slow_gain * (abs(change) + stderr / 2)
        bias = copysign(usual_part + slow_part, -change) if change else 0.0
        return bias, slow_gain * max(abs(change) - _SIGNIFICANT_STDERRS * stderr, 0.0)

    def _shrinkage(self, k: int) -> float:
        """Return the standard deviation of r over that of its noisy estimates, for a small budget, else 1."""
        stats = self.stats
        std = stats.std(stats.index.thresholds[k].last)
        if not (stats.plan.is_for_small_budget and std):
            return 1.0
        return sqrt(1 - min(stats.noise_at_finest(k) / std, 1.0) ** 2)

    def _noise_bias(self, k: int, value: float) -> float:
        """Return the bias that noise gives this quantile or shortfall under the normal model."""
        return float(value - self.stats.mean[self.stats.index.thresholds[k].last]) * (1 - self._shrinkage(k))

    def _noise_bias_of_step(self, k: int) -> float:
        """Return the size of the bias that noise gives this threshold's probability under that model."""
        shrinkage, above = self._shrinkage(k), float(self.stats.mean[self.stats.index.thresholds[k].is_above])
        tail = min(above, 1 - above)
        if shrinkage == 1 or tail <= 0:
            return 0.0
        return tail - _NORMAL.cdf(_NORMAL.inv_cdf(tail) / shrinkage) if shrinkage else tail

    def _point_mass_variance(self, share_per_stderr: float) -> float:
        """Return the variance that point masses of Z add to a tail probability.

        A point mass near a threshold is misclassified at the same rate in every randomization, so their
        spread does not show that error.

        ``share_per_stderr`` is the density at the threshold times the inner standard error.
        """
        return float(_MISCLASSIFICATION_INTEGRAL * share_per_stderr * self.tie_probability)

    def _is_too_noisy(self, k: int) -> bool:
        """Return whether the threshold lies among the points, and the noise is large beside their spread."""
        stats = self.stats
        columns = stats.index.thresholds[k]
        is_among_points = stats.mean[columns.is_near] > 0 or 0 < stats.mean[columns.is_above] < 1
        is_noisy = stats.noise_at_finest(k) > _MAX_RELATIVE_NOISE * stats.std(columns.last)
        return bool(is_among_points and is_noisy)

    def _has_mass_on_threshold(self, k: int, probability_stderr: float) -> bool:
        """Return whether too many points stay near the threshold as the noise halves.

        Points do that if their r equals the threshold, and half of them then fall on each side at any effort.
        """
        stats = self.stats
        columns, means = stats.index.thresholds[k], stats.by_randomization
        # A smooth density would keep half of the points that were near at the coarse level.
        surplus, stderr = mean_and_stderr(means[columns.is_near] - means[columns.is_near_coarse] / 2)
        noise = max(_SIGNIFICANT_STDERRS * stderr, _SIGNIFICANT_STDERRS / 2 * probability_stderr)
        most_stay = stats.mean[columns.is_near] > _MAX_SHARE_STILL_NEAR * stats.mean[columns.is_near_coarse]
        return bool(most_stay and surplus > max(noise, MIN_POINTS_TO_MEASURE / stats.n))
