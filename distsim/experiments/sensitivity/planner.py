"""The next round of a sensitivity analysis: how many rows, and how many calls at each point."""

from math import ceil, inf

import numpy as np

from distsim.engine.policies import BaseEstimator
from distsim.engine.rule import Rule
from distsim.experiments.sensitivity.design import NOISE, UNSHARED_NOISE, VARIANCE, Design, Measured, Round
from distsim.experiments.shared.uncertain import rounds
from distsim.experiments.shared.uncertain.rounds import FEWEST_SETS, MOST_SETS
from distsim.stats import randomizations

FIRST_ROWS = 128  # enough to fit a first surrogate, and to tell the noise
_FIRST_SHARE = 1 / 3  # of a limit, at most
_FEWEST_TO_FIT = 32  # rows; a surrogate from fewer does more harm than good
_WORTH_A_NEW_ROUND = 2  # times the cost of the one that it replaces, to be added to that
_RATE = 1.5  # a variance is taken to fall with this power of the points in a set
_MOST_REPLICATES = 1024
_NEGLIGIBLE_NOISE = 1e-12  # of the variance, as from sums in another order


def first_round(design: Design, rule: Rule, estimator: BaseEstimator) -> Round:
    """A very small limit is spent on one round, which has no surrogate."""
    most = rounds.left(0, rule, estimator) / design.calls_in_row(0)
    rows = most if _FIRST_SHARE * most < _FEWEST_TO_FIT else min(_FIRST_SHARE * most, FIRST_ROWS)
    return Round(0, 0, *rounds.shape(rows))


def next_round(
    design: Design,
    held: Measured,
    number: int,
    spent: float,
    excess: float,
    rule: Rule,
    estimator: BaseEstimator,
) -> Round | None:
    """``excess`` is the widest half-width over what is allowed: infinite if either is lacking."""
    sets, set_cost = len(held.sets.counts), held.round.points * design.calls_in_row(held.round.replicates)
    allowance = rounds.allowance(spent, rule, estimator)
    if not rule.sequential and allowance < rounds.LEAST_STEP * spent:
        return None
    # The sets of this size that would be enough.
    needed = max(
        sets * (excess / rounds.AIM) ** 2, sets + (estimator.min_count(rule) - spent) / set_cost, sets + 1
    )
    more = ceil(min(needed - sets, allowance // set_cost))
    made: Round | None
    if more < _WORTH_A_NEW_ROUND * sets and sets + more <= MOST_SETS:
        made = held.round._replace(sets=more, adds=True) if more else None
    else:
        cost = min(allowance, sets * set_cost * max((needed / sets) ** (1 / _RATE), _WORTH_A_NEW_ROUND))
        made = _larger(design, held, cost) if cost > max(sets, FEWEST_SETS) * set_cost else None
    return made and made._replace(number=number, first_call=int(spent))


def _larger(design: Design, held: Measured, cost: float) -> Round:
    """It has no fewer rows than the one that it replaces."""
    last, replicates = held.round, _replicates(held)
    rows = max(len(held.sets.counts), FEWEST_SETS) * last.points
    while replicates > last.replicates and cost / design.calls_in_row(replicates) < rows:
        replicates //= 2
    surrogate = design.basis.fit(held.lesson) if held.lesson else last.surrogate
    return Round(0, 0, *rounds.shape(cost / design.calls_in_row(replicates)), replicates, surrogate)


def _replicates(held: Measured) -> int:
    """Noise adds its square to the variance of a product. So replicate until it is the signal's size."""
    mean, errors = held.sets.pooled()
    signal = np.maximum(mean[VARIANCE], np.sqrt(randomizations.variances(errors[VARIANCE])))
    if not held.round.replicates:
        return int((mean[NOISE] > _NEGLIGIBLE_NOISE * signal).any())
    ratio = (mean[UNSHARED_NOISE] / np.where(signal > 0, signal, inf)).max()
    return 1 << int(np.clip(2 * ratio, 1, _MOST_REPLICATES)).bit_length() - 1
