"""Scan a value, to any depth, for the code and the random generators that it holds.

The scan pickles the value and throws the bytes away. So plain data is traversed at the speed of C, and the
scan also shows whether the value can be sent to another process.
"""

from __future__ import annotations

import pickle
from dataclasses import dataclass, field
from types import FunctionType, ModuleType, SimpleNamespace
from typing import TYPE_CHECKING, Any

import numpy as np

from distsim.snapshot import numba_objects, objects
from distsim.snapshot.objects import Definition, RandomGenerator, Reduction, SnapshotReducer

if TYPE_CHECKING:
    from numba.core.registry import CPUDispatcher
    from numba.experimental.jitclass.base import JitClassType

SCALAR_TYPES = frozenset({type(None), bool, int, float, complex, str, bytes})

# Nothing is ever unpickled, so a reduction serves only to say what to scan next. `(tuple, (x,))` goes on
# with x, and this one stops.
_STOP_HERE = (tuple, ())
_NULL_FILE = SimpleNamespace(write=lambda data: None)


@dataclass
class ValueContents:
    """The objects of interest that one value holds, at any depth."""

    definitions: list[Definition] = field(default_factory=list)  # the user's modules, classes and functions
    dispatchers: list[CPUDispatcher] = field(default_factory=list)  # the user's `numba.njit` functions
    ufuncs_and_cfuncs: list[object] = field(default_factory=list)  # Numba cannot compile these again
    jitclasses: list[JitClassType] = field(default_factory=list)
    generators: list[RandomGenerator] = field(default_factory=list)  # the global ones are left out
    runs_user_code: bool = False  # whether unpickling the value may call the user's code
    pickle_error: str | None = None  # why the value cannot be sent to another process


class _ContentsScanner(pickle.Pickler):
    """A pickler that writes nothing, and records what it meets in ``contents``."""

    def __init__(self, reducer: SnapshotReducer) -> None:
        super().__init__(_NULL_FILE, protocol=5, buffer_callback=lambda buffer: None)
        self.contents = ValueContents()
        self._reducer = reducer
        self._is_user_class: dict[type, bool] = {}  # for each class that this scan has met

    def reducer_override(self, value: object) -> Any:
        """Record the value if it is of interest, and return a reduction that says what to scan next."""
        cls = type(value)
        # Pickle goes on by itself through an ordinary class that has been met, and through `tuple`, which is
        # the callable of this scanner's own reductions.
        if (cls in self._reducer.ordinary_types and cls in self._is_user_class) or value is tuple:
            return NotImplemented
        if type(value) is np.ndarray and not value.dtype.hasobject:
            return _STOP_HERE
        if functions := numba_objects.wrapped_functions(value):
            self._record_numba_wrapper(value)
            return tuple, (functions,)
        if isinstance(value, ModuleType | FunctionType | type):
            if objects.is_definition(value):
                self.contents.definitions.append(value)
            return _STOP_HERE
        if numba_objects.is_dispatcher(value):
            if not objects.is_definition(value.py_func) or objects.is_library_member(value):
                return _STOP_HERE
            self.contents.dispatchers.append(value)
            return tuple, (value.py_func,)
        if isinstance(value, objects.GENERATOR_TYPES) and value not in objects.global_generators():
            self.contents.generators.append(value)
            if not self._has_user_class(value):
                return _STOP_HERE
        return self._reduce_instance(value)

    def _has_user_class(self, value: object) -> bool:
        cls = type(value)
        if cls not in self._is_user_class:
            self._is_user_class[cls] = objects.is_definition(cls)
        return self._is_user_class[cls]

    def _record_numba_wrapper(self, value: object) -> None:
        """Record a jitclass, a ufunc or a cfunc."""
        if isinstance(value, type):
            self.contents.jitclasses.append(value)
            if not numba_objects.jitclass_location(value):
                self._record_error("a jitclass must be at the top of a module that can be imported")
        elif not objects.is_library_member(value):
            self.contents.ufuncs_and_cfuncs.append(value)
            self.contents.runs_user_code = True  # it is compiled as it is unpickled

    def _reduce_instance(self, value: object) -> Reduction:
        """Return the parts of any other object, and record the error if it cannot be pickled."""
        self.contents.runs_user_code |= self._has_user_class(value)
        try:
            reduction = self._reducer.reduce(value)
        except Exception as error:
            self._record_error(str(error))
            return _STOP_HERE
        if not isinstance(reduction, str):
            return reduction
        if not objects.is_importable_as(value, reduction):
            self._record_error(f"a {type(value).__name__} can be sent only by its name")
        return tuple, (getattr(value, "__wrapped__", None),)

    def _record_error(self, reason: str) -> None:
        """Record why the value cannot be pickled, unless an earlier reason is known."""
        self.contents.pickle_error = self.contents.pickle_error or reason


def scan(value: object, reducer: SnapshotReducer) -> ValueContents:
    """Return what the value holds. The scan does not enter modules, classes or functions."""
    if type(value) in SCALAR_TYPES:
        return ValueContents()
    scanner = _ContentsScanner(reducer)
    try:
        scanner.dump(value)
    except RecursionError:
        scanner.contents.pickle_error = "its objects are nested too deeply"
    except Exception as error:
        scanner.contents.pickle_error = str(error)
    return scanner.contents
