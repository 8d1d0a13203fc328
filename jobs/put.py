"""The loss on a long European put over one week: the inner run reprices it by simulation."""

from math import exp, sqrt

import numba


@numba.njit(cache=True)
def loss(rng, t, shock, spot=100.0, strike=95.0, volatility=0.2, rate=0.03, drift=0.08, price=1.66912):
    """``shock`` is the standard normal that moves the stock up to the horizon."""
    horizon = 1 / 52
    left = 0.25 - horizon
    stock = spot * exp((drift - volatility**2 / 2) * horizon + volatility * sqrt(horizon) * shock)
    trend, spread, payoffs = (rate - volatility**2 / 2) * left, volatility * sqrt(left), 0.0
    for _ in range(t):
        payoffs += max(strike - stock * exp(trend + spread * rng.standard_normal()), 0.0)
    return price - exp(-rate * left) * payoffs / t
