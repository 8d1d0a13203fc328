"""Whether the levels bear out what the method assumes of them, and the table of them in ``details``."""

from collections.abc import Callable
from itertools import pairwise
from math import inf, sqrt
from typing import Any

import numpy as np

from distsim.engine.analysis import Analysis
from distsim.engine.rule import Rule
from distsim.experiments.multilevel import levels
from distsim.experiments.multilevel.hierarchy import Fit, Hierarchy
from distsim.experiments.multilevel.levels import COARSE, DIFFERENCE, FINE, VALUE, Level
from distsim.stats import decay
from distsim.stats.decay import Decay
from distsim.stats.intervals import Estimate

# Gaps between fine and coarse. A smooth output's is a few hundredths at once, and an indicator's is not.
CLOSE, _FAR = 0.1, 0.5
WELL_KNOWN, _ROUGHLY_KNOWN = 0.2, 0.4  # relative errors of a variance, as from 25 and from 6 rare events
# Standard errors. A mismatch is looked for at every level and every look, and it ends the run.
_SEEN, _CLEAR, _MISMATCH = 2, 3, 5
_ROUNDING = 1e-9  # of a mean: fine and coarse may be computed in different ways
# Rates that count as none. The slowest common schemes reach 0.5, and their variances may get there late.
_FLAT_BIAS, _FLAT_VARIANCE = 0.25, 0.15
_FEWEST_FOR_A_TREND = 3  # levels
_UNCOUPLED = 0.75  # of the variance that the difference would have with no correlation at all
_OUT_OF_REACH = 0.95  # of the tolerance, taken by the bias; the rest would cost 400 times the usual work


def too_few_levels(analysis: Analysis, hierarchy: Hierarchy) -> Analysis:
    if hierarchy.levels:
        analysis.estimates[VALUE], analysis.targets = Estimate(hierarchy.total), (VALUE,)
        analysis.covariance = np.zeros((1, 1))
    if hierarchy.failed is not None:
        _give_up(analysis, f"Nearly every call at level {hierarchy.failed} failed, so there is no interval.")
    elif analysis.n:
        analysis.block_stop(
            "The run ended before it had three levels, so its bias is unknown. Allow more work."
        )
    return analysis


def check(analysis: Analysis, hierarchy: Hierarchy, fit: Fit, rule: Rule) -> None:
    fine = [(level.moments.low[FINE], level.moments.high[FINE]) for level in hierarchy.levels]
    if np.min(fine) >= 0 or np.max(fine) <= 0:
        analysis.special.one_signed.add(VALUE)
    if hierarchy.failed is not None:
        analysis.warnings.append(f"Nearly every call at level {hierarchy.failed} failed, so it was not used.")
    if _variance_is_flat(hierarchy):
        analysis.warnings.append(
            "The variance of fine - coarse does not fall with the level, so the levels save nothing. Compute "
            "both from the same random numbers."
        )
    if not hierarchy.reach:
        analysis.special.unvaried.add(VALUE)
    if hierarchy.reach and not fit.has_variances:
        analysis.estimates[VALUE] = Estimate(hierarchy.total)
        _give_up(analysis, "The variance is beyond the range of a float. Rescale the model's output.")
    elif mismatch := _mismatch(hierarchy, fit):
        _give_up(analysis, mismatch)
    elif doubt := _doubt_of_convergence(hierarchy, fit):
        analysis.block_stop(
            doubt,
            is_permanent=hierarchy.next_cost == inf and _bias_is_flat(hierarchy, fit),
        )
    elif (
        rule.sequential
        and hierarchy.next_cost == inf
        and _is_out_of_reach(fit, rule.allowed(VALUE, hierarchy.total))
    ):
        _give_up(
            analysis,
            f"Level {hierarchy.levels[-1].number} is the model's last, and its bias of about "
            f"{fit.bias.size:.2g} is too large for the tolerance. Loosen that, or start a run with "
            "more levels.",
        )


def _give_up(analysis: Analysis, why: str) -> None:
    analysis.block_stop(why, is_permanent=True)


def _is_out_of_reach(fit: Fit, allowed: float) -> bool:
    return fit.bias.half_width - _CLEAR * fit.bias.stderr > _OUT_OF_REACH * allowed


def converges(hierarchy: Hierarchy, fit: Fit) -> bool:
    """Whether fine and coarse are close, or are seen to draw closer. Until then, no rate can be trusted."""
    if _bias_is_flat(hierarchy, fit):
        return False
    if fit.gap <= CLOSE:
        return True
    with_variance = [one for one in hierarchy.recent if one.variance_error() < _ROUGHLY_KNOWN]
    with_mean = [
        one for one in hierarchy.recent if abs(one.mean()) > _SEEN * sqrt(one.shape().variance / one.n)
    ]
    if len(with_variance) >= _FEWEST_FOR_A_TREND and _falls(fit.variance_decay, _FLAT_VARIANCE):
        return True
    return len(with_mean) >= _FEWEST_FOR_A_TREND and _falls(fit.bias_decay, _FLAT_BIAS)


def _falls(fitted: Decay | None, flat: float) -> bool:
    return fitted is not None and fitted.rate - _SEEN * fitted.stderr > flat


def _is_flat(fitted: Decay | None, flat: float) -> bool:
    return fitted is not None and fitted.rate + _CLEAR * fitted.stderr < flat


