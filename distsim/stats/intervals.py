"""Form confidence intervals by Student's method with Johnson's skewness correction, and confidence regions.

Let s be an estimator's standard error, g the size of its skewness, and q Student's quantile. Johnson's
correction moves the interval towards the long tail by c = g * (2 * q**2 + 1) / 6 standard errors. Here

    the long side has the length     s * (q + c),
    the short side has the length    s * q * (1 - limit * tanh(c / q / limit)).

The second is s * (q - c) for a small c. A large c means that Johnson's expansion is poor, so the short side
never loses more than the share ``limit``. That limit and the following rules are distsim's own:

- A sequential run, which stops once its interval is narrow enough, tends to stop just when its variance is
  underestimated. So its s comes from an upper bound: the variance plus one or two of its own standard errors.
- At a fixed sample size, a sample whose interval misses has seen too little of the long tail, and so
  understates g too. So a large g lengthens the long side further, and does not shorten the short side.
- The bias allowance extends one end by the estimated bias that remains in the value.

docs/stopping.md describes these rules, and ``python -m benchmarks.honesty`` measures their coverage.
"""

from dataclasses import dataclass, replace
from functools import lru_cache
from math import exp, isfinite, lgamma, log, pi, sqrt, tanh
from typing import NamedTuple

import numpy as np

from distsim.stats import Array, FloatOrArray

_MIN_DF_FOR_SKEW = 8  # with fewer degrees of freedom, a sample's skewness is mostly noise
_SHORTENING_LIMIT = 1 / 8  # the short side's `limit`
_SEQUENTIAL_SHORTENING_LIMIT = 1 / 4  # larger, since the bound on the variance has widened the interval
# These three apply at a fixed sample size, and were chosen on the coverage benchmark.
_SHORTENING_FADES = (0.15, 0.2)  # as g crosses this range, the short side returns to its full length
_UNDERSTATED_SKEW = (0.15, 0.5)  # the part of g in this range gets extra weight on the long side
_UNDERSTATED_WEIGHT = 4  # that extra weight
_ZERO_EIGENVALUE = 1e-10  # of a correlation matrix; a smaller one shows an exact linear relation
_ZERO_COMPONENT = 1e-6  # of its eigenvector; a smaller one is only rounding error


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
    """A confidence level, with the facts about a run that decide how its intervals are formed."""

    confidence: float
    sequential: bool = False  # whether the run stops when its own interval is narrow enough
    # Whether the variance comes from only a few independent randomizations, such as scramblings of Sobol
    # points. Their skewness is noisy, so it never shortens a side. That rule and Student's larger quantile
    # already widen the interval, so a sequential run's variance is raised by less.
    has_few_randomizations: bool = False

    @property
    def variance_margin(self) -> float:
        """Return the number of its own standard errors by which a sequential run's variance is raised."""
        return 1 if self.has_few_randomizations else 2


@lru_cache(maxsize=4096)
def student_quantile(df: float, confidence: float) -> float:
    """Return the quantile of Student's t distribution for a two-sided interval at this level."""
    from scipy.special import stdtrit  # slow to import, and workers do not need it

    return float(stdtrit(df, (1 + confidence) / 2))


def sequential_widening(level: ConfidenceLevel, variance_of_variance: float) -> float:
    """Return the factor by which the upper bound on the variance widens an interval: 1 unless sequential."""
    if not level.sequential:
        return 1.0
    return sqrt(1 + level.variance_margin * sqrt(max(variance_of_variance, 0.0)))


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
    """Return the estimate with its interval, or without one if ``variance`` or ``df`` allows none.

    ``variance`` and ``skew`` are those of the estimator, and not of one observation.
    ``variance_of_variance`` is the variance of the estimate ``variance``, divided by its square.
    ``bias`` is an estimated bias that remains in ``value``, and is added as a bias allowance.
    """
    if not isfinite(value):
        return Estimate()
    if df < 1 or not isfinite(variance):
        return Estimate(value, bias=bias)
    stderr = sqrt(max(variance, 0.0))
    scale = stderr * sequential_widening(level, variance_of_variance)
    skew_size = abs(skew) if df >= _MIN_DF_FOR_SKEW else 0.0
    short, long = _side_lengths(scale, student_quantile(df, level.confidence), skew_size, level)
    down, up = (short, long) if skew > 0 else (long, short)
    shift = bias or 0.0
    return Estimate(value, stderr, value - down - max(shift, 0.0), value + up - min(shift, 0.0), bias)


