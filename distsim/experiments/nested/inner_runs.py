"""This module calls the user's inner model at the outer points of one task, and tracks their failures.

A point gets several inner runs, and a failure of any of them, or of a transform, is a failure of the point.
Unless failures are skipped, the task's rows end at the first point that fails.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from distsim._types import Params
from distsim.errors import Failure
from distsim.experiments.shared.row_calls import RowCalls, describe_inputs
from distsim.models.calls import Calls
from distsim.models.guard import Guard
from distsim.models.model import Model
from distsim.models.outputs import Names, Rows
from distsim.sampling.streams import Streams
from distsim.stats import Array, Columns


class PointResults(NamedTuple):
    """The rows of one task, and the values that ``keep`` stores for each of its points."""

    rows: Array  # (row width, points)
    efforts: Array  # (points,): the effort behind each point's final inner estimate
    inner: Array  # (outputs, points): that estimate
    transformed: Array  # its first axis begins with the transforms of that estimate


class InnerRuns(RowCalls):
    """The inner runs of one task. Its points are numbered from 0, and each fails once at most.

    ``inputs`` has a value for each point, of which the model takes those named in ``passed``. ``start`` is
    the row of the first point, and ``names`` are the model's outputs if they are known.
    """

    def __init__(
        self, model: Model, inputs: Columns, passed: Names, start: int, names: Names | None, guard: Guard
    ) -> None:
        count = len(next(iter(inputs.values())))
        super().__init__(model, range(start, start + count), names, guard)
        self._inputs = inputs
        self._passed = passed
        self._start = start

    @property
    def count(self) -> int:
        """Return the number of points, which shrinks if a failure ends the task early."""
        return self.end - self._start

    def params_at(self, points: Array | slice) -> Params:
        """Return what a transform may use besides the outputs: the parameters, and these points' inputs."""
        inputs = {name: column[points] for name, column in self._inputs.items()}
        return {**self._model.signature.defaults, **self._model.values, **inputs}

    def is_active(self, points: Array) -> Array:
        """Return whether each point comes before the end of the task, and has not failed."""
        return np.asarray((points < self.count) & ~np.isin(self._start + points, list(self._failures)))

    def run(self, streams: Streams, indices: Array, t: int, points: Array) -> Array:
        """Make a run of effort t at each of these points, and return an array of shape (outputs, points).

        ``indices`` has the index of the random stream for every point of the task.
        """
        named = {name: self._inputs[name][points] for name in self._passed}
        calls = Calls(streams, indices[points], self._start, [np.full(len(points), t)], named)
        return self.evaluate(
            calls, self._start + points, lambda call: f"{describe_inputs(self._inputs, points[call])}, t={t}"
        )

    def fail(self, failure: Failure) -> None:
        if failure.index not in self._failures:
            super().fail(failure)

    def fail_transforms(self, causes: Iterator[tuple[int, str]]) -> None:
        """Record a failure for each pair of a point and a description of its non-finite transform."""
        for point, cause in causes:
            error = (
                f"{cause} at {describe_inputs(self._inputs, point)}. Inner estimates are noisy, so make the "
                "transform finite wherever they can fall."
            )
            self.fail(Failure(self._start + point, error))

    def clear_failures(self, points: Array) -> Array:
        """Forget the skipped failures of these points, to run them again. Return which points had one."""
        if not (self._guard.skip and self._failures):
            return np.zeros(len(points), dtype=bool)
        rows = (self._start + points).tolist()
        return np.array([self._failures.pop(row, None) is not None for row in rows], dtype=bool)

    def rows(self, names: Names | None, data: Array) -> Rows:
        """Return the rows up to the end, with NaN for the points that failed."""
        data = data[:, : self.count]
        data[:, [row - self._start for row in self._failures if row < self.end]] = np.nan
        return replace(self._rows(names, data), axes=self._axes)
