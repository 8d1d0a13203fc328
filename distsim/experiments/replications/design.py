"""This module has the setting of a run of replications, which changes only in a run on Sobol points.

A setting is what the driver tells the sampler about a stage. A run on Sobol points deals its replications, or
rows, in turn to 16 randomizations, each of which is an independent scrambling of the points. It goes through
these steps:

1. Its first 1,024 rows enter the estimates like any others, so a run that ends among them pays for no pilot.
2. If the model draws normals, those rows then serve as a pilot, which may choose a rotation of the normal
   draws (see ``pilot.py``). The later rows get new scramblings.
3. From 16,384 rows on, the means leave the pilot's rows out.

None of this depends on the run's limits. So a replay needs none, and a resume to a larger count gives what a
run to that count would have given.
"""

from typing import NamedTuple

from distsim.engine.schema import ARRAY, BATCHES, FLAG, attribute, optional, record
from distsim.engine.stages.estimator import StageSchemas
from distsim.engine.stages.evidence import StageSample
from distsim.sampling import RANDOMIZATIONS
from distsim.stats import Array
from distsim.stats.batches import Batches

PILOT_ROWS = 1024  # enough to fit some hundreds of weights, and to tell a gain from noise
# The pilot's rows were not rotated, and their error may be larger than that of all the rest. From this count
# on the means leave them out, which costs a run that gains nothing a sixteenth of its rows at most.
PILOT_LEFT_OUT_FROM = RANDOMIZATIONS * PILOT_ROWS


class ReplicationSetting(NamedTuple):
    """The setting that the sampler is told. Every sampling scheme but Sobol's keeps the defaults."""

    is_after_pilot: bool = False
    direction: Array | None = None  # among the normal draws, that the first coordinate is rotated onto

    @property
    def idle(self) -> tuple[int, ...]:
        """Return the start and the end of any rows in which the last randomization is skipped.

        Its share of those rows goes to the other 15, to replace the points that they spent on the pilot. So
        when the run's count is a power of two from 16,384 on, each randomization that was not skipped has a
        power of two of points after the pilot, which is a complete digital net. If each lacked a few points,
        the variance could be twice as large.
        """
        return (PILOT_ROWS, PILOT_LEFT_OUT_FROM) if self.is_after_pilot else ()


class SobolPilotResult(NamedTuple):
    """The record that a run on Sobol points keeps of its first rows."""

    next_setting: ReplicationSetting  # for the rows after them
    randomization_means: Batches | None = None  # of those rows, if they served as a pilot
    rows: Array | None = None  # in a sweep, as many of those rows as fit, with shape (outputs, rows)


ReplicationSample = StageSample[ReplicationSetting]

# A checkpoint stores both records. The keywords are its keys.
_SETTING_SCHEMA = record("sobol design", ReplicationSetting, is_after_pilot=FLAG, direction=optional(ARRAY))
_PILOT_SCHEMA = record(
    "sobol pilot",
    SobolPilotResult,
    design=attribute("next_setting", _SETTING_SCHEMA),
    sets=attribute("randomization_means", optional(BATCHES)),
    rows=optional(ARRAY),
)
SCHEMAS = StageSchemas(_SETTING_SCHEMA, _PILOT_SCHEMA)
