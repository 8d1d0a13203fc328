"""The estimator of a stochastic approximation averages the chains' iterates, and forms their intervals.

``linearised`` gives the covariance and the bias, from the slope and the noise of the gradient. That theory
holds only near a single root, away from the bounds, and with a large enough gain. This module checks those
conditions. While one fails, it adds a stop blocker, which keeps the run going even if it has met its
tolerance. The checks are distsim's own, and docs/honesty.md has the coverage that they give.
"""

from bisect import bisect_right
from dataclasses import dataclass

import numpy as np

from distsim.engine.analysis import Analysis, Convergence
from distsim.engine.chains.estimator import ChainEstimator, ChainEvidence
from distsim.engine.policies import MIN_N, SequentialPolicy, WorkUnit
from distsim.engine.rule import BUDGET_ROUNDING, StoppingRule
from distsim.experiments.search import linearised, sums
from distsim.experiments.search.linearised import GradientSlope, IterateUncertainty, MeanIterate
from distsim.experiments.search.options import WIDTH_POWER, SearchOptions
from distsim.experiments.search.recursion import SearchChain
from distsim.experiments.search.sampler import DIVERGENCE_ADVICE
from distsim.experiments.shared import probes
from distsim.stats import Array, batches, intervals
from distsim.stats.intervals import ConfidenceLevel, Estimate

_MIN_CHAINS_TO_PAIR = 3  # A sweep pairs scenarios chain by chain, and two always have a correlation of ±1.
_DIVERGENCE_STDERRS = 3  # Divergence is an error, so the slope must be this far below 0 to show it.
# The chains disagree if their spread has this p-value, even were the variance this many times its estimate.
# Both are strict, since the test is made at every interim analysis.
_DISAGREEMENT_P_VALUE, _VARIANCE_MARGIN = 1e-4, 2
# An average whose bias is this many standard errors is too far out for the linear estimate of that bias.
_MAX_BIAS_STDERRS = 30
_MIN_DF = 2  # With fewer degrees of freedom, Student's quantile is too large to be of use.
_SIGN_ADVICE = (
    "Check that there is a root, and the sign: the recursion steps against the gradient, to a minimum."
)
# The noise has too heavy a tail if its sum of fourth powers over its squared sum of squares, which is about
# 1 / k when k values rule the variance, exceeds both the scale over sqrt(steps) and the minimum. These are
# judgements, which lognormal noise with sigma 1 seldom reaches. Fewer steps than the third say too little.
_DOMINANCE_SCALE, _MIN_DOMINANCE, _MIN_STEPS_FOR_TAIL = 6, 0.05, 500


