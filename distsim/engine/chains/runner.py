"""The runner of chains advances them in rounds. A round is the same range of steps for every chain.

A chain is a sequence of dependent steps, and a task is one chain's *segment* of a round. A round counts only
once every chain has finished it, so an analysis always sees chains of equal length. A position is a number of
steps of each chain. Rounds end at the *pause points*, where the sampler can stop a chain and later continue
it, except that a limit may cut the last round short.
"""

import heapq
from collections import deque
from dataclasses import dataclass, field
from math import inf
from typing import Generic, NamedTuple, NoReturn

from distsim._types import JsonObject
from distsim.engine.analysis import Analysis
from distsim.engine.chains.estimator import ChainEstimator, ChainEvidence
from distsim.engine.chains.sampler import (
    POSITION_COLUMNS,
    ChainSampler,
    ChainSegment,
    ChainState,
    SegmentResult,
)
from distsim.engine.runner import RunContext, Runner, SamplingEnd, WorkProgress
from distsim.engine.schema import INTEGER, TEXTS, PlainData, Schema, record, sequence
from distsim.engine.stopping import earliest_likely_stop
from distsim.engine.tasks import Task
from distsim.errors import Failure, InputError
from distsim.stats import Columns

# These let a chain run ahead of the others, while the driver holds few states. A slow model's rounds are
# single calls, and one of those may take many times as long as the rest.
_MAX_OPEN_ROUNDS, _MAX_OPEN_ROUNDS_IF_SLOW = 3, 64
_MAX_KEPT_STEPS = 2**17  # bounds the memory of a segment that returns every observation
_MAX_STEPS = 2**40  # keeps a segment finite when no task size is given
# If the count must grow by less than this factor, the next analysis may well be the last. No chain then runs
# past it, which trades some idle time against work that would be discarded.
_NEAR_STOP_GROWTH = 1.5

_SegmentTask = Task[ChainSegment[ChainState]]


@dataclass(frozen=True)
class ChainProcedure(Generic[ChainState]):
    """The sampler and the estimator that an experiment of chains hands to the engine."""

    sampler: ChainSampler[ChainState]
    estimator: ChainEstimator[ChainState]

    def runner(self, context: RunContext) -> "ChainRunner[ChainState]":
        return ChainRunner(self.sampler, self.estimator, context)


class _ChainsCheckpoint(NamedTuple, Generic[ChainState]):
    """The stored state of a run: its warnings, and every chain's state after ``position`` steps."""

    notes: tuple[str, ...]
    position: int
    chains: tuple[ChainState, ...]


def checkpoint_schema(chain: Schema[ChainState]) -> Schema[_ChainsCheckpoint[ChainState]]:
    """Return the schema of a whole run, given that of one chain's state."""
    return record("chained run", _ChainsCheckpoint, notes=TEXTS, position=INTEGER, chains=sequence(chain))


@dataclass
class _ChainRound(Generic[ChainState]):
    """A range of steps for every chain, and the results so far by chain number."""

    start: int
    stop: int
    results: dict[int, SegmentResult[ChainState]] = field(default_factory=dict)


class _TruncatedRound(NamedTuple, Generic[ChainState]):
    """The outcome of a last round that a limit ended between two pause points.

    It counts in the analysis but is never checkpointed, since a longer run must compute that block whole.
    """

    position: int
    chains: tuple[ChainState, ...]
    observations: list[Columns]


