"""The normal and exponential quantile functions, in place, on whole arrays, faster than the ziggurat.

They take odd multiples of 2**-53 between 0 and 1, for which 1 - u is exact. Each octave of the tail's
probability is cut into cells, which a float's first bits number, and the function is a cubic in each.
"""

from collections.abc import Callable
from math import log
from statistics import NormalDist
from typing import Any

import numpy as np
from numba.extending import register_jitable

from distsim.sampling.kernels.compiling import kernel
from distsim.stats import Array

_CELL_BITS, _TERMS = 8, 4  # they err by under 1e-11, and the cells in common use fit the processor's cache
_SHIFT = 52 - _CELL_BITS
_FIRST_CELL, _END_CELL = np.array([2.0**-53, 1.0]).view(np.int64) >> _SHIFT
_U = np.uint64


def _cubics(function: Callable[[float], float]) -> Array:
    """For each cell, the coefficients of the one through Chebyshev's nodes, lowest power first."""
    edges = (np.arange(_FIRST_CELL, _END_CELL + 1) << _SHIFT).view(np.float64)[:, None]
    nodes = edges[:-1] + np.diff(edges, axis=0) * (1 - np.cos(np.pi * (np.arange(_TERMS) + 0.5) / _TERMS)) / 2
    terms = np.array(list(map(function, nodes.ravel().tolist()))).reshape(nodes.shape)
    for k in range(1, _TERMS):  # Newton's divided differences
        terms[:, k:] = np.diff(terms[:, k - 1 :]) / (nodes[:, k:] - nodes[:, :-k])
    for k in reversed(range(_TERMS - 1)):  # from his form to plain powers
        for j in range(k, _TERMS - 1):
            terms[:, j] -= nodes[:, k] * terms[:, j + 1]
    return terms.ravel()


_NORMAL, _LOG = _cubics(NormalDist().inv_cdf), _cubics(log)


@register_jitable(forceinline=True, fastmath={"contract"})
def _at(cubics: Array, x: Any) -> Any:
    k = _U((np.float64(x).view(np.int64) >> _SHIFT) - _FIRST_CELL) * _U(_TERMS)
    return ((cubics[k + _U(3)] * x + cubics[k + _U(2)]) * x + cubics[k + _U(1)]) * x + cubics[k]


@kernel("void(float64[::1], float64[::1])")
def _symmetric(values: Array, lower_half: Array) -> None:
    for i in range(len(values)):
        centred = values[i] - 0.5
        values[i] = np.copysign(_at(lower_half, 0.5 - abs(centred)), centred)


@kernel("void(float64[::1], float64[::1])")
def _positive(values: Array, of_tail: Array) -> None:
    for i in range(len(values)):
        values[i] = abs(_at(of_tail, 1.0 - values[i]))


def to_normal(values: Array) -> None:
    _symmetric(values, _NORMAL)


def to_exponential(values: Array) -> None:
    _positive(values, _LOG)
