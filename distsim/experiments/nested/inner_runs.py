"""Call the inner model at a task's outer points."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from distsim.errors import Failure
from distsim.experiments.shared.row_calls import RowCalls, describe_inputs
from distsim.models.calls import Calls
from distsim.models.guard import Guard
from distsim.models.model import Model
from distsim.models.outputs import Names, Rows
from distsim.sampling.streams import Streams
from distsim.stats import Array, Columns


class Made(NamedTuple):
    """A task's rows, and what ``keep`` stores of each point."""

    data: Array
    efforts: Array  # of its last estimate
    inner: Array  # that estimate, by output
    transformed: Array  # and by transform


class InnerRuns(RowCalls):
    """The inner runs of one task. Its points are numbered from 0, and each fails once at most."""

    def __init__(
        self, model: Model, inputs: Columns, passed: Names, start: int, names: Names | None, guard: Guard
    ) -> None:
        super().__init__(model, range(start, start + len(next(iter(inputs.values())))), names, guard)
        self._inputs, self._passed, self._start = inputs, passed, start

    @property
    def count(self) -> int:
        """Return how many points come before the end."""
        return self.end - self._start

    def known(self, points: Array | slice) -> Mapping[str, Any]:
        """Return what a transform may use besides the outputs: the parameters, and these points' inputs."""
        inputs = {name: column[points] for name, column in self._inputs.items()}
        return {**self._model.signature.defaults, **self._model.values, **inputs}

    def standing(self, points: Array) -> Array:
        """Return whether each point comes before the end, and has not failed."""
        return np.asarray((points < self.count) & ~np.isin(self._start + points, list(self._failures)))

    def run(self, streams: Streams, indices: Array, t: int, points: Array) -> Array:
        """Make a run of effort t at each of these points. ``indices`` has the stream of every point."""
        named = {name: self._inputs[name][points] for name in self._passed}
        calls = Calls(streams, indices[points], self._start, [np.full(len(points), t)], named)
        return self.evaluate(
            calls, self._start + points, lambda call: f"{describe_inputs(self._inputs, points[call])}, t={t}"
        )

    def fail(self, failure: Failure) -> None:
        if failure.index not in self._failures:
            super().fail(failure)

    def fail_transforms(self, faults: Iterator[tuple[int, str]]) -> None:
        """Turn the transforms' faults, by point, into failures."""
        for point, fault in faults:
            error = (
                f"{fault} at {describe_inputs(self._inputs, point)}. Inner estimates are noisy, so make the "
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
