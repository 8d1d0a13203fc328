"""The estimator of an experiment of chains turns the chains' states into estimates, on the driver."""

from abc import ABC, abstractmethod
from typing import Generic, NamedTuple

from distsim.engine.analysis import Analysis
from distsim.engine.chains.sampler import ChainState
from distsim.engine.policies import BaseEstimator
from distsim.engine.rule import StoppingRule


class ChainEvidence(NamedTuple, Generic[ChainState]):
    """The data for one analysis: every chain's state after the same number of steps."""

    steps: int
    chains: tuple[ChainState, ...]
    paired: bool = False  # whether the run is compared with others, so that `Analysis.pairing` is needed
    stop_reason: str | None = None  # set only for the final analysis, which is the one that needs details


class ChainEstimator(BaseEstimator, ABC, Generic[ChainState]):
    """The base of the estimators of chains. Its methods are pure functions of their arguments."""

    @abstractmethod
    def affordable_steps(self, budget: float) -> int:
        """Return the number of steps of one chain that this budget pays for."""

    @abstractmethod
    def estimate(self, evidence: ChainEvidence[ChainState], rule: StoppingRule) -> Analysis:
        """Return the estimates and their intervals."""

    def check(self, chain: ChainState, rule: StoppingRule) -> None:
        """Raise InputError if a chain's first segment shows that the rule does not suit the model."""
