"""What is known of each level. A stage extends one level, and its result is that level as it then stands."""

from collections.abc import Sequence
from math import inf, sqrt
from typing import NamedTuple

import numpy as np

from distsim.engine.stages import summary
from distsim.engine.stages.evidence import Sample
from distsim.engine.stages.summary import Layout
from distsim.stats import Array, decay, moments
from distsim.stats.decay import Decay
from distsim.stats.moments import Moments, Shape

VALUE = "value"
ROW = ("difference", "fine", "coarse")
DIFFERENCE, FINE, COARSE = range(len(ROW))
# Call i of any level is in group i % GROUPS. Scenarios with different counts still pair group by group.
GROUPS = 16
FIRST_CALLS = (128, 64, 32)  # at the levels that every run has; two differences are the fewest with a rate


class Level(NamedTuple):
    number: int
    calls: int  # with those that failed
    moments: Moments
    group_counts: Array  # these two, in a sweep
    group_sums: Array  # by output and group
    is_coarsest: bool = False  # of those in use, so that its term of the sum is the fine value itself

    @property
    def n(self) -> int:
        return self.moments.n

    @property
    def _term(self) -> int:
        return FINE if self.is_coarsest else DIFFERENCE

    def mean(self, output: int | None = None) -> float:
        """By default, of its term of the sum; likewise the next two."""
        return float(self.moments.mean[self._term if output is None else output])

    def shape(self, output: int | None = None) -> Shape:
        return moments.basis(len(ROW)).marginal(self.moments, self._term if output is None else output)

    def group_errors(self) -> Array:
        """Each group's part in the error of its term's mean."""
        return np.asarray((self.group_sums[self._term] - self.group_counts * self.mean()) / self.n)

    def variance_error(self, output: int | None = None) -> float:
        """The standard error of a variance, relative to it."""
        shape = self.shape(output)
        return sqrt(max(shape.kurtosis - 1, 0.0) / self.n) if shape.variance else inf


def empty(number: int) -> Level:
    nothing = moments.basis(len(ROW)).reduce(np.empty((len(ROW), 0)))
    return Level(number, 0, nothing, np.zeros(GROUPS), np.zeros((len(ROW), GROUPS)))


class Extension(NamedTuple):
    """A stage: more calls at one level, as many in each group."""

    level: Level  # before it
    calls: int
    is_paired: bool

    def call_indices(self, rows: Array) -> Array:
        """The rows come group by group, so that each group is one batch of the summary."""
        group, place = np.divmod(rows, self.calls // GROUPS)
        return np.asarray(self.level.calls + place * GROUPS + group)

    def layout(self) -> Layout:
        batch_size = self.calls // GROUPS if self.is_paired else 0
        return Layout(len(ROW), batch_size=batch_size, leaf=summary.leaf_for(len(ROW)))


def extended(sample: Sample[Extension]) -> Level:
    before, groups = sample.setting.level, sample.summary.batches
    counts, sums = before.group_counts.copy(), before.group_sums.copy()
    if groups:
        counts[: len(groups.n)] += groups.n
        sums[:, : len(groups.n)] += groups.n * groups.mean
    merged = sample.layout.basis.merge(before.moments, sample.summary.moments)
    return Level(before.number, before.calls + sample.taken, merged, counts, sums)


def variance_decay(consecutive: Sequence[Level]) -> Decay | None:
    variances = np.array([level.shape().variance for level in consecutive])
    errors = [level.variance_error() if level.shape().variance else 0.0 for level in consecutive]
    return decay.fit(variances, variances * errors)
