"""This module has the steps of a replication that are the same for every model, for ``replication`` to call.

Numba compiles each step separately. Every argument is an int64, so pointers are passed as addresses.
"""

import numpy as np
from numba import types
from numba.core.compiler import CompileResult

from distsim.compiled import loops, sfc64, tape
from distsim.sampling.kernels.compiling import Implementation, pointer_cast

_words_at = pointer_cast(types.uint64)


def seed(state_address: int, key_address: int, index: int) -> None:
    """Start the pseudo-random stream with this key and index."""
    sfc64.seed(_words_at(state_address), _words_at(key_address), index)


def begin_tape(header_address: int, index: int) -> None:
    """Move to this replication's row in the tables of a sampling scheme's draws."""
    tape.begin_replication(tape.header_at(header_address), index)


def next_uint64(state_address: int) -> np.uint64:
    """Return the stream's next 64 random bits."""
    return sfc64.next_uint64(_words_at(state_address))


def next_uint32(state_address: int) -> np.uint32:
    """Return the stream's next 32 random bits."""
    return np.uint32(sfc64.next_uint32(_words_at(state_address)))


def next_double(state_address: int) -> float:
    """Return the stream's next uniform draw."""
    return sfc64.next_double(_words_at(state_address))


def compile_step(step: Implementation) -> CompileResult:
    """Compile one of the functions above, or load it from Numba's disk cache."""
    return loops.compile_body(step, (types.int64,) * step.__code__.co_argcount)
