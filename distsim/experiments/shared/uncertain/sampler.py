"""This module has the base of the samplers of ``Sensitivity`` and ``ValueOfInformation``.

A row is the work for one Sobol point, and takes many calls of the model. The base class cuts a task's rows
into blocks that fit in memory, has the subclass reduce each block's calls to statistics, and joins the
results. Blocks are fixed by the rows' indices, so a vectorized model gets the same calls whatever the tasks.
"""

from abc import abstractmethod
from dataclasses import replace

import numpy as np

from distsim.engine.stages.sampler import RowRange, Sampler, Setting
from distsim.experiments.shared.uncertain.calls import ChosenOutputs, RoundCalls
from distsim.models.guard import Guard
from distsim.models.outputs import Rows, concatenate_data
from distsim.sampling import kernels
from distsim.stats import Array

CALLS_PER_BATCH = 8192  # enough to hide the overhead of a batch, and few enough to stay in the cache
# A round has enough blocks to be shared among workers, unless that would make its batches needlessly small.
_MIN_BLOCKS, _MIN_ROWS_PER_BLOCK = 16, 256


class RoundSampler(Sampler[Setting]):
    """A sampler whose stages are rounds of Sobol points, with many calls of the model in each row."""

    def __init__(self, chosen: ChosenOutputs) -> None:
        super().__init__(chosen.model)
        self._chosen = chosen
        self._is_vectorized = chosen.model.vectorized
        kernels.load()  # the compiled routines for Sobol points, before any task is timed

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update(state)
        kernels.load()

    @abstractmethod
    def _row_counts(self, setting: Setting) -> tuple[int, int]:
        """Return the number of rows in the round, and the most that memory allows in one block."""

    @abstractmethod
    def _statistics(self, setting: Setting, seed: int, calls: RoundCalls) -> Array | None:
        """Make the calls for one block, and return an array of shape (statistics, outputs, rows).

        Return None if no call has returned the names of the outputs.
        """

    def _block(self, setting: Setting, index: int) -> range:
        """Return the rows of the block that holds this one."""
        round_rows, max_block_rows = self._row_counts(setting)
        preferred_size = max(round_rows // _MIN_BLOCKS, _MIN_ROWS_PER_BLOCK)
        size = max(min(max_block_rows, preferred_size), 1)
        start = index - index % size
        return range(start, min(start + size, round_rows))

    def indivisible_block(self, setting: Setting, index: int) -> tuple[int, int]:
        if not self._is_vectorized:
            return index, index + 1
        block = self._block(setting, index)
        return block.start, block.stop

    def rows(self, row_range: RowRange[Setting], guard: Guard) -> Rows:
        """Make the rows block by block, until they are done or a failure or an input error ends them."""
        pieces: list[Rows] = []
        names = row_range.names
        start = row_range.start
        while start < row_range.stop:
            block = self._block(row_range.setting, start)
            requested = range(start, min(block.stop, row_range.stop))
            evaluated = block if self._is_vectorized else requested
            calls = RoundCalls(self._chosen, evaluated, requested, names, guard)
            statistics = self._statistics(row_range.setting, row_range.seed, calls)
            pieces.append(calls.rows(statistics, row_range.keep))
            if pieces[-1].data.shape[1] < len(requested):
                break
            names = calls.names
            start = requested.stop
        return _concatenate(pieces)


def _concatenate(pieces: list[Rows]) -> Rows:
    """Join the rows of consecutive blocks.

    A piece has no names if all the calls up to its end failed. So the last piece has them, if any does.
    """
    last = pieces[-1]

    def observations_of(piece: Rows, name: str, like: Array) -> Array:
        if piece.kept:
            return piece.kept[name]
        return np.zeros((piece.data.shape[1], *like.shape[1:]), like.dtype)  # failed rows, which are not read

    kept = last.kept and {
        name: np.concatenate([observations_of(piece, name, column) for piece in pieces])
        for name, column in last.kept.items()
    }
    return replace(
        last,
        data=concatenate_data([piece.data for piece in pieces], len(last.data)),
        failures=[failure for piece in pieces for failure in piece.failures],
        notes=set().union(*(piece.notes for piece in pieces)),
        kept=kept,
        first_tables={row: cells for piece in pieces for row, cells in (piece.first_tables or {}).items()},
    )
