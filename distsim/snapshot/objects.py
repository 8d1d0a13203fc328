"""Decide which objects a worker can find by name, and take the others apart for pickling.

To *reduce* a value, in pickle's terms, is to express it as a callable and the arguments and state that
rebuild it. ``SnapshotReducer`` does so as pickle would, except where pickle would lose what is in memory.
"""

import copyreg
import enum
import functools
import mmap
import random
import sys
import typing
import weakref
from collections.abc import Callable, Mapping
from importlib import import_module
from pathlib import PurePath
from types import FunctionType, MemberDescriptorType, ModuleType
from typing import Any

import cloudpickle
import numpy as np

from distsim._types import Params, UserFunction
from distsim.snapshot import modules, numba_objects

Definition = ModuleType | type | FunctionType
Reduction = tuple[Any, ...]  # what __reduce__ returns: a callable, its arguments, and perhaps state and items
RandomGenerator = np.random.Generator | np.random.RandomState | np.random.BitGenerator | random.Random

GENERATOR_TYPES = (np.random.Generator, np.random.RandomState, np.random.BitGenerator, random.Random)
_IMMUTABLE_TYPE_FLAG = 1 << 8  # CPython's Py_TPFLAGS_IMMUTABLETYPE, which marks a class written in C


def global_generators() -> tuple[np.random.RandomState, random.Random]:
    """Return the generators behind the functions of ``np.random`` and of ``random``."""
    return np.random.mtrand._rand, random._inst


def is_definition(value: object) -> bool:
    """Return whether the value is a module, class or function that a worker cannot import from a library."""
    if isinstance(value, ModuleType):
        return modules.is_user_module(value)
    if isinstance(value, type):
        is_written_in_c = value.__flags__ & _IMMUTABLE_TYPE_FLAG
        return not (is_written_in_c or numba_objects.is_jitclass(value) or is_library_member(value))
    return isinstance(value, FunctionType) and not is_library_member(value)


def is_library_member(value: object) -> bool:
    """Return whether a library module holds this very object under the object's qualified name."""
    module = sys.modules.get(getattr(value, "__module__", None) or "")
    if module is None or modules.is_user_module(module):
        return False
    return modules.lookup(module, getattr(value, "__qualname__", "")) is value


def is_importable_as(value: object, name: str) -> bool:
    """Return whether a worker would find the value under this name, in a library or in a user module."""
    module = sys.modules.get(getattr(value, "__module__", None) or "")
    if not modules.is_user_module(module):
        return True
    return modules.import_root(module) is not None and modules.lookup(module, name) is value


def attributes(value: object) -> dict[str, Any]:
    """Return the attributes in an object's slots and in its ``__dict__``."""
    # The descriptors are searched, and not __slots__, because the name of a private slot is mangled.
    bodies = [vars(base) for base in type(value).__mro__ if "__slots__" in vars(base)]
    slots = [name for body in bodies for name in body if isinstance(body[name], MemberDescriptorType)]
    in_slots = {name: getattr(value, name) for name in slots if hasattr(value, name)}
    return in_slots | getattr(value, "__dict__", {})


def fix_scipy_pickling() -> None:
    """Make a pickle or a copy of SciPy's ``Normal(mu=5)`` keep its parameters, which SciPy's own loses."""
    normal_class = getattr(sys.modules.get("scipy.stats"), "Normal", None)
    if normal_class is not None:
        copyreg.pickle(normal_class, lambda normal: (_construct, (type(normal), normal._original_parameters)))


