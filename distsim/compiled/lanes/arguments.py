"""A model's arguments as 64-bit words: how Python lays them out, and the code that reads them back.

They are not constants of the code, so one kernel serves every scenario.
"""

import struct
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.np.numpy_support import as_dtype

from distsim.compiled.lanes.program import Unsuitable
from distsim.stats import Array

WORD = ir.IntType(64)
NUMBERS = (types.Integer, types.Float, types.Boolean)
# How a call gets an argument from a column: its own entry; or the first, since all are equal.
OWN_ENTRY, FIRST_ENTRY = "i", "0"


class Plan(NamedTuple):
    """All that a kernel depends on, besides the model's code."""

    is_taped: bool
    is_consecutive: bool  # whether the streams' indices are a range
    kinds: tuple[Any, ...]  # of the arguments after `rng`, or of their columns
    modes: str
    texts: tuple[str, ...]


class Request(NamedTuple):
    """Calls to make. Call i uses the stream ``indices[i]``, and its outputs go to ``out[:, i]``."""

    model: Any  # as Numba compiled it
    kinds: tuple[Any, ...]
    modes: str  # as in `loops.EntryType`
    arguments: tuple[Any, ...]
    key: Array
    indices: Array | range
    tape: Array | None  # its words
    out: Array

    def plan(self) -> Plan:
        modes = (
            FIRST_ENTRY if _is_one_integer(*one) else one[0]
            for one in zip(self.modes, self.arguments, strict=True)
        )
        return Plan(
            self.tape is not None,
            isinstance(self.indices, range),
            self.kinds,
            "".join(modes),
            tuple(_texts_of(self.arguments)),
        )

    def words(self) -> Array:
        """They hold addresses, so the request must outlive them."""
        indices = self.indices.start if isinstance(self.indices, range) else self.indices.ctypes.data
        tape = 0 if self.tape is None else self.tape.ctypes.data
        words = [
            *self.key.view(np.int64),
            indices,
            tape,
            self.out.ctypes.data,
            self.out.strides[0],
        ]
        for kind, value in zip(self.kinds, self.arguments, strict=True):
            words += _words_of(kind, value)
        return np.array(words, dtype=np.int64)


def _is_one_integer(mode: str, column: Any) -> bool:
    """Such as the length of a nested run. As a scalar, it leaves the model's loop unmasked."""
    is_of_integers = mode == OWN_ENTRY and isinstance(column, np.ndarray) and column.dtype.kind in "iu"
    return is_of_integers and bool((column == column[0]).all())


def _words_of(kind: Any, value: Any) -> Iterator[int]:
    if type(value) is float:  # the commonest, in a fifth of the time
        yield from struct.unpack("q", struct.pack("d", value))
    elif isinstance(kind, types.BaseTuple):
        for item_kind, item in zip(kind, value, strict=True):
            yield from _words_of(item_kind, item)
    elif isinstance(kind, types.Array):
        yield from (value.ctypes.data, *value.shape, *value.strides)
    elif isinstance(kind, NUMBERS):
        yield int.from_bytes(np.array(value, as_dtype(kind)).tobytes(), "little", signed=True)


def _texts_of(value: Any) -> Iterator[str]:
    """Strings are constants of the code, so each set of them needs its own kernel."""
    if isinstance(value, str):
        yield value
    for item in value if isinstance(value, tuple) else ():
        yield from _texts_of(item)


class Reader:
    """Builds the code that reads the words in turn."""

    def __init__(self, context: Any, builder: Any, words: Any, texts: tuple[str, ...]) -> None:
        self._context, self._builder, self._words, self._count = context, builder, words, 0
        self._texts = iter(texts)

    def address(self, words: int = 1) -> Any:
        """Of the next so many."""
        self._count += words
        return self._builder.gep(self._words, [WORD(self._count - words)])

    def word(self) -> Any:
        return self._builder.load(self.address())

    def argument(self, kind: Any, entry: Any = None) -> tuple[Any, Any]:
        """Its type and value. With ``entry``, it is that entry of a column of this ``kind``."""
        context, builder = self._context, self._builder
        if isinstance(kind, types.BaseTuple):
            items = [self.argument(item, entry) for item in kind]
            made = types.BaseTuple.from_types([k for k, _ in items], getattr(kind, "instance_class", None))
            return made, context.make_tuple(builder, made, [value for _, value in items])
        if isinstance(kind, types.Array):
            return self._array(kind, entry)
        if isinstance(kind, NUMBERS):
            return kind, self._item(kind, self.address())
        if isinstance(kind, types.UnicodeType):
            return kind, context.get_constant_generic(builder, kind, next(self._texts))
        if isinstance(kind, types.NoneType | types.Dispatcher):
            return kind, context.get_dummy_value()
        raise Unsuitable(f"it has a parameter of the type {kind}")

    def _item(self, kind: Any, address: Any) -> Any:
        pointer = self._builder.bitcast(address, self._context.get_data_type(kind).as_pointer())
        return self._context.unpack_value(self._builder, kind, pointer, align=1)

    def _array(self, kind: Any, entry: Any) -> tuple[Any, Any]:
        context, builder = self._context, self._builder
        data = builder.inttoptr(self.word(), cgutils.voidptr_t)
        shape, strides = ([self.word() for _ in range(kind.ndim)] for _ in range(2))
        if entry is not None:
            data = builder.gep(data, [builder.mul(entry, strides[0])])
            if kind.ndim == 1:
                return kind.dtype, self._item(kind.dtype, data)
            kind, shape, strides = kind.copy(ndim=kind.ndim - 1), shape[1:], strides[1:]
        array, item = context.make_array(kind)(context, builder), context.get_data_type(kind.dtype)
        data, size = builder.bitcast(data, item.as_pointer()), context.get_abi_sizeof(item)
        context.populate_array(array, data=data, shape=shape, strides=strides, itemsize=size, meminfo=None)
        return kind, array._getvalue()
