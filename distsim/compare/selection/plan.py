"""This module runs the two phases of a selection: elimination, and then a fresh estimate of the winner."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import inf
from typing import Any

from distsim.compare.selection import allocation
from distsim.compare.selection.allocation import TimeLimitProjection, WorkSpent
from distsim.compare.selection.estimators import EliminationEstimator, WinnerEstimator, latest_state
from distsim.compare.selection.outcome import SelectionProblem, build_outcome
from distsim.compare.selection.samplers import EliminationSampler, ScenarioSamplers, WinnerSampler
from distsim.compare.selection.state import SelectionState
from distsim.engine.analysis import Analysis
from distsim.engine.policies import MIN_N
from distsim.engine.runner import Conclusion, RunContext
from distsim.engine.schema import PlainData
from distsim.engine.stages.runner import StageRunner
from distsim.engine.tasks import AnySampler
from distsim.errors import InputError
from distsim.experiments.replications.design import SobolPilotResult
from distsim.results import text
from distsim.running.metadata import RunMetadata
from distsim.running.plan import ExecutionPlan, PlanMember, PlanOutcome, PlanStatus
from distsim.running.record import SEED_BITS
from distsim.sampling.streams import child_seed
from distsim.stats.intervals import Estimate

_PhaseRunner = StageRunner[Any, Any]  # the two phases have different types of setting and result


def _work_spent(*runners: _PhaseRunner) -> WorkSpent:
    """Add up the replications and the cost of these runners."""
    evidences = [runner.evidence() for runner in runners]
    failures = sum(runner.failures.count for runner in runners)
    successes = sum(evidence.successes for evidence in evidences)
    return WorkSpent(failures + successes, sum(evidence.cost for evidence in evidences))


@dataclass(eq=False)
class SelectionPlan(ExecutionPlan):
    """The plan of a selection: one runner for all the rounds of elimination, and then one for the winner.

    A resume that continues the elimination may change the winner. Every past winner keeps its runner.
    """

    metadata: RunMetadata  # of the whole selection
    scenario_metadata: RunMetadata  # that all its scenarios share
    problem: SelectionProblem
    scenarios: ScenarioSamplers
    context: RunContext
    notes: Sequence[str]  # warnings from reading the scenarios

    def __post_init__(self) -> None:
        self._elimination_sampler = EliminationSampler(self.scenarios)
        self._winner_sampler = WinnerSampler(self.scenarios)
        self._winners: dict[int, StageRunner[int, SobolPilotResult]] = {}  # by scenario
        self._is_estimating_winner = False
        self._create_elimination_runner()

    def _create_elimination_runner(self) -> None:
        """Create the elimination phase's estimator and runner, for the present indifference zone."""
        problem = self.problem
        # The lambda reads `seconds_left` at each call, since the session replaces it once it has a driver.
        time_limit = TimeLimitProjection(self.context.rule.seconds, lambda: self.seconds_left())
        self._estimator = EliminationEstimator(
            self.scenarios, problem.labels, problem.objective, problem.indifference_zone, time_limit
        )
        context = replace(self.context, keep=False, traced=False)
        self._elimination = StageRunner(self._elimination_sampler, self._estimator, context)
        self._update_members()

    def _update_members(self, has_ended: bool = False) -> None:
        """List the runs to store: the selection itself, and each winner.

        Until the end, a placeholder stands for the next winner, so that a resume clears that run's files.
        """
        problem, shared = self.problem, self.scenario_metadata
        details = {problem.objective.goal: problem.objective.name, "scenarios": len(problem.labels)}
        self.members = [PlanMember(self.metadata, self._elimination, details=details)]
        for k, (scenario, runner) in enumerate(self._winners.items()):
            metadata = replace(shared, params={**shared.params, **problem.values[scenario]})
            label = problem.labels[scenario]
            self.members.append(PlanMember(metadata, runner, f"-{k}", label, seed=runner.context.seed))
        if not has_ended:
            self.members.append(PlanMember(shared, None, f"-{len(self._winners)}"))
        self.runners = list(self._phase_runners)

    @property
    def _phase_runners(self) -> list[_PhaseRunner]:
        return [self._elimination, *self._winners.values()]

    @property
    def _selection_state(self) -> SelectionState | None:
        return latest_state(self._elimination.evidence())

    def _add_winner(self, scenario: int) -> StageRunner[int, SobolPilotResult]:
        """Create a winner's runner. Its own seed makes its replications independent of the choice."""
        seed = child_seed(self.context.seed, "winner") % 2**SEED_BITS
        estimator = WinnerEstimator(self.scenarios.estimator, scenario, self.problem.labels[scenario])
        runner = StageRunner(self._winner_sampler, estimator, replace(self.context, seed=seed))
        runner.reason = "n"  # it counts as ended until it is started
        self._winners[scenario] = runner
        self._update_members()
        return runner

    def samplers(self) -> list[AnySampler]:
        return [self._elimination_sampler, self._winner_sampler]

    def state(self) -> dict[str, PlainData]:
        return super().state() | {"within": self.problem.indifference_zone, "winners": list(self._winners)}

    def restore(self, state: dict[str, PlainData]) -> None:
        """Recreate the runners that the stored selection had, and then restore them."""
        if self.problem.inherits_indifference_zone:
            self.problem = self.problem._replace(indifference_zone=state["within"])
            self._create_elimination_runner()
        for scenario in state["winners"]:
            self._add_winner(scenario)
        super().restore(state)

    def begin(self) -> None:
        """Check the limits, and start the elimination phase with its share of them."""
        rule = self.context.rule
        if self.problem.indifference_zone is None and not rule.has_limit:
            aside = " atol and rtol are only for the winner's estimate." if rule.sequential else ""
            raise InputError(
                "Nothing says when to stop. Give within, by how much the choice may fall short of the best, "
                f"or a limit (n, budget or seconds).{aside}"
            )
        allocation.check_not_overspent(rule, _work_spent(*self._phase_runners))
        on_elimination = _work_spent(self._elimination)
        on_winners = _work_spent(*self._winners.values())
        self._elimination.start(allocation.elimination_rule(rule, self.scenarios, on_elimination, on_winners))

    def next_round(self) -> bool:
        """Start the winner's estimate once the elimination phase is over, if the limits leave room for it."""
        state, rule = self._selection_state, self.context.rule
        if state is None:  # only a budget in the model's own cost can end the first round early
            stage = self._elimination.evidence().stage
            assert stage and stage.rows and rule.budget
            rows_done = _work_spent(*self._phase_runners).rows
            raise allocation.first_round_budget_error(rule.budget, rows_done, stage.rows)
        if self._is_estimating_winner or state.sample_best is None:
            return False
        self._is_estimating_winner = True
        runner = self._winners.get(state.sample_best) or self._add_winner(state.sample_best)
        max_n = inf  # the winner gets what the limits leave, or what its tolerance needs
        if self.problem.indifference_zone is not None and not rule.sequential:
            max_n = max(state.n, MIN_N, _work_spent(runner).rows)
        spent_elsewhere = _work_spent(*(other for other in self._phase_runners if other is not runner))
        if winner_rule := allocation.winner_rule(rule, max_n, spent_elsewhere):
            if not winner_rule.named_estimates:
                winner_rule = replace(winner_rule, targets=(self.problem.objective.name,))
            runner.start(winner_rule)
        return not runner.reason

    def failed_scenario(self) -> int | None:
        """Return the scenario whose model raised the ``ModelError`` that ended the work."""
        evidence, state = self._elimination.evidence(), self._selection_state
        if self._is_estimating_winner and state:
            return state.sample_best
        if evidence.stage is None:  # every call has failed, and the error reports the first
            return 0
        round_ = evidence.stage.setting
        rows_done = evidence.sample.row_count if evidence.sample else 0
        return int(round_.scenarios[rows_done // round_.rows_per_scenario])

    def status(self) -> PlanStatus:
        """Show how many scenarios survive, and which is the sample best."""
        state, labels = self._selection_state, self.problem.labels
        n = _work_spent(*self._phase_runners).rows
        best = state.sample_best if state else None
        if state is None or best is None:
            return PlanStatus([f"first round of {len(labels):,} scenarios"], n)
        if self._is_estimating_winner:
            return PlanStatus([f"estimating the winner, {labels[best]}"], n)
        value = self.problem.objective.sign * state.estimates.value[best]
        stderr = state.estimates.stderr[best]
        rounded = text.rounded(value, stderr if stderr < inf else None)
        survivors = f"{len(state.survivors):,} of {len(labels):,} in the race"
        return PlanStatus([survivors, f"leader {labels[best]}: {rounded}"], n)

    def end(self, reason: str | None) -> PlanOutcome:
        """Make the final choice. The selection's own estimate is the winner's fresh one."""
        self._update_members(has_ended=True)
        conclusions = self._conclude_runners(reason)
        elimination_run, *winner_runs = conclusions
        state, name = self._selection_state, self.problem.objective.name
        by_scenario: dict[int | None, Conclusion] = dict(zip(self._winners, winner_runs, strict=True))
        winner_run = by_scenario.get(state.sample_best) if state else None
        elimination_reason = self._why_undecided(elimination_run.reason)
        outcome = build_outcome(self.problem, state, winner_run, reason, elimination_reason)
        estimates = {name: winner_run.analysis.estimates.get(name, Estimate())} if winner_run else {}
        warnings = [*self.notes, *outcome.warnings, *elimination_run.analysis.warnings]
        analysis = Analysis(
            estimates,
            n=_work_spent(*self._phase_runners).rows,
            cost=sum(conclusion.analysis.cost for conclusion in conclusions),
            warnings=list(dict.fromkeys(warnings)),
            details=outcome.details | elimination_run.analysis.details,
        )
        return PlanOutcome([Conclusion(outcome.reason, analysis), *winner_runs], {"selections": outcome.rows})

    def _why_undecided(self, runner_reason: str) -> str:
        """Return why the elimination phase ended, supposing that it did not meet the indifference zone.

        If the runner stopped inside a round, its own reason is right. If it stopped between rounds, it knows
        only that the estimator gave it no further round, so the cause is worked out here.
        """
        evidence, rule = self._elimination.evidence(), self._elimination.rule
        if evidence.stage:
            return runner_reason
        state = self._selection_state
        if self.problem.indifference_zone and state and self._estimator.has_ended(state, evidence, rule):
            return "stalled"
        return self._estimator.remaining_rows(evidence, rule).limit