def _doubt_of_convergence(hierarchy: Hierarchy, fit: Fit) -> str | None:
    last = hierarchy.levels[-1].number
    if _bias_is_flat(hierarchy, fit):
        return (
            f"The bias does not fall: up to level {last}, the mean of fine - coarse has not begun to shrink, "
            "so the interval may be far off. Allow more work, or check that the model converges."
        )
    if hierarchy.reach and fit.gap > _FAR and not converges(hierarchy, fit):
        return (
            f"The levels are not yet seen to converge: at level {last}, fine and coarse differ about as much "
            "as the output varies, so the interval may be far off. Allow more work, or check that the two "
            "share their random numbers."
        )
    return None


def _bias_is_flat(hierarchy: Hierarchy, fit: Fit) -> bool:
    """Over the recent levels; or over all, if the recent ones have too few calls to say otherwise."""
    means = np.array([level.mean() for level in hierarchy.levels[1:]])
    stderrs = np.sqrt(fit.variances / hierarchy.counts)[1:] + _ROUNDING * abs(hierarchy.total)
    if not abs(means[-2:].sum()) > _CLEAR * sqrt((stderrs[-2:] ** 2).sum()):
        return False
    if _is_flat(fit.bias_decay, _FLAT_BIAS):
        return True
    return _is_flat(decay.fit(means, stderrs), _FLAT_BIAS) and not _falls(fit.bias_decay, 0.0)


def _variance_is_flat(hierarchy: Hierarchy) -> bool:
    """By the last levels whose variances are well known. Two suffice if their pairs are uncorrelated."""
    known = [one for one in hierarchy.levels[1:] if one.variance_error() < WELL_KNOWN][-_FEWEST_FOR_A_TREND:]
    fitted = levels.variance_decay(known)
    if fitted is None or known[-1].number - known[0].number >= len(known):
        return False
    last = known[-1]
    if last.shape().variance > _UNCOUPLED * (last.shape(FINE).variance + last.shape(COARSE).variance):
        return fitted.rate < _FLAT_VARIANCE
    return len(known) == _FEWEST_FOR_A_TREND and _is_flat(fitted, _FLAT_VARIANCE)


def _mismatch(hierarchy: Hierarchy, fit: Fit) -> str | None:
    """Each coarse mean should be the fine mean one level down, which is known directly and as a sum."""
    sums = np.cumsum([level.mean() for level in hierarchy.levels])
    one_more_call = hierarchy.reach / hierarchy.counts  # could move a mean so far, if differences are rare
    sums_variances = np.cumsum(fit.variances / hierarchy.counts + one_more_call * one_more_call)
    for k, (before, level) in enumerate(pairwise(hierarchy.levels)):
        coarse = level.mean(COARSE)
        # A small sample of a skewed output understates its variance, so take the larger for both.
        variance = max(before.shape(FINE).variance, level.shape(COARSE).variance)
        references = [("the fine mean at", before.mean(FINE), variance / before.n)]
        if level.variance_error(COARSE) < _ROUGHLY_KNOWN:  # a sum leaves no slack for a skewed sample
            references.append(("the sum up to", sums[k], sums_variances[k]))
        for what, fine, fine_variance in references:
            if abs(coarse - fine) > _MISMATCH * sqrt(variance / level.n + fine_variance) + _ROUNDING * abs(
                fine
            ):
                return (
                    f"The levels do not telescope: the coarse mean at level {level.number} is {coarse:.6g}, "
                    f"but {what} level {before.number} is {fine:.6g}. So the estimate is wrong. Return "
                    "(fine, coarse) in that order, and compute coarse just as fine is one level down."
                )
    return None


def details(hierarchy: Hierarchy, fit: Fit, cost: Callable[[int], float]) -> dict[str, Any]:
    """The rates here are of all the differences in use, where the estimator goes by the last few."""
    differences = hierarchy.levels[1:]
    bounded = dict(zip((level.number for level in differences), fit.variances[1:], strict=True))
    rows = [
        _row(level, cost(level.number), bounded.get(level.number, level.shape(DIFFERENCE).variance))
        for level in (*hierarchy.skipped, *hierarchy.levels)
    ]
    means, stderrs = (np.array([row[key] for row in rows[-len(differences) :]]) for key in ("mean", "stderr"))
    of_bias, of_variance = decay.fit(means, stderrs), levels.variance_decay(differences)
    return {
        "levels": rows,
        "coarsest_level": hierarchy.levels[0].number,
        "finest_level": hierarchy.levels[-1].number,
        "bias_rate": of_bias.rate if of_bias else None,
        "variance_rate": of_variance.rate if of_variance else None,
        "cost_rate": hierarchy.cost_rate,
    }


def _row(level: Level, cost: float, bounded_variance: float) -> dict[str, Any]:
    shape = level.shape(DIFFERENCE)
    return {
        "level": level.number,
        "n": level.n,
        "cost": cost,
        "mean": level.mean(DIFFERENCE),
        "stderr": sqrt(bounded_variance / level.n),
        "variance": shape.variance,
        "kurtosis": shape.kurtosis if shape.variance else None,
        "fine_mean": level.mean(FINE),
        "fine_variance": level.shape(FINE).variance,
        "coarse_mean": level.mean(COARSE) if level.number else None,
    }
