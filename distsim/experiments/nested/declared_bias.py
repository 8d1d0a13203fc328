"""This module checks ``bias_order=None``, by which the user declares that the inner runs have no bias.

Such a run makes one inner run at each point, so no stage measures a bias. But its stages have different
efforts t_s, and their means y_s are independent. A bias b / t would show as the slope of a weighted
regression of y_s on x_s = 1 / t_s, whose test statistic is

    z = sum(w_s * (x_s - x) * y_s) / sqrt(sum(w_s * (x_s - x) ** 2)),

where w_s is one over the variance of y_s, and x is the weighted mean of the x_s. The stages with the shortest
runs are small, so only a bias of several standard errors shows.
"""

import numpy as np

from distsim.experiments.nested.stage_estimate import UniformStages
from distsim.stats import Array

# A pilot's mean is far from normal, and a curve has many entries, so this is well above a normal quantile.
_SIGNIFICANT_STDERRS = 6
_ROUNDING = 1e-9  # a relative difference below this may be floating-point error in the inner run


def is_moving_with_effort(stages: UniformStages, variances: Array) -> Array:
    """Return whether each estimate shows a bias. ``variances`` has the shape (stages, estimates)."""
    values = np.array([stage.value for stage in stages])
    x = np.array([[1 / stage.design.effort] for stage in stages])
    if not np.ptp(x):
        return np.zeros(values.shape[1], dtype=bool)
    # A stage may have missed a jump or a rare event, which would have moved its mean by one point's worth.
    largest_range = np.max([stage.high - stage.low for stage in stages], axis=0)
    missed = largest_range / [[stage.n] for stage in stages]
    with np.errstate(all="ignore"):
        weights = 1 / (variances + missed**2 + (_ROUNDING * values) ** 2)
        centred = x - (weights * x).sum(axis=0) / weights.sum(axis=0)
        score = (weights * centred * (values - values[-1])).sum(axis=0)
        z = score / np.sqrt((weights * centred**2).sum(axis=0))
    return np.asarray(np.abs(z) > _SIGNIFICANT_STDERRS)


def warning(name: str, j: int, stages: UniformStages) -> str:
    """Describe the bias of estimate ``j``, by the stages with the shortest and the longest runs."""
    short, *_, long = sorted(stages, key=lambda stage: stage.design.effort)
    return (
        f"The inner runs are biased, although bias_order is None: {name!r} is {short.value[j]:.4g} at "
        f"t={short.design.effort:,}, and {long.value[j]:.4g} at t={long.design.effort:,}. The interval "
        "leaves that bias out. Leave bias_order out, so that the run removes it."
    )
