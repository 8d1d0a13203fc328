"""Calling the inner model at a task's outer points, and keeping track of those that fail."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from distsim.engine.runner import Columns
from distsim.engine.stages.sampler import conform
from distsim.errors import Failure
from distsim.models.calls import Calls
from distsim.models.guard import Guard
from distsim.models.model import Model
from distsim.models.outputs import Names, Rows
from distsim.sampling.streams import Streams
from distsim.stats import Array

_LONGEST_PLACE = 300  # characters, in a message


class Made(NamedTuple):
    """A task's rows, and what ``keep`` stores of each point."""

    data: Array
    efforts: Array  # of its last estimate
    inner: Array  # that estimate, by output
    transformed: Array  # and by transform


class InnerRuns:
    """Of one task's points. They end at the first that fails, unless failures are skipped."""

    def __init__(
        self, model: Model, inputs: Columns, passed: list[str], start: int, names: Names | None, guard: Guard
    ) -> None:
        self._model, self._inputs, self._passed, self._start, self._guard = (
            model,
            inputs,
            passed,
            start,
            guard,
        )
        self._rows, self._failures = Rows(names, np.empty((0, 0))), dict[int, Failure]()
        self.count = len(next(iter(inputs.values())))  # of the points that stand

    @property
    def outputs(self) -> Names | None:
        return self._rows.names

    def known(self, points: Array | slice) -> Mapping[str, Any]:
        """What a transform may use besides the outputs."""
        model = self._model
        return model.signature.defaults | model.values | {k: v[points] for k, v in self._inputs.items()}

    def standing(self, points: Array) -> Array:
        """Whether each has not failed, nor comes after the end."""
        return np.asarray((points < self.count) & ~np.isin(points, list(self._failures)))

    def run(self, streams: Streams, indices: Array, t: int, points: Array) -> Array:
        """By output and point, with NaN where there is none. ``indices`` has every point's stream."""
        named = {name: self._inputs[name][points] for name in self._passed}
        calls = Calls(streams, indices[points], self._start, [np.full(len(points), t)], named)
        made, found = conform(self._model.rows(calls, self._guard), self.outputs), self._rows
        found.names, found.notes, found.axes = found.names or made.names, found.notes | made.notes, made.axes
        if (done := made.data.shape[1]) < len(points):
            self._end_at(int(points[done]), made.problem)
        for failure in made.failures:
            point = int(points[failure.index - self._start])
            why = f"{failure.error} ({self._place(point)}, t={t})"
            self._failures.setdefault(point, replace(failure, index=self._start + point, error=why))
        data = np.full((len(self.outputs or ()), len(points)), np.nan)
        if len(made.data) and done:
            data[:, :done] = made.data
        return data

    def refuse(self, faults: Iterator[tuple[int, str]]) -> None:
        """Turn the transforms' faults, by point, into failures."""
        for point, fault in faults:
            if point in self._failures or point >= self.count:
                continue
            if not self._guard.skip:
                self._end_at(point, None)
            self._failures[point] = Failure(
                self._start + point,
                f"{fault} at {self._place(point)}. Inner estimates are noisy, so make the transform finite "
                "wherever they can fall.",
            )

    def forgive(self, points: Array) -> Array:
        """Whether each was skipped for a failure, which no longer counts."""
        if not (self._guard.skip and self._failures):
            return np.zeros(len(points), dtype=bool)
        return np.array(
            [self._failures.pop(point, None) is not None for point in points.tolist()], dtype=bool
        )

    def rows(self, names: Names | None, data: Array) -> Rows:
        """With NaN for the points that failed."""
        rows, data = self._rows, data[:, : self.count]
        data[:, [point for point in self._failures if point < self.count]] = np.nan
        failures = [self._failures[point] for point in sorted(self._failures)]
        return replace(rows, names=names, data=data, failures=failures)

    def _end_at(self, point: int, problem: str | None) -> None:
        self.count, self._rows.problem = point, problem
        if not self._guard.skip:
            self._failures.clear()  # this one comes before them

    def _place(self, point: int) -> str:
        return ", ".join(f"{name}={one[point].tolist()}" for name, one in self._inputs.items())[
            :_LONGEST_PLACE
        ]
