"""A sparse polynomial in the inputs, whose own variances are known exactly.

Its terms are orthonormal, so a group's variance is a sum of squared coefficients (Sudret 2008). Only what it
fails to explain is sampled. So a poor fit costs precision, and no fit can cause a bias.
"""

from collections.abc import Iterator, Sequence
from functools import reduce
from itertools import combinations, product
from math import sqrt
from typing import NamedTuple

import numpy as np

from distsim.sampling.distributions import Independent
from distsim.stats import Array, pursuit

# For terms in one, two and three coordinates: among how many of the most influential, and to what degree in
# all.
_SEARCHED = ((64, 12), (8, 10), (5, 5))
_MOST_HERMITE = 4  # a higher degree grows so fast in the tails that it adds rare, large errors
_MOST_TERMS = 96  # each takes a few nanoseconds at every point
_MOST_EQUATIONS = 4096  # so that a fit takes a fraction of a second
_PROBES = 64  # along a coordinate, to see which polynomials suit it

Term = tuple[tuple[int, int], ...]  # a coordinate and a degree for each factor


class Surrogate(NamedTuple):
    """Of all the outputs, with an entry for each term."""

    outputs: Array
    factors: Array  # by term, factor, and then coordinate and degree. A degree of 0 pads.
    coefficients: Array

    def terms(self) -> Iterator[tuple[int, Term, float]]:
        for output, factors, coefficient in zip(*(one.tolist() for one in self), strict=True):
            yield output, tuple((at, degree) for at, degree in factors if degree), coefficient


class Lesson(NamedTuple):
    """Rows to fit the next surrogate to."""

    a: Array  # uniforms, by coordinate and row
    b: Array
    changes: Array  # from A to B and then to each mixed point; by that, output and row

    @classmethod
    def of(cls, a: Array, b: Array, changes: Array) -> "Lesson":
        """Of as many of these rows as a fit can use."""
        rows = _MOST_EQUATIONS // len(changes)
        return cls(a[:, :rows].copy(), b[:, :rows].copy(), changes[:, :, :rows].copy())


class Parts(NamedTuple):
    """A surrogate's share of some rows. The arrays are by point or group, output and row."""

    changes: Array  # as a lesson has them
    own_changes: Array  # from A to B, of the terms that lie wholly in each group
    variance: Array
    first: Array
    total: Array


class Basis(NamedTuple):
    is_normal: tuple[
        bool, ...
    ]  # for each coordinate: Hermite's polynomials in its normal score, or Legendre's
    groups: tuple[frozenset[int], ...]  # their coordinates

    @classmethod
    def of(cls, prior: Independent, groups: Sequence[Sequence[int]]) -> "Basis":
        return cls(tuple(_are_nearer_normal(prior)), tuple(map(frozenset, groups)))

    def parts(self, surrogate: Surrogate, a: Array, b: Array, outputs: int) -> Parts:
        """Term by term, since a matrix product's last bits can depend on its shape."""
        values, count, rows = _Values(self, a, b), len(self.groups), a.shape[1]
        shapes = (count + 1, outputs, rows), (count, outputs, rows), (outputs, 1), *[(count, outputs, 1)] * 2
        made = Parts(*map(np.zeros, shapes))
        for j, term, coefficient in surrogate.terms():
            changes = dict(values.changes(term))
            made.variance[j] += coefficient**2
            for point, change in changes.items():
                made.changes[point, j] += coefficient * change
            for k in (point - 1 for point in changes if point):
                made.total[k, j] += coefficient**2
                if all(at in self.groups[k] for at, _ in term):
                    made.first[k, j] += coefficient**2
                    made.own_changes[k, j] += coefficient * changes[0]
        return made

    def fit(self, lesson: Lesson) -> Surrogate | None:
        """To the changes, in which noise that the calls share has cancelled. None if no term helps."""
        values = _Values(self, lesson.a, lesson.b)
        found = [
            (j, term, coefficient)
            for j, changes in enumerate(lesson.changes.transpose(1, 0, 2))
            for term, coefficient in self._fit_one(values, changes)
        ]
        if not found:
            return None
        outputs, terms, coefficients = zip(*found, strict=True)
        padded = [(*term, *[(0, 0)] * (len(_SEARCHED) - len(term))) for term in terms]
        return Surrogate(np.array(outputs), np.array(padded), np.array(coefficients))

    def _fit_one(self, values: "_Values", changes: Array) -> list[tuple[Term, float]]:
        terms = list(self._candidates(changes))
        columns = np.zeros((len(terms), *changes.T.shape))  # a row's equations stay together
        for column, term in zip(columns, terms, strict=True):
            for point, change in values.changes(term):
                column[:, point] = change
        chosen = pursuit.fit(columns.reshape(len(terms), changes.size), changes.T.ravel(), _MOST_TERMS)
        return [(terms[k], coefficient) for k, coefficient in chosen.items()]

    def _candidates(self, changes: Array) -> Iterator[Term]:
        sizes = (changes[1:] ** 2).sum(axis=1)
        by_influence = (self.groups[k] for k in np.argsort(-sizes, kind="stable") if sizes[k])
        ranked = list(dict.fromkeys(at for group in by_influence for at in sorted(group)))
        for order, (among, most) in enumerate(_SEARCHED, 1):
            for chosen in combinations(ranked[:among], order):
                degrees = (range(1, 1 + (_MOST_HERMITE if self.is_normal[at] else most)) for at in chosen)
                yield from (
                    tuple(zip(chosen, each, strict=True)) for each in product(*degrees) if sum(each) <= most
                )


