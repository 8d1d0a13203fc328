"""A value and all that it reaches, as a short text that is the same in every process."""

import enum
import logging
import os
import sys
from collections.abc import Collection, Iterator, Mapping
from functools import cached_property
from pathlib import Path
from types import FunctionType, MappingProxyType, ModuleType
from typing import Any

import numpy as np

from distsim.snapshot import modules, objects, source
from distsim.snapshot.graph import ABSENT, Reach, Snapshot, Variable
from distsim.snapshot.source import digest
from distsim.snapshot.writes import Place

_LONGEST_TEXT = 60  # a shorter value reads as itself, for messages
_MOST_DEPTH = 50  # deeper objects wait their turn, which keeps within Python's recursion limit
_NUMBERS = frozenset({type(None), bool, int, float, complex})
# Their state says how far they have been used, not what the model is.
_MACHINERY = (*objects.GENERATORS, logging.Logger, logging.LoggerAdapter, logging.Handler, Iterator)
_OF_THE_FILE = ("__file__", "__name__", "__doc__", "__package__", "__spec__", "__builtins__")
# Of what Python and libraries add to a class, these say what the user wrote. The rest differs by version.
_DECLARED = ("__bases__", "__attrs_attrs__", "__pydantic_fields__")


class Describer:
    """With a ``home``, the text is portable: code counts by its syntax, and paths from that folder.

    What is in the ``written`` places is left out of the text, and listed in ``working_state``. A value
    that ``is_copied`` for each call counts whole, since the model cannot change the user's own.
    """

    def __init__(
        self,
        snapshot: Snapshot,
        reach: Reach,
        home: Path | None = None,
        written: Collection[Place] = (),
        is_copied: bool = False,
    ) -> None:
        self._snapshot, self._reach, self._home, self._written = snapshot, reach, home, written
        self._written_attributes = () if is_copied else written
        self._written_objects = {holder for holder, _ in self._written_attributes}
        self.working_state: dict[str, Any] = {}  # by label
        self.strings: set[str] = set()  # any of which may name a file
        self.is_plain = True  # no code and no absolute path, so that `home` makes no difference
        self._texts: dict[int, tuple[Any, str]] = {}  # the value is held, so that its id is not used again
        self._classes: dict[type, tuple[set[str], set[str]]] = {}  # see _special_attributes
        self._records: dict[type, bool] = {}
        self._deferred: list[Any] = []
        self._depth = 0

    def describe(self, value: Any) -> str:
        text = self._text(value)
        for deep in self._deferred:  # it grows on the way
            text = f"#{digest(text + self._compound(deep))}"
        self._deferred.clear()
        return text

    def _text(self, value: Any) -> str:
        if type(value) in _NUMBERS:
            return repr(value)
        if id(value) in self._texts:
            return self._texts[id(value)][1]
        if isinstance(value, np.generic) and type(value := value.item()) in _NUMBERS:
            return repr(value)
        if type(value) in (str, np.str_) or isinstance(value, Path):
            return _short(self._string(str(value)))
        if type(value) in (list, tuple) and set(map(type, value)) <= _NUMBERS:
            return _short(repr(list(value)))
        self._texts[id(value)] = value, self._nested(value)
        return self._texts[id(value)][1]

    def _nested(self, value: Any) -> str:
        if self._depth >= _MOST_DEPTH:
            self._deferred.append(value)
            return f"#deferred {len(self._deferred)}"
        self._texts[id(value)] = value, f"#enclosing {self._depth}"  # for what refers back to it
        self._depth += 1
        try:
            return _short(self._compound(value))
        finally:
            self._depth -= 1

    def _string(self, text: str) -> str:
        self.strings.add(text)
        if not os.path.isabs(text) or len(text) == 1:
            return repr(text)
        self.is_plain = False
        return repr(relative(text, self._home) if self._home else text)

    def _joined(self, items: Any) -> str:
        return ", ".join(map(self._text, items))

    def _compound(self, value: Any) -> str:
        kind = type(value)
        if self._is_record(kind) and id(value) not in self._written_objects:
            return self._record(value)
        if kind in (list, tuple):
            return f"[{self._joined(value)}]"
        if kind in (set, frozenset):
            return f"{{{', '.join(sorted(map(self._text, value)))}}}"
        if kind in (dict, MappingProxyType):
            return f"{{{', '.join(f'{self._text(k)}: {self._text(v)}' for k, v in value.items())}}}"
        if kind in (bytes, bytearray, range, np.longdouble) or isinstance(value, np.dtype):
            return repr(value)
        if kind is np.ndarray:
            return self._array(value)
        if objects.is_definition(value):
            self.is_plain = False
            return f"#{digest(self._definition(value))}"
        if inside := objects.compiled_inside(value):
            return self._text(inside)
        if isinstance(value, ModuleType | type | FunctionType):
            return _library_name(value)
        return self._instance(value)

    def _is_record(self, kind: Any) -> bool:
        """Whether it is a class of the user's whose instances are just their attributes."""
        if kind not in self._records:
            hooks = "__new__", "__reduce__", "__reduce_ex__", "__getstate__"
            plain = all(getattr(kind, hook) is getattr(object, hook) for hook in hooks)
            plain = plain and not hasattr(kind, "__slots__") and not issubclass(kind, _MACHINERY)
            self._records[kind] = (
                plain and objects.is_definition(kind) and not any(self._special_attributes(kind))
            )
        return self._records[kind]

    def _record(self, value: Any) -> str:
        """A short way, for a population of many thousands."""
        attributes = ", ".join([f"{name}={self._text(item)}" for name, item in sorted(vars(value).items())])
        return f"{self._text(type(value))}({attributes})"

    def _array(self, array: np.ndarray[Any, Any]) -> str:
        if array.dtype.hasobject or array.dtype.kind == "U":
            cells = self._text(array.tolist())
        else:
            cells = digest(np.ascontiguousarray(array).reshape(-1).view(np.uint8).data)
        return f"#{digest(f'{array.dtype}{array.shape}{cells}')}"

    def _instance(self, value: Any) -> str:
        if objects.is_dispatcher(value):
            options = [(k, str(v)) for k, v in sorted({**value.targetoptions, **value.locals}.items())]
            return self._text([value.py_func, options, list(map(str, objects.declared_signatures(value)))])
        if isinstance(value, enum.Enum):
            return f"{self._text(type(value))}.{value.name}"
        if isinstance(value, _MACHINERY):
            return self._text(type(value))
        if (table := _as_table(value)) is not None:
            return self._text(table)
        if type(value).__module__.startswith("scipy.stats") and hasattr(value, "kwds"):
            listed = [getattr(value.dist, name, None) for name in ("xk", "pk", "_histogram")]
            own = self._text(type(value.dist)) if objects.is_definition(type(value.dist)) else value.dist.name
            extra = self._text(listed) if any(item is not None for item in listed) else ""
            return f"{own}{self._text([value.args, sorted(value.kwds.items())])}{extra}"
        return self._pickled(value)

    def _pickled(self, value: Any) -> str:
        try:
            reduced = self._snapshot.reducer.reduce(value)
        except Exception:  # such as a lock or a connection
            return self._text(type(value))
        if isinstance(reduced, str):
            return f"{reduced}{self._text(getattr(value, '__wrapped__', None))}"
        if isinstance(value, set | frozenset):  # a subclass, whose pickle lists it in the order of hashes
            return self._text([type(value), set(value)])
        _, arguments, state, items, pairs = (*reduced, None, None, None)[:5]
        states = state if isinstance(state, tuple) else [state]  # with slots, there are two
        settings = [self._settings(value, part) if isinstance(part, dict) else part for part in states]
        return (
            f"#{digest(self._joined([type(value), arguments, settings, [*(items or ())], [*(pairs or ())]]))}"
        )

    def _settings(self, owner: Any, attributes: dict[Any, Any]) -> dict[Any, Any] | None:
        """Less what is filled in on use."""
        (written, cached), kept = self._special_attributes(type(owner)), {}
        for name in sorted(attributes, key=str):
            if name in written or (id(owner), name) in self._written_attributes:
                self.working_state.setdefault(
                    f"the attribute `{name}` of a {type(owner).__name__}", attributes[name]
                )
            elif name not in cached:
                kept[name] = attributes[name]
        return kept or None

    def _special_attributes(self, kind: type) -> tuple[set[str], set[str]]:
        """Those that its methods write to, and its cached properties."""
        if kind not in self._classes:
            holders = set(map(id, kind.__mro__))
            members = (item for base in kind.__mro__ for item in vars(base).items())
            self._classes[kind] = (
                {name for holder, name in self._written_attributes if holder in holders},
                {name for name, member in members if isinstance(member, cached_property)},
            )
        return self._classes[kind]

    def _definition(self, definition: Any) -> str:
        if isinstance(definition, FunctionType) and _is_standard_wrapper(definition):
            inner = [getattr(definition, name, None) for name in ("__wrapped__", "registry")]
            return self._text([definition.__code__.co_name, inner])
        variables = [v for v in self._snapshot.variables_of(definition) if self._counts(v)]
        text = "; ".join(filter(None, map(self._variable, variables)))
        if isinstance(definition, type):
            return text + self._text(_fields(definition))
        if isinstance(definition, ModuleType) or modules.is_librarys(definition.__globals__):
            return text
        portable = source.of_syntax(definition.__code__) if self._home else None
        return text + (portable or source.of_instructions(definition.__code__))

    def _counts(self, variable: Variable) -> bool:
        name, value = variable.name, variable.value
        if value is ABSENT or variable not in self._reach.variables:
            return False
        if isinstance(variable.holder, type) and name.startswith("_"):
            return name in _DECLARED or not _is_generated(name, value)
        if variable.holder is None:
            return not modules.is_library(value)
        return name not in _OF_THE_FILE

    def _variable(self, variable: Variable) -> str | None:
        if variable.place in self._written:
            self.working_state[variable.label] = variable.value
            return None
        if isinstance(variable.holder, dict) and modules.is_users(variable.value):
            return variable.name  # the members in use are variables of their own
        kind = type(variable.value)
        if variable.contents.obstacle and _is_librarys_tool(kind):
            return f"{variable.name} = {self._text(kind)}"
        return f"{variable.name} = {self._text(variable.value)}"


