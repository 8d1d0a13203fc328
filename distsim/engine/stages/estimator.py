"""An estimator is the statistical method of a staged experiment. It runs on the driver.

It decides what to sample, one stage at a time, and turns the evidence (the data so far) into estimates. A
stage is a sequence of rows that are drawn under one setting of its parameters, and a row is the outputs of
one sampling unit, such as a replication.

For each stage the runner calls ``next_stage``, then ``layout``, and, when the rows are complete,
``results_after_stage``. It calls ``estimate`` for each interim analysis and for the final one.
"""

from abc import ABC, abstractmethod
from dataclasses import replace
from typing import Generic, NamedTuple

from distsim.engine.analysis import Analysis
from distsim.engine.policies import BaseEstimator
from distsim.engine.rule import StoppingRule
from distsim.engine.schema import Schema
from distsim.engine.stages.evidence import Evidence, StageResult, StageSample
from distsim.engine.stages.sampler import Setting
from distsim.engine.stages.stage import Stage
from distsim.engine.stages.summary import SummaryLayout
from distsim.errors import Failure
from distsim.models.outputs import Names
from distsim.stats import Array


class StageSchemas(NamedTuple, Generic[Setting, StageResult]):
    """The checkpoint schemas of an experiment's own types: a stage's setting and its result."""

    setting: Schema[Setting]
    result: Schema[StageResult]


class Estimator(BaseEstimator, ABC, Generic[Setting, StageResult]):
    """The base of the estimators of staged experiments.

    Its methods are pure functions of the evidence and the stopping rule. It keeps no state, and knows nothing
    of tasks, workers or the store, so a resumed run plans what an uninterrupted one would have. An estimator
    with a single endless stage needs only the three abstract methods.
    """

    @abstractmethod
    def next_stage(
        self, evidence: Evidence[Setting, StageResult], rule: StoppingRule
    ) -> Stage[Setting] | None:
        """Return the stage to sample next, or None if the method is done or the limits leave no room."""

    @abstractmethod
    def layout(self, setting: Setting, names: Names, rule: StoppingRule) -> SummaryLayout:
        """Return the statistics to keep of a stage's rows. The outputs' names may be checked here too."""

    @abstractmethod
    def estimate(self, evidence: Evidence[Setting, StageResult], rule: StoppingRule) -> Analysis:
        """Return the estimates and their intervals. The evidence may be empty, or end mid-stage."""

    def stage_result(self, sample: StageSample[Setting]) -> StageResult | None:
        """Return what to keep of a finished stage, whose summary is then discarded. None keeps nothing."""
        return None

    def results_after_stage(
        self, evidence: Evidence[Setting, StageResult], rule: StoppingRule
    ) -> tuple[StageResult, ...]:
        """Return all the results to keep once the current stage is over. By default, add its result."""
        result = self.stage_result(evidence.sample) if evidence.sample else None
        return evidence.finished.results if result is None else (*evidence.finished.results, result)

    def with_run_index(self, failure: Failure, setting: Setting, rows_before: int) -> Failure:
        """Return the failure with its index within the stage replaced by the index that ``replay`` takes.

        ``rows_before`` is the number of rows in the finished stages.
        """
        return replace(failure, index=rows_before + failure.index)

    def revision_result(
        self, evidence: Evidence[Setting, StageResult], rule: StoppingRule, pilot_data: Array | None
    ) -> StageResult:
        """Return what a stage's first ``revised_at`` rows have shown. Only a stage that sets that needs this.

        The result joins those of the finished stages, and ``next_stage`` then gives the stage its new
        setting. ``pilot_data`` is what the sampler attached to the last of those rows for this purpose.
        """
        raise NotImplementedError

    def schemas(self) -> StageSchemas[Setting, StageResult] | None:
        """Return the checkpoint schemas. With one endless stage, None will do: a resume plans it again."""
        return None

    def check(self, evidence: Evidence[Setting, StageResult], rule: StoppingRule) -> None:
        """Raise InputError if the run cannot begin, or continue, under this rule."""
