"""The planner chooses an adaptive stage's number of outer points and its refinement levels.

Each refinement level doubles a point's inner effort, and a point stops once it is *clear*: several standard
errors from every threshold. The planner takes as many points as the budget buys, subject to each threshold's
finest level being so high that the predicted bias is under half a standard error. It plans from the latest
stage, and from a *pilot* in which every point went through every level. Its model is distsim's own.

Let p be the probability of a threshold's rarer side, and f the density at the threshold. Distances are
measured in the *tail scale* p / f, which for an exponential tail is its mean. If the inner noise at the
finest level is u tail scales, then the estimate of p from m points has

    relative bias     = u ** 2 / 2
    relative variance = (u / sqrt(pi) + v) / (m * p),

where m * p is the expected number of *events*, and v is 1 for independent points and less for stratified
ones. The cost of a point is predicted from the share of points that is not yet clear at each level.
"""

from dataclasses import dataclass
from functools import cached_property
from math import floor, inf, isnan, log2, pi, sqrt
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from distsim.errors import InputError
from distsim.experiments.nested.catalogue import NestedCatalogue, QuantileThreshold, StepThreshold, Threshold
from distsim.experiments.nested.design import BiasAssumptions, NestedDesign
from distsim.experiments.nested.outer_points import DEFAULT_RANDOMIZATIONS, largest_design
from distsim.experiments.nested.tails import levels
from distsim.experiments.nested.tails.levels import COARSE_OFFSET, RefinementPlan, ThresholdPlan
from distsim.experiments.nested.tails.profiles import ThresholdProfile
from distsim.experiments.nested.tails.stage_estimate import AdaptiveStages, credible_stages, latest_pilot
from distsim.sampling.distributions import EmpiricalDistribution, InputDistribution
from distsim.stats import Array

MIN_POINTS = 2 * DEFAULT_RANDOMIZATIONS  # two in each randomization
_MIN_PILOT_LEVELS = 2 * COARSE_OFFSET + 1  # enough to see whether a bias has begun to fall
_MIN_TABLE_PASSES = 8  # the passes stand in for randomizations, and fewer would give a wide t interval
_SEARCH_STEP = 2**0.25  # the search reduces the points by at least this factor, so four steps halve them

_BIAS_STDERRS = 0.5  # the bias that is allowed; a judgement, since a smaller bias leaves fewer points
# While the rarest tail would get too few events, the far commoner tails accept more bias, to save work for
# more points. These three are judgements too.
EVENTS_WANTED = 12
_FAR_COMMONER = 8  # a ratio of probabilities
_MAX_BIAS_RELAXATION = 4  # a factor on the allowed bias
_MAX_NOISE = 0.6  # at the finest level, in tail scales; beyond it, the bias is no longer u ** 2 / 2
_MAX_DOUBLINGS = 10  # from the base effort to the finest; lower levels would save little work but cost calls
_MAX_EFFORT = 2**40  # this ends the search for a finest level if no effort would be enough
# Very short runs cost less than the calls that make them. So the base effort should be at least
# budget ** _BASE_EFFORT_POWER / _BASE_EFFORT_DIVISOR, rounded down to a power of two. That is a judgement.
_BASE_EFFORT_POWER, _BASE_EFFORT_DIVISOR = 0.25, 8

_ENOUGH_EVENTS = 4  # with fewer, a step's probability is shrunk towards that of a normal distribution
# A tail scale is at least this share of a normal distribution's. At a point mass it would be near 0, and no
# effort would make the noise small beside it.
_MIN_RELATIVE_SCALE = 1 / 8

# A quantile's *bracket* is the range in which it is expected to lie. Its grid has evenly spaced nodes across
# the bracket, and a few far outside in case the bracket is wrong.
_CENTRAL_NODES = 13
_OUTER_NODES = (0.25, 1, 4, 32)  # on each side, in widths of the bracket
_MIN_RELATIVE_WIDTH, _MIN_WIDTH = 1e-14, 1e-100  # so that even a constant has a spread and a bracket
_NORMAL = NormalDist()


