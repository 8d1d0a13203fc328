"""Estimate the time-average variance constant of a stationary series: sigma**2 = lim n * Var(mean).

The estimators are batch means, overlapping batch means, the spectral and autoregressive estimators,
standardized time series, and the increment estimators of Glynn and Iglehart (1988), A New Class of Strongly
Consistent Variance Estimators for Steady-State Simulations. Each function gives its formula, and
docs/steady-state.md compares them.

Unless a function says otherwise, ``x`` has the shape (chains, n). Each chain is centred on its own mean, and
the chains are pooled. ``b`` is the batch size, or the scale of the lag window.
"""

from typing import NamedTuple

import numpy as np

from distsim.stats import Array

_PARZEN_SQUARE_INTEGRAL = 0.539  # the integral of the square of Parzen's window, from -1 to 1

# The choice of a batch size. These are judgements: longer batches leave less bias from the correlation
# between them, and more batches give more degrees of freedom.
_MIN_BATCHES = 8  # in all the chains together
_MIN_BATCHES_PER_CHAIN = 4  # since centring a chain uses up one
_PREFERRED_MIN_SIZE = 16  # a smaller cautious size is raised towards this one
_BATCHES_AT_MIN_SIZE = 64  # the fewest batches that such a rise may leave in each chain
_CORRELATION_TIMES_PER_BATCH = 30  # the least length of a shorter batch, in integrated autocorrelation times
# Shorter batches may lower the estimate by this many times sqrt(b / x.size), which is about the
# relative standard error of overlapping batch means.
_AGREEMENT_MARGIN = 1.5


class LongRunVariance(NamedTuple):
    """An estimate of sigma**2, with the degrees of freedom of its approximate chi-squared law."""

    variance: float
    df: float


def batch_means(x: Array, b: int) -> LongRunVariance:
    """Estimate by non-overlapping batch means: b times the sample variance of the batches' means."""
    means = _whole_batches(x, b).mean(axis=2)
    return LongRunVariance(b * float(means.var(axis=1, ddof=1).mean()), means.size - len(x))


def overlapping_batch_means(x: Array, b: int) -> LongRunVariance:
    """Estimate by Meketon and Schmeiser's overlapping batch means, which have 1.5 times the usual df."""
    return LongRunVariance(overlapping_from_sums(partial_sums(x), b), 1.5 * len(x) * (x.shape[1] / b - 1))


def overlapping_from_sums(sums: Array, b: int) -> float:
    """Return the overlapping batch means estimate V(b), from the ``partial_sums`` of the series.

    V(b) = n / (b * (n - b)) * mean(W**2), where W runs over the centred sums of all windows of length b.
    """
    n = sums.shape[1] - 1
    windows = sums[:, b:] - sums[:, :-b]
    return float((windows * windows).sum() / windows.size * n / (b * (n - b)))


def extrapolated_batch_means(x: Array, b: int) -> LongRunVariance:
    """Estimate by overlapping batch means with Richardson extrapolation: 2 V(b) - V(b / 2) for an even b.

    That removes the bias of order 1 / b from the correlation between batches. The correction is made only
    upwards, so that under negative correlation the interval errs on the wide side.
    """
    sums = partial_sums(x)
    variance = overlapping_from_sums(sums, b)
    if b > 1:
        half = b // 2
        rise = max(variance - overlapping_from_sums(sums, half), 0.0)
        variance += rise * half / (b - half)
    return LongRunVariance(variance, len(x) * (x.shape[1] / b - 1))


def spectral(x: Array, b: int) -> LongRunVariance:
    """Estimate by the spectral density at frequency 0, with Parzen's lag window w of width 2b.

    The estimate is the sum of w(|k| / 2b) times the autocovariance at lag k, for k from -2b to 2b.
    """
    lags = min(2 * b, x.shape[1] - 1)
    u = np.arange(lags + 1) / lags
    window = np.where(u <= 0.5, 1 - 6 * u**2 + 6 * u**3, 2 * (1 - u) ** 3)
    terms = window * _autocovariances(x, lags)
    variance = max(2 * float(terms.sum()) - float(terms[0]), 0.0)
    return LongRunVariance(variance, x.size / (_PARZEN_SQUARE_INTEGRAL * lags))


