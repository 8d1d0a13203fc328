"""The driver's side of an experiment of chains: pure functions of the chains and the rule."""

from abc import ABC, abstractmethod
from typing import Generic, NamedTuple

from distsim.engine.analysis import Analysis
from distsim.engine.chains.sampler import Chain
from distsim.engine.policies import BaseEstimator
from distsim.engine.rule import Rule


class ChainEvidence(NamedTuple, Generic[Chain]):
    steps: int  # that every chain has made
    chains: tuple[Chain, ...]
    paired: bool = False  # whether `Analysis.pairing` is wanted
    ending: str | None = None  # why the run ended, at its final analysis, when the details are wanted


class ChainEstimator(BaseEstimator, ABC, Generic[Chain]):
    @abstractmethod
    def afforded(self, budget: float) -> int:
        """The steps of one chain that this budget pays for."""

    @abstractmethod
    def estimate(self, evidence: ChainEvidence[Chain], rule: Rule) -> Analysis: ...

    def check(self, chain: Chain, rule: Rule) -> None:
        """Raise InputError if a chain's first leg shows that the rule does not suit the model."""
