"""This module samples and summarizes one cell of a study: the repeated runs of one experiment at one level.

The engine treats a whole run as it would one replication. ``RepeatSampler`` makes the run on a worker, and
reduces it to a row of six numbers. ``RiskEstimator`` averages those rows.
"""

from collections.abc import Callable
from dataclasses import dataclass
from math import isfinite, sqrt
from typing import NamedTuple

import numpy as np

from distsim.engine.analysis import Analysis
from distsim.engine.policies import WorkUnit
from distsim.engine.rule import StoppingRule
from distsim.engine.runner import Procedure, RunContext
from distsim.engine.stages.estimator import Estimator
from distsim.engine.stages.evidence import Evidence
from distsim.engine.stages.sampler import RowRange, Sampler
from distsim.engine.stages.stage import Stage
from distsim.engine.stages.summary import SummaryLayout
from distsim.errors import InputError, ModelError
from distsim.models import guard
from distsim.models.guard import Cancelled, Guard, thread_state
from distsim.models.outputs import Names, Rows
from distsim.sampling.streams import child_seed
from distsim.stats.intervals import Estimate

Loss = float | Callable[[float, float], float]  # a power of the absolute error, or loss(estimate, truth)


class _RepeatRow(NamedTuple):
    """The outputs of one run, or a statistic of each over the runs. Checkpoints store the fields' names."""

    estimate: float  # of the run's first target
    loss: float
    covered: float  # 1 if the run's interval holds the truth
    cost: float
    n: float
    warned: float  # 1 if the run had a warning


class StudyCell(NamedTuple):
    """The stopping rule under which an experiment is repeated, and the truth that it is measured against."""

    level: int  # the rule's position among those of the study
    rule: StoppingRule
    truth: float


class RepeatSampler(Sampler[StudyCell]):
    """A sampler whose every row is a whole run of one experiment.

    Small runs spend most of their time in Python, so they gain from processes, not threads.
    """

    def __init__(self, procedure: Procedure, loss: Loss, measures_cpu: bool, ends_by_clock: bool) -> None:
        super().__init__(None)
        self.procedure = procedure
        self.loss = loss
        self.measures_cpu = measures_cpu  # whether the study measures a run's cost in CPU seconds
        self.ends_by_clock = ends_by_clock  # whether the experiment's own cost is CPU seconds
        self.compiled = procedure.sampler.compiled
        self._is_warmed_up = False

    def __getstate__(self) -> dict[str, object]:
        """Reset the flag in a pickle, since each worker must make its own untimed first run."""
        return vars(self) | {"_is_warmed_up": False}

    def is_repeatable(self, output: str) -> bool:
        return output == "estimate" and not self.ends_by_clock

    def rows(self, row_range: RowRange[StudyCell], guard: Guard) -> Rows:
        """Make one run for each index. A run that gives no estimate leaves a row of NaN."""
        cell = row_range.setting
        names = _RepeatRow._fields
        rows = Rows(names, np.full((len(names), row_range.stop - row_range.start), np.nan))
        for i, index in enumerate(range(row_range.start, row_range.stop)):
            if thread_state.cancelled[0]:
                raise Cancelled
            if index in guard.crashing_indices:
                why = guard.crashing_indices[index]
                raise ModelError(f"Repeat {index} of the study failed: {why}.", row_range.seed)
            # All experiments share their seeds, which sharpens the comparison. The levels do not, since the
            # fit of the rate assumes that they are independent.
            seed = child_seed(row_range.seed, f"study/{cell.level}/{index}")
            analysis, cost = self._run(RunContext(cell.rule, seed, guard))
            if row := self._row(analysis, cost, cell.truth):
                rows.data[:, i] = row
            if index == 0:  # one example is enough for the study's own warning
                rows.notes.update(analysis.warnings[:1])
        return rows

    def _run(self, context: RunContext) -> tuple[Analysis, float]:
        """Make one whole run, and return its final analysis and its cost."""
        if self.measures_cpu and not self._is_warmed_up:  # keep compiling and imports out of the cost
            self.procedure.runner(context).run_inline()
            self._is_warmed_up = True
        began = guard.cpu_clock()
        analysis = self.procedure.runner(context).run_inline().analysis
        cost = guard.cpu_clock() - began if self.measures_cpu else analysis.cost
        return analysis, cost

    def _row(self, analysis: Analysis, cost: float, truth: float) -> _RepeatRow | None:
        """Measure the run's first target against the truth, or return None if it has no value."""
        target = analysis.estimates[analysis.targets[0]] if analysis.targets else Estimate()
        if target.value is None:
            return None
        covered = target.low is not None and target.high is not None and target.low <= truth <= target.high
        loss = self._loss(target.value, truth)
        return _RepeatRow(target.value, loss, covered, cost, analysis.n, bool(analysis.warnings))

    def _loss(self, estimate: float, truth: float) -> float:
        """Return the loss of one estimate, and raise InputError if it is not a finite number."""
        try:
            if callable(self.loss):
                loss = float(self.loss(estimate, truth))
            else:
                loss = float(abs(estimate - truth) ** self.loss)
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
class RiskEstimator(Estimator[StudyCell, None]):
    """The estimator of one cell's risk, which is its mean loss, and of its bias, variance and coverage."""

    cell: StudyCell

    work_unit = WorkUnit("runs")

    def next_stage(self, evidence: Evidence[StudyCell, None], rule: StoppingRule) -> Stage[StudyCell]:
        return Stage(self.cell)

    def layout(self, setting: StudyCell, names: Names, rule: StoppingRule) -> SummaryLayout:
        return SummaryLayout(len(names))

    def estimate(self, evidence: Evidence[StudyCell, None], rule: StoppingRule) -> Analysis:
        """Return an analysis with no estimates, whose details are the cell's row of the study's table."""
        sample, n = evidence.sample, evidence.successes
        runs = sample.row_count if sample else 0
        analysis = Analysis(n=runs, details={"repeats": runs, "missing": runs - n})
        if sample is None or not n:
            return analysis
        moments, basis = sample.summary.moments, sample.layout.basis
        mean = _RepeatRow(*moments.mean.tolist())
        variance = _RepeatRow(*(basis.marginal(moments, j).variance for j in range(len(mean))))
        analysis.cost = _RepeatRow(*moments.total.tolist()).cost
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
