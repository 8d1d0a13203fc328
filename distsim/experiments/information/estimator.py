"""This module is the driver's side of the value of information: it starts the rounds and reports the results.

Each subset of inputs to be learnt needs rounds of nested simulation, which are planned several at a time.
Each round is one stage. After the last round of a plan, the results so far decide the next plan.
"""

from dataclasses import dataclass, field
from functools import cached_property

from distsim.engine.analysis import Analysis
from distsim.engine.failures import FailureLog
from distsim.engine.policies import PlanDependsOn, SequentialPolicy, WorkUnit
from distsim.engine.rule import StoppingRule
from distsim.engine.stages.estimator import Estimator, StageSchemas
from distsim.engine.stages.evidence import Evidence
from distsim.engine.stages.stage import InterimAnalyses, RowCost, Stage
from distsim.engine.stages.summary import SummaryLayout
from distsim.experiments.information import planner, schedule
from distsim.experiments.information.bounds import BoundsCache
from distsim.experiments.information.design import RoundPlan, plan_cost
from distsim.experiments.information.findings import EvppiFindings, benefit_names
from distsim.experiments.information.regrets import BENEFIT, STATISTIC_COUNT, UPPER
from distsim.experiments.information.state import SCHEMAS, EvppiState
from distsim.experiments.information.subsets import ALL_INPUTS, InputSubsets
from distsim.experiments.shared.uncertain import (
    failed_inputs,
    kept_calls,
    rare_inputs,
    reporting,
    round_summary,
    rounds,
)
from distsim.models.outputs import Names
from distsim.sampling.distributions import EmpiricalDistribution

InformationEvidence = Evidence[RoundPlan, EvppiState]


