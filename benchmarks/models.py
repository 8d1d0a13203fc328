"""The compiled and vectorized models that the speed of a replication is measured on."""

import math

import numba
import numpy as np


@numba.njit
def dart(rng):
    x, y = rng.random(), rng.random()
    return x * x + y * y < 1.0


@numba.njit
def european(rng, spot=100.0, strike=100.0, rate=0.05, volatility=0.2):
    price = spot * math.exp(rate - volatility**2 / 2 + volatility * rng.standard_normal())
    return math.exp(-rate) * max(price - strike, 0.0)


@numba.njit
def asian(rng, dates=64, spot=100.0, strike=100.0, rate=0.05, volatility=0.2):
    drift, step = (rate - volatility**2 / 2) / dates, volatility / math.sqrt(dates)
    price, total = spot, 0.0
    for _ in range(dates):
        price *= math.exp(drift + step * rng.standard_normal())
        total += price
    return math.exp(-rate) * max(total / dates - strike, 0.0)


def europeans(rng, size, spot=100.0, strike=100.0, rate=0.05, volatility=0.2):
    prices = spot * np.exp(rate - volatility**2 / 2 + volatility * rng.standard_normal(size))
    return math.exp(-rate) * np.maximum(prices - strike, 0.0)
