"""This module decides which outer points get longer inner runs, and removes the bias of stopping the others.

Refining a point takes it to the next level, which doubles its inner effort. A point is refined while its
inner estimate is within ``CLEAR_STDERRS`` standard errors of some threshold, such as a quantile.

Every other point plays Russian roulette: with the probability 1 / ``ROULETTE_WEIGHT`` it is refined anyway,
and its weight is multiplied by ``ROULETTE_WEIGHT``. If f[l] is a function of the point's estimate at level l,
and w[l] is the point's weight there, or 0 if it has stopped, then the telescoping sum

    f[0] + sum(w[l] * (f[l] - f[l - 1]) for l in 1, ..., L)

is an unbiased estimate of E[f[L]], as in randomized multilevel Monte Carlo. It is called roulette-weighted.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from distsim.experiments.nested.catalogue import NestedCatalogue, has_shortfall
from distsim.experiments.nested.tails import levels
from distsim.experiments.nested.tails.columns import NEAR_STDERRS, PointColumns, StepColumns, ThresholdColumns
from distsim.experiments.nested.tails.levels import CLEAR_STDERRS, COARSE_OFFSET, ROULETTE_WEIGHT
from distsim.stats import Array


class _RefinedPoints(NamedTuple):
    """The points that reached one refinement level, and their results there."""

    points: Array  # their indices among the task's points, in increasing order
    positions_below: Array  # their positions among the points of the level below
    weights: Array  # their roulette weights
    step_values: list[Array]  # the value of each step function
    distances: Array  # (thresholds, points)


class AdaptiveRefinement:
    """The state of one task's ``count`` outer points as they pass through the refinement levels.

    For each level, call ``record_level`` and then ``select_for_refinement``. Finally, call ``rows``.
    """

    def __init__(self, plan: levels.RefinementPlan, catalogue: NestedCatalogue, count: int) -> None:
        self._plan = plan
        self._catalogue = catalogue
        self._count = count
        self._levels: list[_RefinedPoints] = []
        self._weights = np.ones(count)
        # These have the shape (thresholds, points). Each change of level gives an estimate of a point's inner
        # variance at an effort of 1. The first sum is over all of them, the second over those from the
        # coarse level to the finest, and the third over those of the plan's early levels.
        self._latest_distances = np.zeros((len(catalogue.thresholds), count))
        self._variance_sums = np.zeros_like(self._latest_distances)
        self._fine_variance_sums = np.zeros_like(self._latest_distances)
        self._early_variance_sums = np.zeros_like(self._latest_distances)

    def record_level(self, points: Array, step_values: list[Array], distances: Array) -> None:
        """Record the results of the points that have reached the next level."""
        level = len(self._levels)
        positions_below = self._levels[-1].points.searchsorted(points) if level else points
        weights = self._weights[points]
        self._levels.append(_RefinedPoints(points, positions_below, weights, step_values, distances))
        if level:
            variances = self._plan.unit_variance(distances - self._latest_distances[:, points], level)
            self._variance_sums[:, points] += variances
            is_fine = [0 <= self._plan.finest_level(k) - level < COARSE_OFFSET for k in range(len(distances))]
            self._fine_variance_sums[:, points] += variances * np.array(is_fine)[:, None]
            for k, threshold_variances in enumerate(variances):
                if level in self._plan.early_levels(k):
                    self._early_variance_sums[k, points] += threshold_variances
        self._latest_distances[:, points] = distances

    def select_for_refinement(self, uniforms: Array) -> Array:
        """Return the latest level's points that go on. ``uniforms`` has a roulette draw for each point."""
        plan = self._plan
        level = len(self._levels) - 1
        points, distances = self._levels[-1].points, self._levels[-1].distances
        if plan.is_pilot or not level:  # at level 0, one run says nothing about a point's noise
            return points
        is_unclear = np.zeros(len(points), dtype=bool)
        for threshold, distance, sums in zip(plan.thresholds, distances, self._variance_sums, strict=True):
            if level < threshold.finest_level:
                # A point's estimate of its noise rests on few runs, so the planned noise is a floor.
                variance = np.maximum(sums[points] / level, threshold.noise**2) / plan.effort(level)
                beyond_bracket = np.maximum(threshold.low - distance, distance - threshold.high)
                is_unclear |= beyond_bracket <= CLEAR_STDERRS * np.sqrt(variance)
        survives = ~is_unclear & (uniforms < 1 / ROULETTE_WEIGHT)
        self._weights[points[survives]] *= ROULETTE_WEIGHT
        return np.asarray(points[is_unclear | survives])

    def rows(self, work: PointColumns[Array]) -> Array:
        """Return every point's row, in an array of shape (columns, points)."""
        columns = list(work)
        for j, thresholds in enumerate(self._catalogue.thresholds_by_step().values()):
            values = [level.step_values[j] for level in self._levels]
            finest = self._plan.finest_level(thresholds[-1])  # the same for all of a step's thresholds
            columns += StepColumns(
                finest=self._roulette_weighted(values, finest),
                coarse=self._roulette_weighted(values, finest - COARSE_OFFSET),
                last=self._where_stopped(values, finest),
            )
        for k in range(len(self._catalogue.thresholds)):
            columns += self._threshold_columns(k).flat()
        return np.array(columns)

    def _threshold_columns(self, k: int) -> ThresholdColumns[Array]:
        """Return the columns of the threshold with this index."""
        plan = self._plan
        finest = plan.finest_level(k)
        coarse = finest - COARSE_OFFSET
        threshold = levels.ThresholdPlan(finest, noise=0.0) if plan.is_pilot else plan.thresholds[k]
        distances = [level.distances[k] for level in self._levels]
        last = self._where_stopped(distances, finest)
        reached_finest = self._at_level([np.ones(len(distance)) for distance in distances], finest)
        is_near = [
            np.abs(distance - threshold.centre) < NEAR_STDERRS * threshold.noise / plan.effort(level) ** 0.5
            for level, distance in enumerate(distances)
        ]
        nodes = np.array(threshold.nodes)[:, None]
        exceeds = [distance > nodes for distance in distances]
        shortfall_nodes = nodes if has_shortfall(self._catalogue.thresholds[k]) else nodes[:0]
        excess = [np.maximum(distance - shortfall_nodes, 0.0) for distance in distances]
        by_level = [self._at_level(distances, level) for level in range(plan.levels)] if plan.is_pilot else []
        early_unit_variance = reached_finest * self._early_variance_sums[k] / len(plan.early_levels(k))
        return ThresholdColumns(
            last=last,
            is_above=last > threshold.centre,
            reached_finest=reached_finest,
            unit_variance=reached_finest * self._fine_variance_sums[k] / COARSE_OFFSET,
            is_near=self._at_level(is_near, finest),
            is_near_coarse=self._at_level(is_near, coarse),
            exceeds=list(self._roulette_weighted(exceeds, finest)),
            exceeds_coarse=list(self._roulette_weighted(exceeds, coarse)),
            excess=list(self._roulette_weighted(excess, finest)),
            excess_coarse=list(self._roulette_weighted(excess, coarse)),
            by_level=by_level,
            products=[(distance - by_level[-1]) * by_level[-2] for distance in by_level],
            early_unit_variance=[early_unit_variance] if plan.measures_noise_decay else [],
        )

    # In the next three methods, `values` has an array for each level, whose last axis covers the points that
    # reached it. The last axis of the result covers all the task's points.

    def _roulette_weighted(self, values: list[Array], last_level: int) -> Array:
        """Return each point's telescoping sum up to ``last_level``."""
        total = self._at_level(values, 0)
        for level, (below, current) in zip(self._levels[1 : last_level + 1], pairwise(values), strict=False):
            previous = below.take(level.positions_below, axis=-1)
            changed = np.nonzero(current != previous)  # few values change, so only those are updated
            *node, position = changed
            change = 1.0 * current[changed] - previous[changed]  # the values may be booleans
            total[(*node, level.points[position])] += level.weights[position] * change
        return total

    def _where_stopped(self, values: list[Array], last_level: int) -> Array:
        """Return each point's value at the highest level that it reached, up to ``last_level``."""
        latest = np.zeros(self._count)
        for level, current in zip(self._levels[: last_level + 1], values, strict=False):
            latest[level.points] = current
        return latest

    def _at_level(self, values: list[Array], level: int) -> Array:
        """Return each point's value at this level, or 0 if it did not get there."""
        padded = np.zeros((*values[0].shape[:-1], self._count))
        if level < len(values):
            padded[..., self._levels[level].points] = values[level]
        return padded
