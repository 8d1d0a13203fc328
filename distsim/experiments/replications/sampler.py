"""A row is the outputs of one replication, on the stream of its index."""

from collections.abc import Sequence
from itertools import takewhile

import numpy as np

from distsim.engine.stages.sampler import Sampler, Span, conform
from distsim.errors import InputError
from distsim.inputs import curves
from distsim.models.calls import Calls
from distsim.models.guard import Guard
from distsim.models.model import Model
from distsim.models.outputs import Rows
from distsim.models.streams import Streams

# Small at first, so that a short run wastes little; then large enough to hide a call, and still in cache.
_SMALLEST_BLOCK, _LARGEST_BLOCK = 64, 8192
_MOST_LOOKED_AHEAD = 24  # calls, which nearly always show an output that one in five defines


def _check_undefined(model: Model, rows: Rows) -> None:
    if rows.names and not isinstance(given := model.undefined.names, bool):
        curves.expand(
            [name for name in given if name not in model.reader.compound], rows.names, "output in undefined:"
        )


class CallSampler(Sampler[None]):
    def __init__(self, model: Model, seeds: Sequence[int] | None) -> None:
        super().__init__(model)
        self.model, self._seeds = model, seeds

    def seeds(self) -> tuple[bool, Sequence[int] | None]:
        return self.model.signature.seeded, self._seeds

    def rows(self, span: Span[None], guard: Guard) -> Rows:
        rows = self._rows(span, guard)
        return self._first_rows(rows, span, guard) if span.start == 0 and self.model.undefined.names else rows

    def _first_rows(self, rows: Rows, span: Span[None], guard: Guard) -> Rows:
        """They fix the run's names. If an output was None, later calls show if it is a curve or text."""
        reader, known = self.model.reader, len(self.model.reader.compound)
        last = min(_MOST_LOOKED_AHEAD, len(self._seeds)) if self._seeds else _MOST_LOOKED_AHEAD
        for index in takewhile(lambda _: reader.only_none, range(span.stop, last)):
            self._rows(span._replace(start=index, stop=index + 1), guard)
        rows = self._rows(span, guard) if len(reader.compound) > known else rows
        _check_undefined(self.model, rows)
        return rows

    def _rows(self, span: Span[None], guard: Guard) -> Rows:
        if self._seeds is None:
            return self.model.rows(
                Calls(Streams(span.seed), np.arange(span.start, span.stop), span.start), guard
            )
        if span.stop > len(self._seeds):
            raise InputError(
                f"There are only {len(self._seeds):,} seeds, so there is no index {span.stop - 1}."
            )
        seeds = np.array(self._seeds[span.start : span.stop], dtype=np.int64)
        return self.model.rows(Calls(Streams(span.seed, literal=True), seeds, span.start), guard)


class BlockSampler(Sampler[None]):
    """For a vectorized model.

    Blocks are fixed by index and always made whole, so a row does not depend on where the run ends.
    """

    def __init__(self, model: Model) -> None:
        super().__init__(model)
        self.model = model

    def atom(self, index: int) -> tuple[int, int]:
        size = min(max(1 << max(index.bit_length() - 1, 0), _SMALLEST_BLOCK), _LARGEST_BLOCK)
        return index - index % size, index - index % size + size

    def rows(self, span: Span[None], guard: Guard) -> Rows:
        joined, pieces, at = Rows(span.names, np.empty((0, 0))), [], span.start
        while at < span.stop:
            start, stop = self.atom(at)
            block = self.model.block(Streams(span.seed), start, stop - start, guard, at)
            block = conform(block, joined.names)
            wanted = min(stop, span.stop) - at
            pieces.append(block.data[:, :wanted])
            joined.names = joined.names or block.names
            joined.notes |= block.notes
            joined.failures += [failure for failure in block.failures if failure.index < span.stop]
            if pieces[-1].shape[1] < wanted:
                joined.problem = block.problem
                break
            at = stop
        if span.start == 0:
            _check_undefined(self.model, joined)
        width = len(joined.names or ())
        joined.data = np.hstack(
            [p if len(p) == width else np.full((width, p.shape[1]), np.nan) for p in pieces]
        )
        return joined
