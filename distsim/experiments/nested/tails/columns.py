"""The row of one point that has climbed a ladder.

An estimate "at a rung" is its value at the lowest, plus each later change times the weight of the audit. Its
mean is what it would be if every point climbed to that rung.
"""

from collections.abc import Iterator
from functools import lru_cache
from itertools import chain, count, islice
from typing import Generic, NamedTuple, TypeVar

T = TypeVar("T")  # a column's place, or its values


class OfPoint(NamedTuple, Generic[T]):
    cost: T
    is_retried: T  # whether a run failed, and was made again
    is_cut_short: T  # whether it kept failing, so that the point stayed on the rung below


POINT = OfPoint(0, 1, 2)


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
    # By node: whether it is beyond; and for a shortfall, by how much.
    beyond: list[T]
    beyond_back: list[T]
    excess: list[T]
    excess_back: list[T]
    # By rung, in a survey: the margin; and its distance from the top one, times the one below the top.
    by_rung: list[T]
    products: list[T]

    def flat(self) -> Iterator[T]:
        return chain.from_iterable(one if isinstance(one, list) else [one] for one in self)


NEAR = 2
_SINGLE = len(OfBoundary._fields) - 6


class Places(NamedTuple):
    steps: list[OfStep[int]]
    boundaries: list[OfBoundary[int]]
    width: int


@lru_cache(maxsize=8)
def places(steps: int, nodes: tuple[tuple[int, int], ...], surveyed_rungs: int) -> Places:
    """``nodes`` has their number at each boundary, for its quantile and for its shortfall."""
    free = count(len(POINT))

    def take(columns: int) -> list[int]:
        return list(islice(free, columns))

    of_steps: list[OfStep[int]] = [OfStep._make(take(len(OfStep._fields))) for _ in range(steps)]
    of_boundaries: list[OfBoundary[int]] = [
        OfBoundary._make([*take(_SINGLE), *map(take, (own, own, more, more, surveyed_rungs, surveyed_rungs))])
        for own, more in nodes
    ]
    return Places(of_steps, of_boundaries, width=next(free))
