"""Bounds on the difference of each of many means from one other, all sampled on common random numbers.

``values`` has a row for each mean, and a column for each independent unit: a replication, or a batch.
"""

from math import log
from typing import NamedTuple

import numpy as np

from distsim.stats import Array, intervals
from distsim.stats.intervals import ConfidenceLevel

_ROUNDING = 1e-12  # of the values' size
# A departure of this many median departures is a jump. Of 100 normals the largest is about 4, and of 100
# exponentials 9. In fewer units than that the median is too rough, and only exact repeats tell.
_JUMP, _FEWEST_FOR_JUMPS = 10, 100


class Caution(NamedTuple):
    """How far a bound reaches. Jumps are in the scale of one unit."""

    error: float  # the chance that one end of one interval is wrong
    jump: float = 0.0  # that a difference may hide
    jump_if_constant: float = 0.0  # that one which has not varied may hide


class Bounds(NamedTuple):
    mean: Array
    low: Array
    high: Array


def critical_value(units: int, error: float) -> float:
    return intervals.student(units - 1, 1 - 2 * error)


def _rounding(values: Array) -> Array:
    return np.asarray(_ROUNDING * np.abs(values).max(axis=-1))


def is_constant(values: Array) -> Array:
    return np.asarray(np.ptp(values, axis=-1) <= _rounding(values))


def differs_by_constant(values: Array, reference: Array) -> Array:
    return np.asarray(np.ptp(values - reference, axis=-1) <= _rounding(values) + _rounding(reference))


def against(values: Array, reference: Array, slack: Array, caution: Caution) -> Bounds:
    """Student's interval of each row minus ``reference``, lengthened on the side of its skew.

    It reaches at least as far as a jump that could well have been missed: one with a chance of
    -log(error) / units. ``slack`` is added to each side.
    """
    units, differences = values.shape[1], values - reference
    is_flat = differs_by_constant(values, reference)
    mean = differences.mean(axis=1)
    differences -= mean[:, None]
    squares = differences * differences
    variance = squares.mean(axis=1)
    with np.errstate(all="ignore"):
        skew = np.nan_to_num((squares * differences).mean(axis=1) / variance**1.5) / units**0.5
    level = ConfidenceLevel(1 - 2 * caution.error, has_few_clusters=True)  # so that no side is shortened
    df = np.full(len(mean), units - 1)
    _, _, low, high = intervals.many(mean, variance / (units - 1), df, level, skew, np.zeros(1))
    least = np.where(is_flat, caution.jump_if_constant, caution.jump) * -log(caution.error) / units
    return Bounds(mean, np.minimum(low, mean - least) - slack, np.maximum(high, mean + least) + slack)


def largest_jump(values: Array, leader: Array) -> float:
    """Among the differences from the ``leader``, and in rows that mostly repeat one value. 0 if none.

    Rare events show in the worse rows first, and the better ones may have them too.
    """
    tolerance = _rounding(values) + _rounding(leader)
    largest, typical = _departures(values - leader)
    if is_constant(leader):  # then whatever the others do may be rare in it
        return float(largest[largest > tolerance].max(initial=0.0))
    jumps = typical <= tolerance
    if values.shape[1] >= _FEWEST_FOR_JUMPS:
        jumps |= largest > _JUMP * typical
    own, own_typical = _departures(values)
    found = np.maximum(largest * jumps, own * (own_typical <= tolerance))
    return float(found[found > tolerance].max(initial=0.0))


def _departures(values: Array) -> tuple[Array, Array]:
    """Of each row from its median: the largest, and the median one. Each median is one of the entries."""
    middle = (values.shape[1] - 1) // 2
    sizes = np.abs(values - np.partition(values, middle, axis=1)[:, middle, None])
    return sizes.max(axis=1), np.partition(sizes, middle, axis=1)[:, middle]
