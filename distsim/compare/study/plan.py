"""This module runs a study in two rounds, and builds its tables.

The first round has the reference runs, and is empty if the user gave the truth. The second has the cells. A
cell is the repeated runs of one experiment under one stopping rule, and has a runner of its own.
"""

from dataclasses import dataclass, replace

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
# The study warns if more than this share of an experiment's runs had a warning. It is a judgement: among many
# sound runs, a few warn by chance.
_MAX_WARNED_SHARE = 0.05


@dataclass(eq=False)
class StudyPlan(ExecutionPlan):
    """The plan of a study. Its runners are those of the reference runs, followed by those of the cells.

    Every dict is keyed by the experiment's name.
    """

    members: list[PlanMember]  # only the study itself
    cell_samplers: dict[str, RepeatSampler]
    rules: list[StoppingRule]  # one for each level
    repeats: int  # the runs in each cell
    context: RunContext
    truths: dict[str, float] | None  # if None, they are estimated from the reference runs
    references: dict[str, AnyRunner]  # empty if the user gave the truths

    def __post_init__(self) -> None:
        self.runners = list(self.references.values())
        self._cells: dict[str, list[AnyRunner]] = {}  # they are made once the truth is known
        self._stored_cells: list[PlainData] = []  # their states from a checkpoint, until then
        self._warnings: list[str] = []

    def samplers(self) -> list[AnySampler]:
        return [*(runner.sampler for runner in self.references.values()), *self.cell_samplers.values()]

    def restore(self, state: dict[str, PlainData]) -> None:
        references = len(self.references)
        super().restore({"runs": state["runs"][:references]})
        self._stored_cells = state["runs"][references:]

    def state(self) -> dict[str, PlainData]:
        return {"runs": [*super().state()["runs"], *self._stored_cells]}

    def next_round(self) -> bool:
        """Settle the truth and start all the cells, unless that has been done."""
        if self._cells:
            return False
        if not self.truths:
            analyses = {name: runner.conclude().analysis for name, runner in self.references.items()}
            truth, self._warnings = estimate_truth(analyses)
            self.truths = dict.fromkeys(self.cell_samplers, truth)
        context = replace(self.context, rule=StoppingRule(n=self.repeats), traced=False)
        for name, sampler in self.cell_samplers.items():
            cells = [StudyCell(level, rule, self.truths[name]) for level, rule in enumerate(self.rules)]
            procedures = [StagedProcedure(sampler, RiskEstimator(cell)) for cell in cells]
            self._cells[name] = [procedure.runner(context) for procedure in procedures]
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
        overall = Analysis(warnings=list(self._warnings), details={"truth": self.truths, "cells": []})
        unstarted = [Analysis(details={"repeats": 0, "missing": 0})] * len(self.rules)
        table: list[JsonObject] = []
        curves = {}
        for name, sampler in self.cell_samplers.items():
            runners = self._cells.get(name, [])
            analyses = [runner.analyze() for runner in runners] or unstarted
            rows, cells = [], []
            for rule, analysis in zip(self.rules, analyses, strict=True):
                rows.append(_table_row(name, rule, analysis))
                cells.append(_cell_details(rows[-1], rule, sampler.measures_cpu))
            costs = _column(cells, "cost")
            curves[name] = RiskCurve.from_cells(costs, _column(rows, "risk"), _column(rows, "risk_stderr"))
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
    """Return a cell's entry in the result's details, which has the cost that its risk is fitted against.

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
