"""This module allocates a selection's limits (``n``, ``budget`` and ``seconds``) to its phases and rounds.

A limit counts the work of both phases, so a small reserve is held back for the winner's estimate. In the
elimination phase, the replications of each survivor grow by a constant factor from round to round. With an
indifference zone (the user's ``within``), a limit only cuts the last round short. With a limit alone, each
round gets an equal share of it, as in successive halving, and the scenarios with the worst means are set
aside to fit that share.

A row is one replication of one scenario. The count is the number of replications that each survivor has.

The shares below are judgements, and the comment on each says what it trades.
"""

from collections.abc import Callable
from dataclasses import replace
from math import ceil, inf, log
from typing import NamedTuple

import numpy as np

from distsim.compare.selection.samplers import ScenarioSamplers
from distsim.compare.selection.state import SelectionRound, SelectionState, batch_size_for, scenario_mask
from distsim.engine.policies import MIN_N
from distsim.engine.rule import BUDGET_ROUNDING, StoppingRule
from distsim.errors import InputError
from distsim.stats import Array

# Faster growth overshoots the count that was needed. Slower growth spreads the error over more analyses.
_ROUND_GROWTH = 1.4
_MIN_BATCHES = 2  # the fewest that give a variance

# The first stage is the replications that each scenario gets before any is eliminated. Up to 500 scenarios
# get MIN_N each. More share the same total, down to ten each, which trades normality for work.
_FIRST_STAGE_TOTAL = 500 * MIN_N
_MIN_FIRST_STAGE_SIZE = 10
# If a limit is too small for such a first stage, the stage gets this share of the limit. With less, scenarios
# would be removed before any bound on them is of use.
_FIRST_STAGE_SHARE = 1 / 3
# One round may take this share of what seems affordable by the pace or the costs so far, which may be wrong.
_PROJECTED_SHARE = 0.7
_MIN_LAST_ROUND_GROWTH = 1 / 32  # as a share of the count; a smaller last round would tell nothing new

# The winner's reserve is MIN_N replications, kept between these shares of the limit. The first gives a large
# selection a precise estimate, and the second leaves a small one most of its limit for choosing.
_MIN_WINNER_SHARE = 0.02
_MAX_WINNER_SHARE = 0.1
_WINNER_SHARE_OF_TIME = 0.15  # larger, since a round may also take longer than projected


class WorkSpent(NamedTuple):
    """The replications, failed ones included, and the cost that some runs have taken so far."""

    rows: int
    cost: float


def check_not_overspent(rule: StoppingRule, spent: WorkSpent) -> None:
    """Raise InputError if a resumed selection has already done more work than the new limits allow."""
    for name, limit, done in (("n", rule.n, spent.rows), ("budget", rule.budget, spent.cost)):
        if limit and done > limit * BUDGET_ROUNDING:
            raise InputError(
                f"The stored selection has already taken {done:,.10g}, more than {name}={limit:,.10g}. Ask "
                "for at least that much, or start a new one."
            )


def elimination_rule(
    rule: StoppingRule, samplers: ScenarioSamplers, on_elimination: WorkSpent, on_winners: WorkSpent
) -> StoppingRule:
    """Return the elimination phase's stopping rule, which has the user's limits less the winner's reserve.

    After a resume, the limits are also less what earlier winners took, but never below the phase's own work.
    """
    n, budget = rule.n, rule.budget
    if n:
        n = max(_limit_less_reserve("n", n, rule, samplers) - on_winners.rows, on_elimination.rows)
    if budget:
        available = (1 - _MAX_WINNER_SHARE) * budget
        if samplers.cost_output is None:  # the budget counts replications
            available = _limit_less_reserve("budget", int(budget * BUDGET_ROUNDING), rule, samplers)
        budget = max(available - on_winners.cost, on_elimination.cost)
    return StoppingRule(n, budget, rule.seconds, confidence=rule.confidence, min_n=rule.min_n)


