"""Each stage of ladders and its share of the budget.

The first is a survey, which finds the noise and the inner bias. Each later one is planned from the last.
"""

from math import inf

from distsim.experiments.nested.design import Design
from distsim.experiments.nested.tails.planner import Planner
from distsim.experiments.nested.tails.stage_estimate import latest_survey
from distsim.stats.growth import Growth

LEAST_BUDGET = 4096  # of a run; less would be gone on the survey and the plain means
# Of a plain budget: the survey, if the inner run is said to be unbiased and if not; and the pilots.
_BRIEF_SURVEY, _LONG_SURVEY, _PILOTS = 1 / 128, 1 / 12, (1 / 32, 1 / 8)
_LONGER_SURVEY = 4  # times the last
_SURVEY_AGAIN = 32  # times the last survey's cost, spent in a growing run: a slow bias may have come to light
# These are the factors of the uniform stages.
_GROWTH = Growth(0.6, first=2048, smallest=1024, opening_stages=3, opening_factor=3, last_stretch=1.5)
# The cost of a point is only a forecast. So the last stage has so many times the randomisations that the
# budget should buy, and the budget ends it.
_SPARE = 4


def next_design(planner: Planner, spent: float, left: float, is_growing: bool) -> tuple[Design, float]:
    """Return the next design and its expected cost per point. ``spent`` counts the ladders alone."""
    survey = _next_survey_budget(planner, spent, left, is_growing)
    budget = max(survey or _next_budget(planner, spent, left, is_growing), _GROWTH.smallest)
    growth = _GROWTH._replace(last_stretch=_LONGER_SURVEY) if survey else _GROWTH
    is_last = bool(planner.stages) and growth.is_last(budget, left)
    if is_last:
        design, cost = planner.best(left)
    elif survey:
        design, cost = planner.survey(budget)
    else:
        design, cost = planner.best(budget)
    design = design._replace(weight=1 / design.points)
    return design._replace(groups=_SPARE * design.groups) if is_last else design, cost


def _next_survey_budget(planner: Planner, spent: float, left: float, is_growing: bool) -> float | None:
    """Return the next survey's budget, or None if no survey is due."""
    is_unbiased = planner.orders.is_said_unbiased
    if not planner.stages:
        first = _GROWTH.first if is_growing else (_BRIEF_SURVEY if is_unbiased else _LONG_SURVEY) * left
        return max(first, spent)  # more, if one has failed
    last = latest_survey(planner.stages)
    is_stale = is_growing and not is_unbiased and spent > _SURVEY_AGAIN * last.cost
    return _LONGER_SURVEY * last.cost if is_stale or any(one.is_not_falling for one in last.drifts) else None


def _next_budget(planner: Planner, spent: float, left: float, is_growing: bool) -> float:
    if is_growing:
        return _GROWTH.wanted(spent, len(planner.stages))
    done = max((stage.cost for stage in planner.stages if not stage.drifts), default=0)
    return next((share * (spent + left) for share in _PILOTS if share * (spent + left) > 2 * done), inf)
