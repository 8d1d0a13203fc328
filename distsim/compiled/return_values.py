"""This module turns the value that a compiled model returns into a column of named outputs.

The compiled half, ``store``, writes the value's numbers in the order in which it meets them, and knows no
names. The Python half finds the names. It builds a stand-in for the value, in which each number is replaced
by its position in that order, and reads the stand-in just as a Python model's value is read.
"""

from collections.abc import Mapping, Sequence
from itertools import compress
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import literal_unroll, types
from numba.core.base import BaseContext
from numba.core.typing import Signature
from numba.extending import intrinsic

from distsim.errors import InputError
from distsim.models.outputs import Names, UnusableOutput
from distsim.models.reader import OutputReader
from distsim.sampling.kernels.compiling import Implementation, Intrinsic, Values, by_argument_types
from distsim.stats import Array

REAL_TYPES = (types.Float, types.Integer, types.Boolean)
_SCALAR_TYPES = (types.Number, types.Boolean, types.Optional)
_SEQUENCE_TYPES = (types.Array, types.List, types.ListType)
_TEXT_TYPES = (types.UnicodeType, types.StringLiteral)
_Cursor = tuple[int, int]  # the next row of the outputs to write, and the next entry of the pattern's lengths


class ReturnPattern(NamedTuple):
    """The keys and shapes that a returned value must have.

    Compiled code gets it as a plain tuple, since Numba can cache the code for that.
    """

    keys: tuple[Any, ...] | None  # the keys to store, if the value is a dict
    takes_all_keys: bool  # true if the dict may have no other keys
    lengths: Array  # the shapes of the value's arrays and lists, one after another


class ReturnLayout(NamedTuple):
    """The correspondence between the numbers that ``store`` writes and the model's named outputs."""

    names: Names
    width: int  # how many numbers are written
    order: Array | None  # the position of each name among those numbers; None if they are already in order
    pattern: ReturnPattern


# This serves a value that `is_flat`, and a call whose value is not stored.
NO_PATTERN = ReturnPattern(None, True, np.zeros(0, dtype=np.int64))


def layout_from_type(
    return_type: types.Type, reader: OutputReader, outputs: Names | None, label: str
) -> ReturnLayout | None:
    """Return the layout that a Numba type implies, or None if only a returned value can show it.

    ``outputs`` has the names that the user gave, if any. A type that cannot be stored raises InputError.
    """
    return_type = _without_optional(return_type)
    item_types = _item_types(return_type)
    if is_flat(return_type) and not _is_real_sequence(return_type):
        zeros = tuple(False if _is_boolean(item_type) else 0.0 for item_type in item_types)
        return layout_from_value(zeros, return_type, reader, outputs)
    if is_flat(return_type) and outputs and len(outputs) > 1:
        vector = np.zeros(len(outputs), bool if _is_boolean(return_type.dtype) else float)
        return layout_from_value(vector, return_type, reader, outputs)
    if isinstance(return_type, types.DictType):
        item_types = [return_type.value_type]
    if isinstance(return_type, types.NoneType) or all(map(_can_be_stored, item_types)):
        return None
    raise InputError(
        f"{label} returns {return_type}. Return a number or an array of numbers, or a tuple, named tuple or "
        "dict of those."
    )


def layout_from_value(
    value: object, return_type: types.Type, reader: OutputReader, outputs: Names | None
) -> ReturnLayout:
    """Return the layout of a value that the model returned."""
    if value is None:
        raise UnusableOutput("it returned None")
    numbering = _PositionNumbering()
    keys = None
    stand_in: object
    if isinstance(value, Mapping):
        keys = tuple(value)
        if outputs is not None and set(outputs) <= set(keys):
            keys = outputs
        stand_in = {key: numbering.positions(value[key]) for key in keys}
    elif isinstance(value, tuple):
        items = tuple(map(numbering.positions, value))
        fields = getattr(_without_optional(return_type), "fields", None)
        stand_in = dict(zip(fields, items, strict=True)) if fields else items
    else:
        stand_in = numbering.positions(value)
    names, positions = reader.read_call(stand_in)
    reader.booleans = tuple(compress(names, np.array(numbering.are_boolean)[positions.astype(int)]))
    is_in_order = np.array_equal(positions, np.arange(numbering.count))
    order = None if is_in_order else positions.astype(int)
    pattern = ReturnPattern(keys, keys != outputs, np.array(numbering.lengths, dtype=np.int64))
    return ReturnLayout(names, numbering.count, order, pattern)


