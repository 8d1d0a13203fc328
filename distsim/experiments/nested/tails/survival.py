"""A quantile and a shortfall, from the share of the points beyond each of some nodes.

Arrays are by randomisation, so that their spread gives the errors. The quantile's is the share's over the
density, as in Woodruff's interval. The shortfall is q + E(r - q)+ / (1 - level), which an error in q
hardly moves.
"""

from typing import NamedTuple

import numpy as np

from distsim.stats import Array

_SECANT = 2.5  # standard errors to each side, over which the density is taken: a little past the interval


class Shortfall(NamedTuple):
    values: Array
    roughness: float  # how far the gap between two nodes may put them off
    node: int  # that they were read at


class Survival(NamedTuple):
    nodes: Array
    beyond: Array  # by node and randomisation
    excess: Array  # likewise, if a shortfall is wanted

    def crossing(self, share: float) -> float:
        """Where that share of the points is beyond. NaN if that is outside the nodes."""
        falling = self._falling()
        if not falling[-1] <= share < falling[0]:
            return np.nan
        k = int(np.argmax(falling <= share))
        return float(np.interp(share, falling[[k, k - 1]], self.nodes[[k, k - 1]]))

    def at(self, x: float) -> Array:
        k = self._cell(x)
        part = (x - self.nodes[k]) / (self.nodes[k + 1] - self.nodes[k])
        return np.asarray(self.beyond[k] + part * (self.beyond[k + 1] - self.beyond[k]))

    def density(self, share: float, stderr: float) -> float:
        """At the crossing."""
        reach = min(_SECANT * stderr, 0.75 * min(share, 1 - share))
        width = self.crossing(share - reach) - self.crossing(share + reach)
        return 2 * reach / width if width > 0 else np.nan

    def shortfall(self, quantile: float, share: float) -> Shortfall:
        """The least value of x + E(r - x)+ / share, which is convex, and known with its slope at each node.

        It lies between the lower of the two nodes about the quantile and the meeting of their tangents.
        """
        k = self._cell(quantile)
        width, each = (
            self.nodes[k + 1] - self.nodes[k],
            self.nodes[k : k + 2, None] + self.excess[k : k + 2] / share,
        )
        (left, right), (falling, rising) = each.mean(axis=1), 1 - self._falling()[k : k + 2] / share
        meeting = (
            np.clip((right - left - rising * width) / (falling - rising), 0, width)
            if falling < rising
            else 0.0
        )
        gap = max(min(left, right) - (right - rising * (width - meeting)), 0.0) / 2
        nearer = int(right < left)
        return Shortfall(each[nearer] - gap, float(gap), k + nearer)

    def roughness(self, x: float) -> float:
        """How far a straight line between two nodes may put the crossing from its place.

        That is half their distance if the density is not like that to each side, as at an atom.
        """
        k, widths = self._cell(x), np.diff(self.nodes)
        densities = np.pad(-np.diff(self.beyond.mean(axis=1)) / widths, 1)[k : k + 3]
        unevenness = np.abs(densities - densities[1]).max() / densities[1] if densities[1] > 0 else 1.0
        return float(widths[k] / 2 * min(unevenness, 1.0))

    def _falling(self) -> Array:
        """Audits can make the share rise, and by much at the outer nodes. So it is mended from the centre."""
        shares, centre = self.beyond.mean(axis=1), len(self.nodes) // 2
        below = np.maximum.accumulate(shares[centre::-1])[:0:-1]
        return np.concatenate([below, np.minimum.accumulate(shares[centre:])])

    def _cell(self, x: float) -> int:
        return int(np.clip(self.nodes.searchsorted(x) - 1, 0, len(self.nodes) - 2))
