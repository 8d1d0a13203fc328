"""Compiled loops that call a compiled model through its address.

A loop depends on the model's signature only, not on its code. So it is compiled once on a
machine, and afterwards comes from Numba's disk cache for every model of that signature.
"""

import inspect
import random
from collections.abc import Callable
from functools import cache
from hashlib import sha256
from pathlib import Path
from types import FunctionType, ModuleType
from typing import Any

import numba
import numpy as np
from numba import literal_unroll, types
from numba.core import cgutils, imputils
from numba.core.compiler_lock import global_compiler_lock
from numba.extending import NativeValue, intrinsic, models, overload, register_jitable, register_model, unbox

from distsim.compiled import inline_rng, sfc64, tape, ziggurat
from distsim.compiled.inline_rng import TAPED, StreamType, from_handle, restart, taped
from distsim.models.calls import evaluate
from distsim.sampling import streams

_NUMBERS = (types.Number, types.Boolean, types.Optional)
_SEQUENCES = (types.Array, types.List, types.ListType)


class EntryType(types.Type):
    """The address of a compiled model. ``modes`` says how each argument after the first is made:
    "=" as it is, "i" its i-th entry, "c" a copy."""

    def __init__(self, returns: Any, formals: tuple[Any, ...], modes: str) -> None:
        self.returns, self.formals, self.modes = returns, formals, modes
        super().__init__(f"entry[{returns}, {formals}, {modes}]")


@register_model(EntryType)
class _EntryModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, cgutils.intp_t)


@unbox(EntryType)
def _unbox_entry(kind: Any, value: Any, c: Any) -> Any:
    return NativeValue(c.pyapi.long_as_longlong(value))


def entry_of(kind: Any) -> Any:
    if isinstance(kind, types.BaseTuple):
        return types.BaseTuple.from_types(list(map(entry_of, kind)), getattr(kind, "instance_class", None))
    return kind.dtype if kind.ndim == 1 else kind.copy(ndim=kind.ndim - 1)


def _entry_at(context: Any, builder: Any, kind: Any, column: Any, i: Any, place: Any) -> Any:
    if isinstance(kind, types.BaseTuple):
        items = zip(kind, cgutils.unpack_tuple(builder, column), strict=True)
        return context.make_tuple(
            builder, entry_of(kind), [_entry_at(context, builder, *item, i, place) for item in items]
        )
    return context.compile_internal(builder, lambda a, i: a[i], entry_of(kind)(kind, i), [column, place])


@intrinsic
def _invoke(typing: Any, entry: Any, first: Any, args: Any, i: Any) -> Any:
    def build(context: Any, builder: Any, sig: Any, values: Any) -> Any:
        given, owned = [(first, values[1])], []
        for kind, value, mode in zip(
            args, cgutils.unpack_tuple(builder, values[2]), entry.modes, strict=True
        ):
            if mode == "i":
                made, value = entry_of(kind), _entry_at(context, builder, kind, value, i, values[3])
            elif mode == "c":
                made, value = kind, context.compile_internal(builder, lambda a: a.copy(), kind(kind), [value])
            else:
                given.append((kind, value))
                continue
            given.append((made, value))
            owned.append((made, value))
        cast = [
            context.cast(builder, v, k, formal) for (k, v), formal in zip(given, entry.formals, strict=True)
        ]
        pointer = context.call_conv.get_function_type(entry.returns, entry.formals).as_pointer()
        function = builder.inttoptr(values[0], pointer)
        status, result = context.call_conv.call_function(
            builder, function, entry.returns, entry.formals, cast
        )
        for kind, value in owned:
            context.nrt.decref(builder, kind, value)
        with cgutils.if_unlikely(builder, status.is_error):
            context.call_conv.return_status_propagate(builder, status)
        return imputils.fix_returning_optional(context, builder, sig, status, result)

    return entry.returns(entry, first, args, i), build


def _first(entry: Any, handle: Any, key: Any, index: Any) -> Any:
    raise NotImplementedError("only compiled code calls this")


