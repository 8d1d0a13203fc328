"""The rate at which a noisy sequence falls, if its k-th term is about c * 2 ** (-rate * k)."""

from math import log
from typing import NamedTuple

import numpy as np

from distsim.stats import Array

_MISFIT = 0.1  # no term follows the law better than this, so a very precise one must not take all the weight


class Decay(NamedTuple):
    rate: float
    stderr: float  # from the terms' own errors alone


def fit(terms: Array, stderrs: Array) -> Decay | None:
    """By weighted least squares on the logs of the sizes. It takes two that are finite and not exactly 0.

    A term that is lost in its noise stands at its standard error, with little weight.
    """
    sizes = np.maximum(np.abs(terms), stderrs)
    k = np.flatnonzero((sizes > 0) & np.isfinite(sizes))
    if len(k) < 2:
        return None
    relative = stderrs[k] / sizes[k]
    weights = 1 / (relative**2 + _MISFIT**2)
    centred = k - (weights * k).sum() / weights.sum()
    slopes = weights * centred / (weights * centred**2).sum()
    rate = -(slopes * np.log2(sizes[k] / sizes[k[0]])).sum()
    return Decay(float(rate), float(np.sqrt(((slopes * relative) ** 2).sum()) / log(2)))
