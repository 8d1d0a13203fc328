"""The winner's own estimates, from replications that had no part in the choice."""

from dataclasses import dataclass, replace
from typing import Any, cast

from distsim.engine.analysis import Analysis
from distsim.engine.policies import AnalysisNeeds, FailurePolicy
from distsim.engine.rule import Rule
from distsim.engine.schema import INTEGER
from distsim.engine.stages.estimator import Estimator, Schemas
from distsim.engine.stages.evidence import Evidence
from distsim.engine.stages.stage import Stage
from distsim.engine.stages.summary import Layout
from distsim.errors import Failure
from distsim.experiments.replications import design
from distsim.experiments.replications.design import Design, Pilot
from distsim.experiments.replications.estimator import SampleMeans
from distsim.models.outputs import Names
from distsim.sampling.streams import child_seed


def fresh_seed(seed: int) -> int:
    return child_seed(seed, "winner") % 2**48  # exact in any JSON reader


@dataclass(frozen=True)
class WinnerMeans(Estimator[int, Pilot]):
    """The experiment's own estimator, with the scenario's number as the setting of its one stage."""

    own: SampleMeans
    scenario: int
    label: str

    # `select` refuses seeds and Sobol points, so its estimator differs from the defaults in these two alone.
    @property
    def analysis_needs(self) -> AnalysisNeeds:
        return self.own.analysis_needs

    @property
    def failure_policy(self) -> FailurePolicy:
        return self.own.failure_policy

    def schemas(self) -> Schemas[int, Pilot]:
        """With its stage stored, it can be read after a resume that does not start it again."""
        return Schemas(INTEGER, design.SCHEMAS.result)

    def next_stage(self, evidence: Evidence[int, Pilot], rule: Rule) -> Stage[int]:
        stage: Stage[Any] = self.own.next_stage(_as_its_own(evidence), rule)
        return stage._replace(setting=self.scenario)

    def layout(self, setting: int, names: Names, rule: Rule) -> Layout:
        return self.own.layout(Design(), names, rule)

    def located(self, failure: Failure, setting: int, rows_before: int) -> Failure:
        return replace(failure, error=f"{failure.error} (in the winner, {self.label})")

    def estimate(self, evidence: Evidence[int, Pilot], rule: Rule) -> Analysis:
        return self.own.estimate(_as_its_own(evidence), rule)


def _as_its_own(evidence: Evidence[int, Pilot]) -> Evidence[Design, Pilot]:
    """Only a run on Sobol points reads the setting."""
    return cast(Evidence[Design, Pilot], evidence)
