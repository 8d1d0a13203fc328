"""Keep the runs and scenarios of one process from changing each other.

A run calls its model in *turns*: one while it sets up, and one for each task. Two turns *conflict* if one may
write shared state that the other uses (``state_access``), or if both use the process's generators
(``generator_use``). A turn waits until no other run's turn conflicts with it. All others overlap freely.

Each scenario also has its own values of the model's settings, such as ``g.nurses``, as if it were alone in
the process. They are put in place at its turn. They are taken out again, and the originals put back, when
another scenario or a conflicting run has a turn, and when the run ends.

A model may start a run of its own. That run's turns lie within its parent's, and do not wait for it.
"""

import os
import sys
import threading
import time
from collections.abc import Hashable, Iterator, Sequence
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import cached_property
from queue import Empty, SimpleQueue
from types import CodeType, FunctionType, ModuleType

from distsim.models import generator_use, guard
from distsim.models.generator_use import GeneratorUse
from distsim.models.state_access import StateAccess
from distsim.snapshot import bytecode
from distsim.snapshot.graph import ABSENT, ReachableSet, Snapshot
from distsim.snapshot.holders import Entries, Holder

_POLL_SECONDS = 0.05  # short, so that a waiting task soon notices that it has been cancelled
# A turn waits this long for a call that its run has left behind, or that is itself waiting for a thread. It
# is a judgement, which trades a pause against the risk of an overlap.
_PATIENCE_SECONDS = 5.0
# The scenarios whose own settings are kept between their turns, which are those that the reproducibility
# check covers. Any others start each turn from the original values, which bounds the memory.
_MAX_KEPT_SCENARIOS = 200
_ENTRY_POINTS = ("run", "sweep", "select", "study", "replay")

_lock = threading.RLock()  # for these two lists, and for every exchange of settings
_open_runs: list["TurnTaker"] = []
_turns: list["_Turn"] = []  # those that are active or waiting, in order of arrival
_current_run: ContextVar["TurnTaker | None"] = ContextVar("current run", default=None)


class _ThreadTurn(threading.local):
    """The turn that this thread is taking, if any."""

    turn: "_Turn | None" = None


_thread = _ThreadTurn()


class _Turn:
    """One stretch of time in which a thread calls a run's model."""

    def __init__(self, run: "TurnTaker") -> None:
        self.run = run
        self.outer = _thread.turn
        self.thread_id = threading.get_ident()
        self.is_active = False
        self.has_overlapped = False  # whether another run has had a turn during this one
        self.wakeups: SimpleQueue[None] = SimpleQueue()
        # Beside other runs, a model that cannot draw from the generators leaves them alone, and never waits.
        self.skips_seeding = run.generator_use is GeneratorUse.UNNEEDED and len(_open_runs) > 1
        self.uses_generators = run.generator_use is not GeneratorUse.NONE and not self.skips_seeding

    def conflicts(self) -> list["_Turn"]:
        """Return the turns of other runs that may not overlap this one, apart from those that it lies in."""
        ancestors = list(self.run.ancestors())
        others = (turn for turn in _turns if turn.run is not self.run and turn not in ancestors)
        return [
            t for t in others if (self.uses_generators and t.uses_generators) or self.run.shares_with(t.run)
        ]

    def blockers(self) -> list["_Turn"]:
        """Return the conflicting turns that are active, or that came earlier and are about to begin."""
        earlier = _turns[: _turns.index(self)]
        return [
            turn
            for turn in self.conflicts()
            if turn.is_active or (turn in earlier and not any(other.is_active for other in turn.conflicts()))
        ]

    def is_waiting_for_a_thread(self) -> bool:
        frame = sys._current_frames().get(self.thread_id)
        return frame is None or frame.f_globals.get("__name__") == "threading"


