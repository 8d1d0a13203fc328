"""This module presents the two phases of a selection to the engine, as estimators.

The engine asks an estimator for one stage of sampling after another. ``EliminationEstimator`` answers with
the rounds of the elimination phase, and decides when they end. ``WinnerEstimator`` has a single stage, of
fresh replications of the selected scenario.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import inf
from typing import Any

import numpy as np

from distsim.compare.selection import allocation, elimination
from distsim.compare.selection.allocation import RemainingRows, TimeLimitProjection
from distsim.compare.selection.objective import SelectionObjective
from distsim.compare.selection.samplers import ScenarioSamplers
from distsim.compare.selection.state import SCHEMAS, BatchHistory, SelectionRound, SelectionState
from distsim.engine.analysis import Analysis
from distsim.engine.policies import AnalysisNeeds, FailurePolicy, IntrinsicLimit
from distsim.engine.rule import BUDGET_ROUNDING, StoppingRule
from distsim.engine.schema import INTEGER
from distsim.engine.stages import summary
from distsim.engine.stages.estimator import Estimator, StageSchemas
from distsim.engine.stages.evidence import Evidence
from distsim.engine.stages.stage import InterimAnalyses, RowCost, Stage
from distsim.engine.stages.summary import SummaryLayout
from distsim.engine.stopping import CONSTANT_STALL_LIMIT, STALL_LIMIT
from distsim.errors import Failure, InputError
from distsim.experiments.replications import design
from distsim.experiments.replications.design import ReplicationSetting, SobolPilotResult
from distsim.experiments.replications.estimator import SampleMeans
from distsim.models.outputs import Names, undefined_positions

EliminationEvidence = Evidence[SelectionRound, SelectionState]
# The setting's type is left open: the usual estimator reads it only on Sobol points, which `select` rejects.
_WinnerEvidence = Evidence[Any, SobolPilotResult]

_MAX_PROJECTED_COUNT = 1e15  # beyond any real run; it only keeps a projection finite


def latest_state(evidence: EliminationEvidence) -> SelectionState | None:
    """Return the state after the last finished round, or None during the first round."""
    return evidence.finished.results[-1] if evidence.finished.results else None


@dataclass(frozen=True)
class EliminationEstimator(Estimator[SelectionRound, SelectionState]):
    """The estimator of the elimination phase. Each round is a stage, whose result replaces the last state.

    The limits in its stopping rule are this phase's own: the winner's reserve has already been taken off.
    """

    samplers: ScenarioSamplers
    labels: Sequence[str]
    objective: SelectionObjective
    indifference_zone: float | None  # the user's `within`
    time_limit: TimeLimitProjection  # it reads the clock, so a run with `seconds` is not reproducible

    intrinsic_limit = IntrinsicLimit(ends_by_itself=True)
    analysis_needs = AnalysisNeeds(batch_means=False)

    @property
    def failure_policy(self) -> FailurePolicy:
        # Never give up early: the first scenario may fail in every call, and the others in none.
        return self.samplers.estimator.failure_policy._replace(give_up_after=inf)

    def schemas(self) -> StageSchemas[SelectionRound, SelectionState]:
        return SCHEMAS

    def check(self, evidence: EliminationEvidence, rule: StoppingRule) -> None:
        """Reject a resume whose confidence or ``min_n`` contradicts the analyses that have been made."""
        state = latest_state(evidence)
        if state is None:
            return
        if state.confidence != rule.confidence:
            raise InputError(
                f"The stored selection compared its scenarios at a confidence of {state.confidence:g}. Keep "
                "that, or leave resume out to start a new one."
            )
        first_stage_size = state.first_stage_size or state.elimination_at
        if rule.min_n and rule.min_n > first_stage_size:
            raise InputError(
                f"The stored selection drops scenarios from {first_stage_size:,} replications on, "
                f"so min_n={rule.min_n:,} comes too late. Leave resume out to start a new one."
            )

    def layout(self, setting: SelectionRound, names: Names, rule: StoppingRule) -> SummaryLayout:
        undefined = undefined_positions(self.samplers.estimator.options.undefined, names)
        leaf = summary.leaf_size_for(len(names))
        return SummaryLayout(len(names), batch_size=setting.batch_size, leaf_size=leaf, undefined=undefined)

    def results_after_stage(self, evidence: EliminationEvidence, rule: StoppingRule) -> tuple[SelectionState]:
        """Make the interim analysis of the round that has just ended, and keep only the new state."""
        sample = evidence.sample
        assert sample is not None and sample.summary.batches is not None
        scenario_count = len(sample.setting.scenarios)
        batches = BatchHistory.from_round(sample.summary.batches, sample.layout, scenario_count)
        state = latest_state(evidence) or elimination.initial_state(batches, self.objective, rule.confidence)
        return (elimination.analyze_round(state, sample.setting, batches, self.objective),)

    def with_run_index(self, failure: Failure, setting: SelectionRound, rows_before: int) -> Failure:
        """Name the failure's scenario, and give its index among that scenario's replications."""
        (scenario,), (index,) = setting.locate(np.array([failure.index]))
        error = f"{failure.error} (in the scenario {self.labels[scenario]})"
        return replace(failure, index=int(index), error=error)

    def estimate(self, evidence: EliminationEvidence, rule: StoppingRule) -> Analysis:
        """Report only the work. The plan makes the final choice from the state."""
        return Analysis(n=evidence.successes, cost=evidence.cost)

    def has_ended(self, state: SelectionState, evidence: EliminationEvidence, rule: StoppingRule) -> bool:
        """Return whether the phase is over, for some other reason than a limit."""
        if not rule.has_limit and state.n >= STALL_LIMIT and state.is_nonlinear.any():
            # A survivor that lies on a discontinuity of a derived objective would never be decided. With a
            # limit, the user has said how long to wait.
            return True
        if state.first_stage_size is None:
            return False
        if state.sample_best is None:  # every call has failed, or the objective has long been undefined
            return not evidence.successes or evidence.finished.rows >= CONSTANT_STALL_LIMIT
        if self.indifference_zone is None:
            return len(state.survivors) == 1
        return bool(state.upper_bounds.max() <= self.indifference_zone)

    def remaining_rows(self, evidence: EliminationEvidence, rule: StoppingRule) -> RemainingRows:
        """Return the replications that the tightest of the limits still allows."""
        rows_done = evidence.finished.rows
        by_limit = [RemainingRows((rule.n or inf) - rows_done)]
        if rule.budget and self.samplers.cost_output is None:
            by_limit.append(RemainingRows(int(rule.budget * BUDGET_ROUNDING) - rows_done, limit="budget"))
        elif rule.budget:
            state = latest_state(evidence)
            budget_left = max(rule.budget - evidence.cost, 0.0)
            rows = budget_left / self._cost_per_replication(state) if state else 0.0
            by_limit.append(RemainingRows(rows, is_exact=False, limit="budget"))
        if rule.seconds:
            rows = self.time_limit.rows_left(rows_done) or 0.0
            by_limit.append(RemainingRows(rows, is_exact=False, limit="seconds"))
        return min(by_limit, key=lambda remaining: remaining.for_one_round)

    def _cost_per_replication(self, state: SelectionState) -> float:
        """Return the mean cost of a survivor's replication. The engine rejects costs that stay at 0."""
        assert self.samplers.cost_output is not None
        costs = state.history.sums[self.samplers.output_names.index(self.samplers.cost_output)]
        return max(float(costs.sum()), np.finfo(float).tiny) / (len(costs) * state.n)

    def next_stage(self, evidence: EliminationEvidence, rule: StoppingRule) -> Stage[SelectionRound] | None:
        """Return the next round, or None if the phase has ended or the limits leave no room for one."""
        state = latest_state(evidence)
        remaining = self.remaining_rows(evidence, rule)
        if state is None:
            has_indifference_zone = self.indifference_zone is not None
            round_ = allocation.first_round(self.samplers, remaining, rule.min_n, has_indifference_zone)
        elif self.has_ended(state, evidence, rule):
            return None
        else:
            round_ = self._later_round(state, remaining, rule)
        rows = round_.rows_per_scenario * len(round_.scenarios)
        if not rows:
            return None
        rows_allowed_later = remaining.rows - rows if remaining.rows else inf  # 0 means not yet projected
        rows_later = max(min(self._projected_rows(state, round_.stop), rows_allowed_later), 0.0)
        cost = RowCost(output=self.samplers.cost_output)
        return Stage(round_, rows, cost, InterimAnalyses.NEVER, later_cost=rows_later)

    def _later_round(
        self, state: SelectionState, remaining: RemainingRows, rule: StoppingRule
    ) -> SelectionRound:
        """Return the next scheduled round, cut down to fit the limits. It may be empty."""
        round_ = allocation.scheduled_round(state, self.samplers)
        if rule.seconds and self.time_limit.rows_left(int(state.estimates.n.sum())) is None:
            return round_._replace(stop=state.n + round_.batch_size)  # one batch, to measure the pace
        if state.first_stage_size is None:
            return allocation.continue_first_stage(round_, remaining, may_end_early=not rule.min_n)
        if self.indifference_zone is None:
            round_ = allocation.keep_affordable(round_, state.estimates.value, remaining)
        return allocation.shorten_to_fit(round_, remaining)

    def _projected_rows(self, state: SelectionState | None, count: int) -> float:
        """Project the replications that the survivors need in all, beyond ``count`` each.

        A survivor is decided when the half-width of its difference from the sample best has shrunk to its gap
        from that scenario plus the indifference zone. Half-widths shrink like 1 / sqrt(n).
        """
        if self.indifference_zone is None:
            return inf
        if state is None:
            return count * len(self.labels)
        best = state.sample_best
        if best is None or not np.isfinite(state.upper_bounds).all():
            return count * len(state.survivors)
        gaps = state.estimates.value[best] - state.estimates.value[state.survivors]
        with np.errstate(over="ignore"):
            excess = (state.upper_bounds + gaps) / (self.indifference_zone + gaps)
            needed = np.minimum(state.n * excess**2, _MAX_PROJECTED_COUNT)
        needed[needed.argmin()] = needed.max()  # the sample best is sampled to the end
        return float(np.maximum(needed - count, 0.0).sum())


