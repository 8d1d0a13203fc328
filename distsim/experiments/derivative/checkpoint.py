"""How a derivative's stages are stored. Widths are a stage's setting, and also the pilot's result."""

from distsim.engine.schema import ARRAY, FLAG, REAL, attribute, record
from distsim.engine.stages.estimator import Schemas
from distsim.experiments.derivative.scheme import Widths

_WIDTHS = record("widths", Widths, first=ARRAY, power=REAL, pilot=attribute("is_pilot", FLAG))
SCHEMAS = Schemas(setting=_WIDTHS, result=_WIDTHS)
