"""Importing this module registers the methods of a compiled model's ``rng`` with Numba.

The methods have NumPy's names and arguments, and check their parameters as NumPy does. There are three sorts:

- The common distributions are a line of arithmetic on a standard draw, and are inlined into the model.
- The others are left to Numba's own Generator, on the same pseudo-random stream.
- Under a sampling scheme, where ``rng`` has the type ``TapedType``, ``triangular``, ``weibull`` and
  ``integers`` are computed by inversion from one standard draw, as they are for Python models.
"""

import inspect
import math
from collections.abc import Callable
from functools import partial, wraps
from typing import TypeAlias

import numpy as np
from numba import types
from numba.extending import overload_method
from numba.np.numpy_support import is_nonelike
from numba.np.random import generator_methods, random_methods
from numpy.random import Generator

from distsim.compiled import domains, inline_rng
from distsim.compiled.inline_rng import TAPED, StreamType, TapedType, exponential, normal, uniform
from distsim.sampling.kernels.compiling import INLINE, Implementation, by_argument_types, inline
from distsim.sampling.rng.generator import MAX_INTEGER_COUNT, triangular_quantile
from distsim.stats import Array

Type: TypeAlias = types.Type  # the Numba type of an argument
_Size = int | tuple[int, ...] | None
_Sample = float | Array  # one draw, or an array of them if a size was given

_SCALAR_TYPES = [types.Float, types.Integer, int, float]  # the Python types are those of defaults
_numba_rng: Callable[[Generator], Generator] = inline_rng.to_numba_generator
# A function with this decorator gets the types of a method's arguments, and returns the code for them.
_method_by_types = partial(overload_method, StreamType, jit_options=INLINE, strict=False)


def _method(name: str, rng_type: type = StreamType, scalars_only: bool = False) -> Callable[..., object]:
    """Return a decorator that registers a function as a method, whatever the arguments' types.

    With ``scalars_only``, an array as a parameter of the distribution is rejected, as Numba's methods do.
    """

    def register(function: Implementation) -> object:
        @wraps(function)  # Numba takes the method's signature from this wrapper
        def choose(*args: Type, **kwargs: Type) -> Implementation:
            for parameter, value in inspect.signature(function).bind(*args, **kwargs).arguments.items():
                if scalars_only and parameter not in ("rng", "size"):
                    generator_methods.check_types(value, _SCALAR_TYPES, "of a distribution")
            return function

        return overload_method(rng_type, name, jit_options=INLINE, strict=False)(choose)

    return register


def _is_default(argument: Type) -> bool:
    """Return whether the model left an argument out. Numba then passes Omitted, or the default itself."""
    return isinstance(argument, types.Omitted) or not isinstance(argument, types.Type)


def _is_single_draw(size: Type) -> bool:
    """Return whether ``size`` is None or was left out."""
    return bool(is_nonelike(size) or isinstance(size, types.Omitted))


def _sized(formula: Implementation, dtype: type = np.float64) -> Callable[..., _Sample]:
    """Turn ``formula(rng, *params)`` into ``draw(rng, params, size)``, which fills an array if sized."""
    draw = inline(formula)

    def draw_array(rng: Generator, params: tuple[float, ...], size: int | tuple[int, ...]) -> Array:
        out: Array = np.empty(size, dtype)
        flat = out.reshape(-1)
        for i in range(flat.size):
            flat[i] = draw(rng, *params)
        return out

    def choose(rng: StreamType, params: Type, size: Type) -> Implementation:
        if _is_single_draw(size):
            return lambda rng, params, size: draw(rng, *params)
        return draw_array

    return by_argument_types(choose)


# The inlined distributions

_draw_standard_uniform = _sized(lambda rng: uniform(rng))
_draw_uniform = _sized(lambda rng, low, high: low + (high - low) * uniform(rng))
_draw_standard_normal = _sized(lambda rng: normal(rng))
_draw_normal = _sized(lambda rng, loc, scale: loc + scale * normal(rng))
_draw_lognormal = _sized(lambda rng, mean, sigma: np.exp(mean + sigma * normal(rng)))
_draw_exponential = _sized(lambda rng, scale: scale * exponential(rng))


