"""The rows of floats that calls of a model make, and what counts as a failure among them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from distsim.errors import Failure, InputError
from distsim.inputs import checks, curves
from distsim.stats import Array
from distsim.stats.moments import UNDEFINED

Names = tuple[str, ...]

_MISSING = ("it returned NaN for ", "it returned None for ", "it returned infinity for ")


class Unusable(Exception):
    """One call's output is missing. It counts as a failure of the model."""


@dataclass
class Rows:
    """The outputs of consecutive calls. A failed call has NaN in every output."""

    names: Names | None  # None while every call has failed
    data: Array  # (outputs, calls); it ends early at a failure that is not skipped
    failures: list[Failure] = field(default_factory=list)
    notes: set[str] = field(default_factory=set)
    # Bad input found just past the data. It is raised only if the run gets that far.
    problem: str | None = None
    kept: dict[str, Array] | None = None  # the columns to store, if they are not the data's own
    axes: Mapping[str, str] = field(default_factory=dict)  # by curve, what its index is called
    for_revision: Array | None = None  # what the estimator needs to know, if the stage is revised after these

    def columns(self, calls: Array | slice = slice(None)) -> dict[str, Array]:
        """For users, with NaN where an output is undefined."""
        if self.kept:
            return {name: column[calls] for name, column in self.kept.items()}
        data = self.data[:, calls]
        return dict(zip(self.names or (), np.where(data == UNDEFINED, np.nan, data), strict=False))

    def cut(self, calls: int, start: int) -> tuple["Rows", "Rows"]:
        """The first calls and the rest. ``start`` is the index of the first."""
        early = [failure for failure in self.failures if failure.index < start + calls]
        rest = replace(self, data=self.data[:, calls:], failures=self.failures[len(early) :], notes=set())
        return Rows(self.names, self.data[:, :calls], early, self.notes, axes=self.axes), rest


class Undefined(NamedTuple):
    """Which outputs a call may leave without a value."""

    names: Names | bool = False  # True for all
    never: Names = ()

    def allows(self, name: str) -> bool:
        if isinstance(self.names, bool):
            return self.names and name not in self.never
        tables = (name[:end] for end, mark in enumerate(name) if mark in ".[")
        return name in self.names or any(table in self.names for table in tables)


@lru_cache(maxsize=16)
def may_be_undefined(undefined: Undefined, names: Names) -> tuple[int, ...]:
    return tuple(j for j, name in enumerate(names) if undefined.allows(name)) if undefined.names else ()


def is_missing_output(failure: Failure) -> bool:
    return failure.error.startswith(_MISSING)


def changed(before: Names, now: Names) -> InputError:
    old, new = curves.outputs(before), curves.outputs(now)
    if uneven := [name for name in old if name in new and set(old[name]) != set(new[name])]:
        return _uneven(uneven[0], old[uneven[0]], new[uneven[0]])
    gone, come = [name for name in old if name not in new], [name for name in new if name not in old]
    return InputError(
        f"The model's outputs changed from {checks.listing(old)} to {checks.listing(new)}. Return the same "
        f"outputs from every call, with NaN where {checks.listing(gone or come)} has no number, and name it "
        "in `undefined`. Or choose the outputs that every call has, with outputs=[...]."
    )


def _uneven(name: str, before: Names, now: Names) -> InputError:
    odd = min(set(before) ^ set(now), key=lambda entry: (entry == name, len(entry), entry))
    sizes = (
        f"{len(before):,} entries in one call and {len(now):,}"
        if len(before) != len(now)
        else "other entries in one call than"
    )
    return InputError(
        f"The output {name!r} has {sizes} in another: only one has {odd!r}. Give it the same entries in "
        "every call: pad it with np.pad, reindex a Series, or put event times on a grid. Fill with the "
        "value that it would have had, such as 0 or the last one. Where it has none, fill with NaN and "
        f"give Replications(undefined=[{name!r}]), which averages each entry where it is defined."
    )


def fitted(rows: Rows, names: Names) -> Rows:
    """An output that was None in all these calls was taken for one number, but may be a curve, or text."""
    assert rows.names is not None
    blank = [
        x
        for x, row in zip(rows.names, rows.data, strict=False)
        if not np.isfinite(row).any() and x not in curves.places(names)
    ]
    if not blank or len(rows.data) != len(rows.names):
        return rows
    source = {name: j for j, name in enumerate(rows.names) if name not in blank}
    source |= {entry: rows.names.index(name) for name in blank for entry in curves.meaning(name, names)}
    return replace(rows, names=tuple(source), data=rows.data[list(source.values())])


def in_order(expected: Names, names: Names, values: Any) -> Any:
    places = curves.places(names)
    if len(names) != len(expected) or not all(name in places for name in expected):
        raise changed(expected, names)
    return [values[places[name]] for name in expected]


def conform(rows: Rows, names: Names | None) -> Rows:
    """Put the outputs in the run's order. The data may hold several layers, each with every name."""
    if names is None or rows.names is None or rows.names == names:
        return rows
    rows = fitted(rows, names)
    count = rows.data.shape[1]
    try:
        order = in_order(names, rows.names or (), range(len(names)))
    except InputError as error:
        return Rows(names, np.empty((0, 0)), problem=str(error))
    layers = rows.data.reshape(len(rows.data) // len(names), len(names), count)
    rows.names, rows.data = names, layers[:, order].reshape(len(rows.data), count)
    return rows


def side_by_side(pieces: Sequence[Array], width: int) -> Array:
    """Join the data of consecutive rows. A piece in which every call failed has no width, and becomes NaN."""
    return np.hstack([one if len(one) == width else np.full((width, one.shape[1]), np.nan) for one in pieces])


def screen(rows: Rows, start: int, skip: bool, undefined: Undefined = Undefined()) -> Rows:  # noqa: B008
    """Turn NaN and infinity into failures, or mark NaN as undefined. ``start`` is the first call's index."""
    usable = np.isfinite(rows.data)
    if np.count_nonzero(usable) == usable.size:
        return rows
    assert rows.names is not None
    failed = [failure.index - start for failure in rows.failures if skip]
    usable[:, failed] = True
    if optional := list(may_be_undefined(undefined, rows.names)):
        missing = np.isnan(rows.data[optional]) & ~usable[optional]
        rows.data[optional] = np.where(missing, UNDEFINED, rows.data[optional])
        usable[optional] |= missing
    for i in np.flatnonzero(~usable.all(axis=0)).tolist():
        j = int(np.argmin(usable[:, i]))
        what = "NaN" if np.isnan(rows.data[j, i]) else "infinity"
        failure = Failure(start + i, f"it returned {what} for {rows.names[j]!r}")
        if not skip:
            return Rows(rows.names, rows.data[:, :i], [failure], rows.notes)
        rows.failures.append(failure)
        rows.data[:, i] = np.nan
    rows.failures.sort(key=lambda failure: failure.index)
    return rows
