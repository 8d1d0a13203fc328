"""A NumPy Generator whose common distributions are inverse functions of one standard draw.

Anything unusual, such as a bad parameter or another dtype, is left to NumPy and the ordinary stream, so that
it has NumPy's own result or error. ``choice`` and ``multivariate_normal`` call the methods here.
"""

import math
from operator import index
from typing import Any

import numpy as np

from distsim.models.sampling import EXPONENTIAL, NORMAL, UNIFORM
from distsim.models.sampling.supply import Family, Ordinary, Shape, Supply
from distsim.stats import Array

_REAL = frozenset({float, int, np.float64, np.int64})
_FLOAT = frozenset({float})
_DOUBLE = (np.float64, float, "float64")
# A coordinate has 52 bits, so among this many integers each has its chance to one part in a million.
MOST_INTEGERS = 2**32
_MOST_EXPONENT = 700.0  # past it `math` raises, where NumPy gives infinity


class Inverting(np.random.Generator):
    def __init__(self, ordinary: Ordinary, family: Family, supply: Supply) -> None:
        super().__init__(ordinary.rng.bit_generator)
        self._ordinary, self._plain, self._family, self._supply = ordinary, ordinary.rng, family, supply

    # A model that saves the state, or copies the generator, means to draw the same numbers twice. Only the
    # ordinary stream can do that, so it serves the rest of the replication.

    @property
    def bit_generator(self) -> np.random.BitGenerator:
        self._supply = self._ordinary
        return self._plain.bit_generator

    def __reduce__(self) -> Any:
        self._supply = self._ordinary
        return self._plain.__reduce__()

    def spawn(self, n_children: int) -> list[np.random.Generator]:
        if self._supply is self._ordinary:  # as a copy's children are
            return self._plain.spawn(n_children)
        streams = map(Ordinary, self._plain.spawn(n_children))
        return [Inverting(one, self._family, self._family.child(one)) for one in streams]

    def _standard(self, kind: int, size: Any, *params: Any) -> Any:
        """A float, or an array that the parameters broadcast to. None if they and the size do not fit."""
        if type(size) is int and size >= 0 and _FLOAT.issuperset(map(type, params)):
            return self._supply.array(kind, (size,))
        if (shape := _shape(size, params)) is None:
            return None
        return self._supply.one(kind) if size is None and not shape else self._supply.array(kind, shape)

    def _filled(self, kind: int, size: Any, out: Any) -> Any:
        if out is None:
            return self._standard(kind, size)
        is_usable = type(out) is np.ndarray and out.dtype == np.float64 and out.flags.carray
        if not is_usable or (size is not None and _shape(size, ()) != out.shape):
            return None
        out[...] = self._supply.array(kind, out.shape)
        return out

    def random(self, size: Any = None, dtype: Any = np.float64, out: Any = None) -> Any:
        if dtype is np.float64 and size is None and out is None:
            return self._supply.one(UNIFORM)
        drawn = self._filled(UNIFORM, size, out) if dtype in _DOUBLE else None
        return self._plain.random(size, dtype, out) if drawn is None else drawn

    def standard_normal(self, size: Any = None, dtype: Any = np.float64, out: Any = None) -> Any:
        if dtype is np.float64 and size is None and out is None:
            return self._supply.one(NORMAL)
        drawn = self._filled(NORMAL, size, out) if dtype in _DOUBLE else None
        return self._plain.standard_normal(size, dtype, out) if drawn is None else drawn

    def standard_exponential(
        self, size: Any = None, dtype: Any = np.float64, method: Any = "zig", out: Any = None
    ) -> Any:
        if dtype is np.float64 and size is None and out is None:
            return self._supply.one(EXPONENTIAL)
        drawn = self._filled(EXPONENTIAL, size, out) if dtype in _DOUBLE else None
        return self._plain.standard_exponential(size, dtype, method, out) if drawn is None else drawn

    def uniform(self, low: Any = 0.0, high: Any = 1.0, size: Any = None) -> Any:
        if size is None and type(low) in _REAL and type(high) in _REAL and 0 < high - low < math.inf:
            return float(low + (high - low) * self._supply.one(UNIFORM))
        start, end = _real(low), _real(high)
        if _fit(start, end) and _is_scale(width := end - start) and _is_finite(width):
            drawn = self._standard(UNIFORM, size, width)
            if drawn is not None:
                return _stretched(drawn, start, width)
        return self._plain.uniform(low, high, size)

    def normal(self, loc: Any = 0.0, scale: Any = 1.0, size: Any = None) -> Any:
        if size is None and type(loc) in _REAL and type(scale) in _REAL and scale > 0:
            return float(loc + scale * self._supply.one(NORMAL))
        drawn = self._normal(loc, scale, size)
        return self._plain.normal(loc, scale, size) if drawn is None else drawn

    def lognormal(self, mean: Any = 0.0, sigma: Any = 1.0, size: Any = None) -> Any:
        if size is None and type(mean) in _REAL and type(sigma) in _REAL and sigma > 0:
            drawn = mean + sigma * self._supply.one(NORMAL)
        elif (drawn := self._normal(mean, sigma, size)) is None:
            return self._plain.lognormal(mean, sigma, size)
        if isinstance(drawn, float) and drawn < _MOST_EXPONENT:
            return math.exp(drawn)
        with np.errstate(over="ignore"):
            return np.exp(drawn, out=drawn) if isinstance(drawn, np.ndarray) else float(np.exp(drawn))

    def _normal(self, loc: Any, scale: Any, size: Any) -> Any:
        loc, scale = _real(loc), _real(scale)
        if loc is None or not _is_scale(scale) or (drawn := self._standard(NORMAL, size, loc, scale)) is None:
            return None
        return _stretched(drawn, loc, scale)

    def exponential(self, scale: Any = 1.0, size: Any = None) -> Any:
        if size is None and type(scale) in _REAL and scale > 0:
            return float(scale * self._supply.one(EXPONENTIAL))
        if _is_scale(mean := _real(scale)) and (drawn := self._standard(EXPONENTIAL, size, mean)) is not None:
            return _stretched(drawn, 0.0, mean)
        return self._plain.exponential(scale, size)

    def weibull(self, a: Any, size: Any = None) -> Any:
        if size is None and type(a) in _REAL and a * _MOST_EXPONENT > math.e**2:  # no draw reaches e ** 7
            return float(self._supply.one(EXPONENTIAL) ** (1 / a))
        if (shape := _real(a)) is not None and np.all(shape > 0):
            drawn = self._standard(EXPONENTIAL, size, shape)
            if drawn is not None:
                with np.errstate(over="ignore", under="ignore"):
                    return _like(drawn, np.power(drawn, 1 / shape))
        return self._plain.weibull(a, size)

    def triangular(self, left: Any, mode: Any, right: Any, size: Any = None) -> Any:
        is_single = size is None and type(left) in _REAL and type(mode) in _REAL and type(right) in _REAL
        if is_single and left <= mode <= right != left:
            return triangular_quantile(self._supply.one(UNIFORM), left, mode, right)
        a, peak, b = _real(left), _real(mode), _real(right)
        if _fit(a, peak, b) and np.all((a <= peak) & (peak <= b) & (a < b)):
            u = self._standard(UNIFORM, size, a, peak, b)
            if u is not None:
                rising, falling = np.sqrt(u * (b - a) * (peak - a)), np.sqrt((1 - u) * (b - a) * (b - peak))
                return _like(u, np.where(u * (b - a) <= peak - a, a + rising, b - falling))
        return self._plain.triangular(left, mode, right, size)

    def integers(
        self, low: Any, high: Any = None, size: Any = None, dtype: Any = np.int64, endpoint: bool = False
    ) -> Any:
        first, last = (0, low) if high is None else (low, high)
        is_single = size is None and dtype is np.int64 and type(first) is int and type(last) is int
        if is_single and -MOST_INTEGERS < first < last < MOST_INTEGERS + min(first, 0):
            return np.int64(first + int((last - first + bool(endpoint)) * self._supply.one(UNIFORM)))
        count = _count_of_integers(first := _whole(first), _whole(last), dtype, endpoint)
        if count is None or (u := self._standard(UNIFORM, size, count)) is None:
            return self._plain.integers(low, high, size, dtype, endpoint)
        drawn = np.asarray(first + np.asarray(u * count).astype(np.int64)).astype(dtype, copy=False)
        if size is not None or drawn.ndim:
            return drawn
        return dtype(drawn) if dtype is int or dtype is bool else drawn[()]


