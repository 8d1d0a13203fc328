"""The calls of a model for rows that each need several, and the bookkeeping of their failures."""

from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np

from distsim.errors import Failure
from distsim.models.calls import Calls
from distsim.models.guard import Guard
from distsim.models.model import Model
from distsim.models.outputs import Names, Rows, conform
from distsim.stats import Array, Columns

_LONGEST_INPUTS = 400  # characters, of the inputs that a message gives for a failed call


class RowCalls:
    """The calls for the ``wanted`` rows of one task, in any number of batches.

    A call that fails is a failure of its row. The rows end at the first that fails, unless failures are
    skipped, and in any case at the first whose call shows bad input.
    """

    def __init__(self, model: Model, wanted: range, names: Names | None, guard: Guard) -> None:
        self._model, self._wanted, self._guard = model, wanted, guard
        self.names = names  # of the model's outputs, once a call has told them
        self.end = wanted.stop
        self._failures: dict[int, list[Failure]] = {}  # by row
        self._notes: set[str] = set()
        self._problem: str | None = None
        self._axes: Mapping[str, str] = {}

    def evaluate(self, calls: Calls, row_of_call: Array, describe: Callable[[int], str]) -> Array:
        """Return the outputs by output and call, with NaN for a call that failed or was not reached.

        ``describe`` gives the inputs of a call, by its place in the batch.
        """
        made = conform(self._evaluate(calls), self.names)
        self.names, self._axes = self.names or made.names, made.axes
        self._notes |= made.notes
        # A vectorized call that raises does not say for which of its inputs.
        is_located = made.names is not None or not self._model.vectorized
        for failure in made.failures:
            call = failure.index - calls.start
            if self._wanted.start <= (row := int(row_of_call[call])) < self.end:
                inputs = f" ({describe(call)})" if is_located else ""
                self.fail(replace(failure, index=row, error=failure.error + inputs))
        done = made.data.shape[1]
        if made.problem and (row := int(row_of_call[done:].min())) < self.end:
            self._end_at(max(row, self._wanted.start))
            self._problem = made.problem
        data = np.full((len(self.names or ()), len(row_of_call)), np.nan)
        if made.names and made.data.size:
            data[:, :done] = made.data
        return data

    def _evaluate(self, calls: Calls) -> Rows:
        return self._model.evaluate(calls, self._guard)

    def fail(self, failure: Failure) -> None:
        """Record a failure of the row that it names."""
        if self._wanted.start <= failure.index < self.end:
            if not self._guard.skip:
                self._end_at(failure.index)
            self._failures.setdefault(failure.index, []).append(failure)

    def _end_at(self, row: int) -> None:
        self.end, self._problem = row, None
        self._failures = {earlier: own for earlier, own in self._failures.items() if earlier < row}

    def _rows(self, names: Names | None, data: Array) -> Rows:
        """Return these rows with the failures, the notes and any bad input that the calls brought."""
        failures = [failure for row in sorted(self._failures) for failure in self._failures[row]]
        return Rows(names, data, failures, self._notes, self._problem)


def describe_inputs(inputs: Columns, call: int) -> str:
    values = ", ".join(f"{name}={column[call].tolist()}" for name, column in inputs.items())
    return values if len(values) <= _LONGEST_INPUTS else f"{values[:_LONGEST_INPUTS]}…"
