"""What is known of each level. A stage extends one level, and its result is that level as it then stands."""

from collections.abc import Callable, Sequence
from math import copysign, inf, log2, sqrt
from typing import NamedTuple

import numpy as np

from distsim.engine.stages import summary
from distsim.engine.stages.evidence import Evidence, Sample
from distsim.engine.stages.summary import Layout
from distsim.stats import Array, batches, decay, moments
from distsim.stats.batches import Batches
from distsim.stats.decay import Decay
from distsim.stats.moments import Moments, Shape

VALUE = "value"
ROW = ("difference", "fine", "coarse")
DIFFERENCE, FINE, COARSE = range(len(ROW))
# Call i of any level is in group i % GROUPS. Scenarios with different counts still pair group by group.
GROUPS = 16
FIRST_CALLS = (128, 64, 32)  # at the levels that every run has; two differences are the fewest with a rate
_FEWEST_SUCCESSES = 8  # a level with fewer says nothing of its variance, and is not used


class Level(NamedTuple):
    number: int
    calls: int  # with those that failed
    moments: Moments
    group_counts: Array  # these two, in a sweep
    group_sums: Array

    @property
    def n(self) -> int:
        return self.moments.n

    def mean(self, output: int = DIFFERENCE) -> float:
        return float(self.moments.mean[output])

    def shape(self, output: int = DIFFERENCE) -> Shape:
        return moments.basis(len(ROW)).marginal(self.moments, output)

    def variance_error(self) -> float:
        """The standard error of the differences' variance, relative to it."""
        shape = self.shape()
        return sqrt(max(shape.kurtosis - 1, 0.0) / self.n) if shape.variance else inf


def empty(number: int) -> Level:
    nothing = moments.basis(len(ROW)).reduce(np.empty((len(ROW), 0)))
    return Level(number, 0, nothing, np.zeros(GROUPS), np.zeros(GROUPS))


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
        sums[: len(groups.n)] += groups.n * groups.mean[DIFFERENCE]
    merged = sample.layout.basis.merge(before.moments, sample.summary.moments)
    return Level(before.number, before.calls + sample.count, merged, counts, sums)


def variance_decay(consecutive: Sequence[Level]) -> Decay | None:
    variances = np.array([level.shape().variance for level in consecutive])
    errors = [level.variance_error() if level.shape().variance else 0.0 for level in consecutive]
    return decay.fit(variances, variances * errors)


class Hierarchy(NamedTuple):
    """The levels in use, from 0 on."""

    levels: list[Level]
    costs: Array  # of one call at each
    next_cost: float  # infinite if there is no finer level
    failed: int | None  # the level at which nearly every call failed and was skipped
    calls: int  # in all, with those that failed

    @classmethod
    def of(cls, evidence: Evidence[Extension, Level], cost: Callable[[int], float]) -> "Hierarchy":
        latest = {level.number: level for level in evidence.finished.results}
        failed = next((number for number, level in latest.items() if level.n < _FEWEST_SUCCESSES), None)
        if evidence.sample:
            latest[evidence.sample.setting.level.number] = extended(evidence.sample)
        used = [level for level in latest.values() if level.n >= _FEWEST_SUCCESSES]
        costs = np.array([cost(level.number) for level in used])
        next_cost = cost(len(used)) if failed is None else inf
        return cls(used, costs, next_cost, failed, sum(level.calls for level in latest.values()))

    @property
    def counts(self) -> Array:
        return np.array([level.n for level in self.levels], dtype=float)

    @property
    def total(self) -> float:
        return sum(level.mean() for level in self.levels)

    @property
    def low(self) -> float:
        """Of the fine values; likewise ``high``."""
        return min(float(level.moments.low[FINE]) for level in self.levels)

    @property
    def high(self) -> float:
        return max(float(level.moments.high[FINE]) for level in self.levels)

    @property
    def cost_rate(self) -> float:
        return log2(self.costs[-1] / self.costs[-2])

    def pairing(self) -> Batches:
        """Each group's part in the error of the total."""
        parts = [(level.group_sums - level.group_counts * level.mean()) / level.n for level in self.levels]
        return batches.singletons(np.sum(parts, axis=0))


class Bias(NamedTuple):
    """Of the finest level."""

    size: float
    stderr: float
    ratio: float  # of each further level's bias to the one before
    has_known_sign: bool  # False if the means have lately changed sign

    @property
    def reach_down(self) -> float:
        """How far below the estimate it may put the truth; likewise ``reach_up``."""
        return max(self.size, 0.0) if self.has_known_sign else abs(self.size)

    @property
    def reach_up(self) -> float:
        return max(-self.size, 0.0) if self.has_known_sign else abs(self.size)

    def beyond_noise(self) -> "Bias":
        size = sqrt(max(self.size * self.size - self.stderr * self.stderr, 0.0))
        return self._replace(size=copysign(size, self.size))


class Fit(NamedTuple):
    """What the estimator makes of a hierarchy."""

    variances: Array  # of one difference at each level, with their lower bounds
    bias: Bias
    bias_decay: Decay | None
    variance_decay: Decay | None

    @property
    def has_variances(self) -> bool:
        """False if nothing has varied, or a float cannot hold them."""
        return bool(((self.variances > 0) & (self.variances < inf)).all())