def interval_arrays(
    value: Array, variance: Array, df: Array, level: ConfidenceLevel, skew: Array, variance_of_variance: Array
) -> Array:
    """Compute ``interval`` for many estimates at once, with the same bits.

    The result has the shape (4, estimates), and holds the value, stderr, low and high, with NaN for None.
    """
    distinct_dfs, df_index = np.unique(df, return_inverse=True)
    q = np.array([student_quantile(degrees, level.confidence) for degrees in distinct_dfs.tolist()])[df_index]
    value = np.where(np.isfinite(value), value, np.nan)
    has_interval = ~np.isnan(value) & (df >= 1) & np.isfinite(variance)
    scale = stderr = np.sqrt(np.where(has_interval, np.maximum(variance, 0.0), np.nan))
    if level.sequential:
        scale = stderr * np.sqrt(1 + level.variance_margin * np.sqrt(np.maximum(variance_of_variance, 0.0)))
    skew_size = np.where(df >= _MIN_DF_FOR_SKEW, np.abs(skew), 0.0)
    short, long = _side_lengths(scale, q, skew_size, level)
    down, up = np.where(skew > 0, [short, long], [long, short])
    return np.array([value, stderr, value - down, value + up])


def with_bias_allowance(estimate: Estimate, bias: float) -> Estimate:
    """Return the estimate with its interval, if it has one, extended to allow for a bias in its value."""
    if estimate.low is None or estimate.high is None:
        return estimate
    return replace(estimate, low=estimate.low - max(bias, 0.0), high=estimate.high - min(bias, 0.0))


def _side_lengths(
    scale: FloatOrArray, q: FloatOrArray, skew: FloatOrArray, level: ConfidenceLevel
) -> tuple[FloatOrArray, FloatOrArray]:
    """Return the lengths of the short side and the long side. ``scale`` is s, and ``skew`` is g."""
    correction = skew * (2 * q * q + 1) / 6
    limit = _SEQUENTIAL_SHORTENING_LIMIT if level.sequential else _SHORTENING_LIMIT
    shortening = 0.0 * correction if level.has_few_randomizations else limit * _tanh(correction / q / limit)
    if not level.sequential:
        faded = _part_within(_SHORTENING_FADES, skew) / (_SHORTENING_FADES[1] - _SHORTENING_FADES[0])
        shortening = shortening * (1 - faded)
        extra_skew = _UNDERSTATED_WEIGHT * _part_within(_UNDERSTATED_SKEW, skew)
        correction = correction + extra_skew * (2 * q * q + 1) / 6
    return scale * q * (1 - shortening), scale * (q + correction)


def _part_within(bounds: tuple[float, float], x: FloatOrArray) -> FloatOrArray:
    """Return the length of the part of the range from 0 to x that lies within the bounds."""
    start, end = bounds
    if isinstance(x, np.ndarray):
        return np.asarray(np.clip(x, start, end) - start)
    return min(max(x, start), end) - start


def _tanh(x: FloatOrArray) -> FloatOrArray:
    """Apply ``math.tanh``, even to an array, since NumPy's own may differ from it in the last bit."""
    return np.array(list(map(tanh, x.tolist()))) if isinstance(x, np.ndarray) else tanh(x)


def hotelling_ellipsoid(covariance: Array, df: float, confidence: float) -> tuple[float, float]:
    """Return the squared radius and the size of Hotelling's confidence ellipsoid for d estimates.

    The ellipsoid holds the errors x with x' inv(covariance) x <= d * df / (df - d + 1) * F, where F is the
    quantile of the F(d, df - d + 1) law. Its size is half the d-th root of its volume, like a half-width.
    """
    from scipy.special import fdtri

    d = len(covariance)
    radius_squared = d * df / (df - d + 1) * float(fdtri(d, df - d + 1, confidence))
    log_volume = d / 2 * log(pi * radius_squared) - lgamma(d / 2 + 1) + np.linalg.slogdet(covariance)[1] / 2
    return radius_squared, exp(log_volume / d) / 2


def collinear_variables(covariance: Array) -> list[int]:
    """Return the indices of the variables in any exact linear relation. No variable may be constant."""
    scale = np.sqrt(np.diag(covariance))
    eigenvalues, eigenvectors = np.linalg.eigh(covariance / np.outer(scale, scale))
    relations = eigenvectors[:, eigenvalues < _ZERO_EIGENVALUE]
    return [int(j) for j in np.flatnonzero((np.abs(relations) > _ZERO_COMPONENT).any(axis=1))]
