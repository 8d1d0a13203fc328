"""Which coordinates each of a model's generators gets, and tables of standard draws made from them."""

from dataclasses import dataclass
from functools import cached_property
from types import ModuleType
from typing import NamedTuple

import numpy as np

from distsim.sampling import EXPONENTIAL, NORMAL, SETS, SOBOL
from distsim.sampling.streams import Streams
from distsim.stats import Array, batches

# Draws past these come from the ordinary stream. Later Sobol coordinates add little, and are less even.
_MOST_SOBOL, _MOST_MIRRORED = 1000, 2**16
MOST_CHILDREN = 256  # of `spawn` in one replication, each of which holds a table
_CHILDREN_TO_A_POINT = 4  # more would spread each one's draws over later coordinates


class Strand(NamedTuple):
    """The coordinates of one generator: ``first``, and every ``stride``-th after it."""

    point: int  # a replication has several Sobol points, which are shuffled against each other
    first: int
    stride: int
    length: int


@dataclass(frozen=True, eq=False)
class Points:
    """``direction`` has a weight for each of the first normal draws. The first coordinate follows it."""

    method: str
    streams: Streams
    direction: Array | None = None
    idle: tuple[int, ...] = ()  # as `batches.places` has it; the first point is that of its first row

    @property
    def rotated(self) -> int:
        """How many normal draws are."""
        return 0 if self.direction is None else len(self.direction)

    @property
    def group(self) -> int:
        """The rows that are made together."""
        return SETS if self.method == SOBOL else 2

    def strand(self, generator: int) -> Strand:
        """Generator 0 is ``rng``, and its descendants are numbered in the order of their birth."""
        length = _MOST_SOBOL if self.method == SOBOL else _MOST_MIRRORED
        if not generator:
            return Strand(0, self.rotated, 1, length)
        point, first = divmod(generator - 1, _CHILDREN_TO_A_POINT)
        share = length // _CHILDREN_TO_A_POINT if self.method == SOBOL else length
        return Strand(point + 1, first, _CHILDREN_TO_A_POINT, share)

    def uniforms(self, rows: range, strand: Strand, draws: range) -> Array:
        if rows.step > 1:
            return np.ascontiguousarray(
                self.uniforms(range(rows.start, rows.stop), strand, draws)[:: rows.step]
            )
        if not self.idle:
            return self._at_places(rows, strand, draws)
        places, origin = batches.places(rows, SETS, self.idle), self.idle[0]
        table = self._at_places(range(places[0] - origin, places[-1] + 1 - origin), strand, draws)
        return table if len(table) == len(rows) else np.asarray(table[np.asarray(places) - places[0]])

    def _at_places(self, rows: range, strand: Strand, draws: range) -> Array:
        coordinates, count = kernels()[0], len(draws)
        dimensions = strand.first + strand.stride * np.arange(draws.start, draws.stop, dtype=np.int64)
        first, skipped = divmod(rows.start, self.group)
        table = np.empty((-(-(skipped + len(rows)) // self.group) * self.group, count))
        if count and self.method == SOBOL:
            numbers = coordinates.direction_numbers()
            coordinates.sobol(table.reshape(-1), self._key, strand.point, first, dimensions, numbers)
        elif count:
            coordinates.mirrored(table, self._key, strand.point, first, dimensions)
        return table[skipped : skipped + len(rows)]

    def rotated_normals(self, rows: range) -> Array:
        """Any rotation of independent normals is as many independent normals."""
        table = inverted(NORMAL, self.uniforms(rows, Strand(0, 0, 1, self.rotated), range(self.rotated)))
        kernels()[0].reflect(table, self._mirror)
        return table

    @cached_property
    def _key(self) -> int:
        return int(self.streams.key()[0])

    @cached_property
    def _mirror(self) -> Array:
        """Householder's vector, which swaps the first axis and the direction's. Its length is root 2."""
        assert self.direction is not None
        vector = self.direction / np.sqrt((self.direction**2).sum())
        vector[0] += 1.0
        return np.asarray(vector * np.sqrt(2 / squared) if (squared := (vector**2).sum()) else vector)


def inverted(kind: int, uniforms: Array) -> Array:
    """In place."""
    if kind == NORMAL:
        kernels()[1].to_normal(uniforms.reshape(-1))
    elif kind == EXPONENTIAL:
        kernels()[1].to_exponential(uniforms.reshape(-1))
    return uniforms


def kernels() -> tuple[ModuleType, ModuleType]:
    """The first time on a machine, this compiles them."""
    from distsim.sampling.kernels import coordinates, inversion  # Numba is slow to import

    return coordinates, inversion
