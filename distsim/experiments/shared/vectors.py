"""Options that are one number, or one number for each coordinate of theta."""

from typing import Any

import numpy as np

from distsim.errors import InputError
from distsim.stats import Array

MOST_COORDINATES = 100


def numbers(name: str, value: Any, size: int | None = None, positive: bool = False) -> Array:
    try:
        array = np.asarray(value)
        fits = array.dtype.kind in "iuf" and array.ndim <= 1 and array.size > 0 and np.isfinite(array).all()
    except ValueError:
        fits = False
    if not fits:
        raise InputError(f"{name} must be a finite number or a list of them, not {value!r:.80}.")
    if array.size > MOST_COORDINATES:
        raise InputError(f"{name} has {array.size} coordinates, and the limit is {MOST_COORDINATES}.")
    if size is not None and array.size not in (1, size):
        raise InputError(
            f"{name} has {array.size} entries, but theta has {size}. Give one number, or one for each."
        )
    if positive and array.min() <= 0:
        raise InputError(f"{name} must be above 0, not {value!r}.")
    return np.array(np.broadcast_to(array.ravel(), size or array.size), dtype=float)


def names(stem: str, like: Any) -> tuple[str, ...]:
    return tuple(f"{stem}_{j}" for j in range(len(like))) if np.ndim(like) else (stem,)
