"""The coordinates of a Python model that makes one replication in a call: each draw takes the next."""

from math import prod
from typing import Any

import numpy as np

from distsim.sampling import NORMAL
from distsim.sampling.rng.generator import Inverting
from distsim.sampling.rng.points import MOST_CHILDREN, Points, Strand, inverted
from distsim.sampling.rng.supply import Ordinary, Request, Shape, Supply
from distsim.stats import Array

# Entries of a table: enough to hide the cost of making one, and few enough for the processor's cache.
ENTRIES, _ENTRIES_OF_A_CHILD = 2**16, 2**12
_SLACK = 1.25  # when a table proves narrow for a second time, since the number of draws then varies


def rows_from(index: int, stop: int, width: int, points: Points, entries: int = ENTRIES) -> range:
    """Of the next table, which ends with a whole group."""
    groups = max(entries // (max(width, 1) * points.group), 1)
    return range(index, min((index // points.group + groups) * points.group, stop))


def widened(width: int, needed: int, strand: Strand) -> int:
    return min(max(needed, int(_SLACK * width) + 1), strand.length)


class _Tables(dict[int, Any]):
    """By kind, a flat table of standard draws. Each is made when it is first asked for."""

    def __init__(self, uniforms: Array) -> None:
        self._uniforms = uniforms

    def __missing__(self, kind: int) -> Any:
        return self.setdefault(kind, _flat(inverted(kind, self._uniforms.copy())))


def _flat(table: Array) -> Any:
    """A memoryview, which gives single floats several times as fast as the array, its ``obj``, does."""
    return memoryview(table.reshape(-1))  # type: ignore[arg-type]


class _Tape:
    """One generator's coordinates, for replication after replication. No draw depends on its width."""

    def __init__(self, points: Points, generator: int, stop: int, widths: dict[int, int]) -> None:
        self._points, self._generator, self._strand = points, generator, points.strand(generator)
        self._stop, self._widths, self._width = stop, widths, widths.get(generator, 0)
        self._rows, self._tables = range(0), _Tables(np.empty(0))
        self._index = self._start = self._at = self._end = 0

    @property
    def drawn(self) -> int:
        return self._at - self._start

    def begin(self, index: int, ordinary: Ordinary) -> None:
        self._index, self._ordinary = index, ordinary
        if index not in self._rows:
            self._load()
        self._at = self._start = start = (index - self._rows.start) * self._width
        self._end = start + self._width

    def _load(self) -> None:
        entries = _ENTRIES_OF_A_CHILD if self._generator else ENTRIES
        self._rows = rows_from(self._index, self._stop, self._width, self._points, entries)
        self._tables = _Tables(self._points.uniforms(self._rows, self._strand, range(self._width)))

    def _make_room(self, count: int) -> None:
        if self._width < self._strand.length:
            drawn = self.drawn
            self._widths[self._generator] = self._width = widened(self._width, drawn + count, self._strand)
            self._load()
            self._start, self._at, self._end = 0, drawn, self._width

    def one(self, kind: int) -> float:
        if (at := self._at) == self._end:
            if self._width == self._strand.length:
                return self._ordinary.one(kind)
            self._make_room(1)
            at = self._at
        self._at = at + 1
        return self._tables[kind][at]  # type: ignore[no-any-return]

    def array(self, kind: int, shape: Shape) -> Array:
        if self._at + (count := prod(shape)) > self._end:
            self._make_room(count)
        if (at := self._at) == self._end:
            return self._ordinary.array(kind, shape)
        self._at = stop = at + count if at + count < self._end else self._end
        return _completed(self._tables[kind].obj[at:stop], self._ordinary, kind, shape, count)


class _Rotated:
    """In front of ``rng``'s tape: it serves the first normal draws."""

    def __init__(self, points: Points, stop: int, tape: _Tape) -> None:
        self._points, self._stop, self._tape, self._width = points, stop, tape, points.rotated
        self._rows, self._at, self._end = range(0), 0, 0

    @property
    def drawn(self) -> int:
        return self._at - self._end + self._width + self._tape.drawn

    def begin(self, index: int, ordinary: Ordinary) -> None:
        self._tape.begin(index, ordinary)
        if index not in self._rows:
            self._rows = rows_from(index, self._stop, self._width, self._points)
            self._table = _flat(self._points.rotated_normals(self._rows))
        self._at = (index - self._rows.start) * self._width
        self._end = self._at + self._width

    def one(self, kind: int) -> float:
        if kind != NORMAL or (at := self._at) == self._end:
            return self._tape.one(kind)
        self._at = at + 1
        return self._table[at]  # type: ignore[no-any-return]

    def array(self, kind: int, shape: Shape) -> Array:
        if kind != NORMAL or (at := self._at) == self._end:
            return self._tape.array(kind, shape)
        self._at = min(at + (count := prod(shape)), self._end)
        return _completed(self._table.obj[at : self._at], self._tape, kind, shape, count)


def _completed(first: Array, rest: Supply, kind: int, shape: Shape, count: int) -> Array:
    if len(first) < count:
        return np.concatenate([first, rest.array(kind, (count - len(first),))]).reshape(shape)
    return first.copy() if len(shape) == 1 else first.reshape(shape).copy()


class OnPoints:
    """The ``rng`` of consecutive replications, up to ``stop``."""

    def __init__(self, points: Points, rng: np.random.Generator, stop: int, widths: dict[int, int]) -> None:
        """``widths`` has the draws that each generator made in earlier tasks, which saves time."""
        self._points, self._stop, self._widths, self._ordinary = points, stop, widths, Ordinary(rng)
        tape = _Tape(points, 0, stop, widths)
        self.own = _Rotated(points, stop, tape) if points.rotated else tape
        self._rng = Inverting(self._ordinary, self, self.own)
        self._children: list[_Tape] = []
        self._index = self._born = 0

    def rng(self, index: int) -> Inverting:
        self._index = index
        self._rng._supply = self.begin(self._ordinary)
        return self._rng

    def begin(self, ordinary: Ordinary) -> Supply:
        self._born = 0
        self.own.begin(self._index, ordinary)
        return self.own

    def child(self, ordinary: Ordinary) -> Supply:
        if self._born == MOST_CHILDREN:
            return ordinary
        self._born += 1
        if self._born > len(self._children):
            self._children.append(_Tape(self._points, self._born, self._stop, self._widths))
        tape = self._children[self._born - 1]
        tape.begin(self._index, ordinary)
        return tape


def normal_places(requests: list[Request], strand: Strand) -> Array:
    """Which of a generator's draws are normal, if it is asked for these."""
    counts = [min(prod(request.shape), strand.length) for request in requests]
    kinds = np.repeat([request.kind for request in requests], counts)[: strand.length]
    return np.flatnonzero(kinds == NORMAL)
