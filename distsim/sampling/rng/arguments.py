"""The arguments of a draw, read as NumPy reads them. None or False means that it is left to NumPy."""

import math
from operator import index
from typing import Any

import numpy as np

from distsim.sampling.rng.supply import Shape

REAL, FLOAT = frozenset({float, int, np.float64, np.int64}), frozenset({float})
# A coordinate has 52 bits, so among this many integers each has its chance to one part in a million.
MOST_INTEGERS = 2**32


def as_real(value: Any) -> Any:
    """A float, an array of them, or None."""
    if type(value) in REAL:
        return float(value)
    array = np.asarray(value)
    if array.dtype.kind not in "biuf":
        return None
    return array.astype(float, copy=False) if array.ndim else float(array)


def as_whole(value: Any) -> Any:
    """An array of integers that have room for a difference, or None."""
    array = np.asarray(value)
    if array.dtype.kind not in "iu" or not array.size or array.max() >= 2**62 or array.min() <= -(2**62):
        return None
    return array.astype(np.int64, copy=False)


def count_of_integers(first: Any, last: Any, dtype: Any, endpoint: bool) -> Any:
    kind = np.dtype(dtype)
    if not broadcast(first, last) or kind.kind not in "iub" or not kind.isnative:
        return None
    count = last - first + bool(endpoint)
    least, most = (0, 1) if kind.kind == "b" else (np.iinfo(kind).min, np.iinfo(kind).max)
    is_in_range = least <= int(first.min()) and int((first + count).max()) - 1 <= most
    return count if is_in_range and count.min() > 0 and count.max() <= MOST_INTEGERS else None


def is_scale(value: Any) -> bool:
    """NumPy goes by the sign bit."""
    if type(value) is float:
        return math.copysign(1.0, value) > 0
    return value is not None and not np.signbit(value).any()


def is_finite(value: Any) -> bool:
    return math.isfinite(value) if type(value) is float else bool(np.isfinite(value).all())


def broadcast(*params: Any) -> bool:
    """Whether they do."""
    if FLOAT.issuperset(map(type, params)):
        return True
    return all(one is not None for one in params) and shape_of(None, params) is not None


def shape_of(size: Any, params: tuple[Any, ...]) -> Shape | None:
    shapes = [one.shape for one in params if type(one) is not float]
    try:
        if size is None:
            return np.broadcast_shapes(*shapes) if shapes else ()
        shape = (size,) if type(size) is int else tuple(map(index, size if np.iterable(size) else [size]))
        fits = min(shape, default=0) >= 0 and (not shapes or np.broadcast_shapes(shape, *shapes) == shape)
    except (TypeError, ValueError):
        return None
    return shape if fits else None
