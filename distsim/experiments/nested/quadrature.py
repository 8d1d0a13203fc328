"""Simpson's rule and Gaussian quadrature integrate over the outer inputs with fixed points and weights.

Simpson's rule has the weights 1, 4, 2, ..., 4, 1, as in Assumption B.1 of Andradóttir and Glynn, Computing
Bayesian Means Using Simulation. The Gauss rule is a tensor product: Gauss-Legendre along a bounded input and
Gauss-Hermite along an unbounded one, each mapped through the input's quantile function.

Neither rule is random, so no spread of repetitions shows the error. Instead distsim uses combinations of the
values that nearly cancel for a smooth integrand, and so leave the inner noise: third differences for
Simpson's rule, and the coefficients of the highest orthogonal polynomials for Gauss's.
"""

from functools import lru_cache, reduce
from math import comb, isfinite
from typing import NamedTuple

import numpy as np

from distsim.errors import InputError
from distsim.sampling.distributions import InputDistribution, is_discrete, quantile_function
from distsim.stats import Array, Columns

_MAX_GAUSS_DIMENSIONS = 4  # beyond that, a grid has too few nodes along each axis
_MAX_LEGENDRE_NODES = 1024  # a limit on work, since the rule needs a square matrix of this order
_MAX_HERMITE_NODES = 20  # with more, the probability at the outermost node rounds to 1
_MAX_MASS_ERROR = 0.01  # a judgement of how nearly Simpson's rule must integrate the density to 1
_END_INSET = 1e-12  # the share of the range by which to avoid its ends, where a density may be infinite
_SIMPSON_ERROR_DIVISOR = 180  # Simpson's error is the mean fourth difference divided by this
# Neighbouring third differences are correlated, so this many make one degree of freedom. It is the sum of
# their squared autocorrelations, 1 + 2 * (0.75**2 + 0.3**2 + 0.05**2).
_DIFFERENCES_PER_DF = 2.31
# From the middle degree to the last, a jump's coefficients fall to about 1/2, and a kink's to about 1/4.
_MAX_SMOOTH_DECAY = 0.1
_LEAST_TESTED_DEGREE = 3  # a quadratic term is no sign of a kink
_SIGNIFICANT_STDERRS = 4  # a coefficient that noise alone could give is ignored
_SLOW_DECAY_FACTOR = 2  # on a variance from a few coefficients, in place of Student's larger quantile
_ROUNDING = 1e-13  # a coefficient below this share of the values' spread may be floating-point error


class QuadratureError(NamedTuple):
    """The error of a quadrature rule's weighted sum, for each of several quantities."""

    residuals: Array  # (quantities, k); the mean of their squares estimates the variance of the sum
    df: float  # the degrees of freedom of that estimate
    bias: Array  # (quantities,); the rule's own error of integration
    jump_variance: Array  # (quantities,); to be added for a jump or a kink that the residuals cannot show


def check(rule: str, outer: InputDistribution) -> None:
    """Raise InputError if this quadrature rule cannot integrate over ``outer``."""
    advice = 'Use rule="sobol".'
    if outer.rows:
        raise InputError(f'rule={rule!r} needs distributions, not a table of draws. Use rule="auto".')
    if discrete := [name for name, prior in outer.marginals.items() if is_discrete(prior)]:
        raise InputError(f"rule={rule!r} needs continuous inputs, and {discrete[0]!r} is discrete. {advice}")
    limit = 1 if rule == "simpson" else _MAX_GAUSS_DIMENSIONS
    if outer.dimension > limit:
        raise InputError(
            f"rule={rule!r} works in at most {limit} dimension(s), and outer has {outer.dimension}. {advice}"
        )
    if rule == "simpson":
        with np.errstate(all="ignore"):
            ends = outer.at(np.array([[0.0], [1.0]]))
        if unbounded := [name for name, values in ends.items() if not np.isfinite(values).all()]:
            raise InputError(
                f"Simpson's rule needs a bounded prior, and {unbounded[0]!r} is unbounded: its end points "
                'would be infinite. Use rule="sobol" or "gauss".'
            )


