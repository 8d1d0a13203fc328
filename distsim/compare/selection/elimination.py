"""This module eliminates scenarios by paired confidence bounds, and makes a selection's final choice.

After each round, a scenario is eliminated if the upper confidence bound on its mean minus another's is below
0. The bounds are Student's, on paired batch means, widened for skewness, rare events and linearization error.

The guarantee rests on one event: at every interim analysis, the upper bound on the true best minus each other
scenario holds. The best is then never eliminated, and its bound against the sample best limits the shortfall
of the choice. By Bonferroni's inequality, that event has the stated confidence whatever the true means are,
if, with k scenarios, each bound at analysis j = 0, 1, ... has the error probability

    (1 - confidence) * _PAIRED_SHARE * m / ((j + m) * (j + m + 1)) / (k - 1),    m = _EARLY_ANALYSES.

The terms m / ((j + m) * (j + m + 1)) add up to 1 over all j. This way of spending the error is distsim's own.
"""

from math import inf
from typing import NamedTuple

import numpy as np

from distsim.compare.selection.objective import ObjectiveScores, SelectionObjective
from distsim.compare.selection.rare_events import RareEventAllowance
from distsim.compare.selection.state import (
    BatchHistory,
    FinishedRound,
    RemovedGroup,
    ScenarioEstimates,
    ScenarioStatus,
    SelectionRound,
    SelectionState,
)
from distsim.stats import Array, comparisons
from distsim.stats.comparisons import DifferenceBounds

# A scenario is compared with up to this many others, called references, at ranks spread from the first to the
# last. A reference that resembles it shares more of its noise, and the best few may all be much alike.
_MAX_REFERENCES = 32
# This many analyses spend half of the error probability. A narrow indifference zone takes some 20 more.
_EARLY_ANALYSES = 4
# The share of the error for each of the two bounds in `_unpaired_upper_bounds`. It adds about 1% of work.
_UNPAIRED_SHARE = 0.02
_PAIRED_SHARE = 1 - 2 * _UNPAIRED_SHARE
# Of the scenarios that one analysis eliminates, this many are compared with the winner in the result. It is a
# judgement: more than are printed or drawn, yet little work.
_MAX_HISTORIES_KEPT = 24
# A selection among up to this many scenarios keeps the others' histories too, so that a resume with other
# scenarios need not make them again. It is a judgement, which holds a checkpoint to some megabytes.
MAX_SCENARIOS_KEPT = 1000


def error_probability_at(analysis_number: int, scenario_count: int, confidence: float) -> float:
    """Return the error probability of one paired bound at an interim analysis, numbered from 0."""
    share = _EARLY_ANALYSES / ((analysis_number + _EARLY_ANALYSES) * (analysis_number + _EARLY_ANALYSES + 1))
    return (1 - confidence) * _PAIRED_SHARE * share / (scenario_count - 1)


def initial_state(
    first_round: BatchHistory, objective: SelectionObjective, confidence: float
) -> SelectionState:
    """Return the state before any round. The first round, which has every scenario, gives only the shapes."""
    count = first_round.sums.shape[1]
    unknown = np.full(count, np.nan)
    status = np.full(count, ScenarioStatus.SURVIVING, np.int8)
    return SelectionState(
        confidence,
        ScenarioEstimates(status, n=np.zeros(count, np.int64), value=unknown, stderr=unknown),
        history=first_round.first_batches(0),
        upper_bounds=unknown,
        is_nonlinear=np.zeros(count, dtype=bool),
        rare_events=RareEventAllowance(0.0, 0, 0.0, output_jumps=np.zeros(len(objective.outputs))),
        removed=(),
        rounds=(),
        elimination_at=0,
    )


