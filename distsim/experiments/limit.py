"""The ``Limit`` experiment estimates the limit of a sequence of ever better approximations.

It draws one independent term X_k at each k = 1, 2, ..., and the estimate is their mean. This is the recursive
estimator of Glynn and Whitt (1992), The Asymptotic Efficiency of Simulation Estimators, example 8 and
theorem 5, which assume that

    E[X_k] - limit ~ b * k ** -eta,    Var(X_k) ~ sigma**2 * k ** (1 - 2 * gamma)

The error of the mean then falls like n ** -min(eta, gamma). In the code, eta is ``bias_order`` or the fit's
``order``, and 1 - 2 * gamma is the fit's ``variance_exponent``.

The interval is distsim's own. The terms are summarised in a batch for each doubling of k, and
``stats.power_law_limit`` fits the two power laws to those batches. The usual interval of the mean is then
widened to hold every limit that fits. Those batches also show if the terms have no limit, or if they
converge more slowly than ``bias_order`` says.
"""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace
from math import sqrt

import numpy as np

from distsim import kinds
from distsim._types import UserFunction
from distsim.engine.analysis import Analysis, Convergence
from distsim.engine.policies import WorkUnit
from distsim.engine.rule import StoppingRule
from distsim.engine.stages.estimator import Estimator
from distsim.engine.stages.evidence import Evidence, StageSample
from distsim.engine.stages.runner import StagedProcedure
from distsim.engine.stages.sampler import RowRange, Sampler
from distsim.engine.stages.stage import RowCost, Stage
from distsim.engine.stages.summary import SummaryLayout, leaf_size_for
from distsim.experiments.shared.base import Experiment, check_cost
from distsim.experiments.shared.binding import bind
from distsim.experiments.shared.effort_argument import EffortArgument, is_like_average
from distsim.inputs import checks, curves, job_values
from distsim.models.calls import Calls
from distsim.models.guard import Guard
from distsim.models.model import CPU, Model
from distsim.models.outputs import Names, Rows
from distsim.results.run_presenter import RunPresenter
from distsim.sampling.streams import Streams
from distsim.stats import decay, intervals
from distsim.stats.batches import Batches
from distsim.stats.intervals import ConfidenceLevel
from distsim.stats.power_law_limit import PowerLawLimitFit, fit_limit

# The rate of convergence projects how much work is left. The bias's order enters it only if the bias exceeds
# this many standard errors, since the fitted order of a smaller one is noise.
_CLEAR_BIAS_STDERRS = 3
_MIN_NOISE_RATE = 0.1  # This floor on gamma keeps a poor fit from projecting an endless run.
_WARNING_STDERRS = 3  # the critical value for a warning, so that false alarms are rare
_REFIT_STDERRS = 2  # two intervals this wide are disjoint by chance once in 200 times or less
_SETTLING_CHANGES = 5  # between the last batches; earlier ones may be far from any power law
_SLOWEST_ORDER = 0.1  # the least order that is fitted, so terms that settle more slowly have no interval
_NEARLY_FULL = 1.9  # times the batch before; until then the last batch's mean lags, and it is left out


class LimitPresenter(RunPresenter):
    """The presenter of a limit, which counts terms."""

    unit = "terms"


@kinds.experiment("limit", LimitPresenter, bias_order=job_values.number_or_none)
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

    term: UserFunction
    _: KW_ONLY
    outputs: Sequence[str] | None = None
    cost: str | None = None
    bias_order: float | None = None
    chains: int = 1

    def _check(self) -> None:
        check_cost(self.cost)
        if self.bias_order is not None:
            checks.positive("bias_order", self.bias_order)

    def _procedure(self) -> StagedProcedure[None, None]:
        model = bind(self.term, self._params, ("rng", "k"), self.outputs, timed=self.cost == CPU)
        model.signature.check(self._params)
        argument = EffortArgument(self.term, model.signature, "k")
        estimator = _LimitEstimator(self.cost, self.bias_order, self.chains, argument)
        return StagedProcedure(_TermSampler(model, self.chains), estimator)


class _TermSampler(Sampler[None]):
    """The sampler of the terms. Row i is the term at k = i // chains + 1."""

    def __init__(self, model: Model, chains: int) -> None:
        super().__init__(model)
        self.model = model
        self.chains = chains

    def rows(self, row_range: RowRange[None], guard: Guard) -> Rows:
        indices = np.arange(row_range.start, row_range.stop)
        k = indices // self.chains + 1
        return self.model.evaluate(Calls(Streams(row_range.seed), indices, row_range.start, [k]), guard)


