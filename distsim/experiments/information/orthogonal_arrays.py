"""This module makes randomized orthogonal arrays, whose calls serve the EVPPI of every single input at once.

Inputs are drawn by transforming independent uniforms, which are called coordinates. In an array of prime
order q, each coordinate takes q values, one in each of q equal strata of [0, 1). There are q² calls, and
every pair of coordinates takes each pair of its values once. So the q calls at one value of any coordinate
are a Latin hypercube in all the others, and every input gets q outer points with q inner calls each.

By Bose's construction, call (r, c) gives coordinate j the level (r + j * c) mod q, which works for up to q
coordinates. The levels of each coordinate are then assigned to its strata in a random order.
"""

from typing import NamedTuple

import numpy as np

from distsim.sampling.distributions import IndependentInputs
from distsim.sampling.sobol import SobolPoints
from distsim.sampling.streams import Streams
from distsim.stats import Array, Columns

# From one of these primes to the next, the cost about doubles. A larger array would be too long a task.
ORDERS = (3, 5, 7, 11, 17, 23, 31, 43, 53, 67, 89, 127, 179, 257)
_BELOW_ONE = 1 - 2.0**-53  # the largest float below 1, since a quantile at 1 may be infinite


class OrthogonalArrays(NamedTuple):
    """Several randomized orthogonal arrays of the same order q."""

    uniforms: Array  # the value in each stratum, with shape (coordinates, arrays, q)
    strata: Array  # the stratum that each call takes, with shape (coordinates, arrays, q**2)

    @classmethod
    def draw(
        cls, streams: Streams, randomizations: Array, positions: Array, order: int, dimension: int
    ) -> "OrthogonalArrays":
        """Return an array for each pair of a randomization and a position within that randomization.

        Within each stratum, the values of one randomization's successive arrays follow a scrambled Sobol
        sequence of their own.
        """
        shape = (dimension, len(randomizations), order)
        stratum_numbers = np.arange(order)
        stratum_scramblings = (randomizations[:, None] * order + stratum_numbers).ravel()
        repeated_positions = np.repeat(positions, order)
        offsets = SobolPoints(streams).at(stratum_scramblings, repeated_positions, range(dimension))
        uniforms = np.minimum((stratum_numbers + offsets.T.reshape(shape)) / order, _BELOW_ONE)

        # The first points of separate scramblings are independent, so sorting them gives random permutations.
        key_scramblings = stratum_scramblings + (repeated_positions << 32)
        key_sobol = SobolPoints(streams._replace(purpose=f"{streams.purpose}/order"))
        keys = key_sobol.at(key_scramblings, np.zeros_like(key_scramblings), range(dimension))
        permutations = keys.T.reshape(shape).argsort(axis=2, kind="stable")

        r, c = np.divmod(np.arange(order * order), order)
        levels = (r + np.arange(dimension)[:, None] * c) % order
        return cls(uniforms, np.take_along_axis(permutations, levels[:, None], axis=2))

    def inputs(self, prior: IndependentInputs) -> Columns:
        """Return the model's inputs for all the calls of the first array, then of the second, and so on."""
        _, array_count, order = self.uniforms.shape
        uniforms = self.uniforms.reshape(prior.dimension, -1)
        # For each coordinate and call, this is the index of its value in `uniforms`.
        value_index = (self.strata + order * np.arange(array_count)[:, None]).reshape(prior.dimension, -1)
        columns: dict[str, Array] = {}
        for block, coordinates in zip(prior.blocks, prior.coordinates, strict=True):
            if len(coordinates) == 1:  # its quantile function is needed only once for each stratum
                for name, values in block.at(uniforms[coordinates].T).items():
                    columns[name] = values[value_index[coordinates[0]]]
            else:
                by_call = np.take_along_axis(uniforms[coordinates], value_index[coordinates], axis=1)
                columns |= block.at(by_call.T)
        return columns

    def uniforms_by_call(self) -> Array:
        """Return the uniforms behind every call's inputs, with shape (coordinates, arrays, q**2)."""
        return np.take_along_axis(self.uniforms, self.strata, axis=2)

    def group_by_stratum(self, values: Array, coordinate: int) -> Array:
        """Regroup ``values`` of shape (options, arrays, q**2) as (options, arrays, q strata, q calls)."""
        call_order = self.strata[coordinate].argsort(axis=1, kind="stable")
        ordered = np.take_along_axis(values, call_order[None], axis=2)
        return ordered.reshape(len(values), *self.uniforms.shape[1:], -1)
