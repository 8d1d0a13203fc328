"""What the engine asks of a nested run: its next stage, and what its stages say together."""

from dataclasses import dataclass, field

from distsim.engine.analysis import Analysis
from distsim.engine.policies import STEPS_PER_REPLICATION, FailurePolicy, OwnLimit, PlanDependsOn, WorkUnit
from distsim.engine.rule import Rule
from distsim.engine.stages.estimator import Estimator, Schemas
from distsim.engine.stages.evidence import Sample
from distsim.engine.stages.stage import Stage
from distsim.engine.stages.summary import Layout
from distsim.errors import InputError
from distsim.experiments.nested import (
    catalogue,
    checkpoint,
    details,
    fixed_split,
    interval,
    pooling,
    stage_estimate,
)
from distsim.experiments.nested.answer import Answer
from distsim.experiments.nested.catalogue import Catalogue, Wanted
from distsim.experiments.nested.design import Design, Method
from distsim.experiments.nested.errors import Findings
from distsim.experiments.nested.fixed_split import Size
from distsim.experiments.nested.schedule import ByKind, NestedEvidence, Result, Schedule, by_kind
from distsim.experiments.nested.tails import interval as tail_interval
from distsim.experiments.nested.tails import measures
from distsim.experiments.nested.tails import stage_estimate as tail_estimate
from distsim.experiments.nested.tails.ladder import Orders
from distsim.experiments.nested.tails.schedule import LEAST_BUDGET
from distsim.models.outputs import Names
from distsim.sampling.distributions import InputDistribution


@dataclass(frozen=True)
class NestedEstimator(Estimator[Design, Result]):
    method: Method
    outer: InputDistribution
    m: Size
    t: Size
    wanted: Wanted
    ladders: Orders | None  # None unless there are tails, and the options leave the efforts free
    _catalogues: dict[Names, Catalogue] = field(default_factory=dict)  # only to save time

    failure_policy = FailurePolicy(
        cure_for_missing="Return a number from every inner run, or choose the other outputs with "
        "outputs=[...]."
    )

    def _catalogue(self, names: Names) -> Catalogue:
        if names not in self._catalogues:
            self._catalogues[names] = catalogue.of(self.wanted, names)
        return self._catalogues[names]

    @property
    def _chooses_split(self) -> bool:
        return self.m is None and self.t is None

    @property
    def _passes_over_table(self) -> bool:
        return self.method.point_rule == "auto" and bool(self.outer.rows)

    @property
    def work_unit(self) -> WorkUnit:
        return WorkUnit(
            "outer points",
            is_bought_by_budget=self._chooses_split,
            cost_per_replication=STEPS_PER_REPLICATION,
        )

    @property
    def own_limit(self) -> OwnLimit:
        has_fixed_points = self.m is not None or (self._passes_over_table and not self._chooses_split)
        return OwnLimit(ends_by_itself=has_fixed_points)

    @property
    def plan_depends_on(self) -> PlanDependsOn:
        if self._chooses_split:
            return PlanDependsOn.REQUIRED_LIMITS
        has_independent_points = self.method.point_rule in ("auto", "iid") and not self._passes_over_table
        has_fixed_sizes = isinstance(self.t, int) and isinstance(self.m, int | None)
        return PlanDependsOn.NOTHING if has_independent_points and has_fixed_sizes else PlanDependsOn.LIMITS

    def schemas(self) -> Schemas[Design, Result]:
        return checkpoint.SCHEMAS

    def check(self, evidence: NestedEvidence, rule: Rule) -> None:
        split = fixed_split.resolve(self.m, self.t, rule.budget)
        designs = [stage.design for stage in evidence.finished.results]
        if evidence.stage:
            designs.append(evidence.stage.setting)
        if self.wanted.has_levels and not self._has_ladders(evidence, rule):
            raise InputError(f"quantiles and shortfall need a budget of at least {LEAST_BUDGET:,}. Raise it.")
        if any(design.split != split for design in designs):
            raise InputError(
                "m or t depends on the budget, so this run cannot go on to another budget. Start a new run."
            )

    def _has_ladders(self, evidence: NestedEvidence, rule: Rule) -> bool:
        """A run goes on as it began."""
        if not self.ladders:
            return False
        if evidence.stage:
            return evidence.stage.setting.beside_ladders
        if evidence.finished.stages:
            return all(one.design.beside_ladders for one in evidence.finished.results)
        return rule.budget is None or rule.budget >= LEAST_BUDGET

    def next_stage(self, evidence: NestedEvidence, rule: Rule) -> Stage[Design] | None:
        listed = self._catalogue(evidence.names) if evidence.names else None
        schedule = Schedule(self.method, self.outer, evidence, rule, listed)
        if self.ladders and self._has_ladders(evidence, rule):
            return schedule.with_ladders(
                self.ladders, self.wanted.is_all_steps, lambda: self.estimate(evidence, rule)
            )
        return schedule.without_ladders(fixed_split.resolve(self.m, self.t, rule.budget))

    def layout(self, setting: Design, names: Names, rule: Rule) -> Layout:
        listed = self._catalogue(names)
        rule.choose(listed.default_targets, listed.names)  # refuses an unknown target
        if setting.ladder:
            return measures.layout(setting, setting.ladder, listed)
        return stage_estimate.layout(setting, names, rule.joint, has_derived=bool(listed.derived))

    def stage_result(self, sample: Sample[Design]) -> Result | None:
        if sample.setting.ladder and self.ladders:
            return tail_estimate.of(sample, self._catalogue(sample.names), self.outer, self.ladders)
        if sample.setting.beside_ladders and self.wanted.is_all_steps:
            return None
        return stage_estimate.of(sample, self.method, self.outer)

    def estimate(self, evidence: NestedEvidence, rule: Rule) -> Analysis:
        analysis, names = Analysis(n=evidence.successes, cost=evidence.cost), evidence.names
        so_far = self.stage_result(evidence.sample) if evidence.sample else None
        uniform, ladders = by_kind(*evidence.finished.results, so_far)
        if not (uniform or ladders) or not names:
            if analysis.n:
                analysis.warnings.append(
                    "The run ended before its rule had all its points, so there is no estimate. Allow more."
                )
            return analysis
        listed, sources = self._catalogue(names), dict[str, Findings]()
        pooled = pooling.pool(uniform, self.method, self.outer) if uniform else None
        if pooled:
            of_means = interval.findings(names, uniform, pooled, listed.steps, rule.sequential)
            sources |= dict.fromkeys(names, of_means)
        if self._has_ladders(evidence, rule):
            sources |= dict.fromkeys(listed.tails, tail_interval.findings(listed, ladders, rule.sequential))
        answer = Answer(listed, sources, rule)
        answer.add_estimates(analysis)
        if evidence.paired:
            answer.add_pairing(analysis)
        if evidence.ending:
            answer.add_last(analysis)
            self._describe(analysis, names, ByKind(uniform, ladders), pooled)
            analysis.figures["response"] = details.response(evidence.previews, self.outer)
        return analysis

    def _describe(
        self, analysis: Analysis, names: Names, stages: ByKind, pooled: pooling.Pooled | None
    ) -> None:
        if pooled:
            details.add(analysis, names, stages.uniform, pooled, self.method, self.outer)
        if stages.ladders and self.ladders:
            details.add_tails(analysis, self._catalogue(names), stages.ladders, self.ladders, self.outer)
