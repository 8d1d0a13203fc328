"""This module has the NumPy Generator that a Python model receives under a sampling scheme.

It uses inverse transform sampling: each draw of a common distribution is a monotonic function of exactly one
standard uniform, normal or exponential draw, which a ``DrawSource`` supplies. NumPy's own algorithms use a
varying number of random words, and so would destroy the structure of the scheme's points.

Anything unusual, such as a bad parameter or another dtype, is left to NumPy and the pseudo-random stream, so
that it has NumPy's own result or error. Most methods open with a fast path for a single draw with plain
parameters. NumPy's ``choice`` and ``multivariate_normal`` call the methods here.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from distsim.sampling import EXPONENTIAL, NORMAL, UNIFORM
from distsim.sampling.rng.arguments import (
    MAX_INTEGER_COUNT,
    ONLY_FLOAT,
    REAL_TYPES,
    SizeArgument,
    as_integers,
    as_real,
    can_broadcast,
    count_integers,
    draw_shape,
    is_finite,
    is_valid_scale,
)
from distsim.sampling.rng.sources import DrawSource, DrawSourceFactory, StreamSource
from distsim.stats import Array

_DOUBLE_DTYPES = (np.float64, float, "float64")
# Past these limits, Python's arithmetic may raise OverflowError where NumPy's gives infinity.
_MAX_EXPONENT, _MIN_WEIBULL_SHAPE = 700.0, 0.01


class InversionGenerator(np.random.Generator):
    """A Generator that computes its draws from the standard draws of ``source``.

    ``stream`` serves every other draw, and ``factory`` makes the sources of spawned generators. The methods
    have the arguments and the results of NumPy's.
    """

    def __init__(self, stream: StreamSource, factory: DrawSourceFactory, source: DrawSource) -> None:
        super().__init__(stream.rng.bit_generator)
        self._stream, self._factory, self._source = stream, factory, source
        self._numpy_rng: Any = stream.rng  # it is passed the model's arguments unchecked

    # A model that saves the state, or copies the generator, means to draw the same numbers twice. Only the
    # pseudo-random stream can do that, so it serves the rest of the replication, by NumPy's own algorithms.

    @property
    def bit_generator(self) -> np.random.BitGenerator:
        self._source = self._stream
        return self._stream.rng.bit_generator

    def __reduce__(self) -> Any:
        self._source = self._stream
        return self._numpy_rng.__reduce__()

    def spawn(self, n_children: int) -> list[np.random.Generator]:
        """Return child generators, each with coordinates of its own unless this one has left the scheme."""
        children = self._stream.rng.spawn(n_children)
        if self._source is self._stream:  # they must match the children of a copy
            return children
        return [
            InversionGenerator(stream, self._factory, self._factory.child_source(stream))
            for stream in map(StreamSource, children)
        ]

    def _standard_draws(self, kind: int, size: SizeArgument, *params: float | Array) -> Any:
        """Return a float, or an array that the parameters broadcast to. None leaves the draw to NumPy."""
        if self._source is self._stream:
            return None
        if type(size) is int and size >= 0 and ONLY_FLOAT.issuperset(map(type, params)):
            return self._source.array(kind, (size,))
        shape = draw_shape(size, params)
        if shape is None:
            return None
        if size is None and not shape:
            return self._source.scalar(kind)
        return self._source.array(kind, shape)

    def _standard_draws_into(self, kind: int, size: SizeArgument, dtype: DTypeLike, out: Array | None) -> Any:
        """Return standard draws, written into ``out`` if that is given. None leaves the draw to NumPy."""
        if dtype not in _DOUBLE_DTYPES:
            return None
        if out is None:
            return self._standard_draws(kind, size)
        is_writable = type(out) is np.ndarray and out.dtype == np.float64 and out.flags.carray
        if not is_writable or self._source is self._stream:
            return None
        if size is not None and draw_shape(size, ()) != out.shape:
            return None
        out[...] = self._source.array(kind, out.shape)
        return out

    def random(
        self, size: SizeArgument = None, dtype: DTypeLike = np.float64, out: Array | None = None
    ) -> Any:
        """Return the next uniforms."""
        if dtype is np.float64 and size is None and out is None:
            return self._source.scalar(UNIFORM)
        draws = self._standard_draws_into(UNIFORM, size, dtype, out)
        return self._numpy_rng.random(size, dtype, out) if draws is None else draws

    def standard_normal(
        self, size: SizeArgument = None, dtype: DTypeLike = np.float64, out: Array | None = None
    ) -> Any:
        """Return the normal quantiles of the next uniforms."""
        if dtype is np.float64 and size is None and out is None:
            return self._source.scalar(NORMAL)
        draws = self._standard_draws_into(NORMAL, size, dtype, out)
        return self._numpy_rng.standard_normal(size, dtype, out) if draws is None else draws

    def standard_exponential(
        self,
        size: SizeArgument = None,
        dtype: DTypeLike = np.float64,
        method: str = "zig",
        out: Array | None = None,
    ) -> Any:
        """Return -log(1 - u) for the next uniforms u, whatever the ``method``."""
        if dtype is np.float64 and size is None and out is None and method == "zig":
            return self._source.scalar(EXPONENTIAL)
        draws = self._standard_draws_into(EXPONENTIAL, size, dtype, out)
        return self._numpy_rng.standard_exponential(size, dtype, method, out) if draws is None else draws

    def uniform(self, low: Any = 0.0, high: Any = 1.0, size: SizeArgument = None) -> Any:
        """Return low + (high - low) * u, for standard uniform draws u."""
        if (
            size is None
            and type(low) in REAL_TYPES
            and type(high) in REAL_TYPES
            and 0 < high - low < math.inf
        ):
            return float(low + (high - low) * self._source.scalar(UNIFORM))
        start, end = as_real(low), as_real(high)
        if can_broadcast(start, end):
            width = end - start
            if is_valid_scale(width) and is_finite(width):
                draws = self._standard_draws(UNIFORM, size, width)
                if draws is not None:
                    return _scale_and_shift(draws, width, start)
        return self._numpy_rng.uniform(low, high, size)

    def normal(self, loc: Any = 0.0, scale: Any = 1.0, size: SizeArgument = None) -> Any:
        if size is None and type(loc) in REAL_TYPES and type(scale) in REAL_TYPES and scale > 0:
            return float(loc + scale * self._source.scalar(NORMAL))
        draws = self._normal_draws(loc, scale, size)
        return self._numpy_rng.normal(loc, scale, size) if draws is None else draws

    def lognormal(self, mean: Any = 0.0, sigma: Any = 1.0, size: SizeArgument = None) -> Any:
        """Return exp(mean + sigma * z), for standard normal draws z."""
        if size is None and type(mean) in REAL_TYPES and type(sigma) in REAL_TYPES and sigma > 0:
            logs = mean + sigma * self._source.scalar(NORMAL)
        else:
            logs = self._normal_draws(mean, sigma, size)
            if logs is None:
                return self._numpy_rng.lognormal(mean, sigma, size)
        if isinstance(logs, float) and logs < _MAX_EXPONENT:
            return math.exp(logs)
        with np.errstate(over="ignore"):
            return np.exp(logs, out=logs) if isinstance(logs, np.ndarray) else float(np.exp(logs))

    def _normal_draws(self, loc: ArrayLike, scale: ArrayLike, size: SizeArgument) -> Any:
        """Return loc + scale * z, for standard normal draws z. None leaves the draw to NumPy."""
        mean, deviation = as_real(loc), as_real(scale)
        if mean is None or not is_valid_scale(deviation):
            return None
        draws = self._standard_draws(NORMAL, size, mean, deviation)
        return None if draws is None else _scale_and_shift(draws, deviation, mean)

    def exponential(self, scale: Any = 1.0, size: SizeArgument = None) -> Any:
        """Return scale * e, for standard exponential draws e."""
        if size is None and type(scale) in REAL_TYPES and scale > 0:
            return float(scale * self._source.scalar(EXPONENTIAL))
        mean = as_real(scale)
        if is_valid_scale(mean):
            draws = self._standard_draws(EXPONENTIAL, size, mean)
            if draws is not None:
                return _scale_and_shift(draws, mean, 0.0)
        return self._numpy_rng.exponential(scale, size)

    def weibull(self, a: Any, size: SizeArgument = None) -> Any:
        """Return e ** (1 / a), for standard exponential draws e."""
        if size is None and type(a) in REAL_TYPES and a > _MIN_WEIBULL_SHAPE:
            return float(self._source.scalar(EXPONENTIAL) ** (1 / a))
        shape_parameter = as_real(a)
        if shape_parameter is not None and np.all(shape_parameter > 0):
            draws = self._standard_draws(EXPONENTIAL, size, shape_parameter)
            if draws is not None:
                with np.errstate(over="ignore", under="ignore"):
                    return _with_type_of(draws, np.power(draws, 1 / shape_parameter))
        return self._numpy_rng.weibull(a, size)

    def triangular(self, left: Any, mode: Any, right: Any, size: SizeArgument = None) -> Any:
        """Return the triangular quantiles of standard uniform draws."""
        if self._source is self._stream:
            return self._numpy_rng.triangular(left, mode, right, size)
        are_plain = type(left) in REAL_TYPES and type(mode) in REAL_TYPES and type(right) in REAL_TYPES
        if size is None and are_plain and left <= mode <= right and left != right:
            return triangular_quantile(self._source.scalar(UNIFORM), left, mode, right)
        a, peak, b = as_real(left), as_real(mode), as_real(right)
        if can_broadcast(a, peak, b) and np.all((a <= peak) & (peak <= b) & (a < b)):
            u = self._standard_draws(UNIFORM, size, a, peak, b)
            if u is not None:
                below_peak = a + np.sqrt(u * (b - a) * (peak - a))
                above_peak = b - np.sqrt((1 - u) * (b - a) * (b - peak))
                return _with_type_of(u, np.where(u * (b - a) <= peak - a, below_peak, above_peak))
        return self._numpy_rng.triangular(left, mode, right, size)

    def integers(
        self, low: Any, high: Any = None, size: Any = None, dtype: Any = np.int64, endpoint: bool = False
    ) -> Any:
        """Return low + floor(count * u), where count is the number of integers in the range."""
        if self._source is self._stream:
            return self._numpy_rng.integers(low, high, size, dtype, endpoint)
        first, last = (0, low) if high is None else (low, high)
        if (
            size is None
            and dtype is np.int64
            and type(first) is int
            and type(last) is int
            and -MAX_INTEGER_COUNT < first < last < MAX_INTEGER_COUNT + min(first, 0)
        ):
            return np.int64(first + int((last - first + bool(endpoint)) * self._source.scalar(UNIFORM)))
        starts = as_integers(first)
        counts = count_integers(starts, as_integers(last), dtype, endpoint)
        u = None if counts is None else self._standard_draws(UNIFORM, size, counts)
        if u is None:
            return self._numpy_rng.integers(low, high, size, dtype, endpoint)
        offsets = np.asarray(u * counts).astype(np.int64)
        draws = np.asarray(starts + offsets).astype(dtype, copy=False)
        if size is not None or draws.ndim:
            return draws
        # NumPy returns a Python scalar if the dtype is a Python type.
        return draws.item() if dtype is int or dtype is bool else draws[()]


def root_generator(factory: DrawSourceFactory, rng: np.random.Generator) -> InversionGenerator:
    """Start a model call, and return its generator. ``rng`` is on the call's pseudo-random stream."""
    stream = StreamSource(rng)
    return InversionGenerator(stream, factory, factory.root_source(stream))


def triangular_quantile(u: float, left: float, mode: float, right: float) -> float:
    """Return the quantile u of a triangular distribution. Compiled models use this function too."""
    width = float(right - left)
    if u * width <= mode - left:
        return float(left + math.sqrt(u * width * (mode - left)))
    return float(right - math.sqrt((1 - u) * width * (right - mode)))


def _scale_and_shift(draws: float | Array, scale: float | Array, shift: float | Array) -> float | Array:
    """Return ``draws * scale + shift``, in place for an array, and without any step that changes nothing."""
    if type(scale) is not float or scale != 1.0:
        draws *= scale
    if type(shift) is not float or shift:
        draws += shift
    return draws


def _with_type_of(standard_draws: float | Array, values: Array) -> float | Array:
    """Return the values as a float if the standard draw was one, and otherwise as an array."""
    return float(values) if type(standard_draws) is float else np.asarray(values)
