"""What a model returns, turned into named rows of floats."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from distsim.errors import Failure, InputError
from distsim.inputs import checks
from distsim.stats import Array

Names = tuple[str, ...]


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

    def columns(self) -> dict[str, Array]:
        return self.kept or dict(zip(self.names or (), self.data, strict=False))


def changed(before: Names, now: Names) -> InputError:
    return InputError(
        f"The model's outputs changed from {checks.listing(before)} to {checks.listing(now)}. "
        "Return the same outputs from every call."
    )


def names_for(width: int, outputs: Names | None) -> Names:
    """The names of a plain sequence of numbers."""
    if outputs is None and width != 1:
        raise InputError(
            f"The model returned {width} unnamed values. Name them with outputs=[...], or return a dict."
        )
    if outputs is not None and len(outputs) != width:
        raise InputError(
            f"The model returned {width} value(s), but its outputs are {len(outputs)}: "
            f"{checks.listing(outputs)}. Return one value for each, in every call."
        )
    return outputs or ("value",)


def split(value: Any, outputs: Names | None, rank: int = 0, size: int = 0) -> tuple[Names, Any]:
    """Names and values. Each output is a number (``rank`` 0) or an array of ``size`` (``rank`` 1)."""
    if value is None:
        raise Unusable("it returned None")
    if hasattr(value, "_asdict"):
        value = value._asdict()
    if rank and hasattr(value, "iloc") and value.ndim == 1:
        value = value.to_numpy()  # here a Series is one output, not a name for each
    if isinstance(value, Mapping) or hasattr(value, "keys"):
        keys = tuple(value.keys())
        if not keys or not all(isinstance(key, str) for key in keys):
            raise InputError(f"The model's outputs need text names, not {checks.listing(keys)}.")
        if outputs is not None:
            checks.known(outputs, keys, "name in outputs:")
        names = outputs or keys
        return names, [value[name] for name in names]
    if isinstance(value, np.ndarray) and value.ndim > rank:
        # One output a column, as in a table, unless only the other way round fits.
        value = value if rank and len(value) != size else value.T
    elif not (isinstance(value, tuple | list) and (rank == 0 or (len(value) and np.ndim(value[0])))):
        value = [value]
    return names_for(len(value), outputs), value


def in_order(expected: Names, names: Names, values: Any) -> Any:
    if set(names) != set(expected):
        raise changed(expected, names)
    return [values[names.index(name)] for name in expected]


def numbers(names: Names, values: Any) -> list[float]:
    if all(type(value) is float for value in values):
        return list(values)
    return [float(_numeric(name, value, ())) for name, value in zip(names, values, strict=True)]


def arrays(names: Names, values: Any, size: int) -> Array:
    data = np.empty((len(names), size))
    for row, name, value in zip(data, names, values, strict=True):
        row[:] = _numeric(name, value, (size,))
    return data


def _numeric(name: str, value: Any, shape: tuple[int, ...]) -> Any:
    if isinstance(value, int | float) and not shape and abs(value) < 1e308:
        return value
    if value is None:
        raise Unusable(f"it returned None for {name!r}")
    try:
        array = np.asarray(value.astype(float).filled(np.nan) if hasattr(value, "filled") else value)
        array = array.astype(float) if array.dtype == object else array
    except (TypeError, ValueError, OverflowError):
        array = np.asarray("")
    if array.dtype.kind not in "biuf":
        raise InputError(f"The output {name!r} must be a real number, not {value!r:.80}.")
    if array.shape == shape or (not shape and array.size == 1):
        return array.reshape(shape)
    if shape:
        raise InputError(f"The output {name!r} has shape {array.shape}. Return {shape[0]} values, as asked.")
    raise InputError(f"The output {name!r} has shape {array.shape}. Return each number under its own name.")


def screen(rows: Rows, start: int, skip: bool) -> Rows:
    """Turn NaN and infinity into failures. ``start`` is the index of the first call."""
    finite = np.isfinite(rows.data)
    if finite.all():
        return rows
    assert rows.names is not None
    failed = {failure.index for failure in rows.failures}
    for i in np.flatnonzero(~finite.all(axis=0)).tolist():
        if start + i in failed:
            continue
        j = int(np.argmin(finite[:, i]))
        what = "NaN" if np.isnan(rows.data[j, i]) else "infinity"
        failure = Failure(start + i, f"it returned {what} for {rows.names[j]!r}")
        if not skip:
            return Rows(rows.names, rows.data[:, :i], [failure], rows.notes)
        rows.failures.append(failure)
        rows.data[:, i] = np.nan
    rows.failures.sort(key=lambda failure: failure.index)
    return rows