@dataclass(frozen=True)
class EvppiEstimator(Estimator[RoundPlan, EvppiState]):
    """The estimator of EVPI, of each group's EVPPI, and of each option's mean net benefit."""

    subsets: InputSubsets
    table: EmpiricalDistribution | None  # the inputs, if the user gave them as a table of draws
    notes: tuple[str, ...]  # warnings about that table
    _cache: BoundsCache = field(default_factory=BoundsCache)  # saves time, and changes no result

    plan_depends_on = PlanDependsOn.REQUIRED_LIMITS

    @property
    def work_unit(self) -> WorkUnit:
        return rounds.work_unit(calls=len(self.subsets))

    @cached_property
    def sequential_policy(self) -> SequentialPolicy:
        return SequentialPolicy(min_n=plan_cost(planner.initial_plan(self.subsets)))

    @cached_property
    def _rare_inputs(self) -> dict[str, float]:
        return rare_inputs.find(self.subsets.prior)

    @cached_property
    def _least_calls(self) -> int:
        return plan_cost(planner.initial_plan(self.subsets, doublings=0))

    def describe_skipping(self, failures: FailureLog) -> str:
        return failed_inputs.describe(failures, self.subsets.prior) or super().describe_skipping(failures)

    def review_skipping(self, analysis: Analysis, failures: FailureLog, rule: StoppingRule) -> None:
        failed_inputs.block_stop(analysis, failures, self.subsets.prior, rule)

    def check(self, evidence: InformationEvidence, rule: StoppingRule) -> None:
        purpose = f"the fewest points that give {len(self.subsets):,} interval(s)"
        rounds.check_budget_covers(self._least_calls, rule, self, purpose)

    def layout(self, setting: RoundPlan, names: Names, rule: StoppingRule) -> SummaryLayout:
        """Check the decision's options and the targets' names, and return what to keep of the rows."""
        rule.resolve_targets((), (*self.subsets.by_name, *benefit_names(names)))
        round_ = setting[0]
        monitored = (UPPER, BENEFIT) if round_.subsets == (ALL_INPUTS,) else ()
        statistics = STATISTIC_COUNT * len(round_.subsets)
        statistics += sum(round_.kept_counts(self.subsets.prior.dimension, len(names)))
        return round_summary.layout(statistics, len(names), round_.randomizations, monitored)

    def schemas(self) -> StageSchemas[RoundPlan, EvppiState]:
        return SCHEMAS

    def _state(self, evidence: InformationEvidence) -> EvppiState:
        """Return the state after the last finished round."""
        if evidence.finished.results:
            return evidence.finished.results[0]
        return EvppiState(by_subset=(None,) * len(self.subsets))

    def results_after_stage(
        self, evidence: InformationEvidence, rule: StoppingRule
    ) -> tuple[EvppiState, ...]:
        """Return the one state that is kept, with the finished round taken in and the rest of its plan."""
        assert evidence.stage is not None
        state = self._state(evidence).updated(evidence.sample, self.subsets, is_finished=True)
        round_, sample = evidence.stage.setting[0], evidence.sample
        if sample and any(counts := round_.kept_counts(self.subsets.prior.dimension, len(sample.names))):
            state = state._replace(kept=(*state.kept, kept_calls.read(sample, round_.subsets[0], *counts)))
        return (state._replace(pending=evidence.stage.setting[1:]),)

    def _findings(self, evidence: InformationEvidence, rule: StoppingRule) -> EvppiFindings | None:
        """Return the bounds so far, or None if EVPI has no rows, or if a finished plan left a subset none."""
        state = self._state(evidence).updated(evidence.sample, self.subsets, is_finished=False)
        if evidence.names is None or ALL_INPUTS not in state.summaries:
            return None
        state = state.without_rounding()
        summaries = state.summaries
        is_plan_finished = not (evidence.stage or state.pending)
        if is_plan_finished and len(summaries) < len(self.subsets):
            return None
        jumps = state.jumps()
        bounds = {k: self._cache.get(k, summary, jumps, rule) for k, summary in summaries.items()}
        return EvppiFindings(self.subsets, evidence.names, summaries, bounds, jumps, rule)

    def estimate(self, evidence: InformationEvidence, rule: StoppingRule) -> Analysis:
        """Return the estimates so far. Only the final analysis has the warnings and the details."""
        findings = self._findings(evidence, rule)
        if findings is None:
            return reporting.empty_analysis(evidence.cost, evidence.finished.stages)
        if rounds.has_ended_at_limit(evidence.stop_reason) and (kept := self._state(evidence).kept):
            findings = findings.cross_fitted(kept)
        return self._analysis(findings, evidence)

    def _analysis(self, findings: EvppiFindings, evidence: InformationEvidence) -> Analysis:
        """Return the analysis that these findings give."""
        analysis = Analysis(cost=evidence.cost)
        findings.add_estimates(analysis, evidence.paired)
        rare_inputs.block_stop(analysis, self._rare_inputs, lambda name: max(findings.draws_of(name)))
        if message := findings.constant_regrets_message():
            reporting.report_constant(analysis, message, evidence.stop_reason, self.min_count(findings.rule))
        else:
            findings.block_stop_if_worthless(analysis)
        if evidence.stop_reason:
            findings.add_warnings(analysis)
            analysis.warnings += rare_inputs.small_run_warnings(
                self._rare_inputs, lambda name: sum(findings.draws_of(name))
            )
            analysis.warnings += rounds.unspent_warnings(evidence, findings.rule, self)
            findings.add_details(analysis, self.table)
        return analysis

    def next_stage(self, evidence: InformationEvidence, rule: StoppingRule) -> Stage[RoundPlan] | None:
        """Return the next round, with the rest of its plan in its setting, or None if there is none."""
        plan = self._remaining_plan(evidence, rule)
        if not plan:
            return None
        is_small = kept_calls.is_small_run(self._least_calls, self.subsets.prior.dimension, rule, self)
        round_ = plan[0]._replace(
            number=evidence.finished.stages,
            first_call=int(evidence.cost),
            may_keep_calls=is_small and self.table is None,  # no polynomial fits the row numbers of a table
        )
        cost = RowCost(round_.loops.calls_per_row)
        return Stage((round_, *plan[1:]), round_.rows, cost, InterimAnalyses.NEVER, notes=self.notes)

    def _remaining_plan(self, evidence: InformationEvidence, rule: StoppingRule) -> RoundPlan:
        """Return the pending rounds if the next is affordable, or else a new plan, which may be empty."""
        remaining = rounds.remaining_budget(evidence.cost, rule, self)
        if not evidence.finished.stages:
            return schedule.first_plan(self.subsets, remaining)
        pending = self._state(evidence).pending
        if pending and pending[0].cost <= remaining:
            return pending
        findings = self._findings(evidence, rule)
        if findings is None or len(findings.summaries) < len(self.subsets):
            return ()
        return schedule.next_plan(findings, self._analysis(findings, evidence), self)
