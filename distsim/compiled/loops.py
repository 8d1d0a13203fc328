"""This module has the compiled loops that call a compiled model, and compiles them for each signature.

A loop calls the model through its address, so it depends only on the model's signature and not on its code.
It is therefore compiled once on a machine, and afterwards comes from Numba's disk cache for every model with
that signature. An experiment may supply its own loop, or body, which calls ``models.calls.call_in_loop``.
"""

import inspect
import random
from functools import cache
from hashlib import sha256
from pathlib import Path
from types import FunctionType, ModuleType

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils, imputils
from numba.core.base import BaseContext
from numba.core.compiler import CompileResult
from numba.core.compiler_lock import global_compiler_lock
from numba.core.datamodel import DataModelManager
from numba.core.pythonapi import _UnboxContext
from numba.core.typing import Signature
from numba.extending import NativeValue, intrinsic, models, overload, register_model, unbox

from distsim.compiled import inline_rng, return_values, sfc64, tape, ziggurat
from distsim.compiled.inline_rng import TAPED, StreamType, start_stream, with_tape
from distsim.compiled.return_values import store
from distsim.models.calls import call_in_loop
from distsim.sampling import streams
from distsim.sampling.kernels import compiling
from distsim.sampling.kernels.compiling import INLINE, Implementation, Intrinsic, Values, by_argument_types
from distsim.stats import Array

# Each of a model's arguments after `rng` has a mode, a letter that says how a loop passes it.
SHARED = "="  # every call gets the same value
PER_CALL = "i"  # call i gets element i of a column
COPIED = "c"  # every call gets a fresh copy, since it may change the value

# A loop's first argument, the caller, is a tuple of all that a call needs: the model's address; the handle
# of a `ReusableGenerator`; the key of the streams (see `_first_argument`); the model's arguments after `rng`;
# and the `ReturnPattern` that its value must fit, as a plain tuple.
Caller = tuple[int, Array, Array, tuple[object, ...], tuple[object, ...]]

_CACHEABLE_TYPES = (StreamType, types.Number, types.Boolean, types.NoneType, types.UnicodeType)


class ModelPointerType(types.Type):
    """The Numba type of a compiled model's address, with a mode for each argument after the first."""

    def __init__(self, return_type: types.Type, parameter_types: tuple[types.Type, ...], modes: str) -> None:
        self.return_type, self.parameter_types, self.modes = return_type, parameter_types, modes
        super().__init__(f"entry[{return_type}, {parameter_types}, {modes}]")


@register_model(ModelPointerType)
class _PointerDataModel(models.PrimitiveModel):
    """The memory layout of a model's address, which is one integer."""

    def __init__(self, manager: DataModelManager, pointer_type: ModelPointerType) -> None:
        super().__init__(manager, pointer_type, cgutils.intp_t)


@unbox(ModelPointerType)
def _unbox_address(pointer_type: ModelPointerType, value: ir.Value, unboxer: _UnboxContext) -> NativeValue:
    """Emit the conversion of a Python integer to a model's address."""
    return NativeValue(unboxer.pyapi.long_as_longlong(value))


def element_type(column_type: types.Type) -> types.Type:
    """Return the type of one call's element of a column, which is an array or a tuple of columns."""
    if isinstance(column_type, types.BaseTuple):
        tuple_class = getattr(column_type, "instance_class", None)
        return types.BaseTuple.from_types(list(map(element_type, column_type)), tuple_class)
    if column_type.ndim == 1:
        return column_type.dtype
    return column_type.copy(ndim=column_type.ndim - 1)


