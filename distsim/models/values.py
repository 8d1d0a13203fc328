"""Convert one value that a model returned to an array of numbers with labelled axes.

The value may be a number, an array, a Series or a frame, or a dict, record or table of these. pandas, Arrow,
Polars and xarray are recognized by their attributes, so that none of them has to be imported.
"""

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
from distsim.models.outputs import UnusableOutput
from distsim.stats import Array

AxisLabels = Sequence[Hashable]  # a range or a tuple
Members = dict[Any, Any]  # the parts of a returned value, under the user's own keys

NUMBER_TYPES = frozenset({float, int, bool, np.float64, np.float32, np.int64, np.int32, np.bool_})
# Values of these types can label a row, but have no mean. This module calls them all text.
_TEXT_TYPES = (str, bytes, date, time, timedelta, np.datetime64, np.timedelta64, Enum, PathLike)
_TEXT_DTYPE_KINDS = "USTmM"


class LabelledArray(NamedTuple):
    """An array of floats, with labels for the positions along its axes."""

    numbers: Array  # in a block, it has a last axis for the calls, which `axes` leaves out
    axes: tuple[AxisLabels, ...]
    title: str | None = None  # the name of the first axis


@dataclass(frozen=True)
class LabelledColumn:
    """A column of a table whose rows are labelled by its leading text columns."""

    cells: object
    labels: tuple[str, ...]
    title: str  # the name of the first of those columns


class BlockLayout(NamedTuple):
    """The layout of a *block*: one returned value that holds many replications, or many steps of a series.

    Each of them counts as a call here. The calls lie along the axis whose length follows ``size``.
    """

    size: int
    call_axes: dict[tuple[str, int], int]  # the axis found so far, by an output's name and number of axes


class AmbiguousCallAxis(Exception):
    """The signal that two axes of an output have the block's size, and no other size has told them apart."""


def is_missing(value: object) -> bool:
    """Return whether the value is None or ``pd.NA``."""
    return value is None or type(value).__name__ == "NAType"


def is_frame(value: object) -> bool:
    """Return whether the value is a table from pandas, Arrow, Polars or a similar library."""
    return hasattr(value, "columns") and (hasattr(value, "iloc") or hasattr(value, "__arrow_c_stream__"))


def members_of(value: Any, wanted: Sequence[str] | None = None, label_rows: bool = True) -> Members | None:
    """Return a record's members or a table's columns, or None for any other value.

    A record is a dict, a named tuple or a dataclass. A table is a frame or a list of records. Those records
    must have the same keys, unless they all have one of the ``wanted`` keys. With ``label_rows``, a table
    whose index only numbers its rows is labelled by its leading text columns.
    """
    if isinstance(value, dict):
        return value
    if hasattr(value, "_asdict"):
        return dict(value._asdict())
    if is_dataclass(value) and not isinstance(value, type):
        return {field.name: getattr(value, field.name) for field in fields(value)}
    if isinstance(value, Mapping):
        return as_dict(value)
    if isinstance(value, list | tuple) and value and _is_record(value[0]):
        columns = _columns_of_records(value, wanted)
    elif not is_frame(value):
        return None
    elif hasattr(value, "iloc"):
        columns = {_flat_heading(key): column for key, column in as_dict(value).items()}
    else:
        columns = {name: np.asarray(value[name]) for name in getattr(value, "column_names", value.columns)}
    has_labelled_index = hasattr(value, "iloc") and (value.index.dtype.kind != "i" or value.index.name)
    needs_labels = label_rows and not has_labelled_index and len(value) > 1
    return label_by_leading_text(columns) if needs_labels else columns


def as_dict(value: Any) -> Members:
    """Return the items of anything that has ``keys()``, and raise ``InputError`` if a key is repeated."""
    keys = list(value.keys())
    if len(set(keys)) < len(keys):
        raise repeated_names_error(keys)
    return {key: value[key] for key in keys}


