"""Models on which the ways of sampling are measured, each written as a user would."""

import math

import numba
import numpy as np
import simpy
from scipy.signal import fftconvolve
from scipy.stats import lognorm, norm

SPOT, STRIKE, RATE, VOLATILITY = 100.0, 100.0, 0.05, 0.5
DISCOUNT = math.exp(-RATE)


@numba.njit
def _average_price(rng, dates):
    step = 1.0 / dates
    log_price = total = 0.0
    for _ in range(dates):
        log_price += rng.normal((RATE - VOLATILITY**2 / 2) * step, VOLATILITY * step**0.5)
        total += math.exp(log_price)
    return SPOT * total / dates


@numba.njit
def asian(rng, dates=12):
    """The scalar twin of jobs/asian.py."""
    return DISCOUNT * max(_average_price(rng, dates) - STRIKE, 0.0)


@numba.njit
def digital(rng, dates=12):
    return DISCOUNT * (_average_price(rng, dates) > STRIKE)


def basket(rng, size, stocks=10):
    prices = rng.lognormal(math.log(SPOT) + RATE - VOLATILITY**2 / 2, VOLATILITY, (size, stocks))
    return DISCOUNT * np.maximum(prices.mean(axis=1) - STRIKE, 0.0)


@numba.njit
def mean_wait(rng, customers=20, load=0.8):
    """Of an M/M/1 queue that starts empty."""
    wait = total = 0.0
    for _ in range(customers):
        total += wait
        wait = max(wait + rng.exponential(load) - rng.exponential(1.0), 0.0)
    return total / customers


def exact_mean_wait(customers=20, load=0.8):
    """By the chain of the number that each customer finds there."""
    found, total, leaves = np.eye(customers + 1)[0], 0.0, 1 / (1 + load)
    for _ in range(customers):
        total += load * found @ np.arange(customers + 1)
        present, found = np.roll(found, 1), np.zeros(customers + 1)
        for count, chance in enumerate(present):
            gone = np.arange(count)
            found[count - gone] += chance * leaves**gone * (1 - leaves)
            found[0] += chance * leaves**count
    return total / customers


def clinic(rng, patients=30, nurses=2):
    """In SimPy, with a stream for the arrivals and one for the treatments."""
    arrivals, treatments = rng.spawn(2)
    env, waits = simpy.Environment(), []
    staff = simpy.Resource(env, nurses)

    def visit(minutes):
        came = env.now
        with staff.request() as turn:
            yield turn
            waits.append(env.now - came)
            yield env.timeout(minutes)

    def door():
        for _ in range(patients):
            env.process(visit(treatments.triangular(4, 8, 15)))
            yield env.timeout(arrivals.exponential(5.0))

    env.process(door())
    env.run()
    return sum(waits) / patients


@numba.njit
def total_claims(rng, claims=3.0):
    """A random number of draws: lognormal claims at Poisson times in one year."""
    total, now = 0.0, rng.exponential(1 / claims)
    while now < 1:
        total += rng.lognormal(0.0, 0.5)
        now += rng.exponential(1 / claims)
    return total


def exact_asian(dates=12):
    """The call and the digital, by quadrature. In the returns, the prices sum to R1 (1 + R2 (1 + ...))."""
    drift, spread = (RATE - VOLATILITY**2 / 2) / dates, VOLATILITY / dates**0.5
    grid, width = np.linspace(-3, 9, 2001, retstep=True)  # of the log of such a product
    rest, density = np.log1p(np.exp(grid)), norm.pdf(grid, drift, spread)
    step = norm.pdf(grid[:, None], rest + drift, spread) * width
    for _ in range(dates - 2):
        density = step @ density
    centre = rest + drift + math.log(SPOT / dates)  # of the average's log, given all but the first return
    above = (centre - math.log(STRIKE)) / spread
    call = np.exp(centre + spread**2 / 2) * norm.cdf(above + spread) - STRIKE * norm.cdf(above)
    return DISCOUNT * width * density @ call, DISCOUNT * width * density @ norm.cdf(above)


def exact_basket(stocks=10):
    """By convolution for the put, and then by parity."""
    totals, width = np.linspace(0, stocks * STRIKE, 200_001, retstep=True)
    density = one = lognorm.pdf(totals, VOLATILITY, scale=SPOT * math.exp(RATE - VOLATILITY**2 / 2))
    for _ in range(stocks - 1):
        density = fftconvolve(density, one)[: len(totals)] * width
    return DISCOUNT * (width * density @ (STRIKE - totals / stocks) - STRIKE) + SPOT
