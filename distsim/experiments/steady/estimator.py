"""From the chains of a steady-state run to a series, which ``inference`` reads."""

from collections.abc import Mapping
from dataclasses import dataclass
from math import floor

from distsim.engine.chains.estimator import ChainEstimator, ChainEvidence
from distsim.engine.reading import Reading
from distsim.engine.rule import BUDGET_ROUNDING, Rule
from distsim.engine.traits import STEPS_PER_REPLICATION, Traits
from distsim.experiments.steady import inference
from distsim.experiments.steady.method import Method
from distsim.experiments.steady.sampler import LOOKS_PER_OCTAVE, Chain
from distsim.inputs.expressions import Formula
from distsim.models import outputs

_MIN_N = 4096  # a shorter series says too little of its own correlation to stop on


@dataclass(frozen=True)
class TimeAverages(ChainEstimator[Chain]):
    method: Method
    derived: Mapping[str, Formula]

    @property
    def traits(self) -> Traits:
        return Traits(
            unit="observations",
            min_n=_MIN_N,
            looks_per_octave=LOOKS_PER_OCTAVE,
            count_per_replication=STEPS_PER_REPLICATION,
        )

    def afforded(self, budget: float) -> int:
        return floor(budget * BUDGET_ROUNDING)

    def check(self, chain: Chain, rule: Rule) -> None:
        inference.default_targets(chain.names or (), self.derived, self.method, rule)

    def estimate(self, evidence: ChainEvidence[Chain], rule: Rule) -> Reading:
        count, warmup = evidence.steps * len(evidence.chains), int(self.method.warmup or 0)
        if evidence.steps <= warmup:
            reading = Reading(n=count, cost=count)
            if evidence.ending and evidence.steps:
                reading.warnings.append(
                    f"The run ended inside its warm-up of {warmup:,}, so there is no estimate. Run longer."
                )
            return reading
        series = _series(evidence.chains, observations=count - warmup * len(evidence.chains))
        found = inference.Inference(series, self.method, self.derived, rule)
        reading = found.reading(final=evidence.ending is not None)
        reading.n = reading.cost = count
        if evidence.paired:
            reading.pairing = found.pairing()
        return reading


def _series(chains: tuple[Chain, ...], observations: int) -> inference.Series:
    names = chains[0].names or ()
    for chain in chains:
        if chain.names != names:
            raise outputs.changed(names, chain.names or ())
    batches = [chain.batches for chain in chains if chain.batches]
    return inference.Series(names, batches, observations, [chain.cycles for chain in chains if chain.cycles])
