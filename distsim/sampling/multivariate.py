"""SciPy's multivariate distributions as maps from independent uniforms.

A normal is made from its principal components, a Student's t from a normal over the root of a chi-square, and
a Dirichlet by stick-breaking with beta quantiles.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from distsim.errors import InputError
from distsim.stats import Array

NORMAL, DIRICHLET = "multivariate_normal_frozen", "dirichlet_frozen"  # the names of SciPy's classes
_OTHER_WAYS = {
    "outer": "give outer as a table of its draws, or as a function of uniforms",
    "inputs": "let the model make it from independent or jointly normal inputs",
}
_ROUNDING = 1e-14  # of the largest eigenvalue of a correlation matrix

Key = str | tuple[str, ...]  # a tuple of names takes a draw's entries, and one name all of it


class Joint(NamedTuple):
    """A multivariate distribution in the form that sampling needs."""

    size: int  # of a draw
    dimension: int  # the uniforms that it takes
    at: Callable[[Array], Array]  # from those by point, to draws by point


def is_multivariate(value: object) -> bool:
    return type(value).__module__.startswith("scipy.stats._multivariate")


def of(key: Key, distribution: Any, option: str) -> Joint:
    label = f"{option}[{key!r}]"
    if (made := _by_kind(distribution)) is None:
        raise InputError(
            f"{label} must be multivariate_normal, multivariate_t or dirichlet from scipy.stats, called with "
            f"its parameters. For any other, {_OTHER_WAYS[option]}."
        )
    if isinstance(key, tuple) and len(key) != made.size:
        raise InputError(f"{label} has {made.size} dimensions, but {len(key)} names. Give one name for each.")
    return made


def _by_kind(distribution: Any) -> Joint | None:
    kind = type(distribution).__name__
    if kind == NORMAL:
        return normal(distribution.mean, principal_factor(distribution.cov))
    if kind == "multivariate_t_frozen":
        factor = principal_factor(distribution.shape)
        return Joint(
            len(factor), len(factor) + 1, partial(_student, distribution.loc, factor, distribution.df)
        )
    return dirichlet(distribution.alpha) if kind == DIRICHLET else None


def normal(mean: Array, factor: Array) -> Joint:
    return Joint(len(factor), len(factor), partial(_normal, mean, factor))


def dirichlet(alpha: Array) -> Joint:
    """The first k uniforms settle the first k shares."""
    return Joint(len(alpha), len(alpha) - 1, partial(_dirichlet, alpha))


def principal_factor(covariance: Array) -> Array:
    """Return the principal components, the largest first, as the first coordinates are best stratified.

    They are those of the correlations, so that units do not matter.
    """
    scale = np.sqrt(np.diag(covariance))
    safe = np.where(scale > 0, scale, 1.0)
    values, vectors = np.linalg.eigh(covariance / np.outer(safe, safe))
    values = np.where(values > _ROUNDING * values.max(), values, 0.0)
    return np.asarray((scale[:, None] * vectors * np.sqrt(values))[:, ::-1])


def _normal(mean: Array, factor: Array, uniforms: Array) -> Array:
    """Add term by term, since a matrix product's last bits can depend on its shape."""
    from scipy.special import ndtri

    total = np.zeros((len(uniforms), len(factor)))
    for normals, loadings in zip(ndtri(uniforms).T, factor.T, strict=True):
        total += normals[:, None] * loadings
    return np.asarray(mean + total)


def _student(centre: Array, factor: Array, df: float, uniforms: Array) -> Array:
    from scipy.special import chdtri

    return np.asarray(
        centre + _normal(0 * centre, factor, uniforms[:, 1:]) * np.sqrt(df / chdtri(df, uniforms[:, :1]))
    )


def _dirichlet(alpha: Array, uniforms: Array) -> Array:
    """Use stick-breaking, which holds even for an alpha so small that a gamma draw would be 0."""
    from scipy.special import betaincinv

    rest = np.cumsum(alpha[::-1])[::-1][1:]
    shares = betaincinv(alpha[:-1], rest, uniforms)
    whole = np.ones((len(uniforms), 1))
    return np.asarray(np.hstack([shares, whole]) * np.hstack([whole, np.cumprod(1 - shares, axis=1)]))
