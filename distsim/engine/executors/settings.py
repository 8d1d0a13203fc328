"""The variables of the user's modules and classes, as they stand in the driver.

A worker imports those modules afresh, and would miss a line such as ``config.doctors = 5`` in the script.
"""

import ast
import enum
import importlib
import inspect
import os
import pickle
import sys
from collections.abc import Iterable, Iterator
from contextlib import suppress
from numbers import Number
from types import FunctionType, ModuleType
from typing import Any

from distsim.engine.executors import shipping

Settings = list[tuple[str, str | None, str, bytes]]  # a module, a class in it, a name, and its value

_MOST_BYTES = 16 * 2**20
_DATA_LIBRARIES = ("numpy", "pandas", "scipy", "ciw", "collections", "datetime", "types")
# A variable made from one of these is meant to differ between processes.
_OF_THE_PROCESS = {
    "__file__",
    "os",
    "sys",
    "time",
    "socket",
    "platform",
    "tempfile",
    "uuid",
    "Path",
    "pathlib",
}


def collect(mentioned: Iterable[ModuleType]) -> Settings:
    found: Settings = []
    for module in _reached(mentioned):
        own = _of_the_process(module)
        classes = [
            k for k, v in vars(module).items() if isinstance(v, type) and v.__module__ == module.__name__
        ]
        for holder in (None, *classes):
            place = module if holder is None else vars(module)[holder]
            for name, value in list(vars(place).items()) if not isinstance(place, enum.EnumType) else ():
                if name not in own and not name.startswith("__") and _is_setting(name, value):
                    with suppress(Exception):  # such as a list that holds a lock
                        if len(data := _pickled(value)) <= _MOST_BYTES:
                            found.append((module.__name__, holder, name, data))
    return found


def _reached(modules: Iterable[ModuleType]) -> Iterator[ModuleType]:
    waiting, seen = list(modules), set()
    while waiting:
        if (module := waiting.pop()) in seen or not shipping.users_file(module):
            continue
        seen.add(module)
        if shipping.import_root(module):  # any other travels by value
            yield module
        for value in list(vars(module).values()) if module.__name__ != "__main__" else ():
            kind = value if isinstance(value, type | FunctionType) else type(value)
            other = value if isinstance(value, ModuleType) else sys.modules.get(kind.__module__)
            waiting += [other] if other else []


def _of_the_process(module: ModuleType) -> set[str]:
    names = set(_OF_THE_PROCESS)
    with suppress(OSError, SyntaxError, ValueError), open(str(module.__file__), "rb") as file:
        for node in ast.walk(ast.parse(file.read())):
            if isinstance(node, ast.Assign | ast.AnnAssign):
                parts = [part for part in ast.walk(node) if isinstance(part, ast.Name)]
                if node.col_offset <= 4 and any(part.id in _OF_THE_PROCESS for part in parts):
                    names.update(part.id for part in parts if isinstance(part.ctx, ast.Store))
    return names


def _is_setting(name: str, value: Any) -> bool:
    if isinstance(value, FunctionType):
        return value.__name__ != name and shipping.users_file(sys.modules.get(value.__module__)) is not None
    if isinstance(value, str):
        return not (os.path.isabs(value) and os.path.exists(value))
    home = type(value).__module__
    known = home.partition(".")[0] in _DATA_LIBRARIES or shipping.users_file(sys.modules.get(home))
    plain = value is None or isinstance(value, Number | bytes | list | tuple | dict | set | frozenset)
    return plain or (bool(known) and not callable(value) and not home.startswith("numpy.random"))


def _pickled(value: Any) -> bytes:
    parcel = shipping.pack(value)[0]
    return parcel.payload if not parcel.buffers else bytes(_MOST_BYTES + 1)


def apply(settings: Settings) -> None:
    """In place where possible, since other modules and default arguments may hold the same object."""
    for module, holder, name, data in settings:
        with suppress(Exception):  # a module that cannot load here is not one that the model uses
            place = importlib.import_module(module)
            place = place if holder is None else getattr(place, holder)
            if name in vars(place) and _pickled(vars(place)[name]) == data:
                continue
            old: Any = vars(place).get(name)
            new: Any = pickle.loads(data)
            alike = type(old) is type(new)
            if alike and isinstance(old, list):
                old[:] = new
            elif alike and isinstance(old, dict | set):
                old.clear()
                old.update(new)
            elif alike and _is_plain_object(old):
                vars(old).update(vars(new))
            else:
                setattr(place, name, new)


def _is_plain_object(value: Any) -> bool:
    return (
        inspect.getattr_static(type(value), "__new__") is vars(object)["__new__"]
        and hasattr(value, "__dict__")
        and not hasattr(value, "iloc")
    )
