"""Nested means, tails and functions of them."""

from dataclasses import replace
from math import exp

import ar1
import numba
import numpy as np
import put
from scipy import stats

from benchmarks.honesty.trials import HARD, SOUND, Problem, run
from distsim import Nested

FIVE_INPUTS = {
    "a": stats.norm(),
    "b": stats.expon(),
    "c": stats.uniform(),
    "d": stats.beta(2, 3),
    "e": stats.poisson(2),
}
FIVE_TRUTH = np.exp(-0.5) + 1 * 0.5 + 0.4 * 2


@numba.njit(cache=True)
def five(rng, t, a, b, c, d, e):
    """An autoregression that starts at 0, and whose level depends on five inputs."""
    level, x, total = np.cos(a) + b * c + d * e, 0.0, 0.0
    for _ in range(t):
        total += x
        x = level + 0.8 * (x - level) + rng.standard_normal()
    return total / t


@numba.njit(cache=True)
def blurred(rng, t, z, sd=3.0):
    return z + sd * rng.standard_normal() / t**0.5


@numba.njit(cache=True)
def claims(rng, t, z):
    """The mean of t exponential claims. Its noise is skewed, and greatest in the tail."""
    return rng.gamma(t, z / t)


@numba.njit(cache=True)
def queue(rng, t, load):
    """The mean wait of the first t customers, which is biased low for long where the load is high."""
    wait = total = 0.0
    for _ in range(t):
        total += wait
        wait = max(wait + rng.exponential(load) - rng.exponential(1.0), 0.0)
    return total / t


@numba.njit(cache=True)
def portfolio(rng, t, a, b):
    return a + 2 * b + 5 * rng.standard_normal() / t**0.5


@numba.njit(cache=True)
def two_arms(rng, t, effect):
    gain = effect + rng.standard_normal() / t**0.5
    return 1000 + 500 * gain + 300 * rng.standard_normal() / t**0.5, gain


@numba.njit(cache=True)
def defaults(rng, t, z):
    """Nearly always exactly 0."""
    return max(z - 2.6, 0.0) * (1 + rng.standard_normal() / t**0.5)


@numba.njit(cache=True)
def relaxing(rng, t, z):
    """From 0 towards z, so that its bias cancels over the points."""
    return z * (1 + np.expm1(-t / 100) * 100 / t) + rng.standard_normal() / t**0.5


