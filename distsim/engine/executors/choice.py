"""Which executor a run gets, and the move to a local Ray when the work left repays its start."""

import os
import sys
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from distsim.engine.executors.base import Executor, Lost, Outcome, cores
from distsim.engine.executors.local import Inline, Threads
from distsim.engine.process import Kernel, Task
from distsim.errors import ClusterError, InputError
from distsim.models import global_state, guard

RAY_START_SECONDS = 4.0


@dataclass(frozen=True)
class Placement:
    workers: int | None = None
    address: str | None = None
    cpus: float = 1.0
    gpus: float = 0.0
    memory: float = 0.0
    pip: tuple[str, ...] = ()
    folder: Path | None = None  # the user's code and data


def ray_is_up() -> bool:
    return "ray" in sys.modules and bool(sys.modules["ray"].is_initialized())


def choose(placement: Placement, kernels: Sequence[Kernel], timeout: float | None) -> Executor:
    workers, address = placement.workers, placement.address
    # Only a worker process can be stopped in the middle of compiled code.
    stoppable = timeout is None or (guard.can_interrupt() and not any(k.compiled for k in kernels))
    if address is None and workers == 1:
        if not stoppable:
            raise InputError(
                "With workers=1, timeout cannot stop a compiled model, or any model outside the main "
                'thread. Add address="local", or leave workers out.'
            )
        return Inline()
    address = address or os.environ.get("RAY_ADDRESS")
    if address or ray_is_up() or not stoppable or placement.pip or placement.gpus:
        from distsim.engine.executors.on_ray import OnRay

        return OnRay(placement, address or "local", kernels)
    count = workers or max(int(cores() / max(placement.cpus, 1)), 1)
    if all(kernel.threads for kernel in kernels):
        return Threads(count)
    here = Threads(1) if timeout is None else Inline()
    return here if count == 1 else Promoting(here, placement, kernels, count)


class Promoting(Executor):
    """Works in-process while a local Ray starts beside it, and then hands over."""

    def __init__(self, here: Executor, placement: Placement, kernels: Sequence[Kernel], count: int) -> None:
        super().__init__()
        self._placement, self._kernels, self._count = placement, kernels, count
        self._current = here
        self._here: Executor | None = here
        self._ray: Any = None
        self._decided = False
        self._starting = ExitStack()
        self._tickets: set[Any] = set()
        self._returned: list[tuple[Any, Outcome]] = []
        self._mirror()

    def _mirror(self) -> None:
        current = self._current
        self.name, self.slots, self.task_seconds = current.name, current.slots, current.task_seconds

    @property
    def window(self) -> int:
        return self._current.window

    def adapt(self, work_left: float, width: float) -> None:
        try:
            if not self._decided and work_left * (1 - 1 / min(self._count, width or 1)) > RAY_START_SECONDS:
                self._decided = True
                self._starting.enter_context(global_state.other_use())
                from distsim.engine.executors.on_ray import OnRay

                self._ray = OnRay(self._placement, "local", self._kernels)
            if self._ray and self._here and self._ray.ready():
                self._hand_over(self._here)
        except (InputError, ClusterError) as error:
            self.notes.append(f"The run used one core, because it could not move to Ray. {error}")
            self._close_ray()
        self._current.adapt(work_left, width)
        self._mirror()

    def _hand_over(self, here: Executor) -> None:
        self._returned = here.wait(0) if isinstance(here, Threads) else []
        for ticket in self._tickets - {ticket for ticket, _ in self._returned}:
            here.cancel(ticket)
            self._returned.append((ticket, Lost()))
        here.close()
        self._current, self._here = self._ray, None

    def submit(self, kernel: Kernel, task: Task, spread: bool = False) -> Any:
        self._tickets.add(ticket := self._current.submit(kernel, task))
        return ticket

    def wait(self, seconds: float) -> list[tuple[Any, Outcome]]:
        outcomes, self._returned = self._returned or self._current.wait(seconds), []
        self._tickets.difference_update(ticket for ticket, _ in outcomes)
        return outcomes

    def cancel(self, ticket: Any) -> None:
        self._tickets.discard(ticket)
        self._current.cancel(ticket)

    def interrupt(self) -> None:
        self._current.interrupt()

    def _close_ray(self) -> None:
        ray, self._ray = self._ray, None
        with self._starting:
            if ray:
                ray.close()

    def close(self) -> None:
        if self._here:
            self._here.close()
        self._close_ray()