class TurnTaker:
    """One run's part in the turns of this process. It is a context that lasts as long as the run."""

    generator_use = GeneratorUse.NONE
    access: StateAccess | None = None  # None until ``describe``

    def __init__(self) -> None:
        self.has_had_company = False  # whether another run has been open at the same time
        self._parent = _thread.turn
        self._is_closed = False
        self._scenario: Hashable = None  # the one whose settings are in place
        self._originals: dict[Holder, Entries] = {}  # what they have replaced; empty if none are in place
        self._settings_by_scenario: dict[Hashable, dict[Holder, Entries]] = {}

    def __enter__(self) -> "TurnTaker":
        with _lock:
            for run in _open_runs:
                run.has_had_company = self.has_had_company = True
            _open_runs.append(self)
        return self

    def __exit__(self, *error: object) -> None:
        """Put back the original settings, and end this thread's turn if an exception has left it open."""
        with _lock:
            self._is_closed = True
            _open_runs.remove(self)
            self._take_settings_out()
            while _thread.turn and _thread.turn.run is self:
                self.end_turn()

    @contextmanager
    def as_current(self) -> Iterator[None]:
        """Let the tasks that begin in this block, or on threads that copy its context, be this run's."""
        token = _current_run.set(self)
        try:
            yield
        finally:
            _current_run.reset(token)

    def describe(self, snapshot: Snapshot, reachable: ReachableSet, models: Sequence[object]) -> None:
        """Work out what these models share with the rest of the process."""
        access = StateAccess(reachable, models)
        self.generator_use = generator_use.judge(snapshot, reachable, access, models)
        self._reachable, self.access = reachable, access

    def shares_with(self, other: "TurnTaker") -> bool:
        """Return whether either run may write what the other uses."""
        if not (self.access and other.access):
            return False
        pairs = (self.access, other.access), (other.access, self.access)
        return any(not (a.writes.isdisjoint(b.reads) and a.writes.isdisjoint(b.writes)) for a, b in pairs)

    def ancestors(self) -> Iterator[_Turn]:
        """Yield the turn in which a model started this run, if one did, and so on outwards."""
        if self._parent:
            yield self._parent
            yield from self._parent.run.ancestors()

    # Turns

    def begin_turn(self) -> None:
        """Wait until no other run's turn conflicts, and take out the settings that those runs left."""
        turn = _thread.turn = _Turn(self)
        with _lock:
            _turns.append(turn)
        waiting_since: dict[_Turn, float] = {}
        while blockers := self._try_to_begin(turn):
            if guard.thread_state.cancelled[0]:
                raise guard.Cancelled
            now = time.monotonic()
            if not any(self._passes(other, now - waiting_since.setdefault(other, now)) for other in blockers):
                with suppress(Empty):
                    turn.wakeups.get(timeout=_POLL_SECONDS)

    def _try_to_begin(self, turn: _Turn) -> list[_Turn]:
        """Make a turn active, or else return the turns that it must wait for."""
        with _lock:
            if len(_turns) > 1 and (blockers := turn.blockers()):
                return blockers
            turn.is_active = True
            if not self.has_had_company and len(_turns) == 1:
                return []
            busy = [other for other in _turns if other.is_active and other.run is not self]
            for other in set(busy).difference(self.ancestors()):
                other.has_overlapped = turn.has_overlapped = True
            for run in _open_runs:
                if run is not self and self.shares_with(run) and all(other.run is not run for other in busy):
                    run._take_settings_out()
        return []

    def _passes(self, blocker: _Turn, seconds_waited: float) -> bool:
        """Stop waiting for a turn that may never end otherwise, and return whether that was done.

        Python does not record which thread started which. So a run that a model starts from another thread
        is known by its model, whose code is part of the parent's, or else by the parent's long wait.
        """
        if not blocker.is_active or any(turn.run is self for turn in blocker.run.ancestors()):
            return False
        is_overdue = seconds_waited > _PATIENCE_SECONDS
        if is_overdue and blocker.run._is_closed:
            _remove(blocker)
            return True
        if blocker.run._may_start(self) or (is_overdue and blocker.is_waiting_for_a_thread()):
            self._parent = blocker
            return True
        return False

    def _may_start(self, other: "TurnTaker") -> bool:
        """Return whether this run's model calls distsim, and has the other's model as a part of it."""
        starts_runs = any(_is_entry_point(variable.value) for variable in self._reachable.variables)
        return (
            starts_runs
            and set(other._code[:1]) <= set(self._code)
            and set(self._code[:1]).isdisjoint(other._code)
        )

    @cached_property
    def _code(self) -> list[CodeType]:
        """Return all the code that the model reaches, starting with its own."""
        return [
            code for function in self._reachable.functions() for code in bytecode.walk_code(function.__code__)
        ]

    def end_turn(self) -> None:
        """End this thread's turn, if it is this run's."""
        turn = _thread.turn
        if turn and turn.run is self:
            _remove(turn)
            _thread.turn = turn.outer

    # Settings

    def enter_scenario(self, scenario: Hashable) -> None:
        """Put a scenario's own settings in place. Call this during a turn."""
        if not (self.access and self.access.setting_holders) or (
            self._originals and scenario == self._scenario
        ):
            return
        with _lock:
            if self._is_closed:
                return
            self._take_settings_out()
            self._scenario = scenario
            self._originals = {holder: holder.entries() for holder in self.access.setting_holders}
            for holder, settings in self._settings_by_scenario.get(scenario, {}).items():
                for key, value in settings.items():
                    holder.write(key, value)

    def _take_settings_out(self) -> None:
        """Keep the present scenario's settings for its next turn, and put back the original values."""
        if not (self.access and self._originals):
            return
        changes = {
            holder: self.access.changed_settings(holder, was) for holder, was in self._originals.items()
        }
        kept = self._settings_by_scenario
        if self._scenario in kept or len(kept) <= _MAX_KEPT_SCENARIOS:
            kept[self._scenario] = changes
        for holder, settings in changes.items():
            for key in settings:
                holder.write(key, self._originals[holder].get(key, ABSENT))
        self._originals = {}


