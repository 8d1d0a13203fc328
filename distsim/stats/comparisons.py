"""Bounds on the difference of each of many means from one other, all sampled on common random numbers.

``values`` has a row for each mean, and a column for each independent unit: a replication, or a batch.
"""

from typing import NamedTuple

import numpy as np

from distsim.stats import Array, intervals
from distsim.stats.intervals import ConfidenceLevel

_ROUNDING = 1e-12  # of the values' size
# In median departures from the median. Of 100 normals the largest is about 4, of 100 exponentials 9, and of
# 1,000 lognormals 40. In fewer units than 100 that median is too rough, and only exact repeats tell.
_TAIL, _JUMP, _FEWEST_FOR_TAILS = 10, 50, 100
# The longer a tail, the further its next value may lie, up to this factor. A benchmark chose it.
_MOST_FURTHER = 3


class Bounds(NamedTuple):
    mean: Array
    low: Array
    high: Array


class Outliers(NamedTuple):
    """Departures from the median: the largest of each kind among some rows, or 0."""

    tail: float  # how far the next value of a long tail may lie
    jump: float  # an event that is far from all the usual values


def critical_value(units: int, error: float) -> float:
    return intervals.student(units - 1, 1 - 2 * error)


def _rounding(values: Array) -> Array:
    return np.asarray(_ROUNDING * np.abs(values).max(axis=-1))


def is_constant(values: Array) -> Array:
    return np.asarray(np.ptp(values, axis=-1) <= _rounding(values))


def differs_by_constant(values: Array, reference: Array) -> Array:
    return np.asarray(np.ptp(values - reference, axis=-1) <= _rounding(values) + _rounding(reference))


def against(values: Array, reference: Array, error: float, least: Array | float = 0.0) -> Bounds:
    """Student's interval of each row minus ``reference``, lengthened on the side of its skew.

    Each end is wrong with the chance ``error``, and lies at ``least`` so far from the mean.
    """
    units, differences = values.shape[1], values - reference
    mean = differences.mean(axis=1)
    differences -= mean[:, None]
    squares = differences * differences
    variance = squares.mean(axis=1)
    with np.errstate(all="ignore"):
        skew = np.nan_to_num((squares * differences).mean(axis=1) / variance**1.5) / units**0.5
    level = ConfidenceLevel(1 - 2 * error, has_few_clusters=True)  # so that no side is shortened
    df = np.full(len(mean), units - 1)
    _, _, low, high = intervals.many(mean, variance / (units - 1), df, level, skew, np.zeros(1))
    return Bounds(mean, np.minimum(low, mean - least), np.maximum(high, mean + least))


def outliers(values: Array, reference: Array | None = None, beside_constant: bool = False) -> Outliers:
    """Of the rows, or of their differences from ``reference``.

    ``beside_constant`` counts any variation as a jump, since it may be rare in a row that has shown none.
    """
    tolerance = _rounding(values) + (0.0 if reference is None else _rounding(reference))
    largest, typical = _departures(values if reference is None else values - reference)
    largest[largest <= tolerance] = 0.0
    repeats = (typical <= tolerance) | beside_constant
    in_typicals = largest / np.where(repeats | (values.shape[1] < _FEWEST_FOR_TAILS), np.inf, typical)
    next_in_tail = largest * np.minimum(in_typicals / _TAIL, _MOST_FURTHER)
    return Outliers(
        float(next_in_tail[in_typicals > _TAIL].max(initial=0.0)),
        float(largest[repeats | (in_typicals > _JUMP)].max(initial=0.0)),
    )


def _departures(values: Array) -> tuple[Array, Array]:
    """Of each row from its median: the largest, and the median one. Each median is one of the entries."""
    middle = (values.shape[1] - 1) // 2
    sizes = np.abs(values - np.partition(values, middle, axis=1)[:, middle, None])
    return sizes.max(axis=1), np.partition(sizes, middle, axis=1)[:, middle]
