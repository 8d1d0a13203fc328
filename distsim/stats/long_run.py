"""Estimators of a series' time-average variance constant: n Var(mean) for large n.

Each takes series of equal length, one a row, centres each on its own mean and pools them.
``b`` is the batch size, or the scale of the lag window.
"""

from typing import NamedTuple

import numpy as np

from distsim.stats import Array


class LongRun(NamedTuple):
    variance: float
    df: float


def _centred(x: Array) -> Array:
    return np.asarray(x - x.mean(axis=1, keepdims=True))


def partial_sums(x: Array) -> Array:
    sums = np.zeros((len(x), x.shape[1] + 1))
    np.cumsum(_centred(x), axis=1, out=sums[:, 1:])
    return sums


def _blocks(x: Array, b: int) -> Array:
    """Whole batches. What is left over is the oldest data, nearest the warm-up."""
    return x[:, x.shape[1] % b :].reshape(len(x), -1, b)


def batch_means(x: Array, b: int) -> LongRun:
    means = _blocks(x, b).mean(axis=2)
    return LongRun(b * float(means.var(axis=1, ddof=1).mean()), means.size - len(x))


def overlapping_from(sums: Array, b: int) -> float:
    n = sums.shape[1] - 1
    windows = sums[:, b:] - sums[:, :-b]
    return float((windows * windows).mean() * n / (b * (n - b)))


def overlapping(x: Array, b: int) -> LongRun:
    """Meketon and Schmeiser's overlapping batch means."""
    return LongRun(overlapping_from(partial_sums(x), b), 1.5 * len(x) * (x.shape[1] / b - 1))


def corrected(x: Array, b: int) -> LongRun:
    """Overlapping batch means, with the shortfall from correlation between batches extrapolated away."""
    sums, half = partial_sums(x), max(b // 2, 1)
    long, short = overlapping_from(sums, b), overlapping_from(sums, half)
    # Negative correlation is not corrected: that errs on the wide side.
    variance = long + max(long - short, 0.0) * half / (b - half) if b > 1 else long
    return LongRun(variance, len(x) * (x.shape[1] / b - 1))


def _autocovariances(x: Array, lags: int) -> Array:
    n = x.shape[1]
    size = 1 << (n + lags).bit_length()
    spectrum = np.abs(np.fft.rfft(_centred(x), size)) ** 2
    return np.asarray(np.fft.irfft(spectrum.mean(axis=0), size)[: lags + 1] / n)


def spectral(x: Array, b: int) -> LongRun:
    """The spectral density at zero, with Parzen's lag window of width 2b."""
    lags = min(2 * b, x.shape[1] - 1)
    u = np.arange(lags + 1) / lags
    window = np.where(u <= 0.5, 1 - 6 * u**2 + 6 * u**3, 2 * (1 - u) ** 3)
    terms = window * _autocovariances(x, lags)
    return LongRun(max(2 * float(terms.sum()) - float(terms[0]), 0.0), x.size / (0.539 * lags))


def autoregressive(x: Array, b: int) -> LongRun:
    """A Yule-Walker fit by Levinson's recursion, with the order that Akaike's criterion picks."""
    most = min(int(2 * x.shape[1] ** (1 / 3)), x.shape[1] // 4)
    covariances = _autocovariances(x, most)
    noise, slopes = float(covariances[0]), np.zeros(0)
    if noise <= 0:
        return LongRun(0.0, x.size - 1)
    best, doubt = (x.size * np.log(noise), noise, 0.0), 0.0
    for order in range(1, most + 1):
        doubt += (1 - slopes.sum()) ** 2 / noise  # 1' inv(covariance matrix) 1, one order at a time
        partial = (covariances[order] - (slopes * covariances[order - 1 : 0 : -1]).sum()) / noise
        slopes, noise = np.append(slopes - partial * slopes[::-1], partial), noise * (1 - partial**2)
        if noise <= 0:
            break
        variance = noise / (1 - slopes.sum()) ** 2
        best = min(best, (x.size * np.log(noise) + 2 * order, variance, doubt))
    return LongRun(float(best[1]), float(x.size / (1 + 2 * best[1] * best[2])))


def standardized(x: Array, b: int) -> LongRun:
    """Schruben's area estimator in each batch, pooled with the batch means, which are independent of it."""
    means = batch_means(x, b)
    if b < 2:
        return means
    areas = (_blocks(_centred(x), b) * (np.arange(b) - (b - 1) / 2)).sum(axis=2)
    total = 12 / (b**3 - b) * float((areas**2).sum()) + means.variance * means.df
    return LongRun(total / (areas.size + means.df), areas.size + means.df)


def increments(x: Array, kind: int, p: float, size: int = 1) -> float:
    """Glynn and Iglehart's s_kind, from increments of the partial sums over windows of length t**p.

    It estimates sigma, not its square. ``x`` is one series, whose entries are means of ``size`` observations.
    """
    from scipy.ndimage import maximum_filter1d, minimum_filter1d

    t = len(x) * size
    steps = min(max(int(t**p * (1 + 1e-12)) // size, 1), len(x))
    width, sums = steps * size, partial_sums(x[None, :])[0] * size
    if kind <= 2:
        change = sums[steps:] - sums[:-steps]
        rise, fall = change, -change
    else:  # the extremes of each window, in linear time
        shift, starts = -((steps + 1) // 2), sums[:-steps]
        rise = maximum_filter1d(sums, steps + 1, origin=shift)[:-steps] - starts
        fall = starts - minimum_filter1d(sums, steps + 1, origin=shift)[:-steps]
    if kind == 5:
        return float(np.maximum(rise, fall).min() * np.sqrt(8 * (1 - p) * np.log(t) / (np.pi**2 * width)))
    largest = rise.max() if kind in (1, 3) else max(rise.max(), fall.max())
    return float(max(largest, 0.0) / np.sqrt(2 * width * (1 - p) * np.log(t)))


def batch_size(x: Array, observations: int) -> int:
    """Both the size and the number of batches grow with the run, as consistency needs.

    About n**(1/3) batches in all; more if the series is clearly correlated over a much shorter range.
    """
    chains, n = x.shape
    safe = max(int(n / max(observations ** (1 / 3) / chains, 8 / chains, 4)), min(16, n // 64), 1)
    sums, spread = partial_sums(x), float(x.var(axis=1).mean())
    if spread <= 0:
        return safe
    at_safe = overlapping_from(sums, safe)
    bold = max(int(30 * at_safe / spread), int((n / max(observations / x.size, 1)) ** 0.5), 1)
    close = bold < safe and at_safe < overlapping_from(sums, bold) * (1 + 1.5 * (safe / x.size) ** 0.5)
    return bold if close else safe


def shape(x: Array, b: int) -> tuple[float, float]:
    """The skewness of the overall mean, and the excess kurtosis of a batch mean."""
    sums = partial_sums(x)
    windows = sums[:, b:] - sums[:, :-b]
    if (scale := float(np.abs(windows).max())) == 0:
        return 0.0, 0.0
    windows /= scale
    squares = windows * windows
    second = float(squares.mean())
    return float((squares * windows).mean()) / second**1.5 * (b / x.size) ** 0.5, float(
        (squares * squares).mean()
    ) / second**2 - 3
