"""Find the variables that the model's own code can change, such as its logs, counters and caches.

A change in one of these is no reason to reject a resume, and one that the model assigns need not be sent to a
worker. They are found from the bytecode, so a write through an alias is missed. Each is identified by its
*place*: the id of the object that holds it, and its name there.
"""

import inspect
from collections.abc import Iterator
from types import FunctionType, ModuleType

from distsim.snapshot import bytecode, modules
from distsim.snapshot.graph import ReachableSet, cell_contents, closure_cells

Place = tuple[int, str]  # the holder is a namespace, a class, an object or a closure's cell

CONSTRUCTORS = ("__init__", "__post_init__", "__new__", "__setstate__", "__init_subclass__")


def assigned_places(reachable: ReachableSet) -> set[Place]:
    """Return the places to which the code assigns a new value."""
    return {place for function in reachable.functions() for place in _write_targets(function, in_place=False)}


def written_places(reachable: ReachableSet) -> set[Place]:
    """Return the places that the code assigns, and those whose contents it changes.

    If a method writes to ``self.name``, the place is that of ``name`` in the class and in each of its bases.
    It stands for that attribute of every instance.
    """
    places = assigned_places(reachable)
    for function in reachable.functions():
        places.update(_write_targets(function, in_place=True))
    # The model may itself be a method, whose name no code mentions.
    roots = [variable.value for variable in reachable.variables if variable.holder is None]
    called_names = reachable.names | {getattr(root, "__name__", "") for root in roots}
    for variable in reachable.variables:
        method = getattr(variable.value, "__func__", variable.value)
        if not (isinstance(variable.holder, type) and isinstance(method, FunctionType)):
            continue
        may_be_called = variable.name in called_names or variable.name.startswith("__")
        if may_be_called and variable.name not in CONSTRUCTORS:
            for attribute in _attributes_written_on_self(method):
                places.update((id(base), attribute) for base in variable.holder.__mro__)
    return places


def _attributes_written_on_self(method: FunctionType) -> Iterator[str]:
    """Yield the attributes of its first argument that a method assigns or changes."""
    code = method.__code__
    for write in bytecode.usage(code).writes:
        if not write.is_global and len(write.target) > 1 and write.target[:1] == code.co_varnames[:1]:
            yield write.target[1]


def _write_targets(function: FunctionType, in_place: bool) -> Iterator[Place]:
    """Yield the places, reached from its globals or closure, that a function changes in place or assigns."""
    if modules.is_library_namespace(function.__globals__):
        return
    cells = closure_cells(function)
    for write in bytecode.usage(function.__code__).writes:
        if write.in_place != in_place:
            continue
        name, *attributes = write.target
        holder: object
        if write.is_global:
            holder, value = function.__globals__, function.__globals__.get(name)
        elif name in cells:
            holder, value = cells[name], cell_contents(cells[name])
        else:
            continue  # a local variable
        for name in attributes:  # follow a.b.c, to end with the holder a.b and the name c
            holder = vars(value) if isinstance(value, ModuleType) else value
            value = inspect.getattr_static(value, name, None)
        if isinstance(value, ModuleType):
            continue  # np.append(...) changes nothing in np
        yield id(holder), name
        if in_place:  # the object that changes may be an attribute that the holder inherits
            cls = holder if isinstance(holder, type) else type(holder)
            yield from ((id(base), name) for base in cls.__mro__ if name in vars(base))
