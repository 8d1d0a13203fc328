"""Rebuild the snapshot on a worker. Most of these functions are called by the pickles that ``packing`` makes.

Each user module is imported first, for its side effects on libraries and for the values that cannot be
pickled. Then all that the model reaches is assigned over it. So the worker gets what the driver has in
memory, even if the file has since been edited or deleted.
"""

from __future__ import annotations

import builtins
import enum
import importlib.util
import io
import marshal
import os
import pickle
import sys
from abc import ABCMeta
from collections.abc import Callable
from contextlib import redirect_stdout, suppress
from contextvars import ContextVar
from types import CellType, CodeType, FunctionType, ModuleType
from typing import TYPE_CHECKING, Any, NamedTuple, NoReturn

from distsim.snapshot import jit, modules
from distsim.snapshot.graph import enum_members
from distsim.snapshot.modules import Namespace
from distsim.snapshot.objects import Definition

if TYPE_CHECKING:
    from numba import types
    from numba.core.registry import CPUDispatcher

# A worker that serves many runs keeps their classes and dispatchers, so that it need not compile again for
# each. The limit is a judgement, which trades that time against memory.
_MAX_REMEMBERED = 1024
_remembered: dict[tuple[int, int] | tuple[str, str], type | CPUDispatcher] = {}

importing: ContextVar[bool] = ContextVar("importing", default=False)  # true while a user module is imported
# The worker's own __main__ is kept alive here, since deleting a module may clear its globals.
_original_main: list[ModuleType | None] = []


class SerializedSnapshot(NamedTuple):
    """A snapshot in the form in which it is sent to a worker."""

    payload: bytes  # two pickles: the definitions with their variables, and then the root value
    buffers: list[Any]  # bytes-like objects with the data of large arrays, which are kept out of the pickles
    writable_count: int  # the number of leading buffers that belong to variables, which a model may write to


class ClassOutline(NamedTuple):
    """The parts of a class that must be known when it is created. The rest are assigned afterwards."""

    key: tuple[int, int]  # the driver's process id, and the class's id there
    metaclass: Any
    name: str
    bases: tuple[type, ...]
    body: Namespace  # its module and qualified name, and any slots and generic bases
    enum_values: dict[str, object]  # by the member's name; empty unless it is an enum
    attribute_names: frozenset[str]  # all that it has on the driver
    virtual_subclasses: list[type]  # those registered with it, if it is an abstract base class


class ImportCutShort(BaseException):
    """The signal that ends a module's import before it repeats a side effect, such as starting a run."""


class WasNotSent(BaseException):
    """The error for using a variable that could not be sent.

    It is not an ``Exception``, so that it passes through the model and is not taken for the model's failure.
    """


class Missing:
    """A placeholder for a value that could not be pickled, and that the model was not expected to read.

    Using it raises ``WasNotSent`` with the message.
    """

    def __init__(self, message: str) -> None:
        self._message = message

    def _raise(self, *arguments: object, **keywords: object) -> NoReturn:
        raise WasNotSent(self._message)

    def __getattr__(self, name: str) -> NoReturn:
        if name.startswith("__"):
            raise AttributeError(name)
        self._raise()

    __call__ = __bool__ = __len__ = __iter__ = __next__ = __getitem__ = __setitem__ = __enter__ = _raise


def unpack(
    serialized: SerializedSnapshot, locate: Callable[[str], str] = str
) -> tuple[Any, list[Definition]]:
    """Rebuild a snapshot, and return its root value and its definitions.

    ``locate`` maps a path on the driver's machine to the same file or folder on this one.
    """
    buffers = list(serialized.buffers)
    for k in range(serialized.writable_count):
        if memoryview(buffers[k]).readonly:
            buffers[k] = bytearray(buffers[k])

    class RelocatingUnpickler(pickle.Unpickler):
        """An unpickler that maps each path that the driver marked to its place on this machine."""

        def persistent_load(self, path: bytes) -> str:
            return locate(os.fsdecode(path))

    unpickler = RelocatingUnpickler(io.BytesIO(serialized.payload), buffers=buffers)
    _, definitions, _ = unpickler.load()
    return unpickler.load(), definitions


def identity(value: object) -> object:
    """Return the value. A reduction must be a call, even where its argument is already the result."""
    return value


def preload(library: str) -> None:
    """Import a library that the model uses, if this worker has it."""
    with suppress(Exception):  # it may be needed only for a plot, which no worker makes
        importlib.import_module(library)


def make_cell() -> CellType:
    """Return an empty closure cell. Pickle cannot refer to the class of cells by name."""
    return CellType()


def make_module(metadata: Namespace, is_in_sys_modules: bool, is_importable: bool) -> ModuleType:
    """Return a user module: imported from its file if that is possible, and otherwise empty."""
    name = metadata.get("__name__", "")
    module = _import_from_file(name, metadata["__file__"]) if is_importable else None
    if module is None:
        module = ModuleType(name)
    vars(module).update(metadata)
    vars(module).setdefault("__builtins__", builtins)  # C code imports through its caller's builtins
    if is_in_sys_modules and sys.modules.get(name) is not module:
        if name == "__main__" and not _original_main:
            _original_main.append(sys.modules.get(name))
        sys.modules[name] = module
    return module


