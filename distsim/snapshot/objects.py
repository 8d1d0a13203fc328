"""How a value is taken apart: as pickle would, except where pickle would lose what is in memory."""

import copyreg
import enum
import functools
import mmap
import random
import sys
import typing
import weakref
from collections.abc import Callable
from importlib import import_module
from pathlib import PurePath
from types import FunctionType, MemberDescriptorType, ModuleType
from typing import Any

import cloudpickle
import numpy as np

from distsim.snapshot import modules

Reduction = tuple[Any, ...]  # as from __reduce__

GENERATORS = (np.random.Generator, np.random.RandomState, np.random.BitGenerator, random.Random)
_LRU_CACHE = type(functools.cache(len))
_IMMUTABLE_TYPE = 1 << 8  # CPython's flag for a class written in C


def global_generators() -> tuple[Any, Any]:
    return np.random.mtrand._rand, random._inst


def is_dispatcher(value: Any) -> bool:
    """Whether it is a function under ``numba.njit``."""
    module = sys.modules.get("numba.core.dispatcher")
    return isinstance(value, getattr(module, "Dispatcher", ()))


def declared_signatures(dispatcher: Any) -> list[Any]:
    """Those given to ``numba.njit``, to which it is then limited."""
    return [] if dispatcher._can_compile else list(dispatcher.nopython_signatures)


def is_definition(value: Any) -> bool:
    """Whether it is a module, function or class that importing a library would not give as it is."""
    if isinstance(value, ModuleType):
        return modules.is_users(value)
    if isinstance(value, type):
        if value.__flags__ & _IMMUTABLE_TYPE or _is_jitclass(value):
            return False
        home = sys.modules.get(value.__module__)
        return home is None or modules.is_users(home) or not _is_named_in(home, value)
    return isinstance(value, FunctionType) and not is_librarys_by_name(value)


def _is_named_in(module: ModuleType, value: Any) -> bool:
    return modules.lookup(module, getattr(value, "__qualname__", "")) is value


def is_librarys_by_name(value: Any) -> bool:
    home = sys.modules.get(getattr(value, "__module__", None) or "")
    return home is not None and not modules.is_users(home) and _is_named_in(home, value)


def is_found_by_name(value: Any, name: str) -> bool:
    """Whether a worker would have it under this name, from a library or from importing the user's module."""
    home = sys.modules.get(getattr(value, "__module__", None) or "")
    return not modules.is_users(home) or (
        bool(modules.import_root(home)) and modules.lookup(home, name) is value
    )


def jitclass_name(kind: Any) -> tuple[ModuleType, str] | None:
    """Where importing makes it, since it cannot be sent."""
    constructor = kind.class_type.jit_methods["__init__"].py_func
    home = modules.module_of(constructor.__globals__)
    found = home is not None and modules.lookup(home, kind.__name__) is kind
    return (
        (home, kind.__name__)
        if home and found and (modules.is_library(home) or modules.import_root(home))
        else None
    )


def _is_jitclass(value: Any) -> bool:
    return type(value).__name__ == "JitClassType"


def compiled_inside(value: Any) -> list[Any]:
    """The functions in a jitclass, ``numba.vectorize`` or ``numba.cfunc``, which pickle does not show."""
    if _is_jitclass(value):
        kind = value.class_type
        properties = [accessor for pair in kind.jit_props.values() for accessor in pair.values()]
        return [*kind.jit_methods.values(), *kind.jit_static_methods.values(), *properties]
    if not type(value).__module__.startswith("numba."):
        return []
    builder = getattr(value, "gufunc_builder", None) or getattr(value, "_dispatcher", None)
    function = getattr(builder, "py_func", None) or getattr(value, "_pyfunc", None)
    return [function] if function else []


def overloads_of(function: FunctionType) -> list[FunctionType]:
    """What ``numba.extending.overload`` has Numba compile in its place, if the user wrote that."""
    templates: Any = sys.modules.get("numba.core.typing.templates")
    kinds = _numba_types(len(templates.builtin_registry.globals)).get(id(function), ()) if templates else ()
    found = (
        getattr(template, "_overload_func", None)
        for kind in kinds
        for template in getattr(kind, "templates", ())
    )
    return [
        one for one in found if isinstance(one, FunctionType) and not modules.is_librarys(one.__globals__)
    ]


@functools.lru_cache(maxsize=1)
def _numba_types(count: int) -> dict[int, list[Any]]:
    """By the id of what they type. Numba's list only grows, and has thousands."""
    found: dict[int, list[Any]] = {}
    for known, kind in sys.modules["numba.core.typing.templates"].builtin_registry.globals[:count]:
        found.setdefault(id(known), []).append(kind)
    return found


