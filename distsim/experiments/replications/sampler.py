"""A row is the outputs of one replication, on the stream of its index."""

from collections.abc import Sequence

import numpy as np

from distsim.engine.stages.sampler import Sampler, Span
from distsim.errors import InputError
from distsim.experiments.replications.design import PILOT_ROWS, Design
from distsim.inputs import curves
from distsim.models.calls import Calls
from distsim.models.guard import Guard
from distsim.models.model import Model
from distsim.models.outputs import Rows
from distsim.sampling import NORMAL, kernels
from distsim.sampling.rng.points import Points, inverted
from distsim.sampling.schemes.base import ErrorUnits, Scheme
from distsim.sampling.streams import Streams
from distsim.stats import Array

_MOST_LOOKED_AHEAD = 24  # calls, which nearly always show an output that one in five defines


class ReplicationSampler(Sampler[Design]):
    def __init__(self, model: Model, scheme: Scheme, seeds: Sequence[int] | None) -> None:
        super().__init__(model)
        self.model, self._scheme, self._seeds = model, scheme, seeds
        self._load_kernels()

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update(state)
        self._load_kernels()

    def _load_kernels(self) -> None:
        """Load them before any clock starts, and before a worker says that it is ready."""
        if self._scheme.uniforms:
            kernels.load()

    def seeds(self) -> tuple[bool, Sequence[int] | None]:
        return self.model.signature.seeded and not self.model.vectorized, self._seeds

    def atom(self, setting: Design, index: int) -> tuple[int, int]:
        return self.model.block_of(index)

    def rows(self, span: Span[Design], guard: Guard) -> Rows:
        rows = self._evaluate(span, guard)
        if span.start == 0 and self.model.undefined.names:
            rows = self._with_settled_names(rows, span, guard)
            self._check_undefined(rows)
        has_pilot = self._scheme.error_units is ErrorUnits.RANDOMIZATIONS
        ends_pilot = span.stop == PILOT_ROWS == span.start + rows.data.shape[1]
        if has_pilot and ends_pilot and PILOT_ROWS - 1 not in guard.doomed:
            rows.for_revision = self._pilot_normals(span, guard)
        return rows

    def _evaluate(self, span: Span[Design], guard: Guard) -> Rows:
        if self._seeds is None:
            indices, points = range(span.start, span.stop), self._points(span)
            calls = Calls(
                Streams(span.seed), indices, span.start, points=points, in_fixed_blocks=True, names=span.names
            )
        elif span.stop <= len(self._seeds):
            seeds = np.array(self._seeds[span.start : span.stop], dtype=np.int64)
            calls = Calls(Streams(span.seed, literal=True), seeds, span.start)
        else:
            raise InputError(
                f"There are only {len(self._seeds):,} seeds, so there is no index {span.stop - 1}."
            )
        return self.model.evaluate(calls, guard)

    def _with_settled_names(self, rows: Rows, span: Span[Design], guard: Guard) -> Rows:
        """The first rows fix the run's names. If an output was None, later calls show what it stands for."""
        reader, known = self.model.reader, len(self.model.reader.compound)
        last = min(_MOST_LOOKED_AHEAD, len(self._seeds)) if self._seeds else _MOST_LOOKED_AHEAD
        for index in range(span.stop, last):
            if self.model.vectorized or not reader.only_none:
                break
            self._evaluate(span._replace(start=index, stop=index + 1), guard)
        return self._evaluate(span, guard) if len(reader.compound) > known else rows

    def _check_undefined(self, rows: Rows) -> None:
        """Refuse a name in ``undefined`` that is no output. Only the model's reader knows those of text."""
        given = self.model.undefined.names
        if rows.names and not isinstance(given, bool):
            numeric = [name for name in given if name not in self.model.reader.compound]
            curves.expand(numeric, rows.names, "output in undefined:")

    def _points(self, span: Span[Design]) -> Points | None:
        if self._scheme.uniforms is None:
            return None
        purpose = "points after the pilot" if span.setting.is_after_pilot else "points"
        return Points(self._scheme, Streams(span.seed, purpose), span.setting.direction, span.setting.idle)

    def _pilot_normals(self, span: Span[Design], guard: Guard) -> Array | None:
        """Return the pilot's normal draws, by row and draw. A single one has no other direction to turn to.

        Trial calls find them, since whether there is a pilot must not depend on the rows that count.
        """
        places, points = self.model.normal_places(self._scheme, guard.timeout), self._points(span)
        if points is None or len(places) < 2:
            return None
        uniforms = points.uniforms(range(PILOT_ROWS), points.strand(0), range(places[-1] + 1))
        return inverted(NORMAL, np.ascontiguousarray(uniforms[:, places]))
