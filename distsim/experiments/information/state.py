"""This module holds what a run has found out about the value of learning each subset of the inputs.

Each subset's estimate rests on its largest round of Sobol points so far, together with any later rounds that
added randomizations to it. The state is all that is kept between rounds, so a checkpoint stores it. An
option's regret, here, is how far its net benefit falls short of the best option's.
"""

from typing import NamedTuple

import numpy as np

from distsim.engine.schema import (
    ARRAY,
    FLAG,
    INTEGER,
    REAL,
    attribute,
    optional,
    record,
    sequence,
    with_default,
)
from distsim.engine.stages.estimator import StageSchemas
from distsim.engine.stages.evidence import StageSample
from distsim.experiments.information import regrets
from distsim.experiments.information.design import EvppiRound, LoopSizes, RoundPlan
from distsim.experiments.information.regrets import BENEFIT, LARGEST, LOWER, STATISTIC_COUNT, UPPER
from distsim.experiments.information.subsets import ALL_INPUTS, InputSubsets
from distsim.experiments.shared.uncertain import kept_calls, round_summary
from distsim.experiments.shared.uncertain.kept_calls import KeptRound
from distsim.experiments.shared.uncertain.round_summary import RoundSummary
from distsim.stats import Array, rounding

# More calls reach further into an ordinary tail. A judgement: up to this multiple of the largest value in
# EVPI's calls, a larger one is put down to that, and not to a rare event.
_ORDINARY_TAIL_FACTOR = 2
_LEVEL_STDS = 3  # a net benefit's magnitude is taken as its mean plus this many standard deviations
_SINGLE_ULPS = 16  # of rounding in single precision; no fit tells a real gain apart here, so they are few


class EarlierGap(NamedTuple):
    """The gap between a subset's two bounds in an earlier round, which shows how fast the gap closes."""

    inner: int  # the calls in each copy of that round's inner means
    gap: float


class SubsetSummary(NamedTuple):
    """The summary of the rounds that one subset's estimate rests on."""

    loops: LoopSizes
    summary: RoundSummary  # of the statistics that `regrets.py` lists, with an output for each option
    rounds: tuple[int, ...]  # their numbers
    earlier_gap: EarlierGap | None = None  # from the last round that had fewer inner calls

    @property
    def points(self) -> int:
        return self.summary.rows * self.loops.points_per_row

    @property
    def calls(self) -> int:
        return self.summary.rows * self.loops.calls_per_row

    @property
    def draws(self) -> int:
        """Return the draws of an unlearnt input. An orthogonal array makes one for each point and copy."""
        return 2 * self.points if self.loops.is_shared else self.calls

    @property
    def upper_weight(self) -> float:
        return regrets.upper_weight(self.loops.is_shared)


class PooledSummary(NamedTuple):
    """The summary that ``cross_fit.py`` makes for one subset, in which each call of the run is a row."""

    summary: RoundSummary  # with a pool in the place of each randomization
    points: int  # the fewest distinct values that any coordinate took
    upper_weight: float  # of the upper bound, in the estimate
    rounds: tuple[int, ...] = ()  # the same for all the subsets, since they share their calls

    @property
    def draws(self) -> int:
        return self.points


class RegretJumps(NamedTuple):
    """The sizes of rare jumps in each option's regret, as arrays of shape (options,).

    One subset's calls may have missed a jump that another's have met, so every interval allows for it.
    """

    per_call: Array  # the largest regret in any one call
    per_point: Array  # how far the regret of a whole outer point may jump
    unexplained: Array  # how far `per_call` exceeds what an ordinary tail of EVPI's own calls would reach


