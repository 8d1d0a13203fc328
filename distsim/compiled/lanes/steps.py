"""The pieces of a replication that are the same for every model. They take addresses as integers."""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from numba import types

from distsim.compiled import loops, sfc64, tape

_words_at = tape.pointer_to(types.uint64)


def seed(state: int, key: int, index: int) -> None:
    sfc64.seed(_words_at(state), _words_at(key), index)


def begin_tape(words: int, index: int) -> None:
    tape.begin(tape.words_at(words), index)


def next_uint64(state: int) -> Any:
    return sfc64.next_uint64(_words_at(state))


def next_uint32(state: int) -> Any:
    return np.uint32(sfc64.next_uint32(_words_at(state)))


def next_double(state: int) -> Any:
    return sfc64.next_double(_words_at(state))


@cache
def compiled(step: Callable[..., Any]) -> Any:
    return loops.compiled(step, (types.int64,) * step.__code__.co_argcount)
