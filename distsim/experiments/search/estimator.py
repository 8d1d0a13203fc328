"""The mean of the chains' iterates, its interval, and the reasons to doubt it."""

from bisect import bisect_right
from dataclasses import dataclass

import numpy as np

from distsim.engine.analysis import Analysis, Convergence
from distsim.engine.chains.estimator import ChainEstimator, ChainEvidence
from distsim.engine.policies import MIN_N, SequentialPolicy, WorkUnit
from distsim.engine.rule import BUDGET_ROUNDING, Rule
from distsim.experiments.search import linearised, sums
from distsim.experiments.search.iterate import Chain
from distsim.experiments.search.linearised import Position, Slope
from distsim.experiments.search.options import Search
from distsim.experiments.search.sampler import DIVERGENCE_CURE
from distsim.experiments.shared import probes
from distsim.stats import Array, batches, intervals
from distsim.stats.intervals import ConfidenceLevel, Estimate

_FEWEST_TO_PAIR = 3  # chains; two always have a correlation of 1 or -1
_CLEARLY_NEGATIVE = 3  # standard errors of the slope
# The chains disagree if their spread is this unlikely, even were the variance twice what it seems.
_UNLIKELY, _VARIANCE_MARGIN = 1e-4, 2
_RULED_BY_START = 30  # standard errors of bias, which is then too far out for its linear estimate


@dataclass(frozen=True)
class SearchEstimator(ChainEstimator[Chain]):
    search: Search
    chains: int

    work_unit = WorkUnit("iterations")

    @property
    def sequential_policy(self) -> SequentialPolicy:
        return SequentialPolicy(min_n=MIN_N * self.chains)

    def _calls(self, n: int) -> int:
        """Of the model, in the first n iterations of one chain."""
        d = len(self.search.names)
        return (n + 2 * d * probes.count(n)) * (2 * d if self.search.takes_differences else 1)

    def afforded(self, budget: float) -> int:
        return bisect_right(range(int(budget) + 2), budget * BUDGET_ROUNDING, key=self._calls) - 1

    def estimate(self, evidence: ChainEvidence[Chain], rule: Rule) -> Analysis:
        search, n, names, d = self.search, evidence.steps, self.search.names, len(self.search.names)
        targets = rule.choose(names, names)
        if not n:
            return Analysis(convergence=Convergence(search.rate))
        each = np.array(
            [chain.totals[:d] / n if search.average else chain.theta for chain in evidence.chains]
        )
        gradient = np.mean([chain.totals[d:] / n for chain in evidence.chains], axis=0)
        position = Position(each.mean(axis=0), gradient, n, self.chains)
        analysis = Analysis(
            {name: Estimate(float(value)) for name, value in zip(names, position.value, strict=True)},
            targets,
            n=n * self.chains,
            cost=self._calls(n) * self.chains,
            convergence=Convergence(search.rate),
            covariance=np.zeros((len(targets), len(targets))),
        )
        with np.errstate(all="ignore"):
            recent = sums.unpack(np.sum([chain.sums for chain in evidence.chains], axis=0), d)
            slope = linearised.slope(search, recent)
            if slope and slope.slowest > 0:
                self._add_intervals(
                    analysis, each, linearised.error(search, recent, slope, position), rule.confidence_level
                )
        self._add_doubt(analysis, slope, position.value)
        if slope:
            analysis.details |= {
                "slope": slope.matrix,
                "gain_times_slope": slope.slowest,
                "rate": search.rate,
            }
            analysis.fatal_error = self._divergence(slope, position.value)
        if evidence.paired and self.chains >= _FEWEST_TO_PAIR:
            analysis.pairing.batches = {
                name: batches.singletons(row) for name, row in zip(names, each.T, strict=True)
            }
        return analysis

    def _add_intervals(
        self, analysis: Analysis, each: Array, error: linearised.Error, level: ConfidenceLevel
    ) -> None:
        names = self.search.names
        analysis.df = float(np.clip(2 / max(error.variance_of_variance, 1e-9), 2, analysis.n))
        for j, name in enumerate(names):
            variance, df = float(error.covariance[j, j]), analysis.df
            if between := self._excess_spread(each[:, j], variance):
                variance, df = between, self.chains - 1
                analysis.block_stop(
                    f"The chains disagree about {name!r}: there may be several roots. Set bounds around "
                    "one, or run longer."
                )
            analysis.estimates[name] = intervals.interval(
                float(each[:, j].mean()),
                variance,
                df,
                level,
                variance_of_variance=error.variance_of_variance,
                bias=float(error.bias[j]) if np.isfinite(error.bias[j]) else None,
            )
        chosen = [names.index(name) for name in analysis.targets]
        analysis.covariance = error.covariance[np.ix_(chosen, chosen)]

    def _excess_spread(self, values: Array, variance: float) -> float | None:
        """The variance of the chains' mean by their spread, if that is far more than ``variance``."""
        from scipy.special import chdtri

        if (df := self.chains - 1) < 1:
            return None
        between = float(values.var(ddof=1)) / self.chains
        return between if between > _VARIANCE_MARGIN * variance * chdtri(df, _UNLIKELY) / df else None

    def _add_doubt(self, analysis: Analysis, slope: Slope | None, value: Array) -> None:
        search, estimates = self.search, analysis.estimates.values()
        stderr = np.array([estimate.stderr or 0.0 for estimate in estimates])
        if (np.minimum(value - search.low, search.high - value) <= stderr).any():
            analysis.block_stop(
                "The iterate is at or near a bound, where the interval does not apply. If the root may lie "
                "beyond it, widen bounds."
            )
        elif slope is None:
            analysis.block_stop(
                "There were too few iterations to measure the gradient's slope, so there is no interval. "
                "Run longer."
            )
        elif slope.slowest <= 0:
            analysis.block_stop(
                "The gradient does not rise through the iterate, so there is no interval. Raise the gain, "
                "start nearer the root, or run longer."
            )
        elif search.average and any(
            abs(e.bias or 0) > _RULED_BY_START * (e.stderr or np.inf) for e in estimates
        ):
            analysis.block_stop(
                "The average is still ruled by the first iterates, which overshot or crept. Change the "
                "gain, set bounds, or run longer."
            )
        elif not search.average and slope.slowest <= search.rate:
            other_cure = "" if search.takes_differences else ", or set average=True"
            analysis.convergence = Convergence(rate=slope.slowest)
            analysis.block_stop(
                f"The gain is too small for the theory: gain x slope is about {slope.slowest:.2g}, and must "
                f"exceed {search.rate:.2g}, or convergence is slow. Multiply the gain by "
                f"{2 * search.rate / slope.slowest:.2g}{other_cure}."
            )

    def _divergence(self, slope: Slope, value: Array) -> str | None:
        is_at_bound = ((value == self.search.low) | (value == self.search.high)).any()
        if is_at_bound or not slope.slowest < -_CLEARLY_NEGATIVE * slope.stderr:
            return None
        return (
            f"The iterate diverges: at theta={value.tolist()} each step takes it further from a root. "
            f"{DIVERGENCE_CURE}"
        )