class _Values:
    """The polynomials at the points A and B of some rows."""

    def __init__(self, basis: Basis, a: Array, b: Array) -> None:
        self._basis, self._a, self._b = basis, a, b
        self._known: dict[int, list[Array]] = {}

    def changes(self, term: Term) -> Iterator[tuple[int, Array]]:
        """From A to B, which is point 0, and to each mixed point at which it differs."""
        factors = [(at, self._polynomial(at, degree)) for at, degree in term]
        at_a, at_b = reduce(np.multiply, (both for _, both in factors))
        yield 0, at_b - at_a
        for point, group in enumerate(self._basis.groups, 1):
            if any(at in group for at, _ in term):
                yield point, reduce(np.multiply, (both[int(at in group)] for at, both in factors)) - at_a

    def _polynomial(self, at: int, degree: int) -> Array:
        """At A and at B, by the three-term recurrence of the orthonormal polynomials."""
        is_normal = self._basis.is_normal[at]
        if at not in self._known:
            uniforms = np.array([self._a[at], self._b[at]])
            self._known[at] = [np.ones(uniforms.shape), _standardised(uniforms, is_normal)]
        known = self._known[at]
        for k in range(len(known) - 1, degree):
            before, after = _recurrence(k, is_normal), _recurrence(k + 1, is_normal)
            known.append((known[1] * known[k] - before * known[k - 1]) / after)
        return known[degree]


def _standardised(uniforms: Array, is_normal: bool) -> Array:
    from scipy.special import ndtri

    return np.asarray(ndtri(uniforms) if is_normal else sqrt(12) * (uniforms - 0.5))


def _recurrence(degree: int, is_normal: bool) -> float:
    return sqrt(degree) if is_normal else degree * sqrt(3 / (4 * degree**2 - 1))


def _are_nearer_normal(prior: Independent) -> Iterator[bool]:
    """Whether the inputs are straighter in each coordinate's normal score than in the uniform itself."""
    probes = (np.arange(_PROBES) + 0.5) / _PROBES
    scores = np.array([_standardised(probes, False), _standardised(probes, True)])
    scores /= scores.std(axis=1, keepdims=True)
    for block in prior.blocks:
        for k in range(block.dimension):
            uniforms = np.full((_PROBES, block.dimension), 0.5)
            uniforms[:, k] = probes
            values = np.column_stack(list(block.at(uniforms).values())).T.astype(float)
            uniform, normal = np.abs((scores[:, None] * values).sum(axis=2)).sum(axis=1)
            yield bool(normal > uniform)
