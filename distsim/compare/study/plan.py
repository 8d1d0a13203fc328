"""This module runs a study in two rounds, and builds its tables.

The first round has the reference runs, and is empty if the user gave the truth. The second has the cells. A
cell is the repeated runs of one experiment under one stopping rule, and has a runner of its own.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from distsim._types import JsonObject
from distsim.compare.study.rates import RiskCurve, rank_experiments
from distsim.compare.study.reference import estimate_truth
from distsim.compare.study.repeats import RepeatSampler, RiskEstimator, StudyCell
from distsim.engine.analysis import Analysis
from distsim.engine.rule import StoppingRule
from distsim.engine.runner import AnyRunner, Conclusion, RunContext
from distsim.engine.schema import PlainData
from distsim.engine.stages.runner import StagedProcedure
from distsim.engine.tasks import AnySampler
from distsim.running.plan import ExecutionPlan, PlanMember, PlanOutcome
from distsim.stats import Array

_STATISTICS = ("mean", "bias", "variance", "risk", "risk_stderr", "efficiency", "coverage", "mean_cost")
# The study warns if more than this share of an experiment's runs did. It is a judgement: among many sound
# runs, a few warn by chance.
_MAX_WARNED_SHARE = 0.05


class StudyDesign(NamedTuple):
    """The cells of a study: each experiment under each stopping rule."""

    samplers: dict[str, RepeatSampler]  # by the experiment's name
    rules: list[StoppingRule]
    repeats: int  # the runs in each cell


class StudyPlan(ExecutionPlan):
    """The plan of a study. Its runners are those of the reference runs, followed by those of the cells.

    ``truths`` and ``references`` are by the experiment's name. With truths, there are no references.
    """

    def __init__(
        self,
        member: PlanMember,
        design: StudyDesign,
        context: RunContext,
        truths: dict[str, float] | None,
        references: dict[str, AnyRunner],
    ) -> None:
        self.members = [member]
        self.runners = list(references.values())
        self._design = design
        self._context = context
        self._truths = truths
        self._references = references
        self._cells: dict[str, list[AnyRunner]] = {}  # by experiment; they are made once the truth is known
        self._stored_cells: list[PlainData] = []  # their states from a checkpoint, until then
        self._warnings: list[str] = []

    def samplers(self) -> list[AnySampler]:
        return [*(runner.sampler for runner in self._references.values()), *self._design.samplers.values()]

    def restore(self, state: dict[str, PlainData]) -> None:
        references = len(self._references)
        super().restore({"runs": state["runs"][:references]})
        self._stored_cells = state["runs"][references:]

    def state(self) -> dict[str, PlainData]:
        return {"runs": [*super().state()["runs"], *self._stored_cells]}

    def next_round(self) -> bool:
        """Settle the truth and start all the cells, unless that has been done."""
        if self._cells:
            return False
        design = self._design
        if not self._truths:
            analyses = {name: runner.conclude().analysis for name, runner in self._references.items()}
            truth, self._warnings = estimate_truth(analyses)
            self._truths = dict.fromkeys(design.samplers, truth)
        context = replace(self._context, rule=StoppingRule(n=design.repeats), traced=False)
        for name, sampler in design.samplers.items():
            cells = [StudyCell(level, rule, self._truths[name]) for level, rule in enumerate(design.rules)]
            self._cells[name] = [
                StagedProcedure(sampler, RiskEstimator(cell)).runner(context) for cell in cells
            ]
        cell_runners = [runner for runners in self._cells.values() for runner in runners]
        for runner, stored in zip(cell_runners, self._stored_cells, strict=False):
            runner.restore(stored)
        self._stored_cells = []
        self.runners = [*self.runners, *cell_runners]
        for runner in cell_runners:
            runner.start()
        return True

    def end(self, reason: str | None) -> PlanOutcome:
        """Tabulate every cell, even one that never started, and rank the experiments."""
        overall = Analysis(warnings=list(self._warnings), details={"truth": self._truths, "cells": []})
        rules = self._design.rules
        unstarted = [Analysis(details={"repeats": 0, "missing": 0})] * len(rules)
        table: list[JsonObject] = []
        curves = {}
        for name, sampler in self._design.samplers.items():
            runners = self._cells.get(name, [])
            analyses = [runner.analyze() for runner in runners] or unstarted
            rows = [_table_row(name, rule, analysis) for rule, analysis in zip(rules, analyses, strict=True)]
            cells = [
                _cell_details(row, rule, sampler.measures_cpu) for row, rule in zip(rows, rules, strict=True)
            ]
            curves[name] = RiskCurve.from_cells(
                _column(cells, "cost"), _column(rows, "risk"), _column(rows, "risk_stderr")
            )
            overall.n += sum(analysis.n for analysis in analyses)
            overall.cost += sum(analysis.cost for analysis in analyses)
            overall.details["cells"] += cells
            overall.warnings += _experiment_warnings(name, rows, runners)
            table += rows
        tables = {"studies": table, "rates": rank_experiments(curves)}
        return PlanOutcome([Conclusion(reason or "n", overall)], tables)


def _table_row(experiment: str, rule: StoppingRule, analysis: Analysis) -> JsonObject:
    """Return one cell's row of the table ``studies``."""
    row: JsonObject = {"experiment": experiment, "budget": rule.budget}
    for column, tolerance in (("atol", rule.atol), ("rtol", rule.rtol)):
        row[column] = None if isinstance(tolerance, dict) else tolerance  # the column holds one number
    return row | dict.fromkeys(_STATISTICS) | analysis.details


def _cell_details(row: JsonObject, rule: StoppingRule, measures_cpu: bool) -> JsonObject:
    """Return what the result's details add to a cell's row, above all the cost that its risk is fitted to.

    If only a budget ends the runs, that is the cost, whether or not a run spent all of it.
    """
    is_plain_budget = rule.budget and not (rule.sequential or rule.n or measures_cpu)
    cost = rule.budget if is_plain_budget else row["mean_cost"]
    return {"cost": cost, "mean_n": row.get("mean_n"), "warned": row.get("warned")}


def _column(rows: list[JsonObject], name: str) -> Array:
    """Return one column as floats, with NaN for None."""
    return np.array([row[name] for row in rows], dtype=float)


def _experiment_warnings(name: str, rows: list[JsonObject], runners: list[AnyRunner]) -> list[str]:
    """Warn if some of an experiment's runs gave no estimate, or if many had warnings of their own."""
    warnings = []
    total = sum(row["repeats"] for row in rows)
    if missing := sum(row["missing"] for row in rows):
        warnings.append(
            f"{missing:,} of the {total:,} runs of {name!r} gave no estimate. Its figures leave them out."
        )
    warned = sum((row.get("warned") or 0) * (row["repeats"] - row["missing"]) for row in rows)
    if warned > _MAX_WARNED_SHARE * total:
        examples = [note for runner in reversed(runners) for note in sorted(runner.notes)]
        ending = f", such as: {examples[0]}" if examples else "."
        warnings.append(f"{warned / total:.0%} of the runs of {name!r} had a warning{ending}")
    return warnings
