"""This module estimates the variance of a time average, by the method that the user chose.

Over a run of length t, that variance is about sigma**2 / t, where sigma**2 is the time-average variance
constant. See Glynn and Iglehart (1988), A New Class of Strongly Consistent Variance Estimators for
Steady-State Simulations, equations (1.2) and (1.5). ``stats.long_run`` has the estimators of sigma, and
``cycles`` has the formula of the regenerative method.

The average may be of any weighted sum of the outputs. Its ``deviations`` are its stored batch means after the
warm-up, less the average, with the shape (chains, batches). The estimators treat those as a series, and so
group them into larger batches of their own.
"""

from collections.abc import Sequence
from math import ceil, sqrt
from typing import NamedTuple

import numpy as np

from distsim.experiments.steady.cycles import RegenerativeCycles
from distsim.experiments.steady.method import BATCHED_ESTIMATORS, SteadyStateMethod
from distsim.experiments.steady.series import MIN_CHAIN_LENGTH, TruncatedSeries
from distsim.stats import Array, long_run

_NORMAL_DF = 1e9  # The increment estimators have no degrees of freedom, and this gives the normal quantile.
_MAX_F_TEST_DF = 1e6  # More would make no difference to the quantile of the F distribution.
# The chains disagree if the ratio of their spread to their own variances exceeds this quantile of the F
# distribution. It is strict, since the test is made for every output at every interim analysis. The test
# of regenerative cycles against batch means has the same limits.
_DISAGREEMENT_QUANTILE = 0.9995
_MIN_DISAGREEMENT_RATIO = 1.2  # With very many chains, a smaller ratio would be significant but harmless.
_SHORTENING = 4  # That test's batches are this many times shorter than usual, but hold this many cycles.
# Under negative correlation, as in an inventory's sawtooth, batch means overstate the variance. That shows as
# an estimate which falls below this share of itself as the batches lengthen.
_MIN_LEVEL_RATIO = 0.9


class TimeAverageUncertainty(NamedTuple):
    """The variance of a time average, and what else its interval needs."""

    variance: float
    df: float  # the degrees of freedom of that variance
    skew: float = 0.0  # of the time average
    variance_of_variance: float = 0.0  # relative to the variance's square
    batch_size: int = 1  # how many stored batches the estimator pooled into each of its batches


