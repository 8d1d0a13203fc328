"""This is the driver's side of a nested run, which connects the method to the engine.

The engine asks for the next stage, for the statistics to keep of its rows, and for the estimates so far.
Each question is passed on to the modules for uniform stages, where every outer point gets the same effort, or
to those in ``tails`` for adaptive stages, where points near a threshold get more.
"""

from bisect import bisect_left
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from itertools import compress
from math import floor

from distsim.engine import policies
from distsim.engine.analysis import Analysis
from distsim.engine.rule import StoppingRule
from distsim.engine.runner import RunContext
from distsim.engine.stages.estimator import Estimator, StageSchemas
from distsim.engine.stages.evidence import StageSample
from distsim.engine.stages.runner import StagedProcedure, StageRunner
from distsim.engine.stages.stage import Stage
from distsim.engine.stages.summary import SummaryLayout
from distsim.errors import InputError
from distsim.experiments.nested import (
    checkpoint,
    declared_bias,
    details,
    fixed_split,
    pooling,
    stage_estimate,
)
from distsim.experiments.nested.analysis import NestedAnalysisBuilder, NestedFindings
from distsim.experiments.nested.catalogue import NestedCatalogue, RequestedEstimates, build_catalogue
from distsim.experiments.nested.design import BiasAssumptions, NestedDesign, NestedMethod
from distsim.experiments.nested.effort_check import EffortCheck
from distsim.experiments.nested.schedule import NestedEvidence, NestedResult, NestedSchedule, split_by_kind
from distsim.experiments.nested.tails import columns as adaptive_columns
from distsim.experiments.nested.tails import pooling as adaptive_pooling
from distsim.experiments.nested.tails.schedule import MIN_ADAPTIVE_RUN_BUDGET
from distsim.experiments.nested.tails.stage_estimate import estimate_adaptive_stage
from distsim.models.outputs import Names
from distsim.sampling.distributions import InputDistribution

_MAX_BUDGET_BITS = 50  # the search for the least budget ends here, while a float still holds it exactly