def relative(path: str, home: Path) -> str:
    try:
        return Path(os.path.relpath(path, home)).as_posix()
    except ValueError:  # on another drive
        return path


def _short(text: str) -> str:
    return text if len(text) <= _LONGEST_TEXT else f"#{digest(text)}"


def _library_name(value: Any) -> str:
    if isinstance(value, ModuleType):
        return value.__name__
    package = str(value.__module__).partition(".")[0].lstrip("_")  # inner and private modules come and go
    return f"{package}.{value.__qualname__}"


def _as_table(value: Any) -> Any:
    """The cells of a data frame or one of Numba's containers, whatever their layout in memory."""
    if type(value).__module__.startswith("numba.typed"):
        return dict(value) if isinstance(value, Mapping) else list(value)
    if type(value).__module__ == "configparser" and isinstance(value, Mapping):
        return dict(value)
    if not hasattr(type(value), "__arrow_c_stream__"):
        return None
    if hasattr(value, "iloc"):
        named = value.items() if value.ndim == 2 else [(value.name, value)]
        return [
            [(name, *_pandas_column(column)) for name, column in named],
            np.asarray(value.index),
            value.attrs,
        ]
    columns = getattr(value, "column_names", getattr(value, "columns", None))
    return [np.asarray(value) if columns is None else [(k, np.asarray(value[k])) for k in columns]]


