"""This module measures how the variance of an inner run falls with its effort t, from a run's own stages.

The variance of an average falls like t ** -decay, with a decay of 1. Two variances give

    decay = log(v(short) / v(long)) / log(long / short).

A uniform stage shows such variances in three ways. A pilot runs each point twice, and so measures v. In any
other stage, the variance of the estimate times the number of runs is an upper bound on v, since it also has
the outer error. And the difference between the long and the middle run varies about as much as the middle run
alone, less any part of the noise that the two share. An adaptive stage compares its refinement levels.

Noise has a *floor* if a part of it stays at any effort. The tests and their limits are distsim's own.
"""

from collections.abc import Iterator
from math import exp, log, sqrt
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from distsim.experiments.nested import extrapolation
from distsim.experiments.nested.stage_estimate import UniformStageEstimate, UniformStages
from distsim.experiments.nested.tails.levels import COARSE_OFFSET
from distsim.experiments.nested.tails.stage_estimate import (
    AdaptiveStageEstimate,
    AdaptiveStages,
    latest_pilot,
)
from distsim.experiments.shared.effort_argument import MAX_DECAY, is_like_average
from distsim.stats import Array

_MIN_EFFORT_RATIO = 4  # between two stages, whose variances would otherwise differ by little more than chance
_ROUNDING = 1e-24  # a variance below this share of the squared estimate may be floating-point error
_FLAT_DECAY = 0.15  # a smaller decay can hardly be told from none
MAX_BIAS_STDERRS = 0.5  # a smaller bias is what the adaptive planner allows itself
# The limits below are judgements. The coverage and the false alarms that they give are measured by
# `python -m benchmarks.honesty`.
# Uniform stages have a floor if their noise is this many times what the differences between efforts predict.
# The main stage is allowed more than a pilot, since its figure includes the outer error.
_MAX_PILOT_EXCESS, _MAX_MAIN_EXCESS = 1.2, 4.0
# A pilot of n points is allowed a further factor of exp(_PILOT_ERROR / sqrt(n)), which is about 3 standard
# errors of a variance with long tails.
_PILOT_ERROR = 9.0
# Long minus middle has this share of the variance by which they differ, if both scale one normal draw. If the
# long run continues the middle one, the share is 1.
_LEAST_COUPLING = 0.6
# Noise that grows by this factor from a pilot's middle run to its long one comes from a fixed starting state,
# and will fall later. A floor never makes it grow.
_RISING_NOISE = 2.0
# If long minus middle has more than this share of the points' variance, a bounded transform may be capping
# the middle run's noise, which then says too little about the long run's.
_MAX_DIFFERENCE_SHARE = 0.7
# An adaptive stage's `noise_ratio` is 1 for an average, 1/2 at a decay of 1/2, and 1/4 for a floor alone. It
# is too low if it is under the first number, and some standard errors under the second.
_LOW_RATIO, _FAIR_RATIO, _RATIO_STDERRS = 0.65, 0.8, 4
# A biased run, such as a busy queue from empty, may still be settling. Its variances also have long tails, so
# their standard errors are too small.
_RATIO_STDERRS_IF_BIASED = 10
_PURE_FLOOR_RATIO = 2.0**-COARSE_OFFSET
_FLOOR_RATIO = 0.4  # above this, a ratio that has risen from shorter stages is taken to be on its way to 1


class NoiseDecay(NamedTuple):
    """One measurement of the decay, or a lower bound on it. It is NaN for an estimate without noise."""

    effort: int  # the longer of the two
    decay: Array  # (estimates,), or (thresholds,) for an adaptive stage


class NoiseTrend(NamedTuple):
    """The way in which the noise changes at the longest efforts that have been run."""

    effort: int  # the longest at which a decay was measured, or 0
    is_like_average: bool  # for some estimate
    is_too_fast: bool  # it falls faster than an average's in every estimate, or has vanished
    is_flat: bool  # it falls in no estimate
    has_no_effect: bool  # two efforts gave the same noisy outputs


def _above_rounding(variance: Array, stage: UniformStageEstimate) -> Array:
    """Return the variance, with 0 where it may be floating-point error."""
    return np.where(variance > _ROUNDING * stage.value**2, variance, 0.0)


