"""This module finds the overdue tasks of a run on several machines, so that the driver can copy them.

A task on an unreachable node may never fail, and a copy on another machine then replaces it. But a copy of a
call that is slow by nature is wasted. So a task that may hold a slow call is copied only after the cluster
has lost a node, and any other task mostly when there are idle workers.
"""

from collections.abc import Collection, Iterator
from itertools import islice
from math import inf

from distsim.engine.executors.base import Executor
from distsim.engine.pending import PendingTask

_SECONDS_BETWEEN_SEARCHES = 0.1  # far below any task's timeout, and cheap for the driver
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


class StragglerFinder:
    """A watcher of an executor's nodes and of the ages of its tasks."""

    def __init__(self, executor: Executor) -> None:
        self._executor = executor
        self._nodes = executor.nodes
        self._searched_at = executor.now()
        self._node_lost_at = -inf
        self._nodes_lost = 0
        self._backlog = 0.0  # the tasks for each slot that were in flight when a node was last lost

    def overdue(self, in_flight: Collection[PendingTask]) -> Iterator[PendingTask]:
        """Yield the tasks to copy now. ``in_flight`` has the task of each ticket, the oldest first."""
        now, slots = self._executor.now(), self._executor.slots
        if now - self._searched_at < _SECONDS_BETWEEN_SEARCHES:
            return
        self._searched_at = now
        nodes_before, self._nodes = self._nodes, self._executor.nodes
        if self._nodes < nodes_before:  # the earlier copies may have been on a node that has gone
            self._node_lost_at = now
            self._backlog = len(in_flight) / max(slots, 1)
            self._nodes_lost += nodes_before - self._nodes
            for pending in in_flight:
                pending.copies = 0
        if (self._nodes < 2 and not self._nodes_lost) or not slots:
            return
        idle_slots = slots - len(in_flight)
        quota = max(slots // _SLOTS_PER_COPY, _MIN_COPY_QUOTA)
        oldest = dict.fromkeys(islice(in_flight, _EXAMINED_PER_COPY * quota))
        running_copies = sum(len(pending.tickets) - 1 for pending in oldest)
        spare_copies = max(quota - running_copies, idle_slots)
        # A node holds its running tasks, and at most as many that wait.
        may_all_be_lost = len(in_flight) <= 2 * self._nodes_lost * self._executor.most_slots_on_a_node
        for pending in oldest:
            timeout = _timeout(pending, idle_slots > 0, is_within_quota=spare_copies > 0)
            if now - self._waiting_since(pending) > timeout and self._may_copy(pending, may_all_be_lost):
                spare_copies -= 1
                yield pending

    def _waiting_since(self, pending: PendingTask) -> float:
        """Return the time from which a task's lateness counts.

        Ray moves the tasks that waited for a lost node only once it has noticed the loss. They then queue for
        the other nodes, and a copy of a slow one meanwhile would make its call twice.
        """
        sizer = pending.queue.sizer
        if not (pending.queue.is_slow and sizer.tasks_timed):
            return pending.submitted_at
        queueing_seconds = self._backlog * sizer.seconds_for(pending.task.size)
        return max(pending.submitted_at, self._node_lost_at + queueing_seconds)

    def _may_copy(self, pending: PendingTask, may_all_be_lost: bool) -> bool:
        if pending.is_abandoned or pending.copies >= _MAX_COPIES:
            return False
        may_be_lost = pending.submitted_at < self._node_lost_at
        if not pending.queue.sizer.tasks_timed:
            # Its call may take hours. If some task must be on a living node, that one will show how long.
            return may_be_lost and may_all_be_lost
        return may_be_lost or (self._nodes > 1 and not pending.queue.is_slow)


def _timeout(pending: PendingTask, has_idle_workers: bool, is_within_quota: bool) -> float:
    """Return the seconds after which a task should be copied. They double with each copy."""
    sizer = pending.queue.sizer
    expected = sizer.seconds_for(pending.task.size) if sizer.tasks_timed else _FIRST_TASK_SECONDS
    factor = _STRAGGLER_FACTOR_IF_IDLE if has_idle_workers else _STRAGGLER_FACTOR
    seconds = (factor * expected + _STRAGGLER_MARGIN_SECONDS) * 2.0**pending.copies
    return seconds if is_within_quota else seconds * _OVER_QUOTA_FACTOR
