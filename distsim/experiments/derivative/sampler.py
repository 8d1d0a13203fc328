"""A row is one finite difference along each coordinate, and now and then a probe of its bias."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from distsim.engine.stages.sampler import Sampler, Span
from distsim.errors import Failure, InputError
from distsim.experiments.derivative.scheme import RowParts, Scheme, Widths
from distsim.experiments.shared import probes
from distsim.models.calls import Calls
from distsim.models.guard import Guard
from distsim.models.model import Model
from distsim.models.outputs import Rows
from distsim.sampling.streams import Streams
from distsim.stats import Array

_PROBE_POWER = 0.05  # probes narrow far more slowly than differences, so that the bias shows above the noise
_OTHER_SEEDS = 2**31  # keeps a seeded model's seeds in probes apart from those in differences


class _Probe(NamedTuple):
    wide: Array
    narrow: Array
    lowest: Array  # the model's value at the wide difference's lower end
    bias_coefficient: Array


class _Evaluator:
    """Calls the model for some rows of one span, and gathers their failures and notes."""

    def __init__(self, model: Model, scheme: Scheme, seed: int, guard: Guard) -> None:
        self._model, self._scheme, self._seed, self._guard = model, scheme, seed, guard
        self.failures: dict[int, Failure] = {}  # the first of each row
        self.notes: set[str] = set()

    def difference(self, index: Array, j: int, width: Array) -> Array:
        scheme = self._scheme
        lower = self._values("model", index, j, width * scheme.lower_end, stream=0 if scheme.common else 1)
        return np.asarray((self._values("model", index, j, width) - lower) / (scheme.length * width))

    def probe(self, purpose: str, index: Array, j: int, width: Array) -> _Probe:
        order, lower_end, length = self._scheme.order, self._scheme.lower_end, self._scheme.length * width
        up, half_up, down = (self._values(purpose, index, j, width * share) for share in (1, 0.5, lower_end))
        half_down = self._values(purpose, index, j, width * lower_end / 2) if lower_end else down
        wide, narrow = (up - down) / length, (half_up - half_down) / (length / 2)
        return _Probe(wide, narrow, down, (wide - narrow) / (width**order * (1 - 0.5**order)))

    def _values(self, purpose: str, index: Array, j: int, steps: Array, stream: int = 0) -> Array:
        """With coordinate j moved by ``steps``; NaN for a failure. Each row has the streams 0 and 1."""
        theta = np.tile(self._scheme.at, (len(index), 1))
        theta[:, j] += steps
        streams = Streams(self._seed, purpose, 0 if purpose == "model" else _OTHER_SEEDS)
        calls = Calls(streams, 2 * index + stream, 0, [theta[:, 0] if self._scheme.is_scalar else theta])
        rows = self._model.evaluate(calls, self._guard_for(index))
        if rows.problem or len(rows.data) > 1:
            label = self._model.signature.label
            raise InputError(rows.problem or f"{label} must return one number for Derivative.")
        self.notes |= rows.notes
        for failure in rows.failures:
            at, where = int(index[failure.index]), theta[failure.index].squeeze().tolist()
            why = f"{failure.error} at theta={where}. If that is out of range, give a smaller width"
            self.failures.setdefault(at, Failure(at, why, failure.traceback))
        values = np.full(len(index), np.nan)
        if len(rows.data):
            values[: rows.data.shape[1]] = rows.data[0]
        return values

    def _guard_for(self, index: Array) -> Guard:
        """The calls are numbered from 0, and doomed rows by their index."""
        if not (doomed := self._guard.doomed):
            return self._guard
        return replace(
            self._guard, doomed={i: doomed[at] for i, at in enumerate(index.tolist()) if at in doomed}
        )


class DifferenceSampler(Sampler[Widths]):
    def __init__(self, model: Model, scheme: Scheme) -> None:
        super().__init__(model)
        self.model, self.scheme = model, scheme

    def rows(self, span: Span[Widths], guard: Guard) -> Rows:
        scheme, widths, index = self.scheme, span.setting, np.arange(span.start, span.stop)
        k = index // scheme.chains + 1
        evaluator = _Evaluator(self.model, scheme, span.seed, guard)
        data = np.zeros((RowParts.size(len(scheme.at)), len(index)))
        parts = RowParts.of(data)
        if widths.is_pilot:
            self._fill_pilot(parts, evaluator, widths, index)
        else:
            self._fill_differences(parts, evaluator, widths, index, k)
        parts.shrinkage[:] = k ** (-widths.power * scheme.order)
        parts.cost[:] += scheme.probe_calls * parts.is_probe
        failures = [evaluator.failures[at] for at in sorted(evaluator.failures)]
        if failures and not guard.skip:
            failures, data = failures[:1], data[:, : failures[0].index - span.start]
        else:
            data[:, [failure.index - span.start for failure in failures]] = np.nan
        kept = dict(zip(scheme.names, parts.difference, strict=True))
        kept["width"] = widths.first[0] * k**-widths.power
        return Rows(scheme.row_names, data, failures, evaluator.notes, kept=kept)

    def _fill_differences(
        self, parts: RowParts, evaluator: _Evaluator, widths: Widths, index: Array, k: Array
    ) -> None:
        probed = np.flatnonzero(np.isin(index + 1, probes.between(int(index[0]), int(index[-1]) + 1)))
        for j, first in enumerate(widths.first):
            parts.difference[j] = evaluator.difference(index, j, first * k**-widths.power)
            if len(probed):
                probe = evaluator.probe("probe", index[probed], j, first * k[probed] ** -_PROBE_POWER)
                parts.bias_coefficient[j, probed] = probe.bias_coefficient
        parts.is_probe[probed] = 1.0
        parts.cost[:] = 2 * len(widths.first)

    def _fill_pilot(self, parts: RowParts, evaluator: _Evaluator, widths: Widths, index: Array) -> None:
        for j, first in enumerate(widths.first):
            probe = evaluator.probe("pilot", index, j, np.full(len(index), first))
            parts.bias_coefficient[j] = probe.bias_coefficient
            if self.scheme.common:
                parts.difference[j], parts.narrow_difference[j] = probe.wide, probe.narrow
            else:
                parts.value[j] = probe.lowest
        parts.is_probe[:] = 1.0
