"""Bundling sends the brief tasks of many runners to a worker as one task.

In a sweep of thousands of short scenarios, each with a runner of its own, sending each task alone would take
longer than doing it. A *sampler* is the object that does a runner's tasks on a worker.
"""

import time
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from distsim.engine.executors.base import CompletedTask, Executor, LostTask, TaskOutcome, run_task
from distsim.engine.tasks import AnySampler, AnyTask, BaseSampler, Task
from distsim.models.guard import Guard, thread_state

_BundledTask = tuple[int, AnyTask]  # the position of a task's sampler among the bundled ones, and the task

# A bundle is sized to take as long as one full task, within these limits on its number of tasks. Larger
# bundles save more overhead, and smaller ones spread more evenly over the workers.
_MIN_BUNDLE_SIZE, _MAX_BUNDLE_SIZE = 16, 256
# After this many times a full task's duration, a bundle returns without the tasks that it has not begun.
# Some scenarios may be far slower than the rest, and should then be shared among the workers.
_OVERTIME_FACTOR = 2


class BundleWork(NamedTuple):
    """The work of a bundle: its tasks, and the seconds after which it starts no more of them."""

    tasks: list[_BundledTask]
    seconds: float


class BundleSampler(BaseSampler[BundleWork, list[CompletedTask]]):
    """A sampler that runs the tasks of other samplers, one after another."""

    def __init__(self, samplers: Sequence[AnySampler]) -> None:
        super().__init__(None)
        self.samplers = samplers
        self.compiled = all(sampler.compiled for sampler in samplers)
        self.threads = all(sampler.threads for sampler in samplers)

    def __call__(self, work: BundleWork, guard: Guard) -> list[CompletedTask]:
        """Run the tasks in order until the time is up, and return the outcomes of those that ran."""
        outcomes = []
        deadline = time.monotonic() + work.seconds
        for sampler_index, task in work.tasks:
            outcomes.append(run_task(self.samplers[sampler_index], task))
            if time.monotonic() > deadline:
                break
        # The bundle's own outcome reports the first exception of any of its tasks.
        exceptions = (done.first_exception for done in outcomes if done.first_exception)
        thread_state.first_error = next(exceptions, None)
        return outcomes


@dataclass(eq=False)
class _Bundle:
    """The driver's record of one bundle."""

    tasks: list[_BundledTask] = field(default_factory=list)
    live_positions: dict[int, None] = field(default_factory=dict)  # of the tasks that are not cancelled
    ticket: Hashable = None  # the executor's, once the bundle is submitted


class _BundledTicket(NamedTuple):
    """The ticket of one task in a bundle."""

    bundle: _Bundle
    position: int


class TaskDispatcher:
    """A layer between the driver and the executor that bundles brief tasks, and unpacks their outcomes.

    Like an executor, it identifies each submitted task by an opaque ticket. With no ``bundle_sampler``, it
    passes every task straight on.
    """

    def __init__(self, executor: Executor, bundle_sampler: BundleSampler | None) -> None:
        self._executor = executor
        self._bundle_sampler = bundle_sampler
        samplers = bundle_sampler.samplers if bundle_sampler else ()
        self._sampler_index = {sampler: index for index, sampler in enumerate(samplers)}
        self._filling = _Bundle()  # the next bundle to be submitted
        self._bundle_size = _MIN_BUNDLE_SIZE
        self._submitted: dict[Hashable, _Bundle | None] = {}  # by the executor's ticket; None for a lone task

    def __len__(self) -> int:
        """Return the number of tasks that the executor holds, counting a bundle as one."""
        return len(self._submitted)

    def has_room(self) -> bool:
        """Return whether the executor should be given another task now."""
        executor = self._executor
        # One Python thread beside the driver would only compete with it for the GIL, so they take turns.
        takes_turns = self._bundle_sampler and executor.slots == 1 and not executor.on_workers
        return len(self._submitted) < (1 if takes_turns else executor.max_in_flight)

    def submit(self, sampler: AnySampler, task: AnyTask, is_retry: bool) -> Hashable:
        """Submit a task, or add it to the next bundle, and return its ticket.

        A retry is never bundled, so that a crash can be traced to it. It goes to another machine if possible.
        """
        if is_retry or not (self._bundle_sampler and task.is_brief):
            ticket: Hashable = self._executor.submit(sampler, task, is_retry)
            self._submitted[ticket] = None
            return ticket
        bundle = self._filling
        position = len(bundle.tasks)
        bundle.tasks.append((self._sampler_index[sampler], task))
        bundle.live_positions[position] = None
        if len(bundle.tasks) >= self._bundle_size:
            self._submit_bundle()
        return _BundledTicket(bundle, position)

    def _submit_bundle(self) -> None:
        """Submit the bundle that is being filled, if any of its tasks is still wanted, and start another."""
        bundle, self._filling = self._filling, _Bundle()
        if self._bundle_sampler and bundle.live_positions:
            work = BundleWork(bundle.tasks, _OVERTIME_FACTOR * self._executor.task_seconds)
            tasks = [task for _, task in bundle.tasks]
            combined = Task(work, sum(task.size for task in tasks), tasks[0].guard)
            bundle.ticket = self._executor.submit(self._bundle_sampler, combined)
            self._submitted[bundle.ticket] = bundle

    def wait(self, seconds: float) -> list[tuple[Hashable, TaskOutcome]]:
        """Wait up to ``seconds`` for outcomes. A bundled task that did not run is reported as lost."""
        self._submit_bundle()
        outcomes: list[tuple[Hashable, TaskOutcome]] = []
        for ticket, outcome in self._executor.wait(seconds):
            bundle = self._submitted.pop(ticket, None)
            if bundle is None:
                outcomes.append((ticket, outcome))
                continue
            finished = self._unpack(outcome) if isinstance(outcome, CompletedTask) else []
            for position in bundle.live_positions:
                task_outcome = finished[position] if position < len(finished) else LostTask()
                outcomes.append((_BundledTicket(bundle, position), task_outcome))
        return outcomes

    def _unpack(self, done: CompletedTask) -> list[CompletedTask]:
        """Return the outcomes of a bundle's tasks, and size the later bundles by the time that it took."""
        ideal_size = self._executor.task_seconds * len(done.result) / max(done.seconds, 1e-9)
        self._bundle_size = int(min(max(ideal_size, _MIN_BUNDLE_SIZE), _MAX_BUNDLE_SIZE))
        tasks = [task._replace(on_worker=True) if done.on_worker else task for task in done.result]
        if tasks:  # files are watched for the bundle as a whole, so its first task reports them
            tasks[0] = tasks[0]._replace(file_uses=done.file_uses)
        return tasks

    def cancel(self, ticket: Hashable) -> None:
        """Cancel a task. A bundle is cancelled once all of its tasks are."""
        if isinstance(ticket, _BundledTicket):
            del ticket.bundle.live_positions[ticket.position]
            if not ticket.bundle.live_positions:
                self.cancel(ticket.bundle.ticket)
        elif ticket in self._submitted:
            del self._submitted[ticket]
            self._executor.cancel(ticket)
