"""The half-width that each question should be brought to, so that the run's targets meet its rule."""

from collections.abc import Mapping
from math import inf

from distsim.engine.reading import Reading
from distsim.engine.rule import Rule
from distsim.experiments.information.bounds import Bounds
from distsim.experiments.information.questions import EVERYTHING, EVPI, Questions

_ROUGHLY = 0.25  # of EVPI, which must be known so well to tell what is negligible beside it


def of(reading: Reading, found: Mapping[int, Bounds], questions: Questions, rule: Rule) -> dict[int, float]:
    """By question, for those that a target rests on. Without a tolerance, all targets aim at one width."""
    goals, evpi = dict[int, float](), reading.estimates[EVPI]
    for name in reading.targets:
        estimate, k = reading.estimates[name], questions.by_name.get(name, EVERYTHING)
        goal = rule.allowed(name, estimate.value or 0.0) if rule.sequential else 1.0
        if name not in questions.by_name:  # a benefit narrows as EVPI does
            goal *= found[k].reach / estimate.half_width if estimate.half_width and found[k].reach else inf
        elif k != EVERYTHING and (relative := rule.tolerances(name)[1]):
            goals[EVERYTHING] = min(goals.get(EVERYTHING, inf), _ROUGHLY * (evpi.value or 0.0))
            if not rule.joint:
                goal = max(goal, _to_be_under(relative * (evpi.low or 0.0), found[k]))
        if name not in reading.negligible:
            goals[k] = min(goals.get(k, inf), goal)
    return goals


def _to_be_under(ceiling: float, found: Bounds) -> float:
    """The half-width at which the interval would end there, if the lower bound is near the truth."""
    above = found.gap + found.reach
    return (ceiling - max(found.lower, 0.0)) * found.half_width / above if above else 0.0
