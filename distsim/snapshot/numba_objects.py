"""Look inside the objects that Numba's decorators make, without importing Numba if the user has not.

A *dispatcher* is what ``numba.njit`` returns: a Python function with its compiled versions, one for each
signature. Most of what is read here is private to Numba, so ``pyproject.toml`` bounds its version.
"""

from __future__ import annotations

import functools
import sys
from types import FunctionType, ModuleType
from typing import TYPE_CHECKING, TypeGuard

from distsim.snapshot import modules

if TYPE_CHECKING:
    from numba import types
    from numba.core.registry import CPUDispatcher
    from numba.core.typing.templates import Signature
    from numba.experimental.jitclass.base import JitClassType

_TEMPLATES_MODULE = "numba.core.typing.templates"


def is_dispatcher(value: object) -> TypeGuard[CPUDispatcher]:
    """Return whether the value is a function under ``numba.njit``."""
    module = sys.modules.get("numba.core.dispatcher")
    return isinstance(value, getattr(module, "Dispatcher", ()))


def is_cached(dispatcher: CPUDispatcher) -> bool:
    """Return whether the dispatcher keeps its compiled code on disk, as with ``cache=True``."""
    return type(dispatcher._cache).__name__ != "NullCache"


def declared_signatures(dispatcher: CPUDispatcher) -> list[Signature]:
    """Return the signatures given to ``numba.njit``. If there are any, it compiles for no others."""
    return [] if dispatcher._can_compile else list(dispatcher.nopython_signatures)


def portable_signatures(dispatcher: CPUDispatcher) -> list[tuple[types.Type, ...]]:
    """Return the dispatcher's compiled signatures that have only numbers, arrays, generators and tuples.

    The others may refer to a class or function of the user's, and so cannot be reused in another process.
    """
    from numba import types

    def is_portable(numba_type: types.Type) -> bool:
        if isinstance(numba_type, types.Tuple | types.UniTuple):
            return all(map(is_portable, numba_type))
        simple = types.Number | types.Boolean | types.Array | types.NumPyRandomGeneratorType
        return isinstance(numba_type, simple) and type(numba_type).__module__.startswith("numba")

    return [signature for signature in dispatcher.signatures if all(map(is_portable, signature))]


def is_jitclass(value: object) -> TypeGuard[JitClassType]:
    """Return whether the value is a class under ``numba.experimental.jitclass``."""
    return type(value).__name__ == "JitClassType"


def jitclass_location(jitclass: JitClassType) -> tuple[ModuleType, str] | None:
    """Return the module and name under which a worker can import a jitclass, or None if it cannot.

    A jitclass cannot be sent by value.
    """
    constructor = jitclass.class_type.jit_methods["__init__"].py_func
    module = modules.module_of(constructor.__globals__)
    name = jitclass.__name__
    if module is None or modules.lookup(module, name) is not jitclass:
        return None
    return (module, name) if modules.is_library_module(module) or modules.import_root(module) else None


def wrapped_functions(value: object) -> list[FunctionType | CPUDispatcher]:
    """Return the functions inside a jitclass, ``numba.vectorize`` or ``numba.cfunc``, which pickle hides.

    The list is empty for any other value.
    """
    if is_jitclass(value):
        class_type = value.class_type
        accessors = [accessor for pair in class_type.jit_props.values() for accessor in pair.values()]
        return [*class_type.jit_methods.values(), *class_type.jit_static_methods.values(), *accessors]
    if not type(value).__module__.startswith("numba."):
        return []
    builder = getattr(value, "gufunc_builder", None) or getattr(value, "_dispatcher", None)
    function = getattr(builder, "py_func", None) or getattr(value, "_pyfunc", None)
    return [function] if function else []


def user_overloads(function: FunctionType) -> list[FunctionType]:
    """Return the user's functions that ``numba.extending.overload`` has registered for this function."""
    if _TEMPLATES_MODULE not in sys.modules:
        return []
    registry_size = len(sys.modules[_TEMPLATES_MODULE].builtin_registry.globals)
    overloads = []
    for numba_type in _registered_types(registry_size).get(id(function), ()):
        for template in getattr(numba_type, "templates", ()):
            overload = getattr(template, "_overload_func", None)
            if isinstance(overload, FunctionType) and not modules.is_library_namespace(overload.__globals__):
                overloads.append(overload)
    return overloads


@functools.lru_cache(maxsize=1)
def _registered_types(registry_size: int) -> dict[int, list[types.Type]]:
    """Return the Numba types of registered functions, by the function's id.

    The registry has thousands of entries and only grows, so its size is a sufficient key for the cache.
    """
    types_by_id: dict[int, list[types.Type]] = {}
    for function, numba_type in sys.modules[_TEMPLATES_MODULE].builtin_registry.globals[:registry_size]:
        types_by_id.setdefault(id(function), []).append(numba_type)
    return types_by_id
