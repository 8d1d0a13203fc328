"""The global generators of ``random``, ``np.random`` and Numba, which a run's seed does not reach."""

import ctypes
import dis
import random
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import lru_cache
from types import CodeType, FunctionType
from typing import Any

import numpy as np

WARNING = (
    "The model draws from the global `random` or `np.random` generator, which the seed does not "
    "control: the run cannot be repeated, and workers may duplicate each other's numbers. Draw from "
    "the `rng` argument (for SciPy, pass random_state=rng), or name the first parameter `seed`."
)

_other_use = [0, 0]  # begun, and ended


def shared_generators(function: Any) -> set[str]:
    """A warning for each generator that the function takes from its module or its closure."""
    if not isinstance(function, FunctionType):
        return set()
    code = function.__code__
    seen = {name: function.__globals__.get(name) for name in globals_read(code)}
    for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
        with suppress(ValueError):  # not assigned yet
            seen[name] = cell.cell_contents
    return {
        f"The model uses the generator {name!r} from outside itself, which the seed does not control: the "
        "run cannot be repeated, and workers may duplicate each other's numbers. Draw from its own `rng`."
        for name, value in seen.items()
        if isinstance(value, np.random.Generator | np.random.RandomState | random.Random)
    }


@lru_cache(maxsize=64)
def globals_read(code: CodeType) -> frozenset[str]:
    own = {step.argval for step in dis.get_instructions(code) if step.opname == "LOAD_GLOBAL"}
    return frozenset(
        own.union(*(globals_read(inner) for inner in code.co_consts if isinstance(inner, CodeType)))
    )


@contextmanager
def other_use() -> Iterator[None]:
    """Meanwhile a library may draw from them on distsim's behalf. That is not the model's doing."""
    _other_use[0] += 1
    try:
        yield
    finally:
        _other_use[1] += 1


def mark(compiled: bool) -> tuple[int, Any]:
    if compiled:
        return 0, _numba_states()
    legacy: Any = np.random.get_state(legacy=False)["state"]
    return _other_use[1], (random.getstate(), [np.asarray(part).tobytes() for part in legacy.values()])


def drawn_since(before: tuple[int, Any], compiled: bool) -> bool:
    now = mark(compiled)
    return now[1] != before[1] and (compiled or _other_use[0] == before[0])


def _numba_states() -> Any:
    helper = sys.modules["numba._helperlib"]
    # A state begins with its position and its first words. A draw changes the one or the other.
    return [ctypes.string_at(p(), 16) for p in (helper.rnd_get_np_state_ptr, helper.rnd_get_py_state_ptr)]


def seed_all(seed: int) -> None:
    """A model that takes ``seed`` repeats exactly even if it forgets to seed one of them."""
    random.seed(seed ^ 0x5BD1E995)
    np.random.seed(seed ^ 0x2545F491)


@contextmanager
def preserved() -> Iterator[None]:
    states = random.getstate(), np.random.get_state(legacy=False)
    try:
        yield
    finally:
        random.setstate(states[0])
        np.random.set_state(states[1])
