"""``exp`` in vector arithmetic, with the bits of the C library's.

glibc's is within 0.511 of a unit in the last place. So unless the true value is close to halfway between
two floats, it returns the nearer one, and so does this. The few lanes that are close call the library.
"""

import math
import os
from contextlib import suppress
from decimal import Decimal
from functools import cache
from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic

from distsim.compiled.ziggurat import usually

_FIRST_GLIBC = (2, 28)  # with that bound
_LIBRARY_EXCESS = 0.012  # in units of the last place, over the half that rounding takes
_LN2, _INVERSE_LN2 = math.log(2), 1 / math.log(2)
_LN2_REST = float(Decimal(2).ln() - Decimal(_LN2))
_ROUNDER = 1.5 * 2.0**52  # adding it rounds to a whole number, which is then in the lowest bits
_LARGEST = 700.0  # beyond which the result may be no normal float
_TAYLOR = tuple((1 / math.factorial(k), 1 / math.factorial(k + 1)) for k in range(13, 2, -2))
# The terms from the cubic on are summed in plain floats, with under eight roundings of their own size. The
# terms left out are under 2**-63, and the other roundings far smaller.
_RELATIVE_ERROR, _ABSOLUTE_ERROR = 8 * 2.0**-53, 2.0**-62
_OCTAVE = np.uint64(0x7FF << 52)


@cache
def has_bound() -> bool:
    """Whether this system's library is known to be that accurate."""
    with suppress(AttributeError, ValueError, OSError):
        name, version = (os.confstr("CS_GNU_LIBC_VERSION") or "").split()
        return name == "glibc" and tuple(map(int, version.split(".")[:2])) >= _FIRST_GLIBC
    return False


@intrinsic
def _fma(typing: Any, a: Any, b: Any, c: Any) -> Any:
    real = types.float64
    return real(real, real, real), lambda context, builder, sig, args: builder.fma(*args)


def _small_exp(r: Any, r_rest: Any) -> Any:
    """Of ``r + r_rest``, at most half of ln 2: a float, what it lacks, and how far that may be off."""
    square, linear, cubic = r * r, 1.0 + r, 0.0
    for odd, even in _TAYLOR:  # two terms a step, which halves the wait for the last
        cubic = _fma(cubic, square, _fma(even, r, odd))
    cubic *= square * r
    quadratic = _fma(square, 0.5, linear)
    lost = (1.0 - linear + r) + _fma(square, 0.5, linear - quadratic) + 0.5 * _fma(r, r, -square)
    rest = cubic + _fma(r_rest, quadratic + cubic, lost)
    value = quadratic + rest
    return value, quadratic - value + rest, _fma(abs(cubic), _RELATIVE_ERROR, _ABSOLUTE_ERROR)


def exp(x: Any) -> Any:
    shifted = _fma(x, _INVERSE_LN2, _ROUNDER)
    octaves = shifted - _ROUNDER
    head, tail = _fma(octaves, -_LN2, x), octaves * -_LN2_REST  # the first is exact
    r = head + tail
    value, lacking, error = _small_exp(r, head - r + tail)
    # Below a power of two the floats lie closer, so take the unit of the float before.
    unit = np.uint64(np.float64(value).view(np.uint64) - np.uint64(1) & _OCTAVE).view(np.float64) * 2.0**-52
    if usually((abs(lacking) + error < (0.5 - _LIBRARY_EXCESS) * unit) & (abs(x) < _LARGEST)):
        scale = np.float64(shifted).view(np.uint64) << np.uint64(52)
        return np.uint64(np.float64(value).view(np.uint64) + scale).view(np.float64)
    return math.exp(x)
