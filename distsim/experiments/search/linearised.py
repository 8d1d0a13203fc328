"""This module gives the covariance and the bias of a stochastic approximation, by linearising it at the root.

Near the root, the mean of the noisy gradient Z is slope @ (theta - root). With A = gain * slope, the error
e = theta - root then follows

    e_k = (1 - A / k) @ e_(k-1) - gain / k * (the noise in Z_k)

Along an eigenvector of A with the eigenvalue a, this is a recursion in one number. By step n, what entered at
step k has shrunk by about (k / n) ** a. Summing over the steps gives the variance from the noise, and the
bias from the start and from finite differences. The slope comes from probes, which take Z at theta + delta
and theta - delta in a few iterations. ``sums`` describes what is kept of them.

If a is large enough, Robbins-Monro's variance tends to gain**2 * Var(Z) / ((2 * a - 1) * n), as in Glynn and
Whitt (1992), The Asymptotic Efficiency of Simulation Estimators, example 5. Example 6 has Kiefer-Wolfowitz's
limit, and docs/recursive.md lists the misprints in both. The sums here are over the steps so far, so they
also hold when the gain is too small for those limits. With averaged iterates, the covariance is the usual one
of Polyak-Ruppert averaging: inv(slope) @ Cov(Z) @ inv(slope).T / n.
"""

from typing import NamedTuple

import numpy as np

from distsim.experiments.search.options import WIDTH_POWER, SearchOptions
from distsim.experiments.search.sums import GradientSums
from distsim.stats import Array

_MIN_PROBES = 3  # With fewer, the slope has no usable standard error.
_FORGETTING_EIGENVALUE = 20  # At a larger one, nothing is left of the start after the first few steps.
_CLEAR_STDERRS = 3  # A distance from the root counts as bias only beyond this, which noise seldom reaches.
_TINY_EXPONENT, _TINY_SQUARE = 1e-9, 1e-300  # These stand in for 0 in a denominator.


class _Eigenmodes(NamedTuple):
    """The eigendecomposition of A = gain * slope, which may be complex."""

    values: Array  # (d,)
    vectors: Array  # (d, d), with an eigenvector in each column
    from_gradient: Array  # (d, d): multiplies a gradient by the gain, and writes it in the eigenvectors


class GradientSlope(NamedTuple):
    """The derivative of the gradient's mean in theta, as the probes have measured it."""

    matrix: Array  # (d, d), with a row for each coordinate of the gradient
    min_eigenvalue: float  # the smallest real part of an eigenvalue of gain * matrix, which converges slowest
    stderr: float  # of that eigenvalue
    modes: _Eigenmodes


class MeanIterate(NamedTuple):
    """The present estimate of the root, averaged over the chains."""

    value: Array  # (d,)
    mean_gradient: Array  # (d,): the mean of Z over all the iterations
    n: int  # the iterations of each chain
    chains: int


class IterateUncertainty(NamedTuple):
    """The covariance and the bias of the estimate of the root."""

    covariance: Array  # (d, d)
    bias: Array  # (d,)
    variance_of_variance: float  # of the estimated variance, relative to its square


def _eigenmodes(options: SearchOptions, slope_matrix: Array) -> _Eigenmodes:
    """Return the eigendecomposition of gain * slope."""
    values, vectors = np.linalg.eig(options.gain[:, None] * slope_matrix)
    return _Eigenmodes(values, vectors, np.linalg.pinv(vectors) * options.gain)


def fit_slope(options: SearchOptions, sums: GradientSums) -> GradientSlope | None:
    """Fit change = slope * delta to the probes by least squares. Return None if they do not suffice."""
    if sums.probes < _MIN_PROBES or not sums.delta2.all() or not np.isfinite(sums.change2).all():
        return None
    matrix = sums.change_delta / sums.delta2
    residual_squares = np.maximum(sums.change2 - matrix * sums.change_delta, 0.0)
    entry_variances = residual_squares / (sums.probes - 1) / sums.delta2
    modes = _eigenmodes(options, matrix)
    slowest = int(modes.values.real.argmin())
    # An eigenvalue's derivative in the matrix is the outer product of its left and right eigenvectors.
    sensitivity = np.abs(np.outer(modes.from_gradient[slowest], modes.vectors[:, slowest]))
    stderr = float(np.sqrt((sensitivity**2 * entry_variances).sum()))
    return GradientSlope(matrix, float(modes.values[slowest].real), stderr, modes)


