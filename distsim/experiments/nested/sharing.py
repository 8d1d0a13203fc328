"""How a run with tails divides its work between uniform stages, for the smooth means, and ladders."""

from dataclasses import replace
from typing import NamedTuple

from distsim.engine.rule import Rule
from distsim.experiments.nested import pilot_schedule
from distsim.experiments.nested.tails import schedule

_SHARE_IF_TARGETS, _LEAST_SHARE = 1 / 2, 1 / 16  # of the work, for one kind
_LEAST_UNIFORM = 1024  # of a budget


class Spent(NamedTuple):
    uniform: float
    ladders: float

    def left(self, rule: Rule) -> float:
        return rule.whole_budget_left(sum(self))


class Demand(NamedTuple):
    """Which kinds the targets need."""

    uniform: bool
    ladders: bool
    furthest_is_uniform: bool | None = None  # of the targets, from its tolerance; None if that is not known


def uniform_rule(rule: Rule, spent: Spent, demand: Demand) -> Rule | None:
    """The rule that the next stage is planned under if it is a uniform one, which knows of no ladders."""
    share = _share(demand)
    if not pilot_schedule.is_growing(rule):
        assert rule.budget is not None
        own = min(max(share * rule.budget, _LEAST_UNIFORM), rule.budget - schedule.LEAST_BUDGET / 2)
        return replace(rule, budget=min(own, spent.uniform + spent.left(rule)))
    if not _is_uniform_next(spent, share, demand):
        return None
    if rule.budget is None:
        return rule
    # Until the ladders have begun, it must leave them their part.
    left = spent.left(rule) if spent.ladders else share * spent.left(rule)
    return replace(rule, budget=spent.uniform + left if spent.uniform else max(left, _LEAST_UNIFORM))


def _share(demand: Demand) -> float:
    """Of the uniform stages."""
    if demand.uniform and demand.ladders:
        return _SHARE_IF_TARGETS
    return 1 - _LEAST_SHARE if demand.uniform else _LEAST_SHARE


def _is_uniform_next(spent: Spent, share: float, demand: Demand) -> bool:
    total = sum(spent)
    if demand.furthest_is_uniform is None or min(spent) <= _LEAST_SHARE / 2 * total:
        return spent.uniform <= share * total
    return demand.furthest_is_uniform
