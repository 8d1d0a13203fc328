"""The estimator of a ``Derivative`` runs a pilot, and then averages an endless stage of finite differences.

The estimate is the mean of differences whose widths h_k shrink (Glynn and Whitt 1992, The Asymptotic
Efficiency of Simulation Estimators, example 7). At the best widths its bias shrinks no faster than its noise,
so the interval must allow for it. distsim estimates it as

    bias = b * (the mean of h_k ** bias_order)

where b is the mean coefficient of the probes, which are the few rows that take a difference at two widths.
"""

from dataclasses import dataclass, replace
from math import sqrt

import numpy as np

from distsim.engine.analysis import Analysis, Convergence
from distsim.engine.policies import AnalysisNeeds, PlanDependsOn, WorkUnit, may_meet_tolerance
from distsim.engine.rule import StoppingRule
from distsim.engine.stages import summary
from distsim.engine.stages.estimator import Estimator, StageSchemas
from distsim.engine.stages.evidence import Evidence, StageSample
from distsim.engine.stages.stage import InterimAnalyses, RowCost, Stage
from distsim.engine.stages.summary import SummaryLayout
from distsim.experiments.derivative import diagnostics, pilot
from distsim.experiments.derivative.scheme import SCHEMAS, DifferenceColumns, DifferenceScheme, WidthSchedule
from distsim.experiments.shared import means
from distsim.models.outputs import Names
from distsim.stats import intervals
from distsim.stats.intervals import ConfidenceLevel, Estimate

# Even with no noise, a difference of two close floats may lose this share of its value to rounding.
_RELATIVE_ROUNDING = 1e-10
_MIN_PROBES = 2  # The variance of the bias needs two.

_DerivativeEvidence = Evidence[WidthSchedule, WidthSchedule]