@_method_by_types("random")
def _random(rng: StreamType, size: Type = None, dtype: Type = np.float64) -> Implementation:
    """Inline standard uniform draws, unless the model gives a dtype."""
    if _is_default(dtype):
        return lambda rng, size=None, dtype=np.float64: _draw_standard_uniform(rng, (), size)
    return lambda rng, size=None, dtype=np.float64: _numba_rng(rng).random(size, dtype)


@_method_by_types("standard_normal")
def _standard_normal(rng: StreamType, size: Type = None, dtype: Type = np.float64) -> Implementation:
    """Inline standard normal draws, unless the model gives a dtype."""
    if _is_default(dtype):
        return lambda rng, size=None, dtype=np.float64: _draw_standard_normal(rng, (), size)
    return lambda rng, size=None, dtype=np.float64: _numba_rng(rng).standard_normal(size, dtype)


@_method_by_types("standard_exponential")
def _standard_exponential(
    rng: StreamType, size: Type = None, dtype: Type = np.float64, method: Type = "zig"
) -> Implementation:
    """Inline standard exponential draws, unless the model gives a dtype or a method."""

    def by_numba(rng: Generator, size: _Size = None, dtype: type = np.float64, method: str = "zig") -> object:
        return _numba_rng(rng).standard_exponential(size, dtype, method)  # type: ignore[call-overload]

    if _is_default(dtype) and _is_default(method):
        return lambda rng, size=None, dtype=np.float64, method="zig": _draw_exponential(rng, (1.0,), size)
    return by_numba


@_method("uniform", scalars_only=True)
def _uniform(rng: Generator, low: float = 0.0, high: float = 1.0, size: _Size = None) -> _Sample:
    """Draw uniformly between two bounds."""
    width = float(high) - float(low)
    domains.check_finite_range(width)
    domains.check_range(width)
    return _draw_uniform(rng, (low, high), size)


@_method("normal", scalars_only=True)
def _normal(rng: Generator, loc: float = 0.0, scale: float = 1.0, size: _Size = None) -> _Sample:
    """Draw from a normal distribution."""
    domains.check_scale(scale)
    return _draw_normal(rng, (loc, scale), size)


@_method("lognormal", scalars_only=True)
def _lognormal(rng: Generator, mean: float = 0.0, sigma: float = 1.0, size: _Size = None) -> _Sample:
    """Draw from a lognormal distribution."""
    domains.check_sigma(sigma)
    return _draw_lognormal(rng, (mean, sigma), size)


@_method("exponential", scalars_only=True)
def _exponential(rng: Generator, scale: float = 1.0, size: _Size = None) -> _Sample:
    """Draw from an exponential distribution."""
    domains.check_scale(scale)
    return _draw_exponential(rng, (scale,), size)


# The distributions that are left to Numba


@_method("standard_gamma")
def _standard_gamma(rng: Generator, shape: float, size: _Size = None, dtype: type = np.float64) -> _Sample:
    """Draw from a gamma distribution with the scale 1."""
    domains.check_shape(shape)
    return _numba_rng(rng).standard_gamma(shape, size, dtype)


@_method("beta")
def _beta(rng: Generator, a: float, b: float, size: _Size = None) -> _Sample:
    """Draw from a beta distribution."""
    domains.check_positive_a(a)
    domains.check_b(b)
    return _numba_rng(rng).beta(a, b, size)


@_method("binomial")
def _binomial(rng: Generator, n: int, p: float, size: _Size = None) -> _Sample:
    """Draw from a binomial distribution."""
    domains.check_p(p)
    domains.check_non_negative_n(n)
    return _numba_rng(rng).binomial(n, p, size)


@_method("chisquare")
def _chisquare(rng: Generator, df: float, size: _Size = None) -> _Sample:
    """Draw from a chi-square distribution."""
    domains.check_df(df)
    return _numba_rng(rng).chisquare(df, size)


