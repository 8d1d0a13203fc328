"""This module assigns a sampling scheme's uniforms to the draws of a model, and inverts them.

Each replication has a point in the unit cube, and each draw of ``rng`` takes that point's next coordinate.
The generators that ``rng`` spawns take theirs from further, independent points, a technique called padding.

The first coordinate of a Sobol point is the most evenly spread. So if a pilot has found the unit vector d
along which the first normal draws z matter most, they are replaced by the Householder reflection

    z - 2 * v * (v . z) / (v . v),  where v = d + (1, 0, ..., 0).

The new draws' component along d is -z[0], and they are still independent standard normals. The code calls
them the rotated draws.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from distsim.sampling import EXPONENTIAL, NORMAL, RANDOMIZATIONS, kernels
from distsim.sampling.schemes.base import SamplingScheme
from distsim.sampling.streams import Streams
from distsim.stats import Array, batches

# Only this many spawned generators in a replication get the scheme's uniforms, since each holds a table.
MAX_CHILDREN = 256
# This many children share one point. More would push each one's draws onto later, less even coordinates.
_CHILDREN_PER_PADDING = 4


class CoordinateSlice(NamedTuple):
    """The coordinates that one generator draws: its draw k takes coordinate ``first + k * stride``."""

    padding: int  # selects one of the replication's independent points
    first: int
    stride: int
    length: int  # the most draws that get a coordinate


@dataclass(frozen=True, eq=False)
class SchemePoints:
    """The uniforms of a run's replications under a sampling scheme."""

    scheme: SamplingScheme
    streams: Streams
    direction: Array | None = None  # from a pilot: a weight for each of the first normal draws
    # Replications take turns among the 16 randomizations. After a pilot, those from `idle[0]` to `idle[1]`
    # skip the last one's turns (see `batches.turn_positions`), so that the others hold whole nets when the
    # total is a power of two. The sequence then starts at replication `idle[0]`.
    idle: tuple[int, ...] = ()

    @property
    def rotated_count(self) -> int:
        """Return how many normal draws are rotated towards the pilot's direction."""
        return 0 if self.direction is None else len(self.direction)

    @property
    def group_size(self) -> int:
        """Return the number of consecutive replications whose uniforms are made together."""
        return self.scheme.group_size

    def coordinate_slice(self, generator: int) -> CoordinateSlice:
        """Return a generator's coordinates. ``rng`` is generator 0, and the rest count up as spawned."""
        if generator == 0:  # the rotated normal draws have taken the first coordinates
            return CoordinateSlice(0, self.rotated_count, 1, self.scheme.max_draws)
        padding, first = divmod(generator - 1, _CHILDREN_PER_PADDING)
        return CoordinateSlice(padding + 1, first, _CHILDREN_PER_PADDING, self.scheme.max_draws_of_child)

    def uniforms(self, rows: range, coordinates: CoordinateSlice, draws: range) -> Array:
        """Return one generator's uniforms for these replications and draws, with shape (rows, draws)."""
        if rows.step > 1:
            table = self.uniforms(range(rows.start, rows.stop), coordinates, draws)
            return np.ascontiguousarray(table[:: rows.step])
        if not self.idle:
            return self._uniforms_at(rows, coordinates, draws)
        positions = batches.turn_positions(rows, RANDOMIZATIONS, self.idle)
        covering = range(positions[0] - self.idle[0], positions[-1] + 1 - self.idle[0])
        table = self._uniforms_at(covering, coordinates, draws)
        if len(table) == len(rows):
            return table
        return np.asarray(table[np.asarray(positions) - positions[0]])

    def _uniforms_at(self, positions: range, coordinates: CoordinateSlice, draws: range) -> Array:
        """Return consecutive rows of the scheme's own table, by making the whole groups that cover them."""
        if not draws:
            return np.empty((len(positions), 0))
        assert self.scheme.uniforms is not None
        draw_numbers = np.arange(draws.start, draws.stop, dtype=np.int64)
        dimensions = coordinates.first + coordinates.stride * draw_numbers
        first_group, skipped = divmod(positions.start, self.group_size)
        groups = range(first_group, -(-positions.stop // self.group_size))  # the end is rounded up
        table = self.scheme.uniforms(self.streams, groups, dimensions, coordinates.padding)
        return table[skipped : skipped + len(positions)]

    def rotated_normals(self, rows: range) -> Array:
        """Return the rotated normal draws of these replications, with shape (rows, rotated_count)."""
        count = self.rotated_count
        table = invert_in_place(NORMAL, self.uniforms(rows, CoordinateSlice(0, 0, 1, count), range(count)))
        kernels.load_coordinates().reflect_rows(table, self._householder_vector)
        return table

    @cached_property
    def _householder_vector(self) -> Array:
        """Return the vector v of the reflection, scaled to the length sqrt(2) unless it is zero."""
        assert self.direction is not None
        vector = self.direction / np.sqrt((self.direction**2).sum())
        vector[0] += 1.0
        squared_length = (vector**2).sum()
        if squared_length:
            vector = vector * np.sqrt(2 / squared_length)
        return np.asarray(vector)


def invert_in_place(kind: int, uniforms: Array) -> Array:
    """Turn a contiguous array of uniforms into standard draws of this kind, in place, and return it."""
    if kind == NORMAL:
        kernels.load_inversion().to_normal(uniforms.reshape(-1))
    elif kind == EXPONENTIAL:
        kernels.load_inversion().to_exponential(uniforms.reshape(-1))
    return uniforms
