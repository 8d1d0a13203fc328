"""This module fits a sparse polynomial chaos expansion, as a control variate for Sobol's indices.

The surrogate is g(u) = sum of c_k * psi_k(u), where u has the independent uniforms behind the inputs, which
are called *coordinates*. Each term psi_k is a product of orthonormal polynomials in up to three coordinates:
Legendre's in the uniform, or Hermite's in its normal score. So the variances of g are known exactly:

    variance                       = the sum of all c_k**2
    a group's first-order variance = the sum over the terms that lie wholly in the group
    a group's total variance       = the sum over the terms that have any coordinate in it

The terms are chosen by orthogonal matching pursuit, from the rows of an earlier round. Only what the
surrogate fails to explain is sampled, so a poor fit costs precision, but no fit can cause a bias.

A row has the independent points A and B, and each group's mixed point, which is A with that group's
coordinates from B. Arrays of *changes* run from A to B at position 0, and then to each mixed point.
"""

from collections.abc import Iterator, Sequence
from functools import reduce
from itertools import combinations, product
from math import sqrt
from typing import NamedTuple

import numpy as np

from distsim.sampling.distributions import IndependentInputs
from distsim.stats import Array, matching_pursuit

# For terms in one, two and three coordinates: how many of the most influential coordinates are tried, and the
# highest total degree. These are judgements, which trade the reach of the search against the time of a fit.
_SEARCH_LIMITS = ((64, 12), (8, 10), (5, 5))
_MAX_HERMITE_DEGREE = 4  # a higher degree grows so fast in the tails that it adds rare, large errors
_MAX_TERMS = 96  # for each output; each takes a few nanoseconds at every point
_MAX_EQUATIONS = 4096  # so that a fit takes a fraction of a second
_GRID_POINTS = 64  # along a coordinate, to choose its polynomials; a rough choice only costs precision

Term = tuple[tuple[int, int], ...]  # a coordinate and a degree for each factor


class Surrogate(NamedTuple):
    """The fitted polynomials of all the outputs, as arrays with an entry for each term."""

    outputs: Array  # the output that each term belongs to
    factors: Array  # with shape (terms, factors, 2): a coordinate and a degree. A degree of 0 is padding.
    coefficients: Array

    def terms(self) -> Iterator[tuple[int, Term, float]]:
        """Yield each term's output, its factors without the padding, and its coefficient."""
        for output, factors, coefficient in zip(*(array.tolist() for array in self), strict=True):
            yield output, tuple((coordinate, degree) for coordinate, degree in factors if degree), coefficient


class TrainingData(NamedTuple):
    """The rows that the next surrogate is fitted to."""

    a: Array  # the uniforms behind A, with shape (coordinates, rows)
    b: Array  # the same for B
    changes: Array  # in the model's outputs, with shape (1 + groups, outputs, rows)

    @classmethod
    def from_first_rows(cls, a: Array, b: Array, changes: Array) -> "TrainingData":
        """Keep a copy of as many of these rows as a fit can use. Each change is one equation."""
        rows = _MAX_EQUATIONS // len(changes)
        return cls(a[:, :rows].copy(), b[:, :rows].copy(), changes[:, :, :rows].copy())


class SurrogateControl(NamedTuple):
    """A surrogate's changes in some rows and its exact variances, which together make a control variate."""

    changes: Array  # with shape (1 + groups, outputs, rows)
    first_order_changes: Array  # from A to B in the terms wholly in each group: (groups, outputs, rows)
    variance: Array  # with shape (outputs, 1)
    first: Array  # each group's first-order variance, with shape (groups, outputs, 1)
    total: Array  # each group's total variance, with the same shape


