"""This module defines a sampling scheme, which supplies the uniforms from which a model's draws are made.

The uniforms of one replication must be independent, and each serves one draw at most. So a replication has
the model's own distribution, whatever it draws and however many draws it makes. Only different replications
depend on each other. The scheme says how they fall into independent randomizations, such as antithetic pairs
or scramblings of a point set, from whose spread the confidence interval comes.

That is all that a scheme must define to work with plain, vectorized and compiled models, and with sweeps.
"""

from collections.abc import Callable
from enum import Enum
from typing import NamedTuple

from distsim.sampling.streams import Streams
from distsim.stats import Array


class ErrorUnits(Enum):
    """The independent units of a run. Their spread gives its standard error and its degrees of freedom."""

    ROWS = "rows"  # each row, which is the outputs of one replication, is independent of the others
    CONSECUTIVE_RANDOMIZATIONS = "groups"  # many small ones of consecutive rows, such as antithetic pairs
    INTERLEAVED_RANDOMIZATIONS = "randomizations"  # 16 of a point set, where row i belongs to number i % 16


# A scheme's function is called as `uniforms(streams, groups, dimensions, padding)`. It returns uniforms
# strictly between 0 and 1, with a row for each replication of those groups and a column for each dimension.
# An entry must not depend on which other groups and dimensions are asked for. The padding is 0 for `rng`
# itself and higher for the generators that it spawns. Different paddings must give independent uniforms.
Uniforms = Callable[[Streams, range, Array, int], Array]


class SamplingScheme(NamedTuple):
    """A sampling scheme, which is one value of the option ``sampling``."""

    name: str
    error_units: ErrorUnits
    uniforms: Uniforms | None = None  # None leaves every draw to the replication's pseudo-random stream
    # A group is the consecutive replications whose uniforms are made together: an antithetic pair, or one
    # point from each of a point set's 16 randomizations. Its size is a power of two up to 16.
    group_size: int = 1
    # This many draws of `rng`, and of each generator that it spawns, get the scheme's uniforms. Later draws
    # use the pseudo-random stream. The default only bounds the memory that a table of uniforms takes.
    max_draws: int = 2**16
    max_draws_of_child: int = 2**16
    description: str = ""  # for messages, as in "the variance of these mirrored pairs"
    advice: str = ""  # for a run in which the scheme gained nothing: a sentence without its full stop
