"""The estimator of multilevel Monte Carlo (Giles 2008) adds up the levels' means, and forms the interval.

With n_l independent calls at level l, whose terms have the mean m_l and the variance V_l,

    estimate = the sum of m_l,    stderr**2 = the sum of V_l / n_l

The interval is Student's, with Satterthwaite's degrees of freedom and a skewness correction. It is then
widened by an allowance for the bias of the finest level, which ``fit`` extrapolates. ``allocation`` chooses
the stages.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from math import inf, sqrt

import numpy as np

from distsim._types import JsonObject
from distsim.engine.analysis import Analysis
from distsim.engine.policies import STEPS_PER_REPLICATION, PlanDependsOn, WorkUnit
from distsim.engine.rule import BUDGET_ROUNDING, StoppingRule
from distsim.engine.stages.estimator import Estimator, StageSchemas
from distsim.engine.stages.evidence import StageSample
from distsim.engine.stages.stage import InterimAnalyses, RowCost, Stage
from distsim.engine.stages.summary import SummaryLayout, leaf_size_for
from distsim.errors import InputError
from distsim.experiments.multilevel import allocation, diagnostics, levels
from distsim.experiments.multilevel.fit import MultilevelFit, add_extrapolation_error, fit_levels
from distsim.experiments.multilevel.hierarchy import LevelHierarchy, MultilevelEvidence
from distsim.experiments.multilevel.levels import ESTIMATE_NAME, MIN_LEVELS, LevelExtension, LevelSummary
from distsim.experiments.shared.effort_argument import EffortArgument
from distsim.models.outputs import Names
from distsim.stats import decay, intervals
from distsim.stats.intervals import Estimate


@dataclass(frozen=True)
class MultilevelEstimator(Estimator[LevelExtension, LevelSummary]):
    """The estimator of a telescoping sum, each of whose stages adds calls to one level."""

    cost: Callable[[int], float]  # of a call at each level; infinite if there is no such level
    argument: EffortArgument  # the model's parameter that receives the level
    code_warnings: tuple[str, ...]  # about mistakes that the model's code shows

    plan_depends_on = PlanDependsOn.REQUIRED_LIMITS

    @property
    def work_unit(self) -> WorkUnit:
        """Count calls, but judge by the cost alone whether the run has stalled.

        The count would mislead, since nearly all calls are at the coarsest level and say nothing of the bias.
        """
        unit = WorkUnit("calls", is_bought_by_budget=True, count_per_replication=inf)
        return unit._replace(cost_per_replication=STEPS_PER_REPLICATION * self.cost(0))

    def check(self, evidence: MultilevelEvidence, rule: StoppingRule) -> None:
        """Reject an unknown target, or a budget that does not cover the first calls at the first levels."""
        rule.resolve_targets((ESTIMATE_NAME,), (ESTIMATE_NAME,))
        first_cost = sum(calls * self.cost(level) for level, calls in enumerate(levels.FIRST_CALLS))
        if (rule.budget or inf) * BUDGET_ROUNDING < first_cost:
            raise InputError(
                f"The budget of {rule.budget:g} is too small: the first calls at levels 0 to "
                f"{MIN_LEVELS - 1} cost {first_cost:g}. Raise it."
            )

    def next_stage(self, evidence: MultilevelEvidence, rule: StoppingRule) -> Stage[LevelExtension] | None:
        """Start each of the first three levels in turn, and then follow the optimal allocation."""
        hierarchy = LevelHierarchy.from_evidence(evidence, self.cost)
        extension = None
        if len(hierarchy.levels) >= MIN_LEVELS:
            extension = allocation.next_extension(hierarchy, self.estimate(evidence, rule), rule, self)
        elif hierarchy.next_cost < inf:
            extension = LevelExtension(hierarchy.next_level(), levels.FIRST_CALLS[len(hierarchy.levels)])
        if extension is None:
            return None
        setting = extension._replace(is_paired=evidence.paired)
        return Stage(setting, setting.calls, RowCost(self.cost(setting.level.number)), InterimAnalyses.NEVER)

    def estimate(self, evidence: MultilevelEvidence, rule: StoppingRule) -> Analysis:
        """Return the sum of the levels' means, with an interval once there are three levels."""
        hierarchy = LevelHierarchy.from_evidence(evidence, self.cost)
        analysis = Analysis(n=evidence.successes, cost=evidence.cost)
        if hierarchy.levels:
            analysis.targets = (ESTIMATE_NAME,)
            analysis.estimates[ESTIMATE_NAME] = Estimate(hierarchy.sum_of_means)
            analysis.covariance = np.zeros((1, 1))
        if len(hierarchy.levels) < MIN_LEVELS:
            diagnostics.explain_too_few_levels(analysis, hierarchy)
            return analysis
        fit = fit_levels(hierarchy)
        _add_interval(analysis, hierarchy, fit, rule)
        diagnostics.check_assumptions(analysis, hierarchy, fit, rule)
        if evidence.paired:
            analysis.pairing.batches[ESTIMATE_NAME] = hierarchy.pairing_batches()
        if evidence.stop_reason:
            analysis.details |= _details(hierarchy, fit, self.cost)
            diagnostics.check_level_argument(analysis, hierarchy, self.argument)
            analysis.warnings += self.code_warnings
        return analysis

    def layout(self, setting: LevelExtension, names: Names, rule: StoppingRule) -> SummaryLayout:
        """Keep the moments of a stage's rows, and in a sweep a batch for each pairing group."""
        width = len(levels.COLUMNS)
        batch_size = setting.calls // levels.PAIRING_GROUPS if setting.is_paired else 0
        return SummaryLayout(width, batch_size=batch_size, leaf_size=leaf_size_for(width))

    def stage_result(self, sample: StageSample[LevelExtension]) -> LevelSummary:
        return levels.extend_level(sample)

    def schemas(self) -> StageSchemas[LevelExtension, LevelSummary]:
        return levels.SCHEMAS


