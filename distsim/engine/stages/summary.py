"""Summaries of index ranges, merged in a tree that the indices alone fix.

Floating-point merges are not associative. So rows are reduced in leaves of fixed ranges, and the
leaves are joined dyadically: however the work was cut up, the same merges happen. Only a node's
extremes depend on the cuts, since it may leave out those that earlier rows beat.
"""

from collections.abc import Iterable
from functools import partial
from functools import reduce as fold
from math import isnan
from typing import NamedTuple

import numpy as np

from distsim.stats import Array, batches, moments, quantiles, tails
from distsim.stats.batches import Batches
from distsim.stats.moments import UNDEFINED, Basis, Moments
from distsim.stats.products import Group
from distsim.stats.quantiles import Sketch
from distsim.stats.tails import Extremes

LEAF = 65_536
MOST_JOINT = 2000  # outputs in `covaried`, whose pairs then take about 1 GB to list


class Summary(NamedTuple):
    moments: Moments
    batches: Batches | None
    sketches: tuple[Sketch, ...]
    extremes: tuple[Extremes, ...]


class Quantiles(NamedTuple):
    output: int
    levels: tuple[float, ...]


class Layout(NamedTuple):
    """What to keep of the rows."""

    width: int
    groups: tuple[Group, ...] = ()  # of outputs, whose co-moments are tracked up to the fourth
    covaried: Group = ()  # the outputs whose covariances are all tracked
    quantiles: tuple[Quantiles, ...] = ()
    # Batch means, by one of: a fixed size, a largest number, or octaves of this many rows a term.
    batch_size: int = 0
    most_batches: int = 0
    octave_copies: int = 0
    leaf: int = LEAF
    undefined: Group = ()  # the outputs that a row may lack
    tails: Group = ()  # the outputs whose extremes are kept
    # For rows that depend on each other, one of these, by which the batches are then independent:
    together: int = 1  # consecutive rows that a batch never parts
    sets: int = 0  # row i is in batch i % sets, but for `idle`
    idle: tuple[int, ...] = ()  # the first and the end of some rows that are dealt to all sets but the last

    @property
    def basis(self) -> Basis:
        return moments.basis(self.width, self.groups, self.covaried, self.undefined)

    @property
    def has_batches(self) -> bool:
        return bool(self.batch_size or self.most_batches or self.octave_copies or self.sets)

    @property
    def is_clustered(self) -> bool:
        return bool(self.sets) or self.together > 1

    def for_a_look(self) -> "Layout":
        """Without the parts that only the final analysis needs."""
        if self.is_clustered:
            return self._replace(tails=())
        return self._replace(batch_size=0, most_batches=0, octave_copies=0, tails=())

    def reduce(self, start: int, data: Array, earlier: tuple[Extremes, ...] = ()) -> Summary:
        """With the extremes of some ``earlier`` rows, the summary may only be merged after theirs."""
        basis, good = self.basis, np.ascontiguousarray(data)
        sums = basis.reduce(good)
        if isnan(sums.low[0]):  # some calls failed
            sums = basis.reduce(good := successes(data))
        if self.idle:
            start, data = batches.spaced(start, data, self.sets, self.idle)
        cut = self._batches(start, data)
        sketches = tuple(quantiles.reduce(self._values(good, j), levels) for j, levels in self.quantiles)
        if self.is_clustered:
            rows = (data[j] for j, _ in self.quantiles)
            sketches = tuple(map(partial(quantiles.with_sets, start, self.together), sketches, rows))
        return Summary(sums, cut, sketches, self._extremes(good, sums, earlier))

    def _extremes(self, good: Array, sums: Moments, earlier: tuple[Extremes, ...]) -> tuple[Extremes, ...]:
        if not earlier:
            return tuple(tails.reduce(self._values(good, j)) for j in self.tails)
        pairs = zip(self.tails, earlier, strict=True)
        return tuple(
            tails.outside(self._values(good, j), ends, sums.low[j], sums.high[j]) for j, ends in pairs
        )

    def _batches(self, start: int, data: Array) -> Batches | None:
        if not (self.has_batches and data.size):
            return None
        if self.sets:
            return batches.by_set(start, self._with_indicators(data), self.sets)
        if self.octave_copies:
            return batches.by_octave(start, data, self.octave_copies)
        size = self.batch_size or batches.size_for(start + data.shape[1], self.most_batches)
        return batches.by_size(start, self._with_indicators(data), max(size, self.together))

    def _merged_batches(self, a: Batches | None, b: Batches | None) -> Batches | None:
        if not (a and b and self.has_batches):
            return None
        return batches.merge_sets(a, b) if self.sets else batches.merge(a, b, self.most_batches or None)

    def _values(self, good: Array, output: int) -> Array:
        return defined(good[output]) if self.undefined else np.asarray(good[output])

    def _with_indicators(self, data: Array) -> Array:
        """With 0 where an output is undefined; and then a row of 1 and 0 for each, to say where."""
        if not self.undefined:
            return np.ascontiguousarray(data)
        lacking = data == UNDEFINED
        return np.concatenate([np.where(lacking, 0.0, data), ~lacking[list(self.undefined)]])

    def merge(self, a: Summary, b: Summary) -> Summary:
        cut = self._merged_batches(a.batches, b.batches)
        pairs = zip(a.sketches, b.sketches, self.quantiles, strict=True)
        sketches = tuple(quantiles.merge(x, y, levels) for x, y, (_, levels) in pairs)
        extremes = tuple(map(tails.merge, a.extremes, b.extremes)) if self.tails else ()
        return Summary(self.basis.merge(a.moments, b.moments), cut, sketches, extremes)


