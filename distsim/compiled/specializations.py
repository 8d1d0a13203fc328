"""This module compiles a model for the types of its arguments, which gives an address that a loop can call.

After ``rng`` or its seed, a model takes varying arguments, which each batch of calls supplies, and
parameters, whose values are fixed for the run. Numba calls the code for one set of types a specialization.
"""

import threading
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numba
import numpy as np
from numba import types
from numba.core.compiler import CompileResult
from numba.core.errors import NumbaError
from numba.core.registry import CPUDispatcher

from distsim._types import Params
from distsim.compiled.inline_rng import StreamType
from distsim.compiled.loops import COPIED, PER_CALL, SHARED, ModelPointerType, element_type
from distsim.errors import InputError
from distsim.models.calls import ArgumentColumn, tuple_like
from distsim.models.params import Signature
from distsim.models.sharing import read_only
from distsim.sampling.kernels.compiling import Implementation

_compile_lock = threading.Lock()
_array_types: dict[tuple[object, int, int], types.Type] = {}  # by dtype, number of dimensions and flags


class Specialization(NamedTuple):
    """A model's machine code for one set of argument types, and what a loop needs to call it."""

    pointer_type: ModelPointerType
    address: int
    argument_types: types.BaseTuple  # as the loop gets them, so a whole column for a per-call argument
    parameters: dict[int, object]  # the fixed values, by position among the arguments after the first
    return_type: types.Type
    compiled: CompileResult
    loops: dict[tuple[object, ...], Implementation]  # those compiled for it, by body and by the keys stored

    def arguments(self, varying: Sequence[object]) -> tuple[object, ...]:
        """Return the arguments after the first, given the varying ones in their order."""
        remaining = iter(varying)
        positions = range(len(self.pointer_type.modes))
        return tuple(self.parameters[k] if k in self.parameters else next(remaining) for k in positions)


class SpecializationCache:
    """The specializations of one model with given values of its parameters, compiled as they are needed."""

    def __init__(self, dispatcher: CPUDispatcher, signature: Signature, values: Params) -> None:
        self._dispatcher, self._signature, self._values = dispatcher, signature, dict(values)
        self._by_types: dict[tuple[object, ...], Specialization] = {}

    def get(
        self, leading: Sequence[object], named: Mapping[str, ArgumentColumn], mode: str, rng_type: StreamType
    ) -> Specialization:
        """Return the specialization for these varying arguments, given by position and by name.

        ``mode`` is ``PER_CALL`` if they are columns with an element for each call, and otherwise ``SHARED``.
        """
        try:
            varying_types = tuple(map(numba_type, (*leading, *named.values())))
        except (ValueError, NumbaError) as error:
            raise InputError(f"A compiled model takes numbers, arrays and tuples of them: {error}") from None
        key = (rng_type, mode, tuple(named), varying_types)
        if key not in self._by_types:
            leading_types = varying_types[: len(leading)]
            named_types = dict(zip(named, varying_types[len(leading) :], strict=True))
            with _compile_lock:
                try:
                    self._by_types[key] = self._specialize(rng_type, leading_types, named_types, mode)
                except NumbaError as error:
                    raise InputError(f"Numba cannot compile {self._signature.label}.\n{error}") from None
        return self._by_types[key]

    def _specialize(
        self,
        rng_type: StreamType,
        leading_types: Sequence[types.Type],
        named_types: Mapping[str, types.Type],
        mode: str,
        copy_arrays: bool = False,
    ) -> Specialization:
        """Compile the model with its array parameters read-only, so that all calls can share them.

        If that fails, the model may be writing to one, so try again with fresh copies for each call.
        """
        argument_types = list(leading_types)
        modes = mode * len(leading_types)
        parameters = {}
        values = self._signature.defaults | self._values
        for name in self._signature.names:
            if name in named_types:
                argument_types.append(named_types[name])
                modes += mode
                continue
            value = _prepare_parameter(name, values[name], copy_arrays)
            parameters[len(argument_types)] = value
            argument_types.append(numba_type(value))
            is_container = isinstance(value, numba.typed.List | numba.typed.Dict)
            needs_copy = is_container or (copy_arrays and isinstance(value, np.ndarray))
            modes += COPIED if needs_copy else SHARED

        call_types = [types.int64 if self._signature.seeded else rng_type]
        for argument_type, argument_mode in zip(argument_types, modes, strict=True):
            call_types.append(element_type(argument_type) if argument_mode == PER_CALL else argument_type)
        try:
            compiled = self._compile(tuple(call_types))
        except NumbaError:
            if copy_arrays or not any(isinstance(value, np.ndarray) for value in parameters.values()):
                raise
            return self._specialize(rng_type, leading_types, named_types, mode, copy_arrays=True)

        return_type = loop_return_type = compiled.signature.return_type
        if mode == PER_CALL and isinstance(return_type, types.BaseTuple):
            # A named tuple is laid out like a plain one, and only a loop for the plain one can be cached.
            loop_return_type = types.BaseTuple.from_types(list(return_type))
        return Specialization(
            ModelPointerType(loop_return_type, tuple(compiled.signature.args), modes),
            compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name),
            types.BaseTuple.from_types(argument_types),
            parameters,
            return_type,
            compiled,
            loops={},
        )

    def _compile(self, call_types: tuple[types.Type, ...]) -> CompileResult:
        """Compile the model for these types, or choose among its signatures if the user declared them."""
        dispatcher = self._dispatcher
        if dispatcher._can_compile:
            if call_types not in dispatcher.overloads:
                dispatcher.compile(call_types)
            return dispatcher.overloads[call_types]
        match = dispatcher.typingctx.resolve_overload(
            dispatcher.py_func, dispatcher.nopython_signatures, call_types, {}
        )
        if match is None:
            raise NumbaError(f"None of its declared signatures takes {call_types}. Leave the signature out.")
        return dispatcher.overloads[match.args]


def numba_type(value: object) -> types.Type:
    """Return ``numba.typeof(value)``, with shortcuts, since its time would show in a short run."""
    if type(value) is float:
        return types.float64
    if type(value) is int and abs(value) < 2**63:
        return types.int64
    if type(value) is not np.ndarray:
        return numba.typeof(value)
    key = value.dtype, value.ndim, value.flags.num
    return _array_types.get(key) or _array_types.setdefault(key, numba.typeof(value))


def _prepare_parameter(name: str, value: object, copy_arrays: bool) -> object:
    """Return a parameter's value in a form that Numba takes. A list becomes an array, or else a tuple."""
    if isinstance(value, list):
        is_numeric = all(isinstance(item, int | float | list) for item in value)
        item_lengths = {len(item) if isinstance(item, list) else -1 for item in value}
        value = np.array(value) if is_numeric and len(item_lengths) <= 1 else tuple(value)
    if isinstance(value, np.ndarray):
        value = np.array(value, order="C") if copy_arrays else read_only(value)
    elif isinstance(value, tuple):
        value = tuple_like(value, (_prepare_parameter(name, item, copy_arrays=False) for item in value))
    try:
        numba_type(value)
    except (ValueError, NumbaError):
        raise InputError(
            f"The parameter {name!r} is a {type(value).__name__}, which a compiled model cannot take. "
            "Pass numbers, strings, arrays or tuples."
        ) from None
    return value
