"""Hold the outputs of a batch of calls as a table of floats, and decide which calls count as failures.

A *row* is the outputs of one call or other sampling unit. ``Rows.data`` holds the rows transposed, so that
each output is contiguous. NaN there marks a failed call, and infinity (``UNDEFINED``) an output that the user
allows to have no value. A *curve* is an output with several numbers, such as a time series. It is stored as
one output for each of its *entries*, with names such as ``infected[3]``.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from distsim.errors import Failure, InputError
from distsim.inputs import checks, curves
from distsim.stats import Array, Columns
from distsim.stats.moments import UNDEFINED

Names = tuple[str, ...]

_MISSING_OUTPUT_PREFIXES = ("it returned NaN for ", "it returned None for ", "it returned infinity for ")


class UnusableOutput(Exception):
    """The error for a call that has no usable output. It counts as a failure, with no traceback."""


class OutputTraits(NamedTuple):
    """The facts that tell an event that has not been seen from an amount, and from a constant."""

    booleans: Names = ()  # the outputs that the model returns as bools
    is_deterministic: bool = False  # whether the model draws no random numbers


@dataclass
class Rows:
    """The outputs of consecutive calls. A failed call has NaN in every output."""

    names: Names | None  # of the outputs; None while every call has failed
    data: Array  # shape (outputs, calls); it ends before a failure that is not skipped
    failures: list[Failure] = field(default_factory=list)
    notes: set[str] = field(default_factory=set)  # warnings for the result
    # The text of an InputError in the call just after the data. It is raised only if the run gets that far.
    input_error: str | None = None
    kept: dict[str, Array] | None = None  # the columns to store for keep=True, if they differ from the data
    axes: Mapping[str, str] = field(default_factory=dict)  # the name of each curve's index
    for_revision: Array | None = None  # statistics by which the estimator may revise the stage's parameters
    traits: OutputTraits | None = None  # None if the sampler does not report them
    # If a row takes several calls: the tables that the first of them returned, for a stage's first rows.
    first_tables: dict[int, Columns] | None = None

    def columns(self, calls: Array | slice = slice(None)) -> dict[str, Array]:
        """Return these calls' columns as users see them, with NaN where an output is undefined."""
        if self.kept:
            return {name: column[calls] for name, column in self.kept.items()}
        data = self.data[:, calls]
        return dict(zip(self.names or (), np.where(data == UNDEFINED, np.nan, data), strict=False))

    def split(self, count: int, start: int) -> tuple["Rows", "Rows"]:
        """Return the first ``count`` rows, and the rest. ``start`` is the index of the first row."""
        early_failures = [failure for failure in self.failures if failure.index < start + count]
        late_failures = self.failures[len(early_failures) :]
        first = Rows(self.names, self.data[:, :count], early_failures, self.notes, axes=self.axes)
        first.traits, first.first_tables = self.traits, self.first_tables
        rest = replace(self, data=self.data[:, count:], failures=late_failures, notes=set())
        return first, rest


class UndefinedOutputs(NamedTuple):
    """The set of outputs that a call may leave without a value."""

    names: Names | bool = False  # True for all outputs, and False for none
    never: Names = ()  # the exceptions when `names` is True, such as the cost and the controls

    def allows(self, name: str) -> bool:
        """Return whether this output, or a curve or table that it belongs to, is in the set."""
        if isinstance(self.names, bool):
            return self.names and name not in self.never
        enclosing_names = (name[:end] for end, character in enumerate(name) if character in ".[")
        return name in self.names or any(enclosing in self.names for enclosing in enclosing_names)


ALL_DEFINED = UndefinedOutputs()  # every output must have a value in every call


@lru_cache(maxsize=16)
def undefined_positions(undefined: UndefinedOutputs, names: Names) -> tuple[int, ...]:
    """Return the positions in ``names`` of the outputs that may have no value."""
    return tuple(j for j, name in enumerate(names) if undefined.allows(name)) if undefined.names else ()


def is_missing_output(failure: Failure) -> bool:
    """Return whether a call failed because one of its outputs was NaN, None or infinite."""
    return failure.error.startswith(_MISSING_OUTPUT_PREFIXES)


def outputs_changed_error(before: Names, now: Names) -> InputError:
    """Return the error for a model that gave different outputs in two calls."""
    old, new = curves.entries_by_output(before), curves.entries_by_output(now)
    for name in old:
        if name in new and set(old[name]) != set(new[name]):
            return _entries_changed_error(name, old[name], new[name])
    removed = [name for name in old if name not in new]
    added = [name for name in new if name not in old]
    return InputError(
        f"The model's outputs changed from {checks.quoted_list(old)} to {checks.quoted_list(new)}. Return "
        f"the same outputs from every call, with NaN where {checks.quoted_list(removed or added)} has no "
        "number, and name it in `undefined`. Or choose the outputs that every call has, with outputs=[...]."
    )


def _entries_changed_error(name: str, before: Names, now: Names) -> InputError:
    """Return the error for a curve that had different entries in two calls."""
    example = min(set(before) ^ set(now), key=lambda entry: (entry == name, len(entry), entry))
    if len(before) != len(now):
        difference = f"{len(before):,} entries in one call and {len(now):,}"
    else:
        difference = "other entries in one call than"
    return InputError(
        f"The output {name!r} has {difference} in another: only one has {example!r}. Give it the same "
        "entries in every call: pad it with np.pad, reindex a Series, or put event times on a grid. Fill "
        "with the value that it would have had, such as 0 or the last one. Where it has none, fill with NaN "
        f"and give Replications(undefined=[{name!r}]), which averages each entry where it is defined. If its "
        "entries are groups, padding would mix them: index them by their key, or count with np.bincount."
    )


