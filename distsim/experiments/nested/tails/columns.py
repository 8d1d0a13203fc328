"""This module defines the row of one outer point in an adaptive stage, and reads the means of its columns.

A row has some columns for the point itself, some for each step function, and some for each threshold. The
same records hold the columns' indices, on the driver, and their values, on the workers.

Each point passes through refinement levels of doubling effort, until it is clear of every threshold. Russian
roulette lets a few clear points go on, with a larger weight (see ``refinement``).

A column that is *roulette-weighted* holds the value at level 0, plus each later change up to some level,
times the point's Russian roulette weight. Its mean is what it would be if every point reached that level.
Such columns come in pairs: one for the finest level, and one for the coarse level, which shows the bias.
"""

from collections.abc import Iterator
from functools import lru_cache
from itertools import count, islice
from math import inf, prod, sqrt
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from distsim.engine.stages import summary
from distsim.engine.stages.evidence import StageSample
from distsim.engine.stages.summary import QuantileRequest, SummaryLayout
from distsim.experiments.nested.catalogue import NestedCatalogue, QuantileThreshold, has_shortfall
from distsim.experiments.nested.design import NestedDesign
from distsim.experiments.nested.tails.levels import RefinementPlan
from distsim.stats import Array, randomizations, tails
from distsim.stats.moments import DistributionShape
from distsim.stats.quantiles import QuantileSketch

T = TypeVar("T")  # a column's index, or its values

# The points within this many standard errors of a threshold measure the density there. The window is
# narrower than the one in which points are refined, so nearly all of them reach the finest level.
NEAR_STDERRS = 2
MIN_POINTS_TO_MEASURE = 8  # a judgement of the fewest points that say much about a noise or a density


class PointColumns(NamedTuple, Generic[T]):
    """The columns that record the work done at a point."""

    cost: T
    is_retried: T  # whether a run failed, and was made again
    is_cut_short: T  # whether it kept failing, so that the point stayed at the level below


POINT_COLUMNS = PointColumns(0, 1, 2)  # they come first in every row


class StepColumns(NamedTuple, Generic[T]):
    """The columns that hold the value of one step function."""

    finest: T  # roulette-weighted, for the finest level
    coarse: T  # roulette-weighted, for the coarse level
    last: T  # unweighted, at the level where the point stopped


class ThresholdColumns(NamedTuple, Generic[T]):
    """The columns that describe a point's distance d for one threshold, as ``levels`` defines it."""

    last: T  # d at the level where the point stopped
    is_above: T  # whether that is above the threshold
    reached_finest: T
    unit_variance: T  # if it did, an estimate of the variance of d at an effort of 1
    is_near: T  # whether d is within NEAR_STDERRS of the threshold at the finest level
    is_near_coarse: T
    # These are roulette-weighted, and have a column for each node x of a quantile's grid.
    exceeds: list[T]  # whether d > x
    exceeds_coarse: list[T]
    excess: list[T]  # max(d - x, 0), only for a shortfall
    excess_coarse: list[T]
    # Only a pilot has these, with a column for each level l. L is the finest level.
    by_level: list[T]  # d[l]
    products: list[T]  # (d[l] - d[L]) * d[L - 1]
    # This is `unit_variance` as the early levels show it. It is empty unless the plan measures the decay.
    early_unit_variance: list[T]

    def flat(self) -> Iterator[T]:
        """Yield the columns in the order of a row."""
        for field in self:
            yield from field if isinstance(field, list) else [field]


class AdaptiveRowIndex(NamedTuple):
    """The index in a row of every column after the point's own."""

    steps: list[StepColumns[int]]
    thresholds: list[ThresholdColumns[int]]
    width: int


def _row_index(plan: RefinementPlan, catalogue: NestedCatalogue) -> AdaptiveRowIndex:
    """Return the columns' indices for a stage with this plan."""
    node_counts = []
    for k, threshold in enumerate(catalogue.thresholds):
        nodes = 0 if plan.is_pilot else len(plan.thresholds[k].nodes)
        node_counts.append((nodes, nodes if has_shortfall(threshold) else 0))
    levels = plan.levels if plan.is_pilot else 0
    return _number_columns(len(catalogue.steps), tuple(node_counts), levels, plan.measures_noise_decay)


@lru_cache(maxsize=8)
def _number_columns(
    steps: int, node_counts: tuple[tuple[int, int], ...], levels: int, measures_noise_decay: bool
) -> AdaptiveRowIndex:
    """Number the columns. ``node_counts`` has each threshold's nodes for its quantile and its shortfall."""
    unused = count(len(POINT_COLUMNS))

    def take(columns: int) -> list[int]:
        return list(islice(unused, columns))

    step_columns = [StepColumns(*take(len(StepColumns._fields))) for _ in range(steps)]
    threshold_columns: list[ThresholdColumns[int]] = []
    for nodes, shortfall_nodes in node_counts:
        list_lengths = (
            nodes,
            nodes,
            shortfall_nodes,
            shortfall_nodes,
            levels,
            levels,
            int(measures_noise_decay),
        )
        single_columns = take(len(ThresholdColumns._fields) - len(list_lengths))
        threshold_columns.append(ThresholdColumns._make([*single_columns, *map(take, list_lengths)]))
    return AdaptiveRowIndex(step_columns, threshold_columns, width=next(unused))


