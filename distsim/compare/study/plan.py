"""A study's two rounds: the reference runs, if there is no truth, and then the cells."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from distsim.compare.study import rates, reference
from distsim.compare.study.repeats import Cell, Repeats, Risk
from distsim.engine.analysis import Analysis
from distsim.engine.rule import Rule
from distsim.engine.runner import AnyRunner, Conclusion, Context
from distsim.engine.schema import Plain
from distsim.engine.stages.runner import Staged
from distsim.engine.tasks import AnyKernel
from distsim.running.plan import Ending, Member, Plan

_FIGURES = ("mean", "bias", "variance", "risk", "risk_stderr", "efficiency", "coverage", "mean_cost")
_WORTH_A_REMARK = 0.05  # the share of runs with a warning

Row = dict[str, Any]


class Grid(NamedTuple):
    """A cell for each experiment under each rule."""

    samplers: dict[str, Repeats]
    rules: list[Rule]
    repeats: int


class StudyPlan(Plan):
    def __init__(
        self,
        member: Member,
        grid: Grid,
        context: Context,
        truths: dict[str, float] | None,
        references: dict[str, AnyRunner],
    ) -> None:
        self.members, self.runners = [member], list(references.values())
        self._grid, self._context, self._truths, self._references = grid, context, truths, references
        self._cells: dict[str, list[AnyRunner]] = {}  # made once the truth is known
        self._stored_cells: list[Plain] = []
        self._warnings: list[str] = []

    def kernels(self) -> list[AnyKernel]:
        return [*(runner.kernel for runner in self._references.values()), *self._grid.samplers.values()]

    def restore(self, state: dict[str, Plain]) -> None:
        references = len(self._references)
        super().restore({"runs": state["runs"][:references]})
        self._stored_cells = state["runs"][references:]

    def state(self) -> dict[str, Plain]:
        return {"runs": [*super().state()["runs"], *self._stored_cells]}

    def next_round(self) -> bool:
        if self._cells:
            return False
        truths = self._truths = self._truths or self._stand_in()
        context = replace(self._context, rule=Rule(n=self._grid.repeats), traced=False)
        for name, sampler in self._grid.samplers.items():
            cells = [Cell(level, rule, truths[name]) for level, rule in enumerate(self._grid.rules)]
            self._cells[name] = [Staged(sampler, Risk(cell)).runner(context) for cell in cells]
        new = [runner for runners in self._cells.values() for runner in runners]
        for runner, stored in zip(new, self._stored_cells, strict=False):
            runner.restore(stored)
        self.runners, self._stored_cells = [*self.runners, *new], []
        for runner in new:
            runner.start()
        return True

    def _stand_in(self) -> dict[str, float]:
        truth = reference.truth(
            {name: runner.conclude().analysis for name, runner in self._references.items()}
        )
        self._warnings += truth.warnings
        return dict.fromkeys(self._grid.samplers, truth.value)

    def end(self, reason: str | None) -> Ending:
        whole = Analysis(warnings=list(self._warnings), details={"truth": self._truths, "cells": []})
        table, curves = [], {}
        for name, sampler in self._grid.samplers.items():
            runners, rules = self._cells.get(name, []), self._grid.rules
            unstarted = [Analysis(details={"repeats": 0, "missing": 0})] * len(rules)
            analyses = [runner.analyze() for runner in runners] or unstarted
            rows = [_row(name, rule, analysis) for rule, analysis in zip(rules, analyses, strict=True)]
            cells = [_cell(row, rule, sampler.costs_cpu) for row, rule in zip(rows, rules, strict=True)]
            curves[name] = rates.curve(
                _column(cells, "cost"), _column(rows, "risk"), _column(rows, "risk_stderr")
            )
            whole.n += sum(analysis.n for analysis in analyses)
            whole.cost += sum(analysis.cost for analysis in analyses)
            whole.details["cells"] += cells
            whole.warnings += _remarks(name, rows, runners)
            table += rows
        return Ending([Conclusion(reason or "n", whole)], {"studies": table, "rates": rates.ranking(curves)})


def _row(experiment: str, rule: Rule, analysis: Analysis) -> Row:
    level = {"experiment": experiment, "budget": rule.budget}
    tolerances = {key: None if isinstance(v := getattr(rule, key), dict) else v for key in ("atol", "rtol")}
    return level | tolerances | dict.fromkeys(_FIGURES) | analysis.details


def _cell(row: Row, rule: Rule, costs_cpu: bool) -> Row:
    """What the details add to a row. A plain budget is the cost, whether or not a run spent all of it."""
    is_plain_budget = rule.budget and not (rule.sequential or rule.n or costs_cpu)
    cost = rule.budget if is_plain_budget else row["mean_cost"]
    return {"cost": cost, "mean_n": row.get("mean_n"), "warned": row.get("warned")}


def _column(rows: list[Row], name: str) -> Any:
    return np.array([row[name] for row in rows], dtype=float)


def _remarks(name: str, rows: list[Row], runners: list[AnyRunner]) -> list[str]:
    remarks, total = [], sum(row["repeats"] for row in rows)
    if missing := sum(row["missing"] for row in rows):
        remarks.append(
            f"{missing:,} of the {total:,} runs of {name!r} gave no estimate. Its figures leave them out."
        )
    warned = sum((row.get("warned") or 0) * (row["repeats"] - row["missing"]) for row in rows)
    if warned > _WORTH_A_REMARK * total:
        examples = [f", such as: {note}" for runner in reversed(runners) for note in sorted(runner.notes)]
        remarks.append(
            f"{warned / total:.0%} of the runs of {name!r} had a warning{next(iter(examples), '.')}"
        )
    return remarks