@dataclass(frozen=True)
class _LimitEstimator(Estimator[None, None]):
    """The estimator of the mean of the terms, in one endless stage, with the options of ``Limit``."""

    cost: str | None
    bias_order: float | None
    chains: int
    argument: EffortArgument  # the term's parameter that receives k

    work_unit = WorkUnit("terms")

    def next_stage(self, evidence: Evidence[None, None], rule: StoppingRule) -> Stage[None]:
        return Stage(None, cost=RowCost(output=self.cost))

    def layout(self, setting: None, names: Names, rule: StoppingRule) -> SummaryLayout:
        """Keep a batch for each doubling of k, and check that ``cost`` names an output."""
        if self.cost:
            checks.require_known([self.cost], names, "output given as cost:")
        width = len(names)
        covaried = tuple(range(width)) if rule.joint else ()
        return SummaryLayout(
            width, covaried=covaried, doubling_batch_size=self.chains, leaf_size=leaf_size_for(width)
        )

    def estimate(self, evidence: Evidence[None, None], rule: StoppingRule) -> Analysis:
        """Return the mean of each output. The cost is not estimated, unless it is the only output."""
        sample, n = evidence.sample, evidence.successes
        if sample is None or not n:
            return Analysis(cost=evidence.cost)
        names = tuple(name for name in sample.names if name != self.cost) or sample.names
        analysis = Analysis(targets=rule.resolve_targets(names, names), n=n, cost=evidence.cost, df=n - 1)
        for name in names:
            self._add_estimate(analysis, sample, name, rule.confidence_level)
        if evidence.stop_reason or rule.sequential or evidence.paired:  # other analyses only show progress
            self._check_convergence(analysis, sample, is_final=bool(evidence.stop_reason))
        if sample.layout.covaried:
            targets = [sample.names.index(name) for name in analysis.targets]
            covariance = sample.layout.basis.covariance(sample.summary.moments)
            analysis.covariance = covariance[np.ix_(targets, targets)] / n
        return analysis

    def _check_convergence(self, analysis: Analysis, sample: StageSample[None], is_final: bool) -> None:
        """Block the stop if a target does not settle. At the end, also question k's place and the order."""
        argument, doublings = self.argument, sample.summary.batches
        assert doublings is not None
        columns = curves.index_by_name(sample.names)
        if unsettled := [name for name in analysis.targets if _is_unsettled(doublings, columns[name])]:
            analysis.block_stop(
                f"{curves.abbreviated_list(unsettled)} has not begun to settle as {argument.name!r}, the "
                f"second argument of {argument.label}, grows. So it may have no limit, and the interval may "
                "be far off. Run longer, and check that the term returns a mean and not a total."
            )
        if not is_final:
            return
        last_k = (sample.row_count - 1) // self.chains + 1
        is_suspect = argument.looks_like_model_parameter or argument.has_small_default
        if is_suspect and not self._noise_falls(sample, columns[analysis.targets[0]], last_k):
            analysis.warnings.append(
                argument.warning("k = 1, 2, ...", "its name or its default is not that of an index")
            )
        if self.bias_order is None or unsettled:
            return
        for name in analysis.targets:
            estimate = analysis.estimates[name]
            fit = replace(self, bias_order=None)._fit_limit(sample, columns[name], last_k, _REFIT_STDERRS)
            if not fit or estimate.low is None or estimate.high is None:
                continue
            if fit.order < self.bias_order and (fit.high < estimate.low or fit.low > estimate.high):
                analysis.warnings.append(
                    f"The bias of {name!r} falls like k ** -{fit.order:.2g}, and not at the bias_order of "
                    f"{self.bias_order:g}, so the interval may miss. Leave bias_order out."
                )
                return

    def _noise_falls(self, sample: StageSample[None], column: int, last_k: int) -> bool:
        """Return whether the variance of the terms falls like that of an average of k draws."""
        fit = self._fit_limit(sample, column, last_k, _WARNING_STDERRS)
        return fit is not None and is_like_average(np.array(-fit.variance_exponent))

    def _add_estimate(
        self, analysis: Analysis, sample: StageSample[None], name: str, level: ConfidenceLevel
    ) -> None:
        """Add one output's mean, with an interval that holds every limit that fits its terms."""
        column = sample.names.index(name)
        moments = sample.summary.moments
        n = moments.n
        mean = float(moments.mean[column])
        shape = sample.layout.basis.marginal(moments, column)
        variance_of_variance = (shape.kurtosis - 1) / n
        quantile = intervals.student_quantile(max(n - 1, 1), level.confidence)
        quantile *= intervals.sequential_widening(level, variance_of_variance)
        last_k = (sample.row_count - 1) // self.chains + 1
        fit = self._fit_limit(sample, column, last_k, quantile)
        variance = shape.variance / n
        if fit:  # The terms' spread about their mean includes their trend, which is not noise.
            variance = min(fit.variance, variance)
        skew = shape.skewness / sqrt(n)
        estimate = intervals.interval(
            mean, variance, n - 1, level, skew=skew, variance_of_variance=variance_of_variance
        )
        analysis.estimates[name] = estimate

        if moments.low[column] == moments.high[column] and n > 1:
            analysis.special.unvaried.add(name)
            return
        if fit is None or estimate.low is None or estimate.high is None:
            analysis.block_stop(
                "There were too few terms to estimate their bias, and the interval leaves it out. Run longer."
            )
            return
        bias = mean - fit.limit
        low, high = min(estimate.low, fit.low), max(estimate.high, fit.high)
        analysis.estimates[name] = replace(estimate, low=low, high=high, bias=bias)
        if name == analysis.targets[0]:
            rate = _convergence_rate(fit, has_clear_bias=abs(bias) > _CLEAR_BIAS_STDERRS * sqrt(variance))
            analysis.convergence = Convergence(rate=rate)
            analysis.details = {"limit": fit.limit, "bias_order": fit.order, "rate": rate, "last_k": last_k}

    def _fit_limit(
        self, sample: StageSample[None], column: int, last_k: int, quantile: float
    ) -> PowerLawLimitFit | None:
        """Return the fitted limit, and the range of those that fit within ``quantile`` standard errors."""
        doublings = sample.summary.batches
        assert doublings is not None
        means, squares = doublings.mean[column], doublings.squares[column]
        fit = fit_limit(doublings.n, means, squares, last_k, quantile, self.bias_order)
        if fit is None or self.bias_order is not None:
            return fit
        # Early on, a fast-falling part of the bias may hide a slow one. So refit without the first third.
        late_counts = doublings.n.copy()
        late_counts[: len(late_counts) // 3] = 0
        late_fit = fit_limit(late_counts, means, squares, last_k, quantile, None)
        if late_fit is None:
            return fit
        return fit._replace(low=min(fit.low, late_fit.low), high=max(fit.high, late_fit.high))


def _is_unsettled(doublings: Batches, column: int) -> bool:
    """Return whether the mean clearly changes from one doubling of k to the next, and no less each time."""
    counts = doublings.n
    end = len(counts) - int(len(counts) > 1 and counts[-1] < _NEARLY_FULL * counts[-2])
    recent = slice(max(end - _SETTLING_CHANGES - 1, 1), end)  # the first batch may have no variance
    counts, means = counts[recent], doublings.mean[column, recent]
    if len(counts) < _SETTLING_CHANGES or counts.min() < 2:
        return False
    # A batch's spread includes its trend, so these errors are on the large side.
    variances = doublings.squares[column, recent] / (counts * (counts - 1))
    changes, stderrs = np.diff(means), np.sqrt(variances[1:] + variances[:-1])
    if not (changes[-2:] * np.sign(changes[-1]) > _WARNING_STDERRS * stderrs[-2:]).all():
        return False
    fitted = decay.fit_rate(changes, stderrs)
    return fitted is not None and fitted.rate + fitted.stderr < _SLOWEST_ORDER


def _convergence_rate(fit: PowerLawLimitFit, has_clear_bias: bool) -> float:
    """Return r such that the error falls like n ** -r: the slower of the noise's rate and the bias's."""
    noise_rate = max((1 - fit.variance_exponent) / 2, _MIN_NOISE_RATE)
    bias_rate = fit.order if has_clear_bias else 1.0
    return min(noise_rate, bias_rate, 1.0)  # The first terms stay in the mean, so it cannot beat 1 / n.
