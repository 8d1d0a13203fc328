"""This module turns the calls of one pick-freeze row into unbiased estimates of variances.

Write f for the model's mean, A and B for the row's independent points, and M for a group's mixed point, which
is A with that group's inputs from B. The variance of f, and the group's total and first-order variances, are

    variance = E (f(B) - f(A))² / 2
    total    = E (f(M) - f(A))² / 2                    (Jansen 1999)
    first    = E (f(B) - f(A)) (f(M) - f(A)) - total

The model gives f only with noise. So each product takes one factor from each of two *copies* of the calls,
whose noise is independent, and noise adds no bias.

A round that has no ``replicates`` saves calls: only A is called twice, and the two factors of a square share
the call at B or M. That adds half the noise's variance to ``variance`` and to ``total``, and takes as much
from ``first``. The two calls at A measure the noise's variance, so this bias is removed.

With a surrogate g as a control variate, f = g + r, and each variance is that of g, which is known exactly,
plus that of the residual r, plus twice their covariance. Only the last two are sampled.
"""

import numpy as np

from distsim.experiments.sensitivity.surrogate import SurrogateControl
from distsim.stats import Array

# These are the positions of a row's first statistics. Each is named for what its mean estimates.
VARIANCE = 0  # of the model's mean over the inputs
NOISE = 1  # the variance of one call's output at fixed inputs
UNSHARED_NOISE = 2  # the part of that which common random numbers do not cancel between A and B
VALUE_AT_A = 2  # takes that place in a round with no replicates, which has no common random numbers
SQUARED_CHANGE = 3  # of the output from A to B, with no control variate
FIRST_GROUP = 4  # the position at which the groups' statistics begin


def changes_from_a(values: Array) -> Array:
    """Return the changes from A to B and to each mixed point.

    ``values`` has shape (2 copies, points, outputs, rows), and its points are A, B and the mixed points.
    """
    return np.asarray(values[:, 1:] - values[:, :1])


def row_statistics(
    values: Array, replicates: int, control: SurrogateControl | None, is_vectorized: bool
) -> Array:
    """Return an array of shape (statistics, outputs, rows).

    The four statistics that are numbered above come first, then the groups' first-order variances, and then
    their total variances.

    ``values`` is as for ``changes_from_a``. Each is a mean of ``replicates`` calls. If that is 0, each is one
    call, and the two copies differ only at A.
    """
    changes = changes_from_a(values)
    if control is None:
        variance, first, total = _pick_freeze_products(changes)
    else:
        variance, first, total = _pick_freeze_products(changes - control.changes)
        residuals = (changes[0] + changes[1]) / 2 - control.changes
        cross_terms = control.changes * residuals  # each estimates twice a covariance of g and r
        variance = variance + cross_terms[0] + control.variance
        first = first + control.first_order_changes * residuals[1:] + control.first
        total = total + cross_terms[1:] + control.total

    noise = max(replicates, 1) * (values[0, 0] - values[1, 0]) ** 2 / 2
    if not replicates:
        variance = variance - noise / 2
        total = total - noise / 2
        first = first + noise / 2
    elif not is_vectorized:
        # B measures the noise too. In a vectorized call it may repeat another randomization's noise at A.
        noise_at_b = replicates * (values[0, 1] - values[1, 1]) ** 2 / 2
        noise = (noise + noise_at_b) / 2
    unshared_noise = replicates * (changes[0, 0] - changes[1, 0]) ** 2 / 4
    squared_change = changes[0, 0] ** 2
    statistics = np.array([variance, noise, unshared_noise, squared_change, *first, *total])
    if not replicates:
        statistics[VALUE_AT_A] = values[0, 0]
    return statistics


def _pick_freeze_products(changes: Array) -> tuple[Array, Array, Array]:
    """Return the products for the whole variance, and for each group's first-order and total variances."""
    copy_1, copy_2 = changes
    half_squares = copy_1 * copy_2 / 2
    variance, total = half_squares[0], half_squares[1:]
    first = (copy_1[0] * copy_2[1:] + copy_2[0] * copy_1[1:]) / 2 - total
    return variance, first, total
