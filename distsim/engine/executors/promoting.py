"""Begin a run in this process, and move it to worker processes once the work left would repay their start.

A short run then pays nothing for workers, and a long one loses only a moment. Results do not depend on where
the tasks ran. A task that fails on a worker is tried again in this process, to tell a fault of the model from
a fault of the move.
"""

from math import ceil

from distsim.engine.executors.base import CompletedTask, Executor, LostTask, TaskOutcome, Ticket
from distsim.engine.executors.local import InlineExecutor, LocalExecutor, LocalTicket, ThreadExecutor
from distsim.engine.executors.processes import ProcessExecutor, Reservation
from distsim.engine.executors.shipping import Shipment, Workload
from distsim.errors import ClusterError, InputError
from distsim.models import guard

# Workers start once this many seconds of work are left. A process takes about 0.3 s to start, and several
# more if it must compile. With nothing else to go by, the driver expects twice the time so far, so a job of
# half a second stays in this process.
_MIN_WORK_SECONDS, _MIN_WORK_SECONDS_IF_COMPILED = 1.5, 8.0
_SECONDS_PER_SAMPLER = 0.0005  # each scenario adds this to that threshold, since every process must load it
# Each process needs this share of the threshold in work, so that it works for longer than it takes to start.
_MIN_SHARE_PER_PROCESS = 0.25
_POLL_SECONDS = 0.02  # while both places have tasks, neither may block the other for longer
_LONGEST_WAIT = 5.0  # a run with a timeout waits this many seconds for its workers, and then begins here
# The pool is given up after this many tasks have failed on a worker and not here. Fewer may be chance.
_MAX_DISAGREEMENTS = 3
# With a timeout, a retry runs in the driver's own thread, and no finished call is stored meanwhile. So once
# the model has worked on a worker, a task that took longer than this is not retried.
_MAX_BLOCKING_RETRY_SECONDS = 1.0


