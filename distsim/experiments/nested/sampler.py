"""The worker's side: make the outer points, run the inner model at each, and combine its efforts."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from distsim.engine.sampler import Sampler, Span, conform
from distsim.errors import Failure, InputError
from distsim.experiments.nested import points, quadrature
from distsim.experiments.nested.outer import Draws, Outer
from distsim.experiments.nested.stage import Stage, Style, gain
from distsim.inputs import checks
from distsim.inputs.expressions import Formula
from distsim.models.guard import Guard
from distsim.models.model import Calls, Model
from distsim.models.outputs import Names, Rows
from distsim.models.streams import Streams
from distsim.stats import Array


class NestedSampler(Sampler):
    def __init__(self, model: Model, outer: Outer, transforms: Mapping[str, Formula], style: Style) -> None:
        super().__init__(model)
        self.model, self.outer, self.transforms, self.style = model, outer, transforms, style

    def data(self) -> dict[str, Any]:
        outer = self.outer
        return {"outer": [outer.columns, outer.weights]} if isinstance(outer, Draws) else {}

    def _inputs(self, stage: Stage, seed: int, start: int, stop: int) -> tuple[dict[str, Array], Array]:
        outer = self.outer
        if isinstance(outer, Draws) and stage.rule == "table":
            rows = np.arange(start, stop) % outer.rows
            return outer.take(rows), outer.weights[rows] / stage.groups
        if stage.rule in ("simpson", "gauss"):
            inputs, weights = quadrature.design(stage.rule, outer, stage.points)
            return {name: column[start:stop] for name, column in inputs.items()}, weights[start:stop]
        weights = np.full(stop - start, stage.weight)
        if not outer.block:
            return outer.at(points.uniforms(stage, seed, outer.dimension, start, stop)), weights
        first, end = start - start % outer.block, stage.points or stop + outer.block
        blocks = [
            outer.at(points.uniforms(stage, seed, outer.dimension, at, min(at + outer.block, end)))
            for at in range(first, stop, outer.block)
        ]
        return {
            k: np.concatenate([b[k] for b in blocks])[start - first : stop - first] for k in blocks[0]
        }, weights

    def rows(self, span: Span, guard: Guard) -> Rows:
        stage: Stage = span.setting
        inputs, weights = self._inputs(stage, span.seed, span.start, span.stop)
        found, runs = self._inner(span, inputs, guard)
        if found.names is None:
            return found
        count = runs.shape[-1]
        inputs = {name: column[:count] for name, column in inputs.items()}
        outputs, values = found.names, runs
        if self.transforms:
            found.names = tuple(self.transforms)
            values = np.stack(
                [self._transformed(f, outputs, runs, inputs) for f in self.transforms.values()], axis=2
            )
            count = self._screen(found, span.start, (outputs, runs), values, inputs, guard.skip)
        found.data = np.concatenate(self._layers(stage, values))[:, :count]
        found.data[:, [f.index - span.start for f in found.failures if guard.skip]] = np.nan
        if span.keep:
            inner = dict(zip(outputs, self._layers(stage, runs)[0], strict=True))
            final = zip(self.transforms, found.data, strict=False)
            fixed = {
                "weight": weights,
                "stage": np.full(count, stage.number),
                "effort": np.full(count, stage.efforts[0]),
            }
            found.kept = {
                f"{name}_" if name in fixed else name: column for name, column in inputs.items()
            } | fixed
            for name, column in (
                *inner.items(),
                *((f"{n}_transformed" if n in inner else n, c) for n, c in final),
            ):
                found.kept[f"{name}_" if name in found.kept else name] = column
        return found

    def _inner(self, span: Span, inputs: Mapping[str, Array], guard: Guard) -> tuple[Rows, Array]:
        """The inner runs, by twin, effort, output and point."""
        stage: Stage = span.setting
        count, ids = span.stop - span.start, np.arange(span.start, span.stop)
        if stage.groups:  # so that scenarios with different sizes still share numbers within a randomisation
            ids = ids % stage.size * stage.groups + ids // stage.size
        found, failures = (
            Rows(None if self.transforms else span.names, np.empty((0, 0))),
            dict[int, Failure](),
        )
        made = []
        for twin in range(1 + stage.twin):
            purpose = f"inner/{stage.number}/{twin}" if stage.number or twin else "model"
            streams = Streams(span.seed, purpose, 2 * stage.first + twin * stage.points)
            for t in stage.efforts if count else ():
                named = {name: inputs[name][:count] for name in self.outer.passed}
                calls = Calls(streams, ids[:count], span.start, [np.full(count, t)], named)
                rows = conform(self.model.rows(calls, guard), found.names)
                found.names, found.notes = found.names or rows.names, found.notes | rows.notes
                if rows.data.shape[1] < count:
                    count, found.problem, failures = (
                        rows.data.shape[1],
                        rows.problem,
                        failures if guard.skip else {},
                    )
                for failure in rows.failures:
                    where = _place(inputs, failure.index - span.start)
                    failures.setdefault(
                        failure.index,
                        Failure(failure.index, f"{failure.error} ({where}, t={t})", failure.traceback),
                    )
                made.append(rows.data)
                if not count:
                    break
        found.failures = [failures[index] for index in sorted(failures)]
        found.data = np.empty((0, count))
        runs = np.full((1 + stage.twin, len(stage.efforts), len(found.names or ()), count), np.nan)
        for k, data in enumerate(made):
            if len(data) and count:
                runs[divmod(k, len(stage.efforts))] = data[:, :count]
        return found, runs

    def _transformed(
        self, formula: Formula, outputs: Names, runs: Array, inputs: Mapping[str, Array]
    ) -> Array:
        shape = (*runs.shape[:2], runs.shape[3])
        constants = self.model.signature.defaults | self.model.values
        known = constants | dict(inputs) | {name: runs[:, :, j] for j, name in enumerate(outputs)}
        unknown = [name for name in formula.names if name not in known]
        if len(unknown) == 1 == len(outputs) and outputs[0] not in formula.names:
            known[unknown[0]] = runs[:, :, 0]  # a single output answers to any name
        checks.known(formula.names, known, f"name in {formula.label}:")
        if not formula.names:
            raise InputError(
                f"{formula.label} uses no output. Write it in terms of {checks.listing(outputs)}."
            )
        try:
            arrays = [
                np.broadcast_to(np.asarray(known[name], dtype=float), shape).ravel() for name in formula.names
            ]
        except (TypeError, ValueError):
            raise InputError(
                f"{formula.label} can use only single numbers: outputs, inputs and parameters."
            ) from None
        return formula.on_arrays(*arrays).reshape(shape)

    def _screen(
        self,
        found: Rows,
        start: int,
        inner: tuple[Names, Array],
        values: Array,
        inputs: Mapping[str, Array],
        skip: bool,
    ) -> int:
        """Turn a transform's NaN into a failure. Returns how many rows stand."""
        (outputs, runs), finite = inner, np.isfinite(values)
        failed = {failure.index for failure in found.failures}
        for i in np.flatnonzero(~finite.all(axis=(0, 1, 2))).tolist():
            if start + i in failed:
                continue
            twin, level, j = np.argwhere(~finite[..., i])[0]
            got = ", ".join(
                f"{name}={value:.6g}" for name, value in zip(outputs, runs[twin, level, :, i], strict=True)
            )
            what = "NaN" if np.isnan(values[twin, level, j, i]) else "infinity"
            failure = Failure(
                start + i,
                f"the transform gave {what} for the inner estimate {got} at {_place(inputs, i)}. Inner "
                "estimates are noisy, so make the transform finite wherever they can fall.",
            )
            if not skip:
                found.failures, found.problem = [failure], None
                return int(i)
            found.failures.append(failure)
        found.failures.sort(key=lambda failure: failure.index)
        return int(values.shape[-1])

    def _layers(self, stage: Stage, y: Array) -> list[Array]:
        """The estimate; a ladder's two steps and the gap between their extrapolations; the twins' noise."""
        with np.errstate(invalid="ignore", over="ignore"):
            mean = y.mean(axis=0) if stage.twin else y[0]
            layers = [mean[0]]
            if stage.ladder:
                order, (t0, t1, t2) = self.style.order or 1.0, stage.efforts
                upper, lower = mean[0] - mean[1], mean[1] - mean[2]
                extrapolated = mean[0] + gain(t0, t1, order) * upper
                gap = mean[1] + gain(t1, t2, order) * lower - extrapolated
                layers = [extrapolated if self.style.debias else mean[0], upper, lower, gap]
            if stage.twin:
                apart = y[0] - y[1]
                layers += [
                    apart[a] * apart[b] / 2 for a, b in ((0, 0), (1, 1), (0, 1))[: 1 + 2 * stage.ladder]
                ]
        return layers


def _place(inputs: Mapping[str, Array], i: int) -> str:
    return ", ".join(f"{name}={column[i].tolist()}" for name, column in inputs.items())[:300]
