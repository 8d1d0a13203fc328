"""This module checks whether the levels bear out what multilevel Monte Carlo assumes of them.

The method needs three things:

1. The sum telescopes: the coarse mean at each level equals the fine mean one level down.
2. The levels converge: the mean of fine - coarse falls with the level.
3. Fine and coarse are coupled, so that the variance of their difference falls too.

A failure of the first two makes the interval wrong. It adds a stop blocker, which keeps the run from stopping
at its tolerance. A failure of the third only wastes work, and gives a warning. The thresholds are distsim's
own judgements, and docs/honesty.md has the coverage and the rate of warnings that they give.
"""

from itertools import pairwise
from math import inf, sqrt

import numpy as np

from distsim.engine.analysis import Analysis
from distsim.engine.rule import StoppingRule
from distsim.experiments.multilevel.fit import CLOSE_GAP, MultilevelFit
from distsim.experiments.multilevel.hierarchy import LevelHierarchy
from distsim.experiments.multilevel.levels import COARSE, DIFFERENCE, ESTIMATE_NAME, FINE, fit_variance_decay
from distsim.experiments.shared.effort_argument import EffortArgument
from distsim.stats import decay
from distsim.stats.decay import DecayRate
from distsim.stats.intervals import Estimate

# Above this `MultilevelFit.relative_gap`, fine and coarse differ about as much as the output varies.
_FAR_GAP = 0.5
# A variance is well known, or roughly known, below these relative standard errors. A variance that rests on
# 25 rare events has the first, and one that rests on 6 has the second.
WELL_KNOWN_VARIANCE, _ROUGHLY_KNOWN_VARIANCE = 0.2, 0.4
# It takes two standard errors to accept that a mean or a variance falls, and three to warn that it does not.
_SEEN_STDERRS, _CLEAR_STDERRS = 2, 3
# A mismatch needs more, since it is tested at every level and every interim analysis, and it ends the run.
_MISMATCH_STDERRS = 5
# Fine and coarse may be computed in different ways, so their means may differ by this share.
_RELATIVE_ROUNDING = 1e-9
# Slower rates count as none. The slowest common schemes reach 0.5, and their variances may get there late.
_FLAT_BIAS_RATE, _FLAT_VARIANCE_RATE = 0.25, 0.15
_MIN_LEVELS_FOR_TREND = 3  # A line through two levels cannot show whether they follow a trend.
# Fine and coarse count as uncoupled if their difference has this share of the variance that it would have
# were they independent.
_UNCOUPLED_SHARE = 0.75
# If the bias takes this share of the tolerance, meeting the rest would cost 400 times the usual work.
_MAX_BIAS_SHARE = 0.95


def explain_too_few_levels(analysis: Analysis, hierarchy: LevelHierarchy) -> None:
    """Add the stop blocker of a run that has fewer than three levels, and so no interval."""
    if hierarchy.failed_level is not None:
        reason = f"Nearly every call at level {hierarchy.failed_level} failed, so there is no interval."
        analysis.block_stop(reason, is_permanent=True)
    elif analysis.n:
        reason = "The run ended before it had three levels, so its bias is unknown. Allow more work."
        analysis.block_stop(reason)


