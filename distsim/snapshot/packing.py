"""The snapshot as bytes for a worker, and the messages that refer to it.

Modules, classes and functions are pickled empty. Then come the assignments that fill them: code before
data, since building an object again may call its class's methods. ``unpacking`` has the other side.
"""

import enum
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
from distsim.snapshot import jit, modules, objects, unpacking, writes
from distsim.snapshot.graph import ABSENT, Reach, Snapshot, Variable
from distsim.snapshot.modules import Namespace
from distsim.snapshot.unpacking import ClassOutline, Parcel

_APART_FROM = 2**20  # the bytes of an array this large go beside the pickle, and are not copied into it
_CURE = "Create it inside the model, or run with workers=1."


class Packed(NamedTuple):
    parcel: Parcel
    definitions: list[Any]  # by position, as the worker has them too
    left_behind: list[str]  # what cannot travel, and that a worker makes for itself by importing


class _Call:
    """Pickles as the result of a call."""

    def __init__(self, function: Callable[..., Any], *arguments: Any) -> None:
        self._reduction = function, arguments

    def __reduce__(self) -> objects.Reduction:
        return self._reduction


def pack(snapshot: Snapshot, root: Variable, is_shipped: Callable[[str], bool] | None = None) -> Packed:
    """``is_shipped`` tells the absolute paths that a worker may have to find in another place."""
    reach = snapshot.reach([root], whole_modules=True)
    needed = snapshot.reach([root])
    assigned = writes.assigned(needed)
    stuck = [v for v in needed.variables if v.contents.obstacle and _is_read(v, needed, assigned)]
    for variable in stuck:
        if not _comes_with_import(variable, reach):
            raise InputError(f"{_cannot_travel(snapshot.culprit(variable))} {_CURE}")
    by_name = {id(function) for variable in stuck for function in _functions_of(variable, reach)}
    pickler = (
        _RelocatingPickler(snapshot, by_name, is_shipped)
        if is_shipped
        else _SnapshotPickler(snapshot, by_name)
    )
    definitions = list(reach.definitions.values())
    variables = [variable for variable in reversed(reach.variables) if variable is not root]
    steps = [
        _assignment(variable, pickler.holder(variable), _comes_with_import(variable, reach))
        for variable in sorted(variables, key=lambda variable: variable.contents.runs_users_code)
        if not (isinstance(variable.holder, CellType) and _only_in(variable, by_name, reach))
    ]
    try:
        pickler.dump([[pickler.module(own) for own in reach.namespaces()], definitions, steps])
        of_globals = len(pickler.buffers)
        pickler.dump(root.value)
    except Exception as error:
        raise InputError(f"The model cannot be sent to a worker: {error}. {_CURE}") from error
    parcel = Parcel(pickler.file.getvalue(), pickler.buffers, of_globals)
    return Packed(parcel, definitions, list(map(_cannot_travel, stuck)))


def _cannot_travel(variable: Variable) -> str:
    label = variable.label[0].upper() + variable.label[1:]
    return f"{label} cannot be sent to a worker ({variable.contents.obstacle})."


def _is_read(variable: Variable, reach: Reach, assigned: set[writes.Place]) -> bool:
    """False if the model sets it itself, or if it is a class's attribute that no code mentions."""
    if isinstance(variable.holder, type) and variable.name not in reach.names | reach.strings:
        return False
    return variable.place not in assigned


def _functions_of(variable: Variable, reach: Reach) -> Iterator[FunctionType]:
    """Those whose closure or defaults it is."""
    for function in reach.functions() if isinstance(variable.holder, CellType | FunctionType) else ():
        if variable.holder is function or any(variable.holder is cell for cell in function.__closure__ or ()):
            yield function


def _only_in(variable: Variable, by_name: set[int], reach: Reach) -> bool:
    return bool(by_name) and all(id(function) in by_name for function in _functions_of(variable, reach))


def _comes_with_import(variable: Variable, reach: Reach) -> bool:
    holder = variable.holder
    if holder is None or not variable.contents.obstacle:
        return False
    if isinstance(holder, dict):
        return modules.import_root(modules.module_of(holder)) is not None
    if isinstance(holder, CellType | FunctionType):
        return all(map(_is_importable, _functions_of(variable, reach)))
    return _is_importable(holder if isinstance(holder, type) else type(holder))


def _is_importable(definition: Any) -> bool:
    home = sys.modules.get(definition.__module__ or "")
    return modules.import_root(home) is not None and modules.lookup(home, _qualname(definition)) is definition


def _qualname(definition: Any) -> str:
    return str(definition.__qualname__).partition(jit.MARK)[0]


def _assignment(variable: Variable, holder: Any, imported: bool) -> _Call | None:
    name, value = variable.name, variable.value
    if holder is None:
        return _Call(unpacking.preload, value.__name__) if modules.is_library(value) else None
    if value is ABSENT:
        return _Call(unpacking.unset, holder, name)
    if not variable.contents.obstacle:
        return None if name == "__bases__" else _Call(unpacking.assign, holder, name, value)
    if imported or isinstance(variable.holder, FunctionType):
        return None
    return _Call(
        unpacking.assign, holder, name, _Call(unpacking.Missing, f"{_cannot_travel(variable)} {_CURE}")
    )


