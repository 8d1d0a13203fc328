"""Models with known answers, beyond those in jobs/."""

import numba
import numpy as np
from scipy import stats

import distsim

MIXING = np.array([[1.0, 0.8, 0.5], [0.0, 0.6, -0.5], [0.0, 0.0, 2.0]])
FIVE_INPUTS = {
    "a": stats.norm(),
    "b": stats.expon(),
    "c": stats.uniform(),
    "d": stats.beta(2, 3),
    "e": stats.poisson(2),
}
FIVE_TRUTH = np.exp(-0.5) + 1 * 0.5 + 0.4 * 2


@numba.njit(cache=True)
def normal(rng, mean=1.0, sd=1.0):
    return rng.normal(mean, sd)


@numba.njit(cache=True)
def lognormal(rng):
    return np.exp(1.5 * rng.standard_normal())


@numba.njit(cache=True)
def bernoulli(rng):
    return rng.random() < 0.001


def vector(rng, size):
    return rng.standard_normal((size, 3)) @ MIXING


@numba.njit(cache=True)
def five(rng, t, a, b, c, d, e):
    """An autoregression that starts at 0, and whose level depends on five inputs."""
    level, x, total = np.cos(a) + b * c + d * e, 0.0, 0.0
    for _ in range(t):
        total += x
        x = level + 0.8 * (x - level) + rng.standard_normal()
    return total / t


@numba.njit(cache=True)
def smooth_gradient(rng, theta):
    """Curved, with skewed noise that grows with theta. Its root is 1."""
    return np.tanh(theta - 1) + (0.5 + 0.25 * np.tanh(theta)) * (rng.exponential() - 1)


@numba.njit(cache=True)
def lopsided(rng, theta):
    """Least at 1, with a third derivative there, and slope e - 1 at 2."""
    return np.exp(theta - 1) - theta + 0.5 * rng.standard_normal()


@numba.njit(cache=True)
def exceeds(rng, theta):
    """A step, whose mean has slope 1 / e at 1."""
    return rng.exponential(theta) > 1


@numba.njit(cache=True)
def _mixture(rng, state, n, decay, weights):
    if not len(state):
        state = rng.standard_normal(len(decay))
    values, kick = np.zeros(n), np.sqrt(1 - decay**2)
    for j in range(len(decay)):
        x = state[j]
        for i in range(n):
            x = decay[j] * x + kick[j] * rng.standard_normal()
            values[i] += weights[j] * x
        state[j] = x
    return values, state


def long_memory(hurst: float) -> distsim.SteadyState:
    """Autoregressions at every time scale, so that the variance of the mean falls like n**(2 hurst - 2)."""
    scales = 4.0 ** np.arange(16)
    weights = scales ** (hurst - 1)
    params = {"decay": np.exp(-1 / scales), "weights": weights / np.linalg.norm(weights)}
    return distsim.SteadyState(_mixture, np.zeros(0), params=params)
