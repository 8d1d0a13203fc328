"""The estimator of a steady-state run gathers the chains' batch means, and hands them to ``inference``.

The increment estimators s1 to s5 find the extreme increment of the partial sums over a sliding window. They
keep up to a million values, which would make every interim analysis slow. So an interim analysis first pools
those values into coarser batches, and is repeated in full only if it comes near to meeting the tolerance.
"""

from dataclasses import dataclass
from math import floor, inf

from distsim.engine import stopping
from distsim.engine.analysis import Analysis
from distsim.engine.chains.estimator import ChainEstimator, ChainEvidence
from distsim.engine.policies import STEPS_PER_REPLICATION, SequentialPolicy, WorkUnit
from distsim.engine.rule import BUDGET_ROUNDING, StoppingRule
from distsim.experiments.steady.inference import SteadyStateInference, choose_targets
from distsim.experiments.steady.method import DerivedFormulas, SteadyStateMethod
from distsim.experiments.steady.sampler import SERIES_ANALYSES_PER_DOUBLING, SeriesChain
from distsim.experiments.steady.series import BatchedSeries
from distsim.models import outputs
from distsim.stats import batches
from distsim.stats.powers_of_two import floor_power_of_two

_MIN_OBSERVATIONS = 4096  # A shorter series says too little of its own correlation to stop on.
# With this many coarse batches in a window, an extreme increment is a few percent smaller at most.
_COARSE_BATCHES_PER_WINDOW = 16
# So a coarse half-width over this multiple of the tolerance would seldom meet it in full. If it would, the
# next interim analysis can stop the run.
_NEAR_TOLERANCE = 1.05
# Coarsening is worth its time only if it pools at least 4 batches into each, and it must leave 1024 or more.
_MIN_COARSENING, _MIN_COARSE_BATCHES = 4, 1024
# A series that is worth under this share of its length is correlated. Independent values need no state.
_CORRELATED_SHARE = 1 / 3


@dataclass(frozen=True)
class SteadyStateEstimator(ChainEstimator[SeriesChain]):
    """The estimator of the outputs' time averages, and of the ``derived`` functions of them."""

    method: SteadyStateMethod
    derived: DerivedFormulas
    lost_state: str | None = None  # how the process fails to carry its state between calls, if it does

    work_unit = WorkUnit("observations", count_per_replication=STEPS_PER_REPLICATION)
    sequential_policy = SequentialPolicy(_MIN_OBSERVATIONS, SERIES_ANALYSES_PER_DOUBLING)

    def affordable_steps(self, budget: float) -> int:
        return floor(budget * BUDGET_ROUNDING)

    def check(self, chain: SeriesChain, rule: StoppingRule) -> None:
        """Reject an unknown target, now that the names of the outputs are known."""
        choose_targets(chain.names or (), self.derived, self.method, rule)

    def estimate(self, evidence: ChainEvidence[SeriesChain], rule: StoppingRule) -> Analysis:
        """Return the time averages with their intervals. There are none until a fixed warm-up is over."""
        chains = evidence.chains
        count = evidence.steps * len(chains)
        warmup = int(self.method.warmup or 0)
        if evidence.steps <= warmup:
            warning = f"The run ended inside its warm-up of {warmup:,}, so there is no estimate. Run longer."
            has_ended = evidence.stop_reason and evidence.steps
            return Analysis(n=count, cost=count, warnings=[warning] if has_ended else [])
        series = _gather_series(chains, observations=count - warmup * len(chains))
        is_last = evidence.stop_reason or count >= min(rule.n or inf, rule.budget or inf)
        may_coarsen = self.method.uses_increments and not is_last and not evidence.paired
        analysis = self._coarse_analysis(series, rule) if may_coarsen else None
        if analysis is None:
            inference = SteadyStateInference(series, self.method, self.derived, rule)
            analysis = inference.analyze(final=evidence.stop_reason is not None)
            if evidence.paired:
                analysis.pairing.batches = inference.pairing_batches()
        analysis.n = analysis.cost = count
        effective_sizes = analysis.details.get("effective_sample_sizes", {}).values()
        if self.lost_state and min(effective_sizes, default=inf) < _CORRELATED_SHARE * series.observations:
            analysis.warnings.append(
                f"{self.lost_state}, but its values are correlated. So the series starts afresh at every "
                "call, which biases the mean unless that start is drawn from the steady state. Begin from "
                "the state, and return the one reached."
            )
        return analysis

    def _coarse_analysis(self, series: BatchedSeries, rule: StoppingRule) -> Analysis | None:
        """Return an analysis of coarser batches, or None if that saves little or comes near a stop."""
        first = series.chains[0]
        chain_length = series.observations / len(series.chains)
        batches_per_window = int(chain_length**self.method.p) // first.size
        max_factor = max(batches_per_window // _COARSE_BATCHES_PER_WINDOW, 1)
        factor = floor_power_of_two(max_factor)
        if factor < _MIN_COARSENING or len(first.n) < _MIN_COARSE_BATCHES * factor:
            return None
        coarse = series._replace(chains=[batches.pool_full_batches(chain, factor) for chain in series.chains])
        analysis = SteadyStateInference(coarse, self.method, self.derived, rule).analyze(final=False)
        may_stop = rule.sequential and not analysis.stop_blocker
        is_near = may_stop and stopping.check_tolerance(rule, analysis).tolerance_ratio <= _NEAR_TOLERANCE
        return None if is_near else analysis


def _gather_series(chains: tuple[SeriesChain, ...], observations: int) -> BatchedSeries:
    """Return the chains' summaries as one series, or raise an error if their outputs differ."""
    names = chains[0].names or ()
    for chain in chains:
        if chain.names != names:
            raise outputs.outputs_changed_error(names, chain.names or ())
    chain_batches = [chain.batches for chain in chains if chain.batches]
    chain_cycles = [chain.cycles for chain in chains if chain.cycles]
    return BatchedSeries(names, chain_batches, observations, chain_cycles)
