"""The variance and the bias of the iterate, from the noise and the slope of the gradient near it.

Near the root the recursion is linear, with the matrix A = gain x slope. The formulas are sums over the
steps so far, so they also hold when the gain is too small for the usual limit.
"""

from typing import NamedTuple

import numpy as np

from distsim.experiments.search.iterate import Sums
from distsim.stats import Array


class Search(NamedTuple):
    start: Array
    gain: Array
    width: Array  # zeros for Robbins-Monro
    low: Array
    high: Array
    average: bool

    @property
    def growth(self) -> float:
        """The gradient's noise grows like n ** growth."""
        return 1 / 6 if self.width[0] else 0.0

    @property
    def rate(self) -> float:
        return 0.5 - self.growth


class Slope(NamedTuple):
    matrix: Array
    slowest: float  # the smallest real part of an eigenvalue of A
    stderr: float  # of that


class Scale(NamedTuple):
    covariance: Array
    bias: Array
    wobble: float


def slope(search: Search, sums: Sums) -> Slope | None:
    if sums.probes < 3 or not sums.delta2.all() or not np.isfinite(sums.slope2).all():
        return None
    matrix = sums.slope / sums.delta2
    noise = np.maximum(sums.slope2 - matrix * sums.slope, 0.0) / (sums.probes - 1) / sums.delta2
    values, vectors = np.linalg.eig(search.gain[:, None] * matrix)
    k = int(values.real.argmin())
    sensitivity = np.abs(np.outer(np.linalg.pinv(vectors)[k] * search.gain, vectors[:, k]))
    return Slope(matrix, float(values[k].real), float(np.sqrt((sensitivity**2 * noise).sum())))


def _summed(exponent: Array, n: int) -> Array:
    """The sum over k of (k / n) ** exponent / k, as an integral."""
    exponent = np.where(np.abs(exponent) < 1e-9, 1e-9, exponent)
    return np.asarray((1 - (0.5 / n) ** exponent) / exponent)


def scale(
    search: Search, sums: Sums, found: Slope, value: Array, mean_gradient: Array, n: int, chains: int
) -> Scale:
    """Needs a slope with positive eigenvalues."""
    from scipy.special import rgamma

    noise, inverse = sums.zz / sums.steps, np.linalg.pinv(found.matrix)
    best = inverse @ noise @ inverse.T * n ** (2 * search.growth)  # for one step, used as well as it can be
    sensitivity = 2.0
    if search.average:
        covariance, bias = best / (n * chains), inverse @ mean_gradient
    else:
        values, vectors = np.linalg.eig(search.gain[:, None] * found.matrix)
        into = np.linalg.pinv(vectors) * search.gain
        weights = _summed(values[:, None] + values - 2 * search.rate, n) * n ** (-2 * search.rate)
        covariance = (vectors @ (into @ noise @ into.T * weights) @ vectors.T).real / chains
        left = np.where(
            values.real < 20, rgamma(1 - np.where(values.real < 20, values, 1)) * float(n) ** -values, 0.0
        )
        bias = (vectors @ (left / (1 - left) * (into @ ((search.start - value) / search.gain)))).real
        sensitivity = found.slowest * min(1 / max(found.slowest - search.rate, 1e-9), np.log(n))
    # The recent gradients point at the root too, even where the way from the start was far from linear.
    astray = value - (sums.theta - inverse @ sums.z) / sums.steps
    clear = np.abs(astray) > 3 * np.sqrt(np.diag(covariance) + np.diag(best) / sums.steps)
    bias = np.where(clear & (np.abs(astray) > np.abs(bias)), astray, bias)
    if (
        search.growth
    ):  # a central difference is off by a sixth of the third derivative, times the width squared
        third = sums.bend / sums.delta4
        doubt = np.maximum(sums.bend2 - third * sums.bend, 0.0) / (sums.probes - 1) / sums.delta4
        third = third * np.maximum(1 - doubt / np.maximum(third**2, 1e-300), 0.0)
        pull = into @ (third / 6 * search.width**2) * _summed(values - 1 / 3, n) * n ** (-1 / 3)
        bias = bias - (vectors @ pull).real
    kurtosis = float((sums.z4 / sums.steps / np.maximum(np.diag(noise) ** 2, 1e-300)).max())
    wobble = max(kurtosis - 1, 0.0) / sums.steps + (sensitivity * found.stderr / found.slowest) ** 2
    return Scale(covariance, bias, wobble)
