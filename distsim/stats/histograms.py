"""Make the histograms of outputs that a result plots.

The bins have equal widths, and their number follows the square-root rule. For whole numbers, each bin covers
equally many of them. The limits below are judgements of what a small plot can show; no estimate uses them.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from distsim.stats import Array

MAX_HISTOGRAMS = 12  # for one run, since each takes time, and space in every checkpoint
_MAX_BINS = 40  # more would be too narrow to see
_MIN_VALUES = 10  # fewer show no shape
_VALUES_PER_OUTLIER = 1000  # one in this many is left out at each end, so that a long tail hides no detail
_MAX_RANGE = 1e300  # beyond this, the edges could overflow
_MAX_WHOLE_NUMBER = 2**50  # below this, a float holds an edge half way between whole numbers exactly


class Histogram(NamedTuple):
    """The counts of one output's values in consecutive bins."""

    edges: Array  # (bins + 1,)
    counts: Array  # (bins,)
    n: int  # the number of values, including those outside the bins


def make_histograms(outputs: Mapping[str, Array]) -> dict[str, Histogram]:
    """Return a histogram for each of the outputs that varies and has enough values."""
    return {
        name: _histogram(values)
        for name, values in outputs.items()
        if len(values) >= _MIN_VALUES and 0 < values.max() - values.min() < _MAX_RANGE
    }


def _histogram(values: Array) -> Histogram:
    """Return the histogram of values that are not all equal."""
    ordered = np.sort(values)
    outliers = len(values) // _VALUES_PER_OUTLIER
    low, high = float(ordered[outliers]), float(ordered[-1 - outliers])
    if low == high:
        low, high = float(ordered[0]), float(ordered[-1])
    if low.is_integer() and high < _MAX_WHOLE_NUMBER and (values == np.rint(values)).all():
        width = np.ceil((high - low + 1) / _MAX_BINS)
        edges = np.arange(low - 0.5, high + width, width)
    else:
        bins = min(_MAX_BINS, int(len(values) ** 0.5) + 1)
        step = (high - low) / bins
        edges = np.array(sorted({low + k * step for k in range(bins)} | {high}))  # rounding may repeat some
    below = ordered.searchsorted(edges)
    below[-1] = ordered.searchsorted(edges[-1], "right")  # the last bin includes both its ends
    return Histogram(edges, below[1:] - below[:-1], len(values))
