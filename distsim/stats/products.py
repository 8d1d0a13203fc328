"""Which products of outputs a summary tracks, and where each one's sum is held.

A product is a sorted tuple of factors. Factor j is output j less its mean, and 0 where it is undefined.
Factor ``width + j`` is 1 where output j is defined, and 0 elsewhere. The sums are in the tuples' order.

For two outputs that are covaried: (), (0), (0,0), (0,0,0), (0,0,0,0), (0,1), (1), (1,1), (1,1,1), (1,1,1,1).
If output 1 may be undefined, (0,3) joins them after (0,1), and its count (3) comes last.
"""

from collections.abc import Iterable, Iterator
from itertools import combinations_with_replacement, compress

import numpy as np

from distsim.stats import Array

Group = tuple[int, ...]

HIGHEST_ORDER = 4
# Products up to the fourth order among more outputs than this cost more than most models do.
LARGEST_FULL_GROUP = 6
_ORDERS = range(1, HIGHEST_ORDER + 1)
# Subset s keeps factor k if bit k of s is set.
_SUBSETS = [[bool(s >> k & 1) for k in range(HIGHEST_ORDER)] for s in range(2**HIGHEST_ORDER)]
_FACTORS_KEPT = np.cumsum(_SUBSETS, axis=1).T  # by a power's order less 1, and by subset


class Products:
    """Each output's powers, all products inside a group, and the pairs among ``covaried``.

    An output is *linked* if it shares a product with another. The rest are *lone*, and are handled as
    arrays, since there may be a hundred thousand of them.
    """

    def __init__(self, width: int, groups: Iterable[Group], covaried: Group, undefined: Group) -> None:
        self.width, self._undefined = width, frozenset(undefined)
        shared = [group for group in groups if len(group) > 1]
        covaried = covaried if len(covaried) > 1 else ()  # one alone has no pairs, and is quicker as lone
        linked = {*covaried, *(j for group in shared for j in group)}
        self.lone = np.array([j for j in range(width) if j not in linked], dtype=int)
        among = _among(linked, shared, covaried)
        if undefined:
            among = {part for product in among for part in self._parts_of(product)}
        self.linked = sorted(among)  # so each product directly follows those that it extends
        self._arrange(np.array([j for j in self.lone.tolist() if j in self._undefined], dtype=int))

    def _arrange(self, lone_undefined: Array) -> None:
        width, lone = self.width, self.lone
        blocks = [
            np.array([product + (-1,) * (HIGHEST_ORDER - len(product)) for product in self.linked]),
            np.where(np.tri(HIGHEST_ORDER, dtype=bool), lone[:, None, None], -1).reshape(-1, HIGHEST_ORDER),
            np.where(np.arange(HIGHEST_ORDER), -1, width + lone_undefined[:, None]),
        ]
        every = np.concatenate(blocks)
        order = np.lexsort(every.T[::-1])
        of_linked, of_powers, of_counts = np.split(np.argsort(order), np.cumsum([len(b) for b in blocks[:2]]))
        self.size = len(every)
        self.place = dict(zip(self.linked, of_linked.tolist(), strict=True))
        # The output of each factor, or `width` for padding and for an indicator.
        self.factors = np.where((every < 0) | (every >= width), width, every)[order]
        # By output: the places of its count, which is 0 if it is always defined, and of its four powers.
        self.powers = np.zeros((width, HIGHEST_ORDER + 1), dtype=int)
        self.powers[lone, 1:] = of_powers.reshape(-1, HIGHEST_ORDER)
        self.powers[lone_undefined, 0] = of_counts
        for j in {product[0] for product in self.linked[1:] if product[0] < width}:
            self.powers[j] = [self.place.get((width + j,), 0), *(self.place[(j,) * k] for k in _ORDERS)]
        # By product and by subset of its factors: the place of what is left without the other factors.
        self.parts = np.zeros((self.size, len(_SUBSETS)), dtype=int)
        self.parts[of_linked] = [[self.place[p] for p in self._parts_of(one)] for one in self.linked]
        self.parts[of_powers] = self.powers[lone][:, _FACTORS_KEPT].reshape(-1, len(_SUBSETS))
        self.parts[of_counts] = of_counts[:, None]

    def _parts_of(self, product: Group) -> list[Group]:
        """A factor that is left out still confines the sum to the rows where its output is defined."""
        kept = [tuple(compress(product, subset)) for subset in _SUBSETS]
        if confining := sorted(self._undefined.intersection(product)):
            return [
                tuple(sorted((*part, *(self.width + j for j in confining if j not in part)))) for part in kept
            ]
        return kept

    def find(self, product: Group) -> int | None:
        """The place of a product of outputs, if it is tracked."""
        if product[0] == product[-1]:
            return int(self.powers[product[0], len(product)])
        return self.place.get(product)


def _among(linked: set[int], groups: list[Group], covaried: Group) -> set[Group]:
    products = {(), *combinations_with_replacement(sorted(covaried), 2)}
    for group in (*groups, *((j,) for j in linked)):
        products.update(up_to_highest(group))
    return products


def up_to_highest(group: Iterable[int]) -> Iterator[Group]:
    """The products that a group of these outputs would have."""
    outputs = sorted(group)
    for order in _ORDERS if len(outputs) <= LARGEST_FULL_GROUP else (1, 2):
        yield from combinations_with_replacement(outputs, order)
