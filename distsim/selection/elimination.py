"""From the standings and one more round to the next standings.

One event carries the guarantee: at every look, the upper bound of the truly best scenario over each other
one holds. Then the best is never ruled out, and its margin over the leader bounds what the choice loses.
The error is shared among the other scenarios and the looks, so it holds for any configuration of means.
"""

import numpy as np

from distsim.engine.stopping import UNVARIED_BOUND
from distsim.selection.history import History
from distsim.selection.objective import Objective, Scores
from distsim.selection.standings import Cohort, Fate, Field, Look, Round, Standings
from distsim.stats import Array, comparisons
from distsim.stats.comparisons import Bounds, Caution

# A scenario is compared with this many leaders: one that resembles it shares more of its noise.
_REFERENCES = 16
_EARLY_LOOKS = 4  # which take half of the error; a race to a fine tolerance has some 20 more
# Of the error, for each of the two bounds in `unpaired_margins`. It lengthens a race by about 1%.
_UNPAIRED_SHARE = 0.02
MOST_KEPT = 24  # of those that one look rules out, for the table of leaders


def error_at(look: int, scenarios: int, confidence: float) -> float:
    """Of one paired bound, at the look with this number. Over all looks from 0, the shares add up to 1."""
    share = _EARLY_LOOKS / ((look + _EARLY_LOOKS) * (look + _EARLY_LOOKS + 1))
    return (1 - confidence) * (1 - 2 * _UNPAIRED_SHARE) * share / (scenarios - 1)


def opening(new: History, confidence: float) -> Standings:
    """Before the first round, which all scenarios enter."""
    scenarios = new.sums.shape[1]
    empty = History(new.sizes[:0], new.sums[..., :0], new.counts[..., :0])
    blank = np.full(scenarios, np.nan)
    field = Field(np.full(scenarios, Fate.RACING, np.int8), np.zeros(scenarios, np.int64), blank, blank)
    return Standings(confidence, field, empty, blank, Caution(0.0), 0.0, (), (), 0)


def after(before: Standings, played: Round, new: History, objective: Objective) -> Standings:
    is_absent = ~np.isin(before.survivors, played.entrants)
    standings = _without(before, is_absent, Fate.SET_ASIDE, most_kept=len(is_absent))
    history, could_drop = standings.history.followed_by(new), played.stop == played.due
    number = sum(look.could_drop for look in standings.looks)
    error = error_at(number, len(standings.field.fate), standings.confidence)
    scores = objective.scores(history, error)
    standings = standings._replace(
        field=_updated(standings.field, played, scores),
        history=history,
        margins=np.full(len(scores.value), np.inf),
        caution=Caution(error),
        looks=(*standings.looks, Look(len(scores.value), played.stop, could_drop)),
        due=played.due,
    )
    if standings.leader is None or scores.units.shape[1] < 2:
        return standings
    if could_drop:
        has_none = np.isnan(scores.value)
        standings, scores = _without(standings, has_none, Fate.NO_VALUE, most_kept=0), scores.of(~has_none)
    return _judged(standings, scores, could_drop)


def _updated(field: Field, played: Round, scores: Scores) -> Field:
    made, entrants = Field(*map(np.copy, field)), played.entrants
    made.n[entrants], made.value[entrants], made.stderr[entrants] = (
        played.stop,
        scores.value,
        scores.stderr,
    )
    return made


def _judged(standings: Standings, scores: Scores, could_drop: bool) -> Standings:
    leaders = np.argsort(-scores.value, kind="stable")[:_REFERENCES]
    standings = _with_caution(standings, scores.units[~np.isnan(scores.value)], scores.units[leaders[0]])
    if _has_seen_nothing(standings, scores):
        return standings
    margins = compared(scores, scores.of(leaders[:1]), standings.caution, standings.n).high
    margins[leaders[0]] = 0.0
    standings = standings._replace(margins=margins)
    if not could_drop:
        return standings
    is_worse = margins < 0
    for leader in leaders[1:, None]:
        if len(left := np.flatnonzero(~is_worse)) > 1:
            is_worse[left] = (
                compared(scores.of(left), scores.of(leader), standings.caution, standings.n).high < 0
            )
    return _without(standings, is_worse, Fate.RULED_OUT, MOST_KEPT)


def compared(scores: Scores, reference: Scores, caution: Caution, count: int) -> Bounds:
    """Each minus the one ``reference``, after ``count`` replications."""
    slack = scores.slack + reference.slack
    if count >= UNVARIED_BOUND:  # so that exact ties end
        slack[(scores.units == reference.units).all(axis=1) & (slack < np.inf)] = 0.0
    found = comparisons.against(scores.units, reference.units[0], slack, caution)
    return found._replace(
        low=np.nan_to_num(found.low, nan=-np.inf, neginf=-np.inf),
        high=np.nan_to_num(found.high, nan=np.inf, posinf=np.inf),
    )


def unpaired_margins(scores: Scores, caution: Caution, standings: Standings, leader: Scores) -> Array:
    """By how much scenarios that left early may beat the ``leader``, from each one's own interval.

    The leader's first few replications may be so noisy that the paired bound says nothing.
    """

    def own(of: Scores, held: Caution, share: float) -> Bounds:
        error = held.error * _UNPAIRED_SHARE / (1 - 2 * _UNPAIRED_SHARE) * share
        return comparisons.against(
            of.units, np.zeros(of.units.shape[1]), of.slack, held._replace(error=error)
        )

    # The upper bound need hold only for the best, and the lower one for whichever scenario leads.
    others = len(standings.field.fate) - 1
    return np.asarray(
        own(scores, caution, others).high - own(leader, standings.caution, others / (others + 1)).low
    )


def _with_caution(standings: Standings, units: Array, leader: Array) -> Standings:
    """A difference that has not varied has nothing to go by but the last jump, for as long as a run waits."""
    seen, size = comparisons.largest_jump(units, leader), standings.n / units.shape[1]
    last = seen * size or standings.jump
    if_constant = last / size if standings.n < UNVARIED_BOUND else 0.0
    return standings._replace(caution=Caution(standings.caution.error, seen, if_constant), jump=last)


def _has_seen_nothing(standings: Standings, scores: Scores) -> bool:
    """If no scenario has varied, the event that tells them apart may be rare."""
    if standings.jump or standings.field.n.sum() >= UNVARIED_BOUND:
        return False
    return bool(comparisons.is_constant(scores.units).all())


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
        cohorts=(*standings.cohorts, cohort) if most_kept else standings.cohorts,
    )