def library_object(module: str, name: str) -> Any:
    return getattr(import_module(module), name)


def _member(kind: Any, name: str) -> Any:
    return kind.__members__[name]


def mend_pickling() -> None:
    """SciPy's ``Normal(mu=5)`` comes back from a pickle or a copy as the standard normal."""
    if (normal := getattr(sys.modules.get("scipy.stats"), "Normal", None)) is not None:
        copyreg.pickle(normal, lambda own: (_built, (type(own), own._original_parameters)))


def _built(kind: type, parameters: dict[str, Any]) -> Any:
    return kind(**parameters)


def _cached(function: Any, options: dict[str, Any]) -> Any:
    return functools.lru_cache(**options)(function)


class Reducer:
    """``reduce`` gives a name, for what pickle finds by its name, or raises if the value cannot travel."""

    def __init__(self) -> None:
        mend_pickling()
        self._singletons: dict[type, dict[int, tuple[str, str]]] = {}
        self.ordinary: set[type] = set()  # classes seen to need nothing but pickle, which is much faster

    def _singleton(self, value: Any) -> tuple[str, str] | None:
        """Where to find an object that a library keeps for itself, such as ``os.environ``."""
        kind = type(value)
        if kind not in self._singletons:
            homes = {
                name: sys.modules.get(name) for name in (kind.__module__.partition(".")[0], kind.__module__)
            }
            self._singletons[kind] = {
                id(member): (home, name)
                for home, module in homes.items()
                for name, member in (list(vars(module).items()) if modules.is_library(module) else ())
                if type(member) is kind
            }
        return self._singletons[kind].get(id(value))

    def reduce(self, value: Any) -> Reduction | str:
        kind: Any = type(value)
        if isinstance(value, enum.Enum) and is_definition(kind) and value.name in kind.__members__:
            return _member, (kind, value.name)
        if own := _SPECIAL.get(kind):
            return own(value)
        if isinstance(value, PurePath):
            return kind, (str(value),)  # whole, so that a worker can find it elsewhere
        if place := self._singleton(value):
            return library_object, place
        reducer = _PICKLES.get(kind)
        reduced: Reduction | str = reducer(value) if reducer else value.__reduce_ex__(5)
        by_default = kind.__reduce_ex__ is object.__reduce_ex__ and kind.__reduce__ is object.__reduce__
        if (
            by_default
            and not reducer
            and not self._singletons[kind]
            and not kind.__module__.startswith("numba")
        ):
            self.ordinary.add(kind)
        return reduced


def _reduce_lru_cache(cache: Any) -> Reduction | str:
    if is_librarys_by_name(cache):
        return str(cache.__qualname__)
    return _cached, (cache.__wrapped__, cache.cache_parameters())


def _reduce_memmap(array: np.memmap[Any, Any]) -> Reduction | str:
    """The file is opened again: it may be larger than memory, and what the model writes must reach it."""
    if array.mode == "c" or not isinstance(array.base, mmap.mmap) or not array.filename:
        return np.asarray, (np.asarray(array),)
    order = "C" if array.flags.c_contiguous else "F"
    mode = "r" if array.mode == "r" else "r+"  # "w+" would empty it
    return np.memmap, (str(array.filename), array.dtype, mode, array.offset, array.shape, order)


def _reduce_weak_mapping(mapping: Any) -> Reduction:
    return type(mapping), (dict(mapping),)


_PICKLES = cloudpickle.Pickler.dispatch_table
_SPECIAL: dict[type, Callable[[Any], Reduction | str]] = {
    _LRU_CACHE: _reduce_lru_cache,
    np.memmap: _reduce_memmap,
    # Until Python 3.12 it holds a lock.
    functools.cached_property: lambda own: (type(own), (own.func,), {"attrname": own.attrname}),
    # These would go by their names, which a script's are not known by.
    typing.TypeVar: lambda own: (typing.TypeVar, (own.__name__,)),
    typing.ParamSpec: lambda own: (typing.ParamSpec, (own.__name__,)),
    typing.NewType: lambda own: (typing.NewType, (own.__name__, own.__supertype__)),
    weakref.WeakKeyDictionary: _reduce_weak_mapping,  # functools.singledispatch has one
    weakref.WeakValueDictionary: _reduce_weak_mapping,
}


def attributes(value: Any) -> dict[str, Any]:
    """Those in its slots and in its dict. A private slot's name is not the one in ``__slots__``."""
    bodies = [vars(base) for base in type(value).__mro__ if "__slots__" in vars(base)]
    slots = [name for body in bodies for name in body if isinstance(body[name], MemberDescriptorType)]
    in_slots = {name: getattr(value, name) for name in slots if hasattr(value, name)}
    return in_slots | getattr(value, "__dict__", {})
