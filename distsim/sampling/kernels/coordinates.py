"""These kernels fill tables of uniforms with scrambled Sobol points or antithetic pairs.

A coordinate of Sobol point i is the xor of that dimension's direction numbers at the set bits of i. Its 32
binary digits get Owen's nested scrambling, done by a hash, and 20 random digits follow them. Before the
scrambling, digits are held in reverse order: a coordinate's first digit is the lowest bit of its word.

An entry depends only on the key, its row and its dimension, and not on the table that it is made in. Numba
widens 32-bit arithmetic to 64 bits, so each step is cast back with ``_U32``.
"""

from functools import cache
from pathlib import Path

import numpy as np
import scipy
from numba import types
from numba.cpython.unsafe.numbers import trailing_zeros
from numba.extending import intrinsic, register_jitable

from distsim.sampling import RANDOMIZATIONS, streams
from distsim.sampling.kernels.compiling import Intrinsic, inline, inline_without_refcounts, kernel
from distsim.sampling.streams import GOLDEN_GAMMA
from distsim.stats import Array

DIGITS = 32  # in a Sobol coordinate, so a randomization has 2**32 points
_KEY_COUNT = 5  # for each randomization and dimension: four for the scrambling, and one for the last digits
_MIN_CHUNK = 256  # entries scrambled in one loop; a shorter loop would gain too little from SIMD instructions
_U64, _U32 = np.uint64, np.uint32
_mix = inline(streams.mix)


@intrinsic
def _reverse_bits(typing_context: object, word: types.Integer) -> Intrinsic:
    """Reverse the order of the bits in a 32-bit word."""
    return types.uint32(types.uint32), lambda context, builder, sig, args: builder.bitreverse(args[0])


@inline
def _to_unit_interval(bits: np.uint64) -> np.float64:
    """Map a 52-bit integer k to (k + 1/2) / 2**52, by making it the mantissa of a float in [1, 2)."""
    return _U64(bits | _U64(0x3FF0000000000000)).view(np.float64) - (1.0 - 2.0**-53)


@cache
def direction_numbers() -> Array:
    """Return Joe and Kuo's direction numbers, with shape (dimensions, DIGITS) and their bits reversed."""
    # They are read from SciPy's file, since importing scipy.stats would take each worker a second.
    with np.load(Path(scipy.__file__).parent / "stats" / "_sobol_direction_numbers.npz") as stored:
        return _extend_direction_numbers(stored["poly"].astype(np.int64), stored["vinit"].astype(np.int64))


@kernel("uint32[:, ::1](int64[:], int64[:, :])")
def _extend_direction_numbers(polynomials: Array, initial: Array) -> Array:
    """Extend each dimension's initial integers m by Sobol's recurrence for its primitive polynomial.

    The first dimension has degree 0 and keeps m = 1, which gives van der Corput's sequence.
    """
    directions = np.empty((len(polynomials), DIGITS), _U32)
    m = np.ones(DIGITS, np.int64)
    for dimension, polynomial in enumerate(polynomials):
        degree = int(np.log2(polynomial))
        for k in range(DIGITS):
            if k < degree:
                m[k] = initial[dimension, k]
            elif degree:
                m[k] = m[k - degree]
                for lag in range(1, degree + 1):
                    coefficient = (polynomial >> (degree - lag)) & 1
                    m[k] ^= (coefficient * m[k - lag]) << lag
            directions[dimension, k] = _reverse_bits(_U32(m[k] << (DIGITS - 1 - k)))
    return directions


@inline
def _scramble(digits: np.uint32, a: np.uint32, b: np.uint32, c: np.uint32, shift: np.uint32) -> np.uint32:
    """Apply Owen's nested scrambling by a hash with the keys a, b and c, after Laine and Karras.

    ``digits`` is in reverse order, and the result in the usual order. A sum or a product carries only towards
    higher bits, so each digit is flipped by a function of the digits before it. The final digital ``shift``
    makes the result exactly uniform, however good the hash is.
    """
    x = _U32(_U32(digits + a) * _U32(b | _U32(1)))
    x = _U32(x ^ _U32(x * _U32(c << _U32(1))))
    x = _U32(_U32(x + b) * _U32(a >> _U32(7) | _U32(1)))
    x = _U32(x ^ _U32(x * _U32(c >> _U32(9) << _U32(1))))
    return _U32(_reverse_bits(_U32(x ^ shift)))


@register_jitable
def _scrambling_keys(key: np.uint64, dimensions: Array, points: int) -> Array:
    """Return the keys of each entry of some points, with shape (_KEY_COUNT, points * 16 * dimensions).

    Each point repeats the keys of the first, so that one flat loop can scramble this chunk of points.
    """
    width = len(dimensions)
    point_size = RANDOMIZATIONS * width
    keys = np.empty((_KEY_COUNT, points * point_size), _U32)
    for randomization in range(RANDOMIZATIONS):
        for j in range(width):
            entry_key = _mix(key + _U64(dimensions[j] * RANDOMIZATIONS + randomization) * GOLDEN_GAMMA)
            for k in range(_KEY_COUNT):
                keys[k, randomization * width + j] = _mix(entry_key + _U64(k) * GOLDEN_GAMMA) >> _U64(32)
    for k in range(_KEY_COUNT):
        for i in range(point_size, keys.shape[1]):
            keys[k, i] = keys[k, i - point_size]
    return keys


@inline
def _shuffle_index(index: np.uint32, key: np.uint64) -> np.uint32:
    """Permute the indices by scrambling their bits, so that the first 2**k still select one digital net."""
    a, b, c = _U32(key), _U32(key >> _U64(32)), _U32(_mix(key))
    return _scramble(_reverse_bits(index), a, b, c, _U32(0))


