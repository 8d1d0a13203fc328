"""A sweep's rounds. With the tolerance on the differences, each round takes every scenario to one count."""

from collections.abc import Sequence
from dataclasses import replace
from math import inf
from typing import Any

from distsim.compare.sweep import differences
from distsim.compare.sweep.differences import Comparison, Question
from distsim.compare.sweep.warnings import gathered
from distsim.engine import looks, stopping
from distsim.engine.analysis import Analysis
from distsim.engine.rule import Rule
from distsim.engine.runner import AnyRunner, Conclusion
from distsim.engine.schema import Plain
from distsim.inputs import curves
from distsim.running.plan import Ending, Member, Plan
from distsim.stats import growth
from distsim.stats.intervals import Estimate

_WORST_FIRST = ("failed", "interrupted", "stalled", "seconds", "budget", "n", "precision")
# A smaller round is not worth its pause, and a projection from few replications is not trusted further.
_LEAST_GROWTH, _MOST_GROWTH = 1.05, 3
_COUNTS_PER_OCTAVE = 8


def _next_count(count: int, projected_factor: float) -> int:
    factor = growth.towards(projected_factor, _MOST_GROWTH, _LEAST_GROWTH)
    return looks.next_look(int(count * factor), _COUNTS_PER_OCTAVE)


def _rule_of_each(question: Question) -> Rule:
    """In the place of a function of the differences, a scenario's targets have the estimates that it uses."""
    rule, formulas = question.rule, question.formulas
    named = rule.targets or (rule.with_own_tolerance if question.sequential else ())
    targets: dict[str, None] = {}
    for name in named:
        formula = next((formulas[owner] for owner in curves.owners(name) if owner in formulas), None)
        targets |= dict.fromkeys(formula.names if formula else [name])
    return replace(rule, targets=tuple(targets)) if targets else rule


class SweepPlan(Plan):
    def __init__(self, members: list[Member], question: Question, notes: Sequence[str]) -> None:
        """The first member is the sweep itself."""
        self.members, self.runners = members, [member.runner for member in members if member.runner]
        self._scenarios, self._question, self._notes = members[1:], question, notes
        self._rule, self._on_differences = question.rule, question.sequential
        self._rule_of_each = _rule_of_each(question)
        self._is_checked = not question.formulas
        self._furthest: tuple[str, Estimate] | None = None  # of the differences, after the last round
        self._count = 0  # that every scenario is to reach in this round
        self._reason: str | None = None

    def state(self) -> dict[str, Plain]:
        return super().state() | {"count": self._count}

    def restore(self, state: dict[str, Plain]) -> None:
        super().restore(state)
        self._count = state["count"]

    def begin(self) -> None:
        if self._on_differences:
            self._run_to(self._count or self.runners[0].estimator.min_count(self._rule))
            return
        for runner in self.runners:
            runner.start(self._rule_of_each)

    def check(self) -> None:
        baseline = self.runners[self._question.base]
        if not self._is_checked and baseline.progress().done:
            self._is_checked = bool(differences.compared(self._question, baseline.analyze()).names)

    def furthest(self, runner: AnyRunner, analysis: Analysis) -> tuple[str, Estimate] | None:
        return self._furthest or super().furthest(runner, analysis)

    def _run_to(self, count: int) -> None:
        self._count = int(min(count, self._rule.n or count, self.runners[0].estimator.own_limit.max_count))
        rule = replace(self._rule_of_each, n=self._count, atol=None, rtol=None, seconds=None)
        for runner in self.runners:
            runner.start(rule)

    def next_round(self) -> bool:
        if not self._on_differences:
            return False
        analyses = [runner.analyze(paired=True) for runner in self.runners]
        _, found, rule = differences.compare(self._question, analyses)
        verdict = stopping.judge(rule, found)
        if verdict.furthest:
            self._furthest = f"difference in {verdict.furthest}", found.estimates[verdict.furthest]
        self._reason = self._reason_to_stop(verdict, analyses)
        if self._reason is None:
            self._run_to(_next_count(self._count, stopping.growth(verdict, found.convergence.rate)))
        return self._reason is None

    def _reason_to_stop(self, verdict: stopping.Verdict, analyses: Sequence[Analysis]) -> str | None:
        first = self.runners[0]
        if verdict.met and self._count >= first.estimator.min_count(self._rule):
            return "precision"
        is_spent = [
            one.reason == "budget"
            or (one.estimator.own_limit.ends_by_itself and analysis.n + one.failures.count < self._count)
            for one, analysis in zip(self.runners, analyses, strict=True)
        ]
        if all(is_spent) or self._count >= min(self._rule.n or inf, first.estimator.own_limit.max_count):
            return first.reason
        return "stalled" if first.estimator.work_unit.in_replications(analyses[0]) >= verdict.bound else None

    def end(self, reason: str | None) -> Ending:
        each = self._conclusions(reason)
        analyses = [one.analysis for one in each]
        question = self._question
        if reason == "failed":  # a name that is wrong must not hide the error that ended the work
            question = question._replace(formulas={}, rule=replace(self._rule_of_each, atol=None, rtol=None))
        comparison = differences.compare(question, analyses)
        found = comparison.analysis
        reason = reason or self._reason or min((one.reason for one in each), key=_WORST_FIRST.index)
        if self._on_differences and reason not in ("precision", "failed"):
            found.warnings.append(self._shortfall(comparison))
        raised = (
            (label, w) for label, one in zip(question.labels, analyses, strict=True) for w in one.warnings
        )
        warnings = [*self._notes, *found.warnings, *gathered(raised, everywhere=len(analyses))]
        whole = Analysis(
            targets=analyses[question.base].targets, n=found.n, cost=found.cost, warnings=warnings
        )
        return Ending([Conclusion(reason, whole), *each], {"differences": self._rows(comparison)})

    def _shortfall(self, comparison: Comparison) -> str:
        verdict = stopping.judge(comparison.rule, comparison.analysis)
        factor = stopping.growth(verdict, comparison.analysis.convergence.rate)
        short = f"The differences are short of their tolerance, and need about {factor:.2g} times the work."
        return verdict.obstacle or short

    def _rows(self, comparison: Comparison) -> list[dict[str, Any]]:
        baseline = self._scenarios[self._question.base]
        return [
            {
                "scenario": self._scenarios[k].scenario,
                "baseline": baseline.scenario,
                "name": name,
                "confidence": self._rule.confidence,
                "scenario_id": self._scenarios[k].suffix,
                "baseline_id": baseline.suffix,
            }
            | {figure: getattr(found.estimate, figure) for figure in ("value", "stderr", "low", "high")}
            for (k, name), found in comparison.differences.items()
        ]
