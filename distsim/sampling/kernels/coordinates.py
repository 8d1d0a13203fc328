"""Tables of uniform coordinates, a row for each replication: scrambled Sobol points, or mirrored pairs.

An entry depends on the key, its row and its dimension alone, and not on the table that it is made in.
"""

from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import scipy
from numba import types
from numba.cpython.unsafe.numbers import trailing_zeros
from numba.extending import intrinsic, register_jitable

from distsim.sampling import RANDOMIZATIONS, streams
from distsim.sampling.kernels.compiling import kernel
from distsim.stats import Array

DIGITS = 32  # of a Sobol coordinate, so a set has 2**32 points
_U, _U32 = np.uint64, np.uint32
_GOLDEN = streams.GOLDEN
_mix = register_jitable(forceinline=True)(streams.mix)
_KEYS = 5  # for each set and dimension: four to scramble by, and the digits past the 32nd
_LEAST_RUN = 256  # entries scrambled in one loop; a shorter one would not repay its vector registers


@intrinsic
def _reversed(typing: Any, word: Any) -> Any:
    return types.uint32(types.uint32), lambda context, builder, sig, args: builder.bitreverse(args[0])


@register_jitable(forceinline=True)
def _unit(bits: Any) -> Any:
    """From 52 bits, the middle of their cell, which is strictly between 0 and 1."""
    return _U(bits | _U(0x3FF0000000000000)).view(np.float64) - (1.0 - 2.0**-53)


@cache
def direction_numbers() -> Array:
    """Joe and Kuo's, by dimension and digit. Here a coordinate's first digit is its lowest bit."""
    # They are read from SciPy's file, since importing scipy.stats would take each worker a second.
    with np.load(Path(scipy.__file__).parent / "stats" / "_sobol_direction_numbers.npz") as stored:
        return np.asarray(_extended(stored["poly"].astype(np.int64), stored["vinit"].astype(np.int64)))


@kernel("uint32[:, ::1](int64[:], int64[:, :])")
def _extended(polynomials: Array, initial: Array) -> Array:
    """By Sobol's recurrence. The first dimension is van der Corput's."""
    numbers, m = np.empty((len(polynomials), DIGITS), _U32), np.ones(DIGITS, np.int64)
    for dimension, polynomial in enumerate(polynomials):
        degree = int(np.log2(polynomial))
        for k in range(DIGITS):
            if k < degree:
                m[k] = initial[dimension, k]
            elif degree:
                m[k] = m[k - degree]
                for back in range(1, degree + 1):
                    m[k] ^= (polynomial >> (degree - back) & 1) * m[k - back] << back
            numbers[dimension, k] = _reversed(_U32(m[k] << (DIGITS - 1 - k)))
    return numbers


@register_jitable(forceinline=True)
def _scrambled(digits: Any, a: Any, b: Any, c: Any, shift: Any) -> Any:
    """Owen's nested scrambling by a hash, after Laine and Karras.

    A sum or a product carries upwards only, so each digit flips by a function of the digits before it. The
    last step makes the result exactly uniform, whatever the hash is worth.
    """
    x = _U32(_U32(digits + a) * _U32(b | _U32(1)))
    x = _U32(x ^ _U32(x * _U32(c << _U32(1))))
    x = _U32(_U32(x + b) * _U32(a >> _U32(7) | _U32(1)))
    x = _U32(x ^ _U32(x * _U32(c >> _U32(9) << _U32(1))))
    return _reversed(_U32(x ^ shift))


@register_jitable
def _scrambling_keys(key: Any, dimensions: Array, points: int) -> Array:
    """For each entry in the rows of so many points."""
    count = len(dimensions)
    keys = np.empty((_KEYS, points * RANDOMIZATIONS * count), _U32)
    for row in range(RANDOMIZATIONS):
        for j in range(count):
            start = _mix(key + _U(dimensions[j] * RANDOMIZATIONS + row) * _GOLDEN)
            for k in range(_KEYS):
                keys[k, row * count + j] = _mix(start + _U(k) * _GOLDEN) >> _U(32)
    for k in range(_KEYS):
        for i in range(RANDOMIZATIONS * count, keys.shape[1]):
            keys[k, i] = keys[k, i - RANDOMIZATIONS * count]
    return keys


@register_jitable(forceinline=True)
def _shuffled(index: Any, key: Any) -> Any:
    """Each bit flips by those above it, so the first 2**k indices still go to the points of one net."""
    a, b, c = _U32(key), _U32(key >> _U(32)), _U32(_mix(key))
    return _scrambled(_reversed(index), a, b, c, _U32(0))


