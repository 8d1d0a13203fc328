"""The runner's books: the stages that are over, and the rows so far of the one in progress.

The estimator sees them only as frozen evidence, and they are the `evidence` of a checkpoint.
"""

from dataclasses import dataclass, field
from typing import Generic

import numpy as np

from distsim.engine.runner import numbered
from distsim.engine.stages import summary
from distsim.engine.stages.evidence import Evidence, Finished, Result, Sample
from distsim.engine.stages.prefix import Meter, Prefix
from distsim.engine.stages.previews import Previews
from distsim.engine.stages.sampler import Setting
from distsim.engine.stages.stage import Stage
from distsim.inputs import curves
from distsim.models.outputs import Names, Rows
from distsim.stats import Columns, histograms


@dataclass
class Ledger(Generic[Setting, Result]):
    names: Names | None = None
    finished: Finished[Result] = field(default_factory=Finished)
    stage: Stage[Setting] | None = None
    prefix: Prefix = field(default_factory=Prefix)
    previews: Previews = field(default_factory=Previews)

    @property
    def current(self) -> Stage[Setting]:
        assert self.stage is not None
        return self.stage

    @property
    def rows(self) -> int:
        """Of all the stages, and so the index of the next."""
        return self.finished.rows + self.prefix.position

    def as_it_stands(self) -> "Ledger[Setting, Result]":
        """A copy that later rows do not change, and that keeps no task's larger array alive."""
        prefix, tally = self.prefix, self.prefix.tally
        copy = tally and summary.Tally(tally.layout, tally.stack, tally.raw.copy())
        return Ledger(
            self.names,
            self.finished,
            self.stage,
            Prefix(prefix.position, copy, prefix.leaf_cost),
            self.previews,
        )

    def evidence(
        self, paired: bool = False, ending: str | None = None, batched: bool = True
    ) -> Evidence[Setting, Result]:
        sample, cost = self.sample(batched), self.cost()
        return Evidence(self.names, self.finished, self.stage, sample, cost, paired, ending, self.previews)

    def sample(self, batched: bool = True) -> Sample[Setting] | None:
        stage, tally = self.stage, self.prefix.tally
        if stage is None or tally is None or self.names is None:
            return None
        rows = None if tally.stack else tally.raw
        return Sample(
            stage.setting, self.names, self.prefix.position, tally.layout, tally.summary(batched), rows
        )

    def cost(self) -> float:
        if self.stage is None:
            return self.finished.cost
        if self.stage.cost.output is None:
            return self.finished.cost + self.prefix.position * self.stage.cost.per_row
        meter = self.meter()
        return self.finished.cost + (self.prefix.metered_cost(meter) if meter else 0.0)

    def meter(self) -> Meter | None:
        """If the rows report their own costs."""
        cost = self.current.cost
        if cost.output is None or self.names is None or self.prefix.tally is None:
            return None
        column = self.names.index(cost.output) if cost.column is None else cost.column
        return Meter(cost, column, self.finished.cost)

    def close_stage(self, results: tuple[Result, ...], successes: int) -> None:
        before, counts = self.finished, not self.current.tuning
        self.finished = Finished(
            results=results,
            stages=before.stages + 1,
            rows=self.rows if counts else before.rows,
            successes=before.successes + (successes if counts else 0),
            cost=self.cost(),
        )
        self.stage, self.prefix = None, Prefix()

    def keep(self, rows: Rows, first: int, start: int) -> Columns | None:
        """The observations counted since position ``start``, of rows that begin at ``first``."""
        stage, counted = self.current, np.arange(start - first, self.prefix.position - first)
        good = counted[~np.isnan(rows.data[0, counted])]
        if stage.tuning or not len(good):
            return None
        kept = numbered(self.finished.rows + first + good, rows.columns(good))
        if stage.preview_stride:
            self.previews = self.previews.with_observations(kept, self.finished.stages, stage.preview_stride)
        return kept

    def take_histograms(self) -> None:
        """Does nothing once the first rows are no longer at hand."""
        tally = self.prefix.tally
        if self.stage and self.stage.histograms and tally and not tally.stack:
            names, data = self.names or (), summary.successes(tally.raw)
            singles = [name for name, entries in curves.outputs(names).items() if len(entries) == 1]
            chosen = {name: data[curves.places(names)[name]] for name in singles[: histograms.MOST_OUTPUTS]}
            made = histograms.of_outputs({name: summary.defined(row) for name, row in chosen.items()})
            self.previews = self.previews._replace(histograms=made)
