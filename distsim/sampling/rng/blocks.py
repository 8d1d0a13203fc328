"""The coordinates of a vectorized model: each array that it draws takes the next for every replication.

`trials.py` finds the script: along which axis of each draw the replications lie.
"""

from math import prod
from typing import NamedTuple

import numpy as np

from distsim.sampling import NORMAL
from distsim.sampling.rng.points import Points, inverted
from distsim.sampling.rng.supply import Ordinary, Request, Shape, Supply
from distsim.stats import Array

MOST_REQUESTS = 2**14  # that are noted; a model that makes more draws single numbers in a loop


class Clear(NamedTuple):
    """A draw with a known axis for the replications."""

    kind: int
    axis: int
    each: Shape  # of one replication's part

    def shape(self, size: int) -> Shape:
        return (*self.each[: self.axis], size, *self.each[self.axis :])


Script = tuple[tuple[Clear | None, ...], ...]  # for each generator, its draws in order


class Block:
    """The family of one call."""

    def __init__(self, points: Points, script: Script, rows: range, factors: Array | None = None) -> None:
        """A trial may give ``factors``, by which each row's draws are multiplied."""
        self.points, self.script, self.rows, self.factors = points, script, rows, factors
        self.requests: list[Request] = []  # that were not clear
        self._streams: list[np.random.BitGenerator] = []

    def begin(self, ordinary: Ordinary) -> Supply:
        self.requests, self._streams = [], []
        return self.child(ordinary)

    def child(self, ordinary: Ordinary) -> Supply:
        generator = len(self._streams)
        self._streams.append(ordinary.rng.bit_generator)
        return _Scripted(self, generator, ordinary) if generator < len(self.script) else ordinary

    def ordinary_use(self) -> tuple[list[Request], list[list[int]]]:
        """Ask as soon as the call is over, since the next one has the same bit generator."""
        return self.requests, [list(bits.state["state"]["state"]) for bits in self._streams]


class _Scripted:
    def __init__(self, block: Block, generator: int, ordinary: Ordinary) -> None:
        points, rows = self._points, self._rows = block.points, block.rows
        self._script, self._block, self._ordinary = iter(block.script[generator]), block, ordinary
        self._strand, self._drawn = points.strand(generator), 0
        has_rotation = points.rotated and not generator
        self._rotated = points.rotated_normals(rows) if has_rotation else np.empty((len(rows), 0))

    def one(self, kind: int) -> float:
        return float(self.array(kind, ()))

    def array(self, kind: int, shape: Shape) -> Array:
        if (expected := next(self._script, None)) is None:
            return self._unclear(kind, shape)
        size, count = len(self._rows), prod(expected.each)
        # They are used up even if the draw is not as expected, so that later draws keep their coordinates.
        parts = self._next_columns(expected.kind, count)
        if (kind, shape) != (expected.kind, expected.shape(size)) or not parts:
            return self._unclear(kind, shape)
        if lacking := count - sum(part.shape[1] for part in parts):
            parts.append(self._ordinary.array(kind, (size, lacking)))
        table = (parts[0] if len(parts) == 1 else np.hstack(parts)).reshape(size, *expected.each)
        if (factors := self._block.factors) is not None:
            table = (table.T * factors).T
        return np.ascontiguousarray(np.moveaxis(table, 0, expected.axis) if expected.axis else table)

    def _unclear(self, kind: int, shape: Shape) -> Array:
        if len(self._block.requests) < MOST_REQUESTS:
            self._block.requests.append(Request(kind, shape))
        return self._ordinary.array(kind, shape)

    def _next_columns(self, kind: int, count: int) -> list[Array]:
        parts = []
        if kind == NORMAL and (turned := min(count, self._rotated.shape[1])):
            parts.append(self._rotated[:, :turned])
            self._rotated, count = self._rotated[:, turned:], count - turned
        if draws := range(self._drawn, min(self._drawn + count, self._strand.length)):
            parts.append(inverted(kind, self._points.uniforms(self._rows, self._strand, draws)))
            self._drawn = draws.stop
        return parts


def requests_of_one(script: Script) -> list[Request]:
    """What ``rng`` gives coordinates for, in each replication."""
    return [Request(draw.kind, draw.each) for own in script[:1] for draw in own if draw]