@dataclass(frozen=True)
class SearchEstimator(ChainEstimator[SearchChain]):
    """The estimator of the root or the minimum, from independent chains of the recursion."""

    options: SearchOptions
    chains: int

    work_unit = WorkUnit("iterations")

    @property
    def sequential_policy(self) -> SequentialPolicy:
        return SequentialPolicy(min_n=MIN_N * self.chains)

    def _model_calls(self, n: int) -> int:
        """Return the calls of the model in the first n iterations of one chain.

        A few iterations make a probe of the slope, which takes two more gradients for each coordinate.
        """
        d = len(self.options.names)
        gradients = n + 2 * d * probes.count(n)
        return gradients * 2 * d if self.options.takes_differences else gradients

    def affordable_steps(self, budget: float) -> int:
        return bisect_right(range(int(budget) + 2), budget * BUDGET_ROUNDING, key=self._model_calls) - 1

    def estimate(self, evidence: ChainEvidence[SearchChain], rule: StoppingRule) -> Analysis:
        """Return the mean of the chains' estimates, with intervals once the slope is seen to be positive."""
        options, names = self.options, self.options.names
        n, d = evidence.steps, len(names)
        targets = rule.resolve_targets(names, names)
        if not n:
            return Analysis(convergence=Convergence(options.rate))

        totals = np.array([chain.totals for chain in evidence.chains])
        last_iterates = np.array([chain.theta for chain in evidence.chains])
        by_chain = totals[:, :d] / n if options.average else last_iterates
        iterate = MeanIterate(by_chain.mean(axis=0), (totals[:, d:] / n).mean(axis=0), n, self.chains)
        analysis = Analysis(
            {name: Estimate(float(value)) for name, value in zip(names, iterate.value, strict=True)},
            targets,
            n=n * self.chains,
            cost=self._model_calls(n) * self.chains,
            convergence=Convergence(options.rate),
            covariance=np.zeros((len(targets), len(targets))),
        )
        with np.errstate(all="ignore"):
            recent = sums.unpack(np.array([chain.sums for chain in evidence.chains]).sum(axis=0), d)
            slope = linearised.fit_slope(options, recent)
            if slope and slope.min_eigenvalue > 0:
                uncertainty = linearised.uncertainty(options, recent, slope, iterate)
                self._add_intervals(analysis, by_chain, uncertainty, rule.confidence_level)
        self._add_stop_blocker(analysis, slope, iterate.value)
        if evidence.stop_reason and not analysis.stop_blocker and _is_ruled_by_few_values(recent):
            analysis.warnings.append(
                "A few rare values rule the noise of the gradient, as under a heavy tail, so the interval "
                "may miss by far. Run much longer, and cap any output that has no bound of its own."
            )
        if slope:
            eigenvalue = slope.min_eigenvalue
            analysis.details = {"slope": slope.matrix, "gain_times_slope": eigenvalue, "rate": options.rate}
            analysis.fatal_error = self._divergence_error(slope, iterate.value)
        if evidence.paired and self.chains >= _MIN_CHAINS_TO_PAIR:
            for name, values in zip(names, by_chain.T, strict=True):
                analysis.pairing.batches[name] = batches.singletons(values)
        return analysis

    def _add_intervals(
        self, analysis: Analysis, by_chain: Array, uncertainty: IterateUncertainty, level: ConfidenceLevel
    ) -> None:
        """Add an interval for each coordinate. ``by_chain`` has the chains' estimates, as (chains, d)."""
        names = self.options.names
        # A variance on df degrees of freedom has the relative variance 2 / df.
        equivalent_df = 2 / max(uncertainty.variance_of_variance, 1e-9)  # This avoids dividing by 0.
        analysis.df = float(np.clip(equivalent_df, _MIN_DF, analysis.n))
        for j, name in enumerate(names):
            variance, df = float(uncertainty.covariance[j, j]), analysis.df
            if between_chains := self._excess_variance_between_chains(by_chain[:, j], variance):
                variance, df = between_chains, self.chains - 1
                analysis.block_stop(
                    f"The chains disagree about {name!r}: there may be several roots. Set bounds around "
                    "one, or run longer."
                )
            value = float(by_chain[:, j].mean())
            bias = float(uncertainty.bias[j]) if np.isfinite(uncertainty.bias[j]) else None
            analysis.estimates[name] = intervals.interval(
                value, variance, df, level, variance_of_variance=uncertainty.variance_of_variance, bias=bias
            )
        targets = [names.index(name) for name in analysis.targets]
        analysis.covariance = uncertainty.covariance[np.ix_(targets, targets)]

    def _excess_variance_between_chains(self, values: Array, variance: float) -> float | None:
        """Return the variance of the chains' mean by their spread, if that far exceeds ``variance``."""
        from scipy.special import chdtri

        df = self.chains - 1
        if df < 1:
            return None
        between_chains = float(values.var(ddof=1)) / self.chains
        threshold = _VARIANCE_MARGIN * variance * chdtri(df, _DISAGREEMENT_P_VALUE) / df
        return between_chains if between_chains > threshold else None

    def _add_stop_blocker(self, analysis: Analysis, slope: GradientSlope | None, theta: Array) -> None:
        """Block a stop on precision for the first condition of the theory that fails, if any does."""
        options = self.options
        estimates = analysis.estimates.values()
        stderrs = np.array([estimate.stderr or 0.0 for estimate in estimates])
        distance_to_bound = np.minimum(theta - options.low, options.high - theta)
        # A central difference that a bound cuts short is centred half the shortfall away from theta.
        shortfall = options.width * (analysis.n / self.chains) ** -WIDTH_POWER - distance_to_bound
        if (distance_to_bound <= stderrs).any():
            advice = "" if slope and slope.min_eigenvalue > 0 else f" {_SIGN_ADVICE}"
            analysis.block_stop(
                "The iterate is at or near a bound, where the interval does not apply. If the root may lie "
                f"beyond it, widen bounds.{advice}"
            )
        elif slope is None:
            analysis.block_stop(
                "There were too few iterations to measure the gradient's slope, so there is no interval. "
                "Run longer."
            )
        elif slope.min_eigenvalue <= 0:
            analysis.block_stop(
                "The gradient does not rise through the iterate, so there is no interval. Raise the gain, "
                f"start nearer the root, or run longer. {_SIGN_ADVICE}"
            )
        elif (shortfall > stderrs).any():
            analysis.block_stop(
                "The differences reach past a bound, which cuts them short on one side and biases the "
                "estimate. Give a smaller width, or widen bounds."
            )
        elif options.average and any(map(_is_dominated_by_bias, estimates)):
            analysis.block_stop(
                "The average is still ruled by the first iterates, which overshot or crept. Change the "
                "gain, set bounds, or run longer."
            )
        elif not options.average and slope.min_eigenvalue <= options.rate:
            alternative = "" if options.takes_differences else ", or set average=True"
            analysis.convergence = Convergence(rate=slope.min_eigenvalue)
            analysis.block_stop(
                f"The gain is too small for the theory: gain x slope is about {slope.min_eigenvalue:.2g}, "
                f"and must exceed {options.rate:.2g}, or convergence is slow. Multiply the gain by "
                f"{2 * options.rate / slope.min_eigenvalue:.2g}{alternative}."
            )

    def _divergence_error(self, slope: GradientSlope, theta: Array) -> str | None:
        """Return a message if the slope is clearly negative and no bound holds theta, or else None."""
        is_at_bound = ((theta == self.options.low) | (theta == self.options.high)).any()
        is_clearly_negative = slope.min_eigenvalue < -_DIVERGENCE_STDERRS * slope.stderr
        if is_at_bound or not is_clearly_negative:
            return None
        finding = f"The iterate diverges: at theta={theta.tolist()} each step takes it further from a root."
        return f"{finding} {DIVERGENCE_ADVICE}"


def _is_ruled_by_few_values(recent: sums.GradientSums) -> bool:
    """Return whether a few of the recent gradients carry most of the variance of some coordinate."""
    if recent.steps < _MIN_STEPS_FOR_TAIL:
        return False
    limit = max(_DOMINANCE_SCALE / float(recent.steps) ** 0.5, _MIN_DOMINANCE)
    return bool((np.sqrt(recent.z4 / limit) > np.diag(recent.zz)).any())


def _is_dominated_by_bias(estimate: Estimate) -> bool:
    """Return whether an estimate has a standard error, and a bias that is far larger."""
    return abs(estimate.bias or 0) > _MAX_BIAS_STDERRS * (estimate.stderr or np.inf)
