"""This module has the NumPy Generator that a Python model receives under a sampling scheme.

It uses inverse transform sampling: each draw of a common distribution is a monotonic function of exactly one
standard uniform, normal or exponential draw, which a ``DrawSource`` supplies. NumPy's own algorithms use a
varying number of random words, and so would destroy the structure of the scheme's points.

Anything unusual, such as a bad parameter or another dtype, is left to NumPy and the pseudo-random stream, so
that it has NumPy's own result or error. Most methods open with a fast path for a single draw with plain
parameters. NumPy's ``choice`` and ``multivariate_normal`` call the methods here.
"""

import math
from collections.abc import Sequence
from operator import index
from typing import Any, SupportsIndex

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from distsim.sampling import EXPONENTIAL, NORMAL, UNIFORM
from distsim.sampling.rng.sources import DrawShape, DrawSource, DrawSourceFactory, StreamSource
from distsim.stats import Array

_Size = SupportsIndex | Sequence[SupportsIndex] | None

# A uniform has 52 bits, so among this many integers each has the right probability to one part in a million.
MAX_INTEGER_COUNT = 2**32
_PLAIN_REALS = frozenset({float, int, np.float64, np.int64})  # the parameters that a fast path takes
_ONLY_FLOAT = frozenset({float})  # for a quick test that several parameters are all floats
_DOUBLE_DTYPES = (np.float64, float, "float64")
# Above this exponent or below this shape, Python may raise OverflowError where NumPy gives infinity.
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
        """Return child generators, each with uniforms of its own, unless this one uses only its stream."""
        children = self._stream.rng.spawn(n_children)
        if self._source is self._stream:  # they must match the children of a copy
            return children
        return [
            InversionGenerator(stream, self._factory, self._factory.child_source(stream))
            for stream in map(StreamSource, children)
        ]

    def _standard_draws(self, kind: int, size: _Size, *params: float | Array) -> Any:
        """Return standard draws in the shape that the size and parameters give, or None to use NumPy."""
        if self._source is self._stream:
            return None
        if type(size) is int and size >= 0 and _ONLY_FLOAT.issuperset(map(type, params)):
            return self._source.array(kind, (size,))
        shape = _draw_shape(size, params)
        if shape is None:
            return None
        if size is None and not shape:
            return self._source.scalar(kind)
        return self._source.array(kind, shape)

    def _standard_draws_into(self, kind: int, size: _Size, dtype: DTypeLike, out: Array | None) -> Any:
        """Return standard draws, written into ``out`` if that is given. None leaves the draw to NumPy."""
        if dtype not in _DOUBLE_DTYPES:
            return None
        if out is None:
            return self._standard_draws(kind, size)
        is_writable = type(out) is np.ndarray and out.dtype == np.float64 and out.flags.carray
        if not is_writable or self._source is self._stream:
            return None
        if size is not None and _draw_shape(size, ()) != out.shape:
            return None
        out[...] = self._source.array(kind, out.shape)
        return out

    def random(self, size: _Size = None, dtype: DTypeLike = np.float64, out: Array | None = None) -> Any:
        """Return the next uniforms."""
        if dtype is np.float64 and size is None and out is None:
            return self._source.scalar(UNIFORM)
        draws = self._standard_draws_into(UNIFORM, size, dtype, out)
        return self._numpy_rng.random(size, dtype, out) if draws is None else draws

    def standard_normal(
        self, size: _Size = None, dtype: DTypeLike = np.float64, out: Array | None = None
    ) -> Any:
        """Return the normal quantiles of the next uniforms."""
        if dtype is np.float64 and size is None and out is None:
            return self._source.scalar(NORMAL)
        draws = self._standard_draws_into(NORMAL, size, dtype, out)
        return self._numpy_rng.standard_normal(size, dtype, out) if draws is None else draws

    def standard_exponential(
        self, size: _Size = None, dtype: DTypeLike = np.float64, method: str = "zig", out: Array | None = None
    ) -> Any:
        """Return -log(1 - u) for the next uniforms u, whatever the ``method``."""
        if dtype is np.float64 and size is None and out is None and method == "zig":
            return self._source.scalar(EXPONENTIAL)
        draws = self._standard_draws_into(EXPONENTIAL, size, dtype, out)
        return self._numpy_rng.standard_exponential(size, dtype, method, out) if draws is None else draws

    def uniform(self, low: Any = 0.0, high: Any = 1.0, size: _Size = None) -> Any:
        """Return low + (high - low) * u, for standard uniform draws u."""
        is_single = size is None and type(low) in _PLAIN_REALS and type(high) in _PLAIN_REALS
        if is_single and 0 < high - low < math.inf:
            return float(low + (high - low) * self._source.scalar(UNIFORM))
        start, end = _as_real(low), _as_real(high)
        if _can_broadcast(start, end):
            width = end - start
            if _is_valid_scale(width) and _is_finite(width):
                draws = self._standard_draws(UNIFORM, size, width)
                if draws is not None:
                    return _scale_and_shift(draws, width, start)
        return self._numpy_rng.uniform(low, high, size)

    def normal(self, loc: Any = 0.0, scale: Any = 1.0, size: _Size = None) -> Any:
        if size is None and type(loc) in _PLAIN_REALS and type(scale) in _PLAIN_REALS and scale > 0:
            return float(loc + scale * self._source.scalar(NORMAL))
        draws = self._normal_draws(loc, scale, size)
        return self._numpy_rng.normal(loc, scale, size) if draws is None else draws

    def lognormal(self, mean: Any = 0.0, sigma: Any = 1.0, size: _Size = None) -> Any:
        """Return exp(mean + sigma * z), for standard normal draws z."""
        if size is None and type(mean) in _PLAIN_REALS and type(sigma) in _PLAIN_REALS and sigma > 0:
            logs = mean + sigma * self._source.scalar(NORMAL)
        else:
            logs = self._normal_draws(mean, sigma, size)
            if logs is None:
                return self._numpy_rng.lognormal(mean, sigma, size)
        if isinstance(logs, float) and logs < _MAX_EXPONENT:
            return math.exp(logs)
        with np.errstate(over="ignore"):
            return np.exp(logs, out=logs) if isinstance(logs, np.ndarray) else float(np.exp(logs))

    def _normal_draws(self, loc: ArrayLike, scale: ArrayLike, size: _Size) -> Any:
        """Return loc + scale * z, for standard normal draws z. None leaves the draw to NumPy."""
        mean, deviation = _as_real(loc), _as_real(scale)
        if mean is None or not _is_valid_scale(deviation):
            return None
        draws = self._standard_draws(NORMAL, size, mean, deviation)
        return None if draws is None else _scale_and_shift(draws, deviation, mean)

    def exponential(self, scale: Any = 1.0, size: _Size = None) -> Any:
        """Return scale * e, for standard exponential draws e."""
        if size is None and type(scale) in _PLAIN_REALS and scale > 0:
            return float(scale * self._source.scalar(EXPONENTIAL))
        mean = _as_real(scale)
        if _is_valid_scale(mean):
            draws = self._standard_draws(EXPONENTIAL, size, mean)
            if draws is not None:
                return _scale_and_shift(draws, mean, 0.0)
        return self._numpy_rng.exponential(scale, size)

    def weibull(self, a: Any, size: _Size = None) -> Any:
        """Return e ** (1 / a), for standard exponential draws e."""
        if size is None and type(a) in _PLAIN_REALS and a > _MIN_WEIBULL_SHAPE:
            return float(self._source.scalar(EXPONENTIAL) ** (1 / a))
        shape_parameter = _as_real(a)
        if shape_parameter is not None and np.all(shape_parameter > 0):
            draws = self._standard_draws(EXPONENTIAL, size, shape_parameter)
            if draws is not None:
                with np.errstate(over="ignore", under="ignore"):
                    return _with_type_of(draws, np.power(draws, 1 / shape_parameter))
        return self._numpy_rng.weibull(a, size)

    def triangular(self, left: Any, mode: Any, right: Any, size: _Size = None) -> Any:
        """Return the triangular quantiles of standard uniform draws."""
        if self._source is self._stream:
            return self._numpy_rng.triangular(left, mode, right, size)
        are_plain = type(left) in _PLAIN_REALS and type(mode) in _PLAIN_REALS and type(right) in _PLAIN_REALS
        if size is None and are_plain and left <= mode <= right and left != right:
            return triangular_quantile(self._source.scalar(UNIFORM), left, mode, right)
        a, peak, b = _as_real(left), _as_real(mode), _as_real(right)
        if _can_broadcast(a, peak, b) and np.all((a <= peak) & (peak <= b) & (a < b)):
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
        is_single = size is None and dtype is np.int64 and type(first) is int and type(last) is int
        if is_single and -MAX_INTEGER_COUNT < first < last < MAX_INTEGER_COUNT + min(first, 0):
            return np.int64(first + int((last - first + bool(endpoint)) * self._source.scalar(UNIFORM)))
        starts = _as_integers(first)
        counts = _count_integers(starts, _as_integers(last), dtype, endpoint)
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


