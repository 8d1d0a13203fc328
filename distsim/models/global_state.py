"""Watch and seed the global generators of ``random``, ``np.random`` and Numba.

A run's seed does not control them, so a model that draws from one cannot be repeated. Comparing their states
before and after a batch of calls detects that. For a model that takes ``seed``, they are seeded instead.
"""

import ctypes
import random
import sys
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from distsim.models import turns

_MT19937_BYTES = 4 * 625  # the Mersenne Twister's 624 words of 32 bits, and its position among them
_NUMBA_STATE_BYTES = _MT19937_BYTES + 12  # Numba adds a flag, and the normal draw that it keeps in hand
_NUMBA_PREFIX_BYTES = 16  # the position and the first words of a Numba state; a draw changes one or the other
# Arbitrary constants that are mixed into a seed, so that the four generators give different numbers.
_PYTHON_SALT = 0x5BD1E995
_NUMPY_SALT = 0x2545F491
_NUMBA_SALTS = 0x68E31DA4, 0x1B56C4E9

WARNING = (
    "The model draws from the global `random` or `np.random` generator, which the seed does not "
    "control: the run cannot be repeated, and workers may duplicate each other's numbers. Draw from "
    "the `rng` argument (for SciPy, pass random_state=rng), or name the first parameter `seed`."
)


def read_states(compiled: bool) -> list[bytes]:
    """Return the present states of the global generators. A compiled model can use only Numba's."""
    numba_states = [ctypes.string_at(address, _NUMBA_PREFIX_BYTES) for address in _numba_state_addresses()]
    return numba_states if compiled else [_python_state(), _numpy_state(), *numba_states]


def has_drawn_since(before: list[bytes], compiled: bool) -> bool:
    """Return whether this thread has moved a global generator since ``read_states`` returned ``before``."""
    if not compiled and turns.may_see_other_draws():  # only Numba's generators are the thread's own
        return read_states(compiled=True)[: len(before) - 2] != before[2:]
    # If Numba was imported in between, its states come last and have nothing to be compared with.
    return read_states(compiled)[: len(before)] != before


def _python_state() -> bytes:
    """Read the state of ``random`` straight from memory, since ``getstate`` makes 625 objects."""
    return ctypes.string_at(id(random._inst) + object.__basicsize__, _MT19937_BYTES)


def _numpy_state() -> bytes:
    """Read the state of ``np.random``, straight from memory if possible.

    NumPy's own ``get_state`` takes as long as 50 calls of a short model.
    """
    bit_generator = np.random.mtrand.get_bit_generator()
    if type(bit_generator) is np.random.MT19937:
        return ctypes.string_at(bit_generator.ctypes.state_address, _MT19937_BYTES)
    parts = np.random.get_state(legacy=False)["state"].values()
    return b"".join(np.asarray(part).tobytes() for part in parts)


def _numba_state_addresses() -> list[int]:
    """Return the addresses of this thread's two Numba generators, or none if Numba is not loaded.

    They matter to a Python model too, since it may call a compiled helper.
    """
    helperlib = sys.modules.get("numba._helperlib")
    return [helperlib.rnd_get_np_state_ptr(), helperlib.rnd_get_py_state_ptr()] if helperlib else []


def seed_all(seed: int) -> None:
    """Seed every global generator, so that a model that takes ``seed`` is repeatable whichever it uses."""
    seed_32_bits = seed % 2**32
    if not turns.skips_seeding():
        random.seed(seed ^ _PYTHON_SALT)
        np.random.seed(seed_32_bits ^ _NUMPY_SALT)
    for address, salt in zip(_numba_state_addresses(), _NUMBA_SALTS, strict=False):
        sys.modules["numba._helperlib"].rnd_seed(address, seed_32_bits ^ salt)


@contextmanager
def preserved() -> Iterator[None]:
    """Restore the states of ``random`` and ``np.random`` at the end of the block."""
    if turns.skips_seeding():
        yield
        return
    python_state = random.getstate()
    numpy_state = np.random.get_state(legacy=False)
    try:
        yield
    finally:
        random.setstate(python_state)
        np.random.set_state(numpy_state)


@contextmanager
def numba_preserved() -> Iterator[None]:
    """Restore the states of this thread's Numba generators at the end of the block."""
    states = {address: ctypes.string_at(address, _NUMBA_STATE_BYTES) for address in _numba_state_addresses()}
    try:
        yield
    finally:
        for address, state in states.items():
            ctypes.memmove(address, state, len(state))
