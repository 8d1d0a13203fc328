"""The evidence is an immutable view of a staged run, and is all that its estimator may know of it.

It has a result for each finished stage, and a summary of the current stage's rows. A stage is a sequence of
rows that are drawn in the same way, and a row is the outputs of one sampling unit, such as a replication.
"""

from typing import Generic, NamedTuple, Self, TypeVar

import numpy as np

from distsim.engine.stages.sampler import Setting
from distsim.engine.stages.stage import Stage
from distsim.engine.stages.summary import RowSummary, SummaryLayout
from distsim.models.outputs import Names, OutputTraits
from distsim.stats import Array, Columns
from distsim.stats.histograms import Histogram

StageResult = TypeVar("StageResult")  # what an estimator keeps of a finished stage

MAX_PREVIEW_POINTS = 600  # more points only blacken a scatter plot


class StageSample(NamedTuple, Generic[Setting]):
    """The rows of the current stage so far, in summary."""

    setting: Setting  # the stage's parameters
    names: Names  # of the outputs
    row_count: int  # the number of rows, including those that failed; `summary.moments.n` excludes them
    layout: SummaryLayout  # says which statistics the summary has
    summary: RowSummary
    # The rows themselves, (outputs, rows), with NaN for a failure. None beyond `layout.leaf_size` rows.
    raw_rows: Array | None


class FinishedStages(NamedTuple, Generic[StageResult]):
    """The results and the totals of the stages that are over."""

    results: tuple[StageResult, ...] = ()  # what the estimator chose to keep; not always one for each stage
    stages: int = 0
    rows: int = 0  # including failed rows, but not those of tuning stages (pilots that only choose a setting)
    successes: int = 0  # those of the rows that did not fail
    cost: float = 0.0  # including that of tuning stages


class Previews(NamedTuple):
    """The data for plots and for checks, which are collected from the raw rows before those are discarded."""

    histograms: dict[str, Histogram] | None = None  # of the first rows, by output
    columns: Columns | None = None  # some observations of the latest stage that kept any
    stage: int = 0  # the number of that stage
    axes: dict[str, str] | None = None  # for each array output, the name of its index
    traits: OutputTraits | None = None  # as the first row that succeeded showed them
    tables: Columns | None = None  # each column of the tables that the first calls returned: (calls, rows)

    def with_observations(self, observations: Columns, stage: int, stride: int) -> Self:
        """Return a copy that has gained the observations whose index is a multiple of ``stride``.

        Those of an earlier stage are dropped, and none are added once there are enough for a plot.
        """
        earlier = self.columns if self.stage == stage else None
        earlier_count = len(next(iter(earlier.values()))) if earlier else 0
        selected = np.flatnonzero(observations["index"] % stride == 0)[: MAX_PREVIEW_POINTS - earlier_count]
        columns = {name: column[selected] for name, column in observations.items() if column.ndim == 1}
        if earlier:
            columns = {name: np.concatenate([column, columns[name]]) for name, column in earlier.items()}
        return self._replace(columns=columns, stage=stage)


class Evidence(NamedTuple, Generic[Setting, StageResult]):
    """The data of a run so far, from which its estimator plans the next stage or makes an analysis."""

    names: Names | None  # of the outputs; None until a row has succeeded
    finished: FinishedStages[StageResult]
    stage: Stage[Setting] | None  # the current stage; None at the start and between stages
    sample: StageSample[Setting] | None  # its rows; None without a stage, or while the names are unknown
    cost: float  # of all the stages, including the current one
    paired: bool = False  # whether the run is compared with others, so that `Analysis.pairing` is needed
    stop_reason: str | None = None  # set only for the final analysis, which is the one that needs details
    previews: Previews = Previews()

    @property
    def successes(self) -> int:
        """Return the number of rows that succeeded, in the finished stages and the current one."""
        return self.finished.successes + (self.sample.summary.moments.n if self.sample else 0)