class _ThresholdModel(NamedTuple):
    """The planner's model of the outer points' signed distances for one threshold."""

    probability: float  # the probability of the rarer side
    z_score: float  # the threshold's depth in the tail, if the distribution were normal
    tail_scale: float  # the probability over the density at the threshold
    std: float  # the standard deviation over the points
    noise: float  # the inner standard deviation at an effort of 1
    shift: float  # the bias that the distances are known to have, scaled to an effort of 1
    share_in_bracket: float  # the share of the points that are refined at any effort


@dataclass(frozen=True)
class AdaptivePlanner:
    """A planner of the next adaptive stage, given the adaptive ``stages`` so far."""

    catalogue: NestedCatalogue
    outer: InputDistribution
    point_rule: str
    bias: BiasAssumptions
    stages: AdaptiveStages

    @cached_property
    def _basis(self) -> AdaptiveStages:
        """Return the stages to plan from: first the latest pilot, and then the ordinary stages in order.

        The last is the most informative. An ordinary stage has more points near the thresholds than even a
        later pilot, so it is dropped only if that pilot found a bias for which it did not allow.
        """
        ordinary = (stage for stage in credible_stages(self.stages) if not stage.plan.is_pilot)
        return (latest_pilot(self.stages), *ordinary)

    @cached_property
    def _raises_level(self) -> Array:
        """Return a matrix whose entry [i, j] says whether threshold j is refined at least as far as i."""
        thresholds = self.catalogue.thresholds
        return np.array([[a is b or _shares_refinement(a, b) for b in thresholds] for a in thresholds])

    def pilot_design(self, budget: float) -> tuple[NestedDesign, float]:
        """Return a pilot of few points with long, unpooled runs, and the cost of a point."""
        longest = budget / 2 / MIN_POINTS  # all the levels together cost twice the finest
        if self.bias.is_declared_unbiased:  # the runs then need not be long enough to show a bias
            longest /= 2
        count = max(floor(log2(max(longest, 1))) + 1, _MIN_PILOT_LEVELS)
        skipped = max(count - levels.MAX_LEVELS, 0)  # if there are too many levels, the lowest are left out
        plan = RefinementPlan(1 << skipped, count - skipped, is_pooled=False, measures_noise_decay=True)
        return build_design(plan, budget / plan.full_cost, self.point_rule, self.outer), plan.full_cost

    def best_design(self, budget: float) -> tuple[NestedDesign, float]:
        """Return the best affordable design and its expected cost per outer point.

        More points need a smaller bias, and so longer runs. The search lowers the points until both are
        affordable. If even the fewest points are not, it lowers the finest effort instead.
        """
        models = self._models()
        calibration = self._cost_calibration(models)
        min_points = self._min_points(models, budget)
        points = float(budget)
        max_effort = budget / MIN_POINTS / 2
        while True:
            plan = self._plan(models, points, budget, max_effort)
            cost = min(self._point_cost(plan, models) * calibration, plan.full_cost)
            if points * cost <= budget or max_effort <= 2**COARSE_OFFSET:
                break
            if points <= min_points:
                max_effort = plan.effort(plan.levels - 1) / 2
            towards_affordable = sqrt(points * budget / cost)  # a geometric mean
            points = max(min(points / _SEARCH_STEP, towards_affordable), min_points)
        return build_design(self._with_brackets(plan), budget / cost, self.point_rule, self.outer), cost

    def _min_points(self, models: list[_ThresholdModel], budget: float) -> float:
        """Return the fewest points. Until the rarest tail has enough events, they grow with the budget."""
        last = self._basis[-1]
        grown = 0 if last.plan.is_pilot else last.n * sqrt(budget / last.cost)
        enough = EVENTS_WANTED / min(model.probability for model in models)
        return max(min(grown, enough), MIN_POINTS)

    def _models(self) -> list[_ThresholdModel]:
        """Fit a model to each threshold, from the latest stage and the latest pilot."""
        last, pilot = self._basis[-1], latest_pilot(self.stages)
        order = self.bias.threshold_order
        models = []
        for k, (threshold, profile) in enumerate(zip(self.catalogue.thresholds, last.profiles, strict=True)):
            shift_in_last = profile.shift * last.plan.finest_effort(k) ** order
            shift = max(shift_in_last, pilot.drifts[k].residual * pilot.design.effort**order)
            models.append(_fit_model(threshold, profile, pilot.profiles[k], last.n, shift))
        return models

    def _cost_calibration(self, models: list[_ThresholdModel]) -> float:
        """Return the last stage's true cost per point over the cost that these models predict for it."""
        last = self._basis[-1]
        if last.plan.is_pilot:
            return 1.0
        # The prediction must use the noise and the brackets with which that stage was run.
        planned_from = zip(models, last.plan.thresholds, self._basis[-2].profiles, strict=True)
        as_run = [
            model._replace(noise=threshold.noise, share_in_bracket=profile.share_in_bracket)
            for model, threshold, profile in planned_from
        ]
        return last.cost / last.n / self._point_cost(last.plan, as_run)

    def _plan(
        self, models: list[_ThresholdModel], points: float, budget: float, max_effort: float
    ) -> RefinementPlan:
        """Return the levels that this many points need, without brackets. An exponent is log2(effort)."""
        max_exponent = floor(log2(min(max(max_effort, 2**COARSE_OFFSET), _MAX_EFFORT)))
        rarest = min(model.probability for model in models)
        relaxation = min(max(EVENTS_WANTED / (points * rarest), 1.0) ** 2, _MAX_BIAS_RELAXATION)
        needed = []
        for model in models:
            is_far_commoner = model.probability > _FAR_COMMONER * rarest
            bias_stderrs = _BIAS_STDERRS * relaxation if is_far_commoner else _BIAS_STDERRS
            needed.append(min(self._finest_exponent(model, points, bias_stderrs), max_exponent))
        # Raise each threshold to the highest exponent that another one imposes on it.
        exponents = np.where(self._raises_level, np.array(needed)[:, None], 0).max(axis=0).tolist()

        base_exponent = min(floor(log2(self._min_base_effort(models, budget))), max_exponent - COARSE_OFFSET)
        base_exponent = max(base_exponent, max(exponents) - _MAX_DOUBLINGS)
        thresholds = tuple(
            ThresholdPlan(max(exponent - base_exponent, COARSE_OFFSET), model.noise)
            for exponent, model in zip(exponents, models, strict=True)
        )
        is_pooled = not any(drift.is_detected for drift in latest_pilot(self.stages).drifts)
        can_extrapolate = not is_pooled and base_exponent >= levels.SHORT_RUN_HALVINGS
        return RefinementPlan(
            base_effort=1 << base_exponent,
            levels=max(threshold.finest_level for threshold in thresholds) + 1,
            is_pooled=is_pooled,
            thresholds=thresholds,
            extrapolation_order=self.bias.extrapolation_order if can_extrapolate else None,
            measures_noise_decay=True,
        )

    def _finest_exponent(self, model: _ThresholdModel, points: float, bias_stderrs: float) -> int:
        """Return log2 of the least effort whose bias is within so many standard errors."""
        efforts = 2.0 ** np.arange(log2(_MAX_EFFORT) + 1)
        noise = model.noise / np.sqrt(efforts) / model.tail_scale
        events = max(points * model.probability, 1.0)
        shift = model.shift / efforts**self.bias.threshold_order / model.tail_scale
        bias = np.maximum(noise**2 / 2, shift)
        variance = (noise / sqrt(pi) + self._outer_variance(points, events)) / events
        is_enough = (bias <= bias_stderrs * np.sqrt(variance)) & (noise <= _MAX_NOISE)
        return int(is_enough.argmax()) if is_enough.any() else len(efforts) - 1

    def _outer_variance(self, points: float, events: float) -> float:
        """Return v, the variance per event that the choice of the outer points gives the count of events."""
        if self.point_rule == "iid" or self.outer.rows:
            return 0.0 if _table_passes(points, self.point_rule, self.outer) else 1.0
        # With stratified points, only the strata that the threshold cuts vary, each by at most 1/4.
        share_of_strata_cut = (events / DEFAULT_RANDOMIZATIONS) ** (-1 / self.outer.dimension)
        return float(min(share_of_strata_cut / 4, 1.0))

    def _min_base_effort(self, models: list[_ThresholdModel], budget: float) -> float:
        """Return the effort below which noise or bias leaves most points unclear, or calls cost too much."""
        for_noise = min((model.noise / model.std) ** 2 for model in models) / 2
        if isnan(for_noise):
            raise InputError("The inner run's variance is beyond the range of a float. Rescale its output.")
        for_bias = max(drift.min_effort for drift in latest_pilot(self.stages).drifts)
        for_calls = budget**_BASE_EFFORT_POWER / _BASE_EFFORT_DIVISOR
        return float(max(for_noise, for_bias, for_calls, 1))

    def _point_cost(self, plan: RefinementPlan, models: list[_ThresholdModel]) -> float:
        """Predict the mean cost of a point under this plan."""
        stops = np.arange(1, plan.levels - 1)  # the levels after which a point may stop
        # These arrays have the shape (thresholds, stops).
        unclear = np.array([_share_unclear(model, plan.base_effort * 2.0**stops) for model in models])
        is_refining = stops < np.array([[threshold.finest_level] for threshold in plan.thresholds])
        # This counts the thresholds, itself included, that would refine a threshold's points at each level.
        refiners = (self._raises_level[:, :, None] & is_refining[:, None, :]).sum(axis=0)
        # A quantile adds no cost if its points all lie in the tail of a lower shortfall, which refines them.
        is_quantile = [isinstance(threshold, QuantileThreshold) for threshold in self.catalogue.thresholds]
        is_free = np.array(is_quantile)[:, None] & (refiners > 1)
        unclear_by_level = (unclear * (is_refining & ~is_free)).sum(axis=0).tolist()

        cost = float(plan.cost(0) + plan.cost(1))
        share_refined = 1.0
        for level, share_unclear in enumerate(unclear_by_level, start=1):
            survivors = max(share_refined - share_unclear, 0.0) / levels.ROULETTE_WEIGHT
            share_refined = min(share_unclear + survivors, share_refined)
            cost += share_refined * plan.cost(level + 1)
        return cost

    def _with_brackets(self, plan: RefinementPlan) -> RefinementPlan:
        """Give each quantile's threshold its bracket and its grid."""
        last = self._basis[-1]
        plans = list(plan.thresholds)
        for k, threshold in enumerate(self.catalogue.thresholds):
            if isinstance(threshold, QuantileThreshold):
                # A pilot's bracket does not allow for the inner bias, so it is widened by that.
                widening = last.drifts[k].at_finest if last.plan.is_pilot else 0.0
                effort = plan.finest_effort(k)
                plans[k] = _with_bracket(plans[k], threshold, last.profiles[k], widening, effort)
        return plan._replace(thresholds=tuple(plans))


