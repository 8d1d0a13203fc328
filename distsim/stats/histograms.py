"""Histograms for plots."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from distsim.stats import Array

MOST_OUTPUTS = 12
_MOST_BINS = 40
_FEWEST_VALUES = 10
_TAIL = 1000  # one value in this many, at each end, is left outside the bins


class Histogram(NamedTuple):
    edges: Array
    counts: Array
    n: int  # with the values outside the bins


def of_outputs(outputs: Mapping[str, Array]) -> dict[str, Histogram]:
    """Of those that vary."""
    return {
        name: _histogram(values)
        for name, values in outputs.items()
        if len(values) >= _FEWEST_VALUES and 0 < np.ptp(values) < 1e300
    }


def _histogram(values: Array) -> Histogram:
    ordered, outside = np.sort(values), len(values) // _TAIL
    low, high = ordered[[outside, -1 - outside]]
    if low == high:
        low, high = ordered[[0, -1]]
    if (values == np.rint(values)).all() and high < 2**50:  # each bin gets as many whole numbers
        step = np.ceil((high - low + 1) / _MOST_BINS)
        edges = np.arange(low - 0.5, high + step, step)
    else:
        bins = min(_MOST_BINS, int(len(values) ** 0.5) + 1)
        edges = np.array(sorted(set(np.linspace(low, high, bins + 1).tolist())))
    below = ordered.searchsorted(edges)
    below[-1] = ordered.searchsorted(edges[-1], "right")  # the last bin has both its ends
    return Histogram(edges, below[1:] - below[:-1], len(values))
