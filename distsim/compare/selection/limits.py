"""How a selection's limits are shared between the race and the winner's estimate. They count both."""

from collections.abc import Callable
from dataclasses import replace
from math import inf
from typing import NamedTuple

from distsim.compare.selection import allocation
from distsim.compare.selection.allocation import FEWEST_UNITS
from distsim.compare.selection.entrants import Entrants
from distsim.compare.selection.standings import Round, Standings
from distsim.engine.policies import MIN_N
from distsim.engine.rule import BUDGET_ROUNDING, Rule
from distsim.engine.stages.evidence import Evidence
from distsim.errors import InputError

# Of a limit, for the winner: MIN_N replications, but no less than the first share nor more than the second.
_LEAST_SHARE, _MOST_SHARE = 0.02, 0.1
_SHARE_OF_TIME = 0.15  # a round may also take longer than it seemed to


class Spent(NamedTuple):
    rows: int
    cost: float


def refuse_overspent(rule: Rule, spent: Spent) -> None:
    for name, limit, done in (("n", rule.n, spent.rows), ("budget", rule.budget, spent.cost)):
        if limit and done > limit * BUDGET_ROUNDING:
            raise InputError(
                f"The stored selection has already taken {done:,.10g}, more than {name}={limit:,.10g}. Ask "
                "for at least that much, or start a new one."
            )


def for_the_race(rule: Rule, entrants: Entrants, raced: Spent, on_winners: Spent) -> Rule:
    """No less than it has taken before a resume."""
    n, budget = rule.n, rule.budget
    if n:
        n = max(_less_reserve("n", n, rule, entrants) - on_winners.rows, raced.rows)
    if budget:
        share = (1 - _MOST_SHARE) * budget
        if entrants.cost is None:
            share = _less_reserve("budget", int(budget * BUDGET_ROUNDING), rule, entrants)
        budget = max(share - on_winners.cost, raced.cost)
    return Rule(n, budget, rule.seconds, confidence=rule.confidence, min_n=rule.min_n)


def _less_reserve(name: str, total: int, rule: Rule, entrants: Entrants) -> int:
    scenarios, fewest = len(entrants.settings), FEWEST_UNITS * entrants.together
    each = allocation.whole_units(0, max(rule.min_n or 0, fewest), entrants.together)[1]
    if total < (needed := scenarios * each + fewest):
        raise InputError(
            f"{name}={total:,} is too small to try each of the {scenarios:,} scenarios. In a selection it "
            f"counts the replications of all of them: {'min_n' if each > fewest else 'at least'} "
            f"{each:,} each, and a few for the winner. Give {needed:,} or more, or fewer scenarios."
        )
    reserve = max(min(MIN_N, int(_MOST_SHARE * total)), int(_LEAST_SHARE * total), fewest)
    return max(total - reserve, scenarios * each)


def refuse_dear(rule: Rule, evidence: Evidence[Round, Standings], rows: int) -> None:
    """A budget in the model's own cost has run out in the first round, after these ``rows``."""
    assert evidence.stage and evidence.stage.rows and rule.budget
    needed = rule.budget * evidence.stage.rows / max(rows, 1)
    raise InputError(
        f"budget={rule.budget:,.10g} is too small to try each scenario. It ran out after {rows:,} of the "
        f"first {evidence.stage.rows:,} replications. In a selection it counts the cost of all of them: "
        f"give {float(f'{needed:.2g}'):,.10g} at the very least, or fewer scenarios."
    )


def for_the_winner(rule: Rule, wanted: float, spent: Spent) -> Rule | None:
    """What is ``spent`` went to all else. None if that leaves nothing."""
    n = min(wanted, (rule.n or inf) - spent.rows)
    budget = (rule.budget or inf) - spent.cost
    if min(n, budget) <= 0:
        return None
    return replace(rule, n=int(n) if n < inf else None, budget=rule.budget and budget, min_n=None)


class Stopwatch:
    """The rows that the race still has time for, at its pace so far. None until it has one."""

    def __init__(self, seconds: float | None, seconds_left: Callable[[], float]) -> None:
        self._seconds, self._seconds_left = seconds or inf, seconds_left
        self._marks: list[tuple[int, float]] = []  # rows, and the seconds left then

    def __call__(self, rows: int) -> float | None:
        left = min(self._seconds_left(), self._seconds)
        if not self._marks or rows > self._marks[-1][0]:
            self._marks.append((rows, left))
        # The first round may pay for imports or for compiling, so a second is timed if there is room.
        if len(self._marks) < (3 if left > self._seconds / 2 else 2):
            return None
        # Overheads slow a short round, and workers may have joined since, so the latest pace may be truer.
        now, then = self._marks[-1], (self._marks[0], self._marks[-2])
        pace = max((now[0] - before[0]) / max(before[1] - now[1], 1e-6) for before in then)
        return pace * max(left - _SHARE_OF_TIME * self._seconds, 0.0)
