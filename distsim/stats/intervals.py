"""Confidence intervals and regions."""

from dataclasses import dataclass, replace
from functools import lru_cache
from math import exp, isfinite, lgamma, log, pi, sqrt, tanh
from typing import Any, NamedTuple

import numpy as np

from distsim.stats import Array

_FEWEST_FOR_SKEW = 8  # degrees of freedom; with fewer, a sample's skewness is mostly noise
# A sample that misses has seen too little of the long tail, and so understates the skewness too. Where the
# estimator's is in the first range, the short side takes back what it gave up. The part of it that is in the
# second counts so many times more on the long side. The benchmark of honesty chose them.
_SIDE_IN_DOUBT, _UNDERSTATED, _TIMES_MORE = (0.15, 0.2), (0.15, 0.5), 4


@dataclass(frozen=True)
class Estimate:
    """A point estimate and its confidence interval. A figure that cannot be given is ``None``.

    Attributes
    ----------
    value : float or None
        The point estimate.
    stderr : float or None
        Its standard error.
    low, high : float or None
        The ends of the interval. They allow for skewness and bias, so they need not be symmetric.
    bias : float or None
        The estimated bias, where the method has one.
    half_width : float or None
        Half the interval's length, which is what ``atol`` and ``rtol`` bound.

    Examples
    --------
    >>> import distsim
    >>> distsim.Estimate(value=2.0, stderr=0.25, low=1.5, high=2.5).half_width
    0.5
    """

    value: float | None = None
    stderr: float | None = None
    low: float | None = None
    high: float | None = None
    bias: float | None = None

    @property
    def half_width(self) -> float | None:
        """Return half the interval's length."""
        return None if self.low is None or self.high is None else (self.high - self.low) / 2


class ConfidenceLevel(NamedTuple):
    confidence: float
    # A run that stops on its own interval tends to stop when the variance is underestimated.
    sequential: bool = False
    # The moments of so few are rough. Their skew then only lengthens the long side; and a sequential interval
    # needs a smaller allowance on top of that and of Student's.
    has_few_clusters: bool = False

    @property
    def allowance(self) -> float:
        """The standard errors by which a sequential interval's variance is raised."""
        return 1 if self.has_few_clusters else 2


@lru_cache(maxsize=4096)
def student(df: float, confidence: float) -> float:
    from scipy.special import stdtrit  # slow to import, and workers do not need it

    return float(stdtrit(df, (1 + confidence) / 2))


def widening(level: ConfidenceLevel, variance_of_variance: float) -> float:
    """A sequential interval uses an upper bound on the variance."""
    return sqrt(1 + level.allowance * sqrt(max(variance_of_variance, 0.0))) if level.sequential else 1.0


def interval(
    value: float,
    variance: float,
    df: float,
    level: ConfidenceLevel,
    *,
    skew: float = 0.0,
    variance_of_variance: float = 0.0,
    bias: float | None = None,
) -> Estimate:
    """A Student interval for an estimator with this ``variance``.

    ``skew`` is the estimator's skewness; the interval leans by Johnson's correction.
    ``variance_of_variance`` is that of the variance's estimate, relative to its square.
    ``bias`` remains in ``value``, and the interval stretches over it.
    """
    if not isfinite(value):
        return Estimate()
    if df < 1 or not isfinite(variance):
        return Estimate(value, bias=bias)
    stderr = sqrt(max(variance, 0.0))
    q = student(df, level.confidence)
    scale = stderr * widening(level, variance_of_variance)
    short, long = _sides(scale, q, abs(skew) if df >= _FEWEST_FOR_SKEW else 0.0, level, tanh)
    down, up = (short, long) if skew > 0 else (long, short)
    shift = bias or 0.0
    return Estimate(value, stderr, value - down - max(shift, 0.0), value + up - min(shift, 0.0), bias)


def stretched(estimate: Estimate, bias: float) -> Estimate:
    """With its interval, if it has one, stretched over a bias that remains in its value."""
    if estimate.low is None or estimate.high is None:
        return estimate
    return replace(estimate, low=estimate.low - max(bias, 0.0), high=estimate.high - min(bias, 0.0))


def _sides(scale: Any, q: Any, skew: Any, level: ConfidenceLevel, tanh: Any) -> tuple[Any, Any]:
    """How far the interval reaches on its short side and on its long one. Floats or arrays."""
    lean = skew * (2 * q * q + 1) / 6
    # A large lean means that the expansion is poor, so the short side gives up only so much.
    most = 1 / 4 if level.sequential else 1 / 8  # the variance's bound has already widened it
    given_up = 0.0 * lean if level.has_few_clusters else most * tanh(lean / q / most)
    if not level.sequential:
        given_up = given_up * (1 - _part_in(_SIDE_IN_DOUBT, skew) / (_SIDE_IN_DOUBT[1] - _SIDE_IN_DOUBT[0]))
        lean = lean + _TIMES_MORE * _part_in(_UNDERSTATED, skew) * (2 * q * q + 1) / 6
    return scale * q * (1 - given_up), scale * (q + lean)


def _part_in(span: tuple[float, float], x: Any) -> Any:
    start, end = span
    return (np.clip(x, start, end) if isinstance(x, np.ndarray) else min(max(x, start), end)) - start


def many(
    value: Array, variance: Array, df: Array, level: ConfidenceLevel, skew: Array, variance_of_variance: Array
) -> Array:
    """``interval`` for arrays, with the same bits: rows of value, stderr, low and high, with NaN for None."""
    distinct, which = np.unique(df, return_inverse=True)
    q = np.array([student(one, level.confidence) for one in distinct.tolist()])[which]
    value = np.where(np.isfinite(value), value, np.nan)
    has_interval = ~np.isnan(value) & (df >= 1) & np.isfinite(variance)
    scale = stderr = np.sqrt(np.where(has_interval, np.maximum(variance, 0.0), np.nan))
    if level.sequential:
        scale = stderr * np.sqrt(1 + level.allowance * np.sqrt(np.maximum(variance_of_variance, 0.0)))
    size = np.where(df >= _FEWEST_FOR_SKEW, np.abs(skew), 0.0)
    short, long = _sides(scale, q, size, level, lambda x: np.array(list(map(tanh, x.tolist()))))
    down, up = np.where(skew > 0, [short, long], [long, short])
    return np.array([value, stderr, value - down, value + up])


def ellipsoid(covariance: Array, df: float, confidence: float) -> tuple[float, float]:
    """Hotelling's region {x: x' inv(covariance) x <= r2}: r2, and half the d-th root of its volume."""
    from scipy.special import fdtri

    d = len(covariance)
    r2 = d * df / (df - d + 1) * float(fdtri(d, df - d + 1, confidence))
    log_volume = d / 2 * log(pi * r2) - lgamma(d / 2 + 1) + np.linalg.slogdet(covariance)[1] / 2
    return r2, exp(log_volume / d) / 2


def dependent(covariance: Array) -> list[int]:
    """Which variables, none of them constant, take part in an exact linear relation."""
    scale = np.sqrt(np.diag(covariance))
    values, vectors = np.linalg.eigh(covariance / np.outer(scale, scale))
    return [int(j) for j in np.flatnonzero((np.abs(vectors[:, values < 1e-10]) > 1e-6).any(axis=1))]