class SnapshotReducer:
    """The rules by which a snapshot's values are taken apart, with a cache of what each class needs."""

    def __init__(self) -> None:
        fix_scipy_pickling()
        # Pickle's own handling suffices for these classes, and is much faster than a call of `reduce`.
        self.ordinary_types: set[type] = set()
        self._singletons: dict[type, dict[int, tuple[str, str]]] = {}

    def reduce(self, value: object) -> Reduction | str:
        """Return the value's reduction, or its name if pickle finds it by name. Raise if there is neither."""
        cls = type(value)
        if isinstance(value, enum.Enum) and is_definition(cls) and value.name in type(value).__members__:
            return _enum_member, (cls, value.name)
        if special_reducer := _SPECIAL_REDUCERS.get(cls):
            return special_reducer(value)
        if isinstance(value, PurePath):
            return cls, (str(value),)  # as one string, which a worker can map to its own copy of the file
        singletons = self._library_singletons(cls)
        if id(value) in singletons:
            return import_member, singletons[id(value)]
        reduction: Reduction | str
        if registered_reducer := cloudpickle.Pickler.dispatch_table.get(cls):
            reduction = registered_reducer(value)
            return reduction
        reduction = value.__reduce_ex__(5)
        has_default_hooks = cls.__reduce_ex__ is object.__reduce_ex__ and cls.__reduce__ is object.__reduce__
        if has_default_hooks and not singletons and not cls.__module__.startswith("numba"):
            self.ordinary_types.add(cls)
        return reduction

    def classes_met(self) -> set[type]:
        """Return the classes of the objects that have been reduced, other than the built-in containers."""
        return set(self._singletons)

    def _library_singletons(self, cls: type) -> dict[int, tuple[str, str]]:
        """Return, by id, the module and name of each instance in a library's globals, like ``os.environ``."""
        if cls not in self._singletons:
            locations = {}
            for module_name in (cls.__module__.partition(".")[0], cls.__module__):
                module = sys.modules.get(module_name)
                if not modules.is_library_module(module):
                    continue
                for name, member in list(vars(module).items()):
                    if type(member) is cls:
                        locations[id(member)] = module_name, name
            self._singletons[cls] = locations
        return self._singletons[cls]


def import_member(module: str, name: str) -> object:
    """Import a module, and return its member of this name."""
    return getattr(import_module(module), name)


def _enum_member(cls: type[enum.Enum], name: str) -> enum.Enum:
    """Return an enum's member by name."""
    return cls.__members__[name]


def _construct(cls: type, keywords: Params) -> object:
    """Call a class with keyword arguments, which a reduction cannot do directly."""
    return cls(**keywords)


def _with_lru_cache(function: UserFunction, options: Params) -> UserFunction:
    """Wrap a function in an empty ``lru_cache`` with these options."""
    return functools.lru_cache(**options)(function)


def _reduce_lru_cache(cache: Any) -> Reduction | str:
    """Reduce a function under ``lru_cache``: by name if a library has it, and otherwise by value."""
    if is_library_member(cache):
        return str(cache.__qualname__)
    return _with_lru_cache, (cache.__wrapped__, cache.cache_parameters())


def _reduce_memmap(array: np.memmap[Any, Any]) -> Reduction:
    """Reduce a memory map to the call that opens its file again.

    The file may be larger than memory, and what the model writes must reach it. A view, or a map that is
    copied on write, is sent as a plain array.
    """
    if array.mode == "c" or not isinstance(array.base, mmap.mmap) or not array.filename:
        return np.asarray, (np.asarray(array),)
    order = "C" if array.flags.c_contiguous else "F"
    mode = "r" if array.mode == "r" else "r+"  # "w+" would empty the file
    return np.memmap, (str(array.filename), array.dtype, mode, array.offset, array.shape, order)


def _reduce_weak_mapping(mapping: Mapping[object, object]) -> Reduction:
    """Reduce a weak dictionary to its present items."""
    return type(mapping), (dict(mapping),)


_SPECIAL_REDUCERS: dict[type, Callable[..., Reduction | str]] = {
    type(functools.cache(len)): _reduce_lru_cache,
    np.memmap: _reduce_memmap,
    # Before Python 3.12, a cached property holds a lock.
    functools.cached_property: lambda cached: (type(cached), (cached.func,), {"attrname": cached.attrname}),
    # Pickle would send these by name, which fails for those that a script defines.
    typing.TypeVar: lambda variable: (typing.TypeVar, (variable.__name__,)),
    typing.ParamSpec: lambda spec: (typing.ParamSpec, (spec.__name__,)),
    typing.NewType: lambda new_type: (typing.NewType, (new_type.__name__, new_type.__supertype__)),
    weakref.WeakKeyDictionary: _reduce_weak_mapping,  # functools.singledispatch holds one
    weakref.WeakValueDictionary: _reduce_weak_mapping,
}
