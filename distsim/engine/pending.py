"""This module has the driver's records of each runner, and of each task whose result has not been merged."""

from collections import OrderedDict, deque
from collections.abc import Hashable
from dataclasses import dataclass, field

from distsim.engine.executors.base import CompletedTask, Executor
from distsim.engine.runner import AnyRunner
from distsim.engine.task_sizing import TaskSizer
from distsim.engine.tasks import AnyTask
from distsim.models.call_records import CallKey, CallRecord
from distsim.models.messages import MessageCounts

_MIN_TASK_SHARE = 1 / 25  # less than this share of a full task is not worth dividing among workers


class RunnerQueue:
    """One runner, its unmerged tasks in the order in which it issued them, and the estimate of its speed."""

    def __init__(self, runner: AnyRunner) -> None:
        self.runner = runner
        self.pending: deque[PendingTask] = deque()
        self.epoch = runner.epoch  # once the runner's own differs from this, the pending tasks are obsolete
        self.sizer = TaskSizer()
        self.is_slow = False  # whether its calls take so long that each gets a task of its own
        self.has_new_results = False  # whether any have come since the runner last looked ahead

    def next_task(self, seconds: float, slots: int) -> AnyTask | None:
        """Ask the runner for a task that should take about this long. With 0, ask for the smallest one."""
        sizer = self.sizer
        sizer.set_row_size(self.runner.row_size())
        min_size = sizer.size_for(seconds * _MIN_TASK_SHARE)
        task = self.runner.next_task(sizer.size_for(seconds), slots, min_size)
        if task is None and self.is_slow and self.has_new_results:
            self._look_ahead()
            task = self.runner.next_task(0.0, slots, 0.0)
        if task and sizer.tasks_timed and task.size <= min_size:
            return task._replace(is_brief=True)
        return task

    def first_row_seconds(self, executor: Executor) -> float:
        """Return the time of the runner's first rows, or 0 if imports or compiling could explain it."""
        row_size = self.runner.row_size()
        seconds = self.sizer.seconds_for(row_size) if self.sizer.tasks_timed else 0.0
        if self.pending and (first := self.pending[0]).task.size <= row_size:
            seconds = max(seconds, first.calls.seconds + executor.now() - first.submitted_at)
        return 0.0 if self.runner.sampler.compiled or seconds < executor.slow_start_seconds else seconds

    def _look_ahead(self) -> None:
        """Show the runner the results that wait for an earlier one, which may justify further tasks."""
        self.has_new_results = False
        outcomes = ((pending.task, pending.outcome) for pending in self.pending)
        finished = [(task, done.result) for task, done in outcomes if isinstance(done, CompletedTask)]
        if finished:
            self.runner.look_ahead(finished)


@dataclass
class TaskCalls:
    """The account of one task's calls over all its attempts (see models/recording.py)."""

    known: dict[CallKey, CallRecord] = field(default_factory=dict)  # those that the next attempt is given
    missing: dict[CallKey, int] | None = None  # those that the last attempt lacked, if it paused
    seconds: float = 0.0  # the time that all the attempts and the stored calls took
    messages: MessageCounts | None = None  # the model's warnings and log records
    are_slow: bool = False  # whether the latest were, although the runner's calls may be quick on average
    has_every_call: bool = True  # whether `known` has all that its paused attempts have made
    is_partly_stored: bool = False  # whether some were made for an earlier task, perhaps in an earlier run


@dataclass(eq=False)
class PendingTask:
    """A task that has been issued, and whose result its runner has not yet merged.

    A *subtask* is one that makes a single call for its ``parent``. The runner never sees it.
    """

    queue: RunnerQueue
    task: AnyTask
    attempt: AnyTask | None = None  # the task with its plan of calls, as it was last submitted
    tickets: list[Hashable] = field(default_factory=list)  # the executor's handle on each copy in flight
    submitted_at: float = 0.0  # when the latest copy was submitted
    copies: int = 0  # the speculative copies started so far
    crashes: int = 0
    outcome: CompletedTask | BaseException | None = None
    calls: TaskCalls = field(default_factory=TaskCalls)
    parent: "PendingTask | None" = None
    subtasks: dict["PendingTask", None] = field(default_factory=dict)  # the unfinished ones
    is_abandoned: bool = False  # whether its result is no longer wanted, though its call may be worth keeping


class StartTimes:
    """The times at which the tickets in flight have started, given that executors start them in order."""

    def __init__(self) -> None:
        self.started_at: dict[Hashable, float] = {}
        self._queued: OrderedDict[Hashable, None] = OrderedDict()

    def add(self, ticket: Hashable) -> None:
        self._queued[ticket] = None

    def remove(self, ticket: Hashable) -> None:
        self._queued.pop(ticket, None)
        self.started_at.pop(ticket, None)

    def fill(self, count: int, now: float) -> None:
        """Note that the oldest queued tickets start now, until ``count`` have started."""
        while self._queued and len(self.started_at) < count:
            self.started_at[self._queued.popitem(last=False)[0]] = now
