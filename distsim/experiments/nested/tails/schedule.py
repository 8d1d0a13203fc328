"""This module gives each adaptive stage its budget, and decides which stages are pilots.

The first stage is a pilot, in which a few outer points go through every refinement level, to measure the
inner noise and bias. A longer pilot follows while the bias has not begun to fall.

If the run has only a budget, the rest goes to two preliminary stages and a main stage, each planned from the
one before. A *growing* run has a tolerance or another limit, and so may stop at any size. Its stages' budgets
grow geometrically, and it repeats the pilot from time to time.
"""

from math import inf

from distsim.experiments.nested.design import NestedDesign
from distsim.experiments.nested.tails.planner import AdaptivePlanner
from distsim.experiments.nested.tails.stage_estimate import latest_pilot
from distsim.stats.growth import GrowthSchedule

MIN_ADAPTIVE_RUN_BUDGET = 4096  # a smaller budget would be used up by the pilot and the uniform stages
# These shares of a run's budget are judgements, which trade a good plan against the size of the main stage.
_PILOT_SHARE = 1 / 12  # enough for long runs that can show a bias
_PILOT_SHARE_IF_UNBIASED = 1 / 128
_PRELIMINARY_SHARES = (1 / 32, 1 / 8)
_PILOT_GROWTH = 4  # a repeated pilot costs this many times the last, which adds two levels
# A growing run repeats its pilot once it has spent this many times the last one's cost, since a slow bias
# may matter by then.
_PILOT_INTERVAL = 32
# The growth factors are those of the uniform stages.
_GROWTH = GrowthSchedule(
    0.6, first_budget=2048, min_budget=1024, opening_stages=3, opening_factor=3, last_stage_ratio=1.5
)
# The cost of a point is only a forecast. So the last stage has this many times the randomizations that the
# budget should buy, and the budget ends it.
_LAST_STAGE_SURPLUS = 4


def next_design(
    planner: AdaptivePlanner, spent: float, left: float, is_growing: bool
) -> tuple[NestedDesign, float]:
    """Return the next design and its expected cost per point. ``spent`` counts only the adaptive stages."""
    pilot_budget = next_pilot_budget(planner, spent, left, is_growing)
    budget = max(pilot_budget or _next_stage_budget(planner, spent, left, is_growing), _GROWTH.min_budget)
    # A pilot is worthwhile only if what is left is several times its cost.
    growth = _GROWTH._replace(last_stage_ratio=_PILOT_GROWTH) if pilot_budget else _GROWTH
    is_last = bool(planner.stages) and growth.is_last(budget, left)
    if pilot_budget and not is_last:
        design, point_cost = planner.pilot_design(budget)
    else:
        design, point_cost = planner.best_design(left if is_last else budget)
    design = design._replace(weight=1 / design.points)
    if is_last:
        design = design._replace(randomizations=_LAST_STAGE_SURPLUS * design.randomizations)
    return design, point_cost


def next_pilot_budget(planner: AdaptivePlanner, spent: float, left: float, is_growing: bool) -> float | None:
    """Return the next pilot's budget, or None if no pilot is due."""
    is_unbiased = planner.bias.is_declared_unbiased
    if not planner.stages:
        share = _PILOT_SHARE_IF_UNBIASED if is_unbiased else _PILOT_SHARE
        budget = _GROWTH.first_budget if is_growing else share * left
        return max(budget, spent)  # anything spent so far went on pilots that failed, so try a larger one
    pilot = latest_pilot(planner.stages)
    is_stale = is_growing and not is_unbiased and spent > _PILOT_INTERVAL * pilot.cost
    if is_stale or any(drift.is_not_falling for drift in pilot.drifts):
        return _PILOT_GROWTH * pilot.cost
    return None


def _next_stage_budget(planner: AdaptivePlanner, spent: float, left: float, is_growing: bool) -> float:
    """Return the budget of a stage that is not a pilot. Infinity asks for all that is left."""
    if is_growing:
        return _GROWTH.unlimited_budget(spent, len(planner.stages))
    largest = max((stage.cost for stage in planner.stages if not stage.plan.is_pilot), default=0)
    for share in _PRELIMINARY_SHARES:
        budget = share * (spent + left)
        if budget > 2 * largest:  # otherwise a stage of about this size has been made already
            return budget
    return inf
