"""Pickle the snapshot for workers, and pickle the tasks and results that refer to it.

The user's modules, classes and functions may refer to each other in cycles, so they are pickled empty. Then
come the assignments that fill in their variables. Code is assigned before data, since rebuilding an object
may call the methods of its class. The root value comes last. ``unpacking`` has the functions that these
pickles call on the worker.
"""

import io
import marshal
import os
import pickle
import sys
from abc import ABCMeta
from collections.abc import Callable, Iterator, Sequence
from importlib import import_module
from types import CellType, FunctionType, ModuleType
from typing import Any, NamedTuple

import cloudpickle
import numpy as np

from distsim.errors import InputError
from distsim.snapshot import jit, modules, numba_objects, objects, unpacking, writes
from distsim.snapshot.graph import ABSENT, ReachableSet, Snapshot, Variable, enum_members
from distsim.snapshot.modules import Namespace
from distsim.snapshot.objects import Definition, Reduction
from distsim.snapshot.unpacking import ClassOutline, SerializedSnapshot
from distsim.stats import Array

# An array of this many bytes goes beside the pickle (out of band), and is not copied into it. The size is a
# judgement, which trades that copy against the overhead of a separate buffer.
_MIN_OUT_OF_BAND_BYTES = 2**20
_ADVICE = "Create it inside the model, or run with workers=1."


class PackedSnapshot(NamedTuple):
    """The pickled snapshot, with what the driver needs to know about it."""

    serialized: SerializedSnapshot  # what is sent to each worker
    definitions: list[Definition]  # in the order in which the worker has them too
    unsent_variables: list[str]  # a message for each variable that a worker gets only by importing its module


class _CallOnLoad:
    """An object that unpickles as the result of ``function(*arguments)``."""

    def __init__(self, function: Callable[..., object], *arguments: object) -> None:
        self._reduction = function, arguments

    def __reduce__(self) -> Reduction:
        return self._reduction


def pack(
    snapshot: Snapshot, root: Variable, is_shipped: Callable[[str], bool] | None = None
) -> PackedSnapshot:
    """Pickle the root's value with all that it could reach.

    ``is_shipped`` tells whether a string is an absolute path that a worker may find in another place. Raise
    ``InputError`` if the model needs a value that can neither be pickled nor be made by importing a module.
    """
    reachable = snapshot.reachable_from([root], whole_modules=True)
    unsendable = _needed_but_unsendable(snapshot.reachable_from([root]))
    for variable in unsendable:
        if not _is_made_by_import(variable, reachable):
            raise InputError(f"{_unsendable_message(snapshot.variable_to_blame(variable))} {_ADVICE}")
    # A function whose closure or defaults cannot be sent is taken whole from the imported module.
    imported_ids = {id(owner) for variable in unsendable for owner in _owning_functions(variable, reachable)}
    if is_shipped:
        pickler: _SnapshotPickler = _RelocatingPickler(snapshot, imported_ids, is_shipped)
    else:
        pickler = _SnapshotPickler(snapshot, imported_ids)

    # The search found each variable after the code that uses it, so the reverse order puts dependencies
    # first. The values that may run the user's code as they are unpickled go last.
    variables = [variable for variable in reversed(reachable.variables) if variable is not root]
    variables.sort(key=lambda variable: variable.contents.runs_user_code)
    assignments = []
    for variable in variables:
        holder = variable.holder
        if isinstance(holder, CellType) and imported_ids:
            owner_ids = set(map(id, _owning_functions(variable, reachable)))
            if owner_ids <= imported_ids:
                continue  # the cell comes with those functions
        if isinstance(holder, dict):
            holder = pickler.module_reference(holder)
        assignments.append(_assignment(variable, holder, _is_made_by_import(variable, reachable)))

    definitions = list(reachable.definitions.values())
    try:
        user_modules = [pickler.module_reference(namespace) for namespace in reachable.namespaces()]
        pickler.dump([user_modules, definitions, assignments])
        writable_count = len(pickler.buffers)
        pickler.dump(root.value)
    except Exception as error:
        raise InputError(f"The model cannot be sent to a worker: {error}. {_ADVICE}") from error
    serialized = SerializedSnapshot(pickler.file.getvalue(), pickler.buffers, writable_count)
    return PackedSnapshot(serialized, definitions, list(map(_unsendable_message, unsendable)))


def _needed_but_unsendable(reachable: ReachableSet) -> list[Variable]:
    """Return the variables that cannot be pickled, and that a worker would need.

    It needs none that the model assigns itself, and no class attribute that the code never mentions.
    """
    assigned = writes.assigned_places(reachable)
    mentioned = reachable.names | reachable.strings
    return [
        variable
        for variable in reachable.variables
        if variable.contents.pickle_error
        and variable.place not in assigned
        and (variable.name in mentioned or not isinstance(variable.holder, type))
    ]


