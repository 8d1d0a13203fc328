"""The methods of a compiled model's ``rng`` that are a line of arithmetic on a standard draw, and inline."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numba import types
from numba.extending import overload, overload_method, register_jitable
from numba.np.numpy_support import is_nonelike
from numba.np.random import generator_methods, random_methods

from distsim.compiled import domains
from distsim.compiled.inline_rng import INLINE, StreamType, exponential, normal, plain, uniform


def sized(formula: Callable[..., Any], dtype: type = np.float64) -> Callable[..., Any]:
    """``formula(rng, *params)`` as a draw of one number, or of an array if a size is given."""
    draw = register_jitable(**INLINE)(formula)

    def stub(rng: Any, params: Any, size: Any) -> Any:
        raise NotImplementedError("only compiled code calls this")

    @overload(stub, jit_options=INLINE, strict=False)
    def choose(rng: Any, params: Any, size: Any) -> Any:
        def fill(rng: Any, params: Any, size: Any) -> Any:
            out: Any = np.empty(size, dtype)
            flat = out.reshape(-1)
            for i in range(flat.size):
                flat[i] = draw(rng, *params)
            return out

        return (lambda rng, params, size: draw(rng, *params)) if _absent(size) else fill

    return stub


def _absent(kind: Any) -> bool:
    return bool(is_nonelike(kind) or isinstance(kind, types.Omitted))


def is_default(kind: Any) -> bool:
    return isinstance(kind, types.Omitted) or not isinstance(kind, types.Type)


_random = sized(lambda rng: uniform(rng))
_between = sized(lambda rng, low, high: low + (high - low) * uniform(rng))
_standard = sized(lambda rng: normal(rng))
_shifted = sized(lambda rng, loc, scale: loc + scale * normal(rng))
_lognormal = sized(lambda rng, mean, sigma: np.exp(mean + sigma * normal(rng)))
_scaled = sized(lambda rng, scale: scale * exponential(rng))


def method(name: str, of: type = StreamType) -> Any:
    return overload_method(of, name, jit_options=INLINE, strict=False)


def check_scalars(*kinds: Any) -> None:
    for kind in kinds:
        generator_methods.check_types(kind, [types.Float, types.Integer, int, float], "of a distribution")


@method("random")
def _(rng: Any, size: Any = None, dtype: Any = np.float64) -> Any:
    if is_default(dtype):
        return lambda rng, size=None, dtype=np.float64: _random(rng, (), size)
    return lambda rng, size=None, dtype=np.float64: plain(rng).random(size, dtype)


@method("standard_normal")
def _(rng: Any, size: Any = None, dtype: Any = np.float64) -> Any:
    if is_default(dtype):
        return lambda rng, size=None, dtype=np.float64: _standard(rng, (), size)
    return lambda rng, size=None, dtype=np.float64: plain(rng).standard_normal(size, dtype)


@method("standard_exponential")
def _(rng: Any, size: Any = None, dtype: Any = np.float64, method: Any = "zig") -> Any:
    if is_default(dtype) and is_default(method):
        return lambda rng, size=None, dtype=np.float64, method="zig": _scaled(rng, (1.0,), size)
    if is_default(dtype):
        return lambda rng, size=None, dtype=np.float64, method="zig": plain(rng).standard_exponential(
            size, np.float64, method
        )
    return lambda rng, size=None, dtype=np.float64, method="zig": plain(rng).standard_exponential(
        size, dtype, method
    )


@method("standard_gamma")
def _(rng: Any, shape: Any, size: Any = None, dtype: Any = np.float64) -> Any:
    def draw(rng: Any, shape: Any, size: Any = None, dtype: Any = np.float64) -> Any:
        domains.shape(shape)
        return plain(rng).standard_gamma(shape, size)

    def draw_as(rng: Any, shape: Any, size: Any = None, dtype: Any = np.float64) -> Any:
        domains.shape(shape)
        return plain(rng).standard_gamma(shape, size, dtype)

    return draw if is_default(dtype) else draw_as


@method("uniform")
def _(rng: Any, low: Any = 0.0, high: Any = 1.0, size: Any = None) -> Any:
    def draw(rng: Any, low: Any = 0.0, high: Any = 1.0, size: Any = None) -> Any:
        domains.finite_width(float(high) - float(low))
        domains.width(float(high) - float(low))
        return _between(rng, (low, high), size)

    check_scalars(low, high)
    return draw


@method("normal")
def _(rng: Any, loc: Any = 0.0, scale: Any = 1.0, size: Any = None) -> Any:
    def draw(rng: Any, loc: Any = 0.0, scale: Any = 1.0, size: Any = None) -> Any:
        domains.scale(scale)
        return _shifted(rng, (loc, scale), size)

    check_scalars(loc, scale)
    return draw


@method("lognormal")
def _(rng: Any, mean: Any = 0.0, sigma: Any = 1.0, size: Any = None) -> Any:
    def draw(rng: Any, mean: Any = 0.0, sigma: Any = 1.0, size: Any = None) -> Any:
        domains.sigma(sigma)
        return _lognormal(rng, (mean, sigma), size)

    check_scalars(mean, sigma)
    return draw


@method("exponential")
def _(rng: Any, scale: Any = 1.0, size: Any = None) -> Any:
    def draw(rng: Any, scale: Any = 1.0, size: Any = None) -> Any:
        domains.scale(scale)
        return _scaled(rng, (scale,), size)

    check_scalars(scale)
    return draw


def numbas_integers(dtype: Any) -> Callable[..., Any]:
    def usual(
        rng: Any, low: Any, high: Any, size: Any = None, dtype: Any = np.int64, endpoint: Any = False
    ) -> Any:
        return plain(rng).integers(low, high, size, endpoint=endpoint)

    def typed(
        rng: Any, low: Any, high: Any, size: Any = None, dtype: Any = np.int64, endpoint: Any = False
    ) -> Any:
        return plain(rng).integers(low, high, size, dtype, endpoint)

    return usual if is_default(dtype) else typed


@method("integers")
def _(rng: Any, low: Any, high: Any, size: Any = None, dtype: Any = np.int64, endpoint: Any = False) -> Any:
    def one(
        rng: Any, low: Any, high: Any, size: Any = None, dtype: Any = np.int64, endpoint: Any = False
    ) -> Any:
        """Numba's own makes an array for it, which takes longer than the draw, and cannot run on lanes."""
        steps = np.int64(high) - np.int64(low) - 1 + endpoint
        if low < high and 0 < steps < 2**32 - 1:
            return low + np.int64(random_methods.buffered_bounded_lemire_uint32(rng.bit_generator, steps))
        return plain(rng).integers(low, high, endpoint=endpoint)

    are_signed = all(isinstance(end, types.Integer) and end.signed for end in (low, high))
    return one if are_signed and _absent(size) and is_default(dtype) else numbas_integers(dtype)