@intrinsic
def _invoke(
    typing_context: object, model: ModelPointerType, first: types.Type, args: types.Type, i: types.Type
) -> Intrinsic:
    """Call the model with ``first``, and then with call i's form of each of ``args``. Pass on any error."""

    def codegen(context: BaseContext, builder: ir.IRBuilder, sig: Signature, values: Values) -> ir.Value:
        address, first_value, args_value, i_value = values

        def element(column_type: types.Type, column: ir.Value) -> ir.Value:
            result_type = element_type(column_type)
            if isinstance(column_type, types.BaseTuple):
                items = map(element, column_type, cgutils.unpack_tuple(builder, column))
                return context.make_tuple(builder, result_type, list(items))
            signature = result_type(column_type, i)
            return context.compile_internal(builder, lambda array, i: array[i], signature, [column, i_value])

        arguments = [(first, first_value)]  # each with its type
        temporaries = []  # those that are made for this call, and released after it
        unpacked = cgutils.unpack_tuple(builder, args_value)
        for arg_type, value, mode in zip(args, unpacked, model.modes, strict=True):
            if mode == PER_CALL:
                value = element(arg_type, value)
                arg_type = element_type(arg_type)
            elif mode == COPIED:
                value = context.compile_internal(builder, lambda arg: arg.copy(), arg_type(arg_type), [value])
            arguments.append((arg_type, value))
            if mode != SHARED:
                temporaries.append((arg_type, value))
        converted = [
            context.cast(builder, value, arg_type, parameter_type)
            for (arg_type, value), parameter_type in zip(arguments, model.parameter_types, strict=True)
        ]
        function_type = context.call_conv.get_function_type(model.return_type, model.parameter_types)
        function = builder.inttoptr(address, function_type.as_pointer())
        status, result = context.call_conv.call_function(
            builder, function, model.return_type, model.parameter_types, converted
        )
        for arg_type, value in temporaries:
            context.nrt.decref(builder, arg_type, value)
        with cgutils.if_unlikely(builder, status.is_error):
            context.call_conv.return_status_propagate(builder, status)
        return imputils.fix_returning_optional(context, builder, sig, status, result)

    return model.return_type(model, first, args, i), codegen


@by_argument_types
def _first_argument(
    model: ModelPointerType, handle: types.Type, key: types.Type, index: types.Type
) -> Implementation:
    """Return the ``rng``, or the integer seed, of the replication with this index.

    For ``rng``, ``key`` is ``Streams.key()``, followed under a sampling scheme by the address of the tape's
    header. For a seed, it is ``Streams.round_keys()``, followed by ``Streams.offset``.
    """

    def stream_rng(model: int, handle: Array, key: Array, index: int) -> object:
        return start_stream(handle, key, index)

    def taped_rng(model: int, handle: Array, key: Array, index: int) -> object:
        rng = start_stream(handle, key, index)
        header_address = int(np.int64(key[-1]))
        tape.begin_replication(tape.header_at(header_address), index)
        return with_tape(rng, header_address)

    def integer_seed(model: int, handle: Array, key: Array, index: int) -> np.int64:
        seed = np.uint64(index) + key[-1]  # this repeats `Streams.integer_seeds`
        for round_key in key[:-1]:
            seed = ((seed ^ round_key) * np.uint64(0x7FEB352D)) & np.uint64(0xFFFFFFFF)
            seed ^= seed >> np.uint64(15)
        # The model may use Numba's two global generators. Different masks keep their streams apart.
        random.seed(int((np.int64(seed) % 2**32) ^ 0x5BD1E995))
        np.random.seed((np.int64(seed) % 2**32) ^ 0x2545F491)
        return np.int64(seed)

    first_type = model.parameter_types[0]
    if isinstance(first_type, types.Integer):
        return integer_seed
    return taped_rng if first_type == TAPED else stream_rng


@overload(call_in_loop, strict=False, jit_options=INLINE | {"_nrt": True})  # a model may allocate
def _call_in_loop(caller: types.Type, index: types.Type, i: types.Type, out: types.Type) -> Implementation:
    """Return the compiled form of ``call_in_loop``, which makes one call and stores its outputs."""

    def call(caller: Caller, index: int, i: int, out: Array) -> object:
        model, handle, key, args, pattern = caller
        return store(out, i, _invoke(model, _first_argument(model, handle, key, index), args, i), pattern)

    return call


