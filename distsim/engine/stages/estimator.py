"""The driver's side of an experiment: pure functions of the evidence and the rule."""

from abc import ABC, abstractmethod
from dataclasses import replace
from typing import Generic, NamedTuple

from distsim.engine.analysis import Analysis
from distsim.engine.policies import BaseEstimator
from distsim.engine.rule import Rule
from distsim.engine.schema import Schema
from distsim.engine.stages.evidence import Evidence, Result, Sample
from distsim.engine.stages.sampler import Setting
from distsim.engine.stages.stage import Stage
from distsim.engine.stages.summary import Layout
from distsim.errors import Failure
from distsim.models.outputs import Names
from distsim.stats import Array


class Schemas(NamedTuple, Generic[Setting, Result]):
    setting: Schema[Setting]
    result: Schema[Result]


class Estimator(BaseEstimator, ABC, Generic[Setting, Result]):
    """It keeps no state, and knows nothing of tasks, workers or the store.

    One with a single endless stage needs only the three abstract methods.
    """

    @abstractmethod
    def next_stage(self, evidence: Evidence[Setting, Result], rule: Rule) -> Stage[Setting] | None:
        """Asked at the start and after each stage. None if the limits leave room for no more."""

    @abstractmethod
    def layout(self, setting: Setting, names: Names, rule: Rule) -> Layout:
        """What to keep of a stage's rows. Also the place to check the outputs' names."""

    @abstractmethod
    def estimate(self, evidence: Evidence[Setting, Result], rule: Rule) -> Analysis: ...

    def stage_result(self, sample: Sample[Setting]) -> Result | None:
        """What to keep of a finished stage, in place of its summary."""
        return None

    def results_after(self, evidence: Evidence[Setting, Result], rule: Rule) -> tuple[Result, ...]:
        """All that is kept once the stage in progress is over. By default, its result joins the others."""
        result = self.stage_result(evidence.sample) if evidence.sample else None
        return evidence.finished.results if result is None else (*evidence.finished.results, result)

    def located(self, failure: Failure, setting: Setting, rows_before: int) -> Failure:
        """With the index that ``replay`` takes, in the place of its index within the stage."""
        return replace(failure, index=rows_before + failure.index)

    def revision(self, evidence: Evidence[Setting, Result], rule: Rule, given: Array | None) -> Result:
        """At a stage's ``revised_at``: a result for ``next_stage``. ``given`` is ``Rows.for_revision``."""
        raise NotImplementedError

    def schemas(self) -> Schemas[Setting, Result] | None:
        """How its stages are stored. None if there is only one, which ``next_stage`` gives again."""
        return None

    def check(self, evidence: Evidence[Setting, Result], rule: Rule) -> None:
        """Raise InputError if the run cannot begin, or go on, under this rule."""
