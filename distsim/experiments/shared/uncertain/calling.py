"""The many calls that some rows need, made in batches, and the failures among them."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from distsim.engine.runner import Columns
from distsim.engine.stages.sampler import conform
from distsim.errors import Failure, InputError
from distsim.experiments.shared.binding import bind
from distsim.inputs import curves
from distsim.models.calls import Calls
from distsim.models.guard import Guard
from distsim.models.model import Model
from distsim.models.outputs import Names, Rows
from distsim.sampling.streams import Streams
from distsim.stats import Array

_LONGEST_PLACE = 400  # characters, of the inputs at which a call failed
_SHUFFLE_SEED = 0  # any will do, but points share their noise only if they share their order


class Caller(NamedTuple):
    model: Model
    is_vectorized: bool
    chosen: Names | None  # among its outputs
    option: str  # that the model's outputs were named in

    @classmethod
    def of(
        cls,
        function: Callable[..., Any],
        params: Mapping[str, Any],
        vectorized: bool,
        outputs: Sequence[str] | None,
        chosen: Sequence[str] | None = None,
    ) -> "Caller":
        """The model's other outputs are not even read, unless an entry of a curve is chosen."""
        option = "outputs"
        if outputs is None and chosen and not any(map(curves.entry, chosen)):
            outputs, chosen, option = chosen, None, "of"
        model = bind(function, params, ("rng", "size") if vectorized else ("rng",), outputs)
        return cls(model, vectorized, tuple(chosen) if chosen else None, option)

    def rows(self, streams: Streams, indices: Array, inputs: Columns, guard: Guard) -> Rows:
        """Its failures are numbered among these calls. A vectorized call goes on past them."""
        if not self.is_vectorized:
            return self._only_chosen(self.model.rows(Calls(streams, indices, named=inputs), guard))
        first = int(indices[0])
        with self.model.watching() as notes:
            made = self.model.block(
                streams, first, len(indices), replace(guard, skip=True), first, named=inputs
            )
        made.notes |= notes
        made.failures = [replace(failure, index=failure.index - first) for failure in made.failures]
        return self._only_chosen(made)

    def _only_chosen(self, made: Rows) -> Rows:
        made.problem = made.problem and made.problem.replace("name in outputs:", f"name in {self.option}:")
        if self.chosen is None or made.names is None:
            return made
        try:
            names = curves.expand(self.chosen, made.names, "output in of:")
        except InputError as error:
            return Rows(None, np.empty((0, 0)), problem=str(error))
        return replace(made, names=names, data=made.data[[curves.places(made.names)[name] for name in names]])