def analyze_round(
    state: SelectionState, round_: SelectionRound, new_batches: BatchHistory, objective: SelectionObjective
) -> SelectionState:
    """Add a finished round to the state, and make its interim analysis.

    Survivors that the round left out are set aside. A round that stopped short of ``elimination_at`` updates
    the estimates and the bounds, but eliminates nothing.
    """
    is_left_out = ~np.isin(state.survivors, round_.scenarios)
    state = _remove(state, is_left_out, ScenarioStatus.SET_ASIDE, max_histories=len(is_left_out))
    history = state.history.followed_by(new_batches)
    may_eliminate = round_.stop == round_.elimination_at
    analysis_number = sum(past.could_eliminate for past in state.rounds)
    error_probability = error_probability_at(analysis_number, len(state.estimates.status), state.confidence)
    rare_events = state.rare_events._replace(error_probability=error_probability, n=round_.stop)
    rare_events = objective.record_jumps(history, rare_events)
    scores = objective.scores(history, rare_events)
    critical_value = comparisons.critical_value(scores.batch_means.shape[1], error_probability)
    scenarios = round_.scenarios
    estimates = ScenarioEstimates(*map(np.copy, state.estimates))
    estimates.n[scenarios] = round_.stop
    estimates.value[scenarios] = scores.value
    estimates.stderr[scenarios] = scores.stderr
    state = state._replace(
        estimates=estimates,
        history=history,
        upper_bounds=np.full(len(scores.value), np.inf),
        is_nonlinear=scores.linearization_error > critical_value * scores.stderr,
        rare_events=rare_events,
        rounds=(*state.rounds, FinishedRound(len(scores.value), round_.stop, may_eliminate)),
        elimination_at=round_.elimination_at,
    )
    if state.sample_best is None:
        return state
    if may_eliminate:
        has_no_value = np.isnan(scores.value)
        state = _remove(state, has_no_value, ScenarioStatus.NO_VALUE, max_histories=0)
        scores = scores.subset(~has_no_value)
    return _eliminate(state, scores, may_eliminate)


def _eliminate(state: SelectionState, scores: ObjectiveScores, may_eliminate: bool) -> SelectionState:
    """Bound each survivor against the sample best, and if allowed, remove those that a reference beats."""
    ranks = np.unique(np.geomspace(1, len(scores.value), _MAX_REFERENCES).round().astype(int)) - 1
    references = np.argsort(-scores.value, kind="stable")[ranks]
    best = references[0]
    rare_events = state.rare_events.with_objective_jumps(
        scores.batch_means[~np.isnan(scores.value)], scores.batch_means[best], int(state.estimates.n.sum())
    )
    upper_bounds = _paired_bounds(scores, scores.subset(references[:1]), rare_events).high
    upper_bounds[best] = 0.0
    state = state._replace(upper_bounds=upper_bounds, rare_events=rare_events)
    if not may_eliminate:
        return state
    is_worse = upper_bounds < 0
    for reference in references[1:, None]:
        undecided = np.flatnonzero(~is_worse & (scores.value < scores.value[reference]))
        if len(undecided):
            bounds = _paired_bounds(scores.subset(undecided), scores.subset(reference), rare_events)
            is_worse[undecided] = bounds.high < 0
    return _remove(state, is_worse, ScenarioStatus.ELIMINATED, _MAX_HISTORIES_KEPT)


def _paired_bounds(
    scores: ObjectiveScores, reference: ObjectiveScores, rare_events: RareEventAllowance
) -> DifferenceBounds:
    """Return confidence bounds on each scenario's objective minus that of a single reference scenario."""
    batch_means, reference_means = scores.batch_means, reference.batch_means[0]
    widening = scores.linearization_error + reference.linearization_error
    batch_size = rare_events.n / batch_means.shape[1]
    jump = np.full(len(widening), rare_events.unobserved_jump / batch_size)  # as it would move a batch mean
    if not rare_events.awaits_rare_events:
        # By now, a difference that has never varied is taken as exact. Otherwise a tie would never end.
        jump[comparisons.differs_by_constant(batch_means, reference_means)] = 0.0
        widening[(batch_means == reference_means).all(axis=1) & (widening < np.inf)] = 0.0
    alpha = rare_events.error_probability
    mean, low, high = comparisons.difference_bounds(batch_means, reference_means, alpha, jump)
    is_bounded = np.isfinite(high - low)
    low = np.where(is_bounded, low - widening, -np.inf)
    high = np.where(is_bounded, high + widening, np.inf)
    return DifferenceBounds(mean, low, high)


def _remove(
    state: SelectionState, is_removed: Array, reason: ScenarioStatus, max_histories: int
) -> SelectionState:
    """Remove the survivors that ``is_removed`` marks. The best ``max_histories`` will be reported."""
    if not is_removed.any():
        return state
    survivors = state.survivors
    positions = np.flatnonzero(is_removed)
    status = state.estimates.status.copy()
    status[survivors[positions]] = reason
    best_first = positions[np.argsort(-state.estimates.value[survivors[positions]], kind="stable")]
    others = best_first[max_histories:] if len(status) <= MAX_SCENARIOS_KEPT else best_first[:0]

    def as_group(members: Array) -> tuple[RemovedGroup, ...]:
        group = RemovedGroup(survivors[members], state.history.subset(members), state.rare_events)
        return (group,) if len(members) else ()

    return state._replace(
        estimates=state.estimates._replace(status=status),
        history=state.history.subset(~is_removed),
        upper_bounds=state.upper_bounds[~is_removed],
        is_nonlinear=state.is_nonlinear[~is_removed],
        removed=state.removed + as_group(best_first[:max_histories]),
        other_removed=state.other_removed + as_group(others),
    )