def build_design(
    plan: RefinementPlan, points: float, point_rule: str, outer: InputDistribution
) -> NestedDesign:
    """Return a design with this plan and about this many points. Every rule gets Sobol's sizes."""
    design = largest_design("sobol", max(int(points), MIN_POINTS), None, outer)
    assert design is not None
    if passes := _table_passes(design.points, point_rule, outer):
        per_batch = max(passes // DEFAULT_RANDOMIZATIONS, 1)  # each batch serves as a randomization
        design = NestedDesign("table", passes // per_batch, size=per_batch * outer.rows)
    elif point_rule != "auto":
        design = design._replace(point_rule=point_rule)
    return design._replace(efforts=(plan.effort(plan.levels - 1),), refinement=plan)


def _table_passes(points: float, point_rule: str, outer: InputDistribution) -> int:
    """Count the whole passes over an unweighted table, which have no outer error; 0 if too few fit."""
    is_table = isinstance(outer, EmpiricalDistribution) and not outer.weighted
    has_passes = point_rule == "auto" and is_table and points >= _MIN_TABLE_PASSES * outer.rows
    return int(points // outer.rows) if has_passes else 0


def _fit_model(
    threshold: Threshold, latest: ThresholdProfile, pilot: ThresholdProfile, n: int, shift: float
) -> _ThresholdModel:
    """Fit one threshold's model to its profiles from the latest stage, of ``n`` points, and the pilot."""
    # A pilot's points all reached its finest level, so their spread has the least noise in it.
    std = max(pilot.std or latest.std, _MIN_RELATIVE_WIDTH * abs(latest.mean), _MIN_WIDTH)
    probability = min(latest.probability_above, 1 - latest.probability_above)
    if isinstance(threshold, StepThreshold) and probability * n < _ENOUGH_EVENTS:
        # The normal distribution's probability serves as a prior that is worth one event.
        prior = min(_NORMAL.cdf(-abs(pilot.mean) / std), _ENOUGH_EVENTS / n)
        probability = (probability * n + 1) / (n + 1 / max(prior, 1e-12))
    z_score = -_NORMAL.inv_cdf(probability)
    tail_scale = normal_scale = std * probability / _NORMAL.pdf(z_score)
    if latest.density > 0:
        # Noise makes a tail seem longer. So a measured scale is believed if it is shorter than the normal
        # one, and is otherwise replaced by the geometric mean of the two.
        measured = probability / latest.density
        tail_scale = max(min(measured, sqrt(measured * normal_scale)), _MIN_RELATIVE_SCALE * normal_scale)
    noise = latest.noise if latest.std else 0.0  # while nothing varies, only more points can help
    return _ThresholdModel(probability, z_score, tail_scale, std, noise, shift, latest.share_in_bracket)


def _shares_refinement(first: Threshold, second: Threshold) -> bool:
    """Return whether the second threshold is to be refined at least as far as the first.

    All thresholds of one step function need the same finest level. A quantile that lies above a shortfall's
    gets that shortfall's finest level at no cost, since all the points up there are refined anyway.
    """
    if first.name != second.name:
        return False
    if isinstance(first, QuantileThreshold) and isinstance(second, QuantileThreshold):
        return bool(first.shortfall_name) and first.probability < second.probability
    return isinstance(first, StepThreshold) and isinstance(second, StepThreshold)


def _share_unclear(model: _ThresholdModel, efforts: Array) -> Array:
    """Predict the share of the points that are not clear of the threshold at each effort.

    The distances are taken to be normal, with the model's probability and density at the threshold.
    """
    from scipy.special import ndtr

    matching_std = model.tail_scale * _NORMAL.pdf(model.z_score) / model.probability
    noise = model.noise / np.sqrt(efforts) / matching_std
    observed_std = np.sqrt(1 + noise**2)
    beyond_near_edge = ndtr((levels.CLEAR_STDERRS * noise - model.z_score) / observed_std)
    beyond_far_edge = ndtr((-levels.CLEAR_STDERRS * noise - model.z_score) / observed_std)
    return np.asarray(beyond_near_edge - beyond_far_edge + model.share_in_bracket)


def _with_bracket(
    plan: ThresholdPlan, threshold: QuantileThreshold, profile: ThresholdProfile, widening: float, effort: int
) -> ThresholdPlan:
    """Return one quantile's plan with its bracket and grid. ``effort`` is that of its finest level.

    A shortfall needs every point above the quantile refined, so its bracket has no upper end. A quantile that
    may lie beyond all the points so far has no end on that side.
    """
    centre = (profile.low + profile.high) / 2
    min_half_width = max(_MIN_RELATIVE_WIDTH * abs(centre), _MIN_WIDTH)
    half_width = max((profile.high - profile.low) / 2 + widening, min_half_width)
    outer_unit = max(2 * half_width, 2 * levels.CLEAR_STDERRS * plan.noise / sqrt(effort))
    outer = half_width + np.array(_OUTER_NODES) * outer_unit
    central = np.linspace(-half_width, half_width, _CENTRAL_NODES)
    nodes = centre + np.concatenate([-outer[::-1], central, outer])
    is_open_below = profile.is_unbounded and threshold.probability < 0.5
    is_open_above = threshold.shortfall_name or (profile.is_unbounded and not is_open_below)
    return plan._replace(
        low=-inf if is_open_below else centre - half_width,
        high=inf if is_open_above else centre + half_width,
        nodes=tuple(nodes.tolist()),
    )
