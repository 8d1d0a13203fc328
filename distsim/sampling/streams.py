"""Random streams as a function of (seed, purpose, index).

A stream is NumPy's SFC64 with its three state words set by hashing. Changing anything
here changes every result, and needs a new VERSION.
"""

import ctypes
import struct
from functools import lru_cache
from hashlib import blake2b
from typing import Any, NamedTuple

import numpy as np
from numpy.random.bit_generator import ISpawnableSeedSequence

from distsim.errors import InputError
from distsim.stats import Array

VERSION = 1
GOLDEN = np.uint64(0x9E3779B97F4A7C15)
_U = np.uint64
_FEW_CALLS = 128  # up to which hashing their states has more fixed cost than work
_ALL_BITS = 2**64 - 1
_MULTIPLIERS = 0xBF58476D1CE4E5B9, 0x94D049BB133111EB


def mix(z: Any) -> Any:
    """SplitMix64's finaliser, on an array of words or, compiled, on one."""
    z = (z ^ (z >> _U(30))) * _U(_MULTIPLIERS[0])
    z = (z ^ (z >> _U(27))) * _U(_MULTIPLIERS[1])
    return z ^ (z >> _U(31))


def _digest(text: str, size: int) -> bytes:
    return blake2b(text.encode(), digest_size=size, person=b"distsim").digest()


@lru_cache(maxsize=256)
def _key(seed: int, purpose: str) -> tuple[int, ...]:
    return struct.unpack("<3Q", _digest(f"{seed}/{purpose}", 24))


def child_seed(seed: int, purpose: str) -> int:
    return int.from_bytes(_digest(f"{seed}/{purpose}", 8), "little") >> 1


class Streams(NamedTuple):
    """A family of streams, one for each index."""

    seed: int
    purpose: str = "model"
    offset: int = 0  # keeps the integer seeds of different purposes apart
    literal: bool = False  # whether a seeded model gets the index itself, which is then a seed of the user's

    def key(self) -> Array:
        return np.array(_key(self.seed, self.purpose), dtype=_U)

    def states(self, indices: Array) -> Array:
        """One row an index: SFC64's a, b, c and counter, and an empty 32-bit buffer."""
        states = np.zeros((len(indices), 5), dtype=_U)
        states[:, :3] = mix(self.key() + indices.astype(_U)[:, None] * GOLDEN)
        states[:, 3] = 1
        return states

    def state_bytes(self, indices: Array) -> list[bytes]:
        """Each row of ``states``, as it is written into a generator."""
        if len(indices) <= _FEW_CALLS:
            return _few_states(self, tuple(indices.tolist()))
        return _as_bytes(self.states(indices))

    def state(self, index: int) -> bytes:
        """One row of ``states``, in a tenth of the time."""
        words, step = [], index * int(GOLDEN)
        for word in _key(self.seed, self.purpose):
            z = word + step & _ALL_BITS
            z = (z ^ z >> 30) * _MULTIPLIERS[0] & _ALL_BITS
            z = (z ^ z >> 27) * _MULTIPLIERS[1] & _ALL_BITS
            words.append(z ^ z >> 31)
        return struct.pack("5Q", *words, 1, 0)

    def integers(self, indices: Array) -> Array:
        """Seeds below 2**32. Every step is invertible, so different indices get different seeds."""
        if self.literal:
            return indices
        x = indices.astype(_U) + _U(self.offset)
        if len(x) and x.max() >= 2**32:
            raise InputError("The run needs more than 2**32 distinct seeds. Let the model take `rng`.")
        for word in self.rounds():
            x = ((x ^ word) * _U(0x7FEB352D)) & _U(0xFFFFFFFF)
            x ^= x >> _U(15)
        return x.astype(np.int64)

    def rounds(self) -> Array:
        """The words that turn an index into a seed."""
        return Streams(self.seed, "seeds").key()[: 0 if self.literal else None]

    def sequence(self, *path: int) -> np.random.SeedSequence:
        return np.random.SeedSequence(child_seed(self.seed, self.purpose), spawn_key=path)


def _as_bytes(states: Array) -> list[bytes]:
    return list(states.view("V40").ravel().tolist())


@lru_cache(maxsize=4)  # the scenarios of a sweep ask for the same ones
def _few_states(streams: Streams, indices: tuple[int, ...]) -> list[bytes]:
    return _as_bytes(streams.states(np.array(indices, dtype=np.int64)))


class Lineage(ISpawnableSeedSequence):
    """Makes ``rng.spawn`` follow the replication, although one generator serves them all."""

    streams = Streams(0)
    index = 0
    spawned = 0

    def generate_state(self, n_words: int, dtype: Any = np.uint32) -> Array:
        return self.streams.sequence(self.index).generate_state(n_words, dtype)

    def spawn(self, n_children: int) -> list[Any]:
        first, self.spawned = self.spawned, self.spawned + n_children
        return [self.streams.sequence(self.index, child) for child in range(first, self.spawned)]


class Source:
    """One generator whose state is written in place: fifty times cheaper than making a new one."""

    def __init__(self) -> None:
        self.lineage = Lineage()
        bits = np.random.SFC64(self.lineage)  # type: ignore[arg-type]
        self.rng = np.random.Generator(bits)
        api = bits.ctypes
        self.memory = memoryview((ctypes.c_char * 40).from_address(api.state_address)).cast("B")
        functions = (api.next_uint64, api.next_uint32, api.next_double, api.bit_generator)
        pointers = [ctypes.cast(function, ctypes.c_void_p).value for function in functions]
        self.handle = np.array([api.state_address, *pointers, id(bits), id(self.rng)], dtype=_U)
        self.memory[:] = np.array([2, 3, 5, 7, 0], dtype=_U).tobytes()
        if bits.state["state"]["state"].tolist() != [2, 3, 5, 7]:
            raise RuntimeError(f"NumPy {np.__version__} lays out SFC64's state in an unknown way.")

    def __enter__(self) -> "Source":
        return self

    def __exit__(self, *error: object) -> None:
        _idle.append(self)


_idle: list[Source] = []


def source(streams: Streams) -> Source:
    """For a ``with`` block, after which another may have it."""
    try:
        held = _idle.pop()
    except IndexError:
        held = Source()
    held.lineage.streams = streams
    return held
