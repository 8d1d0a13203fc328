"""This module feeds a sampling scheme's uniforms to a vectorized model, which makes a block of replications.

Each array that the model draws takes the next coordinates of every replication's point. That needs a draw
plan, which says along which axis of each array the replications lie. ``trials`` infers the plan. A draw that
has no such axis, or that departs from the plan, comes from the pseudo-random stream.
"""

from math import prod
from typing import NamedTuple

import numpy as np

from distsim.sampling import NORMAL
from distsim.sampling.rng.points import SchemePoints, invert_in_place
from distsim.sampling.rng.sources import DrawRequest, DrawShape, DrawSource, RecordingSource, StreamSource
from distsim.stats import Array

# Only this many requests are recorded. A model that makes more is drawing single numbers in a loop.
MAX_REQUESTS = 2**14


class PlannedDraw(NamedTuple):
    """An array of draws in which the replications lie along a known axis."""

    kind: int
    axis: int
    replication_shape: DrawShape  # the array's shape without that axis

    def shape(self, size: int) -> DrawShape:
        """Return the array's shape in a block of ``size`` replications."""
        return (*self.replication_shape[: self.axis], size, *self.replication_shape[self.axis :])


# A draw plan lists each generator's draws in order, with None for a draw that has no axis of replications.
DrawPlan = tuple[tuple[PlannedDraw | None, ...], ...]


class BlockSources:
    """The ``DrawSourceFactory`` for one call of a vectorized model, which makes the replications ``rows``.

    A trial call may give ``factors``, by which each replication's planned draws are multiplied.
    """

    def __init__(
        self, points: SchemePoints, plan: DrawPlan, rows: range, factors: Array | None = None
    ) -> None:
        self.points, self.plan, self.rows, self.factors = points, plan, rows, factors
        self.unplanned_requests: list[DrawRequest] = []
        self._bit_generators: list[np.random.BitGenerator] = []

    def root_source(self, stream: StreamSource) -> DrawSource:
        self.unplanned_requests, self._bit_generators = [], []
        return self.child_source(stream)

    def child_source(self, stream: StreamSource) -> DrawSource:
        generator = len(self._bit_generators)
        self._bit_generators.append(stream.rng.bit_generator)
        return _PlannedSource(self, generator, stream) if generator < len(self.plan) else stream

    def stream_usage(self) -> tuple[list[DrawRequest], list[list[int]]]:
        """Return the unplanned requests, and the state in which the call left each pseudo-random stream.

        Call this as soon as the model returns, since its next call reuses the bit generator.
        """
        states = [list(bit_generator.state["state"]["state"]) for bit_generator in self._bit_generators]
        return self.unplanned_requests, states


class _PlannedSource:
    """The ``DrawSource`` of one generator in a block, which follows that generator's part of the plan."""

    def __init__(self, block: BlockSources, generator: int, stream: StreamSource) -> None:
        self._block, self._stream = block, stream
        self._unplanned = RecordingSource(stream, block.unplanned_requests, MAX_REQUESTS)
        self._plan = iter(block.plan[generator])
        self._coordinates = block.points.coordinate_slice(generator)
        self._drawn = 0  # the number of those coordinates that have been used
        # `_rotated` has the rotated normal draws (see `points`) that are still unused, by replication.
        if generator == 0 and block.points.rotated_count:
            self._rotated = block.points.rotated_normals(block.rows)
        else:
            self._rotated = np.empty((len(block.rows), 0))

    def scalar(self, kind: int) -> float:
        return float(self.array(kind, ()))

    def array(self, kind: int, shape: DrawShape) -> Array:
        """Return the next draws: from the points if the plan expects this request, else from the stream."""
        expected = next(self._plan, None)
        if expected is None:
            return self._unplanned.array(kind, shape)
        size = len(self._block.rows)
        count = prod(expected.replication_shape)
        # The coordinates are used up even if the request is not as expected, so that later draws keep theirs.
        parts = self._take_columns(expected.kind, count)
        if (kind, shape) != (expected.kind, expected.shape(size)) or not parts:
            return self._unplanned.array(kind, shape)
        if missing := count - sum(part.shape[1] for part in parts):
            parts.append(self._stream.array(kind, (size, missing)))
        table = parts[0] if len(parts) == 1 else np.hstack(parts)
        table = table.reshape(size, *expected.replication_shape)
        if self._block.factors is not None:
            table = (table.T * self._block.factors).T
        if expected.axis:
            table = np.moveaxis(table, 0, expected.axis)
        return np.ascontiguousarray(table)

    def _take_columns(self, kind: int, count: int) -> list[Array]:
        """Return up to ``count`` draws for each replication, in tables of shape (replications, draws)."""
        parts = []
        rotated_count = min(count, self._rotated.shape[1])
        if kind == NORMAL and rotated_count:
            parts.append(self._rotated[:, :rotated_count])
            self._rotated = self._rotated[:, rotated_count:]
            count -= rotated_count
        draws = range(self._drawn, min(self._drawn + count, self._coordinates.length))
        if draws:
            uniforms = self._block.points.uniforms(self._block.rows, self._coordinates, draws)
            parts.append(invert_in_place(kind, uniforms))
            self._drawn = draws.stop
        return parts


def requests_per_replication(plan: DrawPlan) -> list[DrawRequest]:
    """Return the planned draws of ``rng`` itself, as the requests that a single replication would make."""
    root_draws = plan[0] if plan else ()
    return [DrawRequest(draw.kind, draw.replication_shape) for draw in root_draws if draw]
