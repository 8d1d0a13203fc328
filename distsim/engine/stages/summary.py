"""This module summarizes a stage's rows so that the result does not depend on how the work was divided.

A row is the outputs of one sampling unit, such as a replication. Floating-point merges are not associative,
so the order of the merges is fixed by the rows' indices alone, in a binary *merge tree*. A leaf summarizes
the rows from k * leaf_size to (k + 1) * leaf_size, and a higher node merges two adjacent nodes of equal size,
as in pairwise summation. Whether a worker or the driver does a merge, the same merges happen.

Only the extreme values that a node keeps depend on the division of the work, since a worker leaves out those
that are less extreme than earlier rows of its task. The extremes of the whole stage are the same in any case.
"""

import functools
from collections.abc import Iterable
from math import isnan
from typing import NamedTuple, Self

import numpy as np

from distsim.stats import Array, batches, moments, quantiles, tails
from distsim.stats.batches import Batches
from distsim.stats.moments import UNDEFINED, MomentBasis, Moments
from distsim.stats.powers_of_two import ceil_power_of_two
from distsim.stats.products import OutputIndices
from distsim.stats.quantiles import QuantileSketch
from distsim.stats.tails import Extremes

# Leaf sizes are powers of two. Larger leaves need fewer merges, and more memory for the one that is held raw.
# Changing any of these four changes the last bits of results.
MAX_LEAF_SIZE, _MIN_LEAF_SIZE = 65_536, 256  # in rows
_VALUES_PER_LEAF = 2**21  # 16 MB
_VALUES_PER_JACKKNIFE_LEAF = 2**25  # the jackknife is exact only within one leaf, which is worth more memory

MAX_COVARIED_OUTPUTS = 2000  # the pairs of this many outputs take about 1 GB to list


class RowSummary(NamedTuple):
    """The mergeable statistics of a range of rows."""

    moments: Moments
    batches: Batches | None  # batch means, if the layout asks for them
    sketches: tuple[QuantileSketch, ...]  # a quantile sketch for each of the layout's `quantiles`
    extremes: tuple[Extremes, ...]  # the least and greatest values of each of the layout's `tails`
    head: Array | None = None  # those of the layout's `head` that lie in this range, with NaN for a failure


class QuantileRequest(NamedTuple):
    """A request for some quantiles of one output."""

    output: int  # its position in a row
    levels: tuple[float, ...]


