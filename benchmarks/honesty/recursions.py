"""Roots, minima, derivatives, limits and rotation."""

from math import e

import numba
import numpy as np
import recursive

from benchmarks.honesty.trials import HARD, SOUND, Problem, run
from distsim import Derivative, KieferWolfowitz, Limit, RobbinsMonro, Rotation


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


_PROBLEMS = [
    ("Robbins-Monro, linear, atol = 0.02", SOUND, run(RobbinsMonro(recursive.gradient, 0.0), 1, atol=0.02)),
    (
        "Robbins-Monro, curved, atol = 0.02",
        HARD,
        run(RobbinsMonro(smooth_gradient, 0.0, gain=1.5), 1, atol=0.02),
    ),
    (
        "Robbins-Monro, averaged, atol = 0.02",
        SOUND,
        run(RobbinsMonro(smooth_gradient, 0.0, average=True), 1, atol=0.02),
    ),
    (
        "Kiefer-Wolfowitz, quadratic, atol = 0.05",
        SOUND,
        run(KieferWolfowitz(recursive.objective, 0.0), 1, atol=0.05),
    ),
    (
        "Derivative, central, atol = 0.05",
        SOUND,
        run(Derivative(lopsided, 2.0, common=False), e - 1, atol=0.05),
    ),
    ("Kiefer-Wolfowitz, lopsided, atol = 0.05", HARD, run(KieferWolfowitz(lopsided, 0.0), 1, atol=0.05)),
    ("Derivative of a step, atol = 0.02", HARD, run(Derivative(exceeds, 1.0), 1 / e, atol=0.02)),
    ("Limit, noise leads, atol = 0.05", SOUND, run(Limit(recursive.term), 1, atol=0.05)),
    ("Derivative of a step, budget = 400", HARD, run(Derivative(exceeds, 1.0), 1 / e, budget=400)),
    ("Limit, bias leads, atol = 0.1", HARD, run(Limit(recursive.term, params={"eta": 0.3}), 1, atol=0.1)),
    ("Rotation, atol = 0.0002", SOUND, run(Rotation(recursive.density), 1, atol=2e-4)),
]
PROBLEMS = [Problem(*one, repeats=500) for one in _PROBLEMS]
