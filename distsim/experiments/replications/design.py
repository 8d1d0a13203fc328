"""The course of a run on Sobol points, and how it is stored.

Its first rows count as any others do, so a run that ends among them pays for no pilot. If the model draws
normals, they then serve as one, and the rows after them get new scramblings. None of this depends on the
run's limits, so a replay needs none, and a resume to a larger count gives what that count would have.
"""

from typing import NamedTuple

from distsim.engine.common_schemas import BATCHES
from distsim.engine.schema import ARRAY, FLAG, optional, record
from distsim.engine.stages.estimator import Schemas
from distsim.sampling import RANDOMIZATIONS
from distsim.stats import Array
from distsim.stats.batches import Batches

PILOT_ROWS = 1024  # enough to fit some hundreds of weights, and to tell a gain from noise
# The pilot's rows were not rotated, and their error may be larger than that of all the rest. From this count
# on the means leave them out, which costs a run that gains nothing a sixteenth of its rows at most.
WITHOUT_PILOT_FROM = RANDOMIZATIONS * PILOT_ROWS


class Design(NamedTuple):
    """The stage's setting."""

    is_after_pilot: bool = False
    direction: Array | None = None

    @property
    def idle(self) -> tuple[int, ...]:
        """The rows that the last set sits out, which makes up for the pilot's.

        So at a power of two the other sets are whole nets. If each lacked a few points, the variance
        could be twice as large.
        """
        return (PILOT_ROWS, WITHOUT_PILOT_FROM) if self.is_after_pilot else ()


class Pilot(NamedTuple):
    """What the first rows showed."""

    design: Design
    sets: Batches | None = None  # their own means, if they were a pilot
    rows: Array | None = None  # themselves, or the first of them, in a scenario of a sweep


_DESIGN = record("sobol design", Design, is_after_pilot=FLAG, direction=optional(ARRAY))
SCHEMAS = Schemas(
    _DESIGN, record("sobol pilot", Pilot, design=_DESIGN, sets=optional(BATCHES), rows=optional(ARRAY))
)