def _unbounded_axes(outer: InputDistribution) -> list[bool]:
    """Return whether each axis is unbounded. Inputs without separate marginals share one answer."""
    if outer.marginals:
        return [not all(map(isfinite, prior.support())) for prior in outer.marginals.values()]
    with np.errstate(all="ignore"):
        corners = outer.at(np.tile([[0.0], [1.0]], outer.dimension))
    return [not all(np.isfinite(values).all() for values in corners.values())] * outer.dimension


def max_nodes(outer: InputDistribution) -> int:
    """Return the most nodes that a Gauss rule may have along each axis."""
    return _MAX_HERMITE_NODES if any(_unbounded_axes(outer)) else _MAX_LEGENDRE_NODES


def nodes_per_axis(points: int, dimension: int) -> int:
    """Return the side of the largest grid with at most this many points."""
    return int(points ** (1 / dimension) + 1e-9)


@lru_cache(maxsize=16)
def _gauss_rule(count: int, is_unbounded: bool) -> tuple[Array, Array]:
    """Return a one-dimensional Gauss rule, by the Golub-Welsch algorithm.

    The first array holds the nodes, as probabilities. The second has the shape (count, count). Its row k
    weights the values to give the coefficient of the k-th orthonormal polynomial. Row 0 gives the integral.
    """
    from scipy.linalg import eigh_tridiagonal
    from scipy.special import ndtr

    k = np.arange(1.0, count)
    off_diagonal = np.sqrt(k) if is_unbounded else k / np.sqrt(4 * k * k - 1)
    nodes, vectors = eigh_tridiagonal(np.zeros(count), off_diagonal)
    probabilities = ndtr(nodes) if is_unbounded else (nodes + 1) / 2
    return probabilities, vectors * vectors[0]


def points_and_weights(rule: str, outer: InputDistribution, points: int) -> tuple[Columns, Array]:
    """Return the inputs at each of the rule's points, and weights that add up to 1."""
    if rule == "gauss":
        count = nodes_per_axis(points, outer.dimension)
        axes = [_gauss_rule(count, is_unbounded) for is_unbounded in _unbounded_axes(outer)]
        grid = np.stack(np.meshgrid(*(nodes for nodes, _ in axes), indexing="ij"), axis=-1)
        weights = reduce(np.multiply.outer, (by_degree[0] for _, by_degree in axes)).ravel()
        return outer.at(grid.reshape(points, -1)), weights / weights.sum()
    # Simpson's rule takes equal steps in z, unless they miss part of the density or it is unknown.
    # It then takes equal steps in probability.
    weights = _simpson_weights(points)
    if outer.marginals:
        ((name, prior),) = outer.marginals.items()
        low, high = quantile_function(prior)(np.array([0.0, 1.0]))
        z = np.linspace(low, high, points)
        with np.errstate(all="ignore"):
            inset = _END_INSET * (high - low)
            density = np.asarray(prior.pdf(np.clip(z, low + inset, high - inset)))
        masses = weights * density
        if abs(masses.sum() * (high - low) - 1) < _MAX_MASS_ERROR:
            return {name: z}, masses / masses.sum()
    return outer.at(np.linspace(0, 1, points)[:, None]), weights


def _simpson_weights(points: int) -> Array:
    """Return the weights 1, 4, 2, ..., 4, 1, scaled to add up to 1."""
    weights = np.where(np.arange(points) % 2, 4.0, 2.0)
    weights[[0, -1]] = 1.0
    return np.asarray(weights / weights.sum())


def estimate_error(rule: str, outer: InputDistribution, weights: Array, centred: Array) -> QuadratureError:
    """Estimate the rule's error. ``centred`` holds the values minus their mean, as (quantities, points)."""
    return _simpson_error(weights, centred) if rule == "simpson" else _gauss_error(outer, centred)


