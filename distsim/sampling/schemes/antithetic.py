"""Antithetic variates: where one replication of a pair has the uniform u, the other has 1 - u.

If their outputs have the correlation rho, the variance is 1 + rho times that of independent replications.
"""

import numpy as np

from distsim.sampling import kernels
from distsim.sampling.schemes.base import ErrorUnits, Scheme
from distsim.sampling.streams import Streams
from distsim.stats import Array


def _mirrored(streams: Streams, pairs: range, dimensions: Array, padding: int) -> Array:
    table = np.empty((2 * len(pairs), len(dimensions)))
    kernels.load_coordinates().mirrored(table, int(streams.key()[0]), padding, pairs.start, dimensions)
    return table


SCHEME = Scheme(
    "antithetic",
    ErrorUnits.GROUPS,
    _mirrored,
    group_size=2,
    description="mirrored pairs",
    helps_where="Mirrored pairs help where the output rises or falls with each draw",
)
