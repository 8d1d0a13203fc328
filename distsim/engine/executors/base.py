"""Define the interface through which the driver (the run's main loop) runs tasks on any executor.

A task is a piece of work, such as some replications, and its *sampler* is the object that holds the model and
does the work. Submitting a task gives a *ticket*, by which its outcome is later identified.
"""

import os
import sys
import threading
import time
from abc import ABC, abstractmethod
from collections.abc import Hashable, Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from math import inf
from pathlib import Path
from typing import Any, NamedTuple

from distsim.engine.tasks import AnySampler, AnyTask
from distsim.errors import MAY_BE_STUCK
from distsim.models import execution_paths, guard, messages, recording, turns
from distsim.models.programs.file_conflicts import FileUse
from distsim.models.recording import CallReport

CRASHED = "it crashed its process, ran out of memory, or could not be stopped at its timeout"
_MAX_SLOW_CALLS_PER_SECOND = 500  # a driver can take several times as many, and store them


@dataclass(frozen=True)
class Placement:
    """The user's options on where a run's tasks go, and on the resources that each needs."""

    workers: int | None = None
    address: str | None = None
    cpus: float = 1.0  # this, and the next two, are for each task
    gpus: float = 0.0
    memory: float = 0.0
    pip: tuple[str, ...] = ()  # packages for Ray to install on the workers
    folder: Path | None = None  # the user's code and data
    # A call that holds the GIL delays the driver's handling of a signal, which a batch job cannot afford.
    keeps_driver_free: bool = False


class CompletedTask(NamedTuple):
    """The outcome of a task that ended or paused, with its duration and what the model reported meanwhile."""

    result: Any
    seconds: float
    model_messages: messages.MessageCounts | None = None  # the model's warnings and log records
    first_exception: str | None = None  # the model's first exception, as text
    on_worker: bool = False  # whether it ran in another process
    path: execution_paths.ExecutionPath | None = None  # which compiled code made the calls
    calls: CallReport | None = None  # if the task had a plan for its calls; a paused task has no result
    file_uses: Sequence[FileUse] = ()  # the files that the model opened on a worker


class LostTask(NamedTuple):
    """The outcome of a task that must run again. ``crash`` is set if the task itself may be the cause."""

    crash: str | None = None


TaskOutcome = CompletedTask | LostTask | BaseException
Ticket = Hashable  # identifies a submitted task; each executor has its own kind


class Executor(ABC):
    """A place to run tasks. The driver submits them, and collects their outcomes in any order.

    ``notes`` gathers warnings for the user, such as why the run kept to one core.
    """

    name: str
    slots = 1  # tasks that run at once
    nodes = 1  # machines that run them
    most_slots_on_a_node: float = inf  # of all the machines that it has had, if that is known
    task_seconds = 0.05  # a task's ideal duration: far above its overhead, yet little to lose at a stop
    min_slow_call_seconds = 0.02  # about 50 times the overhead of a task
    # A first row that takes this long is reason to add workers. A shorter time would start processes for many
    # a fast model whose first call imports a library.
    slow_start_seconds = 0.25
    on_workers = False  # whether tasks go to other processes
    is_capped = False  # whether any task beyond `max_in_flight` would run at once, past the user's limit
    can_run_here = True  # False if a task needs what only the workers have

    def __init__(self) -> None:
        self.notes: list[str] = []

    @property
    def max_in_flight(self) -> int:
        """Return how many unfinished tasks to keep submitted, so that a worker finds its next one waiting."""
        return 2 * self.slots

    @property
    def slow_call_seconds(self) -> float:
        """Return the duration from which each call of a model gets a task of its own."""
        within_driver_speed = min(self.slots / _MAX_SLOW_CALLS_PER_SECOND, self.task_seconds / 2)
        return max(self.min_slow_call_seconds, within_driver_speed)

    @abstractmethod
    def submit(self, sampler: AnySampler, task: AnyTask, spread: bool = False) -> Ticket:
        """Queue a task and return its ticket. ``spread`` asks for another machine than last time."""

    @abstractmethod
    def wait(self, seconds: float) -> list[tuple[Ticket, TaskOutcome]]:
        """Return the outcomes of the tasks that have ended, waiting up to ``seconds`` for the first."""

    @abstractmethod
    def cancel(self, ticket: Ticket) -> None:
        """Abandon a task whose result is no longer needed. It may still run to its end."""

    def now(self) -> float:
        """Return the time in seconds. A simulated cluster overrides this with its own clock."""
        return time.monotonic()

    def ready(self) -> bool:
        """Return whether tasks can be submitted yet."""
        return True

    def in_process(self) -> "Executor | None":
        """Return the executor that runs, or ran, tasks in this process, if there is one."""
        return None if self.on_workers else self

    def adapt(self, work_left: float, parallelism: float) -> None:  # noqa: B027
        """Add workers if that pays, given the seconds of work left and how many tasks could share it."""

    def interrupt(self) -> None:  # noqa: B027
        """Stop the task that is running in this thread, if any. A signal handler calls this."""

    def close(self) -> None:  # noqa: B027
        """Release the workers, and whatever else the executor holds."""


def run_task(sampler: AnySampler, task: AnyTask) -> CompletedTask:
    """Run a task in this thread, and record its duration and the model's messages."""
    state = guard.thread_state
    state.first_error = state.path = None
    # Compiled code writes no shared state, and Numba has generators for each thread.
    turn = nullcontext() if sampler.compiled else turns.taking_turn(sampler)
    recorder = recording.CallRecorder(task.calls) if task.calls else None
    with turn, messages.counting(task.suppress_messages) as counts, recording.using(recorder):
        began = time.perf_counter()
        try:
            result = sampler(task.work, task.guard)
        except recording.Paused:
            result = None
    seconds = time.perf_counter() - began
    model_messages = counts if counts.first_messages else None
    calls = recorder.report if recorder else None
    return CompletedTask(result, seconds, model_messages, state.first_error, path=state.path, calls=calls)


LEAVING = f"distsim leaving Ray {MAY_BE_STUCK}"  # names the thread that disconnects from Ray
# A process has one connection to Ray. A run holds this from when it connects until it has disconnected.
RAY_CONNECTION = threading.Lock()


def ray_is_up() -> bool:
    """Return whether the user has connected this process to Ray, without importing Ray."""
    if "ray" not in sys.modules or RAY_CONNECTION.locked():
        return False
    if any(thread.name == LEAVING for thread in threading.enumerate()):
        return False
    return bool(sys.modules["ray"].is_initialized())


def preset_address() -> str | None:
    """Return RAY_ADDRESS, unless it is a dashboard's URL, which is for `distsim submit`."""
    address = os.environ.get("RAY_ADDRESS", "")
    return None if address.startswith(("http://", "https://")) else address or None
