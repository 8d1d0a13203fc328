"""The driver is the one loop that moves tasks between the runners and an executor, for every experiment.

A *runner* holds the state of one run, and an *executor* runs tasks on threads, processes or a cluster. The
driver asks the runners in turn for tasks, and keeps the executor's *slots* (the tasks that it can run at
once) busy. It gives each runner its results in the order in which the tasks were issued, so that fast
replications are not favoured. It also resubmits lost tasks, isolates those that crash their worker, and
starts speculative copies of stragglers.

The constants here are judgements about speed, which benchmarks/scale.py exercises on simulated workers. None
of them affects the value of a replication.
"""

from collections import OrderedDict, deque
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from itertools import islice
from math import inf

from distsim.engine.bundles import BundleSampler, TaskDispatcher
from distsim.engine.executors.base import CompletedTask, Executor, LostTask, TaskOutcome
from distsim.engine.reproducibility import ReproducibilityCheck
from distsim.engine.runner import AnyRunner
from distsim.engine.task_sizing import TaskSizer
from distsim.engine.tasks import AnyTask
from distsim.models import execution_paths
from distsim.models.messages import MessageCounts

# With more runners than this, a sample of this many stands for all in a forecast, and a new runner starts at
# the others' speed. That keeps the cost of a pass through the loop independent of their number.
MANY_RUNNERS = 64

_TICK_SECONDS = 0.1  # the longest wait for results, so that interrupts and progress are handled promptly
_ADAPT_SECONDS = 0.05  # the interval between forecasts of the work left; long enough to measure a speed
_MAX_COMPILE_SECONDS = 60.0  # a time limit starts after this long even if the model is still being compiled
_MIN_TASK_SHARE = 1 / 25  # less than this share of a full task is not worth dividing among workers
# Near a time limit, a task may take only a share of the time that is left, so that little is lost at the
# limit. It is never cut to less than a duration that is worth its overhead.
_SHARE_OF_TIME_LEFT, _MIN_TASK_SECONDS = 1 / 4, 0.005
_MAX_SUBMITTED_AT_ONCE = 32  # then the driver collects results, so that they can size the later tasks
# To bound memory, at most this many results may wait for an earlier one, for each task that may be in flight.
_MAX_BUFFERED_PER_TASK = 64
_CRASHES_TO_BLAME_TASK = 3  # fewer crashes may be the fault of the machines that ran the task

# A straggler is copied once it has taken a multiple of its expected time, plus a margin for latency. Lower
# values recover sooner from a dead link, and waste more work on replications that are slow by nature.
_STRAGGLER_FACTOR, _STRAGGLER_FACTOR_IF_IDLE, _STRAGGLER_MARGIN_SECONDS = 4, 2, 2.0
_FIRST_TASK_SECONDS = 10.0  # the expected time of a task before any has been timed
_MAX_COPIES = 3  # the most speculative copies of one task
# While no worker is idle, max(slots // 100, 2) copies may run. Beyond that quota, a task is copied only if it
# is 8 times as late.
_SLOTS_PER_COPY, _MIN_COPY_QUOTA, _OVER_QUOTA_FACTOR = 100, 2, 8
# Only the oldest tasks are examined, this many for each copy in the quota, which is cheap on a large cluster.
_EXAMINED_PER_COPY = 16


class _RunnerQueue:
    """One runner, its unmerged tasks in the order in which it issued them, and the estimate of its speed."""

    def __init__(self, runner: AnyRunner) -> None:
        self.runner = runner
        self.pending: deque[_PendingTask] = deque()
        self.epoch = runner.epoch  # once the runner's own differs from this, the pending tasks are obsolete
        self.sizer = TaskSizer()

    def next_task(self, seconds: float, slots: int) -> AnyTask | None:
        """Ask the runner for a task that should take about this long."""
        sizer = self.sizer
        sizer.set_row_size(self.runner.row_size())
        min_size = sizer.size_for(seconds * _MIN_TASK_SHARE)
        task = self.runner.next_task(sizer.size_for(seconds), slots, min_size)
        if task and sizer.tasks_timed and task.size <= min_size:
            return task._replace(is_brief=True)
        return task


@dataclass(eq=False)
class _PendingTask:
    """A task that has been issued, and whose result its runner has not yet merged."""

    queue: _RunnerQueue
    task: AnyTask
    tickets: list[Hashable] = field(default_factory=list)  # the executor's handle on each copy in flight
    submitted_at: float = 0.0  # when the latest copy was submitted
    copies: int = 0  # the speculative copies started so far
    crashes: int = 0
    outcome: CompletedTask | BaseException | None = None

    def straggler_timeout(self, has_idle_workers: bool, is_within_quota: bool) -> float:
        """Return the seconds after which the task should be copied. They double with each copy."""
        sizer = self.queue.sizer
        expected = sizer.seconds_for(self.task.size) if sizer.tasks_timed else _FIRST_TASK_SECONDS
        factor = _STRAGGLER_FACTOR_IF_IDLE if has_idle_workers else _STRAGGLER_FACTOR
        seconds = (factor * expected + _STRAGGLER_MARGIN_SECONDS) * 2.0**self.copies
        return seconds if is_within_quota else seconds * _OVER_QUOTA_FACTOR