# The rest read arguments as NumPy does, but report no errors. None or False leaves the draw to NumPy.


def _as_real(value: Any) -> Any:
    """Return the value as a float or an array of floats, or None if it is not real."""
    if type(value) in _PLAIN_REALS:
        return float(value)
    array = np.asarray(value)
    if array.dtype.kind not in "biuf":
        return None
    return array.astype(float, copy=False) if array.ndim else float(array)


def _as_integers(value: object) -> Any:
    """Return the value as an int64 array, or None if it is not integer or a difference could overflow."""
    array = np.asarray(value)
    if array.dtype.kind not in "iu" or not array.size or array.max() >= 2**62 or array.min() <= -(2**62):
        return None
    return array.astype(np.int64, copy=False)


def _count_integers(low: Array, high: Array, dtype: Any, endpoint: bool) -> Array | None:
    """Return how many integers each range holds, or None if any is empty, too long or outside the dtype."""
    integer_type = np.dtype(dtype)
    if not _can_broadcast(low, high) or integer_type.kind not in "iub" or not integer_type.isnative:
        return None
    if integer_type.kind == "b":
        smallest, largest = 0, 1
    else:
        smallest, largest = np.iinfo(integer_type).min, np.iinfo(integer_type).max
    count: Array = high - low + bool(endpoint)
    fits_dtype = smallest <= int(low.min()) and int((low + count).max()) - 1 <= largest
    if fits_dtype and count.min() > 0 and count.max() <= MAX_INTEGER_COUNT:
        return count
    return None


