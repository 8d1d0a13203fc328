"""The next rounds: for each question its split between outer points and inner calls, or a tile for many.

A question's half-width is predicted from its last round. The plan is the cheapest that brings all of them to
one multiple of their goals: 1, or else the least that the allowance pays for.
"""

from collections.abc import Mapping
from functools import cache
from itertools import product
from math import inf, log
from typing import NamedTuple

import numpy as np

from distsim.experiments.information import tiles
from distsim.experiments.information.bounds import Bounds
from distsim.experiments.information.design import Agenda, Measured, Round, Split
from distsim.experiments.information.questions import EVERYTHING, Questions
from distsim.experiments.shared.uncertain import rounds
from distsim.experiments.shared.uncertain.rounds import FEWEST_SETS, MOST_SETS
from distsim.stats import Array

FIRST_DOUBLINGS = 5  # of the smallest round, to give each question 128 outer points or more
# Variances fall with the first power of a count on rough models, and with the second or third on smooth ones.
_OUTER_RATE, _INNER_RATE = 1.5, 1.0
_GAP_RATES = (0.5, 2.0)  # for noise on a tie, and for a smooth model with no noise
_TILE_GAP = 2.0  # times that of a question's own round, since a tile's copies differ in their outer points
_OTHER_KIND = 2.0  # times the predicted variance, for safety, from a tile to a question's own round or back
_MOST_SHRINKING = 4  # of the inner calls, in one step
_MOST_DOUBLINGS = 32  # of the calls in one copy of a set, since Sobol's sequence ends there
_FARTHEST = 1024  # times the calls that a prediction rests on
_FEWEST_TILED = 4  # questions; for fewer, Sobol points inside gain more than sharing does
_TILE_WORTH = 2  # times the cost of the first rounds that it replaces, since it tells far more
_HALVINGS = 20  # of the range of the multiple, which starts as the ratio below
_LEAST_MULTIPLE = 1e-4  # of the present one


class Need(NamedTuple):
    measured: Measured
    bounds: Bounds
    goal: float  # for the half-width

    @property
    def multiple(self) -> float:
        return self.bounds.half_width / self.goal

    @property
    def gap_rate(self) -> float:
        """The power of the inner calls at which the gap has fallen."""
        inner, before = self.measured.split.inner, self.measured.before
        if before is None or min(before.gap, self.bounds.gap) <= 0:
            return _INNER_RATE
        return float(np.clip(log(before.gap / self.bounds.gap) / log(inner / before.inner), *_GAP_RATES))


def first_agenda(questions: Questions, doublings: int) -> Agenda:
    """With 0 ``doublings``, each set has one point of two calls."""
    inner = doublings // 2
    own = Split(2 ** (doublings - inner), 2**inner)
    made = [Round((k,), own, FEWEST_SETS) for k in range(len(questions.each))]
    made[EVERYTHING] = Round((EVERYTHING,), Split(2**doublings, 1), FEWEST_SETS)
    orders = [q for q in tiles.ORDERS if q >= max(questions.prior.dimension, own.points)]
    count = len(questions.tileable)
    if orders and count >= _FEWEST_TILED and orders[0] ** 2 < _TILE_WORTH * count * 2**doublings:
        tile = Round(tuple(sorted(questions.tileable)), Split(orders[0], orders[0], True), FEWEST_SETS)
        return (*(one for one in made if one.questions[0] not in questions.tileable), tile)
    return tuple(made)


def cost(agenda: Agenda) -> int:
    return sum(one.cost for one in agenda)


class _Options(NamedTuple):
    """Rounds to choose from, with an entry for each."""

    points: Array
    inner: Array
    is_tiled: Array
    sets: Array
    adds: Array

    @classmethod
    def of(cls, rows: list[tuple[int, ...]]) -> "_Options":
        return cls(*np.array(rows, dtype=float).reshape(-1, len(cls._fields)).T)

    @property
    def costs(self) -> Array:
        return np.asarray(2 * self.points * self.inner * self.sets)

    def round(self, k: int, questions: tuple[int, ...]) -> Round:
        points, inner, is_tiled, sets, adds = (int(column[k]) for column in self)
        return Round(questions, Split(points, inner, bool(is_tiled)), sets, bool(adds))


@cache
def _fresh() -> _Options:
    doublings = [(a, b) for a in range(_MOST_DOUBLINGS + 1) for b in range(_MOST_DOUBLINGS + 1 - a)]
    splits = [Split(2**a, 2**b) for a, b in doublings]
    splits += [Split(q * 2**a, q, True) for q in tiles.ORDERS for a in range(_MOST_DOUBLINGS - 8)]
    return _Options.of(
        [(*one, sets, False) for one, sets in product(splits, range(FEWEST_SETS, 2 * FEWEST_SETS))]
    )