class _PositionNumbering:
    """A running count of the numbers in a returned value, in the order in which ``store`` writes them."""

    def __init__(self) -> None:
        self.count = 0
        self.lengths: list[int] = []
        self.are_boolean: list[bool] = []  # for each number

    def positions(self, item: Any) -> Array | str:
        """Return the positions of the next item's numbers, in the item's shape. Text takes no position."""
        if isinstance(item, str):
            return item
        is_list = hasattr(item, "__len__") and not isinstance(item, np.ndarray)
        shape = (len(item),) if is_list else np.shape(item)
        first = self.count
        self.count += int(np.prod(shape))
        self.lengths += shape
        self.are_boolean += [np.asarray(item).dtype == bool] * (self.count - first)
        return np.arange(first, self.count, dtype=float).reshape(shape)


def is_flat(return_type: types.Type) -> bool:
    """Return whether this is a number, a tuple of numbers or a vector, and so needs no pattern."""
    return_type = _without_optional(return_type)
    if _is_real_sequence(return_type) and getattr(return_type, "ndim", 1) == 1:
        return True
    return all(map(_is_real, _item_types(return_type)))


def _without_optional(value_type: types.Type) -> types.Type:
    """Return the type that a value has when it is not None."""
    return value_type.type if isinstance(value_type, types.Optional) else value_type


def _item_types(value_type: types.Type) -> list[types.Type]:
    """Return the types of a tuple's items, or any other type alone in a list."""
    return list(value_type) if isinstance(value_type, types.BaseTuple) else [value_type]


def _is_real(value_type: types.Type) -> bool:
    """Return whether this is the type of a real number, which may also be None."""
    return isinstance(_without_optional(value_type), REAL_TYPES)


def _is_boolean(value_type: types.Type) -> bool:
    """Return whether this is the type of a bool, which may also be None."""
    return isinstance(_without_optional(value_type), types.Boolean)


def _is_real_sequence(value_type: types.Type) -> bool:
    """Return whether this is the type of an array or a list of real numbers."""
    return isinstance(value_type, _SEQUENCE_TYPES) and isinstance(value_type.dtype, REAL_TYPES)


def _can_be_stored(item_type: types.Type) -> bool:
    """Return whether ``store`` can write an item of this type. It passes over text."""
    return isinstance(item_type, _TEXT_TYPES) or _is_real_sequence(item_type) or _is_real(item_type)