def estimate_uncertainty(
    series: TruncatedSeries, method: SteadyStateMethod, weights: Array, deviations: Array
) -> TimeAverageUncertainty:
    """Return the uncertainty of the time average of the outputs' sum with these weights."""
    if series.cycles:
        return _from_cycles(series.cycles, weights, series.mean)
    chains, length = deviations.shape
    if length < MIN_CHAIN_LENGTH // 2:  # Too few batches for any estimator are treated as independent.
        variance = float(deviations.var(ddof=1)) / deviations.size if deviations.size > 1 else 0.0
        return TimeAverageUncertainty(variance, deviations.size - 1)
    if method.uses_increments:
        number, size = int(method.name[1]), series.rows_per_batch  # The number is the 3 of "s3".
        sigmas = [long_run.sigma_from_increments(chain, number, method.p, size) for chain in deviations]
        return TimeAverageUncertainty(float(np.mean(sigmas)) ** 2 / series.rows, _NORMAL_DF)

    if method.batches:
        batch_size = max(length // method.batches, 1)
    else:
        batch_size = long_run.choose_batch_size(deviations, series.observations)
    constant = BATCHED_ESTIMATORS[method.name](deviations, batch_size)
    skew = excess_kurtosis = 0.0  # The classical methods keep their classical, symmetric intervals.
    if method.name == "auto":
        skew, excess_kurtosis = long_run.skewness_and_kurtosis(deviations, batch_size)
    variance = constant.variance * series.rows_per_batch / series.rows
    variance_of_variance = 2 / constant.df + max(excess_kurtosis, 0.0) * batch_size / length / chains
    return TimeAverageUncertainty(variance, constant.df, skew, variance_of_variance, batch_size)


def _from_cycles(cycles: RegenerativeCycles, weights: Array, ratios: Array) -> TimeAverageUncertainty:
    """Return the regenerative method's uncertainty, from each cycle's residual, sum - ratio * length."""
    n = cycles.completed.n
    if n < 2:
        return TimeAverageUncertainty(0.0, 0)
    residual_weights = np.concatenate([weights, [-(weights * ratios).sum()]])
    residual = cycles.basis.combination(cycles.completed, residual_weights)
    variance = residual.variance / n / cycles.completed.mean[-1] ** 2  # The last entry is a cycle's length.
    skew = residual.skewness / sqrt(n)
    return TimeAverageUncertainty(variance, n - 1, skew, variance_of_variance=(residual.kurtosis - 1) / n)


def excess_between_chains(deviations: Array, within: TimeAverageUncertainty) -> TimeAverageUncertainty | None:
    """Return the uncertainty that the spread of the chains' means implies, if it clearly exceeds ``within``.

    Otherwise return None. This is an F test of the variance between the chains against that within them.
    """
    from scipy.special import fdtri

    chains = len(deviations)
    if chains < 2 or not deviations.size or within.df < 1:
        return None
    df = chains - 1
    variance = float(deviations.mean(axis=1).var(ddof=1)) / chains
    critical_ratio = fdtri(df, min(within.df, _MAX_F_TEST_DF), _DISAGREEMENT_QUANTILE)
    if variance > within.variance * max(critical_ratio, _MIN_DISAGREEMENT_RATIO):
        return TimeAverageUncertainty(variance, df, variance_of_variance=2 / df, batch_size=within.batch_size)
    return None


def excess_over_cycles(
    series: TruncatedSeries, deviations: Array, by_cycles: TimeAverageUncertainty
) -> TimeAverageUncertainty | None:
    """Return the uncertainty by batch means, if an F test shows that it exceeds that by cycles, or else None.

    Both estimate the same variance if the cycles are independent, as they are at true regenerations. The test
    takes short batches, for their degrees of freedom. Under positive correlation they only understate it.
    """
    from scipy.special import fdtri

    length = deviations.shape[1]
    if length < MIN_CHAIN_LENGTH or by_cycles.df < 1:
        return None
    usual_size = long_run.choose_batch_size(deviations, series.observations)
    cycle_length = ceil(deviations.size / by_cycles.df)  # in stored batches
    short_size = max(usual_size // _SHORTENING, _SHORTENING * cycle_length)
    if short_size * MIN_CHAIN_LENGTH > length:
        return None
    by_short = long_run.extrapolated_batch_means(deviations, short_size)
    sums = long_run.partial_sums(deviations)
    by_shorter = (long_run.overlapping_from_sums(sums, 2**k) for k in range(short_size.bit_length() - 1))
    if by_short.variance < _MIN_LEVEL_RATIO * max(by_shorter):
        return None
    scale = series.rows_per_batch / series.rows
    critical_ratio = fdtri(by_short.df, min(by_cycles.df, _MAX_F_TEST_DF), _DISAGREEMENT_QUANTILE)
    if by_short.variance * scale <= by_cycles.variance * max(critical_ratio, _MIN_DISAGREEMENT_RATIO):
        return None
    constant, df = long_run.extrapolated_batch_means(deviations, max(usual_size, short_size))
    return TimeAverageUncertainty(max(constant, by_short.variance) * scale, df, variance_of_variance=2 / df)


def overlapping_batch_sums(deviations: Sequence[Array], observations: int) -> Array:
    """Return the sums over overlapping batches of several series, with the shape (series, batches).

    All get the batch size that the most correlated of them needs. The products of these sums are in
    proportion to the covariances of the time averages.
    """
    batch_size = max(long_run.choose_batch_size(series, observations) for series in deviations)
    partial_sums = np.array([long_run.partial_sums(series) for series in deviations])
    batch_sums = partial_sums[:, :, batch_size:] - partial_sums[:, :, :-batch_size]
    return np.asarray(batch_sums.reshape(len(deviations), -1))


def covariance(series: TruncatedSeries, weights: Sequence[Array], variances: Sequence[float]) -> Array:
    """Return the covariance matrix of the time averages of several weighted sums of the outputs.

    The ``variances`` are those of the chosen method. The correlations come from overlapping batch means.
    """
    stderrs = np.sqrt(variances)
    if series.deviations.shape[2] < 2 or not np.isfinite(stderrs).all():
        return np.diag(stderrs**2)
    sums = overlapping_batch_sums(list(map(series.weighted_deviations, weights)), series.observations)
    norms = np.sqrt((sums**2).sum(axis=1, keepdims=True))
    sums /= np.maximum(norms, 1e-300)  # A constant series has the norm 0.
    correlation = np.einsum("ak,bk->ab", sums, sums)
    return np.asarray(correlation * np.outer(stderrs, stderrs))