def _unsendable_message(variable: Variable) -> str:
    """Return the sentence that says why a variable cannot be sent."""
    label = variable.label[0].upper() + variable.label[1:]
    return f"{label} cannot be sent to a worker ({variable.contents.pickle_error})."


def _owning_functions(variable: Variable, reachable: ReachableSet) -> Iterator[FunctionType]:
    """Yield the functions that have this variable as a closure cell, a default or an attribute."""
    holder = variable.holder
    if isinstance(holder, CellType | FunctionType):
        for function in reachable.functions():
            if holder is function or any(holder is cell for cell in function.__closure__ or ()):
                yield function


def _is_made_by_import(variable: Variable, reachable: ReachableSet) -> bool:
    """Return whether a variable cannot be pickled, but a worker gets one by importing the user's module."""
    holder = variable.holder
    if holder is None or not variable.contents.pickle_error:
        return False
    if isinstance(holder, dict):
        return modules.import_root(modules.module_of(holder)) is not None
    if isinstance(holder, CellType | FunctionType):
        return all(map(_is_importable, _owning_functions(variable, reachable)))
    return _is_importable(holder if isinstance(holder, type) else type(holder))


def _is_importable(definition: type | FunctionType) -> bool:
    """Return whether importing a user module defines this class or function under its own name."""
    module = sys.modules.get(definition.__module__ or "")
    if modules.import_root(module) is None:
        return False
    return modules.lookup(module, jit.qualname_without_key(definition)) is definition


def _assignment(variable: Variable, holder: object, is_made_by_import: bool) -> _CallOnLoad | None:
    """Return the call that restores a variable on the worker, or None if there is nothing to do."""
    name, value = variable.name, variable.value
    if holder is None:
        return _CallOnLoad(unpacking.preload, value.__name__) if modules.is_library_module(value) else None
    if value is ABSENT:
        return _CallOnLoad(unpacking.unset, holder, name)
    if variable.contents.pickle_error:
        if is_made_by_import or isinstance(holder, FunctionType):
            return None
        value = _CallOnLoad(unpacking.Missing, f"{_unsendable_message(variable)} {_ADVICE}")
    elif name == "__bases__":
        return None  # they were given when the class was made
    return _CallOnLoad(unpacking.assign, holder, name, value)


class _SnapshotPickler(cloudpickle.Pickler):  # type: ignore[misc]
    """A pickler that writes the user's modules, classes, functions and closure cells without their variables.

    The functions whose ids are in ``imported_ids`` are written by name. The pickle goes to ``file``, and the
    bytes of large arrays to ``buffers``.
    """

    def __init__(self, snapshot: Snapshot, imported_ids: set[int]) -> None:
        buffers: list[Array] = []  # the callback must not refer to `self`, which would make a cycle

        def is_in_band(buffer: pickle.PickleBuffer) -> bool:
            if buffer.raw().nbytes < _MIN_OUT_OF_BAND_BYTES:
                return True
            buffers.append(np.frombuffer(buffer.raw(), dtype=np.uint8))
            return False

        self.file = io.BytesIO()
        self.buffers = buffers
        self._snapshot = snapshot
        self._imported_ids = imported_ids
        self._module_references: dict[int, _CallOnLoad] = {}
        super().__init__(self.file, protocol=5, buffer_callback=is_in_band)

    def module_reference(self, namespace: Namespace) -> _CallOnLoad:
        """Return the one object that unpickles as the worker's module for these globals."""
        if id(namespace) in self._module_references:
            return self._module_references[id(namespace)]
        module = modules.module_of(namespace)
        if modules.is_library_module(module):
            reference = _CallOnLoad(import_module, namespace["__name__"])
        else:
            keys = "__name__", "__file__", "__package__"
            metadata = {key: namespace[key] for key in keys if key in namespace}
            if "__path__" in namespace:
                metadata["__path__"] = list(namespace["__path__"])
            is_importable = modules.import_root(module) is not None
            reference = _CallOnLoad(unpacking.make_module, metadata, module is not None, is_importable)
        self._module_references[id(namespace)] = reference
        return reference

    def reducer_override(self, value: object) -> object:
        """Return a reduction or a name for the value, or ``NotImplemented`` to leave it to pickle."""
        if type(value) in self._snapshot.reducer.ordinary_types or type(value) in (_CallOnLoad, np.ndarray):
            return NotImplemented
        if isinstance(value, CellType):
            return unpacking.make_cell, ()
        if numba_objects.is_jitclass(value) and (location := numba_objects.jitclass_location(value)):
            return getattr, location
        if isinstance(value, ModuleType | FunctionType | type):
            if objects.is_definition(value):
                return self._reduce_definition(value)
            return super().reducer_override(value)
        if numba_objects.is_dispatcher(value) or numba_objects.wrapped_functions(value):
            return self._reduce_compiled(value)
        return self._snapshot.reducer.reduce(value)

    def _defining_module(self, definition: type | FunctionType) -> _CallOnLoad | None:
        """Return the module that defines this class or function when it is imported, if there is one."""
        if not _is_importable(definition):
            return None
        return self.module_reference(vars(sys.modules[definition.__module__]))

    def _reduce_definition(self, definition: Definition) -> Reduction:
        """Reduce a module, class or function of the user's to an empty one."""
        if isinstance(definition, ModuleType):
            return unpacking.identity, (self.module_reference(vars(definition)),)
        defining_module = self._defining_module(definition)
        if isinstance(definition, type):
            return unpacking.make_class, (_class_outline(definition), defining_module)
        qualname = jit.qualname_without_key(definition)
        if id(definition) in self._imported_ids:
            return modules.lookup, (defining_module, qualname)
        metadata = {"__qualname__": qualname}
        metadata |= {name: getattr(definition, name) for name in ("__name__", "__module__", "__doc__")}
        return unpacking.make_function, (
            marshal.dumps(definition.__code__),
            definition.__code__.co_filename,
            self.module_reference(definition.__globals__),
            definition.__closure__,
            metadata,
            defining_module,
        )

    def _reduce_compiled(self, compiled: Any) -> object:
        """Reduce a Numba function. A ufunc or cfunc of the user's is left to Numba's own pickling."""
        if objects.is_library_member(compiled):
            return objects.import_member, (compiled.__module__, compiled.__qualname__)
        if not numba_objects.is_dispatcher(compiled):
            return NotImplemented
        return unpacking.make_dispatcher, (
            (str(compiled._uuid), jit.compute_key(compiled, self._snapshot)),
            type(compiled),
            compiled.py_func,
            compiled.py_func.__defaults__,
            compiled.locals,
            compiled.targetoptions,
            jit.history_for_worker(compiled),
        )