def head_of(family: Family, rng: np.random.Generator) -> Inverting:
    """The ``rng`` of a new call, on the ordinary stream of this one."""
    return Inverting(ordinary := Ordinary(rng), family, family.begin(ordinary))


def triangular_quantile(u: float, left: float, mode: float, right: float) -> float:
    width = float(right - left)
    if u * width <= mode - left:
        return float(left + math.sqrt(u * width * (mode - left)))
    return float(right - math.sqrt((1 - u) * width * (right - mode)))


def _real(value: Any) -> Any:
    """A float, an array of them, or None."""
    if type(value) in _REAL:
        return float(value)
    array = np.asarray(value)
    if array.dtype.kind not in "biuf":
        return None
    return array.astype(float, copy=False) if array.ndim else float(array)


def _whole(value: Any) -> Any:
    """An array of integers that have room for a difference, or None."""
    array = np.asarray(value)
    if array.dtype.kind not in "iu" or not array.size or array.max() >= 2**62 or array.min() <= -(2**62):
        return None
    return array.astype(np.int64, copy=False)


def _count_of_integers(first: Any, last: Any, dtype: Any, endpoint: bool) -> Any:
    kind = np.dtype(dtype)
    if not _fit(first, last) or kind.kind not in "iub" or not kind.isnative:
        return None
    count = last - first + bool(endpoint)
    least, most = (0, 1) if kind.kind == "b" else (np.iinfo(kind).min, np.iinfo(kind).max)
    is_in_range = least <= int(first.min()) and int((first + count).max()) - 1 <= most
    return count if is_in_range and count.min() > 0 and count.max() <= MOST_INTEGERS else None


