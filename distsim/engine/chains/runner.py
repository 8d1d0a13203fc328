"""The runner of chains. They advance in rounds, and a round counts once every chain has finished it."""

from collections import deque
from dataclasses import dataclass, field
from math import inf
from typing import Any, Generic, NamedTuple

from distsim.engine.analysis import Analysis
from distsim.engine.chains.estimator import ChainEstimator, ChainEvidence
from distsim.engine.chains.sampler import PLACE_COLUMNS, Arrival, Chain, ChainSampler, Leg
from distsim.engine.common_schemas import TEXTS
from distsim.engine.runner import Context, Progress, Runner
from distsim.engine.schema import INTEGER, Plain, Schema, record, sequence
from distsim.engine.tasks import Task
from distsim.errors import Failure, InputError
from distsim.stats import Columns

_MOST_ROUNDS_AHEAD = 3  # lets a fast chain run on, while the driver holds few states
_MOST_KEPT = 2**17  # steps in a leg that returns them all
_MOST_STEPS = 2**40
_NEAR_STOP = 1.5  # with less growth than this to go, the next look may well be the last


@dataclass(frozen=True)
class Chained(Generic[Chain]):
    """What an experiment of chains hands to the engine."""

    sampler: ChainSampler[Chain]
    estimator: ChainEstimator[Chain]

    def runner(self, context: Context) -> "ChainRunner[Chain]":
        return ChainRunner(self.sampler, self.estimator, context)


class _State(NamedTuple, Generic[Chain]):
    notes: tuple[str, ...]
    position: int
    chains: tuple[Chain, ...]


def schema(chain: Schema[Chain]) -> Schema[_State[Chain]]:
    """What a checkpoint holds of a run of chains."""
    return record("chained run", _State, notes=TEXTS, position=INTEGER, chains=sequence(chain))


@dataclass
class _Round(Generic[Chain]):
    """The same leg for every chain."""

    start: int
    stop: int
    arrivals: dict[int, Arrival[Chain]] = field(default_factory=dict)


class _Waiting(NamedTuple, Generic[Chain]):
    chain: int
    position: int
    state: Chain


class _Overhang(NamedTuple, Generic[Chain]):
    """The end of a last segment that a limit cut short. A longer run makes that segment again, whole."""

    position: int
    chains: tuple[Chain, ...]
    kept: list[Columns]


class _End(NamedTuple):
    position: float
    reason: str


