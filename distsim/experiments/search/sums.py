"""This module lays out the running sums from which a stochastic approximation measures its own error.

Z is the noisy gradient at the iterate theta. A few iterations also make a probe: for each coordinate j, they
take Z again at theta_j + delta and theta_j - delta, on the same random numbers. A probe gives

    change    = (Z(theta + delta) - Z(theta - delta)) / 2,             about slope * delta
    curvature = Z(theta + delta) + Z(theta - delta) - 2 * Z(theta),    about Z'' * delta**2

The sums lie in one flat array, which Python and compiled code index alike. Checkpoints store that array, so
its order is fixed.
"""

from itertools import accumulate
from typing import Generic, NamedTuple, TypeVar

from distsim.stats import Array

# Each doubling of the iteration count n adds to one slot of the array, and overwrites the oldest. With three
# slots, the sums cover at least the last three quarters of the run, and forget the start, which was far off.
SLOTS = 3

_Field = TypeVar("_Field")


class SumFields(NamedTuple, Generic[_Field]):
    """The sums over the recent iterations. A name says what is summed: ``delta2`` sums delta squared.

    In ``z4`` and ``zz``, Kiefer-Wolfowitz's Z is first multiplied by its width over the first width, so that
    its size does not grow with n.
    """

    # These two are single numbers.
    steps: _Field  # the number of iterations
    probes: _Field  # the number of probes
    # These seven have an entry for each coordinate.
    theta: _Field
    z: _Field
    z4: _Field
    delta2: _Field
    delta4: _Field
    curvature_delta2: _Field  # of coordinate j of Z, when coordinate j of theta moves
    curvature2: _Field
    # These three are matrices, with a row for each coordinate of Z.
    zz: _Field  # the outer products of Z
    change_delta: _Field  # with a column for each coordinate of theta that moves
    change2: _Field


GradientSums = SumFields[Array]  # the value of each sum
SumOffsets = SumFields[int]  # the place within a slot at which each sum begins


def slot_layout(d: int) -> tuple[SumOffsets, int]:
    """Return the offsets and the size of a slot, for a theta of d coordinates."""
    *offsets, size = accumulate([1] * 2 + [d] * 7 + [d * d] * 3, initial=0)
    return SumFields(*offsets), size


def unpack(flat: Array, d: int) -> GradientSums:
    """Add up the slots of a flat array, and return the sums by name."""
    total = flat.reshape(SLOTS, -1).sum(axis=0)
    offsets, _ = slot_layout(d)
    vectors = total[offsets.theta : offsets.zz].reshape(-1, d)
    matrices = total[offsets.zz :].reshape(-1, d, d)
    return SumFields(total[offsets.steps], total[offsets.probes], *vectors, *matrices)
