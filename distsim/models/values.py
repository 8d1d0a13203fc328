"""One returned value as numbers with labels: a number, an array, a Series, a frame or a dict of them."""

from collections import Counter
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import fields, is_dataclass
from datetime import date, time, timedelta
from enum import Enum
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


def is_missing(value: Any) -> bool:
    return value is None or type(value).__name__ == "NAType"


def is_frame(value: Any) -> bool:
    return hasattr(value, "columns") and (hasattr(value, "iloc") or hasattr(value, "__arrow_c_stream__"))


def members(value: Any) -> dict[Any, Any] | None:
    """What a dict, a named tuple, a dataclass, a frame or a list of records holds under each key."""
    if isinstance(value, dict):
        return value
    if hasattr(value, "_asdict"):
        return dict(value._asdict())
    if is_dataclass(value) and not isinstance(value, type):
        return {field.name: getattr(value, field.name) for field in fields(value)}
    if isinstance(value, list | tuple):
        return _columns_of(value) if value and _is_record(value[0]) else None
    if is_frame(value) and not hasattr(value, "iloc"):
        return {name: np.asarray(value[name]) for name in getattr(value, "column_names", value.columns)}
    return by_key(value) if is_frame(value) or isinstance(value, Mapping) else None


def by_key(value: Any) -> dict[Any, Any]:
    keys = list(value.keys())
    if len(set(keys)) < len(keys):
        raise repeated(keys)
    return {key: value[key] for key in keys}


def repeated(names: Sequence[Any]) -> InputError:
    twice = [name for name, count in Counter(names).items() if count > 1]
    return InputError(f"The model returned {checks.listing(twice)} more than once. Give each its own label.")


def _is_record(value: Any) -> bool:
    return isinstance(value, dict) or hasattr(value, "_asdict") or is_dataclass(value)


def _columns_of(records: Sequence[Any]) -> dict[Any, Any]:
    each = [members(record) or {} for record in records]
    if odd := [record for record in each if record.keys() != each[0].keys()]:
        raise InputError(
            f"The model's outputs changed from {checks.listing(each[0])} to {checks.listing(odd[0])} in one "
            "list. Give every record the same keys."
        )
    return {key: [record[key] for record in each] for key in each[0]}


def labelled(name: str, value: Any) -> Labelled | None:
    """None for text, dates and the like. A missing number becomes NaN."""
    if hasattr(value, "coords") and hasattr(value, "dims"):  # xarray's
        axes = tuple(_axis(value.get_index(dimension)) for dimension in value.dims)
    elif hasattr(value, "iloc"):
        axes = tuple(map(_axis, value.axes))
    else:
        axes = ()
    numbers = _numbers(name, value)
    return None if numbers is None else Labelled(numbers, axes or tuple(map(range, numbers.shape)))


def vector(name: str, value: Any, size: int) -> Array:
    if value is None:
        raise Unusable(f"it returned None for {name!r}")
    if (numbers := _numbers(name, value)) is None:
        raise InputError(f"The output {name!r} must be a real number, not {value!r:.80}.")
    if numbers.shape != (size,):
        raise wrong_size(name, numbers, size)
    return np.ascontiguousarray(numbers)


def wrong_size(name: str, numbers: Array, size: int) -> InputError:
    return InputError(f"The output {name!r} has shape {numbers.shape}. Return {size} values, as asked.")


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
    if any(isinstance(item, _WORDS) or hasattr(item, "to_timestamp") for item in items):
        return None
    raise InputError(
        f"The output {name!r} must be a real number or an array of them, not {value!r:.80}. Leave it out, or "
        "choose the other outputs with outputs=[...]."
    )
