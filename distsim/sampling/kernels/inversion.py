"""These kernels apply the normal and exponential quantile functions to whole arrays of uniforms, in place.

They use piecewise cubic interpolation, which is faster than drawing by the ziggurat method. Each range of
tail probabilities from 2**-(k+1) to 2**-k is cut into 256 equal cells, so a float's exponent and the first 8
bits of its mantissa give its cell's number. In each cell, a cubic matches the function at Chebyshev nodes.

The uniforms must be odd multiples of 2**-53 between 0 and 1, for which 1 - u is exact.
"""

from collections.abc import Callable
from math import log
from statistics import NormalDist

import numpy as np
from numba.extending import register_jitable

from distsim.sampling.kernels.compiling import kernel
from distsim.stats import Array

# With these, the error is under 1e-11, and the cells in common use fit in the processor's cache.
_CELL_BITS, _TERMS = 8, 4
_CELL_SHIFT = 52 - _CELL_BITS  # shifting a float's bits right by this leaves its cell's number
_FIRST_CELL, _END_CELL = np.array([2.0**-53, 1.0]).view(np.int64) >> _CELL_SHIFT  # cover all the uniforms
_U64 = np.uint64


def _fit_cubics(function: Callable[[float], float]) -> Array:
    """Return the four coefficients of each cell's cubic, lowest power first, in one flat array."""
    edges = (np.arange(_FIRST_CELL, _END_CELL + 1) << _CELL_SHIFT).view(np.float64)[:, None]
    angles = np.pi * (np.arange(_TERMS) + 0.5) / _TERMS
    nodes = edges[:-1] + np.diff(edges, axis=0) * (1 - np.cos(angles)) / 2
    terms = np.array(list(map(function, nodes.ravel().tolist()))).reshape(nodes.shape)
    for k in range(1, _TERMS):  # Newton's divided differences
        terms[:, k:] = np.diff(terms[:, k - 1 :]) / (nodes[:, k:] - nodes[:, :-k])
    for k in reversed(range(_TERMS - 1)):  # from Newton's form to plain powers
        for j in range(k, _TERMS - 1):
            terms[:, j] -= nodes[:, k] * terms[:, j + 1]
    return terms.ravel()


_NORMAL_CUBICS = _fit_cubics(NormalDist().inv_cdf)
_LOG_CUBICS = _fit_cubics(log)


@register_jitable(forceinline=True, fastmath={"contract"})
def _interpolate(cubics: Array, x: float) -> float:
    """Evaluate the cubic of the cell that holds x, by Horner's rule."""
    cell = _U64((np.float64(x).view(np.int64) >> _CELL_SHIFT) - _FIRST_CELL)
    k = cell * _U64(_TERMS)
    return float(((cubics[k + _U64(3)] * x + cubics[k + _U64(2)]) * x + cubics[k + _U64(1)]) * x + cubics[k])


@kernel("void(float64[::1], float64[::1])")
def _invert_normal(values: Array, cubics: Array) -> None:
    """Interpolate the lower tail, and get the upper one by symmetry."""
    for i in range(len(values)):
        centred = values[i] - 0.5
        values[i] = np.copysign(_interpolate(cubics, 0.5 - abs(centred)), centred)


@kernel("void(float64[::1], float64[::1])")
def _invert_exponential(values: Array, cubics: Array) -> None:
    """Interpolate log(1 - u). Its absolute value is taken, so that no error can make a draw negative."""
    for i in range(len(values)):
        values[i] = abs(_interpolate(cubics, 1.0 - values[i]))


def to_normal(values: Array) -> None:
    """Replace each uniform in a flat array with its standard normal quantile."""
    _invert_normal(values, _NORMAL_CUBICS)


def to_exponential(values: Array) -> None:
    """Replace each uniform u in a flat array with its standard exponential quantile, -log(1 - u)."""
    _invert_exponential(values, _LOG_CUBICS)
