import numpy as np
import pytest

from distsim.sampling import RANDOMIZATIONS
from distsim.sampling.sobol import SobolPoints
from distsim.sampling.streams import Streams

POINTS, DIGITS = SobolPoints(Streams(3)), 6
INDICES = np.arange(2**DIGITS)
METHODS = {
    "at": lambda r: POINTS.at(np.full(len(INDICES), r), INDICES, range(2)),
    "interleaved": lambda r: POINTS.interleaved(range(len(INDICES)), np.arange(2), 0)[r::RANDOMIZATIONS],
    "of_nets": lambda r: POINTS.from_nets(np.full(len(INDICES), r), INDICES, 2, DIGITS),
}


@pytest.mark.parametrize("method", METHODS)
def test_each_randomization_is_another_net(method):
    """Every dyadic box of the area of one point holds exactly one."""
    first, second = METHODS[method](0), METHODS[method](5)
    assert not np.isin(first, second).any()
    for points in (first, second):
        for k in range(DIGITS + 1):
            boxes = np.floor(points * [2**k, 2 ** (DIGITS - k)])
            assert len(np.unique(boxes, axis=0)) == len(INDICES)
