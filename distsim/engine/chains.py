"""The driver's side of sequential experiments: each chain runs in order, and chains side by side."""

from abc import abstractmethod
from collections import deque
from dataclasses import dataclass, field
from math import inf
from typing import Any, NamedTuple

from distsim.engine.process import Context, Process, Task
from distsim.errors import Failure, InputError
from distsim.stats import Array

_MOST_ROUNDS_AHEAD = 3
_MOST_KEPT = 2**17


class Leg(NamedTuple):
    """Advance one chain from ``start`` to ``stop``."""

    seed: int
    chain: int
    start: int
    stop: int
    state: Any
    keep: bool = False


class Arrival(NamedTuple):
    state: Any
    notes: set[str]
    kept: dict[str, Array] | None = None
    failure: Failure | None = None
    problem: str | None = None


@dataclass
class _Round:
    """The same leg for every chain. It counts once they have all arrived."""

    start: int
    stop: int
    arrivals: dict[int, Arrival] = field(default_factory=dict)


class Chained(Process):
    saved = (*Process.saved, "position", "states")

    def __init__(self, kernel: Any, context: Context, states: list[Any]) -> None:
        super().__init__(kernel, context)
        if context.guard.skip:
            raise InputError(
                'on_error="skip" needs independent replications: a chain cannot go on past a failed step. '
                "Handle the failure inside the model."
            )
        self.chains = len(states)
        self.position, self.states = 0, states
        # The end of a last step that a limit cut short. A longer run takes that step again, whole.
        self._cut: tuple[int, list[Any]] | None = None
        self._rounds: deque[_Round] = deque()
        self._ready: deque[tuple[int, int, Any]] = deque()
        self._limit: tuple[float, str] = inf, "n"
        self._first: Leg | None = None  # the leg that the witness makes again

    @abstractmethod
    def afforded(self, budget: float) -> int:
        """The steps of one chain that this budget pays for."""

    def boundary(self, position: int) -> tuple[int, int]:
        """The nearest positions, at or before this one and after it, where a chain can pause."""
        return position, position + 1

    @property
    def reached(self) -> tuple[int, list[Any]]:
        return self._cut or (self.position, self.states)

    def width(self) -> float:
        return self.chains

    def begin(self) -> None:
        rule = self.rule
        self.refuse_less(self.position * self.chains)
        by_n = inf if rule.n is None else rule.n // self.chains
        by_budget = inf if rule.budget is None else self.afforded(rule.budget / self.chains)
        self._limit = (by_n, "n") if by_n <= by_budget else (by_budget, "budget")
        self._cut = None
        self._rounds.clear()
        self._ready = deque((chain, self.position, state) for chain, state in enumerate(self.states))
        if self.position and rule.sequential and self._is_look(self.position):
            self.look(record=False)
        if not self.reason and self.position >= self._limit[0]:
            self.reason = self._limit[1]

    def _next_look(self, position: int) -> float:
        due = self.look_after(position, self.chains)
        return due if due == inf else self.boundary(int(due) - 1)[1]

    def _is_look(self, position: int) -> bool:
        return self._next_look(self.boundary(position - 1)[0]) == position

    def progress(self) -> tuple[float, float]:
        end = self._limit[0]
        if self.rule.sequential:
            end = min(end, max(self.growth * max(self.position, 1), self.least / self.chains, self.position))
        return self.position * self.chains, end * self.chains

    def plan(self, units: float, slots: int, grain: float = 0.0) -> Task | None:
        if not self._ready:
            return None
        chain, start, state = self._ready[0]
        current = next((r for r in self._rounds if r.start == start), None)
        if current is None:
            if start >= self._limit[0] or len(self._rounds) >= _MOST_ROUNDS_AHEAD:
                return None
            if self._rounds and self.rule.sequential and self.growth < 1.5 and self._is_look(start):
                return None  # the run may well stop here
            size = min(units, _MOST_KEPT if self.context.keep else 2**40)
            aim = int(min(start + size, self._next_look(start), self._limit[0]))
            stop = max(self.boundary(aim)[0], self.boundary(start)[1])
            current = _Round(start, int(min(stop, self._limit[0])))
            self._rounds.append(current)
        self._ready.popleft()
        leg = Leg(self.context.seed, chain, start, current.stop, state, self.context.keep)
        if self._first is None:
            leg = self._first = leg._replace(keep=True)
        return Task(leg, leg.stop - leg.start, self.context.guard)

    def outputs(self, task: Task, result: Arrival) -> dict[str, Array]:
        kept = result.kept if task.work is self._first else None
        return {
            name: column for name, column in (kept or {}).items() if name not in ("index", "chain", "step")
        }

    def again(self, task: Task, rows: int) -> tuple[Task, int]:
        return task, int(task.units)

    def absorb(self, task: Task, result: Arrival) -> None:
        leg = task.work
        next(r for r in self._rounds if r.start == leg.start).arrivals[leg.chain] = result
        if not (result.failure or result.problem):
            self._ready.append((leg.chain, leg.stop, result.state))
        while self._rounds and len(self._rounds[0].arrivals) == self.chains and not self.reason:
            self._commit(self._rounds.popleft())

    def _commit(self, done: _Round) -> None:
        arrivals = [done.arrivals[chain] for chain in range(self.chains)]
        if problem := next((a.problem for a in arrivals if a.problem), None):
            raise InputError(problem)
        if failures := [a.failure for a in arrivals if a.failure]:
            raise self.error(min(failures, key=lambda failure: failure.index))
        self.notes.update(*(a.notes for a in arrivals))
        states, kept = [a.state for a in arrivals], [a.kept for a in arrivals if a.kept and self.context.keep]
        if self.boundary(done.stop)[0] == done.stop:
            self.position, self.states = done.stop, states
            self.observations += kept
            if self._is_look(done.stop):
                self.look()
        else:
            self._cut, self.tail = (done.stop, states), kept
        if not self.reason and done.stop >= self._limit[0]:
            self.reason = self._limit[1]

    def crashed(self, task: Task, why: str) -> list[Task]:
        leg = task.work
        where = f"{why}, in chain {leg.chain} between steps {leg.start} and {leg.stop}"
        raise self.error(Failure(leg.start * self.chains + leg.chain, where))

    def replay(self, index: int) -> dict[str, Any]:
        """Index i is step i // chains of chain i % chains. The steps before it are made again."""
        step, chain = divmod(index, self.chains)
        start, stop = self.boundary(step)
        state, seed = self.states[chain], self.context.seed
        for leg in (Leg(seed, chain, 0, start, None), Leg(seed, chain, start, stop, None, keep=True)):
            if leg.stop > leg.start:
                arrival = self.kernel(leg._replace(state=state), self.context.guard)
                if arrival.problem:
                    raise InputError(arrival.problem)
                if arrival.failure:
                    raise self.error(arrival.failure)
                state = arrival.state
        return {
            name: column[step - start].tolist() for name, column in arrival.kept.items() if name != "index"
        }
