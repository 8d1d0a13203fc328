"""This module calls the user's inner model at the outer points of one task, and tracks their failures.

A point gets several inner runs, and a failure of any of them, or of a transform, is a failure of the point.
Unless failures are skipped, the task's rows end at the first point that fails.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from distsim._types import Params
from distsim.errors import Failure
from distsim.experiments.shared.row_calls import RowCalls, describe_inputs
from distsim.inputs import checks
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
    transformed: Array  # (transforms or more, points): the transforms of that estimate come first


class InnerRuns(RowCalls):
    """The inner runs of one task. Its points are numbered from 0, and each fails once at most.

    ``inputs`` holds each uncertain input's value at every point, and the model is given those that are named
    in ``passed``. ``start`` is the first point's row, and ``names`` are the model's outputs, if known.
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
        if not self._failures:
            return np.asarray(points < self.count)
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
        """Record the failure, unless the point has one already."""
        if failure.index not in self._failures:
            super().fail(failure)

    def fail_non_finite(self, values: Array, runs: Array, points: Array) -> None:
        """Record a failure for each of these points at which a transform is NaN or infinite.

        ``runs`` has the shape (replicates, efforts, outputs, points), and ``values`` holds its transforms.
        """
        is_finite = np.isfinite(values)
        for i in np.flatnonzero(~is_finite.all(axis=(0, 1, 2))):
            replicate, effort, j = np.argwhere(~is_finite[..., i])[0]
            kind = "NaN" if np.isnan(values[replicate, effort, j, i]) else "infinity"
            inner = zip(self.names or (), runs[replicate, effort, :, i], strict=True)
            arguments = checks.join_truncated([f"{name}={value:.6g}" for name, value in inner])
            error = (
                f"the transform gave {kind} for the inner estimate {arguments} at "
                f"{describe_inputs(self._inputs, points[i])}. Inner estimates are noisy, so make the "
                "transform finite wherever they can fall."
            )
            self.fail(Failure(self._start + int(points[i]), error))

    def clear_failures(self, points: Array) -> Array:
        """Forget the skipped failures of these points, to run them again. Return which points had one."""
        if not (self._guard.skip and self._failures):
            return np.zeros(len(points), dtype=bool)
        rows = (self._start + points).tolist()
        return np.array([self._failures.pop(row, None) is not None for row in rows], dtype=bool)

    def rows(self, names: Names | None, data: Array) -> Rows:
        """Return the rows up to where the task ended, with NaN for the points that failed."""
        data = data[:, : self.count]
        data[:, [row - self._start for row in self._failures if row < self.end]] = np.nan
        return replace(self._rows(names, data), axes=self._axes)
