"""The efforts that a point may climb through, and when it may stop."""

from typing import NamedTuple

import numpy as np

from distsim.stats import Array

CLEAR = 3  # standard errors from a boundary; a point on its other side strays so far once in 700 looks
# One in so many of the points that are clear climbs on, and stands for them all. That leaves no bias from
# stopping, whatever the law of the noise, and adds a sixth to the cost.
AUDITED = 8
BACK = 2  # rungs below the top, where an estimate is made again to show its bias
MOST_RUNGS = 14
SHORTER = 4  # rungs from a run down to the one that extrapolates its bias, which then adds little noise


class Orders(NamedTuple):
    """What is known of the bias."""

    at_boundary: float  # where the inner noise alone makes one of order 1
    inner: float | None  # None if it is not to be extrapolated
    is_said_unbiased: bool


def extrapolated(long: Array, short: Array, order: float) -> Array:
    return np.asarray(long + (long - short) / (2 ** (SHORTER * order) - 1))


class Watch(NamedTuple):
    """How a stage treats one boundary."""

    top: int  # the last rung that it asks for
    noise: float  # the standard deviation of its margin at an effort of 1
    low: float = 0.0  # the boundary lies between these
    high: float = 0.0
    nodes: tuple[float, ...] = ()  # for a level: where the share of the points beyond is measured

    @property
    def centre(self) -> float:
        return self.nodes[len(self.nodes) // 2] if self.nodes else 0.0


class Ladder(NamedTuple):
    first: int  # the effort of the lowest rung
    rungs: int
    is_pooled: bool  # whether a rung's estimate is the mean of all the runs so far, which needs them unbiased
    watches: tuple[Watch, ...] = ()  # none for a survey, in which every point climbs to the top
    order: float | None = None  # of the inner bias, if each rung extrapolates it away

    @property
    def is_survey(self) -> bool:
        return not self.watches

    def top(self, boundary: int) -> int:
        return self.watches[boundary].top if self.watches else self.rungs - 1

    def effort(self, rung: int) -> int:
        """That the rung's estimate has behind it."""
        return self.first << rung

    def top_effort(self, boundary: int) -> int:
        return self.effort(self.top(boundary))

    def run(self, rung: int) -> int:
        """The effort of the rung's own run."""
        return self.effort(max(rung - 1, 0) if self.is_pooled else rung)

    def cost(self, rung: int) -> int:
        return self.run(rung) + (self.run(rung) >> SHORTER if self.order else 0)

    @property
    def full_cost(self) -> int:
        return sum(map(self.cost, range(self.rungs)))

    def unit_variance(self, change: Array, rung: int) -> Array:
        """An estimate of the variance at an effort of 1, from the change on reaching this rung."""
        return np.asarray(change * change * self.effort(rung) / (1 if self.is_pooled else 3))
