"""Calls that serve every single input at once: a randomised orthogonal array (Owen 1992).

In a tile of prime order q, each coordinate takes q values, one in each of its strata, and every pair of
coordinates takes each pair of values once. So the q calls at one value of any input are a Latin hypercube in
all the others, and q² calls give every input q outer points with q inner ones each.
"""

from typing import NamedTuple

import numpy as np

from distsim.sampling.distributions import Independent
from distsim.sampling.sobol import SobolPoints
from distsim.sampling.streams import Streams
from distsim.stats import Array, Columns

ORDERS = (3, 5, 7, 11, 17, 23, 31, 43, 53, 67, 89, 127, 179, 257)  # a larger tile would be too long a task
_BELOW_ONE = 1 - 2.0**-53


class Tiles(NamedTuple):
    """Of one copy. The arrays are by coordinate and tile."""

    uniforms: Array  # and stratum
    strata: Array  # and call

    @classmethod
    def of(cls, streams: Streams, sets: Array, numbers: Array, order: int, dimension: int) -> "Tiles":
        """Within each stratum, the values of one set's tiles follow Sobol's sequence."""
        shape, within = (dimension, len(sets), order), np.arange(order)
        of_strata = (sets[:, None] * order + within).ravel()
        points = SobolPoints(streams).at(of_strata, np.repeat(numbers, order), range(dimension))
        offsets = points.T.reshape(shape)
        of_tiles = of_strata + (np.repeat(numbers, order) << 32)
        shuffling = streams._replace(purpose=f"{streams.purpose}/order")
        keys = SobolPoints(shuffling).at(of_tiles, np.zeros_like(of_tiles), range(dimension)).T.reshape(shape)
        row, column = np.divmod(np.arange(order * order), order)
        levels = (row + np.arange(dimension)[:, None] * column) % order  # Bose's construction
        strata = np.take_along_axis(keys.argsort(axis=2, kind="stable"), levels[:, None], axis=2)
        return cls(np.minimum((within + offsets) / order, _BELOW_ONE), strata)

    def inputs(self, prior: Independent) -> Columns:
        """By tile and call. An input of one coordinate is inverted once for each stratum."""
        _, tiles, order = self.uniforms.shape
        places = (self.strata + order * np.arange(tiles)[:, None]).reshape(prior.dimension, -1)
        uniforms, found = self.uniforms.reshape(prior.dimension, -1), dict[str, Array]()
        for block, own in zip(prior.blocks, prior.coordinates, strict=True):
            if len(own) == 1:
                found |= {name: one[places[own[0]]] for name, one in block.at(uniforms[own].T).items()}
            else:
                found |= block.at(np.take_along_axis(uniforms[own], places[own], axis=1).T)
        return found

    def by_stratum(self, values: Array, coordinate: int) -> Array:
        """From by option, tile and call, to by option, tile, stratum and call."""
        order = self.strata[coordinate].argsort(axis=1, kind="stable")
        return np.take_along_axis(values, order[None], axis=2).reshape(
            len(values), *self.uniforms.shape[1:], -1
        )
