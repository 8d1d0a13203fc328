"""The driver is the one loop that moves tasks between the runners and an executor, for every experiment.

A *runner* holds the state of one run, and an *executor* runs tasks on threads, processes or a cluster. The
driver asks the runners in turn for tasks, and keeps the executor's *slots* (the tasks that it can run at
once) busy. It gives each runner its results in the order in which the tasks were issued, so that fast
replications are not favoured. It also resubmits lost tasks, isolates those that crash their worker, and
starts speculative copies of stragglers. slow_calls.py has what it does besides for a slow model.

The constants here are judgements about speed, which benchmarks/scale.py exercises on simulated workers. None
of them affects the value of a replication.
"""

from collections import OrderedDict
from collections.abc import Callable, Hashable, Sequence
from contextlib import suppress
from itertools import islice
from math import inf
from typing import NamedTuple

from distsim.engine import reproducibility
from distsim.engine.bundles import BundleSampler, TaskDispatcher
from distsim.engine.executors.base import CompletedTask, Executor, LostTask, TaskOutcome
from distsim.engine.journal import CallJournal
from distsim.engine.pending import PendingTask, RunnerQueue, StartTimes
from distsim.engine.repeated_call import RepeatedCall
from distsim.engine.runner import AnyRunner
from distsim.engine.slow_calls import SlowCallScheduler
from distsim.engine.stragglers import StragglerFinder
from distsim.engine.task_sizing import TaskSizer
from distsim.errors import ClusterError
from distsim.models import execution_paths
from distsim.models.messages import MessageCounts
from distsim.models.programs.file_conflicts import FileConflicts

# With more runners than this, a sample of this many stands for all in a forecast, and a new runner starts at
# the others' speed. That keeps the cost of a pass through the loop independent of their number.
MANY_RUNNERS = 64

_TICK_SECONDS = 0.1  # the longest wait for results, so that interrupts and progress are handled promptly
_ADAPT_SECONDS = 0.05  # the interval between forecasts of the work left; long enough to measure a speed
_MAX_COMPILE_SECONDS = 60.0  # a time limit starts after this long even if the model is still being compiled
# Near a time limit, a task may take only a share of the time that is left, so that little is lost at the
# limit. It is never cut to less than a duration that is worth its overhead.
_SHARE_OF_TIME_LEFT, _MIN_TASK_SECONDS = 1 / 4, 0.005
_MAX_SUBMITTED_AT_ONCE = 32  # then the driver collects results, so that they can size the later tasks
# To bound memory, at most this many results may wait for an earlier one, for each task that may be in flight.
_MAX_BUFFERED_PER_TASK = 64
_CRASHES_TO_BLAME_TASK = 3  # fewer crashes may be the fault of the machines that ran the task
# A slow model's results may wait until their records take this much, since its stragglers can last for hours.
_MAX_JOURNAL_BYTES = 512 * 2**20
_MIN_ROWS_LEFT = 30  # a judgement of the least that a slow run still needs if its end is unknown


class SlowCalls(NamedTuple):
    """The state of the calls of a slow model, for the user to see."""

    finished: int
    counted: int
    ages: list[float]  # the seconds for which each unfinished call has run, the oldest first