@_method("f")
def _f(rng: Generator, dfnum: float, dfden: float, size: _Size = None) -> _Sample:
    """Draw from an F distribution."""
    domains.check_dfnum(dfnum)
    domains.check_dfden(dfden)
    return _numba_rng(rng).f(dfnum, dfden, size)


@_method("gamma")
def _gamma(rng: Generator, shape: float, scale: float = 1.0, size: _Size = None) -> _Sample:
    """Draw from a gamma distribution."""
    domains.check_shape(shape)
    domains.check_scale(scale)
    return _numba_rng(rng).gamma(shape, scale, size)


@_method("geometric")
def _geometric(rng: Generator, p: float, size: _Size = None) -> _Sample:
    """Draw from a geometric distribution."""
    domains.check_positive_p(p)
    return _numba_rng(rng).geometric(p, size)


@_method("laplace")
def _laplace(rng: Generator, loc: float = 0.0, scale: float = 1.0, size: _Size = None) -> _Sample:
    """Draw from a Laplace distribution."""
    domains.check_scale(scale)
    return _numba_rng(rng).laplace(loc, scale, size)


@_method("logistic")
def _logistic(rng: Generator, loc: float = 0.0, scale: float = 1.0, size: _Size = None) -> _Sample:
    """Draw from a logistic distribution."""
    domains.check_scale(scale)
    return _numba_rng(rng).logistic(loc, scale, size)


@_method("negative_binomial")
def _negative_binomial(rng: Generator, n: float, p: float, size: _Size = None) -> _Sample:
    """Draw from a negative binomial distribution, which is a Poisson with a gamma-distributed mean."""
    domains.check_not_nan_n(n)
    domains.check_positive_n(n)
    domains.check_positive_p(p)
    high_mean = (1 - p) / p * (n + 10 * math.sqrt(n))  # ten standard deviations up, as in NumPy
    domains.check_negative_binomial_lam(high_mean)
    return _numba_rng(rng).negative_binomial(n, p, size)


@_method("noncentral_chisquare")
def _noncentral_chisquare(rng: Generator, df: float, nonc: float, size: _Size = None) -> _Sample:
    """Draw from a noncentral chi-square distribution."""
    domains.check_df(df)
    domains.check_nonc(nonc)
    return _numba_rng(rng).noncentral_chisquare(df, nonc, size)


@_method("noncentral_f")
def _noncentral_f(rng: Generator, dfnum: float, dfden: float, nonc: float, size: _Size = None) -> _Sample:
    """Draw from a noncentral F distribution."""
    domains.check_dfnum(dfnum)
    domains.check_dfden(dfden)
    domains.check_nonc(nonc)
    return _numba_rng(rng).noncentral_f(dfnum, dfden, nonc, size)


@_method("pareto")
def _pareto(rng: Generator, a: float, size: _Size = None) -> _Sample:
    """Draw from a Pareto II (Lomax) distribution."""
    domains.check_positive_a(a)
    return _numba_rng(rng).pareto(a, size)


@_method("poisson")
def _poisson(rng: Generator, lam: float = 1.0, size: _Size = None) -> _Sample:
    """Draw from a Poisson distribution."""
    domains.check_non_negative_lam(lam)
    domains.check_bounded_lam(lam)
    return _numba_rng(rng).poisson(lam, size)


@_method("power")
def _power(rng: Generator, a: float, size: _Size = None) -> _Sample:
    """Draw from the distribution on [0, 1] whose density is a * x ** (a - 1)."""
    domains.check_positive_a(a)
    return _numba_rng(rng).power(a, size)


@_method("rayleigh")
def _rayleigh(rng: Generator, scale: float = 1.0, size: _Size = None) -> _Sample:
    """Draw from a Rayleigh distribution."""
    domains.check_scale(scale)
    return _numba_rng(rng).rayleigh(scale, size)


@_method("standard_t")
def _standard_t(rng: Generator, df: float, size: _Size = None) -> _Sample:
    """Draw from Student's t distribution."""
    domains.check_df(df)
    return _numba_rng(rng).standard_t(df, size)