def _options(needs: Mapping[int, Need], dimension: int, allowance: float) -> _Options:
    """Those that the allowance could pay for, the cheapest first."""
    held = dict.fromkeys(need.measured.split for need in needs.values())
    added = _Options.of([(*one, sets, True) for one, sets in product(held, range(1, MOST_SETS))])
    every = _Options(*map(np.concatenate, zip(_fresh(), added, strict=True)))
    possible = np.flatnonzero(
        (every.costs <= allowance) & ((every.is_tiled == 0) | (every.inner >= dimension))
    )
    order = possible[every.costs[possible].argsort(kind="stable")]
    return _Options(*(column[order] for column in every))


def _predicted(need: Need, options: _Options, is_tileable: bool) -> Array:
    """The multiple of its goal after each option; infinite for those that do not suit it."""
    split, sets = need.measured.split, len(need.measured.sets.counts)
    fewer_points, fewer_inner = split.points / options.points, split.inner / options.inner
    share, all_sets = need.bounds.inner_share, options.sets + options.adds * sets
    of_inner = share * fewer_points * fewer_inner**_INNER_RATE
    variance = ((1 - share) * fewer_points**_OUTER_RATE + of_inner) * sets / all_sets
    variance *= np.where(options.is_tiled == split.is_tiled, 1, _OTHER_KIND)
    gap = need.bounds.gap * fewer_inner ** np.where(fewer_inner > 1, _GAP_RATES[1], need.gap_rate)
    gap *= _TILE_GAP ** (options.is_tiled - split.is_tiled)
    half_width = need.bounds.reach * np.sqrt(variance) + gap / 2
    is_same = (fewer_points == 1) & (fewer_inner == 1) & (options.is_tiled == split.is_tiled)
    growth = 1 / (fewer_points * fewer_inner)
    is_larger = (growth >= 2) & (growth <= _FARTHEST) & (fewer_points < 2) & (fewer_inner <= _MOST_SHRINKING)
    may_replace = is_larger & (options.is_tiled <= is_tileable)
    suits = np.where(options.adds, is_same & (all_sets <= MOST_SETS), may_replace)
    return np.where(suits, half_width / need.goal, inf)


class _Menu:
    def __init__(self, needs: Mapping[int, Need], questions: Questions, allowance: float) -> None:
        self._needs, self._options = needs, _options(needs, questions.prior.dimension, allowance)
        self._multiples = {
            k: _predicted(need, self._options, k in questions.tileable) for k, need in needs.items()
        }

    def cheapest(self, multiple: float) -> Agenda | None:
        """That brings every question to this multiple of its goal. None if nothing does."""
        options, lagging = self._options, [k for k, need in self._needs.items() if need.multiple > multiple]
        if not (lagging and len(options.sets)):
            return None if lagging else ()
        serves = np.array([self._multiples[k] <= multiple for k in lagging])
        alone = np.where(serves & (options.is_tiled == 0), options.costs, inf)
        own_costs, tiled = alone.min(axis=1), np.flatnonzero(options.is_tiled)
        tiled = tiled[serves[:, tiled].sum(axis=0) >= _FEWEST_TILED]
        with_tile = options.costs[tiled] + np.where(serves[:, tiled], 0.0, own_costs[:, None]).sum(axis=0)
        shared: Agenda = ()
        if len(tiled) and with_tile.min() < own_costs.sum():
            tile = int(tiled[with_tile.argmin()])
            shared = (options.round(tile, tuple(np.compress(serves[:, tile], lagging).tolist())),)
        rest = [(row, k) for row, k in enumerate(lagging) if not (shared and k in shared[0].questions)]
        if any(own_costs[row] == inf for row, _ in rest):
            return None
        return (*(options.round(int(alone[row].argmin()), (k,)) for row, k in rest), *shared)


def next_agenda(
    needs: Mapping[int, Need], questions: Questions, allowance: float, has_tolerance: bool
) -> Agenda:
    """Without a tolerance, the goals only weigh the questions against each other."""
    menu, present = _Menu(needs, questions, allowance), max(need.multiple for need in needs.values())

    def affordable(multiple: float) -> Agenda | None:
        agenda = menu.cheapest(multiple)
        return agenda if agenda is not None and cost(agenda) <= allowance else None

    if has_tolerance and (enough := affordable(rounds.AIM)):
        return enough
    too_low, high, best = _LEAST_MULTIPLE * present, present, Agenda()
    for _ in range(_HALVINGS):
        middle = (too_low * high) ** 0.5
        if (agenda := affordable(middle)) is None:
            too_low = middle
        else:
            high, best = middle, agenda
    return best