class Driver:
    """The loop that advances any number of runners on one executor.

    ``seconds`` is the user's time limit. The model's warnings and log records are counted in ``messages``.
    With a ``bundle_sampler``, brief tasks are sent in bundles. The ``journal`` keeps the slow calls that
    have not been counted. The loop ends once ``is_interrupted()``.
    """

    def __init__(
        self,
        executor: Executor,
        seconds: float | None = None,
        messages: MessageCounts | None = None,
        bundle_sampler: BundleSampler | None = None,
        journal: CallJournal | None = None,
    ) -> None:
        self.executor = executor
        self.seconds = seconds
        self.is_interrupted: Callable[[], bool] = lambda: False
        self.calls_at_interruption: SlowCalls | None = None
        self._journal = journal or CallJournal()
        self._slow_calls = SlowCallScheduler(executor, self._journal)
        self._reproducibility_check = reproducibility.ReproducibilityCheck()
        self._repeated_call = RepeatedCall()
        self.file_conflicts = FileConflicts()
        self._stragglers = StragglerFinder(executor)
        self._messages = messages or MessageCounts()
        self.worker_messages = MessageCounts()  # the messages that no handler in this process has seen
        self._dispatcher = TaskDispatcher(executor, bundle_sampler)
        self._queues: dict[AnyRunner, RunnerQueue] = {}
        self._active: OrderedDict[RunnerQueue, None] = OrderedDict()  # the unfinished, in order of service
        self._typical_sizer: TaskSizer | None = None  # the latest reliable estimate of any runner's speed
        self._in_flight: dict[Hashable, PendingTask] = {}  # by ticket, the oldest first
        self._starts = StartTimes()
        self._buffered_results = 0  # results that wait for an earlier task of their runner
        self._clock_started_at: float | None = None  # for the time limit
        self._created_at = self._adapted_at = executor.now()

    def run(self, runners: Sequence[AnyRunner], tick: Callable[["Driver"], None]) -> str | None:
        """Advance the runners until all have ended, and return None; or return "seconds" or "interrupted".

        ``tick`` is called after each pass through the loop.
        """
        for runner in runners:
            self._queues.setdefault(runner, RunnerQueue(runner)).epoch = runner.epoch
        self._active = OrderedDict.fromkeys(self._queues[runner] for runner in runners if not runner.reason)
        try:
            while self._active and not self.is_interrupted():
                seconds_left = self.seconds_left()
                if seconds_left <= 0:
                    return "seconds"
                has_more_to_submit = self._submit_tasks(seconds_left)
                self._collect(0 if has_more_to_submit else min(_TICK_SECONDS, seconds_left))
                self._copy_stragglers()
                self._adapt_executor()
                tick(self)
            if not self._active:
                return None
            self.calls_at_interruption = self.slow_calls()
            return "interrupted"
        finally:
            for queue in self._queues.values():
                self._discard_pending(queue)

    def check_reproducibility(self, tick: Callable[["Driver"], None], has_timed_out: bool) -> list[str]:
        """Complete the reproducibility check once the work is over, and return its warnings."""
        repeat, time_limit = self._repeated_call, self.seconds if has_timed_out else None
        self._active.clear()  # after a time limit some runners have not ended, but they get no more tasks
        # One long pause makes a fast model look slow, and may leave no single call that could be repeated.
        if not (self._is_any_slow() and (repeat.pending or repeat.is_possible())):
            warnings = self._reproducibility_check.run(self.executor, self.is_interrupted, time_limit)
            return warnings or repeat.warnings
        if repeat.is_possible():
            self._slow_calls.ready.append(repeat.issue())
        timeout = reproducibility.timeout_for(repeat.expected_seconds())
        timeout = min(timeout, reproducibility.MAX_OVERTIME * (time_limit or inf))
        deadline = self.executor.now() + timeout
        if time_limit and timeout < repeat.expected_seconds():
            return repeat.warnings
        with suppress(ClusterError):  # the run's own work is safe
            while repeat.is_unfinished and self.executor.now() < deadline and not self.is_interrupted():
                self._submit_tasks(inf)
                self._collect(_TICK_SECONDS)
                tick(self)
        return repeat.warnings

    def slow_calls(self) -> SlowCalls | None:
        """Return the state of the calls, or None if they are too quick to be followed one by one."""
        now = self.executor.now()
        ages = [now - start for start in self._starts.started_at.values()]
        is_untimed = not any(queue.sizer.tasks_timed for queue in self._sample_active()[0])
        if not (self._is_any_slow() or (is_untimed and max(ages, default=0) > self.executor.task_seconds)):
            return None
        counted = self._journal.counted
        return SlowCalls(counted + len(self._journal.records), counted, sorted(ages, reverse=True))

    def _is_any_slow(self) -> bool:
        return any(queue.is_slow for queue in self._queues.values())

    # Forecasts

    def seconds_left(self) -> float:
        """Return the seconds left of the time limit. Its clock starts once workers and model are ready."""
        now = self.executor.now()
        if self._clock_started_at is None and self.executor.ready():
            queues = self._queues.values()
            is_compiling = all(q.runner.sampler.compiled and not q.sizer.tasks_timed for q in queues)
            if not is_compiling or now - self._created_at > _MAX_COMPILE_SECONDS:
                self._clock_started_at = now
        if self.seconds is None:
            return inf
        elapsed = 0 if self._clock_started_at is None else now - self._clock_started_at
        return self.seconds - elapsed

    def _sample_active(self) -> tuple[list[RunnerQueue], float]:
        """Return some of the active queues, and the number of queues that each one stands for."""
        sample = list(islice(self._active, MANY_RUNNERS))
        return sample, len(self._active) / max(len(sample), 1)

    def max_parallel_tasks(self) -> float:
        """Return the number of tasks that the runners could have running at once."""
        sample, weight = self._sample_active()
        return weight * sum(queue.runner.max_parallel_tasks() for queue in sample)

    def worker_seconds_left(self) -> float:
        """Return an estimate of the seconds that one worker would need for all the remaining work."""
        sample, weight = self._sample_active()
        total = weight * sum(map(self._seconds_left_of, sample))
        # The finished calls are not left to do, but each runner has at least one more.
        last_calls = min(total, sum(queue.sizer.seconds_per_call for queue in sample))
        total = max(total - self._journal.seconds, last_calls, self._slow_calls.waiting_seconds())
        return min(total, self.seconds_left() * self.executor.slots)

    def _seconds_left_of(self, queue: RunnerQueue) -> float:
        """Return an estimate of the seconds that one worker would need for a runner's uncounted rows."""
        runner, now = queue.runner, self.executor.now()
        done, projected = runner.progress()
        sizer = queue.sizer if queue.sizer.is_warm else self._typical_sizer
        if sizer and projected < inf:
            return sizer.seconds_for(projected - done)
        if sizer and self.seconds is not None and not runner.rule.sequential:
            return inf  # only the time limit ends this run
        row_seconds = (
            sizer.seconds_for(runner.row_size()) if sizer else queue.first_row_seconds(self.executor)
        )
        if row_seconds and (queue.is_slow or not sizer):
            rows_done, rows_projected = done / runner.row_size(), projected / runner.row_size()
            rows_left = rows_projected - rows_done if projected < inf else max(rows_done, _MIN_ROWS_LEFT)
            # Without a firm timing, the row that is running is left out, since no new worker could take it.
            return row_seconds * (rows_left if sizer else max(rows_left - 1, 0))
        # With nothing to go by, expect twice the time that has passed.
        return 2 * (now - self._created_at) / len(self._active)

    def _adapt_executor(self) -> None:
        """Give the executor a new forecast if one is due, so that it can start or release workers."""
        now = self.executor.now()
        if now - self._adapted_at >= _ADAPT_SECONDS:
            self._adapted_at = now
            self.executor.adapt(self.worker_seconds_left(), self.max_parallel_tasks())

    # Submitting tasks

    def _submit_tasks(self, seconds_left: float) -> bool:
        """Submit tasks until the executor is full or no runner has one. Return True if it paused early."""
        task_seconds = max(seconds_left * _SHARE_OF_TIME_LEFT, _MIN_TASK_SECONDS)
        task_seconds = min(self.executor.task_seconds, task_seconds)
        pause_at = len(self._dispatcher) + _MAX_SUBMITTED_AT_ONCE
        ready, repeat = self._slow_calls.ready, self._repeated_call
        misses = 0  # consecutive turns that gave no task
        while self._dispatcher.has_room():
            if len(self._dispatcher) >= pause_at:
                return True
            is_out_of_work = not ready and misses >= len(self._active)
            has_idle_worker = is_out_of_work and len(self._in_flight) < self.executor.slots
            if repeat.is_due(self.executor.slots, has_idle_worker):
                self._attempt(repeat.issue())
            elif ready:
                self._attempt(ready.popleft())
            elif is_out_of_work:
                break
            else:
                has_issued = self._issue_task(self._next_queue(after_miss=misses > 0), task_seconds)
                misses = 0 if has_issued else misses + 1
        return False

    def _issue_task(self, queue: RunnerQueue, task_seconds: float) -> bool:
        """Ask a runner for a task that should take about this long, and return whether it had one."""
        if self._must_wait(queue):
            return False
        slow_calls = self._slow_calls
        queue.runner.spare_rows = slow_calls.spare_rows(queue, len(self._queues))
        slots = max(self.executor.slots, 1)  # a cluster may have none just now
        task = queue.next_task(0.0 if slow_calls.goes_call_by_call(queue) else task_seconds, slots)
        if task:
            pending = PendingTask(queue, task, submitted_at=self.executor.now())
            queue.pending.append(pending)
            if not slow_calls.must_hold(pending):
                self._attempt(pending)
        return task is not None

    def _must_wait(self, queue: RunnerQueue) -> bool:
        """Return whether a runner should get no further task until one of its pending tasks is merged."""
        if not queue.pending:
            return False
        if self._buffered_results >= _MAX_BUFFERED_PER_TASK * self.executor.max_in_flight:
            return not queue.is_slow or self._journal.bytes > _MAX_JOURNAL_BYTES
        # While one thread compiles the model, others would only queue for the GIL.
        may_be_compiling = not queue.sizer.tasks_timed and queue.runner.sampler.threads
        return may_be_compiling and self.executor.now() - self._created_at < _TICK_SECONDS

    def _next_queue(self, after_miss: bool) -> RunnerQueue:
        """Return the queue to serve next, in round-robin order.

        Among many runners, the first keeps its turn until its speed is known, and the others start from that.
        """
        queue = next(iter(self._active))
        are_many = len(self._queues) > MANY_RUNNERS
        keeps_turn = are_many and not (self._typical_sizer or after_miss or queue.pending)
        if not keeps_turn:
            self._active.move_to_end(queue)
        if are_many and self._typical_sizer and not queue.sizer.tasks_timed:
            queue.sizer.start_from(self._typical_sizer, queue.runner.row_size())
        return queue

    def _attempt(self, pending: PendingTask) -> None:
        """Submit the next attempt at a task, which is its only one unless it pauses for a slow call."""
        if not pending.is_abandoned:
            pending.attempt = self._slow_calls.next_attempt(pending)
            pending.copies = 0
            self._submit(pending)

    def _submit(self, pending: PendingTask, is_retry: bool = False) -> None:
        """Submit one copy of a task's current attempt."""
        assert pending.attempt is not None
        ticket = self._dispatcher.submit(pending.queue.runner.sampler, pending.attempt, is_retry)
        pending.tickets.append(ticket)
        pending.submitted_at = self.executor.now()
        self._in_flight[ticket] = pending
        self._starts.add(ticket)

    def _cancel(self, pending: PendingTask) -> None:
        """Cancel every copy of a task that is still in flight."""
        for ticket in pending.tickets:
            del self._in_flight[ticket]
            self._starts.remove(ticket)
            self._dispatcher.cancel(ticket)
        pending.tickets.clear()

    def _abandon(self, pending: PendingTask) -> None:
        """Give up a task and its subtasks. A slow call that has begun goes on, so that it can be kept."""
        for part in (pending, *pending.subtasks):
            if not (part.queue.is_slow and any(ticket in self._starts.started_at for ticket in part.tickets)):
                self._cancel(part)
            self._slow_calls.abandon(part)

    def _discard_pending(self, queue: RunnerQueue) -> None:
        """Abandon and forget all the pending tasks of a runner."""
        for pending in queue.pending:
            if pending.outcome is not None:
                self._buffered_results -= 1
            self._abandon(pending)
        self._slow_calls.abandon_uncounted(queue)
        queue.pending.clear()
        queue.epoch = queue.runner.epoch

    # Receiving results

    def _collect(self, timeout: float) -> None:
        """Wait up to ``timeout`` seconds for outcomes, and handle them."""
        self._starts.fill(self.executor.slots, self.executor.now())
        outcomes = self._dispatcher.wait(timeout)
        if self.is_interrupted():  # the signal may have cut these calls short
            return
        self._starts.fill(self.executor.slots + len(outcomes), self.executor.now())
        for ticket, outcome in outcomes:
            self._receive(ticket, outcome)

    def _receive(self, ticket: Hashable, outcome: TaskOutcome) -> None:
        """Handle one outcome from the executor, and merge all the results that are then next in order."""
        pending = self._in_flight.pop(ticket, None)
        if pending is None:
            return  # a copy that came second, or work past the stop
        self._starts.remove(ticket)
        pending.tickets.remove(ticket)
        if not isinstance(outcome, LostTask):
            self._cancel(pending)
        if pending is self._repeated_call.pending:
            self._repeated_call.receive(outcome)
        elif pending.is_abandoned:
            if isinstance(outcome, CompletedTask):
                self._slow_calls.receive(pending, outcome)
            self._slow_calls.forget(pending)
        elif isinstance(outcome, LostTask):
            self._retry(pending, outcome)
        elif isinstance(outcome, CompletedTask):
            self._receive_attempt(pending, outcome)
        else:
            self._complete(pending.parent or pending, outcome)

    def _receive_attempt(self, pending: PendingTask, attempt: CompletedTask) -> None:
        """Take what an attempt at a task has done, and complete the task unless the attempt has paused."""
        queue = pending.queue
        queue.runner.compiled_path = execution_paths.more_informative(
            queue.runner.compiled_path, attempt.path
        )
        self._repeated_call.observe(pending, attempt)
        self.file_conflicts.observe(attempt.file_uses)
        if not attempt.calls or attempt.calls.count or not attempt.calls.reused:
            self._journal.has_new_work = True
        if done := self._slow_calls.receive(pending, attempt):
            queue.sizer.record(pending.task.size, done.seconds, self.executor.slots)
            if queue.sizer.is_warm:
                self._typical_sizer = queue.sizer
            self._adapt_executor()  # so that workers start while the first analysis imports SciPy
            self._complete(pending, done)

    def _complete(self, pending: PendingTask, outcome: CompletedTask | BaseException) -> None:
        """Give a task its final outcome, and merge all the results that its runner can then take."""
        queue = pending.queue
        for subtask in pending.subtasks:  # any are left only if one of them has raised
            self._abandon(subtask)
        pending.outcome = outcome
        queue.has_new_results = True
        self._buffered_results += 1
        if queue.runner.merges_in_any_order:
            queue.pending.remove(pending)
            queue.pending.appendleft(pending)
        while queue.pending and queue.pending[0].outcome is not None:
            self._merge_oldest(queue)

    def _merge_oldest(self, queue: RunnerQueue) -> None:
        """Give a runner the result of its oldest pending task, or raise that task's exception."""
        oldest = queue.pending.popleft()
        self._buffered_results -= 1
        runner, done = queue.runner, oldest.outcome
        if isinstance(done, BaseException):
            raise done
        assert done is not None
        self._reproducibility_check.observe(runner, oldest.task, done, oldest.calls.is_partly_stored)
        if done.model_messages:
            self._messages.merge(done.model_messages)
            if done.on_worker:
                self.worker_messages.merge(done.model_messages)
        runner.merge_result(oldest.task, done.result)
        self._slow_calls.after_merge(oldest, done)
        if runner.reason or runner.epoch != queue.epoch:
            self._discard_pending(queue)
        if runner.reason:
            del self._active[queue]

    # Recovering from lost and slow tasks

    def _retry(self, pending: PendingTask, lost: LostTask) -> None:
        """Resubmit a lost task. Machines die too, so a task is blamed only if it crashes repeatedly."""
        if lost.crash is not None:
            pending.crashes += 1
        if pending.tickets:  # another copy may still finish
            return
        if lost.crash is None or pending.crashes < _CRASHES_TO_BLAME_TASK:
            self._submit(pending, is_retry=True)
            return
        queue, blamed = pending.queue, pending.parent or pending
        position = queue.pending.index(blamed)
        smaller_tasks = queue.runner.replace_crashed_task(blamed.task, lost.crash)
        self._abandon(blamed)
        del queue.pending[position]
        for task in reversed(smaller_tasks):
            # A single call gets two attempts, since it is given up after them. A larger piece is cut again.
            attempts = 1 if task.size > 1 else 2
            replacement = PendingTask(queue, task, crashes=_CRASHES_TO_BLAME_TASK - attempts)
            queue.pending.insert(position, replacement)
            self._slow_calls.ready.appendleft(replacement)

    def _copy_stragglers(self) -> None:
        """Copy overdue tasks to other machines, as far as the user's limit on workers allows."""
        for pending in self._stragglers.overdue(self._in_flight.values()):
            if self._dispatcher.has_room() or not self.executor.is_capped:
                pending.copies += 1
                self._submit(pending, is_retry=True)