@overload(_first, strict=False, jit_options={"forceinline": True})
def _(entry: Any, handle: Any, key: Any, index: Any) -> Any:
    def stream(entry: Any, handle: Any, key: Any, index: Any) -> Any:
        rng = from_handle(handle)
        restart(rng, key, index)
        return rng

    def on_tape(entry: Any, handle: Any, key: Any, index: Any) -> Any:
        rng, address = from_handle(handle), np.int64(key[-1])
        restart(rng, key, index)
        tape.begin(tape.words_at(address), index)
        return taped(rng, address)

    def seed(entry: Any, handle: Any, key: Any, index: Any) -> Any:
        x = np.uint64(index) + key[-1]  # the compiled twin of Streams.integers
        for word in key[:-1]:
            x = ((x ^ word) * np.uint64(0x7FEB352D)) & np.uint64(0xFFFFFFFF)
            x ^= x >> np.uint64(15)
        random.seed(int(np.int64(x) % 2**32 ^ 0x5BD1E995))
        np.random.seed(np.int64(x) % 2**32 ^ 0x2545F491)
        return np.int64(x)

    if isinstance(entry.formals[0], types.Integer):
        return seed
    return on_tape if entry.formals[0] == TAPED else stream


def _store(out: Any, i: Any, value: Any, pattern: Any) -> Any:
    raise NotImplementedError("only compiled code calls this")


@overload(_store, strict=False, jit_options={"forceinline": True})
def _(out: Any, i: Any, value: Any, pattern: Any) -> Any:
    """Write one call's outputs into ``out[:, i]``. False if they do not fit it, or the ``forms.Pattern``."""

    def number(out: Any, i: Any, value: Any, pattern: Any) -> bool:
        out[0, i] = value
        return len(out) == 1

    def optional(out: Any, i: Any, value: Any, pattern: Any) -> Any:
        return False if value is None else _store(out, i, _present(value), pattern)

    def sequence(out: Any, i: Any, value: Any, pattern: Any) -> bool:
        if len(value) != len(out):
            return False
        for j in range(len(value)):
            out[j, i] = _or_nan(value[j])
        return True

    def numbers(out: Any, i: Any, value: Any, pattern: Any) -> bool:
        j = 0
        if len(value) == len(out):
            for item in literal_unroll(value):
                out[j, i] = _or_nan(item)
                j += 1
        return j > 0

    def array(out: Any, i: Any, value: Any, pattern: Any) -> Any:
        return _put(out, i, value, pattern[2], 0, 0)[0] == len(out)

    def items(out: Any, i: Any, value: Any, pattern: Any) -> bool:
        row = axis = 0
        for item in literal_unroll(value):
            row, axis = _put(out, i, item, pattern[2], row, axis)
        return row == len(out)

    def mapping(out: Any, i: Any, value: Any, pattern: Any) -> bool:
        keys, takes_all_keys, lengths = pattern
        row = axis = 0
        for key in keys:
            if key not in value:
                return False
            row, axis = _put(out, i, value[key], lengths, row, axis)
        return row == len(out) and not (takes_all_keys and len(value) > len(keys))

    if isinstance(value, types.Optional):
        return optional
    if isinstance(value, types.DictType):
        return mapping
    if isinstance(value, types.Number | types.Boolean):
        return number
    if isinstance(value, types.Array) and value.ndim != 1:
        return array
    if isinstance(value, types.Tuple | types.NamedTuple):
        return numbers if all(isinstance(item, _NUMBERS) for item in value) else items
    return items if isinstance(value.dtype, _SEQUENCES) else sequence


def _put(out: Any, i: Any, item: Any, lengths: Any, row: Any, axis: Any) -> Any:
    raise NotImplementedError("only compiled code calls this")


@overload(_put, strict=False, jit_options={"forceinline": True})
def _(out: Any, i: Any, item: Any, lengths: Any, row: Any, axis: Any) -> Any:
    """Write one item from ``row`` on, and return the next row and axis. A misfit gives a row past all."""

    def number(out: Any, i: Any, item: Any, lengths: Any, row: Any, axis: Any) -> Any:
        if row < len(out):
            out[row, i] = _or_nan(item)
        return row + 1, axis

    def text(out: Any, i: Any, item: Any, lengths: Any, row: Any, axis: Any) -> Any:
        return row, axis

    def array(out: Any, i: Any, item: Any, lengths: Any, row: Any, axis: Any) -> Any:
        for k in range(item.ndim):
            if row > len(out) or item.shape[k] != lengths[axis + k]:
                return len(out) + 1, axis
        for value in item.flat:
            out[row, i] = value
            row += 1
        return row, axis + item.ndim

    def sequence(out: Any, i: Any, item: Any, lengths: Any, row: Any, axis: Any) -> Any:
        if row > len(out) or len(item) != lengths[axis]:
            return len(out) + 1, axis
        for k in range(len(item)):
            out[row + k, i] = item[k]
        return row + len(item), axis + 1

    if isinstance(item, types.UnicodeType | types.StringLiteral):
        return text
    if isinstance(item, types.Array):
        return array
    return sequence if isinstance(item, _SEQUENCES) else number


