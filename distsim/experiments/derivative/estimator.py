"""A pilot, and then an endless stage of differences. The interval stretches over their bias."""

from dataclasses import dataclass, replace
from math import sqrt
from typing import NamedTuple

import numpy as np

from distsim.engine.analysis import Analysis, Convergence
from distsim.engine.policies import PlanDependsOn, WorkUnit
from distsim.engine.rule import Rule
from distsim.engine.stages import summary
from distsim.engine.stages.estimator import Estimator, Schemas
from distsim.engine.stages.evidence import Evidence, Sample
from distsim.engine.stages.stage import Cost, Looks, Stage
from distsim.engine.stages.summary import Layout
from distsim.experiments.derivative import checkpoint, pilot
from distsim.experiments.derivative.scheme import COST, RowParts, Scheme, Widths
from distsim.experiments.shared import means
from distsim.models.outputs import Names
from distsim.stats import intervals
from distsim.stats.intervals import ConfidenceLevel, Estimate

_ROUNDING = 1e-10  # what a difference may lose to it, even with no noise
_FEWEST_PROBES = 2  # for a variance


class _Bias(NamedTuple):
    size: float | None = None
    variance: float = 0.0


@dataclass(frozen=True)
class FiniteDifferences(Estimator[Widths, Widths]):
    scheme: Scheme

    work_unit = WorkUnit("differences")

    @property
    def plan_depends_on(self) -> PlanDependsOn:
        is_pilot_optional = self.scheme.width is not None and self.scheme.common  # the budget decides
        return PlanDependsOn.LIMITS if is_pilot_optional else PlanDependsOn.NOTHING

    def schemas(self) -> Schemas[Widths, Widths]:
        return checkpoint.SCHEMAS

    def check(self, evidence: Evidence[Widths, Widths], rule: Rule) -> None:
        pilot.check_budget(self.scheme, rule.budget)

    def next_stage(self, evidence: Evidence[Widths, Widths], rule: Rule) -> Stage[Widths]:
        chosen = evidence.finished.results
        widths = chosen[0] if chosen else pilot.first_widths(self.scheme, rule.budget)
        if widths.is_pilot:
            return Stage(widths, pilot.ROWS, Cost(output=COST), Looks.NEVER, tuning=True)
        return Stage(widths, cost=Cost(output=COST))

    def layout(self, setting: Widths, names: Names, rule: Rule) -> Layout:
        covaried = tuple(range(len(self.scheme.at))) if rule.joint else ()
        return Layout(len(names), covaried=covaried, leaf=summary.leaf_for(len(names)))

    def stage_result(self, sample: Sample[Widths]) -> Widths:
        assert sample.rows is not None
        rows = RowParts.of(summary.successes(sample.rows))
        return pilot.chosen_widths(self.scheme, sample.setting.first, rows)

    def estimate(self, evidence: Evidence[Widths, Widths], rule: Rule) -> Analysis:
        sample, names, n = evidence.sample, self.scheme.names, evidence.successes
        analysis = Analysis(cost=evidence.cost)
        if evidence.stage:
            analysis.convergence = Convergence(rate=self.scheme.order * evidence.stage.setting.power)
        if sample is None or sample.setting.is_pilot or not n:
            return analysis
        moments, batches, widths = sample.summary.moments, sample.summary.batches, sample.setting
        analysis.n, analysis.df, analysis.targets = n, n - 1, rule.choose(names, names)
        for j, name in enumerate(names):
            analysis.estimates[name] = _interval(sample, j, self._bias(sample, j), rule.confidence_level)
            if moments.low[j] == moments.high[j] == 0:
                analysis.special.unvaried.add(name)
            if batches:
                analysis.pairing.batches[name] = means.combined(batches, np.eye(len(moments.mean))[j])
        if RowParts.of(moments.total).is_probe < _FEWEST_PROBES:
            analysis.block_stop(
                "There were too few differences to estimate their bias, and the interval leaves it out. "
                "Run longer."
            )
        if sample.layout.covaried:
            chosen = [names.index(name) for name in analysis.targets]
            analysis.covariance = sample.layout.basis.covariance(moments)[np.ix_(chosen, chosen)] / n
        analysis.details = {
            "width": widths.first[0] if self.scheme.is_scalar else widths.first,
            "width_power": widths.power,
            "pilot_cost": evidence.finished.cost,
            "rate": analysis.convergence.rate,
        }
        return analysis

    def _bias(self, sample: Sample[Widths], j: int) -> _Bias:
        """The probes' mean coefficient, times the mean of width ** order over all the differences."""
        moments = sample.summary.moments
        totals, averages, n = RowParts.of(moments.total), RowParts.of(moments.mean), moments.n
        if (probes := float(totals.is_probe)) < _FEWEST_PROBES:
            return _Bias()
        mean_power = sample.setting.first[j] ** self.scheme.order * averages.shrinkage
        coefficient = totals.bias_coefficient[j] / probes
        # The rows that are not probes hold 0, so the sum of squares over all rows is that over the probes.
        column = RowParts.of(np.arange(sample.layout.width)).bias_coefficient[j]
        about_mean = sample.layout.basis.marginal(moments, column).variance * (n - 1)
        squares = about_mean + n * averages.bias_coefficient[j] ** 2
        variance = max(squares - probes * coefficient**2, 0.0) / (probes - 1) / probes
        return _Bias(float(coefficient * mean_power), variance * mean_power**2)


def _interval(sample: Sample[Widths], j: int, bias: _Bias, level: ConfidenceLevel) -> Estimate:
    """The interval allows for the error in the bias, and ``stderr`` is the noise alone."""
    moments = sample.summary.moments
    n, shape = moments.n, sample.layout.basis.marginal(moments, j)
    made = intervals.interval(
        float(moments.mean[j]),
        shape.variance / n + bias.variance + (_ROUNDING * moments.mean[j]) ** 2,
        n - 1,
        level,
        skew=shape.skewness / sqrt(n),
        variance_of_variance=(shape.kurtosis - 1) / n,
        bias=bias.size,
    )
    return made if made.stderr is None else replace(made, stderr=sqrt(shape.variance / n))
