"""From the standings and one more round to the next standings.

One event carries the guarantee: at every look, the upper bound of the truly best scenario over each other
one holds. Then the best is never ruled out, and its margin over the leader bounds what the choice loses.
The error is shared among the other scenarios and the looks, so it holds for any configuration of means.
"""

import numpy as np

from distsim.compare.selection.caution import Caution
from distsim.compare.selection.history import History
from distsim.compare.selection.objective import Objective, Scores
from distsim.compare.selection.standings import Cohort, Fate, Field, Look, Round, Standings
from distsim.stats import Array, comparisons
from distsim.stats.comparisons import Bounds

# A scenario is compared with up to this many others, at ranks spread from the first to the last. One that
# resembles it shares more of its noise, and the leaders alone may all be much alike.
_REFERENCES = 32
_EARLY_LOOKS = 4  # which take half of the error; a race to a fine tolerance has some 20 more
# Of the error, for each of the two bounds in `unpaired_margins`. It lengthens a race by about 1%.
_UNPAIRED_SHARE = 0.02
_PAIRED_SHARE = 1 - 2 * _UNPAIRED_SHARE
_MOST_KEPT = 24  # of those that one look rules out, for the table of leaders


def error_at(look: int, scenarios: int, confidence: float) -> float:
    """Of one paired bound, at the look with this number. Over all looks from 0, the shares add up to 1."""
    share = _EARLY_LOOKS / ((look + _EARLY_LOOKS) * (look + _EARLY_LOOKS + 1))
    return (1 - confidence) * _PAIRED_SHARE * share / (scenarios - 1)


def opening(new: History, objective: Objective, confidence: float) -> Standings:
    """Before the first round, which all scenarios enter."""
    scenarios = new.sums.shape[1]
    empty = History(new.sizes[:0], new.sums[..., :0], new.counts[..., :0])
    blank = np.full(scenarios, np.nan)
    field = Field(np.full(scenarios, Fate.RACING, np.int8), np.zeros(scenarios, np.int64), blank, blank)
    caution = Caution(error=0.0, n=0, jump=0.0, output_jumps=np.zeros(len(objective.outputs)))
    return Standings(confidence, field, empty, blank, np.zeros(scenarios, dtype=bool), caution, (), (), 0)


def after(before: Standings, played: Round, new: History, objective: Objective) -> Standings:
    is_absent = ~np.isin(before.survivors, played.entrants)
    standings = _without(before, is_absent, Fate.SET_ASIDE, most_kept=len(is_absent))
    history, could_drop = standings.history.followed_by(new), played.stop == played.due
    number = sum(look.could_drop for look in standings.looks)
    error = error_at(number, len(standings.field.fate), standings.confidence)
    caution = objective.watching(history, standings.caution._replace(error=error, n=played.stop))
    scores = objective.scores(history, caution)
    standings = standings._replace(
        field=_updated(standings.field, played, scores),
        history=history,
        margins=np.full(len(scores.value), np.inf),
        is_unsteady=scores.slack > comparisons.critical_value(scores.units.shape[1], error) * scores.stderr,
        caution=caution,
        looks=(*standings.looks, Look(len(scores.value), played.stop, could_drop)),
        due=played.due,
    )
    if standings.leader is None:
        return standings
    if could_drop:
        has_none = np.isnan(scores.value)
        standings, scores = _without(standings, has_none, Fate.NO_VALUE, most_kept=0), scores.of(~has_none)
    return _judged(standings, scores, could_drop)


def _updated(field: Field, played: Round, scores: Scores) -> Field:
    made, entrants = Field(*map(np.copy, field)), played.entrants
    made.n[entrants] = played.stop
    made.value[entrants], made.stderr[entrants] = scores.value, scores.stderr
    return made


def _judged(standings: Standings, scores: Scores, could_drop: bool) -> Standings:
    ranks = np.unique(np.geomspace(1, len(scores.value), _REFERENCES).round().astype(int)) - 1
    references = np.argsort(-scores.value, kind="stable")[ranks]
    valued, replications = scores.units[~np.isnan(scores.value)], int(standings.field.n.sum())
    caution = standings.caution.with_scores(valued, scores.units[references[0]], replications)
    margins = compared(scores, scores.of(references[:1]), caution).high
    margins[references[0]] = 0.0
    standings = standings._replace(margins=margins, caution=caution)
    if not could_drop:
        return standings
    is_worse = margins < 0
    for reference in references[1:, None]:
        if len(left := np.flatnonzero(~is_worse & (scores.value < scores.value[reference]))):
            is_worse[left] = compared(scores.of(left), scores.of(reference), caution).high < 0
    return _without(standings, is_worse, Fate.RULED_OUT, _MOST_KEPT)


def compared(scores: Scores, reference: Scores, caution: Caution) -> Bounds:
    """Each minus the one ``reference``."""
    slack, size = scores.slack + reference.slack, caution.n / scores.units.shape[1]
    jump = np.full(len(slack), caution.hidden / size)
    if not caution.waits:
        jump[comparisons.differs_by_constant(scores.units, reference.units[0])] = 0.0
        slack[(scores.units == reference.units).all(axis=1) & (slack < np.inf)] = 0.0
    mean, low, high = comparisons.against(scores.units, reference.units[0], caution.error, jump)
    is_bounded = np.isfinite(high - low)
    return Bounds(
        mean, np.where(is_bounded, low - slack, -np.inf), np.where(is_bounded, high + slack, np.inf)
    )


def unpaired_margins(scores: Scores, caution: Caution, standings: Standings, leader: Scores) -> Array:
    """By how much scenarios that left early may beat the ``leader``, from each one's own interval.

    The leader's first few replications may be so noisy that the paired bound says nothing.
    """

    def own(of: Scores, held: Caution, times: float) -> Bounds:
        zero = Scores(np.zeros(1), np.zeros((1, of.units.shape[1])), np.zeros(1))
        return compared(of, zero, held._replace(error=times * held.error * _UNPAIRED_SHARE / _PAIRED_SHARE))

    # The upper bound need hold only for the best, and the lower one for whichever scenario leads.
    others = len(standings.field.fate) - 1
    return np.asarray(
        own(scores, caution, others).high - own(leader, standings.caution, others / (others + 1)).low
    )


def _without(standings: Standings, is_leaving: Array, fate: Fate, most_kept: int) -> Standings:
    """``is_leaving`` marks survivors. The best of them keep their history."""
    if not is_leaving.any():
        return standings
    survivors, places = standings.survivors, np.flatnonzero(is_leaving)
    fates = standings.field.fate.copy()
    fates[survivors[places]] = fate
    kept = places[np.argsort(-standings.field.value[survivors[places]], kind="stable")[:most_kept]]
    cohort = Cohort(survivors[kept], standings.history.of(kept), standings.caution)
    return standings._replace(
        field=standings.field._replace(fate=fates),
        history=standings.history.of(~is_leaving),
        margins=standings.margins[~is_leaving],
        is_unsteady=standings.is_unsteady[~is_leaving],
        cohorts=(*standings.cohorts, cohort) if most_kept else standings.cohorts,
    )