@_method("triangular")
def _triangular(rng: Generator, left: float, mode: float, right: float, size: _Size = None) -> _Sample:
    """Draw from a triangular distribution."""
    domains.check_triangle(left, mode, right)
    return _numba_rng(rng).triangular(left, mode, right, size)


@_method("wald")
def _wald(rng: Generator, mean: float, scale: float, size: _Size = None) -> _Sample:
    """Draw from a Wald (inverse Gaussian) distribution."""
    domains.check_mean(mean)
    domains.check_positive_scale(scale)
    return _numba_rng(rng).wald(mean, scale, size)


@_method("weibull")
def _weibull(rng: Generator, a: float, size: _Size = None) -> _Sample:
    """Draw from a Weibull distribution."""
    domains.check_non_negative_a(a)
    return _numba_rng(rng).weibull(a, size)


@_method("zipf")
def _zipf(rng: Generator, a: float, size: _Size = None) -> _Sample:
    """Draw from a Zipf distribution."""
    domains.check_zipf_a(a)
    return _numba_rng(rng).zipf(a, size)


# The distributions that are computed by inversion under a sampling scheme

_triangular_quantile = inline(triangular_quantile)
_draw_triangular = _sized(lambda rng, a, peak, b: _triangular_quantile(uniform(rng), a, peak, b))
_draw_weibull = _sized(lambda rng, a: exponential(rng) ** (1 / a) if a else 0.0)


@_method("triangular", TapedType, scalars_only=True)
def _taped_triangular(rng: Generator, left: float, mode: float, right: float, size: _Size = None) -> _Sample:
    """Draw from a triangular distribution, with one uniform for each draw."""
    domains.check_triangle(left, mode, right)
    return _draw_triangular(rng, (left, mode, right), size)


@_method("weibull", TapedType, scalars_only=True)
def _taped_weibull(rng: Generator, a: float, size: _Size = None) -> _Sample:
    """Draw from a Weibull distribution, with one standard exponential for each draw."""
    domains.check_non_negative_a(a)
    return _draw_weibull(rng, (a,), size)


# Integers, which have three implementations

_draw_integers = _sized(lambda rng, low, count: low + np.int64(count * uniform(rng)), np.int64)


@_method_by_types("integers")
def _integers(
    rng: StreamType, low: Type, high: Type, size: Type = None, dtype: Type = np.int64, endpoint: Type = False
) -> Implementation:
    """Choose how to draw integers. Numba's method takes any call with a dtype or non-integer bounds."""
    if isinstance(low, types.Integer) and isinstance(high, types.Integer) and _is_default(dtype):
        if rng == TAPED:
            return _taped_integers
        if low.signed and high.signed and _is_single_draw(size):
            return _single_integer
    return _numba_integers


def _numba_integers(
    rng: Generator, low: int, high: int, size: _Size = None, dtype: type = np.int64, endpoint: bool = False
) -> object:
    """Draw integers with Numba's own method."""
    return _numba_rng(rng).integers(low, high, size, dtype, endpoint)


def _single_integer(
    rng: Generator, low: int, high: int, size: None = None, dtype: type = np.int64, endpoint: bool = False
) -> object:
    """Draw one integer by Lemire's method, as Numba does, if the range fits in 32 bits.

    Numba would make an array for the one draw, which takes longer than the draw and cannot run in SIMD lanes.
    """
    max_offset = np.int64(high) - np.int64(low) - 1 + endpoint
    if low < high and 0 < max_offset < 2**32 - 1:
        return low + np.int64(random_methods.buffered_bounded_lemire_uint32(rng.bit_generator, max_offset))
    return _numba_rng(rng).integers(low, high, endpoint=endpoint)


def _taped_integers(
    rng: Generator, low: int, high: int, size: _Size = None, dtype: type = np.int64, endpoint: bool = False
) -> object:
    """Draw integers with one uniform for each, unless the range is empty or too long."""
    count = np.int64(high) - np.int64(low) + endpoint
    if 0 < count <= MAX_INTEGER_COUNT and low <= high:
        return _draw_integers(rng, (np.int64(low), count), size)
    return _numba_rng(rng).integers(low, high, size, endpoint=endpoint)
