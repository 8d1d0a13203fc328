"""Each stage of ladders and its share of the budget.

The first is a survey, which finds the noise and the inner bias. Each later one is planned from the last.
"""

from math import inf

from distsim.experiments.nested.design import Design
from distsim.experiments.nested.tails.planner import Planner

LEAST_BUDGET = 4096  # of a run; less would be gone on the survey and the plain means
_SMALLEST = 1024  # stage
_SHARES = (1 / 128, 1 / 32, 1 / 8)  # of a plain budget, before the main stage
_FIRST_STAGE, _OPENING_STAGES = 2048, 3
_OPENING_GROWTH, _LATER_GROWTH = 3, 0.6  # of all that was spent before
_MOST_STRETCH = 1.5  # a stage takes all that is left, rather than leave a scrap
# The cost of a point is only a forecast. So the last stage has so many times the randomisations that the
# budget should buy, and the budget ends it.
_SPARE = 4


def next_design(planner: Planner, spent: float, left: float, is_growing: bool) -> tuple[Design, float]:
    """And the expected cost of a point. ``spent`` is on ladders alone."""
    done = len(planner.stages)
    if is_growing:
        wanted = spent * (_OPENING_GROWTH if done < _OPENING_STAGES else _LATER_GROWTH) or _FIRST_STAGE
    else:
        shares = (share * (spent + left) for share in _SHARES)
        wanted = next((budget for budget in shares if budget > 2 * spent), inf)
    is_last = done > 0 and left < _MOST_STRETCH * max(wanted, _SMALLEST)
    budget = left if is_last else max(wanted, _SMALLEST)
    needs_survey = not done or (any(drift.is_not_falling for drift in planner.drifts) and not is_last)
    design, cost = planner.survey(budget) if needs_survey else planner.best(budget)
    design = design._replace(weight=1 / design.points)
    return design._replace(groups=_SPARE * design.groups) if is_last else design, cost
