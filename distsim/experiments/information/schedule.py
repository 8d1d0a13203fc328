"""This module decides how precise each value of information must become, and what may be spent on that next.

The run's targets and tolerances are turned into a goal for the half-width of each subset of inputs to be
learnt. ``planner.py`` then finds the rounds for those goals. These rules are distsim's own, and the constants
are judgements.
"""

from math import inf

from distsim.engine.analysis import Analysis
from distsim.engine.policies import BaseEstimator
from distsim.experiments.information import planner
from distsim.experiments.information.bounds import EvppiBounds
from distsim.experiments.information.design import EvppiRound, LoopSizes, RoundPlan, plan_cost
from distsim.experiments.information.findings import EvppiFindings
from distsim.experiments.information.planner import PrecisionGoal
from distsim.experiments.information.state import SubsetSummary
from distsim.experiments.information.subsets import ALL_INPUTS, EVPI, InputSubsets
from distsim.experiments.shared.uncertain import reporting, rounds

_MAX_FIRST_SHARE = 1 / 8  # of a limit, since the first rounds are sized without data, and then replaced
_ROUGH_EVPI_SHARE = 0.25  # EVPI must be known to this share of itself, to tell what is negligible beside it
_ZERO_GOAL_SHARE = 1e-3  # of the present half-width, which stands in for a goal of 0 that no plan could meet
_MIN_FURTHER_SHARE = 0.25  # of the cost so far, so that a run that must go past its goals takes few steps


def first_plan(subsets: InputSubsets, remaining: float) -> RoundPlan:
    """Return the largest initial plan within a small share of the remaining budget, or else the smallest."""
    for doublings in range(planner.INITIAL_DOUBLINGS, 0, -1):
        plan = planner.initial_plan(subsets, doublings)
        if plan_cost(plan) <= _MAX_FIRST_SHARE * remaining:
            return plan
    return planner.initial_plan(subsets, doublings=0)


def next_plan(findings: EvppiFindings, analysis: Analysis, estimator: BaseEstimator) -> RoundPlan:
    """Return the next rounds, or none if the limits allow no useful ones."""
    rule, spent = findings.rule, analysis.cost
    remaining = rounds.remaining_budget(spent, rule, estimator)
    if remaining < rounds.MIN_STEP_SHARE * spent and not rule.sequential:
        return ()
    budget = rounds.step_budget(spent, rule, estimator)
    goals = _precision_goals(findings, analysis)
    if not goals:
        return _larger_evpi_round(findings.summaries[ALL_INPUTS], budget)
    misses_tolerance = rule.sequential and max(goal.excess for goal in goals.values()) > rounds.TOLERANCE_AIM
    if rule.sequential and not misses_tolerance:  # only min_n or a joint region asks for more
        budget = min(max(estimator.min_count(rule) - spent, _MIN_FURTHER_SHARE * spent), budget)
    while True:
        plan = planner.best_plan(goals, findings.subsets, budget, is_goal_enough=misses_tolerance)
        if plan or budget >= remaining:
            return plan
        budget = min(2 * budget, remaining)  # no useful round was affordable


def _larger_evpi_round(present: SubsetSummary, budget: float) -> RoundPlan:
    """Return more draws of all the inputs, for when nothing has varied and only a rare event could."""
    if budget <= present.calls:
        return ()
    randomizations, outer = rounds.divide_rows(budget / present.loops.calls_per_row)
    round_ = EvppiRound((ALL_INPUTS,), LoopSizes(outer, present.loops.inner), randomizations)
    return (round_,) if round_.cost <= budget else ()


def _precision_goals(findings: EvppiFindings, analysis: Analysis) -> dict[int, PrecisionGoal]:
    """Return the goals of the subsets that a target rests on, and whose intervals have any width."""
    half_widths = _required_half_widths(findings, analysis)
    if half_widths.get(ALL_INPUTS) == 0:  # until EVPI is told from 0, nothing can be measured against it
        half_widths = {k: required for k, required in half_widths.items() if required or k == ALL_INPUTS}
    goals = {}
    for k, required in half_widths.items():
        bounds = findings.bounds[k]
        if bounds.half_width and required < inf:
            half_width = required or _ZERO_GOAL_SHARE * bounds.half_width
            goals[k] = PrecisionGoal(findings.summaries[k], bounds, half_width)
    return goals


def _required_half_widths(findings: EvppiFindings, analysis: Analysis) -> dict[int, float]:
    """Return the least half-width that any target asks of each subset.

    Without a tolerance, every target asks for 1, so that all are brought to the same width.
    """
    rule, evpi = findings.rule, analysis.estimates[EVPI]
    half_widths: dict[int, float] = {}
    for name in analysis.targets:
        estimate = analysis.estimates[name]
        k = findings.subsets.behind(name)
        required = rule.allowed_half_width(name, estimate.value or 0.0) if rule.sequential else 1.0
        if name not in findings.subsets.by_name:
            # This is an option's benefit, whose interval narrows in step with EVPI's sampling error.
            evpi_width, benefit_width = findings.bounds[k].sampling_half_width, estimate.half_width
            required = required * evpi_width / benefit_width if benefit_width and evpi_width else inf
        elif k != ALL_INPUTS and (share := reporting.negligible_share(name, rule)):
            # It is also enough to show that this EVPPI is negligible, which needs a rough value of EVPI.
            evpi_half_width = _ROUGH_EVPI_SHARE * (evpi.value or 0.0)
            half_widths[ALL_INPUTS] = min(half_widths.get(ALL_INPUTS, inf), evpi_half_width)
            least_evpi = max(evpi.low or 0.0, (evpi.value or 0.0) - evpi_half_width)
            required = max(required, _half_width_to_end_at(share * least_evpi, findings.bounds[k]))
        if name not in analysis.special.negligible:
            half_widths[k] = min(half_widths.get(k, inf), required)
    return half_widths


def _half_width_to_end_at(ceiling: float, bounds: EvppiBounds) -> float:
    """Return the half-width at which the interval would end at ``ceiling``, were the lower bound exact."""
    extent_above_lower = bounds.gap + bounds.sampling_half_width
    if not extent_above_lower:
        return 0.0
    return (ceiling - max(bounds.lower, 0.0)) * bounds.half_width / extent_above_lower
