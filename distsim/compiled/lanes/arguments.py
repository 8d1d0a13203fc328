"""This module passes a batch's arguments to the SIMD kernel, as one array of 64-bit words.

The kernel is the machine code that makes 16 replications at once. ``LaneRequest.words`` packs the array in
Python, and ``ArgumentReader`` emits the code that unpacks it. The arguments' values are not constants of the
kernel, so one kernel serves every scenario of a sweep.
"""

import struct
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.registry import cpu_target
from numba.np.numpy_support import as_dtype

from distsim.compiled.lanes.parsing import NotVectorizable
from distsim.compiled.loops import PER_CALL
from distsim.compiled.return_values import REAL_TYPES
from distsim.stats import Array

WORD = ir.IntType(64)
# This is one more argument mode, beside those in `loops`. It marks a column whose elements are all equal.
CONSTANT_COLUMN = "0"

TypedValue = tuple[types.Type, ir.Value]  # an LLVM value with its Numba type


class KernelVariant(NamedTuple):
    """Everything that a SIMD kernel depends on, besides the model's code."""

    has_tape: bool  # true under a sampling scheme, whose draws come from tables
    is_consecutive: bool  # true if the streams' indices are a range
    argument_types: tuple[types.Type, ...]
    modes: str  # as in the request, but with CONSTANT_COLUMN where that applies
    strings: tuple[str, ...]  # the arguments that are strings, which become constants of the code


class LaneRequest(NamedTuple):
    """A batch of calls. Call i uses the stream ``indices[i]``, and its outputs go to ``out[:, i]``."""

    argument_types: tuple[types.Type, ...]  # of the arguments after `rng`, or of their columns
    modes: str  # a letter for each, which says if all calls share it or each takes one element (see `loops`)
    arguments: tuple[object, ...]
    key: Array  # the three words of the streams' key
    indices: Array | range
    tape_header: Array | None
    out: Array

    def variant(self) -> KernelVariant:
        """Return the variant of the kernel that can make these calls."""
        modes = ""
        for mode, argument in zip(self.modes, self.arguments, strict=True):
            is_constant = mode == PER_CALL and _is_constant_integer_column(argument)
            modes += CONSTANT_COLUMN if is_constant else mode
        return KernelVariant(
            has_tape=self.tape_header is not None,
            is_consecutive=isinstance(self.indices, range),
            argument_types=self.argument_types,
            modes=modes,
            strings=tuple(_strings_in(self.arguments)),
        )

    def words(self) -> Array:
        """Pack the request into words. Some are addresses, so the request must outlive them.

        They are the key, the first index or the indices' address, the address of the tape's header, the
        address of ``out``, the bytes in a row of ``out``, and then the arguments.
        """
        indices = self.indices.start if isinstance(self.indices, range) else self.indices.ctypes.data
        tape_address = 0 if self.tape_header is None else self.tape_header.ctypes.data
        words = [*self.key.view(np.int64), indices, tape_address, self.out.ctypes.data, self.out.strides[0]]
        for argument_type, argument in zip(self.argument_types, self.arguments, strict=True):
            words += _pack(argument_type, argument)
        return np.array(words, dtype=np.int64)


def _is_constant_integer_column(column: object) -> bool:
    """Return whether every call gets the same integer, such as the length of a nested run.

    If the kernel knows that, a loop over that length needs no mask.
    """
    return isinstance(column, np.ndarray) and column.dtype.kind in "iu" and bool((column == column[0]).all())


def _pack(value_type: types.Type, value: Any) -> Iterator[int]:
    """Yield the words of an argument: a number's bits, or an array's address, shape and strides."""
    if type(value) is float:  # the commonest case, in a fifth of the time
        yield from struct.unpack("q", struct.pack("d", value))
    elif isinstance(value_type, types.BaseTuple):
        for item_type, item in zip(value_type, value, strict=True):
            yield from _pack(item_type, item)
    elif isinstance(value_type, types.Array):
        yield from (value.ctypes.data, *value.shape, *value.strides)
    elif isinstance(value_type, REAL_TYPES):
        yield int.from_bytes(np.array(value, as_dtype(value_type)).tobytes(), "little", signed=True)


def _strings_in(value: object) -> Iterator[str]:
    """Yield the strings in a value, which may be nested in tuples."""
    if isinstance(value, str):
        yield value
    elif isinstance(value, tuple):
        for item in value:
            yield from _strings_in(item)


class ArgumentReader:
    """An emitter of the LLVM code that reads a request's words, from first to last."""

    def __init__(self, builder: ir.IRBuilder, words: ir.Value, strings: tuple[str, ...]) -> None:
        self._context, self._builder, self._words = cpu_target.target_context, builder, words
        self._strings = iter(strings)
        self._position = 0

    def take_pointer(self, count: int = 1) -> ir.Value:
        """Return a pointer to the next ``count`` words, and move past them."""
        pointer = self._builder.gep(self._words, [WORD(self._position)])
        self._position += count
        return pointer

    def read_word(self) -> ir.Value:
        return self._builder.load(self.take_pointer())

    def read_argument(self, value_type: types.Type, element: ir.Value | None = None) -> TypedValue:
        """Read the next argument. If it is a column, ``element`` is the position to take from it."""
        context, builder = self._context, self._builder
        if isinstance(value_type, types.BaseTuple):
            items = [self.read_argument(item_type, element) for item_type in value_type]
            tuple_class = getattr(value_type, "instance_class", None)
            tuple_type = types.BaseTuple.from_types([item_type for item_type, _ in items], tuple_class)
            return tuple_type, context.make_tuple(builder, tuple_type, [value for _, value in items])
        if isinstance(value_type, types.Array):
            return self._read_array(value_type, element)
        if isinstance(value_type, REAL_TYPES):
            return value_type, self._load_number(value_type, self.take_pointer())
        if isinstance(value_type, types.UnicodeType):
            return value_type, context.get_constant_generic(builder, value_type, next(self._strings))
        if isinstance(value_type, types.NoneType | types.Dispatcher):
            return value_type, context.get_dummy_value()
        raise NotVectorizable(f"it has a parameter of the type {value_type}")

    def _load_number(self, number_type: types.Type, address: ir.Value) -> ir.Value:
        pointer = self._builder.bitcast(address, self._context.get_data_type(number_type).as_pointer())
        return self._context.unpack_value(self._builder, number_type, pointer, align=1)

    def _read_array(self, array_type: types.Array, element: ir.Value | None) -> TypedValue:
        """Read the next array as a view of Python's memory, or take ``array[element]`` from it."""
        context, builder = self._context, self._builder
        data = builder.inttoptr(self.read_word(), cgutils.voidptr_t)
        shape = [self.read_word() for _ in range(array_type.ndim)]
        strides = [self.read_word() for _ in range(array_type.ndim)]
        if element is not None:
            data = builder.gep(data, [builder.mul(element, strides[0])])
            if array_type.ndim == 1:
                return array_type.dtype, self._load_number(array_type.dtype, data)
            array_type = array_type.copy(ndim=array_type.ndim - 1)
            shape, strides = shape[1:], strides[1:]
        array = context.make_array(array_type)(context, builder)
        item_type = context.get_data_type(array_type.dtype)
        data = builder.bitcast(data, item_type.as_pointer())
        size = context.get_abi_sizeof(item_type)
        context.populate_array(array, data=data, shape=shape, strides=strides, itemsize=size, meminfo=None)
        return array_type, array._getvalue()
