"""The many calls that each row of a round needs, made in batches."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from distsim.errors import Failure, InputError
from distsim.experiments.shared.binding import bind_replications
from distsim.experiments.shared.row_calls import RowCalls, describe_inputs
from distsim.inputs import curves
from distsim.models.calls import Calls
from distsim.models.guard import Guard
from distsim.models.model import Model
from distsim.models.outputs import Names, Rows
from distsim.sampling.streams import Streams
from distsim.stats import Array, Columns

_SHUFFLE_SEED = 0  # any will do, but points share their noise only if they share their order


class ChosenOutputs(NamedTuple):
    """A model, and the outputs of it that an experiment is about."""

    model: Model
    chosen: Names | None  # None for all that the model gives
    option: str  # in which the user named them

    @classmethod
    def of(
        cls,
        function: Callable[..., Any],
        params: Mapping[str, Any],
        vectorized: bool,
        outputs: Sequence[str] | None,
        chosen: Sequence[str] | None = None,
    ) -> "ChosenOutputs":
        """Bind the model. Its other outputs are not even read, unless an entry of a curve is chosen."""
        option = "outputs"
        if outputs is None and chosen and not any(map(curves.entry, chosen)):
            outputs, chosen, option = chosen, None, "of"
        model = bind_replications(function, params, vectorized, outputs)
        return cls(model, tuple(chosen) if chosen else None, option)

    def select(self, made: Rows) -> Rows:
        made.problem = made.problem and made.problem.replace("name in outputs:", f"name in {self.option}:")
        if self.chosen is None or made.names is None:
            return made
        try:
            names = curves.expand(self.chosen, made.names, "output in of:")
        except InputError as error:
            return Rows(None, np.empty((0, 0)), problem=str(error))
        return replace(made, names=names, data=made.data[[curves.places(made.names)[name] for name in names]])


class RoundCalls(RowCalls):
    """The calls for some rows of a round. Each call that fails is a failure of its own.

    A vectorized model's blocks are fixed by index, so the rows that are ``made`` may begin sooner and end
    later than those that are ``wanted``.
    """

    def __init__(
        self, outputs: ChosenOutputs, made: range, wanted: range, names: Names | None, guard: Guard
    ) -> None:
        super().__init__(outputs.model, wanted, names, guard)
        self._outputs, self._is_vectorized = outputs, outputs.model.vectorized
        # A vectorized call goes on past a failure, since its rows are not in the order of its replications.
        self._guard_of_calls = Guard(guard.skip or self._is_vectorized, guard.timeout)
        self.indices = np.arange(made.start, made.stop)
        self._first_calls: tuple[Columns, Array] | None = None
        self._is_live = np.ones(len(made), dtype=bool)  # whether a row's calls are still made
        for row, why in guard.doomed.items():
            if row in made:
                for lost in made if self._is_vectorized else [row]:
                    self._is_live[lost - made.start] = False
                    self.fail(Failure(lost, why))

    def outputs(self, streams: Streams, indices: Array, inputs: Columns, shuffle: bool = False) -> Array:
        """Return the outputs by output, row and call, with NaN for a failure.

        ``indices`` has each call's stream, by row and call, and ``inputs`` follow it in that order.
        With ``shuffle``, a vectorized model gets the calls in another order, which only their number decides.
        Until a call has told the names of the outputs, there is one.
        """
        per_row = indices.shape[1]
        is_due = self._is_live if self._is_vectorized else self._is_live & (self.indices < self.end)
        due, shuffle = np.flatnonzero(np.repeat(is_due, per_row)), shuffle and self._is_vectorized
        if shuffle:
            due = np.random.default_rng(_SHUFFLE_SEED).permutation(due)
        is_as_given = is_due.all() and not shuffle
        given = inputs if is_as_given else {name: column[due] for name, column in inputs.items()}
        calls = Calls(streams, indices.ravel()[due], named=given)
        data = self.evaluate(calls, self.indices[due // per_row], partial(describe_inputs, given))
        if not (is_as_given and self.names):
            every = np.full((max(len(data), 1), indices.size), np.nan)
            every[: len(data), due] = data
            data = every
        if self._first_calls is None:
            self._first_calls = (
                {name: column[::per_row] for name, column in inputs.items()},
                data[:, ::per_row],
            )
        return data.reshape(len(data), *indices.shape)

    def _evaluate(self, calls: Calls) -> Rows:
        if not len(calls.indices):
            return Rows(None, np.empty((0, 0)))
        return self._outputs.select(self._model.evaluate(calls, self._guard_of_calls))

    def rows(self, layers: Array | None, keep: bool) -> Rows:
        """Return the wanted rows of ``layers``, which is by layer, output and row.

        A row that lacks any figure is left out whole.
        """
        start = int(self.indices[0])
        own = slice(self._wanted.start - start, self.end - start)
        if layers is None or self.names is None:
            return self._rows(None, np.empty((0, own.stop - own.start)))
        rows = self._rows(self.names, layers.reshape(-1, len(self.indices))[:, own].copy())
        rows.data[:, np.isnan(rows.data).any(axis=0)] = np.nan
        if keep:
            rows.kept = {name: column[own] for name, column in self._kept(self.names).items()}
        return rows

    def _kept(self, names: Names) -> Columns:
        """Return the inputs and outputs of each row's first call. A taken name gains an underscore."""
        assert self._first_calls is not None
        inputs, data = self._first_calls
        outputs = zip(names, np.broadcast_to(data, (len(names), len(self.indices))), strict=True)
        return inputs | {f"{name}_" if name in inputs else name: column for name, column in outputs}


def totals(values: Array) -> tuple[Array, Array]:
    """Return the sum and the number of the calls that did not fail, along the last axis."""
    is_good = ~np.isnan(values)
    return np.ascontiguousarray(np.where(is_good, values, 0.0)).sum(axis=-1), is_good.sum(axis=-1)


def quotients(total: Array, count: Array) -> Array:
    return np.asarray(total / np.where(count, count, np.nan))


def means(values: Array) -> Array:
    return quotients(*totals(values))
