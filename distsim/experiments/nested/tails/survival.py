"""This module reads a quantile and an expected shortfall from the empirical survival function on a grid.

Let r be the inner estimate at a random outer point. To bound the memory, a stage keeps only S(x) = P(r > x)
and the mean excess E[max(r - x, 0)] at some nodes x. For the tail probability p, which is 1 minus the
quantile's level:

- The quantile q solves S(q) = p, by linear interpolation. Its standard error is that of S(q) over the density
  at q, as in Woodruff's interval.
- The shortfall is the minimum over x of x + E[max(r - x, 0)] / p (the Rockafellar-Uryasev formula). The
  minimum is at q, so an error in q hardly moves it.

A small budget has so few points that it keeps them all, and their own values are then the nodes.

Both functions are kept for each randomization separately, so that their spread gives the errors.
"""

from typing import NamedTuple, Self

import numpy as np

from distsim.stats import Array

# The density is the slope of a secant, which reaches this many standard errors of S(q) to each side. That is
# a little past the confidence interval.
_SECANT_STDERRS = 2.5
_MAX_SECANT_SHARE = 0.75  # its limit, as a share of the rarer side's probability, which keeps it off 0 and 1
_END_GAP = 1e-9  # from the extreme points to the nodes beyond them, as a share of the largest size of a point


class GridShortfall(NamedTuple):
    """An expected shortfall that was read from the grid."""

    values: Array  # one for each randomization
    grid_error: float  # how far the gap between two nodes may put them off
    node: int  # the index of the node at which they were read


class SurvivalGrid(NamedTuple):
    """The empirical survival function and mean excess of r(Z), at increasing nodes."""

    nodes: Array
    survival: Array  # (nodes, randomizations): the share of the points above each node
    excess: Array  # (nodes, randomizations): the mean of max(r - node, 0); only for a shortfall
    padding: int = 0  # the nodes at each end that only close the grid, a tiny gap beyond the points

    @classmethod
    def from_points(cls, values: Array) -> Self:
        """Return the grid of ``values``, which has the shape (randomizations, points) and NaN for a failure.

        The points at a node count as half above it, so that interpolation favours neither side.
        """
        succeeded = ~np.isnan(values)
        distinct = np.unique(values[succeeded])
        gap = _END_GAP * (np.abs(distinct).max() or 1.0)
        nodes = np.concatenate([[distinct[0] - gap], distinct, [distinct[-1] + gap]])
        beyond = values - nodes[:, None, None]
        counts = succeeded.sum(axis=1)

        def by_randomization(terms: Array) -> Array:
            # A randomization in which some points failed counts for less, so its deviation is scaled down.
            sums = np.nansum(terms, axis=2)
            mean = sums.sum(axis=1, keepdims=True) / counts.sum()
            return np.asarray(mean + (sums - mean * counts) / counts.mean())

        return cls(nodes, by_randomization(np.heaviside(beyond, 0.5)), by_randomization(beyond.clip(0)), 1)

    def quantile(self, tail_probability: float) -> float:
        """Return the x at which S(x) is this probability, or NaN if that is outside the grid."""
        survival = self._monotone_survival()
        if not survival[-1] <= tail_probability < survival[0]:
            return np.nan
        k = int(np.argmax(survival <= tail_probability))
        return float(np.interp(tail_probability, survival[[k, k - 1]], self.nodes[[k, k - 1]]))

    def survival_at(self, x: float) -> Array:
        """Return S(x) in each randomization, by linear interpolation."""
        k = self._cell(x)
        fraction = (x - self.nodes[k]) / (self.nodes[k + 1] - self.nodes[k])
        return np.asarray(self.survival[k] + fraction * (self.survival[k + 1] - self.survival[k]))

    def density(self, tail_probability: float, stderr: float) -> float:
        """Return the density at the quantile, or NaN if unknown. ``stderr`` is that of S at the quantile."""
        p = tail_probability
        half_range = min(_SECANT_STDERRS * stderr, _MAX_SECANT_SHARE * min(p, 1 - p))
        width = self.quantile(p - half_range) - self.quantile(p + half_range)
        return 2 * half_range / width if width > 0 else np.nan

    def shortfall(self, quantile: float, tail_probability: float) -> GridShortfall:
        """Return the minimum of h(x) = x + E[max(r - x, 0)] / p, from the two nodes around the quantile.

        h is convex, and its slope 1 - S(x) / p is known at each node. So its minimum lies between the lower
        of the two values and the height at which the tangents meet. The estimate is halfway between those.
        """
        k = self._cell(quantile)
        width = self.nodes[k + 1] - self.nodes[k]
        h = self.nodes[k : k + 2, None] + self.excess[k : k + 2] / tail_probability
        left, right = h.mean(axis=1)
        left_slope, right_slope = 1 - self._monotone_survival()[k : k + 2] / tail_probability
        meeting = 0.0  # measured from the left node
        if left_slope < right_slope:
            meeting = np.clip((right - left - right_slope * width) / (left_slope - right_slope), 0, width)
        lower_bound = right - right_slope * (width - meeting)
        half_gap = max(min(left, right) - lower_bound, 0.0) / 2
        lower_node = int(right < left)
        return GridShortfall(h[lower_node] - half_gap, float(half_gap), k + lower_node)

    def grid_error(self, x: float) -> float:
        """Return how far linear interpolation may put a quantile at x from its true place.

        That is up to half the cell's width, if its density is unlike its neighbours', as at a point mass.
        """
        k = min(max(self._cell(x), self.padding), len(self.nodes) - 2 - self.padding)
        widths = np.diff(self.nodes)
        densities = -np.diff(self.survival.mean(axis=1)) / widths
        nearby = np.pad(densities, 1)[k : k + 3]  # this cell's, between those of its neighbours
        unevenness = np.abs(nearby - nearby[1]).max() / nearby[1] if nearby[1] > 0 else 1.0
        return float(widths[k] / 2 * min(unevenness, 1.0))

    def _monotone_survival(self) -> Array:
        """Return the mean of S over the randomizations, corrected so that it never rises.

        The weights of Russian roulette (see ``refinement``) can make it rise. That happens mostly at the
        outer nodes, so the correction works outwards from the centre.
        """
        survival = self.survival.mean(axis=1)
        centre = len(self.nodes) // 2
        below = np.maximum.accumulate(survival[centre::-1])[:0:-1]
        return np.concatenate([below, np.minimum.accumulate(survival[centre:])])

    def _cell(self, x: float) -> int:
        """Return the index of the node to the left of x, or of the nearest cell if x is outside the grid."""
        return int(np.clip(self.nodes.searchsorted(x) - 1, 0, len(self.nodes) - 2))