@dataclass(frozen=True)
class DerivativeEstimator(Estimator[WidthSchedule, WidthSchedule]):
    """The estimator of a mean of finite differences. The pilot's result is the main stage's setting."""

    scheme: DifferenceScheme
    notes: tuple[str, ...] = ()  # warnings about the model

    work_unit = WorkUnit("differences")
    analysis_needs = AnalysisNeeds(batch_means=False, user_code=False)

    @property
    def plan_depends_on(self) -> PlanDependsOn:
        """Say that the stages depend on the run's limits, if its budget decides whether there is a pilot."""
        is_pilot_optional = self.scheme.width is not None and self.scheme.has_common_numbers
        return PlanDependsOn.LIMITS if is_pilot_optional else PlanDependsOn.NOTHING

    def schemas(self) -> StageSchemas[WidthSchedule, WidthSchedule]:
        return SCHEMAS

    def check(self, evidence: _DerivativeEvidence, rule: StoppingRule) -> None:
        pilot.check_budget(self.scheme, rule.budget)

    def next_stage(self, evidence: _DerivativeEvidence, rule: StoppingRule) -> Stage[WidthSchedule]:
        """Return the pilot if one is still due, and otherwise the endless main stage."""
        pilot_results = evidence.finished.results
        schedule = pilot_results[0] if pilot_results else pilot.first_schedule(self.scheme, rule.budget)
        cost = RowCost(output="cost")  # Each row reports its own calls of the model.
        if schedule.is_pilot:
            return Stage(schedule, pilot.PILOT_ROWS, cost, InterimAnalyses.NEVER, tuning=True)
        return Stage(schedule, cost=cost, notes=self.notes)

    def layout(self, setting: WidthSchedule, names: Names, rule: StoppingRule) -> SummaryLayout:
        differences = tuple(range(len(self.scheme.at)))
        covaried = differences if rule.joint else ()
        leaf_size = summary.leaf_size_for(len(names))
        head = (len(differences), diagnostics.MAX_FIRST_ROWS)
        return SummaryLayout(len(names), covaried=covaried, leaf_size=leaf_size, tails=differences, head=head)

    def stage_result(self, sample: StageSample[WidthSchedule]) -> WidthSchedule:
        """Return the widths that the finished pilot chooses."""
        assert sample.raw_rows is not None
        columns = DifferenceColumns.view(summary.successful_rows(sample.raw_rows))
        return pilot.choose_schedule(self.scheme, sample.setting.first, columns)

    def estimate(self, evidence: _DerivativeEvidence, rule: StoppingRule) -> Analysis:
        """Return the mean difference along each coordinate. During the pilot there is no estimate."""
        analysis = Analysis(cost=evidence.cost)
        if evidence.stage:
            analysis.convergence = Convergence(rate=self.scheme.bias_order * evidence.stage.setting.power)
        sample, n = evidence.sample, evidence.successes
        if sample is None or sample.setting.is_pilot or not n:
            return analysis

        names = self.scheme.names
        moments, batches = sample.summary.moments, sample.summary.batches
        analysis.n, analysis.df = n, n - 1
        analysis.targets = rule.resolve_targets(names, names)
        for j, name in enumerate(names):
            analysis.estimates[name] = self._interval(sample, j, rule.confidence_level)
            if moments.low[j] == moments.high[j] == 0:
                analysis.special.unvaried.add(name)
            if batches:
                analysis.pairing.batches[name] = means.combine_batches(batches, np.eye(len(moments.mean))[j])
        if DifferenceColumns.view(moments.total).is_probe < _MIN_PROBES:
            analysis.block_stop(
                "There were too few differences to estimate their bias, and the interval leaves it out. "
                "Run longer."
            )
        else:
            self._block_stop_if_unsettled(analysis, sample, rule, is_final=bool(evidence.stop_reason))
        if evidence.stop_reason:
            analysis.warnings += diagnostics.heavy_tail_warnings(sample, analysis.estimates)
        if sample.layout.covaried:
            targets = [names.index(name) for name in analysis.targets]
            analysis.covariance = sample.layout.basis.covariance(moments)[np.ix_(targets, targets)] / n
        schedule = sample.setting
        analysis.details = {
            "width": schedule.first[0] if self.scheme.is_scalar else schedule.first,
            "width_power": schedule.power,
            "pilot_cost": evidence.finished.cost,
            "rate": analysis.convergence.rate,
        }
        return analysis

    def _block_stop_if_unsettled(
        self, analysis: Analysis, sample: StageSample[WidthSchedule], rule: StoppingRule, is_final: bool
    ) -> None:
        """Test the law of the bias at the end of the run, and wherever a target may meet its tolerance.

        It is also tested once in each doubling, since a tolerance may never be met.
        """
        are_all_due = is_final or (rule.sequential and sample.row_count.bit_count() == 1)
        for name in analysis.targets:
            estimate = analysis.estimates[name]
            half_width = estimate.half_width or 0.0
            is_due = are_all_due or may_meet_tolerance(rule, name, estimate)
            if is_due and diagnostics.is_unsettled(self.scheme, sample, sample.names.index(name), half_width):
                analysis.block_stop(
                    f"The differences for {name!r} do not settle as they narrow, so the interval misses "
                    "their bias. The mean may have a kink or a jump near theta, or bend within the width. "
                    "Give a much smaller width, or another value of at.",
                    is_permanent=True,
                )

    def _interval(self, sample: StageSample[WidthSchedule], j: int, level: ConfidenceLevel) -> Estimate:
        """Return the estimate along coordinate j.

        Its interval allows for the bias and for the error in that bias. Its ``stderr`` is the noise alone.
        """
        moments = sample.summary.moments
        n = moments.n
        shape = sample.layout.basis.marginal(moments, j)
        bias, variance_of_bias = self._estimate_bias(sample, j)
        estimate = intervals.interval(
            float(moments.mean[j]),
            shape.variance / n + variance_of_bias + (_RELATIVE_ROUNDING * moments.mean[j]) ** 2,
            n - 1,
            level,
            skew=shape.skewness / sqrt(n),
            variance_of_variance=(shape.kurtosis - 1) / n,
            bias=bias,
        )
        return estimate if estimate.stderr is None else replace(estimate, stderr=sqrt(shape.variance / n))

    def _estimate_bias(self, sample: StageSample[WidthSchedule], j: int) -> tuple[float | None, float]:
        """Return the bias along coordinate j and its variance, or (None, 0) if there are too few probes."""
        moments = sample.summary.moments
        if DifferenceColumns.view(moments.total).is_probe < _MIN_PROBES:
            return None, 0.0
        column = DifferenceColumns.positions(len(self.scheme.at)).bias_coefficient[j]
        coefficient, variance_of_coefficient = diagnostics.mean_over_probes(sample, column)
        relative_bias = DifferenceColumns.view(moments.mean).relative_bias
        mean_width_power = sample.setting.first[j] ** self.scheme.bias_order * relative_bias
        return float(coefficient * mean_width_power), variance_of_coefficient * mean_width_power**2
