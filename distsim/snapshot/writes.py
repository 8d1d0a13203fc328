"""The variables that the model's own code can change: its logs, counters, caches and the like."""

import inspect
from collections.abc import Iterator
from types import FunctionType, ModuleType
from typing import Any

from distsim.snapshot import bytecode, modules
from distsim.snapshot.graph import Reach, cell_contents

Place = tuple[int, str]  # the id of a namespace, class, object or cell, and a name in it

_CONSTRUCTORS = ("__init__", "__post_init__", "__new__", "__setstate__", "__init_subclass__")


def assigned(reach: Reach) -> set[Place]:
    """Those that it gives a new value outright."""
    return {place for function in reach.functions() for place in _written_by(function, in_place=False)}


def written(reach: Reach) -> set[Place]:
    """Those too whose contents it changes. A class's place stands for that attribute of its instances."""
    places = assigned(reach)
    places.update(place for function in reach.functions() for place in _written_by(function, in_place=True))
    # The model may itself be a method.
    called = reach.names | {getattr(v.value, "__name__", "") for v in reach.variables if v.holder is None}
    for variable in reach.variables:
        name, method = variable.name, getattr(variable.value, "__func__", variable.value)
        if not (isinstance(variable.holder, type) and isinstance(method, FunctionType)):
            continue
        if name not in _CONSTRUCTORS and (name in called or name.startswith("__")):
            places.update((id(kind), own) for own in _of_self(method) for kind in variable.holder.__mro__)
    return places


def _of_self(method: FunctionType) -> Iterator[str]:
    code = method.__code__
    for write in bytecode.usage(code).writes:
        if not write.is_global and len(write.target) > 1 and write.target[:1] == code.co_varnames[:1]:
            yield write.target[1]


def _written_by(function: FunctionType, in_place: bool) -> Iterator[Place]:
    if modules.is_librarys(function.__globals__):
        return
    cells = dict(zip(function.__code__.co_freevars, function.__closure__ or (), strict=True))
    for write in bytecode.usage(function.__code__).writes:
        (name, *attributes), is_global = write.target, write.is_global
        holder: Any = function.__globals__ if is_global else cells.get(name)
        if holder is None or write.in_place != in_place:
            continue
        value = holder.get(name) if is_global else cell_contents(holder)
        for attribute in attributes:
            name = attribute
            holder = vars(value) if isinstance(value, ModuleType) else value
            value = inspect.getattr_static(value, name, None)
        if not isinstance(value, ModuleType):  # np.append(...) changes nothing in np
            yield id(holder), name
            inherited = getattr(holder if isinstance(holder, type) else type(holder), "__mro__", ())
            yield from ((id(kind), name) for kind in inherited if in_place and name in vars(kind))
