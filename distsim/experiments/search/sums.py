"""What a chain gathers over its recent iterations, to measure the gradient's noise and slope.

Z is the gradient's estimate. A probe takes it again at theta ± delta, on the same streams. The sums lie in
one flat array, which Python and compiled code index alike. Checkpoints store it, so its order is fixed.
"""

from itertools import accumulate
from typing import NamedTuple

from distsim.stats import Array

SLOTS = 3  # sums are kept by octave of n, and only the last three are used: the start is forgotten


class Sums(NamedTuple):
    steps: float
    probes: float
    # For each coordinate:
    theta: Array
    z: Array
    z4: Array
    delta2: Array
    delta4: Array
    curvature: Array  # second differences of Z, times delta squared
    curvature2: Array  # their squares
    # Matrices, with a row for each coordinate of Z:
    zz: Array
    slope: Array  # half the central differences of Z, times delta
    slope2: Array  # their squares


class Offsets(NamedTuple):
    """Where each of the sums begins within a slot."""

    steps: int
    probes: int
    theta: int
    z: int
    z4: int
    delta2: int
    delta4: int
    curvature: int
    curvature2: int
    zz: int
    slope: int
    slope2: int
    size: int  # of the slot


def offsets(d: int) -> Offsets:
    return Offsets(*accumulate([1, 1, *[d] * 7, *[d * d] * 3], initial=0))


def unpack(flat: Array, d: int) -> Sums:
    """Over all the slots."""
    total, at = flat.reshape(SLOTS, -1).sum(axis=0), offsets(d)
    vectors, matrices = total[at.theta : at.zz].reshape(-1, d), total[at.zz :].reshape(-1, d, d)
    return Sums(total[at.steps], total[at.probes], *vectors, *matrices)
