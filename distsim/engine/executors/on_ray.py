"""Tasks on Ray: an embedded one, a cluster, or one that the caller started."""

import time
import uuid
from collections.abc import Callable
from contextlib import ExitStack, closing
from functools import partial
from math import inf
from queue import SimpleQueue
from typing import Any

from distsim.engine.executors import autoscaling, connection, memory, relays, waiting, worker
from distsim.engine.executors.base import CRASHED, Executor, Lost, Outcome, Placement, cores, ray_is_up
from distsim.engine.executors.census import Census
from distsim.engine.executors.embedded import Head
from distsim.engine.executors.local import drain
from distsim.engine.executors.shipping import Cargo, Shipment
from distsim.engine.tasks import AnyKernel, AnyTask
from distsim.errors import ClusterError

_TASKS_A_SECOND = 250  # a fifth of what one driver can move
_RELAYED_A_SECOND = 1500  # and of what it can plan and count, if relays move them
_SHORTEST_RELAYED = 8 * relays.EXCHANGE_SECONDS  # so that the tasks that wait cover an exchange each way
_RELAY_POLL_SECONDS = 0.01
_SURVEY_SECONDS = 0.25


def task_seconds(slots: int, is_relayed: bool) -> float:
    if is_relayed:
        return max(_SHORTEST_RELAYED, slots / _RELAYED_A_SECOND)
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


def _remotes(options: dict[str, Any]) -> tuple[Any, Any]:
    """To start a task anywhere, and on another machine than last time."""
    import ray

    # The driver retries, since Ray would retry an out-of-memory task for ever.
    remote = ray.remote(max_retries=0, max_calls=0, enable_task_events=False, **options)(_entry_point())
    return remote, remote.options(scheduling_strategy="SPREAD")


