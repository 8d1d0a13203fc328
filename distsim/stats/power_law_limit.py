"""Estimate the limit of a sequence of noisy terms, by fitting a power law to their bias.

The model is that of theorem 5 in Glynn and Whitt (1992), The Asymptotic Efficiency of Simulation Estimators:

    E[term k] = limit + b * k ** -eta,    Var[term k] = c * k ** variance_exponent.

The code calls eta the ``order``. The fit is distsim's own. The terms come in batches that double in length:
batch j holds k from 2**j up to 2**(j + 1). For each eta on a grid, the batch means are regressed on the
batches' means of k ** -eta by weighted least squares, and the intercept estimates the limit. The interval is
a profile likelihood one: it holds every limit for which some b and eta give a weighted sum of squared
residuals within q**2 of the least, where q is the interval's quantile.
"""

from typing import NamedTuple

import numpy as np

from distsim.stats import Array

# These are judgements. The coverage that they give is measured by `python -m benchmarks.honesty`.
_ORDERS = np.geomspace(0.1, 4.0, 81)  # the grid of eta, in steps of about 5%
# A bias of a lower order than this is hard to tell from a constant, and would make every interval very wide.
# So such orders are allowed only if the data show a trend.
_MIN_ORDER_WITHOUT_TREND = 0.25
_TREND_CHI_SQUARE = 9  # a trend is a slope of more than 3 standard errors
_MIN_BATCHES = 4  # one more than the fit has parameters
_MIN_ROWS_FOR_VARIANCE = 8  # in a batch; a smaller one takes its variance from the fitted power law
_MAX_VARIANCE_EXPONENT = 3  # in size, so that a noisy exponent is not extrapolated to absurd variances
# The first terms may be far from the power law. So each batch mean is also allowed an error of this multiple
# of its distance from the largest batch's mean, divided by k.
_MODEL_ERROR = 0.5


class PowerLawLimitFit(NamedTuple):
    """The estimated limit of a sequence of terms, with its interval and the fitted exponents."""

    limit: float
    low: float
    high: float
    order: float  # the best eta
    variance: float  # of the plain mean of all the terms
    variance_exponent: float  # the variance of term k is in proportion to k to this power


def fit_limit(
    counts: Array, means: Array, squares: Array, last_k: int, q: float, order: float | None
) -> PowerLawLimitFit | None:
    """Fit the model to the terms up to ``last_k``, or return None if they are too few or do not vary.

    The arrays give each batch's count of observations, its mean, and its sum of squares about that mean.
    ``q`` is the interval's quantile, such as 1.96, and ``order`` is eta, if it is known.
    """
    starts = 2.0 ** np.arange(len(counts))
    ends = np.minimum(2 * starts - 1, last_k)
    middles = np.sqrt(starts * ends)
    sample_variances = squares / np.maximum(counts - 1, 1)
    is_large = counts >= _MIN_ROWS_FOR_VARIANCE
    is_measured = is_large & (sample_variances > 0)
    if (counts > 0).sum() < _MIN_BATCHES or not is_measured.any():
        return None
    exponent, fitted_variances = _fit_variances(middles, sample_variances, counts, is_measured)
    term_variances = np.where(is_large, sample_variances, fitted_variances)
    variance_of_mean = float((term_variances * counts).sum() / counts.sum() ** 2)

    origin = means[counts.argmax()]
    y = means - origin
    sampling_variances = np.maximum(fitted_variances, sample_variances) / np.maximum(counts, 1)
    weights = np.where(counts > 0, 1 / (sampling_variances + (_MODEL_ERROR * y / middles) ** 2), 0.0)

    # Regress y on x for every order at once. x has the shape (orders, batches).
    orders = _ORDERS if order is None else np.array([order])
    x = _mean_powers(starts, ends, orders[:, None])
    total_weight = weights.sum()
    x_mean = (x * weights).sum(axis=1) / total_weight
    y_mean = (y * weights).sum() / total_weight
    x_centred = x - x_mean[:, None]
    x_squares = (x_centred**2 * weights).sum(axis=1)
    slopes = (x_centred * y * weights).sum(axis=1) / x_squares
    limits = origin + y_mean - slopes * x_mean
    explained = slopes**2 * x_squares  # the fall in the weighted sum of squares that the slope brings

    has_trend = explained.max() > _TREND_CHI_SQUARE
    is_allowed = (orders >= _MIN_ORDER_WITHOUT_TREND) | has_trend | (order is not None)
    best = int(np.where(is_allowed, explained, -1).argmax())
    # Each order uses up a part of q**2 by fitting worse than the best. The rest lets its intercept move.
    slack = q * q - (explained[best] - explained)
    is_plausible = is_allowed & (slack >= 0)
    half_widths = np.sqrt(np.maximum(slack, 0.0) * (1 / total_weight + x_mean**2 / x_squares))
    low = float((limits - half_widths)[is_plausible].min())
    high = float((limits + half_widths)[is_plausible].max())
    return PowerLawLimitFit(float(limits[best]), low, high, float(orders[best]), variance_of_mean, exponent)


def _fit_variances(k: Array, variances: Array, counts: Array, is_measured: Array) -> tuple[float, Array]:
    """Regress the log variance on log k, and return the exponent and every batch's fitted variance."""
    x = np.log(k[is_measured])
    y = np.log(variances[is_measured])
    weights = counts[is_measured] / counts[is_measured].sum()
    x_mean = weights @ x
    exponent = 0.0
    if len(x) > 1:
        exponent = float((weights * (x - x_mean) * y).sum() / (weights * (x - x_mean) ** 2).sum())
    clipped = np.clip(exponent, -_MAX_VARIANCE_EXPONENT, _MAX_VARIANCE_EXPONENT)
    return exponent, np.exp(weights @ y + clipped * (np.log(k) - x_mean))


def _mean_powers(starts: Array, ends: Array, orders: Array) -> Array:
    """Return the mean of k ** -order over each batch: exactly for the first two, and then by an integral."""
    power = np.where(np.abs(1 - orders) < 1e-6, 1e-6, 1 - orders)  # kept off 0, where the formula is 0 / 0
    by_integral = ((ends + 0.5) ** power - (starts - 0.5) ** power) / power / (ends - starts + 1)
    return np.asarray(np.where(starts <= 2, (starts**-orders + ends**-orders) / 2, by_integral))
