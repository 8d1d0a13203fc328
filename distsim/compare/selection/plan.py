"""This module runs the two phases of a selection: elimination, and then a fresh estimate of the winner."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import inf
from typing import Any

import numpy as np

from distsim.compare.selection import allocation, restart
from distsim.compare.selection.allocation import TimeLimitProjection, WorkSpent
from distsim.compare.selection.bank import BatchBank
from distsim.compare.selection.elimination import MAX_SCENARIOS_KEPT
from distsim.compare.selection.estimators import (
    EliminationEstimator,
    EliminationEvidence,
    WinnerEstimator,
    latest_state,
)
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
from distsim.running.roster import Roster
from distsim.sampling.streams import child_seed
from distsim.stats import Array
from distsim.stats.intervals import Estimate

_PhaseRunner = StageRunner[Any, Any]  # the two phases have different types of setting and result
_WinnerRunner = StageRunner[int, SobolPilotResult]


def _work_spent(*runners: _WinnerRunner) -> WorkSpent:
    """Add up the replications and the cost of these runners."""
    evidences = [runner.evidence() for runner in runners]
    failures = sum(runner.failures.count for runner in runners)
    successes = sum(evidence.successes for evidence in evidences)
    return WorkSpent(failures + successes, sum(evidence.cost for evidence in evidences))


@dataclass(eq=False)
class SelectionPlan(ExecutionPlan):
    """The plan of a selection: one runner for all the rounds of elimination, and then one for the winner.

    A resume that continues the elimination may change the winner. Every past winner keeps its runner. A
    resume with other scenarios restarts the elimination (restart.py). The winners from before that are then
    stored, but are no part of the selection unless they win again.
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
        self._winners: dict[int, _WinnerRunner] = {}  # by scenario
        self._elimination: _PhaseRunner
        self._is_estimating_winner = False
        # A scenario is stored under its slot, which stays the same when the others change.
        self._slots: Array = np.arange(len(self.problem.labels))
        self._slot_count = len(self._slots)  # including those of dropped scenarios
        self._generation = 0  # how often the scenarios have changed
        self._winner_slots: list[
            int
        ] = []  # of all the winners ever, in order; each one's place is its suffix
        self._earlier_winners: set[int] = set()  # the slots that have not won since the last restart
        self._dropped_winners: dict[int, PlainData] = {}  # the states of those that are no scenario, by slot
        self._create_elimination_runner()

    def _create_elimination_runner(self, bank: BatchBank | None = None) -> None:
        """Create the elimination phase's estimator and runner, for the present indifference zone."""
        problem, sampler = self.problem, self._elimination_sampler
        # The lambda reads `seconds_left` at each call, since the session replaces it once it has a driver.
        time_limit = TimeLimitProjection(self.context.rule.seconds, lambda: self.seconds_left())
        self._estimator = EliminationEstimator(
            self.scenarios, problem.labels, problem.objective, problem.indifference_zone, time_limit
        )
        context = replace(self.context, keep=False, traced=False)
        if self._generation:
            bank = bank or self._empty_bank()
            self._elimination = restart.create_runner(sampler, self._estimator, context, self._slots, bank)
        else:
            self._elimination = StageRunner(sampler, self._estimator, context)
        self._update_members()

    def _empty_bank(self) -> BatchBank:
        return BatchBank.empty(len(self.scenarios.output_names)).with_room_for(self._slot_count)

    def _update_members(self, has_ended: bool = False) -> None:
        """List the runs to store: the selection itself, and each winner."""
        problem, shared = self.problem, self.scenario_metadata
        details = {problem.objective.goal: problem.objective.name, "scenarios": len(problem.labels)}
        self.members = [PlanMember(self.metadata, self._elimination, details=details)]
        for scenario, runner in (self._present_winners if has_ended else self._winners).items():
            metadata = replace(shared, params={**shared.params, **problem.values[scenario]})
            slot, label = int(self._slots[scenario]), problem.labels[scenario]
            suffix = f"-{self._winner_slots.index(slot)}"
            # The winners share a scope, since the key of each call names its scenario.
            member = PlanMember(
                metadata, runner, suffix, label, seed=runner.context.seed, call_scope="winner"
            )
            self.members.append(member)
        self.runners = [member.runner for member in self.members if member.runner]

    @property
    def _present_winners(self) -> dict[int, _WinnerRunner]:
        """Return the runners of those that have won among the present scenarios, by scenario."""
        return {k: run for k, run in self._winners.items() if self._slots[k] not in self._earlier_winners}

    def _evidence(self) -> EliminationEvidence:
        """Return the evidence of the elimination phase, with the replications that it took from a bank."""
        evidence = self._elimination.evidence()
        return restart.as_new_selection(evidence) if self._generation else evidence

    @property
    def _selection_state(self) -> SelectionState | None:
        return latest_state(self._evidence())

    def _spent_on_elimination(self) -> WorkSpent:
        evidence = self._evidence()
        rows_in_stage = evidence.sample.row_count if evidence.sample else 0
        return WorkSpent(evidence.finished.rows + rows_in_stage, evidence.cost)

    def _spent_in_all(self, apart_from: _WinnerRunner | None = None) -> WorkSpent:
        """Add up the work of the elimination phase and of its winners."""
        rows, cost = self._spent_on_elimination()
        on_winners = _work_spent(*(run for run in self._present_winners.values() if run is not apart_from))
        return WorkSpent(rows + on_winners.rows, cost + on_winners.cost)

    def _add_winner(self, scenario: int) -> _WinnerRunner:
        """Create a winner's runner. Its own seed makes its replications independent of the choice."""
        seed = child_seed(self.context.seed, "winner") % 2**SEED_BITS
        estimator = WinnerEstimator(self.scenarios.estimator, scenario, self.problem.labels[scenario])
        runner = StageRunner(self._winner_sampler, estimator, replace(self.context, seed=seed))
        runner.reason = "n"  # it counts as ended until it is started
        self._winners[scenario] = runner
        if self._slots[scenario] not in self._winner_slots:
            self._winner_slots.append(int(self._slots[scenario]))
        self._update_members()
        return runner

    def samplers(self) -> list[AnySampler]:
        return [self._elimination_sampler, self._winner_sampler]

    def assign_slots(self, roster: Roster) -> None:
        self._slots, self._slot_count, self._generation = roster.slots, len(roster.digests), roster.generation
        self.scenarios.set_keys(roster.scenario_keys())
        self._create_elimination_runner()

    def state(self) -> dict[str, PlainData]:
        by_slot = {int(self._slots[scenario]): runner.state() for scenario, runner in self._winners.items()}
        by_slot |= self._dropped_winners
        runs = [self._elimination.state(), *(by_slot[slot] for slot in self._winner_slots)]
        state: dict[str, PlainData] = {"runs": runs, "winners": list(self._winner_slots)}
        state["within"] = self.problem.indifference_zone
        if self._generation:
            earlier = sorted(self._earlier_winners)
            state |= {"generation": self._generation, "slots": self._slots, "earlier_winners": earlier}
        return state

    def restore(self, state: dict[str, PlainData]) -> None:
        """Recreate the runners that the stored selection had, and then restore them."""
        if self.problem.inherits_indifference_zone:
            self.problem = self.problem._replace(indifference_zone=state["within"])
            self._create_elimination_runner()
        stored_elimination, *stored_winners = state["runs"]
        self._winner_slots = list(state["winners"])
        if state.get("generation", 0) == self._generation:
            self._elimination.restore(stored_elimination)
            self._earlier_winners = set(state.get("earlier_winners", ()))
        else:
            self._restart_elimination(stored_elimination, state.get("slots"))
            self._earlier_winners = set(self._winner_slots)
        for slot, stored in zip(state["winners"], stored_winners, strict=True):
            if slot not in self._slots:
                self._dropped_winners[slot] = stored
                continue
            scenario = int(np.argmax(self._slots == slot))
            if stage := stored["evidence"]["stage"]:
                stage["setting"] = scenario  # its position may have changed
            self._add_winner(scenario).restore(stored)

    def _restart_elimination(self, stored: PlainData, stored_slots: Array | None) -> None:
        """Begin the elimination again, from all that a stored one has sampled. The first has no ``slots``."""
        slots = np.arange(self._slot_count) if stored_slots is None else stored_slots
        earlier = restart.read_elimination(stored, slots, self._empty_bank(), stored_slots is not None)
        self._create_elimination_runner(earlier.bank)
        self._elimination.failures, self._elimination.notes = earlier.failures, set(earlier.notes)
        if lost_count := np.isin(earlier.lost_slots, self._slots).sum():
            note = (
                f"The replications of {lost_count:,} scenarios that had been ruled out were made again. They "
                f"are not stored among more than {MAX_SCENARIOS_KEPT:,} scenarios, nor by earlier releases."
            )
            self.notes = (*self.notes, note)

    def begin(self) -> None:
        """Check the limits, and start the elimination phase with its share of them."""
        rule = self.context.rule
        if self.problem.indifference_zone is None and not rule.has_limit:
            aside = " atol and rtol are only for the winner's estimate." if rule.sequential else ""
            raise InputError(
                "Nothing says when to stop. Give within, by how much the choice may fall short of the best, "
                f"or a limit (n, budget or seconds).{aside}"
            )
        if not self._generation:  # after a restart, a winner may bring more replications than a limit allows
            allocation.check_not_overspent(rule, self._spent_in_all())
        on_elimination = self._spent_on_elimination()
        on_winners = _work_spent(*self._present_winners.values())
        rule = allocation.elimination_rule(rule, self.scenarios, on_elimination, on_winners)
        if self._generation:
            restart.use_bank(self._elimination, rule)
        self._elimination.start(rule)

    def next_round(self) -> bool:
        """Start the winner's estimate once the elimination phase is over, if the limits leave room for it."""
        state, rule = self._selection_state, self.context.rule
        if state is None:  # only a budget in the model's own cost can end the first round early
            stage = self._elimination.evidence().stage
            assert stage and stage.rows and rule.budget
            rows_done = self._spent_in_all().rows
            raise allocation.first_round_budget_error(rule.budget, rows_done, stage.rows)
        if self._is_estimating_winner or state.sample_best is None:
            return False
        self._is_estimating_winner = True
        runner = self._winners.get(state.sample_best) or self._add_winner(state.sample_best)
        self._earlier_winners.discard(int(self._slots[state.sample_best]))
        rows_done = _work_spent(runner).rows
        max_n = inf  # the winner gets what the limits leave, or what its tolerance needs
        if self.problem.indifference_zone is not None and not rule.sequential:
            max_n = max(state.n, MIN_N, rows_done)
        if winner_rule := allocation.winner_rule(rule, max_n, self._spent_in_all(apart_from=runner)):
            if winner_rule.n:
                winner_rule = replace(winner_rule, n=max(winner_rule.n, rows_done))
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
        n = self._spent_in_all().rows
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
        by_scenario: dict[int | None, Conclusion] = dict(zip(self._present_winners, winner_runs, strict=True))
        winner_run = by_scenario.get(state.sample_best) if state else None
        elimination_reason = self._why_undecided(elimination_run.reason)
        outcome = build_outcome(self.problem, state, winner_run, reason, elimination_reason)
        estimates = {name: winner_run.analysis.estimates.get(name, Estimate())} if winner_run else {}
        warnings = [*self.notes, *outcome.warnings, *elimination_run.analysis.warnings]
        analysis = Analysis(
            estimates,
            n=self._spent_in_all().rows,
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
        evidence, rule = self._evidence(), self._elimination.rule
        if evidence.stage:
            return runner_reason
        state = self._selection_state
        if self.problem.indifference_zone and state and self._estimator.has_ended(state, evidence, rule):
            return "stalled"
        return self._estimator.remaining_rows(evidence, rule).limit
