"""This module defines each pseudo-random stream as a function of a seed, a purpose and an index.

A stream is NumPy's SFC64 generator. BLAKE2b hashes the seed and the purpose into a key of three 64-bit words,
and the generator's three state words are then

    state[k] = mix(key[k] + index * GOLDEN_GAMMA),  for k = 0, 1, 2,

where ``mix`` is the output function of SplitMix64. So any worker can start any replication's stream directly.
A change to these formulas changes every result, and needs a new ``VERSION``.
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

VERSION = 1  # of the formulas above; it is stored with each run
GOLDEN_GAMMA = np.uint64(0x9E3779B97F4A7C15)  # SplitMix64's increment: 2**64 over the golden ratio
_MULTIPLIERS = 0xBF58476D1CE4E5B9, 0x94D049BB133111EB  # SplitMix64's
_WORD_MASK = 2**64 - 1  # reduces a Python integer to 64 bits
# Up to this many states, NumPy's fixed cost outweighs the hashing itself, so the states are worth caching.
_MAX_CACHED_STATES = 128
PROGRAM_SEEDS_PER_HALF = 2**30 - 1  # see Streams.program_seeds
_U64 = np.uint64


def mix(z: Any) -> Any:
    """Hash an array of 64-bit words, or in compiled code one word, with SplitMix64's output function."""
    z = (z ^ (z >> _U64(30))) * _U64(_MULTIPLIERS[0])
    z = (z ^ (z >> _U64(27))) * _U64(_MULTIPLIERS[1])
    return z ^ (z >> _U64(31))


def _digest(seed: int, purpose: str, size: int) -> bytes:
    """Hash a seed and a purpose into ``size`` bytes."""
    return blake2b(f"{seed}/{purpose}".encode(), digest_size=size, person=b"distsim").digest()


@lru_cache(maxsize=256)
def _key_words(seed: int, purpose: str) -> tuple[int, ...]:
    """Return the three 64-bit words of the key, as Python integers."""
    return struct.unpack("<3Q", _digest(seed, purpose, 24))


def child_seed(seed: int, purpose: str) -> int:
    """Derive a 63-bit seed for one purpose from the seed of a run."""
    return int.from_bytes(_digest(seed, purpose, 8), "little") >> 1


class Streams(NamedTuple):
    """A family of pseudo-random streams, one for each index.

    The last two fields matter only to a seeded model, which takes an integer seed in place of ``rng``.
    """

    seed: int
    purpose: str = "model"  # a label; families with different purposes are independent
    offset: int = 0  # added to each index, which keeps the integer seeds of different purposes apart
    indices_are_seeds: bool = False  # true if they are the user's own seeds, which the model gets unchanged

    def key(self) -> Array:
        """Return the three 64-bit words that identify this family."""
        return np.array(_key_words(self.seed, self.purpose), dtype=_U64)

    def states(self, indices: Array) -> Array:
        """Return the initial SFC64 state of each stream, with shape (indices, 5).

        The columns are the state words a, b and c, the counter, and NumPy's buffer for 32-bit draws.
        """
        states = np.zeros((len(indices), 5), dtype=_U64)
        states[:, :3] = mix(self.key() + indices.astype(_U64)[:, None] * GOLDEN_GAMMA)
        states[:, 3] = 1
        return states

    def state_bytes(self, indices: Array) -> list[bytes]:
        """Return each row of ``states`` as the 40 bytes that are written into a generator."""
        if len(indices) <= _MAX_CACHED_STATES:
            return _cached_state_bytes(self, tuple(indices.tolist()))
        return _rows_as_bytes(self.states(indices))

    def state(self, index: int) -> bytes:
        """Return one entry of ``state_bytes``. For one stream, Python's integers are faster than NumPy."""
        words = []
        step = index * int(GOLDEN_GAMMA)
        for key_word in _key_words(self.seed, self.purpose):
            z = (key_word + step) & _WORD_MASK
            z = ((z ^ (z >> 30)) * _MULTIPLIERS[0]) & _WORD_MASK
            z = ((z ^ (z >> 27)) * _MULTIPLIERS[1]) & _WORD_MASK
            words.append(z ^ (z >> 31))
        return struct.pack("5Q", *words, 1, 0)

    def integer_seeds(self, indices: Array) -> Array:
        """Return an integer seed below 2**32 for each index.

        Each round of xor, odd multiplier and xor-shift permutes the 32-bit integers, so different indices
        get different seeds.
        """
        if self.indices_are_seeds:
            return indices
        seeds = indices.astype(_U64) + _U64(self.offset)
        if len(seeds) and seeds.max() >= 2**32:
            raise InputError("The run needs more than 2**32 distinct seeds. Let the model take `rng`.")
        for round_key in self.round_keys():
            seeds = ((seeds ^ round_key) * _U64(0x7FEB352D)) & _U64(0xFFFFFFFF)
            seeds ^= seeds >> _U64(15)
        return seeds.astype(np.int64)

    def program_seeds(self, indices: Array) -> Array:
        """Return a seed from 1 to 2**31 - 1 for each index, which nearly every outside program accepts.

        Experiments count their offsets from 0 and from 2**31, so each of those ranges gets half the seeds.
        The rounds permute the 31-bit integers. If that gives 0, they are applied again, which keeps the
        seeds distinct (cycle walking).
        """
        if self.indices_are_seeds:
            return indices
        upper_half, position = np.divmod(indices.astype(_U64) + _U64(self.offset), _U64(2**31))
        if len(indices) and (position.max() >= PROGRAM_SEEDS_PER_HALF or upper_half.max() > 1):
            raise InputError("The run needs more distinct seeds than a program can get. Make a shorter run.")
        seeds = self._permuted_in_31_bits(upper_half * _U64(PROGRAM_SEEDS_PER_HALF) + position + _U64(1))
        if not seeds.all():
            seeds = np.where(seeds, seeds, self._permuted_in_31_bits(seeds))
        return seeds.astype(np.int64)

    def _permuted_in_31_bits(self, numbers: Array) -> Array:
        for round_key in self.round_keys():
            numbers = ((numbers ^ round_key) * _U64(0x7FEB352D)) & _U64(0x7FFFFFFF)
            numbers ^= numbers >> _U64(15)
        return numbers

    def round_keys(self) -> Array:
        """Return a key for each round that turns an index into an integer seed. A user's seeds need none."""
        keys = Streams(self.seed, "seeds").key()
        return keys[:0] if self.indices_are_seeds else keys

    def seed_sequence(self, *spawn_key: int) -> np.random.SeedSequence:
        """Return the NumPy SeedSequence that these integers select within the family."""
        return np.random.SeedSequence(child_seed(self.seed, self.purpose), spawn_key=spawn_key)


