"""Run tasks inside the calling process, either in the calling thread or on a pool of threads."""

import os
import sys
import threading
import time
from abc import abstractmethod
from collections import deque
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from contextvars import copy_context
from functools import partial
from queue import Empty, SimpleQueue
from typing import TypeVar

from distsim.engine.executors.base import Executor, TaskOutcome, Ticket, run_task
from distsim.engine.executors.overrides import SharedOverride
from distsim.engine.tasks import AnySampler, AnyTask
from distsim.models.guard import Cancelled, thread_state

Item = TypeVar("Item")


@SharedOverride
@contextmanager
def _quick_switching() -> Iterator[None]:
    """Shorten the switch interval, or the driver would wait 5 ms for the GIL after each system call."""
    interval = sys.getswitchinterval()
    sys.setswitchinterval(min(interval, 1e-4))
    try:
        yield
    finally:
        sys.setswitchinterval(interval + 5e-7)  # Python rounds it down to whole microseconds


class LocalTicket:
    """A task that was submitted on this machine, with the sampler that runs it."""

    def __init__(self, sampler: AnySampler, task: AnyTask) -> None:
        self.sampler, self.task = sampler, task
        self.cancelled = [False]  # a list, so that the thread that runs the task sees a change


class LocalExecutor(Executor):
    """The base of the executors on this machine. They share one kind of ticket, so that tasks can move."""

    def submit(self, sampler: AnySampler, task: AnyTask, spread: bool = False) -> LocalTicket:
        ticket = LocalTicket(sampler, task)
        self.enqueue(ticket)
        return ticket

    @abstractmethod
    def enqueue(self, ticket: LocalTicket) -> None:
        """Queue a task that has a ticket already."""


class InlineExecutor(LocalExecutor):
    """An executor that runs tasks one by one in the calling thread, where debuggers and alarms work."""

    name = "in-process"
    max_in_flight = 1

    def __init__(self) -> None:
        super().__init__()
        self._waiting: deque[LocalTicket] = deque()
        self._busy = False  # whether a task is running that an interrupt may stop

    def enqueue(self, ticket: LocalTicket) -> None:
        self._waiting.append(ticket)

    @property
    def is_idle(self) -> bool:
        return not self._waiting

    def withdraw(self) -> list[LocalTicket]:
        """Remove and return the tasks that have not begun."""
        waiting, self._waiting = list(self._waiting), deque()
        return waiting

    def wait(self, seconds: float) -> list[tuple[Ticket, TaskOutcome]]:
        """Run the next task to its end, however long that takes, and return its outcome."""
        if not self._waiting:
            return []
        ticket = self._waiting.popleft()
        try:
            self._busy = not ticket.sampler.compiled  # Numba must not be stopped half way through compiling
            done = run_task(ticket.sampler, ticket.task)
            self._busy = False  # within the `try`, since until now an interrupt raises Cancelled
        except Cancelled:
            return []
        finally:
            self._busy = False
        return [(ticket, done)]

    def cancel(self, ticket: Ticket) -> None:
        assert isinstance(ticket, LocalTicket)
        if ticket in self._waiting:
            self._waiting.remove(ticket)

    def interrupt(self) -> None:
        if self._busy:
            self._busy = False
            raise Cancelled


class ThreadExecutor(LocalExecutor):
    """An executor with a pool of threads, on which compiled models run side by side.

    A Python model gets a pool of one, which keeps the calling thread free to enforce the time limit.
    """

    def __init__(self, count: int) -> None:
        super().__init__()
        self.slots = count
        self.name = f"{count} threads" if count > 1 else "in-process"
        self._todo: SimpleQueue[LocalTicket | None] = SimpleQueue()
        self._done: SimpleQueue[tuple[Ticket, TaskOutcome]] = SimpleQueue()
        self._overrides = ExitStack()
        self._overrides.enter_context(_quick_switching)
        self._threads: list[threading.Thread] = []
        self._context = copy_context()  # the caller's, which holds NumPy's error state
        self._unfinished: set[LocalTicket] = set()

    def _add_thread(self) -> None:
        """Start a thread. It is a daemon, so that a model that hangs cannot keep the program alive."""
        work = partial(self._context.copy().run, self._work, len(self._threads))
        self._threads.append(threading.Thread(target=work, name="distsim", daemon=True))
        self._threads[-1].start()

    def _next_ticket(self, number: int) -> LocalTicket | None:
        """Wait for the next task, pinned meanwhile to a core that no other thread of the pool uses.

        Otherwise Linux would wake two threads on one core, and take 10 ms to move one of them away.
        """
        allowed = sorted(os.sched_getaffinity(0)) if hasattr(os, "sched_setaffinity") else []
        if self.slots == 1 or len(allowed) != self.slots or not self._todo.empty():
            return self._todo.get()
        with suppress(OSError):
            os.sched_setaffinity(0, [allowed[number]])
        ticket = self._todo.get()
        with suppress(OSError):
            os.sched_setaffinity(0, allowed)
        return ticket

    def _work(self, number: int) -> None:
        """Run tasks until the queue gives None. This is the main function of each thread."""
        while ticket := self._next_ticket(number):
            if not ticket.cancelled[0]:
                thread_state.cancelled = ticket.cancelled
                try:
                    outcome: TaskOutcome = run_task(ticket.sampler, ticket.task)
                except BaseException as error:
                    outcome = error
                self._unfinished.discard(ticket)
                self._done.put((ticket, outcome))
            self._unfinished.discard(ticket)

    def submit(self, sampler: AnySampler, task: AnyTask, spread: bool = False) -> LocalTicket:
        """Queue a task, or run it at once if it is too brief to be worth handing to a thread."""
        if not (task.is_brief and sampler.threads):
            return super().submit(sampler, task)
        ticket = LocalTicket(sampler, task)
        self._done.put((ticket, run_task(sampler, task)))
        return ticket

    def enqueue(self, ticket: LocalTicket) -> None:
        """Queue a task. A thread is slow to start, so one is added only if the others are busy."""
        self._unfinished.add(ticket)
        self._todo.put(ticket)
        if len(self._threads) < min(len(self._unfinished), self.slots):
            self._add_thread()

    @property
    def is_idle(self) -> bool:
        """Return whether no task is queued or running, not even a cancelled one."""
        return not self._unfinished

    def withdraw(self) -> list[LocalTicket]:
        """Remove and return the tasks that have not begun."""
        waiting = []
        with suppress(Empty):
            while ticket := self._todo.get_nowait():
                waiting.append(ticket)
        self._unfinished.difference_update(waiting)
        return [ticket for ticket in waiting if not ticket.cancelled[0]]

    def wait(self, seconds: float) -> list[tuple[Ticket, TaskOutcome]]:
        return drain(self._done, seconds)

    def cancel(self, ticket: Ticket) -> None:
        assert isinstance(ticket, LocalTicket)
        ticket.cancelled[0] = True

    def close(self) -> None:
        """Tell the threads to end, and wait briefly for them."""
        for _ in self._threads:
            self._todo.put(None)
        deadline = time.monotonic() + 0.25  # a call in progress cannot be stopped, only left behind
        for thread in self._threads:
            thread.join(max(deadline - time.monotonic(), 0))
        self._overrides.close()


def drain(queue: SimpleQueue[Item], seconds: float) -> list[Item]:
    """Return all that is in a queue, waiting up to ``seconds`` for the first item."""
    try:
        items = [queue.get(timeout=seconds)]
    except Empty:
        return []
    return items + [queue.get() for _ in range(queue.qsize())]
