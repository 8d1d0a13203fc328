"""Brief tasks of many runners, sent as one. Sending each alone would take longer than doing it."""

import time
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from distsim.engine.executors.base import Done, Executor, Lost, Outcome, perform
from distsim.engine.tasks import AnyKernel, AnyTask, Kernel, Task
from distsim.models import guard
from distsim.models.guard import Guard

Order = tuple[int, AnyTask]  # with the number of its kernel

_FEWEST_TASKS, _MOST_TASKS = 16, 256  # in a full bundle, which should take as long as one full task
_OVERTIME = 2  # times that, after which a bundle gives back the tasks that it has not begun


class Orders(NamedTuple):
    tasks: list[Order]
    seconds: float  # allowed


class BundleKernel(Kernel[Orders, list[Done]]):
    def __init__(self, kernels: Sequence[AnyKernel]) -> None:
        super().__init__(None)
        self.kernels = kernels
        self.compiled = all(kernel.compiled for kernel in kernels)
        self.threads = all(kernel.threads for kernel in kernels)

    def __call__(self, work: Orders, limits: Guard) -> list[Done]:
        """Some scenarios may be far slower than the rest, and should then be shared out."""
        made, deadline = [], time.monotonic() + work.seconds
        for number, task in work.tasks:
            made.append(perform(self.kernels[number], task))
            if time.monotonic() > deadline:
                break
        guard.place.raised = next((done.raised for done in made if done.raised), None)
        return made


@dataclass(eq=False)
class _Bundle:
    orders: list[Order] = field(default_factory=list)
    wanted: dict[int, None] = field(default_factory=dict)  # the places of those that are not cancelled
    ticket: Any = None


class _Share(NamedTuple):
    """The ticket of one task in a bundle."""

    bundle: _Bundle
    place: int


class Post:
    """Between the driver and its executor. With no ``bundler``, it only passes things on."""

    def __init__(self, executor: Executor, bundler: BundleKernel | None) -> None:
        self._executor, self._bundler = executor, bundler
        self._numbers = {kernel: k for k, kernel in enumerate(bundler.kernels if bundler else ())}
        self._open, self._size = _Bundle(), _FEWEST_TASKS
        self._sent: dict[Any, _Bundle | None] = {}  # by the executor's ticket

    def __len__(self) -> int:
        """Of what the executor holds."""
        return len(self._sent)

    def has_room(self) -> bool:
        executor = self._executor
        # One thread of Python beside the driver would only fight it for the GIL, so they take turns.
        takes_turns = self._bundler and executor.slots == 1 and not executor.on_workers
        return len(self._sent) < (1 if takes_turns else executor.window)

    def submit(self, kernel: AnyKernel, task: AnyTask, spread: bool) -> Any:
        """A task that is sent again goes alone, so that a crash or an error can be laid at its door."""
        if not (self._bundler and task.brief) or spread:
            self._sent[ticket := self._executor.submit(kernel, task, spread)] = None
            return ticket
        bundle, place = self._open, len(self._open.orders)
        bundle.orders.append((self._numbers[kernel], task))
        bundle.wanted[place] = None
        if len(bundle.orders) >= self._size:
            self._flush()
        return _Share(bundle, place)

    def _flush(self) -> None:
        bundle, self._open = self._open, _Bundle()
        if self._bundler and bundle.wanted:
            work = Orders(bundle.orders, _OVERTIME * self._executor.task_seconds)
            task = Task(work, sum(task.units for _, task in bundle.orders), bundle.orders[0][1].guard)
            bundle.ticket = self._executor.submit(self._bundler, task)
            self._sent[bundle.ticket] = bundle

    def wait(self, seconds: float) -> list[tuple[Any, Outcome]]:
        self._flush()
        outcomes: list[tuple[Any, Outcome]] = []
        for ticket, outcome in self._executor.wait(seconds):
            if (bundle := self._sent.pop(ticket, None)) is None:
                outcomes.append((ticket, outcome))
            else:
                made = self._unpacked(outcome) if isinstance(outcome, Done) else []
                outcomes += [(_Share(bundle, k), made[k] if k < len(made) else Lost()) for k in bundle.wanted]
        return outcomes

    def _unpacked(self, done: Done) -> list[Done]:
        fitting = self._executor.task_seconds * len(done.result) / max(done.seconds, 1e-9)
        self._size = int(min(max(fitting, _FEWEST_TASKS), _MOST_TASKS))
        return [one._replace(on_worker=True) for one in done.result] if done.on_worker else list(done.result)

    def cancel(self, ticket: Any) -> None:
        if isinstance(ticket, _Share):
            del ticket.bundle.wanted[ticket.place]
            if not ticket.bundle.wanted:
                self.cancel(ticket.bundle.ticket)
        elif ticket in self._sent:
            del self._sent[ticket]
            self._executor.cancel(ticket)
