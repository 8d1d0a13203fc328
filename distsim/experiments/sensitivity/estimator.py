"""This module is the driver's side of a sensitivity analysis: it starts the rounds and reports the indices.

A round is one stage of randomized Sobol points. The estimates rest on the largest round so far, together with
any later rounds that added randomizations to it. The last analysis of a small run rests on all its rounds.
"""

from dataclasses import dataclass, field
from functools import cached_property, partial
from math import inf, isnan

import numpy as np

from distsim._types import JsonObject
from distsim.engine import stopping
from distsim.engine.analysis import Analysis
from distsim.engine.failures import FailureLog
from distsim.engine.policies import PlanDependsOn, SequentialPolicy, WorkUnit
from distsim.engine.rule import StoppingRule
from distsim.engine.stages.estimator import Estimator, StageSchemas
from distsim.engine.stages.evidence import Evidence, StageSample
from distsim.engine.stages.stage import InterimAnalyses, RowCost, Stage
from distsim.engine.stages.summary import SummaryLayout, successful_rows
from distsim.errors import InputError
from distsim.experiments.sensitivity import constants, cross_fit, design, planner
from distsim.experiments.sensitivity.design import PickFreezeDesign, SensitivityRound, SensitivityState
from distsim.experiments.sensitivity.indices import OutputSensitivity, estimate_indices, index_names
from distsim.experiments.sensitivity.products import NOISE, SQUARED_CHANGE
from distsim.experiments.sensitivity.surrogate import TrainingData
from distsim.experiments.shared.uncertain import (
    failed_inputs,
    kept_calls,
    rare_inputs,
    reporting,
    round_summary,
    rounds,
)
from distsim.experiments.shared.uncertain.reporting import ErrorContributions
from distsim.experiments.shared.uncertain.round_summary import RoundSummary
from distsim.experiments.shared.uncertain.rounds import MIN_RANDOMIZATIONS
from distsim.inputs import curves
from distsim.models.outputs import Names
from distsim.stats import Array

_MAX_ESTIMATES = 100_000  # bounds the width of a row, at as many numbers as one call of a model may return

SensitivityEvidence = Evidence[SensitivityRound, SensitivityState]
_ByOutput = dict[str, OutputSensitivity]


