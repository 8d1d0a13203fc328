"""How large the next round may be, and how it is divided into sets.

Sobol points pay for being many in one set, so a larger round replaces the one before. For a small step, more
sets of the same size are added to it.
"""

from collections.abc import Mapping
from math import inf
from typing import Any

from distsim.engine.analysis import Analysis
from distsim.engine.policies import BaseEstimator, WorkUnit
from distsim.engine.rule import BUDGET_ROUNDING, Rule
from distsim.engine.stages.evidence import Evidence
from distsim.errors import InputError
from distsim.stats.growth import Growth

FEWEST_SETS = 16  # more would coarsen each one, and fewer would widen Student's interval
MOST_SETS = 128  # with those that are added
# A round replaces the one before, so a factor of 8 discards an eighth of the work. The clock may cut a round
# anywhere, and so takes smaller steps.
_GROWTH, _GROWTH_BY_CLOCK = Growth(8, last_stretch=3, max_share=1 / 8), Growth(3)
LEAST_STEP = 0.02  # of the cost so far; less is not worth a stage
AIM = 0.9  # of a tolerance, since a round that just misses it needs another


def work_unit(calls_per_replication: int) -> WorkUnit:
    return WorkUnit(
        "calls",
        is_call_within_row=True,
        is_bought_by_budget=True,
        count_per_replication=calls_per_replication,
    )


def left(spent: float, rule: Rule, estimator: BaseEstimator) -> float:
    return estimator.max_cost(rule) * BUDGET_ROUNDING - spent


def allowance(spent: float, rule: Rule, estimator: BaseEstimator) -> float:
    """Return what the next step may cost. Under a limit, the last step gets most of it."""
    growth = _GROWTH_BY_CLOCK if rule.seconds else _GROWTH
    return growth.next_budget(spent, left(spent, rule, estimator))


def shape(rows: float) -> tuple[int, int]:
    """The sets, and the power of two of points in each, that leave the fewest of these rows unused."""
    points = 1 << max(int(rows) // FEWEST_SETS, 1).bit_length() - 1
    return max(int(rows) // points, FEWEST_SETS), points


def refuse_too_little(least: int, rule: Rule, estimator: BaseEstimator, why: str) -> None:
    if (most := estimator.max_cost(rule)) < inf and most * BUDGET_ROUNDING < least:
        limit = "The budget" if most == rule.budget else "n"
        raise InputError(f"{limit} of {most:,.0f} calls is too small: {why} take {least:,}. Raise it.")


def without_rows(analysis: Analysis, stages: int) -> Analysis:
    """Only skipped failures can leave a finished round without rows."""
    if stages:
        analysis.fatal_error = (
            "So many calls failed that no row of the first round is whole, and there is no estimate. Make "
            "the model work wherever its inputs can fall. A vectorized call that raises loses all its "
            "rows, so return NaN for the bad ones."
        )
    return analysis


def refuse_constant(analysis: Analysis, message: str, evidence: Evidence[Any, Any], min_n: int) -> None:
    """A run waits for a rare change until ``min_n``, or its limit."""
    analysis.block_stop(message, is_permanent=analysis.cost >= min_n)
    is_over = evidence.ending in ("n", "budget") if evidence.ending else analysis.is_blocked_for_good
    analysis.input_error = message if is_over else None


def negligible_share(name: str, rule: Rule) -> float:
    """No relative tolerance can be met at 0. With no ``atol``, a part may be under ``rtol`` of its whole."""
    absolute, relative = rule.tolerances(name)
    return 0.0 if absolute or rule.joint else relative


def excuse_negligible(analysis: Analysis, wholes: Mapping[str, float], rule: Rule) -> None:
    for name, whole in wholes.items():
        one = analysis.estimates[name]
        if one.low is None or one.high is None:
            continue
        is_small = max(-one.low, one.high) < negligible_share(name, rule) * whole
        if is_small and (one.half_width or 0.0) > rule.allowed(name, one.value or 0.0):
            analysis.special.negligible.add(name)
    if analysis.special.negligible:
        analysis.details["negligible"] = [name for name in wholes if name in analysis.special.negligible]
