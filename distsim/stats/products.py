"""Decide which products of outputs a summary of moments sums, and at which position each sum is stored.

A central moment or co-moment, such as a covariance, comes from the sum of a product over the rows. A product
is written as a sorted tuple of factors:

- Factor j is output j less its mean, or 0 in a row where that output is undefined.
- Factor ``width + j`` is the indicator that output j is defined. ``width`` is the number of outputs.

The sums are stored in the order of these tuples, which is part of the checkpoint format. For two outputs and
their covariance, it is (), (0), (0,0), (0,0,0), (0,0,0,0), (0,1), (1), (1,1), (1,1,1), (1,1,1,1). The sum of
the empty product is the number of rows. If output 1 may be undefined, (0,3) follows (0,1), and that output's
count, (3), comes last.
"""

from collections.abc import Iterable, Iterator
from itertools import combinations_with_replacement, compress

import numpy as np

from distsim.stats import Array

OutputIndices = tuple[int, ...]  # the indices of some outputs
Product = tuple[int, ...]  # sorted factors

HIGHEST_ORDER = 4  # the most factors in a product; the kurtosis needs four
# Products up to the fourth order among more outputs than this cost more than most models do. So a larger
# group gets only those up to the second.
LARGEST_FULL_GROUP = 6
_ORDERS = range(1, HIGHEST_ORDER + 1)  # of the products, apart from the empty one
# The subsets of a product's four factors. Subset s keeps factor k if bit k of s is set.
_SUBSETS = [[bool(s >> k & 1) for k in range(HIGHEST_ORDER)] for s in range(2**HIGHEST_ORDER)]
_FACTORS_KEPT = np.cumsum(_SUBSETS, axis=1).T  # entry [m - 1, s]: how many of the first m factors s keeps
_PADDING = -1  # fills a product up to four factors, and sorts before any of them


class ProductTable:
    """The products that one summary tracks, with the index arrays that locate their sums.

    It tracks each output's first four powers, all the products inside each of ``groups``, and the pairs among
    ``covaried``. ``undefined`` has the outputs that may lack a value in some rows.

    An output is *linked* if it shares a product with another. The others are *unlinked*, and are handled as
    whole arrays, since there may be a hundred thousand of them.
    """

    size: int  # the number of products
    unlinked_outputs: Array
    linked_products: list[Product]  # sorted, so each comes after its prefixes; the first is the empty one
    linked_positions: dict[Product, int]
    # (size, 4): the output of each factor of each product, or `width` for padding and for an indicator.
    factors: Array
    # (width, 5): the positions of each output's count and of its four powers. The count of an output that is
    # always defined is at 0, with the empty product.
    powers: Array
    # (size, 16): for each product and each subset of its factors, the position of the product of that subset.
    subproducts: Array

    def __init__(
        self, width: int, groups: Iterable[OutputIndices], covaried: OutputIndices, undefined: OutputIndices
    ) -> None:
        self._width = width
        self._undefined = frozenset(undefined)
        # An output that is alone in its group has no co-moments, and is summed faster as an unlinked one.
        groups = [group for group in groups if len(group) > 1]
        covaried = covaried if len(covaried) > 1 else ()
        linked = set(covaried).union(*groups)
        self.unlinked_outputs = np.array([j for j in range(width) if j not in linked], dtype=int)

        products = {(), *combinations_with_replacement(sorted(covaried), 2)}
        for group in groups + [(j,) for j in linked]:
            products.update(within_group(group))
        if undefined:
            products = {subproduct for product in products for subproduct in self._subproducts_of(product)}
        self.linked_products = sorted(products)
        self._build_indices()

    def find(self, product: Product) -> int | None:
        """Return the position of a product of outputs, or None if it is not tracked."""
        if product[0] == product[-1]:
            return int(self.powers[product[0], len(product)])
        return self.linked_positions.get(product)

    def _build_indices(self) -> None:
        """Sort all the products into their stored order, and fill in the index arrays."""
        width, unlinked = self._width, self.unlinked_outputs
        unlinked_undefined = np.array([j for j in unlinked.tolist() if j in self._undefined], dtype=int)

        # There are three kinds of product: the linked ones, and the unlinked outputs' powers and counts.
        linked = np.array([p + (_PADDING,) * (HIGHEST_ORDER - len(p)) for p in self.linked_products])
        triangle = np.tri(HIGHEST_ORDER, dtype=bool)
        powers = np.where(triangle, unlinked[:, None, None], _PADDING).reshape(-1, HIGHEST_ORDER)
        counts = np.where(np.arange(HIGHEST_ORDER) == 0, width + unlinked_undefined[:, None], _PADDING)
        products = np.concatenate([linked, powers, counts])
        order = np.lexsort(products.T[::-1])
        boundaries = [len(linked), len(linked) + len(powers)]
        linked_positions, power_positions, count_positions = np.split(np.argsort(order), boundaries)

        self.size = len(products)
        self.factors = np.where((products == _PADDING) | (products >= width), width, products)[order]
        position = dict(zip(self.linked_products, linked_positions.tolist(), strict=True))
        self.linked_positions = position

        self.powers = np.zeros((width, HIGHEST_ORDER + 1), dtype=int)
        self.powers[unlinked, 1:] = power_positions.reshape(-1, HIGHEST_ORDER)
        self.powers[unlinked_undefined, 0] = count_positions
        for j in {product[0] for product in self.linked_products[1:] if product[0] < width}:
            self.powers[j, 0] = position.get((width + j,), 0)
            self.powers[j, 1:] = [position[(j,) * k] for k in _ORDERS]

        self.subproducts = np.zeros((self.size, len(_SUBSETS)), dtype=int)
        for product in self.linked_products:
            self.subproducts[position[product]] = [position[part] for part in self._subproducts_of(product)]
        self.subproducts[power_positions] = self.powers[unlinked][:, _FACTORS_KEPT].reshape(-1, len(_SUBSETS))
        self.subproducts[count_positions] = count_positions[:, None]

    def _subproducts_of(self, product: Product) -> list[Product]:
        """Return the product of each subset of the factors.

        An output that may be undefined is replaced by its indicator when it is left out, because the sum
        must still cover only the rows in which it is defined.
        """
        undefined = self._undefined.intersection(product)
        subproducts = []
        for subset in _SUBSETS:
            kept = tuple(compress(product, subset))
            indicators = [self._width + j for j in undefined if j not in kept]
            subproducts.append(tuple(sorted([*kept, *indicators])) if indicators else kept)
        return subproducts


def within_group(group: Iterable[int]) -> Iterator[Product]:
    """Yield the products that are tracked inside a group of these outputs."""
    outputs = sorted(group)
    orders = _ORDERS if len(outputs) <= LARGEST_FULL_GROUP else (1, 2)
    for order in orders:
        yield from combinations_with_replacement(outputs, order)
