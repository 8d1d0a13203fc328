"""One cell of a study: whole runs of an experiment, as the rows of one stage."""

from collections.abc import Callable
from dataclasses import dataclass
from math import isfinite, sqrt
from typing import Any, NamedTuple

import numpy as np

from distsim.engine.analysis import Analysis
from distsim.engine.policies import WorkUnit
from distsim.engine.rule import Rule
from distsim.engine.runner import Context, Procedure
from distsim.engine.stages.estimator import Estimator
from distsim.engine.stages.evidence import Evidence
from distsim.engine.stages.sampler import Sampler, Span
from distsim.engine.stages.stage import Stage
from distsim.engine.stages.summary import Layout
from distsim.errors import InputError, ModelError
from distsim.models import guard
from distsim.models.guard import Cancelled, Guard, place
from distsim.models.outputs import Names, Rows
from distsim.sampling.streams import child_seed
from distsim.stats.intervals import Estimate

Loss = float | Callable[[float, float], float]


class _Row(NamedTuple):
    """Of one run; or a figure for each of these over the runs."""

    estimate: float
    loss: float
    covered: float
    cost: float
    n: float
    warned: float


class Cell(NamedTuple):
    level: int
    rule: Rule
    truth: float


class Repeats(Sampler[Cell]):
    """Small runs spend most of their time in Python, so they gain from processes, not threads."""

    def __init__(self, procedure: Procedure, loss: Loss, costs_cpu: bool, ends_by_clock: bool) -> None:
        """``costs_cpu`` if the study measures cost so; ``ends_by_clock`` if the experiment itself does."""
        super().__init__(None)
        self.procedure, self.loss, self.costs_cpu, self.ends_by_clock = (
            procedure,
            loss,
            costs_cpu,
            ends_by_clock,
        )
        self.compiled, self._warm = procedure.sampler.compiled, False

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_warm": False}

    def is_repeatable(self, output: str) -> bool:
        return output == "estimate" and not self.ends_by_clock

    def rows(self, span: Span[Cell], guard: Guard) -> Rows:
        cell = span.setting
        rows = Rows(_Row._fields, np.full((len(_Row._fields), span.stop - span.start), np.nan))
        for i, index in enumerate(range(span.start, span.stop)):
            if place.cancelled[0]:
                raise Cancelled
            if index in guard.doomed:
                raise ModelError(f"Repeat {index} of the study failed: {guard.doomed[index]}.", span.seed)
            # The same seeds for every experiment sharpen the comparison. Levels are independent, for the fit.
            seed = child_seed(span.seed, f"study/{cell.level}/{index}")
            analysis, cost = self._run(Context(cell.rule, seed, guard))
            if row := self._row(analysis, cost, cell.truth):
                rows.data[:, i] = row
            if index == 0:
                rows.notes.update(analysis.warnings[:1])
        return rows

    def _run(self, context: Context) -> tuple[Analysis, float]:
        """One whole run, and its cost."""
        if self.costs_cpu and not self._warm:  # compiling and importing are not the estimator's cost
            self.procedure.runner(context).run_alone()
            self._warm = True
        began = guard.cpu_clock()
        analysis = self.procedure.runner(context).run_alone().analysis
        return analysis, guard.cpu_clock() - began if self.costs_cpu else analysis.cost

    def _row(self, analysis: Analysis, cost: float, truth: float) -> _Row | None:
        found = analysis.estimates[analysis.targets[0]] if analysis.targets else Estimate()
        if found.value is None:
            return None
        covered = found.low is not None and found.high is not None and found.low <= truth <= found.high
        return _Row(
            found.value, self._loss(found.value, truth), covered, cost, analysis.n, bool(analysis.warnings)
        )

    def _loss(self, estimate: float, truth: float) -> float:
        try:
            loss = float(
                self.loss(estimate, truth) if callable(self.loss) else abs(estimate - truth) ** self.loss
            )
        except Exception as error:
            raise InputError(
                f"loss must take (estimate, truth) and give a number, but raised {error!r}."
            ) from error
        if not isfinite(loss):
            raise InputError(
                f"loss gave {loss} for the estimate {estimate} and the truth {truth}. Make it finite."
            )
        return loss


@dataclass(frozen=True)
class Risk(Estimator[Cell, None]):
    """Its analysis has no estimates: the details are a row of the study's table."""

    cell: Cell

    work_unit = WorkUnit("runs")

    def next_stage(self, evidence: Evidence[Cell, None], rule: Rule) -> Stage[Cell]:
        return Stage(self.cell)

    def layout(self, setting: Cell, names: Names, rule: Rule) -> Layout:
        return Layout(len(names))

    def estimate(self, evidence: Evidence[Cell, None], rule: Rule) -> Analysis:
        sample, n = evidence.sample, evidence.successes
        runs = sample.taken if sample else 0
        analysis = Analysis(n=runs, details={"repeats": runs, "missing": runs - n})
        if sample is None or not n:
            return analysis
        moments, basis = sample.summary.moments, sample.layout.basis
        mean = _Row(*moments.mean.tolist())
        variance = _Row(*(basis.marginal(moments, j).variance for j in range(len(mean))))
        analysis.cost = _Row(*moments.total.tolist()).cost
        analysis.details |= {
            "mean": mean.estimate,
            "bias": mean.estimate - self.cell.truth,
            "variance": variance.estimate if n > 1 else None,
            "risk": mean.loss,
            "risk_stderr": sqrt(variance.loss / n) if n > 1 else None,
            "efficiency": 1 / mean.loss if mean.loss else None,
            "coverage": mean.covered,
            "mean_cost": mean.cost,
            "mean_n": mean.n,
            "warned": mean.warned,
        }
        return analysis
