"""Find the jumps of a function on the unit cube, from its values at evenly spread points.

Such points stratify each coordinate. So if the function jumps where one coordinate passes a value, every
randomization may have the same number of points beyond it, and their spread then hides the error. A jump
along any other surface cuts many strata, whose errors do show in the spread.

The search is distsim's own. A low-order polynomial is subtracted, so that the other coordinates hide little.
The points are then sorted by one coordinate, and cut into windows with the medians m_1, m_2, and so on. The
change m_(i + 1) - m_(i - 1) is a jump if it is far larger than the typical such change, and also than the
two steps just before it and the two just after it. Short windows find the jumps of a function without noise,
and longer ones those of a noisy function.
"""

from collections.abc import Collection, Iterator
from itertools import combinations

import numpy as np

from distsim.stats import Array

_WINDOWS = (1, 3, 12, 48)  # in points; each about halves the noise of the one before
_MIN_WINDOWS = 5  # a change spans three windows, and is compared with at least one more on each side
_MIN_RATIO_TO_MEDIAN = 9  # for normal noise this is 6 standard deviations, which chance does not reach
_MIN_RATIO_TO_NEIGHBOURS = 4  # a smooth function has about 2, since the change spans two steps
_DEGREE = 4  # of the polynomial in each coordinate
_SWEEPS = 2  # of backfitting; the terms are nearly orthogonal on evenly spread points, so more add little
# These limit the work. With more coordinates, the randomizations rarely agree closely enough to hide a jump.
_MAX_COORDINATES = 32
_MAX_INTERACTING_COORDINATES = 8


def largest_jumps(
    points: Array, values: Array, least: Array | float = 0.0, skipped: Collection[int] = ()
) -> Array:
    """Return the size of each output's largest jump along a coordinate, or 0 if none exceeds ``least``.

    ``points`` has the shape (points, dimension), and ``values`` has the shape (outputs, points). The
    coordinates at the positions ``skipped`` are not searched.
    """
    coordinates = points.T[:_MAX_COORDINATES]
    windows: tuple[int, ...] = _WINDOWS
    if len(coordinates) > 1:
        values = _without_trend(coordinates, values)
        windows = _WINDOWS[1:]  # the tails of the other coordinates give outliers, which a median ignores
    largest = np.zeros(len(values))
    for k, coordinate in enumerate(coordinates):
        if k not in skipped:
            largest = np.maximum(largest, _largest_in_series(values[:, coordinate.argsort()], windows, least))
    return np.where(largest > least, largest, 0.0)


def medians(values: Array) -> Array:
    """Return the medians along the last axis, without the overhead that ``np.median`` has on small arrays."""
    ordered, count = np.sort(values), values.shape[-1]
    return np.asarray((ordered[..., (count - 1) // 2] + ordered[..., count // 2]) / 2)


def _without_trend(coordinates: Array, values: Array) -> Array:
    """Return the residuals from a polynomial. Backfitting avoids BLAS, whose bits depend on its threads."""
    residuals = values - values.mean(axis=1, keepdims=True)
    for _ in range(_SWEEPS):
        for term in _polynomial_terms(2 * coordinates - 1):
            residuals -= (residuals * term).sum(axis=1, keepdims=True) / (term * term).sum() * term
    return np.asarray(residuals)


def _polynomial_terms(coordinates: Array) -> Iterator[Array]:
    """Yield Legendre's polynomials in each coordinate, from -1 to 1, and the products of two coordinates."""
    for coordinate in coordinates:
        yield from np.polynomial.legendre.legvander(coordinate, _DEGREE).T[1:]
    for first, second in combinations(coordinates[:_MAX_INTERACTING_COORDINATES], 2):
        yield first * second


def _largest_in_series(series: Array, windows: tuple[int, ...], least: Array | float) -> Array:
    """Return the largest jump in each row of ``series``, by windows of each of these lengths in turn."""
    outputs, count = series.shape
    largest = np.zeros(outputs)
    hidden_below = np.full((outputs, 1), np.inf)  # the shorter windows would have found any larger jump
    for window in windows:
        if count < _MIN_WINDOWS * window or (hidden_below[:, 0] <= least).all():
            break
        levels = series
        if window > 1:
            levels = medians(series[:, : count - count % window].reshape(outputs, -1, window))
        steps = np.zeros((outputs, levels.shape[1] + 1))  # with none before the first level or after the last
        steps[:, 1:-1] = levels[:, 1:] - levels[:, :-1]
        changes = np.abs(steps[:, 2:-3] + steps[:, 3:-2])
        larger_of_two = np.maximum(np.abs(steps[:, :-1]), np.abs(steps[:, 1:]))
        neighbours = np.maximum(larger_of_two[:, :-4], larger_of_two[:, 4:])
        threshold = _MIN_RATIO_TO_MEDIAN * medians(changes)[:, None]
        is_jump = changes > np.maximum(threshold, _MIN_RATIO_TO_NEIGHBOURS * neighbours)
        largest = np.maximum(largest, (changes * (is_jump & (changes < hidden_below))).max(axis=1))
        hidden_below = 2 * threshold
    return largest
