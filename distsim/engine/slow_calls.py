"""This module steers the tasks of a slow model call by call, so that no finished call is lost or repeated.

Each attempt at a task has a plan that limits its calls (see models/recording.py). When the attempt returns,
its calls go into the journal. If it has paused, the calls that it lacks are taken from the journal, or are
made side by side by *subtasks*, and then the task is attempted again. A fast model's tasks never pause, and
take no part in the rest.
"""

from collections import defaultdict, deque
from dataclasses import dataclass, field
from typing import NamedTuple

from distsim.engine.executors.base import CompletedTask, Executor
from distsim.engine.journal import CallId, CallJournal
from distsim.engine.pending import PendingTask, RunnerQueue
from distsim.engine.tasks import AnyTask
from distsim.models.call_records import CallKey
from distsim.models.messages import MessageCounts, ModelMessage
from distsim.models.recording import NO_CALL, CallPlan, CallReport

# Rows that are quicker than this get no plan, unless their sampler can time them at almost no cost.
_FAST_ROW_SECONDS = 1e-4
# A task whose calls were expected to be quick pauses at this multiple of an ideal task's duration. A lower
# one would often pause a task that is only a little late.
_PAUSE_FACTOR = 3
# It may run this much longer for each known call. That is about 50 times what answering from a record takes,
# so little of a long task's time goes into its repeated attempts.
_SECONDS_PER_KNOWN_CALL = 0.001
# A model that has turned out to be fast stops looking for unclaimed records once its failed looks in a row
# have cost more than the recorded calls did, and have reached a number that costs little in any case.
_SECONDS_PER_LOOK, _MIN_MISSES = 0.001, 256


class _MergedTask(NamedTuple):
    """A task whose result its runner has taken, with the keys of its records and the number of its calls."""

    task: AnyTask
    keys: list[CallKey]
    call_count: int


@dataclass
class _RunnerCalls:
    """The scheduler's knowledge of the calls of one runner."""

    calls_per_task: int = 1  # of the latest slow task
    has_parallel_calls: bool = False  # whether a task has lacked several calls at once
    can_pause: bool = True  # False once a task has asked for other calls than in its previous attempt
    misses: int = 0  # the calls in a row that were not among the unclaimed records
    uncounted: list[_MergedTask] = field(default_factory=list)
    abandoned: set[PendingTask] = field(default_factory=set)  # tasks whose calls are still running
    held: list[PendingTask] = field(default_factory=list)  # tasks that may need one of those calls


def _is_too_fast_to_time(queue: RunnerQueue) -> bool:
    """Return whether a runner's rows are known to be so quick that timing their calls would slow them."""
    sizer, sampler = queue.sizer, queue.runner.sampler
    if sampler.can_time_calls_cheaply or sampler.has_several_models or not sizer.has_timed_row_size:
        return False
    return sizer.seconds_for(queue.runner.row_size()) < _FAST_ROW_SECONDS