def call_many(caller: Caller, indices: Array, out: Array, progress: Array, stop: int) -> bool:
    """Make the calls from ``progress[0]`` to ``stop``, and return False if a value does not fit the pattern.

    Call i uses the stream ``indices[i]`` and fills ``out[:, i]``. ``progress[0]`` is kept equal to i, so that
    it shows which call raised an exception or returned a value that did not fit.
    """
    model, handle, key, args, pattern = caller
    for i in range(progress[0], stop):
        progress[0] = i
        value = _invoke(model, _first_argument(model, handle, key, indices[i]), args, i)
        if not store(out, i, value, pattern):
            return False
    return True


def call_once(caller: Caller, index: int, i: int) -> object:
    """Make call i on the stream with this index, and return the model's value as it is."""
    model, handle, key, args, _ = caller
    return _invoke(model, _first_argument(model, handle, key, index), args, i)


def _is_cacheable(value_type: types.Type) -> bool:
    """Return whether a type means the same in every process, so that code for it can be cached on disk."""
    if isinstance(value_type, ModelPointerType):
        return all(map(_is_cacheable, (value_type.return_type, *value_type.parameter_types)))
    if isinstance(value_type, types.Tuple | types.UniTuple):
        return all(map(_is_cacheable, value_type))
    if isinstance(value_type, types.BaseNamedTuple):
        is_ours = value_type.instance_class.__module__.startswith("distsim.")
        return is_ours and all(map(_is_cacheable, value_type))
    if isinstance(value_type, types.DictType):
        return _is_cacheable(value_type.key_type) and _is_cacheable(value_type.value_type)
    if isinstance(value_type, types.Array):
        return _is_cacheable(value_type.dtype)
    return isinstance(value_type, _CACHEABLE_TYPES)


@cache
def _register_helpers(module: ModuleType) -> None:
    """Let a loop body call the private functions of its own module, so that the module need not import Numba.

    Those functions may not allocate, since counting references to arrays would double a short step's time.
    """
    if module.__name__ == __name__:
        return
    for name, value in vars(module).items():
        if name.startswith("_") and isinstance(value, FunctionType) and value.__module__ == module.__name__:
            compiling.inline_without_refcounts(value)


def _cache_name(body: Implementation, arg_types: tuple[types.Type, ...]) -> str:
    """Return a name that changes with the types, and with any source file that may be compiled into a body.

    Numba's cache notices changes only in the body's own file. It also keeps one index for each name, in which
    workers that compiled different signatures would overwrite each other's entries.
    """
    inlined_modules = (compiling, inline_rng, return_values, sfc64, streams, tape, ziggurat)
    files = {Path(__file__), *(Path(inspect.getfile(module)) for module in inlined_modules)}
    files.update(Path(inspect.getfile(body)).parent.glob("*.py"))
    digest = sha256(repr(arg_types).encode() + b"".join(file.read_bytes() for file in sorted(files)))
    return f"{body.__name__}_{digest.hexdigest()[:20]}"


# The outer cache answers without waiting for Numba's lock. The inner one keeps the threads that did wait from
# compiling again. A lock of our own could be taken in either order with Numba's, and so deadlock.
@cache
@global_compiler_lock
@cache
def compile_body(body: Implementation, arg_types: tuple[types.Type, ...]) -> CompileResult:
    """Compile a function for exactly these types. The result's ``entry_point`` checks no arguments."""
    _register_helpers(inspect.getmodule(body))
    renamed = FunctionType(body.__code__, body.__globals__)
    renamed.__qualname__ = _cache_name(body, arg_types)
    is_cacheable = all(map(_is_cacheable, arg_types))

    def compile_renamed(cache: bool) -> CompileResult:
        dispatcher = numba.njit(nogil=True, cache=cache and is_cacheable)(renamed)
        dispatcher.compile(arg_types)
        return dispatcher.overloads[arg_types]

    return compiling.with_disk_cache(compile_renamed)