def check_assumptions(
    analysis: Analysis, hierarchy: LevelHierarchy, fit: MultilevelFit, rule: StoppingRule
) -> None:
    """Add any warnings and stop blocker, and tell the stopping rule of a constant or one-signed output."""
    fine_extremes = [(level.moments.low[FINE], level.moments.high[FINE]) for level in hierarchy.levels]
    if np.min(fine_extremes) >= 0 or np.max(fine_extremes) <= 0:
        analysis.special.one_signed.add(ESTIMATE_NAME)
    if not hierarchy.output_range:
        analysis.special.unvaried.add(ESTIMATE_NAME)

    if hierarchy.failed_level is not None:
        warning = f"Nearly every call at level {hierarchy.failed_level} failed, so it was not used."
        analysis.warnings.append(warning)
    if _variance_is_flat(hierarchy):
        analysis.warnings.append(
            "The variance of fine - coarse does not fall with the level, so the levels save nothing. Compute "
            "both from the same random numbers."
        )

    is_at_last_level = hierarchy.next_cost == inf
    if hierarchy.output_range and not fit.has_variances:
        analysis.estimates[ESTIMATE_NAME] = Estimate(hierarchy.sum_of_means)
        reason = "The variance is beyond the range of a float. Rescale the model's output."
        analysis.block_stop(reason, is_permanent=True)
    elif mismatch := _telescoping_mismatch(hierarchy, fit):
        analysis.block_stop(mismatch, is_permanent=True)
    elif _bias_is_flat(hierarchy, fit):
        analysis.block_stop(
            f"The bias does not fall: up to level {hierarchy.levels[-1].number}, the mean of fine - coarse "
            "has not begun to shrink, so the interval may be far off. Allow more work, or check that the "
            "model converges.",
            is_permanent=is_at_last_level,
        )
    elif hierarchy.output_range and fit.relative_gap > _FAR_GAP and not is_converging(hierarchy, fit):
        analysis.block_stop(
            f"The levels are not yet seen to converge: at level {hierarchy.levels[-1].number}, fine and "
            "coarse differ about as much as the output varies, so the interval may be far off. Allow more "
            "work, or check that the two share their random numbers."
        )
    elif rule.sequential and is_at_last_level and _bias_fills_tolerance(hierarchy, fit, rule):
        analysis.block_stop(
            f"Level {hierarchy.levels[-1].number} is the model's last, and its bias of about "
            f"{fit.bias.size:.2g} is too large for the tolerance. Loosen that, or start a run with "
            "more levels.",
            is_permanent=True,
        )


def check_level_argument(analysis: Analysis, hierarchy: LevelHierarchy, argument: EffortArgument) -> None:
    """Warn if the model's second parameter seems not to be for the level, or if coarse copies fine."""
    is_suspect = argument.looks_like_model_parameter or argument.has_small_default
    if is_suspect and (analysis.stop_blocker or analysis.warnings):
        analysis.warnings.append(argument.warning("the level", "the levels do not behave as they should"))
    elif not argument.is_ignored and _coarse_copies_fine(hierarchy):
        analysis.warnings.append(
            "Fine and coarse were equal in every call, to the last bit, so the estimate is that of level "
            f"{hierarchy.levels[0].number} alone. Compute coarse with the step of the level before. If the "
            "model is exact at every level, use Replications."
        )


def _coarse_copies_fine(hierarchy: LevelHierarchy) -> bool:
    """Return whether fine never differed from coarse, although it is not a count or an indicator.

    Those may rightly agree in all but rare calls.
    """
    levels = hierarchy.levels[1:]
    if any(level.moments.low[DIFFERENCE] or level.moments.high[DIFFERENCE] for level in levels):
        return False
    extremes = {float(x) for level in levels for x in (level.moments.low[FINE], level.moments.high[FINE])}
    return len(extremes) > 2 and not all(x.is_integer() for x in extremes)


def is_converging(hierarchy: LevelHierarchy, fit: MultilevelFit) -> bool:
    """Return whether fine and coarse are close, or are seen to draw closer. Until then no rate is trusted."""
    if _bias_is_flat(hierarchy, fit):
        return False
    if fit.relative_gap <= CLOSE_GAP:
        return True
    recent = hierarchy.recent_levels
    known_variances = sum(level.variance_error() < _ROUGHLY_KNOWN_VARIANCE for level in recent)
    if known_variances >= _MIN_LEVELS_FOR_TREND and _is_faster_than(fit.variance_decay, _FLAT_VARIANCE_RATE):
        return True
    known_means = sum(abs(level.mean()) > _SEEN_STDERRS * level.stderr() for level in recent)
    return known_means >= _MIN_LEVELS_FOR_TREND and _is_faster_than(fit.bias_decay, _FLAT_BIAS_RATE)


def _is_faster_than(fitted: DecayRate | None, rate: float) -> bool:
    """Return whether a fitted decay is seen to be faster than this rate."""
    return fitted is not None and fitted.rate - _SEEN_STDERRS * fitted.stderr > rate


def _is_slower_than(fitted: DecayRate | None, rate: float) -> bool:
    """Return whether a fitted decay is clearly slower than this rate."""
    return fitted is not None and fitted.rate + _CLEAR_STDERRS * fitted.stderr < rate


