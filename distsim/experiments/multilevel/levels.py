"""This module summarises the calls at one level of a multilevel run, and says how that summary is stored.

A call returns the output at its level (fine) and at the level before (coarse). Its row holds their difference
and both values. Each stage of the run adds calls to one level, and its result is that level's new summary.
"""

from collections.abc import Sequence
from math import inf, sqrt
from typing import NamedTuple

import numpy as np

from distsim.engine.schema import ARRAY, FLAG, INTEGER, MOMENTS, attribute, record
from distsim.engine.stages.estimator import StageSchemas
from distsim.engine.stages.evidence import StageSample
from distsim.stats import Array, decay, moments
from distsim.stats.decay import DecayRate
from distsim.stats.moments import DistributionShape, Moments

ESTIMATE_NAME = "value"
COLUMNS = ("difference", "fine", "coarse")
DIFFERENCE, FINE, COARSE = range(len(COLUMNS))

# Call i of any level is in group i % PAIRING_GROUPS. A sweep compares its scenarios group by group, which
# works even if their counts differ. More groups would give it more degrees of freedom, but coarser counts.
PAIRING_GROUPS = 16
# Every run starts with these calls at levels 0, 1 and 2. Two differences are the fewest that show a rate.
FIRST_CALLS = (128, 64, 32)
MIN_LEVELS = len(FIRST_CALLS)


class LevelSummary(NamedTuple):
    """The moments of all the calls so far at one level.

    The methods take a ``column``: DIFFERENCE, FINE or COARSE. The default is the level's term of the
    telescoping sum, which is the fine value at the coarsest level and the difference at any other.
    """

    number: int
    calls: int  # including those that failed
    moments: Moments  # of the columns, over the calls that succeeded
    group_counts: Array  # (groups,): the successful calls in each pairing group; zero outside a sweep
    group_sums: Array  # (columns, groups): the sums of their rows
    is_coarsest: bool = False  # whether the estimate starts from this level

    @classmethod
    def empty(cls, number: int) -> "LevelSummary":
        """Return the summary of a level that has had no calls."""
        width = len(COLUMNS)
        no_moments = moments.basis(width).reduce(np.empty((width, 0)))
        return cls(number, 0, no_moments, np.zeros(PAIRING_GROUPS), np.zeros((width, PAIRING_GROUPS)))

    @property
    def n(self) -> int:
        """Return the number of calls that succeeded."""
        return self.moments.n

    def _column(self, column: int | None = None) -> int:
        term = FINE if self.is_coarsest else DIFFERENCE
        return term if column is None else column

    def mean(self, column: int | None = None) -> float:
        return float(self.moments.mean[self._column(column)])

    def shape(self, column: int | None = None) -> DistributionShape:
        """Return the variance, skewness and kurtosis of one call."""
        return moments.basis(len(COLUMNS)).marginal(self.moments, self._column(column))

    def variance(self, column: int | None = None) -> float:
        return self.shape(column).variance

    def stderr(self) -> float:
        """Return the standard error of the mean of this level's term."""
        return sqrt(self.variance() / self.n)

    def variance_error(self, column: int | None = None) -> float:
        """Return the relative standard error of the sample variance, which is infinite if nothing varied."""
        shape = self.shape(column)
        return sqrt(max(shape.kurtosis - 1, 0.0) / self.n) if shape.variance else inf

    def group_errors(self) -> Array:
        """Return each pairing group's contribution to the sampling error of this level's term."""
        return np.asarray((self.group_sums[self._column()] - self.group_counts * self.mean()) / self.n)


class LevelExtension(NamedTuple):
    """The setting of a stage: more calls at one level, with equally many in each pairing group."""

    level: LevelSummary  # as it stood before the stage
    calls: int  # to add
    is_paired: bool = False  # whether a sweep needs the sums by pairing group

    def call_indices(self, row_indices: Array) -> Array:
        """Return the index, among all the level's calls, of each of these rows of the stage.

        The stage's rows come group by group, so that each group is one batch of the stage's summary.
        """
        group, place = np.divmod(row_indices, self.calls // PAIRING_GROUPS)
        return np.asarray(self.level.calls + place * PAIRING_GROUPS + group)


def extend_level(sample: StageSample[LevelExtension]) -> LevelSummary:
    """Return the summary of a stage's level, with the stage's rows so far merged into it."""
    before = sample.setting.level
    counts, sums = before.group_counts.copy(), before.group_sums.copy()
    if groups := sample.summary.batches:
        counts[: len(groups.n)] += groups.n
        sums[:, : len(groups.n)] += groups.n * groups.mean
    merged = sample.layout.basis.merge(before.moments, sample.summary.moments)
    return LevelSummary(before.number, before.calls + sample.row_count, merged, counts, sums)


def fit_variance_decay(consecutive: Sequence[LevelSummary]) -> DecayRate | None:
    """Fit variance = c * 2 ** (-rate * level) to consecutive levels. Return None unless two have varied."""
    variances = np.array([level.variance() for level in consecutive])
    relative_errors = [level.variance_error() if level.variance() else 0.0 for level in consecutive]
    return decay.fit_rate(variances, variances * relative_errors)


_LEVEL = record(
    "level",
    LevelSummary,
    number=INTEGER,
    calls=INTEGER,
    moments=MOMENTS,
    group_counts=ARRAY,
    group_sums=ARRAY,
)
_EXTENSION = record(
    "extension", LevelExtension, level=_LEVEL, calls=INTEGER, paired=attribute("is_paired", FLAG)
)
SCHEMAS = StageSchemas(setting=_EXTENSION, result=_LEVEL)
