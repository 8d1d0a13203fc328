"""This module lays out the running sums from which a stochastic approximation measures its own error.

Z is the noisy gradient at the iterate theta. A few iterations also make a probe: for each coordinate j, they
take Z again at theta_j + delta and theta_j - delta, on the same random numbers. A probe gives

    change    = (Z(theta + delta) - Z(theta - delta)) / 2,             about slope * delta
    curvature = Z(theta + delta) + Z(theta - delta) - 2 * Z(theta),    about Z'' * delta**2

The sums lie in one flat array, which Python and compiled code index alike. Checkpoints store that array, so
its order is fixed.
"""

from itertools import accumulate
from typing import NamedTuple

from distsim.stats import Array

# The array has a slot of sums for each of the last so many doublings of n, and the oldest is overwritten. So
# the sums cover at least the last three quarters of the run, and forget the start, which was far off.
SLOTS = 3


class GradientSums(NamedTuple):
    """The sums over the recent iterations. A name says what is summed: ``delta2`` sums delta squared.

    In ``z4`` and ``zz``, Kiefer-Wolfowitz's Z is first multiplied by its width over the first width, so that
    its size does not grow with n.
    """

    steps: float  # the number of iterations
    probes: float  # the number of probes
    # These have an entry for each coordinate.
    theta: Array
    z: Array
    z4: Array
    delta2: Array
    delta4: Array
    curvature_delta2: Array  # of coordinate j of Z, when coordinate j of theta moves
    curvature2: Array
    # These are matrices, with a row for each coordinate of Z.
    zz: Array  # the outer products of Z
    change_delta: Array  # with a column for each coordinate of theta that moves
    change2: Array


class SumOffsets(NamedTuple):
    """The place within a slot at which each field of ``GradientSums`` begins."""

    steps: int
    probes: int
    theta: int
    z: int
    z4: int
    delta2: int
    delta4: int
    curvature_delta2: int
    curvature2: int
    zz: int
    change_delta: int
    change2: int
    size: int  # of the whole slot


def offsets(d: int) -> SumOffsets:
    """Return the offsets for a theta of d coordinates."""
    sizes = [1] * 2 + [d] * 7 + [d * d] * 3  # These are the numbers, vectors and matrices of GradientSums.
    return SumOffsets(*accumulate(sizes, initial=0))


def unpack(flat: Array, d: int) -> GradientSums:
    """Add up the slots of a flat array, and return the sums by name."""
    total = flat.reshape(SLOTS, -1).sum(axis=0)
    offset = offsets(d)
    vectors = total[offset.theta : offset.zz].reshape(-1, d)
    matrices = total[offset.zz :].reshape(-1, d, d)
    return GradientSums(total[offset.steps], total[offset.probes], *vectors, *matrices)
