"""Whether the levels bear out what the method assumes of them, and the table of them in ``details``."""

from itertools import pairwise
from math import inf, sqrt
from typing import Any

import numpy as np

from distsim.engine.reading import Reading
from distsim.engine.stopping import Rule
from distsim.experiments.multilevel import levels
from distsim.experiments.multilevel.levels import COARSE, FINE, VALUE, Fit, Hierarchy
from distsim.stats import decay
from distsim.stats.intervals import Estimate

_MISMATCH = 5  # standard errors; each pair of levels is tested at every look, and a finding ends the run
_ROUNDING = 1e-9  # of a mean: fine and coarse may be computed in different ways
_CLEAR = 3  # standard errors
# Rates that count as none. The slowest common schemes reach 0.5, and their variances may get there late.
_FLAT_BIAS, _FLAT_VARIANCE = 0.25, 0.15
_WELL_KNOWN = 0.2  # the relative error of a variance; a rougher one may rest on a few rare values
_FEWEST_FOR_A_TREND = 3  # levels
_UNCOUPLED = 0.75  # of the variance that the difference would have with no correlation at all


def too_few_levels(reading: Reading, hierarchy: Hierarchy) -> Reading:
    if hierarchy.levels:
        reading.estimates[VALUE], reading.targets = Estimate(hierarchy.total), (VALUE,)
        reading.covariance = np.zeros((1, 1))
    if hierarchy.failed is not None:
        _give_up(reading, f"Nearly every call at level {hierarchy.failed} failed, so there is no interval.")
    elif reading.n:
        reading.doubt = "The run ended before it had three levels, so its bias is unknown. Allow more work."
    return reading


def check(reading: Reading, hierarchy: Hierarchy, fit: Fit, rule: Rule) -> None:
    last = hierarchy.levels[-1].number
    if hierarchy.low == hierarchy.high:
        reading.unvaried.add(VALUE)
    if hierarchy.low >= 0 or hierarchy.high <= 0:
        reading.one_signed.add(VALUE)
    if hierarchy.failed is not None:
        reading.warnings.append(
            f"Nearly every call at level {hierarchy.failed} failed, so {last} is the last."
        )
    if _variance_is_flat(hierarchy):
        reading.warnings.append(
            "The variance of fine - coarse does not fall with the level, so the levels save nothing. Compute "
            "both from the same random numbers."
        )
    if mismatch := _mismatch(hierarchy):
        _give_up(reading, mismatch)
    elif hierarchy.low < hierarchy.high and not fit.has_variances:
        reading.estimates[VALUE] = Estimate(reading.estimates[VALUE].value)
        _give_up(reading, "The variance is beyond the range of a float. Rescale the model's output.")
    elif bias_is_flat(hierarchy, fit):
        reading.is_hopeless = hierarchy.next_cost == inf
        reading.doubt = (
            f"The bias does not fall: up to level {last}, the mean of fine - coarse has not begun to shrink, "
            "so the interval may be far off. Allow more work, make level 0 finer, or check that the model "
            "converges."
        )
    elif rule.sequential and hierarchy.next_cost == inf and _least_bias(fit) > rule.allowed(hierarchy.total):
        _give_up(
            reading,
            f"Level {last} is the model's last, and its bias of about {fit.bias.size:.2g} is too large for "
            "the tolerance. Loosen that, or add a level.",
        )


def _give_up(reading: Reading, why: str) -> None:
    reading.doubt, reading.is_hopeless = why, True


def _least_bias(fit: Fit) -> float:
    return fit.bias.reach_down + fit.bias.reach_up - _CLEAR * fit.bias.stderr


def _mismatch(hierarchy: Hierarchy) -> str | None:
    for before, level in pairwise(hierarchy.levels):
        fine, coarse = before.mean(FINE), level.mean(COARSE)
        # A small sample of a skewed output understates its variance, so take the larger for both.
        variance = max(before.shape(FINE).variance, level.shape(COARSE).variance)
        allowed = _MISMATCH * sqrt(variance * (1 / before.n + 1 / level.n)) + _ROUNDING * abs(fine)
        if abs(coarse - fine) > allowed:
            return (
                f"The levels do not telescope: the coarse mean at level {level.number} is {coarse:.6g}, but "
                f"the fine mean at level {before.number} is {fine:.6g}. So the estimate is wrong. Return "
                "(fine, coarse) in that order, and compute coarse just as fine is computed one level down."
            )
    return None


def _variance_is_flat(hierarchy: Hierarchy) -> bool:
    """By the last levels whose variances are well known. Two suffice if their pairs are uncorrelated."""
    known = [level for level in hierarchy.levels[1:] if level.variance_error() < _WELL_KNOWN][
        -_FEWEST_FOR_A_TREND:
    ]
    fitted = levels.variance_decay(known)
    if fitted is None or known[-1].number - known[0].number >= len(known):
        return False
    last = known[-1]
    if last.shape().variance > _UNCOUPLED * (last.shape(FINE).variance + last.shape(COARSE).variance):
        return fitted.rate < _FLAT_VARIANCE
    return len(known) == _FEWEST_FOR_A_TREND and fitted.rate + _CLEAR * fitted.stderr < _FLAT_VARIANCE


def bias_is_flat(hierarchy: Hierarchy, fit: Fit) -> bool:
    last, fitted = hierarchy.levels[-1], fit.bias_decay
    noise = _CLEAR * sqrt(fit.variances[-1] / last.n) + _ROUNDING * abs(last.mean(FINE))
    return (
        abs(last.mean()) > noise and fitted is not None and fitted.rate + _CLEAR * fitted.stderr < _FLAT_BIAS
    )


def details(hierarchy: Hierarchy, fit: Fit) -> dict[str, Any]:
    """The rates here are of all the differences, where the estimator goes by the last few."""
    rows = [
        {
            "level": level.number,
            "n": level.n,
            "cost": cost,
            "mean": level.mean(),
            "stderr": sqrt(variance / level.n),
            "variance": level.shape().variance,
            "kurtosis": level.shape().kurtosis if level.shape().variance else None,
            "fine_mean": level.mean(FINE),
            "fine_variance": level.shape(FINE).variance,
            "coarse_mean": level.mean(COARSE) if level.number else None,
        }
        for level, cost, variance in zip(hierarchy.levels, hierarchy.costs, fit.variances, strict=True)
    ]
    means, stderrs = (np.array([row[key] for row in rows[1:]]) for key in ("mean", "stderr"))
    of_bias, of_variance = decay.fit(means, stderrs), levels.variance_decay(hierarchy.levels[1:])
    return {
        "levels": rows,
        "finest_level": hierarchy.levels[-1].number,
        "bias_rate": of_bias.rate if of_bias else None,
        "variance_rate": of_variance.rate if of_variance else None,
        "cost_rate": hierarchy.cost_rate,
    }
