"""The global generators of ``random``, ``np.random`` and Numba, which a run's seed does not reach."""

import ctypes
import dis
import os
import random
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import lru_cache
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np

WARNING = (
    "The model draws from the global `random` or `np.random` generator, which the seed does not "
    "control: the run cannot be repeated, and workers may duplicate each other's numbers. Draw from "
    "the `rng` argument (for SciPy, pass random_state=rng), or name the first parameter `seed`."
)

_other_use = [0, 0]  # begun, and ended


def shared_generators(function: Any) -> set[str]:
    """A warning for each generator that the function, or a helper beside it, takes from outside itself."""
    found, seen = set(), set()
    home = os.path.dirname(getattr(getattr(function, "__code__", None), "co_filename", ""))
    waiting: list[tuple[str, Any]] = [("", function)]
    while waiting:
        name, value = waiting.pop()
        if isinstance(value, np.random.Generator | np.random.RandomState | random.Random):
            found.add(name)
        elif id(value) not in seen:
            seen.add(id(value))
            waiting += _named_by(value, home).items()
    return {
        f"The model uses the generator {name!r} from outside itself, which the seed does not control: the "
        "run cannot be repeated, and workers may duplicate each other's numbers. Draw from its own `rng`."
        for name in found
    }


def _named_by(value: Any, home: str) -> dict[str, Any]:
    def is_near(module: Any) -> bool:
        file = getattr(module, "__dict__", {}).get("__file__")
        return isinstance(file, str) and os.path.dirname(file) == home

    if isinstance(value, type) and (
        value.__module__ == "__main__" or is_near(sys.modules.get(value.__module__))
    ):
        return dict(vars(value))
    if not isinstance(value, FunctionType) or os.path.dirname(value.__code__.co_filename) != home:
        return {}
    code, named = value.__code__, outside_values(value)
    for module in [item for item in named.values() if isinstance(item, ModuleType) and is_near(item)]:
        named |= {name: vars(module)[name] for name in code.co_names if name in vars(module)}
    return named


def outside_values(function: FunctionType) -> dict[str, Any]:
    """By name, the globals that a function reads and the contents of its closure."""
    code, module = function.__code__, function.__globals__
    named = {name: module[name] for name in sorted(_globals_read(code)) if name in module}
    for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
        with suppress(ValueError):  # not assigned yet
            named[name] = cell.cell_contents
    return named


@lru_cache(maxsize=64)
def _globals_read(code: CodeType) -> frozenset[str]:
    own = {step.argval for step in dis.get_instructions(code) if step.opname == "LOAD_GLOBAL"}
    return frozenset(
        own.union(*(_globals_read(inner) for inner in code.co_consts if isinstance(inner, CodeType)))
    )


@contextmanager
def other_use() -> Iterator[None]:
    """Meanwhile a library may draw from them on distsim's behalf. That is not the model's doing."""
    _other_use[0] += 1
    try:
        yield
    finally:
        _other_use[1] += 1


def mark(compiled: bool) -> tuple[int, Any, list[bytes]]:
    # A state of Numba's begins with its position and its first words. A draw changes the one or the other.
    numbas = [ctypes.string_at(state, 16) for state in _numba_states()]
    if compiled:
        return 0, None, numbas
    legacy: Any = np.random.get_state(legacy=False)["state"]
    return (
        _other_use[1],
        (random.getstate(), [np.asarray(part).tobytes() for part in legacy.values()]),
        numbas,
    )


def drawn_since(before: tuple[int, Any, list[bytes]], compiled: bool) -> bool:
    now = mark(compiled)
    in_python = now[1] != before[1] and _other_use[0] == before[0]
    return in_python or now[2][: len(before[2])] != before[2]


def _numba_states() -> list[int]:
    """The addresses of this thread's. A Python model may reach them through a compiled helper."""
    helper = sys.modules.get("numba._helperlib")
    return [helper.rnd_get_np_state_ptr(), helper.rnd_get_py_state_ptr()] if helper else []


def seed_all(seed: int) -> None:
    """A model that takes ``seed`` repeats exactly even if it forgets to seed one of them."""
    random.seed(seed ^ 0x5BD1E995)
    np.random.seed(seed ^ 0x2545F491)
    for state, salt in zip(_numba_states(), (0x68E31DA4, 0x1B56C4E9), strict=False):
        sys.modules["numba._helperlib"].rnd_seed(state, seed ^ salt)


@contextmanager
def preserved() -> Iterator[None]:
    states = random.getstate(), np.random.get_state(legacy=False)
    try:
        yield
    finally:
        random.setstate(states[0])
        np.random.set_state(states[1])
