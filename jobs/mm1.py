"""Waits in an M/M/1 queue with service rate 1, by Lindley's recursion, compiled.

In the long run their mean is rho / (1 - rho), and their variance rho (2 - rho) / (1 - rho)**2.
"""

import numba
import numpy as np


@numba.njit(cache=True)
def mean_wait(rng, rho=0.9, customers=1000):
    """Of the first customers, starting from an empty queue."""
    wait = total = 0.0
    for _ in range(customers):
        total += wait
        wait = max(wait + rng.exponential() - rng.exponential(1 / rho), 0.0)
    return total / customers


@numba.njit(cache=True)
def cycle(rng, rho=0.9):
    """One busy period: the sums of its waits and of their squares, and its customers."""
    wait = total = squares = customers = 0.0
    while True:
        total, squares, customers = total + wait, squares + wait * wait, customers + 1
        wait += rng.exponential() - rng.exponential(1 / rho)
        if wait <= 0:
            return total, squares, customers


@numba.njit(cache=True)
def waits(rng, wait, n, rho=0.9):
    """The next n waits, and the one after them."""
    values = np.empty(n)
    for i in range(n):
        values[i] = wait
        wait = max(wait + rng.exponential() - rng.exponential(1 / rho), 0.0)
    return values, wait
