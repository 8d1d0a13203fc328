"""Describe a value, and all that it reaches, as a short text that is the same in every process.

A short value is written out, so that a message can quote it. A longer one becomes "#" and a hash of the
descriptions of its parts. The fingerprints in users' checkpoints and the keys of Numba's cache are made from
these texts. So neither the texts nor the order in which the parts are visited may change.
"""

import enum
import logging
import os
import sys
from collections.abc import Collection, Iterable, Iterator, Mapping
from functools import cached_property
from pathlib import Path
from types import FunctionType, MappingProxyType, ModuleType
from typing import Any

import numpy as np

from distsim.snapshot import modules, numba_objects, objects, source
from distsim.snapshot.graph import ABSENT, ReachableSet, Snapshot, Variable
from distsim.snapshot.objects import Definition
from distsim.snapshot.source import digest
from distsim.snapshot.writes import Place
from distsim.stats import Array

_MAX_LITERAL_LENGTH = 60  # the longest text that is not hashed; it must fit in a message
_MAX_DEPTH = 50  # deeper objects are described afterwards, which keeps within Python's recursion limit
_NUMBER_TYPES = frozenset({type(None), bool, int, float, complex})
# The state of these objects only shows how far they have been used, so they are described by their class.
_STATE_IGNORED = (*objects.GENERATOR_TYPES, logging.Logger, logging.LoggerAdapter, logging.Handler, Iterator)
_MODULE_METADATA = ("__file__", "__name__", "__doc__", "__package__", "__spec__", "__builtins__")
# Of the attributes that Python and libraries add to a class, these record what the user wrote. The rest
# differ between versions.
_DECLARATION_ATTRIBUTES = ("__bases__", "__attrs_attrs__", "__pydantic_fields__")
_CONTAINER_MODULES = ("builtins", "types", "collections", "functools", "argparse")