@dataclass(frozen=True)
class NestedEstimator(Estimator[NestedDesign, NestedResult]):
    """The estimator of a nested run, which plans its stages and pools their results."""

    method: NestedMethod
    outer: InputDistribution
    m: fixed_split.SplitOption  # the user's outer points and inner effort; None lets the run choose
    t: fixed_split.SplitOption
    requested: RequestedEstimates
    tail_bias: BiasAssumptions | None  # None unless there are tails, and the options allow adaptive stages
    effort_check: EffortCheck | None = None
    seed: int | None = None  # the run's, with which the search for jumps makes the outer points again
    _catalogues: dict[Names, NestedCatalogue] = field(default_factory=dict)  # a cache, by the outputs' names

    failure_policy = policies.FailurePolicy(
        missing_output_advice="Return a number from every inner run, or choose the other outputs with "
        "outputs=[...]."
    )

    def _catalogue(self, names: Names) -> NestedCatalogue:
        if names not in self._catalogues:
            self._catalogues[names] = build_catalogue(self.requested, names)
        return self._catalogues[names]

    @property
    def _chooses_split(self) -> bool:
        return self.m is None and self.t is None

    @property
    def _passes_over_table(self) -> bool:
        return self.method.point_rule == "auto" and bool(self.outer.rows)

    @property
    def work_unit(self) -> policies.WorkUnit:
        """Count the work in outer points."""
        return policies.WorkUnit(
            "outer points",
            is_bought_by_budget=self._chooses_split,
            cost_per_replication=policies.STEPS_PER_REPLICATION,
        )

    @property
    def intrinsic_limit(self) -> policies.IntrinsicLimit:
        """Return whether the run ends without a limit: after m points, or after one pass over a table."""
        has_fixed_points = self.m is not None or (self._passes_over_table and not self._chooses_split)
        return policies.IntrinsicLimit(ends_by_itself=has_fixed_points)

    @property
    def plan_depends_on(self) -> policies.PlanDependsOn:
        """Return which of the run's limits its stages depend on."""
        if self._chooses_split:
            return policies.PlanDependsOn.REQUIRED_LIMITS
        has_independent_points = self.method.point_rule in ("auto", "iid") and not self._passes_over_table
        has_fixed_sizes = isinstance(self.t, int) and isinstance(self.m, int | None)
        if has_independent_points and has_fixed_sizes:
            return policies.PlanDependsOn.NOTHING
        return policies.PlanDependsOn.LIMITS

    def schemas(self) -> StageSchemas[NestedDesign, NestedResult]:
        return checkpoint.SCHEMAS

    def check(self, evidence: NestedEvidence, rule: StoppingRule) -> None:
        """Reject a budget that is too small for m and t, or that changes those of a resumed run."""
        with self._naming_least_budget(evidence, rule):
            split = fixed_split.resolve(self.m, self.t, rule.budget)
        designs = [stage.design for stage in evidence.finished.results]
        if evidence.stage:
            designs.append(evidence.stage.setting)
        if any(design.split != split for design in designs):
            raise InputError(
                "m or t depends on the budget, so this run cannot go on to another budget. Start a new run."
            )

    @contextmanager
    def _naming_least_budget(self, evidence: NestedEvidence, rule: StoppingRule) -> Iterator[None]:
        """Add the least budget that serves to an error from planning the first stage, if any budget would."""

        def can_start(budget: int) -> bool:
            try:
                self._plan_stage(evidence, replace(rule, budget=budget))
            except InputError:
                return False
            return True

        try:
            yield
        except InputError as error:
            if not rule.budget or evidence.finished.stages or evidence.stage:
                raise
            refused = floor(rule.budget)
            step = next((2**k for k in range(_MAX_BUDGET_BITS) if can_start(refused + 2**k)), None)
            if step is None:
                raise
            least = refused + bisect_left(range(step), True, lo=1, key=lambda more: can_start(refused + more))
            raise InputError(f"{error} The least budget that serves is {least:,}.") from error.__cause__

    def _has_adaptive_stages(self, evidence: NestedEvidence, rule: StoppingRule) -> bool:
        """Return whether the run samples its tails adaptively. A resumed run goes on as it began."""
        if not self.tail_bias:
            return False
        if evidence.stage:
            return evidence.stage.setting.tails_are_adaptive
        if evidence.finished.stages:
            return all(stage.design.tails_are_adaptive for stage in evidence.finished.results)
        return self.requested.has_quantiles or rule.budget is None or rule.budget >= MIN_ADAPTIVE_RUN_BUDGET

    def next_stage(self, evidence: NestedEvidence, rule: StoppingRule) -> Stage[NestedDesign] | None:
        """Return the next uniform or adaptive stage, or None if the run is over."""
        with self._naming_least_budget(evidence, rule):
            return self._plan_stage(evidence, rule)

    def _plan_stage(self, evidence: NestedEvidence, rule: StoppingRule) -> Stage[NestedDesign] | None:
        catalogue = self._catalogue(evidence.names) if evidence.names else None
        schedule = NestedSchedule(self.method, self.outer, evidence, rule, catalogue, self.requested)
        if self.tail_bias and self._has_adaptive_stages(evidence, rule):
            return schedule.next_stage_with_tails(self.tail_bias, lambda: self.estimate(evidence, rule))
        return schedule.next_uniform_stage(fixed_split.resolve(self.m, self.t, rule.budget))

    def layout(self, setting: NestedDesign, names: Names, rule: StoppingRule) -> SummaryLayout:
        """Check the targets' names, and return the statistics to keep of this stage's rows."""
        catalogue = self._catalogue(names)
        rule.resolve_targets(catalogue.default_targets, catalogue.names)  # rejects an unknown target
        if setting.refinement:
            return adaptive_columns.layout(setting, setting.refinement, catalogue)
        return stage_estimate.layout(setting, names, rule.joint, has_derived=bool(catalogue.derived))

    def stage_result(self, sample: StageSample[NestedDesign]) -> NestedResult | None:
        """Return a stage's estimates, or None if it has too few points or ran only to learn the names."""
        if sample.setting.refinement and self.tail_bias:
            return estimate_adaptive_stage(sample, self._catalogue(sample.names), self.outer, self.tail_bias)
        if sample.setting.tails_are_adaptive and self.requested.is_all_steps:
            return None
        return stage_estimate.estimate_stage(sample, self.method, self.outer, self.seed)

    def estimate(self, evidence: NestedEvidence, rule: StoppingRule) -> Analysis:
        """Pool the finished stages and the one in progress into an analysis."""
        analysis = Analysis(n=evidence.successes, cost=evidence.cost)
        names = evidence.names
        # An analysis that only shows progress decides nothing, so it skips the checks that take time.
        is_checked = bool(evidence.stop_reason or rule.sequential or evidence.paired)
        estimator = self if is_checked else replace(self, seed=None)
        in_progress = estimator.stage_result(evidence.sample) if evidence.sample else None
        uniform, adaptive = split_by_kind(*evidence.finished.results, in_progress)
        if not (uniform or adaptive) or not names:
            if analysis.n:
                analysis.warnings.append(
                    "The run ended before its rule had all its points, so there is no estimate. Allow more."
                )
            return analysis

        catalogue = self._catalogue(names)
        findings: dict[str, NestedFindings] = {}
        pooled = pooling.pool_means(uniform, self.method, self.outer) if uniform else None
        if pooled:
            of_means = pooling.findings(names, pooled, catalogue.steps, rule.sequential)
            findings |= dict.fromkeys(names, of_means)
        if self._has_adaptive_stages(evidence, rule):  # these replace the uniform stages' means of steps
            of_tails = adaptive_pooling.findings(catalogue, adaptive, rule.sequential)
            findings |= dict.fromkeys(catalogue.tails, of_tails)

        builder = NestedAnalysisBuilder(catalogue, findings, rule)
        builder.add_estimates(analysis)
        if pooled and pooled.has_undeclared_bias.any():
            _block_for_undeclared_bias(analysis, catalogue, names, pooled)
        if self.effort_check and is_checked:
            self.effort_check.review(analysis, catalogue, uniform, adaptive)
        if evidence.paired:
            builder.add_pairing(analysis)
        if evidence.stop_reason:
            builder.add_bands_and_warnings(analysis)
            formulas = (*self.requested.transforms.items(), *self.requested.derived.items())
            analysis.formula_arguments = {name: formula.names for name, formula in formulas}
            if pooled:
                details.add_uniform(analysis, names, pooled, self.method, self.outer)
            if adaptive and self.tail_bias:
                details.add_adaptive(analysis, catalogue, adaptive, self.tail_bias, self.outer)
            analysis.figures["response"] = details.response_plot_data(evidence.previews, self.outer)
        return analysis


def _block_for_undeclared_bias(
    analysis: Analysis, catalogue: NestedCatalogue, names: Names, pooled: pooling.PooledMeans
) -> None:
    """Forbid a stop on precision if a target rests on a mean that is biased, although declared unbiased."""
    biased = set(compress(names, pooled.has_undeclared_bias))
    if name := next((x for x in catalogue.underlying(analysis.targets) if x in biased), None):
        # The planner does not lengthen the runs for this bias, so more work is no cure.
        warning = declared_bias.warning(name, names.index(name), pooled.stages)
        analysis.block_stop(warning, is_permanent=True)


@dataclass(frozen=True)
class NestedProcedure(StagedProcedure[NestedDesign, NestedResult]):
    """The sampler and the estimator of a nested run. The estimator learns the seed when a run begins."""

    estimator: NestedEstimator

    def runner(self, context: RunContext) -> StageRunner[NestedDesign, NestedResult]:
        return StageRunner(self.sampler, replace(self.estimator, seed=context.seed), context)
