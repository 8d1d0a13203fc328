"""This scheme is randomized quasi-Monte Carlo, with 16 independent scramblings of the Sobol sequence.

Replication i takes its uniforms from point i // 16 of randomization i % 16.
"""

from distsim.sampling import RANDOMIZATIONS
from distsim.sampling.schemes.base import ErrorUnits, SamplingScheme
from distsim.sampling.sobol import SobolPoints
from distsim.sampling.streams import Streams
from distsim.stats import Array


def _sobol_uniforms(streams: Streams, indices: range, dimensions: Array, padding: int) -> Array:
    """Return these points of every randomization, with shape (16 * indices, dimensions)."""
    return SobolPoints(streams).interleaved(indices, dimensions, padding)


SCHEME = SamplingScheme(
    "sobol",
    ErrorUnits.INTERLEAVED_RANDOMIZATIONS,
    _sobol_uniforms,
    group_size=RANDOMIZATIONS,
    max_draws=1000,  # later coordinates add little, and are less evenly spread
    max_draws_of_child=250,  # four children share the 1,000 coordinates of one padding
    description="Sobol points",
    advice="Sobol points help where a few draws decide the output",
)
