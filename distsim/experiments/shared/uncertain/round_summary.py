"""This module holds what the driver keeps of a round of randomized Sobol points.

Each row of the round, which is the work for one point, gives a few statistics for each output. The summary
has their means in each randomization, which is one independent scrambling of the points. The spread of those
means gives the standard errors. It also has the moments of single rows, which reveal a skewness or a rare
jump that a few randomizations would hide.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from distsim.engine.schema import ARRAY, record
from distsim.engine.stages import summary
from distsim.engine.stages.evidence import StageSample
from distsim.engine.stages.sampler import Setting
from distsim.engine.stages.summary import SummaryLayout
from distsim.stats import Array, batches, randomizations, tails
from distsim.stats.randomizations import UNSEEN_SQUARED_JUMPS, RandomizationEstimates

_MAX_MONITORED = 32  # outputs, whose extremes take 8 kB for each monitored statistic in every summary


class RoundSummary(NamedTuple):
    """The summary of a round's rows. The arrays have shape (statistics, outputs), except where noted."""

    counts: Array  # of the rows in each randomization, with shape (randomizations,)
    means: Array  # with shape (statistics, outputs, randomizations)
    variance: Array  # of single rows
    skewness: Array  # of single rows
    high: Array  # the largest value in any row
    squared_jump: Array  # variance * (kurtosis + 3), which for an output of two values is their squared gap
    tail_index: Array  # if the tail was monitored and may have no variance; otherwise NaN

    @property
    def rows(self) -> int:
        return int(self.counts.sum())

    @property
    def randomizations(self) -> int:
        return len(self.counts)

    def select(self, statistics: slice) -> "RoundSummary":
        """Return the summary of these statistics alone."""
        return RoundSummary(self.counts, *(array[statistics].copy() for array in self[1:]))

    def cleared(self, where: Array) -> "RoundSummary":
        """Return the summary as if the statistics where this mask is true had been 0 in every row."""
        summary = self.select(slice(None))
        for array in summary[1:]:
            array[where] = 0.0
        summary.tail_index[where] = np.nan
        return summary

    def pooled(self) -> tuple[Array, Array]:
        """Return the overall means, and each randomization's part of their errors, shaped like ``means``."""
        flat = self.means.reshape(-1, len(self.counts))
        mean, errors = randomizations.pool(batches.Batches(0, 1, self.counts, flat, flat))
        return mean.reshape(self.variance.shape), errors.reshape(self.means.shape)

    def estimates(self) -> RandomizationEstimates:
        """Return all the means with what their intervals need. ``pick`` takes one row or column of them.

        Every randomization may have missed a rare jump. So the variance of a mean has a floor, which is a few
        squared jumps over rows**2, but no more than independent rows would give.
        """
        floor = np.minimum(UNSEEN_SQUARED_JUMPS * self.squared_jump / self.rows, self.variance) / self.rows
        return RandomizationEstimates(*self.pooled(), floor, self.skewness / self.rows**0.5)

    def extended_by(self, other: "RoundSummary") -> "RoundSummary":
        """Return the summary with the randomizations of another round of the same design added."""
        weight = other.rows / (self.rows + other.rows)
        return RoundSummary(
            np.concatenate([self.counts, other.counts]),
            np.concatenate([self.means, other.means], axis=-1),
            self.variance + weight * (other.variance - self.variance),
            self.skewness + weight * (other.skewness - self.skewness),
            np.maximum(self.high, other.high),
            np.maximum(self.squared_jump, other.squared_jump),
            np.fmin(self.tail_index, other.tail_index),
        )


SCHEMA = record(
    "sets",
    RoundSummary,
    counts=ARRAY,
    means=ARRAY,
    variance=ARRAY,
    skewness=ARRAY,
    high=ARRAY,
    squared_jump=ARRAY,
    tail_index=ARRAY,
)


def pick(
    estimates: RandomizationEstimates, index: int | list[int] | tuple[slice, int]
) -> RandomizationEstimates:
    """Return the estimates that this NumPy index selects."""
    return RandomizationEstimates(*(array[index] for array in estimates))


def layout(
    statistics: int, outputs: int, randomization_count: int, monitored: Sequence[int]
) -> SummaryLayout:
    """Return what the engine must keep of a round. The ``monitored`` statistics have their tails checked."""
    width = statistics * outputs
    monitored_outputs = range(min(outputs, _MAX_MONITORED))
    columns = tuple(statistic * outputs + j for statistic in monitored for j in monitored_outputs)
    return SummaryLayout(
        width, randomizations=randomization_count, leaf_size=summary.leaf_size_for(width), tails=columns
    )


def summarize(
    sample: StageSample[Setting], is_extension: bool, expects_heavy_tail: bool
) -> RoundSummary | None:
    """Summarize the randomizations that have a row, or return None if they are too few.

    A variance needs two, but a round that extends an earlier one needs only one. If the inputs are known to
    have a heavy tail, less evidence is needed to report one in the outputs.
    """
    by_randomization, moments = sample.summary.batches, sample.summary.moments
    min_randomizations = 1 if is_extension else 2
    if by_randomization is None or np.count_nonzero(by_randomization.n) < min_randomizations:
        return None
    variance, skewness, kurtosis = (
        array.reshape(-1, len(sample.names)) for array in sample.layout.basis.marginals(moments)
    )
    min_evidence = tails.SLIGHT_EVIDENCE if expects_heavy_tail else tails.STRONG_EVIDENCE
    tail_index = np.full(kurtosis.shape, np.nan)
    for j, extremes in zip(sample.layout.tails, sample.summary.extremes, strict=True):
        index = tails.heavy_tail_index(extremes, moments.n, moments.mean[j], kurtosis.flat[j], min_evidence)
        tail_index.flat[j] = index or np.nan
    has_rows = by_randomization.n > 0
    return RoundSummary(
        counts=by_randomization.n[has_rows],
        means=by_randomization.mean[:, has_rows].reshape(*variance.shape, -1),
        variance=variance,
        skewness=skewness,
        high=moments.high.reshape(variance.shape),
        squared_jump=variance * (kurtosis + 3),
        tail_index=tail_index,
    )


def summarize_rows(statistics: Array, randomization_of_row: Array) -> RoundSummary:
    """Summarize an array of shape (statistics, outputs, rows), with no check of its tails."""
    shape = statistics.shape[:-1]
    basis = SummaryLayout(width=shape[0] * shape[1]).basis
    moments = basis.reduce(np.ascontiguousarray(statistics.reshape(-1, len(randomization_of_row))))
    variance, skewness, kurtosis = (array.reshape(shape) for array in basis.marginals(moments))
    numbers, counts = np.unique(randomization_of_row, return_counts=True)
    means = [statistics[..., randomization_of_row == number].mean(axis=-1) for number in numbers]
    return RoundSummary(
        counts=counts,
        means=np.stack(means, axis=-1),
        variance=variance,
        skewness=skewness,
        high=statistics.max(axis=-1),
        squared_jump=variance * (kurtosis + 3),
        tail_index=np.full(shape, np.nan),
    )
