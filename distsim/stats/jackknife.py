"""The delete-one jackknife for a function of means (Glynn and Heidelberger 1992)."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from distsim.stats import Array


class Jackknife(NamedTuple):
    bias: float  # of the plain estimate
    variance: float


def exact(function: Callable[..., Array], data: Array, mean: Array, plain: float) -> Jackknife:
    """``function`` takes one array for each output, and is applied to every delete-one mean."""
    n = data.shape[1]
    with np.errstate(all="ignore"):
        change = function(*(mean[:, None] - (data - mean[:, None]) / (n - 1))) - plain
        return Jackknife((n - 1) * float(change.mean()), (n - 1) * float(change.var()))


def second_order_bias(hessian: Array, covariance: Array, n: int) -> float:
    """Agrees with the exact jackknife to O(1/n^2), and needs only the summary."""
    return float((hessian * covariance).sum()) / (2 * n)
