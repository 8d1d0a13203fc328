"""Summarise rows by their central moments and co-moments up to the fourth order, and merge such summaries.

A row is the outputs of one sampling unit, and data has the shape (outputs, rows). A summary holds the sums,
over the rows, of products of the centred outputs; ``products.py`` says which. An output is *linked* if it has
a co-moment with another, and is otherwise *unlinked*.

Two summaries are merged by the pairwise update, which moves each one's sums to the common mean by the
binomial theorem and then adds them. For one output whose sums of k-th powers about its mean m are S_k, the
sum of p-th powers about c is

    sum over k from 0 to p of binomial(p, k) * (m - c) ** (p - k) * S_k.

BLAS is avoided, since its results can depend on the number of threads.

An output may be undefined in some rows. Its mean is then over the other rows, and its variance and
covariances are those of that mean's influence function. So for every output alike, the variance of the mean
is the variance given here divided by the number of all the rows.
"""

from collections.abc import Callable, Sequence
from functools import lru_cache
from math import factorial, inf, prod
from typing import NamedTuple

import numpy as np

from distsim.stats import Array, products
from distsim.stats.products import HIGHEST_ORDER, OutputIndices, Product, ProductTable

# This marks an undefined output in a row. NaN marks a failed call, and no valid value is infinite.
UNDEFINED = inf

_VALUES_PER_BLOCK = 2**15  # of unlinked outputs summed at once, so that their powers stay in the CPU's cache
# With a sum of squares outside this range, the fourth powers underflow or overflow.
_MIN_SQUARES, _MAX_SQUARES = 1e-150, 1e150
_CANCELLATION = 1e-14  # a sum below this share of the size of its terms is only rounding error


class CompiledMomentRoutines(NamedTuple):
    """Faster versions of two routines, which give the same bits.

    They need Numba, which is too slow to import for them alone, so they are used only once it is loaded.
    """

    # From the data, its means and `ProductTable.factors`, to the sums of the products.
    product_sums: Callable[[Array, Array, Array], Array]
    # From a new centre, a mean, the sums about it, and the table's `factors` and `subproducts`, to the sums
    # about the new centre.
    recentred_sums: Callable[[Array, Array, Array, Array, Array], Array]


_compiled: CompiledMomentRoutines | None = None


def use_compiled(routines: CompiledMomentRoutines) -> None:
    """Use these compiled routines from now on, in this process."""
    global _compiled
    _compiled = routines


class Moments(NamedTuple):
    """A mergeable summary of n rows. Each array but ``sums`` has an entry for each output."""

    n: int
    mean: Array
    sums: Array  # for each product that the basis tracks, its sum over the centred rows
    low: Array  # the least value
    high: Array  # the greatest value
    total: Array  # the plain sum, which is exact for whole numbers, as n * mean is not


class DistributionShape(NamedTuple):
    """The variance, skewness and kurtosis of one variable. The kurtosis of a normal variable is 3."""

    variance: float
    skewness: float
    kurtosis: float


class DistributionShapes(NamedTuple):
    """The variance, skewness and kurtosis of several variables, with an entry for each."""

    variance: Array
    skewness: Array
    kurtosis: Array


_CONSTANT_SHAPE = DistributionShape(0.0, 0.0, 3.0)  # a constant gets a normal's skewness and kurtosis


class _MultinomialTerms(NamedTuple):
    """The terms of the multinomial expansions of the first four powers of a weighted sum of some outputs."""

    positions: Array  # of each term's product, in `Moments.sums`
    factors: Array  # (terms, 4): as indices among those outputs, padded with the index after the last
    coefficients: Array  # the multinomial coefficient of each term
    orders: Array  # the power to which each term belongs
    is_complete: bool  # whether every product up to the fourth order is tracked


