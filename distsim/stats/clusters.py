"""Means of rows that depend on each other inside clusters, which are independent of each other."""

from collections.abc import Sequence
from typing import NamedTuple, TypeVar

import numpy as np

from distsim.stats import Array
from distsim.stats.batches import Batches

Figure = TypeVar("Figure", float, Array)

# Evenly spread points can all fall on the same side of a jump, so that the clusters agree and are wrong
# together. By the rule of three, up to three rows may have missed it. A total whose variance is this many
# squared jumps has an interval that reaches so far.
UNSEEN_JUMPS = 2.0


class Clusters(NamedTuple):
    mean: Array  # of each output, where it is defined; NaN if it never is
    errors: Array  # by output and cluster: what that adds to the error of the mean

    @property
    def units(self) -> int:
        return int(self.errors.shape[1])

    def covariance(self, rows: Sequence[int], columns: Sequence[int]) -> Array:
        """Of the means."""
        products = np.einsum("ak,bk->ab", self.errors[list(rows)], self.errors[list(columns)])
        return np.asarray(products * self.units / max(self.units - 1, 1))


def of(batches: Batches, undefined: Sequence[int]) -> Clusters:
    """After the outputs, ``batches`` has the share of its rows in which each of ``undefined`` has a value."""
    width, used = len(batches.mean) - len(undefined), batches.n > 0
    means, counts = batches.mean[:width, used], np.tile(batches.n[used].astype(float), (width, 1))
    with np.errstate(all="ignore"):
        shares = batches.mean[width:, used]
        counts[list(undefined)] = np.round(counts[list(undefined)] * shares)
        means[list(undefined)] = np.where(counts[list(undefined)] > 0, means[list(undefined)] / shares, 0.0)
        weights = counts / counts.sum(axis=1, keepdims=True)
        origin = np.take_along_axis(means, counts.argmax(axis=1)[:, None], axis=1)  # a constant stays exact
        mean = origin + ((means - origin) * weights).sum(axis=1, keepdims=True)
        return Clusters(mean[:, 0], np.nan_to_num((means - mean) * weights, posinf=np.inf, neginf=-np.inf))


def least_share(kurtosis: Figure, n: int) -> Figure:
    """Of the variance that independent rows would give: what the clusters cannot rule out.

    An output of two values has a squared jump of its variance times (kurtosis + 3). Others are taken to.
    """
    return np.minimum(UNSEEN_JUMPS * (kurtosis + 3) / n, 1.0)  # type: ignore[no-any-return]