def _is_valid_scale(value: float | Array | None) -> bool:
    """Return whether NumPy accepts this scale. NumPy tests the sign bit, and so rejects -0.0."""
    if type(value) is float:
        return math.copysign(1.0, value) > 0
    return value is not None and not np.signbit(value).any()


def _is_finite(value: float | Array) -> bool:
    """Return whether a float, or every entry of an array, is finite."""
    return math.isfinite(value) if type(value) is float else bool(np.isfinite(value).all())


def _can_broadcast(*params: float | Array | None) -> bool:
    """Return whether all these parameters were readable, and have shapes that broadcast together."""
    if _ONLY_FLOAT.issuperset(map(type, params)):
        return True
    return all(param is not None for param in params) and _draw_shape(None, params) is not None


def _draw_shape(size: Any, params: tuple[Any, ...]) -> DrawShape | None:
    """Return the shape of a draw with this size and these parameters, or None if they do not agree."""
    param_shapes = [param.shape for param in params if type(param) is not float]
    try:
        if size is None:
            return np.broadcast_shapes(*param_shapes) if param_shapes else ()
        is_sequence = type(size) is not int and np.iterable(size)  # the first test is much the faster
        shape = tuple(map(index, size)) if is_sequence else (index(size),)
        if min(shape, default=0) < 0:
            return None
        if param_shapes and np.broadcast_shapes(shape, *param_shapes) != shape:
            return None
    except (TypeError, ValueError):
        return None
    return shape