def repeated_names_error(names: Sequence[Hashable]) -> InputError:
    """Return the error for outputs or labels that occur more than once."""
    repeats = checks.quoted_list(checks.duplicates(names))
    return InputError(f"The model returned {repeats} more than once. Give each its own label.")


def _is_record(value: object) -> bool:
    """Return whether the value is a dict, a named tuple or a dataclass."""
    return isinstance(value, dict) or hasattr(value, "_asdict") or is_dataclass(value)


def _columns_of_records(records: Sequence[object], wanted: Sequence[str] | None) -> Members:
    """Return a column for each key that all the records have. ``members_of`` explains ``wanted``."""
    rows = [members_of(record) or {} for record in records]
    common_keys = [key for key in rows[0] if all(key in row for row in rows)]
    if set(wanted or ()).isdisjoint(common_keys):
        for row in rows:
            if row.keys() != rows[0].keys():
                raise InputError(
                    f"The model's outputs changed from {checks.quoted_list(rows[0])} to "
                    f"{checks.quoted_list(row)} in one list. Give every record the same keys."
                )
    return {key: [row[key] for row in rows] for key in common_keys}


def _flat_heading(key: object) -> object:
    """Join a pandas heading of several levels with dots, if they are all strings."""
    if isinstance(key, tuple) and all(isinstance(level, str) for level in key):
        return ".".join(filter(None, key))
    return key


def label_by_leading_text(columns: Members) -> Members:
    """Label a table's rows by its first columns, if they hold distinct text, as after a groupby."""
    keys = list(takewhile(lambda name: _is_text_column(columns[name]), columns))
    key_cells = [_python_cells(columns[name]) for name in keys]
    labels = tuple(map(curves.format_label, zip(*key_cells, strict=True)))
    if not keys or len(keys) == len(columns) or len(set(labels)) < len(labels):
        return columns
    title = str(keys[0])
    return {name: LabelledColumn(cells, labels, title) for name, cells in columns.items() if name not in keys}


def _python_cells(column: Any) -> list[object]:
    """Return a column as a list, with NumPy's datetimes turned into Python's."""
    if isinstance(column, np.ndarray) and column.dtype.kind == "M":
        column = column.astype("M8[us]").tolist()
    return list(column)


def _is_text_column(column: object) -> bool:
    """Return whether a column holds text, dates or the like. In a column of objects, the first decides."""
    cells = np.asarray(column, dtype=object) if isinstance(column, list) else np.asarray(column)
    if cells.dtype == object:
        return cells.ndim == 1 and _is_text(cells[0])
    return cells.dtype.kind in _TEXT_DTYPE_KINDS


def _is_text(item: object) -> bool:
    """Return whether the item is a string, a date or another value that can only be a label."""
    return isinstance(item, _TEXT_TYPES) or type(item).__name__ in ("Period", "Interval")


def to_labelled_array(name: str, value: Any, block: BlockLayout | None) -> LabelledArray | None:
    """Return an output as floats with labelled axes, or None if it is text. A missing number becomes NaN.

    In a block, the axis of the calls is moved to the end.
    """
    if isinstance(value, LabelledArray):
        return value
    axes: tuple[AxisLabels, ...] = ()
    title = None
    if isinstance(value, LabelledColumn):
        axes = (value.labels,)
        title = value.title
        value = value.cells
    elif hasattr(value, "coords") and hasattr(value, "dims"):  # xarray
        axes = tuple(_index_labels(value.get_index(dimension)) for dimension in value.dims)
        title = next(iter(value.dims), None)
    elif hasattr(value, "iloc"):  # pandas
        axes = tuple(map(_index_labels, value.axes))
        title = value.index.names[0]
    numbers = _to_floats(name, value)
    if numbers is None:
        return None
    axes = axes or tuple(map(range, numbers.shape))
    if block is None:
        return LabelledArray(numbers, axes, title if isinstance(title, str) else None)
    axis = _find_call_axis(name, numbers, block)
    return LabelledArray(np.moveaxis(numbers, axis, -1), axes[:axis] + axes[axis + 1 :])


