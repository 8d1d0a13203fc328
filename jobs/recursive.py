"""Small problems whose answers are all 1, one for each recursive estimator."""

import numba
import numpy as np


@numba.njit(cache=True)
def sample(rng):
    return 1 + rng.standard_normal()


@numba.njit(cache=True)
def gradient(rng, theta):
    return 2 * (theta - 1) + rng.standard_normal()


@numba.njit(cache=True)
def objective(rng, theta):
    """Least at 1, and with slope 1 at 1.5."""
    return (theta - 1) ** 2 + rng.standard_normal()


@numba.njit(cache=True)
def term(rng, k, b=1.0, eta=1.0, gamma=0.5):
    """Its bias is b k**-eta, and its variance k**(1 - 2 gamma)."""
    return 1 + b * k**-eta + k ** (0.5 - gamma) * rng.standard_normal()


def density(x):
    return np.exp(x) / (np.e - 1)
