"""Kinks that inner noise swamps, jumps that point sets hide, and a bias declared absent, in Nested."""

from dataclasses import replace

import numba
import numpy as np
from scipy import stats

from benchmarks.honesty.trials import HARD, SOUND, Problem, run
from distsim import Nested


@numba.njit(cache=True)
def mean_claim(rng, t, size):
    """The mean of t exponential claims. A longer run begins with the claims of a shorter one."""
    total, done = 0.0, 0
    while done < t:
        count = min(max(done // 2, 1), t - done)
        total += rng.gamma(count, size)
        done += count
    return total / t


@numba.njit(cache=True)
def outage_rate(rng, t, rate):
    return rng.poisson(rate * t) / t


@numba.njit(cache=True)
def measured(rng, t, level, sd=1.0, start=0.0):
    return level + start / t + sd * rng.standard_normal() / t**0.5


@numba.njit(cache=True)
def two_plans(rng, t, level):
    return level + 15 * rng.standard_normal() / t**0.5, 1.5 + 15 * rng.standard_normal() / t**0.5


@numba.njit(cache=True)
def tariff(rng, t, use, other=0.0, fee=1.0, sd=0.0):
    """A smooth cost, with a fee above a limit that lies just inside a stratum."""
    return np.sqrt(1 + use) + other * other + fee * (use > 0.719) + sd * rng.standard_normal() / t**0.5


@numba.njit(cache=True)
def slowly_settling(rng, t, level):
    return level + 0.2 * t**-0.25 + rng.standard_normal() / t**0.5


@numba.njit(cache=True)
def excess(rng, t, level):
    """The inner run takes a maximum itself, so no transform shows the kink."""
    return max(level - 2 + 20 * rng.standard_normal() / t**0.5, 0.0)


def better_plan(a, b):
    return max(a, b)


def noisy(inputs, sd, **options):
    return Nested(measured, {"level": inputs}, params={"sd": sd}, **options)


NORMAL, UNIFORM = stats.norm(), stats.uniform()
SIZES, RATES = stats.uniform(0.8, 0.4), stats.uniform(0, 0.004)
STOP_LOSS = Nested(mean_claim, {"size": SIZES}, transform="max(value - 1.15, 0)")
PENALTY = Nested(outage_rate, {"rate": RATES}, transform="max(value - 0.003, 0)")
BEST = Nested(two_plans, {"level": NORMAL}, outputs=["a", "b"], transform=better_plan)
BEST_TRUTH = 1.5 + NORMAL.pdf(1.5) - 1.5 * NORMAL.sf(1.5)
SMOOTH_TRUTH = (2**1.5 - 1) / 1.5
FEE_TRUTH = SMOOTH_TRUTH + 0.281
FIXED = {"rule": "sobol", "m": 1024, "t": 1, "bias_order": None}
FEE = Nested(tariff, {"use": UNIFORM}, **FIXED)
TWO_INPUTS = replace(FEE, outer={"other": UNIFORM, "use": UNIFORM})
UNBIASED = noisy(stats.expon(), 2.0, bias_order=None)
_PROBLEMS = [
    ("A stop loss, m = 4,096, t = 300", HARD, run(replace(STOP_LOSS, m=4096, t=300, debias=True), 0.003125)),
    ("A penalty on rare outages, budget = 1e5", HARD, run(PENALTY, 0.000125, budget=1e5)),
    ("A stop loss, budget = 1e5", HARD, run(STOP_LOSS, 0.003125, budget=1e5)),
    ("A penalty on rare outages, atol = 1e-4", HARD, run(PENALTY, 0.000125, atol=1e-4)),
    (
        "A kink at an input's atom, budget = 3e5",
        HARD,
        run(noisy(stats.binom(4, 0.5), 4.0, transform="abs(value - 2)"), 0.75, budget=3e5),
    ),
    ("The better of two plans, budget = 3e5", HARD, run(BEST, BEST_TRUTH, budget=3e5)),
    (
        "A steep curve lost in the noise, budget = 3e4",
        HARD,
        run(noisy(UNIFORM, 30.0, transform="tanh(40 * (value - 0.8))"), -0.6, budget=3e4),
    ),
    (
        "A resolved cap, budget = 1e5",
        SOUND,
        run(noisy(UNIFORM, 0.5, transform="min(value, 0.6)"), 0.42, budget=1e5),
    ),
    (
        "A resolved absolute value, rtol = 0.02",
        SOUND,
        run(noisy(NORMAL, 2.0, transform="abs(value)"), (2 / np.pi) ** 0.5, rtol=0.02),
    ),
    (
        "The logarithm of a mean, budget = 1e5",
        SOUND,
        run(replace(STOP_LOSS, transform="log(value)"), SIZES.expect(np.log), budget=1e5),
    ),
    ("A fee above a limit, m = 1,024", HARD, run(FEE, FEE_TRUTH)),
    ("A fee with two inputs, Latin hypercube", HARD, run(replace(TWO_INPUTS, rule="lhs"), FEE_TRUTH + 1 / 3)),
    (
        "A fee with some noise, atol = 0.002",
        HARD,
        run(replace(FEE, m=None, t=None, params={"sd": 0.02}), FEE_TRUTH, atol=0.002),
    ),
    (
        "A fee with two inputs, Gauss's rule",
        HARD,
        run(replace(TWO_INPUTS, rule="gauss", m=100, params={"sd": 0.02}), FEE_TRUTH + 1 / 3),
    ),
    ("A two-valued input, m = 1,024", HARD, run(noisy(stats.bernoulli(0.376), 0.01, **FIXED), 0.376)),
    ("A three-valued input, m = 1,024", HARD, run(noisy(stats.binom(2, 0.5005), 0.01, **FIXED), 1.001)),
    (
        "No fee, two inputs, m = 1,024",
        SOUND,
        run(replace(TWO_INPUTS, params={"fee": 0.0}), SMOOTH_TRUTH + 1 / 3),
    ),
    (
        "A start far off, declared unbiased, budget = 1e5",
        HARD,
        run(replace(UNBIASED, params={"sd": 2.0, "start": 30.0}), 1, budget=1e5),
    ),
    (
        "A bias slower than its bias_order",
        HARD,
        run(Nested(slowly_settling, {"level": NORMAL}), 0, budget=1e5),
    ),
    (
        "A kink inside the inner run, budget = 1e5",
        HARD,
        run(Nested(excess, {"level": NORMAL}), NORMAL.pdf(2) - 2 * NORMAL.sf(2), budget=1e5),
    ),
    ("Rightly declared unbiased, rtol = 0.02", SOUND, run(UNBIASED, 1, rtol=0.02)),
]
PROBLEMS = [Problem(*one, repeats=200) for one in _PROBLEMS]