def _add_interval(
    analysis: Analysis, hierarchy: LevelHierarchy, fit: MultilevelFit, rule: StoppingRule
) -> None:
    """Add the estimate with its interval, which allows for the bias and for the error in that bias.

    The estimate's ``stderr`` is the sampling error of the sum alone.
    """
    counts = hierarchy.counts
    mean_variances = add_extrapolation_error(fit.variances, fit.bias) / counts
    variance = float(mean_variances.sum())
    shares = mean_variances / variance if 0 < variance < inf else counts / counts.sum()
    skewnesses = [level.shape().skewness for level in hierarchy.levels]
    # A variance that rests on a bound, or on one rare call, may be off by all of itself.
    variance_errors = np.minimum([level.variance_error() for level in hierarchy.levels], 1.0)
    analysis.df = float(1 / (shares**2 / (counts - 1)).sum())  # This is Satterthwaite's approximation.
    analysis.covariance = np.array([[(fit.variances / counts).sum()]])
    estimate = intervals.interval(
        hierarchy.sum_of_means,
        variance,
        analysis.df,
        rule.confidence_level,
        skew=float((shares**1.5 * skewnesses / np.sqrt(counts)).sum()),
        variance_of_variance=float(((shares * variance_errors) ** 2).sum()),
    )
    if estimate.stderr is not None:
        estimate = replace(estimate, stderr=sqrt(analysis.covariance[0, 0]), bias=fit.bias.size)
        estimate = intervals.with_bias_allowance(estimate, fit.bias.size)
        if not fit.bias.has_known_sign:
            estimate = intervals.with_bias_allowance(estimate, -fit.bias.size)
    analysis.estimates[ESTIMATE_NAME] = estimate


def _details(hierarchy: LevelHierarchy, fit: MultilevelFit, cost: Callable[[int], float]) -> JsonObject:
    """Return the table of the levels and their rates, for the result's ``details``.

    These rates are fitted to all the differences in use, whereas the interval goes by the last few.
    """
    differences = hierarchy.levels[1:]
    bounded = {level.number: variance for level, variance in zip(differences, fit.variances[1:], strict=True)}
    all_levels = hierarchy.skipped + hierarchy.levels
    means = np.array([level.mean() for level in differences])
    bias_decay = decay.fit_rate(means, np.sqrt(fit.variances / hierarchy.counts)[1:])
    variance_decay = levels.fit_variance_decay(differences)
    return {
        "levels": [_details_row(level, cost(level.number), bounded) for level in all_levels],
        "coarsest_level": hierarchy.levels[0].number,
        "finest_level": hierarchy.levels[-1].number,
        "bias_rate": bias_decay.rate if bias_decay else None,
        "variance_rate": variance_decay.rate if variance_decay else None,
        "cost_rate": hierarchy.cost_rate,
    }


def _details_row(level: LevelSummary, cost: float, bounded_variances: dict[int, float]) -> JsonObject:
    """Return one level's row of that table. A key with no prefix describes fine - coarse.

    The standard error comes from the level's variance in ``bounded_variances``, if it has one there.
    """
    shape = level.shape(levels.DIFFERENCE)
    return {
        "level": level.number,
        "n": level.n,
        "cost": cost,
        "mean": level.mean(levels.DIFFERENCE),
        "stderr": sqrt(bounded_variances.get(level.number, shape.variance) / level.n),
        "variance": shape.variance,
        "kurtosis": shape.kurtosis if shape.variance else None,
        "fine_mean": level.mean(levels.FINE),
        "fine_variance": level.variance(levels.FINE),
        "coarse_mean": level.mean(levels.COARSE) if level.number else None,
    }