def long_run_noise(stage: UniformStageEstimate) -> Array:
    """Return the variance of the stage's long run if it is a pilot, and otherwise an upper bound on that."""
    if stage.noise:
        return _above_rounding(stage.noise.long, stage)
    return _above_rounding(stage.variance * stage.n, stage)


def _difference_variance(stage: UniformStageEstimate, order: float) -> Array:
    """Return the variance of long minus middle at a point, in a stage that measures a bias of this order."""
    assert stage.bias is not None
    noise = stage.noise
    if noise and noise.middle is not None and noise.covariance is not None:
        return _above_rounding(noise.long + noise.middle - 2 * noise.covariance, stage)
    long, middle, _ = stage.design.efforts
    stderr = stage.bias.plain.stderr / extrapolation.gain(long, middle, order)
    return _above_rounding(stderr**2 * stage.n, stage)


def _decay(short_variance: Array, long_variance: Array, effort_ratio: float) -> Array:
    """Return the decay that the variances at two efforts give."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.asarray(np.log(short_variance / long_variance) / log(effort_ratio))


def measurements(uniform: UniformStages, adaptive: AdaptiveStages, order: float) -> Iterator[NoiseDecay]:
    """Yield every decay that the stages show: within each of them, and from each pilot to a later stage."""
    pilots = [stage for stage in uniform if stage.noise]
    for stage in uniform if pilots else ():  # without a pilot, the outer error may be all of the variance
        effort, noise = stage.design.effort, long_run_noise(stage)
        if stage.bias and effort >= _MIN_EFFORT_RATIO * (middle := stage.design.efforts[1]):
            yield NoiseDecay(effort, _decay(_difference_variance(stage, order), noise, effort / middle))
        if shorter := [pilot for pilot in pilots if _MIN_EFFORT_RATIO * pilot.design.effort <= effort]:
            pilot = shorter[-1]
            yield NoiseDecay(effort, _decay(long_run_noise(pilot), noise, effort / pilot.design.effort))
    for refined in adaptive:
        if refined.plan.levels > 2 * COARSE_OFFSET:  # with fewer, the levels that are compared are too close
            ratios, stderrs = np.array([(p.noise_ratio, p.noise_ratio_stderr) for p in refined.profiles]).T
            decays = 1 + _decay(ratios, np.ones(1), 2**COARSE_OFFSET)
            yield NoiseDecay(refined.design.effort, np.where(stderrs < np.inf, decays, np.nan))


def latest_trend(uniform: UniformStages, adaptive: AdaptiveStages, order: float) -> NoiseTrend:
    """Return what the measurements within a factor of two of the longest effort show."""
    defined = [(effort, decay[~np.isnan(decay)]) for effort, decay in measurements(uniform, adaptive, order)]
    measured = [(effort, decay) for effort, decay in defined if decay.size]
    longest = max((effort for effort, _ in measured), default=0)
    latest = [decay for effort, decay in measured if 2 * effort > longest]
    # Some decays are only lower bounds, so a fast one overrules the others.
    is_too_fast = any(decay.min() >= MAX_DECAY for decay in latest)
    # An average's long and middle runs differ wherever there is noise, so that too overrules the others.
    do_runs_coincide = any(
        stage.bias and not _difference_variance(stage, order).any() and long_run_noise(stage).any()
        for stage in uniform
        if 2 * stage.design.effort > longest
    )
    return NoiseTrend(
        effort=longest,
        is_like_average=not (is_too_fast or do_runs_coincide) and any(map(is_like_average, latest)),
        is_too_fast=is_too_fast,
        is_flat=all(decay.max() < _FLAT_DECAY for decay in latest),
        has_no_effect=any(decay.max() == -np.inf for decay in latest),
    )


def has_floor(stages: UniformStages, order: float, is_step: Array) -> Array:
    """Return whether each estimate's noise is far more than falls with t, and is enough to bias a transform.

    That must hold in the latest pilot, which has no outer error, and in the main stage, which is longer.
    """
    pilot = next((stage for stage in reversed(stages) if stage.noise and stage.bias), None)
    if not pilot or not pilot.noise or pilot.noise.middle is None:
        return np.zeros(len(is_step), dtype=bool)
    long, middle = pilot.noise.long, pilot.noise.middle
    difference = _difference_variance(pilot, order)
    main = max(stages, key=lambda stage: stage.cost)
    is_swamped = ~is_step & (difference > _MAX_DIFFERENCE_SHARE * main.point_variance)
    can_tell = ~is_swamped & (long <= _RISING_NOISE * middle)
    if not can_tell.any():
        return np.asarray(can_tell)
    with np.errstate(divide="ignore", invalid="ignore"):
        coupling = np.where(middle > long, difference / (middle - long), 1.0)
    decay = np.where(is_step, 0.5, 1.0)  # the variance of a step function falls at half the rate
    measuring = [stage for stage in stages if stage.bias]
    by_stage = [_difference_variance(stage, order) * stage.design.efforts[1] ** decay for stage in measuring]
    costs = np.array([[stage.cost] for stage in measuring], dtype=float)
    at_unit_effort = (costs * by_stage).sum(axis=0) / costs.sum() / coupling.clip(_LEAST_COUPLING, 1.0)

    in_pilot, in_main = long_run_noise(pilot), long_run_noise(main)
    max_pilot_excess = _MAX_PILOT_EXCESS * exp(_PILOT_ERROR / sqrt(pilot.n))
    is_excessive = in_pilot > max_pilot_excess * at_unit_effort / pilot.design.effort**decay
    is_excessive &= in_main > _MAX_MAIN_EXCESS * at_unit_effort / main.design.effort**decay
    # A transform that bends on the scale of the points' spread has a bias of about noise / spread.
    matters = np.minimum(in_pilot, in_main) > MAX_BIAS_STDERRS * np.sqrt(main.point_variance * main.variance)
    return np.asarray(is_excessive & matters & can_tell)


def _pooled_ratio(stages: list[AdaptiveStageEstimate], k: int) -> tuple[float, float]:
    """Return the mean of threshold ``k``'s noise ratios, weighted by cost, and its standard error."""
    weights = np.array([stage.cost for stage in stages]) / sum(stage.cost for stage in stages)
    profiles = [stage.profiles[k] for stage in stages]
    ratios, stderrs = np.array([(p.noise_ratio, p.noise_ratio_stderr) for p in profiles]).T
    return float(weights @ ratios), float(np.linalg.norm(weights * stderrs))