def _pandas_column(column: Any) -> tuple[Any, ...]:
    categories = getattr(column.dtype, "categories", ())
    return np.asarray(column), np.asarray(categories), getattr(column.dtype, "ordered", None)


def _is_librarys_tool(kind: type) -> bool:
    """Of what cannot be pickled: whether it is a console or a connection, and not a holder of one."""
    return not objects.is_definition(kind) and kind.__module__ not in (
        "builtins",
        "types",
        "collections",
        "functools",
        "argparse",
    )


def _is_standard_wrapper(function: FunctionType) -> bool:
    """Such as contextmanager's, whose insides differ between versions of Python."""
    package = str(function.__globals__.get("__name__")).partition(".")[0]
    return package in sys.stdlib_module_names and modules.is_librarys(function.__globals__)


def _is_generated(name: str, value: Any) -> bool:
    """Whether Python, or a decorator such as dataclass, put this attribute into its class."""
    function = getattr(value, "__func__", value)
    while hasattr(function, "__wrapped__"):
        function = function.__wrapped__
    if not isinstance(function, FunctionType):
        return name.startswith("__") and name.endswith("__")
    home = function.__globals__
    by_user = "__spec__" in home and not modules.is_librarys(home)
    return not by_user or function.__code__.co_qualname.startswith("__create_fn__")


def _fields(kind: type) -> list[Any]:
    """What the generated methods of a dataclass or a named tuple stand for."""
    found: list[Any] = [getattr(vars(kind).get("__new__"), "__func__", _fields).__defaults__]
    for name, field in vars(kind).get("__dataclass_fields__", {}).items():
        found.append([name, field.default, field.default_factory, field.compare])
    return found
