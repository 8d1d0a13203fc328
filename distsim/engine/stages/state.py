"""The sampling state of a staged run is its finished stages, and the rows so far of the current one.

A row is the outputs of one sampling unit, and a stage is a sequence of rows that are drawn in the same way.
The runner changes the state, and the estimator sees only an immutable view of it, the *evidence*. The current
stage's rows are summarized in a merge tree (summary.py), which holds only its last leaf of rows raw.
"""

from dataclasses import dataclass, field
from typing import Generic

import numpy as np

from distsim.engine.runner import with_index
from distsim.engine.stages.evidence import Evidence, FinishedStages, Previews, StageResult, StageSample
from distsim.engine.stages.prefix import CountedPrefix, ReportedCost
from distsim.engine.stages.sampler import Setting
from distsim.engine.stages.stage import Stage
from distsim.engine.stages.summary import MergeTree, defined_values, successful_rows
from distsim.inputs import curves
from distsim.models import table_keys
from distsim.models.outputs import Names, Rows
from distsim.stats import Columns, histograms


@dataclass
class SamplingState(Generic[Setting, StageResult]):
    """The mutable record of all that a staged run has sampled."""

    names: Names | None = None  # of the outputs; None until a row has succeeded
    finished: FinishedStages[StageResult] = field(default_factory=FinishedStages)
    stage: Stage[Setting] | None = None  # None at the start and between stages
    prefix: CountedPrefix = field(default_factory=CountedPrefix)  # the current stage's rows
    previews: Previews = field(default_factory=Previews)

    @property
    def current_stage(self) -> Stage[Setting]:
        """Return the stage in progress, for a caller that knows that there is one."""
        assert self.stage is not None
        return self.stage

    @property
    def total_rows(self) -> int:
        """Return the number of rows in all the stages, which is also the next row's index within the run."""
        return self.finished.rows + self.prefix.position

    def frozen_copy(self, position: int) -> "SamplingState[Setting, StageResult]":
        """Return a copy that later rows do not change, and that keeps no task's larger array alive.

        It ends at ``position``, which may be an earlier one in the last leaf if the rows have a fixed cost.
        """
        tree = self.prefix.tree
        if tree:
            raw_rows = tree.raw_rows[:, : position - tree.reduced_count].copy()
            tree = MergeTree(tree.layout, tree.roots, raw_rows)
        prefix = CountedPrefix(position, tree, self.prefix.leaf_cost)
        return SamplingState(self.names, self.finished, self.stage, prefix, self.previews)

    def evidence(
        self, paired: bool = False, stop_reason: str | None = None, with_batches: bool = True
    ) -> Evidence[Setting, StageResult]:
        """Return the estimator's view. Without ``with_batches``, skip what only a final analysis needs."""
        stage, tree, position = self.stage, self.prefix.tree, self.prefix.position
        sample = None
        if stage is not None and tree is not None and self.names is not None:
            raw_rows = None if tree.roots else tree.raw_rows
            summary = tree.summary(with_batches)
            sample = StageSample(stage.setting, self.names, position, tree.layout, summary, raw_rows)
        cost = self.cost()
        return Evidence(self.names, self.finished, stage, sample, cost, paired, stop_reason, self.previews)

    def cost(self) -> float:
        """Return the cost of all the rows so far."""
        if self.stage is None:
            return self.finished.cost
        if self.stage.cost.output is None:
            return self.finished.cost + self.prefix.position * self.stage.cost.per_row
        reported = self.reported_cost()
        return self.finished.cost + (self.prefix.total_cost(reported) if reported else 0.0)

    def reported_cost(self) -> ReportedCost | None:
        """Return where the rows report their costs, or None if the cost is fixed or no row has succeeded."""
        cost = self.current_stage.cost
        if cost.output is None or self.names is None or self.prefix.tree is None:
            return None
        column = self.names.index(cost.output) if cost.column is None else cost.column
        return ReportedCost(cost, column, self.finished.cost)

    def finish_stage(self, results: tuple[StageResult, ...], success_count: int) -> None:
        """Add the current stage to the totals and discard its rows. ``results`` replaces the old ones."""
        finished = self.finished._replace(results=results, stages=self.finished.stages + 1, cost=self.cost())
        if not self.current_stage.tuning:
            finished = finished._replace(rows=self.total_rows, successes=finished.successes + success_count)
        self.finished = finished
        self.stage = None
        self.prefix = CountedPrefix()

    def collect_observations(self, rows: Rows, first_index: int, start: int) -> Columns | None:
        """Return the successful rows from index ``start`` to the end of the prefix, and keep some for plots.

        They are taken from ``rows``, whose first has the index ``first_index``. A tuning stage gives None.
        """
        stage = self.current_stage
        offsets = np.arange(start - first_index, self.prefix.position - first_index)
        offsets = offsets[~np.isnan(rows.data[0, offsets])]
        if stage.tuning or not len(offsets):
            return None
        observations = with_index(self.finished.rows + first_index + offsets, rows.columns(offsets))
        if stride := stage.preview_stride:
            self.previews = self.previews.with_observations(observations, self.finished.stages, stride)
        return observations

    def note_first_calls(self, rows: Rows, first_index: int, start: int) -> None:
        """Keep what the checks need of the rows that were just counted, as in ``collect_observations``."""
        if self.previews.traits is None and rows.traits:
            self.previews = self.previews._replace(traits=rows.traits)
        if start >= table_keys.MAX_CALLS or self.finished.stages or not self.names:
            return
        if rows.first_tables is not None:
            pieces = [
                cells for row, cells in rows.first_tables.items() if start <= row < self.prefix.position
            ]
        elif start < (count := table_keys.calls_to_examine(self.names)) and len(rows.data) == len(self.names):
            data = rows.data[:, start - first_index : min(self.prefix.position, count) - first_index]
            pieces = [table_keys.table_cells(self.names, successful_rows(data))]
        else:
            return
        if pieces:
            pieces = [self.previews.tables, *pieces] if self.previews.tables else pieces
            tables = {name: np.concatenate([piece[name] for piece in pieces]) for name in pieces[0]}
            self.previews = self.previews._replace(tables=tables)

    def table_warnings(self) -> list[str]:
        """Warn of the tables whose rows the first calls returned in different orders."""
        return table_keys.unmatched_row_warnings(self.previews.tables or {}, self.previews.axes or {})

    def update_histograms(self) -> None:
        """Make histograms of the scalar outputs, if the stage wants them and its first rows are still raw."""
        tree = self.prefix.tree
        if not (self.stage and self.stage.histograms and tree) or tree.roots:
            return
        names = self.names or ()
        data = successful_rows(tree.raw_rows)
        scalars = [name for name, entries in curves.entries_by_output(names).items() if len(entries) == 1]
        position = curves.index_by_name(names)
        values = {name: defined_values(data[position[name]]) for name in scalars[: histograms.MAX_HISTOGRAMS]}
        self.previews = self.previews._replace(histograms=histograms.make_histograms(values))