class Driver:
    """The loop that advances any number of runners on one executor.

    ``seconds`` is the user's time limit. The model's warnings and log records are counted in ``messages``.
    With a ``bundle_sampler``, brief tasks are sent in bundles. The loop ends once ``is_interrupted()``.
    """

    def __init__(
        self,
        executor: Executor,
        seconds: float | None = None,
        messages: MessageCounts | None = None,
        bundle_sampler: BundleSampler | None = None,
    ) -> None:
        self.executor = executor
        self.seconds = seconds
        self.is_interrupted: Callable[[], bool] = lambda: False
        self.reproducibility_check = ReproducibilityCheck()
        self._messages = messages or MessageCounts()
        self.worker_messages = MessageCounts()  # the messages that no handler in this process has seen
        self._dispatcher = TaskDispatcher(executor, bundle_sampler)
        self._queues: dict[AnyRunner, _RunnerQueue] = {}
        self._active: OrderedDict[_RunnerQueue, None] = OrderedDict()  # the unfinished, in order of service
        self._typical_sizer: TaskSizer | None = None  # the latest reliable estimate of any runner's speed
        self._in_flight: dict[Hashable, _PendingTask] = {}  # by ticket, the oldest first
        self._buffered_results = 0  # results that wait for an earlier task of their runner
        self._clock_started_at: float | None = None  # for the time limit
        self._created_at = self._ticked_at = self._adapted_at = executor.now()
        self._nodes = executor.nodes

    def run(self, runners: Sequence[AnyRunner], tick: Callable[["Driver"], None]) -> str | None:
        """Advance the runners until all have ended, and return None; or return "seconds" or "interrupted".

        ``tick`` is called after each pass through the loop.
        """
        for runner in runners:
            self._queues.setdefault(runner, _RunnerQueue(runner)).epoch = runner.epoch
        self._active = OrderedDict.fromkeys(self._queues[runner] for runner in runners if not runner.reason)
        try:
            while self._active:
                if self.is_interrupted():
                    return "interrupted"
                seconds_left = self.seconds_left()
                if seconds_left <= 0:
                    return "seconds"
                has_more_to_submit = self._submit_tasks(seconds_left)
                timeout = 0 if has_more_to_submit else min(_TICK_SECONDS, seconds_left)
                outcomes = self._dispatcher.wait(timeout)
                if self.is_interrupted():  # the signal may have cut these calls short
                    return "interrupted"
                for ticket, outcome in outcomes:
                    self._receive(ticket, outcome)
                self._copy_stragglers()
                self._adapt_executor()
                tick(self)
            return None
        finally:
            for queue in self._queues.values():
                self._discard_pending(queue)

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

    def _sample_active(self) -> tuple[list[_RunnerQueue], float]:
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
        total = 0.0
        for queue in sample:
            done, projected = queue.runner.progress()
            sizer = queue.sizer if queue.sizer.is_warm else self._typical_sizer
            if sizer and projected < inf:
                total += sizer.seconds_for(projected - done)
            elif sizer and self.seconds is not None and not queue.runner.rule.sequential:
                total = inf  # only the time limit ends this run
            else:  # with nothing to go by, expect twice the time that has passed
                total += 2 * (self.executor.now() - self._created_at) / len(self._active)
        return min(weight * total, self.seconds_left() * self.executor.slots)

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
        misses = 0  # consecutive turns that gave no task
        while self._dispatcher.has_room() and misses < len(self._active):
            if len(self._dispatcher) >= pause_at:
                return True
            queue = self._next_queue(after_miss=misses > 0)
            slots = max(self.executor.slots, 1)  # a cluster may have none just now
            task = None if self._must_wait(queue) else queue.next_task(task_seconds, slots)
            misses = 0 if task else misses + 1
            if task:
                pending = _PendingTask(queue, task)
                queue.pending.append(pending)
                self._submit(pending)
        return False

    def _must_wait(self, queue: _RunnerQueue) -> bool:
        """Return whether a runner should get no further task until one of its pending tasks is merged."""
        if not queue.pending:
            return False
        if self._buffered_results >= _MAX_BUFFERED_PER_TASK * self.executor.max_in_flight:
            return True
        # While one thread compiles the model, others would only queue for the GIL.
        may_be_compiling = not queue.sizer.tasks_timed and queue.runner.sampler.threads
        return may_be_compiling and self.executor.now() - self._created_at < _TICK_SECONDS

    def _next_queue(self, after_miss: bool) -> _RunnerQueue:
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

    def _submit(self, pending: _PendingTask, is_retry: bool = False) -> None:
        """Submit one copy of a task."""
        ticket = self._dispatcher.submit(pending.queue.runner.sampler, pending.task, is_retry)
        pending.tickets.append(ticket)
        pending.submitted_at = self.executor.now()
        self._in_flight[ticket] = pending

    def _cancel(self, pending: _PendingTask) -> None:
        """Cancel every copy of a task that is still in flight."""
        for ticket in pending.tickets:
            del self._in_flight[ticket]
            self._dispatcher.cancel(ticket)
        pending.tickets.clear()

    def _discard_pending(self, queue: _RunnerQueue) -> None:
        """Cancel and forget all the pending tasks of a runner."""
        for pending in queue.pending:
            if pending.outcome is not None:
                self._buffered_results -= 1
            self._cancel(pending)
        queue.pending.clear()
        queue.epoch = queue.runner.epoch

    # Receiving results

    def _receive(self, ticket: Hashable, outcome: TaskOutcome) -> None:
        """Handle one outcome from the executor, and merge all the results that are then next in order."""
        pending = self._in_flight.pop(ticket, None)
        if pending is None:
            return  # a copy that came second, or work past the stop
        pending.tickets.remove(ticket)
        queue = pending.queue
        if isinstance(outcome, LostTask):
            self._retry(pending, outcome)
        else:
            self._cancel(pending)
            pending.outcome = outcome
            self._buffered_results += 1
            if isinstance(outcome, CompletedTask):
                queue.sizer.record(pending.task.size, outcome.seconds, self.executor.slots)
                if queue.sizer.is_warm:
                    self._typical_sizer = queue.sizer
                self._adapt_executor()  # so that workers start while the first analysis imports SciPy
        while queue.pending and queue.pending[0].outcome is not None:
            self._merge_oldest(queue)

    def _merge_oldest(self, queue: _RunnerQueue) -> None:
        """Give a runner the result of its oldest pending task, or raise that task's exception."""
        oldest = queue.pending.popleft()
        self._buffered_results -= 1
        runner, done = queue.runner, oldest.outcome
        if isinstance(done, BaseException):
            raise done
        assert done is not None
        self.reproducibility_check.observe(runner, oldest.task, done)
        runner.compiled_path = execution_paths.more_informative(runner.compiled_path, done.path)
        if done.model_messages:
            self._messages.merge(done.model_messages)
            if done.on_worker:
                self.worker_messages.merge(done.model_messages)
        runner.merge_result(oldest.task, done.result)
        if runner.reason or runner.epoch != queue.epoch:
            self._discard_pending(queue)
        if runner.reason:
            del self._active[queue]

    # Recovering from lost and slow tasks

    def _retry(self, pending: _PendingTask, lost: LostTask) -> None:
        """Resubmit a lost task. Machines die too, so a task is blamed only if it crashes repeatedly."""
        if lost.crash is not None:
            pending.crashes += 1
        if pending.tickets:  # another copy may still finish
            return
        if lost.crash is None or pending.crashes < _CRASHES_TO_BLAME_TASK:
            self._submit(pending, is_retry=True)
            return
        queue = pending.queue
        position = queue.pending.index(pending)
        smaller_tasks = queue.runner.replace_crashed_task(pending.task, lost.crash)
        del queue.pending[position]
        for task in reversed(smaller_tasks):
            # A single call gets two attempts, since it is given up after them. A larger piece is cut again.
            attempts = 1 if task.size > 1 else 2
            replacement = _PendingTask(queue, task, crashes=_CRASHES_TO_BLAME_TASK - attempts)
            queue.pending.insert(position, replacement)
            self._submit(replacement)

    def _copy_stragglers(self) -> None:
        """Copy overdue tasks to other machines, once a tick. A task on an unreachable node never fails."""
        now = self.executor.now()
        if now - self._ticked_at < _TICK_SECONDS:
            return
        self._ticked_at = now
        nodes_before, self._nodes = self._nodes, self.executor.nodes
        if max(self._nodes, nodes_before) < 2:
            return
        if self._nodes < nodes_before:  # the earlier copies may have been on a node that has gone
            for queue in self._active:
                for pending in queue.pending:
                    pending.copies = 0
        slots = self.executor.slots
        if not slots:
            return
        # A copy of a replication that is slow by nature is wasted, so copies mostly wait for idle workers.
        idle_slots = slots - len(self._in_flight)
        quota = max(slots // _SLOTS_PER_COPY, _MIN_COPY_QUOTA)
        oldest = dict.fromkeys(islice(self._in_flight.values(), _EXAMINED_PER_COPY * quota))
        running_copies = sum(len(pending.tickets) - 1 for pending in oldest)
        spare_copies = max(quota - running_copies, idle_slots)
        for pending in oldest:
            timeout = pending.straggler_timeout(idle_slots > 0, is_within_quota=spare_copies > 0)
            if pending.copies < _MAX_COPIES and now - pending.submitted_at > timeout:
                pending.copies += 1
                spare_copies -= 1
                self._submit(pending, is_retry=True)
