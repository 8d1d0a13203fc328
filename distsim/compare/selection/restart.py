"""This module runs the elimination phase again for a selection whose scenarios have changed.

The earlier decisions cannot stand. Their bounds were computed for another number of scenarios, and one that
has been dropped may have eliminated the one that is now the best. So the rounds are planned and analyzed from
the start, by the usual ``EliminationEstimator``, and the guarantee is that of a new selection. But a round
takes its batches from the bank (bank.py), and the engine's stages make only those that the bank lacks.
"""

from dataclasses import dataclass, replace
from math import ceil, inf
from typing import NamedTuple

import numpy as np

from distsim.compare.selection import elimination
from distsim.compare.selection.allocation import TimeLimitProjection
from distsim.compare.selection.bank import BANK_SCHEMA, BatchBank
from distsim.compare.selection.estimators import EliminationEstimator, EliminationEvidence, latest_state
from distsim.compare.selection.samplers import EliminationSampler
from distsim.compare.selection.state import SCHEMAS, SelectionRound, SelectionState, scenario_mask
from distsim.engine.analysis import Analysis
from distsim.engine.failures import FailureLog
from distsim.engine.policies import FailurePolicy
from distsim.engine.rule import StoppingRule
from distsim.engine.runner import RunContext
from distsim.engine.schema import INTEGER, REAL, PlainData, attribute, optional, record
from distsim.engine.stages.checkpoint import checkpoint_schema
from distsim.engine.stages.estimator import Estimator, StageSchemas
from distsim.engine.stages.evidence import Evidence, FinishedStages
from distsim.engine.stages.runner import StageRunner
from distsim.engine.stages.stage import InterimAnalyses, RowCost, Stage
from distsim.engine.stages.summary import SummaryLayout
from distsim.errors import Failure
from distsim.models.outputs import Names, undefined_positions
from distsim.stats import Array


class RestartState(NamedTuple):
    """The state of an elimination phase that draws on a bank."""

    bank: BatchBank
    selection: SelectionState | None = None  # None until the first round has been analyzed
    # The next three are the totals of the analyzed rounds, whenever their replications were made.
    rows: int = 0
    successes: int = 0
    cost: float = 0.0
    next_round: SelectionRound | None = None  # it waits for batches that the bank lacks
    later_rows: float = 0.0  # projected for the rounds after that

    def evidence(self) -> EliminationEvidence:
        """Return the evidence of a new selection that has made the same rounds."""
        results = (self.selection,) if self.selection else ()
        rounds = len(self.selection.rounds) if self.selection else 0
        finished = FinishedStages(results, rounds, self.rows, self.successes, self.cost)
        return Evidence(None, finished, None, None, self.cost)


_STATE_SCHEMA = record(
    "restart",
    RestartState,
    bank=BANK_SCHEMA,
    standings=attribute("selection", optional(SCHEMAS.result)),
    rows=INTEGER,
    successes=INTEGER,
    cost=REAL,
    next_round=optional(SCHEMAS.setting),
    later_rows=REAL,
)
RESTART_SCHEMAS = StageSchemas(SCHEMAS.setting, _STATE_SCHEMA)

_RestartEvidence = Evidence[SelectionRound, RestartState]
_RestartRunner = StageRunner[SelectionRound, RestartState]


def as_new_selection(evidence: _RestartEvidence) -> EliminationEvidence:
    """Return the evidence in which the rounds are what is finished, and not the stages that fill a bank."""
    rounds = evidence.finished.results[0].evidence()
    cost = rounds.cost + (evidence.cost - evidence.finished.cost)
    return rounds._replace(names=evidence.names, stage=evidence.stage, sample=evidence.sample, cost=cost)


class _PaceOfNewRows(TimeLimitProjection):
    """A projection that goes by the replications that were made, since those from the bank take no time."""

    def __init__(self, projection: TimeLimitProjection, new_rows: int) -> None:
        self._projection = projection
        self._new_rows = new_rows

    def rows_left(self, rows_done: int) -> float | None:
        return self._projection.rows_left(self._new_rows)