class ValueDescriber:
    """A builder of the canonical text of values in one snapshot.

    With a ``home`` folder, the text is portable to other machines and versions of Python: code is described
    by its syntax, and absolute paths relative to that folder. Otherwise code is described by its bytecode.

    ``written`` has the variables and attributes that the model changes itself, such as counters and caches.
    Their values are left out of the text, and listed in ``working_state``. But if the described value
    ``is_copied`` for each call, every attribute of its objects counts, since no call can change the original.
    """

    def __init__(
        self,
        snapshot: Snapshot,
        reachable: ReachableSet,
        home: Path | None = None,
        written: Collection[Place] = (),
        is_copied: bool = False,
    ) -> None:
        self.working_state: dict[str, object] = {}  # the values that were left out, by label
        self.strings: set[str] = set()  # every string that was met, since any may name a file
        self.is_independent_of_home = True  # until code or an absolute path is met
        self._snapshot = snapshot
        self._reachable = reachable
        self._home = home
        self._written_variables = written
        self._written_attributes = () if is_copied else written
        self._written_object_ids = {holder_id for holder_id, _ in self._written_attributes}
        self._texts: dict[int, tuple[object, str]] = {}  # by id; the value is kept so that its id stays taken
        self._excluded_by_class: dict[type, tuple[set[str], set[str]]] = {}  # caches _excluded_attributes
        self._is_record_by_class: dict[type, bool] = {}  # caches _is_record_class
        self._deferred: list[object] = []  # the objects met at the greatest depth
        self._depth = 0

    def describe(self, value: object) -> str:
        """Return the canonical text of a value."""
        text = self._text(value)
        for deep_value in self._deferred:  # the list grows during the loop
            text = f"#{digest(text + self._compound_text(deep_value))}"
        self._deferred.clear()
        return text

    def _text(self, value: Any) -> str:
        """Return the text of any value, hashed if it is long. Each object is described only once."""
        if type(value) in _NUMBER_TYPES:
            return repr(value)
        if id(value) in self._texts:
            return self._texts[id(value)][1]
        if isinstance(value, np.generic):
            value = value.item()
            if type(value) in _NUMBER_TYPES:
                return repr(value)
        if type(value) in (str, np.str_) or isinstance(value, Path):
            return _hash_if_long(self._string_text(str(value)))
        if type(value) in (list, tuple) and set(map(type, value)) <= _NUMBER_TYPES:
            return _hash_if_long(repr(list(value)))
        text = self._descend(value)
        self._texts[id(value)] = value, text
        return text

    def _descend(self, value: object) -> str:
        """Describe a value one level deeper, allowing for cycles and for the limit on depth."""
        if self._depth >= _MAX_DEPTH:
            self._deferred.append(value)
            return f"#deferred {len(self._deferred)}"
        self._texts[id(value)] = value, f"#enclosing {self._depth}"  # for any part that refers back to it
        self._depth += 1
        try:
            return _hash_if_long(self._compound_text(value))
        finally:
            self._depth -= 1

    def _string_text(self, string: str) -> str:
        """Return a string in quotes. An absolute path is made relative to ``home``, if there is one."""
        self.strings.add(string)
        if os.path.isabs(string) and len(string) > 1:
            self.is_independent_of_home = False
            if self._home:
                string = relative_path(string, self._home)
        return repr(string)

    def _join_texts(self, items: Iterable[object]) -> str:
        return ", ".join(map(self._text, items))

    def _compound_text(self, value: Any) -> str:
        """Return the text of a value that is not a number or a string, from the texts of its parts."""
        cls = type(value)
        if self._is_record_class(cls) and id(value) not in self._written_object_ids:
            # This is quicker than reducing the object, which matters in a population of many thousands.
            fields = [f"{name}={self._text(item)}" for name, item in sorted(vars(value).items())]
            return f"{self._text(cls)}({', '.join(fields)})"
        if cls in (list, tuple):
            return f"[{self._join_texts(value)}]"
        if cls in (set, frozenset):
            return "{" + ", ".join(sorted(map(self._text, value))) + "}"
        if cls in (dict, MappingProxyType):
            pairs = [f"{self._text(key)}: {self._text(item)}" for key, item in value.items()]
            return "{" + ", ".join(pairs) + "}"
        if cls in (bytes, bytearray, range, np.longdouble) or isinstance(value, np.dtype):
            return repr(value)
        if cls is np.ndarray:
            return self._array_text(value)
        if objects.is_definition(value):
            self.is_independent_of_home = False
            return f"#{digest(self._definition_text(value))}"
        if functions := numba_objects.wrapped_functions(value):
            return self._text(functions)
        if isinstance(value, ModuleType | type | FunctionType):
            return _library_name(value)
        return self._instance_text(value)

    def _is_record_class(self, cls: type) -> bool:
        """Return whether this is a class of the user's whose instances are just their ``__dict__``."""
        if cls not in self._is_record_by_class:
            hooks = "__new__", "__reduce__", "__reduce_ex__", "__getstate__"
            self._is_record_by_class[cls] = (
                all(getattr(cls, hook) is getattr(object, hook) for hook in hooks)
                and not hasattr(cls, "__slots__")
                and not issubclass(cls, _STATE_IGNORED)
                and objects.is_definition(cls)
                and not any(self._excluded_attributes(cls))
            )
        return self._is_record_by_class[cls]

    def _array_text(self, array: Array) -> str:
        """Return a hash of an array's type, shape and elements."""
        if array.dtype.hasobject or array.dtype.kind == "U":  # the bytes would be addresses, or hide a path
            elements = self._text(array.tolist())
        else:
            elements = digest(np.ascontiguousarray(array).reshape(-1).view(np.uint8).data)
        return "#" + digest(f"{array.dtype}{array.shape}{elements}")

    def _instance_text(self, value: Any) -> str:
        """Return the text of an object, from its pickle unless that holds incidental state such as caches."""
        if numba_objects.is_dispatcher(value):
            options = {**value.targetoptions, **value.locals}
            option_texts = [(name, str(option)) for name, option in sorted(options.items())]
            signatures = list(map(str, numba_objects.declared_signatures(value)))
            return self._text([value.py_func, option_texts, signatures])
        if isinstance(value, enum.Enum):
            return f"{self._text(type(value))}.{value.name}"
        if isinstance(value, _STATE_IGNORED):
            return self._text(type(value))
        if (data := _table_data(value)) is not None:
            return self._text(data)
        if type(value).__module__.startswith("scipy.stats") and hasattr(value, "kwds"):
            return self._distribution_text(value)
        return self._reduced_text(value)

    def _distribution_text(self, frozen: Any) -> str:
        """Return the text of a frozen SciPy distribution: its family, arguments and any table of weights."""
        family = type(frozen.dist)
        family_text = self._text(family) if objects.is_definition(family) else frozen.dist.name
        table = [getattr(frozen.dist, name, None) for name in ("xk", "pk", "_histogram")]
        table_text = self._text(table) if any(item is not None for item in table) else ""
        arguments_text = self._text([frozen.args, sorted(frozen.kwds.items())])
        return f"{family_text}{arguments_text}{table_text}"

    def _reduced_text(self, value: object) -> str:
        """Return the text of an object's class and of all that its pickle would hold."""
        try:
            reduction = self._snapshot.reducer.reduce(value)
        except Exception:  # such as a lock or a connection
            return self._text(type(value))
        if isinstance(reduction, str):  # pickle would store only this name
            return f"{reduction}{self._text(getattr(value, '__wrapped__', None))}"
        if isinstance(value, set | frozenset):  # a subclass, whose pickle lists it in the order of hashes
            return self._text([type(value), set(value)])
        _, arguments, state, list_items, dict_items = (*reduction, None, None, None)[:5]
        states = state if isinstance(state, tuple) else [state]  # an object with slots has two
        stable_states = [self._stable_state(value, part) for part in states]
        parts = [type(value), arguments, stable_states, list(list_items or ()), list(dict_items or ())]
        return f"#{digest(self._join_texts(parts))}"

    def _stable_state(self, owner: object, state: object) -> object:
        """Return an object's pickled state without the attributes that change as the object is used."""
        if not isinstance(state, dict):
            return state
        written, cached = self._excluded_attributes(type(owner))
        stable = {}
        for name in sorted(state, key=str):
            if name in written or (id(owner), name) in self._written_attributes:
                label = f"the attribute `{name}` of a {type(owner).__name__}"
                self.working_state.setdefault(label, state[name])
            elif name not in cached:
                stable[name] = state[name]
        return stable or None

    def _excluded_attributes(self, cls: type) -> tuple[set[str], set[str]]:
        """Return the names of the attributes that a class's methods write to, and of its cached ones."""
        if cls not in self._excluded_by_class:
            base_ids = set(map(id, cls.__mro__))
            written = {name for holder_id, name in self._written_attributes if holder_id in base_ids}
            members = (item for base in cls.__mro__ for item in vars(base).items())
            cached = {name for name, member in members if isinstance(member, cached_property)}
            self._excluded_by_class[cls] = written, cached
        return self._excluded_by_class[cls]

    def _definition_text(self, definition: Definition) -> str:
        """Return the text of a user's module, class or function: its variables, then its fields or code."""
        if isinstance(definition, FunctionType) and _is_standard_library_wrapper(definition):
            wrapped = [getattr(definition, name, None) for name in ("__wrapped__", "registry")]
            return self._text([definition.__code__.co_name, wrapped])
        variables = list(filter(self._is_relevant, self._snapshot.variables_of(definition)))
        text = "; ".join(filter(None, map(self._variable_text, variables)))
        if isinstance(definition, type):
            return text + self._text(_declared_fields(definition))
        if isinstance(definition, ModuleType) or modules.is_library_namespace(definition.__globals__):
            return text
        syntax_digest = source.syntax_digest(definition.__code__) if self._home else None
        return text + (syntax_digest or source.bytecode_digest(definition.__code__))

    def _is_relevant(self, variable: Variable) -> bool:
        """Return whether a variable is reachable, and is the user's work and not Python's or a library's."""
        name, value = variable.name, variable.value
        if value is ABSENT or variable not in self._reachable.variables:
            return False
        if isinstance(variable.holder, type) and name.startswith("_"):
            return name in _DECLARATION_ATTRIBUTES or not _is_generated(name, value)
        if variable.holder is None:
            return not modules.is_library_module(value)
        return name not in _MODULE_METADATA

    def _variable_text(self, variable: Variable) -> str | None:
        """Return "name = text", or None for a variable that the model writes to."""
        if variable.place in self._written_variables:
            self.working_state[variable.label] = variable.value
            return None
        if isinstance(variable.holder, dict) and modules.is_user_module(variable.value):
            return variable.name  # the members in use are variables of their own
        cls = type(variable.value)
        # A library's object that cannot be pickled, such as a connection, counts by its class alone. A mere
        # container of one still counts by its contents.
        is_library_resource = (
            variable.contents.pickle_error
            and not objects.is_definition(cls)
            and cls.__module__ not in _CONTAINER_MODULES
        )
        described = cls if is_library_resource else variable.value
        return f"{variable.name} = {self._text(described)}"


