"""This module finds the cheapest rounds of nested simulation that would give each subset its precision.

A subset is some inputs whose value of information is sought. It can get more randomizations of its present
round, a larger round of its own, or a part in a round that many single inputs share. Its half-width after
each candidate is predicted from its present round. With p times the outer points, m times the inner calls and
r times the randomizations,

    half-width = h * sqrt(((1 - s) / p**1.5 + s / (p * m)) / r) + gap / (2 * m**rate)

Here h is ``sampling_half_width``, which is the part of the present half-width that sampling error causes, and
s is ``inner_share``, the inner loop's share of that variance. ``gap`` is the distance between the upper and
lower bounds on the value, and ``rate`` is ``gap_rate``. A move between a shared round and an ordinary one
gets further factors, which are given below.

A subset's *excess* is its half-width over its goal. The plan is the cheapest that meets all the goals. If the
budget does not pay for that, it is the affordable plan whose largest excess is least. These rules are
distsim's own, and the constants are judgements.
"""

from collections.abc import Mapping, Sequence
from functools import cache
from math import inf, log
from typing import NamedTuple

import numpy as np

from distsim.experiments.information.bounds import EvppiBounds
from distsim.experiments.information.design import EvppiRound, LoopSizes, RoundPlan, plan_cost
from distsim.experiments.information.orthogonal_arrays import ORDERS
from distsim.experiments.information.state import SubsetSummary
from distsim.experiments.information.subsets import ALL_INPUTS, InputSubsets
from distsim.experiments.shared.uncertain.rounds import MAX_RANDOMIZATIONS, MIN_RANDOMIZATIONS, TOLERANCE_AIM
from distsim.stats import Array

INITIAL_DOUBLINGS = 5  # of the smallest possible round, which gives each subset 128 outer points or more
_MIN_SHARING = 4  # subsets in a shared round; for fewer, Sobol points in the inner loop gain more
# A first shared round tells far more than the separate rounds that it replaces, so it may cost this multiple.
_INITIAL_SHARED_WORTH = 2

# The prediction. Variances fall with the first power of a count on rough models, and with the second or third
# on smooth ones.
_OUTER_RATE, _INNER_RATE = 1.5, 1.0
_SLOWEST_GAP_RATE = 0.5  # for noise on options that tie
_FASTEST_GAP_RATE = 2.0  # for a smooth model with no noise
_SHARED_GAP_FACTOR = 2.0  # a shared round's gap is larger, since its two copies differ in their outer points
_SWITCH_SAFETY_FACTOR = 2.0  # on the predicted variance, from a shared round to an ordinary one or back

# The candidates. A prediction is trusted only so far from the round that it rests on.
_MAX_GROWTH = 1024  # of the calls in a randomization, in one step
_MAX_INNER_REDUCTION = 4  # the factor by which the inner calls may fall in one step
_MAX_DOUBLINGS = 32  # of the calls in one copy of a randomization, since Sobol's sequence ends there
_MAX_SHARED_DOUBLINGS = _MAX_DOUBLINGS - 8  # of the arrays in a randomization, each of up to 257 points

# The search for the least affordable excess, by bisection of its logarithm.
_MIN_EXCESS_SHARE = 1e-4  # of the present excess, which is the lower end of the search
_BISECTIONS = 20  # these fix the excess to about one part in 100,000


class PrecisionGoal(NamedTuple):
    """One subset's present results, and the half-width that its interval should be brought to."""

    present: SubsetSummary
    bounds: EvppiBounds
    half_width: float

    @property
    def excess(self) -> float:
        """Return the present half-width over the goal."""
        return self.bounds.half_width / self.half_width

    @property
    def gap_rate(self) -> float:
        """Return the power of the inner calls at which the gap has been falling, or a default if unknown."""
        earlier = self.present.earlier_gap
        if earlier is None or min(earlier.gap, self.bounds.gap) <= 0:
            return _INNER_RATE
        rate = log(earlier.gap / self.bounds.gap) / log(self.present.loops.inner / earlier.inner)
        return float(np.clip(rate, _SLOWEST_GAP_RATE, _FASTEST_GAP_RATE))