@dataclass(frozen=True)
class RestartEstimator(Estimator[SelectionRound, RestartState]):
    """The estimator whose stages fill the bank for the rounds that ``inner`` plans."""

    inner: EliminationEstimator
    slots: Array  # of each scenario

    intrinsic_limit = EliminationEstimator.intrinsic_limit
    analysis_needs = EliminationEstimator.analysis_needs

    @property
    def failure_policy(self) -> FailurePolicy:
        return self.inner.failure_policy

    def schemas(self) -> StageSchemas[SelectionRound, RestartState]:
        return RESTART_SCHEMAS

    def check(self, evidence: _RestartEvidence, rule: StoppingRule) -> None:
        if evidence.finished.results:
            self.inner.check(as_new_selection(evidence), rule)

    def layout(self, setting: SelectionRound, names: Names, rule: StoppingRule) -> SummaryLayout:
        return self.inner.layout(setting, names, rule)

    def with_run_index(self, failure: Failure, setting: SelectionRound, rows_before: int) -> Failure:
        return self.inner.with_run_index(failure, setting, rows_before)

    def estimate(self, evidence: _RestartEvidence, rule: StoppingRule) -> Analysis:
        return self.inner.estimate(as_new_selection(evidence), rule)

    def next_stage(self, evidence: _RestartEvidence, rule: StoppingRule) -> Stage[SelectionRound] | None:
        """Return the part of the next round that the scenarios with the fewest replications lack."""
        (state,) = evidence.finished.results
        round_ = state.next_round
        if round_ is None:
            return None
        banked = state.bank.replications(self.slots[round_.scenarios])
        start = int(banked.min())
        part = round_._replace(mask=scenario_mask(round_.scenarios[banked == start]), start=start)
        rows = part.rows_per_scenario * len(part.scenarios)
        later_rows = int(np.maximum(round_.stop - banked, 0).sum()) - rows + state.later_rows
        cost = RowCost(output=self.inner.samplers.cost_output)
        return Stage(part, rows, cost, InterimAnalyses.NEVER, later_cost=later_rows)

    def results_after_stage(self, evidence: _RestartEvidence, rule: StoppingRule) -> tuple[RestartState]:
        (state,) = evidence.finished.results
        assert evidence.sample is not None
        state = state._replace(bank=state.bank.with_sample(evidence.sample, self.slots))
        return (self.advance(state, rule, evidence.finished.rows + evidence.sample.row_count),)

    def advance(self, state: RestartState, rule: StoppingRule, new_rows: int) -> RestartState:
        """Analyze rounds until the phase is over, or the bank lacks part of the next.

        ``new_rows`` is how many replications have been made since the restart.
        """
        time_limit = _PaceOfNewRows(self.inner.time_limit, new_rows)
        timed = replace(self, inner=replace(self.inner, time_limit=time_limit))
        while True:
            if state.next_round is None:
                state = timed._with_next_round(state, rule)
            if not self._is_next_round_banked(state):
                return state
            state = self._analyze_next_round(state, rule)

    def _is_next_round_banked(self, state: RestartState) -> bool:
        round_ = state.next_round
        return bool(round_ and state.bank.replications(self.slots[round_.scenarios]).min() >= round_.stop)

    def _with_next_round(self, state: RestartState, rule: StoppingRule) -> RestartState:
        """Plan the next round, if there is to be one. A time limit cannot shorten one that takes no time."""
        if rule.seconds:
            untimed = self._with_next_round(state, replace(rule, seconds=None))
            if self._is_next_round_banked(untimed):
                return untimed
        stage = self.inner.next_stage(state.evidence(), rule)
        if stage is None:
            return state
        round_ = self._fit_to_bank(stage.setting, state, rule)
        return state._replace(next_round=round_, later_rows=stage.later_cost)

    def _fit_to_bank(
        self, round_: SelectionRound, state: RestartState, rule: StoppingRule
    ) -> SelectionRound | None:
        """Give a round the bank's batches, which cannot be split. Return None if a limit allows not one.

        They are the round's own batches unless the schedule of rounds has changed, as a limit can make it.
        """
        run = state.bank.run_of_batches(round_.start)
        if run is None:
            return round_
        size, run_end = run
        remaining = self.inner.remaining_rows(state.evidence(), rule)
        room = remaining.rows // (size * len(round_.scenarios)) if remaining.rows < inf else inf
        batch_count = min(ceil(round_.rows_per_scenario / size), room if remaining.is_exact else inf)
        stop = int(min(round_.start + batch_count * size, run_end))
        if stop == round_.start:
            return None
        is_past_first_stage = bool(state.selection and state.selection.first_stage_size)
        if stop > round_.elimination_at or (is_past_first_stage and round_.stop == round_.elimination_at):
            round_ = round_._replace(elimination_at=stop)
        return round_._replace(stop=stop, batch_size=size)

    def _analyze_next_round(self, state: RestartState, rule: StoppingRule) -> RestartState:
        """Make the interim analysis of a round that the bank has, and add the round to the totals."""
        round_, objective, samplers = state.next_round, self.inner.objective, self.inner.samplers
        assert round_ is not None
        batches = state.bank.history(self.slots[round_.scenarios], round_.start, round_.stop)
        before = state.selection or elimination.initial_state(batches, objective, rule.confidence)
        selection = elimination.analyze_round(before, round_, batches, objective)
        rows = successes = round_.rows_per_scenario * len(round_.scenarios)
        names = samplers.output_names
        # Only an output that every call defines tells how many calls succeeded.
        if len(undefined_positions(samplers.estimator.options.undefined, names)) < len(names):
            successes = int(batches.counts.max(axis=0).sum())
        cost = float(batches.sums[names.index(samplers.cost_output)].sum() if samplers.cost_output else rows)
        selection = selection._replace(other_removed=())  # the bank has their histories
        return RestartState(
            state.bank, selection, state.rows + rows, state.successes + successes, state.cost + cost
        )