def _find_call_axis(name: str, numbers: Array, block: BlockLayout) -> int:
    """Return the axis along which a block's calls lie.

    If just one axis has the block's size, it is remembered for the later blocks in which several do.
    """
    candidates = [axis for axis, length in enumerate(numbers.shape) if length == block.size]
    if not candidates:
        raise _wrong_size_error(name, numbers, block.size)
    key = name, numbers.ndim
    if len(candidates) == 1:
        block.call_axes[key] = candidates[0]
    if block.call_axes.get(key) not in candidates:
        raise AmbiguousCallAxis(repr(name))
    return block.call_axes[key]


def _index_labels(index: Any) -> AxisLabels:
    """Return the labels of a pandas index: integers as they are, and anything else as a string."""
    if hasattr(index, "step"):
        return range(index.start, index.stop, index.step)
    labels = index.tolist()
    return tuple(labels if index.dtype.kind == "i" else map(curves.format_label, labels))


def sort_by_label(array: LabelledArray) -> LabelledArray:
    """Sort a curve whose labels are numbers or dates, which ``value_counts`` orders anew in each call."""
    if len(array.axes) != 1 or isinstance(array.axes[0], range):
        return array
    order, labels = _sorted_labels(tuple(array.axes[0]))
    return array._replace(numbers=array.numbers[order], axes=(labels,))


@lru_cache(maxsize=64)
def _sorted_labels(labels: tuple[Hashable, ...]) -> tuple[Array, AxisLabels]:
    """Return the order that sorts the labels, and the sorted labels. Words are left in their order."""
    positions = curves.parse_labels(list(map(str, labels)))
    order = list(range(len(positions)))
    if not isinstance(positions[0], str):
        order.sort(key=positions.__getitem__)
    return np.array(order), tuple(labels[k] for k in order)


def to_vector(name: str, value: object, size: int) -> Array:
    """Return an output that must be ``size`` numbers as an array of floats, or raise if it is not."""
    if value is None:
        raise UnusableOutput(f"it returned None for {name!r}")
    numbers = _to_floats(name, value)
    if numbers is None:
        raise InputError(f"The output {name!r} must be a real number, not {value!r:.80}.")
    if numbers.shape != (size,):
        raise _wrong_size_error(name, numbers, size)
    return np.ascontiguousarray(numbers)


def _wrong_size_error(name: str, numbers: Array, size: int) -> InputError:
    """Return the error for an output that does not have ``size`` values."""
    hint = "" if numbers.shape else " For a constant, that is np.full(size, value)."
    return InputError(f"The output {name!r} has shape {numbers.shape}. Return {size} values, as asked.{hint}")


def _to_floats(name: str, value: Any) -> Array | None:
    """Return the value as an array of floats, or None if it is text. Raise ``InputError`` for all else."""
    try:
        is_masked = hasattr(value, "filled")
        array = np.asarray(value.astype(float).filled(np.nan) if is_masked else value)
    except (TypeError, ValueError):
        raise InputError(
            f"The output {name!r} is not a number or an array of them: {value!r:.80}. If its rows differ in "
            "length, pad them to one, or return each under its own name."
        ) from None
    if array.dtype.kind in "biuf":
        return array.astype(float, copy=False)
    if array.dtype.kind in _TEXT_DTYPE_KINDS:
        return None
    items = [np.nan if is_missing(item) else item for item in array.ravel().tolist()]
    if array.dtype == object and not any(isinstance(item, np.datetime64 | np.timedelta64) for item in items):
        try:
            return np.array([float(item) for item in items]).reshape(array.shape)
        except (TypeError, ValueError, OverflowError):
            pass
    if any(map(_is_text, items)):
        return None
    raise InputError(
        f"The output {name!r} must be a real number or an array of them, not {value!r:.80}. Leave it out, or "
        "choose the other outputs with outputs=[...]."
    )
