"""From a row's calls to unbiased estimates of the variances of the model's mean.

Write f for that mean, and M for a group's mixed point. Then

    variance = E (f(B) - f(A))² / 2
    total    = E (f(M) - f(A))² / 2                    (Jansen 1999)
    first    = E (f(B) - f(A)) (f(M) - f(A)) - total

Each product takes one factor from each of two copies, whose noise is independent. So noise adds no bias.
If only A is called twice, the two factors of a square share the call at its far end. Half its noise's
variance is then in ``variance`` and in ``total``, and so is missing from ``first``; the two calls at A
measure it.
"""

import numpy as np

from distsim.experiments.sensitivity.surrogate import Parts
from distsim.stats import Array


def changes(values: Array) -> Array:
    """From A to B and to each mixed point. ``values`` is by copy, point, output and row."""
    return np.asarray(values[:, 1:] - values[:, :1])


def layers(values: Array, replicates: int, control: Parts | None, is_vectorized: bool) -> Array:
    """In the order that ``design`` gives. With no ``replicates``, the copies differ only at A."""
    moves = changes(values)
    noise = max(replicates, 1) * (values[0, 0] - values[1, 0]) ** 2 / 2
    variance, first, total = _variances(moves if control is None else moves - control.changes)
    if control is not None:
        unexplained = (moves[0] + moves[1]) / 2 - control.changes
        shared = control.changes * unexplained  # each is twice a covariance of the surrogate and the rest
        variance = variance + shared[0] + control.variance
        first = first + control.own_changes * unexplained[1:] + control.first
        total = total + shared[1:] + control.total
    if not replicates:
        variance, total = variance - noise / 2, total - noise / 2
        first = first + noise / 2
    elif not is_vectorized:
        # B gives a second look at the noise. In a vectorized call it may repeat another set's noise at A.
        noise = (noise + replicates * (values[0, 1] - values[1, 1]) ** 2 / 2) / 2
    unshared_noise = replicates * (moves[0, 0] - moves[1, 0]) ** 2 / 4
    return np.array([variance, noise, unshared_noise, moves[0, 0] ** 2, *first, *total])


def _variances(moves: Array) -> tuple[Array, Array, Array]:
    one, other = moves
    squares = one * other / 2
    return squares[0], (one[0] * other[1:] + other[0] * one[1:]) / 2 - squares[1:], squares[1:]