@dataclass(frozen=True)
class SobolIndices(Estimator[SensitivityRound, SensitivityState]):
    """The estimator of every output's first-order and total indices, and of its noise's share."""

    design: PickFreezeDesign
    are_outputs_named: bool  # whether the user chose the outputs, in which case each must vary
    is_vectorized: bool
    # The last state's indices, which its analysis, the next plan and the final analysis all need.
    _cache: list[tuple[SensitivityState, StoppingRule, _ByOutput]] = field(default_factory=list)

    plan_depends_on = PlanDependsOn.REQUIRED_LIMITS

    @property
    def work_unit(self) -> WorkUnit:
        return rounds.work_unit(calls=self.design.calls_per_row())

    @property
    def sequential_policy(self) -> SequentialPolicy:
        return SequentialPolicy(min_n=planner.FIRST_ROUND_ROWS * self.design.calls_per_row())

    @cached_property
    def _rare_inputs(self) -> dict[str, float]:
        return rare_inputs.find(self.design.prior)

    def describe_skipping(self, failures: FailureLog) -> str:
        return failed_inputs.describe(failures, self.design.prior) or super().describe_skipping(failures)

    def review_skipping(self, analysis: Analysis, failures: FailureLog, rule: StoppingRule) -> None:
        failed_inputs.block_stop(analysis, failures, self.design.prior, rule)

    def check(self, evidence: SensitivityEvidence, rule: StoppingRule) -> None:
        calls = self.design.calls_per_row()
        purpose = f"the fewest rows that give an interval, {MIN_RANDOMIZATIONS} of {calls} calls,"
        rounds.check_budget_covers(MIN_RANDOMIZATIONS * calls, rule, self, purpose)

    def layout(self, setting: SensitivityRound, names: Names, rule: StoppingRule) -> SummaryLayout:
        """Check the number of indices and the names of the targets, and return what to keep of the rows."""
        count = len(names) * self.design.statistic_count
        if count > _MAX_ESTIMATES:
            raise InputError(
                f"{len(names):,} outputs and {len(self.design.groups):,} inputs make about {count:,} "
                f"indices, and the limit is {_MAX_ESTIMATES:,}. Choose fewer outputs with of=[...], or use "
                "groups."
            )
        estimate_names = (name for j in range(len(names)) for name in index_names(self.design, names, j))
        rule.resolve_targets((), estimate_names)  # raises for an unknown target
        width = self.design.row_width(setting, len(names))
        return round_summary.layout(width, len(names), setting.randomizations, (SQUARED_CHANGE, NOISE))

    def schemas(self) -> StageSchemas[SensitivityRound, SensitivityState]:
        return design.SCHEMAS

    def next_stage(self, evidence: SensitivityEvidence, rule: StoppingRule) -> Stage[SensitivityRound] | None:
        """Return the next round, or None if the limits allow no useful one."""
        round_: SensitivityRound | None
        if state := self._current_state(evidence):
            excess = inf  # the largest ratio of a half-width to its tolerance
            if rule.sequential:
                verdict = stopping.check_tolerance(rule, self.estimate(evidence, rule))
                excess = inf if verdict.stop_blocker else verdict.tolerance_ratio
            round_ = planner.next_round(self.design, state, evidence.cost, excess, rule, self)
        elif evidence.finished.stages:
            return None  # failures left the first round without rows
        else:
            round_ = planner.first_round(self.design, rule, self)
        if round_ is None:
            return None
        least_calls = MIN_RANDOMIZATIONS * self.design.calls_per_row()
        round_ = round_._replace(
            number=evidence.finished.stages,
            first_call=int(evidence.cost),
            may_keep_calls=kept_calls.is_small_run(least_calls, self.design.prior.dimension, rule, self),
        )
        cost = RowCost(self.design.calls_per_row(round_.replicates))
        return Stage(round_, round_.rows, cost, InterimAnalyses.NEVER)

    def results_after_stage(
        self, evidence: SensitivityEvidence, rule: StoppingRule
    ) -> tuple[SensitivityState, ...]:
        """Return the one state that is kept, which the finished round extends or replaces."""
        sample, earlier = evidence.sample, evidence.finished.results
        if sample is None or (summary := self._summarize(sample)) is None:
            return earlier
        kept = earlier[0].kept if earlier else ()
        if self.design.keeps_calls(sample.setting, len(sample.names)):
            kept += (kept_calls.read(sample, sample.setting.replicates, *self.design.kept_counts),)
        if sample.setting.is_extension:
            return (earlier[0]._replace(summary=earlier[0].summary.extended_by(summary), kept=kept),)
        rounding = self._rounding_bounds(evidence)
        return (SensitivityState(sample.setting, summary, self._training_data(sample), rounding, kept),)

    def _rounding_bounds(self, evidence: SensitivityEvidence) -> Array | None:
        """Return each output's largest change that counts as rounding error, which the first round fixes."""
        sample, earlier = evidence.sample, evidence.finished.results
        if earlier:
            return earlier[0].rounding
        assert sample is not None and sample.raw_rows is not None  # the first round fits in a leaf
        rows = successful_rows(sample.raw_rows)
        statistics = rows.reshape(-1, len(sample.names), rows.shape[1])
        return constants.rounding_bounds(statistics, partial(self._training_data, sample), self.design.basis)

    def _summarize(self, sample: StageSample[SensitivityRound]) -> RoundSummary | None:
        """Return the summary of a round without its training data, or None if it has too few rows."""
        # The statistics are squares of the output, so it is the inputs' squares whose tails matter.
        expects_heavy_tail = self.design.prior.has_heavy_tail(power=2)
        summary = round_summary.summarize(sample, sample.setting.is_extension, expects_heavy_tail)
        return summary.select(slice(self.design.statistic_count)) if summary else None

    def _training_data(self, sample: StageSample[SensitivityRound]) -> TrainingData | None:
        """Return the training data in this round's rows, or None if they have none."""
        if sample.raw_rows is None or not self.design.has_training_data(sample.setting, len(sample.names)):
            return None
        rows = successful_rows(sample.raw_rows)
        training = rows.reshape(-1, len(sample.names), rows.shape[1])
        training = training[self.design.statistic_count : self.design.width_with_training]
        changes, uniforms = np.split(training, [len(self.design.groups) + 1])
        a, b = np.split(uniforms[:, 0], 2)  # every output has the same uniforms
        return TrainingData.from_first_rows(a, b, changes)

    def _current_state(self, evidence: SensitivityEvidence) -> SensitivityState | None:
        """Return the state to estimate from. An unfinished round counts once it has outgrown the last."""
        finished = evidence.finished.results[0] if evidence.finished.results else None
        sample = evidence.sample
        if sample is None or sample.setting.is_extension:
            return finished
        if summary := self._summarize(sample):
            unfinished = SensitivityState(sample.setting, summary, rounding=self._rounding_bounds(evidence))
            if finished is None or self._call_count(unfinished) > self._call_count(finished):
                return unfinished
        return finished

    def _call_count(self, state: SensitivityState) -> int:
        return state.summary.rows * self.design.calls_per_row(state.round.replicates)

    def _cross_fitted(self, state: SensitivityState) -> SensitivityState:
        """Return the state with the summary of all the kept rows, if they are most and a surrogate helps."""
        calls = sum(len(round_.pools) * self.design.calls_per_row(round_.variant) for round_ in state.kept)
        if calls < self._call_count(state):
            return state
        fitted = cross_fit.summarize(self.design, state.kept, self.is_vectorized)
        if fitted is None:
            return state
        summary, surrogate = fitted
        summary = summary._replace(tail_index=state.summary.tail_index)
        return state._replace(round=state.round._replace(surrogate=surrogate), summary=summary)

    def _indices(self, outputs: Names, state: SensitivityState, rule: StoppingRule) -> _ByOutput:
        """Return each output's indices, and compute them only if the state or the rule has changed."""
        for last_state, last_rule, by_output in self._cache:
            if last_state is state and last_rule == rule:
                return by_output
        by_output = {
            outputs[j]: estimate_indices(self.design, state.summary, j, has_varied, 0.0, rule)
            for j, has_varied in enumerate(state.has_varied.tolist())
        }
        self._cache[:] = [(state, rule, by_output)]
        return by_output

    def estimate(self, evidence: SensitivityEvidence, rule: StoppingRule) -> Analysis:
        """Return the indices of all the outputs. Those of the outputs that varied are the default targets."""
        outputs, state = evidence.names, self._current_state(evidence)
        if outputs is None or state is None:
            return reporting.empty_analysis(evidence.cost, evidence.finished.stages)
        is_at_limit = rounds.has_ended_at_limit(evidence.stop_reason)
        if is_at_limit:
            state = self._cross_fitted(state)
        analysis = Analysis(cost=evidence.cost)
        by_output = self._indices(outputs, state, rule)
        if is_at_limit:  # the allowance for steps never affects which calls a run makes
            by_output = by_output | {
                name: estimate_indices(self.design, state.summary, j, True, squared_step, rule)
                for j, name in enumerate(outputs)
                if by_output[name].has_varied and (squared_step := state.squared_step(j))
            }
        contributions: dict[str, ErrorContributions] = {}
        varying: list[str] = []
        for j, indices in enumerate(by_output.values()):
            names = index_names(self.design, outputs, j)
            analysis.estimates.update(zip(names, indices.estimates, strict=True))
            contributions.update(zip(names, map(ErrorContributions, indices.errors), strict=True))
            if indices.has_varied:
                varying += names
        analysis.targets = rule.resolve_targets(tuple(varying or analysis.estimates), analysis.estimates)
        reporting.add_error_structure(analysis, contributions, rule, evidence.paired)
        draws = 2 * state.summary.rows  # at A and B
        rare_inputs.block_stop(analysis, self._rare_inputs, lambda _: draws)
        _report_unresolved_variances(analysis, by_output)
        self._report_constant_outputs(analysis, by_output, evidence.stop_reason, rule)
        analysis.special.one_signed = set(analysis.targets)
        reporting.mark_negligible(analysis, analysis.targets, 1.0, rule)
        if evidence.stop_reason:
            analysis.warnings += _heavy_tail_warnings(by_output)
            analysis.warnings += rare_inputs.small_run_warnings(self._rare_inputs, lambda _: draws)
            analysis.warnings += rounds.unspent_warnings(evidence, rule, self)
            analysis.details |= self._details(state, by_output)
        return analysis

    def _report_constant_outputs(
        self, analysis: Analysis, by_output: _ByOutput, stop_reason: str | None, rule: StoppingRule
    ) -> None:
        """Report the outputs that did not vary with the inputs.

        That is an error if no output varied, or if the user named one that did not. Otherwise it is a
        warning, as it is if only some entries of a named curve are constant.
        """
        constant = [name for name, indices in by_output.items() if not indices.has_varied]
        if not constant:
            return
        finding = (
            f"The output {curves.abbreviated_list(constant)} did not vary with the inputs in "
            f"{analysis.cost:,.0f} calls"
        )
        if any(by_output[name].variance.value for name in constant):
            finding += ", beyond rounding error"
        if_rare = "If it changes only rarely, raise min_n."
        was_named = self.are_outputs_named and not all(map(curves.parse_entry, constant))
        if len(constant) == len(by_output) or was_named:
            advice = "Check that the model uses its inputs, or choose another output with of=[...]."
            message = f"{finding}, so it has no variance to share out. {advice} {if_rare}"
            reporting.report_constant(analysis, message, stop_reason, self.min_count(rule))
        else:
            analysis.warnings.append(
                f"{finding}, so it has no indices. Choose the others with of=[...]. {if_rare}"
            )

    def _details(self, state: SensitivityState, by_output: _ByOutput) -> JsonObject:
        """Return the keys of ``result.details`` that docs/details.md lists for this experiment."""
        surrogate = state.round.surrogate
        return {
            "groups": {name: list(members) for name, members in self.design.groups.items()},
            "outputs": {
                name: {"variance": indices.variance.value, "noise_variance": indices.noise_variance}
                for name, indices in by_output.items()
            },
            "rows": state.summary.rows,
            "sets": state.summary.randomizations,
            "calls_per_point": 2 * state.round.replicates or 1,
            "surrogate_terms": len(surrogate.coefficients) if surrogate else 0,
        }


