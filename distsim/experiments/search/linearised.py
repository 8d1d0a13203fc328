"""The variance and the bias of the iterate, from the noise and the slope of the gradient near it.

Near the root the recursion is linear, with the matrix A = gain x slope. The formulas are sums over the
steps so far, so they also hold when the gain is too small for the usual limit.
"""

from typing import NamedTuple

import numpy as np

from distsim.experiments.search.options import WIDTH_POWER, Search
from distsim.experiments.search.sums import Sums
from distsim.stats import Array

_FEWEST_PROBES = 3  # for a slope with a standard error
_FORGOTTEN = 20  # at a larger eigenvalue, nothing is left of the start after the first few steps
_CLEAR = 3  # standard errors


class Slope(NamedTuple):
    matrix: Array
    slowest: float  # the smallest real part of an eigenvalue of A
    stderr: float  # of that


class Error(NamedTuple):
    covariance: Array
    bias: Array
    variance_of_variance: float


class Position(NamedTuple):
    """Where the chains are, on average."""

    value: Array
    mean_gradient: Array  # over all the iterations
    n: int  # of each chain
    chains: int


class _Modes(NamedTuple):
    """Along each eigenvector of A, the recursion is one of a single number."""

    values: Array
    vectors: Array
    from_gradient: Array  # takes a gradient, times the gain, into the modes


def _modes(search: Search, slope: Array) -> _Modes:
    values, vectors = np.linalg.eig(search.gain[:, None] * slope)
    return _Modes(values, vectors, np.linalg.pinv(vectors) * search.gain)


def slope(search: Search, sums: Sums) -> Slope | None:
    """By least squares on the probes."""
    if sums.probes < _FEWEST_PROBES or not sums.delta2.all() or not np.isfinite(sums.slope2).all():
        return None
    matrix = sums.slope / sums.delta2
    variance = np.maximum(sums.slope2 - matrix * sums.slope, 0.0) / (sums.probes - 1) / sums.delta2
    modes = _modes(search, matrix)
    k = int(modes.values.real.argmin())
    sensitivity = np.abs(np.outer(modes.from_gradient[k], modes.vectors[:, k]))
    return Slope(matrix, float(modes.values[k].real), float(np.sqrt((sensitivity**2 * variance).sum())))


def error(search: Search, sums: Sums, slope: Slope, position: Position) -> Error:
    """Needs a slope with positive eigenvalues."""
    noise, inverse = sums.zz / sums.steps, np.linalg.pinv(slope.matrix)
    # The covariance of the root as a single step tells it, if that step is used as well as it can be.
    efficient = inverse @ noise @ inverse.T * position.n ** (2 * search.noise_growth)
    modes = _modes(search, slope.matrix)
    if search.average:
        covariance, bias = efficient / (position.n * position.chains), inverse @ position.mean_gradient
    else:
        covariance, bias = (
            _covariance(search, modes, noise, position),
            _bias_from_start(search, modes, position),
        )
    # The recent gradients point at the root too, even where the way from the start was far from linear.
    distance = position.value - (sums.theta - inverse @ sums.z) / sums.steps
    is_clear = np.abs(distance) > _CLEAR * np.sqrt(np.diag(covariance) + np.diag(efficient) / sums.steps)
    bias = np.where(is_clear & (np.abs(distance) > np.abs(bias)), distance, bias)
    if search.takes_differences:
        bias = bias + _bias_from_differences(search, sums, modes, position.n)
    return Error(covariance, bias, _variance_of_variance(search, sums, slope, position.n))


def _summed(exponent: Array, n: int) -> Array:
    """The sum over k of (k / n) ** exponent / k, as an integral."""
    exponent = np.where(np.abs(exponent) < 1e-9, 1e-9, exponent)
    return np.asarray((1 - (0.5 / n) ** exponent) / exponent)


def _covariance(search: Search, modes: _Modes, noise: Array, position: Position) -> Array:
    """Of the last iterate: each step's noise, as the later steps have damped it."""
    values, vectors, into = modes
    damping = _summed(values[:, None] + values - 2 * search.rate, position.n) * position.n ** (
        -2 * search.rate
    )
    return np.asarray((vectors @ (into @ noise @ into.T * damping) @ vectors.T).real / position.chains)


def _bias_from_start(search: Search, modes: _Modes, position: Position) -> Array:
    """The product of 1 - a / k up to n is about n ** -a / Gamma(1 - a)."""
    from scipy.special import rgamma

    values, vectors, into = modes
    remembers = values.real < _FORGOTTEN
    left = np.where(remembers, rgamma(1 - np.where(remembers, values, 1)) * float(position.n) ** -values, 0.0)
    travelled = into @ ((search.start - position.value) / search.gain)
    return np.asarray((vectors @ (left / (1 - left) * travelled)).real)


def _bias_from_differences(search: Search, sums: Sums, modes: _Modes, n: int) -> Array:
    """A central difference is off by a sixth of the third derivative, times the width squared."""
    third = sums.curvature / sums.delta4
    variance = np.maximum(sums.curvature2 - third * sums.curvature, 0.0) / (sums.probes - 1) / sums.delta4
    third = third * np.maximum(1 - variance / np.maximum(third**2, 1e-300), 0.0)  # shrunk, if it may be noise
    power = 2 * WIDTH_POWER
    pull = modes.from_gradient @ (third / 6 * search.width**2) * _summed(modes.values - power, n) * n**-power
    return np.asarray(-(modes.vectors @ pull).real)


def _variance_of_variance(search: Search, sums: Sums, slope: Slope, n: int) -> float:
    """From the errors in the noise and in the slope."""
    elasticity = 2.0  # of the variance, in the slope
    if not search.average:
        elasticity = slope.slowest * min(1 / max(slope.slowest - search.rate, 1e-9), np.log(n))
    variances = np.diag(sums.zz / sums.steps)
    kurtosis = float((sums.z4 / sums.steps / np.maximum(variances**2, 1e-300)).max())
    return max(kurtosis - 1, 0.0) / sums.steps + (elasticity * slope.stderr / slope.slowest) ** 2
