"""The row of one point that has climbed a ladder.

An estimate "at a rung" is its value at the lowest, plus each later change times the weight of the audit. Its
mean is what it would be if every point climbed to that rung.
"""

from collections.abc import Iterator
from functools import lru_cache
from itertools import islice
from typing import Generic, NamedTuple, TypeVar

T = TypeVar("T")  # a column's place, or its values

COST = 0


class OfStep(NamedTuple, Generic[T]):
    at_top: T
    back: T  # the same, `BACK` rungs lower
    last: T  # at the rung where the point stopped


class OfBoundary(NamedTuple, Generic[T]):
    last: T  # the margin where the point stopped
    is_above: T
    at_top: T  # whether it reached the top
    unit_variance: T  # if so
    is_near: T  # at the top, within `NEAR` standard errors of the boundary
    is_near_back: T
    # For a level: the excess over the central node, and whether it is beyond each node.
    excess: T
    excess_back: T
    beyond: list[T]
    beyond_back: list[T]
    by_rung: list[T]  # in a survey, the margin at each rung

    def flat(self) -> list[T]:
        *single, beyond, beyond_back, by_rung = self
        return [*single, *beyond, *beyond_back, *by_rung]


NEAR = 2
_SINGLE = len(OfBoundary._fields) - 3


class Places(NamedTuple):
    steps: list[OfStep[int]]
    boundaries: list[OfBoundary[int]]
    width: int


@lru_cache(maxsize=8)
def places(steps: int, nodes: tuple[int, ...], surveyed_rungs: int) -> Places:
    """``nodes`` has their number at each boundary."""
    width = 1 + steps * len(OfStep._fields) + sum(_SINGLE + 2 * count + surveyed_rungs for count in nodes)
    free: Iterator[int] = iter(range(COST + 1, width))

    def take(count: int) -> list[int]:
        return list(islice(free, count))

    of_steps: list[OfStep[int]] = [OfStep._make(take(len(OfStep._fields))) for _ in range(steps)]
    of_boundaries: list[OfBoundary[int]] = [
        OfBoundary._make([*take(_SINGLE), take(count), take(count), take(surveyed_rungs)]) for count in nodes
    ]
    return Places(of_steps, of_boundaries, width)