def leaf_for(width: int, exact_jackknife: bool = False) -> int:
    """Shorter leaves for many outputs, so that one stays near 16 MB.

    The jackknife is exact only within one leaf, which is worth 16 times the memory.
    """
    return max(min(LEAF, 2 ** (25 if exact_jackknife else 21) >> (width - 1).bit_length()), 256)


def successes(data: Array) -> Array:
    failed = np.isnan(data[0])
    return np.ascontiguousarray(data[:, ~failed] if np.count_nonzero(failed) else data)


def defined(values: Array) -> Array:
    return np.asarray(values[values != UNDEFINED])


class Node(NamedTuple):
    size: int
    summary: Summary


def push(layout: Layout, stack: list[Node], node: Node) -> None:
    while stack and stack[-1].size == node.size:
        node = Node(2 * node.size, layout.merge(stack.pop().summary, node.summary))
    stack.append(node)


class Tally:
    """An unbroken prefix of the rows: the roots of its whole subtrees, and its last leaf raw."""

    def __init__(self, layout: Layout, stack: Iterable[Node] = (), raw: Array | None = None) -> None:
        self.layout, self.stack = layout, list(stack)
        self.chunks = [] if raw is None else [raw]
        self.closed = sum(node.size for node in self.stack)  # rows under the stack
        self.count = self.closed + (0 if raw is None else raw.shape[1])

    @property
    def raw(self) -> Array:
        if len(self.chunks) != 1:
            self.chunks = [np.concatenate(self.chunks or [np.empty((self.layout.width, 0))], axis=1)]
        return self.chunks[0]

    def close_leaf(self) -> None:
        """A full leaf stays raw until more arrives, for estimators that want the rows."""
        if self.count - self.closed == self.layout.leaf:
            push(self.layout, self.stack, Node(self.layout.leaf, self.layout.reduce(self.closed, self.raw)))
            self.chunks, self.closed = [], self.count

    def add_rows(self, data: Array) -> None:
        while data.shape[1]:
            self.close_leaf()
            room = self.closed + self.layout.leaf - self.count
            self.chunks.append(data[:, :room])
            self.count += self.chunks[-1].shape[1]
            data = data[:, room:]

    def add_node(self, node: Node) -> None:
        self.close_leaf()
        assert self.closed == self.count and self.count % node.size == 0
        push(self.layout, self.stack, node)
        self.closed = self.count = self.count + node.size

    def summary(self, batched: bool = True) -> Summary:
        layout = self.layout if batched and self.count else self.layout.for_a_look()
        stack = list(self.stack)
        if self.count > self.closed or not stack:
            push(layout, stack, Node(self.count - self.closed, layout.reduce(self.closed, self.raw)))
        return fold(layout.merge, [node.summary for node in stack])