def initial_plan(subsets: InputSubsets, doublings: int = INITIAL_DOUBLINGS) -> RoundPlan:
    """Return a first round for every subset, with 2 * 2**doublings calls in each randomization.

    The single inputs share one round instead, if they are many and that costs little more.
    """
    inner_doublings = doublings // 2
    loops = LoopSizes(outer=2 ** (doublings - inner_doublings), inner=2**inner_doublings)
    plan = [EvppiRound((k,), loops, MIN_RANDOMIZATIONS) for k in range(len(subsets))]
    # EVPI leaves no inputs to average over, so its calls all go to outer points.
    plan[ALL_INPUTS] = EvppiRound((ALL_INPUTS,), LoopSizes(outer=2**doublings, inner=1), MIN_RANDOMIZATIONS)

    shareable = subsets.shareable
    order = next((q for q in ORDERS if q >= max(subsets.prior.dimension, loops.outer)), None)
    max_array_size = _INITIAL_SHARED_WORTH * len(shareable) * 2**doublings
    if order is None or len(shareable) < _MIN_SHARING or order**2 >= max_array_size:
        return tuple(plan)
    shared = EvppiRound(tuple(sorted(shareable)), LoopSizes(order, order, is_shared=True), MIN_RANDOMIZATIONS)
    return (*(round_ for round_ in plan if round_.subsets[0] not in shareable), shared)


def best_plan(
    goals: Mapping[int, PrecisionGoal], subsets: InputSubsets, budget: float, is_goal_enough: bool
) -> RoundPlan:
    """Return the rounds that bring the subsets nearest to their ``goals`` within the budget, if any help.

    If ``is_goal_enough``, no more is spent than the goals need. Otherwise they only weigh the subsets against
    each other.
    """
    search = _PlanSearch(goals, subsets, budget)
    if is_goal_enough and (sufficient := search.cheapest_plan(TOLERANCE_AIM)):
        return sufficient
    best: RoundPlan = ()
    reachable = max(goal.excess for goal in goals.values())
    unreachable = _MIN_EXCESS_SHARE * reachable
    for _ in range(_BISECTIONS):
        excess = (unreachable * reachable) ** 0.5
        plan = search.cheapest_plan(excess)
        if plan is None:
            unreachable = excess
        else:
            reachable, best = excess, plan
    return best


class _CandidateRounds(NamedTuple):
    """The rounds to choose from, with their sizes as arrays of floats. A flag is 0 or 1."""

    outer: Array
    inner: Array
    is_shared: Array
    randomizations: Array
    is_extension: Array

    @classmethod
    def product(cls, loops: Sequence[LoopSizes], counts: range, is_extension: bool) -> "_CandidateRounds":
        """Return a candidate for each of these loop sizes with each of these counts of randomizations."""
        rows = [(*sizes, count, is_extension) for sizes in loops for count in counts]
        return cls(*np.array(rows, dtype=float).reshape(-1, len(cls._fields)).T)

    @property
    def costs(self) -> Array:
        return np.asarray(2 * self.outer * self.inner * self.randomizations)

    def to_round(self, index: int, subsets: tuple[int, ...]) -> EvppiRound:
        """Return the candidate at this index as a round for these subsets."""
        outer, inner, is_shared, randomizations, is_extension = (int(column[index]) for column in self)
        loops = LoopSizes(outer, inner, bool(is_shared))
        return EvppiRound(subsets, loops, randomizations, bool(is_extension))


@cache
def _replacement_candidates() -> _CandidateRounds:
    """Return every round that could replace a subset's present one. They are the same for all runs."""
    ordinary = [
        LoopSizes(2**outer_doublings, 2**inner_doublings)
        for outer_doublings in range(_MAX_DOUBLINGS + 1)
        for inner_doublings in range(_MAX_DOUBLINGS + 1 - outer_doublings)
    ]
    shared = [
        LoopSizes(order * 2**doublings, order, is_shared=True)
        for order in ORDERS
        for doublings in range(_MAX_SHARED_DOUBLINGS)
    ]
    counts = range(MIN_RANDOMIZATIONS, 2 * MIN_RANDOMIZATIONS)  # these fill in between the doublings
    return _CandidateRounds.product(ordinary + shared, counts, is_extension=False)


def _affordable_candidates(
    goals: Mapping[int, PrecisionGoal], dimension: int, budget: float
) -> _CandidateRounds:
    """Return the replacements and the extensions that the budget could pay for, with the cheapest first."""
    present_loops = list(dict.fromkeys(goal.present.loops for goal in goals.values()))
    extensions = _CandidateRounds.product(present_loops, range(1, MAX_RANDOMIZATIONS), is_extension=True)
    candidates = _CandidateRounds(*np.hstack([_replacement_candidates(), extensions]))
    # An orthogonal array of order q has room for q coordinates.
    fits_inputs = (candidates.is_shared == 0) | (candidates.inner >= dimension)
    possible = np.flatnonzero((candidates.costs <= budget) & fits_inputs)
    cheapest_first = possible[candidates.costs[possible].argsort(kind="stable")]
    return _CandidateRounds(*(column[cheapest_first] for column in candidates))


