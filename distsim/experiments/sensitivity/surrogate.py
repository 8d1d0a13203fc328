"""This module fits a sparse polynomial chaos expansion, as a control variate for Sobol's indices.

The surrogate is g(u) = sum of c_k * psi_k(u), where u has the independent uniforms behind the inputs, which
are called *coordinates*. The terms psi_k are the orthonormal ones of ``shared/uncertain/polynomials.py``. So
the variances of g are known exactly:

    variance                       = the sum of all c_k**2
    a group's first-order variance = the sum over the terms that lie wholly in the group
    a group's total variance       = the sum over the terms that have any coordinate in it

The terms are chosen by orthogonal matching pursuit, from other rows than those that they serve. Only what the
surrogate fails to explain is sampled, so a poor fit costs precision, but no fit can cause a bias.

A row has the independent points A and B, and each group's mixed point, which is A with that group's
coordinates from B. Arrays of *changes* run from A to B at position 0, and then to each mixed point.
"""

from collections.abc import Iterator, Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np

from distsim.experiments.shared.uncertain import polynomials
from distsim.experiments.shared.uncertain.polynomials import MAX_FACTORS, MAX_TERMS, PolynomialValues, Term
from distsim.sampling.distributions import IndependentInputs
from distsim.stats import Array, matching_pursuit

_MAX_EQUATIONS = 4096  # so that a fit takes a fraction of a second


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
        return cls(tuple(polynomials.prefers_hermite(prior)), tuple(map(frozenset, groups)))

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
                padding = [(0, 0)] * (MAX_FACTORS - len(term))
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
        selected = matching_pursuit.fit(regressors, changes.T.ravel(), MAX_TERMS)
        return [(terms[k], coefficient) for k, coefficient in selected.items()]

    def _candidate_terms(self, changes: Array) -> Iterator[Term]:
        """Return the terms to choose among, in the coordinates of the groups that change the output most."""
        influence = (changes[1:] ** 2).sum(axis=1)
        ranked_groups = (self.groups[k] for k in np.argsort(-influence, kind="stable") if influence[k])
        ranked = list(dict.fromkeys(coordinate for group in ranked_groups for coordinate in sorted(group)))
        return polynomials.candidate_terms(ranked, self.is_hermite)


class _TermEvaluator:
    """An evaluator of terms at the points of some rows, which computes each polynomial only once."""

    def __init__(self, basis: PolynomialBasis, a: Array, b: Array) -> None:
        self._basis = basis
        self._polynomials = PolynomialValues(basis.is_hermite, np.stack([a, b], axis=1))

    def changes(self, term: Term) -> Iterator[tuple[int, Array]]:
        """Yield a position and the term's change in each row, for B and the mixed points that change it."""
        factors = [(coordinate, self._polynomials.factor(coordinate, degree)) for coordinate, degree in term]
        at_a, at_b = reduce(np.multiply, (values for _, values in factors))
        yield 0, at_b - at_a
        for point, group in enumerate(self._basis.groups, 1):
            if any(coordinate in group for coordinate, _ in term):
                mixed = (values[1 if coordinate in group else 0] for coordinate, values in factors)
                yield point, reduce(np.multiply, mixed) - at_a
