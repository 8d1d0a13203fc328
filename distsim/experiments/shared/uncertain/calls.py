"""This module makes the model's calls for a block of rows, each of which needs many calls.

A row is the work for one Sobol point. A sampler asks for several batches of calls, each with the same number
of calls for every row. It reduces the outputs to a few statistics for each row, and ``RoundCalls.rows`` packs
those for the engine, with the failures.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from distsim._types import Params, UserFunction
from distsim.engine.failures import FailureAtInputs
from distsim.errors import Failure, InputError
from distsim.experiments.shared.binding import bind_replications
from distsim.experiments.shared.row_calls import RowCalls, describe_inputs
from distsim.experiments.shared.uncertain.failed_inputs import numeric_entries
from distsim.inputs import curves
from distsim.models.calls import Calls
from distsim.models.guard import Guard
from distsim.models.model import Model
from distsim.models.outputs import Names, Rows
from distsim.sampling.streams import Streams
from distsim.stats import Array, Columns

_SHUFFLE_SEED = 0  # any fixed seed will do: batches share their random numbers only if they share their order


class ChosenOutputs(NamedTuple):
    """A model, and those of its outputs that an experiment analyses."""

    model: Model
    chosen: Names | None  # None for all that the model returns
    option: str  # "outputs" or "of": the keyword to blame if the model lacks an output that was named

    @classmethod
    def bind(
        cls,
        function: UserFunction,
        params: Params,
        vectorized: bool,
        outputs: Sequence[str] | None,
        chosen: Sequence[str] | None = None,
    ) -> "ChosenOutputs":
        """Bind the model. ``outputs`` and ``chosen`` are the user's options ``outputs`` and ``of``."""
        if outputs is None and chosen and not any(map(curves.parse_entry, chosen)):
            # Whole outputs are chosen, so the others need not even be read.
            return cls(bind_replications(function, params, vectorized, chosen), None, "of")
        model = bind_replications(function, params, vectorized, outputs)
        return cls(model, tuple(chosen) if chosen else None, "outputs")

    def select(self, rows: Rows) -> Rows:
        """Return only the chosen outputs of these calls. An unknown name becomes the rows' input error."""
        if rows.input_error:
            rows.input_error = rows.input_error.replace("name in outputs:", f"name in {self.option}:")
        if self.chosen is None or rows.names is None:
            return rows
        try:
            names = curves.expand_names(self.chosen, rows.names, "output in of:")
        except InputError as error:
            return Rows(None, np.empty((0, 0)), input_error=str(error))
        columns = [curves.index_by_name(rows.names)[name] for name in names]
        return replace(rows, names=names, data=rows.data[columns])