def uncertainty(
    options: SearchOptions, sums: GradientSums, slope: GradientSlope, iterate: MeanIterate
) -> IterateUncertainty:
    """Return the covariance and the bias of the estimate. The slope's eigenvalues must be positive."""
    noise_covariance = sums.zz / sums.steps
    inverse_slope = np.linalg.pinv(slope.matrix)
    # One gradient implies a root, by a Newton step. This is the covariance of that root.
    newton_covariance = inverse_slope @ noise_covariance @ inverse_slope.T
    newton_covariance = newton_covariance * iterate.n ** (2 * options.noise_growth)
    modes = slope.modes
    if options.average:
        covariance = newton_covariance / (iterate.n * iterate.chains)
        bias = inverse_slope @ iterate.mean_gradient
    else:
        covariance = _last_iterate_covariance(options, modes, noise_covariance, iterate)
        bias = _bias_from_start(options, modes, iterate)

    # A Newton step from the recent iterates gives a second estimate of the bias, which holds even if the way
    # from the start was far from linear. It replaces the first if it is larger, and clearly not noise.
    implied_root = (sums.theta - inverse_slope @ sums.z) / sums.steps
    distance = iterate.value - implied_root
    distance_stderr = np.sqrt(np.diag(covariance) + np.diag(newton_covariance) / sums.steps)
    is_clear = np.abs(distance) > _CLEAR_STDERRS * distance_stderr
    bias = np.where(is_clear & (np.abs(distance) > np.abs(bias)), distance, bias)
    if options.takes_differences:
        bias = bias + _bias_from_differences(options, sums, modes, iterate.n)
    return IterateUncertainty(covariance, bias, _variance_of_variance(options, sums, slope, iterate.n))


def _damped_sum(exponent: Array, n: int) -> Array:
    """Return the sum of (k / n) ** exponent / k over k = 1 to n, approximated by an integral from 1/2."""
    exponent = np.where(np.abs(exponent) < _TINY_EXPONENT, _TINY_EXPONENT, exponent)
    return np.asarray((1 - (0.5 / n) ** exponent) / exponent)


def _last_iterate_covariance(
    options: SearchOptions, modes: _Eigenmodes, noise_covariance: Array, iterate: MeanIterate
) -> Array:
    """Return the covariance of the chains' mean last iterate: each step's noise, as later steps damp it."""
    exponents = modes.values[:, None] + modes.values - 2 * options.rate
    damping = _damped_sum(exponents, iterate.n) * iterate.n ** (-2 * options.rate)
    in_modes = modes.from_gradient @ noise_covariance @ modes.from_gradient.T * damping
    return np.asarray((modes.vectors @ in_modes @ modes.vectors.T).real / iterate.chains)


def _bias_from_start(options: SearchOptions, modes: _Eigenmodes, iterate: MeanIterate) -> Array:
    """Return what is left of the first error, start - root.

    The share left is the product of 1 - a / k up to n, which is about n ** -a / Gamma(1 - a). The root is
    unknown, but the distance travelled so far is the rest of that first error.
    """
    from scipy.special import rgamma

    remembers = modes.values.real < _FORGETTING_EIGENVALUE
    inverse_gamma = rgamma(1 - np.where(remembers, modes.values, 1))
    share_left = np.where(remembers, inverse_gamma * float(iterate.n) ** -modes.values, 0.0)
    travelled = modes.from_gradient @ ((options.start - iterate.value) / options.gain)
    return np.asarray((modes.vectors @ (share_left / (1 - share_left) * travelled)).real)


def _bias_from_differences(options: SearchOptions, sums: GradientSums, modes: _Eigenmodes, n: int) -> Array:
    """Return the bias that Kiefer-Wolfowitz's central differences have put into the iterate.

    A central difference is off by a sixth of the objective's third derivative, times the width squared. That
    derivative is fitted to the probes' curvatures by least squares.
    """
    third_derivative = sums.curvature_delta2 / sums.delta4
    residual_squares = np.maximum(sums.curvature2 - third_derivative * sums.curvature_delta2, 0.0)
    variance = residual_squares / (sums.probes - 1) / sums.delta4
    # Shrink it towards 0 as far as it may be noise.
    shrinkage = np.maximum(1 - variance / np.maximum(third_derivative**2, _TINY_SQUARE), 0.0)
    first_gradient_bias = third_derivative * shrinkage / 6 * options.width**2
    power = 2 * WIDTH_POWER  # The gradient's bias falls like k to minus this power.
    in_modes = modes.from_gradient @ first_gradient_bias * _damped_sum(modes.values - power, n) * n**-power
    return np.asarray(-(modes.vectors @ in_modes).real)


def _variance_of_variance(options: SearchOptions, sums: GradientSums, slope: GradientSlope, n: int) -> float:
    """Return the relative variance of the estimated variance, from the errors in the noise and the slope."""
    # The elasticity is the percent change in the variance for each percent change in the slope.
    if options.average:
        elasticity = 2.0
    else:
        excess = max(slope.min_eigenvalue - options.rate, _TINY_EXPONENT)
        elasticity = slope.min_eigenvalue * min(1 / excess, np.log(n))
    noise_variances = np.diag(sums.zz / sums.steps)
    kurtosis = float((sums.z4 / sums.steps / np.maximum(noise_variances**2, _TINY_SQUARE)).max())
    from_noise = max(kurtosis - 1, 0.0) / sums.steps
    from_slope = (elasticity * slope.stderr / slope.min_eigenvalue) ** 2
    return float(from_noise + from_slope)
