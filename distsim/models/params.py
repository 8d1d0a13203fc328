"""Parameters, handed to each call so that nothing leaks from one replication into the next."""

import copy
import enum
import inspect
import os
import random
from collections import deque
from collections.abc import Callable, Iterable, Mapping
from dataclasses import is_dataclass
from numbers import Number
from typing import Any

import numpy as np

from distsim.errors import InputError
from distsim.inputs import checks

_GENERATORS = (np.random.Generator, np.random.RandomState, np.random.BitGenerator, random.Random)
_CONSTANT = (Number, str, bytes, type(None), range, frozenset, type, enum.Enum, os.PathLike, np.generic)
_POSITIONAL = (inspect.Parameter.POSITIONAL_ONLY, inspect.Parameter.POSITIONAL_OR_KEYWORD)


def name_of(function: Any) -> str:
    function = getattr(function, "func", function)
    return str(getattr(function, "__name__", type(function).__name__))


def is_distribution(value: Any) -> bool:
    return type(value).__module__.startswith("scipy.stats")


class Signature:
    """How a function is called: ``leading`` arguments by position, and the rest by name."""

    def __init__(self, function: Callable[..., Any], leading: tuple[str, ...]) -> None:
        self.label = name_of(function)
        try:
            every = list(inspect.signature(getattr(function, "py_func", function)).parameters.values())
        except (TypeError, ValueError):
            raise InputError(f"The parameters of {self.label} have no names. Wrap it in a def.") from None
        first = [p for p in every if p.kind in _POSITIONAL][: len(leading)]
        if len(first) < len(leading) and not any(p.kind is p.VAR_POSITIONAL for p in every):
            raise InputError(
                f"{self.label} is called as {self.label}({', '.join(leading)}, **params), but takes "
                f"{len(first)} positional argument(s). Add the missing ones."
            )
        self.seeded = bool(first) and leading[0] == "rng" and first[0].name == "seed"
        self.takes_any = any(p.kind is p.VAR_KEYWORD for p in every)
        rest = [p for p in every[len(first) :] if p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL)]
        self.names = [p.name for p in rest]
        self.defaults = {p.name: p.default for p in rest if p.default is not p.empty}
        self._leading = ", ".join(leading)
        self._supplied = [p.name for p in first]

    def check(self, params: Mapping[str, Any], varying: Iterable[str] = ()) -> None:
        given = [*params, *varying]
        for name in given:
            if name in self._supplied:
                raise InputError(
                    f"distsim supplies {name!r}, as one of the first arguments of "
                    f"{self.label}({self._leading}, ...). Leave it out of params, or move it after those."
                )
        if not self.takes_any:
            checks.known(given, self.names, f"parameter of {self.label}:")
        if missing := [name for name in self.names if name not in given and name not in self.defaults]:
            raise InputError(f"{self.label} needs a value for {checks.listing(missing)}. Add it to params.")
        for name, value in params.items():
            if isinstance(value, _GENERATORS):
                raise InputError(
                    f"The parameter {name!r} is a random generator, so every replication would draw the "
                    "same numbers from it. Use the model's `rng`, or rng.spawn(k) for several streams."
                )


def _is_constant(value: Any) -> bool:
    if isinstance(value, tuple):
        return all(map(_is_constant, value))
    shared = inspect.isroutine(value) or inspect.ismodule(value) or hasattr(value, "py_func")
    return isinstance(value, _CONSTANT) or shared or type(value).__module__.startswith("pyarrow")


def has_state(default: Any) -> bool:
    """Whether a default could carry something from one call to the next. A bare sentinel cannot."""
    if _is_constant(default) or isinstance(default, _GENERATORS):
        return False
    try:
        stateful = isinstance(default, list | dict | set | deque | np.ndarray) or getattr(
            default, "__dict__", None
        )
        return bool(stateful or is_dataclass(default)) and deep_copy(default) is not default
    except Exception:  # such as a file
        return False


def read_only(array: np.ndarray[Any, Any]) -> np.ndarray[Any, Any]:
    view = array.view()
    view.flags.writeable = False
    return view


class Params:
    """Constants are shared. Large arrays are shared read-only until the model writes. The rest is copied."""

    def __init__(self, values: Mapping[str, Any]) -> None:
        self.shared: dict[str, Any] = {}
        self.copied: dict[str, tuple[Callable[[Any], Any], Any]] = {}
        for name, value in values.items():
            if type(value) is np.ndarray and value.dtype != object:
                if value.nbytes > 16_384:
                    self.shared[name] = read_only(value)
                else:
                    self.copied[name] = np.copy, value
            elif _is_constant(value) or is_distribution(value):
                self.shared[name] = value
            elif type(value) in (list, dict, set) and _is_constant(_items(value)):
                self.copied[name] = type(value).copy, value
            else:
                self.copied[name] = deep_copy, value
                try:
                    deep_copy(value)
                except Exception as error:
                    raise InputError(
                        f"The parameter {name!r} cannot be copied for each replication or sent to a "
                        f"worker ({error}). Pass plain data, and open files or locks inside the model."
                    ) from error

    def fresh(self) -> dict[str, Any]:
        return self.shared | {name: duplicate(value) for name, (duplicate, value) in self.copied.items()}

    def start_copying(self, error: BaseException) -> bool:
        """If the model failed by writing to a shared array, copy the arrays from now on."""
        arrays = {name: value for name, value in self.shared.items() if isinstance(value, np.ndarray)}
        if not arrays or not any(word in str(error) for word in ("read-only", "readonly", "writ")):
            return False
        self.copied.update({name: (np.copy, value) for name, value in arrays.items()})
        for name in arrays:
            del self.shared[name]
        return True


def _items(container: Any) -> tuple[Any, ...]:
    return tuple(container.values() if isinstance(container, dict) else container)


def deep_copy(value: Any) -> Any:
    # A private copy of the global generator would give every replication the same numbers, unseen.
    shared = np.random.mtrand._rand
    return copy.deepcopy(value, {id(shared): shared})