def _import_from_file(name: str, file: str) -> ModuleType | None:
    """Import a module from this file, and return as much of it as was defined before any error."""

    def is_loaded() -> bool:
        return getattr(sys.modules.get(name), "__file__", None) == file

    if is_loaded():
        return sys.modules[name]
    spec = importlib.util.spec_from_file_location(name, file)
    if spec is None or spec.loader is None:
        return None
    token = importing.set(True)
    # The user has seen what it prints, and whatever it fails to define is about to be assigned.
    with redirect_stdout(io.TextIOWrapper(io.BytesIO())), suppress(Exception, SystemExit, ImportCutShort):
        package_name, _, short_name = name.rpartition(".")
        package = importlib.import_module(package_name) if package_name else None
        if not is_loaded():  # the package may have imported it
            sys.modules[name] = importlib.util.module_from_spec(spec)
            if package:
                setattr(package, short_name, sys.modules[name])
            spec.loader.exec_module(sys.modules[name])
    importing.reset(token)
    return sys.modules[name] if is_loaded() else None


def make_function(
    marshalled_code: bytes,
    file: str,
    globals_module: ModuleType,
    cells: tuple[CellType, ...] | None,
    metadata: Namespace,
    defining_module: ModuleType | None,
) -> FunctionType:
    """Return a function that has the driver's code. Its defaults and closure are assigned later."""
    code = _with_filename(marshal.loads(marshalled_code), file)
    function = modules.lookup(defining_module, metadata["__qualname__"])
    # The imported function is changed in place if it can be, since a library may have registered it.
    if (
        isinstance(function, FunctionType)
        and function.__globals__ is vars(globals_module)
        and function.__qualname__ == metadata["__qualname__"]
        and not (cells or function.__closure__)
    ):
        function.__code__ = code
    else:
        function = FunctionType(code, vars(globals_module), closure=cells)
    for name, value in metadata.items():
        setattr(function, name, value)
    return function


def _with_filename(code: CodeType, file: str) -> CodeType:
    """Return the code with this machine's path to its source, which tracebacks and Numba's cache need."""
    if code.co_filename == file:
        return code
    constants = [_with_filename(c, file) if isinstance(c, CodeType) else c for c in code.co_consts]
    return code.replace(co_filename=file, co_consts=tuple(constants))


def make_class(outline: ClassOutline, defining_module: ModuleType | None) -> type:
    """Return a class that fits the outline: the imported one, one from an earlier run, or a new one."""
    imported = modules.lookup(defining_module, outline.body["__qualname__"])
    for cls in (imported, _remembered.get(outline.key)):
        if isinstance(cls, type) and _fits_outline(cls, outline):
            break
    else:
        cls = _create_class(outline)
        _remember(outline.key, cls)
    for name in vars(cls).keys() - outline.attribute_names:
        with suppress(AttributeError, TypeError):
            type.__delattr__(cls, name)
    if isinstance(cls, ABCMeta):
        for subclass in outline.virtual_subclasses:
            cls.register(subclass)
    return cls


def _fits_outline(cls: type, outline: ClassOutline) -> bool:
    """Return whether a class agrees with the outline in all that cannot be assigned afterwards."""
    if type(cls) is not outline.metaclass or cls.__bases__ != outline.bases:
        return False
    if any(getattr(cls, name) != outline.body[name] for name in ("__module__", "__qualname__")):
        return False
    members = enum_members(cls)
    return (
        list(members) == list(outline.enum_values)
        and all(repr(members[name].value) == repr(value) for name, value in outline.enum_values.items())
        and vars(cls).get("__slots__") == outline.body.get("__slots__")
    )


def _create_class(outline: ClassOutline) -> Any:
    """Create a class that has only what is in the outline."""
    metaclass, name, bases = outline.metaclass, outline.name, outline.bases
    if issubclass(metaclass, enum.EnumType):
        body = metaclass.__prepare__(name, bases)
        for key, value in (outline.body | outline.enum_values).items():
            body[key] = value
        return metaclass(name, bases, body)
    # A custom metaclass is bypassed. It ran on the driver, and what it made arrives with the attributes.
    base_metaclass: type[type] = ABCMeta if issubclass(metaclass, ABCMeta) else type
    try:
        return base_metaclass.__new__(metaclass, name, bases, dict(outline.body))
    except TypeError:  # the metaclass is written in C
        return metaclass(name, bases, dict(outline.body))


def make_dispatcher(
    key: tuple[str, str],
    dispatcher_class: type[CPUDispatcher],
    function: FunctionType,
    defaults: tuple[object, ...] | None,
    local_types: dict[str, types.Type],
    options: dict[str, object],
    history: jit.DispatcherHistory,
) -> CPUDispatcher:
    """Return the function under ``numba.njit``, with its code from an earlier run if that is still valid.

    The ``key`` is the dispatcher's UUID on the driver, and the digest of all that it reaches.
    """
    if key not in _remembered:
        function.__defaults__ = defaults  # Numba reads them now, before the assignments are made
        _remember(key, dispatcher_class(function, local_types, options))
        jit.histories[_remembered[key]] = history
    return _remembered[key]


def _remember(key: tuple[int, int] | tuple[str, str], value: type | CPUDispatcher) -> None:
    """Keep a class or dispatcher for later runs, and drop the oldest if there are too many."""
    if len(_remembered) >= _MAX_REMEMBERED:
        del _remembered[next(iter(_remembered))]
    _remembered[key] = value


def assign(holder: object, name: str, value: object) -> None:
    """Set a variable, bypassing any ``__setattr__`` of a module, an enum member or a metaclass."""
    if isinstance(holder, CellType):
        holder.cell_contents = value
    elif isinstance(holder, ModuleType | enum.Enum):
        vars(holder)[name] = value
    elif isinstance(holder, type):
        try:
            type.__setattr__(holder, name, value)
        except TypeError:  # its metaclass is written in C, and has already set what it allows
            with suppress(AttributeError, TypeError):
                setattr(holder, name, value)
    else:
        setattr(holder, name, value)


def unset(holder: object, name: str) -> None:
    """Delete a global that the driver does not have, in case importing its module has defined it."""
    if isinstance(holder, ModuleType):
        vars(holder).pop(name, None)