class EvppiState(NamedTuple):
    """The results of a run's rounds so far, and the rounds that it has planned."""

    by_subset: tuple[SubsetSummary | None, ...]  # None for a subset that has had no round yet
    largest_regret: Array = np.zeros(1)  # of each option, in any one call of any round
    pending: RoundPlan = ()
    kept: tuple[KeptRound, ...] = ()  # the calls of all the rounds that kept them

    @property
    def summaries(self) -> dict[int, SubsetSummary]:
        """Return the summaries of the subsets that have one, by the subsets' numbers."""
        return {k: summary for k, summary in enumerate(self.by_subset) if summary}

    def jumps(self) -> RegretJumps:
        """Return the jumps that the intervals must allow for. EVPI must already have had a round."""
        evpi = self.summaries[ALL_INPUTS].summary
        unexplained = np.maximum(self.largest_regret - _ORDINARY_TAIL_FACTOR * evpi.high[LARGEST], 0.0)
        per_point = np.maximum(np.sqrt(evpi.squared_jump[UPPER]), unexplained)
        return RegretJumps(self.largest_regret, per_point, unexplained)

    def without_rounding(self) -> "EvppiState":
        """Return the state with no regret for any option that has only ever lost by rounding error."""
        evpi = self.summaries[ALL_INPUTS].summary
        levels = np.abs(evpi.means[BENEFIT]).max(axis=1) + _LEVEL_STDS * np.sqrt(evpi.variance[BENEFIT])
        is_rounding = [
            regret > 0 and rounding.is_rounding_error(np.array([regret, -regret]), level, _SINGLE_ULPS)
            for regret, level in zip(self.largest_regret.tolist(), levels.tolist(), strict=True)
        ]
        if not any(is_rounding):
            return self
        is_cleared = np.outer(np.arange(STATISTIC_COUNT) != BENEFIT, is_rounding)
        by_subset = tuple(
            subset and subset._replace(summary=subset.summary.cleared(is_cleared))
            for subset in self.by_subset
        )
        return self._replace(
            by_subset=by_subset, largest_regret=np.where(is_rounding, 0.0, self.largest_regret)
        )

    def updated(
        self, sample: StageSample[RoundPlan] | None, subsets: InputSubsets, is_finished: bool
    ) -> "EvppiState":
        """Return the state with the rows of the present round taken in.

        An unfinished round counts only if it is a subset's first, or has outgrown the one it is to replace.
        """
        if sample is None:
            return self
        round_ = sample.setting[0]
        summary = round_summary.summarize(sample, round_.is_extension, subsets.prior.has_heavy_tail())
        if summary is None:
            return self
        by_subset = list(self.by_subset)
        largest_regret = self.largest_regret
        for position, k in enumerate(round_.subsets):
            statistics = slice(position * STATISTIC_COUNT, (position + 1) * STATISTIC_COUNT)
            new = SubsetSummary(round_.loops, summary.select(statistics), (round_.number,))
            largest_regret = np.maximum(largest_regret, new.summary.high[LARGEST])
            old = by_subset[k]
            if old is None:
                by_subset[k] = new
            elif round_.is_extension and is_finished:
                extended = old.summary.extended_by(new.summary)
                by_subset[k] = old._replace(summary=extended, rounds=old.rounds + new.rounds)
            elif not round_.is_extension and (is_finished or new.calls > old.calls):
                by_subset[k] = new._replace(earlier_gap=_earlier_gap(old, new.loops.inner))
        return self._replace(by_subset=tuple(by_subset), largest_regret=largest_regret)


def _earlier_gap(old: SubsetSummary, new_inner: int) -> EarlierGap | None:
    """Return the gap to remember when a round with ``new_inner`` inner calls replaces ``old``."""
    if new_inner > old.loops.inner:
        mean, _ = old.summary.pooled()
        return EarlierGap(old.loops.inner, float(mean[UPPER].min() - mean[LOWER].min()))
    return old.earlier_gap if new_inner == old.loops.inner else None


# A checkpoint stores the plan in progress and the state. The keywords are its keys.
_LOOPS_SCHEMA = record(
    "loops", LoopSizes, points=attribute("outer", INTEGER), inner=INTEGER, tiled=attribute("is_shared", FLAG)
)
_ROUND_SCHEMA = record(
    "information round",
    EvppiRound,
    questions=attribute("subsets", sequence(INTEGER)),
    split=attribute("loops", _LOOPS_SCHEMA),
    sets=attribute("randomizations", INTEGER),
    adds=attribute("is_extension", FLAG),
    number=INTEGER,
    first_call=INTEGER,
    may_keep_calls=with_default(FLAG, False),
)
_SUBSET_SCHEMA = record(
    "measured question",
    SubsetSummary,
    split=attribute("loops", _LOOPS_SCHEMA),
    sets=attribute("summary", round_summary.SCHEMA),
    rounds=sequence(INTEGER),
    before=attribute("earlier_gap", optional(record("gap", EarlierGap, inner=INTEGER, gap=REAL))),
)
_STATE_SCHEMA = record(
    "knowledge",
    EvppiState,
    measured=attribute("by_subset", sequence(optional(_SUBSET_SCHEMA))),
    largest=attribute("largest_regret", ARRAY),
    agenda=attribute("pending", sequence(_ROUND_SCHEMA)),
    kept=kept_calls.SCHEMA,
)
SCHEMAS = StageSchemas(setting=sequence(_ROUND_SCHEMA), result=_STATE_SCHEMA)
