"""From the last standings to the choice: each scenario against the winner, and what can be vouched for."""

from collections.abc import Sequence
from math import inf
from typing import NamedTuple

import numpy as np

from distsim.engine.reading import Reading
from distsim.engine.traits import MIN_N
from distsim.inputs import checks
from distsim.selection import elimination
from distsim.selection.objective import Objective
from distsim.selection.standings import Cohort, Fate, Standings
from distsim.stats import Array, comparisons
from distsim.stats.comparisons import Bounds

_FALSE_ALARM = 0.005  # the chance that fresh replications contradict a sound choice
_ROUNDING = 1e-12
_MOST_NAMED = 5


class Choice(NamedTuple):
    """Arrays are by scenario. Differences are from the winner, and signed so that higher is better."""

    winner: int
    ranking: Array  # the winner, and then by how long each lasted, and by its value
    differences: Bounds  # NaN for those whose replications were not kept
    is_contender: Array
    is_constant: Array  # whether the difference never varied
    within: float


def of(standings: Standings, objective: Objective) -> Choice | None:
    if (winner := standings.leader) is None:
        return None
    field, is_racing = standings.field, standings.field.fate == Fate.RACING
    differences, is_constant = _against_the_winner(standings, objective, winner)
    is_contender = is_racing | ((field.fate == Fate.SET_ASIDE) & ~(differences.high < 0))
    within = float(np.nan_to_num(differences.high[is_contender], nan=inf, posinf=inf).max())
    ranking = np.lexsort((-field.value, ~is_racing, -field.n, np.isnan(field.value)))
    return Choice(winner, ranking, differences, is_contender, is_constant, within)


def _against_the_winner(standings: Standings, objective: Objective, winner: int) -> tuple[Bounds, Array]:
    """Each scenario whose history was kept, on the replications that it had; and whether that is constant."""
    field, survivors = standings.field, standings.survivors
    figures, is_constant = np.full((3, len(field.fate)), np.nan), np.zeros(len(field.fate), dtype=bool)
    high, own = figures[2], standings.history.of(survivors == winner)
    leader = objective.scores(own, standings.caution.error)
    for scenarios, history, caution in (
        *standings.cohorts,
        Cohort(survivors, standings.history, standings.caution),
    ):
        scores, best = (objective.scores(one, caution.error) for one in (history, own.as_early_as(history)))
        figures[:, scenarios] = elimination.compared(scores, best, caution, history.n)
        is_constant[scenarios] = comparisons.differs_by_constant(scores.units, best.units[0])
        if field.fate[scenarios[0]] == Fate.SET_ASIDE:
            unpaired = elimination.unpaired_margins(scores, caution, standings, leader)
            high[scenarios] = np.fmin(high[scenarios], np.maximum(unpaired, figures[0, scenarios]))
    high[survivors] = np.maximum(high[survivors], standings.margins)  # infinite while nothing has varied
    figures[:, np.isnan(field.value)], figures[:, winner], is_constant[winner] = np.nan, 0.0, False
    return Bounds(*figures), is_constant & ~np.isnan(field.value)


def _named(labels: Sequence[str], scenarios: Array) -> str:
    return checks.joined([labels[k] for k in scenarios.tolist()], _MOST_NAMED, "; ")


def doubts(standings: Standings, choice: Choice, labels: Sequence[str], name: str) -> list[str]:
    """Warnings of what the choice rests on."""
    found, field = [], standings.field
    if (first := standings.first_count or standings.n) < MIN_N:
        found.append(
            f"The scenarios were first compared after only {first} replications each. So the guarantee "
            f"assumes that their differences in {name!r} are roughly normal, with no rare event or long "
            f"tail. If that is in doubt, give min_n={MIN_N}, which takes {MIN_N * len(labels):,} "
            "replications or more."
        )
    if len(blank := np.flatnonzero(np.isnan(field.value))):
        found.append(
            f"{len(blank):,} of the scenarios had no value of {name!r} in {field.n[blank].min():,} "
            f"replications, and are left out of the choice: {_named(labels, blank)}. Their calls failed, or "
            "it was undefined. If it is only seldom defined, raise min_n."
        )
    return found


def contradiction(
    standings: Standings, choice: Choice, objective: Objective, fresh: Reading, allowed: float
) -> str | None:
    """If the winner now does worse than luck explains, and than the runner-up by more than ``allowed``.

    The race's own spread is the measure, since the event that it missed would widen the fresh interval too.
    """
    estimate, field = fresh.estimates.get(objective.name), standings.field
    rivals = np.delete(choice.differences.mean, choice.winner)
    if estimate is None or estimate.value is None or np.isnan(rivals).all():
        return None
    seen, units = field.value[choice.winner], len(standings.history.merged().sizes)
    stderr = field.stderr[choice.winner] * (1 + standings.n / fresh.n) ** 0.5
    luck = comparisons.critical_value(units, _FALSE_ALARM / len(field.fate)) * stderr
    lead, shortfall = -np.nanmax(rivals), seen - objective.sign * estimate.value
    if not shortfall > max(luck + _ROUNDING * abs(seen), lead + allowed):
        return None
    return (
        f"The fresh replications contradict the choice. They put the winner's {objective.name!r} at "
        f"{estimate.value:.4g}, where the selection saw {objective.sign * seen:.4g}, and "
        f"{objective.sign * (seen - lead):.4g} for the runner-up. It probably missed a rare event or a long "
        f"tail. Run it again with min_n={10 * max(standings.n, MIN_N):,}."
    )
