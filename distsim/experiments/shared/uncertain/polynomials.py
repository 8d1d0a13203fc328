"""This module has the terms of a polynomial chaos expansion, from which a surrogate of the model is made.

The inputs are drawn by transforming independent uniforms, which are called *coordinates*. A term is a product
of orthonormal polynomials in up to three coordinates: Legendre's in the uniform, or Hermite's in its normal
score. So a term has a variance of 1, and its mean over any one of its coordinates is 0.
"""

from collections.abc import Iterator, Sequence
from itertools import combinations, product
from math import sqrt

import numpy as np

from distsim.sampling.distributions import IndependentInputs
from distsim.stats import Array

# For terms in one, two and three coordinates: how many of the most influential coordinates are tried, and the
# highest total degree. These are judgements, which trade the reach of the search against the time of a fit.
_SEARCH_LIMITS = ((64, 12), (8, 10), (5, 5))
MAX_FACTORS = len(_SEARCH_LIMITS)
_MAX_HERMITE_DEGREE = 4  # a higher degree grows so fast in the tails that it adds rare, large errors
MAX_TERMS = 96  # for each output; each takes a few nanoseconds at every point
_GRID_POINTS = 64  # along a coordinate, to choose its polynomials; a rough choice only costs precision

Term = tuple[tuple[int, int], ...]  # a coordinate and a degree for each factor


def candidate_terms(ranked: Sequence[int], is_hermite: Sequence[bool]) -> Iterator[Term]:
    """Yield the terms that a fit may choose among. ``ranked`` has the most influential coordinates first."""
    for factor_count, (max_coordinates, max_degree) in enumerate(_SEARCH_LIMITS, 1):
        for coordinates in combinations(ranked[:max_coordinates], factor_count):
            limits = [_MAX_HERMITE_DEGREE if is_hermite[i] else max_degree for i in coordinates]
            for degrees in product(*(range(1, limit + 1) for limit in limits)):
                if sum(degrees) <= max_degree:
                    yield tuple(zip(coordinates, degrees, strict=True))


class PolynomialValues:
    """The orthonormal polynomials at some points, each of which is computed only once."""

    def __init__(self, is_hermite: Sequence[bool], uniforms: Array) -> None:
        self._is_hermite = is_hermite
        self._uniforms = uniforms  # with the coordinates on the first axis
        self._values: dict[int, list[Array]] = {}  # by coordinate, and then by degree

    def factor(self, coordinate: int, degree: int) -> Array:
        """Return the polynomial of this degree in one coordinate.

        It comes from the three-term recurrence p[k+1] = (x * p[k] - b(k) * p[k-1]) / b(k+1), where x = p[1].
        """
        is_hermite = self._is_hermite[coordinate]
        if coordinate not in self._values:
            uniforms = self._uniforms[coordinate]
            self._values[coordinate] = [np.ones(uniforms.shape), _standard_score(uniforms, is_hermite)]
        p = self._values[coordinate]
        for k in range(len(p) - 1, degree):
            b_k, b_next = _recurrence_coefficient(k, is_hermite), _recurrence_coefficient(k + 1, is_hermite)
            p.append((p[1] * p[k] - b_k * p[k - 1]) / b_next)
        return p[degree]

    def term(self, term: Term) -> Array:
        """Return the product of a term's factors, which is 1 if it has none."""
        values = np.ones(self._uniforms.shape[1:])
        for coordinate, degree in term:
            values *= self.factor(coordinate, degree)
        return values


def _standard_score(uniforms: Array, is_hermite: bool) -> Array:
    """Return the polynomials' argument, of mean 0 and variance 1: the normal score or the scaled uniform."""
    from scipy.special import ndtri

    return np.asarray(ndtri(uniforms) if is_hermite else sqrt(12) * (uniforms - 0.5))


def _recurrence_coefficient(k: int, is_hermite: bool) -> float:
    """Return b(k) in the recurrence of Hermite's or Legendre's orthonormal polynomials."""
    return sqrt(k) if is_hermite else k * sqrt(3 / (4 * k**2 - 1))


def prefers_hermite(prior: IndependentInputs) -> Iterator[bool]:
    """Yield, for each uniform coordinate u, whether the inputs are more nearly linear in ndtri(u) than in u.

    The coordinate runs over a grid, with the others at 0.5. Both scores are standardized, and the one that
    has the larger covariances with the inputs wins.
    """
    grid = (np.arange(_GRID_POINTS) + 0.5) / _GRID_POINTS
    scores = np.array([_standard_score(grid, False), _standard_score(grid, True)])
    scores /= scores.std(axis=1, keepdims=True)
    for block in prior.blocks:
        for k in range(block.dimension):
            uniforms = np.full((_GRID_POINTS, block.dimension), 0.5)
            uniforms[:, k] = grid
            inputs = np.column_stack(list(block.at(uniforms).values())).T.astype(float)
            covariances = (scores[:, None] * inputs).sum(axis=2)  # with shape (2 scores, inputs)
            with_uniform, with_normal = np.abs(covariances).sum(axis=1)
            yield bool(with_normal > with_uniform)
