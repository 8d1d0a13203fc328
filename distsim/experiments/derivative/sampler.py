"""The sampler of a ``Derivative`` takes finite differences, and now and then a probe of their bias.

A row holds one difference along each coordinate of theta. A probe takes the difference D at the widths h and
h / 2, with all its calls on the same random numbers. If the bias is b * h ** r, where r is ``bias_order``,
then as in Richardson extrapolation

    b = (D(h) - D(h / 2)) / (h ** r * (1 - 2 ** -r))
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from distsim.engine.stages.sampler import RowRange, Sampler
from distsim.errors import Failure, InputError
from distsim.experiments.derivative.scheme import DifferenceColumns, DifferenceScheme, WidthSchedule
from distsim.experiments.shared import probes
from distsim.models.calls import Calls
from distsim.models.guard import Guard
from distsim.models.model import Model
from distsim.models.outputs import Rows
from distsim.sampling.streams import Streams
from distsim.stats import Array

# The probes' widths shrink like k to minus this power. That is far more slowly than the differences' do, so
# that the bias shows above the noise.
PROBE_POWER = 0.05
# Halving the width leaves a central difference about the same if the mean is smooth, and doubles it across a
# jump. This lies between.
_MAX_GROWTH = 1.5
# A model that takes an integer seed gets other seeds in probes than in differences.
_PROBE_SEED_OFFSET = 2**31


class _BiasProbe(NamedTuple):
    """The results of probes along one coordinate, with an entry for each probe."""

    wide: Array  # the difference at the full width
    narrow: Array  # the difference at half the width
    lower_value: Array  # the model's value at the wide difference's lower end
    bias_coefficient: Array


class _DifferenceEvaluator:
    """An evaluator of the differences in one range of rows, which gathers the model's failures and warnings.

    Its methods take the ``indices`` of some rows. Widths, offsets and ``k``, which numbers the widths from 1,
    have an entry for each of those. A ``purpose`` names a family of random streams.
    """

    def __init__(self, model: Model, scheme: DifferenceScheme, seed: int, guard: Guard) -> None:
        self._model = model
        self._scheme = scheme
        self._seed = seed
        self._guard = guard
        self.failures: dict[int, Failure] = {}  # the first failure of each row, by its index
        self.notes: set[str] = set()

    def fill_differences(
        self, columns: DifferenceColumns, schedule: WidthSchedule, indices: Array, k: Array, shrinkage: Array
    ) -> None:
        """Write a difference into every row of the main stage, and a probe into the few that are due one.

        ``shrinkage`` is each row's width over the first width.
        """
        probe_numbers = probes.between(int(indices[0]), int(indices[-1]) + 1)  # These count rows from 1.
        probed = probe_numbers - 1 - indices[0]
        for j, first_width in enumerate(schedule.first):
            columns.difference[j] = self._difference(indices, j, first_width * shrinkage)
            if len(probed):
                probe_widths = first_width * k[probed] ** -PROBE_POWER
                probe = self._probe("probe", indices[probed], j, probe_widths)
                columns.bias_coefficient[j, probed] = probe.bias_coefficient
                columns.excess_growth[j, probed] = probe.narrow - _MAX_GROWTH * probe.wide
        columns.is_probe[probed] = 1.0
        columns.cost[:] = 2 * len(schedule.first)
        columns.cost[probed] += self._scheme.probe_calls

    def fill_pilot(self, columns: DifferenceColumns, schedule: WidthSchedule, indices: Array) -> None:
        """Write a probe at the trial width into every row of the pilot."""
        for j, trial_width in enumerate(schedule.first):
            probe = self._probe("pilot", indices, j, np.full(len(indices), trial_width))
            columns.bias_coefficient[j] = probe.bias_coefficient
            if self._scheme.has_common_numbers:
                columns.difference[j], columns.narrow_difference[j] = probe.wide, probe.narrow
            else:  # A probe's differences have common numbers, so they would understate the noise.
                columns.model_value[j] = probe.lower_value
        columns.is_probe[:] = 1.0
        columns.cost[:] = self._scheme.probe_calls

    def _difference(self, indices: Array, coordinate: int, widths: Array) -> Array:
        """Return each row's finite difference."""
        scheme = self._scheme
        lower_stream = 0 if scheme.has_common_numbers else 1
        lower = self._model_values("model", indices, coordinate, widths * scheme.lower_end, lower_stream)
        upper = self._model_values("model", indices, coordinate, widths)
        return np.asarray((upper - lower) / (scheme.length * widths))

    def _probe(self, purpose: str, indices: Array, coordinate: int, widths: Array) -> _BiasProbe:
        """Return a probe for each row, on the random streams of this ``purpose``."""
        scheme = self._scheme
        upper = self._model_values(purpose, indices, coordinate, widths)
        half_upper = self._model_values(purpose, indices, coordinate, widths / 2)
        lower = half_lower = self._model_values(purpose, indices, coordinate, widths * scheme.lower_end)
        if scheme.lower_end:  # Two forward differences share their lower end, and central ones do not.
            half_lower = self._model_values(purpose, indices, coordinate, widths * scheme.lower_end / 2)
        lengths = scheme.length * widths
        wide = (upper - lower) / lengths
        narrow = (half_upper - half_lower) / (lengths / 2)
        coefficient = (wide - narrow) / (widths**scheme.bias_order * (1 - 0.5**scheme.bias_order))
        return _BiasProbe(wide, narrow, lower, coefficient)

    def _model_values(
        self, purpose: str, indices: Array, coordinate: int, offsets: Array, stream: int = 0
    ) -> Array:
        """Return the model's value with the coordinate moved by each offset, or NaN where the call failed.

        Each row has the random streams 0 and 1, so that a difference's ends can be independent.
        """
        theta = np.empty((len(indices), len(self._scheme.at)))
        if not self._scheme.is_scalar:
            theta[:] = self._scheme.at
        np.add(self._scheme.at[coordinate], offsets, out=theta[:, coordinate])
        streams = Streams(self._seed, purpose, 0 if purpose == "model" else _PROBE_SEED_OFFSET)
        arguments = theta[:, 0] if self._scheme.is_scalar else theta
        calls = Calls(streams, 2 * indices + stream, 0, [arguments])
        rows = self._model.evaluate(calls, self._guard_by_position(indices))
        if rows.input_error or len(rows.data) > 1:
            label = self._model.signature.label
            raise InputError(rows.input_error or f"{label} must return one number for Derivative.")
        self.notes |= rows.notes
        for failure in rows.failures:
            index = int(indices[failure.index])
            point = theta[failure.index].squeeze().tolist()
            message = f"{failure.error} at theta={point}. If that is out of range, give a smaller width"
            self.failures.setdefault(index, Failure(index, message, failure.traceback))
        if rows.data.shape == (1, len(indices)):
            return np.asarray(rows.data[0])
        values = np.full(len(indices), np.nan)
        if len(rows.data):
            values[: rows.data.shape[1]] = rows.data[0]
        return values

    def _guard_by_position(self, indices: Array) -> Guard:
        """Return the guard with the rows that are known to crash renumbered by their place in ``indices``."""
        by_index = self._guard.crashing_indices
        if not by_index:
            return self._guard
        by_position = {i: by_index[index] for i, index in enumerate(indices.tolist()) if index in by_index}
        return replace(self._guard, crashing_indices=by_position)


