"""This is the workers' side of a nested run, which makes one row of numbers for each outer point.

For a task's range of rows, the sampler generates the outer points, runs the inner model at each, applies any
transforms, and combines the runs into a row (see ``layers``). It hands an adaptive stage's inner runs over to
``tails.sampler``. This module also names the columns that ``keep=True`` stores.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from distsim.engine.stages.sampler import RowRange, Sampler
from distsim.experiments.nested import kinks, layers, outer_points, quadrature, transforms
from distsim.experiments.nested.catalogue import QuantileThreshold, RequestedEstimates, build_catalogue
from distsim.experiments.nested.design import NestedDesign, NestedMethod
from distsim.experiments.nested.inner_runs import InnerRuns, PointResults
from distsim.experiments.nested.tails.sampler import AdaptiveTask
from distsim.inputs import curves
from distsim.inputs.expressions import Formula
from distsim.models.guard import Guard
from distsim.models.model import Model
from distsim.models.outputs import Names, Rows
from distsim.sampling.distributions import EmpiricalDistribution, InputDistribution
from distsim.sampling.streams import Streams
from distsim.stats import Array, Columns

_DESIGN_COLUMNS = ("weight", "stage", "effort")  # stored between a point's inputs and its inner outputs


class NestedSampler(Sampler[NestedDesign]):
    """The sampler of a nested run, for both uniform and adaptive stages."""

    def __init__(
        self, model: Model, outer: InputDistribution, requested: RequestedEstimates, method: NestedMethod
    ) -> None:
        super().__init__(model)
        self.model = model
        self.outer = outer
        self.requested = requested
        self.method = method
        self._transforms_by_outputs: dict[Names, dict[str, Formula]] = {}

    def input_data(self) -> dict[str, object]:
        outer = self.outer
        return {"outer": [outer.columns, outer.weights]} if isinstance(outer, EmpiricalDistribution) else {}

    def rows(self, row_range: RowRange[NestedDesign], guard: Guard) -> Rows:
        """Run the inner model at the outer points of this range, and return their rows."""
        inputs, weights = self._inputs_and_weights(row_range)
        # With transforms, the run's names are those of the transforms, and not of the model's outputs.
        outputs = None if self.requested.transforms else row_range.names
        runs = InnerRuns(self.model, inputs, self.outer.model_input_names, row_range.start, outputs, guard)
        if plan := row_range.setting.refinement:
            assert row_range.names is not None  # a uniform stage always comes first
            catalogue = build_catalogue(self.requested, row_range.names)
            results = AdaptiveTask(row_range, plan, catalogue, runs).sample(self._expanded_transforms)
        else:
            results = self._sample_uniformly(row_range, runs)
        if results is None or runs.names is None:
            return runs.rows(None, np.empty((0, len(weights))))
        transform_names = tuple(self._expanded_transforms(runs.names, runs))
        rows = runs.rows(transform_names or runs.names, results.rows)
        if row_range.keep:
            inner = dict(zip(runs.names, results.inner, strict=True))
            transformed = dict(zip(transform_names, results.transformed, strict=False))
            stage = np.full(len(weights), row_range.setting.stage_index)
            rows.kept = _kept_columns(inputs, (weights, stage, results.efforts), inner, transformed)
        return rows

    def _sample_uniformly(self, row_range: RowRange[NestedDesign], runs: InnerRuns) -> PointResults | None:
        """Make the same inner runs at every point. Return None if all failed and the outputs are unknown."""
        design, count = row_range.setting, runs.count
        indices = _stream_indices(row_range)
        # `runs.count` shrinks if a failure ends the task early.
        run_outputs = [
            runs.run(streams, indices, t, np.arange(runs.count))
            for streams, t in _runs_at_a_point(design, row_range.seed)
            if runs.count
        ]
        outputs = runs.names
        if outputs is None:
            return None
        inner = np.full((design.replicates, len(design.efforts), len(outputs), count), np.nan)
        for k, data in enumerate(run_outputs):
            replicate, effort = divmod(k, len(design.efforts))
            inner[replicate, effort, : len(data), : data.shape[1]] = data
        values = inner
        if formulas := self._expanded_transforms(outputs, runs):
            values = transforms.apply(formulas, outputs, inner, runs.params_at(slice(None)))
            runs.fail_non_finite(values, inner, np.arange(count))
        row_layers = layers.from_runs(values, design, self.method)
        if design.probes_transforms:
            row_layers = row_layers._replace(probes=self._probes(row_range, runs, inner[0], values[0]))
        rows = row_layers.stacked()
        kept = layers.from_runs(inner, design, self.method).estimate if row_range.keep else rows
        # A row begins with the estimates of the transforms.
        return PointResults(rows, np.full(count, design.effort), inner=kept, transformed=rows)

    def _probes(
        self, row_range: RowRange[NestedDesign], runs: InnerRuns, inner: Array, values: Array
    ) -> kinks.TransformProbes:
        """Probe the transforms at those of this range's points that are among the first of their stage."""
        probes = np.zeros((len(kinks.TransformProbes._fields), *values.shape[1:]))
        count = kinks.probed_count(row_range.setting) - row_range.start
        if count > 0 and (outputs := runs.names):
            formulas, params = self._expanded_transforms(outputs, runs), runs.params_at(slice(count))

            def transform(arguments: Array) -> Array:
                return np.asarray(
                    transforms.apply_where_defined(formulas, outputs, arguments[None], params)[0]
                )

            probes[..., :count] = kinks.probe(transform, inner[..., :count], values[..., :count])
        return kinks.TransformProbes(*probes)

    def _expanded_transforms(self, outputs: Names, runs: InnerRuns) -> dict[str, Formula]:
        """Return the transforms, with one for each entry of a curve, and check the quantiles' names."""
        if self.requested.transforms and outputs not in self._transforms_by_outputs:
            formulas = transforms.by_entry(self.requested.transforms, outputs, runs.params_at(slice(0)))
            thresholds = build_catalogue(self.requested, tuple(formulas)).thresholds
            names = [threshold.name for threshold in thresholds if isinstance(threshold, QuantileThreshold)]
            curves.require_single_numbers(
                names, (*outputs, *formulas), "output or transform in quantiles or shortfall:"
            )
            self._transforms_by_outputs[outputs] = formulas
        return self._transforms_by_outputs.get(outputs, {})

    def _inputs_and_weights(self, row_range: RowRange[NestedDesign]) -> tuple[Columns, Array]:
        """Return the inputs at each outer point of this range, and the point's weight."""
        design, outer = row_range.setting, self.outer
        start, stop = row_range.start, row_range.stop
        if isinstance(outer, EmpiricalDistribution) and design.point_rule == "table":
            rows = np.arange(start, stop) % outer.rows
            if design.refinement:  # its table is unweighted, and its randomizations are not single passes
                return outer.take(rows), np.full(len(rows), design.weight)
            return outer.take(rows), outer.weights[rows] / design.randomizations
        if design.is_quadrature:
            inputs, weights = quadrature.points_and_weights(design.point_rule, outer, design.points)
            return {name: column[start:stop] for name, column in inputs.items()}, weights[start:stop]
        return self._inputs_from_uniforms(row_range), np.full(stop - start, design.weight)

    def _inputs_from_uniforms(self, row_range: RowRange[NestedDesign]) -> Columns:
        """Map this range's points from the unit cube to the inputs."""
        design, outer = row_range.setting, self.outer

        def between(start: int, stop: int) -> Columns:
            return outer.at(outer_points.uniforms(design, row_range.seed, outer.dimension, start, stop))

        size = outer.fixed_block_size
        if not size:
            return between(row_range.start, row_range.stop)
        # This distribution must be called on the same blocks of points, however the tasks are cut.
        first = row_range.start - row_range.start % size
        end = design.points or row_range.stop + size
        blocks = [between(start, min(start + size, end)) for start in range(first, row_range.stop, size)]
        wanted = slice(row_range.start - first, row_range.stop - first)
        return {name: np.concatenate([block[name] for block in blocks])[wanted] for name in blocks[0]}