class OnRay(Executor):
    on_workers = True

    def __init__(self, placement: Placement, address: str, cargo: Cargo) -> None:
        super().__init__()
        self._placement, self._address = placement, address
        embedded = address == "local" and not ray_is_up()
        self._shipment = Shipment(cargo, remote=not embedded, folder=placement.folder)
        self.notes += self._shipment.notes
        self.can_run_here = not (placement.pip or placement.gpus or placement.memory)
        asked = {"CPU": placement.cpus, "GPU": placement.gpus, "memory": placement.memory}
        self._shape = {name: amount for name, amount in asked.items() if amount}
        self._stack = ExitStack()
        self._done: SimpleQueue[tuple[Any, Any]] = SimpleQueue()
        self._relays = relays.Relays(self._start_relay, lambda actor: self._ray.kill(actor), self._done)
        self._header: dict[str, Any] = {}
        self._running: set[Any] = set()  # holding a reference keeps its result from being dropped
        self._unwanted: set[Any] = set()
        self._warming: list[Any] = []
        self._head: Head | None = None
        self._demand: autoscaling.Demand | None = None
        self._wait: waiting.Wait | None = None
        self._shortage = memory.Shortage()
        self._warm = self._had_workers = self._is_one_machine = self._is_lost = False
        self._surveyed = 0.0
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
        if not ray_is_up():
            self._stack.enter_context(connection.joined(address, own=self._head is not None))
        run = uuid.uuid4().hex
        self._demand = None if self._head else autoscaling.Demand(ray, run, self._shape)
        self._census = self._stack.enter_context(closing(Census(ray, self._shape, self._demand)))
        self._survey()
        options = {"num_cpus": placement.cpus, "num_gpus": placement.gpus, "memory": placement.memory or None}
        if placement.pip:
            options["runtime_env"] = {"pip": list(placement.pip)}  # type: ignore[assignment]
        self._options, (self._remote, self._spread) = options, _remotes(options)
        folders = self._shipment.folders
        self._header = {"versions": worker.versions(), "run": run, "folders_key": folders.key}
        self._header |= {"folders": ray.put(folders), "load": ray.put(self._shipment.load)}
        refs = [self._remote.remote(self._header, None) for _ in range(max(min(self.slots, 64), 1))]
        self._running.update(refs)
        self._warming = [ref.future() for ref in refs]

    def _start_relay(self) -> Any:
        actor = self._ray.remote(num_cpus=0, scheduling_strategy="SPREAD", enable_task_events=False)(
            relays.Relay
        )
        return actor.remote(partial(_remotes, self._options), self._header)

    def _relays_wanted(self) -> int:
        wanted = relays.needed(self.slots)
        if wanted and self._relays.are_hopeless(wanted):
            note = f"The driver started the tasks itself, since its relays died: {self._relays.trouble:.300}"
            self.notes += [note] * (note not in self.notes)
            return 0
        return wanted

    def _survey(self) -> None:
        """Follow the cluster as it grows and shrinks."""
        if (now := self.now()) - self._surveyed < _SURVEY_SECONDS:
            return
        self._surveyed = now
        self._check_head()
        offers, outlook, _ = self._census.latest
        rooms = [waiting.room(self._shape, offer) for offer in offers]
        slots = min(sum(rooms), self._placement.workers or sum(rooms))
        self.nodes, self._is_one_machine = sum(map(bool, rooms)), len(offers) == 1
        self.name = f"{'local ' if self._head else ''}Ray, {slots} worker{'s' * (slots != 1)}"
        self._shortage.relax(now, slots)
        self.slots = int(min(slots, self._shortage.allowed)) if self._is_one_machine else slots
        self.task_seconds = task_seconds(self.slots, is_relayed=self._relays_wanted() > 0)
        self._had_workers |= slots > 0
        self._wait = None if slots else self._wait or waiting.Wait(self._shape, now)
        if self._wait:
            if not self._had_workers:
                waiting.refuse_if_hopeless(self._shape, offers, outlook, now - self._wait.began)
            self._wait.report(outlook, now)

    def _check_head(self) -> None:
        has_ended = self._head is not None and self._head.has_ended()
        if loss := "The local Ray has died" if has_ended else self._census.loss():
            self._is_lost = True
            again = "Run" if self._head else "Start the cluster again, and run"
            raise ClusterError(f"{loss}. {again} again; with out, resume goes on from here.")

    def adapt(self, work_left: float, width: float) -> None:
        if self._demand and self._warm:
            worth = autoscaling.tasks_worth_asking_for(
                work_left, min(width, self._placement.workers or width)
            )
            self._demand.tasks = worth if worth > self.slots else 0

    def submit(self, kernel: AnyKernel, task: AnyTask, spread: bool = False) -> Any:
        remote, order = self._spread if spread else self._remote, self._shipment.order(kernel, task)
        is_rationed = self._is_one_machine and self._shortage.allowed < inf
        if not is_rationed and (wanted := self._relays_wanted()):
            self._running.add(ticket := self._relays.submit(order, spread, wanted))
            return ticket
        if is_rationed:
            # Just too much for one more to fit. Actors hold a little of it too, so a whole share might never.
            share = (10_000 // (self._shortage.allowed + 1) + 1) / 10_000
            remote = self._remote.options(resources={autoscaling.HEAD: share})
        ref = remote.remote(self._header, order)
        self._running.add(ref)
        ref.future().add_done_callback(lambda future: self._done.put((ref, future)))
        return ref

    def wait(self, seconds: float) -> list[tuple[Any, Outcome]]:
        if self._warm:
            self._survey()
        if not self._warm or self._shortage.needs_a_pause(self.now()):
            time.sleep(min(seconds, 0.02))
            return []
        self._relays.exchange()
        ended = drain(self._done, min(seconds, _RELAY_POLL_SECONDS) if self._relays.actors() else seconds)
        self._unwanted.difference_update(ref for ref, _ in ended)
        finished = [(ref, future) for ref, future in ended if ref in self._running]
        self._running.difference_update(ref for ref, _ in finished)
        return [(ref, self._outcome(future)) for ref, future in finished]

    def _outcome(self, future: Any) -> Outcome:
        errors = self._ray.exceptions
        try:
            outcome: Outcome = self._shipment.messages.loads(future.result())
        except errors.OutOfMemoryError as error:
            return self._killed_for_memory(str(error))
        except errors.WorkerCrashedError:  # as which a kill may show, if it hits a worker between tasks
            return Lost(None if self._shortage.is_recent(self.now()) else CRASHED)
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
        except (errors.RayError, relays.RelayLost):  # a lost node or object
            return Lost()
        self._shortage.note_success()
        return outcome

    def _killed_for_memory(self, report: str) -> Lost:
        if memory.is_the_tasks_own(report):
            return Lost("it ran out of memory")
        if not self._shortage.kills:
            self.notes.append(memory.NOTE)
        self._shortage.note_kill(self.now(), report, self.slots, can_limit=self._is_one_machine)
        self._shortage.refuse_if_hopeless(self.now())
        return Lost()

    def cancel(self, ticket: Any) -> None:
        # Only killing a worker stops compiled code. That is left until the end, for tasks that go on
        # too long.
        if ticket in self._running:
            self._running.remove(ticket)
            self._unwanted.add(ticket)

    def close(self) -> None:
        with self._stack:
            if self._head and self._is_lost:
                self._head.close()  # Ray leaves a dead head sooner than a silent one
            for actor in self._relays.actors() if not self._is_lost else ():
                self._ray.kill(actor)  # and with it, Ray ends the tasks that it started
            if self._header and self._demand and not self._is_lost:
                self._census.close()  # or it might renew the demand
                self._demand.release()
                refs = [ref for ref in (*self._unwanted, *self._running) if not isinstance(ref, int)]
                for ref in self._ray.wait(refs, num_returns=len(refs), timeout=0.5)[1] if refs else ():
                    self._ray.cancel(ref, force=True)
            self._running.clear()
            self._unwanted.clear()
            self._header.clear()
