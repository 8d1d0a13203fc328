"""A sampler computes rows on a worker, from a seed, a stage's setting and the rows' indices.

A row is the outputs of one sampling unit, such as a replication. A stage is a sequence of rows that are drawn
in the same way, and its setting is the parameters that say how. An experiment implements ``Sampler.rows``.
The rest of this module summarizes the rows before they leave the worker, as nodes of the *merge tree*
(summary.py). That is a binary tree whose leaves are fixed blocks of consecutive rows.
"""

from abc import abstractmethod
from functools import partial
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from distsim.engine import interim
from distsim.engine.stages.summary import MAX_LEAF_SIZE, MergeTreeNode, SummaryLayout
from distsim.engine.tasks import BaseSampler
from distsim.models import recording, shared_draws
from distsim.models.call_records import key_of
from distsim.models.guard import Cancelled, Guard, thread_state
from distsim.models.outputs import Names, Rows, conform_to_names, has_ended_badly
from distsim.stats import Array, tails

# glibc hands freed memory back to the system above twice the largest block that it has seen freed. A leaf's
# arrays would then be faulted in anew each time, which takes longer than filling them. Allocating and freeing
# one large block raises that threshold.
np.empty(2**23, dtype=np.uint8)

# A leaf keeps only the values that lie beyond the extremes of the task's earlier leaves. Those extremes are
# updated only when more than this many values get past them, since until then they screen well enough.
_MIN_EXTREMES_TO_MERGE = 64

Setting = TypeVar("Setting")  # a stage's parameters, which an estimator chooses and its sampler follows


class RowRange(NamedTuple, Generic[Setting]):
    """The work of one task: the rows of one stage from ``start`` up to, but not including, ``stop``."""

    seed: int
    start: int
    stop: int
    setting: Setting
    names: Names | None = None  # the outputs in the run's order, once an earlier row has shown them
    layout: SummaryLayout | None = None  # how to summarize the rows; None asks for the raw rows
    keep: bool = False  # whether the rows will be stored as observations


class ResultPart(NamedTuple):
    """A consecutive piece of a task's result: either raw rows, or a node of the merge tree.

    With a node, ``rows`` has no data, and carries only the failures and notes of the summarized rows.
    """

    rows: Rows
    node: MergeTreeNode | None = None


class Sampler(BaseSampler[RowRange[Setting], list[ResultPart]]):
    """The base of the samplers of staged experiments. A subclass needs to implement only ``rows``."""

    @abstractmethod
    def rows(self, row_range: RowRange[Setting], guard: Guard) -> Rows:
        """Compute a range of rows. A row must depend on its index, and not on the range that it comes in.

        Each stage counts its rows from 0, so it would repeat the first stage's random numbers. Use the
        setting to give it ``Streams`` with another purpose and, if the model takes a seed, another offset.
        """

    def indivisible_block(self, setting: Setting, index: int) -> tuple[int, int]:
        """Return the start and stop of the rows that one call computes together with the row at ``index``."""
        return index, index + 1

    def dependence_warning(self, names: Names, first_rows: Array) -> str | None:
        """Return a warning if a vectorized model's first rows, of shape (outputs, rows), are dependent."""
        return None

    def __call__(self, work: RowRange[Setting], guard: Guard) -> list[ResultPart]:
        if not guard.checked_run_size:
            return self._summarized_rows(work, guard)
        with shared_draws.requested(guard.checked_run_size) as check:
            parts = self._summarized_rows(work, guard)
        if check.warning:
            parts[0].rows.notes.add(check.warning)
        return parts

    def _summarized_rows(self, work: RowRange[Setting], guard: Guard) -> list[ResultPart]:
        """Compute the rows one leaf at a time, and summarize as many of them as possible."""
        layout = work.layout
        leaf_size = layout.leaf_size if layout else MAX_LEAF_SIZE
        collector = _PartCollector(layout)
        start = work.start
        while start < work.stop:
            if thread_state.cancelled[0]:
                raise Cancelled
            leaf_end = (start // leaf_size + 1) * leaf_size
            # A call that spans several leaves is made only once.
            _, block_end = self.indivisible_block(work.setting, start)
            stop = min(max(leaf_end, block_end), work.stop)
            row_range = RowRange(work.seed, start, stop, work.setting, work.names, layout, work.keep)
            rows = conform_to_names(self._recorded_rows(row_range, guard), work.names)
            ended_early = rows.data.shape[1] != stop - start  # at a failure or at bad input
            while layout and start + rows.data.shape[1] > leaf_end:
                first_leaf, rows = rows.split(leaf_end - start, start)
                collector.add_leaf(first_leaf, start)
                start = leaf_end
                leaf_end += leaf_size
            collector.add_leaf(rows, start)
            if ended_early:
                break
            start = stop
        return collector.parts

    def _recorded_rows(self, row_range: RowRange[Setting], guard: Guard) -> Rows:
        """Compute a range of rows. A sampler with no ``Model`` to record its calls records single rows."""
        recorder = thread_state.recorder
        if self._model or not recorder:
            return self.rows(row_range, guard)
        seed, start, stop, setting, *_ = row_range
        compute = partial(self.rows, row_range, guard)
        if stop - start > 1:
            return recorder.time_calls(stop - start, compute)
        return recording.as_one_call(key_of(seed, start, setting), start, compute)


class _PartCollector:
    """The result of one task so far, in which sibling nodes are merged as they arrive."""

    def __init__(self, layout: SummaryLayout | None) -> None:
        self._layout = layout
        self.parts: list[ResultPart] = []
        self._extremes: tuple[tails.Extremes, ...] = ()  # of some of the earlier leaves

    def add_leaf(self, rows: Rows, start: int) -> None:
        """Add the rows from ``start``, as a node if they fill a leaf that the driver does not need raw."""
        layout = self._layout
        ends_run = has_ended_badly(rows, start)
        is_full_leaf = layout and rows.data.shape == (layout.width, layout.leaf_size)
        if not layout or not is_full_leaf or ends_run or not _can_be_node(start, layout.leaf_size):
            self.parts.append(ResultPart(rows))
            return
        summary = layout.reduce(start, rows.data, self._extremes)
        rows.data = np.empty((layout.width, 0))
        if not self._extremes:
            self._extremes = summary.extremes
        elif sum(len(tail) for extremes in summary.extremes for tail in extremes) > _MIN_EXTREMES_TO_MERGE:
            self._extremes = tuple(map(tails.merge, self._extremes, summary.extremes))
        node, stop = MergeTreeNode(layout.leaf_size, summary), start + layout.leaf_size
        while self.parts:  # merge the node with its left siblings, where that is allowed
            left_rows, left = self.parts[-1]
            size = 2 * node.size
            if not left or left.size != node.size or not _can_be_node(stop - size, size):
                break
            self.parts.pop()
            left_rows.failures += rows.failures
            left_rows.notes |= rows.notes
            rows = left_rows
            node = MergeTreeNode(size, layout.merge(left.summary, node.summary))
        self.parts.append(ResultPart(rows, node))


def _can_be_node(start: int, size: int) -> bool:
    """Return whether this range of rows is a subtree of the merge tree with no interim analysis inside it."""
    return start % size == 0 and start >= size * interim.ANALYSES_PER_DOUBLING
