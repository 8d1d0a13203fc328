"""The direction that matters most: outputs fitted as a curve of one linear combination of normal draws.

A linear regression starts it, and Gauss-Newton steps then take the curve's own shape out of the noise.
"""

from math import inf
from typing import NamedTuple

import numpy as np

from distsim.stats import Array

_KNOTS = np.linspace(-2.0, 2.0, 9)  # of the curve, in standard deviations of the combination
_FINE_KNOTS = np.linspace(-2.5, 2.5, 41)  # once the direction is fixed, so that the curve can follow a step
_MOST_STEPS = 6
_PROGRESS = 0.9  # a step that leaves more of the residual than this is the last
# The draws are often the steps of a path, whose weights change slowly. So few cosines then describe them.
_COSINES = 24
_MOST_FREE = 0.4  # weights fitted one by one, as a share of the rows
_RIDGE = 1e-9  # the length of the direction is not determined, nor the curve where it has no rows
_GRID = 2.0**-20  # the direction is rounded to it, so that the last bits of BLAS cannot show


class Index(NamedTuple):
    direction: Array
    residuals: Array  # by output and row, enlarged to what they would be on rows that were not fitted


class _Candidate(NamedTuple):
    weights: Array  # of length 1
    slopes: Array  # of the curve, at each row
    unexplained: float


def fit(normals: Array, outputs: Array) -> Index:
    """``normals`` is by row and draw; ``outputs`` by output and row, each with mean 0 and variance 1."""
    rows, draws = normals.shape
    bases = [np.eye(draws)] if draws <= _MOST_FREE * rows else []
    if draws > _COSINES:
        bases.append(_cosines(draws))
    found = [_in_basis(normals, outputs, basis) for basis in bases]
    return min(found, key=lambda index: float((index.residuals**2).sum()))


def _cosines(draws: int) -> Array:
    waves = np.cos(np.pi * np.outer(np.arange(draws) + 0.5, np.arange(_COSINES)) / draws)
    return np.asarray(waves / np.linalg.norm(waves, axis=0))


def _in_basis(normals: Array, outputs: Array, basis: Array) -> Index:
    inputs = normals @ basis
    slopes = _regression(inputs, outputs.T)
    # With several outputs, follow the mixture of them that a line explains best.
    mixture = np.linalg.svd(slopes, full_matrices=False)[2][0]
    mixture *= np.copysign(1.0, mixture.sum())
    weights = _refined(inputs, mixture @ outputs, slopes @ mixture)
    pieces = _pieces(inputs @ weights, _FINE_KNOTS)
    residuals = outputs - (pieces @ _regression(pieces, outputs.T)).T
    fitted_share = (inputs.shape[1] + pieces.shape[1]) / len(inputs)  # as in generalised cross-validation
    return Index(np.round(basis @ weights / _GRID) * _GRID, residuals / (1 - fitted_share))


def _refined(inputs: Array, output: Array, weights: Array) -> Array:
    best = _candidate(inputs, output, weights)
    for _ in range(_MOST_STEPS if best.unexplained < inf else 0):
        pieces = _pieces(inputs @ best.weights)
        step = _regression(np.hstack([pieces, inputs * best.slopes[:, None]]), output)[pieces.shape[1] :]
        step -= (step @ best.weights) * best.weights
        before, best = best, min(best, _candidate(inputs, output, best.weights + step), key=_unexplained)
        if best.unexplained >= _PROGRESS * before.unexplained:
            break
    return best.weights


def _unexplained(candidate: _Candidate) -> float:
    return candidate.unexplained


def _candidate(inputs: Array, output: Array, weights: Array) -> _Candidate:
    if not (length := np.linalg.norm(weights)):
        return _Candidate(np.eye(len(weights))[0], np.zeros(len(output)), inf)
    along = inputs @ (weights := weights / length)
    curve = _regression(pieces := _pieces(along), output)
    slopes = curve[1] + (along[:, None] > _KNOTS) @ curve[2:]
    return _Candidate(weights, slopes, float(((output - pieces @ curve) ** 2).mean()))


def _pieces(along: Array, knots: Array = _KNOTS) -> Array:
    """Their combinations are the lines that bend at the knots."""
    return np.column_stack([np.ones(len(along)), along, np.maximum(along[:, None] - knots, 0.0)])


def _regression(inputs: Array, outputs: Array) -> Array:
    gram = inputs.T @ inputs
    gram[np.diag_indices_from(gram)] += _RIDGE * len(inputs)
    return np.asarray(np.linalg.solve(gram, inputs.T @ outputs))