def layout(design: NestedDesign, plan: RefinementPlan, catalogue: NestedCatalogue) -> SummaryLayout:
    """Return what to keep of the rows: each randomization's means, quantile sketches, and extreme values."""
    index = _row_index(plan, catalogue)
    quantiles = {
        columns.last: threshold
        for threshold, columns in zip(catalogue.thresholds, index.thresholds, strict=True)
        if isinstance(threshold, QuantileThreshold)
    }
    sketches = [QuantileRequest(column, (quantile.probability,)) for column, quantile in quantiles.items()]
    # The leaves fix the rounding of the estimates, which must not depend on whether the decay is measured.
    leaf_width = index.width - sum(len(columns.early_unit_variance) for columns in index.thresholds)
    return SummaryLayout(
        index.width,
        quantiles=tuple(sketches),
        batch_size=design.size,
        leaf_size=summary.leaf_size_for(leaf_width),
        tails=tuple(column for column, quantile in quantiles.items() if quantile.shortfall_name),
        head=(index.width, design.points) if plan.is_for_small_budget else (),
    )


def finished_randomizations(sample: StageSample[NestedDesign]) -> Array:
    """Return the indices of the randomizations that are complete, and in which some point succeeded."""
    batches = sample.summary.batches
    return np.flatnonzero(batches.n[: sample.row_count // sample.setting.size] if batches else [])


class ColumnStatistics:
    """The statistics of each column of an adaptive stage. The means use only finished randomizations.

    ``mean`` has the shape (columns,), and ``by_randomization`` has the shape (columns, randomizations).
    """

    def __init__(self, sample: StageSample[NestedDesign], catalogue: NestedCatalogue) -> None:
        plan, batches = sample.setting.refinement, sample.summary.batches
        assert plan is not None and batches is not None
        self.plan = plan
        self.index = _row_index(plan, catalogue)
        self._layout = sample.layout
        self._summary = sample.summary
        finished = finished_randomizations(sample)
        counts, means = batches.n[finished], batches.mean[:, finished]
        self._finished_shape = (sample.row_count // sample.setting.size, sample.setting.size)
        self.n = int(counts.sum())
        self.mean = randomizations.mean_by_counts(means, counts)
        # A randomization in which some points failed counts for less, so its deviation is scaled down.
        deviations = (means - self.mean[:, None]) * (counts / counts.mean())
        self.by_randomization: Array = self.mean[:, None] + deviations

    def values(self, column: int) -> Array:
        """Return a small budget's raw values, shaped (randomizations, points), with NaN for a failure."""
        assert self._summary.head is not None
        values = self._summary.head[column, : prod(self._finished_shape)].reshape(self._finished_shape)
        return np.asarray(values[~np.isnan(values).all(axis=1)])

    def shape(self, column: int) -> DistributionShape:
        """Return the column's variance, skewness and kurtosis over single points."""
        return self._layout.basis.marginal(self._summary.moments, column)

    def std(self, column: int) -> float:
        """Return the column's standard deviation over single points."""
        return sqrt(self.shape(column).variance)

    def is_constant(self, column: int) -> bool:
        return bool(self._summary.moments.low[column] == self._summary.moments.high[column])

    def sketch(self, column: int) -> QuantileSketch:
        """Return the column's quantile sketch, which holds some of its order statistics."""
        sketched = [quantiles.output for quantiles in self._layout.quantiles]
        return self._summary.sketches[sketched.index(column)]

    def tail_index(self, column: int) -> float | None:
        """Return the column's tail index if its variance may be infinite, and otherwise None."""
        n, mean = self._summary.moments.n, self._summary.moments.mean[column]
        extremes = self._summary.extremes[self._layout.tails.index(column)]
        return tails.heavy_tail_index(extremes, n, mean, self.shape(column).kurtosis, tails.USUAL_EVIDENCE)

    def noise(self, threshold: int) -> float:
        """Return the inner standard deviation at an effort of 1, from the points at the finest level.

        There may be few such points, so the result is shrunk towards the value that the stage was planned
        with, as if MIN_POINTS_TO_MEASURE more points had shown that value.
        """
        columns = self.index.thresholds[threshold]
        points = self.mean[columns.reached_finest] * self.n
        total = self.mean[columns.unit_variance] * self.n
        if self.plan.is_pilot:
            return sqrt(total / points)
        planned = self.plan.thresholds[threshold].noise
        return sqrt((total + MIN_POINTS_TO_MEASURE * planned**2) / (points + MIN_POINTS_TO_MEASURE))

    def noise_ratio(self, threshold: int) -> tuple[float, float]:
        """Return the early levels' variance at an effort of 1 over the finest ones', and its standard error.

        Both come from the points that reached the finest level. The error is the delta method's.
        """
        columns = self.index.thresholds[threshold]
        fine = float(self.mean[columns.unit_variance])
        if not (columns.early_unit_variance and fine > 0):
            return 1.0, inf
        (early,) = self.by_randomization[columns.early_unit_variance] / fine
        ratio = float(early.mean())
        residuals = early - ratio * self.by_randomization[columns.unit_variance] / fine
        return ratio, sqrt(randomizations.variance_of_mean(residuals))

    def noise_at_finest(self, threshold: int) -> float:
        """Return the inner standard deviation at the threshold's finest level."""
        return self.noise(threshold) / sqrt(self.plan.finest_effort(threshold))