def _predicted_excess(goal: PrecisionGoal, candidates: _CandidateRounds, is_shareable: bool) -> Array:
    """Return the subset's excess after each candidate, or infinity for a candidate that it cannot use."""
    loops, bounds = goal.present.loops, goal.bounds
    outer_ratio = loops.outer / candidates.outer  # 1 / p
    inner_ratio = loops.inner / candidates.inner  # 1 / m
    present_count = goal.present.summary.randomizations
    new_count = candidates.randomizations + candidates.is_extension * present_count
    is_same_kind = candidates.is_shared == loops.is_shared

    outer_part = (1 - bounds.inner_share) * outer_ratio**_OUTER_RATE
    inner_part = bounds.inner_share * outer_ratio * inner_ratio**_INNER_RATE
    variance_ratio = (outer_part + inner_part) * present_count / new_count
    variance_ratio *= np.where(is_same_kind, 1, _SWITCH_SAFETY_FACTOR)
    # With fewer inner calls, the gap is taken to reopen as fast as it can.
    gap = bounds.gap * inner_ratio ** np.where(inner_ratio > 1, _FASTEST_GAP_RATE, goal.gap_rate)
    gap *= _SHARED_GAP_FACTOR ** (candidates.is_shared - loops.is_shared)
    half_width = bounds.sampling_half_width * np.sqrt(variance_ratio) + gap / 2

    can_extend = (outer_ratio == 1) & (inner_ratio == 1) & is_same_kind & (new_count <= MAX_RANDOMIZATIONS)
    growth = 1 / (outer_ratio * inner_ratio)
    is_larger = (growth >= 2) & (growth <= _MAX_GROWTH)
    keeps_both_loops = (outer_ratio < 2) & (inner_ratio <= _MAX_INNER_REDUCTION)
    can_replace = is_larger & keeps_both_loops & (is_shareable | (candidates.is_shared == 0))
    is_usable = np.where(candidates.is_extension, can_extend, can_replace)
    return np.where(is_usable, half_width / goal.half_width, inf)


class _PlanSearch:
    """The candidate rounds within a budget, with each subset's predicted excess after each of them."""

    def __init__(self, goals: Mapping[int, PrecisionGoal], subsets: InputSubsets, budget: float) -> None:
        self._goals = goals
        self._budget = budget
        self._candidates = _affordable_candidates(goals, subsets.prior.dimension, budget)
        self._predicted = {
            k: _predicted_excess(goal, self._candidates, k in subsets.shareable) for k, goal in goals.items()
        }

    def cheapest_plan(self, max_excess: float) -> RoundPlan | None:
        """Return the cheapest plan that brings every subset to this excess, or None if none is affordable.

        It has at most one shared round. Each other subset that needs a round gets one of its own.
        """
        candidates = self._candidates
        lagging = [k for k, goal in self._goals.items() if goal.excess > max_excess]
        if not lagging:
            return ()
        if not len(candidates.outer):
            return None
        # These two have shape (lagging subsets, candidates).
        suffices = np.array([self._predicted[k] <= max_excess for k in lagging])
        separate_costs = np.where(suffices & (candidates.is_shared == 0), candidates.costs, inf)
        shared = self._shared_round(lagging, suffices, separate_costs.min(axis=1))
        plan = []
        for k, costs in zip(lagging, separate_costs, strict=True):
            if shared and k in shared.subsets:
                continue
            cheapest = int(costs.argmin())
            if costs[cheapest] == inf:
                return None
            plan.append(candidates.to_round(cheapest, (k,)))
        if shared:
            plan.append(shared)
        return tuple(plan) if plan_cost(plan) <= self._budget else None

    def _shared_round(self, lagging: list[int], suffices: Array, separate_costs: Array) -> EvppiRound | None:
        """Return the shared round that makes the plan cheapest, or None if separate rounds cost no more.

        ``separate_costs`` has the cost of the cheapest sufficient round for each lagging subset alone.
        """
        shared = np.flatnonzero(self._candidates.is_shared)
        shared = shared[suffices[:, shared].sum(axis=0) >= _MIN_SHARING]
        cost_of_the_rest = np.where(suffices[:, shared], 0.0, separate_costs[:, None]).sum(axis=0)
        total_costs = self._candidates.costs[shared] + cost_of_the_rest
        if not len(shared) or total_costs.min() >= separate_costs.sum():
            return None
        best = int(shared[total_costs.argmin()])
        served = np.compress(suffices[:, best], lagging)
        return self._candidates.to_round(best, tuple(served.tolist()))
