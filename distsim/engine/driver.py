"""The one loop that drives every experiment on every executor."""

from collections import OrderedDict, deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from itertools import islice
from math import inf
from typing import Any, NamedTuple

from distsim.engine.bundles import BundleKernel, Post
from distsim.engine.executors.base import Done, Executor, Lost, Outcome
from distsim.engine.runner import AnyRunner
from distsim.engine.tasks import AnyTask
from distsim.engine.witness import Witness
from distsim.models import paths
from distsim.models.messages import Tally

_TICK = 0.1
_ADAPT_EVERY = 0.05  # seconds: enough work to tell its pace
_LARGEST_GROWTH = 128  # of a task over the largest one timed
_FIXED_SECONDS = 0.001  # about what a task takes before it does any work
_LEAST_SHARE_OF_WORK = 1 / 64  # in a task that was hardly longer than that
_WORTH_SHARING = 1 / 25  # of a full task
_COMPILE_SECONDS = 60.0
_WAITING_PER_SLOT = 64  # finished tasks held back by an earlier one
_CRASHES_TO_BLAME = 3  # a task; fewer may be its machines' fault
# A straggler is copied after this many times its expected seconds, and a little more; sooner if workers idle.
_LATE, _LATE_IF_IDLE, _LATE_SECONDS = 4, 2, 2.0
_UNTIMED_SECONDS = 10.0  # expected of a first task
_SLOTS_PER_COPY = 100  # that may run while no worker idles; beyond that, a task must be far later
_FAR_LATER = 8
_WATCHED_PER_COPY = 16  # only the oldest tasks are looked at, which keeps a tick cheap on a large cluster
_MOST_COPIES = 3
_SENT_AT_ONCE = 32
# Of more runners than this, so many stand for all in a forecast, and a new one starts at the others' pace.
MANY_RUNNERS = 64


@dataclass(eq=False)
class _Entry:
    track: "_Track"
    task: AnyTask
    tickets: list[Any] = field(default_factory=list)
    sent: float = 0.0
    copies: int = 0
    crashes: int = 0
    outcome: Done | BaseException | None = None


class _Pace(NamedTuple):
    """Of the recent tasks."""

    seconds: float = 0.0
    units: float = 0.0
    largest: float = 0.0  # task


class _Track:
    """One runner, its tasks in the order given out, and how fast they run."""

    def __init__(self, runner: AnyRunner) -> None:
        self.runner = runner
        self.queue: deque[_Entry] = deque()
        self.epoch = runner.epoch
        self.timed = 0
        self._pace, self._row_units = _Pace(), 0.0
        self._other_paces: dict[float, _Pace] = {}  # by the size of a row, for stages that come back to one

    def time(self, units: float, seconds: float, slots: int) -> None:
        # The first task pays for imports and compiling, so the second replaces it.
        memory, pace = 0.0 if self.timed < 2 else 1 - 1 / (2 * slots + 2), self._pace
        seconds = max(seconds - _FIXED_SECONDS * (1 if self.timed else 4), seconds * _LEAST_SHARE_OF_WORK)
        self._pace = _Pace(
            memory * pace.seconds + seconds, memory * pace.units + units, max(pace.largest, units)
        )
        self.timed += 1

    def follow(self, other: "_Track") -> None:
        """Take its pace for a start. The first task stays small, in case this one is far slower."""
        if other._row_units == self.runner.row_units():
            self._pace = _Pace(other._pace.seconds, other._pace.units, largest=other._row_units)
            self._row_units, self.timed = other._row_units, 1

    def plan(self, seconds: float, slots: int) -> AnyTask | None:
        if (row_units := self.runner.row_units()) != self._row_units:
            if self.timed > 1:
                self._other_paces[self._row_units] = self._pace
            self._pace, self._row_units = self._other_paces.get(row_units, self._pace), row_units
        grain = self._units_for(seconds * _WORTH_SHARING)
        task = self.runner.plan(self._units_for(seconds), slots, grain)
        return task._replace(brief=True) if task and self.timed and task.units <= grain else task

    def _units_for(self, seconds: float) -> float:
        if not self.timed:
            return min(self._row_units, 1.0)
        pace = self._pace
        return min(seconds * pace.units / max(pace.seconds, 1e-9), _LARGEST_GROWTH * pace.largest)

    def seconds_for(self, units: float) -> float:
        return units * self._pace.seconds / self._pace.units if self.timed else inf


