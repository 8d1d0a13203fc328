"""The limit of a sequence of ever better approximations, by the mean of one term at each k."""

from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from math import sqrt
from typing import Any, NamedTuple

import numpy as np

from distsim import kinds
from distsim.engine.analysis import Analysis, Convergence
from distsim.engine.policies import WorkUnit
from distsim.engine.rule import Rule
from distsim.engine.stages import summary
from distsim.engine.stages.estimator import Estimator
from distsim.engine.stages.evidence import Evidence, Sample
from distsim.engine.stages.runner import Staged
from distsim.engine.stages.sampler import Sampler, Span
from distsim.engine.stages.stage import Cost, Stage
from distsim.engine.stages.summary import Layout
from distsim.experiments.shared.base import Experiment, check_cost
from distsim.experiments.shared.binding import bind
from distsim.inputs import checks, job_values
from distsim.models.calls import Calls
from distsim.models.guard import Guard
from distsim.models.model import CPU, Model
from distsim.models.outputs import Names, Rows
from distsim.results.run_presenter import RunPresenter
from distsim.sampling.streams import Streams
from distsim.stats import intervals, limits
from distsim.stats.intervals import ConfidenceLevel, Estimate

_CLEAR_TREND = 3  # standard errors between the mean and the limit
_SLOWEST_RATE = 0.1  # so that a poor fit does not project an endless run


class _Presenter(RunPresenter):
    unit = "terms"


@kinds.experiment("limit", _Presenter, bias_order=job_values.number_or_none)
@dataclass(frozen=True)
class Limit(Experiment):
    """The limit of a sequence of ever better approximations, from the mean of one term at each k = 1, 2, ...

    Parameters
    ----------
    term : callable
        ``term(rng, k, **params)``, whose mean tends to the limit as k grows.
    params : dict, optional
        The function's other arguments, by name.
    outputs : list of str, optional
        Names for the values of a tuple or an array that the function returns, or the keys to take of a dict.
    cost : str, optional
        The output that a budget is counted in, or ``"cpu"`` for measured seconds.
    bias_order : float, optional
        The terms' bias falls like ``k ** -bias_order``. By default it is fitted, and the interval is wider.
    chains : int, default 1
        Independent copies, whose results are averaged. ``n`` and ``budget`` count all of them.

    References
    ----------
    Glynn and Whitt (1992), The Asymptotic Efficiency of Simulation Estimators.

    Examples
    --------
    >>> import distsim
    >>> experiment = distsim.Limit(lambda rng, k: 2 + 1 / k + rng.normal(), bias_order=1)
    >>> round(distsim.run(experiment, atol=0.02, seed=1).estimate.value, 1)
    2.0
    """

    term: Callable[..., Any]
    _: KW_ONLY
    outputs: Sequence[str] | None = None
    cost: str | None = None
    bias_order: float | None = None
    chains: int = 1

    def _check(self) -> None:
        check_cost(self.cost)
        if self.bias_order is not None:
            checks.positive("bias_order", self.bias_order)

    def _procedure(self) -> Staged[None, None]:
        model = bind(self.term, self._params, ("rng", "k"), self.outputs, timed=self.cost == CPU)
        model.signature.check(self._params)
        return Staged(_TermSampler(model, self.chains), _MeanOfTerms(self.cost, self.bias_order, self.chains))


class _TermSampler(Sampler[None]):
    def __init__(self, model: Model, chains: int) -> None:
        super().__init__(model)
        self.model, self.chains = model, chains

    def rows(self, span: Span[None], guard: Guard) -> Rows:
        index = np.arange(span.start, span.stop)
        k = index // self.chains + 1
        return self.model.evaluate(Calls(Streams(span.seed), index, span.start, [k]), guard)


class _Output(NamedTuple):
    estimate: Estimate  # with no allowance for the bias
    variance: float
    fit: limits.Fit | None


