"""This module reads the arguments of a Generator's methods as NumPy reads them.

None of these functions reports bad arguments. A result of None or False tells the caller to leave the draw to
NumPy, which then gives its own result or error.
"""

import math
from collections.abc import Sequence
from operator import index
from typing import Any, SupportsIndex

import numpy as np

from distsim.sampling.rng.sources import DrawShape
from distsim.stats import Array

SizeArgument = SupportsIndex | Sequence[SupportsIndex] | None

REAL_TYPES = frozenset({float, int, np.float64, np.int64})
ONLY_FLOAT = frozenset({float})
# A uniform has 52 bits, so among this many integers each has the right probability to one part in a million.
MAX_INTEGER_COUNT = 2**32


def as_real(value: Any) -> Any:
    """Return the value as a float or an array of floats, or None if it is not real."""
    if type(value) in REAL_TYPES:
        return float(value)
    array = np.asarray(value)
    if array.dtype.kind not in "biuf":
        return None
    return array.astype(float, copy=False) if array.ndim else float(array)


def as_integers(value: object) -> Any:
    """Return the value as an int64 array, or None if it is not integer or a difference could overflow."""
    array = np.asarray(value)
    if array.dtype.kind not in "iu" or not array.size or array.max() >= 2**62 or array.min() <= -(2**62):
        return None
    return array.astype(np.int64, copy=False)


def count_integers(low: Array, high: Array, dtype: Any, endpoint: bool) -> Array | None:
    """Return how many integers each range holds, or None if any is empty, too long or outside the dtype."""
    integer_type = np.dtype(dtype)
    if not can_broadcast(low, high) or integer_type.kind not in "iub" or not integer_type.isnative:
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


def is_valid_scale(value: float | Array | None) -> bool:
    """Return whether NumPy accepts this scale. It goes by the sign bit, so it rejects -0.0."""
    if type(value) is float:
        return math.copysign(1.0, value) > 0
    return value is not None and not np.signbit(value).any()


def is_finite(value: float | Array) -> bool:
    """Return whether a float, or every entry of an array, is finite."""
    return math.isfinite(value) if type(value) is float else bool(np.isfinite(value).all())


def can_broadcast(*params: float | Array | None) -> bool:
    """Return whether all these parameters were readable, and have shapes that broadcast together."""
    if ONLY_FLOAT.issuperset(map(type, params)):
        return True
    return all(param is not None for param in params) and draw_shape(None, params) is not None


def draw_shape(size: Any, params: tuple[Any, ...]) -> DrawShape | None:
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