def _runs_at_a_point(design: NestedDesign, seed: int) -> Iterator[tuple[Streams, int]]:
    """Yield the streams and the effort of each inner run. The runs of one replicate share their streams."""
    for replicate in range(design.replicates):
        # The run's very first inner runs use the same streams as plain replications of the model would.
        purpose = f"inner/{design.stage_index}/{replicate}" if design.stage_index or replicate else "model"
        streams = Streams(seed, purpose, offset=2 * design.points_before + replicate * design.points)
        yield from ((streams, t) for t in design.efforts)


def _stream_indices(row_range: RowRange[NestedDesign]) -> Array:
    """Return the index of each point's stream.

    Point i of randomization k, out of R, gets the stream i * R + k. That does not depend on the size of a
    randomization, so scenarios of different sizes still have common random numbers.
    """
    design = row_range.setting
    rows = np.arange(row_range.start, row_range.stop)
    if not design.randomizations:
        return rows
    return rows % design.size * design.randomizations + rows // design.size


def _kept_columns(inputs: Columns, design: Sequence[Array], inner: Columns, transformed: Columns) -> Columns:
    """Return the columns that ``keep`` stores. A name that is already in use gains an underscore."""
    kept = {input_column_name(name): column for name, column in inputs.items()}
    kept |= zip(_DESIGN_COLUMNS, design, strict=True)
    renamed = [(f"{name}_transformed" if name in inner else name, x) for name, x in transformed.items()]
    for name, column in (*inner.items(), *renamed):
        kept[f"{name}_" if name in kept else name] = column
    return kept


def input_column_name(name: str) -> str:
    """Return the name under which ``keep`` stores this input."""
    return f"{name}_" if name in _DESIGN_COLUMNS else name


def first_output_name(kept: Columns) -> str:
    """Return the name of the first inner output among the stored columns."""
    names = list(kept)
    return names[names.index(_DESIGN_COLUMNS[-1]) + 1]