@register_jitable(forceinline=True, _nrt=False)
def _unscrambled(digits: Array, index: Any, by_digit: Array) -> None:
    for j in range(len(digits)):
        digits[j] = 0
    while index:
        k, index = trailing_zeros(index), _U32(index & (index - _U32(1)))
        for j in range(len(digits)):
            digits[j] ^= by_digit[k, j]


@register_jitable(forceinline=True, _nrt=False)
def _to_every_set(spread: Array, digits: Array) -> None:
    """With the longer loop inside."""
    count = len(digits)
    if count < 2 * RANDOMIZATIONS:
        for j in range(count):
            for row in range(RANDOMIZATIONS):
                spread[_U(row * count + j)] = digits[j]
    else:
        for row in range(RANDOMIZATIONS):
            for j in range(count):
                spread[_U(row * count + j)] = digits[j]


@kernel("void(float64[::1], uint64, int64, int64, int64[::1], uint32[:, ::1])")
def sobol(out: Array, key: Any, point: int, first: int, dimensions: Array, numbers: Array) -> None:
    """Each index from ``first`` on gives a row to every set, and each set has its own scrambling.

    ``point`` 0 takes the sequence in its order. The others have their own order and their own scramblings.
    """
    count, key = len(dimensions), _mix(key + _U(point) * _GOLDEN)
    keys = _scrambling_keys(key, dimensions, -(-_LEAST_RUN // (RANDOMIZATIONS * count)))
    a, b, c, shift, last_digits = keys[0], keys[1], keys[2], keys[3], keys[4]
    digits, spread = np.empty(count, _U32), np.empty(keys.shape[1], _U32)
    by_digit = np.ascontiguousarray(numbers[dimensions].T)
    for start in range(0, len(out), len(spread)):
        for place in range(0, len(spread), RANDOMIZATIONS * count):
            index = _U32(first + (start + place) // (RANDOMIZATIONS * count))
            _unscrambled(digits, _shuffled(index, key) if point else index, by_digit)
            _to_every_set(spread[place:], digits)
        run = out[start : start + len(spread)]
        for i in range(len(run)):
            first_digits = _scrambled(spread[i], a[i], b[i], c[i], shift[i])
            run[i] = _unit(_U(first_digits) << _U(20) | _U(last_digits[i]) >> _U(12))


@kernel("void(float64[:, ::1], uint64, int64[::1], int64[::1], uint32[:, ::1])")
def sobol_at(out: Array, key: Any, sets: Array, indices: Array, numbers: Array) -> None:
    """Column i gets point ``indices[i]`` of set ``sets[i]``, of which there may be any number.

    ``out`` and ``numbers`` have a row for each dimension.
    """
    for j in range(len(out)):
        first = second = third = _U(0)
        digits = before = _U32(0)
        for i in range(len(indices)):
            if not i or sets[i] != sets[i - 1]:
                first = _mix(_mix(key + _U(sets[i]) * _GOLDEN) + _U(j) * _GOLDEN)
                second, third = _mix(first + _GOLDEN), _mix(first + _GOLDEN + _GOLDEN)
            changed, before = _U32(_U32(indices[i]) ^ before), _U32(indices[i])
            while changed:
                digits = _U32(digits ^ numbers[j, trailing_zeros(changed)])
                changed = _U32(changed & (changed - _U32(1)))
            a, b, c, shift = _U32(first), _U32(first >> _U(32)), _U32(second), _U32(second >> _U(32))
            out[j, i] = _unit(_U(_scrambled(digits, a, b, c, shift)) << _U(20) | third >> _U(44))


@kernel("void(float64[:, ::1], uint64, int64, int64, int64[::1])")
def mirrored(out: Array, key: Any, point: int, first: int, dimensions: Array) -> None:
    """For the pairs from ``first`` on. An even row has independent coordinates, and the next 1 less each."""
    key = _mix(key + _U(point) * _GOLDEN)
    for pair in range(len(out) // 2):
        start = _mix(key + _U(first + pair) * _GOLDEN)
        for j in range(len(dimensions)):
            u = _unit(_mix(start + _U(dimensions[j]) * _GOLDEN) >> _U(12))
            out[2 * pair, j], out[2 * pair + 1, j] = u, 1.0 - u


@kernel("void(float64[:, ::1], float64[::1])")
def reflect(table: Array, mirror: Array) -> None:
    """Each row, in the plane normal to ``mirror``. BLAS's bits would depend on a row's place in the table."""
    for i in range(len(table)):
        along = 0.0
        for j in range(len(mirror)):
            along += table[i, j] * mirror[j]
        for j in range(len(mirror)):
            table[i, j] -= along * mirror[j]
