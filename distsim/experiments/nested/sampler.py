"""A row is one outer point: make the point, run the inner model at it, and combine the runs into layers."""

from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np

from distsim.engine.runner import Columns
from distsim.engine.stages.sampler import Sampler, Span, conform
from distsim.errors import Failure
from distsim.experiments.nested import layers, observations, points, quadrature, transforms
from distsim.experiments.nested.design import QUADRATURE, Design, Method
from distsim.experiments.nested.outer import Draws, Outer
from distsim.inputs.expressions import Formula
from distsim.models.calls import Calls
from distsim.models.guard import Guard
from distsim.models.model import Model
from distsim.models.outputs import Names, Rows
from distsim.models.streams import Streams
from distsim.stats import Array

_LONGEST_PLACE = 300  # characters, in a message


class NestedSampler(Sampler[Design]):
    def __init__(self, model: Model, outer: Outer, formulas: Mapping[str, Formula], method: Method) -> None:
        super().__init__(model)
        self.model, self.outer, self.transforms, self.method = model, outer, formulas, method
        self._by_entry: dict[Names, dict[str, Formula]] = {}

    def data(self) -> dict[str, object]:
        outer = self.outer
        return {"outer": [outer.columns, outer.weights]} if isinstance(outer, Draws) else {}

    def rows(self, span: Span[Design], guard: Guard) -> Rows:
        design = span.setting
        inputs, weights = self._points(span)
        rows, runs = self._inner_runs(span, inputs, guard)
        if (outputs := rows.names) is None:
            return rows
        count, values = runs.shape[-1], runs
        inputs = {name: column[:count] for name, column in inputs.items()}
        if self.transforms:
            constants = self.model.signature.defaults | self.model.values
            if (formulas := self._by_entry.get(outputs)) is None:
                formulas = self._by_entry[outputs] = transforms.by_entry(
                    self.transforms, outputs, constants | inputs
                )
            values = transforms.apply(formulas, outputs, runs, constants | inputs)
            rows.names = tuple(formulas)
            faults = transforms.not_finite(values, outputs, runs)
            count = _add_failures(rows, faults, span.start, inputs, guard.skip)
        rows.data = layers.of_runs(values, design, self.method).stacked()[:, :count]
        if guard.skip:
            rows.data[:, [failure.index - span.start for failure in rows.failures]] = np.nan
        if span.keep:
            inner = dict(zip(outputs, layers.of_runs(runs, design, self.method).estimate, strict=True))
            transformed = dict(zip(rows.names or (), rows.data, strict=False)) if self.transforms else {}
            rows.kept = observations.columns(design, inputs, weights, inner, transformed)
        return rows

    def _points(self, span: Span[Design]) -> tuple[Columns, Array]:
        """The inputs at each point, and its weight."""
        design, outer, start, stop = span.setting, self.outer, span.start, span.stop
        if isinstance(outer, Draws) and design.point_rule == "table":
            rows = np.arange(start, stop) % outer.rows
            return outer.take(rows), outer.weights[rows] / design.groups
        if design.point_rule in QUADRATURE:
            inputs, weights = quadrature.design(design.point_rule, outer, design.points)
            return {name: column[start:stop] for name, column in inputs.items()}, weights[start:stop]
        return self._random_points(span), np.full(stop - start, design.weight)

    def _random_points(self, span: Span[Design]) -> Columns:
        design, outer, start, stop = span.setting, self.outer, span.start, span.stop

        def between(start: int, stop: int) -> Columns:
            return outer.at(points.uniforms(design, span.seed, outer.dimension, start, stop))

        if not outer.block:
            return between(start, stop)
        first, end = start - start % outer.block, design.points or stop + outer.block
        blocks = [between(at, min(at + outer.block, end)) for at in range(first, stop, outer.block)]
        return {k: np.concatenate([b[k] for b in blocks])[start - first : stop - first] for k in blocks[0]}

    def _inner_runs(self, span: Span[Design], inputs: Columns, guard: Guard) -> tuple[Rows, Array]:
        """Rows with no data yet; and the inner estimates by replicate, effort, output and point.

        They end at the first point that fails, unless failures are skipped.
        """
        design, count, indices = span.setting, span.stop - span.start, _stream_indices(span)
        found = Rows(None if self.transforms else span.names, np.empty((0, 0)))
        failures: dict[int, Failure] = {}
        made: list[Array] = []
        for streams, t in _runs_at_a_point(design, span.seed):
            named = {name: inputs[name][:count] for name in self.outer.passed}
            calls = Calls(streams, indices[:count], span.start, [np.full(count, t)], named)
            rows = conform(self.model.rows(calls, guard), found.names)
            found.names, found.notes = found.names or rows.names, found.notes | rows.notes
            found.axes = rows.axes
            if rows.data.shape[1] < count:
                count, found.problem = rows.data.shape[1], rows.problem
                if not guard.skip:
                    failures.clear()  # this one comes before them
            for failure in rows.failures:
                why = f"{failure.error} ({_place(inputs, failure.index - span.start)}, t={t})"
                failures.setdefault(failure.index, replace(failure, error=why))
            made.append(rows.data)
            if not count:
                break
        found.failures, found.data = [failures[index] for index in sorted(failures)], np.empty((0, count))
        runs = np.full((design.replicates, len(design.efforts), len(found.names or ()), count), np.nan)
        for k, data in enumerate(made):
            if len(data) and count:
                runs[divmod(k, len(design.efforts))] = data[:, :count]
        return found, runs


def _runs_at_a_point(design: Design, seed: int) -> Iterator[tuple[Streams, int]]:
    """The streams and the effort of each. The efforts of one replicate share their streams."""
    for replicate in range(design.replicates):
        purpose = f"inner/{design.number}/{replicate}" if design.number or replicate else "model"
        streams = Streams(seed, purpose, 2 * design.first + replicate * design.points)
        yield from ((streams, t) for t in design.efforts)


def _stream_indices(span: Span[Design]) -> Array:
    """Interleaved, so that scenarios with different sizes still share numbers within a randomisation."""
    design, indices = span.setting, np.arange(span.start, span.stop)
    return indices % design.size * design.groups + indices // design.size if design.groups else indices


def _add_failures(
    rows: Rows, faults: Iterator[tuple[int, str]], start: int, inputs: Columns, skip: bool
) -> int:
    """Turn the transforms' faults into failures. Returns how many rows stand."""
    failed = {failure.index for failure in rows.failures}
    for i, fault in faults:
        if start + i in failed:
            continue
        failure = Failure(
            start + i,
            f"{fault} at {_place(inputs, i)}. Inner estimates are noisy, so make the transform finite "
            "wherever they can fall.",
        )
        if not skip:
            rows.failures, rows.problem = [failure], None
            return i
        rows.failures.append(failure)
    rows.failures.sort(key=lambda failure: failure.index)
    return int(rows.data.shape[1])


def _place(inputs: Columns, i: int) -> str:
    return ", ".join(f"{name}={column[i].tolist()}" for name, column in inputs.items())[:_LONGEST_PLACE]