@dataclass(frozen=True)
class _MeanOfTerms(Estimator[None, None]):
    cost: str | None
    bias_order: float | None
    chains: int

    work_unit = WorkUnit("terms")

    def next_stage(self, evidence: Evidence[None, None], rule: Rule) -> Stage[None]:
        return Stage(None, cost=Cost(output=self.cost))

    def layout(self, setting: None, names: Names, rule: Rule) -> Layout:
        checks.known([self.cost] if self.cost else [], names, "output given as cost:")
        width = len(names)
        covaried = tuple(range(width)) if rule.joint else ()
        return Layout(width, covaried=covaried, octave_copies=self.chains, leaf=summary.leaf_for(width))

    def estimate(self, evidence: Evidence[None, None], rule: Rule) -> Analysis:
        sample, n = evidence.sample, evidence.successes
        if sample is None or not n:
            return Analysis(cost=evidence.cost)
        names = tuple(name for name in sample.names if name != self.cost) or sample.names
        analysis = Analysis(targets=rule.choose(names, names), n=n, cost=evidence.cost, df=n - 1)
        for name in names:
            self._add_estimate(analysis, sample, name, rule.confidence_level)
        if sample.layout.covaried:
            chosen = [sample.names.index(name) for name in analysis.targets]
            covariance = sample.layout.basis.covariance(sample.summary.moments)
            analysis.covariance = covariance[np.ix_(chosen, chosen)] / n
        return analysis

    def _add_estimate(
        self, analysis: Analysis, sample: Sample[None], name: str, level: ConfidenceLevel
    ) -> None:
        j, moments = sample.names.index(name), sample.summary.moments
        made, variance, fit = self._output(sample, j, level)
        analysis.estimates[name] = made
        if moments.low[j] == moments.high[j] and moments.n > 1:
            analysis.special.unvaried.add(name)
        elif fit is None or made.low is None or made.high is None:
            analysis.block_stop(
                "There were too few terms to estimate their bias, and the interval leaves it out. Run longer."
            )
        else:
            bias = float(moments.mean[j]) - fit.limit
            low, high = min(made.low, fit.low), max(made.high, fit.high)
            analysis.estimates[name] = replace(made, low=low, high=high, bias=bias)
            if name == analysis.targets[0]:
                analysis.convergence = Convergence(
                    rate=_rate(fit, has_trend=abs(bias) > _CLEAR_TREND * sqrt(variance))
                )
                analysis.details = {
                    "limit": fit.limit,
                    "bias_order": fit.order,
                    "rate": analysis.convergence.rate,
                }
                analysis.details["last_k"] = self._last_k(sample)

    def _last_k(self, sample: Sample[None]) -> int:
        return -(-sample.taken // self.chains)

    def _output(self, sample: Sample[None], j: int, level: ConfidenceLevel) -> _Output:
        moments = sample.summary.moments
        n, shape = moments.n, sample.layout.basis.marginal(moments, j)
        variance_of_variance = (shape.kurtosis - 1) / n
        quantile = intervals.student(max(n - 1, 1), level.confidence)
        fit = self._fit(sample, j, quantile * intervals.widening(level, variance_of_variance))
        # The terms' spread about their mean includes their trend, which is not noise.
        variance = min(fit.variance, shape.variance / n) if fit else shape.variance / n
        made = intervals.interval(
            float(moments.mean[j]),
            variance,
            n - 1,
            level,
            skew=shape.skewness / sqrt(n),
            variance_of_variance=variance_of_variance,
        )
        return _Output(made, variance, fit)

    def _fit(self, sample: Sample[None], j: int, quantile: float) -> limits.Fit | None:
        octaves, last = sample.summary.batches, self._last_k(sample)
        assert octaves is not None
        fit = limits.fit(octaves.n, octaves.mean[j], octaves.squares[j], last, quantile, self.bias_order)
        if fit is None or self.bias_order is not None:
            return fit
        # A fast term of the bias must not hide a slow one, so fit again without the first third.
        late = np.where(np.arange(len(octaves.n)) >= len(octaves.n) // 3, octaves.n, 0)
        other = limits.fit(late, octaves.mean[j], octaves.squares[j], last, quantile, None)
        return fit._replace(low=min(fit.low, other.low), high=max(fit.high, other.high)) if other else fit


def _rate(fit: limits.Fit, has_trend: bool) -> float:
    """The slower of the noise's and the bias's. A mean of terms cannot beat 1/n."""
    of_noise = max((1 - fit.growth) / 2, _SLOWEST_RATE)
    return min(of_noise, fit.order if has_trend else 1.0, 1.0)