def relative_path(path: str, home: Path) -> str:
    """Return the path relative to ``home``, with forward slashes, or unchanged if it is on another drive."""
    try:
        return Path(os.path.relpath(path, home)).as_posix()
    except ValueError:
        return path


def _hash_if_long(text: str) -> str:
    """Return a short text as it is, and a long one as "#" and its digest."""
    return text if len(text) <= _MAX_LITERAL_LENGTH else f"#{digest(text)}"


def _library_name(value: ModuleType | type | FunctionType) -> str:
    """Return the name of a library's module, class or function, in a form that an upgrade should keep."""
    if isinstance(value, ModuleType):
        return value.__name__
    package = str(value.__module__).partition(".")[0].lstrip("_")  # libraries rename their inner modules
    return f"{package}.{value.__qualname__}"


def _table_data(value: Any) -> object:
    """Return the data in a frame, a configuration or a Numba container, whatever its layout in memory.

    Return None for any other value.
    """
    if type(value).__module__.startswith("numba.typed"):
        return dict(value) if isinstance(value, Mapping) else list(value)
    if type(value).__module__ == "configparser" and isinstance(value, Mapping):
        return dict(value)
    if not hasattr(type(value), "__arrow_c_stream__"):
        return None
    if hasattr(value, "iloc"):  # pandas
        series_by_name = value.items() if value.ndim == 2 else [(value.name, value)]
        columns = []
        for name, series in series_by_name:
            categories = np.asarray(getattr(series.dtype, "categories", ()))
            columns.append((name, np.asarray(series), categories, getattr(series.dtype, "ordered", None)))
        return [columns, np.asarray(value.index), value.attrs]
    names = getattr(value, "column_names", getattr(value, "columns", None))
    if names is None:  # a single column
        return [np.asarray(value)]
    return [[(name, np.asarray(value[name])) for name in names]]