def _simpson_error(weights: Array, centred: Array) -> QuadratureError:
    """Estimate the noise from third differences, and the rule's own error from fourth differences."""
    quantities, points = centred.shape
    plain_weights = _simpson_weights(points)
    integrand = centred * (weights / plain_weights)
    order = min(3, points - 1)
    # Differencing multiplies the variance of independent noise by this binomial coefficient.
    scale = np.sqrt((plain_weights**2).sum() / comb(2 * order, order))
    bias = np.diff(integrand, 4).mean(axis=1) / _SIMPSON_ERROR_DIVISOR if points > 4 else np.zeros(quantities)
    df = max((points - order) / _DIFFERENCES_PER_DF, 1.0)
    return QuadratureError(np.diff(integrand, order) * scale, df, bias, np.zeros(quantities))


def _gauss_error(outer: InputDistribution, centred: Array) -> QuadratureError:
    """Estimate the error from the polynomial coefficients of the upper half of the degrees.

    They hold the noise, and also whatever the rule fails to resolve, so there is no separate bias.
    """
    quantities, points = centred.shape
    count = nodes_per_axis(points, outer.dimension)
    coefficients = centred.reshape(quantities, *[count] * outer.dimension)
    noise_gain = np.ones(())  # the variance of each coefficient, if the values had unit variance
    degree = np.zeros((), dtype=int)
    for is_unbounded in _unbounded_axes(outer):
        by_degree = _gauss_rule(count, is_unbounded)[1]
        coefficients = np.einsum("ai...,ki->a...k", coefficients, by_degree)
        noise_gain = np.multiply.outer(noise_gain, (by_degree**2).sum(axis=1))
        degree = np.add.outer(degree, np.arange(count))
    is_high = (degree >= (count * outer.dimension + 1) // 2).ravel()
    # Scale every coefficient to the noise of the constant one, which is the integral.
    scaled = coefficients * np.sqrt(noise_gain.flat[0] / noise_gain)
    residuals = scaled.reshape(quantities, -1)[:, is_high]
    jump_variance = np.zeros(quantities)
    if outer.dimension > 1 and count > _LEAST_TESTED_DEGREE:
        for axis in range(1, outer.dimension + 1):
            of_one_input = np.moveaxis(scaled, axis, 1).reshape(quantities, count, -1)[:, :, 0]
            jump_variance += _unresolved_variance(of_one_input, (residuals**2).mean(axis=1))
    return QuadratureError(residuals, max(is_high.sum() / 2, 1.0), np.zeros(quantities), jump_variance)


def _unresolved_variance(coefficients: Array, noise: Array) -> Array:
    """Return the squared error from one input, given its own coefficients as (quantities, degrees).

    A jump or a kink in one input of several lies wholly in these, whose total degree is low. If they fall
    slowly, their upper half gives the error, as in one dimension. Otherwise their fall is extrapolated to
    the first degree that the rule gets wrong. An error within the variance ``noise`` is ignored.
    """
    count = coefficients.shape[1]
    squares = coefficients**2
    # Every other coefficient may vanish by symmetry, so at least two neighbours are read.
    last = squares[:, max(count - max(count // 4, 2), _LEAST_TESTED_DEGREE) :].max(axis=1)
    middle = squares[:, count // 2 - 1 : count // 2 + 1].max(axis=1)
    decay = last / np.maximum(np.maximum(middle, last), 1e-300)
    is_slow = decay > _MAX_SMOOTH_DECAY**2
    variance = np.where(
        is_slow, squares[:, (count + 1) // 2 :].mean(axis=1) * _SLOW_DECAY_FACTOR, last * decay**3
    )
    noise = np.maximum(noise, _ROUNDING**2 * squares.sum(axis=1))
    return np.where((last > _SIGNIFICANT_STDERRS**2 * noise) & (variance > noise), variance, 0.0)