class DifferenceSampler(Sampler[WidthSchedule]):
    """The sampler of finite differences. Row i takes the k-th width, where k = i // chains + 1."""

    def __init__(self, model: Model, scheme: DifferenceScheme) -> None:
        super().__init__(model)
        self.model = model
        self.scheme = scheme

    def rows(self, row_range: RowRange[WidthSchedule], guard: Guard) -> Rows:
        """Return the range's rows. A row fails if any of its calls does."""
        scheme, schedule = self.scheme, row_range.setting
        indices = np.arange(row_range.start, row_range.stop)
        k = indices // scheme.chains + 1.0
        shrinkage = k**-schedule.power
        evaluator = _DifferenceEvaluator(self.model, scheme, row_range.seed, guard)
        data = np.zeros((DifferenceColumns.size(len(scheme.at)), len(indices)))
        columns = DifferenceColumns.view(data)
        if schedule.is_pilot:
            evaluator.fill_pilot(columns, schedule, indices)
        else:
            evaluator.fill_differences(columns, schedule, indices, k, shrinkage)
        columns.relative_bias[:] = k ** (-schedule.power * scheme.bias_order)

        failures = [evaluator.failures[index] for index in sorted(evaluator.failures)]
        if failures and not guard.skip:  # The rows end at the first failure.
            failures = failures[:1]
            data = data[:, : failures[0].index - row_range.start]
        else:
            data[:, [failure.index - row_range.start for failure in failures]] = np.nan
        observations = dict(zip(scheme.names, columns.difference, strict=True))
        observations["width"] = schedule.first[0] * shrinkage
        return Rows(scheme.row_names, data, failures, evaluator.notes, kept=observations)
