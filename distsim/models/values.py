"""One returned value as numbers with labels: a number, an array, a Series, a frame or a dict of them."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, fields, is_dataclass
from datetime import date, time, timedelta
from enum import Enum
from functools import lru_cache
from itertools import takewhile
from os import PathLike
from typing import Any, NamedTuple

import numpy as np

from distsim.errors import InputError
from distsim.inputs import checks, curves
from distsim.models.outputs import Unusable
from distsim.stats import Array

Axis = Sequence[Hashable]  # its labels: a range or a tuple

NUMBERS = frozenset({float, int, bool, np.float64, np.float32, np.int64, np.int32, np.bool_})
_WORDS = (str, bytes, date, time, timedelta, np.datetime64, np.timedelta64, Enum, PathLike)


class Labelled(NamedTuple):
    numbers: Array
    axes: tuple[Axis, ...]
    title: str | None = None  # of the first axis


@dataclass(frozen=True)
class Column:
    """Of a table whose rows are labelled by another column."""

    cells: Any
    labels: tuple[str, ...]
    title: str


def is_missing(value: Any) -> bool:
    return value is None or type(value).__name__ == "NAType"


def is_frame(value: Any) -> bool:
    return hasattr(value, "columns") and (hasattr(value, "iloc") or hasattr(value, "__arrow_c_stream__"))


def members(
    value: Any, wanted: Sequence[str] | None = None, labels_rows: bool = True
) -> dict[Any, Any] | None:
    """What a dict, a named tuple, a dataclass, a frame or a list of records holds under each key.

    Records need agree only in the keys that are ``wanted``.
    """
    if isinstance(value, dict):
        return value
    if hasattr(value, "_asdict"):
        return dict(value._asdict())
    if is_dataclass(value) and not isinstance(value, type):
        return {field.name: getattr(value, field.name) for field in fields(value)}
    if isinstance(value, Mapping):
        return by_key(value)
    if isinstance(value, list | tuple) and value and _is_record(value[0]):
        columns = _columns_of(value, wanted)
    elif not is_frame(value):
        return None
    elif hasattr(value, "iloc"):
        columns = {_heading(key): column for key, column in by_key(value).items()}
    else:
        columns = {name: np.asarray(value[name]) for name in getattr(value, "column_names", value.columns)}
    has_own_labels = hasattr(value, "iloc") and (value.index.dtype.kind != "i" or value.index.name)
    return _labelled_rows(columns) if labels_rows and not has_own_labels and len(value) > 1 else columns


def _heading(key: Any) -> Any:
    is_words = isinstance(key, tuple) and all(isinstance(level, str) for level in key)
    return ".".join(filter(None, key)) if is_words else key


def _labelled_rows(columns: dict[Any, Any]) -> dict[Any, Any]:
    """The first columns label the rows if they are text or dates that tell them apart, as after a groupby."""
    keys = list(takewhile(lambda name: _is_words(columns[name]), columns))
    labels = tuple(map(curves.label, zip(*(_cells(columns[name]) for name in keys), strict=True)))
    if not keys or len(keys) == len(columns) or len(set(labels)) < len(labels):
        return columns
    return {name: Column(cells, labels, str(keys[0])) for name, cells in columns.items() if name not in keys}


def _cells(column: Any) -> list[Any]:
    is_numpy_time = isinstance(column, np.ndarray) and column.dtype.kind == "M"
    return list(column.astype("M8[us]").tolist() if is_numpy_time else column)


def _is_words(column: Any) -> bool:
    cells = np.asarray(column, dtype=object) if isinstance(column, list) else np.asarray(column)
    is_first_a_word = cells.dtype == object and cells.ndim == 1 and _is_word(cells[0])
    return is_first_a_word or cells.dtype.kind in "USTmM"


def _is_word(item: Any) -> bool:
    return isinstance(item, _WORDS) or type(item).__name__ in ("Period", "Interval")


def by_key(value: Any) -> dict[Any, Any]:
    keys = list(value.keys())
    if len(set(keys)) < len(keys):
        raise repeated(keys)
    return {key: value[key] for key in keys}


def repeated(names: Sequence[Any]) -> InputError:
    twice = checks.repeated(names)
    return InputError(f"The model returned {checks.listing(twice)} more than once. Give each its own label.")


def _is_record(value: Any) -> bool:
    return isinstance(value, dict) or hasattr(value, "_asdict") or is_dataclass(value)


def _columns_of(records: Sequence[Any], wanted: Sequence[str] | None) -> dict[Any, Any]:
    each = [members(record) or {} for record in records]
    keys = [key for key in each[0] if all(key in record for record in each)]
    if not set(wanted or ()).intersection(keys) and (
        odd := [one for one in each if one.keys() != each[0].keys()]
    ):
        raise InputError(
            f"The model's outputs changed from {checks.listing(each[0])} to {checks.listing(odd[0])} in one "
            "list. Give every record the same keys."
        )
    return {key: [record[key] for record in each] for key in keys}


def labelled(name: str, value: Any) -> Labelled | None:
    """None for text, dates and the like. A missing number becomes NaN."""
    axes: tuple[Axis, ...] = ()
    title = None
    if isinstance(value, Column):
        value, axes, title = value.cells, (value.labels,), value.title
    elif hasattr(value, "coords") and hasattr(value, "dims"):  # xarray's
        axes, title = tuple(_axis(value.get_index(d)) for d in value.dims), next(iter(value.dims), None)
    elif hasattr(value, "iloc"):
        axes, title = tuple(map(_axis, value.axes)), value.index.names[0]
    if (numbers := _numbers(name, value)) is None:
        return None
    return Labelled(
        numbers, axes or tuple(map(range, numbers.shape)), title if isinstance(title, str) else None
    )


def in_order(found: Labelled) -> Labelled:
    """Along an axis of numbers or dates, which value_counts leaves in another order in each call."""
    if len(found.axes) != 1 or isinstance(found.axes[0], range):
        return found
    order, labels = _sorted(tuple(found.axes[0]))
    return found._replace(numbers=found.numbers[order], axes=(labels,))


@lru_cache(maxsize=64)
def _sorted(labels: tuple[Hashable, ...]) -> tuple[Array, Axis]:
    at = curves.positions(list(map(str, labels)))
    order = range(len(at)) if isinstance(at[0], str) else sorted(range(len(at)), key=at.__getitem__)
    return np.array(order), tuple(labels[k] for k in order)


def vector(name: str, value: Any, size: int) -> Array:
    if value is None:
        raise Unusable(f"it returned None for {name!r}")
    if (numbers := _numbers(name, value)) is None:
        raise InputError(f"The output {name!r} must be a real number, not {value!r:.80}.")
    if numbers.shape != (size,):
        raise wrong_size(name, numbers, size)
    return np.ascontiguousarray(numbers)


def wrong_size(name: str, numbers: Array, size: int) -> InputError:
    cure = "" if numbers.shape else " For a constant, that is np.full(size, value)."
    return InputError(f"The output {name!r} has shape {numbers.shape}. Return {size} values, as asked.{cure}")


def _axis(index: Any) -> Axis:
    if hasattr(index, "step"):
        return range(index.start, index.stop, index.step)
    labels = index.tolist()
    return tuple(labels if index.dtype.kind == "i" else map(curves.label, labels))


def _numbers(name: str, value: Any) -> Array | None:
    try:
        array = np.asarray(value.astype(float).filled(np.nan) if hasattr(value, "filled") else value)
    except (TypeError, ValueError):
        raise InputError(
            f"The output {name!r} is not a number or an array of them: {value!r:.80}. If its rows differ in "
            "length, pad them to one, or return each under its own name."
        ) from None
    if array.dtype.kind in "biuf":
        return array.astype(float, copy=False)
    if array.dtype.kind in "USTmM":
        return None
    items = [np.nan if is_missing(item) else item for item in array.ravel().tolist()]
    try:
        if array.dtype == object and not any(isinstance(x, np.datetime64 | np.timedelta64) for x in items):
            return np.array([float(item) for item in items]).reshape(array.shape)
    except (TypeError, ValueError, OverflowError):
        pass
    if any(map(_is_word, items)):
        return None
    raise InputError(
        f"The output {name!r} must be a real number or an array of them, not {value!r:.80}. Leave it out, or "
        "choose the other outputs with outputs=[...]."
    )
