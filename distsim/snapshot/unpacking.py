"""Building the snapshot again on a worker.

A module of the user's is imported first, for what it does to libraries and for what cannot travel. Then
all that the model reaches is written over it, so the file may have been edited since, or be gone.
"""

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
from typing import Any, NamedTuple, NoReturn

from distsim.snapshot import jit, modules

_MOST_KEPT = 1024  # classes and compiled functions from earlier runs

importing: ContextVar[bool] = ContextVar("importing", default=False)
_kept: dict[Any, Any] = {}  # so that a worker that serves many runs need not compile again for each
_replaced: list[ModuleType | None] = []  # held, since a module's end may clear its globals


class Parcel(NamedTuple):
    payload: bytes
    buffers: list[Any]  # the bytes of large arrays
    of_globals: int  # how many of them, from the first, the model may write to


class ClassOutline(NamedTuple):
    """What must be known when a class is made. The rest can be assigned to it."""

    identity: tuple[int, int]
    metaclass: Any
    name: str
    bases: tuple[type, ...]
    body: dict[str, Any]
    members: dict[str, Any]  # of an enum
    attributes: frozenset[str]
    registered: list[type]  # with an abstract base class


class ImportCutShort(BaseException):
    """Ends the import of a module where it would do again what must be done once, such as start a run."""


class WasNotSent(BaseException):
    """Not an Exception, so that it passes through the model and is not taken for its failure."""


class Missing:
    """In the place of a variable that could not travel, and that the model was expected to set itself."""

    def __init__(self, message: str) -> None:
        vars(self)["_message"] = message

    def _refuse(self, *arguments: Any, **keywords: Any) -> NoReturn:
        raise WasNotSent(self._message)

    def __getattr__(self, name: str) -> NoReturn:
        if name.startswith("__"):
            raise AttributeError(name)
        self._refuse()

    __call__ = __bool__ = __len__ = __iter__ = __next__ = __getitem__ = __setitem__ = __enter__ = _refuse


def unpack(parcel: Parcel, locate: Callable[[str], str] = str) -> tuple[Any, list[Any]]:
    """The root value and the definitions. ``locate`` finds here what the driver had at a path."""
    buffers = [
        bytearray(buffer) if k < parcel.of_globals and memoryview(buffer).readonly else buffer
        for k, buffer in enumerate(parcel.buffers)
    ]

    class Unpickler(pickle.Unpickler):
        def persistent_load(self, path: bytes) -> str:
            return locate(os.fsdecode(path))

    unpickler = Unpickler(io.BytesIO(parcel.payload), buffers=buffers)
    _, definitions, _ = unpickler.load()
    return unpickler.load(), definitions


def same(value: Any) -> Any:
    return value


def preload(library: str) -> None:
    with suppress(Exception):  # it may be for a plot that no worker makes
        importlib.import_module(library)


def cell() -> CellType:
    return CellType()


def module(about: dict[str, Any], is_listed: bool, is_importable: bool) -> ModuleType:
    name = about.get("__name__", "")
    made = (_imported(name, about["__file__"]) if is_importable else None) or ModuleType(name)
    vars(made).update(about)
    vars(made).setdefault("__builtins__", builtins)  # C code imports through its caller's
    if is_listed and sys.modules.get(name) is not made:
        if name == "__main__" and not _replaced:
            _replaced.append(sys.modules.get(name))
        sys.modules[name] = made
    return made


def _imported(name: str, file: str) -> ModuleType | None:
    """As much of the module as its file now gives."""
    if _is_from(known := sys.modules.get(name), file):
        return known
    spec = importlib.util.spec_from_file_location(name, file)
    if spec is None or spec.loader is None:
        return None
    token = importing.set(True)
    # The user has seen what it prints, and whatever it fails to define is about to be assigned.
    with redirect_stdout(io.TextIOWrapper(io.BytesIO())), suppress(Exception, SystemExit, ImportCutShort):
        package, _, own_name = name.rpartition(".")
        parent = importlib.import_module(package) if package else None
        if not _is_from(sys.modules.get(name), file):
            sys.modules[name] = importlib.util.module_from_spec(spec)
            if parent:
                setattr(parent, own_name, sys.modules[name])
            spec.loader.exec_module(sys.modules[name])
    importing.reset(token)
    return sys.modules[name] if _is_from(sys.modules.get(name), file) else None


