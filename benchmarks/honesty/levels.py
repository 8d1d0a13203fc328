"""Multilevel estimates. The options are on geometric Brownian motion."""

from math import exp, log, sqrt

import european
import numba
from scipy.stats import norm

from benchmarks.honesty.trials import HARD, SOUND, Problem, run
from distsim import Multilevel

CALL, DIGITAL, LOOKBACK = range(3)
RATE, VOLATILITY = 0.05, 0.2


@numba.njit(cache=True)
def euler(rng, level, payoff=CALL, refinement=2):
    steps = refinement**level
    step, pending = 1 / steps, 0.0
    fine = coarse = fine_low = coarse_low = 100.0
    for k in range(steps):
        shock = sqrt(step) * rng.standard_normal()
        fine, pending = fine * (1 + RATE * step + VOLATILITY * shock), pending + shock
        fine_low = min(fine_low, fine)
        if (k + 1) % refinement == 0:
            coarse, pending = coarse * (1 + RATE * refinement * step + VOLATILITY * pending), 0.0
            coarse_low = min(coarse_low, coarse)
    discount = exp(-RATE)
    if payoff == CALL:
        return discount * max(fine - 100, 0.0), discount * max(coarse - 100, 0.0)
    if payoff == DIGITAL:
        return discount * (fine > 100), discount * (coarse > 100)
    return discount * (fine - fine_low), discount * (coarse - coarse_low)


@numba.njit(cache=True)
def two_terms(rng, level):
    """Its bias 2 ** -level - 8 * 4 ** -level changes sign, and the mean differences do so later still."""
    x, h = 1 + rng.standard_normal(), 2.0**-level
    fine = x + h - 8 * h * h + 0.3 * sqrt(h) * rng.standard_normal()
    return fine, x + 2 * h - 32 * h * h + 0.3 * sqrt(2 * h) * rng.standard_normal()


@numba.njit(cache=True)
def passage(rng, level, barrier=2.0):
    """Whether Brownian motion is seen above the barrier, at every step and at every second one."""
    steps, x, fine, coarse = 2**level, 0.0, False, False
    for k in range(steps):
        x += rng.standard_normal() / sqrt(steps)
        fine, coarse = fine or x > barrier, coarse or (x > barrier and k % 2 == 1)
    return fine, coarse


@numba.njit(cache=True)
def deaths(rng, level, rate=4.0):
    """Survivors of 200, by coupled tau-leaping. At the first levels nobody survives, so all seems settled."""
    steps, fine, coarse, coarse_rate = 2**level, 200, 200, 0.0
    for k in range(steps):
        fine_rate, coarse_rate = rate * fine / steps, coarse_rate if k % 2 else rate * coarse / steps
        both = min(fine_rate, coarse_rate)
        shared = rng.poisson(both)
        fine = max(fine - shared - rng.poisson(fine_rate - both), 0)
        coarse = max(coarse - shared - rng.poisson(coarse_rate - both), 0)
    return fine, coarse


@numba.njit(cache=True)
def stiff(rng, level, rate=10.0):
    """The square of an Ornstein-Uhlenbeck process from 1, by Euler's scheme, which is unstable at first."""
    steps, fine, coarse, pending = 2**level, 1.0, 1.0, 0.0
    for k in range(steps):
        shock = rng.standard_normal() / sqrt(steps)
        fine, pending = fine * (1 - rate / steps) + shock, pending + shock
        if k % 2:
            coarse, pending = coarse * (1 - 2 * rate / steps) + pending, 0.0
    return fine * fine, coarse * coarse


STIFF_MEAN = exp(-20) + (1 - exp(-20)) / 20


def black_scholes(strike: float) -> tuple[float, float]:
    """The call, and the digital."""
    d1 = (log(100 / strike) + RATE + VOLATILITY**2 / 2) / VOLATILITY
    digital = exp(-RATE) * norm.cdf(d1 - VOLATILITY)
    return 100 * norm.cdf(d1) - strike * digital, digital


def lookback() -> float:
    d1, k = (RATE + VOLATILITY**2 / 2) / VOLATILITY, VOLATILITY**2 / (2 * RATE)
    return 100 * (norm.cdf(d1) - k * norm.cdf(-d1) - exp(-RATE) * (1 - k) * norm.cdf(d1 - VOLATILITY))


PRICE, DIGITAL_PRICE = black_scholes(100)
FAR_OUT = Multilevel(european.call, params={"strike": 160.0})
_PROBLEMS = [
    ("European call, Milstein, atol = 0.02", SOUND, run(Multilevel(european.call), PRICE, atol=0.02)),
    ("European call, Milstein, budget = 1e4", SOUND, run(Multilevel(european.call), PRICE, budget=1e4)),
    (
        "European call, Euler on 4 ** level steps, atol = 0.1",
        SOUND,
        run(Multilevel(euler, "4**level", params={"refinement": 4}), PRICE, atol=0.1),
    ),
    (
        "Digital, Euler, atol = 0.01",
        SOUND,
        run(Multilevel(euler, params={"payoff": DIGITAL}), DIGITAL_PRICE, atol=0.01),
    ),
    ("A bias that changes sign, atol = 0.03", HARD, run(Multilevel(two_terms), 1.0, atol=0.03)),
    (
        "Lookback, Euler, atol = 0.4",
        SOUND,
        run(Multilevel(euler, params={"payoff": LOOKBACK}), lookback(), atol=0.4),
    ),
    ("Brownian motion passing 2, atol = 0.02", HARD, run(Multilevel(passage), 2 * norm.sf(2), atol=0.02)),
    ("Call at a strike of 160, atol = 0.06", HARD, run(FAR_OUT, black_scholes(160)[0], atol=0.06)),
    ("Tau-leaping, from far too coarse, atol = 0.5", HARD, run(Multilevel(deaths), 200 * exp(-4), atol=0.5)),
    ("Euler's scheme, unstable at first, atol = 0.01", HARD, run(Multilevel(stiff), STIFF_MEAN, atol=0.01)),
]
PROBLEMS = [Problem(*one, repeats=400) for one in _PROBLEMS]
