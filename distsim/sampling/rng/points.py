"""Share a scheme's uniforms among a model's generators, and turn them into tables of standard draws."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from distsim.sampling import EXPONENTIAL, NORMAL, RANDOMIZATIONS, kernels
from distsim.sampling.schemes.base import Scheme
from distsim.sampling.streams import Streams
from distsim.stats import Array, batches

MOST_CHILDREN = 256  # of `spawn` in one replication, each of which holds a table
_CHILDREN_TO_A_POINT = 4  # more would spread each one's draws over later coordinates


class Strand(NamedTuple):
    """The coordinates of one generator: ``first``, and every ``stride``-th after it."""

    padding: int  # a replication has several points, which are independent of each other
    first: int
    stride: int
    length: int


@dataclass(frozen=True, eq=False)
class Points:
    """The uniforms of a run's replications.

    If a pilot has found a ``direction``, which has a weight for each of the first normal draws, those draws
    are rotated so that the first coordinate lies along it.
    """

    scheme: Scheme
    streams: Streams
    direction: Array | None = None
    idle: tuple[int, ...] = ()  # as `batches.places` has it; the first point is that of its first row

    @property
    def rotated(self) -> int:
        """Return how many normal draws are rotated."""
        return 0 if self.direction is None else len(self.direction)

    @property
    def group(self) -> int:
        """Return how many rows are made together."""
        return self.scheme.group_size

    def strand(self, generator: int) -> Strand:
        """Generator 0 is ``rng``, and its descendants are numbered in the order of their birth."""
        if not generator:
            return Strand(0, self.rotated, 1, self.scheme.max_draws)
        padding, first = divmod(generator - 1, _CHILDREN_TO_A_POINT)
        return Strand(padding + 1, first, _CHILDREN_TO_A_POINT, self.scheme.max_draws_of_child)

    def uniforms(self, rows: range, strand: Strand, draws: range) -> Array:
        if rows.step > 1:
            return np.ascontiguousarray(
                self.uniforms(range(rows.start, rows.stop), strand, draws)[:: rows.step]
            )
        if not self.idle:
            return self._at_places(rows, strand, draws)
        places, origin = batches.places(rows, RANDOMIZATIONS, self.idle), self.idle[0]
        table = self._at_places(range(places[0] - origin, places[-1] + 1 - origin), strand, draws)
        return table if len(table) == len(rows) else np.asarray(table[np.asarray(places) - places[0]])

    def _at_places(self, rows: range, strand: Strand, draws: range) -> Array:
        if not draws:
            return np.empty((len(rows), 0))
        assert self.scheme.uniforms is not None
        dimensions = strand.first + strand.stride * np.arange(draws.start, draws.stop, dtype=np.int64)
        groups, skipped = (
            range(rows.start // self.group, -(-rows.stop // self.group)),
            rows.start % self.group,
        )
        table = self.scheme.uniforms(self.streams, groups, dimensions, strand.padding)
        return table[skipped : skipped + len(rows)]

    def rotated_normals(self, rows: range) -> Array:
        """Any rotation of independent normals is as many independent normals."""
        table = inverted(NORMAL, self.uniforms(rows, Strand(0, 0, 1, self.rotated), range(self.rotated)))
        kernels.load_coordinates().reflect(table, self._mirror)
        return table

    @cached_property
    def _mirror(self) -> Array:
        """Return Householder's vector, which swaps the first axis and the direction. Its length is root 2."""
        assert self.direction is not None
        vector = self.direction / np.sqrt((self.direction**2).sum())
        vector[0] += 1.0
        return np.asarray(vector * np.sqrt(2 / squared) if (squared := (vector**2).sum()) else vector)


def inverted(kind: int, uniforms: Array) -> Array:
    """Turn uniforms into standard draws of this kind, in place."""
    if kind == NORMAL:
        kernels.load_inversion().to_normal(uniforms.reshape(-1))
    elif kind == EXPONENTIAL:
        kernels.load_inversion().to_exponential(uniforms.reshape(-1))
    return uniforms