class _RelocatingPickler(_SnapshotPickler):
    """A pickler for workers on other machines, which marks the paths that they must map to their own."""

    def __init__(self, snapshot: Snapshot, imported_ids: set[int], is_shipped: Callable[[str], bool]) -> None:
        self._is_shipped = is_shipped
        super().__init__(snapshot, imported_ids)

    def persistent_id(self, value: object) -> bytes | None:
        return os.fsencode(value) if type(value) is str and self._is_shipped(value) else None


def _class_outline(cls: type) -> ClassOutline:
    """Return what a worker needs to create the class, before any attribute is assigned."""
    attributes = vars(cls)
    creation_keys = "__module__", "__slots__", "__orig_bases__"
    body = {key: attributes[key] for key in creation_keys if key in attributes}
    weak_references = sys.modules["_abc"]._get_dump(cls)[0] if isinstance(cls, ABCMeta) else ()
    virtual_subclasses = [reference() for reference in weak_references]
    return ClassOutline(
        key=(os.getpid(), id(cls)),
        metaclass=type(cls),
        name=cls.__name__,
        bases=cls.__bases__,
        body=body | {"__qualname__": cls.__qualname__},
        enum_values={name: member.value for name, member in enum_members(cls).items()},
        attribute_names=frozenset(attributes),
        virtual_subclasses=list(filter(None, virtual_subclasses)),
    )


class TaskSerializer:
    """The serializer of tasks and results between the driver and a worker that has unpacked the snapshot.

    Both sides have the snapshot's definitions in the same order, so a definition is sent as its position.
    """

    def __init__(self, definitions: Sequence[Definition]) -> None:
        positions = {id(definition): k for k, definition in enumerate(definitions)}

        class PositionPickler(cloudpickle.Pickler):  # type: ignore[misc]
            """A pickler that writes a definition as a call of ``_definition_at``."""

            def reducer_override(self, value: object) -> object:
                if id(value) in positions:
                    return _definition_at, (positions[id(value)],)
                return super().reducer_override(value)

        class PositionUnpickler(pickle.Unpickler):
            """An unpickler that turns that call into an index into this side's definitions."""

            def find_class(self, module: str, name: str) -> object:
                member = super().find_class(module, name)
                return definitions.__getitem__ if member is _definition_at else member

        self._pickler_class = PositionPickler
        self._unpickler_class = PositionUnpickler

    def dumps(self, message: object) -> bytes:
        file = io.BytesIO()
        self._pickler_class(file).dump(message)
        return file.getvalue()

    def loads(self, data: bytes) -> Any:
        return self._unpickler_class(io.BytesIO(data)).load()


def _definition_at(position: int) -> Definition:
    """Mark in a pickle the position of a definition. The unpickler replaces this function with a lookup."""
    raise NotImplementedError("TaskSerializer.loads puts the snapshot's own list in the place of this")
