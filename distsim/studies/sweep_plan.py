"""A sweep's rounds. With the tolerance on the differences, each round takes every scenario to one count."""

from collections.abc import Sequence
from dataclasses import replace
from math import inf
from typing import Any

from distsim.engine import looks, stopping
from distsim.engine.reading import Reading
from distsim.engine.runner import Conclusion
from distsim.engine.schema import Plain
from distsim.engine.stopping import Rule
from distsim.running.plan import Ending, Member, Plan
from distsim.studies import differences
from distsim.studies.differences import Comparison

_WORST_FIRST = ("failed", "interrupted", "stalled", "seconds", "budget", "n", "precision")
# A round aims a little short of the projected count, since work past the stop is wasted on every scenario.
_AIM, _LEAST_GROWTH, _MOST_GROWTH = 0.9, 1.05, 3
_COUNTS_PER_OCTAVE = 8


def _next_count(count: int, growth: float) -> int:
    return looks.next_look(
        int(count * min(max(_AIM * growth, _LEAST_GROWTH), _MOST_GROWTH)), _COUNTS_PER_OCTAVE
    )


class SweepPlan(Plan):
    def __init__(self, members: list[Member], base: int, rule: Rule, on_differences: bool) -> None:
        """The first member is the sweep itself. ``base`` is the baseline's place among the others."""
        self.members, self.runners = members, [member.runner for member in members if member.runner]
        self._scenarios, self._labels = members[1:], [str(member.scenario) for member in members[1:]]
        self._base, self._rule, self._on_differences = base, rule, on_differences
        self._count = 0  # that every scenario is to reach in this round
        self._reason: str | None = None

    def state(self) -> dict[str, Plain]:
        return super().state() | {"count": self._count}

    def restore(self, state: dict[str, Plain]) -> None:
        super().restore(state)
        self._count = state["count"]

    def begin(self) -> None:
        if self._on_differences:
            self._run_to(self._count or self.runners[0].traits.least(self._rule))
        else:
            super().begin()

    def _run_to(self, count: int) -> None:
        self._count = min(count, self._rule.n or count)
        for runner in self.runners:
            runner.start(replace(self._rule, n=self._count, atol=None, rtol=None, seconds=None))

    def next_round(self) -> bool:
        if not self._on_differences:
            return False
        readings = [runner.read() for runner in self.runners]
        found = self._compare(readings).reading
        verdict = stopping.judge(self._rule, found)
        self._reason = self._reason_to_stop(verdict, readings)
        if self._reason is None:
            self._run_to(_next_count(self._count, stopping.growth(verdict, found.rate)))
        return self._reason is None

    def _reason_to_stop(self, verdict: stopping.Verdict, readings: Sequence[Reading]) -> str | None:
        first = self.runners[0]
        if verdict.met and self._count >= first.traits.least(self._rule):
            return "precision"
        is_spent = [
            one.reason == "budget"
            or (one.traits.self_limited and reading.n + one.failures.count < self._count)
            for one, reading in zip(self.runners, readings, strict=True)
        ]
        if all(is_spent) or self._count >= (self._rule.n or inf):
            return first.reason
        return "stalled" if first.traits.equivalent_replications(readings[0]) >= verdict.bound else None

    def _compare(self, readings: Sequence[Reading]) -> Comparison:
        return differences.compare(readings, self._labels, self._base, self._rule, self._on_differences)

    def end(self, reason: str | None) -> Ending:
        for runner in self.runners:
            if runner.failures.fatal:
                runner.abandon()
        each = [runner.conclude(reason) for runner in self.runners]
        readings = [one.reading for one in each]
        comparison = self._compare(readings)
        found = comparison.reading
        reason = reason or self._reason or min((one.reason for one in each), key=_WORST_FIRST.index)
        if self._on_differences and reason not in ("precision", "failed"):
            found.warnings.append(self._shortfall(found))
        warnings = [*found.warnings, *self._scenarios_warnings(readings)]
        whole = Reading(targets=readings[self._base].targets, n=found.n, cost=found.cost, warnings=warnings)
        return Ending([Conclusion(reason, whole), *each], {"differences": self._rows(comparison)})

    def _shortfall(self, found: Reading) -> str:
        verdict = stopping.judge(self._rule, found)
        factor = stopping.growth(verdict, found.rate)
        short = f"The differences are short of their tolerance, and need about {factor:.2g} times the work."
        return verdict.obstacle or short

    def _scenarios_warnings(self, readings: Sequence[Reading]) -> list[str]:
        """Each once, with the scenarios that it is about unless it is about all."""
        raised: dict[str, list[str]] = {}
        for label, reading in zip(self._labels, readings, strict=True):
            for warning in reading.warnings:
                raised.setdefault(warning, []).append(label)
        return [w if len(at) == len(readings) else f"At {'; '.join(at)}: {w}" for w, at in raised.items()]

    def _rows(self, comparison: Comparison) -> list[dict[str, Any]]:
        baseline = self._scenarios[self._base]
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
