"""This module defines the base of all estimators, and the policies by which one configures its runner.

An estimator is the part of an experiment that turns data into estimates. Each policy is a small record that
tells the runner one thing about it before any work is done. ``BaseEstimator`` gives the policies that suit
independent replications, and an estimator overrides only those that differ.
"""

from enum import Enum, auto
from math import ceil, inf
from typing import NamedTuple

from distsim.engine import interim
from distsim.engine.analysis import Analysis
from distsim.engine.failures import FailureLog
from distsim.engine.rule import StoppingRule
from distsim.stats.intervals import Estimate

MIN_N = 100  # with fewer replications, a tolerance is too often met by a variance that is low by chance
_NEAR_TOLERANCE = 1.05  # leaves room for a later correction that narrows an interval a little
# About how many steps of a series, or units of inner effort, take the time of one replication.
STEPS_PER_REPLICATION = 64


class WorkUnit(NamedTuple):
    """The unit of work that ``n`` counts."""

    name: str = "replications"  # in the plural, for messages
    # Whether the unit is one of the many model calls that make up a row (a sampling unit), as in nested
    # simulation. Each call then costs 1, and may fail without the rest of its row.
    is_call_within_row: bool = False
    is_bought_by_budget: bool = False  # whether a user would ask for more budget, rather than a larger n
    # A run gives up on a tolerance after some number of replications (see stopping.py). Either this count or
    # this cost is equivalent to one replication.
    count_per_replication: float = 1
    cost_per_replication: float = inf

    def in_replications(self, analysis: Analysis) -> float:
        """Return the work done so far, as an equivalent number of replications."""
        return max(analysis.n / self.count_per_replication, analysis.cost / self.cost_per_replication)


class SequentialPolicy(NamedTuple):
    """The settings for checking a tolerance as the run goes on."""

    min_n: int = MIN_N  # the default count before which no tolerance ends the run
    analyses_per_doubling: int = interim.ANALYSES_PER_DOUBLING
    max_projected_growth: float = inf  # a projection of the final count is believed only up to this factor


class IntrinsicLimit(NamedTuple):
    """The end that an experiment reaches even if the user gives no limit or tolerance."""

    ends_by_itself: bool = False  # if not, a run needs a limit or a tolerance
    max_count: float = inf  # the number of rows that exist, such as the number of seeds that the user gave


class PlanDependsOn(Enum):
    """The options, besides the seed, that decide what a run samples. A replay of one row needs them too."""

    NOTHING = auto()
    TARGETS = auto()
    LIMITS = auto()  # the run's limits and tolerances, if it had any
    REQUIRED_LIMITS = auto()  # the limits and tolerances, of which there must be at least one


class AnalysisNeeds(NamedTuple):
    """The inputs that an interim analysis uses. One that needs less can be made cheaply, or postponed."""

    batch_means: bool = True  # if not, they are computed only for pairing and for the final analysis
    user_code: bool = True  # if not, the trace can be computed after the run has returned


class FailurePolicy(NamedTuple):
    """The response to calls of the model that fail."""

    give_up_after: float = 100  # failures with no success, after which skipping them is pointless
    missing_output_advice: str = ""  # shown when a call failed because an output was NaN or None


def may_meet_tolerance(rule: StoppingRule, name: str, estimate: Estimate) -> bool:
    """Return whether a target may be precise enough to stop on. Until then, its slow checks can wait."""
    if not rule.sequential:
        return False
    allowed = _NEAR_TOLERANCE * rule.allowed_half_width(name, estimate.value or 0.0)
    return bool(rule.joint) or (estimate.half_width or 0.0) <= allowed


class BaseEstimator:
    """The base of the estimators of staged runs and of chains. Each property returns one default policy."""

    @property
    def work_unit(self) -> WorkUnit:
        return WorkUnit()

    @property
    def sequential_policy(self) -> SequentialPolicy:
        return SequentialPolicy()

    @property
    def intrinsic_limit(self) -> IntrinsicLimit:
        return IntrinsicLimit()

    @property
    def plan_depends_on(self) -> PlanDependsOn:
        return PlanDependsOn.NOTHING

    @property
    def analysis_needs(self) -> AnalysisNeeds:
        return AnalysisNeeds()

    @property
    def failure_policy(self) -> FailurePolicy:
        return FailurePolicy()

    def describe_skipping(self, failures: FailureLog) -> str:
        """Return the clause that tells the user what leaving these failures out did to the estimates."""
        return "so the estimates are conditional on success"

    def review_skipping(self, analysis: Analysis, failures: FailureLog, rule: StoppingRule) -> None:
        """Block a stop on precision if leaving these failures out has made the intervals invalid."""

    def min_count(self, rule: StoppingRule) -> int:
        """Return the count before which no tolerance ends the run."""
        default = self.sequential_policy.min_n
        if self.work_unit.is_call_within_row:  # the default is the first stage, which is always completed
            return max(rule.min_n or 0, default)
        return rule.min_n or default

    def max_cost(self, rule: StoppingRule) -> float:
        """Return the most that the limits allow the run to cost."""
        if self.work_unit.is_call_within_row:
            return min(rule.budget or inf, rule.n or inf)
        return rule.budget or inf

    def interim_schedule(
        self, rule: StoppingRule, traced: bool, per_position: int = 1
    ) -> interim.InterimSchedule:
        """Return the positions of the interim analyses. Each position adds ``per_position`` to the count."""
        first_stop = ceil(self.min_count(rule) / per_position) if rule.sequential else None
        return interim.regular(traced, first_stop, self.sequential_policy.analyses_per_doubling)