def _limit_less_reserve(name: str, total: int, rule: StoppingRule, samplers: ScenarioSamplers) -> int:
    """Take the winner's reserve off a limit on replications, which must allow every scenario to be tried."""
    scenarios = len(samplers.overrides)
    fewest = _MIN_BATCHES * samplers.randomization_size
    _, per_scenario = _round_up_to_batches(0, max(rule.min_n or 0, fewest), samplers.randomization_size)
    needed = scenarios * per_scenario + fewest
    if total < needed:
        source = "min_n" if per_scenario > fewest else "at least"
        raise InputError(
            f"{name}={total:,} is too small to try each of the {scenarios:,} scenarios. In a selection it "
            f"counts the replications of all of them: {source} {per_scenario:,} each, and a few for the "
            f"winner. Give {needed:,} or more, or fewer scenarios."
        )
    reserve = max(min(MIN_N, int(_MAX_WINNER_SHARE * total)), int(_MIN_WINNER_SHARE * total), fewest)
    return max(total - reserve, scenarios * per_scenario)


def first_round_budget_error(budget: float, rows_done: int, rows_planned: int) -> InputError:
    """Return the error for a budget, in the model's own cost, that ran out during the first round."""
    needed = budget * rows_planned / max(rows_done, 1)
    return InputError(
        f"budget={budget:,.10g} is too small to try each scenario. It ran out after {rows_done:,} of the "
        f"first {rows_planned:,} replications. In a selection it counts the cost of all of them: "
        f"give {float(f'{needed:.2g}'):,.10g} at the very least, or fewer scenarios."
    )


def winner_rule(rule: StoppingRule, max_n: float, spent_elsewhere: WorkSpent) -> StoppingRule | None:
    """Return the stopping rule of the winner's estimate, or None if the limits leave nothing for it."""
    n = min(max_n, (rule.n or inf) - spent_elsewhere.rows)
    budget = (rule.budget or inf) - spent_elsewhere.cost
    if min(n, budget) <= 0:
        return None
    return replace(rule, n=int(n) if n < inf else None, budget=rule.budget and budget, min_n=None)


class TimeLimitProjection:
    """A projection of how many more replications the elimination phase has time for, at its pace so far."""

    def __init__(self, seconds: float | None, seconds_left: Callable[[], float]) -> None:
        self._seconds = seconds or inf
        self._seconds_left = seconds_left
        self._timings: list[tuple[int, float]] = []  # the rows done, and the seconds left, between rounds

    def rows_left(self, rows_done: int) -> float | None:
        """Note the progress, and return the projection, or None until enough rounds have been timed."""
        seconds_left = min(self._seconds_left(), self._seconds)
        if not self._timings or rows_done > self._timings[-1][0]:
            self._timings.append((rows_done, seconds_left))
        # The first round may pay for imports or for compiling, so a second one is timed if there is room.
        rounds_to_time = 2 if seconds_left > self._seconds / 2 else 1
        if len(self._timings) <= rounds_to_time:
            return None
        # Take the faster of the overall pace and the last round's. Overheads slow the short first rounds, and
        # workers may have joined since.
        rows_now, left_now = self._timings[-1]
        earlier = self._timings[0], self._timings[-2]
        pace = max((rows_now - rows) / max(left - left_now, 1e-6) for rows, left in earlier)
        return pace * max(seconds_left - _WINNER_SHARE_OF_TIME * self._seconds, 0.0)


class RemainingRows(NamedTuple):
    """The replications, over all scenarios, that one limit still leaves for the elimination phase."""

    rows: float = inf
    is_exact: bool = True  # if not, `rows` is projected from the time or cost so far, and is 0 at first
    limit: str = "n"  # the name of that limit

    @property
    def for_one_round(self) -> float:
        return self.rows if self.is_exact else _PROJECTED_SHARE * self.rows


def _round_up_to_batches(start: int, stop: int, randomization_size: int) -> tuple[int, int]:
    """Return the batch size of a round, and its ``stop`` rounded up to the end of a batch."""
    size = batch_size_for(stop, randomization_size)
    return size, start + ceil((stop - start) / size) * size


