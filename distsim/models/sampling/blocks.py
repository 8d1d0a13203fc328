"""The coordinates of a vectorized model: each array that it draws takes the next for every replication.

An axis may have the block's length by chance. Taking it for the replications' would give one replication
numbers that depend on each other. So small trial calls first show which axis of each draw follows the size.
"""

from collections.abc import Callable
from math import prod
from typing import NamedTuple

import numpy as np

from distsim.models.sampling import NORMAL
from distsim.models.sampling.points import MOST_CHILDREN, Points, inverted
from distsim.models.sampling.supply import Family, Ordinary, Recorder, Request, Shape, Supply
from distsim.stats import Array

# A model may need a multiple of 4. A random length, such as a count of claims, seldom matches all three.
_TRIAL_SIZES = (12, 20, 28)
_MOST_REQUESTS = 2**14  # of one generator; a model that makes more draws single numbers in a loop
_ROUNDING = 1e-6  # vector instructions may round a row by its place in the block
_NUDGE = 1e-9

Trial = Callable[[int, Family], Array | None]  # from a size to the outputs, by output and replication


class Clear(NamedTuple):
    """A draw with a known axis for the replications."""

    kind: int
    axis: int
    each: Shape  # of one replication's part

    def shape(self, size: int) -> Shape:
        return (*self.each[: self.axis], size, *self.each[self.axis :])


Script = tuple[tuple[Clear | None, ...], ...]  # for each generator, its draws in order


def script_of(trial: Trial, points: Points) -> Script:
    """``points`` are for the trials alone."""
    recorders = [Recorder(_MOST_REQUESTS) for _ in _TRIAL_SIZES]
    for size, recorder in zip(_TRIAL_SIZES, recorders, strict=True):
        trial(size, recorder)
    by_generator = zip(*(recorder.requests for recorder in recorders), strict=False)
    script = tuple(tuple(map(_clear, *own)) for own in by_generator)[: MOST_CHILDREN + 1]
    return () if _mixes_replications(trial, script, points) else script


def _clear(*requests: Request) -> Clear | None:
    kind, shape = requests[0]
    for axis in range(len(shape)):
        guess = Clear(kind, axis, shape[:axis] + shape[axis + 1 :])
        if requests == tuple(Request(kind, guess.shape(size)) for size in _TRIAL_SIZES):
            return guess
    return None


def _mixes_replications(trial: Trial, script: Script, points: Points) -> bool:
    """Whether one replication's draws reach another's outputs, as after a reshape or a sort."""
    size = _TRIAL_SIZES[0]
    if (before := trial(size, first := Block(points, script, range(size)))) is None:
        return False
    if not first.has_used_ordinary():
        # The outputs must then move with their points, when the block moves on by one.
        moved = trial(size, second := Block(points, script, range(1, size + 1)))
        if moved is not None and moved.shape == before.shape and not second.has_used_ordinary():
            return not np.allclose(before[:, 1:], moved[:, :-1], rtol=_ROUNDING, equal_nan=True)
    # Otherwise change one replication, too slightly to shift the ordinary stream. An indicator hides that.
    nudged = trial(size, Block(points, script, range(size), nudged=size // 2))
    if nudged is None or nudged.shape != before.shape:
        return False
    others = np.arange(size) != size // 2
    return not np.array_equal(before[:, others], nudged[:, others], equal_nan=True)


class Block:
    """The family of one call."""

    def __init__(self, points: Points, script: Script, rows: range, nudged: int | None = None) -> None:
        """A trial may have the draws of one row ``nudged``."""
        self.points, self.script, self.rows, self.nudged = points, script, rows, nudged
        self._streams: list[tuple[np.random.BitGenerator, list[int]]] = []  # each with its first state

    def begin(self, ordinary: Ordinary) -> Supply:
        self._streams = []
        return self.child(ordinary)

    def child(self, ordinary: Ordinary) -> Supply:
        generator, bits = len(self._streams), ordinary.rng.bit_generator
        self._streams.append((bits, _state(bits)))
        if generator >= len(self.script):
            return ordinary
        return _Scripted(self, generator, ordinary)

    def has_used_ordinary(self) -> bool:
        return any(_state(bits) != first for bits, first in self._streams)


def _state(bits: np.random.BitGenerator) -> list[int]:
    return list(bits.state["state"]["state"])


class _Scripted:
    def __init__(self, block: Block, generator: int, ordinary: Ordinary) -> None:
        points, rows = self._points, self._rows = block.points, block.rows
        self._script, self._nudged, self._ordinary = iter(block.script[generator]), block.nudged, ordinary
        self._lane, self._drawn = points.lane(generator), 0
        has_rotation = points.rotated and not generator
        self._rotated = points.rotated_normals(rows) if has_rotation else np.empty((len(rows), 0))

    def one(self, kind: int) -> float:
        return float(self.array(kind, ()))

    def array(self, kind: int, shape: Shape) -> Array:
        if (expected := next(self._script, None)) is None:
            return self._ordinary.array(kind, shape)
        size, count = len(self._rows), prod(expected.each)
        # They are used up even if the draw is not as expected, so that later draws keep their coordinates.
        parts = self._next_columns(expected.kind, count)
        if (kind, shape) != (expected.kind, expected.shape(size)) or not parts:
            return self._ordinary.array(kind, shape)
        if lacking := count - sum(part.shape[1] for part in parts):
            parts.append(self._ordinary.array(kind, (size, lacking)))
        table = (parts[0] if len(parts) == 1 else np.hstack(parts)).reshape(size, *expected.each)
        if self._nudged is not None:
            table[self._nudged] *= 1 - _NUDGE
        return np.ascontiguousarray(np.moveaxis(table, 0, expected.axis) if expected.axis else table)

    def _next_columns(self, kind: int, count: int) -> list[Array]:
        parts = []
        if kind == NORMAL and (turned := min(count, self._rotated.shape[1])):
            parts.append(self._rotated[:, :turned])
            self._rotated, count = self._rotated[:, turned:], count - turned
        if draws := range(self._drawn, min(self._drawn + count, self._lane.length)):
            parts.append(inverted(kind, self._points.uniforms(self._rows, self._lane, draws)))
            self._drawn = draws.stop
        return parts


def requests_of_one(script: Script) -> list[Request]:
    """What ``rng`` gives coordinates for, in each replication."""
    return [Request(draw.kind, draw.each) for own in script[:1] for draw in own if draw]
