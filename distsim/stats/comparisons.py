"""Bound the difference between each of many means and a reference mean, under common random numbers.

``values`` has the shape (scenarios, n), and ``reference`` the shape (n,). Each of the n observations is an
independent replication or batch mean, paired across the scenarios.

The bounds are those of the paired Student interval, with Johnson's skewness correction on the long side only.
They also allow for an event that is too rare to have been seen yet, by a rule of distsim's own that extends
the rule of three. An event that n observations all miss with the chance ``error`` has a probability of about
-log(error) / n. So if its size is J, each bound lies at least J * -log(error) / n from the mean.
"""

from math import log
from typing import NamedTuple

import numpy as np

from distsim.stats import Array, intervals

RELATIVE_ROUNDING = 1e-12  # values that differ by less than this share of their size are taken as equal

# The next two limits are on the largest absolute deviation from the median, over the median one. That ratio
# is about 4 for 100 normal values, 9 for 100 exponential ones, and 40 for 1,000 lognormal ones.
_LONG_TAIL_RATIO = 10  # beyond this, the tail counts as long
_JUMP_RATIO = 50  # beyond this, the largest deviation counts as a jump, which is a rare event
_MIN_COUNT_FOR_RATIO = 100  # with fewer, the median deviation is too rough, and only exact ties reveal a jump
# The longer a tail is, the further beyond the largest value the next may lie, up to this factor. It was
# chosen on the selection benchmark (docs/selecting.md).
_MAX_TAIL_EXTENSION = 3
_ORDINARY_MOVE = 6  # standard deviations; the sample variance already allows for moves up to this size


class DifferenceBounds(NamedTuple):
    """The mean difference of each scenario from the reference, with its lower and upper confidence bounds."""

    mean: Array
    low: Array
    high: Array


def difference_bounds(
    values: Array, reference: Array, error: float, jump: Array | float = 0.0
) -> DifferenceBounds:
    """Return bounds on each scenario's mean minus the reference's. Each bound fails with chance ``error``.

    The size J of the unseen event is the larger of two. One is the next extreme of the difference, if its
    tail is long. The other is ``jump``, the size of a rare event that was seen elsewhere, if it is too large
    for the difference's own variance to cover.
    """
    n = values.shape[1]
    differences = values - reference
    mean = differences.mean(axis=1)
    differences -= mean[:, None]
    scale = _power_of_two_scale(differences)
    scaled = differences / scale[:, None]
    squares = scaled * scaled
    variance = squares.mean(axis=1)
    with np.errstate(all="ignore"):
        skew = np.nan_to_num((squares * scaled).mean(axis=1) / variance**1.5) / n**0.5
    # With this flag, the skewness correction shortens neither side.
    level = intervals.ConfidenceLevel(1 - 2 * error, has_few_randomizations=True)
    df = np.full(len(mean), n - 1)
    *_, low, high = intervals.interval_arrays(mean / scale, variance / (n - 1), df, level, skew, np.zeros(1))
    low, high = low * scale, high * scale

    unusual_jump = np.where(jump > _ORDINARY_MOVE * scale * variance**0.5, jump, 0.0)
    unseen_size = np.maximum(_next_tail_deviation(differences), unusual_jump)
    allowance = unseen_event_shift(unseen_size, n, error)
    return DifferenceBounds(mean, np.minimum(low, mean - allowance), np.maximum(high, mean + allowance))


def critical_value(n: int, error: float) -> float:
    """Return Student's one-sided critical value for n observations, with ``error`` in the tail."""
    return intervals.student_quantile(n - 1, 1 - 2 * error)


def unseen_event_shift(size: Array | float, n: int, error: float) -> Array | float:
    """Return how far an event of this size moves a mean, if n observations miss it with chance ``error``."""
    return size * -log(error) / n


def stderr(values: Array) -> Array:
    """Return the standard errors of the means along the last axis."""
    scale = _power_of_two_scale(values)
    return np.asarray(scale * (values / scale[..., None]).std(axis=-1, ddof=1) / values.shape[-1] ** 0.5)


def is_constant(values: Array) -> Array:
    """Return whether each scenario's values are all equal, but for rounding."""
    return np.asarray(np.ptp(values, axis=-1) <= _rounding_error(values))


def differs_by_constant(values: Array, reference: Array) -> Array:
    """Return whether each scenario's differences from the reference are all equal, but for rounding."""
    tolerance = _rounding_error(values) + _rounding_error(reference)
    return np.asarray(np.ptp(values - reference, axis=-1) <= tolerance)


def largest_jump(values: Array, reference: Array | None = None, beside_constant: bool = False) -> float:
    """Return the size of the largest jump in any scenario, or in its difference from ``reference``, or 0.

    A jump is a value far from all the usual ones. ``beside_constant`` says that some other scenario has not
    varied at all. All variation then counts as a jump, since it may be a rare event in that scenario.
    """
    tolerance = _rounding_error(values)
    if reference is not None:
        tolerance = tolerance + _rounding_error(reference)
        values = values - reference
    largest, typical = _deviations_from_median(values)
    is_jump = (typical <= tolerance) | beside_constant
    if values.shape[1] >= _MIN_COUNT_FOR_RATIO:
        is_jump |= largest > _JUMP_RATIO * typical
    return float(largest[is_jump & (largest > tolerance)].max(initial=0.0))


def _next_tail_deviation(values: Array) -> Array:
    """Return how far from its median each scenario's next extreme may lie, or 0 if its tail is not long."""
    if values.shape[1] < _MIN_COUNT_FOR_RATIO:
        return np.zeros(len(values))
    largest, typical = _deviations_from_median(values)
    long_tail_start = np.where(typical > RELATIVE_ROUNDING * largest, _LONG_TAIL_RATIO * typical, np.inf)
    extension = largest / long_tail_start
    return np.where(extension > 1, largest * np.minimum(extension, _MAX_TAIL_EXTENSION), 0.0)


def _deviations_from_median(values: Array) -> tuple[Array, Array]:
    """Return each scenario's largest and median absolute deviation from its median.

    Lower medians are used, so that each is one of the values and ties give exactly 0.
    """
    middle = (values.shape[1] - 1) // 2
    deviations = np.abs(values - np.partition(values, middle, axis=1)[:, middle, None])
    return deviations.max(axis=1), np.partition(deviations, middle, axis=1)[:, middle]


def _rounding_error(values: Array) -> Array:
    """Return, for each scenario, the largest difference that may be only rounding."""
    return np.asarray(RELATIVE_ROUNDING * np.abs(values).max(axis=-1))


def _power_of_two_scale(values: Array) -> Array:
    """Return a power of two near each scenario's size, to divide by so that squares stay within range."""
    _, exponents = np.frexp(np.abs(values).max(axis=-1))
    return np.asarray(np.ldexp(1.0, exponents - 1))