class ChainRunner(Runner[ChainSegment[ChainState], SegmentResult[ChainState]]):
    """The runner of a fixed number of chains. A task's size is its number of steps."""

    sampler: ChainSampler[ChainState]
    estimator: ChainEstimator[ChainState]
    merges_in_any_order = True

    def __init__(
        self, sampler: ChainSampler[ChainState], estimator: ChainEstimator[ChainState], context: RunContext
    ) -> None:
        super().__init__(sampler, estimator, context)
        if context.guard.skip:
            raise InputError(
                'on_error="skip" needs independent replications: a chain cannot go on past a failed step. '
                "Handle the failure inside the model."
            )
        self.notes.update(sampler.notes())
        self._position = 0  # the end of the last complete round
        self._chains = (sampler.first_state(),) * sampler.chains  # the states at that position
        self._truncated: _TruncatedRound[ChainState] | None = None
        self._open_rounds: deque[_ChainRound[ChainState]] = deque()
        # A heap with the position, the number and the state of each chain that is ready for its next segment.
        self._idle_chains: list[tuple[int, int, ChainState]] = []
        self._end = SamplingEnd(inf, "n")
        self._first_segment: ChainSegment[ChainState] | None = None  # the reproducibility check repeats it

    def analyze(self, final: bool = False, paired: bool = False) -> Analysis:
        """Analyze the chains as they stood at the end of the last round."""
        steps, chains = self._position, self._chains
        if self._truncated:
            steps, chains = self._truncated.position, self._truncated.chains
        stop_reason = self.reason if final else None
        return self.estimator.estimate(ChainEvidence(steps, chains, paired, stop_reason), self.rule)

    def provisional_observations(self) -> list[Columns]:
        return self._truncated.observations if self._truncated else []

    def state(self) -> PlainData:
        state = _ChainsCheckpoint(tuple(sorted(self.notes)), self._position, self._chains)
        return checkpoint_schema(self.sampler.schema()).encode(state)

    def restore(self, stored: PlainData) -> None:
        notes, self._position, self._chains = checkpoint_schema(self.sampler.schema()).decode(stored)
        self.notes = set(notes)

    def _begin(self) -> None:
        """Find where the limits end the chains, and check whether the present state meets the rule."""
        rule, position = self.rule, self._position
        chain_count = len(self._chains)
        self._check_n_covers(position * chain_count)
        by_n = inf if rule.n is None else rule.n // chain_count
        by_budget = inf if rule.budget is None else self.estimator.affordable_steps(rule.budget / chain_count)
        self._end = SamplingEnd(by_n, "n") if by_n <= by_budget else SamplingEnd(by_budget, "budget")
        self._truncated = None
        self._open_rounds.clear()
        self._idle_chains = [(position, chain, state) for chain, state in enumerate(self._chains)]
        if position and rule.sequential and self._is_analysis_due(position):
            self._interim_analysis(add_to_trace=False)
        if not self.reason and position >= self._end.position:
            self.reason = self._end.reason

    def _next_analysis(self, position: int) -> float:
        """Return the position of the next scheduled interim analysis, rounded up to a pause point."""
        due = self.estimator.interim_schedule(self.rule, self.context.traced, len(self._chains))(position)
        return due if due == inf else self.sampler.pause_points(int(due) - 1)[1]

    def _is_analysis_due(self, position: int) -> bool:
        previous_pause, _ = self.sampler.pause_points(position - 1)
        return self._next_analysis(previous_pause) == position

    def max_parallel_tasks(self) -> float:
        return len(self._chains)

    def progress(self) -> WorkProgress:
        """Return the steps of all the chains together."""
        chain_count = len(self._chains)
        end = self._end.position
        if self.rule.sequential:
            min_steps = self.estimator.min_count(self.rule) / chain_count
            for_tolerance = self._required_growth * max(self._position, 1)
            end = min(end, max(for_tolerance, min_steps, self._position))
        return WorkProgress(self._position * chain_count, end * chain_count)

    def next_task(self, size: float, slots: int, min_size: float = 0.0) -> _SegmentTask[ChainState] | None:
        """Return the next segment of the idle chain that is furthest behind."""
        if not self._idle_chains:
            return None
        start, chain, state = self._idle_chains[0]
        chain_round = self._round_starting_at(start) or self._open_round(start, size)
        if chain_round is None:
            return None
        heapq.heappop(self._idle_chains)
        segment = ChainSegment(self.context.seed, chain, start, chain_round.stop, state, self.context.keep)
        if self._first_segment is None:
            segment = self._first_segment = segment._replace(keep=True)
        return Task(segment, segment.stop - segment.start, self.context.guard)

    def _round_starting_at(self, start: int) -> _ChainRound[ChainState] | None:
        return next((chain_round for chain_round in self._open_rounds if chain_round.start == start), None)

    def _open_round(self, start: int, size: float) -> _ChainRound[ChainState] | None:
        """Open a round of about ``size`` steps, or return None if no chain should go past ``start`` yet."""
        max_rounds = _MAX_OPEN_ROUNDS if self.spare_rows is None else _MAX_OPEN_ROUNDS_IF_SLOW
        if start >= self._end.position or len(self._open_rounds) >= max_rounds:
            return None
        if self._open_rounds and self._may_stop_at(start) and self._is_analysis_due(start):
            return None
        max_steps = _MAX_KEPT_STEPS if self.context.keep else _MAX_STEPS
        wanted_stop = int(min(start + min(size, max_steps), self._next_analysis(start), self._end.position))
        last_pause, _ = self.sampler.pause_points(wanted_stop)
        _, first_pause = self.sampler.pause_points(start)
        stop = min(max(last_pause, first_pause), self._end.position)
        self._open_rounds.append(_ChainRound(start, int(stop)))
        return self._open_rounds[-1]

    def _may_stop_at(self, position: int) -> bool:
        """Return whether the tolerance may well be met by this position, so that no chain should pass it."""
        if not self.rule.sequential:
            return False
        if self.spare_rows is None:
            return self._required_growth < _NEAR_STOP_GROWTH
        min_steps = self.estimator.min_count(self.rule) / len(self._chains)
        return position >= max(earliest_likely_stop(self._position, self._required_growth), min_steps)

    def has_counted(self, task: _SegmentTask[ChainState]) -> bool:
        return task.work.stop <= self._position

    def position_of(self, task: _SegmentTask[ChainState]) -> tuple[int, int]:
        return task.work.chain, task.work.start

    def merge_result(self, task: _SegmentTask[ChainState], result: SegmentResult[ChainState]) -> None:
        """Free the chain for its next segment, and commit the rounds that are now complete."""
        segment = task.work
        chain_round = self._round_starting_at(segment.start)
        assert chain_round is not None
        if result.state is not None:
            if not self._position:
                self.estimator.check(result.state, self.rule)
            heapq.heappush(self._idle_chains, (segment.stop, segment.chain, result.state))
        chain_round.results[segment.chain] = result
        rounds = self._open_rounds
        while rounds and len(rounds[0].results) == len(self._chains) and not self.reason:
            self._commit(rounds.popleft())

    def _commit(self, chain_round: _ChainRound[ChainState]) -> None:
        """Count a round that every chain has finished, and end the run if the rule says so."""
        stop = chain_round.stop
        results = [chain_round.results[chain] for chain in range(len(self._chains))]
        states = self._states_or_raise(results)
        self.notes.update(*(result.notes for result in results))
        keep = self.context.keep  # the first segment has observations in any case
        observations = [result.observations for result in results if keep and result.observations]
        last_pause, _ = self.sampler.pause_points(stop)
        if last_pause == stop:
            self._position, self._chains = stop, states
            self.unstored.observations += observations
            if self._is_analysis_due(stop):
                self._interim_analysis(add_to_trace=True)
        else:
            self._truncated = _TruncatedRound(stop, states, observations)
        if not self.reason and stop >= self._end.position:
            self.reason = self._end.reason

    def _states_or_raise(self, results: list[SegmentResult[ChainState]]) -> tuple[ChainState, ...]:
        """Return the segments' final states. Raise for bad input, or else for the failure of lowest index."""
        for result in results:
            if result.input_error:
                raise InputError(result.input_error)
        if failures := [result.failure for result in results if result.failure]:
            raise self._fatal_error(min(failures, key=lambda failure: failure.index))
        return tuple(result.state for result in results if result.state is not None)

    def replace_crashed_task(self, task: _SegmentTask[ChainState], cause: str) -> NoReturn:
        """Raise ModelError, since a chain cannot skip a step."""
        segment = task.work
        error = f"{cause}, in chain {segment.chain} between steps {segment.start} and {segment.stop}"
        raise self._fatal_error(Failure(segment.start * len(self._chains) + segment.chain, error))

    def repeatable_outputs(
        self, task: _SegmentTask[ChainState], result: SegmentResult[ChainState]
    ) -> Columns:
        if task.work is not self._first_segment or not result.observations:
            return {}
        return {name: column for name, column in result.observations.items() if name not in POSITION_COLUMNS}

    def repeat_task(self, task: _SegmentTask[ChainState], rows: int) -> tuple[_SegmentTask[ChainState], int]:
        return task, int(task.size)

    def replay(self, index: int) -> JsonObject:
        """Run one chain from its start, and return the outputs of the step with this index."""
        step, chain = divmod(index, len(self._chains))
        start, stop = self.sampler.pause_points(step)
        seed, guard = self.context.seed, self.context.guard
        state = self._chains[chain]
        if start:
            earlier_steps = self.sampler(ChainSegment(seed, chain, 0, start, state), guard)
            (state,) = self._states_or_raise([earlier_steps])
        result = self.sampler(ChainSegment(seed, chain, start, stop, state, keep=True), guard)
        self._states_or_raise([result])
        columns = result.observations or {}
        return {name: column[step - start].tolist() for name, column in columns.items() if name != "index"}