def _or_nan(value: Any) -> Any:
    raise NotImplementedError("only compiled code calls this")


@overload(_or_nan, strict=False, jit_options={"forceinline": True})
def _(value: Any) -> Any:
    if isinstance(value, types.Optional):
        return lambda value: np.nan if value is None else float(_present(value))
    return lambda value: value


@intrinsic
def _present(typing: Any, value: Any) -> Any:
    def build(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        inner = context.cast(builder, args[0], value, value.type)
        context.nrt.incref(builder, value.type, inner)
        return inner

    return value.type(value), build


@overload(evaluate, strict=False, jit_options={"forceinline": True, "_nrt": True})  # a model may allocate
def _(caller: Any, index: Any, i: Any, out: Any) -> Any:
    def call(caller: Any, index: Any, i: Any, out: Any) -> Any:
        entry, handle, key, args, pattern = caller
        return _store(out, i, _invoke(entry, _first(entry, handle, key, index), args, i), pattern)

    return call


def many(caller: Any, indices: Any, out: Any, at: Any, stop: Any) -> bool:
    """Make the calls from ``at[0]`` to ``stop``. ``at[0]`` tells where an exception came from."""
    entry, handle, key, args, pattern = caller
    for i in range(at[0], stop):
        at[0] = i
        if not _store(out, i, _invoke(entry, _first(entry, handle, key, indices[i]), args, i), pattern):
            return False
    return True


def one(caller: Any, index: Any, i: Any) -> Any:
    entry, handle, key, args, _ = caller
    return _invoke(entry, _first(entry, handle, key, index), args, i)


def is_plain(kind: Any) -> bool:
    """Whether a type means the same in every process, so that code for it can be cached."""
    if isinstance(kind, EntryType):
        return all(map(is_plain, (kind.returns, *kind.formals)))
    if isinstance(kind, types.Tuple | types.UniTuple):
        return all(map(is_plain, kind))
    if isinstance(kind, types.BaseNamedTuple):
        return kind.instance_class.__module__.startswith("distsim.") and all(map(is_plain, kind))
    if isinstance(kind, types.DictType):
        return is_plain(kind.key_type) and is_plain(kind.value_type)
    if isinstance(kind, types.Array):
        return is_plain(kind.dtype)
    return isinstance(kind, StreamType | types.Number | types.Boolean | types.NoneType | types.UnicodeType)


@cache
def _allow_helpers(module: ModuleType) -> None:
    """A body may call the private functions of its own module, which so need not import Numba.

    They may not allocate: counting references to their arrays would double the time of a short step.
    """
    for name, value in vars(module).items() if module.__name__ != __name__ else ():
        if name.startswith("_") and isinstance(value, FunctionType) and value.__module__ == module.__name__:
            register_jitable(forceinline=True, _nrt=False)(value)


def _sources(body: Callable[..., Any]) -> list[Path]:
    """The files whose code or constants may be compiled into it: ours, and those of its own folder."""
    own = Path(inspect.getfile(body)).parent.glob("*.py")
    ours = (__file__, *map(inspect.getfile, (inline_rng, sfc64, streams, tape, ziggurat)))
    return sorted({*map(Path, ours), *own})


_built: dict[tuple[Any, ...], Any] = {}


def compiled(body: Callable[..., Any], kinds: tuple[Any, ...]) -> Any:
    """What Numba makes of ``body`` for exactly these types."""
    if (body, kinds) in _built:
        return _built[body, kinds]
    with global_compiler_lock:  # a lock of our own would be taken both before and after this one
        if (body, kinds) not in _built:
            _allow_helpers(inspect.getmodule(body))
            stamp = sha256(repr(kinds).encode() + b"".join(file.read_bytes() for file in _sources(body)))
            twin = FunctionType(body.__code__, body.__globals__)
            # A cache file for each signature: workers that share one index overwrite each other's entries.
            twin.__qualname__ = f"{body.__name__}_{stamp.hexdigest()[:20]}"
            try:
                (dispatcher := numba.njit(nogil=True, cache=all(map(is_plain, kinds)))(twin)).compile(kinds)
            except (RuntimeError, OSError):  # nowhere to keep a cache
                (dispatcher := numba.njit(nogil=True)(twin)).compile(kinds)
            _built[body, kinds] = dispatcher.overloads[kinds]
        return _built[body, kinds]


def build(body: Callable[..., Any], kinds: tuple[Any, ...]) -> Callable[..., Any]:
    """The result does not check its arguments."""
    return compiled(body, kinds).entry_point  # type: ignore[no-any-return]