class PolynomialBasis(NamedTuple):
    """The family of polynomials for each coordinate, and the coordinates of each group of inputs."""

    is_hermite: tuple[bool, ...]  # for each coordinate; if not, its polynomials are Legendre's
    groups: tuple[frozenset[int], ...]

    @classmethod
    def for_prior(cls, prior: IndependentInputs, groups: Sequence[Sequence[int]]) -> "PolynomialBasis":
        return cls(tuple(_prefers_hermite(prior)), tuple(map(frozenset, groups)))

    def control(self, surrogate: Surrogate, a: Array, b: Array, outputs: int) -> SurrogateControl:
        """Evaluate the surrogate in the rows whose uniforms are ``a`` and ``b``.

        This goes term by term, since the last bits of a matrix product can depend on its shape.
        """
        evaluator = _TermEvaluator(self, a, b)
        groups, rows = len(self.groups), a.shape[1]
        control = SurrogateControl(
            changes=np.zeros((groups + 1, outputs, rows)),
            first_order_changes=np.zeros((groups, outputs, rows)),
            variance=np.zeros((outputs, 1)),
            first=np.zeros((groups, outputs, 1)),
            total=np.zeros((groups, outputs, 1)),
        )
        for j, term, coefficient in surrogate.terms():
            changes = dict(evaluator.changes(term))
            control.variance[j] += coefficient**2
            for point, change in changes.items():
                control.changes[point, j] += coefficient * change
            groups_involved = [point - 1 for point in changes if point]  # point k + 1 is group k's
            for k in groups_involved:
                control.total[k, j] += coefficient**2
                if all(coordinate in self.groups[k] for coordinate, _ in term):
                    control.first[k, j] += coefficient**2
                    control.first_order_changes[k, j] += coefficient * changes[0]
        return control

    def fit(self, training: TrainingData) -> Surrogate | None:
        """Fit a polynomial to each output, or return None if no term helps.

        The fit is to changes and not to values, since noise that a row's calls share cancels in them.
        """
        evaluator = _TermEvaluator(self, training.a, training.b)
        outputs, factors, coefficients = [], [], []
        for j, changes in enumerate(training.changes.transpose(1, 0, 2)):
            for term, coefficient in self._fit_output(evaluator, changes):
                padding = [(0, 0)] * (len(_SEARCH_LIMITS) - len(term))
                outputs.append(j)
                factors.append([*term, *padding])
                coefficients.append(coefficient)
        if not outputs:
            return None
        return Surrogate(np.array(outputs), np.array(factors), np.array(coefficients))

    def _fit_output(self, evaluator: "_TermEvaluator", changes: Array) -> list[tuple[Term, float]]:
        """Return the terms and coefficients that best predict ``changes``, of shape (1 + groups, rows)."""
        terms = list(self._candidate_terms(changes))
        # A row's equations stay together, so that the last ones, which the pursuit holds out, are whole rows.
        regressors = np.zeros((len(terms), *changes.T.shape))
        for regressor, term in zip(regressors, terms, strict=True):
            for point, change in evaluator.changes(term):
                regressor[:, point] = change
        regressors = regressors.reshape(len(terms), changes.size)
        selected = matching_pursuit.fit(regressors, changes.T.ravel(), _MAX_TERMS)
        return [(terms[k], coefficient) for k, coefficient in selected.items()]

    def _candidate_terms(self, changes: Array) -> Iterator[Term]:
        """Yield the terms to choose among, in the coordinates of the groups that change the output most."""
        influence = (changes[1:] ** 2).sum(axis=1)
        ranked_groups = (self.groups[k] for k in np.argsort(-influence, kind="stable") if influence[k])
        ranked = list(dict.fromkeys(coordinate for group in ranked_groups for coordinate in sorted(group)))
        for factor_count, (max_coordinates, max_degree) in enumerate(_SEARCH_LIMITS, 1):
            for coordinates in combinations(ranked[:max_coordinates], factor_count):
                limits = [_MAX_HERMITE_DEGREE if self.is_hermite[i] else max_degree for i in coordinates]
                for degrees in product(*(range(1, limit + 1) for limit in limits)):
                    if sum(degrees) <= max_degree:
                        yield tuple(zip(coordinates, degrees, strict=True))


class _TermEvaluator:
    """An evaluator of terms at the points of some rows, which computes each polynomial only once."""

    def __init__(self, basis: PolynomialBasis, a: Array, b: Array) -> None:
        self._basis, self._a, self._b = basis, a, b
        self._polynomials: dict[int, list[Array]] = {}  # by coordinate, and then by degree

    def changes(self, term: Term) -> Iterator[tuple[int, Array]]:
        """Yield a position and the term's change in each row, for B and the mixed points that change it."""
        factors = [(coordinate, self._polynomial(coordinate, degree)) for coordinate, degree in term]
        at_a, at_b = reduce(np.multiply, (values for _, values in factors))
        yield 0, at_b - at_a
        for point, group in enumerate(self._basis.groups, 1):
            if any(coordinate in group for coordinate, _ in term):
                mixed = (values[1 if coordinate in group else 0] for coordinate, values in factors)
                yield point, reduce(np.multiply, mixed) - at_a

    def _polynomial(self, coordinate: int, degree: int) -> Array:
        """Return an orthonormal polynomial at A and at B, with shape (2, rows).

        It comes from the three-term recurrence p[k+1] = (x * p[k] - b(k) * p[k-1]) / b(k+1), where x = p[1].
        """
        is_hermite = self._basis.is_hermite[coordinate]
        if coordinate not in self._polynomials:
            uniforms = np.array([self._a[coordinate], self._b[coordinate]])
            self._polynomials[coordinate] = [np.ones(uniforms.shape), _standard_score(uniforms, is_hermite)]
        p = self._polynomials[coordinate]
        for k in range(len(p) - 1, degree):
            b_k, b_next = _recurrence_coefficient(k, is_hermite), _recurrence_coefficient(k + 1, is_hermite)
            p.append((p[1] * p[k] - b_k * p[k - 1]) / b_next)
        return p[degree]


def _standard_score(uniforms: Array, is_hermite: bool) -> Array:
    """Return the polynomials' argument, of mean 0 and variance 1: the normal score or the scaled uniform."""
    from scipy.special import ndtri

    return np.asarray(ndtri(uniforms) if is_hermite else sqrt(12) * (uniforms - 0.5))


def _recurrence_coefficient(k: int, is_hermite: bool) -> float:
    """Return b(k) in the recurrence of Hermite's or Legendre's orthonormal polynomials."""
    return sqrt(k) if is_hermite else k * sqrt(3 / (4 * k**2 - 1))


def _prefers_hermite(prior: IndependentInputs) -> Iterator[bool]:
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