def floor_shift(stages: AdaptiveStages, k: int, is_ignored: bool) -> float:
    """Return about how far noise that does not fall moves threshold ``k``, or 0 if the noise does fall.

    ``is_ignored`` says that the inner run is known to ignore t. Noise of the variance v moves a quantile in
    the tail by about v / std, where std is the spread of r.
    """
    main = _main_stage(stages)
    profile, effort = main.profiles[k], main.plan.finest_effort(k)
    measured = [stage for stage in stages if stage.profiles[k].noise_ratio_stderr < np.inf]
    longest = [stage for stage in measured if 2 * stage.plan.finest_effort(k) >= effort]
    shorter = [stage for stage in measured if 2 * stage.plan.finest_effort(k) < effort]
    if not (longest and profile.std):
        return 0.0
    ratio, stderr = _pooled_ratio(longest, k)
    is_recovering = ratio > _FLOOR_RATIO and (not shorter or _pooled_ratio(shorter, k)[0] < ratio)
    is_biased = any(drift.is_detected for drift in latest_pilot(stages).drifts)
    margin = stderr * (_RATIO_STDERRS_IF_BIASED if is_biased else _RATIO_STDERRS)
    if is_ignored:
        ratio = _PURE_FLOOR_RATIO
    elif is_recovering or ratio > min(_LOW_RATIO, _FAIR_RATIO - margin):
        return 0.0
    # A floor v adds about v * t / 2 to the finest levels' variance at an effort of 1.
    floor_share = (1 - ratio) / (1 - _PURE_FLOOR_RATIO)
    return 2 * floor_share * profile.noise**2 / effort / profile.std


def _main_stage(stages: AdaptiveStages) -> AdaptiveStageEstimate:
    """Return the adaptive stage that cost most. It is a pilot only if they all are."""
    return max(stages, key=lambda stage: (not stage.plan.is_pilot, stage.cost))


def density_at(stages: AdaptiveStages, k: int) -> float:
    """Return the density of r at threshold ``k``, or a normal distribution's if it was not measured."""
    profile = _main_stage(stages).profiles[k]
    if profile.density > 0:
        return profile.density
    return NormalDist(profile.mean, profile.std).pdf(0.0)
