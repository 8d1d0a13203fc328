"""This module starts the scenarios of a sweep, and decides when they stop.

By default there is one round, in which each scenario follows the stopping rule alone. If the tolerance is on
the differences, each round takes every scenario to the same count. The differences are then judged, and the
next count is projected from how far they are from the tolerance.
"""

from collections.abc import Sequence
from dataclasses import replace
from math import inf

from distsim._types import JsonObject
from distsim.compare.scenarios.labels import merge_warnings
from distsim.compare.sweep import differences
from distsim.compare.sweep.differences import SweepComparison, SweepProblem, compare_with_baseline
from distsim.engine import interim, stopping
from distsim.engine.analysis import Analysis
from distsim.engine.rule import StoppingRule
from distsim.engine.runner import AnyRunner, Conclusion
from distsim.engine.schema import PlainData
from distsim.inputs import curves
from distsim.running.plan import ExecutionPlan, PlanMember, PlanOutcome
from distsim.running.roster import Roster
from distsim.stats import growth
from distsim.stats.intervals import Estimate

# The sweep reports the first of these reasons for which any scenario ended.
_REASONS_WORST_FIRST = ("failed", "interrupted", "stalled", "seconds", "budget", "n", "precision")
# These three are judgements about the growth of the count from one round to the next.
_MIN_GROWTH = 1.05  # a smaller round is not worth the pause between rounds
_MAX_GROWTH = 3  # a projection from few replications is not trusted further
_COUNTS_PER_DOUBLING = 8  # counts are rounded up to a grid this fine; a coarser one overshoots more


def _scenario_rule(problem: SweepProblem) -> StoppingRule:
    """Return each scenario's rule. A target that is a formula is replaced by the estimates that it uses."""
    rule, formulas = problem.rule, problem.formulas
    names = rule.targets or ()
    if not names and problem.tolerance_on_differences:
        names = rule.names_with_tolerance
    targets: list[str] = []
    for name in names:
        formula = next((formulas[owner] for owner in curves.selecting_names(name) if owner in formulas), None)
        targets += formula.names if formula else [name]
    return replace(rule, targets=tuple(dict.fromkeys(targets))) if targets else rule


