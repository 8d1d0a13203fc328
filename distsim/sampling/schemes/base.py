"""A sampling scheme says which uniforms lie behind a model's draws, and how replications then depend.

A replication's own uniforms must be independent, and each serves one draw at most. So a replication has the
model's own distribution, whatever it draws and however many draws it makes. Only different replications
depend on each other, and the scheme says which, so that the interval can come from independent units.

The rest follows from that for plain, vectorized and compiled models, and for sweeps.
"""

from collections.abc import Callable
from enum import Enum
from typing import NamedTuple

from distsim.sampling.streams import Streams
from distsim.stats import Array


class ErrorUnits(Enum):
    """The independent units whose spread gives the standard errors, and which degrees of freedom count."""

    ROWS = "rows"
    GROUPS = "groups"  # many small groups of consecutive rows, such as antithetic pairs
    RANDOMIZATIONS = "randomizations"  # of a point set; row i belongs to randomization i % 16


# This is called with the streams, a range of groups, an array of dimensions and a padding number. It returns
# uniforms strictly between 0 and 1, with a row for each replication of those groups and a column for each
# dimension. An entry must not depend on which other groups and dimensions are asked for. Different padding
# numbers, which serve spawned generators, must give independent uniforms.
Uniforms = Callable[[Streams, range, Array, int], Array]


class Scheme(NamedTuple):
    """One value of the option ``sampling``."""

    name: str
    error_units: ErrorUnits
    uniforms: Uniforms | None = None  # None leaves every draw to the replication's own stream
    # The consecutive replications whose uniforms are made together: a power of two up to 16. A point set has
    # one for each of its 16 randomizations.
    group_size: int = 1
    # So many draws of `rng`, and of each generator that it spawns, get uniforms. Later ones use the stream.
    max_draws: int = 2**16
    max_draws_of_child: int = 2**16
    description: str = ""  # for messages, as in "the variance of these mirrored pairs"
    helps_where: str = ""  # a sentence without its full stop, for a run that gained nothing
