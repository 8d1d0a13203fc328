"""Run tasks in worker processes on this machine, which start quickly and end with the run."""

import threading
from queue import SimpleQueue

from distsim.engine.executors.base import CRASHED, LostTask, TaskOutcome, Ticket
from distsim.engine.executors.capacity import cores
from distsim.engine.executors.child import ChildProcess, StartupMessage
from distsim.engine.executors.local import LocalExecutor, LocalTicket, drain
from distsim.engine.executors.shipping import Shipment
from distsim.errors import ClusterError, InputError


class Reservation:
    """A request that one of a pool's processes stay idle, so that the driver can make a call in its place."""

    def __init__(self) -> None:
        self.is_granted = False
        self.released = threading.Event()


class ProcessExecutor(LocalExecutor):
    """An executor with a pool of child processes, each of which loads the packed model in ``shipment``.

    A thread of this process feeds tasks to each child, so that none idles while a checkpoint is written.
    """

    task_seconds = 0.1  # twice that on threads, since each task is pickled and sent
    on_workers = True

    def __init__(self, shipment: Shipment, max_processes: int, cpus: float, first: int | None = None) -> None:
        """Start ``first`` processes, or all. Each gives NumPy ``cpus`` threads, as it would on Ray."""
        super().__init__()
        self.notes += shipment.notes
        self.slots, self.name = 0, "processes"
        self.permits = threading.Semaphore(max_processes)  # one for each task that may run at once
        # If more processes than cores loaded the model together, none would be ready until all were.
        self._start_turns = threading.Semaphore(cores())
        self._shipment, self._max_processes = shipment, max_processes
        self._startup = StartupMessage(shipment)
        self._threads = max(int(cpus), 1)
        self._todo: SimpleQueue[tuple[LocalTicket, bytes] | Reservation | None] = SimpleQueue()
        self._done: SimpleQueue[tuple[LocalTicket, bytes | LostTask | InputError]] = SimpleQueue()
        self._children: set[ChildProcess] = set()
        self._feeders: list[threading.Thread] = []
        self._lock, self._closed = threading.Lock(), False
        self._error: BaseException | None = None
        self.grow(first or max_processes)

    def grow(self, count: int) -> None:
        """Start more processes, until there are ``count`` or the most that are allowed."""
        while len(self._feeders) < min(count, self._max_processes):
            self._feeders.append(threading.Thread(target=self._feed, name="distsim", daemon=True))
            self._feeders[-1].start()

    def ready(self) -> bool:
        """Return whether some process has loaded the model. Raise the error of one that could not."""
        if self._error:
            raise self._error
        return self.slots > 0

    def _feed(self) -> None:
        """Keep one process supplied with tasks, and replace it whenever it dies."""
        is_first_child = True
        while child := self._start_in_turn():
            try:
                try:
                    error = child.wait_until_loaded()
                finally:
                    self._start_turns.release()
                if error:
                    self._error = error
                    return
                with self._lock:
                    if is_first_child:  # later ones only replace it
                        self.slots += 1
                    self.name = f"{self.slots} process{'es' * (self.slots > 1)}"
                is_first_child = False
                if not self._serve(child):
                    child.shut_down()
                    return
            except (EOFError, OSError):
                message = "A worker process died as it loaded the model. Run with workers=1."
                self._error = ClusterError(message)
                return
            finally:
                with self._lock:
                    self._children.remove(child)
                child.close()

    def _start_in_turn(self) -> ChildProcess | None:
        """Start a process once a core is free to load it. If there is one, the caller must end its turn."""
        self._start_turns.acquire()
        child = self._start()
        if child is None:
            self._start_turns.release()
        return child

    def _start(self) -> ChildProcess | None:
        """Start a process. Return None if the executor is closed, or if the start failed."""
        with self._lock:
            if self._closed:
                return None
            try:
                child = ChildProcess(self._startup, self._threads)
            except OSError as error:
                self._error = ClusterError(f"A worker process could not start: {error}. Run with workers=1.")
                return None
            self._children.add(child)
            return child

    def _serve(self, child: ChildProcess) -> bool:
        """Pass tasks to a process. Return True if it dies, and False when the executor closes."""
        while True:
            with self.permits:
                item = self._todo.get()
                if item is None or self._closed:
                    return False
                if isinstance(item, Reservation):
                    item.is_granted = True
                    item.released.wait()
                    continue
                ticket, message = item
                try:
                    if not ticket.cancelled[0]:
                        self._done.put((ticket, child.run_task(ticket, message)))
                except (EOFError, OSError):
                    self._done.put((ticket, LostTask(CRASHED)))
                    return True

    def enqueue(self, ticket: LocalTicket) -> None:
        """Pickle a task and queue it for the next free process."""
        try:
            self._todo.put((ticket, self._shipment.pack_task(ticket.sampler, ticket.task)))
        except InputError as error:
            self._done.put((ticket, error))

    def reserve(self) -> Reservation:
        """Ask the next free process to stay idle. Release the reservation before the pool is closed."""
        reservation = Reservation()
        self._todo.put(reservation)
        return reservation

    def wait(self, seconds: float) -> list[tuple[Ticket, TaskOutcome]]:
        self.ready()  # raises the error of a process that failed to start
        return [
            (ticket, self._shipment.messages.loads(reply) if isinstance(reply, bytes) else reply)
            for ticket, reply in drain(self._done, seconds)
            if not ticket.cancelled[0]
        ]

    def cancel(self, ticket: Ticket) -> None:
        assert isinstance(ticket, LocalTicket)
        ticket.cancelled[0] = True
        with self._lock:
            children = list(self._children)
        for child in children:
            child.cancel(ticket)

    def close(self) -> None:
        """Kill the busy processes, and let the idle ones close their files and exit."""
        with self._lock:
            self._closed = True
            for child in self._children:
                if not child.is_idle:
                    child.kill()
        for _ in self._feeders:
            self._todo.put(None)
            self.permits.release()
        for feeder in self._feeders:
            feeder.join(2.0)  # a program that has left its process group may hold the pipe open
        with self._lock:
            for child in self._children:
                child.kill()
        self._startup.close()
