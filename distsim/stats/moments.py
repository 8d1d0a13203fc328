"""Central moments and co-moments up to the fourth, merged pairwise.

Data is laid out one output a row. No BLAS routine touches it, since their
results can depend on the number of threads.

An output may be undefined in some rows. Its mean is then over the others, and its variances are those of its
influence on that mean: over ``n``, as for any output, they are the variances of the means.
"""

from collections.abc import Callable, Sequence
from functools import lru_cache
from math import factorial, inf, prod
from typing import NamedTuple

import numpy as np

from distsim.stats import Array
from distsim.stats.products import HIGHEST_ORDER, LARGEST_FULL_GROUP, Group, Products, up_to_highest

UNDEFINED = inf  # in a row. NaN marks a failed call, and no output that counts is infinite.

_VALUES_IN_CACHE = 2**15  # of a block of lone outputs, whose powers then stay in the processor's cache
_SMALLEST_SUM, _LARGEST_SUM = 1e-150, 1e150  # of squares; beyond these, fourth powers are not floats


class Compiled(NamedTuple):
    """Faster routines with the same bits. They take Numba, which is too slow to import for them alone."""

    product_sums: Callable[[Array, Array, Array], Array]  # from rows, their centres and `Products.factors`
    about: Callable[..., Array]  # from a new centre, a mean, the sums about it, the factors and the parts


_compiled: Compiled | None = None


def use(routines: Compiled) -> None:
    global _compiled
    _compiled = routines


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


class Shapes(NamedTuple):
    """Of every output."""

    variance: Array
    skewness: Array
    kurtosis: Array


class _Terms(NamedTuple):
    """The multinomial expansion of the powers of a weighted sum of some outputs."""

    places: Array
    factors: Array  # as positions among those outputs, padded with the position after them
    ways: Array
    orders: Array
    is_whole: bool  # whether every product up to the fourth order is tracked


