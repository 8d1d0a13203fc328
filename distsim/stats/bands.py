"""Find the pointwise confidence level that gives a simultaneous confidence band for a curve.

Šidák's correction gives each of k points the level confidence ** (1 / k). That is far too high for a curve,
since neighbouring points have correlated errors. So the largest Student statistic over the points is
simulated instead, by a rotation test. It starts from m independent residuals of each point, such as the
deviations of its batch means:

1. Each point's m residuals are centred, and scaled to a unit vector u_i.
2. For each of many random, centred unit vectors d, the statistic is the largest |u_i . d| over the points.
3. With c the ``confidence`` quantile of that statistic, the pointwise level is P(B <= c**2), where B has the
   law Beta(1/2, (m - 2) / 2) of one squared cosine.

For normal output, the simulated law is exact at any m. The directions are fixed, so that a run is repeatable.
"""

from functools import lru_cache
from math import ceil

import numpy as np

from distsim.stats import Array

MAX_BAND_RESIDUALS = 128  # the greatest m; more would cost time and hardly move the level
_MIN_RESIDUALS = 4  # fewer leave too few dimensions to show the correlation between the points
_DIRECTIONS = 4096  # enough to put a 95% band's coverage within about a third of a percentage point
_MIN_DIRECTIONS_BEYOND = 20  # past the quantile c; with fewer, c is too rough to use
_POINTS_PER_CHUNK = 256  # bounds the memory of the matrix of cosines


def sidak_level(confidence: float, count: int) -> float:
    """Return Šidák's level for ``count`` intervals. It holds for normal estimates with any correlations."""
    return float(confidence ** (1 / max(count, 1)))


def pointwise_level(residuals: Array, confidence: float) -> float:
    """Return the level at which the intervals of all the points hold at once with this ``confidence``.

    ``residuals`` has the shape (points, m), with a column for each independent batch or randomization.
    The level is never above Šidák's, which is also used when there is too little data to simulate from.
    """
    from scipy.special import betaincc  # slow to import, and workers do not need it

    if residuals.shape[1] > MAX_BAND_RESIDUALS:
        starts = np.arange(MAX_BAND_RESIDUALS) * residuals.shape[1] // MAX_BAND_RESIDUALS
        residuals = np.add.reduceat(residuals, starts, axis=1)
    m = residuals.shape[1]
    if m == 0:  # nothing shows which points vary, so all of them count
        return sidak_level(confidence, len(residuals))
    scale = np.abs(residuals).max(axis=1)
    varies = (scale > 0) & np.isfinite(scale)
    points = int(varies.sum())
    if points < 2 or m < _MIN_RESIDUALS or (1 - confidence) * _DIRECTIONS < _MIN_DIRECTIONS_BEYOND:
        return sidak_level(confidence, points)

    unit_residuals = _centred_unit_vectors(residuals[varies] / scale[varies, None])
    largest_cosines = np.zeros(_DIRECTIONS)
    for start in range(0, points, _POINTS_PER_CHUNK):
        cosines = unit_residuals[start : start + _POINTS_PER_CHUNK] @ _random_directions(m).T
        largest_cosines = np.maximum(largest_cosines, np.abs(cosines).max(axis=0))
    critical_cosine = np.sort(largest_cosines)[ceil((_DIRECTIONS + 1) * confidence) - 1]
    miss_chance = float(betaincc(0.5, (m - 2) / 2, min(critical_cosine**2, 1.0)))
    level = 1 - float(f"{miss_chance:.2g}")  # rounded, so that the last bits of BLAS cannot change a result
    return min(max(level, confidence), sidak_level(confidence, points))


def _centred_unit_vectors(matrix: Array) -> Array:
    """Return the matrix with each of its rows centred and scaled to length 1."""
    centred = matrix - matrix.mean(axis=1, keepdims=True)
    return np.asarray(centred / np.maximum(np.linalg.norm(centred, axis=1, keepdims=True), 1e-300))


@lru_cache(maxsize=8)
def _random_directions(m: int) -> Array:
    """Return the fixed random directions d, with the shape (directions, m)."""
    rng = np.random.Generator(np.random.SFC64(0))
    return _centred_unit_vectors(rng.standard_normal((_DIRECTIONS, m)))
