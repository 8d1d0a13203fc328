"""Draws that are Numba's own on the ordinary stream, and inverse functions of a coordinate on a tape."""

from typing import Any

import numpy as np
from numba import types
from numba.extending import register_jitable

from distsim.compiled import domains
from distsim.compiled.common_draws import check_scalars, is_default, method, numbas_integers, sized
from distsim.compiled.inline_rng import TapedType, exponential, plain, uniform
from distsim.sampling.rng import generator
from distsim.sampling.rng.arguments import MOST_INTEGERS

_triangular_quantile = register_jitable(forceinline=True)(generator.triangular_quantile)
_triangular = sized(lambda rng, left, mode, right: _triangular_quantile(uniform(rng), left, mode, right))
_weibull = sized(lambda rng, a: exponential(rng) ** (1 / a) if a else 0.0)
_integers = sized(lambda rng, low, count: low + np.int64(count * uniform(rng)), np.int64)


@method("triangular", TapedType)
def _(rng: Any, left: Any, mode: Any, right: Any, size: Any = None) -> Any:
    def draw(rng: Any, left: Any, mode: Any, right: Any, size: Any = None) -> Any:
        domains.triangle(left, mode, right)
        return _triangular(rng, (left, mode, right), size)

    check_scalars(left, mode, right)
    return draw


@method("weibull", TapedType)
def _(rng: Any, a: Any, size: Any = None) -> Any:
    def draw(rng: Any, a: Any, size: Any = None) -> Any:
        domains.weibull_a(a)
        return _weibull(rng, (a,), size)

    check_scalars(a)
    return draw


@method("integers", TapedType)
def _(rng: Any, low: Any, high: Any, size: Any = None, dtype: Any = np.int64, endpoint: Any = False) -> Any:
    def inverted(
        rng: Any, low: Any, high: Any, size: Any = None, dtype: Any = np.int64, endpoint: Any = False
    ) -> Any:
        count = np.int64(high) - np.int64(low) + endpoint
        if 0 < count <= MOST_INTEGERS and low <= high:
            return _integers(rng, (np.int64(low), count), size)
        return plain(rng).integers(low, high, size, endpoint=endpoint)

    are_integers = isinstance(low, types.Integer) and isinstance(high, types.Integer)
    return inverted if are_integers and is_default(dtype) else numbas_integers(dtype)