class RowCalls:
    """The ``wanted`` rows end at the first failure, unless failures are skipped.

    A vectorized model's blocks are fixed by index, so the rows that are ``made`` may begin sooner and end
    later.
    """

    def __init__(self, caller: Caller, made: range, wanted: range, names: Names | None, guard: Guard) -> None:
        self._caller, self._is_vectorized, self._guard = caller, caller.is_vectorized, guard
        self.indices, self._wanted = np.arange(made.start, made.stop), wanted
        self._found = Rows(names, np.empty((0, 0)))
        self._end = wanted.stop
        self._first_calls: tuple[Columns, Array] | None = None
        self._is_live = np.ones(len(made), dtype=bool)  # whether a row's calls are still made
        for row, why in guard.doomed.items():
            for lost in (made if self._is_vectorized else [row]) if row in made else ():
                self._is_live[lost - made.start] = False
                self._fail(Failure(lost, why))

    @property
    def names(self) -> Names | None:
        return self._found.names

    def outputs(self, streams: Streams, indices: Array, inputs: Columns, shuffle: bool = False) -> Array:
        """By output, row and call, with NaN for a failure. Until a call has told the names, there is one.

        ``indices`` has each call's stream, by row and call, and ``inputs`` follow it in that order.
        With ``shuffle``, a vectorized model gets the calls in another order, which only their number decides.
        """
        each = indices.shape[1]
        is_due = self._is_live if self._is_vectorized else self._is_live & (self.indices < self._end)
        calls = np.flatnonzero(np.repeat(is_due, each))
        if shuffle := shuffle and self._is_vectorized:
            calls = np.random.default_rng(_SHUFFLE_SEED).permutation(calls)
        is_as_given = is_due.all() and not shuffle
        given = inputs if is_as_given else {name: column[calls] for name, column in inputs.items()}
        made = self._call(streams, indices.ravel()[calls], given)
        self._take(made, self.indices[calls // each], given)
        data = np.full((len(self.names) if self.names else 1, indices.size), np.nan)
        if made.names and made.data.size:
            data[:, calls[: made.data.shape[1]]] = made.data
        if self._first_calls is None:
            self._first_calls = {name: column[::each] for name, column in inputs.items()}, data[:, ::each]
        return data.reshape(len(data), *indices.shape)

    def _call(self, streams: Streams, indices: Array, inputs: Columns) -> Rows:
        if not len(indices):
            return Rows(None, np.empty((0, 0)))
        return conform(
            self._caller.rows(streams, indices, inputs, replace(self._guard, doomed={})), self.names
        )

    def _take(self, made: Rows, row_of_call: Array, inputs: Columns) -> None:
        found = self._found
        found.names, found.notes = found.names or made.names, found.notes | made.notes
        for failure in made.failures:
            if self._wanted.start <= (row := int(row_of_call[failure.index])) < self._end:
                # A vectorized call that raises does not say for which of its inputs.
                place = _place(inputs, failure.index) if made.names or not self._is_vectorized else ""
                self._fail(replace(failure, index=row, error=failure.error + place))
        if made.problem and (row := int(row_of_call[made.data.shape[1] :].min())) < self._end:
            self._end_at(max(row, self._wanted.start))
            found.problem = made.problem

    def _fail(self, failure: Failure) -> None:
        if self._wanted.start <= failure.index < self._end:
            if not self._guard.skip:
                self._end_at(failure.index)
            self._found.failures.append(failure)

    def _end_at(self, row: int) -> None:
        self._end, self._found.problem = row, None
        self._found.failures = [failure for failure in self._found.failures if failure.index < row]

    def rows(self, layers: Array | None, keep: bool) -> Rows:
        """``layers`` is by layer, output and row. A row that lacks any of them is left out whole."""
        start = int(self.indices[0])
        own = slice(self._wanted.start - start, self._end - start)
        rows = replace(self._found, failures=sorted(self._found.failures, key=lambda failure: failure.index))
        if layers is None or self.names is None:
            return replace(rows, names=None, data=np.empty((0, own.stop - own.start)))
        rows.data = layers.reshape(-1, len(self.indices))[:, own].copy()
        rows.data[:, np.isnan(rows.data).any(axis=0)] = np.nan
        if keep:
            rows.kept = {name: column[own] for name, column in self._kept(self.names).items()}
        return rows

    def _kept(self, names: Names) -> Columns:
        """The inputs and outputs of each row's first call. A name that is taken gains an underscore."""
        assert self._first_calls is not None
        inputs, data = self._first_calls
        outputs = zip(names, np.broadcast_to(data, (len(names), len(self.indices))), strict=True)
        return inputs | {f"{name}_" if name in inputs else name: column for name, column in outputs}


def _place(inputs: Columns, call: int) -> str:
    values = ", ".join(f"{name}={column[call].tolist()}" for name, column in inputs.items())
    return f" ({values[:_LONGEST_PLACE]}{'…' * (len(values) > _LONGEST_PLACE)})"


def totals(values: Array) -> tuple[Array, Array]:
    """Along the last axis, of the calls that did not fail: their sum, and their number."""
    is_good = ~np.isnan(values)
    return np.ascontiguousarray(np.where(is_good, values, 0.0)).sum(axis=-1), is_good.sum(axis=-1)


def quotients(total: Array, count: Array) -> Array:
    return np.asarray(total / np.where(count, count, np.nan))


def means(values: Array) -> Array:
    return quotients(*totals(values))
