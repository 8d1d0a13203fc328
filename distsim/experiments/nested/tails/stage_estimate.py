"""This module reduces an adaptive stage to its tail estimates, and to what the next stage is planned from.

The result is all that is kept of a finished stage. A pilot, in which every outer point goes through every
refinement level, also reports on the bias of the inner runs. Earlier stages that did not allow for that bias
are then left out of the estimates.
"""

from typing import NamedTuple

from distsim.engine.stages.evidence import StageSample
from distsim.experiments.nested.catalogue import NestedCatalogue, StepThreshold
from distsim.experiments.nested.design import BiasAssumptions, NestedDesign
from distsim.experiments.nested.sampling_error import MIN_FINISHED_RANDOMIZATIONS
from distsim.experiments.nested.tails import bias_drift
from distsim.experiments.nested.tails.bias_drift import BiasDrift
from distsim.experiments.nested.tails.columns import POINT_COLUMNS, ColumnStatistics, finished_randomizations
from distsim.experiments.nested.tails.estimates import TailEstimate, TailEstimator
from distsim.experiments.nested.tails.levels import RefinementPlan
from distsim.experiments.nested.tails.profiles import ThresholdProfile, quantile_profile, step_profile
from distsim.sampling.distributions import InputDistribution


class AdaptiveStageEstimate(NamedTuple):
    """The results of one adaptive stage."""

    design: NestedDesign  # it counts only the randomizations that were finished
    n: int  # the points that succeeded in those
    cost: float
    retried: int  # the points with a run that failed and was made again
    cut_short: int  # the points whose run kept failing
    tails: tuple[TailEstimate, ...]  # in the order of the catalogue's `tails`
    profiles: tuple[ThresholdProfile, ...]  # one for each threshold
    drifts: tuple[BiasDrift, ...]  # one for each threshold in a pilot, and otherwise none

    @property
    def plan(self) -> RefinementPlan:
        assert self.design.refinement is not None
        return self.design.refinement


AdaptiveStages = tuple[AdaptiveStageEstimate, ...]


def estimate_adaptive_stage(
    sample: StageSample[NestedDesign],
    catalogue: NestedCatalogue,
    outer: InputDistribution,
    bias: BiasAssumptions,
) -> AdaptiveStageEstimate | None:
    """Return the stage's results, or None if too few of its randomizations are finished."""
    randomizations = len(finished_randomizations(sample))
    if randomizations < MIN_FINISHED_RANDOMIZATIONS:
        return None
    stats = ColumnStatistics(sample, catalogue)
    estimator = TailEstimator(stats, bias.threshold_order, outer.collision_probability)
    tails: dict[str | None, TailEstimate] = {}  # an estimate that was not requested goes under None
    for j, (name, thresholds) in enumerate(catalogue.thresholds_by_step().items()):
        tails[name] = estimator.step_mean(j, thresholds, catalogue.steps[name].height)
    profiles = []
    for k, threshold in enumerate(catalogue.thresholds):
        if isinstance(threshold, StepThreshold):
            probability_bias = tails[threshold.name].significant_bias / catalogue.steps[threshold.name].height
            profiles.append(step_profile(stats, k, probability_bias))
        else:
            estimates = estimator.quantile_and_shortfall(k, threshold)
            tails[threshold.quantile_name] = estimates.quantile
            tails[threshold.shortfall_name] = estimates.shortfall
            profiles.append(quantile_profile(stats, k, threshold, estimates))
    drifts: tuple[BiasDrift, ...] = ()
    if stats.plan.is_pilot:
        drifts = tuple(bias_drift.measure(stats, k, bias) for k in range(len(catalogue.thresholds)))
    cost, retried, cut_short = (round(stats.mean[column] * stats.n) for column in POINT_COLUMNS)
    design = sample.setting._replace(randomizations=randomizations)
    in_order = tuple(tails[name] for name in catalogue.tails)
    return AdaptiveStageEstimate(design, stats.n, cost, retried, cut_short, in_order, tuple(profiles), drifts)


def latest_pilot(stages: AdaptiveStages) -> AdaptiveStageEstimate:
    """Return the most recent pilot. The first adaptive stage is always one."""
    return next(stage for stage in reversed(stages) if stage.plan.is_pilot)


def credible_stages(stages: AdaptiveStages) -> AdaptiveStages:
    """Drop the stages before the latest pilot that found a bias for which one of them did not allow.

    A stage did not allow for the bias if it averaged a point's runs over the levels, or if its base effort
    was under half the effort at which the bias falls below the noise.
    """
    for k in reversed(range(len(stages))):
        min_effort = max((drift.min_effort for drift in stages[k].drifts if drift.is_detected), default=0)
        earlier_plans = [stage.plan for stage in stages[:k] if not stage.plan.is_pilot]
        if min_effort and any(plan.is_pooled or 2 * plan.base_effort < min_effort for plan in earlier_plans):
            return stages[k:]
    return stages
