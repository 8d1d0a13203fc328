"""This module holds the bank: the batch sums of every scenario that a stored selection has sampled.

When its scenarios change, a selection begins its elimination again, and takes from the bank whatever has been
sampled before. All the scenarios share one sequence of batches, of which each has some first ones. A scenario
is known here by its slot in the run's roster (running/roster.py), which stays the same when others change.
"""

from math import inf
from typing import NamedTuple

import numpy as np

from distsim.compare.selection.state import BatchHistory, SelectionRound, SelectionState
from distsim.engine.schema import ARRAY, record
from distsim.engine.stages.evidence import StageSample
from distsim.stats import Array


class BatchBank(NamedTuple):
    """The sums of each slot's outputs over the first batches of its replications."""

    sizes: Array  # the replications in each batch; shape (batches,)
    lengths: Array  # how many of those batches each slot has; shape (slots,)
    sums: Array  # one slot's batches after another's; shape (outputs, the sum of the lengths)
    counts: Array  # the replications in which the output had a value; the same shape as `sums`

    @classmethod
    def empty(cls, output_count: int) -> "BatchBank":
        nothing = np.zeros(0, np.int64)
        return cls(nothing, nothing, np.zeros((output_count, 0)), np.zeros((output_count, 0), np.uint32))

    @property
    def _edges(self) -> Array:
        """Return the replication at which each batch starts, and then the end of the last."""
        return np.concatenate([[0], np.cumsum(self.sizes)])

    def _batch_at(self, replication: int) -> int:
        """Return the number of the batch that starts at this replication."""
        return int(np.searchsorted(self._edges, replication))

    def with_room_for(self, slot_count: int) -> "BatchBank":
        return self._replace(lengths=np.pad(self.lengths, (0, slot_count - len(self.lengths))))

    def replications(self, slots: Array) -> Array:
        """Return how many replications each of these slots has."""
        return np.asarray(self._edges[self.lengths[slots]])

    def run_of_batches(self, start: int) -> tuple[int, float] | None:
        """Return the size of the batch at ``start``, and the replication at which the size next changes.

        Return None if no scenario has come so far.
        """
        first = self._batch_at(start)
        if first == len(self.sizes):
            return None
        others = np.flatnonzero(self.sizes[first:] != self.sizes[first])
        return int(self.sizes[first]), int(self._edges[first + others[0]]) if len(others) else inf

    def history(self, slots: Array, start: int, stop: int) -> BatchHistory:
        """Return these slots' batches from replication ``start`` to ``stop``, which they must all have."""
        batches = np.arange(self._batch_at(start), self._batch_at(stop))
        places = _offsets(self.lengths)[slots, None] + batches
        # The order in memory decides the order of later sums, and so their last bits.
        sums, counts = (np.ascontiguousarray(array[:, places]) for array in (self.sums, self.counts))
        return BatchHistory(self.sizes[batches], sums, counts)

    def with_history(self, slots: Array, start: int, history: BatchHistory) -> "BatchBank":
        """Return a copy that has these slots' batches from ``start`` on. They must have all before those."""
        first = self._batch_at(start)
        batches = first + np.arange(len(history.sizes))
        lengths = self.lengths.copy()
        lengths[slots] = np.maximum(lengths[slots], first + len(batches))
        offsets = _offsets(lengths)
        old_places = np.arange(self.lengths.sum()) + np.repeat(offsets - _offsets(self.lengths), self.lengths)

        def combine(old: Array, new: Array) -> Array:
            combined = np.empty((len(old), lengths.sum()), old.dtype)
            combined[:, old_places] = old
            combined[:, offsets[slots, None] + batches] = new
            return combined

        sizes = np.concatenate([self.sizes, history.sizes[len(self.sizes) - first :]])
        return BatchBank(
            sizes, lengths, combine(self.sums, history.sums), combine(self.counts, history.counts)
        )

    def with_state(self, state: SelectionState, slots: Array) -> "BatchBank":
        """Return a copy that has all the histories in the state. ``slots`` has each scenario's."""
        bank = self.with_history(slots[state.survivors], 0, state.history)
        for group in (*state.removed, *state.other_removed):
            bank = bank.with_history(slots[group.scenarios], 0, group.history)
        return bank

    def with_sample(self, sample: StageSample[SelectionRound], slots: Array) -> "BatchBank":
        """Return a copy that has the whole batches of a round, which need not have ended."""
        round_, batches = sample.setting, sample.summary.batches
        if batches is None:
            return self
        sampled = BatchHistory.from_round(batches, sample.layout, 1)  # as if they were all of one scenario
        per_scenario = round_.rows_per_scenario // round_.batch_size
        complete, rest = divmod(sample.row_count // round_.batch_size, per_scenario)
        bank = self
        for first, count, length in ((0, complete, per_scenario), (complete, 1, rest)):
            if count and length:
                part = slice(first * per_scenario, first * per_scenario + count * length)
                sums, counts = (array[..., part].reshape(-1, count, length) for array in sampled[1:])
                history = BatchHistory(sampled.sizes[:length], sums, counts)
                bank = bank.with_history(
                    slots[round_.scenarios[first : first + count]], round_.start, history
                )
        return bank


def _offsets(lengths: Array) -> Array:
    """Return the place of each slot's first batch."""
    return np.asarray(np.cumsum(lengths) - lengths)


BANK_SCHEMA = record("bank", BatchBank, sizes=ARRAY, lengths=ARRAY, sums=ARRAY, counts=ARRAY)
