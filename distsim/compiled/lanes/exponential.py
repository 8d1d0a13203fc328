"""This module computes ``exp`` in arithmetic that SIMD lanes can do, with the same bits as the C library.

It uses the usual range reduction: with k = round(x / ln 2) and r = x - k * ln 2, exp(x) = 2**k * exp(r). The
Taylor series gives exp(r) to more than double precision, together with a bound on its error.

glibc's ``exp`` is within 0.511 of a unit in the last place (ulp). So unless the true value is close to
halfway between two floats, glibc returns the nearer one, and so does this. The few lanes in which it is that
close call the library.
"""

import math
import os
from contextlib import suppress
from decimal import Decimal
from functools import cache

import numpy as np
from numba import types
from numba.extending import intrinsic

from distsim.compiled.ziggurat import likely
from distsim.sampling.kernels.compiling import Intrinsic

_MIN_GLIBC_VERSION = (2, 28)  # the first with that bound
_GLIBC_EXCESS_ULP = 0.012  # a little more than glibc's error beyond the 0.5 ulp of correct rounding
_LN2 = math.log(2)
_LN2_LOW = float(Decimal(2).ln() - Decimal(_LN2))  # the part of ln 2 that the float lacks
_INVERSE_LN2 = 1 / _LN2
_ROUNDING_SHIFT = 1.5 * 2.0**52  # adding it rounds to an integer, which is then in the float's lowest bits
_MAX_ARGUMENT = 700.0  # beyond this size, the result may overflow or be subnormal
# These are the Taylor coefficients of the powers 3 to 14, in (odd, even) pairs from the highest down.
_TAYLOR_PAIRS = tuple((1 / math.factorial(k), 1 / math.factorial(k + 1)) for k in range(13, 2, -2))
# The terms from the cubic on are summed in plain floats, with under eight roundings of their own size. The
# terms left out are under 2**-63, and the other roundings far smaller.
_RELATIVE_ERROR, _ABSOLUTE_ERROR = 8 * 2.0**-53, 2.0**-62
_EXPONENT_MASK = np.uint64(0x7FF << 52)


@cache
def libm_is_accurate() -> bool:
    """Return whether this system's C library is known to have the error bound that ``exp`` relies on."""
    with suppress(AttributeError, ValueError, OSError):
        name, version = (os.confstr("CS_GNU_LIBC_VERSION") or "").split()
        return name == "glibc" and tuple(map(int, version.split(".")[:2])) >= _MIN_GLIBC_VERSION
    return False


@intrinsic
def _fma(typing_context: object, a: types.Float, b: types.Float, c: types.Float) -> Intrinsic:
    """Return a * b + c with a single rounding."""
    double = types.float64
    return double(double, double, double), lambda context, builder, sig, args: builder.fma(*args)


def _reduced_exp(r: float, r_low: float) -> tuple[float, float, float]:
    """Return exp(r + r_low) as a float, the residual that the float lacks, and a bound on the sum's error.

    ``r`` is at most ln(2) / 2 in size, and ``r_low`` is its rounding error.
    """
    square = r * r
    higher_terms = 0.0
    for odd, even in _TAYLOR_PAIRS:  # Horner's rule in r * r, which halves the chain of dependent steps
        higher_terms = _fma(higher_terms, square, _fma(even, r, odd))
    higher_terms *= square * r
    linear = 1.0 + r
    quadratic = _fma(square, 0.5, linear)
    # Recover what was rounded away in `linear`, in `quadratic` and in `square`.
    rounding = (1.0 - linear + r) + _fma(square, 0.5, linear - quadratic) + 0.5 * _fma(r, r, -square)
    correction = higher_terms + _fma(r_low, quadratic + higher_terms, rounding)
    value = quadratic + correction
    residual = quadratic - value + correction
    return value, residual, _fma(abs(higher_terms), _RELATIVE_ERROR, _ABSOLUTE_ERROR)


def exp(x: float) -> float:
    """Return exactly what ``math.exp(x)`` does under glibc. Only compiled code can call this."""
    shifted = _fma(x, _INVERSE_LN2, _ROUNDING_SHIFT)
    k = shifted - _ROUNDING_SHIFT
    head = _fma(k, -_LN2, x)  # this is exact
    tail = k * -_LN2_LOW
    r = head + tail
    value, residual, error = _reduced_exp(r, head - r + tail)
    value_bits = np.float64(value).view(np.uint64)
    # Below a power of two the floats lie closer together, so take the ulp of the float before.
    ulp = np.uint64((value_bits - np.uint64(1)) & _EXPONENT_MASK).view(np.float64) * 2.0**-52
    is_rounding_certain = abs(residual) + error < (0.5 - _GLIBC_EXCESS_ULP) * ulp
    if likely(is_rounding_certain & (abs(x) < _MAX_ARGUMENT)):
        exponent_step = np.float64(shifted).view(np.uint64) << np.uint64(52)  # adding it multiplies by 2**k
        return np.uint64(value_bits + exponent_step).view(np.float64)
    return math.exp(x)
