"""Means of rows that depend on each other inside clusters, which are independent of each other."""

from collections.abc import Sequence
from typing import NamedTuple, TypeVar

import numpy as np

from distsim.stats import Array
from distsim.stats.batches import Batches
from distsim.stats.moments import Shapes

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
    used, width = batches.n > 0, len(batches.mean) - len(undefined)
    means, counts = batches.mean[:width, used], batches.n[used]
    with np.errstate(all="ignore"):
        mean, errors = _pooled(means, counts / counts.sum(), means[:, :1])
        if partial := list(undefined):
            shares = batches.mean[width:, used]
            counts = np.round(counts * shares)
            means = np.where(counts > 0, means[partial] / shares, 0.0)
            origin = np.take_along_axis(means, counts.argmax(axis=1)[:, None], axis=1)
            mean[partial], own = _pooled(means, counts / counts.sum(axis=1, keepdims=True), origin)
            errors[partial] = np.where(counts > 0, own, 0.0)
    return Clusters(mean, errors)


def _pooled(means: Array, weights: Array, origin: Array) -> Clusters:
    """Measured from one of the means, a constant stays exact."""
    mean = origin + ((means - origin) * weights).sum(axis=1, keepdims=True)
    return Clusters(mean[:, 0], (means - mean) * weights)


def shapes(errors: Array) -> Shapes:
    """For each row of errors: the variance of the mean, and the skewness and kurtosis of one cluster."""
    with np.errstate(all="ignore"):
        units, squares = errors.shape[1], (errors * errors).sum(axis=1)
        standard = errors / np.sqrt(np.where(squares > 0, squares, np.inf) / units)[:, None]
        cubes = standard * standard * standard
    kurtosis = np.where(squares > 0, (cubes * standard).sum(axis=1) / units, 3.0)
    return Shapes(squares * units / max(units - 1, 1), cubes.sum(axis=1) / units, kurtosis)


def least_share(kurtosis: Figure, n: int) -> Figure:
    """Of the variance that independent rows would give: what the clusters cannot rule out.

    An output of two values has a squared jump of its variance times (kurtosis + 3). Others are taken to.
    """
    return np.minimum(UNSEEN_JUMPS * (kurtosis + 3) / n, 1.0)  # type: ignore[no-any-return]
