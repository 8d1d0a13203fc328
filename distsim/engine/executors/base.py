"""What the driver needs from an executor."""

import os
import sys
import threading
import time
from abc import ABC, abstractmethod
from contextlib import suppress
from dataclasses import dataclass
from math import ceil
from pathlib import Path
from typing import Any, NamedTuple

from distsim.engine.tasks import AnyKernel, AnyTask
from distsim.errors import MAY_BE_STUCK
from distsim.models import guard, messages, paths

CRASHED = "it crashed its process, ran out of memory, or could not be stopped at its timeout"
# For Popen. Ctrl-C is for the driver alone, which first stores its results.
_NEW_PROCESS_GROUP = 0x200  # Windows's flag
IN_OWN_GROUP: dict[str, Any] = (
    {"creationflags": _NEW_PROCESS_GROUP} if sys.platform == "win32" else {"start_new_session": True}
)


@dataclass(frozen=True)
class Placement:
    workers: int | None = None
    address: str | None = None
    cpus: float = 1.0
    gpus: float = 0.0
    memory: float = 0.0
    pip: tuple[str, ...] = ()
    folder: Path | None = None  # the user's code and data


class Done(NamedTuple):
    result: Any
    seconds: float
    said: messages.Tally | None = None  # the model's warnings and log records
    raised: str | None = None  # its first exception
    on_worker: bool = False
    path: paths.Path | None = None


class Lost(NamedTuple):
    """The task must run again. ``crash`` says what happened if the task itself may be to blame."""

    crash: str | None = None


Outcome = Done | Lost | BaseException


class Executor(ABC):
    name: str
    slots = 1  # tasks that run at once
    nodes = 1
    task_seconds = 0.05
    on_workers = False  # whether tasks go to other processes
    can_run_here = True  # False if a task needs what only the workers have

    def __init__(self) -> None:
        self.notes: list[str] = []

    @property
    def window(self) -> int:
        """Tasks to keep in flight, so that a worker finds its next one waiting."""
        return 2 * self.slots

    @abstractmethod
    def submit(self, kernel: AnyKernel, task: AnyTask, spread: bool = False) -> Any:
        """Returns a ticket. ``spread`` asks for another machine than last time."""

    @abstractmethod
    def wait(self, seconds: float) -> list[tuple[Any, Outcome]]: ...

    @abstractmethod
    def cancel(self, ticket: Any) -> None: ...

    def now(self) -> float:
        return time.monotonic()

    def ready(self) -> bool:
        return True

    def in_process(self) -> "Executor | None":
        """Where its tasks run, or ran, in this process."""
        return None if self.on_workers else self

    def adapt(self, work_left: float, width: float) -> None:  # noqa: B027
        """Told now and then how many seconds of work are left, and how many tasks could share it."""

    def interrupt(self) -> None:  # noqa: B027
        """Called from a signal handler."""

    def close(self) -> None:  # noqa: B027
        pass


def perform(kernel: AnyKernel, task: AnyTask) -> Done:
    began, place = time.perf_counter(), guard.place
    place.raised = place.path = None
    with messages.counted(task.hushed) as said:
        result = kernel(task.work, task.guard)
    return Done(
        result, time.perf_counter() - began, said if said.first else None, place.raised, path=place.path
    )


LEAVING = f"distsim leaving Ray {MAY_BE_STUCK}"  # the thread that does so


def ray_is_up() -> bool:
    if "ray" not in sys.modules or any(thread.name == LEAVING for thread in threading.enumerate()):
        return False
    return bool(sys.modules["ray"].is_initialized())


def preset_address() -> str | None:
    """RAY_ADDRESS, unless it is a dashboard's URL, which is for `submit`."""
    address = os.environ.get("RAY_ADDRESS", "")
    return None if address.startswith(("http://", "https://")) else address or None


def cores() -> int:
    """The cores that this process may use, under taskset, Slurm or a container's quota."""
    count = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    with suppress(OSError, ValueError):
        quota, period = map(int, Path("/sys/fs/cgroup/cpu.max").read_bytes().split())
        count = min(count, ceil(quota / period))
    return count
