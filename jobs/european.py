"""A European call under geometric Brownian motion, by Milstein's scheme on 2 ** level steps."""

from math import exp, sqrt

import numba


@numba.njit(cache=True)
def advanced(price, shock, step, rate, volatility):
    """``shock`` is the Brownian increment over the step."""
    return price * (1 + rate * step + volatility * shock + volatility**2 / 2 * (shock**2 - step))


@numba.njit(cache=True)
def call(rng, level, spot=100.0, strike=100.0, rate=0.05, volatility=0.2, years=1.0):
    """Each coarse step takes the sum of two fine increments, so the two paths stay close."""
    steps = 2**level
    step, fine, coarse, pending = years / steps, spot, spot, 0.0
    for k in range(steps):
        shock = sqrt(step) * rng.standard_normal()
        fine, pending = advanced(fine, shock, step, rate, volatility), pending + shock
        if k % 2:
            coarse, pending = advanced(coarse, pending, 2 * step, rate, volatility), 0.0
    discount = exp(-rate * years)
    return discount * max(fine - strike, 0.0), discount * max(coarse - strike, 0.0)
