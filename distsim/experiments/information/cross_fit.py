"""This module bounds every value of information from all the calls of a small run, by way of a surrogate.

Whichever subset a call was made for, it is a draw of all the inputs. A polynomial g is fitted to the options'
net benefits, as ``shared/uncertain/kept_calls.py`` describes, and r is a call's residual. Dropping the terms
that have any input outside a subset S gives g_S = E[g | S]. Then Z = g_S + r has the true E[B | S] as its
mean given S, whatever the fit. So each call is an outer point of every subset, with Z as its inner mean.

Let c be the option with the largest g_S. Choosing c is a policy that could be followed, so it is worth too
little, and the maximum of Z is too large on average. As in ``regrets.py``, these bound option d's regret:

    lower_d = Z_c - Z_d = (g_S,c - g_S,d) + (r_c - r_d)
    upper_d = lower_d + max_e Z_e - Z_c

The part in g_S is averaged over many further points, which needs no call. A poor fit or a noisy model parts
the bounds, and cannot make them wrong.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from distsim.experiments.information.regrets import BENEFIT, LOWER, STATISTIC_COUNT, UPPER, UPPER_SQUARED
from distsim.experiments.information.state import PooledSummary
from distsim.experiments.information.subsets import ALL_INPUTS, InputSubsets
from distsim.experiments.shared.uncertain import kept_calls, polynomials, round_summary
from distsim.experiments.shared.uncertain.kept_calls import FOLDS, POOLS, KeptRound
from distsim.experiments.shared.uncertain.polynomials import MAX_TERMS, PolynomialValues, Term
from distsim.sampling.sobol import SobolPoints
from distsim.sampling.streams import Streams
from distsim.stats import Array, matching_pursuit

_MAX_TRAINING_CALLS = 1024  # so that a fit takes a fraction of a second
_RANKING_DEGREES = range(1, 5)  # an input is ranked by its own terms of these degrees, which all inputs have
# A surrogate is averaged over a randomization of so many Sobol points for each pool. That error is then part
# of the spread among the pools, and is small beside the allowance for unseen jumps.
_FURTHER_POINTS = 1024

_Polynomial = dict[Term, float]  # the coefficient of each term


class _PooledCalls(NamedTuple):
    """The single calls that a subset can use, in the coordinates of its own prior."""

    pools: Array  # of each call
    benefits: Array  # with shape (options, calls)
    uniforms: Array  # with shape (coordinates, calls)


def summarize(
    subsets: InputSubsets, kept: Sequence[KeptRound], reference: int, has_noise: bool
) -> dict[int, PooledSummary]:
    """Return the summary of each subset, or of none if some subset has a pool with no calls.

    ``reference`` is the option from which the others' differences are fitted.
    """
    summaries = {}
    for prior in dict.fromkeys(subsets[k].prior for k in range(len(subsets))):
        served = [k for k in range(len(subsets)) if subsets[k].prior is prior]
        calls = _pooled_calls(subsets, kept, served[0])
        if calls is None:
            return {}
        learnt = [subsets[k].learnt_coordinates for k in served]
        statistics = _statistics(calls, tuple(polynomials.prefers_hermite(prior)), learnt, reference)
        points = min(len(np.unique(uniforms)) for uniforms in calls.uniforms)
        for k, by_call in zip(served, statistics, strict=True):
            # Without noise, EVPI's upper bound is exact. Any other is raised by the whole residual, whereas a
            # lower bound loses only by errors in the choice, which are made where the options nearly tie.
            upper_weight = float(k == ALL_INPUTS and not has_noise)
            summaries[k] = PooledSummary(
                round_summary.summarize_rows(by_call, calls.pools), points, upper_weight
            )
    return summaries


def _pooled_calls(subsets: InputSubsets, kept: Sequence[KeptRound], k: int) -> _PooledCalls | None:
    """Return the calls that succeeded and that subset k can use, or None if they leave a pool empty."""
    pieces = []
    for round_ in kept:
        pools = np.tile(round_.pools, len(round_.values))
        benefits = np.hstack(list(round_.values))
        uniforms = round_.uniforms.reshape(subsets.prior.dimension, -1)
        succeeded = uniforms[0] >= 0
        converted = subsets.convert(uniforms[:, succeeded], source=round_.variant, target=k)
        if converted is not None:
            pieces.append((pools[succeeded], benefits[:, succeeded], converted))
    if not pieces:
        return None
    calls = _PooledCalls(*(np.hstack(arrays) for arrays in zip(*pieces, strict=True)))
    return calls if len(np.unique(calls.pools)) == POOLS else None


def _statistics(
    calls: _PooledCalls, is_hermite: Sequence[bool], learnt: Sequence[Sequence[int]], reference: int
) -> Array:
    """Return the statistics that ``regrets.py`` lists, with shape (subsets, statistics, options, calls)."""
    # The options' differences are fitted, since what they have in common would only disturb the choice.
    level = calls.benefits[reference]
    targets = np.array([*(calls.benefits - level), level])
    statistics = np.zeros((len(learnt), STATISTIC_COUNT, *calls.benefits.shape))
    everything = range(len(is_hermite))
    for fold in range(FOLDS):
        others = kept_calls.training_order(calls.pools, fold)[:_MAX_TRAINING_CALLS]
        training = PolynomialValues(is_hermite, calls.uniforms[:, others])
        surrogate = [_fit(training, is_hermite, target[others]) for target in targets]

        in_fold = np.flatnonzero(calls.pools % FOLDS == fold)
        fitted, *at_calls = _conditional_means(
            surrogate, is_hermite, calls.uniforms[:, in_fold], [everything, *learnt]
        )
        further = _conditional_means(surrogate, is_hermite, _further_points(fold, len(is_hermite)), learnt)
        residuals = targets[:, in_fold] - fitted
        position = calls.pools[in_fold] // FOLDS  # of each call's pool among the fold's
        for by_call, means, further_means in zip(statistics, at_calls, further, strict=True):
            by_call[..., in_fold] = _fold_statistics(means, residuals, further_means, position)
    return statistics


def _fold_statistics(means: Array, residuals: Array, further_means: Array, position: Array) -> Array:
    """Return one subset's statistics in one fold's calls, by the formulas above.

    The first three arguments have a row for each option's difference from the reference, and a last row for
    the reference's own net benefit. ``further_means`` has shape (rows, the fold's pools, points).
    """
    statistics = np.zeros((STATISTIC_COUNT, len(means) - 1, len(position)))
    controlled = further_means.mean(axis=-1)[:, position] + residuals
    statistics[BENEFIT] = controlled[:-1] + controlled[-1]

    chosen = means[:-1].argmax(axis=0), np.arange(len(position))
    best_of_surrogate = further_means[:-1].max(axis=0).mean(axis=-1)[position]
    statistics[LOWER] = best_of_surrogate + residuals[chosen] - controlled[:-1]
    inner_means = means[:-1] + residuals[:-1]
    regrets = inner_means.max(axis=0) - inner_means
    statistics[UPPER] = statistics[LOWER] + regrets[chosen]
    statistics[UPPER_SQUARED] = regrets**2
    return statistics


def _fit(training: PolynomialValues, is_hermite: Sequence[bool], target: Array) -> _Polynomial:
    """Return the sparse polynomial that best predicts the target."""
    mean = float(target.mean())
    centred = target - mean
    if not centred.any():
        return {(): mean}
    influence = [
        sum((training.factor(coordinate, degree) * centred).mean() ** 2 for degree in _RANKING_DEGREES)
        for coordinate in range(len(is_hermite))
    ]
    ranked = np.argsort(np.negative(influence), kind="stable").tolist()
    terms: list[Term] = [(), *polynomials.candidate_terms(ranked, is_hermite)]
    selected = matching_pursuit.fit(np.array([training.term(term) for term in terms]), centred, MAX_TERMS)
    return {terms[k]: coefficient for k, coefficient in selected.items()} | {(): mean + selected.get(0, 0.0)}


def _conditional_means(
    surrogate: Sequence[_Polynomial],
    is_hermite: Sequence[bool],
    uniforms: Array,
    learnt: Sequence[Sequence[int]],
) -> Array:
    """Return each polynomial's mean given each set of coordinates, with shape (sets, polynomials, ...)."""
    at_points = PolynomialValues(is_hermite, uniforms)
    means = np.zeros((len(learnt), len(surrogate), *uniforms.shape[1:]))
    for j, polynomial in enumerate(surrogate):
        for term, coefficient in polynomial.items():
            values = coefficient * at_points.term(term)
            for k, coordinates in enumerate(learnt):
                if all(coordinate in coordinates for coordinate, _ in term):
                    means[k, j] += values
    return means


def _further_points(fold: int, dimension: int) -> Array:
    """Return randomized Sobol points for each pool of a fold, shaped (coordinates, pools, points)."""
    pools, positions = np.meshgrid(range(fold, POOLS, FOLDS), range(_FURTHER_POINTS), indexing="ij")
    uniforms = SobolPoints(Streams(0, "surrogate")).at(pools.ravel(), positions.ravel(), range(dimension))
    return np.asarray(uniforms.T.reshape(dimension, *pools.shape))
