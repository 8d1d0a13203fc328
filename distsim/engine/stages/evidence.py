"""All that an estimator may know of a run."""

from typing import Generic, NamedTuple, TypeVar

from distsim.engine.stages.previews import Previews
from distsim.engine.stages.sampler import Setting
from distsim.engine.stages.stage import Stage
from distsim.engine.stages.summary import Layout, Summary
from distsim.models.outputs import Names
from distsim.stats import Array

Result = TypeVar("Result")  # what an estimator keeps of a finished stage


class Sample(NamedTuple, Generic[Setting]):
    """The rows of one stage so far."""

    setting: Setting
    names: Names
    taken: int  # rows, with those that failed; `summary.moments.n` is without
    layout: Layout
    summary: Summary
    rows: Array | None  # themselves, while they fit in one leaf; NaN for a failure


class Finished(NamedTuple, Generic[Result]):
    """The stages that are over."""

    results: tuple[Result, ...] = ()  # of those that gave one
    stages: int = 0
    rows: int = 0
    successes: int = 0
    cost: float = 0.0


class Evidence(NamedTuple, Generic[Setting, Result]):
    names: Names | None  # of the outputs, once a row has told them
    finished: Finished[Result]
    stage: Stage[Setting] | None  # in progress
    sample: Sample[Setting] | None  # of that stage
    cost: float  # of all the stages
    paired: bool = False  # whether `Analysis.pairing` is wanted
    ending: str | None = None  # why the run ended, at its final analysis, when the details are wanted
    previews: Previews = Previews()

    @property
    def successes(self) -> int:
        return self.finished.successes + (self.sample.summary.moments.n if self.sample else 0)
