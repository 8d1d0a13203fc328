"""This module reimplements NumPy's SFC64 bit generator, so that it can be inlined into compiled models.

Each function takes a pointer to NumPy's own state, which is five 64-bit words: a, b, c, a counter, and a
buffer for 32-bit draws. With arithmetic modulo 2**64, one step is

    output = a + b + counter
    a, b, c, counter = b ^ (b >> 11), c + (c << 3), rotate_left(c, 24) + output, counter + 1
"""

import numpy as np
from numba import types

from distsim.sampling import streams
from distsim.sampling.kernels.compiling import RawPointer, inline
from distsim.sampling.streams import GOLDEN_GAMMA

StatePointer = RawPointer[np.uint64]
STATE_TYPE = types.CPointer(types.uint64)  # the same, as a Numba type

_U64 = np.uint64
_mix = inline(streams.mix)


@inline
def seed(state: StatePointer, key: StatePointer, index: int) -> None:
    """Start the stream with this key and index, exactly as ``Streams.states`` does."""
    step = _U64(index) * GOLDEN_GAMMA
    state[0], state[1], state[2] = _mix(key[0] + step), _mix(key[1] + step), _mix(key[2] + step)
    state[3], state[4] = _U64(1), _U64(0)


@inline
def peek(state: StatePointer) -> np.uint64:
    """Return the next output without changing the state."""
    return state[0] + state[1] + state[3]


@inline
def advance(state: StatePointer, output: np.uint64) -> None:
    """Take one step, given the output that ``peek`` returned."""
    b, c = state[1], state[2]
    state[0] = b ^ (b >> _U64(11))
    state[1] = c + (c << _U64(3))
    state[2] = ((c << _U64(24)) | (c >> _U64(40))) + output
    state[3] += _U64(1)


@inline
def next_uint64(state: StatePointer) -> np.uint64:
    """Return the next 64 random bits."""
    output = peek(state)
    advance(state, output)
    return output


@inline
def next_double(state: StatePointer) -> float:
    """Return a uniform draw from [0, 1), made from the highest 53 bits of the next output."""
    return np.int64(next_uint64(state) >> _U64(11)) * (1.0 / 9007199254740992.0)


@inline
def next_uint32(state: StatePointer) -> np.uint32:
    """Return the low half of the next output, and at the following call its high half."""
    buffer = state[4]  # its high half holds the saved bits, and its low half is 1 if there are any
    if np.uint32(buffer):
        state[4] = _U64(0)
        return np.uint32(buffer >> _U64(32))
    output = next_uint64(state)
    state[4] = (output >> _U64(32) << _U64(32)) | _U64(1)
    return np.uint32(output)
