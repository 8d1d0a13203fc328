"""What a value holds, at any depth. Pickle does the walking, so plain data costs little."""

import pickle
from dataclasses import dataclass, field
from types import FunctionType, ModuleType
from typing import Any

import numpy as np

from distsim.snapshot import objects

ATOMS = frozenset({type(None), bool, int, float, complex, str, bytes})
_NOTHING = (tuple, ())


@dataclass
class Contents:
    definitions: list[Any] = field(default_factory=list)  # the user's modules, classes and functions
    dispatchers: list[Any] = field(default_factory=list)  # Numba's
    sealed: list[Any] = field(default_factory=list)  # what else Numba compiles, such as a ufunc
    jitclasses: list[Any] = field(default_factory=list)
    generators: list[Any] = field(default_factory=list)
    runs_users_code: bool = False  # whether building it again calls code of the user's
    obstacle: str | None = None  # why it cannot be sent to another process


class _Discard:
    def write(self, data: Any) -> None:
        pass


class _Survey(pickle.Pickler):
    def __init__(self, reducer: objects.Reducer) -> None:
        super().__init__(_Discard(), protocol=5, buffer_callback=lambda buffer: None)
        self.found, self._reducer = Contents(), reducer
        self._is_users: dict[type, bool] = {}

    def reducer_override(self, value: Any) -> Any:
        if (type(value) in self._reducer.ordinary and type(value) in self._is_users) or value is tuple:
            return NotImplemented
        if type(value) is np.ndarray and not value.dtype.hasobject:
            return _NOTHING
        if inside := objects.compiled_inside(value):
            return self._sealed(value, inside)
        if isinstance(value, ModuleType | FunctionType | type):
            if objects.is_definition(value):
                self.found.definitions.append(value)
            return _NOTHING
        if objects.is_dispatcher(value):
            if not objects.is_definition(value.py_func) or objects.is_librarys_by_name(value):
                return _NOTHING
            self.found.dispatchers.append(value)
            return tuple, (value.py_func,)
        if isinstance(value, objects.GENERATORS) and value not in objects.global_generators():
            self.found.generators.append(value)
            if not self._of_users_class(value):
                return _NOTHING
        return self._instance(value)

    def _of_users_class(self, value: Any) -> bool:
        if (kind := type(value)) not in self._is_users:
            self._is_users[kind] = objects.is_definition(kind)
        return self._is_users[kind]

    def _sealed(self, value: Any, inside: list[Any]) -> Any:
        if isinstance(value, type):
            self.found.jitclasses.append(value)
            if not objects.jitclass_name(value):
                self._blocked("a jitclass must be at the top of a module that can be imported")
        elif not objects.is_librarys_by_name(value):
            self.found.sealed.append(value)
            self.found.runs_users_code = True  # it is compiled as it is unpickled
        return tuple, (inside,)

    def _instance(self, value: Any) -> Any:
        self.found.runs_users_code |= self._of_users_class(value)
        try:
            reduced = self._reducer.reduce(value)
        except Exception as error:
            self._blocked(str(error))
            return _NOTHING
        if not isinstance(reduced, str):
            return reduced
        if not objects.is_found_by_name(value, reduced):
            self._blocked(f"a {type(value).__name__} can be sent only by its name")
        return tuple, (getattr(value, "__wrapped__", None),)

    def _blocked(self, why: str) -> None:
        self.found.obstacle = self.found.obstacle or why


def survey(value: Any, reducer: objects.Reducer) -> Contents:
    if type(value) in ATOMS:
        return Contents()
    walker = _Survey(reducer)
    try:
        walker.dump(value)
    except RecursionError:
        walker.found.obstacle = "its objects are nested too deeply"
    except Exception as error:
        walker.found.obstacle = str(error)
    return walker.found
