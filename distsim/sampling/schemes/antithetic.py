"""This scheme uses antithetic variates: where one replication of a pair draws u, the other draws 1 - u.

If a pair's outputs have the correlation rho, the variance of the mean is 1 + rho times that of as many
independent replications.
"""

import numpy as np

from distsim.sampling import kernels
from distsim.sampling.schemes.base import ErrorUnits, SamplingScheme
from distsim.sampling.streams import Streams
from distsim.stats import Array


def _antithetic_uniforms(streams: Streams, pairs: range, dimensions: Array, padding: int) -> Array:
    """Return the uniforms of these pairs, with shape (2 * pairs, dimensions)."""
    table = np.empty((2 * len(pairs), len(dimensions)))
    kernels.load_coordinates().fill_antithetic(table, int(streams.key()[0]), padding, pairs.start, dimensions)
    return table


SCHEME = SamplingScheme(
    "antithetic",
    ErrorUnits.CONSECUTIVE_RANDOMIZATIONS,
    _antithetic_uniforms,
    group_size=2,
    description="mirrored pairs",
    advice="Mirrored pairs help where the output rises or falls with each draw",
)