def _rows_as_bytes(states: Array) -> list[bytes]:
    """Return the 40 bytes of each five-word state."""
    return list(states.view("V40").ravel().tolist())


@lru_cache(maxsize=4)
def _cached_state_bytes(streams: Streams, indices: tuple[int, ...]) -> list[bytes]:
    """Return the states of a few streams, and keep them, since a sweep's scenarios ask for the same ones."""
    return _rows_as_bytes(streams.states(np.array(indices, dtype=np.int64)))


class ReplicationSeedSequence(ISpawnableSeedSequence):
    """A seed sequence that is pointed at each replication in turn.

    One generator serves all replications. Setting these fields before each call makes the children of
    ``rng.spawn`` depend on the present replication alone.
    """

    streams = Streams(0)
    index = 0  # of the present replication
    spawned = 0  # the number of children that it has spawned so far

    def generate_state(self, n_words: int, dtype: Any = np.uint32) -> Array:
        return self.streams.seed_sequence(self.index).generate_state(n_words, dtype)

    def spawn(self, n_children: int) -> list[Any]:
        first = self.spawned
        self.spawned += n_children
        return [self.streams.seed_sequence(self.index, child) for child in range(first, self.spawned)]


class ReusableGenerator:
    """A NumPy Generator that moves to another stream when its state is overwritten in place.

    That is fifty times cheaper than making a new generator. ``state_memory`` is a writable view of the state.
    ``handle`` has the seven addresses from which ``compiled.inline_rng.from_handle`` builds the generator in
    compiled code. Leaving a ``with`` block returns the generator to the pool of ``borrow_generator``.
    """

    def __init__(self) -> None:
        self.seed_sequence = ReplicationSeedSequence()
        bit_generator = np.random.SFC64(self.seed_sequence)  # type: ignore[arg-type]
        self.rng = np.random.Generator(bit_generator)
        api = bit_generator.ctypes
        self.state_memory = memoryview((ctypes.c_char * 40).from_address(api.state_address)).cast("B")
        pointers = (api.next_uint64, api.next_uint32, api.next_double, api.bit_generator)
        addresses = [ctypes.cast(pointer, ctypes.c_void_p).value for pointer in pointers]
        self.handle = np.array([api.state_address, *addresses, id(bit_generator), id(self.rng)], dtype=_U64)
        # The layout of the state is private to NumPy, so check that a known state reads back.
        self.state_memory[:] = np.array([2, 3, 5, 7, 0], dtype=_U64).tobytes()
        if bit_generator.state["state"]["state"].tolist() != [2, 3, 5, 7]:
            raise RuntimeError(f"NumPy {np.__version__} lays out SFC64's state in an unknown way.")

    def __enter__(self) -> "ReusableGenerator":
        return self

    def __exit__(self, *error: object) -> None:
        _idle_generators.append(self)


_idle_generators: list[ReusableGenerator] = []


def borrow_generator(streams: Streams) -> ReusableGenerator:
    """Take a generator from the pool for the length of a ``with`` block. The caller must set its state."""
    try:
        generator = _idle_generators.pop()
    except IndexError:
        generator = ReusableGenerator()
    generator.seed_sequence.streams = streams
    return generator
