"""Tasks in worker processes on this machine, which start in a fraction of a second and end with the run."""

import threading
from queue import SimpleQueue
from typing import Any

from distsim.engine.executors.base import CRASHED, Executor, Lost, Outcome
from distsim.engine.executors.child import Briefing, Child
from distsim.engine.executors.local import Ticket, drain
from distsim.engine.executors.shipping import Shipment
from distsim.engine.tasks import AnyKernel, AnyTask
from distsim.errors import ClusterError, InputError


class Processes(Executor):
    """Each process has a thread here that feeds it, so none waits while the driver writes a checkpoint."""

    task_seconds = 0.1
    on_workers = True

    def __init__(self, shipment: Shipment, most: int, cpus: float, first: int | None = None) -> None:
        """It starts ``first`` processes, or all. Each has ``cpus`` threads for NumPy, as it would on Ray."""
        super().__init__()
        self.notes += shipment.notes
        self.slots, self.name = 0, "processes"
        self.seats = threading.Semaphore(most)  # one for each task that may run at once
        self._shipment, self._most, self._briefing = shipment, most, Briefing(shipment)
        self._threads = max(int(cpus), 1)
        self._todo: SimpleQueue[tuple[Ticket, bytes] | None] = SimpleQueue()
        self._done: SimpleQueue[tuple[Any, Any]] = SimpleQueue()
        self._children: set[Child] = set()
        self._feeders: list[threading.Thread] = []
        self._lock, self._closed = threading.Lock(), False
        self._error: BaseException | None = None
        self.grow(first or most)

    def grow(self, count: int) -> None:
        while len(self._feeders) < min(count, self._most):
            self._feeders.append(threading.Thread(target=self._feed, name="distsim", daemon=True))
            self._feeders[-1].start()

    def ready(self) -> bool:
        if self._error:
            raise self._error
        return self.slots > 0

    def _feed(self) -> None:
        first = True
        while child := self._start():
            try:
                if error := child.begin():
                    self._error = error
                    return
                with self._lock:
                    self.slots += first
                    self.name, first = f"{self.slots} process{'es' * (self.slots > 1)}", False
                if not self._serve(child):
                    child.dismiss()
                    return
            except (EOFError, OSError):
                self._error = ClusterError(
                    "A worker process died as it loaded the model. Run with workers=1."
                )
                return
            finally:
                with self._lock:
                    self._children.remove(child)
                child.close()

    def _start(self) -> Child | None:
        with self._lock:
            if self._closed:
                return None
            try:
                child = Child(self._briefing, self._threads)
            except OSError as error:
                self._error = ClusterError(f"A worker process could not start: {error}. Run with workers=1.")
                return None
            self._children.add(child)
            return child

    def _serve(self, child: Child) -> bool:
        """Until the end, or until the process dies: then True."""
        while True:
            with self.seats:
                if (item := self._todo.get()) is None or self._closed:
                    return False
                ticket, order = item
                try:
                    if not ticket.cancelled[0]:
                        self._done.put((ticket, child.ask(ticket, order)))
                except (EOFError, OSError):
                    self._done.put((ticket, Lost(CRASHED)))
                    return True

    def submit(self, kernel: AnyKernel, task: AnyTask, spread: bool = False) -> Any:
        self.take(ticket := Ticket(kernel, task))
        return ticket

    def take(self, ticket: Ticket) -> None:
        try:
            self._todo.put((ticket, self._shipment.order(ticket.kernel, ticket.task)))
        except InputError as error:
            self._done.put((ticket, error))

    def wait(self, seconds: float) -> list[tuple[Any, Outcome]]:
        self.ready()
        return [
            (ticket, self._shipment.messages.loads(reply) if isinstance(reply, bytes) else reply)
            for ticket, reply in drain(self._done, seconds)
            if not ticket.cancelled[0]
        ]

    def cancel(self, ticket: Any) -> None:
        ticket.cancelled[0] = True
        with self._lock:
            children = list(self._children)
        for child in children:
            child.cancel(ticket)

    def close(self) -> None:
        with self._lock:
            self._closed = True
            for child in self._children:
                if not child.is_idle:
                    child.kill()
        for _ in self._feeders:
            self._todo.put(None)
            self.seats.release()
        for feeder in self._feeders:
            feeder.join(2.0)  # a program that has left its process group may hold the pipe open
        with self._lock:
            for child in self._children:
                child.kill()
        self._briefing.close()
