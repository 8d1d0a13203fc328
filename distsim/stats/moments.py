"""Central moments and co-moments up to the fourth, merged pairwise.

Data is laid out one output a row. No BLAS routine touches it, since their
results can depend on the number of threads.
"""

from functools import lru_cache
from itertools import combinations_with_replacement
from math import factorial, prod
from typing import NamedTuple

import numpy as np

from distsim.stats import Array

Group = tuple[int, ...]

# Products up to the fourth order among more outputs than this cost more than most models do.
_LARGEST_FULL_GROUP = 6
_SUBSETS = np.array([[bool(s >> j & 1) for j in range(4)] for s in range(16)])


class Moments(NamedTuple):
    n: int
    mean: Array
    sums: Array  # for each product of the basis, its sum over the centred data
    low: Array
    high: Array
    total: Array  # exact for whole numbers, which n * mean is not


class Shape(NamedTuple):
    """One linear combination of the outputs."""

    variance: float
    skewness: float
    kurtosis: float


class Basis:
    """Which products of outputs are tracked: each output's powers, and all products inside a group."""

    def __init__(self, width: int, groups: tuple[Group, ...], covaried: Group) -> None:
        self.width = width
        self._full = [set(group) for group in groups if len(group) <= _LARGEST_FULL_GROUP]
        products: set[Group] = {(), *combinations_with_replacement(sorted(covaried), 2)}
        for group in (*groups, *((j,) for j in range(width))):
            for order in range(1, 5 if len(group) <= _LARGEST_FULL_GROUP else 3):
                products.update(combinations_with_replacement(sorted(group), order))
        # Sorted, each product directly follows the products that it extends.
        self._products = sorted(products)
        place = {product: i for i, product in enumerate(self._products)}
        padded = [product + (width,) * (4 - len(product)) for product in self._products]
        self._factors = np.array(padded)
        self._order = np.array([len(product) for product in self._products])
        self._ways = np.array(
            [factorial(len(p)) / prod(factorial(p.count(j)) for j in set(p)) for p in self._products]
        )
        self._parts = np.array(
            [
                [place[tuple(j for j, kept in zip(row, subset, strict=True) if kept and j < width)]
                 for subset in _SUBSETS.tolist()]
                for row in padded
            ]
        )  # fmt: skip
        self._powers = np.array([[place[(j,) * k] for k in (2, 3, 4)] for j in range(width)])
        self._second = np.flatnonzero(self._order == 2)

    def reduce(self, data: Array) -> Moments:
        n = data.shape[1]
        sums = np.zeros(len(self._products))
        if n == 0:
            zero = np.zeros(self.width)
            return Moments(0, zero, sums, zero + np.inf, zero - np.inf, zero)
        with np.errstate(over="ignore", invalid="ignore", under="ignore"):
            total, low, high = data.sum(axis=1), data.min(axis=1), data.max(axis=1)
            mean = np.where(low == high, low, total / n)
            centred = data - mean[:, None]
            running = np.empty((3, n))
            sums[0] = n
            for i, product in enumerate(self._products[1:], start=1):
                term = centred[product[-1]]
                if (order := len(product)) > 1:
                    head = centred[product[0]] if order == 2 else running[order - 3]
                    term = np.multiply(head, term, out=running[order - 2])
                sums[i] = term.sum()
        return Moments(n, mean, sums, low, high, total)

    def merge(self, a: Moments, b: Moments) -> Moments:
        if a.n == 0 or b.n == 0:
            return a if a.n else b
        n = a.n + b.n
        with np.errstate(over="ignore", invalid="ignore", under="ignore"):
            mean = a.mean + (b.mean - a.mean) * (b.n / n)
            sums = self._about(a, mean) + self._about(b, mean)
        low, high = np.minimum(a.low, b.low), np.maximum(a.high, b.high)
        return Moments(n, mean, sums, low, high, a.total + b.total)

    def _about(self, moments: Moments, centre: Array) -> Array:
        """The sums about another centre, by the binomial theorem."""
        shift = np.append(moments.mean - centre, 0.0)[self._factors]
        weights = np.where(_SUBSETS, 1.0, shift[:, None, :]).prod(axis=2)
        terms = np.where(weights == 0, 0.0, moments.sums[self._parts] * weights)
        return np.asarray(terms.sum(axis=1))

    def covariance(self, moments: Moments) -> Array:
        """The sample covariance matrix, with zero for each pair that is not tracked."""
        matrix = np.zeros((self.width, self.width))
        i, j = self._factors[self._second, :2].T
        matrix[i, j] = matrix[j, i] = moments.sums[self._second] / max(moments.n - 1, 1)
        return matrix

    def marginal(self, moments: Moments, output: int) -> Shape:
        return _shape(moments.n, *moments.sums[self._powers[output]].tolist())

    def combination(self, moments: Moments, weights: Array) -> Shape:
        """The shape of ``weights @ outputs``. The outputs with weight must lie inside one group."""
        with np.errstate(over="ignore", invalid="ignore", under="ignore"):
            factors = np.append(weights, 1.0)[self._factors].prod(axis=1) * self._ways
            terms = np.where(factors == 0, 0.0, factors * moments.sums)
        second, third, fourth = np.bincount(self._order, terms)[2:].tolist()
        if second <= 1e-14 * np.abs(terms[self._second]).sum():
            return Shape(0.0, 0.0, 3.0)  # all that is left is rounding
        used = set(np.flatnonzero(weights).tolist())
        if len(used) == 1 or any(used <= group for group in self._full):
            return _shape(moments.n, second, third, fourth)
        heaviest = max(self.marginal(moments, j).kurtosis for j in used)
        return Shape(second / max(moments.n - 1, 1), 0.0, heaviest)


def _shape(n: int, second: float, third: float, fourth: float) -> Shape:
    variance = second / max(n - 1, 1)
    if not 1e-150 < second < 1e150:
        return Shape(variance, 0.0, 3.0)  # the higher sums have left the range of a float
    return Shape(variance, third * n**0.5 / second**1.5, fourth * n / second**2)


@lru_cache(maxsize=64)
def basis(width: int, groups: tuple[Group, ...] = (), covaried: Group = ()) -> Basis:
    """``groups`` get all their co-moments; the outputs in ``covaried`` get their covariances."""
    return Basis(width, groups, covaried)


def shape_of(values: Array) -> Shape:
    one = basis(1)
    return one.marginal(one.reduce(values[None, :]), 0)