def _is_scale(value: Any) -> bool:
    """NumPy goes by the sign bit."""
    if type(value) is float:
        return math.copysign(1.0, value) > 0
    return value is not None and not np.signbit(value).any()


def _is_finite(value: Any) -> bool:
    return math.isfinite(value) if type(value) is float else bool(np.isfinite(value).all())


def _fit(*params: Any) -> bool:
    if _FLOAT.issuperset(map(type, params)):
        return True
    return all(one is not None for one in params) and _shape(None, params) is not None


def _shape(size: Any, params: tuple[Any, ...]) -> Shape | None:
    shapes = [one.shape for one in params if type(one) is not float]
    try:
        if size is None:
            return np.broadcast_shapes(*shapes) if shapes else ()
        shape = (size,) if type(size) is int else tuple(map(index, size if np.iterable(size) else [size]))
        fits = min(shape, default=0) >= 0 and (not shapes or np.broadcast_shapes(shape, *shapes) == shape)
    except (TypeError, ValueError):
        return None
    return shape if fits else None


def _stretched(drawn: Any, start: Any, scale: Any) -> Any:
    if type(scale) is not float or scale != 1.0:
        drawn *= scale
    if type(start) is not float or start:
        drawn += start
    return drawn


def _like(drawn: Any, made: Array) -> Any:
    return float(made) if type(drawn) is float else np.asarray(made)