def _remove(turn: _Turn) -> None:
    """Forget a turn, and wake those that are waiting."""
    with _lock:
        turn.is_active = False
        if turn in _turns:
            _turns.remove(turn)
        for other in _turns:
            if not other.is_active:
                other.wakeups.put(None)


def _is_entry_point(value: object) -> bool:
    """Return whether this is the module distsim, or one of its functions that start a run."""
    if isinstance(value, FunctionType):
        return value.__name__ in _ENTRY_POINTS and str(value.__module__).startswith("distsim.")
    return isinstance(value, ModuleType) and value.__name__ == "distsim"


@contextmanager
def taking_turn(scenario: Hashable) -> Iterator[None]:
    """Take a turn for a task of the present run, if there is one. A task within a task shares its turn."""
    run = _current_run.get()
    is_new_turn = run and not (_thread.turn and _thread.turn.run is run)
    try:
        if run and is_new_turn:
            run.begin_turn()
        enter_scenario(scenario)
        yield
    finally:
        if run and is_new_turn:
            run.end_turn()


def enter_scenario(scenario: Hashable) -> None:
    """Put a scenario's own settings in place, for a task that makes replications of several scenarios."""
    if turn := _thread.turn:
        turn.run.enter_scenario(scenario)


def skips_seeding() -> bool:
    """Return whether this thread must leave the global generators alone, although its model takes a seed."""
    turn = _thread.turn
    return turn is not None and turn.skips_seeding


def may_see_other_draws() -> bool:
    """Return whether another run may have drawn from the global generators during this thread's turn."""
    turn = _thread.turn
    return turn is not None and turn.has_overlapped and not turn.uses_generators


def _forget_other_threads() -> None:
    """Start afresh in a forked process, where the other threads' turns would never end."""
    global _lock
    _lock = threading.RLock()
    _turns[:] = [turn for turn in _turns if turn.thread_id == threading.get_ident()]


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget_other_threads)
