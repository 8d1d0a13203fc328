"""From the last standings to the choice: each scenario against the winner, and what can be vouched for."""

from math import inf
from typing import NamedTuple

import numpy as np

from distsim.compare.selection import elimination
from distsim.compare.selection.objective import Objective
from distsim.compare.selection.standings import Cohort, Fate, Standings
from distsim.stats import Array, comparisons
from distsim.stats.comparisons import Bounds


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
    last = Cohort(survivors, standings.history, standings.caution)
    for scenarios, history, caution in (*standings.cohorts, last):
        if is_set_aside := field.fate[scenarios[0]] == Fate.SET_ASIDE:  # a jump may have shown since
            caution = caution._replace(
                hidden=max(caution.hidden, last.caution.jump), output_jumps=last.caution.output_jumps
            )
        scores, best = (objective.scores(one, caution) for one in (history, own.as_early_as(history)))
        figures[:, scenarios] = elimination.compared(scores, best, caution)
        is_constant[scenarios] = comparisons.differs_by_constant(scores.units, best.units[0])
        if is_set_aside:
            unpaired = elimination.unpaired_margins(
                scores, caution, standings, objective.scores(own, last.caution)
            )
            high[scenarios] = np.fmin(high[scenarios], np.maximum(unpaired, figures[0, scenarios]))
    figures[:, np.isnan(field.value)], figures[:, winner], is_constant[winner] = np.nan, 0.0, False
    return Bounds(*figures), is_constant & ~np.isnan(field.value)