def _is_standard_library_wrapper(function: FunctionType) -> bool:
    """Return whether a standard decorator made the function. Its code then differs between Pythons."""
    package = str(function.__globals__.get("__name__")).partition(".")[0]
    return package in sys.stdlib_module_names and modules.is_library_namespace(function.__globals__)


def _is_generated(name: str, value: object) -> bool:
    """Return whether Python, or a decorator such as ``dataclass``, put this attribute into its class."""
    function = getattr(value, "__func__", value)
    while hasattr(function, "__wrapped__"):
        function = function.__wrapped__
    if not isinstance(function, FunctionType):
        return name.startswith("__") and name.endswith("__")
    namespace = function.__globals__
    is_in_user_module = "__spec__" in namespace and not modules.is_library_namespace(namespace)
    return not is_in_user_module or function.__code__.co_qualname.startswith("__create_fn__")


def _declared_fields(cls: type) -> list[object]:
    """Return a named tuple's defaults and a dataclass's fields, which stand for their generated methods."""
    constructor = getattr(vars(cls).get("__new__"), "__func__", None)
    fields: list[object] = [None if constructor is None else constructor.__defaults__]
    for name, field in vars(cls).get("__dataclass_fields__", {}).items():
        fields.append([name, field.default, field.default_factory, field.compare])
    return fields
