"""What is kept of some scenarios' replications: their sums, in consecutive units."""

from typing import NamedTuple

import numpy as np

from distsim.engine.schema import ARRAY, record
from distsim.engine.stages.summary import Layout
from distsim.stats import Array, batches
from distsim.stats.batches import Batches

# Up to this count, each replication is a unit. After it, 256 degrees of freedom widen a bound by 3% at most.
_MOST_UNITS = 512


def unit_size(count: int, together: int) -> int:
    """For replications up to ``count``, of which ``together`` depend on each other."""
    return max(batches.size_for(count, _MOST_UNITS), together)


class History(NamedTuple):
    """Later units are larger, so its length grows like the log of the count.

    Earlier ones are not merged, so that a scenario that left can still be paired with the winner.
    """

    sizes: Array  # the replications in each unit
    sums: Array  # by output, scenario and unit
    counts: Array  # likewise: of the calls that gave the output

    @property
    def n(self) -> int:
        return int(self.sizes.sum())

    def of(self, scenarios: Array | list[int]) -> "History":
        """By their places in it."""
        return History(self.sizes, self.sums[:, scenarios], self.counts[:, scenarios])

    def as_early_as(self, other: "History") -> "History":
        return History(*(part[..., : len(other.sizes)] for part in self))

    def followed_by(self, later: "History") -> "History":
        return History(*(np.concatenate(parts, axis=-1) for parts in zip(self, later, strict=True)))

    def merged(self) -> "History":
        """In units about as large as its last."""
        if self.sizes[0] == self.sizes[-1]:
            return self
        starts = np.cumsum(self.sizes) - self.sizes
        edges = np.unique(starts // self.sizes[-1], return_index=True)[1]
        return History(*(np.add.reduceat(part, edges, axis=-1) for part in self))

    def means(self) -> Array:
        """By output and scenario. NaN where no call gave the output."""
        with np.errstate(all="ignore"):
            return np.asarray(self.sums.sum(axis=2) / self.counts.sum(axis=2))


def of_round(made: Batches, layout: Layout, scenarios: int) -> History:
    """From the batches of one scenario after another."""
    counts = np.repeat(made.n[None, :], layout.width, axis=0)
    counts[list(layout.undefined)] = np.rint(made.mean[layout.width :] * made.n)
    shape = (layout.width, scenarios, -1)
    sums = (made.mean[: layout.width] * made.n).reshape(shape)
    return History(np.full(sums.shape[2], made.size), sums, counts.reshape(shape).astype(np.uint32))


SCHEMA = record("history", History, sizes=ARRAY, sums=ARRAY, counts=ARRAY)
