"""This module calls a model for rows that each need several calls, and keeps track of their failures.

A row is one sampling unit, such as an outer point of a nested simulation. The model reports failures by call,
but the engine counts and reports them by row, so each failed call is charged to its row.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np

from distsim.errors import Failure
from distsim.models import table_keys
from distsim.models.calls import Calls
from distsim.models.guard import Guard
from distsim.models.model import Model
from distsim.models.outputs import Names, Rows, conform_to_names
from distsim.stats import Array, Columns

_MAX_DESCRIPTION_LENGTH = 400  # characters of a failed call's inputs, so that a message stays readable


class RowCalls:
    """The calls for the ``requested`` rows of one task, which may be made in any number of batches.

    The task's rows end at the first one that has a failed call, unless ``guard`` says to skip failures. They
    always end at the first one whose call reveals an input error, such as outputs of the wrong shape.
    """

    def __init__(self, model: Model, requested: range, names: Names | None, guard: Guard) -> None:
        self._model = model
        self._requested = requested
        self._guard = guard
        self.names = names  # of the model's outputs; None until a call has returned them
        self.end = requested.stop  # the index of the first row that will not be returned
        self._failures: dict[int, list[Failure]] = {}  # by row
        self._notes: set[str] = set()  # warnings from the model
        self._input_error: str | None = None
        self._axes: Mapping[str, str] = {}  # the label of each curve's axis
        self._first_tables: dict[int, Columns] = {}  # see Rows

    def evaluate(self, calls: Calls, row_of_call: Array, describe: Callable[[int], str]) -> Array:
        """Make a batch of calls, and return an array of shape (outputs, calls).

        It has NaN for a call that failed or was not reached. ``describe`` takes a call's position in the
        batch, and returns its inputs as text for the message of a failure.
        """
        batch = conform_to_names(self._call_model(calls), self.names)
        self.names = self.names or batch.names
        self._axes = batch.axes
        self._notes |= batch.notes
        # A vectorized call that raises does not say for which of its inputs.
        are_inputs_known = batch.names is not None or not self._model.vectorized
        for failure in batch.failures:
            call = failure.index - calls.start
            row = int(row_of_call[call])
            if self._requested.start <= row < self.end:
                inputs = f" ({describe(call)})" if are_inputs_known else ""
                self.fail(replace(failure, index=row, error=failure.error + inputs))
        calls_done = batch.data.shape[1]
        if batch.input_error:
            first_incomplete_row = int(row_of_call[calls_done:].min())
            if first_incomplete_row < self.end:
                self._end_at(max(first_incomplete_row, self._requested.start))
                self._input_error = batch.input_error
        data = np.full((len(self.names or ()), len(row_of_call)), np.nan)
        if batch.names and batch.data.size:
            data[:, :calls_done] = batch.data
            if self._requested.start < table_keys.MAX_CALLS:
                self._keep_first_tables(batch.names, data, row_of_call)
        return data

    def _keep_first_tables(self, names: Names, data: Array, row_of_call: Array) -> None:
        """Keep the tables that the first call of each early row returned, for the check of their keys."""
        count = table_keys.calls_to_examine(names)
        if count <= self._requested.start:
            return
        rows, first_calls = np.unique(row_of_call, return_index=True)
        for row, call in zip(rows[:count].tolist(), first_calls.tolist(), strict=False):
            if row < count and row not in self._first_tables and not np.isnan(data[0, call]):
                self._first_tables[row] = table_keys.table_cells(names, data[:, [call]])

    def _call_model(self, calls: Calls) -> Rows:
        return self._model.evaluate(calls, self._guard)

    def fail(self, failure: Failure) -> None:
        """Record a failure of the row ``failure.index``, and end there unless failures are skipped."""
        if self._requested.start <= failure.index < self.end:
            if not self._guard.skip:
                self._end_at(failure.index)
            self._failures.setdefault(failure.index, []).append(failure)

    def _end_at(self, end: int) -> None:
        """End the rows before this one, and forget whatever went wrong from there on."""
        self.end = end
        self._input_error = None
        self._failures = {row: failures for row, failures in self._failures.items() if row < end}

    def _rows(self, names: Names | None, data: Array) -> Rows:
        """Return ``data`` as rows, with the failures, the warnings and any input error of the calls."""
        failures = [failure for row in sorted(self._failures) for failure in self._failures[row]]
        return Rows(names, data, failures, self._notes, self._input_error, first_tables=self._first_tables)


def describe_inputs(inputs: Columns, call: int) -> str:
    """Return the inputs of one call as text, such as ``rate=0.5, cost=100.0``."""
    text = ", ".join(f"{name}={column[call].tolist()}" for name, column in inputs.items())
    return text if len(text) <= _MAX_DESCRIPTION_LENGTH else f"{text[:_MAX_DESCRIPTION_LENGTH]}…"
