"""The levels that the estimate uses, taken together, and the figures that the estimator fits to them."""

from collections.abc import Callable, Sequence
from math import copysign, inf, log2, sqrt
from typing import NamedTuple

import numpy as np

from distsim.engine.stages.evidence import Evidence
from distsim.experiments.multilevel import levels
from distsim.experiments.multilevel.levels import DIFFERENCE, FINE, FIRST_CALLS, Extension, Level
from distsim.stats import Array, batches
from distsim.stats.batches import Batches
from distsim.stats.decay import Decay

_FEWEST_SUCCESSES = 8  # a level with fewer says nothing of its variance, and is not used
_RECENT_LEVELS = 4  # to which the rates are fitted; the first may be too coarse to follow any law
_WORTH_SKIPPING = 8  # times the cost: far more than rough variances could suggest by chance


class Hierarchy(NamedTuple):
    levels: list[Level]  # from the coarsest in use
    skipped: list[Level]  # coarser still, which would add more noise than they save
    costs: Array  # of one call at each of `levels`
    next_cost: float  # infinite if there is no finer level
    failed: int | None  # the level at which nearly every call failed and was skipped
    calls: int  # in all, with those that failed

    @classmethod
    def of(cls, evidence: Evidence[Extension, Level], cost: Callable[[int], float]) -> "Hierarchy":
        latest = {level.number: level for level in evidence.finished.results}
        failed = next((number for number, level in latest.items() if level.n < _FEWEST_SUCCESSES), None)
        if evidence.sample:
            latest[evidence.sample.setting.level.number] = levels.extended(evidence.sample)
        known = [level for level in latest.values() if level.n >= _FEWEST_SUCCESSES]
        costs = np.array([cost(level.number) for level in known])
        first = _coarsest_worth_using(known, costs)
        used = [level._replace(is_coarsest=level.number == first) for level in known[first:]]
        next_cost = cost(len(known)) if failed is None else inf
        return cls(
            used, known[:first], costs[first:], next_cost, failed, sum(one.calls for one in latest.values())
        )

    def next_level(self) -> Level:
        return levels.empty(len(self.skipped) + len(self.levels))

    @property
    def recent(self) -> list[Level]:
        """The last few of those that are differences."""
        return self.levels[1:][-_RECENT_LEVELS:]

    @property
    def counts(self) -> Array:
        return np.array([level.n for level in self.levels], dtype=float)

    @property
    def total(self) -> float:
        return sum(level.mean() for level in self.levels)

    @property
    def reach(self) -> float:
        """The widest range of the fine values within a level."""
        return max(float(level.moments.high[FINE] - level.moments.low[FINE]) for level in self.levels)

    @property
    def cost_rate(self) -> float:
        return log2(self.costs[-1] / self.costs[-2])

    def gap(self, variances: Array) -> float:
        """The mean square of fine - coarse at the last level, over the variance of the output itself.

        A difference may be too rare to have shown in few calls. So each of the last two levels gets one more
        call, with the largest difference lately seen, and the level before the last counts for half.
        """
        seen = [(one.moments.low[DIFFERENCE], one.moments.high[DIFFERENCE]) for one in self.recent]
        jump = float(np.abs(seen).max()) or self.reach
        before, last = (
            variance + level.mean() * level.mean() + jump * jump / level.n
            for variance, level in zip(variances[-2:], self.levels[-2:], strict=True)
        )
        output = max(level.shape(FINE).variance for level in self.levels[-len(FIRST_CALLS) :])
        return float(max(last, before / 2) / output) if 0 < output < inf else inf

    def pairing(self) -> Batches:
        """Each group's part in the error of the total."""
        return batches.singletons(np.sum([level.group_errors() for level in self.levels], axis=0))


def _coarsest_worth_using(known: Sequence[Level], costs: Array) -> int:
    """Level 0, unless the first levels are so wild, as an unstable scheme's are, that a later start pays.

    For a given precision, the cost goes like the square of the sum of sqrt(variance * cost) over the levels.
    """
    terms = np.sqrt([level.shape().variance for level in known] * costs)
    outputs = [level.shape(FINE).variance for level in known]
    starts = range(len(known) - len(FIRST_CALLS) + 1)
    sums = [sqrt(max(outputs[k:]) * costs[k]) + terms[k + 1 :].sum() if k else terms.sum() for k in starts]
    best = int(np.argmin(sums)) if sums else 0
    return best if best and 0 < sqrt(_WORTH_SKIPPING) * sums[best] < sums[0] else 0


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

    @property
    def half_width(self) -> float:
        """What it adds to the interval's."""
        return (self.reach_down + self.reach_up) / 2

    def beyond_noise(self) -> "Bias":
        size = sqrt(max(self.size * self.size - self.stderr * self.stderr, 0.0))
        return self._replace(size=copysign(size, self.size))


class Fit(NamedTuple):
    variances: Array  # of one call at each level, with their lower bounds
    bias: Bias
    bias_decay: Decay | None  # these two, over the recent levels
    variance_decay: Decay | None
    gap: float  # as `Hierarchy.gap`

    @property
    def has_variances(self) -> bool:
        """False if nothing has varied, or a float cannot hold them."""
        return bool(((self.variances > 0) & (self.variances < inf)).all())
