"""The driver's side of an experiment of chains: pure functions of the chains and the rule."""

from abc import ABC, abstractmethod
from typing import Generic, NamedTuple

from distsim.engine.chains.sampler import Chain
from distsim.engine.reading import Reading
from distsim.engine.rule import Rule
from distsim.engine.traits import Traits


class ChainEvidence(NamedTuple, Generic[Chain]):
    steps: int  # that every chain has made
    chains: tuple[Chain, ...]
    paired: bool = False  # whether `Reading.pairing` is wanted
    ending: str | None = None  # why the run ended, at its last reading, when the details are wanted


class ChainEstimator(ABC, Generic[Chain]):
    @property
    @abstractmethod
    def traits(self) -> Traits: ...

    @abstractmethod
    def afforded(self, budget: float) -> int:
        """The steps of one chain that this budget pays for."""

    @abstractmethod
    def estimate(self, evidence: ChainEvidence[Chain], rule: Rule) -> Reading: ...

    def check(self, chain: Chain, rule: Rule) -> None:
        """Raise InputError if a chain's first leg shows that the rule does not suit the model."""
