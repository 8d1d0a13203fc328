"""How often Multilevel's nominal 95% intervals cover, with the defaults, and what they cost.

Usage: python -m benchmarks.multilevel
"""

from math import exp, log, sqrt

import european
import numba
from scipy.stats import norm

import distsim
from distsim import Multilevel

REPEATS = 300
CALL, DIGITAL, LOOKBACK = range(3)
RATE, VOLATILITY = 0.05, 0.2
PUBLISHED = 3.356e6 * 0.01**2  # cost x MSE of R's mlmc package, on the first case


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
CASES = [
    ("European call, Milstein", Multilevel(european.call), PRICE, {"atol": 0.02}),
    ("The same", Multilevel(european.call), PRICE, {"budget": 1e4}),
    ("European call, Euler", Multilevel(euler), PRICE, {"atol": 0.1}),
    (
        "The same on 4 ** level steps",
        Multilevel(euler, "4**level", params={"refinement": 4}),
        PRICE,
        {"atol": 0.1},
    ),
    ("Digital, Euler", Multilevel(euler, params={"payoff": DIGITAL}), DIGITAL_PRICE, {"atol": 0.01}),
    ("Lookback, Euler", Multilevel(euler, params={"payoff": LOOKBACK}), lookback(), {"atol": 0.4}),
    ("A bias that changes sign", Multilevel(two_terms), 1.0, {"atol": 0.03}),
    ("Call at a strike of 160, Milstein", FAR_OUT, black_scholes(160)[0], {"rtol": 0.1}),
    ("The same", FAR_OUT, black_scholes(160)[0], {"atol": 0.06}),
]

if __name__ == "__main__":
    print(f"{REPEATS} repeats: coverage, warned, mean cost, cost x MSE (published: {PUBLISHED:.0f})")
    for name, experiment, truth, options in CASES:
        study = distsim.study(experiment, repeats=REPEATS, truth=truth, seed=1, **options)
        row = study.table().to_pylist()[0] | study.details["cells"][0]
        cost, shares = row["mean_cost"], f"{row['coverage']:7.1%}{row['warned']:7.1%}"
        print(f"{name:36}{options!s:20}{shares}{cost:10.3g}{cost * row['risk']:10.3g}", flush=True)