class _SnapshotPickler(cloudpickle.Pickler):  # type: ignore[misc]
    def __init__(self, snapshot: Snapshot, by_name: set[int]) -> None:
        self.file = io.BytesIO()
        self.buffers: list[Any] = []
        self._snapshot, self._by_name = snapshot, by_name
        self._modules: dict[int, _Call] = {}
        buffers = self.buffers

        def in_band(buffer: pickle.PickleBuffer) -> bool:
            if buffer.raw().nbytes >= _APART_FROM:
                buffers.append(np.frombuffer(buffer.raw(), dtype=np.uint8))
            return buffer.raw().nbytes < _APART_FROM

        super().__init__(self.file, protocol=5, buffer_callback=in_band)

    def module(self, namespace: Namespace) -> _Call:
        if id(namespace) not in self._modules:
            module = modules.module_of(namespace)
            if modules.is_library(module):
                made = _Call(import_module, namespace["__name__"])
            else:
                about: Namespace = {
                    k: namespace[k] for k in ("__name__", "__file__", "__package__") if k in namespace
                }
                about |= {"__path__": list(namespace["__path__"])} if "__path__" in namespace else {}
                made = _Call(unpacking.module, about, module is not None, bool(modules.import_root(module)))
            self._modules[id(namespace)] = made
        return self._modules[id(namespace)]

    def holder(self, variable: Variable) -> Any:
        return self.module(variable.holder) if isinstance(variable.holder, dict) else variable.holder

    def reducer_override(self, value: Any) -> Any:
        if type(value) in self._snapshot.reducer.ordinary or type(value) in (_Call, np.ndarray):
            return NotImplemented
        if isinstance(value, CellType):
            return unpacking.cell, ()
        if (
            isinstance(value, type)
            and objects.compiled_inside(value)
            and (named := objects.jitclass_name(value))
        ):
            return getattr, named
        if objects.is_definition(value):
            return self._definition(value)
        if isinstance(value, ModuleType | FunctionType | type):
            return super().reducer_override(value)
        if objects.is_dispatcher(value) or objects.compiled_inside(value):
            return self._compiled(value)
        return self._snapshot.reducer.reduce(value)

    def _home(self, definition: Any) -> _Call | None:
        """The module in which importing defines it."""
        return self.module(vars(sys.modules[definition.__module__])) if _is_importable(definition) else None

    def _definition(self, value: Any) -> objects.Reduction:
        if isinstance(value, ModuleType):
            return unpacking.same, (self.module(vars(value)),)
        if isinstance(value, type):
            return unpacking.class_, (_outline(value), self._home(value))
        if id(value) in self._by_name:
            return modules.lookup, (self._home(value), _qualname(value))
        about = {"__qualname__": _qualname(value)}
        about |= {name: getattr(value, name) for name in ("__name__", "__module__", "__doc__")}
        code = marshal.dumps(value.__code__), value.__code__.co_filename
        return unpacking.function, (
            *code,
            self.module(value.__globals__),
            value.__closure__,
            about,
            self._home(value),
        )

    def _compiled(self, value: Any) -> Any:
        if objects.is_librarys_by_name(value):
            return objects.library_object, (value.__module__, value.__qualname__)
        if not objects.is_dispatcher(value):
            return NotImplemented
        identity = str(value._uuid), jit.key_of(value, self._snapshot)
        options = type(value), value.py_func, value.py_func.__defaults__, value.locals, value.targetoptions
        return unpacking.dispatcher, (
            identity,
            *options,
            objects.declared_signatures(value),
            jit.plain_signatures(value),
            jit.is_cached(value),
        )


class _RelocatingPickler(_SnapshotPickler):
    def __init__(self, snapshot: Snapshot, by_name: set[int], is_shipped: Callable[[str], bool]) -> None:
        self._is_shipped = is_shipped
        super().__init__(snapshot, by_name)

    def persistent_id(self, value: Any) -> bytes | None:
        return os.fsencode(value) if type(value) is str and self._is_shipped(value) else None


def _outline(kind: type) -> ClassOutline:
    own = vars(kind)
    body = {name: own[name] for name in ("__module__", "__slots__", "__orig_bases__") if name in own}
    members: Any = kind.__members__ if isinstance(kind, enum.EnumType) else {}
    registered = sys.modules["_abc"]._get_dump(kind)[0] if isinstance(kind, ABCMeta) else ()
    return ClassOutline(
        identity=(os.getpid(), id(kind)),
        metaclass=type(kind),
        name=kind.__name__,
        bases=kind.__bases__,
        body=body | {"__qualname__": kind.__qualname__},
        members={name: member.value for name, member in members.items()},
        attributes=frozenset(own),
        registered=[subclass for reference in registered if (subclass := reference())],
    )


class Messages:
    """Pickles tasks and results. A class or function of the snapshot goes by its position."""

    def __init__(self, definitions: Sequence[Any]) -> None:
        positions = {id(definition): k for k, definition in enumerate(definitions)}

        class Pickler(cloudpickle.Pickler):  # type: ignore[misc]
            def reducer_override(self, value: Any) -> Any:
                if id(value) in positions:
                    return _definition_at, (positions[id(value)],)
                return super().reducer_override(value)

        class Unpickler(pickle.Unpickler):
            def find_class(self, module: str, name: str) -> Any:
                found = super().find_class(module, name)
                return definitions.__getitem__ if found is _definition_at else found

        self._pickler, self._unpickler = Pickler, Unpickler

    def dumps(self, message: Any) -> bytes:
        self._pickler(file := io.BytesIO()).dump(message)
        return file.getvalue()

    def loads(self, data: bytes) -> Any:
        return self._unpickler(io.BytesIO(data)).load()


def _definition_at(position: int) -> Any:
    raise NotImplementedError("Messages.loads puts the snapshot's own list in the place of this")
