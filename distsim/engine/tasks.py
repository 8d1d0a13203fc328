"""What passes between the driver and the workers."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any, Generic, NamedTuple, TypeVar

from distsim.models.guard import Guard
from distsim.models.model import Model

Work = TypeVar("Work")
Made = TypeVar("Made")


class Kernel(ABC, Generic[Work, Made]):
    """The workers' side of an experiment. It holds the model, and gets the seed with each piece of work."""

    def __init__(self, model: Model | None) -> None:
        self._model = model
        self.compiled = model is not None and model.compiled
        self.threads = model is not None and model.threads  # whether tasks on threads run side by side

    @property
    def defaults(self) -> Mapping[str, object]:
        """Of the model's parameters."""
        return self._model.signature.defaults if self._model else {}

    @abstractmethod
    def __call__(self, work: Work, guard: Guard) -> Made: ...

    def seeds(self) -> tuple[bool, Sequence[int] | None]:
        """Whether each row is one call of a seeded model; and the seeds, if the user gave them."""
        return False, None

    def data(self) -> dict[str, object]:
        """By option, the data that it read. A resume compares this, rather than where it came from."""
        return {}


class Task(NamedTuple, Generic[Work]):
    work: Work
    units: float  # in proportion to the time that it should take
    guard: Guard
    brief: bool = False  # expected to take no longer than handing it to a thread would
    hushed: bool = False  # the user's handlers get its warnings and log records by another way


# The driver and the executors carry work and results without looking inside.
AnyKernel = Kernel[Any, Any]
AnyTask = Task[Any]
