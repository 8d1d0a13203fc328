"""Fit a single-index model, to find the direction in the normal draws that matters most to the outputs.

The model is output = h(w . z) + noise, where z is a row's standard normal draws, w is a unit vector, and the
link function h is a linear spline. The number w . z is the *index*. Linear regression gives the first w, and
Gauss-Newton steps refine it, so that the curvature of h no longer acts as noise. A run on Sobol points then
rotates the draws, so that the points' most evenly spread coordinate lies along w (docs/sampling.md).
"""

from math import inf
from typing import NamedTuple

import numpy as np

from distsim.stats import Array

# These are judgements, which trade the flexibility of the fit against its noise and its time on a pilot of
# about a thousand rows. The knots are in standard deviations of the index.
_KNOTS = np.linspace(-2.0, 2.0, 9)  # while w is being fitted
_FINE_KNOTS = np.linspace(-2.5, 2.5, 41)  # once w is fixed, so that h can follow a step
_MAX_STEPS = 6  # of Gauss-Newton
_SLOW_PROGRESS = 0.9  # a step that leaves at least this share of the squared error is the last
# The draws are often the steps of a path, whose weights change slowly. This many cosines then describe w.
_COSINES = 24
_MAX_WEIGHTS_PER_ROW = 0.4  # with more draws than this for each row, their weights are not fitted one by one
_RIDGE = 1e-9  # needed because the data determine neither the length of w, nor h where there are no rows
_ROUNDING_GRID = 2.0**-20  # w is rounded to this, so that the last bits of BLAS cannot change a result


class SingleIndexFit(NamedTuple):
    """The fitted direction w, and what the model leaves unexplained."""

    direction: Array  # (draws,)
    residuals: Array  # (outputs, rows), enlarged to the size that they would have on new rows


class _TrialDirection(NamedTuple):
    """One value of w during the iteration, with the fit of h along it."""

    weights: Array  # of length 1
    slopes: Array  # of h, at each row's index
    mean_squared_error: float


def fit(normals: Array, outputs: Array) -> SingleIndexFit:
    """Fit the model with a free weight for each draw, and with smooth weights, and return the better fit.

    ``normals`` has the shape (rows, draws). ``outputs`` has the shape (outputs, rows), and each output has
    mean 0 and variance 1.
    """
    rows, draws = normals.shape
    fits = []
    if draws <= _MAX_WEIGHTS_PER_ROW * rows:
        fits.append(_fit_in_basis(normals, outputs, np.eye(draws)))
    if draws > _COSINES:
        fits.append(_fit_in_basis(normals, outputs, _cosine_basis(draws)))
    return min(fits, key=lambda candidate: float((candidate.residuals**2).sum()))


def _cosine_basis(draws: int) -> Array:
    """Return the first vectors of the discrete cosine transform, as orthonormal columns."""
    waves = np.cos(np.pi * np.outer(np.arange(draws) + 0.5, np.arange(_COSINES)) / draws)
    return np.asarray(waves / np.linalg.norm(waves, axis=0))


def _fit_in_basis(normals: Array, outputs: Array, basis: Array) -> SingleIndexFit:
    """Fit the model with w confined to combinations of the columns of ``basis``."""
    inputs = normals @ basis
    slopes = _least_squares(inputs, outputs.T)
    # With several outputs, w is fitted to the mixture of them that a linear model explains best.
    _, _, right_singular_vectors = np.linalg.svd(slopes, full_matrices=False)
    mixture = right_singular_vectors[0]
    mixture *= np.copysign(1.0, mixture.sum())  # the sign of a singular vector is arbitrary
    weights = _gauss_newton(inputs, mixture @ outputs, slopes @ mixture)
    splines = _spline_basis(inputs @ weights, _FINE_KNOTS)
    residuals = outputs - (splines @ _least_squares(splines, outputs.T)).T
    parameters_per_row = (inputs.shape[1] + splines.shape[1]) / len(inputs)
    direction = np.round(basis @ weights / _ROUNDING_GRID) * _ROUNDING_GRID
    return SingleIndexFit(direction, residuals / (1 - parameters_per_row))  # generalised cross-validation


def _gauss_newton(inputs: Array, output: Array, weights: Array) -> Array:
    """Return the unit vector of weights that Gauss-Newton steps reach from these."""
    best = _try_direction(inputs, output, weights)
    if not best.mean_squared_error < inf:  # it is infinite or NaN
        return best.weights
    for _ in range(_MAX_STEPS):
        splines = _spline_basis(inputs @ best.weights, _KNOTS)
        jacobian = np.hstack([splines, inputs * best.slopes[:, None]])  # for the coefficients of h, then w
        step = _least_squares(jacobian, output)[splines.shape[1] :]
        step -= (step @ best.weights) * best.weights  # a step along w would change only its length
        trial = _try_direction(inputs, output, best.weights + step)
        previous_error = best.mean_squared_error
        if trial.mean_squared_error < previous_error:
            best = trial
        if best.mean_squared_error >= _SLOW_PROGRESS * previous_error:
            break
    return best.weights


def _try_direction(inputs: Array, output: Array, weights: Array) -> _TrialDirection:
    """Fit h along these weights. If they are all 0, return the first axis with an infinite error."""
    length = np.linalg.norm(weights)
    if not length:
        return _TrialDirection(np.eye(len(weights))[0], np.zeros(len(output)), inf)
    weights = weights / length
    index = inputs @ weights
    splines = _spline_basis(index, _KNOTS)
    coefficients = _least_squares(splines, output)
    slopes = coefficients[1] + (index[:, None] > _KNOTS) @ coefficients[2:]
    return _TrialDirection(weights, slopes, float(((output - splines @ coefficients) ** 2).mean()))


def _spline_basis(index: Array, knots: Array) -> Array:
    """Return the columns 1, index, and max(index - knot, 0) for each knot, which span the linear splines."""
    return np.column_stack([np.ones(len(index)), index, np.maximum(index[:, None] - knots, 0.0)])


def _least_squares(inputs: Array, outputs: Array) -> Array:
    """Return the coefficients of the regression of ``outputs`` on the columns of ``inputs``, with a ridge."""
    gram = inputs.T @ inputs
    gram[np.diag_indices_from(gram)] += _RIDGE * len(inputs)
    return np.asarray(np.linalg.solve(gram, inputs.T @ outputs))