class FinalChoice(NamedTuple):
    """The selected scenario, and how the others compare with it. Each array has shape (scenarios,)."""

    winner: int
    ranking: Array  # scenario numbers: the winner first, then by how long each survived, then by value
    # Each scenario minus the winner, signed so that higher is better. It is NaN if no history was kept.
    differences: DifferenceBounds
    is_contender: Array  # whether the scenario may still be the best
    is_constant: Array  # whether its difference from the winner never varied
    max_shortfall: float  # the upper confidence bound on how far the winner is from the true best


def final_choice(state: SelectionState, objective: SelectionObjective) -> FinalChoice | None:
    """Select the sample best, or return None if no scenario has a value."""
    winner = state.sample_best
    if winner is None:
        return None
    estimates = state.estimates
    differences, is_constant = _differences_from_winner(state, objective, winner)
    is_surviving = estimates.status == ScenarioStatus.SURVIVING
    is_set_aside = estimates.status == ScenarioStatus.SET_ASIDE
    is_contender = is_surviving | (is_set_aside & ~(differences.high < 0))
    max_shortfall = float(np.nan_to_num(differences.high[is_contender], nan=inf, posinf=inf).max())
    ranking = np.lexsort((-estimates.value, ~is_surviving, -estimates.n, np.isnan(estimates.value)))
    return FinalChoice(winner, ranking, differences, is_contender, is_constant, max_shortfall)


def _differences_from_winner(
    state: SelectionState, objective: SelectionObjective, winner: int
) -> tuple[DifferenceBounds, Array]:
    """Return the bounds on each scenario minus the winner, and whether that difference was constant."""
    estimates, latest = state.estimates, state.rare_events
    bounds = np.full((3, len(estimates.status)), np.nan)
    mean, _, high = bounds  # views of its rows
    is_constant = np.zeros(len(estimates.status), dtype=bool)
    winner_history = state.history.subset(state.survivors == winner)
    for scenarios, history, rare_events in (*state.removed, (state.survivors, state.history, latest)):
        is_set_aside = estimates.status[scenarios[0]] == ScenarioStatus.SET_ASIDE
        if is_set_aside:  # they may still be the best, so their bounds allow for the jumps seen since
            jump = max(rare_events.unobserved_jump, latest.largest_jump)
            rare_events = rare_events._replace(unobserved_jump=jump, output_jumps=latest.output_jumps)
        scores = objective.scores(history, rare_events)
        # The winner's scores, on only those replications that these scenarios had.
        paired = objective.scores(winner_history.first_batches(len(history.sizes)), rare_events)
        bounds[:, scenarios] = _paired_bounds(scores, paired, rare_events)
        is_constant[scenarios] = comparisons.differs_by_constant(scores.batch_means, paired.batch_means[0])
        if is_set_aside:
            winner_now = objective.scores(winner_history, latest)
            unpaired = _unpaired_upper_bounds(scores, rare_events, winner_now, state)
            high[scenarios] = np.fmin(high[scenarios], np.maximum(unpaired, mean[scenarios]))
    has_no_value = np.isnan(estimates.value)
    bounds[:, has_no_value] = np.nan
    bounds[:, winner] = 0.0
    is_constant[winner] = False
    return DifferenceBounds(*bounds), is_constant & ~has_no_value


def _unpaired_upper_bounds(
    scores: ObjectiveScores, rare_events: RareEventAllowance, winner: ObjectiveScores, state: SelectionState
) -> Array:
    """Bound how much better than the winner some scenarios may be, from each one's separate interval.

    This is for scenarios that were set aside early. The winner's first few replications may be so noisy that
    the paired bound says nothing, whereas its own interval uses all its replications.
    """

    def interval(of: ObjectiveScores, allowance: RareEventAllowance, error_factor: float) -> DifferenceBounds:
        """Bound each mean by itself, as its paired difference from a constant 0."""
        zero = ObjectiveScores(np.zeros(1), np.zeros((1, of.batch_means.shape[1])), np.zeros(1))
        error_probability = error_factor * allowance.error_probability * _UNPAIRED_SHARE / _PAIRED_SHARE
        return _paired_bounds(of, zero, allowance._replace(error_probability=error_probability))

    # A paired bound's error probability has been divided by k - 1. The upper end here need hold only for the
    # true best, so that is undone. The lower end must hold for whichever scenario wins, so its divisor is k.
    others = len(state.estimates.status) - 1
    high = interval(scores, rare_events, others).high
    low = interval(winner, state.rare_events, others / (others + 1)).low
    return np.asarray(high - low)
