"""Autoregressions, compiled."""

import numba
import numpy as np


@numba.njit(cache=True)
def time_average(rng, t, z, x0=1.0):
    """Andradóttir and Glynn, section 3.2: z plus the mean of t terms of X' = z X + noise. It tends to z."""
    x, total = x0, 0.0
    for _ in range(t):
        total += x
        x = z * x + rng.standard_normal()
    return z + total / t


@numba.njit(cache=True)
def series(rng, x, n, phi=0.995, level=100.0):
    values = np.empty(n)
    for i in range(n):
        x = level + phi * (x - level) + rng.standard_normal()
        values[i] = x
    return values, x