def _patience(entry: _Entry, workers_idle: bool, copies_spare: bool) -> float:
    """The seconds after which a task is copied. They double with each copy."""
    expected = entry.track.seconds_for(entry.task.units) if entry.track.timed else _UNTIMED_SECONDS
    seconds = ((_LATE_IF_IDLE if workers_idle else _LATE) * expected + _LATE_SECONDS) * 2.0**entry.copies
    return seconds if copies_spare else seconds * _FAR_LATER


class Driver:
    def __init__(
        self,
        executor: Executor,
        seconds: float | None = None,
        said: Tally | None = None,
        bundler: BundleKernel | None = None,
    ) -> None:
        self.executor, self.seconds, self._post = executor, seconds, Post(executor, bundler)
        self.interrupted = False
        self.witness = Witness()
        self.said = said or Tally()  # the model's warnings and log records
        self.said_on_workers = Tally()  # those of them that no handler in this process has seen
        self._tracks: dict[AnyRunner, _Track] = {}
        self._active: OrderedDict[_Track, None] = OrderedDict()  # the next to be served first
        self._typical: _Track | None = None  # the latest whose pace was measured past its first task
        self._flying: dict[Any, _Entry] = {}
        self._held = 0
        self._began: float | None = None
        self._born = self._ticked = self._adapted = executor.now()
        self._nodes = executor.nodes

    def run(self, runners: Sequence[AnyRunner], tick: Callable[["Driver"], None]) -> str | None:
        """Go on until every runner has ended. Otherwise return "seconds" or "interrupted"."""
        for runner in runners:
            self._tracks.setdefault(runner, _Track(runner)).epoch = runner.epoch
        self._active = OrderedDict.fromkeys(self._tracks[runner] for runner in runners if not runner.reason)
        try:
            while self._active:
                if self.interrupted:
                    return "interrupted"
                if (left := self.time_allowed()) <= 0:
                    return "seconds"
                more = self._fill(left)
                for ticket, outcome in self._post.wait(0 if more else min(_TICK, left)):
                    self._receive(ticket, outcome)
                if (now := self.executor.now()) - self._ticked >= _TICK:
                    self._ticked = now
                    self._rescue(now)
                self._adapt()
                tick(self)
            return None
        finally:
            for track in self._tracks.values():
                self._void(track)

    def _adapt(self) -> None:
        if (now := self.executor.now()) - self._adapted >= _ADAPT_EVERY:
            self._adapted = now
            self.executor.adapt(self.work_left(), self.width())

    def time_allowed(self) -> float:
        """The clock starts once workers are up and a compiled model is compiled."""
        now = self.executor.now()
        if self._began is None and self.executor.ready():
            compiling = all(
                track.runner.kernel.compiled and not track.timed for track in self._tracks.values()
            )
            if not compiling or now - self._born > _COMPILE_SECONDS:
                self._began = now
        return (
            inf if self.seconds is None else self.seconds - (0 if self._began is None else now - self._began)
        )

    def _sampled(self) -> tuple[list[_Track], float]:
        """Some of the active tracks, and how many each stands for."""
        some = list(islice(self._active, MANY_RUNNERS))
        return some, len(self._active) / max(len(some), 1)

    def width(self) -> float:
        """How many tasks could run side by side."""
        some, weight = self._sampled()
        return weight * sum(track.runner.width() for track in some)

    def work_left(self) -> float:
        """Seconds that one worker would still need, as far as is known."""
        total, (some, weight) = 0.0, self._sampled()
        for track in some:
            done, projected = track.runner.progress()
            pace = track if track.timed > 1 else self._typical or track
            if pace.timed > 1 and projected < inf:
                total += pace.seconds_for(projected - done)
            elif pace.timed > 1 and self.seconds is not None and not track.runner.rule.sequential:
                total = inf
            else:  # with nothing to go by, expect about as long again
                total += 2 * (self.executor.now() - self._born) / len(self._active)
        return min(weight * total, self.time_allowed() * self.executor.slots)

    def _fill(self, left: float) -> bool:
        """True if it paused with room to spare, so that early results can size the later tasks."""
        executor, refused, pause = self.executor, 0, len(self._post) + _SENT_AT_ONCE
        seconds = min(executor.task_seconds, max(left / 4, 0.005))
        while self._post.has_room() and refused < len(self._active):
            if len(self._post) >= pause:
                return True
            track = self._next_track(was_refused=refused > 0)
            crowded = self._held >= _WAITING_PER_SLOT * executor.window and track.queue
            # While one thread compiles, others would only queue for the GIL.
            early = (
                not track.timed
                and track.queue
                and track.runner.kernel.threads
                and executor.now() - self._born < _TICK
            )
            slots = max(executor.slots, 1)  # a cluster may have none just now
            task = None if crowded or early else track.plan(seconds, slots)
            refused = 0 if task else refused + 1
            if task:
                track.queue.append(entry := _Entry(track, task))
                self._send(entry)
        return False

    def _next_track(self, was_refused: bool) -> _Track:
        """Each in turn. Of many, one keeps its turn until its pace is known, and the others start at that."""
        track, are_many = next(iter(self._active)), len(self._tracks) > MANY_RUNNERS
        keeps_turn = are_many and not (self._typical or was_refused or track.queue)
        if not keeps_turn:
            self._active.move_to_end(track)
        if are_many and self._typical and not track.timed:
            track.follow(self._typical)
        return track

    def _send(self, entry: _Entry, spread: bool = False) -> None:
        ticket = self._post.submit(entry.track.runner.kernel, entry.task, spread)
        entry.tickets.append(ticket)
        entry.sent = self.executor.now()
        self._flying[ticket] = entry

    def _recall(self, entry: _Entry) -> None:
        for ticket in entry.tickets:
            del self._flying[ticket]
            self._post.cancel(ticket)
        entry.tickets.clear()

    def _receive(self, ticket: Any, outcome: Outcome) -> None:
        if (entry := self._flying.pop(ticket, None)) is None:
            return  # a copy that came second, or work past the stop
        entry.tickets.remove(ticket)
        track = entry.track
        if isinstance(outcome, Lost):
            self._retry(entry, outcome)
        else:
            self._recall(entry)
            entry.outcome = outcome
            self._held += 1
            if isinstance(outcome, Done):
                track.time(entry.task.units, outcome.seconds, self.executor.slots)
                self._typical = track if track.timed > 1 else self._typical
                self._adapt()  # before the first look, so that workers start while it imports SciPy
        while track.queue and (first := track.queue[0]).outcome is not None:
            track.queue.popleft()
            self._held -= 1
            if isinstance(first.outcome, BaseException):
                raise first.outcome
            self._observe(track.runner, first.task, first.outcome)
            track.runner.absorb(first.task, first.outcome.result)
            if track.runner.reason or track.runner.epoch != track.epoch:
                self._void(track)
            if track.runner.reason:
                del self._active[track]

    def _observe(self, runner: AnyRunner, task: AnyTask, done: Done) -> None:
        self.witness.see(runner, task, done)
        runner.path = paths.telling(runner.path, done.path)
        if done.said:
            self.said.merge(done.said)
        if done.said and done.on_worker:
            self.said_on_workers.merge(done.said)

    def _retry(self, entry: _Entry, lost: Lost) -> None:
        """Machines die too, so only a task that crashes again and again is blamed."""
        entry.crashes += lost.crash is not None
        if entry.tickets:
            return
        if lost.crash is None or entry.crashes < _CRASHES_TO_BLAME:
            self._send(entry, spread=True)
            return
        queue = entry.track.queue
        at = queue.index(entry)
        tasks = entry.track.runner.crashed(entry.task, lost.crash)
        del queue[at]
        for task in reversed(tasks):
            chances = 1 if task.units > 1 else 2  # a single call gets a second, since it is then given up
            queue.insert(at, smaller := _Entry(entry.track, task, crashes=_CRASHES_TO_BLAME - chances))
            self._send(smaller)

    def _rescue(self, now: float) -> None:
        """Run a straggler again elsewhere. Behind a cut link, a task never fails by itself."""
        nodes, before = self.executor.nodes, self._nodes
        self._nodes = nodes
        if max(nodes, before) < 2:
            return
        for track in self._active:
            for entry in list(track.queue) if nodes < before else ():
                entry.copies = 0
        # A copy of a replication that is slow by nature is wasted, so copies mostly wait for idle workers.
        slots, idle = self.executor.slots, self.executor.slots - len(self._flying)
        share = max(slots // _SLOTS_PER_COPY, 2)
        oldest = dict.fromkeys(islice(self._flying.values(), _WATCHED_PER_COPY * share))
        spare = max(share - sum(len(entry.tickets) - 1 for entry in oldest), idle)
        for entry in oldest if slots else ():
            patience = _patience(entry, workers_idle=idle > 0, copies_spare=spare > 0)
            if entry.copies < _MOST_COPIES and now - entry.sent > patience:
                entry.copies, spare = entry.copies + 1, spare - 1
                self._send(entry, spread=True)

    def _void(self, track: _Track) -> None:
        for entry in track.queue:
            self._held -= entry.outcome is not None
            self._recall(entry)
        track.queue.clear()
        track.epoch = track.runner.epoch
