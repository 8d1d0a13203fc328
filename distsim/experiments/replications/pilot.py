"""From a run's first rows, the direction to turn the first coordinate onto, if that would pay."""

from collections.abc import Sequence

import numpy as np

from distsim.experiments.replications.fit import Weights
from distsim.sampling import RANDOMIZATIONS
from distsim.stats import Array, single_index

_MOST_TARGETS = 16  # of a long curve, so many stand for all
# A rotation spoils part of what Sobol points gain on a sum of separate terms, which promises 1.2 at most.
# On twenty trial models, it did no harm to speak of to those that promised more than this.
_LEAST_GAIN = 1.5
_ROUNDING = 1e-12  # of a variance of 1


def direction(normals: Array, rows: Array, targets: Sequence[Weights]) -> Array | None:
    """``normals`` is by row and draw, and ``rows`` by output and row."""
    places = np.unique(np.linspace(0, len(targets) - 1, _MOST_TARGETS).astype(int)) if targets else ()
    varying = [one for k in places if (one := _standardised(rows, targets[k])) is not None]
    if not varying:
        return None
    index = single_index.fit(normals, outputs := np.array(varying))
    # Rotated, the points would integrate the fitted curves almost exactly, and leave the residuals.
    gains = _variance_between_sets(outputs) / _variance_between_sets(index.residuals)
    return index.direction if np.log(gains).mean() > np.log(_LEAST_GAIN) else None


def deviations(rows: Array, target: Weights) -> Array:
    """What each row adds to the error of the target. One that failed, or is undefined, adds nothing."""
    own = rows[target.outputs]
    known = np.isfinite(own)
    counts = np.maximum(known.sum(axis=1), 1)
    with np.errstate(all="ignore"):
        centred = np.where(known, own - (np.where(known, own, 0.0).sum(axis=1) / counts)[:, None], 0.0)
        return np.asarray((centred * (target.values * own.shape[1] / counts)[:, None]).sum(axis=0))


def _standardised(rows: Array, target: Weights) -> Array | None:
    values = deviations(rows, target)
    with np.errstate(all="ignore"):
        spread = values.std()
    return values / spread if 0 < spread < np.inf else None


def _variance_between_sets(values: Array) -> Array:
    """With that between their halves and quarters, which are nets too. Sixteen alone would be too rough."""
    points = values.shape[1] // RANDOMIZATIONS
    nets = (
        values.reshape(len(values), parts, points // parts, RANDOMIZATIONS).mean(axis=2)
        for parts in (1, 2, 4)
    )
    return np.asarray(sum(one.var(axis=(1, 2)) / one.shape[1] for one in nets) + _ROUNDING)