class RoundCalls(RowCalls):
    """The calls for one block of a round's rows. Each failed call is reported, even several in one row.

    A vectorized model's blocks are fixed by index, so the rows that are ``evaluated`` may begin sooner and
    end later than those that are ``requested``.
    """

    def __init__(
        self, chosen: ChosenOutputs, evaluated: range, requested: range, names: Names | None, guard: Guard
    ) -> None:
        super().__init__(chosen.model, requested, names, guard)
        self._chosen = chosen
        self._is_vectorized = chosen.model.vectorized
        # A vectorized batch goes on past a failure, since its calls need not be in the order of the rows.
        self._call_guard = Guard(guard.skip or self._is_vectorized, guard.timeout)
        self.indices = np.arange(evaluated.start, evaluated.stop)  # of the rows, within the round
        self._first_calls: tuple[Columns, Array] | None = None  # each row's first inputs and outputs
        # A row that is known to crash its worker fails without a call, and so does its vectorized block.
        self._is_safe = np.ones(len(evaluated), dtype=bool)
        for crashing_row, reason in guard.crashing_indices.items():
            if crashing_row in evaluated:
                lost_rows = evaluated if self._is_vectorized else [crashing_row]
                for row in lost_rows:
                    self._is_safe[row - evaluated.start] = False
                    self.fail(Failure(row, reason))

    def run_batch(
        self, streams: Streams, stream_indices: Array, inputs: Columns, shuffle: bool = False
    ) -> Array:
        """Make a batch of calls, and return an array of shape (outputs, rows, calls), with NaN for a failure.

        ``stream_indices`` has shape (rows, calls), and each column of ``inputs`` is in that order, flattened.
        With ``shuffle``, a vectorized model gets the calls in another order, which only their number decides.
        Until a call has returned the names of the outputs, the result has one output.
        """
        calls_per_row = stream_indices.shape[1]
        is_row_due = self._is_safe if self._is_vectorized else self._is_safe & (self.indices < self.end)
        due_calls = np.flatnonzero(np.repeat(is_row_due, calls_per_row))
        is_shuffled = shuffle and self._is_vectorized
        if is_shuffled:
            due_calls = np.random.default_rng(_SHUFFLE_SEED).permutation(due_calls)
        is_unchanged = is_row_due.all() and not is_shuffled  # if so, nothing needs to be copied
        due_inputs = inputs if is_unchanged else {name: column[due_calls] for name, column in inputs.items()}

        calls = Calls(streams, stream_indices.ravel()[due_calls], named=due_inputs)
        row_of_call = self.indices[due_calls // calls_per_row]
        data = self.evaluate(calls, row_of_call, partial(describe_inputs, due_inputs))
        if not (is_unchanged and self.names):
            in_order = np.full((max(len(data), 1), stream_indices.size), np.nan)
            in_order[: len(data), due_calls] = data
            data = in_order
        if self._first_calls is None:
            first_inputs = {name: column[::calls_per_row] for name, column in inputs.items()}
            self._first_calls = first_inputs, data[:, ::calls_per_row]
        return data.reshape(len(data), *stream_indices.shape)

    def _call_model(self, calls: Calls) -> Rows:
        if not len(calls.indices):
            return Rows(None, np.empty((0, 0)))
        rows = self._chosen.select(self._model.evaluate(calls, self._call_guard))
        # A vectorized call that raises does not say for which of its inputs.
        if rows.failures and (rows.names is not None or not self._is_vectorized):
            failed = [failure.index - calls.start for failure in rows.failures]
            entries = numeric_entries(
                {name: np.asarray(column)[failed] for name, column in calls.named.items()}
            )
            by_call = np.reshape(list(entries.values()), (-1, len(failed))).T.tolist()
            rows.failures = [
                FailureAtInputs(failure.index, failure.error, failure.traceback, tuple(inputs))
                for failure, inputs in zip(rows.failures, by_call, strict=True)
            ]
        return rows

    def rows(self, statistics: Array | None, keep: bool) -> Rows:
        """Return the requested rows of ``statistics``, which has shape (statistics, outputs, evaluated rows).

        A row that lacks any statistic is left out whole. With ``keep``, the rows carry their first calls.
        """
        offset = int(self.indices[0])
        returned = slice(self._requested.start - offset, self.end - offset)
        if statistics is None or self.names is None:
            return self._rows(None, np.empty((0, returned.stop - returned.start)))
        rows = self._rows(self.names, statistics.reshape(-1, len(self.indices))[:, returned].copy())
        rows.data[:, np.isnan(rows.data).any(axis=0)] = np.nan
        if keep:
            rows.kept = {name: column[returned] for name, column in self._observations(self.names).items()}
        return rows

    def _observations(self, names: Names) -> Columns:
        """Return each row's first inputs and outputs. An output named like an input gains an underscore."""
        assert self._first_calls is not None
        inputs, data = self._first_calls
        outputs = zip(names, np.broadcast_to(data, (len(names), len(self.indices))), strict=True)
        return inputs | {f"{name}_" if name in inputs else name: column for name, column in outputs}


def sum_successes(values: Array) -> tuple[Array, Array]:
    """Return the sum and the number of the calls that did not fail, along the last axis."""
    total = np.ascontiguousarray(values).sum(axis=-1)
    if not np.isnan(total).any():
        return total, np.full(total.shape, values.shape[-1])
    succeeded = ~np.isnan(values)
    total = np.ascontiguousarray(np.where(succeeded, values, 0.0)).sum(axis=-1)
    return total, succeeded.sum(axis=-1)


def mean_or_nan(total: Array, count: Array) -> Array:
    """Return ``total / count``, with NaN where the count is 0."""
    return np.asarray(total / np.where(count, count, np.nan))


def average_successes(values: Array) -> Array:
    """Return the mean of the calls that did not fail, along the last axis, or NaN where all failed."""
    return mean_or_nan(*sum_successes(values))