class SummaryLayout(NamedTuple):
    """A specification of the statistics to keep of a stage's rows. Outputs are given by position in a row."""

    width: int  # the number of values in a row
    groups: tuple[OutputIndices, ...] = ()  # sets of outputs whose joint moments are tracked, up to order 4
    covaried: OutputIndices = ()  # the outputs whose covariances are all tracked
    quantiles: tuple[QuantileRequest, ...] = ()
    # Batch means are kept if one of these three is set, or `randomizations` is.
    batch_size: int = 0  # every batch has this many rows
    max_batches: int = 0  # the size of the batches doubles as needed to keep their number within this
    doubling_batch_size: int = 0  # the first batch has this many rows, and each later one is twice the last
    leaf_size: int = MAX_LEAF_SIZE  # the number of rows in a leaf of the merge tree
    undefined: OutputIndices = ()  # the outputs that a row may lack
    tails: OutputIndices = ()  # the outputs whose extreme values are kept
    # A randomization is a group of dependent rows: an antithetic pair, or one scrambling of a point set. One
    # of the next two fields keeps each randomization within one batch, so that the batches are independent.
    rows_per_randomization: int = 1  # consecutive rows that share a batch, such as an antithetic pair
    randomizations: int = 0  # if they are interleaved, their number R; row i goes to batch i % R
    idle: tuple[int, ...] = ()  # the start and stop of a range of rows that go to the first R - 1 only
    head: tuple[int, ...] = ()  # how many of the first values of how many of the first rows to keep raw

    @property
    def basis(self) -> MomentBasis:
        """Return the products of outputs whose sums the moments track."""
        return moments.basis(self.width, self.groups, self.covaried, self.undefined)

    @property
    def has_batches(self) -> bool:
        return bool(self.batch_size or self.max_batches or self.doubling_batch_size or self.randomizations)

    @property
    def has_dependent_rows(self) -> bool:
        return bool(self.randomizations) or self.rows_per_randomization > 1

    def for_interim_analysis(self) -> Self:
        """Return the layout without the extremes, and without batch means unless the intervals need them."""
        if self.has_dependent_rows:
            return self._replace(tails=())
        return self._replace(batch_size=0, max_batches=0, doubling_batch_size=0, tails=())

    def reduce(self, start: int, data: Array, earlier: tuple[Extremes, ...] = ()) -> RowSummary:
        """Summarize ``data``, of shape (width, rows), whose first row has the index ``start``.

        If the extremes of some ``earlier`` rows are given, the values that they exceed are left out. The
        summary may then be merged only after that of those rows.
        """
        basis = self.basis
        successful = np.ascontiguousarray(data)
        row_moments = basis.reduce(successful)
        if isnan(row_moments.low[0]):  # some calls failed
            successful = successful_rows(data)
            row_moments = basis.reduce(successful)
        head = data[: self.head[0], : max(self.head[1] - start, 0)].copy() if self.head else None
        if self.idle:
            start, data = batches.pad_idle_turns(start, data, self.randomizations, self.idle)
        batch_means = self._batch_means(start, data)
        sketches, block = [], self.rows_per_randomization
        for j, levels in self.quantiles:
            sketch = quantiles.reduce(self._output_values(successful, j), levels)
            if self.has_dependent_rows:
                sketch = quantiles.with_randomization_counts(start, block, sketch, data[j])
            sketches.append(sketch)
        extremes = self._extremes(successful, row_moments, earlier)
        return RowSummary(row_moments, batch_means, tuple(sketches), extremes, head)

    def _extremes(
        self, successful: Array, row_moments: Moments, earlier: tuple[Extremes, ...]
    ) -> tuple[Extremes, ...]:
        """Return the extreme values of each output in ``tails``, less those that ``earlier`` ones exceed."""
        if not earlier:
            return tuple(tails.reduce(self._output_values(successful, j)) for j in self.tails)
        low, high = row_moments.low, row_moments.high
        return tuple(
            tails.reduce_beyond(self._output_values(successful, j), extremes, low[j], high[j])
            for j, extremes in zip(self.tails, earlier, strict=True)
        )

    def _batch_means(self, start: int, data: Array) -> Batches | None:
        """Cut the rows into batches in the way that the layout asks for, if it does."""
        if not (self.has_batches and data.size):
            return None
        if self.randomizations:
            return batches.by_randomization(start, self._with_indicators(data), self.randomizations)
        if self.doubling_batch_size:
            return batches.by_doubling(start, data, self.doubling_batch_size)
        size = self.batch_size or batches.size_for(start + data.shape[1], self.max_batches)
        return batches.by_size(start, self._with_indicators(data), max(size, self.rows_per_randomization))

    def _output_values(self, successful: Array, output: int) -> Array:
        """Return one output's values, from the rows in which it is defined."""
        values = np.asarray(successful[output])
        return defined_values(values) if self.undefined else values

    def _with_indicators(self, data: Array) -> Array:
        """Replace undefined values by 0, and append a 0/1 indicator for each output that may be undefined."""
        if not self.undefined:
            return np.ascontiguousarray(data)
        is_undefined = data == UNDEFINED
        return np.concatenate([np.where(is_undefined, 0.0, data), ~is_undefined[list(self.undefined)]])

    def merge(self, left: RowSummary, right: RowSummary) -> RowSummary:
        """Return the summary of two adjacent ranges of rows."""
        if not (left.batches and right.batches and self.has_batches):
            batch_means = None
        elif self.randomizations:
            batch_means = batches.merge_by_randomization(left.batches, right.batches)
        else:
            batch_means = batches.merge(left.batches, right.batches, self.max_batches or None)
        pairs = zip(left.sketches, right.sketches, self.quantiles, strict=True)
        sketches = tuple(quantiles.merge(first, second, levels) for first, second, (_, levels) in pairs)
        extremes = tuple(map(tails.merge, left.extremes, right.extremes)) if self.tails else ()
        head = left.head
        if head is not None and right.head is not None and right.head.size:
            head = np.concatenate([head, right.head], axis=1)
        row_moments = self.basis.merge(left.moments, right.moments)
        return RowSummary(row_moments, batch_means, sketches, extremes, head)


