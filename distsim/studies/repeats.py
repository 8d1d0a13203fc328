"""One cell of a study: whole runs of an experiment, as the rows of an indexed process."""

import time
from collections.abc import Callable
from dataclasses import replace
from math import isfinite, sqrt
from typing import Any, NamedTuple

import numpy as np

from distsim.engine.indexed import Indexed
from distsim.engine.process import Context, Kernel, Task, run_alone
from distsim.engine.sampler import Part, Sampler, Span
from distsim.engine.stopping import Reading, Rule
from distsim.engine.summary import Layout
from distsim.errors import InputError, ModelError
from distsim.experiments.base import Experiment
from distsim.models.guard import Cancelled, Guard, place
from distsim.models.model import CPU
from distsim.models.outputs import Names, Rows
from distsim.models.streams import child_seed
from distsim.stats import Array
from distsim.stats.intervals import Estimate

_NAMES = ("estimate", "loss", "covered", "cost", "n", "warned")


class Cell(NamedTuple):
    level: int
    rule: Rule
    truth: float


class Repeats(Sampler):
    """Small runs spend most of their time in Python, so they gain from processes, not threads."""

    def __init__(
        self, experiment: Experiment, kernel: Kernel, loss: float | Callable[..., float], cpu: bool
    ) -> None:
        super().__init__(None)
        self.experiment, self.kernel, self.loss, self.cpu = experiment, kernel, loss, cpu
        self.compiled, self._warm = kernel.compiled, False

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_warm": False}

    def _run(self, rule: Rule, seed: int, guard: Guard) -> Reading:
        process = self.experiment._process(self.kernel, Context(rule, seed, guard))
        run_alone(process)
        return process.conclude()

    def rows(self, span: Span, guard: Guard) -> Rows:
        cell: Cell = span.setting
        rows = Rows(_NAMES, np.full((len(_NAMES), span.stop - span.start), np.nan))
        for i, index in enumerate(range(span.start, span.stop)):
            if place.cancelled[0]:
                raise Cancelled
            if index in guard.doomed:
                raise ModelError(f"Repeat {index} of the study failed: {guard.doomed[index]}.", span.seed)
            # The same seeds for every experiment sharpen the comparison. Levels are independent, for the fit.
            seed = child_seed(span.seed, f"study/{cell.level}/{index}")
            if self.cpu and not self._warm:  # compiling and importing are not the estimator's cost
                self._run(cell.rule, seed, guard)
                self._warm = True
            began = time.thread_time()
            reading = self._run(cell.rule, seed, guard)
            cost = time.thread_time() - began if self.cpu else reading.cost
            found = reading.estimates[reading.targets[0]] if reading.targets else Estimate()
            if found.value is not None:
                covered = (
                    found.low is not None and found.high is not None and found.low <= cell.truth <= found.high
                )
                rows.data[:, i] = (
                    found.value,
                    self._loss(found.value, cell.truth),
                    covered,
                    cost,
                    reading.n,
                    bool(reading.warnings),
                )
            if index == 0:
                rows.notes.update(reading.warnings[:1])
        return rows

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


class CellProcess(Indexed):
    unit = "runs"
    saved = tuple(name for name in Indexed.saved if name != "setting")

    def layout(self, names: Names) -> Layout:
        return Layout(len(names))

    def outputs(self, task: Task, result: list[Part]) -> dict[str, Array]:
        if getattr(self.kernel.experiment, "cost", None) == CPU:
            return {}  # each run ends at a count that the clock decides
        return {name: row for name, row in super().outputs(task, result).items() if name == "estimate"}

    def start_on(self, cell: Cell, repeats: int) -> None:
        self.setting, self.context = cell, replace(self.context, traced=False)
        self.start(Rule(n=repeats))

    def read(self, final: bool = False) -> Reading:
        out = Reading(n=self.position, details={"repeats": self.position, "missing": self.position})
        if self.tally is None or not (moments := self.tally.summary().moments).n:
            return out
        basis, (mean, risk, coverage, cost, count, warned) = self.tally.layout.basis, moments.mean.tolist()
        several = moments.n > 1
        out.cost = float(moments.total[3])
        out.details |= {
            "missing": self.position - moments.n,
            "mean": mean,
            "bias": mean - self.setting.truth,
            "variance": basis.marginal(moments, 0).variance if several else None,
            "risk": risk,
            "risk_stderr": sqrt(basis.marginal(moments, 1).variance / moments.n) if several else None,
            "efficiency": 1 / risk if risk else None,
            "coverage": coverage,
            "mean_cost": cost,
            "mean_n": count,
            "warned": warned,
        }
        return out
