"""Bounds on the difference of each of many means from one other, all sampled on common random numbers.

``values`` has a row for each mean, and a column for each independent unit: a replication, or a batch.
"""

from math import log
from typing import NamedTuple

import numpy as np

from distsim.stats import Array, intervals
from distsim.stats.intervals import ConfidenceLevel

ROUNDING = 1e-12  # of the values' size
# In median departures from the median. Of 100 normals the largest is about 4, of 100 exponentials 9, and of
# 1,000 lognormals 40. In fewer units than 100 that median is too rough, and only exact repeats tell.
_TAIL, _JUMP, _FEWEST_FOR_TAILS = 10, 50, 100
# The longer a tail, the further its next value may lie, up to this factor. A benchmark chose it.
_MOST_FURTHER = 3
_ORDINARY = 6  # standard deviations. A row's own variance allows for moves up to this size.


class Bounds(NamedTuple):
    mean: Array
    low: Array
    high: Array


def critical_value(units: int, error: float) -> float:
    return intervals.student(units - 1, 1 - 2 * error)


def _rounding(values: Array) -> Array:
    return np.asarray(ROUNDING * np.abs(values).max(axis=-1))


def _scale(values: Array) -> Array:
    """A power of two near each row's size. Divided by that, its squares neither overflow nor vanish."""
    return np.asarray(np.ldexp(1.0, np.frexp(np.abs(values).max(axis=-1))[1] - 1))


def stderr(values: Array) -> Array:
    """Of each row's mean."""
    scale = _scale(values)
    return np.asarray(scale * (values / scale[..., None]).std(axis=-1, ddof=1) / values.shape[-1] ** 0.5)


def is_constant(values: Array) -> Array:
    return np.asarray(np.ptp(values, axis=-1) <= _rounding(values))


def differs_by_constant(values: Array, reference: Array) -> Array:
    return np.asarray(np.ptp(values - reference, axis=-1) <= _rounding(values) + _rounding(reference))


def if_missed(size: Array | float, count: int, error: float) -> Array | float:
    """How far an event of this size moves a mean, if ``count`` tries miss it with the chance ``error``."""
    return size * -log(error) / count


def against(values: Array, reference: Array, error: float, jump: Array | float = 0.0) -> Bounds:
    """Student's interval of each row minus ``reference``, lengthened on the side of its skew.

    Each end is wrong with the chance ``error``. It reaches at least as far as a missed event would move the
    mean: the next value of the row's own long tail, or a ``jump`` that is beyond the row's ordinary moves.
    """
    units, differences = values.shape[1], values - reference
    mean = differences.mean(axis=1)
    differences -= mean[:, None]
    scale = _scale(differences)
    scaled = differences / scale[:, None]
    squares = scaled * scaled
    variance = squares.mean(axis=1)
    with np.errstate(all="ignore"):
        skew = np.nan_to_num((squares * scaled).mean(axis=1) / variance**1.5) / units**0.5
    level = ConfidenceLevel(1 - 2 * error, has_few_clusters=True)  # so that no side is shortened
    df = np.full(len(mean), units - 1)
    _, _, low, high = intervals.many(mean / scale, variance / (units - 1), df, level, skew, np.zeros(1))
    unseen = np.maximum(
        _next_in_tail(differences), np.where(jump > _ORDINARY * scale * variance**0.5, jump, 0.0)
    )
    least = if_missed(unseen, units, error)
    return Bounds(mean, np.minimum(low * scale, mean - least), np.maximum(high * scale, mean + least))


def _next_in_tail(values: Array) -> Array:
    """How far from its median each row's next value may lie, or 0 if its tail is not long."""
    if values.shape[1] < _FEWEST_FOR_TAILS:
        return np.zeros(len(values))
    largest, typical = _departures(values)
    length = largest / np.where(typical > ROUNDING * largest, _TAIL * typical, np.inf)
    return np.where(length > 1, largest * np.minimum(length, _MOST_FURTHER), 0.0)


def largest_jump(values: Array, reference: Array | None = None, beside_constant: bool = False) -> float:
    """An event far from all the usual values of a row, or of its difference from ``reference``. 0 if none.

    ``beside_constant`` counts any variation as a jump, since it may be rare in a row that has shown none.
    """
    tolerance = _rounding(values) + (0.0 if reference is None else _rounding(reference))
    largest, typical = _departures(values if reference is None else values - reference)
    jumps = (typical <= tolerance) | beside_constant
    if values.shape[1] >= _FEWEST_FOR_TAILS:
        jumps |= largest > _JUMP * typical
    return float(largest[jumps & (largest > tolerance)].max(initial=0.0))


def _departures(values: Array) -> tuple[Array, Array]:
    """Of each row from its median: the largest, and the median one. Each median is one of the entries."""
    middle = (values.shape[1] - 1) // 2
    sizes = np.abs(values - np.partition(values, middle, axis=1)[:, middle, None])
    return sizes.max(axis=1), np.partition(sizes, middle, axis=1)[:, middle]