def create_runner(
    sampler: EliminationSampler,
    inner: EliminationEstimator,
    context: RunContext,
    slots: Array,
    bank: BatchBank,
) -> _RestartRunner:
    """Return the runner of an elimination phase that draws on this bank. ``slots`` has each scenario's."""
    runner = StageRunner(sampler, RestartEstimator(inner, slots), context)
    _set_state(runner, RestartState(bank))
    return runner


def use_bank(runner: _RestartRunner, rule: StoppingRule) -> None:
    """Analyze the rounds that need no new replication. Call this before the runner starts under this rule."""
    evidence, estimator = runner.evidence(), runner.estimator
    assert isinstance(estimator, RestartEstimator)
    estimator.check(evidence, rule)
    if evidence.stage is None:
        _set_state(runner, estimator.advance(evidence.finished.results[0], rule, evidence.finished.rows))


def _set_state(runner: _RestartRunner, state: RestartState) -> None:
    """Give a runner that is between stages this state as its one result."""
    schema = checkpoint_schema(RESTART_SCHEMAS)
    checkpoint = schema.decode(runner.state())
    checkpoint.state.finished = checkpoint.state.finished._replace(results=(state,))
    runner.restore(schema.encode(checkpoint))


class StoredElimination(NamedTuple):
    """The work of an elimination phase whose scenarios were others."""

    bank: BatchBank
    failures: FailureLog
    notes: tuple[str, ...]
    lost_slots: Array  # whose replications were not stored


def read_elimination(
    stored: PlainData, slots: Array, empty: BatchBank, was_restart: bool
) -> StoredElimination:
    """Put all the batches of a stored runner into a bank. ``slots`` are those of its scenarios."""
    lost_slots = slots[:0]
    if was_restart:
        notes, failures, sampled = checkpoint_schema(RESTART_SCHEMAS).decode(stored)
        bank = sampled.finished.results[0].bank.with_room_for(len(empty.lengths))
        sample = sampled.evidence().sample
    else:
        notes, failures, first_sampled = checkpoint_schema(SCHEMAS).decode(stored)
        evidence = first_sampled.evidence()
        bank, sample = empty, evidence.sample
        if state := latest_state(evidence):
            bank = bank.with_state(state, slots)
            counts = state.estimates.n
            lost_slots = slots[np.flatnonzero(bank.replications(slots[: len(counts)]) < counts)]
    return StoredElimination(bank.with_sample(sample, slots) if sample else bank, failures, notes, lost_slots)