def _bias_fills_tolerance(hierarchy: LevelHierarchy, fit: MultilevelFit, rule: StoppingRule) -> bool:
    """Return whether the widening for the bias clearly takes up almost all of the tolerance on its own."""
    tolerance = rule.allowed_half_width(ESTIMATE_NAME, hierarchy.sum_of_means)
    return fit.bias.half_width - _CLEAR_STDERRS * fit.bias.stderr > _MAX_BIAS_SHARE * tolerance


def _bias_is_flat(hierarchy: LevelHierarchy, fit: MultilevelFit) -> bool:
    """Return whether the mean of fine - coarse is clearly not 0, and clearly does not fall.

    The recent levels decide. If they have too few calls to say either way, all the levels do.
    """
    means = np.array([level.mean() for level in hierarchy.levels[1:]])
    stderrs = np.sqrt(fit.variances / hierarchy.counts)[1:] + _RELATIVE_ROUNDING * abs(hierarchy.sum_of_means)
    last_two_are_nonzero = abs(means[-2:].sum()) > _CLEAR_STDERRS * sqrt((stderrs[-2:] ** 2).sum())
    if not last_two_are_nonzero:
        return False
    if _is_slower_than(fit.bias_decay, _FLAT_BIAS_RATE):
        return True
    is_flat_overall = _is_slower_than(decay.fit_rate(means, stderrs), _FLAT_BIAS_RATE)
    return is_flat_overall and not _is_faster_than(fit.bias_decay, 0.0)


def _variance_is_flat(hierarchy: LevelHierarchy) -> bool:
    """Return whether the variance of fine - coarse does not fall, by the last levels where it is well known.

    It takes three consecutive levels, or two if fine and coarse are nearly uncorrelated at the last of them.
    """
    well_known = [level for level in hierarchy.levels[1:] if level.variance_error() < WELL_KNOWN_VARIANCE]
    well_known = well_known[-_MIN_LEVELS_FOR_TREND:]
    fitted = fit_variance_decay(well_known)
    if fitted is None:
        return False
    first, last = well_known[0], well_known[-1]
    if last.number - first.number >= len(well_known):  # They are not consecutive.
        return False
    if last.variance() > _UNCOUPLED_SHARE * (last.variance(FINE) + last.variance(COARSE)):
        return fitted.rate < _FLAT_VARIANCE_RATE
    return len(well_known) == _MIN_LEVELS_FOR_TREND and _is_slower_than(fitted, _FLAT_VARIANCE_RATE)


def _telescoping_mismatch(hierarchy: LevelHierarchy, fit: MultilevelFit) -> str | None:
    """Return a message if some level's coarse mean differs from the fine mean one level down, or else None.

    That fine mean is known in two ways: from its own level's calls, and as the telescoping sum up to there.
    """
    partial_sums = np.cumsum([level.mean() for level in hierarchy.levels])
    # If large differences are rare, one more call could move a level's mean this far.
    max_shift = hierarchy.output_range / hierarchy.counts
    partial_sum_variances = np.cumsum(fit.variances / hierarchy.counts + max_shift * max_shift)
    for k, (before, level) in enumerate(pairwise(hierarchy.levels)):
        coarse = level.mean(COARSE)
        # A small sample of a skewed output understates its variance, so take the larger for both.
        variance = max(before.variance(FINE), level.variance(COARSE))
        references = [("the fine mean at", before.mean(FINE), variance / before.n)]
        # The sum has little error of its own, so this test rests on the coarse variance, which must be known.
        if level.variance_error(COARSE) < _ROUGHLY_KNOWN_VARIANCE:
            references.append(("the sum up to", partial_sums[k], partial_sum_variances[k]))
        for description, fine, fine_variance in references:
            stderr = sqrt(variance / level.n + fine_variance)
            if abs(coarse - fine) > _MISMATCH_STDERRS * stderr + _RELATIVE_ROUNDING * abs(fine):
                return (
                    f"The levels do not telescope: the coarse mean at level {level.number} is {coarse:.6g}, "
                    f"but {description} level {before.number} is {fine:.6g}. So the estimate is wrong. "
                    "Return (fine, coarse) in that order, and compute coarse just as fine is one level down."
                )
    return None
