"""From the chains of a steady-state run to a series, which ``inference`` reads."""

from collections.abc import Mapping
from dataclasses import dataclass
from math import floor, inf

from distsim.engine import stopping
from distsim.engine.analysis import Analysis
from distsim.engine.chains.estimator import ChainEstimator, ChainEvidence
from distsim.engine.policies import STEPS_PER_REPLICATION, SequentialPolicy, WorkUnit
from distsim.engine.rule import BUDGET_ROUNDING, Rule
from distsim.experiments.steady import inference
from distsim.experiments.steady.method import INCREMENTS, Method
from distsim.experiments.steady.sampler import LOOKS_PER_OCTAVE, Chain
from distsim.inputs.expressions import Formula
from distsim.models import outputs
from distsim.stats import batches

_MIN_N = 4096  # a shorter series says too little of its own correlation to stop on
# With so many batches in a window, an extreme increment is a few percent smaller at most. So a half-width
# that is this far over the tolerance would seldom meet it with every observation; if so, the next look can.
_BATCHES_A_WINDOW, _FAR = 16, 1.05
_LEAST_SAVING, _FEWEST_BATCHES = 4, 1024


@dataclass(frozen=True)
class TimeAverages(ChainEstimator[Chain]):
    method: Method
    derived: Mapping[str, Formula]

    work_unit = WorkUnit("observations", count_per_replication=STEPS_PER_REPLICATION)
    sequential_policy = SequentialPolicy(_MIN_N, LOOKS_PER_OCTAVE)

    def afforded(self, budget: float) -> int:
        return floor(budget * BUDGET_ROUNDING)

    def check(self, chain: Chain, rule: Rule) -> None:
        inference.default_targets(chain.names or (), self.derived, self.method, rule)

    def estimate(self, evidence: ChainEvidence[Chain], rule: Rule) -> Analysis:
        count, warmup = evidence.steps * len(evidence.chains), int(self.method.warmup or 0)
        if evidence.steps <= warmup:
            analysis = Analysis(n=count, cost=count)
            if evidence.ending and evidence.steps:
                analysis.warnings.append(
                    f"The run ended inside its warm-up of {warmup:,}, so there is no estimate. Run longer."
                )
            return analysis
        series = _series(evidence.chains, observations=count - warmup * len(evidence.chains))
        is_last = evidence.ending or count >= min(rule.n or inf, rule.budget or inf)
        rough = None if is_last or evidence.paired else self._rough(series, rule)
        analysis = rough or self._exact(series, evidence, rule)
        analysis.n = analysis.cost = count
        return analysis

    def _exact(self, series: inference.Series, evidence: ChainEvidence[Chain], rule: Rule) -> Analysis:
        found = inference.Inference(series, self.method, self.derived, rule)
        analysis = found.analyze(final=evidence.ending is not None)
        if evidence.paired:
            analysis.pairing.batches = found.pairing()
        return analysis

    def _rough(self, series: inference.Series, rule: Rule) -> Analysis | None:
        """For s1 to s5, whose series is long: an analysis of its batch means, unless that is near a stop."""
        first = series.chains[0]
        window = int((series.observations / len(series.chains)) ** self.method.p) // first.size
        factor = 1 << max((window // _BATCHES_A_WINDOW).bit_length() - 1, 0)
        if (
            self.method.name not in INCREMENTS
            or factor < _LEAST_SAVING
            or len(first.n) < _FEWEST_BATCHES * factor
        ):
            return None
        coarse = series._replace(chains=[batches.whole_groups(chain, factor) for chain in series.chains])
        analysis = inference.Inference(coarse, self.method, self.derived, rule).analyze(final=False)
        is_near = (
            rule.sequential and not analysis.stop_blocker and stopping.judge(rule, analysis).excess <= _FAR
        )
        return None if is_near else analysis


def _series(chains: tuple[Chain, ...], observations: int) -> inference.Series:
    names = chains[0].names or ()
    for chain in chains:
        if chain.names != names:
            raise outputs.changed(names, chain.names or ())
    held = [chain.batches for chain in chains if chain.batches]
    return inference.Series(names, held, observations, [chain.cycles for chain in chains if chain.cycles])
