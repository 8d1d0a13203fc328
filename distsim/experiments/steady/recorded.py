"""This module puts a series that was recorded elsewhere into the batch means that a run would have kept.

``distsim.analyze`` uses it. A series may have times. Each value then holds until the next time, as a queue
length does, and the batches are that step function's averages over equal bins of time.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from distsim.errors import InputError
from distsim.experiments.steady.cycles import RegenerativeCycles
from distsim.experiments.steady.method import DerivedFormulas, SteadyStateMethod
from distsim.experiments.steady.series import BatchedSeries
from distsim.models.outputs import Names
from distsim.stats import Array, batches
from distsim.stats.batches import Batches

_CHUNK_OBSERVATIONS = 2**16  # This many are batched at a time, to stay in the processor's cache.


class RecordedChain(NamedTuple):
    """The recorded observations of one chain or replication."""

    data: Array  # (outputs, observations)
    is_cycle_start: Array | None  # (observations,), for the regenerative method
    times: Array | None  # at which the values begin to hold, counted from 0

    @property
    def length(self) -> float:
        """Return the number of observations, or the last time if there are times."""
        return self.data.shape[1] if self.times is None else float(self.times[-1])


def batch_series(
    names: Names, chains: Sequence[RecordedChain], method: SteadyStateMethod, derived: DerivedFormulas
) -> BatchedSeries:
    """Return the chains' batch means, from the end of any fixed warm-up to the end of the shortest chain."""
    start = method.warmup or 0
    end = min(chain.length for chain in chains)
    if end <= start:
        subject = "series" if len(chains) == 1 else "shortest chain"
        raise InputError(
            f"The {subject} has length {end:g}, so nothing is left after a warm-up of {start:g}. Give more "
            "data."
        )
    trimmed = [_trim(chain, start, end) for chain in chains]
    counts = [chain.data.shape[1] for chain in trimmed]
    if chains[0].times is None:
        size = 1 if method.uses_increments else batches.size_for(min(counts), method.max_stored_batches)
        chain_batches = [_batch_by_count(chain.data, size) for chain in trimmed]
        time_per_row = 1.0
    else:
        bins = min(*counts, method.max_stored_batches)
        chain_batches = [_batch_by_time(chain, bins) for chain in trimmed]
        time_per_row = (end - start) / bins
    chain_cycles = []
    for data, is_cycle_start, times in trimmed:
        if is_cycle_start is not None:
            durations = None if times is None else np.diff(times)
            no_cycles = RegenerativeCycles.empty(names, derived)
            chain_cycles.append(no_cycles.extended(data, is_cycle_start, durations))
    return BatchedSeries(names, chain_batches, sum(counts), chain_cycles, time_per_row)


def _trim(chain: RecordedChain, start: float, end: float) -> RecordedChain:
    """Return the part of a chain from ``start`` to ``end``, which are counts or times.

    With times, the part has one more time than values, so that every value has a duration.
    """
    data, is_cycle_start, times = chain
    if times is None:
        first, stop = int(start), int(end)
    else:
        first = int(times.searchsorted(start, "right")) - 1
        stop = min(int(times.searchsorted(end, "right")), len(times) - 1)
        times = np.clip(times[first : stop + 1], start, end) - start
    if is_cycle_start is not None:
        is_cycle_start = is_cycle_start[first:stop]
    return RecordedChain(data[:, first:stop], is_cycle_start, times)


def _batch_by_count(data: Array, size: int) -> Batches:
    """Return the means and sums of squares of consecutive batches of ``size``, which is a power of two."""
    count = data.shape[1]
    if size == 1:
        return Batches(0, 1, np.ones(count, dtype=int), data, np.zeros_like(data))
    chunk = max(size, _CHUNK_OBSERVATIONS)
    parts = [batches.by_size(start, data[:, start : start + chunk], size) for start in range(0, count, chunk)]
    means, squares = np.hstack([part.mean for part in parts]), np.hstack([part.squares for part in parts])
    return Batches(0, size, np.hstack([part.n for part in parts]), means, squares)


def _batch_by_time(chain: RecordedChain, bins: int) -> Batches:
    """Return the exact time average and variance of a trimmed chain's step function, in each equal bin."""
    data, _, times = chain
    assert times is not None
    edges = np.linspace(0, times[-1], bins + 1)

    def bin_averages(outputs: Array) -> Array:
        integrals = [np.append(0.0, np.cumsum(values * np.diff(times))) for values in outputs]
        at_edges = [np.interp(edges, times, integral) for integral in integrals]
        return np.diff(at_edges) * float(bins / times[-1])

    origin = data[:, :1]  # Measured from its first value, a constant comes out exact.
    offsets = bin_averages(data - origin)
    variances = np.maximum(bin_averages((data - origin) ** 2) - offsets**2, 0.0)
    return Batches(0, 1, np.ones(bins, dtype=int), origin + offsets, variances)