@inline_without_refcounts
def _fill_unscrambled(digits: Array, index: np.uint32, directions: Array) -> None:
    """Write the coordinates of one Sobol point into ``digits``. ``directions`` has shape (DIGITS, width)."""
    for j in range(len(digits)):
        digits[j] = 0
    while index:
        lowest_bit = trailing_zeros(index)
        index = _U32(index & (index - _U32(1)))  # clears that bit
        for j in range(len(digits)):
            digits[j] ^= directions[lowest_bit, j]


@inline_without_refcounts
def _copy_to_each_randomization(chunk: Array, digits: Array) -> None:
    """Write one point's digits 16 times at the start of ``chunk``. For speed, the longer loop is inside."""
    width = len(digits)
    if width < 2 * RANDOMIZATIONS:
        for j in range(width):
            for randomization in range(RANDOMIZATIONS):
                chunk[_U64(randomization * width + j)] = digits[j]
    else:
        for randomization in range(RANDOMIZATIONS):
            for j in range(width):
                chunk[_U64(randomization * width + j)] = digits[j]


@kernel("void(float64[::1], uint64, int64, int64, int64[::1], uint32[:, ::1])")
def fill_sobol_interleaved(
    out: Array, key: np.uint64, padding: int, first_point: int, dimensions: Array, directions: Array
) -> None:
    """Fill ``out``, a flattened array of shape (points, randomizations, dimensions), with Sobol points.

    Padding 0 takes the points in order from ``first_point``. Any other padding, which supplies further
    coordinates for the same replications, has its own order of the points and its own scramblings.
    """
    key = _mix(key + _U64(padding) * GOLDEN_GAMMA)
    point_size = RANDOMIZATIONS * len(dimensions)
    points_per_chunk = -(-_MIN_CHUNK // point_size)  # rounded up
    keys = _scrambling_keys(key, dimensions, points_per_chunk)
    a, b, c, shift, last_digits = keys[0], keys[1], keys[2], keys[3], keys[4]
    digits = np.empty(len(dimensions), _U32)
    chunk = np.empty(keys.shape[1], _U32)
    directions_by_digit = np.ascontiguousarray(directions[dimensions].T)
    for start in range(0, len(out), len(chunk)):
        for offset in range(0, len(chunk), point_size):
            index = _U32(first_point + (start + offset) // point_size)
            if padding:
                index = _shuffle_index(index, key)
            _fill_unscrambled(digits, index, directions_by_digit)
            _copy_to_each_randomization(chunk[offset:], digits)
        target = out[start : start + len(chunk)]
        for i in range(len(target)):
            first_digits = _scramble(chunk[i], a[i], b[i], c[i], shift[i])
            target[i] = _to_unit_interval(_U64(first_digits) << _U64(20) | _U64(last_digits[i]) >> _U64(12))


@kernel("void(float64[:, ::1], uint64, int64[::1], int64[::1], uint32[:, ::1])")
def fill_sobol_at(
    out: Array, key: np.uint64, randomizations: Array, indices: Array, directions: Array
) -> None:
    """Fill column i of ``out`` with point ``indices[i]`` of ``randomizations[i]``, which may exceed 15.

    ``out`` and ``directions`` have a row for each dimension. The scrambling follows the row's number.
    """
    for j in range(len(out)):
        key_ab = key_c_shift = last_digits = _U64(0)
        digits = previous_index = _U32(0)
        for i in range(len(indices)):
            if not i or randomizations[i] != randomizations[i - 1]:
                key_ab = _mix(_mix(key + _U64(randomizations[i]) * GOLDEN_GAMMA) + _U64(j) * GOLDEN_GAMMA)
                key_c_shift = _mix(key_ab + GOLDEN_GAMMA)
                last_digits = _mix(key_ab + GOLDEN_GAMMA + GOLDEN_GAMMA)
            # Update the previous point's digits, only for the bits in which the two indices differ.
            changed_bits = _U32(_U32(indices[i]) ^ previous_index)
            previous_index = _U32(indices[i])
            while changed_bits:
                digits = _U32(digits ^ directions[j, trailing_zeros(changed_bits)])
                changed_bits = _U32(changed_bits & (changed_bits - _U32(1)))
            a, b = _U32(key_ab), _U32(key_ab >> _U64(32))
            c, shift = _U32(key_c_shift), _U32(key_c_shift >> _U64(32))
            first_digits = _scramble(digits, a, b, c, shift)
            out[j, i] = _to_unit_interval(_U64(first_digits) << _U64(20) | last_digits >> _U64(44))


@kernel("void(float64[:, ::1], uint64, int64, int64, int64[::1])")
def fill_antithetic(out: Array, key: np.uint64, padding: int, first_pair: int, dimensions: Array) -> None:
    """Fill each even row of ``out`` with independent uniforms u, and the row after it with 1 - u."""
    key = _mix(key + _U64(padding) * GOLDEN_GAMMA)
    for pair in range(len(out) // 2):
        pair_key = _mix(key + _U64(first_pair + pair) * GOLDEN_GAMMA)
        for j in range(len(dimensions)):
            u = _to_unit_interval(_mix(pair_key + _U64(dimensions[j]) * GOLDEN_GAMMA) >> _U64(12))
            out[2 * pair, j], out[2 * pair + 1, j] = u, 1.0 - u


@kernel("void(float64[:, ::1], float64[::1])")
def reflect_rows(table: Array, vector: Array) -> None:
    """Apply the Householder reflection x - (x . vector) * vector to each row x, in place.

    ``vector`` has the length sqrt(2). With BLAS, a row's last bits would depend on its place in the table.
    """
    for i in range(len(table)):
        projection = 0.0
        for j in range(len(vector)):
            projection += table[i, j] * vector[j]
        for j in range(len(vector)):
            table[i, j] -= projection * vector[j]
