"""Keep the runs and scenarios of one process from changing each other.

A run calls its model in *turns*: one while it sets up, and one for each task. Two turns *conflict* if one may
write shared state that the other uses, or if both use the process's generators (``model_sharing``). A turn
waits until no other run's turn conflicts with it. All others overlap freely.

A scenario's own settings (``settings``) are in place only during its turn.

A model may start a run of its own. That run's turns lie within its parent's, and do not wait for it.
"""

import sys
import threading
import time
from collections.abc import Hashable, Iterator, Sequence
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from queue import Empty, SimpleQueue

from distsim.models import guard
from distsim.models.model_sharing import GeneratorUse, ModelSharing
from distsim.models.settings import ScenarioSettings
from distsim.snapshot.graph import ReachableSet, Snapshot

_POLL_SECONDS = 0.05  # short, so that a waiting task soon notices that it has been cancelled
# A turn waits this long for a call that its run has left behind, or that is itself waiting for a thread. It
# is a judgement, which trades a pause against the risk of an overlap.
_PATIENCE_SECONDS = 5.0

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
        self.skips_seeding = len(_open_runs) > 1 and run.model.generator_use is GeneratorUse.UNNEEDED

    @property
    def uses_generators(self) -> bool:
        return self.run.model.generator_use is not GeneratorUse.NONE and not self.skips_seeding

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

    def __init__(self) -> None:
        self.has_had_company = False  # whether another run has been open at the same time
        self.settings: ScenarioSettings | None = None  # None if the model has none
        self._parent = _thread.turn
        self._is_closed = False

    def __enter__(self) -> "TurnTaker":
        with _lock:
            for run in _open_runs:
                run.has_had_company = self.has_had_company = True
            _open_runs.append(self)
        return self

    def __exit__(self, *error: object) -> None:
        """End this thread's turn if an exception has left it open, and leave only the model's results."""
        with _lock:
            self._is_closed = True
            _open_runs.remove(self)
            while _thread.turn and _thread.turn.run is self:
                self.end_turn()
            if self.settings:
                self.settings.leave()
                others = (turn for turn in _turns if turn.is_active and turn not in self.ancestors())
                if not any(self.shares_with(turn.run) for turn in others):  # or a call would be disturbed
                    self.settings.write_results()

    @contextmanager
    def as_current(self) -> Iterator[None]:
        """Let the tasks that begin in this block, or on threads that copy its context, be this run's."""
        token = _current_run.set(self)
        try:
            yield
        finally:
            _current_run.reset(token)

    def describe(self, snapshot: Snapshot, reachable: ReachableSet, models: Sequence[object]) -> None:
        """Say what the run's models are. This comes before its first turn."""
        self.model = ModelSharing(snapshot, reachable, models)
        has_settings = self.model.has_stores and self.model.access.setting_holders
        self.settings = ScenarioSettings(self.model.access) if has_settings else None

    def shares_with(self, other: "TurnTaker") -> bool:
        """Return whether either run may write what the other uses."""
        a, b = self.model.access, other.model.access
        return not (a.writes.isdisjoint(b.reads | b.writes) and b.writes.isdisjoint(a.reads))

    def ancestors(self) -> Iterator[_Turn]:
        """Yield the turn in which a model started this run, if one did, and so on outwards."""
        if self._parent:
            yield self._parent
            yield from self._parent.run.ancestors()

    def is_inner_run(self) -> bool:
        """Return whether a model started this run. Call this in the thread that drives the run."""
        return self._parent is not None or guard.thread_state.is_worker_process

    def begin_turn(self) -> None:
        """Wait until no other run's turn conflicts."""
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
            for other in _turns:
                if other.is_active and other.run is not self and other not in self.ancestors():
                    other.has_overlapped = turn.has_overlapped = True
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
        if blocker.run.model.may_start(self.model) or (is_overdue and blocker.is_waiting_for_a_thread()):
            self._parent = blocker
            return True
        return False

    def end_turn(self) -> None:
        """End this thread's turn, if it is this run's, and put back the original settings."""
        turn = _thread.turn
        if not (turn and turn.run is self):
            return
        with _lock:
            try:
                if self.settings:
                    self.settings.leave()
            finally:
                _remove(turn)
                _thread.turn = turn.outer

    def enter_scenario(self, scenario: Hashable) -> None:
        """Put a scenario's own settings in place. Call this during a turn."""
        if self.settings:
            with _lock:
                self.settings.enter(scenario)


def _remove(turn: _Turn) -> None:
    """Forget a turn, and wake those that are waiting."""
    with _lock:
        turn.is_active = False
        if turn in _turns:
            _turns.remove(turn)
        for other in _turns:
            if not other.is_active:
                other.wakeups.put(None)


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
