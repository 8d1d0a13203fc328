"""This module reads options that are one number, or one number for each coordinate of the parameter theta.

Examples are the starting point and the gain of a stochastic approximation, and a finite difference's width.
"""

import numpy as np
from numpy.typing import ArrayLike

from distsim.errors import InputError
from distsim.stats import Array

# A judgement: each coordinate takes calls of its own, and the matrices of slopes grow with the square.
_MAX_COORDINATES = 100


def read_vector(name: str, value: object, size: int | None = None, positive: bool = False) -> Array:
    """Check the option of this name, and return it as a vector. One number is repeated ``size`` times."""
    try:
        array = np.asarray(value)
        is_numeric_vector = array.dtype.kind in "iuf" and array.ndim <= 1 and array.size > 0
    except ValueError:  # a ragged list
        is_numeric_vector = False
    if not is_numeric_vector or not np.isfinite(array).all():
        raise InputError(f"{name} must be a finite number or a list of them, not {value!r:.80}.")
    if array.size > _MAX_COORDINATES:
        raise InputError(f"{name} has {array.size} coordinates, and the limit is {_MAX_COORDINATES}.")
    if size is not None and array.size not in (1, size):
        raise InputError(
            f"{name} has {array.size} entries, but theta has {size}. Give one number, or one for each."
        )
    if positive and array.min() <= 0:
        raise InputError(f"{name} must be above 0, not {value!r}.")
    return np.array(np.broadcast_to(array.ravel(), size or array.size), dtype=float)


def coordinate_names(stem: str, theta: ArrayLike) -> tuple[str, ...]:
    """Return a name for each coordinate of theta: ``stem_0`` and so on, or ``stem`` alone for a scalar."""
    return tuple(f"{stem}_{j}" for j in range(np.size(theta))) if np.ndim(theta) else (stem,)
