"""Sobol points with Owen's nested scrambling, for randomized quasi-Monte Carlo.

Each binary digit of a coordinate is flipped by a coin that the digits before it choose. Every point is then
uniform, and the first 2**k points of a randomization are still a net. Independent randomizations give the
interval. SciPy's linear scrambling has the same variance, but its heavy tails spoil an interval from 16
randomizations, and its engine cannot make a point from its index alone.

A point is named by its randomization and its index. New code should use ``SobolPoints.at``. The other two
methods scramble in other ways, which the seeds of released experiments fix.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from distsim.sampling import RANDOMIZATIONS, kernels
from distsim.sampling.point_sets import random_words, to_unit_interval
from distsim.sampling.streams import GOLDEN, Streams, mix
from distsim.stats import Array

MAX_DIMENSIONS = 21_201  # SciPy has direction numbers for no more
_U = np.uint64


class SobolPoints(NamedTuple):
    """The randomizations that one family of streams gives. Each method returns a row for each point."""

    streams: Streams

    def at(self, randomizations: Array, indices: Array, dimensions: range) -> Array:
        """Return any points of any randomizations. A hash stands in for the coins."""
        coordinates = kernels.load_coordinates()
        numbers = coordinates.direction_numbers()[dimensions.start : dimensions.stop]
        by_dimension = np.empty((len(dimensions), len(indices)))
        coordinates.sobol_at(by_dimension, self.streams.key()[0], randomizations, indices, numbers)
        return by_dimension.T

    def interleaved(self, indices: range, dimensions: Array, padding: int) -> Array:
        """Return these indices of all 16 randomizations, which change fastest. This is the quickest method.

        Each ``padding`` after 0 gives further coordinates for the same points, from the same dimensions in
        another order and with other scramblings.
        """
        coordinates, key = kernels.load_coordinates(), int(self.streams.key()[0])
        table = np.empty((len(indices) * RANDOMIZATIONS, len(dimensions)))
        numbers = coordinates.direction_numbers()
        coordinates.sobol(table.reshape(-1), key, padding, indices.start, dimensions, numbers)
        return table

    def of_nets(self, randomizations: Array, indices: Array, dimension: int, digits: int) -> Array:
        """Return points of nets of ``2**digits`` points. Every coin is its own, and Numba is not needed."""
        cells, keys = (
            _cells(dimension, digits)[indices].astype(_U),
            random_words(self.streams, randomizations, dimension),
        )
        return scrambled(cells, digits, keys)


def plain(dimension: int, size: int, start: int, stop: int) -> Array:
    """Return part of the unscrambled sequence. It starts at 0, so each point moves to its cell's middle."""
    digits = max((size - 1).bit_length(), 1)
    return np.asarray((_cells(dimension, digits)[start:stop] + 0.5) / 2**digits)


def scrambled(cells: Array, digits: int, keys: Array) -> Array:
    """Scramble the first digits of each coordinate, and draw the rest uniformly."""
    marked = cells | _U(1 << digits)  # a leading 1 tells prefixes of different lengths apart
    flips = np.zeros_like(cells)
    for below in range(digits, 0, -1):
        coins = mix(keys + (marked >> _U(below)) * GOLDEN) >> _U(63)
        flips |= coins << _U(below - 1)
    points = ((cells ^ flips) + to_unit_interval(mix(keys + marked * GOLDEN))) / 2**digits
    return np.asarray(np.minimum(points, 1 - 2.0**-53))


@lru_cache(maxsize=32)
def _cells(dimension: int, digits: int) -> Array:
    """Return the first ``2**digits`` points, as the numbers of their cells."""
    from scipy.stats import qmc

    return np.asarray(qmc.Sobol(dimension, scramble=False).random_base2(digits) * 2**digits, dtype=np.uint32)