def _is_from(found: ModuleType | None, file: str) -> bool:
    return getattr(found, "__file__", None) == file


def function(
    marshalled: bytes,
    file: str,
    namespace: ModuleType,
    cells: tuple[CellType, ...] | None,
    about: dict[str, Any],
    home: ModuleType | None,
) -> FunctionType:
    code = _in_file(marshal.loads(marshalled), file)
    made = modules.lookup(home, about["__qualname__"])
    # The imported one is changed in place if it can be, since a library may have it on a register.
    if (
        isinstance(made, FunctionType)
        and made.__globals__ is vars(namespace)
        and made.__qualname__ == about["__qualname__"]
        and not (cells or made.__closure__)
    ):
        made.__code__ = code
    else:
        made = FunctionType(code, vars(namespace), closure=cells)
    for name, value in about.items():
        setattr(made, name, value)
    return made


def _in_file(code: CodeType, file: str) -> CodeType:
    """Tracebacks and Numba's cache look for the source."""
    if code.co_filename == file:
        return code
    constants = tuple(_in_file(item, file) if isinstance(item, CodeType) else item for item in code.co_consts)
    return code.replace(co_filename=file, co_consts=constants)


def class_(outline: ClassOutline, home: ModuleType | None) -> type:
    candidates = modules.lookup(home, outline.body["__qualname__"]), _kept.get(outline.identity)
    made: Any = next((kind for kind in candidates if _fits(kind, outline)), None)
    if made is None:
        made = _keep(outline.identity, _empty_class(outline))
    for name in vars(made).keys() - outline.attributes:
        with suppress(AttributeError, TypeError):
            type.__delattr__(made, name)
    for subclass in outline.registered:
        made.register(subclass)
    return made  # type: ignore[no-any-return]


def _fits(kind: Any, outline: ClassOutline) -> bool:
    if type(kind) is not outline.metaclass or kind.__bases__ != outline.bases:
        return False
    if any(getattr(kind, name) != outline.body[name] for name in ("__module__", "__qualname__")):
        return False
    members = list(kind.__members__) if isinstance(kind, enum.EnumType) else []
    values = (repr(kind[name].value) == repr(value) for name, value in outline.members.items())
    same_members = members == list(outline.members) and all(values)
    return same_members and vars(kind).get("__slots__") == outline.body.get("__slots__")


def _empty_class(outline: ClassOutline) -> Any:
    metaclass, name, bases = outline.metaclass, outline.name, outline.bases
    if issubclass(metaclass, enum.EnumType):
        body = metaclass.__prepare__(name, bases)
        for key, value in (outline.body | outline.members).items():
            body[key] = value
        return metaclass(name, bases, body)
    # A metaclass has done its work already, and what it made comes with the attributes.
    plainest: Any = ABCMeta if issubclass(metaclass, ABCMeta) else type
    try:
        return plainest.__new__(metaclass, name, bases, dict(outline.body))
    except TypeError:  # one written in C
        return metaclass(name, bases, dict(outline.body))


def dispatcher(
    identity: tuple[str, str],
    kind: Any,
    original: FunctionType,
    defaults: tuple[Any, ...] | None,
    local_types: dict[str, Any],
    options: dict[str, Any],
    declared: list[Any],
    used: list[Any],
    cached: bool,
) -> Any:
    if identity not in _kept:
        original.__defaults__ = defaults  # Numba reads them now, before the assignments
        jit.postpone(_keep(identity, kind(original, local_types, options)), declared, used, cached)
    return _kept[identity]


def _keep(identity: Any, made: Any) -> Any:
    if len(_kept) >= _MOST_KEPT:
        del _kept[next(iter(_kept))]
    _kept[identity] = made
    return made


def assign(holder: Any, name: str, value: Any) -> None:
    if isinstance(holder, CellType):
        holder.cell_contents = value
    elif isinstance(holder, ModuleType | enum.Enum):
        vars(holder)[name] = value
    elif isinstance(holder, type):
        try:
            type.__setattr__(holder, name, value)
        except TypeError:  # its metaclass is written in C, and has set what it allows
            with suppress(AttributeError, TypeError):
                setattr(holder, name, value)
    else:
        setattr(holder, name, value)


def unset(holder: Any, name: str) -> None:
    if isinstance(holder, ModuleType):
        vars(holder).pop(name, None)
