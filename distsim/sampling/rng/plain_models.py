"""This module feeds a sampling scheme's uniforms to a Python model that makes one replication in a call.

Each draw takes the next coordinate of the replication's point. Computing them one by one would be slow, so
they are read from tables with a row for each replication and a column for each draw. A table is widened when
the model draws more than it holds. No draw depends on the shape of the table that it came from.
"""

from math import prod
from typing import Any

import numpy as np
from numpy.random import Generator

from distsim.sampling import NORMAL
from distsim.sampling.rng.generator import InversionGenerator
from distsim.sampling.rng.points import MAX_CHILDREN, CoordinateSlice, SchemePoints, invert_in_place
from distsim.sampling.rng.sources import DrawRequest, DrawShape, DrawSource, StreamSource
from distsim.stats import Array

# A table has enough entries to hide the cost of making it, and few enough for the processor's cache. The
# tables of spawned generators are smaller, since there may be hundreds of them.
_ROOT_TABLE_ENTRIES, _CHILD_TABLE_ENTRIES = 2**16, 2**12
# A table that proves too narrow grows by at least this factor, in case later replications draw still more. A
# larger factor would rebuild fewer tables, but compute more draws that are never used.
_WIDTH_GROWTH = 1.25


def table_rows(index: int, stop: int, width: int, points: SchemePoints, entries: int) -> range:
    """Return the replications of a table that starts at ``index``, and has about ``entries`` entries.

    The table ends at ``stop``, or with one of the groups of replications that the scheme makes together.
    """
    groups = max(entries // (max(width, 1) * points.group_size), 1)
    end = (index // points.group_size + groups) * points.group_size
    return range(index, min(end, stop))


def next_width(width: int, needed: int, coordinates: CoordinateSlice) -> int:
    """Return the new width of a table that proved too narrow for ``needed`` draws."""
    grown = int(_WIDTH_GROWTH * width) + 1
    return min(max(needed, grown), coordinates.length)


class _TablesByKind(dict[int, Any]):
    """Flat tables of standard draws, by kind. Each is inverted from the uniforms when it is first needed."""

    def __init__(self, uniforms: Array) -> None:
        self._uniforms = uniforms

    def __missing__(self, kind: int) -> Any:
        return self.setdefault(kind, _flat_view(invert_in_place(kind, self._uniforms.copy())))


def _flat_view(table: Array) -> Any:
    """Return a flat memoryview, which gives single floats faster than an array. Its ``obj`` is the array."""
    return memoryview(table.reshape(-1))  # type: ignore[arg-type]


class _TableSource:
    """The ``DrawSource`` that reads one generator's draws from tables, for one replication after another.

    ``generator`` is 0 for ``rng`` and k for its k-th descendant. ``ReplicationSources`` explains ``widths``.
    """

    def __init__(self, points: SchemePoints, generator: int, stop: int, widths: dict[int, int]) -> None:
        self._points, self._generator, self._stop, self._widths = points, generator, stop, widths
        self._coordinates = points.coordinate_slice(generator)
        self._width = widths.get(generator, 0)
        self._rows = range(0)  # the replications in the present tables
        self._tables = _TablesByKind(np.empty(0))
        self._index = 0  # of the present replication
        self._row_start = self._position = self._row_end = 0  # offsets into the flat tables

    @property
    def drawn(self) -> int:
        """Return how many coordinates the present replication has used."""
        return self._position - self._row_start

    def begin(self, index: int, stream: StreamSource) -> None:
        """Move to the first draw of this replication. ``stream`` serves the draws that get no coordinate."""
        self._index, self._stream = index, stream
        if index not in self._rows:
            self._load_tables()
        self._position = self._row_start = start = (index - self._rows.start) * self._width
        self._row_end = start + self._width

    def _load_tables(self) -> None:
        """Make new tables whose first row is the present replication."""
        entries = _CHILD_TABLE_ENTRIES if self._generator else _ROOT_TABLE_ENTRIES
        self._rows = table_rows(self._index, self._stop, self._width, self._points, entries)
        self._tables = _TablesByKind(self._points.uniforms(self._rows, self._coordinates, range(self._width)))

    def _widen(self, count: int) -> None:
        """Make room for ``count`` more draws in this replication, as far as the scheme has coordinates."""
        if self._width < self._coordinates.length:
            drawn = self.drawn
            self._width = next_width(self._width, drawn + count, self._coordinates)
            self._widths[self._generator] = self._width
            self._load_tables()
            self._row_start, self._position, self._row_end = 0, drawn, self._width

    def scalar(self, kind: int) -> float:
        """Return the next draw, from the pseudo-random stream if the coordinates have run out."""
        position = self._position
        if position == self._row_end:
            if self._width == self._coordinates.length:
                return self._stream.scalar(kind)
            self._widen(1)
            position = self._position
        self._position = position + 1
        return self._tables[kind][position]  # type: ignore[no-any-return]

    def array(self, kind: int, shape: DrawShape) -> Array:
        """Return the next draws, from the pseudo-random stream once the coordinates have run out."""
        count = prod(shape)
        if self._position + count > self._row_end:
            self._widen(count)
        start = self._position
        if start == self._row_end:
            return self._stream.array(kind, shape)
        stop = start + count
        if stop > self._row_end:
            stop = self._row_end
        self._position = stop
        return _complete_array(self._tables[kind].obj[start:stop], self._stream, kind, shape, count)


class _RotatedSource:
    """The ``DrawSource`` that serves the first normal draws of ``rng``, rotated, and passes on the rest."""

    def __init__(self, points: SchemePoints, stop: int, unrotated: _TableSource) -> None:
        self._points, self._stop, self._unrotated = points, stop, unrotated
        self._width = points.rotated_count
        self._rows = range(0)  # the replications in the present table
        self._position = self._row_end = 0  # offsets into the flat table

    @property
    def drawn(self) -> int:
        """Return how many coordinates the present replication has used."""
        row_start = self._row_end - self._width
        return self._position - row_start + self._unrotated.drawn

    def begin(self, index: int, stream: StreamSource) -> None:
        """Move to the first draw of this replication."""
        self._unrotated.begin(index, stream)
        if index not in self._rows:
            self._rows = table_rows(index, self._stop, self._width, self._points, _ROOT_TABLE_ENTRIES)
            self._table = _flat_view(self._points.rotated_normals(self._rows))
        self._position = (index - self._rows.start) * self._width
        self._row_end = self._position + self._width

    def scalar(self, kind: int) -> float:
        """Return the next draw, which is a rotated one if it is normal and any of those are left."""
        position = self._position
        if kind != NORMAL or position == self._row_end:
            return self._unrotated.scalar(kind)
        self._position = position + 1
        return self._table[position]  # type: ignore[no-any-return]

    def array(self, kind: int, shape: DrawShape) -> Array:
        """Return the next draws, which begin with the remaining rotated ones if they are normal."""
        start = self._position
        if kind != NORMAL or start == self._row_end:
            return self._unrotated.array(kind, shape)
        count = prod(shape)
        self._position = min(start + count, self._row_end)
        return _complete_array(self._table.obj[start : self._position], self._unrotated, kind, shape, count)


def _complete_array(first: Array, fallback: DrawSource, kind: int, shape: DrawShape, count: int) -> Array:
    """Return a new array of ``count`` draws in this shape: ``first``, and then any more from ``fallback``."""
    if len(first) < count:
        rest = fallback.array(kind, (count - len(first),))
        return np.concatenate([first, rest]).reshape(shape)
    return first.copy() if len(shape) == 1 else first.reshape(shape).copy()


class ReplicationSources:
    """The provider of ``rng`` for consecutive replications up to ``stop``, and its ``DrawSourceFactory``.

    The caller moves ``rng``, the pseudo-random generator, to each replication's stream. ``widths`` has the
    table width that each generator needed in earlier tasks, which saves widening again. It is updated here.
    """

    def __init__(self, points: SchemePoints, rng: Generator, stop: int, widths: dict[int, int]) -> None:
        self._points, self._stop, self._widths = points, stop, widths
        self._stream = StreamSource(rng)
        unrotated = _TableSource(points, 0, stop, widths)
        self.root = _RotatedSource(points, stop, unrotated) if points.rotated_count else unrotated
        self._rng = InversionGenerator(self._stream, self, self.root)
        self._children: list[_TableSource] = []  # kept between replications, with their tables
        self._index = 0  # of the present replication
        self._spawned = 0  # the number of children that it has spawned

    def rng_for(self, index: int) -> InversionGenerator:
        """Return the generator, moved to the first draw of this replication."""
        self._index = index
        self._rng._source = self.root_source(self._stream)
        return self._rng

    def root_source(self, stream: StreamSource) -> DrawSource:
        self._spawned = 0
        self.root.begin(self._index, stream)
        return self.root

    def child_source(self, stream: StreamSource) -> DrawSource:
        """Return the source of the next spawned generator, or just its stream if there are too many."""
        if self._spawned == MAX_CHILDREN:
            return stream
        self._spawned += 1
        if self._spawned > len(self._children):
            self._children.append(_TableSource(self._points, self._spawned, self._stop, self._widths))
        child = self._children[self._spawned - 1]
        child.begin(self._index, stream)
        return child


def find_normal_draws(requests: list[DrawRequest], coordinates: CoordinateSlice) -> Array:
    """Return the positions of the normal draws among those that get a coordinate, given these requests."""
    counts = [min(prod(request.shape), coordinates.length) for request in requests]
    kinds = np.repeat([request.kind for request in requests], counts)[: coordinates.length]
    return np.flatnonzero(kinds == NORMAL)
