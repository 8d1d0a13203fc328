"""The level that each point of a curve needs, so that all their intervals hold at once.

Neighbouring points err together, so Šidák's level would be far too high. The largest Student statistic is
simulated instead, by turning the curve's residuals in random directions. For normal output that gives its
exact law, at any count (it is a rotation test), and the directions are fixed, so a run repeats.
"""

from functools import lru_cache
from math import ceil

import numpy as np

from distsim.stats import Array

MOST_UNITS = 128  # more would hardly move the level
_FEWEST_UNITS = 4
_DIRECTIONS = 4096  # they put a 95% band's coverage within about a third of a point
_FEWEST_BEYOND = 20  # directions past the quantile; with fewer it is too rough to use
_POINTS_AT_ONCE = 256  # bounds the memory


def sidak(confidence: float, count: int) -> float:
    """It holds for normal estimates whatever their correlations."""
    return float(confidence ** (1 / max(count, 1)))


def pointwise_level(residuals: Array, confidence: float) -> float:
    """``residuals`` has a row for each point, and a column for each independent piece of the error."""
    from scipy.special import betaincc  # slow to import, and workers do not need it

    if residuals.shape[1] > MOST_UNITS:
        residuals = np.add.reduceat(
            residuals, np.arange(MOST_UNITS) * residuals.shape[1] // MOST_UNITS, axis=1
        )
    scale = np.abs(residuals).max(axis=1, initial=0.0)
    varies = (scale > 0) & np.isfinite(scale)
    points, units = int(varies.sum()), residuals.shape[1]
    if points < 2 or units < _FEWEST_UNITS or (1 - confidence) * _DIRECTIONS < _FEWEST_BEYOND:
        return sidak(confidence, points if units else len(residuals))
    rows, largest = _unit_rows(residuals[varies] / scale[varies, None]), np.zeros(_DIRECTIONS)
    for start in range(0, points, _POINTS_AT_ONCE):
        cosines = rows[start : start + _POINTS_AT_ONCE] @ _directions(units).T
        largest = np.maximum(largest, np.abs(cosines).max(axis=0))
    critical = np.sort(largest)[ceil((_DIRECTIONS + 1) * confidence) - 1]
    # A squared cosine in the units - 1 dimensions that centring leaves has a beta law.
    miss = float(betaincc(0.5, (units - 2) / 2, min(critical**2, 1.0)))
    level = 1 - float(f"{miss:.2g}")  # rounded, so that the last bits of BLAS cannot show
    return min(max(level, confidence), sidak(confidence, points))


def _unit_rows(matrix: Array) -> Array:
    centred = matrix - matrix.mean(axis=1, keepdims=True)
    return np.asarray(centred / np.maximum(np.linalg.norm(centred, axis=1, keepdims=True), 1e-300))


@lru_cache(maxsize=8)
def _directions(units: int) -> Array:
    return _unit_rows(np.random.Generator(np.random.SFC64(0)).standard_normal((_DIRECTIONS, units)))
