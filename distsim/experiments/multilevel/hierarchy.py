"""This module gathers the latest summary of every level, and chooses the level that the estimate starts from.

The estimate is the mean output at the coarsest level in use, plus the mean of fine - coarse at each later
one. Leaving out unstable first levels is distsim's own rule.
"""

from collections.abc import Callable, Sequence
from math import inf, log2, sqrt
from typing import NamedTuple

import numpy as np

from distsim.engine.stages.evidence import Evidence
from distsim.experiments.multilevel.levels import FINE, MIN_LEVELS, LevelExtension, LevelSummary, extend_level
from distsim.stats import Array, batches
from distsim.stats.batches import Batches

MultilevelEvidence = Evidence[LevelExtension, LevelSummary]

_MIN_SUCCESSES = 8  # A level with fewer successful calls says nothing of its variance, and is not used.
# The rates are fitted to this many levels. More would be less noisy, but the first levels may be too coarse
# to follow any law.
_RECENT_LEVELS = 4
# A later start must be this many times cheaper, which is far more than rough variances suggest by chance.
_MIN_SAVING_TO_SKIP = 8


class LevelHierarchy(NamedTuple):
    """The levels of a multilevel run as they now stand, with their costs."""

    levels: list[LevelSummary]  # those in use, from the coarsest to the finest
    skipped: list[LevelSummary]  # still coarser ones, which would add more noise than they save
    costs: Array  # of one call at each of `levels`
    next_cost: float  # of one call at the next finer level; infinite if there is none
    failed_level: int | None  # the level at which nearly every call failed, if any
    total_calls: int  # at all levels, including failed calls and unused levels

    @classmethod
    def from_evidence(cls, evidence: MultilevelEvidence, cost: Callable[[int], float]) -> "LevelHierarchy":
        """Build the hierarchy from the finished stages and the one in progress."""
        latest = {level.number: level for level in evidence.finished.results}
        failed_level = next((number for number, level in latest.items() if level.n < _MIN_SUCCESSES), None)
        if evidence.sample:
            latest[evidence.sample.setting.level.number] = extend_level(evidence.sample)
        usable = [level for level in latest.values() if level.n >= _MIN_SUCCESSES]
        costs = np.array([cost(level.number) for level in usable])
        coarsest = _choose_coarsest_level(usable, costs)
        return cls(
            levels=[level._replace(is_coarsest=level.number == coarsest) for level in usable[coarsest:]],
            skipped=usable[:coarsest],
            costs=costs[coarsest:],
            next_cost=cost(len(usable)) if failed_level is None else inf,
            failed_level=failed_level,
            total_calls=sum(level.calls for level in latest.values()),
        )

    def next_level(self) -> LevelSummary:
        """Return an empty summary for the level after the finest."""
        return LevelSummary.empty(len(self.skipped) + len(self.levels))

    @property
    def recent_levels(self) -> list[LevelSummary]:
        """Return the last few levels, to which rates are fitted. The coarsest level is never among them."""
        return self.levels[1:][-_RECENT_LEVELS:]

    @property
    def counts(self) -> Array:
        """Return the number of successful calls at each level in use."""
        return np.array([level.n for level in self.levels], dtype=float)

    @property
    def sum_of_means(self) -> float:
        """Return the telescoping sum, which is the point estimate."""
        return sum(level.mean() for level in self.levels)

    @property
    def output_range(self) -> float:
        """Return the widest range that the fine values have had within any one level."""
        return max(float(level.moments.high[FINE] - level.moments.low[FINE]) for level in self.levels)

    @property
    def cost_rate(self) -> float:
        """Return the power of 2 by which the cost of a call grew at the last level."""
        return log2(self.costs[-1] / self.costs[-2])

    def pairing_batches(self) -> Batches:
        """Return each pairing group's share of the sum's error. A sweep compares scenarios group by group."""
        return batches.singletons(np.sum([level.group_errors() for level in self.levels], axis=0))


def _choose_coarsest_level(levels: Sequence[LevelSummary], costs: Array) -> int:
    """Return the level to start from: 0, unless the first levels vary wildly, as an unstable scheme's do.

    For a fixed precision, the cost of a run is in proportion to the square of the sum of
    sqrt(variance * cost) over its levels. That sum is compared for each possible start.
    """
    terms = np.sqrt(np.array([level.variance() for level in levels]) * costs)
    fine_variances = [level.variance(FINE) for level in levels]
    sum_by_start = [terms.sum()]
    for start in range(1, len(levels) - MIN_LEVELS + 1):
        coarsest_term = sqrt(max(fine_variances[start:]) * costs[start])
        sum_by_start.append(coarsest_term + terms[start + 1 :].sum())
    best = int(np.argmin(sum_by_start))
    is_much_cheaper = 0 < sqrt(_MIN_SAVING_TO_SKIP) * sum_by_start[best] < sum_by_start[0]
    return best if is_much_cheaper else 0
