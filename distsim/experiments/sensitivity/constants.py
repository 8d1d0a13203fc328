"""This module finds the outputs that are constant but for rounding, such as a conserved population.

Indices are ratios, so they would share out even the variance of rounding error. The first round's values
therefore fix a *rounding bound* for each output, and an output has varied only once a change exceeds it.

``stats.rounding`` says which outputs look like rounding error. A real effect that is as small, beside a large
offset, is told apart by being smooth: a polynomial in the inputs predicts it, and cannot predict rounding.
"""

from collections.abc import Callable

import numpy as np

from distsim.experiments.sensitivity.products import NOISE, VALUE_AT_A, VARIANCE
from distsim.experiments.sensitivity.surrogate import PolynomialBasis, TrainingData
from distsim.stats import Array, rounding

_SINGLE_ULPS = 128  # the errors of some 10,000 additions in single precision stay within this
_MARGIN = 64  # over the first round's largest error, since later rounds reach further into the inputs' tails
# A smooth effect has this share of the mean's variance explained. Rounding errors that build up over a loop
# are partly systematic, so the share is high. The second is the share of the variance with noise.
_MIN_EXPLAINED, _MIN_EXPLAINED_WITH_NOISE = 0.75, 0.2


def rounding_bounds(
    statistics: Array, get_training: Callable[[], TrainingData | None], basis: PolynomialBasis
) -> Array:
    """Return each output's largest change that counts as rounding.

    ``statistics`` are the first round's rows, with the shape (statistics, outputs, rows).
    """
    bounds = np.zeros(statistics.shape[1])
    for j, output in enumerate(statistics[VALUE_AT_A]):
        level = float(np.abs(output).max())
        bounds[j] = rounding.double_precision_error(level)
        differences = output - np.sort(output)[len(output) // 2]
        if not differences.any() or not rounding.is_rounding_error(differences, level, _SINGLE_ULPS):
            continue
        training = get_training()
        if training and _is_smooth(j, statistics, training, basis):
            bounds[j] = 0.0
        else:
            bounds[j] = max(bounds[j], _MARGIN * np.abs(differences).max())
    return bounds


def _is_smooth(j: int, statistics: Array, training: TrainingData, basis: PolynomialBasis) -> bool:
    """Return whether a polynomial explains most of the changes in output j."""
    changes = training.changes[:, j : j + 1]
    surrogate = basis.fit(training._replace(changes=changes))
    if surrogate is None:
        return False
    residuals = changes - basis.control(surrogate, training.a, training.b, outputs=1).changes
    explained = np.mean(changes[0] ** 2 - residuals[0] ** 2) / 2
    variance, noise = statistics[[VARIANCE, NOISE], j].mean(axis=1)
    return bool(explained > max(_MIN_EXPLAINED * variance, _MIN_EXPLAINED_WITH_NOISE * (variance + noise)))
