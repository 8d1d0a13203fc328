"""A quantile and a shortfall, from the share of the points beyond each of some nodes.

Arrays are by randomisation, so that their spread gives the errors. The quantile's is the share's over the
density, as in Woodruff's interval. The shortfall is q + E(r - q)+ / (1 - level), which an error in q
hardly moves.
"""

from typing import NamedTuple

import numpy as np

from distsim.stats import Array

_SECANT = 2.5  # standard errors to each side, over which the density is taken: a little past the interval


class Survival(NamedTuple):
    nodes: Array
    beyond: Array  # by node and randomisation
    excess: Array  # over the central node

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

    def shortfall(self, quantile: float, share: float) -> Array:
        excess = self.excess + self._area_to(self.nodes[len(self.nodes) // 2]) - self._area_to(quantile)
        return np.asarray(quantile + excess / share)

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

    def _area_to(self, x: float) -> Array:
        """From the first node, by trapezoids."""
        k = self._cell(x)
        heights, widths = np.vstack([self.beyond[: k + 1], self.at(x)]), np.diff([*self.nodes[: k + 1], x])
        return np.asarray(((heights[1:] + heights[:-1]) / 2 * widths[:, None]).sum(axis=0))
