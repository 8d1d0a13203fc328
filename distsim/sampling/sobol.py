"""This module makes Sobol points with Owen's nested scrambling, for randomized quasi-Monte Carlo.

Each binary digit of a coordinate is flipped by a random bit that depends on the digits before it. Every point
is then uniform, and the first 2**k points are still a digital net, so they stratify the cube as evenly as
before. One independent scrambling of the sequence is a randomization, and the spread between randomizations
gives the confidence interval.

SciPy's linear scrambling has the same variance, but its heavy tails spoil an interval from 16 randomizations,
and its engine cannot make a point from its index alone.

New code should use ``SobolPoints.at``. The other two methods scramble in other ways, and remain because the
seeds of released experiments must keep giving the same points.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from distsim.sampling import RANDOMIZATIONS, kernels
from distsim.sampling.point_sets import random_words, to_unit_interval
from distsim.sampling.streams import GOLDEN_GAMMA, Streams, mix
from distsim.stats import Array

MAX_DIMENSIONS = 21_201  # SciPy has direction numbers for no more
_U64 = np.uint64


class SobolPoints(NamedTuple):
    """The randomizations of the Sobol sequence that one family of streams determines.

    Each method returns an array with shape (points, dimensions).
    """

    streams: Streams

    def at(self, randomizations: Array, indices: Array, dimensions: range) -> Array:
        """Return point ``indices[i]`` of ``randomizations[i]`` for each i, scrambled by a hash.

        A dimension's scrambling follows its position in ``dimensions``. So two ranges with different starts
        share their scramblings, and do not give independent coordinates.
        """
        coordinates = kernels.load_coordinates()
        directions = coordinates.direction_numbers()[dimensions.start : dimensions.stop]
        by_dimension = np.empty((len(dimensions), len(indices)))
        coordinates.fill_sobol_at(by_dimension, self.streams.key()[0], randomizations, indices, directions)
        return by_dimension.T

    def interleaved(self, indices: range, dimensions: Array, padding: int) -> Array:
        """Return these points of all 16 randomizations. This is the quickest method.

        Row i is point ``indices[i // 16]`` of randomization ``i % 16``. Each ``padding`` above 0 gives
        further coordinates for the same rows, from the same dimensions with the points in another order and
        with other scramblings.
        """
        coordinates = kernels.load_coordinates()
        key = int(self.streams.key()[0])
        table = np.empty((len(indices) * RANDOMIZATIONS, len(dimensions)))
        coordinates.fill_sobol_interleaved(
            table.reshape(-1), key, padding, indices.start, dimensions, coordinates.direction_numbers()
        )
        return table

    def from_nets(self, randomizations: Array, indices: Array, dimension: int, digits: int) -> Array:
        """Return point ``indices[i]`` of ``randomizations[i]`` of the net of ``2**digits`` points.

        This draws a separate random bit for each flip, as Owen's definition does, and does not need Numba.
        """
        cells = _net_cells(dimension, digits)[indices].astype(_U64)
        keys = random_words(self.streams, randomizations, dimension)
        return owen_scramble(cells, digits, keys)


def unscrambled(dimension: int, size: int, start: int, stop: int) -> Array:
    """Return the points from ``start`` to ``stop`` of an unscrambled Sobol sequence of ``size`` points.

    The sequence starts at 0, whose quantile may be infinite, so each point moves to the middle of its cell.
    """
    digits = max((size - 1).bit_length(), 1)
    return np.asarray((_net_cells(dimension, digits)[start:stop] + 0.5) / 2**digits)


def owen_scramble(cells: Array, digits: int, keys: Array) -> Array:
    """Scramble the first ``digits`` binary digits of each coordinate, and draw the rest uniformly.

    ``cells`` has those digits as integers, and ``keys`` has the 64-bit key of each one's scrambling.
    """
    marked = cells | _U64(1 << digits)  # a leading 1 tells prefixes of different lengths apart
    flips = np.zeros_like(cells)
    for remaining in range(digits, 0, -1):
        prefixes = marked >> _U64(remaining)
        random_bits = mix(keys + prefixes * GOLDEN_GAMMA) >> _U64(63)
        flips |= random_bits << _U64(remaining - 1)
    within_cell = to_unit_interval(mix(keys + marked * GOLDEN_GAMMA))
    points = ((cells ^ flips) + within_cell) / 2**digits
    return np.asarray(np.minimum(points, 1 - 2.0**-53))


@lru_cache(maxsize=32)
def _net_cells(dimension: int, digits: int) -> Array:
    """Return the first ``2**digits`` unscrambled points, multiplied by ``2**digits`` to make integers."""
    from scipy.stats import qmc

    return np.asarray(qmc.Sobol(dimension, scramble=False).random_base2(digits) * 2**digits, dtype=np.uint32)
