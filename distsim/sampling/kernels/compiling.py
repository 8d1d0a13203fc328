"""This module has the decorators and type aliases with which distsim writes its own Numba code.

Numba extensions come in two forms. An ``@overload`` receives the Numba types of a call's arguments, and
returns the Python function to compile for them. An ``@intrinsic`` receives the same, and returns a signature
and a function that emits LLVM code.
"""

from collections.abc import Callable, Sequence
from typing import Any, Protocol, TypeVar

import numba
from llvmlite import ir
from numba.core.base import BaseContext
from numba.core.typing import Signature
from numba.extending import intrinsic, overload, register_jitable

Implementation = Callable[..., object]  # a Python function that only Numba runs
Values = Sequence[ir.Value]  # the LLVM values of a call's arguments
Intrinsic = tuple[Signature, Callable[[BaseContext, ir.IRBuilder, Signature, Values], ir.Value]]

INLINE = {"forceinline": True}  # the Numba options that inline a function into its compiled callers

_Function = TypeVar("_Function", bound=Implementation)
_Item = TypeVar("_Item")


class RawPointer(Protocol[_Item]):
    """A C pointer in compiled code, which is indexed like an array but has no length."""

    def __getitem__(self, index: int, /) -> _Item: ...

    def __setitem__(self, index: int, value: _Item, /) -> None: ...


def inline(function: _Function) -> _Function:
    """Let compiled code call this function, which is then inlined."""
    register_jitable(**INLINE)(function)
    return function


def inline_without_refcounts(function: _Function) -> _Function:
    """Inline a function that allocates nothing, and skip the costly reference counting of its arrays."""
    register_jitable(**INLINE, _nrt=False)(function)
    return function


def by_argument_types(choose: Callable[..., Implementation]) -> Callable[..., Any]:
    """Let compiled code call this name. ``choose`` gets the arguments' types, and returns what to inline."""
    overload(choose, jit_options=INLINE, strict=False)(choose)
    return choose


def pointer_cast(item_type: numba.types.Type) -> Callable[[int], RawPointer[Any]]:
    """Return a function with which compiled code turns an address into a ``RawPointer`` to this type."""
    pointer_type = numba.types.CPointer(item_type)

    def codegen(context: BaseContext, builder: ir.IRBuilder, sig: Signature, args: Values) -> ir.Value:
        return builder.inttoptr(args[0], context.get_value_type(pointer_type))

    to_pointer: Callable[[int], RawPointer[Any]]
    to_pointer = intrinsic(lambda typing_context, address: (pointer_type(numba.types.int64), codegen))
    return to_pointer


def with_disk_cache(compile_function: Callable[[bool], _Item]) -> _Item:
    """Call a function that compiles with ``cache=True``, or with False if there is nowhere to write."""
    try:
        return compile_function(True)
    except (RuntimeError, OSError):
        return compile_function(False)


def kernel(signature: str) -> Callable[[_Function], _Function]:
    """Return a decorator that compiles at import, so that no model call waits for it and times out."""

    def decorate(function: _Function) -> _Function:
        # NumPy's error model has no check for a division by zero, which would keep a loop from vectorizing.
        compiled: _Function = with_disk_cache(
            lambda cache: numba.njit(signature, nogil=True, error_model="numpy", cache=cache)(function)
        )
        return compiled

    return decorate