def _report_unresolved_variances(analysis: Analysis, by_output: _ByOutput) -> None:
    """Report the outputs that varied, but whose mean's variance cannot yet be told from 0.

    Their indices have no value. That forbids a stop if one of them is a target, and is a warning otherwise.
    """
    varying = (name for name, indices in by_output.items() if indices.has_varied)
    unresolved = [name for name in varying if by_output[name].estimates[0].value is None]
    if not unresolved:
        return
    message = (
        f"The variance that the inputs cause in the mean of {curves.abbreviated_list(unresolved)} cannot be "
        "told from zero, so it has no indices. If noise or rare values hide it, allow more work. If the "
        "inputs change only its spread, return a measure of that, such as its square."
    )
    if any(analysis.estimates[name].value is None for name in analysis.targets):
        analysis.block_stop(message)
    else:
        analysis.warnings.append(message)


def _heavy_tail_warnings(by_output: _ByOutput) -> list[str]:
    """Return a warning if an output may have no fourth moment, which the interval of a variance needs."""
    # An output's tail index is twice that of its square.
    heavy = {
        name: 2 * indices.tail_index
        for name, indices in by_output.items()
        if indices.has_varied and not isnan(indices.tail_index)
    }
    if not heavy:
        return []
    return [
        f"{curves.abbreviated_list(heavy)} has a heavy tail, of index about {min(heavy.values()):.1f}. Below "
        "4, a few rare values rule its variance, so the intervals may miss by far; below 2, it has none. "
        "Return its logarithm, or cap it at the most that is possible."
    ]
