"""What to do next: the half-width that each question should be brought to, and what may be spent on that."""

from collections.abc import Mapping
from functools import partial
from math import inf

from distsim.engine.analysis import Analysis
from distsim.engine.policies import BaseEstimator
from distsim.engine.rule import Rule
from distsim.experiments.information import planner
from distsim.experiments.information.answer import Answer
from distsim.experiments.information.bounds import Bounds
from distsim.experiments.information.design import Agenda, Measured, Round, Split
from distsim.experiments.information.planner import FIRST_DOUBLINGS, Need
from distsim.experiments.information.questions import EVERYTHING, EVPI, Questions
from distsim.experiments.shared.uncertain import rounds

_FIRST_SHARE = 1 / 8  # of a limit, at most, unless the smallest rounds need more
_ROUGHLY = 0.25  # of EVPI, which must be known so well to tell what is negligible beside it
_FAR_OFF = 1e-3  # of the present half-width, in the place of a goal of 0
_LEAST_FURTHER = 0.25  # of the cost so far, when the run goes on although every goal is met


def first(questions: Questions, left: float) -> Agenda:
    choices = [planner.first_agenda(questions, k) for k in range(FIRST_DOUBLINGS, -1, -1)]
    return next((one for one in choices if planner.cost(one) <= _FIRST_SHARE * left), choices[-1])


def following(answer: Answer, analysis: Analysis, estimator: BaseEstimator) -> Agenda:
    rule, spent = answer.rule, analysis.cost
    left, allowance = rounds.left(spent, rule, estimator), rounds.allowance(spent, rule, estimator)
    if left < rounds.LEAST_STEP * spent and not rule.sequential:
        return ()
    if not (needs := _needs(answer, analysis)):
        return _more_draws(answer.held[EVERYTHING], allowance)
    is_short = rule.sequential and max(need.multiple for need in needs.values()) > rounds.AIM
    if rule.sequential and not is_short:  # min_n or a joint region asks for more
        allowance = min(max(estimator.min_count(rule) - spent, _LEAST_FURTHER * spent), allowance)
    plan = partial(planner.next_agenda, needs, answer.questions, has_tolerance=is_short)
    while not (agenda := plan(allowance)) and allowance < left:
        allowance = min(2 * allowance, left)
    return agenda


def _more_draws(held: Measured, allowance: float) -> Agenda:
    """Nothing has varied, so only a rare event can change the answer."""
    if allowance <= held.calls:
        return ()
    sets, points = rounds.shape(allowance / held.split.calls_in_row)
    more = Round((EVERYTHING,), Split(points, held.split.inner), sets)
    return (more,) if more.cost <= allowance else ()


def _needs(answer: Answer, analysis: Analysis) -> dict[int, Need]:
    goals = _goals(analysis, answer.found, answer.questions, answer.rule)
    if goals.get(EVERYTHING) == 0:  # until EVPI is told from 0, nothing can be measured against it
        goals = {k: goal for k, goal in goals.items() if goal or k == EVERYTHING}
    return {
        k: Need(answer.held[k], answer.found[k], goal or _FAR_OFF * width)
        for k, goal in goals.items()
        if (width := answer.found[k].half_width) and goal < inf
    }


def _goals(
    analysis: Analysis, found: Mapping[int, Bounds], questions: Questions, rule: Rule
) -> dict[int, float]:
    """By question, for those that a target rests on. Without a tolerance, all targets aim at one width."""
    goals, evpi = dict[int, float](), analysis.estimates[EVPI]
    for name in analysis.targets:
        estimate, k = analysis.estimates[name], questions.by_name.get(name, EVERYTHING)
        goal = rule.allowed(name, estimate.value or 0.0) if rule.sequential else 1.0
        if name not in questions.by_name:  # a benefit narrows as EVPI does
            reach, width = found[k].reach, estimate.half_width
            goal = goal * reach / width if width and reach else inf
        elif k != EVERYTHING and (share := rounds.negligible_share(name, rule)):
            margin = _ROUGHLY * (evpi.value or 0.0)
            goals[EVERYTHING] = min(goals.get(EVERYTHING, inf), margin)
            least_evpi = max(evpi.low or 0.0, (evpi.value or 0.0) - margin)
            goal = max(goal, _to_be_under(share * least_evpi, found[k]))
        if name not in analysis.special.negligible:
            goals[k] = min(goals.get(k, inf), goal)
    return goals


def _to_be_under(ceiling: float, found: Bounds) -> float:
    """The half-width at which the interval would end there, if the lower bound is near the truth."""
    above = found.gap + found.reach
    return (ceiling - max(found.lower, 0.0)) * found.half_width / above if above else 0.0