def leaf_size_for(width: int, exact_jackknife: bool = False) -> int:
    """Return the leaf size for rows of this width. Wide rows get shorter leaves, to bound a leaf's memory."""
    values = _VALUES_PER_JACKKNIFE_LEAF if exact_jackknife else _VALUES_PER_LEAF
    rows = values // ceil_power_of_two(width)
    return max(min(MAX_LEAF_SIZE, rows), _MIN_LEAF_SIZE)


def successful_rows(data: Array) -> Array:
    """Return a contiguous array of shape (width, rows) without the rows that failed, which are NaN."""
    failed = np.isnan(data[0])
    return np.ascontiguousarray(data[:, ~failed] if np.count_nonzero(failed) else data)


def defined_values(values: Array) -> Array:
    """Return one output's values without those that are marked as undefined."""
    return np.asarray(values[values != UNDEFINED])


class MergeTreeNode(NamedTuple):
    """A node of the merge tree: the summary of ``size`` consecutive rows, counting those that failed."""

    size: int
    summary: RowSummary


def _push(layout: SummaryLayout, roots: list[MergeTreeNode], node: MergeTreeNode) -> None:
    """Append a node to ``roots``, merging nodes of equal size like the carries of a binary counter."""
    while roots and roots[-1].size == node.size:
        node = MergeTreeNode(2 * node.size, layout.merge(roots.pop().summary, node.summary))
    roots.append(node)


class MergeTree:
    """The merge tree of a stage's first ``count`` rows, which takes memory logarithmic in their number.

    It holds the roots of the complete subtrees, largest first, and the raw rows of the last leaf.
    """

    def __init__(
        self, layout: SummaryLayout, roots: Iterable[MergeTreeNode] = (), raw_rows: Array | None = None
    ) -> None:
        self.layout = layout
        self.roots = list(roots)
        self.reduced_count = sum(node.size for node in self.roots)  # the rows under the roots
        self._raw_chunks = [] if raw_rows is None else [raw_rows]
        self.count = self.reduced_count + sum(chunk.shape[1] for chunk in self._raw_chunks)

    @property
    def raw_rows(self) -> Array:
        """Return the rows of the last leaf, with shape (width, count - reduced_count)."""
        if not self._raw_chunks:
            return np.empty((self.layout.width, 0))
        if len(self._raw_chunks) > 1:
            self._raw_chunks = [np.concatenate(self._raw_chunks, axis=1)]
        return self._raw_chunks[0]

    def reduce_full_leaf(self) -> None:
        """Turn the last leaf into a node if it is full.

        This is put off until more rows arrive, so that an estimator can still read a full leaf's raw rows.
        """
        if self.count - self.reduced_count == self.layout.leaf_size:
            summary = self.layout.reduce(self.reduced_count, self.raw_rows)
            _push(self.layout, self.roots, MergeTreeNode(self.layout.leaf_size, summary))
            self._raw_chunks = []
            self.reduced_count = self.count

    def add_rows(self, data: Array) -> None:
        """Append raw rows, of shape (width, rows)."""
        while data.shape[1]:
            self.reduce_full_leaf()
            room = self.reduced_count + self.layout.leaf_size - self.count
            chunk, data = data[:, :room], data[:, room:]
            self._raw_chunks.append(chunk)
            self.count += chunk.shape[1]

    def add_node(self, node: MergeTreeNode) -> None:
        """Append a subtree that a worker has reduced. The rows so far must be a multiple of its size."""
        self.reduce_full_leaf()
        assert self.reduced_count == self.count and self.count % node.size == 0
        _push(self.layout, self.roots, node)
        self.reduced_count = self.count = self.count + node.size

    def summary(self, with_batches: bool = True) -> RowSummary:
        """Summarize all the rows. Without ``with_batches``, skip what only a final analysis needs."""
        layout = self.layout if with_batches and self.count else self.layout.for_interim_analysis()
        roots = list(self.roots)
        if self.count > self.reduced_count or not roots:
            last_leaf = layout.reduce(self.reduced_count, self.raw_rows)
            _push(layout, roots, MergeTreeNode(self.count - self.reduced_count, last_leaf))
        return functools.reduce(layout.merge, [node.summary for node in roots])
