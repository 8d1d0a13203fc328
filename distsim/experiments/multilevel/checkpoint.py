"""How a multilevel run is stored: the extension in progress, and a level after each finished one."""

from distsim.engine.common_schemas import MOMENTS
from distsim.engine.schema import ARRAY, FLAG, INTEGER, attribute, record
from distsim.engine.stages.estimator import Schemas
from distsim.experiments.multilevel.levels import Extension, Level

_LEVEL = record(
    "level", Level, number=INTEGER, calls=INTEGER, moments=MOMENTS, group_counts=ARRAY, group_sums=ARRAY
)
_EXTENSION = record("extension", Extension, level=_LEVEL, calls=INTEGER, paired=attribute("is_paired", FLAG))
SCHEMAS = Schemas(setting=_EXTENSION, result=_LEVEL)
