"""This module is the workers' side of a run of replications: it calls the model once for each row.

Replication i uses the random stream of index i, or else the user's i-th seed. With antithetic pairs or Sobol
points, the model's ``rng`` also takes its uniforms from the point of that index. So a row depends only on its
index and the stage's setting, and not on how the rows are divided into tasks.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np

from distsim.engine.stages.sampler import RowRange, Sampler
from distsim.errors import InputError
from distsim.experiments.replications import independence
from distsim.experiments.replications.design import PILOT_ROWS, ReplicationSetting
from distsim.inputs import curves
from distsim.models import recording
from distsim.models.call_records import key_of
from distsim.models.calls import Calls
from distsim.models.guard import Guard
from distsim.models.model import Model
from distsim.models.outputs import Names, Rows
from distsim.sampling import NORMAL, kernels
from distsim.sampling.rng.points import SchemePoints, invert_in_place
from distsim.sampling.schemes.base import ErrorUnits, SamplingScheme
from distsim.sampling.streams import Streams
from distsim.stats import Array

_MAX_CALLS_TO_FIND_NAMES = 24  # these nearly always show an output that one replication in five defines


class ReplicationSampler(Sampler[ReplicationSetting]):
    """The sampler whose row is the outputs of one replication."""

    def __init__(self, model: Model, scheme: SamplingScheme, seeds: Sequence[int] | None) -> None:
        super().__init__(model)
        self.model = model
        self.can_time_calls_cheaply = not (model.compiled or model.vectorized)
        self._scheme = scheme
        self._seeds = seeds
        self._load_kernels()

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update(state)
        self._load_kernels()

    def _load_kernels(self) -> None:
        """Load the scheme's compiled routines before any task is timed, or a worker says that it is ready."""
        if self._scheme.uniforms:
            kernels.load()

    def seed_info(self) -> tuple[bool, Sequence[int] | None]:
        """Return whether each replication gets an integer seed, and the user's own seeds if there are any."""
        return self.model.signature.seeded and not self.model.vectorized, self._seeds

    def indivisible_block(self, setting: ReplicationSetting, index: int) -> tuple[int, int]:
        return self.model.block_bounds(index)

    def dependence_warning(self, names: Names, first_rows: Array) -> str | None:
        return independence.dependence_warning(self.model, self._scheme, names, first_rows)

    def rows(self, row_range: RowRange[ReplicationSetting], guard: Guard) -> Rows:
        """Make the replications. The rows that complete a Sobol pilot also carry its normal draws."""
        if row_range.start == 0 and self.model.undefined.names:
            # These rows depend on what the model's reader learns from several calls, so they are one record.
            key = key_of("first rows", self.model.scenario, row_range.seed, row_range.stop)
            rows = recording.as_one_call(key, 0, partial(self._first_rows, row_range, guard))
        else:
            rows = self._evaluate(row_range, guard)
        has_pilot = self._scheme.error_units is ErrorUnits.INTERLEAVED_RANDOMIZATIONS
        completes_pilot = row_range.stop == PILOT_ROWS == row_range.start + rows.data.shape[1]
        if has_pilot and completes_pilot and PILOT_ROWS - 1 not in guard.crashing_indices:
            rows.for_revision = self._pilot_normals(row_range, guard)
        return rows

    def _evaluate(self, row_range: RowRange[ReplicationSetting], guard: Guard) -> Rows:
        """Call the model for these rows, on the streams of their indices or on the user's seeds."""
        seed, start, stop = row_range.seed, row_range.start, row_range.stop
        if self._seeds is None:
            points, names = self._points(row_range), row_range.names
            calls = Calls(
                Streams(seed), range(start, stop), start, points=points, in_fixed_blocks=True, names=names
            )
        elif stop <= len(self._seeds):
            seeds = np.array(self._seeds[start:stop], dtype=np.int64)
            calls = Calls(Streams(seed, indices_are_seeds=True), seeds, start, names=row_range.names)
        else:
            raise InputError(f"There are only {len(self._seeds):,} seeds, so there is no index {stop - 1}.")
        rows = self.model.evaluate(calls, guard)
        rows.traits = rows.traits or self.model.output_traits(rows)  # recorded calls bring their own
        return rows

    def _first_rows(self, row_range: RowRange[ReplicationSetting], guard: Guard) -> Rows:
        """Make the first rows of a run whose outputs may be undefined, and check those outputs' names."""
        rows = self._settle_output_names(self._evaluate(row_range, guard), row_range, guard)
        self._check_undefined(rows)
        return rows

    def _settle_output_names(self, rows: Rows, row_range: RowRange[ReplicationSetting], guard: Guard) -> Rows:
        """Return the run's first rows, which fix the outputs' names, once it is known what each None means.

        An output that has only been None may stand for a whole curve, or for text. A few later replications
        are tried to find out, and if one does, the first rows are made again.
        """
        reader = self.model.reader
        compound_outputs_before = len(reader.compound_outputs)
        stop = min(_MAX_CALLS_TO_FIND_NAMES, len(self._seeds)) if self._seeds else _MAX_CALLS_TO_FIND_NAMES
        for index in range(row_range.stop, stop):
            if self.model.vectorized or not reader.always_none_outputs:
                break
            self._evaluate(row_range._replace(start=index, stop=index + 1), guard)
        if len(reader.compound_outputs) > compound_outputs_before:
            return self._evaluate(row_range, guard)
        return rows

    def _check_undefined(self, rows: Rows) -> None:
        """Reject a name in ``undefined`` that is neither an output in the rows nor one that holds text."""
        names = self.model.undefined.names
        if rows.names and not isinstance(names, bool):
            numeric = [name for name in names if name not in self.model.reader.compound_outputs]
            curves.expand_names(numeric, rows.names, "output in undefined:")

    def _points(self, row_range: RowRange[ReplicationSetting]) -> SchemePoints | None:
        """Return the points behind the model's ``rng``, or None for independent sampling."""
        if self._scheme.uniforms is None:
            return None
        setting = row_range.setting
        purpose = "points after the pilot" if setting.is_after_pilot else "points"
        return SchemePoints(self._scheme, Streams(row_range.seed, purpose), setting.direction, setting.idle)

    def _pilot_normals(self, row_range: RowRange[ReplicationSetting], guard: Guard) -> Array | None:
        """Return the pilot's normal draws, with shape (rows, draws), or None if there are too few to rotate.

        Separate trial calls find which draws are normal. If the run's own rows decided whether there is a
        pilot, that choice could bias the estimates.
        """
        coordinates = self.model.normal_draw_positions(self._scheme, guard.timeout)
        points = self._points(row_range)
        if points is None or len(coordinates) < 2:
            return None
        uniforms = points.uniforms(range(PILOT_ROWS), points.coordinate_slice(0), range(coordinates[-1] + 1))
        return invert_in_place(NORMAL, np.ascontiguousarray(uniforms[:, coordinates]))