class PromotingExecutor(LocalExecutor):
    """An executor that passes tasks to ``here``, which runs them in this process, and later to a pool.

    If the model cannot be sent, or fails only on the workers, the run stays in this process and says why.
    """

    def __init__(self, workload: Workload, count: int, cpus: float) -> None:
        """Pack the model. With a timeout, start the workers at once, since only they can stop C code."""
        super().__init__()
        timed = workload.timed
        self.here: InlineExecutor | ThreadExecutor = InlineExecutor() if timed else ThreadExecutor(1)
        self._count, self._cpus = count, cpus  # the most processes, and the cores of each
        self._created = self.now()
        self._sampler_count = len(workload.samplers)
        self._pool: ProcessExecutor | None = None
        self._running_here: set[Ticket] = set()
        self._running_in_pool: set[Ticket] = set()
        self._lost: list[tuple[Ticket, TaskOutcome]] = []
        self._retried_here: dict[Ticket, str] = {}  # for each task retried here, its error on a worker
        self._to_retry: list[LocalTicket] = []  # those of them that wait for the reservation
        self._reservation: Reservation | None = None  # keeps a worker idle while tasks are retried here
        self._disagreements = 0  # the number of those tasks that then succeeded
        self._fails_here_too = self._holds_permit = self._workers_are_warm = False
        self._shipment, self._packing_error = _try_to_pack(workload)
        if timed and self._packing_error:
            self._stay_in_process(self._packing_error)
        if timed and self._shipment:
            self._start(self._shipment, count)
            self.on_workers = self._pool is not None
        self._follow_current()

    def _follow_current(self) -> None:
        """Take the name, the slots and the task length of the executor that gets new tasks."""
        current = self._pool if self._pool and self.on_workers else self.here
        self.name, self.slots, self.task_seconds = current.name, current.slots, current.task_seconds

    @property
    def max_in_flight(self) -> int:
        return 2 * self.slots if self.on_workers else self.here.max_in_flight

    def ready(self) -> bool:
        return self.slots > 0

    def adapt(self, work_left: float, parallelism: float) -> None:
        """Start the pool, or enlarge it, if enough work is left."""
        compiling = self._shipment is not None and self._shipment.needs_compiling
        threshold = _MIN_WORK_SECONDS_IF_COMPILED if compiling else _MIN_WORK_SECONDS
        threshold += _SECONDS_PER_SAMPLER * self._sampler_count
        if work_left <= threshold or min(parallelism, self._count) < 2:
            return
        wanted = ceil(min(work_left / (_MIN_SHARE_PER_PROCESS * threshold), parallelism, self._count))
        if self._pool:
            self._pool.grow(wanted)
        elif self._shipment:
            self._start(self._shipment, wanted)
        elif self._packing_error:
            self._stay_in_process(self._packing_error)

    def _start(self, shipment: Shipment, first: int) -> None:
        """Start a pool with ``first`` processes."""
        try:
            self._pool = ProcessExecutor(shipment, self._count, self._cpus, first)
        except ClusterError as error:
            self._stay_in_process(str(error))
        else:
            # The task that is running here uses a core too, so the pool runs one fewer until it ends.
            self._holds_permit = self._pool.permits.acquire()

    def _stay_in_process(self, why: str) -> None:
        """Give up on workers for the rest of the run, and have their tasks run again."""
        self.notes.append(f"The run used one core, because it could not use worker processes. {why}")
        self._close_pool()
        self._lost += [(ticket, LostTask()) for ticket in (*self._running_in_pool, *self._to_retry)]
        self._running_in_pool.clear()
        self._to_retry.clear()
        self._pool = self._shipment = self._packing_error = None
        self.on_workers = False

    def enqueue(self, ticket: LocalTicket) -> None:
        self._send(ticket, to_pool=self.on_workers)

    def _send(self, ticket: LocalTicket, to_pool: bool) -> None:
        """Queue a task in the pool, or in this process."""
        if self._pool and to_pool:
            self._pool.enqueue(ticket)
            self._running_in_pool.add(ticket)
        else:
            self.here.enqueue(ticket)
            self._running_here.add(ticket)

    def wait(self, seconds: float) -> list[tuple[Ticket, TaskOutcome]]:
        """Return the outcomes from both places. Only the place that gets new tasks is waited for."""
        outcomes, self._lost = self._lost, []
        if self._running_here:
            outcomes += self._from_here(0 if outcomes or self.on_workers else seconds)
        if self._pool:
            must_poll = self._running_here or self._to_retry or not self.slots
            timeout = min(seconds, _POLL_SECONDS) if must_poll else seconds
            try:
                outcomes += self._from_pool(self._pool, timeout if self.on_workers and not outcomes else 0)
            except (ClusterError, InputError) as error:
                self._stay_in_process(str(error))
        self._follow_current()
        return outcomes

    def _from_here(self, seconds: float) -> list[tuple[Ticket, TaskOutcome]]:
        """Return this process's outcomes, and count the retried tasks that now succeeded."""
        outcomes = self.here.wait(seconds)
        for ticket, outcome in outcomes:
            self._running_here.discard(ticket)
            failure = self._retried_here.pop(ticket, None)
            if failure is None:
                continue
            if _failure_text(outcome):
                self._fails_here_too = True
                continue
            self._disagreements += 1
            if self._pool and self._disagreements == _MAX_DISAGREEMENTS:
                why = f"The model runs in this process, but not on a worker, where: {failure}"
                self._stay_in_process(why)
        return outcomes

    def _from_pool(self, pool: ProcessExecutor, seconds: float) -> list[tuple[Ticket, TaskOutcome]]:
        """Move the queued tasks to the pool once it is ready, and return its outcomes."""
        if not pool.ready() and self.now() - self._created > _LONGEST_WAIT:
            self.on_workers = False
        elif pool.ready() and not self.on_workers:
            self.on_workers = True
            for queued in self.here.withdraw():
                self._running_here.discard(queued)
                self._send(queued, to_pool=True)
        if self._holds_permit and self.on_workers and self.here.is_idle:
            self._holds_permit = False
            pool.permits.release()
        outcomes = []
        for ticket, outcome in pool.wait(seconds):
            self._running_in_pool.discard(ticket)
            if failure := self._suspect_failure(outcome):
                assert isinstance(ticket, LocalTicket)
                self._retried_here[ticket] = failure
                self._to_retry.append(ticket)
            else:
                outcomes.append((ticket, outcome))
        self._retry_here(pool)
        return outcomes

    def _retry_here(self, pool: ProcessExecutor) -> None:
        """Retry the failed tasks here, but only while a worker stays idle, so as to keep within the limit."""
        if self._to_retry:
            self._reservation = self._reservation or pool.reserve()
            while self._to_retry and (self._reservation.is_granted or self._holds_permit):
                self._send(self._to_retry.pop(0), to_pool=False)
        elif self._reservation and self.here.is_idle:
            self._reservation.released.set()
            self._reservation = None

    def _close_pool(self) -> None:
        if self._reservation:
            self._reservation.released.set()
        if self._pool:
            self._pool.close()

    def _suspect_failure(self, outcome: TaskOutcome) -> str | None:
        """Return the text of a worker's failure if the move may have caused it, or None."""
        failure = _failure_text(outcome)
        # A worker's first call may time out while it loads or caches what this process has already. So a
        # timeout is suspect only until some task has succeeded on a worker.
        self._workers_are_warm |= isinstance(outcome, CompletedTask) and not failure
        is_long = isinstance(outcome, CompletedTask) and outcome.seconds > _MAX_BLOCKING_RETRY_SECONDS
        would_block = is_long and isinstance(self.here, InlineExecutor)
        is_retried_only_at_first = would_block or guard.TIMED_OUT in str(failure)
        if self._fails_here_too or (self._workers_are_warm and is_retried_only_at_first):
            return None
        return failure

    def cancel(self, ticket: Ticket) -> None:
        holder = self._pool if self._pool and ticket in self._running_in_pool else self.here
        holder.cancel(ticket)
        self._to_retry = [waiting for waiting in self._to_retry if waiting is not ticket]
        self._running_in_pool.discard(ticket)
        self._running_here.discard(ticket)

    def in_process(self) -> Executor:
        return self.here

    def interrupt(self) -> None:
        self.here.interrupt()

    def close(self) -> None:
        self._close_pool()
        self.here.close()


def _try_to_pack(workload: Workload) -> tuple[Shipment | None, str | None]:
    """Return the shipment for the workers, or else the reason why the model cannot be sent."""
    try:
        shipment = Shipment(workload)
    except Exception as error:  # whatever it is, the run can go on here
        return None, str(error)
    if shipment.left_behind:
        advice = 'Or, if the one that importing makes will do, give address="local".'
        return None, f"{shipment.left_behind[0]} Create it inside the model. {advice}"
    return shipment, None


def _failure_text(outcome: TaskOutcome) -> str | None:
    """Return the first exception of a task as text, or None if there was none."""
    if isinstance(outcome, CompletedTask):
        return outcome.first_exception
    return str(outcome).partition("\n")[0] if isinstance(outcome, Exception) else None
