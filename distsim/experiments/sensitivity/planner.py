"""This module chooses the next round of a sensitivity analysis: its rows, and its calls at each point.

A round is one stage, made of independent randomizations of Sobol's points. The planner first works out how
many randomizations of the present size would meet the tolerance, since a variance falls in proportion to
their number. If a few more will do, they are added. Otherwise a round with more points in each randomization
replaces the present one, since the variance then falls faster. It also gets a new surrogate, which is a
polynomial control variate. These rules are distsim's own, and the constants are judgements.
"""

from math import ceil, inf

import numpy as np

from distsim.engine.policies import BaseEstimator
from distsim.engine.rule import StoppingRule
from distsim.experiments.sensitivity.design import PickFreezeDesign, SensitivityRound, SensitivityState
from distsim.experiments.sensitivity.products import NOISE, UNSHARED_NOISE, VARIANCE
from distsim.experiments.shared.uncertain import rounds
from distsim.experiments.shared.uncertain.rounds import MAX_RANDOMIZATIONS, MIN_RANDOMIZATIONS
from distsim.stats import randomizations
from distsim.stats.powers_of_two import floor_power_of_two

FIRST_ROUND_ROWS = 128  # enough to fit a first surrogate, and to measure the noise
_MAX_FIRST_SHARE = 1 / 3  # of a limit, since the first round is replaced once it has given a surrogate
_MIN_TRAINING_ROWS = 32  # a surrogate from fewer does more harm than good
_MIN_GROWTH = 2  # a round discards the one that it replaces, so it should cost at least so many times as much
# A variance is taken to fall with this power of the points in a randomization. Independent points give 1, and
# Sobol's give 2 or more on a smooth model.
_VARIANCE_RATE = 1.5
_MAX_REPLICATES = 1024  # bounds the cost of a row when the inputs' effect is lost in the noise
_NEGLIGIBLE_NOISE = 1e-12  # of the variance; so little is only rounding, as from sums in another order


def first_round(design: PickFreezeDesign, rule: StoppingRule, estimator: BaseEstimator) -> SensitivityRound:
    """Return the first round. It takes the whole limit if that is too small to train a surrogate first."""
    affordable_rows = rounds.remaining_budget(0, rule, estimator) / design.calls_per_row()
    rows = min(_MAX_FIRST_SHARE * affordable_rows, FIRST_ROUND_ROWS)
    if rows < _MIN_TRAINING_ROWS:
        rows = affordable_rows
    return SensitivityRound(*rounds.divide_rows(rows))


def next_round(
    design: PickFreezeDesign,
    state: SensitivityState,
    spent: float,
    excess: float,
    rule: StoppingRule,
    estimator: BaseEstimator,
) -> SensitivityRound | None:
    """Return a round that extends or replaces the present one, or None if no useful one is affordable.

    ``excess`` is the largest ratio of a target's half-width to its tolerance, or infinity if either is
    lacking. The caller gives the round its number.
    """
    budget = rounds.step_budget(spent, rule, estimator)
    if not rule.sequential and budget < rounds.MIN_STEP_SHARE * spent:
        return None
    cost_of_each = state.round.points * design.calls_per_row(state.round.replicates)
    # These are numbers of randomizations of the present size.
    present = state.summary.randomizations
    for_tolerance = present * (excess / rounds.TOLERANCE_AIM) ** 2
    for_min_n = present + (estimator.min_count(rule) - spent) / cost_of_each
    needed = max(for_tolerance, for_min_n, present + 1)
    extra = ceil(min(needed - present, budget // cost_of_each))

    if extra < _MIN_GROWTH * present and present + extra <= MAX_RANDOMIZATIONS:
        return state.round._replace(randomizations=extra, is_extension=True) if extra else None
    growth = max((needed / present) ** (1 / _VARIANCE_RATE), _MIN_GROWTH)
    cost = min(budget, present * cost_of_each * growth)
    is_larger = cost > max(present, MIN_RANDOMIZATIONS) * cost_of_each
    return _replacement_round(design, state, cost) if is_larger else None


def _replacement_round(design: PickFreezeDesign, state: SensitivityState, cost: float) -> SensitivityRound:
    """Return a round of about this cost, with a new surrogate if there is training data.

    It gets more replicates only as far as that leaves it no fewer rows than the round that it replaces.
    """
    min_rows = max(state.summary.randomizations, MIN_RANDOMIZATIONS) * state.round.points
    replicates = _preferred_replicates(state)
    while replicates > state.round.replicates and cost / design.calls_per_row(replicates) < min_rows:
        replicates //= 2
    surrogate = design.basis.fit(state.training) if state.training else state.round.surrogate
    rows = cost / design.calls_per_row(replicates)
    return SensitivityRound(*rounds.divide_rows(rows), replicates=replicates, surrogate=surrogate)


def _preferred_replicates(state: SensitivityState) -> int:
    """Return how many streams to average at each point: 0 for a model with no noise, or a power of two.

    Noise adds the square of its variance to the variance of a product of two changes. So it pays to average
    until the noise that is left is about as large as the signal, which is the variance that the inputs cause.
    """
    mean, errors = state.summary.pooled()
    signal = np.maximum(mean[VARIANCE], np.sqrt(randomizations.variances(errors[VARIANCE])))
    if not state.round.replicates:  # without common random numbers, the unshared noise was not measured
        return 1 if (mean[NOISE] > _NEGLIGIBLE_NOISE * signal).any() else 0
    noise_to_signal = (mean[UNSHARED_NOISE] / np.where(state.has_varied & (signal > 0), signal, inf)).max()
    # Doubling the ratio before rounding it down gives the next power of two above it.
    return floor_power_of_two(int(np.clip(2 * noise_to_signal, 1, _MAX_REPLICATES)))
