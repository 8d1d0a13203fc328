"""Run tasks on Ray: a private one on this machine or on Slurm, a cluster, or a Ray that the caller started.

The model and the user's files go into Ray's object store once. Each task then carries only its own small
message, and a header that refers to them. The driver does its own retries, so a task whose worker or node
dies is reported as lost.

A *slot* is room for one running task. On a large cluster, *relays* (relays.py) start the tasks.
"""

from __future__ import annotations

import time
import uuid
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import ExitStack
from functools import partial
from math import inf
from queue import SimpleQueue
from typing import TYPE_CHECKING, cast

from distsim.engine.executors import (
    allocation,
    autoscaling,
    base,
    connection,
    memory,
    relays,
    waiting,
    worker,
)
from distsim.engine.executors.base import CRASHED, Executor, LostTask, Placement, TaskOutcome, Ticket
from distsim.engine.executors.embedded import EmbeddedRay
from distsim.engine.executors.local import drain
from distsim.engine.executors.monitor import ClusterMonitor
from distsim.engine.executors.on_slurm import SlurmCluster
from distsim.engine.executors.shipping import Shipment, Workload
from distsim.engine.tasks import AnySampler, AnyTask
from distsim.errors import ClusterError, InputError

if TYPE_CHECKING:
    from ray.actor import ActorHandle
    from ray.remote_function import RemoteFunction

# Tasks are made long enough that no more than this many end each second. Each rate is a fifth of what one
# driver can handle: by itself, and if relays start the tasks.
_TASKS_PER_SECOND, _RELAYED_TASKS_PER_SECOND = 250, 1500
_SHORTEST_DIRECT = 0.25  # seconds for a task; far above the few milliseconds that Ray takes to start one
_SHORTEST_RELAYED = 8 * relays.EXCHANGE_SECONDS  # so that queued tasks outlast a round trip to the relay
_RELAY_POLL_SECONDS = 0.01  # far below an exchange with a relay, whose answer does not wake the driver
_REFRESH_SECONDS = 0.25  # well under the interval at which the monitor polls the head
_MAX_WARM_UP_TASKS = 64  # the first to end shows that the model loads; other workers load it later
_RESOURCE_STEPS = 10_000  # Ray divides one unit of a resource into this many


def task_seconds(slots: int, is_relayed: bool) -> float:
    """Return how long a task should take, so that the driver can keep this many slots busy."""
    if is_relayed:
        return max(_SHORTEST_RELAYED, slots / _RELAYED_TASKS_PER_SECOND)
    return max(_SHORTEST_DIRECT, slots / _TASKS_PER_SECOND)