class SlowCallScheduler:
    """The part of the driver that plans each attempt, and decides what follows one that has paused.

    The driver submits the tasks in ``ready`` before any new ones.
    """

    def __init__(self, executor: Executor, journal: CallJournal) -> None:
        self.ready: deque[PendingTask] = deque()
        self._executor, self._journal = executor, journal
        self._runners: dict[RunnerQueue, _RunnerCalls] = defaultdict(_RunnerCalls)

    def _scope(self, queue: RunnerQueue) -> str:
        return self._journal.scope_of(queue.runner)

    # Planning attempts

    def goes_call_by_call(self, queue: RunnerQueue) -> bool:
        """Return whether a runner's tasks should be as small as possible, and make one call at a time."""
        return queue.is_slow or self._may_find_records(queue)

    def _may_find_records(self, queue: RunnerQueue) -> bool:
        """Return whether a runner's tasks should look among the unclaimed records before they make a call."""
        if not (self._journal.records and self._journal.has_unclaimed(self._scope(queue))):
            return False
        max_misses = max(self._journal.seconds / _SECONDS_PER_LOOK, _MIN_MISSES)
        return queue.is_slow or not queue.sizer.is_warm or self._runners[queue].misses < max_misses

    def spare_rows(self, queue: RunnerQueue, runner_count: int) -> int | None:
        """Return how many rows a slow runner may start past its earliest likely stop, or None if it is fast.

        These keep the other workers busy while one makes the last call that may be needed.
        """
        if not queue.is_slow:
            return None
        return max(self._executor.slots - 1, 0) // (runner_count * self._runners[queue].calls_per_task)

    def waiting_seconds(self) -> float:
        """Return how long the slow calls that wait for a worker would take, judging by the last of them."""
        return len(self.ready) * self.ready[-1].queue.sizer.seconds_per_call if self.ready else 0.0

    def must_hold(self, pending: PendingTask) -> bool:
        """Hold a new task back, and return True, if an abandoned task is still making a call of its rows."""
        state = self._runners.get(pending.queue)
        if not (state and state.abandoned):
            return False
        position_of = pending.queue.runner.position_of
        if is_held := any(position_of(other.task) == position_of(pending.task) for other in state.abandoned):
            state.held.append(pending)
        return is_held

    def next_attempt(self, pending: PendingTask) -> AnyTask:
        """Return the task with the plan for its next attempt. A subtask or a repeat comes with its plan."""
        plan = pending.task.calls or self._plan(pending)
        return pending.task._replace(calls=plan) if plan else pending.task

    def _plan(self, pending: PendingTask) -> CallPlan | None:
        """Return the plan for the next attempt at a task, or None if its calls are not to be recorded."""
        queue, calls = pending.queue, pending.calls
        state = self._runners.get(queue)
        if pending.task.guard.crashing_indices or (state and not state.can_pause):
            return None
        if calls.has_every_call and (self.goes_call_by_call(queue) or calls.are_slow):
            return CallPlan(dict(calls.known), only=NO_CALL if self._should_only_list(pending) else None)
        if not calls.known and _is_too_fast_to_time(queue):
            return None
        seconds = _PAUSE_FACTOR * self._executor.task_seconds if queue.sizer.tasks_timed else 0.0
        return CallPlan(dict(calls.known), seconds + _SECONDS_PER_KNOWN_CALL * len(calls.known))

    def _should_only_list(self, pending: PendingTask) -> bool:
        """Return whether an attempt should list the calls that it lacks, and make none.

        That lets the driver find them in the journal, or share them among the workers.
        """
        queue, calls = pending.queue, pending.calls
        if any(key not in calls.known for key in calls.missing or ()):  # the next call is known to be new
            return False
        return self._may_find_records(queue) or self._runners[queue].has_parallel_calls

    # Receiving attempts

    def receive(self, pending: PendingTask, done: CompletedTask) -> CompletedTask | None:
        """Take the outcome of an attempt. Return that of the whole task, or None if it is not complete."""
        calls, report = (pending.parent or pending).calls, done.calls
        if not report and calls.missing is None:
            return done
        calls.seconds += done.seconds
        if done.model_messages:
            calls.messages = calls.messages or MessageCounts()
            calls.messages.merge(done.model_messages)
        if report:
            self._keep_records(pending, report, done.model_messages)
        if pending.is_abandoned:
            return None
        if parent := pending.parent:
            del parent.subtasks[pending]
            if not parent.subtasks:
                self._continue(parent, have_subtasks_run=True)
            return None
        if report:
            calls.known |= report.records
        if report and report.missing is not None:
            self._check_same_calls_asked(pending, report)
            calls.missing, calls.has_every_call = report.missing, report.has_every_call
            self._continue(pending, have_subtasks_run=False)
            return None
        if calls.missing is None:  # this was the task's only attempt
            return done
        return done._replace(seconds=calls.seconds, model_messages=calls.messages)

    def _keep_records(self, pending: PendingTask, report: CallReport, said: MessageCounts | None) -> None:
        """Put an attempt's calls in the journal, and update the runner's speed with them."""
        queue = pending.queue
        self._time_calls(queue, report.count, report.seconds)
        if report.records:
            longest = max(record.seconds for record in report.records.values())
            (pending.parent or pending).calls.are_slow = longest >= self._executor.slow_call_seconds
        # The first record carries the model's warnings, so that a resumed run reports them too.
        warnings = said.serious_items() if said else []
        for key, record in report.records.items():
            details = record.details | {"said": warnings} if warnings else record.details
            self._journal.add(CallId(self._scope(queue), key), record._replace(details=details))
            warnings = []
        if pending.is_abandoned:
            self._journal.release(self._scope(queue), report.records)

    def _time_calls(self, queue: RunnerQueue, count: int, seconds: float) -> None:
        if count:
            queue.sizer.record_calls(count, seconds, self._executor.slots)
            queue.is_slow = queue.sizer.seconds_per_call >= self._executor.slow_call_seconds

    def _check_same_calls_asked(self, pending: PendingTask, report: CallReport) -> None:
        """Stop pausing a runner's tasks if an attempt has not asked for the call that the last one lacked.

        The arguments of its calls then vary by themselves, so its tasks would pause for ever.
        """
        wanted = next(iter(pending.calls.missing or ()), None)
        asked_for = (report.reused, report.records, report.missing or ())
        if wanted and not any(wanted in keys for keys in asked_for):
            has_made_fast_calls = report.count > len(report.records)  # the wanted call may be among those
            self._runners[pending.queue].can_pause &= has_made_fast_calls

    def _continue(self, pending: PendingTask, have_subtasks_run: bool) -> None:
        """Give a paused task the records that it lacks. Then attempt it again, or first start subtasks."""
        queue, state = pending.queue, self._runners[pending.queue]
        missing = pending.calls.missing or {}
        to_make = {key: position for key, position in missing.items() if not self._take_record(pending, key)}
        state.misses = state.misses + len(to_make) if len(to_make) == len(missing) else 0
        if have_subtasks_run and to_make:
            state.can_pause = False
        are_slow = queue.is_slow or pending.calls.are_slow
        if len(to_make) < 2 or not (are_slow and pending.calls.has_every_call and state.can_pause):
            self.ready.appendleft(pending)
            return
        state.has_parallel_calls = True
        known = {key: record for key, record in pending.calls.known.items() if key not in missing}
        for key, position in to_make.items():
            task = pending.task._replace(calls=CallPlan(known, only=key, position=position), is_brief=False)
            pending.subtasks[PendingTask(queue, task, parent=pending)] = None
        self.ready += pending.subtasks

    def _take_record(self, pending: PendingTask, key: CallKey) -> bool:
        """Give a task the journal's record of a call, and return whether there was one."""
        scope, calls = self._scope(pending.queue), pending.calls
        record = self._journal.records.get(CallId(scope, key))
        if record is None:
            return False
        calls.known[key] = record
        if self._journal.claim(scope, key):
            calls.is_partly_stored = True
            calls.seconds += record.seconds
            self._time_calls(pending.queue, 1, record.seconds)
            for message, count in record.details.get("said", ()):
                calls.messages = calls.messages or MessageCounts()
                calls.messages.add(ModelMessage(*message), count)
        return True

    # Counting and abandoning tasks

    def after_merge(self, pending: PendingTask, done: CompletedTask) -> None:
        """Drop from the journal the calls of every task that the runner has now counted."""
        queue, report = pending.queue, done.calls
        if not report and not (queue in self._runners and self._runners[queue].uncounted):
            return
        if report and not (pending.calls.known or self._journal.records):  # the usual case of a fast model
            self._journal.counted += report.count
            return
        state, keys = self._runners[queue], list(pending.calls.known)
        call_count = len(keys) + (report.count - len(report.records) if report else 0)
        if queue.is_slow:
            state.calls_per_task = max(call_count, 1)
        if report and report.partly_used:
            keys = [key for key in keys if key not in report.partly_used]
            self._journal.release(self._scope(queue), report.partly_used)
            call_count -= len(pending.calls.known) - len(keys)
        merged, state.uncounted = [*state.uncounted, _MergedTask(pending.task, keys, call_count)], []
        for item in merged:
            if queue.runner.has_counted(item.task):
                self._journal.retire(self._scope(queue), item.keys, item.call_count)
            else:
                state.uncounted.append(item)

    def abandon(self, pending: PendingTask) -> None:
        """Leave a task's finished calls for a later task. The driver has cancelled what it could of it."""
        pending.is_abandoned = True
        if pending.calls.known or pending.calls.missing:
            keys = [*pending.calls.known, *(pending.calls.missing or ())]
            self._journal.release(self._scope(pending.queue), keys)
        if pending.tickets:
            self._runners[pending.queue].abandoned.add(pending)

    def abandon_uncounted(self, queue: RunnerQueue) -> None:
        """Leave for a later task the calls that a stopped runner has taken, but not counted."""
        if state := self._runners.get(queue):
            for item in state.uncounted:
                self._journal.release(self._scope(queue), item.keys)
            state.uncounted.clear()

    def forget(self, pending: PendingTask) -> None:
        """Note that an abandoned task's call has ended, and let the tasks that were held for it go ahead."""
        state = self._runners[pending.queue]
        state.abandoned.discard(pending)
        held, state.held = state.held, []
        self.ready += [task for task in held if not self.must_hold(task)]
