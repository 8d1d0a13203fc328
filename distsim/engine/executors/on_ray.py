"""Tasks on Ray: an embedded one, a cluster, or one that the caller started."""

import time
import uuid
from collections.abc import Callable
from contextlib import ExitStack
from queue import SimpleQueue
from typing import Any

from distsim.engine.executors import connection, worker
from distsim.engine.executors.base import CRASHED, Executor, Lost, Outcome, Placement, cores, ray_is_up
from distsim.engine.executors.embedded import Head
from distsim.engine.executors.local import drain
from distsim.engine.executors.shipping import Cargo, Shipment
from distsim.engine.tasks import AnyKernel, AnyTask
from distsim.errors import ClusterError

_TASKS_A_SECOND = 250  # a fifth of what one driver can move
_SURVEY_SECONDS = 1.0
_WAIT_FOR_NODES = 15.0


def task_seconds(slots: int) -> float:
    return max(0.25, slots / _TASKS_A_SECOND)


def window(slots: int) -> int:
    """With no workers yet, the waiting tasks are what makes an autoscaler add some."""
    return max(min(2 * slots, slots + slots // 4 + 16), 2)


def _entry_point() -> Callable[..., bytes]:
    # Nested, so that it travels by value and can report a worker without distsim.
    def distsim_task(header: dict[str, Any], task: bytes | None) -> bytes:
        import ray

        from distsim.engine.executors.worker import serve

        return serve(header, ray.get, ray._private.worker.global_worker.node.get_session_dir_path(), task)

    return distsim_task


class OnRay(Executor):
    on_workers = True

    def __init__(self, placement: Placement, address: str, cargo: Cargo) -> None:
        super().__init__()
        self._placement, self._address = placement, address
        embedded = address == "local" and not ray_is_up()
        self._shipment = Shipment(cargo, remote=not embedded, folder=placement.folder)
        self.notes += self._shipment.notes
        self.can_run_here = not (placement.pip or placement.gpus or placement.memory)
        self._asked = {"CPU": placement.cpus, "GPU": placement.gpus, "memory": placement.memory}
        self._stack = ExitStack()
        self._done: SimpleQueue[tuple[Any, Any]] = SimpleQueue()
        self._header: dict[str, Any] = {}
        self._running: set[Any] = set()  # holding a reference keeps its result from being dropped
        self._unwanted: set[Any] = set()
        self._warming: list[Any] = []
        self._head: Head | None = None
        self._warm = self._had_workers = False
        self._surveyed = self._joined_at = 0.0
        self.slots, self.name = 0, "Ray"
        try:
            if embedded:
                self._head = Head(placement.workers * placement.cpus if placement.workers else cores())
                self._stack.callback(self._head.close)
            self._ray = connection.load_ray()
        except BaseException:
            self.close()
            raise

    @property
    def window(self) -> int:
        if not self._warm:
            return 0
        # On a shared cluster, a waiting task would find a free core and exceed `workers`.
        return max(self.slots, 1) if self._placement.workers and not self._head else window(self.slots)

    def ready(self) -> bool:
        if not self._header:
            address = self._head.address() if self._head else self._address
            if address is None:
                return False
            self._join(address)
        if not self._warm:
            self._survey()
            for future in [future for future in self._warming if future.done()]:
                self._warming.remove(future)
                if isinstance(outcome := self._outcome(future), BaseException):
                    raise outcome
                self._warm = True
        return self._warm

    def _join(self, address: str) -> None:
        ray, placement = self._ray, self._placement
        if not ray.is_initialized():
            self._stack.enter_context(connection.joined(address, own=self._head is not None))
        self._joined_at = self.now()
        self._survey()
        options = {"num_cpus": placement.cpus, "num_gpus": placement.gpus, "memory": placement.memory or None}
        if placement.pip:
            options["runtime_env"] = {"pip": list(placement.pip)}  # type: ignore[assignment]
        # The driver retries, since Ray would retry an out-of-memory task for ever.
        remote = ray.remote(max_retries=0, max_calls=0, enable_task_events=False, **options)(_entry_point())
        self._remote, self._spread = remote, remote.options(scheduling_strategy="SPREAD")
        folders = self._shipment.folders
        self._header = {"versions": worker.versions(), "run": uuid.uuid4().hex, "folders_key": folders.key}
        self._header |= {"folders": ray.put(folders), "load": ray.put(self._shipment.load)}
        refs = [self._remote.remote(self._header, None) for _ in range(max(min(self.slots, 64), 1))]
        self._running.update(refs)
        self._warming = [ref.future() for ref in refs]

    def _survey(self) -> None:
        """Follow the cluster as it grows and shrinks."""
        if self.now() - self._surveyed < max(_SURVEY_SECONDS, self.nodes / 100):
            return
        self._surveyed = self.now()
        if self._head:
            self._head.address()  # raises if Ray has died
        offers = [node["Resources"] for node in self._ray.nodes() if node["Alive"]]
        fits = [self._fit(offer) for offer in offers]
        self.nodes = sum(map(bool, fits))
        self.slots = min(sum(fits), self._placement.workers or sum(fits))
        self.task_seconds = task_seconds(self.slots)
        self.name = f"{'local ' if self._head else ''}Ray, {self.slots} worker{'s' * (self.slots != 1)}"
        self._had_workers |= self.slots > 0
        if not self._had_workers:
            self._check_hope(offers)

    def _fit(self, offer: Any) -> int:
        return int(min(offer.get(name, 0) / amount for name, amount in self._asked.items() if amount) + 1e-9)

    def _check_hope(self, offers: list[Any]) -> None:
        scaling = self._ray._private.state.state.get_cluster_config()
        kinds = (
            [dict(group.resources) for group in scaling.node_group_configs if group.max_count]
            if scaling
            else []
        )
        if any(self._fit({"memory": float("inf")} | kind) for kind in kinds):
            return
        empty = not any(offer.get("CPU") for offer in offers)
        if empty and self.now() - self._joined_at < _WAIT_FOR_NODES:
            return  # only the head is up so far
        asked = ", ".join(f"{amount:g} {name}" for name, amount in self._asked.items() if amount)
        most = ", ".join(f"{max(o.get(name, 0) for o in offers + kinds):g} {name}" for name in self._asked)
        raise ClusterError(
            f"No node can offer the resources that each task asks for ({asked}); the most on any node is "
            f"{most}. Ask for less in `resources`, or add such a node."
        )

    def submit(self, kernel: AnyKernel, task: AnyTask, spread: bool = False) -> Any:
        ref = (self._spread if spread else self._remote).remote(
            self._header, self._shipment.order(kernel, task)
        )
        self._running.add(ref)
        ref.future().add_done_callback(lambda future: self._done.put((ref, future)))
        return ref

    def wait(self, seconds: float) -> list[tuple[Any, Outcome]]:
        if not self._warm:
            time.sleep(min(seconds, 0.02))
            return []
        self._survey()
        ended = drain(self._done, seconds)
        self._unwanted.difference_update(ref for ref, _ in ended)
        finished = [(ref, future) for ref, future in ended if ref in self._running]
        self._running.difference_update(ref for ref, _ in finished)
        return [(ref, self._outcome(future)) for ref, future in finished]

    def _outcome(self, future: Any) -> Outcome:
        errors = self._ray.exceptions
        try:
            outcome: Outcome = self._shipment.messages.loads(future.result())
        except errors.OutOfMemoryError:
            return Lost("it ran out of memory")
        except errors.WorkerCrashedError:
            return Lost(CRASHED)
        except errors.RuntimeEnvSetupError as error:
            return ClusterError(
                f"The workers could not install {list(self._placement.pip)}:\n{str(error)[-1500:]}"
            )
        except errors.RayTaskError as error:
            if isinstance(error.cause, ModuleNotFoundError):
                return ClusterError(
                    f"The package {error.cause.name!r} is missing on a worker. Install it there."
                )
            return ClusterError(f"A task failed on a worker:\n{error}")
        except errors.RayError:  # a lost node or object
            return Lost()
        return outcome

    def cancel(self, ticket: Any) -> None:
        # Only killing a worker stops compiled code. That is left until the end, for tasks that go on
        # too long.
        if ticket in self._running:
            self._running.remove(ticket)
            self._unwanted.add(ticket)

    def close(self) -> None:
        with self._stack:
            if self._header and not self._head:
                refs = [*self._unwanted, *self._running]
                for ref in self._ray.wait(refs, num_returns=len(refs), timeout=0.5)[1] if refs else ():
                    self._ray.cancel(ref, force=True)
            self._running.clear()
            self._unwanted.clear()
            self._header.clear()