def max_in_flight(slots: int) -> int:
    """Return how many tasks to keep submitted: twice the slots, or a quarter more on a large cluster.

    With no workers yet there are still two, since waiting tasks are what makes an autoscaler add nodes.
    """
    return max(min(2 * slots, slots + slots // 4 + 16), 2)


def _entry_point() -> Callable[..., bytes]:
    """Return the function that each Ray task runs."""

    # Nested, so that it travels by value and can report a worker without distsim.
    def distsim_task(header: worker.TaskHeader, task: bytes | None) -> bytes:
        import ray

        from distsim.engine.executors.worker import serve

        return serve(header, ray.get, ray._private.worker.global_worker.node.get_session_dir_path(), task)

    return distsim_task


def _remotes(options: dict[str, object]) -> tuple[RemoteFunction, RemoteFunction]:
    """Return two remote functions: one starts a task anywhere, and one on another machine than last time."""
    import ray

    # The driver retries, since Ray would retry an out-of-memory task for ever.
    remote = ray.remote(max_retries=0, max_calls=0, enable_task_events=False, **options)(_entry_point())
    return remote, remote.options(scheduling_strategy="SPREAD")


class RayExecutor(Executor):
    """An executor whose tasks are Ray tasks. Its slots follow the cluster as that grows and shrinks."""

    on_workers = True
    slow_start_seconds = 30.0  # new nodes cost money, and no import takes this long
    min_slow_call_seconds = 0.05  # about 10 times what Ray takes to start a task and return its result

    def __init__(self, placement: Placement, address: str, workload: Workload, local_cores: int) -> None:
        """Pack the model, and start the cluster if it is the run's own. A local Ray gets ``local_cores``."""
        super().__init__()
        self._placement, self._address = placement, address
        embedded = address == "local" and not base.ray_is_up()
        is_on_slurm = address == allocation.ADDRESS
        if is_on_slurm and base.ray_is_up():
            raise InputError(
                f'This process has joined a Ray already, so address="{address}" cannot start another. Leave '
                "address out to use that one, or call ray.shutdown() first."
            )
        # On a shared cluster, a queued task would find a core beyond `workers`.
        self.is_capped = bool(placement.workers) and not embedded
        self._shipment = Shipment(workload, remote=not (embedded or is_on_slurm), folder=placement.folder)
        self.notes += self._shipment.notes
        self.can_run_here = not (placement.pip or placement.gpus or placement.memory)
        requested = {"CPU": placement.cpus, "GPU": placement.gpus, "memory": placement.memory}
        self._resources = {name: amount for name, amount in requested.items() if amount}
        self._stack = ExitStack()
        self._done: SimpleQueue[tuple[Ticket, Future[bytes]]] = SimpleQueue()
        self._relays = relays.RelayPool(self._start_relay, lambda actor: self._ray.kill(actor), self._done)
        self._header: worker.TaskHeader = {}  # empty until this process has joined the cluster
        self._running: set[Ticket] = set()  # holding a reference keeps its result from being dropped
        self._cancelled: set[Ticket] = set()
        self._warm_ups: list[Future[bytes]] = []
        self._own_cluster: EmbeddedRay | SlurmCluster | None = None  # a cluster that this run starts and ends
        self._core_request: autoscaling.CoreRequest | None = None
        self._node_wait: waiting.NodeWait | None = None
        self._throttle = memory.MemoryThrottle()
        self._is_model_loaded = self._had_workers = self._is_one_machine = self._has_failed = False
        self._refreshed = 0.0
        self.slots, self.most_slots_on_a_node, self.name = 0, 0, "Ray"
        try:
            if embedded:
                cpus = placement.workers * placement.cpus if placement.workers else local_cores
                self._own_cluster = EmbeddedRay(cpus)
            elif is_on_slurm:
                self._own_cluster = SlurmCluster(self._shipment.paths_in_use())
            if self._own_cluster:
                self._stack.callback(self._own_cluster.close)
            self._ray = connection.load_ray()
        except BaseException:
            self.close()
            raise

    @property
    def max_in_flight(self) -> int:
        if not self._is_model_loaded:
            return 0
        if self.is_capped:  # a cancelled task still holds its worker
            return max(self.slots, 1) - len(self._cancelled)
        return max_in_flight(self.slots)

    def ready(self) -> bool:
        """Connect as soon as Ray is up, and return whether some worker has loaded the model."""
        if not self._header:
            address = self._own_cluster.address() if self._own_cluster else self._address
            if address is None:
                return False
            if not base.ray_is_up():
                if not base.RAY_CONNECTION.acquire(blocking=False):
                    return False  # another thread's run has it
                self._stack.callback(base.RAY_CONNECTION.release)
            self._join(address)
        if not self._is_model_loaded:
            self._refresh()
            for future in [future for future in self._warm_ups if future.done()]:
                self._warm_ups.remove(future)
                if isinstance(outcome := self._outcome(future), BaseException):
                    raise outcome
                self._is_model_loaded = True
        return self._is_model_loaded

    def _join(self, address: str) -> None:
        """Connect to Ray, upload the model, and start empty tasks that make the workers load it."""
        ray, placement = self._ray, self._placement
        if not base.ray_is_up():
            self._stack.enter_context(connection.joined(address, is_embedded=self._own_cluster is not None))
        run = uuid.uuid4().hex
        self._core_request = None if self._own_cluster else autoscaling.CoreRequest(ray, run, self._resources)
        self._monitor = ClusterMonitor(ray, self._resources, self._core_request)
        self._stack.callback(self._monitor.close)
        self._refresh()
        self._options: dict[str, object] = {"num_cpus": placement.cpus, "num_gpus": placement.gpus}
        self._options["memory"] = placement.memory or None
        if placement.pip:
            self._options["runtime_env"] = {"pip": list(placement.pip)}
        self._remote, self._spread = _remotes(self._options)
        folders = self._shipment.folders
        self._header = {"versions": worker.versions(), "run": run, "folders_key": folders.key}
        self._header |= {"folders": ray.put(folders), "load": ray.put(self._shipment.model)}
        warm_up_count = max(min(self.slots, _MAX_WARM_UP_TASKS), 1)
        refs = [self._remote.remote(self._header, None) for _ in range(warm_up_count)]
        self._running.update(refs)
        self._warm_ups = [ref.future() for ref in refs]

    def _start_relay(self) -> ActorHandle:
        as_actor = self._ray.remote(num_cpus=0, scheduling_strategy="SPREAD", enable_task_events=False)
        return as_actor(relays.Relay).remote(partial(_remotes, self._options), self._header)

    def _relays_wanted(self) -> int:
        """Return how many relay actors should start the tasks, or 0 if the driver should."""
        wanted = relays.needed(self.slots)
        if wanted and self._relays.keep_dying(wanted):
            cause = self._relays.first_error
            note = f"The driver started the tasks itself, since its relays died: {cause:.300}"
            if note not in self.notes:
                self.notes.append(note)
            return 0
        return wanted

    def _refresh(self) -> None:
        """Update the slots from the monitor's latest poll, and report any wait for nodes."""
        now = self.now()
        if now - self._refreshed < _REFRESH_SECONDS:
            return
        self._refreshed = now
        self._check_head()
        node_resources, autoscaler, _ = self._monitor.latest
        slots_by_node = [waiting.tasks_that_fit(self._resources, node) for node in node_resources]
        slots = min(sum(slots_by_node), self._placement.workers or sum(slots_by_node))
        self.nodes, self._is_one_machine = sum(map(bool, slots_by_node)), len(node_resources) == 1
        self.name = (
            f"{self._own_cluster.label if self._own_cluster else 'Ray'}, {slots} worker{'s' * (slots != 1)}"
        )
        self.most_slots_on_a_node = max([self.most_slots_on_a_node, *slots_by_node])
        self._throttle.relax(now, slots)
        self.slots = int(min(slots, self._throttle.allowed)) if self._is_one_machine else slots
        self.task_seconds = task_seconds(self.slots, is_relayed=self._relays_wanted() > 0)
        self._had_workers |= slots > 0
        if slots:
            self._node_wait = None
        else:
            self._node_wait = self._node_wait or waiting.NodeWait(self._resources, now)
            if not self._had_workers:
                waited = now - self._node_wait.began
                waiting.check_tasks_can_fit(self._resources, node_resources, autoscaler, waited)
            self._node_wait.report(autoscaler, now)

    def _check_head(self) -> None:
        """Raise ClusterError if Ray's head, or this machine's node, has died."""
        failure_reason = (
            self._own_cluster and self._own_cluster.failure_reason()
        ) or self._monitor.failure_reason()
        if failure_reason:
            self._has_failed = True
            again = "Run" if self._own_cluster else "Start the cluster again, and run"
            raise ClusterError(f"{failure_reason}. {again} again; with out, resume goes on from here.")

    def adapt(self, work_left: float, parallelism: float) -> None:
        """Ask the autoscaler for more cores, if the work that is left would repay them."""
        if self._core_request and self._is_model_loaded:
            parallelism = min(parallelism, self._placement.workers or parallelism)
            tasks = autoscaling.tasks_worth_asking_for(work_left, parallelism)
            self._core_request.tasks = tasks if tasks > self.slots else 0

    def submit(self, sampler: AnySampler, task: AnyTask, spread: bool = False) -> Ticket:
        message = self._shipment.pack_task(sampler, task)
        remote = self._spread if spread else self._remote
        is_throttled = self._is_one_machine and self._throttle.allowed < inf
        if not is_throttled and (wanted := self._relays_wanted()):
            ticket = self._relays.submit(message, spread, wanted)
            self._running.add(ticket)
            return ticket
        if is_throttled:
            # Memory is short, so have Ray run only `allowed` tasks at once. Each claims just over
            # 1 / (allowed + 1) of a resource of which the machine has 1. An exact 1 / allowed might never
            # fit, since actors hold a little of that resource too.
            share = (_RESOURCE_STEPS // (self._throttle.allowed + 1) + 1) / _RESOURCE_STEPS
            remote = self._remote.options(resources={autoscaling.HEAD_RESOURCE: share})
        ref = remote.remote(self._header, message)
        self._running.add(ref)
        ref.future().add_done_callback(lambda future: self._done.put((ref, future)))
        return cast(Ticket, ref)

    def wait(self, seconds: float) -> list[tuple[Ticket, TaskOutcome]]:
        if self._is_model_loaded:
            self._refresh()
        if not self._is_model_loaded or self._throttle.needs_a_pause(self.now()):
            time.sleep(min(seconds, 0.02))
            return []
        self._relays.exchange()
        if self._relays.actors():
            seconds = min(seconds, _RELAY_POLL_SECONDS)
        ended = drain(self._done, seconds)
        self._cancelled.difference_update(ref for ref, _ in ended)
        finished = [(ref, future) for ref, future in ended if ref in self._running]
        self._running.difference_update(ref for ref, _ in finished)
        return [(ref, self._outcome(future)) for ref, future in finished]

    def _outcome(self, future: Future[bytes]) -> TaskOutcome:
        """Return a finished task's outcome, with Ray's errors turned into distsim's."""
        errors = self._ray.exceptions
        try:
            outcome: TaskOutcome = self._shipment.messages.loads(future.result())
        except errors.OutOfMemoryError as error:
            return self._killed_for_memory(str(error))
        except errors.WorkerCrashedError:  # a kill for memory looks like this if it falls between tasks
            return LostTask(None if self._throttle.is_recent(self.now()) else CRASHED)
        except errors.RuntimeEnvSetupError as error:
            packages = list(self._placement.pip)
            return ClusterError(f"The workers could not install {packages}:\n{str(error)[-1500:]}")
        except errors.RayTaskError as error:
            if isinstance(error.cause, ModuleNotFoundError):
                package = error.cause.name
                return ClusterError(f"The package {package!r} is missing on a worker. Install it there.")
            return ClusterError(f"A task failed on a worker:\n{error}")
        except (errors.RayError, relays.RelayLost):  # a lost node or object
            return LostTask()
        self._throttle.record_success()
        return outcome

    def _killed_for_memory(self, report: str) -> LostTask:
        """Return the outcome of a task that Ray killed, and slow down if others took the memory."""
        if memory.is_caused_by_task(report):
            return LostTask("it ran out of memory")
        if not self._throttle.kills:
            self.notes.append(memory.NOTE)
        self._throttle.record_kill(self.now(), report, self.slots, can_limit=self._is_one_machine)
        self._throttle.check_progress(self.now())
        return LostTask()

    def cancel(self, ticket: Ticket) -> None:
        # Compiled code stops only if its worker is killed. `close` does that to tasks that still run then.
        if ticket in self._running:
            self._running.remove(ticket)
            self._cancelled.add(ticket)

    def close(self) -> None:
        """Release the cluster, and disconnect from it if this run connected."""
        with self._stack:
            if self._own_cluster and self._has_failed:
                self._own_cluster.close()  # Ray disconnects from a dead head sooner than from a silent one
            if not self._has_failed:
                self._release_cluster()
            self._running.clear()
            self._cancelled.clear()
            self._header.clear()

    def _release_cluster(self) -> None:
        """Stop the relays, withdraw the request for cores, and kill the tasks that are still running."""
        for actor in self._relays.actors():
            self._ray.kill(actor)  # and with it, Ray ends the tasks that it started
        if not (self._header and self._core_request):
            return
        self._monitor.close()  # or it might renew the request
        self._core_request.release()
        # A relayed task's ticket is an integer, and any other task's is Ray's reference to its result.
        refs = [ref for ref in (*self._cancelled, *self._running) if not isinstance(ref, int)]
        if refs:
            _, unfinished = self._ray.wait(refs, num_returns=len(refs), timeout=0.5)
            for ref in unfinished:
                self._ray.cancel(ref, force=True)
