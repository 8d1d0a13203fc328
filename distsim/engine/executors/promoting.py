"""A run that works in this process until worker processes would repay their start."""

from math import ceil
from typing import Any

from distsim.engine.executors.base import Done, Executor, Lost, Outcome
from distsim.engine.executors.local import Inline, Threads, Ticket
from distsim.engine.executors.processes import Processes
from distsim.engine.executors.shipping import Cargo, Shipment
from distsim.engine.tasks import AnyKernel, AnyTask
from distsim.errors import ClusterError, InputError
from distsim.models import guard

# Seconds of work left. A process takes about 0.3 s to start, and several more if it must compile. With
# nothing else to go by, the driver expects twice the time so far, so a job of half a second stays below.
_WORTH_STARTING, _WORTH_COMPILING = 1.5, 8.0
_WORTH_A_KERNEL = 0.0005  # more for each scenario, which every process must load and the driver must send
_LEAST_SHARE = 0.25  # of that for each process, so that it works for longer than it takes to start
_POLL_SECONDS = 0.02
_LONGEST_WAIT = 5.0  # for workers to load, before a run with a timeout begins here
_MOST_DISAGREEMENTS = 3  # tasks that fail on a worker and not here; fewer may be chance


class Promoting(Executor):
    """If the model cannot be sent, or fails on a worker alone, the run stays here and says why."""

    def __init__(self, cargo: Cargo, count: int, cpus: float) -> None:
        """A run with a timeout goes to the workers at once, since only there can C code be stopped."""
        super().__init__()
        timed = cargo.timed
        self.here: Inline | Threads = Inline() if timed else Threads(1)
        self._count, self._cpus, self._born = count, cpus, self.now()
        self._kernels = len(cargo.kernels)
        self._pool: Processes | None = None
        self._at_here: set[Ticket] = set()
        self._at_pool: set[Ticket] = set()
        self._returned: list[tuple[Any, Outcome]] = []
        self._doubted: dict[Ticket, str] = {}  # failed on a worker, and being tried here
        self._disagreements = 0
        self._fails_here_too = self._seated = self._workers_are_warm = False
        self._shipment, self._obstacle = _packed(cargo)
        if timed and self._obstacle:
            self._stay(self._obstacle)
        if timed and self._shipment:
            self._start(self._shipment, count)
            self.on_workers = self._pool is not None
        self._mirror()

    def _mirror(self) -> None:
        current = self._pool if self._pool and self.on_workers else self.here
        self.name, self.slots, self.task_seconds = current.name, current.slots, current.task_seconds

    @property
    def window(self) -> int:
        return 2 * self.slots if self.on_workers else self.here.window

    def ready(self) -> bool:
        return self.slots > 0

    def adapt(self, work_left: float, width: float) -> None:
        compiling = self._shipment is not None and self._shipment.needs_compiling
        least = (_WORTH_COMPILING if compiling else _WORTH_STARTING) + _WORTH_A_KERNEL * self._kernels
        if work_left <= least or min(width, self._count) < 2:
            return
        wanted = ceil(min(work_left / (_LEAST_SHARE * least), width, self._count))
        if self._pool:
            self._pool.grow(wanted)
        elif self._shipment:
            self._start(self._shipment, wanted)
        elif self._obstacle:
            self._stay(self._obstacle)

    def _start(self, shipment: Shipment, first: int) -> None:
        try:
            self._pool = Processes(shipment, self._count, self._cpus, first)
        except ClusterError as error:
            self._stay(str(error))
        else:
            self._seated = self._pool.seats.acquire()  # for the task that is running here

    def _stay(self, why: str) -> None:
        self.notes.append(f"The run used one core, because it could not use worker processes. {why}")
        if self._pool:
            self._pool.close()
        self._returned += [(ticket, Lost()) for ticket in self._at_pool]
        self._at_pool.clear()
        self._pool, self._shipment, self._obstacle, self.on_workers = None, None, None, False

    def submit(self, kernel: AnyKernel, task: AnyTask, spread: bool = False) -> Any:
        self._send(ticket := Ticket(kernel, task), to_pool=self.on_workers)
        return ticket

    def _send(self, ticket: Ticket, to_pool: bool) -> None:
        (self._pool if self._pool and to_pool else self.here).take(ticket)
        (self._at_pool if to_pool else self._at_here).add(ticket)

    def wait(self, seconds: float) -> list[tuple[Any, Outcome]]:
        outcomes, self._returned = self._returned, []
        if self._at_here:
            outcomes += self._from_here(0 if outcomes or self.on_workers else seconds)
        if self._pool:
            patience = min(seconds, _POLL_SECONDS) if self._at_here or not self.slots else seconds
            try:
                outcomes += self._from_pool(self._pool, patience if self.on_workers and not outcomes else 0)
            except (ClusterError, InputError) as error:
                self._stay(str(error))
        self._mirror()
        return outcomes

    def _from_here(self, seconds: float) -> list[tuple[Any, Outcome]]:
        outcomes = self.here.wait(seconds)
        for ticket, outcome in outcomes:
            self._at_here.discard(ticket)
            if (trouble := self._doubted.pop(ticket, None)) is None:
                continue
            if _trouble(outcome):
                self._fails_here_too = True
                continue
            self._disagreements += 1
            if self._pool and self._disagreements == _MOST_DISAGREEMENTS:
                self._stay(f"The model runs in this process, but not on a worker, where: {trouble}")
        return outcomes

    def _from_pool(self, pool: Processes, seconds: float) -> list[tuple[Any, Outcome]]:
        if not pool.ready() and self.now() - self._born > _LONGEST_WAIT:
            self.on_workers = False
        elif pool.ready() and not self.on_workers:
            self.on_workers = True
            for ticket in self.here.withdraw():
                self._at_here.discard(ticket)
                self._send(ticket, to_pool=True)
        if self._seated and self.on_workers and not self._at_here:
            self._seated = False
            pool.seats.release()
        outcomes = []
        for ticket, outcome in pool.wait(seconds):
            self._at_pool.discard(ticket)
            if trouble := self._doubt(outcome):
                self._doubted[ticket] = trouble
                self._send(ticket, to_pool=False)
            else:
                outcomes.append((ticket, outcome))
        return outcomes

    def _doubt(self, outcome: Outcome) -> str | None:
        """A failure on a worker that may be the move's fault, and not the model's."""
        trouble = _trouble(outcome)
        # A first call may time out on what this process has already loaded or cached.
        self._workers_are_warm |= isinstance(outcome, Done) and not trouble
        if self._fails_here_too or (self._workers_are_warm and guard.TIMED_OUT in str(trouble)):
            return None
        return trouble

    def cancel(self, ticket: Any) -> None:
        (self._pool if self._pool and ticket in self._at_pool else self.here).cancel(ticket)
        self._at_pool.discard(ticket)
        self._at_here.discard(ticket)

    def in_process(self) -> Executor:
        return self.here

    def interrupt(self) -> None:
        self.here.interrupt()

    def close(self) -> None:
        if self._pool:
            self._pool.close()
        self.here.close()


def _packed(cargo: Cargo) -> tuple[Shipment | None, str | None]:
    """The shipment, or why there can be none."""
    try:
        shipment = Shipment(cargo)
    except Exception as error:  # whatever it is, the run can go on here
        return None, str(error)
    if shipment.left_behind:
        cure = (
            'Create it inside the model. Or, if the one that importing makes will do, give address="local".'
        )
        return None, f"{shipment.left_behind[0]} {cure}"
    return shipment, None


def _trouble(outcome: Outcome) -> str | None:
    if isinstance(outcome, Done):
        return outcome.raised
    return str(outcome).partition("\n")[0] if isinstance(outcome, Exception) else None
