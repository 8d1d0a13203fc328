"""The workers' side: advancing one chain from one step to a later one."""

from abc import abstractmethod
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from distsim.engine.runner import numbered
from distsim.engine.schema import Schema
from distsim.engine.tasks import Kernel
from distsim.errors import Failure
from distsim.models.function_model import FunctionModel
from distsim.stats import Columns

Chain = TypeVar("Chain")  # all that one chain carries from step to step, with its summary so far

PLACE_COLUMNS = ("index", "chain", "step")


class Leg(NamedTuple, Generic[Chain]):
    """A task's work: advance one chain from ``start`` to ``stop``."""

    seed: int
    chain: int
    start: int
    stop: int
    state: Chain
    keep: bool = False


class Arrival(NamedTuple, Generic[Chain]):
    state: Chain | None  # None after a failure or a problem
    notes: set[str]
    kept: Columns | None = None
    failure: Failure | None = None
    problem: str | None = None  # bad input


class ChainSampler(Kernel[Leg[Chain], Arrival[Chain]]):
    def __init__(self, model: FunctionModel, chains: int) -> None:
        super().__init__(model)
        self.model, self.chains = model, chains

    @abstractmethod
    def first_state(self) -> Chain: ...

    @abstractmethod
    def schema(self) -> Schema[Chain]:
        """How a chain is stored."""

    def boundary(self, position: int) -> tuple[int, int]:
        """The nearest positions, at or before this one and after it, where a chain can pause."""
        return position, position + 1

    def notes(self) -> tuple[str, ...]:
        """Warnings that are known before any step."""
        return ()

    def observations(self, leg: Leg[Chain], values: Columns) -> Columns:
        """Index i is step i // chains of chain i % chains."""
        steps = np.arange(leg.start, leg.stop)
        place = {"chain": np.full(len(steps), leg.chain), "step": steps}
        named = {f"{name}_" if name in place else name: column for name, column in values.items()}
        return numbered(steps * self.chains + leg.chain, place | named)
