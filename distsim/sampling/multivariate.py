"""This module turns SciPy's multivariate distributions into maps from independent uniforms u to draws x.

normal       x = mean + factor @ z, where z[k] is the normal quantile of u[k], and the columns of
             ``factor`` are the principal components, so that factor @ factor.T is the covariance
Student's t  x = centre + factor @ z * sqrt(df / c), where c is the upper chi-square quantile of one more
             uniform, and ``factor`` is that of the shape matrix
Dirichlet    x[k] = b[k] * (1 - b[0]) * ... * (1 - b[k-1]), where b[k] is the quantile of u[k] under
             Beta(alpha[k], sum(alpha[k+1:])) and the last b is 1; this is stick-breaking
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from distsim.errors import InputError
from distsim.stats import Array

# SciPy's classes are private, so they are recognised by name.
NORMAL_CLASS_NAME, DIRICHLET_CLASS_NAME = "multivariate_normal_frozen", "dirichlet_frozen"
_ADVICE_BY_OPTION = {
    "outer": "give outer as a table of its draws, or as a function of uniforms",
    "inputs": "let the model make it from independent or jointly normal inputs",
}
# An eigenvalue below this share of the largest, some 50 machine epsilons, is taken to be rounding error.
_EIGENVALUE_TOLERANCE = 1e-14

# A tuple of names gives each entry of a draw its own name. A single name stands for the whole vector.
InputKey = str | tuple[str, ...]


class MultivariateMap(NamedTuple):
    """A multivariate distribution, as a map from independent uniforms to draws."""

    size: int  # the number of entries in a draw
    dimension: int  # the number of uniforms that a draw takes
    at: Callable[[Array], Array]  # from shape (points, dimension) to shape (points, size)


def is_multivariate(value: object) -> bool:
    """Return whether this is one of SciPy's multivariate distributions."""
    return type(value).__module__.startswith("scipy.stats._multivariate")


def from_scipy(key: InputKey, distribution: Any, option: str) -> MultivariateMap:
    """Return the map for the SciPy distribution that the user gave as ``option[key]``, or reject it."""
    label = f"{option}[{key!r}]"
    class_name = type(distribution).__name__
    if class_name == NORMAL_CLASS_NAME:
        joint = normal(distribution.mean, principal_factor(distribution.cov))
    elif class_name == "multivariate_t_frozen":
        factor = principal_factor(distribution.shape)
        draw = partial(_student_draws, distribution.loc, factor, distribution.df)
        joint = MultivariateMap(len(factor), len(factor) + 1, draw)
    elif class_name == DIRICHLET_CLASS_NAME:
        joint = dirichlet(distribution.alpha)
    else:
        raise InputError(
            f"{label} must be multivariate_normal, multivariate_t or dirichlet from scipy.stats, called with "
            f"its parameters. For any other, {_ADVICE_BY_OPTION[option]}."
        )
    if isinstance(key, tuple) and len(key) != joint.size:
        raise InputError(
            f"{label} has {joint.size} dimensions, but {len(key)} names. Give one name for each."
        )
    return joint


def normal(mean: Array, factor: Array) -> MultivariateMap:
    """Return the map for a normal distribution whose covariance is ``factor @ factor.T``."""
    return MultivariateMap(len(factor), len(factor), partial(_normal_draws, mean, factor))


def dirichlet(alpha: Array) -> MultivariateMap:
    """Return the map for a Dirichlet distribution. The first k uniforms determine the first k entries."""
    return MultivariateMap(len(alpha), len(alpha) - 1, partial(_dirichlet_draws, alpha))


def principal_factor(covariance: Array) -> Array:
    """Return the principal components as the columns of a matrix F, so that F @ F.T is the covariance.

    The largest component comes first, since a point set's first coordinates are the best stratified. The
    components are those of the correlation matrix, so that the inputs' units do not matter.
    """
    deviations = np.sqrt(np.diag(covariance))
    divisors = np.where(deviations > 0, deviations, 1.0)
    eigenvalues, eigenvectors = np.linalg.eigh(covariance / np.outer(divisors, divisors))
    eigenvalues = np.where(eigenvalues > _EIGENVALUE_TOLERANCE * eigenvalues.max(), eigenvalues, 0.0)
    smallest_first = deviations[:, None] * eigenvectors * np.sqrt(eigenvalues)
    return np.asarray(smallest_first[:, ::-1])


def _normal_draws(mean: Array, factor: Array, uniforms: Array) -> Array:
    """Return normal draws, added term by term, since a matrix product's last bits can depend on its shape."""
    from scipy.special import ndtri

    total = np.zeros((len(uniforms), len(factor)))
    for normals, loadings in zip(ndtri(uniforms).T, factor.T, strict=True):
        total += normals[:, None] * loadings
    return np.asarray(mean + total)


def _student_draws(centre: Array, factor: Array, df: float, uniforms: Array) -> Array:
    """Return draws of Student's t. The first uniform gives the chi-square, and the others the normal."""
    from scipy.special import chdtri

    normals = _normal_draws(0 * centre, factor, uniforms[:, 1:])
    return np.asarray(centre + normals * np.sqrt(df / chdtri(df, uniforms[:, :1])))


def _dirichlet_draws(alpha: Array, uniforms: Array) -> Array:
    """Return Dirichlet draws by stick-breaking, which works even where a gamma draw would underflow to 0."""
    from scipy.special import betaincinv

    later_alpha = np.cumsum(alpha[::-1])[::-1][1:]
    shares = betaincinv(alpha[:-1], later_alpha, uniforms)
    ones_column = np.ones((len(uniforms), 1))
    remaining = np.hstack([ones_column, np.cumprod(1 - shares, axis=1)])
    return np.asarray(np.hstack([shares, ones_column]) * remaining)
