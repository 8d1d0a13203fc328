"""This module chooses, from the first replications on Sobol points, a rotation of the model's normal draws.

Rotating independent normal draws leaves their distribution unchanged, and Sobol points are most even in their
first coordinate. So it can pay to turn that coordinate onto the direction that matters most to the targets.
The direction comes from a single-index model, which fits each target as a curve of one linear combination of
the draws. Rotated points would integrate those curves almost exactly, and leave only the residuals. So the
predicted gain is

    the target's variance among randomizations / its residuals' variance among randomizations

where a randomization is one independent scrambling of the points. The rotation is used if the geometric mean
of the targets' gains is large enough. That rule is distsim's own.
"""

from collections.abc import Sequence

import numpy as np

from distsim.experiments.replications.fit import LinearCombination
from distsim.sampling import RANDOMIZATIONS
from distsim.stats import Array, single_index

_MAX_TARGETS = 16  # so many evenly spaced entries stand for a whole long curve, which keeps the fit quick
# A rotation spoils part of what Sobol points gain on a sum of separate terms, whose predicted gain is 1.2 at
# most. On twenty trial models, it did no harm to speak of to those whose predicted gain was above this.
_MIN_GAIN = 1.5
_ROUNDING = 1e-12  # added to variances of standardized values, so that an exact fit does not divide by 0


def choose_direction(normals: Array, rows: Array, targets: Sequence[LinearCombination]) -> Array | None:
    """Return the direction to turn the first coordinate onto, or None if a rotation would not pay.

    ``normals`` has shape (replications, draws), and ``rows`` has shape (outputs, replications).
    """
    if not targets:
        return None
    varying = []
    for k in np.unique(np.linspace(0, len(targets) - 1, _MAX_TARGETS).astype(int)):
        influences = row_influences(rows, targets[k])
        with np.errstate(all="ignore"):
            deviation = influences.std()
        if 0 < deviation < np.inf:
            varying.append(influences / deviation)
    if not varying:
        return None
    standardized = np.array(varying)
    fit = single_index.fit(normals, standardized)
    gains = _variance_among_nets(standardized) / _variance_among_nets(fit.residuals)
    return fit.direction if np.log(gains).mean() > np.log(_MIN_GAIN) else None


def row_influences(rows: Array, target: LinearCombination) -> Array:
    """Return what each replication adds to the target's error. A failed or undefined value adds nothing."""
    values = rows[target.outputs]
    is_defined = np.isfinite(values)
    counts = np.maximum(is_defined.sum(axis=1), 1)
    with np.errstate(all="ignore"):
        means = np.where(is_defined, values, 0.0).sum(axis=1) / counts
        deviations = np.where(is_defined, values - means[:, None], 0.0)
        weights = target.weights * values.shape[1] / counts  # a value counts for more where few are defined
        return np.asarray((deviations * weights[:, None]).sum(axis=0))


def _variance_among_nets(values: Array) -> Array:
    """Return a measure of each target's error on Sobol points. ``values`` has shape (targets, replications).

    The variance among 16 randomizations alone would be too rough. But their halves and their quarters are
    evenly spread point sets (digital nets) too. So this adds the variances among those, each divided by the
    number of parts.
    """
    points = values.shape[1] // RANDOMIZATIONS
    total = np.zeros(len(values))
    for parts in (1, 2, 4):
        net_means = values.reshape(len(values), parts, points // parts, RANDOMIZATIONS).mean(axis=2)
        total += net_means.var(axis=(1, 2)) / parts
    return total + _ROUNDING
