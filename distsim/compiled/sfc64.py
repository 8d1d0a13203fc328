"""NumPy's SFC64, compiled, on a pointer to its state.

The state is five words: a, b, c, the counter, and a spare half of a word with its flag.
"""

from typing import Any

import numpy as np
from numba import types
from numba.extending import register_jitable

from distsim.sampling import streams

_U = np.uint64
_GOLDEN = streams.GOLDEN
_mix = register_jitable(forceinline=True)(streams.mix)
STATE = types.CPointer(types.uint64)


@register_jitable(forceinline=True)
def seed(state: Any, key: Any, index: Any) -> None:
    """The compiled twin of ``Streams.states``."""
    step = _U(index) * _GOLDEN
    state[0], state[1], state[2] = _mix(key[0] + step), _mix(key[1] + step), _mix(key[2] + step)
    state[3], state[4] = _U(1), _U(0)


@register_jitable(forceinline=True)
def peek(state: Any) -> Any:
    return state[0] + state[1] + state[3]


@register_jitable(forceinline=True)
def advance(state: Any, word: Any) -> None:
    b, c = state[1], state[2]
    state[0] = b ^ (b >> _U(11))
    state[1] = c + (c << _U(3))
    state[2] = ((c << _U(24)) | (c >> _U(40))) + word
    state[3] += _U(1)


@register_jitable(forceinline=True)
def next_uint64(state: Any) -> Any:
    word = peek(state)
    advance(state, word)
    return word


@register_jitable(forceinline=True)
def next_double(state: Any) -> Any:
    return np.int64(next_uint64(state) >> _U(11)) * (1.0 / 9007199254740992.0)


@register_jitable(forceinline=True)
def next_uint32(state: Any) -> Any:
    """The low half of a word, and at the next call the high one."""
    spare = state[4]
    if np.uint32(spare):
        state[4] = _U(0)
        return np.uint32(spare >> _U(32))
    word = next_uint64(state)
    state[4] = word >> _U(32) << _U(32) | _U(1)
    return np.uint32(word)
