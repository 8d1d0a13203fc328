"""Compiling our own array routines, once on a machine."""

from collections.abc import Callable
from typing import Any

import numba


def kernel(signature: str) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """It is compiled at import, so that no call of a model waits for it and times out."""

    def compiled(function: Callable[..., Any]) -> Any:
        # NumPy's error model has no check for a division by zero, which would keep a loop from vectorising.
        try:
            return numba.njit(signature, nogil=True, error_model="numpy", cache=True)(function)
        except (RuntimeError, OSError):  # nowhere to keep a cache
            return numba.njit(signature, nogil=True, error_model="numpy")(function)

    return compiled