class Basis:
    """The sums that are tracked, and all that can be done with them."""

    def __init__(self, width: int, groups: tuple[Group, ...], covaried: Group, undefined: Group) -> None:
        self.width, self._undefined = width, list(undefined)
        self._products = Products(width, groups, covaried, undefined)
        self._terms: dict[Group, _Terms] = {}

    def reduce(self, data: Array) -> Moments:
        n = data.shape[1]
        sums = np.zeros(self._products.size)
        if n == 0:
            zero = np.zeros(self.width)
            return Moments(0, zero, sums, zero + np.inf, zero - np.inf, zero)
        with np.errstate(over="ignore", invalid="ignore", under="ignore"):
            low, defined, counts = np.minimum.reduce(data, axis=1), None, n
            if self._undefined:
                defined = data != UNDEFINED
                high, data = np.where(defined, data, -np.inf).max(axis=1), np.where(defined, data, 0.0)
                sums[self._products.powers[:, 0]] = defined.sum(axis=1)
                counts = np.maximum(defined.sum(axis=1), 1)
            else:
                high = np.maximum.reduce(data, axis=1)
            total = np.add.reduce(data, axis=1)
            mean = np.where(low == high, low, total / counts)
            sums[0] = n
            if _compiled and defined is None:
                sums[1:] = _compiled.product_sums(
                    np.ascontiguousarray(data), mean, self._products.factors[1:]
                )
            else:
                self._sum_linked(sums, data, mean, defined)
                self._sum_lone(sums, data, mean, defined)
        return Moments(n, mean, sums, low, high, total)

    def _sum_linked(self, sums: Array, data: Array, mean: Array, defined: Array | None) -> None:
        linked, place = self._products.linked[1:], self._products.place
        if not linked:
            return
        centred = data - mean[:, None]
        factors = centred if defined is None else np.concatenate([centred * defined, defined])
        running = np.empty((HIGHEST_ORDER - 1, data.shape[1]))
        for product in linked:
            term = factors[product[-1]]
            if (order := len(product)) > 1:
                head = factors[product[0]] if order == 2 else running[order - 3]
                term = np.multiply(head, term, out=running[order - 2])
            sums[place[product]] = np.add.reduce(term)

    def _sum_lone(self, sums: Array, data: Array, mean: Array, defined: Array | None) -> None:
        lone, step = self._products.lone, max(_VALUES_IN_CACHE // data.shape[1], 1)
        for start in range(0, len(lone), step):
            block = lone[start : start + step]
            are_adjacent = block[-1] - block[0] < len(block)
            own = slice(block[0], block[-1] + 1) if are_adjacent else block  # a slice saves a copy
            centred = np.subtract(data[own], mean[own, None], order="C")
            if defined is not None:
                centred *= defined[own]
            first, *higher = self._products.powers[own, 1:].T
            sums[first], power = np.add.reduce(centred, axis=1), centred * centred
            for order, places in enumerate(higher):
                if order:
                    power *= centred
                sums[places] = np.add.reduce(power, axis=1)

    def merge(self, a: Moments, b: Moments) -> Moments:
        if a.n == 0 or b.n == 0:
            return a if a.n else b
        n = a.n + b.n
        share = self.counts(b) / np.maximum(self.counts(a) + self.counts(b), 1)
        with np.errstate(over="ignore", invalid="ignore", under="ignore"):
            mean = a.mean + (b.mean - a.mean) * share
            sums = self._about(mean, a, b)
        low, high = np.minimum(a.low, b.low), np.maximum(a.high, b.high)
        return Moments(n, mean, sums, low, high, a.total + b.total)

    def _about(self, centre: Array, a: Moments, b: Moments) -> Array:
        """The sums of both about another centre, by the binomial theorem."""
        if _compiled:
            tables = self._products.factors, self._products.parts
            of_a, of_b = (_compiled.about(centre, one.mean, one.sums, *tables) for one in (a, b))
            return np.asarray(of_a + of_b)
        shifts = np.zeros((2, self.width + 1))
        shifts[0, :-1], shifts[1, :-1] = a.mean - centre, b.mean - centre
        by_factor = shifts.take(self._products.factors.T, axis=1)
        weights = np.ones((2**HIGHEST_ORDER, 2, self._products.size))  # by subset of the factors, and side
        for k in range(HIGHEST_ORDER):
            weights.reshape(-1, 2, 2**k, *weights.shape[1:])[:, 0] *= by_factor[:, k]  # where it is left out
        weights = weights.transpose(1, 2, 0)
        terms = np.array([a.sums, b.sums]).take(self._products.parts, axis=1)
        terms *= weights
        terms[weights == 0] = 0.0
        of_a, of_b = np.add.reduce(terms, axis=2)
        return np.asarray(of_a + of_b)

    def counts(self, moments: Moments) -> Array:
        """For each output, the rows in which it is defined."""
        return np.asarray(moments.sums[self._products.powers[:, 0]])

    def _influence(self, moments: Moments, outputs: Sequence[int] | slice) -> Array:
        """Each output's factor from its deviations to its influence. It is 1 if it was always defined."""
        own = moments.sums[self._products.powers[outputs, 0]]
        return np.asarray(np.sqrt(max(moments.n * (moments.n - 1.0), 1) / np.maximum(own * (own - 1), 1)))

    def covariance(
        self, moments: Moments, rows: Sequence[int] | None = None, columns: Sequence[int] | None = None
    ) -> Array:
        """The sample covariances among ``rows``, or with ``columns``. A pair that is not tracked gets 0."""
        rows = range(self.width) if rows is None else rows
        columns = rows if columns is None else columns
        find = self._products.find
        places = np.array([[find((i, j) if i < j else (j, i)) or 0 for j in columns] for i in rows], int)
        matrix = np.where(places, moments.sums[places], 0.0) / max(moments.n - 1, 1)
        if self._undefined:
            matrix *= np.outer(self._influence(moments, rows), self._influence(moments, columns))
        return np.asarray(matrix)

    def marginal(self, moments: Moments, output: int) -> Shape:
        shape = _shape(moments.n, *moments.sums.take(self._products.powers[output, 2:]).tolist())
        if not self._undefined:
            return shape
        return shape._replace(variance=shape.variance * self._influence(moments, [output]).item() ** 2)

    def marginals(self, moments: Moments) -> Shapes:
        """As ``marginal`` gives them, but in a small part of the time for many outputs."""
        n, (second, third, fourth) = moments.n, moments.sums[self._products.powers[:, 2:].T]
        variance = second / max(n - 1, 1) * self._influence(moments, slice(None)) ** 2
        in_range = (second > _SMALLEST_SUM) & (second < _LARGEST_SUM)
        usable = np.where(in_range, second, 1.0).tolist()  # NumPy's powers may differ in the last bit
        with np.errstate(over="ignore", invalid="ignore"):
            skewness = np.where(in_range, third * n**0.5 / [x**1.5 for x in usable], 0.0)
            return Shapes(variance, skewness, np.where(in_range, fourth * n / [x**2 for x in usable], 3.0))

    def combination(self, moments: Moments, weights: Array, outputs: Sequence[int] | None = None) -> Shape:
        """The shape of a weighted sum of ``outputs``, which are in increasing order, and by default all.

        Those with weight must lie inside one group.
        """
        has_weight = np.flatnonzero(weights).tolist()
        used = tuple(has_weight if outputs is None else (outputs[k] for k in has_weight))
        if not used:
            return Shape(0.0, 0.0, 3.0)
        weights = weights[has_weight] * self._influence(moments, list(used))
        expansion = self._terms.get(used) or self._terms.setdefault(used, self._expansion(used))
        with np.errstate(over="ignore", invalid="ignore", under="ignore"):
            factors = np.append(weights, 1.0)[expansion.factors].prod(axis=1) * expansion.ways
            terms = np.where(factors == 0, 0.0, factors * moments.sums[expansion.places])
        second, third, fourth = np.bincount(expansion.orders, terms, HIGHEST_ORDER + 1)[2:].tolist()
        if second <= 1e-14 * np.abs(terms[expansion.orders == 2]).sum():
            return Shape(0.0, 0.0, 3.0)  # all that is left is rounding
        if expansion.is_whole:
            return _shape(moments.n, second, third, fourth)
        heaviest = max(self.marginal(moments, j).kurtosis for j in used)
        return Shape(second / max(moments.n - 1, 1), 0.0, heaviest)

    def _expansion(self, used: Group) -> _Terms:
        wanted = sorted(up_to_highest(range(len(used))))
        places = [self._products.find(tuple(used[k] for k in product)) for product in wanted]
        tracked = [product for product, place in zip(wanted, places, strict=True) if place]
        return _Terms(
            places=np.array([place for place in places if place]),
            factors=np.array([p + (len(used),) * (HIGHEST_ORDER - len(p)) for p in tracked]),
            ways=np.array([factorial(len(p)) / prod(factorial(p.count(k)) for k in set(p)) for p in tracked]),
            orders=np.array([len(product) for product in tracked]),
            is_whole=len(used) <= LARGEST_FULL_GROUP and all(places),
        )


def _shape(n: int, second: float, third: float, fourth: float) -> Shape:
    variance = second / max(n - 1, 1)
    if not _SMALLEST_SUM < second < _LARGEST_SUM:
        return Shape(variance, 0.0, 3.0)
    return Shape(variance, third * n**0.5 / second**1.5, fourth * n / second**2)


@lru_cache(maxsize=64)
def basis(width: int, groups: tuple[Group, ...] = (), covaried: Group = (), undefined: Group = ()) -> Basis:
    """``groups`` get all their co-moments; the outputs in ``covaried`` get their covariances."""
    return Basis(width, groups, covaried, undefined)


def shapes_of(rows: Array) -> list[Shape]:
    """Of each row's values."""
    whole = basis(len(rows))
    return list(map(Shape, *(one.tolist() for one in whole.marginals(whole.reduce(rows)))))


def shape_of(values: Array) -> Shape:
    return shapes_of(values[None, :])[0]
