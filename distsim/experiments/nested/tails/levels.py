"""These records define the refinement levels of adaptive inner sampling, through which outer points pass.

The inner estimate at level l has the effort ``base_effort * 2**l`` behind it. If the inner runs are unbiased,
it is the mean of all the point's runs so far, which halves the cost. Otherwise each level makes a fresh run,
and may remove that run's bias by Richardson extrapolation.

A point is judged by its signed *distance* for each threshold. For a step function, that is the difference
between the two sides of a comparison, so the threshold is at 0. For a quantile, it is the inner estimate
itself, and the plan gives a bracket in which the threshold is expected to lie.
"""

from typing import NamedTuple

import numpy as np

from distsim.stats import Array

# A point is *clear* of a threshold once it is this many standard errors away. With normal noise, a point
# from the other side gets that far in at most about 1 test in 700.
CLEAR_STDERRS = 3
# Russian roulette: one in this many of the clear points is refined anyway, and stands for them all. That
# leaves no bias from stopping, whatever the distribution of the noise, and adds about a sixth to the cost.
ROULETTE_WEIGHT = 8
# Each estimate is made again this many levels below the finest, at the "coarse" level, to show its bias.
COARSE_OFFSET = 2
SMALL_BUDGET_LEVELS = COARSE_OFFSET + 1  # the fewest that show a bias; a true pilot has more
MAX_LEVELS = 14  # this also numbers the random streams, so changing it changes the results
# The run that extrapolates a longer one has 1 / 2**4 of its effort, and so adds little cost or noise.
SHORT_RUN_HALVINGS = 4


def extrapolate(long: Array, short: Array, order: float) -> Array:
    """Remove a bias of this order by Richardson extrapolation, given two runs SHORT_RUN_HALVINGS apart."""
    return np.asarray(long + (long - short) / (2 ** (SHORT_RUN_HALVINGS * order) - 1))


class ThresholdPlan(NamedTuple):
    """The settings that one stage uses for one threshold."""

    finest_level: int  # the level at which this threshold's estimates are read
    noise: float  # the standard deviation of a distance near the threshold, at an effort of 1
    low: float = 0.0  # the bracket in which the threshold lies; points inside it are always refined
    high: float = 0.0
    nodes: tuple[float, ...] = ()  # for a quantile, the grid on which the survival function is estimated

    @property
    def centre(self) -> float:
        """Return the best guess at where the threshold lies."""
        return self.nodes[len(self.nodes) // 2] if self.nodes else 0.0


class RefinementPlan(NamedTuple):
    """The refinement levels of one adaptive stage, and its settings for each threshold."""

    base_effort: int  # the effort of level 0
    levels: int  # the number of levels
    is_pooled: bool  # whether a level's estimate is the mean of all the runs so far, which must be unbiased
    thresholds: tuple[ThresholdPlan, ...] = ()  # empty for a pilot, which refines every point
    extrapolation_order: float | None = None  # the order of the inner bias, if each level removes it
    measures_noise_decay: bool = False  # whether the rows have the columns that show if the noise falls

    @property
    def is_pilot(self) -> bool:
        """Return whether every point goes through every level."""
        return not self.thresholds

    @property
    def is_for_small_budget(self) -> bool:
        """Return whether this is the single stage of a small budget, which is a pilot with few levels."""
        return self.is_pilot and self.levels == SMALL_BUDGET_LEVELS

    def finest_level(self, threshold: int) -> int:
        """Return the finest level for the threshold with this index."""
        return self.thresholds[threshold].finest_level if self.thresholds else self.levels - 1

    def effort(self, level: int) -> int:
        """Return the effort behind the level's estimate, including the earlier runs if they are pooled."""
        return self.base_effort << level

    def finest_effort(self, threshold: int) -> int:
        return self.effort(self.finest_level(threshold))

    def early_levels(self, threshold: int) -> range:
        """Return the two levels up to the coarse one, or level 1 alone if there are too few for that."""
        coarse = max(self.finest_level(threshold) - COARSE_OFFSET, 1)
        return range(max(coarse - 1, 1), coarse + 1)

    def run_effort(self, level: int) -> int:
        """Return the effort of the new run that this level makes."""
        return self.effort(max(level - 1, 0) if self.is_pooled else level)

    def cost(self, level: int) -> int:
        """Return the cost of this level's run, and of the short run that extrapolates it."""
        effort = self.run_effort(level)
        return effort + (effort >> SHORT_RUN_HALVINGS if self.extrapolation_order else 0)

    @property
    def full_cost(self) -> int:
        """Return the cost of a point that goes through every level."""
        return sum(map(self.cost, range(self.levels)))

    def unit_variance(self, change: Array, level: int) -> Array:
        """Estimate the variance v of a run of effort 1, from the change on reaching this level.

        At the effort t, the change has the variance v / t if the runs are pooled, and otherwise 3 * v / t.
        """
        return np.asarray(change * change * self.effort(level) / (1 if self.is_pooled else 3))