class SweepPlan(ExecutionPlan):
    """The plan of a sweep, with a runner for each scenario.

    The first of the ``members`` is the sweep itself, and the rest are its scenarios. ``notes`` are warnings
    from reading the scenarios.
    """

    def __init__(self, members: list[PlanMember], problem: SweepProblem, notes: Sequence[str]) -> None:
        super().__init__(members)
        self._problem = problem
        self._notes = notes
        self._rule = problem.rule
        self._scenario_rule = _scenario_rule(problem)
        self._are_formulas_checked = not problem.formulas
        self._furthest_difference: tuple[str, Estimate] | None = None  # from its tolerance, in the last round
        self._count = 0  # that every scenario is to reach in this round
        self._reason: str | None = None  # why the rounds ended
        self._slots = list(range(len(self.runners)))  # under which each scenario is stored
        self._stored_states: list[PlainData] = [None] * len(self.runners)  # by slot, of the dropped scenarios

    def assign_slots(self, roster: Roster) -> None:
        self._slots = roster.slots.tolist()
        self._stored_states = [None] * len(roster.digests)
        for member, slot, key in zip(self.members[1:], self._slots, roster.scenario_keys(), strict=True):
            member.suffix, member.call_scope = f"-{slot:0{roster.digits}}", key

    def state(self) -> dict[str, PlainData]:
        runs = list(self._stored_states)
        for runner, slot in zip(self.runners, self._slots, strict=True):
            runs[slot] = runner.state()
        return {"runs": runs, "count": self._count}

    def restore(self, state: dict[str, PlainData]) -> None:
        """Restore the scenarios that the sweep has had, and keep the states of those that it has dropped."""
        self._stored_states[: len(state["runs"])] = state["runs"]
        self._count = state["count"]
        rule = self._round_rule() if self._problem.tolerance_on_differences else self._scenario_rule
        for runner, slot in zip(self.runners, self._slots, strict=True):
            runner.context = replace(runner.context, rule=rule)  # its rows may be analyzed before it starts
            if self._stored_states[slot] is not None:
                runner.restore(self._stored_states[slot])
                self._stored_states[slot] = None

    def begin(self) -> None:
        """Start the first round, or the one that a resumed sweep was in."""
        if self._problem.tolerance_on_differences:
            self._start_round(self._count or self.runners[0].estimator.min_count(self._rule))
        else:
            for runner in self.runners:
                runner.start(self._scenario_rule)

    def check_early(self) -> None:
        """Check the names in the formulas as soon as the baseline has shown its outputs."""
        baseline = self.runners[self._problem.baseline]
        if not self._are_formulas_checked and baseline.progress().done:
            compared = differences.choose_names(self._problem, baseline.analyze())
            self._are_formulas_checked = bool(compared.names)

    def estimate_to_show(self, runner: AnyRunner, analysis: Analysis) -> tuple[str, Estimate] | None:
        return self._furthest_difference or super().estimate_to_show(runner, analysis)

    @property
    def _max_count(self) -> float:
        """Return the count at which ``n``, or the experiment itself, ends a scenario."""
        return min(self._rule.n or inf, self.runners[0].estimator.intrinsic_limit.max_count)

    def _round_rule(self) -> StoppingRule:
        """Return the rule that takes a scenario to the count of this round."""
        return replace(self._scenario_rule, n=self._count, atol=None, rtol=None, seconds=None)

    def _start_round(self, count: int) -> None:
        """Start every scenario towards this count, or towards the limit if that is less."""
        self._count = int(min(count, self._max_count))
        rule = self._round_rule()
        for runner in self.runners:
            runner.start(rule)

    def next_round(self) -> bool:
        """Judge the differences against their tolerance, and start another round if they need one."""
        if not self._problem.tolerance_on_differences:
            return False
        analyses = [runner.analyze(paired=True) for runner in self.runners]
        _, combined, rule = compare_with_baseline(self._problem, analyses)
        verdict = stopping.check_tolerance(rule, combined)
        if name := verdict.furthest:
            self._furthest_difference = f"difference in {name}", combined.estimates[name]
        self._reason = self._reason_to_stop(verdict, analyses)
        if self._reason is not None:
            return False
        projected = stopping.required_growth(verdict, combined.convergence.rate)
        factor = growth.step_factor(projected, _MAX_GROWTH, _MIN_GROWTH)
        self._start_round(interim.next_grid_point(int(self._count * factor), _COUNTS_PER_DOUBLING))
        return True

    def _reason_to_stop(self, verdict: stopping.ToleranceVerdict, analyses: Sequence[Analysis]) -> str | None:
        """Return why there should be no further round, or None if there should be one."""
        first = self.runners[0]
        if verdict.met and self._count >= first.estimator.min_count(self._rule):
            return "precision"
        if self._count >= self._max_count or all(map(self._is_exhausted, self.runners, analyses)):
            return first.reason
        replications = first.estimator.work_unit.in_replications(analyses[0])
        return "stalled" if replications >= verdict.stall_limit else None

    def _is_exhausted(self, runner: AnyRunner, analysis: Analysis) -> bool:
        """Return whether a scenario has spent its budget, or has ended by itself short of the count."""
        is_short = analysis.n + runner.failures.count < self._count
        return runner.reason == "budget" or (runner.estimator.intrinsic_limit.ends_by_itself and is_short)

    def end(self, reason: str | None) -> PlanOutcome:
        """Conclude every scenario, and estimate the final differences."""
        conclusions = self._conclude_runners(reason)
        analyses = [conclusion.analysis for conclusion in conclusions]
        problem = self._problem
        if reason == "failed":  # an error about an unknown name must not hide the one that ended the work
            problem = problem._replace(formulas={}, rule=replace(self._scenario_rule, atol=None, rtol=None))
        comparison = compare_with_baseline(problem, analyses)
        if axes := analyses[0].figures.get("axes"):  # the first scenario names the axes of the whole sweep
            arguments = {name: formula.names for name, formula in problem.formulas.items()}
            known = (*analyses[0].estimates, *(name for _, name in comparison.differences))
            analyses[0].figures["axes"] = curves.with_derived_axes(axes, arguments, known)
        combined = comparison.analysis
        scenario_reasons = (conclusion.reason for conclusion in conclusions)
        reason = reason or self._reason or min(scenario_reasons, key=_REASONS_WORST_FIRST.index)
        warnings = [*self._notes, *combined.warnings]
        if problem.tolerance_on_differences and reason not in ("precision", "failed"):
            warnings.append(_shortfall_warning(comparison))
        labelled = zip(problem.labels, analyses, strict=True)
        scenario_warnings = [(label, warning) for label, run in labelled for warning in run.warnings]
        warnings += merge_warnings(scenario_warnings, len(analyses))
        targets = analyses[problem.baseline].targets
        overall = Analysis(targets=targets, n=combined.n, cost=combined.cost, warnings=warnings)
        tables = {"differences": self._difference_rows(comparison)}
        return PlanOutcome([Conclusion(reason, overall), *conclusions], tables)

    def _difference_rows(self, comparison: SweepComparison) -> list[JsonObject]:
        """Return the rows of the table ``differences``."""
        scenarios = self.members[1:]
        baseline = scenarios[self._problem.baseline]
        return [
            {
                "scenario": scenarios[k].scenario,
                "baseline": baseline.scenario,
                "name": name,
                "confidence": self._rule.confidence,
                "scenario_id": scenarios[k].suffix,
                "baseline_id": baseline.suffix,
            }
            | {column: getattr(difference.estimate, column) for column in ("value", "stderr", "low", "high")}
            for (k, name), difference in comparison.differences.items()
        ]


def _shortfall_warning(comparison: SweepComparison) -> str:
    """Say what kept the differences from their tolerance, or else how much more work they need."""
    verdict = stopping.check_tolerance(comparison.rule, comparison.analysis)
    factor = stopping.required_growth(verdict, comparison.analysis.convergence.rate)
    short = f"The differences are short of their tolerance, and need about {factor:.2g} times the work."
    return verdict.stop_blocker or short