def expand_blank_outputs(rows: Rows, names: Names) -> Rows:
    """Match to the run's ``names`` each output that is blank, which means that it is finite in no row.

    An output that was always None has been read as one number. If other calls have shown it to be a curve, it
    is repeated for each entry. If they have shown it to be text, it is dropped.
    """
    assert rows.names is not None
    blank_names = [
        name
        for name, values in zip(rows.names, rows.data, strict=False)
        if not np.isfinite(values).any() and name not in curves.index_by_name(names)
    ]
    if not blank_names or len(rows.data) != len(rows.names):
        return rows
    positions = {name: j for j, name in enumerate(rows.names) if name not in blank_names}
    for name in blank_names:
        positions |= dict.fromkeys(curves.selected_by(name, names), rows.names.index(name))
    return replace(rows, names=tuple(positions), data=rows.data[list(positions.values())])


def reorder_outputs(expected: Names, names: Names, values: Array | range) -> list[Any]:
    """Put the values of ``names`` in the order of ``expected``. Raise ``InputError`` if the names differ."""
    positions = curves.index_by_name(names)
    if len(names) != len(expected) or not all(name in positions for name in expected):
        raise outputs_changed_error(expected, names)
    return [values[positions[name]] for name in expected]


def conform_to_names(rows: Rows, names: Names | None) -> Rows:
    """Put the outputs in the order of the run's ``names``. If they differ, return no data and an input error.

    The data may have k * len(names) outputs, as k consecutive layers. Each layer is reordered alike.
    """
    if names is None or rows.names is None or rows.names == names:
        return rows
    rows = expand_blank_outputs(rows, names)
    try:
        order = reorder_outputs(names, rows.names or (), range(len(names)))
    except InputError as error:
        return Rows(names, np.empty((0, 0)), input_error=str(error))
    width, count = rows.data.shape
    layers = rows.data.reshape(width // len(names), len(names), count)
    rows.names = names
    rows.data = layers[:, order].reshape(width, count)
    return rows


def concatenate_data(pieces: Sequence[Array], width: int) -> Array:
    """Join the data of consecutive batches into an array of shape (width, calls).

    A batch in which every call failed has no outputs, and is filled with NaN.
    """
    filled = [piece if len(piece) == width else np.full((width, piece.shape[1]), np.nan) for piece in pieces]
    return np.concatenate(filled, axis=1)


def join_batches(batches: Iterable[tuple[Rows, int]], names: Names | None) -> Rows:
    """Join the rows of consecutive batches, each of which comes with the number of rows asked of it.

    A batch that a failure or an input error has cut short is the last that is taken. The outputs are put in
    the order of ``names``, or else in that of the first successful batch.
    """
    joined = Rows(names, np.empty((0, 0)))
    pieces = []
    for batch, wanted_count in batches:
        rows = conform_to_names(batch, joined.names)
        pieces.append(rows.data)
        joined.names = joined.names or rows.names
        joined.notes |= rows.notes
        joined.failures += rows.failures
        joined.axes = rows.axes or joined.axes
        joined.traits = joined.traits or rows.traits
        if rows.data.shape[1] < wanted_count:
            joined.input_error = rows.input_error
            break
    width = len(joined.names or ())
    if len(pieces) == 1 and len(pieces[0]) == width:
        joined.data = np.ascontiguousarray(pieces[0])
    elif pieces:
        joined.data = concatenate_data(pieces, width)
    return joined


def has_ended_badly(rows: Rows, start: int) -> bool:
    """Return whether a failure or an input error has ended the rows, whose first has the index ``start``."""
    return bool(rows.input_error or (rows.failures and rows.failures[-1].index >= start + rows.data.shape[1]))


def fail_non_finite(rows: Rows, start: int, skip: bool, undefined: UndefinedOutputs = ALL_DEFINED) -> Rows:
    """Turn each call with a NaN or infinite output into a failure. NaN in an ``undefined`` output is allowed.

    ``start`` is the first call's index. Unless failures are skipped, the rows end before the first failure.
    """
    usable = np.isfinite(rows.data)
    if np.count_nonzero(usable) == usable.size:
        return rows
    assert rows.names is not None
    if skip:  # the calls that have failed already are NaN, and need no second failure
        usable[:, [failure.index - start for failure in rows.failures]] = True
    if optional := list(undefined_positions(undefined, rows.names)):
        is_undefined = np.isnan(rows.data[optional]) & ~usable[optional]
        rows.data[optional] = np.where(is_undefined, UNDEFINED, rows.data[optional])
        usable[optional] |= is_undefined
    for call in np.flatnonzero(~usable.all(axis=0)).tolist():
        output = int(np.argmin(usable[:, call]))
        bad_value = "NaN" if np.isnan(rows.data[output, call]) else "infinity"
        failure = Failure(start + call, f"it returned {bad_value} for {rows.names[output]!r}")
        if not skip:
            return Rows(rows.names, rows.data[:, :call], [failure], rows.notes)
        rows.failures.append(failure)
        rows.data[:, call] = np.nan
    rows.failures.sort(key=lambda failure: failure.index)
    return rows