@by_argument_types
def store(out: types.Type, i: types.Type, value: types.Type, pattern: types.Type) -> Implementation:
    """Write a returned value's numbers into ``out[:, i]``, and return whether they fit it and the pattern.

    Each inner function is the code for one type of value.
    """

    def number(out: Array, i: int, value: float, pattern: ReturnPattern) -> bool:
        out[0, i] = value
        return len(out) == 1

    def optional(out: Array, i: int, value: object, pattern: ReturnPattern) -> object:
        return False if value is None else store(out, i, _unwrap_optional(value), pattern)

    def vector(out: Array, i: int, value: Sequence[float | None], pattern: ReturnPattern) -> bool:
        if len(value) != len(out):
            return False
        for j in range(len(value)):
            out[j, i] = _nan_if_none(value[j])
        return True

    def mixed_numbers(out: Array, i: int, value: tuple[float | None, ...], pattern: ReturnPattern) -> bool:
        row = 0  # `items` would store these too, but much more slowly
        if len(value) == len(out):
            for item in literal_unroll(value):
                out[row, i] = _nan_if_none(item)
                row += 1
        return row > 0

    def array(out: Array, i: int, value: Array, pattern: ReturnPattern) -> object:
        _, _, lengths = pattern
        row, _ = _store_item(out, i, value, lengths, 0, 0)
        return row == len(out)

    def items(out: Array, i: int, value: tuple[object, ...], pattern: ReturnPattern) -> bool:
        _, _, lengths = pattern
        row = axis = 0
        for item in literal_unroll(value):
            row, axis = _store_item(out, i, item, lengths, row, axis)
        return row == len(out)

    def mapping(out: Array, i: int, value: Mapping[str, object], pattern: tuple[Names, bool, Array]) -> bool:
        keys, takes_all_keys, lengths = pattern
        row = axis = 0
        for key in keys:
            if key not in value:
                return False
            row, axis = _store_item(out, i, value[key], lengths, row, axis)
        return row == len(out) and not (takes_all_keys and len(value) > len(keys))

    if isinstance(value, types.Optional):
        return optional
    if isinstance(value, types.DictType):
        return mapping
    if isinstance(value, types.Number | types.Boolean):
        return number
    if isinstance(value, types.Array) and value.ndim != 1:
        return array
    if isinstance(value, types.Tuple | types.NamedTuple):  # their items differ in type
        return mixed_numbers if all(isinstance(item, _SCALAR_TYPES) for item in value) else items
    return items if isinstance(value.dtype, _SEQUENCE_TYPES) else vector


@by_argument_types
def _store_item(
    out: types.Type, i: types.Type, item: types.Type, lengths: types.Type, row: types.Type, axis: types.Type
) -> Implementation:
    """Write one item into ``out[row:, i]``, if its shape matches ``lengths[axis:]``.

    Return the row and the axis for the next item. After a mismatch, that row is past the end of ``out``.
    """

    def number(out: Array, i: int, item: float | None, lengths: Array, row: int, axis: int) -> _Cursor:
        if row < len(out):
            out[row, i] = _nan_if_none(item)
        return row + 1, axis

    def text(out: Array, i: int, item: str, lengths: Array, row: int, axis: int) -> _Cursor:
        return row, axis

    def array(out: Array, i: int, item: Array, lengths: Array, row: int, axis: int) -> _Cursor:
        for k in range(item.ndim):
            if row > len(out) or item.shape[k] != lengths[axis + k]:
                return len(out) + 1, axis
        for value in item.flat:
            out[row, i] = value
            row += 1
        return row, axis + item.ndim

    def vector(out: Array, i: int, item: list[float], lengths: Array, row: int, axis: int) -> _Cursor:
        if row > len(out) or len(item) != lengths[axis]:
            return len(out) + 1, axis
        for k in range(len(item)):
            out[row + k, i] = item[k]
        return row + len(item), axis + 1

    if isinstance(item, _TEXT_TYPES):
        return text
    if isinstance(item, types.Array):
        return array
    return vector if isinstance(item, _SEQUENCE_TYPES) else number


@by_argument_types
def _nan_if_none(value: types.Type) -> Implementation:
    """Return a number unchanged, and NaN in place of None."""
    if isinstance(value, types.Optional):
        return lambda value: np.nan if value is None else float(_unwrap_optional(value))
    return lambda value: value


@intrinsic
def _unwrap_optional(typing_context: object, value: types.Optional) -> Intrinsic:
    """Return an optional value that is known not to be None, with the type that it then has."""

    def codegen(context: BaseContext, builder: ir.IRBuilder, sig: Signature, args: Values) -> ir.Value:
        inner = context.cast(builder, args[0], value, value.type)
        context.nrt.incref(builder, value.type, inner)
        return inner

    return value.type(value), codegen
