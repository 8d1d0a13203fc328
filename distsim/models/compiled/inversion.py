"""The normal and exponential quantile functions, in place, on whole arrays.

They have no branch and call no library, which makes them about as fast as the ziggurat. They take odd
multiples of 2**-53 between 0 and 1, for which 1 - u is exact.
"""

from functools import cache
from math import log, sqrt
from statistics import NormalDist
from typing import Any

import numpy as np
from numba.extending import register_jitable

from distsim.models.compiled.kernels import kernel
from distsim.stats import Array

_FRACTION_BITS = 52
_ROOT_HALF = np.float64(sqrt(0.5)).view(np.int64)
_LOG_2 = log(2.0)
_ATANH = tuple(2 / k for k in range(19, 0, -2))  # the series of 2 atanh(s) / s; its next term is below 1e-16

# The normal's lower half is cut into cells, 64 to each octave of u, and is a quartic in each. That errs by
# under 1e-12, and the cells in common use fit the processor's first cache.
_CELL_BITS, _TERMS = 6, 5
_OFFSET_BITS = _FRACTION_BITS - _CELL_BITS
_FIRST_CELL = np.float64(2.0**-53).view(np.int64) >> _OFFSET_BITS
_LAST_CELL = np.float64(0.5).view(np.int64) >> _OFFSET_BITS


@register_jitable(forceinline=True, error_model="numpy")
def _log(x: Any) -> Any:
    """x is m * 2 ** exponent with m near 1, and log m is 2 atanh((m - 1) / (m + 1))."""
    bits = np.float64(x).view(np.int64)
    exponent = (bits - _ROOT_HALF) >> _FRACTION_BITS
    m = np.int64(bits - (exponent << _FRACTION_BITS)).view(np.float64)
    s, series = (m - 1.0) / (m + 1.0), 0.0
    for coefficient in _ATANH:
        series = series * (s * s) + coefficient
    return s * series + np.int32(exponent) * _LOG_2


@kernel("void(float64[::1])")
def to_exponential(values: Array) -> None:
    for i in range(len(values)):
        values[i] = -_log(1.0 - values[i])


def to_normal(values: Array) -> None:
    _by_cells(values, _quartics())


@cache
def _quartics() -> Array:
    """For each cell, through Chebyshev's nodes, in the distance from the cell's start. Lowest power first."""
    edges = (np.arange(_FIRST_CELL, _LAST_CELL + 2) << _OFFSET_BITS).view(np.float64)[:, None]
    widths = np.diff(edges, axis=0)
    nodes = np.round(512 - 512 * np.cos(np.pi * (np.arange(_TERMS) + 0.5) / _TERMS)) / 1024  # exact floats
    coefficients = np.vectorize(NormalDist().inv_cdf)(edges[:-1] + widths * nodes)
    for k in range(1, _TERMS):  # Newton's divided differences, since LAPACK's bits vary between machines
        coefficients[:, k:] = np.diff(coefficients[:, k - 1 :]) / (nodes[k:] - nodes[:-k])
    for k in reversed(range(_TERMS - 1)):  # and from his form to plain powers
        for j in range(k, _TERMS - 1):
            coefficients[:, j] -= nodes[k] * coefficients[:, j + 1]
    return np.asarray(coefficients / widths ** np.arange(_TERMS)).reshape(-1)


@kernel("void(float64[::1], float64[::1])")
def _by_cells(values: Array, quartics: Array) -> None:
    for i in range(len(values)):
        centred = values[i] - 0.5
        tail = 0.5 - abs(centred)
        cell = np.float64(tail).view(np.int64) >> _OFFSET_BITS
        offset, place = tail - np.int64(cell << _OFFSET_BITS).view(np.float64), (cell - _FIRST_CELL) * _TERMS
        total = quartics[np.uint64(place + _TERMS - 1)]
        for k in range(_TERMS - 2, -1, -1):
            total = total * offset + quartics[np.uint64(place + k)]
        values[i] = np.copysign(total, centred)