class ChainRunner(Runner[Leg[Chain], Arrival[Chain]]):
    estimator: ChainEstimator[Chain]

    def __init__(
        self, sampler: ChainSampler[Chain], estimator: ChainEstimator[Chain], context: Context
    ) -> None:
        super().__init__(sampler, estimator, context)
        if context.guard.skip:
            raise InputError(
                'on_error="skip" needs independent replications: a chain cannot go on past a failed step. '
                "Handle the failure inside the model."
            )
        self.notes.update(sampler.notes())
        self._sampler = sampler
        self._position, self._chains = 0, (sampler.first_state(),) * sampler.chains
        self._overhang: _Overhang[Chain] | None = None
        self._rounds: deque[_Round[Chain]] = deque()
        self._waiting: deque[_Waiting[Chain]] = deque()
        self._end = _End(inf, "n")
        self._witnessed: Leg[Chain] | None = None  # the first leg, which is kept and made again

    def analyze(self, final: bool = False, paired: bool = False) -> Analysis:
        steps, chains = self._overhang[:2] if self._overhang else (self._position, self._chains)
        evidence = ChainEvidence(steps, chains, paired, self.reason if final else None)
        return self.estimator.estimate(evidence, self.rule)

    def provisional_observations(self) -> list[Columns]:
        return self._overhang.kept if self._overhang else []

    def state(self) -> Plain:
        state = _State(tuple(sorted(self.notes)), self._position, self._chains)
        return schema(self._sampler.schema()).encode(state)

    def restore(self, stored: Plain) -> None:
        state = schema(self._sampler.schema()).decode(stored)
        self.notes, self._position, self._chains = set(state.notes), state.position, state.chains

    def _begin(self) -> None:
        rule, position, count = self.rule, self._position, len(self._chains)
        self._refuse_less(position * count)
        by_n = inf if rule.n is None else rule.n // count
        by_budget = inf if rule.budget is None else self.estimator.afforded(rule.budget / count)
        self._end = _End(by_n, "n") if by_n <= by_budget else _End(by_budget, "budget")
        self._overhang = None
        self._rounds.clear()
        self._waiting = deque(_Waiting(k, position, state) for k, state in enumerate(self._chains))
        if position and rule.sequential and self._is_look(position):
            self._look(is_new=False)
        if not self.reason and position >= self._end.position:
            self.reason = self._end.reason

    def _next_look(self, position: int) -> float:
        due = self.estimator.interim_schedule(self.rule, self.context.traced, len(self._chains))(position)
        return due if due == inf else self._sampler.boundary(int(due) - 1)[1]

    def _is_look(self, position: int) -> bool:
        return self._next_look(self._sampler.boundary(position - 1)[0]) == position

    def width(self) -> float:
        return len(self._chains)

    def progress(self) -> Progress:
        end, position, count = self._end.position, self._position, len(self._chains)
        if self.rule.sequential:
            least = self.estimator.min_count(self.rule) / count
            end = min(end, max(self._growth * max(position, 1), least, position))
        return Progress(position * count, end * count)

    def plan(self, units: float, slots: int, grain: float = 0.0) -> Task[Leg[Chain]] | None:
        if not self._waiting:
            return None
        chain, start, state = self._waiting[0]
        current = self._round_from(start) or self._new_round(start, units)
        if current is None:
            return None
        self._waiting.popleft()
        leg = Leg(self.context.seed, chain, start, current.stop, state, self.context.keep)
        if self._witnessed is None:
            leg = self._witnessed = leg._replace(keep=True)
        return Task(leg, leg.stop - leg.start, self.context.guard)

    def _round_from(self, start: int) -> _Round[Chain] | None:
        return next((one for one in self._rounds if one.start == start), None)

    def _new_round(self, start: int, units: float) -> _Round[Chain] | None:
        if start >= self._end.position or len(self._rounds) >= _MOST_ROUNDS_AHEAD:
            return None
        if self._rounds and self.rule.sequential and self._growth < _NEAR_STOP and self._is_look(start):
            return None
        steps = min(units, _MOST_KEPT if self.context.keep else _MOST_STEPS)
        aim = int(min(start + steps, self._next_look(start), self._end.position))
        stop = max(self._sampler.boundary(aim)[0], self._sampler.boundary(start)[1])
        self._rounds.append(_Round(start, int(min(stop, self._end.position))))
        return self._rounds[-1]

    def absorb(self, task: Task[Leg[Chain]], result: Arrival[Chain]) -> None:
        leg, current = task.work, self._round_from(task.work.start)
        assert current is not None
        if result.state is not None:
            if not self._position:
                self.estimator.check(result.state, self.rule)
            self._waiting.append(_Waiting(leg.chain, leg.stop, result.state))
        current.arrivals[leg.chain] = result
        while self._rounds and len(self._rounds[0].arrivals) == len(self._chains) and not self.reason:
            self._commit(self._rounds.popleft())

    def _commit(self, done: _Round[Chain]) -> None:
        arrivals = [done.arrivals[chain] for chain in range(len(self._chains))]
        chains = self._states(arrivals)
        self.notes.update(*(arrival.notes for arrival in arrivals))
        kept = [arrival.kept for arrival in arrivals if arrival.kept and self.context.keep]
        if self._sampler.boundary(done.stop)[0] == done.stop:
            self._position, self._chains = done.stop, chains
            self.unstored.observations += kept
            if self._is_look(done.stop):
                self._look()
        else:
            self._overhang = _Overhang(done.stop, chains, kept)
        if not self.reason and done.stop >= self._end.position:
            self.reason = self._end.reason

    def _states(self, arrivals: list[Arrival[Chain]]) -> tuple[Chain, ...]:
        """Raises the error that came first by index, if there was one."""
        if problem := next((arrival.problem for arrival in arrivals if arrival.problem), None):
            raise InputError(problem)
        if failures := [arrival.failure for arrival in arrivals if arrival.failure]:
            raise self._error(min(failures, key=lambda failure: failure.index))
        return tuple(arrival.state for arrival in arrivals if arrival.state is not None)

    def crashed(self, task: Task[Leg[Chain]], why: str) -> list[Task[Leg[Chain]]]:
        leg = task.work
        where = f"{why}, in chain {leg.chain} between steps {leg.start} and {leg.stop}"
        raise self._error(Failure(leg.start * len(self._chains) + leg.chain, where))

    def outputs(self, task: Task[Leg[Chain]], result: Arrival[Chain]) -> Columns:
        kept = result.kept if task.work is self._witnessed else None
        return {name: column for name, column in (kept or {}).items() if name not in PLACE_COLUMNS}

    def again(self, task: Task[Leg[Chain]], rows: int) -> tuple[Task[Leg[Chain]], int]:
        return task, int(task.units)

    def replay(self, index: int) -> dict[str, Any]:
        """The steps before it in its chain are made again."""
        step, chain = divmod(index, len(self._chains))
        start, stop = self._sampler.boundary(step)
        state, seed, guard = self._chains[chain], self.context.seed, self.context.guard
        if start:
            (state,) = self._states([self._sampler(Leg(seed, chain, 0, start, state), guard)])
        arrival = self._sampler(Leg(seed, chain, start, stop, state, keep=True), guard)
        self._states([arrival])
        kept = arrival.kept or {}
        return {name: column[step - start].tolist() for name, column in kept.items() if name != "index"}
