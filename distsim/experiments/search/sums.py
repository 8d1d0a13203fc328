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
    slope: Array  # half the central differences of Z, times delta; over `delta2`, the slope itself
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
    vectors, matrices = Sums._fields.index("theta"), Sums._fields.index("zz")
    sizes = [1 if k < vectors else d if k < matrices else d * d for k in range(len(Sums._fields))]
    return Offsets(*accumulate(sizes, initial=0))


def unpack(flat: Array, d: int) -> Sums:
    """Over all the slots."""
    total, place = flat.reshape(SLOTS, -1).sum(axis=0), offsets(d)
    vectors, matrices = total[place.theta : place.zz].reshape(-1, d), total[place.zz :].reshape(-1, d, d)
    return Sums(total[place.steps], total[place.probes], *vectors, *matrices)
