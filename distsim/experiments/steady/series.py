"""This module holds the batch means of a series, cuts its warm-up, and computes its time averages.

A series may have several outputs, and several independent chains of equal length. Each chain is stored as the
means of consecutive batches of rows. A row is one observation, or one bin of time if the series has times.

Unless the user fixed the warm-up, ``stats.stationarity`` finds it for each output from the mean over the
chains, by the marginal standard error rule (MSER) and a test for a slow decay. The longest of those is cut
from every output and chain.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from distsim.experiments.steady.cycles import RegenerativeCycles, pool_cycles
from distsim.experiments.steady.method import SteadyStateMethod
from distsim.models.outputs import Names
from distsim.stats import Array, rounding, stationarity
from distsim.stats.batches import Batches

# With fewer stored batches in a chain, neither its correlation nor its warm-up can be estimated at all.
MIN_CHAIN_LENGTH = 16
_STDS_IN_RANGE = 8  # Rounding errors are about normal, so they span this many standard deviations.


class BatchedSeries(NamedTuple):
    """The stored summary of a series, after any warm-up that the user fixed."""

    names: Names  # of the outputs
    chains: Sequence[Batches]  # All have the same batches, of which only the last may be incomplete.
    observations: int  # in all the chains
    cycles: Sequence[RegenerativeCycles] = ()  # of each chain, for the regenerative method
    time_per_row: float = 1.0


class TruncatedSeries:
    """A series with its warm-up cut off, and the statistics of what is left that every interval needs."""

    names: Names
    chains: int
    rows_per_batch: int
    time_per_row: float
    batch_counts: Array  # (batches,): the rows in each batch of a chain
    batch_means: Array  # (outputs, chains, batches), including the warm-up
    whole_batches: int  # in each chain, including the warm-up
    warmup_batches: int  # cut from each chain
    still_warming: set[int]  # the outputs whose warm-up has no end in the first half of the series

    # These describe what is left after the cut.
    rows: int  # in all the chains
    observations: int  # in all the chains
    mean: Array  # (outputs,): the point estimates
    row_variance: Array  # (outputs,): the variance of a single row, which ignores the correlation
    deviations: Array  # (outputs, chains, batches): the whole batches' means, less the time average
    cycles: RegenerativeCycles | None  # of all the chains, if the method is regenerative

    def __init__(self, series: BatchedSeries, method: SteadyStateMethod) -> None:
        first = series.chains[0]
        self.names = series.names
        self.chains = len(series.chains)
        self.rows_per_batch = first.size
        self.time_per_row = series.time_per_row
        self.batch_counts = first.n
        self.batch_means = np.stack([chain.mean for chain in series.chains], axis=1)
        self.whole_batches = len(first.n) - int(first.n[-1] < first.size)

        self.warmup_batches, self.still_warming = 0, set()
        # The regenerative method needs no cut, since its cycles are alike from the first.
        if method.warmup is None and not method.is_regenerative and self.whole_batches >= MIN_CHAIN_LENGTH:
            paths = [output[:, : self.whole_batches].mean(axis=0) for output in self.batch_means]
            cuts = [stationarity.warmup_length(path) for path in paths]
            self.warmup_batches = max((cut for cut in cuts if cut is not None), default=0)
            self.still_warming = {j for j, cut in enumerate(cuts) if cut is None}

        cut = self.warmup_batches
        kept_means, kept_counts = self.batch_means[..., cut:], first.n[cut:]
        rows_per_chain = kept_counts.sum()
        self.rows = int(rows_per_chain) * self.chains
        self.observations = max(round(series.observations * rows_per_chain / first.n.sum()), 1)
        origin = kept_means[:, :1, -1:]  # Measured from one of its own values, a constant comes out exact.
        self.mean = origin[:, 0, 0] + ((kept_means - origin) * kept_counts).sum(axis=(1, 2)) / self.rows
        centre = self.mean[:, None, None]
        with np.errstate(over="ignore"):
            within_batches = sum(chain.squares[:, cut:].sum(axis=1) for chain in series.chains)
            between_batches = ((kept_means - centre) ** 2 * kept_counts).sum(axis=(1, 2))
            self.row_variance = (within_batches + between_batches) / max(self.rows - 1, 1)
        self.deviations = self.batch_means[..., cut : self.whole_batches] - centre

        self.cycles = pool_cycles(series.cycles) if method.is_regenerative else None
        if self.cycles and self.cycles.completed.n:  # The ratio estimator replaces the time average.
            mean_cycle = self.cycles.completed.mean
            self.mean = mean_cycle[:-1] / mean_cycle[-1]

    def weighted_deviations(self, weights: Array) -> Array:
        """Return the deviations of a weighted sum of the outputs, with the shape (chains, batches)."""
        (used,) = weights.nonzero()
        if len(used) == 1:
            return np.asarray(self.deviations[used[0]] * weights[used[0]])
        return np.asarray((self.deviations[used] * weights[used, None, None]).sum(axis=0))

    def is_rounding_error(self, weights: Array) -> bool:
        """Return whether the outputs in a weighted sum are all constant but for rounding."""
        if self.rows < MIN_CHAIN_LENGTH:  # So few values may agree by chance.
            return False
        return all(
            _STDS_IN_RANGE * self.row_variance[j] ** 0.5 <= rounding.double_precision_error(abs(self.mean[j]))
            for j in weights.nonzero()[0]
        )

    def weighted_warmup(self, weights: Array) -> Array:
        """Return the deviations of a weighted sum of the outputs in the batches that were cut as warm-up."""
        deviations = self.batch_means[..., : self.warmup_batches] - self.mean[:, None, None]
        return np.asarray((deviations * weights[:, None, None]).sum(axis=0))