NORMAL = {"z": stats.norm()}
AR1 = Nested(ar1.time_average, {"z": stats.uniform(0.1, 0.4)})
PUT = Nested(put.loss, {"shock": stats.norm()}, outputs=["loss"])
PUT_LOSS = replace(PUT, transform="loss > 0.859387")
LEVELS = {"loss": [0.9, 0.99, 0.999]}
PUT_TAILS = replace(PUT, quantiles=LEVELS, shortfall=LEVELS)
RARE = Nested(blurred, NORMAL, transform="value > 3")
FIVE = Nested(five, FIVE_INPUTS)
LOADS = {"load": stats.uniform(0.3, 0.6)}
PAIR = stats.multivariate_normal([1, 0], [[1, 0.6], [0.6, 1]])
DRAWS = np.random.default_rng(1).normal(size=1000)
_PROBLEMS = [
    ("AR(1), X0 = 1, budget = 1e6", SOUND, run(AR1, 0.3, budget=1e6)),
    ("AR(1), X0 = 100, budget = 1e6", SOUND, run(replace(AR1, params={"x0": 100.0}), 0.3, budget=1e6)),
    (
        "AR(1), r squared, budget = 1e6",
        SOUND,
        run(replace(AR1, transform="value**2"), 0.09 + 1 / 75, budget=1e6),
    ),
    ("Five inputs, rtol = 0.01", SOUND, run(FIVE, FIVE_TRUTH, rtol=0.01)),
    (
        "A kink, budget = 1e6",
        SOUND,
        run(replace(RARE, transform="max(value, 0)"), stats.norm.pdf(0), budget=1e6),
    ),
    ("The put's chance of a loss, rtol = 0.1", SOUND, run(PUT_LOSS, 0.1, rtol=0.1)),
    ("The put's chance of a loss, budget = 1e6", SOUND, run(PUT_LOSS, 0.1, budget=1e6)),
    ("An even chance, atol = 0.01", SOUND, run(replace(RARE, transform="value > 0"), 0.5, atol=0.01)),
    (
        "Cost per QALY of outer means, budget = 1e5",
        SOUND,
        run(
            Nested(
                two_arms,
                {"effect": stats.norm(0.2, 0.3)},
                outputs=["cost", "qaly"],
                derived={"icer": "cost / qaly"},
            ),
            5500,
            budget=1e5,
        ),
    ),
    ("P(r > 3), budget = 1e6", HARD, run(RARE, stats.norm.sf(3), budget=1e6)),
    ("P(r > 3), budget = 1e7", HARD, run(RARE, stats.norm.sf(3), budget=1e7)),
    (
        "A quantile with correlated inputs, rtol = 0.02",
        SOUND,
        run(
            Nested(portfolio, {("a", "b"): PAIR}, quantiles={"value": [0.95]}),
            stats.norm(1, 7.4**0.5).ppf(0.95),
            "value_q0.95",
            rtol=0.02,
        ),
    ),
    (
        "A chance of 0.9987, budget = 8,000",
        HARD,
        run(replace(RARE, transform="value > -3"), stats.norm.cdf(3), budget=8000),
    ),
    ("The put's 0.99 quantile, budget = 1e7", HARD, run(PUT_TAILS, 1.220534, "loss_q0.99", budget=1e7)),
    (
        "A tail with skewed noise, budget = 1e6",
        HARD,
        run(
            Nested(claims, {"z": stats.lognorm(0.5)}, transform="value > 3.5"),
            stats.lognorm(0.5).sf(3.5),
            budget=1e6,
        ),
    ),
    ("The put's 0.999 shortfall, budget = 1e7", HARD, run(PUT_TAILS, 1.433686, "loss_es0.999", budget=1e7)),
    (
        "A biased queue's chance of a long wait, budget = 1e6",
        HARD,
        run(Nested(queue, LOADS, transform="value > 3.2"), 1 / 6, budget=1e6),
    ),
    (
        "A biased queue's 0.9 quantile, budget = 1e6",
        HARD,
        run(Nested(queue, LOADS, quantiles={"value": [0.9]}), 0.84**2 / 0.16, "value_q0.9", budget=1e6),
    ),
    (
        "A lognormal prior, budget = 1e5",
        HARD,
        run(Nested(blurred, {"z": stats.lognorm(1.5)}), exp(1.125), budget=1e5),
    ),
    (
        "A chance over 1,000 draws, budget = 1e7",
        HARD,
        run(Nested(blurred, {"z": DRAWS}, transform="value > 1"), np.mean(DRAWS > 1), budget=1e7),
    ),
    (
        "A quantile of a discrete input, budget = 1e5",
        HARD,
        run(
            Nested(blurred, {"z": stats.poisson(3)}, quantiles={"value": [0.9]}),
            5,
            "value_q0.9",
            budget=1e5,
        ),
    ),
    (
        "A chance with a start far off, budget = 1e6",
        HARD,
        run(replace(AR1, params={"x0": 30.0}, transform="value > 0.45"), 0.125, budget=1e6),
    ),
    (
        "A chance lost in the noise, budget = 1e4",
        HARD,
        run(replace(RARE, params={"sd": 30.0}, transform="value > 1"), stats.norm.sf(1), budget=1e4),
    ),
    ("A Pareto prior, budget = 1e5", HARD, run(Nested(blurred, {"z": stats.pareto(1.5)}), 3, budget=1e5)),
    (
        "A shortfall past an atom, budget = 1e5",
        HARD,
        run(
            Nested(defaults, NORMAL, shortfall={"value": 0.99}),
            100 * stats.norm.pdf(2.6) - 260 * stats.norm.sf(2.6),
            budget=1e5,
        ),
    ),
    (
        "A quantile whose bias cancels over the points, budget = 1e6",
        HARD,
        run(Nested(relaxing, NORMAL, quantiles={"value": 0.9}), stats.norm.ppf(0.9), budget=1e6),
    ),
]
PROBLEMS = [Problem(*one, repeats=400) for one in _PROBLEMS]
