"""A stage is a sequence of rows that are all drawn in the same way. An estimator describes each one here.

A row is the outputs of one sampling unit, such as a replication.
"""

from enum import Enum
from typing import Generic, NamedTuple

from distsim.engine.stages.sampler import Setting


class RowCost(NamedTuple):
    """The amount that a row takes from the budget. It is either fixed, or reported by each row."""

    per_row: float = 1  # the fixed cost; it is also a row's task size, even if rows report their costs
    output: str | None = None  # the output in which each row reports its cost, which replaces `per_row`
    # The row that crosses the budget is dropped ("drop"), counted ("finish"), or counted only if it is the
    # first row ("finish_first").
    overrun: str = "drop"
    exponent: float = 0.0  # row k costs about k ** exponent; this is used only to project the end
    per_failure: float = 0.0  # the cost of a row that failed, and so reports none
    column: int | None = None  # the position of `output` in a row, if it is not one of the model's outputs

    def counts_overrun(self, rows_within_budget: float) -> bool:
        """Return whether the row that crosses the budget counts, after this many that did not cross it."""
        return self.overrun == "finish" or (self.overrun == "finish_first" and not rows_within_budget)


class InterimAnalyses(Enum):
    """The frequency of interim analyses within a stage. The runner makes one between stages in any case."""

    REGULAR = "regular"  # any prefix of the rows is a fair sample, so a tolerance may end the run
    SPARSE = "sparse"  # a few, for the trace alone
    NEVER = "never"


class Stage(NamedTuple, Generic[Setting]):
    """An estimator's instruction to the runner: what to sample next, how many rows, and at what cost."""

    setting: Setting  # the stage's parameters, which the sampler receives with each task
    rows: int | None = None  # None goes on until the stopping rule ends the run
    cost: RowCost = RowCost()
    interim_analyses: InterimAnalyses = InterimAnalyses.REGULAR
    tuning: bool = False  # marks a pilot that only chooses a setting: it is paid for, but not counted or kept
    # After this many rows, which count like any others, the estimator gives the stage another setting.
    revised_at: int | None = None
    histograms: bool = False  # whether to make histograms of the first rows, for plots
    preview_stride: int = 0  # if not 0, kept observations whose index is a multiple of this are plotted
    later_cost: float = 0.0  # the expected cost of the stages after this one, if the run ends by itself
    notes: tuple[str, ...] = ()  # warnings for the user
