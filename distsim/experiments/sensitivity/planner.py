"""The next round of a sensitivity analysis: how many rows, and how many calls at each point."""

from math import ceil, inf

import numpy as np

from distsim.engine.rule import Rule
from distsim.engine.traits import Traits
from distsim.experiments.sensitivity.design import NOISE, UNSHARED_NOISE, VARIANCE, Design, Measured, Round
from distsim.experiments.uncertain import rounds
from distsim.experiments.uncertain import sets as by_set
from distsim.experiments.uncertain.rounds import FEWEST_SETS, MOST_SETS

FIRST_ROWS = 128  # enough to fit a first surrogate, and to tell the noise
_FIRST_SHARE = 1 / 3  # of a limit, at most
_WORTH_A_NEW_ROUND = 2  # times the cost of the one that it replaces, to be added to that
_RATE = 1.5  # a variance is taken to fall with this power of the points in a set
_MOST_REPLICATES = 1024
_NEGLIGIBLE_NOISE = 1e-12  # of the variance, as from sums in another order


def first_round(design: Design, rule: Rule, traits: Traits) -> Round:
    """A very small limit is spent on one round, which has no surrogate."""
    most = rounds.left(0, rule, traits) / design.calls_in_row(0)
    rows = most if _FIRST_SHARE * most < FEWEST_SETS else min(_FIRST_SHARE * most, FIRST_ROWS)
    return Round(0, 0, *rounds.shape(rows))


def next_round(
    design: Design, held: Measured, number: int, spent: float, excess: float, rule: Rule, traits: Traits
) -> Round | None:
    """``excess`` is the widest half-width over what is allowed."""
    last, sets = held.round, len(held.sets.counts)
    set_cost = last.points * design.calls_in_row(last.replicates)
    allowed = rounds.allowance(spent, rule, traits)
    growth = max(
        (excess / rounds.AIM) ** 2, 1 + (traits.least(rule) - spent) / (sets * set_cost), 1 + 1 / sets
    )
    more = ceil(min(growth - 1, allowed // set_cost / sets) * sets)
    is_small_step = min(growth - 1, allowed / (sets * set_cost)) < _WORTH_A_NEW_ROUND
    if is_small_step and sets + more <= MOST_SETS:
        is_worth_it = more and (growth < inf or more * set_cost >= rounds.LEAST_STEP * spent)
        return (
            last._replace(number=number, first_call=int(spent), sets=more, adds=True) if is_worth_it else None
        )
    cost = min(allowed, sets * set_cost * max(growth ** (1 / _RATE), _WORTH_A_NEW_ROUND))
    if cost <= max(sets, FEWEST_SETS) * set_cost:
        return None
    replicates = _replicates(held)
    while replicates > last.replicates and cost / design.calls_in_row(replicates) < sets * last.points:
        replicates //= 2
    surrogate = design.basis.fit(held.lesson) if held.lesson else last.surrogate
    return Round(
        number, int(spent), *rounds.shape(cost / design.calls_in_row(replicates)), replicates, surrogate
    )


def _replicates(held: Measured) -> int:
    """Noise adds its square to the variance of a product. So replicate until it is the signal's size."""
    mean, errors = held.sets.pooled()
    signal = np.maximum(mean[VARIANCE], np.sqrt(by_set.variances(errors[VARIANCE])))
    if not held.round.replicates:
        return int((mean[NOISE] > _NEGLIGIBLE_NOISE * signal).any())
    ratio = (mean[UNSHARED_NOISE] / np.where(signal > 0, signal, inf)).max()
    return 1 << int(np.clip(2 * ratio, 1, _MOST_REPLICATES)).bit_length() - 1
