"""A task is one piece of work for a worker, and a sampler is the object that does it there."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any, Generic, NamedTuple, TypeVar

from distsim.models.guard import Guard
from distsim.models.model import CPU, Model
from distsim.models.recording import CallPlan

Work = TypeVar("Work")  # what a task asks for, such as a range of rows
WorkResult = TypeVar("WorkResult")  # what the sampler returns for it


class BaseSampler(ABC, Generic[Work, WorkResult]):
    """The base of all samplers. A sampler is the part of an experiment that runs on the workers.

    It holds the user's model, and is sent to each worker once. The seed comes with each piece of work, so
    one sampler can serve many runs.
    """

    has_several_models = False  # whether its rows come from models whose speeds may differ widely
    can_time_calls_cheaply = False  # whether it makes long batches of calls of a Python function

    def __init__(self, model: Model | None) -> None:
        self._model = model
        self.compiled = model is not None and model.compiled  # whether Numba compiles the model
        self.vectorized = model is not None and model.vectorized  # whether a call makes many replications
        self.threads = model is not None and model.supports_threads  # whether its calls release the GIL

    @property
    def defaults(self) -> Mapping[str, object]:
        """Return the default values of the model's parameters."""
        return self._model.signature.defaults if self._model else {}

    @property
    def is_program(self) -> bool:
        """Return whether the model is an outside program."""
        return self._model is not None and self._model.signature.is_program

    @abstractmethod
    def __call__(self, work: Work, guard: Guard) -> WorkResult:
        """Do one task's work, and return its result."""

    def is_repeatable(self, output: str) -> bool:
        """Return whether this output must have the same bits when it is computed again."""
        return not (self._model and self._model.timed and output == CPU)

    def seed_info(self) -> tuple[bool, Sequence[int] | None]:
        """Return whether each row is one call of a model that takes a seed, and the user's seeds, if any."""
        return False, None

    def input_data(self) -> dict[str, object]:
        """Return the contents of the user's tables, by option, so that a resume can check for changes."""
        return {}


class Task(NamedTuple, Generic[Work]):
    """A piece of work, with what the driver and the executor need to know about it."""

    work: Work
    size: float  # the amount of work, such as rows times their cost; the duration should be proportional
    guard: Guard  # the timeout of a model call, and whether to skip failures
    is_brief: bool = False  # whether it is expected to take no longer than handing it to a thread would
    # Whether to hide the model's warnings and log records, because they reach the user by another route.
    suppress_messages: bool = False
    calls: CallPlan | None = None  # how to record the calls; None if they are known to be fast


# The driver and the executors pass work and results on without inspecting them.
AnySampler = BaseSampler[Any, Any]
AnyTask = Task[Any]
