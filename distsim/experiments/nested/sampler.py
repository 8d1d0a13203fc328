"""A row is one outer point: make the point, run the inner model at it, and combine the runs."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from distsim.engine.stages.sampler import Sampler, Span
from distsim.experiments.nested import catalogue, layers, observations, points, quadrature, transforms
from distsim.experiments.nested.catalogue import Level, Wanted
from distsim.experiments.nested.design import QUADRATURE, Design, Method
from distsim.experiments.nested.inner_runs import InnerRuns, Made
from distsim.experiments.nested.tails import sampler as ladders
from distsim.experiments.nested.tails.ladder import Ladder
from distsim.inputs import curves
from distsim.inputs.expressions import Formula
from distsim.models.guard import Guard
from distsim.models.model import Model
from distsim.models.outputs import Names, Rows
from distsim.sampling.distributions import Draws, InputDistribution
from distsim.sampling.streams import Streams
from distsim.stats import Array, Columns


class NestedSampler(Sampler[Design]):
    def __init__(self, model: Model, outer: InputDistribution, wanted: Wanted, method: Method) -> None:
        super().__init__(model)
        self.model, self.outer, self.wanted, self.method = model, outer, wanted, method
        self._by_entry: dict[Names, dict[str, Formula]] = {}

    def data(self) -> dict[str, object]:
        outer = self.outer
        return {"outer": [outer.columns, outer.weights]} if isinstance(outer, Draws) else {}

    def rows(self, span: Span[Design], guard: Guard) -> Rows:
        inputs, weights = self._points(span)
        outputs = None if self.wanted.transforms else span.names
        runs = InnerRuns(self.model, inputs, self.outer.passed, span.start, outputs, guard)
        ladder = span.setting.ladder
        made = self._up(ladder, span, runs) if ladder else self._uniform(span, runs)
        if made is None or runs.names is None:
            return runs.rows(None, np.empty((0, len(weights))))
        formulas = tuple(self._formulas(runs.names, runs.known(slice(0))))
        rows = runs.rows(formulas or runs.names, made.data)
        if span.keep:
            inner = dict(zip(runs.names, made.inner, strict=True))
            transformed = dict(zip(formulas, made.transformed, strict=False))
            rows.kept = observations.columns(span.setting, inputs, weights, made.efforts, inner, transformed)
        return rows

    def _uniform(self, span: Span[Design], runs: InnerRuns) -> Made | None:
        design, indices, count = span.setting, _stream_indices(span), runs.count
        each = [
            runs.run(streams, indices, t, np.arange(runs.count))
            for streams, t in _runs_at_a_point(design, span.seed)
            if runs.count
        ]
        if (outputs := runs.names) is None:
            return None
        # By replicate, effort, output and point.
        values = inner = np.full((design.replicates, len(design.efforts), len(outputs), count), np.nan)
        for k, data in enumerate(each):
            inner[divmod(k, len(design.efforts))][: len(data), : data.shape[1]] = data
        if formulas := self._formulas(outputs, runs.known(slice(0))):
            values = transforms.apply(formulas, outputs, inner, runs.known(slice(None)))
            runs.fail_transforms(transforms.not_finite(values, outputs, inner))
        data = layers.of_runs(values, design, self.method).stacked()
        kept = layers.of_runs(inner, design, self.method).estimate if span.keep else data
        return Made(data, np.full(count, design.effort), kept, data)

    def _up(self, ladder: Ladder, span: Span[Design], runs: InnerRuns) -> Made | None:
        assert span.names is not None  # a uniform stage always comes first
        return ladders.climbed(span, ladder, catalogue.of(self.wanted, span.names), runs, self._formulas)

    def _formulas(self, outputs: Names, known: Mapping[str, Any]) -> dict[str, Formula]:
        """The transforms, with one for each entry of a curve."""
        if self.wanted.transforms and outputs not in self._by_entry:
            formulas = transforms.by_entry(self.wanted.transforms, outputs, known)
            of_levels = [
                b.name for b in catalogue.of(self.wanted, tuple(formulas)).boundaries if isinstance(b, Level)
            ]
            curves.single(of_levels, (*outputs, *formulas), "output or transform in quantiles or shortfall:")
            self._by_entry[outputs] = formulas
        return self._by_entry.get(outputs, {})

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
