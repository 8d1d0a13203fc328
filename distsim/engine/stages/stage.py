"""A stage: what to sample next, how many rows, and what a row costs."""

from enum import Enum
from typing import Generic, NamedTuple

from distsim.engine.stages.sampler import Setting


class Cost(NamedTuple):
    per_row: float = 1
    output: str | None = None  # holds each row's own cost, which then counts in place of `per_row`
    overrun: str = "drop"  # what becomes of the row that crosses the budget
    exponent: float = 0.0  # row k costs about k ** exponent; only for projecting the end
    per_failure: float = 0.0  # of a row that failed, and so reports none
    column: int | None = None  # of that output in a row, if it is none of the model's


class Looks(Enum):
    """When the runner reads the evidence inside a stage. It always does at the end of one."""

    REGULAR = "regular"  # any prefix of the rows is a fair sample, so a tolerance may end the run
    SPARSE = "sparse"  # a few times, for the trace alone
    NEVER = "never"


class Stage(NamedTuple, Generic[Setting]):
    setting: Setting
    rows: int | None = None  # None goes on until the rule ends the run
    cost: Cost = Cost()
    looks: Looks = Looks.REGULAR
    tuning: bool = False  # a pilot that only settles a setting: it is paid for, but not counted or kept
    # After this many rows, which count as any do, the estimator gives the stage again with another setting.
    revised_at: int | None = None
    # For plots: histograms of its first rows, and every so-manyth of the observations that are kept.
    histograms: bool = False
    preview_stride: int = 0
    later: float = 0.0  # the cost expected of the stages after it, if the run limits itself
    notes: tuple[str, ...] = ()  # warnings for the user
