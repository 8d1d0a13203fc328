"""The workers' side: from a seed, a stage's setting and an index to a row."""

from abc import abstractmethod
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from distsim.engine import looks
from distsim.engine.stages import summary
from distsim.engine.stages.summary import Layout, Node
from distsim.engine.tasks import Kernel
from distsim.models.guard import Cancelled, Guard, place
from distsim.models.model import CPU
from distsim.models.outputs import Names, Rows, conform
from distsim.stats import tails

# glibc hands freed memory back to the system above twice the largest block that it has seen freed. A leaf's
# arrays would then be faulted in anew each time, which takes longer than filling them. This is never used.
np.empty(2**23, dtype=np.uint8)

_WORTH_MERGING = 64  # extremes of one leaf; with fewer, the earlier ones still keep most values out

Setting = TypeVar("Setting")  # what an estimator tells its sampler about a stage


class Span(NamedTuple, Generic[Setting]):
    """A task's work: the rows of one stage from ``start`` to ``stop``."""

    seed: int
    start: int
    stop: int
    setting: Setting
    names: Names | None = None
    layout: Layout | None = None  # None asks for raw rows
    keep: bool = False


class Part(NamedTuple):
    """Raw rows, or a node of the merge tree with the failures and notes of its rows."""

    rows: Rows
    node: Node | None = None


class Sampler(Kernel[Span[Setting], list[Part]]):
    @abstractmethod
    def rows(self, span: Span[Setting], guard: Guard) -> Rows:
        """The rows from ``span.start`` to ``span.stop``. A row depends on its index, not on the span.

        Each stage counts its rows from 0. So the setting must give each stage ``Streams`` of its own, by
        another purpose and, for a seeded model, another offset. Otherwise it repeats the first's numbers.
        """

    def atom(self, setting: Setting, index: int) -> tuple[int, int]:
        """The indices that one call makes together with this one."""
        return index, index + 1

    def is_repeatable(self, output: str) -> bool:
        """Whether the same row, made again, must have the same bits in this output."""
        return not (self._model and self._model.timed and output == CPU)

    def __call__(self, work: Span[Setting], guard: Guard) -> list[Part]:
        layout = work.layout
        leaf = layout.leaf if layout else summary.LEAF
        parts, start = _Parts(layout), work.start
        while start < work.stop:
            if place.cancelled[0]:
                raise Cancelled
            # A call that makes several leaves at once is made once.
            stop = min(max((start // leaf + 1) * leaf, self.atom(work.setting, start)[1]), work.stop)
            rows = conform(self.rows(Span(work.seed, start, stop, *work[3:]), guard), work.names)
            is_whole = rows.data.shape[1] == stop - start
            while layout and rows.data.shape[1] > (room := leaf - start % leaf):
                first, rows = rows.cut(room, start)
                parts.add_leaf(first, start)
                start += room
            parts.add_leaf(rows, start)
            if not is_whole:
                break
            start = stop
        return parts.made


class _Parts:
    """A task's result so far."""

    def __init__(self, layout: Layout | None) -> None:
        self._layout, self.made = layout, list[Part]()
        self._extremes: tuple[tails.Extremes, ...] = ()  # of some of its nodes

    def add_leaf(self, rows: Rows, start: int) -> None:
        """As a node, if it is whole and the driver does not need its rows."""
        layout, last = self._layout, rows.failures[-1].index if rows.failures else -1
        is_whole = layout and rows.data.shape == (layout.width, layout.leaf)
        has_ended = rows.problem or last >= start + rows.data.shape[1]
        if not layout or not is_whole or has_ended or not _is_node(start, layout.leaf):
            self.made.append(Part(rows))
            return
        own, rows.data = layout.reduce(start, rows.data, self._extremes), np.empty((layout.width, 0))
        if not self._extremes or sum(len(end) for ends in own.extremes for end in ends) > _WORTH_MERGING:
            self._extremes = tuple(map(tails.merge, self._extremes, own.extremes)) or own.extremes
        self._append(layout, Part(rows, Node(layout.leaf, own)), start + layout.leaf)

    def _append(self, layout: Layout, part: Part, stop: int) -> None:
        parts = self.made
        while parts and (left := parts[-1].node) and (right := part.node) and left.size == right.size:
            size = 2 * right.size
            if not _is_node(stop - size, size):
                break
            rows = parts.pop().rows
            rows.failures += part.rows.failures
            rows.notes |= part.rows.notes
            part = Part(rows, Node(size, layout.merge(left.summary, right.summary)))
        parts.append(part)


def _is_node(start: int, size: int) -> bool:
    """Whether this range is a subtree with no look inside it."""
    return start % size == 0 and start >= size * looks.PER_OCTAVE