def autoregressive(x: Array, b: int) -> LongRunVariance:
    """Estimate by an autoregressive model: its innovation variance over (1 - sum of its coefficients)**2.

    The Levinson-Durbin recursion solves the Yule-Walker equations for each order in turn, and Akaike's
    criterion picks the order. The degrees of freedom come from the delta method. ``b`` is not used.
    """
    max_order = min(int(2 * x.shape[1] ** (1 / 3)), x.shape[1] // 4)
    covariances = _autocovariances(x, max_order)
    innovation = float(covariances[0])
    if innovation <= 0:
        return LongRunVariance(0.0, x.size - 1)
    coefficients = np.zeros(0)
    # This is the sum of the entries of the inverse autocovariance matrix, built up one order at a time.
    # The variance of the sum of the coefficients is in proportion to it.
    precision_sum = 0.0
    candidates = [(x.size * np.log(innovation), innovation, precision_sum)]
    for order in range(1, max_order + 1):
        precision_sum += (1 - coefficients.sum()) ** 2 / innovation
        predicted = (coefficients * covariances[order - 1 : 0 : -1]).sum()
        partial_correlation = (covariances[order] - predicted) / innovation
        coefficients = np.append(coefficients - partial_correlation * coefficients[::-1], partial_correlation)
        innovation = innovation * (1 - partial_correlation**2)
        if innovation <= 0:
            break
        criterion = x.size * np.log(innovation) + 2 * order
        candidates.append((criterion, innovation / (1 - coefficients.sum()) ** 2, precision_sum))
    _, variance, precision_sum = min(candidates)
    return LongRunVariance(float(variance), float(x.size / (1 + 2 * variance * precision_sum)))


def standardized_time_series(x: Array, b: int) -> LongRunVariance:
    """Estimate by standardized time series: Schruben's area estimator, pooled with batch means.

    A batch with the area A = sum((i - (b - 1) / 2) * x_i), for i from 0, gives 12 * A**2 / (b**3 - b), with
    one degree of freedom. For long batches, that is independent of the batch means.
    """
    by_means = batch_means(x, b)
    if b < 2:
        return by_means
    areas = (_whole_batches(_centred(x), b) * (np.arange(b) - (b - 1) / 2)).sum(axis=2)
    total = 12 / (b**3 - b) * float((areas**2).sum()) + by_means.variance * by_means.df
    df = areas.size + by_means.df
    return LongRunVariance(total / df, df)


def sigma_from_increments(x: Array, kind: int, p: float, size: int = 1) -> float:
    """Return Glynn and Iglehart's estimate s_1 to s_5, as ``kind`` says, of sigma and not of its square.

    ``x`` is a single chain of t observations, given as the means of batches of ``size``. The estimates use
    the increments of its centred partial sums over every window of the length w = t**p:

    - s_1 takes the largest increment over a whole window, and s_2 the largest in absolute value.
    - s_3 and s_4 do the same for the increments from a window's start to any point inside it.
    - Those four are divided by sqrt(2 * w * (1 - p) * log(t)).
    - s_5 takes each window's largest absolute increment from its start, and multiplies the least of them by
      sqrt(8 * (1 - p) * log(t) / (pi**2 * w)). The paper prints a division, which would diverge.
    """
    from scipy.ndimage import maximum_filter1d, minimum_filter1d

    t = len(x) * size
    nominal_width = int(t**p * (1 + 1e-12))  # so that a whole number is not rounded down
    steps = min(max(nominal_width // size, 1), len(x))
    width = steps * size
    sums = partial_sums(x[None, :])[0] * size
    at_starts = sums[:-steps]
    if kind <= 2:
        rise = sums[steps:] - at_starts
        fall = -rise
    else:  # the filters find the extremes of every window in linear time
        shift = -((steps + 1) // 2)
        rise = maximum_filter1d(sums, steps + 1, origin=shift)[:-steps] - at_starts
        fall = at_starts - minimum_filter1d(sums, steps + 1, origin=shift)[:-steps]
    if kind == 5:
        return float(np.maximum(rise, fall).min() * np.sqrt(8 * (1 - p) * np.log(t) / (np.pi**2 * width)))
    largest = rise.max() if kind in (1, 3) else max(rise.max(), fall.max())
    return float(max(largest, 0.0) / np.sqrt(2 * width * (1 - p) * np.log(t)))


def choose_batch_size(x: Array, observations: int) -> int:
    """Return a batch size such that both it and the number of batches grow with the run, for consistency.

    The entries of ``x`` may be batch means themselves, of ``observations`` in all. The *cautious* size makes
    about observations ** (1/3) batches in all. A shorter one is used if it still spans many autocorrelation
    times, and gives nearly as large an estimate. The rule is distsim's own.
    """
    chains, n = x.shape
    batches_per_chain = max(observations ** (1 / 3) / chains, _MIN_BATCHES / chains, _MIN_BATCHES_PER_CHAIN)
    cautious = max(int(n / batches_per_chain), min(_PREFERRED_MIN_SIZE, n // _BATCHES_AT_MIN_SIZE), 1)
    marginal_variance = float(x.var(axis=1).mean())
    if marginal_variance <= 0:
        return cautious
    sums = partial_sums(x)
    cautious_estimate = overlapping_from_sums(sums, cautious)
    correlation_length = _CORRELATION_TIMES_PER_BATCH * cautious_estimate / marginal_variance
    if not np.isfinite(correlation_length):  # the squares of an exploding series overflow
        return cautious
    by_correlation = int(correlation_length)
    by_square_root = int((n / max(observations / x.size, 1)) ** 0.5)  # the root of a chain's observations
    shorter = max(by_correlation, by_square_root, 1)
    margin = 1 + _AGREEMENT_MARGIN * (cautious / x.size) ** 0.5
    if shorter < cautious and cautious_estimate < overlapping_from_sums(sums, shorter) * margin:
        return shorter
    return cautious


def skewness_and_kurtosis(x: Array, b: int) -> tuple[float, float]:
    """Return the skewness of the overall mean, and the excess kurtosis of the mean of one batch."""
    sums = partial_sums(x)
    windows = sums[:, b:] - sums[:, :-b]
    scale = float(np.abs(windows).max())
    if scale == 0:
        return 0.0, 0.0
    windows /= scale  # so that the fourth powers stay within range
    squares = windows * windows
    variance = float(squares.mean())
    batch_skewness = float((squares * windows).mean()) / variance**1.5
    batch_kurtosis = float((squares * squares).mean()) / variance**2
    return batch_skewness * (b / x.size) ** 0.5, batch_kurtosis - 3


def partial_sums(x: Array) -> Array:
    """Return the cumulative sums of each centred chain, from 0, with the shape (chains, n + 1)."""
    sums = np.zeros((len(x), x.shape[1] + 1))
    np.cumsum(_centred(x), axis=1, out=sums[:, 1:])
    return sums


def _centred(x: Array) -> Array:
    """Return each chain less its own mean."""
    return np.asarray(x - x.sum(axis=1, keepdims=True) / x.shape[1])


def _whole_batches(x: Array, b: int) -> Array:
    """Reshape to (chains, batches, b). The remainder is dropped from the start, nearest the warm-up."""
    return x[:, x.shape[1] % b :].reshape(len(x), -1, b)


def _autocovariances(x: Array, lags: int) -> Array:
    """Return the autocovariances from lag 0 to ``lags``, averaged over the chains."""
    n = x.shape[1]
    padded_length = 1 << (n + lags).bit_length()  # so that these lags do not wrap around
    spectrum = np.abs(np.fft.rfft(_centred(x), padded_length)) ** 2
    return np.asarray(np.fft.irfft(spectrum.mean(axis=0), padded_length)[: lags + 1] / n)
