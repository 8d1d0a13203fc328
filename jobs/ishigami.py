"""Ishigami and Homma's test function for sensitivity analysis, with noise."""

import math

import numba


@numba.njit(cache=True)
def response(rng, x1, x2, x3, sd=3.0):
    return math.sin(x1) + 7 * math.sin(x2) ** 2 + 0.1 * x3**4 * math.sin(x1) + rng.normal(0.0, sd)
