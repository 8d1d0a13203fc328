"""Each estimator against its formula, written out slowly."""

from math import log, pi, sqrt

import numpy as np
import pytest
from scipy import linalg, signal

from distsim.stats import long_run, stationarity

X = signal.lfilter([1], [1, -0.6], np.random.default_rng(1).normal(size=120)) + 4
N, MEAN, B = len(X), X.mean(), 10


def covariance(lag):
    return sum((X[i] - MEAN) * (X[i + lag] - MEAN) for i in range(N - lag)) / N


def overlapping(b):
    return N * b / ((N - b + 1) * (N - b)) * sum((X[i : i + b].mean() - MEAN) ** 2 for i in range(N - b + 1))


def batch_means():
    return B * sum((X[i : i + B].mean() - MEAN) ** 2 for i in range(0, N, B)) / (N // B - 1)


def spectral():
    def parzen(u):
        return 1 - 6 * u**2 + 6 * u**3 if u <= 0.5 else 2 * (1 - u) ** 3

    return sum(parzen(abs(k) / (2 * B)) * covariance(abs(k)) for k in range(-2 * B, 2 * B + 1))


def autoregressive():
    fits = []
    for order in range(10):
        lags = np.array([covariance(k) for k in range(order + 1)])
        slopes = linalg.solve(linalg.toeplitz(lags[:-1]), lags[1:]) if order else np.zeros(0)
        noise = lags[0] - slopes @ lags[1:]
        fits.append((N * log(noise) + 2 * order, noise / (1 - slopes.sum()) ** 2))
    return min(fits)[1]


def standardized():
    areas = [sum(k * (y.mean() - y[:k].mean()) for k in range(1, B + 1)) for y in X.reshape(-1, B)]
    return (sum(12 * a**2 / (B**3 - B) for a in areas) + (N // B - 1) * batch_means()) / (2 * N // B - 1)


@pytest.mark.parametrize(
    ("estimator", "literal"),
    [
        (long_run.batch_means, batch_means),
        (long_run.overlapping_batch_means, lambda: overlapping(B)),
        (
            long_run.extrapolated_batch_means,
            lambda: max(2 * overlapping(B) - overlapping(B // 2), overlapping(B)),
        ),
        (long_run.spectral, spectral),
        (long_run.autoregressive, autoregressive),
        (long_run.standardized_time_series, standardized),
    ],
)
def test_batched(estimator, literal):
    assert estimator(X[None, :], B).variance == pytest.approx(literal())


@pytest.mark.parametrize("p", [0.5, 0.65, 0.9])
def test_increments(p):
    w = int(N**p)
    paths = [[(X[u : u + v] - MEAN).sum() for v in range(w + 1)] for u in range(N - w + 1)]
    scale = sqrt(2 * w * (1 - p) * log(N))
    literal = [
        max(path[-1] for path in paths) / scale,
        max(abs(path[-1]) for path in paths) / scale,
        max(max(path) for path in paths) / scale,
        max(max(map(abs, path)) for path in paths) / scale,
        min(max(map(abs, path)) for path in paths) * sqrt(8 * (1 - p) * log(N) / (pi**2 * w)),
    ]
    assert [long_run.sigma_from_increments(X, kind, p) for kind in range(1, 6)] == pytest.approx(literal)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("p", "known"), [(0.5, [1.03, 1.07, 1.05, 1.09, 0.70]), (0.9, [0.90, 1.19, 1.13, 1.34, 0.52])]
)
def test_increments_on_a_million_normals(p, known):
    series = np.random.default_rng(2).normal(size=(12, 10**6))
    found = np.array([[long_run.sigma_from_increments(x, kind, p) for kind in range(1, 6)] for x in series])
    assert (abs(found.mean(axis=0) - known) < 4 * found.std(axis=0) / sqrt(12) + 0.01).all()


def test_mser():
    x = X + 30 * 0.8 ** np.arange(N)
    assert stationarity.warmup_length(x) == min(range(N // 2), key=lambda cut: x[cut:].var() / (N - cut))
