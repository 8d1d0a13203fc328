"""Where a compiled loop puts each number of a returned value, and which output that number is.

The loop writes the numbers in the order of their memory. A copy of the value that holds each number's place,
read as any Python model's value is, then gives the names and their order.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numba import types

from distsim.errors import InputError
from distsim.models.outputs import Names, Unusable
from distsim.models.reader import Reader
from distsim.stats import Array

_REAL = (types.Float, types.Integer, types.Boolean)
_LISTS = (types.List, types.ListType)


class Pattern(NamedTuple):
    """What the loop checks each value against. It is passed as a plain tuple, which Numba can cache."""

    keys: tuple[Any, ...] | None  # of a dict, as far as they are wanted
    takes_all_keys: bool
    lengths: Array  # of each axis of each array, one after another


class Form(NamedTuple):
    names: Names
    width: int  # the numbers that the loop writes
    order: Array | None  # the place of each name among those, unless it is their own order
    pattern: Pattern


NO_PATTERN = Pattern(None, True, np.zeros(0, dtype=np.int64))


def of_type(returns: Any, reader: Reader, outputs: Names | None, label: str) -> Form | None:
    """None if it takes a returned value to tell."""
    returns = _present(returns)
    items = list(returns) if isinstance(returns, types.BaseTuple) else [returns]
    if is_flat(returns) and not _is_array(returns):
        return of_value((0.0,) * len(items), returns, reader, outputs)
    if is_flat(returns) and outputs and len(outputs) > 1:
        return of_value(np.zeros(len(outputs)), returns, reader, outputs)
    if isinstance(returns, types.DictType):
        items = [returns.value_type]
    if isinstance(returns, types.NoneType) or all(map(_can_be_stored, items)):
        return None
    raise InputError(
        f"{label} returns {returns}. Return a number or an array of numbers, or a tuple, named tuple or "
        "dict of those."
    )


def of_value(value: Any, returns: Any, reader: Reader, outputs: Names | None) -> Form:
    places, keys = _Places(), None
    if isinstance(value, Mapping):
        is_chosen = outputs is not None and all(name in value.keys() for name in outputs)  # noqa: SIM118
        keys = outputs if is_chosen else tuple(value)
        stand_in: Any = {key: places.of(value[key]) for key in keys or ()}
    elif isinstance(value, tuple):
        fields, items = getattr(_present(returns), "fields", None), tuple(map(places.of, value))
        stand_in = dict(zip(fields, items, strict=True)) if fields else items
    elif value is None:
        raise Unusable("it returned None")
    else:
        stand_in = places.of(value)
    names, order = reader.one(stand_in)
    pattern = Pattern(keys, keys != outputs, np.array(places.lengths, dtype=np.int64))
    in_order = np.array_equal(order, np.arange(places.count))
    return Form(names, places.count, None if in_order else order.astype(int), pattern)


def is_flat(returns: Any) -> bool:
    """Whether a loop can store it with no pattern."""
    returns = _present(returns)
    items = list(returns) if isinstance(returns, types.BaseTuple) else [returns]
    is_vector = _is_array(returns) and getattr(returns, "ndim", 1) == 1
    return is_vector or all(isinstance(_present(item), _REAL) for item in items)


class _Places:
    def __init__(self) -> None:
        self.count, self.lengths = 0, list[int]()

    def of(self, item: Any) -> Any:
        if isinstance(item, str):
            return item
        shape = (
            np.shape(item) if isinstance(item, np.ndarray) or not hasattr(item, "__len__") else (len(item),)
        )
        first, self.count = self.count, self.count + int(np.prod(shape))
        self.lengths += shape
        return np.arange(first, self.count, dtype=float).reshape(shape)


def _present(kind: Any) -> Any:
    return kind.type if isinstance(kind, types.Optional) else kind


def _is_array(kind: Any) -> bool:
    return isinstance(kind, (types.Array, *_LISTS)) and isinstance(kind.dtype, _REAL)


def _can_be_stored(kind: Any) -> bool:
    is_text = isinstance(kind, types.UnicodeType | types.StringLiteral)
    return is_text or _is_array(kind) or isinstance(_present(kind), _REAL)
