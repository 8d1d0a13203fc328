"""Simpson and Gauss rules: their points and weights, and their error as judged from the values."""

from functools import lru_cache, reduce
from math import comb, isfinite
from typing import NamedTuple

import numpy as np

from distsim.errors import InputError
from distsim.sampling.distributions import InputDistribution, is_discrete, quantile
from distsim.stats import Array

MOST_GAUSS_DIMENSIONS = 4  # beyond that, a grid has too few nodes along each axis
_MOST_NODES = {False: 1024, True: 20}  # further out than 20 Hermite nodes, a probability rounds to 1
_MOST_MASS_MISSED = 0.01  # by Simpson's rule on the density itself
_INSIDE = 1e-12  # of the range: at the very ends a density may be infinite
_SIMPSON_ERROR = 180  # the rule is off by the mean fourth difference over this
_OVERLAP = 2.31  # the sum of the squared correlations of third differences: so many make a degree of freedom


class Error(NamedTuple):
    residuals: Array  # (rows, k): each has about the variance of the weighted sum
    df: float
    bias: Array


def check(rule: str, outer: InputDistribution) -> None:
    cure = 'Use rule="sobol".'
    if outer.rows:
        raise InputError(f'rule={rule!r} needs distributions, not a table of draws. Use rule="auto".')
    if discrete := [name for name, prior in outer.marginals.items() if is_discrete(prior)]:
        raise InputError(f"rule={rule!r} needs continuous inputs, and {discrete[0]!r} is discrete. {cure}")
    if outer.dimension > (most := 1 if rule == "simpson" else MOST_GAUSS_DIMENSIONS):
        raise InputError(
            f"rule={rule!r} works in at most {most} dimension(s), and outer has {outer.dimension}. {cure}"
        )
    if rule == "simpson":
        with np.errstate(all="ignore"):
            ends = outer.at(np.array([[0.0], [1.0]]))
        if endless := [name for name, values in ends.items() if not np.isfinite(values).all()]:
            raise InputError(
                f"Simpson's rule needs a bounded prior, and {endless[0]!r} is unbounded: its end points "
                'would be infinite. Use rule="sobol" or "gauss".'
            )


def _unbounded(outer: InputDistribution) -> list[bool]:
    if outer.marginals:
        return [not all(map(isfinite, prior.support())) for prior in outer.marginals.values()]
    with np.errstate(all="ignore"):
        corners = outer.at(np.tile([[0.0], [1.0]], outer.dimension))
    return [not all(np.isfinite(values).all() for values in corners.values())] * outer.dimension


def most_nodes(outer: InputDistribution) -> int:
    """Of a Gauss rule, along each axis."""
    return _MOST_NODES[any(_unbounded(outer))]


def nodes_for(points: int, dimension: int) -> int:
    return int(points ** (1 / dimension) + 1e-9)


@lru_cache(maxsize=16)
def _gauss(count: int, unbounded: bool) -> tuple[Array, Array]:
    """Probabilities at the nodes, and in row k the weights for the k-th orthonormal polynomial."""
    from scipy.linalg import eigh_tridiagonal
    from scipy.special import ndtr

    k = np.arange(1.0, count)
    nodes, vectors = eigh_tridiagonal(
        np.zeros(count), np.sqrt(k) if unbounded else k / np.sqrt(4 * k * k - 1)
    )
    return ndtr(nodes) if unbounded else (nodes + 1) / 2, vectors * vectors[0]


def design(rule: str, outer: InputDistribution, points: int) -> tuple[dict[str, Array], Array]:
    """The inputs at each point, and weights that add up to 1."""
    if rule == "gauss":
        axes = [_gauss(nodes_for(points, outer.dimension), unbounded) for unbounded in _unbounded(outer)]
        grid = np.stack(np.meshgrid(*(axis[0] for axis in axes), indexing="ij"), axis=-1)
        weights = reduce(np.multiply.outer, (axis[1][0] for axis in axes)).ravel()
        return outer.at(grid.reshape(points, -1)), weights / weights.sum()
    weights, steps = _simpson(points), np.linspace(0, 1, points)
    if outer.marginals:
        ((name, prior),) = outer.marginals.items()
        low, high = quantile(prior)(np.array([0.0, 1.0]))
        z = np.linspace(low, high, points)
        with np.errstate(all="ignore"):
            density = np.asarray(
                prior.pdf(np.clip(z, low + _INSIDE * (high - low), high - _INSIDE * (high - low)))
            )
        # Equal steps in z, unless they miss part of the density: then equal steps in probability.
        if abs((weights * density).sum() * (high - low) - 1) < _MOST_MASS_MISSED:
            return {name: z}, weights * density / (weights * density).sum()
    return outer.at(steps[:, None]), weights


def _simpson(points: int) -> Array:
    weights = np.where(np.arange(points) % 2, 4.0, 2.0)
    weights[[0, -1]] = 1.0
    return np.asarray(weights / weights.sum())


def error(rule: str, outer: InputDistribution, weights: Array, centred: Array) -> Error:
    """``centred`` has the values at the points, less their weighted mean."""
    return _simpson_error(weights, centred) if rule == "simpson" else _gauss_error(outer, centred)


def _simpson_error(weights: Array, centred: Array) -> Error:
    """Third differences lose a smooth curve and keep the noise. The rule's own error is in the fourth."""
    rows, points = centred.shape
    plain = _simpson(points)
    values, order = centred * (weights / plain), min(3, points - 1)
    scale = np.sqrt((plain**2).sum() / comb(2 * order, order))  # differencing multiplies the noise by that
    bias = np.diff(values, 4).mean(axis=1) / _SIMPSON_ERROR if points > 4 else np.zeros(rows)
    return Error(np.diff(values, order) * scale, max((points - order) / _OVERLAP, 1.0), bias)


def _gauss_error(outer: InputDistribution, centred: Array) -> Error:
    """The coefficients of the highest polynomials hold the noise, and whatever the rule fails to resolve."""
    rows, points = centred.shape
    count = nodes_for(points, outer.dimension)
    coefficients = centred.reshape(rows, *[count] * outer.dimension)
    noise, degree = np.ones(()), np.zeros((), dtype=int)
    for unbounded in _unbounded(outer):
        rules = _gauss(count, unbounded)[1]
        coefficients = np.einsum("ai...,ki->a...k", coefficients, rules)
        noise, degree = (
            np.multiply.outer(noise, (rules**2).sum(axis=1)),
            np.add.outer(degree, np.arange(count)),
        )
    top = (degree >= (count * outer.dimension + 1) // 2).ravel()
    residuals = (coefficients * np.sqrt(noise.flat[0] / noise)).reshape(rows, -1)[:, top]
    return Error(residuals, max(top.sum() / 2, 1.0), np.zeros(rows))