class MomentBasis:
    """A choice of which products to sum, with the operations on the ``Moments`` that hold those sums.

    Get one from ``basis``, which describes the arguments.
    """

    def __init__(
        self, width: int, groups: tuple[OutputIndices, ...], covaried: OutputIndices, undefined: OutputIndices
    ) -> None:
        self.width = width
        self._has_undefined = bool(undefined)
        self._table = ProductTable(width, groups, covaried, undefined)
        self._terms_by_outputs: dict[OutputIndices, _MultinomialTerms] = {}

    def reduce(self, data: Array) -> Moments:
        """Return the summary of data with the shape (outputs, rows)."""
        n = data.shape[1]
        sums = np.zeros(self._table.size)
        if n == 0:
            zero = np.zeros(self.width)
            return Moments(0, zero, sums, zero + np.inf, zero - np.inf, zero)
        with np.errstate(over="ignore", invalid="ignore", under="ignore"):
            low = np.minimum.reduce(data, axis=1)
            if self._has_undefined:
                defined = data != UNDEFINED
                high = np.where(defined, data, -np.inf).max(axis=1)
                data = np.where(defined, data, 0.0)
                sums[self._table.powers[:, 0]] = defined.sum(axis=1)
                counts = np.maximum(defined.sum(axis=1), 1)
            else:
                defined = None
                high = np.maximum.reduce(data, axis=1)
                counts = n
            total = np.add.reduce(data, axis=1)
            mean = np.where(low == high, low, total / counts)  # so that a constant's mean is exact
            sums[0] = n
            if _compiled and defined is None:
                sums[1:] = _compiled.product_sums(np.ascontiguousarray(data), mean, self._table.factors[1:])
            else:
                self._sum_linked(sums, data, mean, defined)
                self._sum_unlinked(sums, data, mean, defined)
        return Moments(n, mean, sums, low, high, total)

    def _sum_linked(self, sums: Array, data: Array, mean: Array, defined: Array | None) -> None:
        """Fill in the sums of the products among the outputs that have co-moments."""
        nonempty_products = self._table.linked_products[1:]
        if not nonempty_products:
            return
        centred = data - mean[:, None]
        factors = centred if defined is None else np.concatenate([centred * defined, defined])
        # These are the latest products of the orders 2, 3 and 4. In sorted order, a product is the latest one
        # of the order below it, times one more factor.
        latest = np.empty((HIGHEST_ORDER - 1, data.shape[1]))
        for product in nonempty_products:
            order = len(product)
            values = factors[product[-1]]
            if order > 1:
                prefix = factors[product[0]] if order == 2 else latest[order - 3]
                values = np.multiply(prefix, values, out=latest[order - 2])
            sums[self._table.linked_positions[product]] = np.add.reduce(values)

    def _sum_unlinked(self, sums: Array, data: Array, mean: Array, defined: Array | None) -> None:
        """Fill in the sums of the first four powers of the other outputs, a block of outputs at a time."""
        unlinked = self._table.unlinked_outputs
        block_size = max(_VALUES_PER_BLOCK // data.shape[1], 1)
        for start in range(0, len(unlinked), block_size):
            block = unlinked[start : start + block_size]
            are_adjacent = block[-1] - block[0] < len(block)
            outputs = slice(block[0], block[-1] + 1) if are_adjacent else block  # a slice saves a copy
            centred = np.subtract(data[outputs], mean[outputs, None], order="C")
            if defined is not None:
                centred *= defined[outputs]
            first, second, *higher = self._table.powers[outputs, 1:].T
            sums[first] = np.add.reduce(centred, axis=1)
            power = centred * centred
            sums[second] = np.add.reduce(power, axis=1)
            for positions in higher:
                power *= centred
                sums[positions] = np.add.reduce(power, axis=1)

    def merge(self, a: Moments, b: Moments) -> Moments:
        """Return the summary of the rows of both ``a`` and ``b``."""
        if a.n == 0 or b.n == 0:
            return a if a.n else b
        share_of_b = self.counts(b) / np.maximum(self.counts(a) + self.counts(b), 1)
        with np.errstate(over="ignore", invalid="ignore", under="ignore"):
            mean = a.mean + (b.mean - a.mean) * share_of_b
            sums = self._sums_about(mean, a, b)
        low, high = np.minimum(a.low, b.low), np.maximum(a.high, b.high)
        return Moments(a.n + b.n, mean, sums, low, high, a.total + b.total)

    def _sums_about(self, centre: Array, a: Moments, b: Moments) -> Array:
        """Return the sums of the products over the rows of both summaries, about a new centre.

        Each factor becomes its old self plus a shift. So a product expands into a term for each subset of its
        factors: the old sum of that subset's product, times the shifts of the factors that it leaves out.
        """
        table = self._table
        if _compiled:
            sums_a = _compiled.recentred_sums(centre, a.mean, a.sums, table.factors, table.subproducts)
            sums_b = _compiled.recentred_sums(centre, b.mean, b.sums, table.factors, table.subproducts)
            return np.asarray(sums_a + sums_b)
        shifts = np.zeros((2, self.width + 1))  # the last column stays 0, for padding and indicators
        shifts[0, :-1] = a.mean - centre
        shifts[1, :-1] = b.mean - centre
        factor_shifts = shifts.take(table.factors.T, axis=1)  # (summaries, factors, products)
        weights = np.ones((2**HIGHEST_ORDER, 2, table.size))  # (subsets, summaries, products)
        for k in range(HIGHEST_ORDER):
            without_factor_k = weights.reshape(-1, 2, 2**k, 2, table.size)[:, 0]  # a view: bit k is not set
            without_factor_k *= factor_shifts[:, k]
        weights = weights.transpose(1, 2, 0)
        terms = np.array([a.sums, b.sums]).take(table.subproducts, axis=1)
        terms *= weights
        terms[weights == 0] = 0.0  # even where a sum has overflowed
        sums_a, sums_b = np.add.reduce(terms, axis=2)
        return np.asarray(sums_a + sums_b)

    def counts(self, moments: Moments) -> Array:
        """Return, for each output, the number of rows in which it is defined."""
        return np.asarray(moments.sums[self._table.powers[:, 0]])

    def _influence_scale(self, moments: Moments, outputs: Sequence[int] | slice) -> Array:
        """Return the factor from each output's deviations to its influence: 1 if it was always defined.

        For an output that is defined in m of the n rows, it is sqrt(n * (n - 1) / (m * (m - 1))).
        """
        n = moments.n
        m = moments.sums[self._table.powers[outputs, 0]]
        return np.asarray(np.sqrt(max(n * (n - 1.0), 1) / np.maximum(m * (m - 1), 1)))

    def covariance(
        self, moments: Moments, rows: Sequence[int] | None = None, columns: Sequence[int] | None = None
    ) -> Array:
        """Return the block of the sample covariance matrix for these outputs. An untracked pair gets 0.

        By default, ``rows`` is all the outputs, and ``columns`` is the same as ``rows``.
        """
        rows = range(self.width) if rows is None else rows
        columns = rows if columns is None else columns
        find = self._table.find
        positions = np.array([[find((min(i, j), max(i, j))) or 0 for j in columns] for i in rows], int)
        matrix = np.where(positions, moments.sums[positions], 0.0) / max(moments.n - 1, 1)
        if self._has_undefined:
            matrix *= np.outer(self._influence_scale(moments, rows), self._influence_scale(moments, columns))
        return np.asarray(matrix)

    def marginal(self, moments: Moments, output: int) -> DistributionShape:
        """Return the variance, skewness and kurtosis of one output."""
        shape = _shape_from_sums(moments.n, *moments.sums.take(self._table.powers[output, 2:]).tolist())
        if not self._has_undefined:
            return shape
        return shape._replace(variance=shape.variance * self._influence_scale(moments, [output]).item() ** 2)

    def marginals(self, moments: Moments) -> DistributionShapes:
        """Return what ``marginal`` gives for every output, with the same bits but much faster."""
        n = moments.n
        second, third, fourth = moments.sums[self._table.powers[:, 2:].T]
        variance = second / max(n - 1, 1) * self._influence_scale(moments, slice(None)) ** 2
        in_range = (second > _MIN_SQUARES) & (second < _MAX_SQUARES)
        squares = np.where(in_range, second, 1.0).tolist()  # NumPy's powers may differ in the last bit
        with np.errstate(over="ignore", invalid="ignore"):
            skewness = np.where(in_range, third * n**0.5 / [x**1.5 for x in squares], 0.0)
            kurtosis = np.where(in_range, fourth * n / [x**2 for x in squares], 3.0)
        return DistributionShapes(variance, skewness, kurtosis)

    def combination(
        self, moments: Moments, weights: Array, outputs: Sequence[int] | None = None
    ) -> DistributionShape:
        """Return the variance, skewness and kurtosis of a weighted sum of outputs.

        ``outputs`` are in increasing order, and by default are all of them. Those with a weight must lie in
        one group. If their higher co-moments are not tracked, the skewness is taken as 0, and the kurtosis as
        the largest of theirs.
        """
        nonzero = np.flatnonzero(weights).tolist()
        used = tuple(nonzero) if outputs is None else tuple(outputs[k] for k in nonzero)
        if not used:
            return _CONSTANT_SHAPE
        weights = weights[nonzero] * self._influence_scale(moments, list(used))
        if used not in self._terms_by_outputs:
            self._terms_by_outputs[used] = self._multinomial_terms(used)
        expansion = self._terms_by_outputs[used]
        with np.errstate(over="ignore", invalid="ignore", under="ignore"):
            multipliers = np.append(weights, 1.0)[expansion.factors].prod(axis=1) * expansion.coefficients
            terms = np.where(multipliers == 0, 0.0, multipliers * moments.sums[expansion.positions])
        second, third, fourth = np.bincount(expansion.orders, terms, HIGHEST_ORDER + 1)[2:].tolist()
        if second <= _CANCELLATION * np.abs(terms[expansion.orders == 2]).sum():
            return _CONSTANT_SHAPE
        if expansion.is_complete:
            return _shape_from_sums(moments.n, second, third, fourth)
        largest_kurtosis = max(self.marginal(moments, j).kurtosis for j in used)
        return DistributionShape(second / max(moments.n - 1, 1), 0.0, largest_kurtosis)

    def _multinomial_terms(self, outputs: OutputIndices) -> _MultinomialTerms:
        """Return those terms of the powers of a weighted sum of these outputs whose products are tracked."""
        needed = sorted(products.within_group(range(len(outputs))))
        tracked: dict[Product, int] = {}
        for product in needed:
            if position := self._table.find(tuple(outputs[k] for k in product)):
                tracked[product] = position
        return _MultinomialTerms(
            positions=np.array(list(tracked.values())),
            factors=np.array([p + (len(outputs),) * (HIGHEST_ORDER - len(p)) for p in tracked]),
            coefficients=np.array([_multinomial_coefficient(product) for product in tracked]),
            orders=np.array([len(product) for product in tracked]),
            is_complete=len(outputs) <= products.LARGEST_FULL_GROUP and len(tracked) == len(needed),
        )


def _multinomial_coefficient(product: Product) -> float:
    """Return the number of distinct orderings of the product's factors."""
    return factorial(len(product)) / prod(factorial(product.count(k)) for k in set(product))


def _shape_from_sums(n: int, second: float, third: float, fourth: float) -> DistributionShape:
    """Return the shape of n values, from the sums of the second to fourth powers of their deviations."""
    variance = second / max(n - 1, 1)
    if not _MIN_SQUARES < second < _MAX_SQUARES:
        return DistributionShape(variance, 0.0, 3.0)
    return DistributionShape(variance, third * n**0.5 / second**1.5, fourth * n / second**2)


@lru_cache(maxsize=64)
def basis(
    width: int,
    groups: tuple[OutputIndices, ...] = (),
    covaried: OutputIndices = (),
    undefined: OutputIndices = (),
) -> MomentBasis:
    """Return the basis for ``width`` outputs, which tracks the first four moments of each.

    It also tracks the co-moments inside each of ``groups``, and the covariances among ``covaried``. The
    outputs in ``undefined`` may be ``UNDEFINED`` in some rows.
    """
    return MomentBasis(width, groups, covaried, undefined)


def shapes_of(data: Array) -> list[DistributionShape]:
    """Return the variance, skewness and kurtosis of each variable, in data shaped (variables, values)."""
    marginal_basis = basis(len(data))
    variance, skewness, kurtosis = marginal_basis.marginals(marginal_basis.reduce(data))
    return list(map(DistributionShape, variance.tolist(), skewness.tolist(), kurtosis.tolist()))


def shape_of(values: Array) -> DistributionShape:
    """Return the variance, skewness and kurtosis of these values."""
    return shapes_of(values[None, :])[0]
