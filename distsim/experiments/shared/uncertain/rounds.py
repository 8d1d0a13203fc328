"""This module says how large the next round of Sobol points may be, and divides it into randomizations.

A round is one stage of a run, and a randomization is one independent scrambling of the points. Sobol points
gain most when there are many in one randomization, so a larger round replaces the one before. For a small
step, more randomizations of the same size are added instead. All costs are counted in calls of the model.
These rules are distsim's own.
"""

from dataclasses import replace
from math import ceil

from distsim.engine.policies import BaseEstimator, WorkUnit
from distsim.engine.rule import BUDGET_ROUNDING, StoppingRule
from distsim.engine.stages.estimator import Estimator
from distsim.engine.stages.evidence import Evidence, StageResult
from distsim.engine.stages.sampler import Setting
from distsim.errors import InputError
from distsim.stats.growth import GrowthSchedule
from distsim.stats.powers_of_two import floor_power_of_two

MIN_RANDOMIZATIONS = 16  # more would leave each with fewer points, and fewer would widen Student's interval
MAX_RANDOMIZATIONS = 128  # with those added; a judgement of when larger point sets pay better
# A round replaces the one before, so a factor of 8 discards an eighth of the work.
_GROWTH = GrowthSchedule(8, last_stage_ratio=3, max_share=1 / 8)
_GROWTH_UNDER_TIME_LIMIT = GrowthSchedule(3)  # the clock may cut a round anywhere, so the steps are smaller
MIN_STEP_SHARE = 0.02  # of the cost so far; less would narrow an interval too little to be worth a stage
TOLERANCE_AIM = 0.9  # the share of a tolerance to plan for, since a round that just misses it needs another
_MAX_UNSPENT_SHARE = 0.1  # of a limit, without a warning; whole randomizations leave only a few percent
_LIMIT_FACTORS = (1.25, 1.5, 2, 3)  # tried in turn, to advise a limit; a round about doubles the cost so far


def work_unit(calls: int) -> WorkUnit:
    """Return the policy by which ``n`` and ``budget`` both count calls of the model, and not rows.

    ``calls`` is how many count as one replication, when the engine judges whether a tolerance is hopeless.
    """
    return WorkUnit("calls", is_call_within_row=True, is_bought_by_budget=True, count_per_replication=calls)


def remaining_budget(spent: float, rule: StoppingRule, estimator: BaseEstimator) -> float:
    """Return the calls that the limits still allow, which is infinite if there are no limits."""
    return estimator.max_cost(rule) * BUDGET_ROUNDING - spent


def step_budget(spent: float, rule: StoppingRule, estimator: BaseEstimator) -> float:
    """Return the most that the next step may cost. Under a limit, the last step gets most of it."""
    growth = _GROWTH_UNDER_TIME_LIMIT if rule.seconds else _GROWTH
    return growth.next_budget(spent, remaining_budget(spent, rule, estimator))


def divide_rows(rows: float) -> tuple[int, int]:
    """Return the number of randomizations, and of points in each, for a round of up to so many rows.

    The points are a power of two, which Sobol's sequence spreads most evenly. There are 16 to 31
    randomizations, so that few rows are left unused.
    """
    points = floor_power_of_two(max(int(rows) // MIN_RANDOMIZATIONS, 1))
    return max(int(rows) // points, MIN_RANDOMIZATIONS), points


def has_ended_at_limit(stop_reason: str | None) -> bool:
    """Return whether a run has ended other than by its tolerance, whose intervals must stand as they are."""
    return stop_reason not in (None, "precision")


def check_budget_covers(min_calls: int, rule: StoppingRule, estimator: BaseEstimator, purpose: str) -> None:
    """Raise InputError if the limits allow fewer than ``min_calls``. ``purpose`` says what those are for."""
    max_calls = estimator.max_cost(rule)
    if max_calls * BUDGET_ROUNDING < min_calls:
        limit = "The budget" if max_calls == rule.budget else "n"
        raise InputError(
            f"{limit} of {max_calls:,.0f} calls is too small: {purpose} take {min_calls:,}. Raise it."
        )


def unspent_warnings(
    evidence: Evidence[Setting, StageResult], rule: StoppingRule, estimator: Estimator[Setting, StageResult]
) -> list[str]:
    """Return a warning if the run has ended far below its limit, as a resume with a small raise can."""
    limit = estimator.max_cost(rule)
    if evidence.stop_reason not in ("budget", "n") or evidence.cost >= (1 - _MAX_UNSPENT_SHARE) * limit:
        return []
    running = evidence._replace(stop_reason=None)
    for factor in _LIMIT_FACTORS:
        larger = ceil(factor * limit)
        if estimator.next_stage(running, replace(rule, budget=larger, n=None)):
            return [
                f"The run made only {evidence.cost:,.0f} of the {limit:,.0f} calls that it may, since the "
                f"rest would not pay for the larger round that it needs next. A limit of {larger:,} would."
            ]
    return []
