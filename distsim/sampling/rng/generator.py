"""A NumPy Generator whose common distributions are inverse functions of one standard draw.

Anything unusual, such as a bad parameter or another dtype, is left to NumPy and the ordinary stream, so that
it has NumPy's own result or error. ``choice`` and ``multivariate_normal`` call the methods here.
"""

import math
from typing import Any

import numpy as np

from distsim.sampling import EXPONENTIAL, NORMAL, UNIFORM
from distsim.sampling.rng.arguments import (
    FLOAT,
    MOST_INTEGERS,
    REAL,
    as_real,
    as_whole,
    broadcast,
    count_of_integers,
    is_finite,
    is_scale,
    shape_of,
)
from distsim.sampling.rng.supply import Family, Ordinary, Supply
from distsim.stats import Array

_DOUBLE = (np.float64, float, "float64")
# Past these, Python's arithmetic may raise where NumPy's gives infinity.
_MOST_EXPONENT, _LEAST_WEIBULL_SHAPE = 700.0, 0.01


class Inverting(np.random.Generator):
    def __init__(self, ordinary: Ordinary, family: Family, supply: Supply) -> None:
        super().__init__(ordinary.rng.bit_generator)
        self._ordinary, self._plain, self._family, self._supply = ordinary, ordinary.rng, family, supply

    # A model that saves the state, or copies the generator, means to draw the same numbers twice. Only the
    # ordinary stream can do that, so it serves the rest of the replication, by NumPy's own algorithms.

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
        """A float, or an array that the parameters broadcast to. None leaves the draw to NumPy."""
        if self._supply is self._ordinary:
            return None
        if type(size) is int and size >= 0 and FLOAT.issuperset(map(type, params)):
            return self._supply.array(kind, (size,))
        if (shape := shape_of(size, params)) is None:
            return None
        return self._supply.one(kind) if size is None and not shape else self._supply.array(kind, shape)

    def _filled(self, kind: int, size: Any, out: Any) -> Any:
        if out is None:
            return self._standard(kind, size)
        is_usable = type(out) is np.ndarray and out.dtype == np.float64 and out.flags.carray
        if (
            not is_usable
            or self._supply is self._ordinary
            or (size is not None and shape_of(size, ()) != out.shape)
        ):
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
        if dtype is np.float64 and size is None and out is None and method == "zig":
            return self._supply.one(EXPONENTIAL)
        drawn = self._filled(EXPONENTIAL, size, out) if dtype in _DOUBLE else None
        return self._plain.standard_exponential(size, dtype, method, out) if drawn is None else drawn

    def uniform(self, low: Any = 0.0, high: Any = 1.0, size: Any = None) -> Any:
        if size is None and type(low) in REAL and type(high) in REAL and 0 < high - low < math.inf:
            return float(low + (high - low) * self._supply.one(UNIFORM))
        start, end = as_real(low), as_real(high)
        if broadcast(start, end) and is_scale(width := end - start) and is_finite(width):
            drawn = self._standard(UNIFORM, size, width)
            if drawn is not None:
                return _stretched(drawn, start, width)
        return self._plain.uniform(low, high, size)

    def normal(self, loc: Any = 0.0, scale: Any = 1.0, size: Any = None) -> Any:
        if size is None and type(loc) in REAL and type(scale) in REAL and scale > 0:
            return float(loc + scale * self._supply.one(NORMAL))
        drawn = self._normal(loc, scale, size)
        return self._plain.normal(loc, scale, size) if drawn is None else drawn

    def lognormal(self, mean: Any = 0.0, sigma: Any = 1.0, size: Any = None) -> Any:
        if size is None and type(mean) in REAL and type(sigma) in REAL and sigma > 0:
            drawn = mean + sigma * self._supply.one(NORMAL)
        elif (drawn := self._normal(mean, sigma, size)) is None:
            return self._plain.lognormal(mean, sigma, size)
        if isinstance(drawn, float) and drawn < _MOST_EXPONENT:
            return math.exp(drawn)
        with np.errstate(over="ignore"):
            return np.exp(drawn, out=drawn) if isinstance(drawn, np.ndarray) else float(np.exp(drawn))

    def _normal(self, loc: Any, scale: Any, size: Any) -> Any:
        loc, scale = as_real(loc), as_real(scale)
        if loc is None or not is_scale(scale) or (drawn := self._standard(NORMAL, size, loc, scale)) is None:
            return None
        return _stretched(drawn, loc, scale)

    def exponential(self, scale: Any = 1.0, size: Any = None) -> Any:
        if size is None and type(scale) in REAL and scale > 0:
            return float(scale * self._supply.one(EXPONENTIAL))
        if (
            is_scale(mean := as_real(scale))
            and (drawn := self._standard(EXPONENTIAL, size, mean)) is not None
        ):
            return _stretched(drawn, 0.0, mean)
        return self._plain.exponential(scale, size)

    def weibull(self, a: Any, size: Any = None) -> Any:
        if size is None and type(a) in REAL and a > _LEAST_WEIBULL_SHAPE:
            return float(self._supply.one(EXPONENTIAL) ** (1 / a))
        if (shape := as_real(a)) is not None and np.all(shape > 0):
            drawn = self._standard(EXPONENTIAL, size, shape)
            if drawn is not None:
                with np.errstate(over="ignore", under="ignore"):
                    return _like(drawn, np.power(drawn, 1 / shape))
        return self._plain.weibull(a, size)

    def triangular(self, left: Any, mode: Any, right: Any, size: Any = None) -> Any:
        if self._supply is self._ordinary:
            return self._plain.triangular(left, mode, right, size)
        is_single = size is None and type(left) in REAL and type(mode) in REAL and type(right) in REAL
        if is_single and left <= mode <= right != left:
            return triangular_quantile(self._supply.one(UNIFORM), left, mode, right)
        a, peak, b = as_real(left), as_real(mode), as_real(right)
        if broadcast(a, peak, b) and np.all((a <= peak) & (peak <= b) & (a < b)):
            u = self._standard(UNIFORM, size, a, peak, b)
            if u is not None:
                rising, falling = np.sqrt(u * (b - a) * (peak - a)), np.sqrt((1 - u) * (b - a) * (b - peak))
                return _like(u, np.where(u * (b - a) <= peak - a, a + rising, b - falling))
        return self._plain.triangular(left, mode, right, size)

    def integers(
        self, low: Any, high: Any = None, size: Any = None, dtype: Any = np.int64, endpoint: bool = False
    ) -> Any:
        if self._supply is self._ordinary:
            return self._plain.integers(low, high, size, dtype, endpoint)
        first, last = (0, low) if high is None else (low, high)
        is_single = size is None and dtype is np.int64 and type(first) is int and type(last) is int
        if is_single and -MOST_INTEGERS < first < last < MOST_INTEGERS + min(first, 0):
            return np.int64(first + int((last - first + bool(endpoint)) * self._supply.one(UNIFORM)))
        count = count_of_integers(first := as_whole(first), as_whole(last), dtype, endpoint)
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


def _stretched(drawn: Any, start: Any, scale: Any) -> Any:
    if type(scale) is not float or scale != 1.0:
        drawn *= scale
    if type(start) is not float or start:
        drawn += start
    return drawn


def _like(drawn: Any, made: Array) -> Any:
    return float(made) if type(drawn) is float else np.asarray(made)
