"""The global generators of ``random``, ``np.random`` and Numba, which a run's seed does not reach."""

import ctypes
import random
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

_MT19937_BYTES = 4 * 625  # its words, and its position

WARNING = (
    "The model draws from the global `random` or `np.random` generator, which the seed does not "
    "control: the run cannot be repeated, and workers may duplicate each other's numbers. Draw from "
    "the `rng` argument (for SciPy, pass random_state=rng), or name the first parameter `seed`."
)


def mark(compiled: bool) -> tuple[Any, list[bytes]]:
    # A state of Numba's begins with its position and its first words. A draw changes the one or the other.
    numbas = [ctypes.string_at(state, 16) for state in _numba_states()]
    if compiled:
        return None, numbas
    return (_python_state(), _numpy_state()), numbas


def _python_state() -> bytes:
    """Read in place, since getstate makes 625 objects."""
    generator = random.random.__self__  # type: ignore[attr-defined]
    return ctypes.string_at(id(generator) + object.__basicsize__, _MT19937_BYTES)


def _numpy_state() -> Any:
    bits = np.random.mtrand.get_bit_generator()
    if type(bits) is np.random.MT19937:  # read in place, since `state` takes as long as 50 short calls
        return ctypes.string_at(bits.ctypes.state_address, _MT19937_BYTES)
    legacy: Any = np.random.get_state(legacy=False)["state"]
    return [np.asarray(part).tobytes() for part in legacy.values()]


def drawn_since(before: tuple[Any, list[bytes]], compiled: bool) -> bool:
    in_python, numbas = mark(compiled)
    return bool(in_python != before[0]) or numbas[: len(before[1])] != before[1]


def _numba_states() -> list[int]:
    """The addresses of this thread's. A Python model may reach them through a compiled helper."""
    helper = sys.modules.get("numba._helperlib")
    return [helper.rnd_get_np_state_ptr(), helper.rnd_get_py_state_ptr()] if helper else []


def seed_all(seed: int) -> None:
    """A model that takes ``seed`` repeats exactly even if it forgets to seed one of them."""
    random.seed(seed ^ 0x5BD1E995)
    np.random.seed(seed % 2**32 ^ 0x2545F491)
    for state, salt in zip(_numba_states(), (0x68E31DA4, 0x1B56C4E9), strict=False):
        sys.modules["numba._helperlib"].rnd_seed(state, seed % 2**32 ^ salt)


@contextmanager
def preserved() -> Iterator[None]:
    states = random.getstate(), np.random.get_state(legacy=False)
    try:
        yield
    finally:
        random.setstate(states[0])
        np.random.set_state(states[1])