def first_round(
    samplers: ScenarioSamplers, remaining: RemainingRows, min_n: int | None, has_indifference_zone: bool
) -> SelectionRound:
    """Return the first round, which has every scenario, and set the size of the first stage."""
    scenarios = len(samplers.overrides)
    randomization_size = samplers.randomization_size
    fewest = _MIN_BATCHES * randomization_size
    default_size = min(max(_FIRST_STAGE_TOTAL // scenarios, _MIN_FIRST_STAGE_SIZE), MIN_N)
    _, size = _round_up_to_batches(0, max(min_n or default_size, fewest), randomization_size)
    mask = scenario_mask(np.arange(scenarios))
    if not remaining.is_exact:  # begin with a short round, to measure the time or cost of a replication
        return SelectionRound(mask, 0, fewest, randomization_size, elimination_at=size)
    if not min_n:
        # A first stage that has the full size, or that a requested guarantee rests on, may use all the limit.
        share = 1 if has_indifference_zone or size == MIN_N else _FIRST_STAGE_SHARE
        if scenarios * size > remaining.rows * share:
            affordable = int(_FIRST_STAGE_SHARE * remaining.rows / scenarios)
            size = max(affordable // randomization_size, _MIN_BATCHES) * randomization_size
    return SelectionRound(mask, 0, size, batch_size_for(size, randomization_size), elimination_at=size)


def scheduled_round(state: SelectionState, samplers: ScenarioSamplers) -> SelectionRound:
    """Return the round that takes the survivors to the next count at which some may be eliminated."""
    stop = state.elimination_at
    if state.n >= stop:
        stop = samplers.round_up_to_block(ceil(_ROUND_GROWTH * state.n))
    batch_size, stop = _round_up_to_batches(state.n, stop, samplers.randomization_size)
    return SelectionRound(scenario_mask(state.survivors), state.n, stop, batch_size, elimination_at=stop)


def continue_first_stage(
    round_: SelectionRound, remaining: RemainingRows, may_end_early: bool
) -> SelectionRound:
    """Return the next step of a first stage whose limit is only projected. Each step doubles the count.

    If ``may_end_early``, the first stage ends with this step when another doubling seems too expensive.
    """
    doubled = round_.start + ceil(round_.start / round_.batch_size) * round_.batch_size
    round_ = shorten_to_fit(round_._replace(stop=min(doubled, round_.stop)), remaining)
    scenarios = len(round_.scenarios)
    rows_after = remaining.rows - scenarios * round_.rows_per_scenario
    can_double_again = scenarios * round_.stop <= _FIRST_STAGE_SHARE * rows_after
    if may_end_early and not can_double_again:
        return round_._replace(elimination_at=round_.stop)
    return round_


def keep_affordable(round_: SelectionRound, values: Array, remaining: RemainingRows) -> SelectionRound:
    """Restrict the round to as many of the best scenarios as its equal share of the limit can afford.

    ``values`` has every scenario's estimate. For rounds to cost the same, the number of scenarios must shrink
    by the factor g by which the count grows. So k scenarios need 1 + log(k / 2) / log(g) rounds to reach 2.
    """
    scenarios = round_.scenarios
    candidate_counts = np.arange(2, len(scenarios) + 1)
    rounds_needed = 1 + np.log(candidate_counts / 2) / log(_ROUND_GROWTH)
    is_affordable = candidate_counts * round_.rows_per_scenario * rounds_needed <= remaining.rows
    count = candidate_counts[is_affordable].max(initial=2)
    best_first = np.argsort(-values[scenarios], kind="stable")
    return round_._replace(mask=scenario_mask(scenarios[best_first[:count]]))


def shorten_to_fit(round_: SelectionRound, remaining: RemainingRows) -> SelectionRound:
    """Cut the round to the whole batches that the limit has room for, which may be none."""
    room = remaining.for_one_round / len(round_.scenarios)
    if room >= round_.rows_per_scenario:
        return round_
    rows_per_scenario = int(room) // round_.batch_size * round_.batch_size
    if not remaining.is_exact and rows_per_scenario < _MIN_LAST_ROUND_GROWTH * round_.start:
        rows_per_scenario = 0
    return round_._replace(stop=round_.start + rows_per_scenario)
