"""Randomized quasi-Monte Carlo: replication i is Sobol point i // 16 of randomization i % 16."""

from distsim.sampling import RANDOMIZATIONS
from distsim.sampling.schemes.base import ErrorUnits, Scheme
from distsim.sampling.sobol import SobolPoints
from distsim.sampling.streams import Streams
from distsim.stats import Array


def _scrambled(streams: Streams, indices: range, dimensions: Array, padding: int) -> Array:
    return SobolPoints(streams).interleaved(indices, dimensions, padding)


SCHEME = Scheme(
    "sobol",
    ErrorUnits.RANDOMIZATIONS,
    _scrambled,
    group_size=RANDOMIZATIONS,
    max_draws=1000,  # later coordinates add little, and are less even
    max_draws_of_child=250,  # four children share the 1,000 coordinates of one padding
    description="Sobol points",
    helps_where="Sobol points help where a few draws decide the output",
)