@dataclass(frozen=True)
class WinnerEstimator(Estimator[int, SobolPilotResult]):
    """The experiment's usual estimator, with the winner's scenario number as the setting of its one stage."""

    inner: SampleMeans
    scenario: int
    label: str

    # `select` rejects seeds and Sobol points, so only these two policies can differ from the defaults.
    @property
    def analysis_needs(self) -> AnalysisNeeds:
        return self.inner.analysis_needs

    @property
    def failure_policy(self) -> FailurePolicy:
        return self.inner.failure_policy

    def schemas(self) -> StageSchemas[int, SobolPilotResult]:
        """Store the stage, so that the run can be analysed after a resume that does not start it again."""
        return StageSchemas(INTEGER, design.SCHEMAS.result)

    def next_stage(self, evidence: _WinnerEvidence, rule: StoppingRule) -> Stage[int]:
        stage: Stage[Any] = self.inner.next_stage(evidence, rule)
        return stage._replace(setting=self.scenario)

    def layout(self, setting: int, names: Names, rule: StoppingRule) -> SummaryLayout:
        return self.inner.layout(ReplicationSetting(), names, rule)

    def with_run_index(self, failure: Failure, setting: int, rows_before: int) -> Failure:
        return replace(failure, error=f"{failure.error} (in the winner, {self.label})")

    def estimate(self, evidence: _WinnerEvidence, rule: StoppingRule) -> Analysis:
        return self.inner.estimate(evidence, rule)
