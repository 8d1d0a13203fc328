"""This module has the settings of a round of nested simulation for the value of information.

A round is one stage of the run, made of independent randomizations of Sobol's points. An ordinary round
serves one subset of inputs to be learnt, and each of its rows is an outer point with two independent copies
of its inner calls. A *shared* round serves many single inputs at once, and each of its rows is two copies of
an orthogonal array (see ``orthogonal_arrays.py``).
"""

from collections.abc import Iterable
from typing import NamedTuple

from distsim.experiments.information.regrets import STATISTIC_COUNT
from distsim.experiments.shared.uncertain import kept_calls


class LoopSizes(NamedTuple):
    """The division of one randomization's calls between the outer and the inner loop."""

    outer: int  # points for each subset
    inner: int  # calls in each of a point's two copies
    is_shared: bool = False  # whether a row is an orthogonal array, whose order is then `inner`

    @property
    def points_per_row(self) -> int:
        return self.inner if self.is_shared else 1

    @property
    def calls_per_row(self) -> int:
        return 2 * self.inner * self.points_per_row


class EvppiRound(NamedTuple):
    """The settings of one round."""

    subsets: tuple[int, ...]  # the numbers of those that it serves; only a shared round has several
    loops: LoopSizes
    randomizations: int
    is_extension: bool = False  # whether its randomizations join its subsets' own, instead of replacing them
    number: int = 0  # of the stage, which gives it random numbers of its own
    first_call: int = 0  # the calls made before it, so that a seeded model gets new seeds
    may_keep_calls: bool = False  # whether it was planned under a small limit

    @property
    def rows(self) -> int:
        return self.randomizations * self.loops.outer // self.loops.points_per_row

    @property
    def cost(self) -> int:
        return self.rows * self.loops.calls_per_row

    def kept_counts(self, dimension: int, options: int) -> tuple[int, int]:
        """Return how many values and uniforms follow a row's statistics: none unless it keeps calls."""
        calls = self.loops.calls_per_row
        width = STATISTIC_COUNT * len(self.subsets) + calls * (1 + dimension)
        if self.may_keep_calls and kept_calls.can_keep(self.rows, width, options):
            return calls, calls * dimension
        return 0, 0


# These rounds are planned together, and run in turn. As a stage's setting, the first is the stage's own.
RoundPlan = tuple[EvppiRound, ...]


def plan_cost(plan: Iterable[EvppiRound]) -> int:
    """Return the number of calls in all the rounds of a plan."""
    return sum(round_.cost for round_ in plan)
