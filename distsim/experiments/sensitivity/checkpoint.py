"""How a sensitivity analysis is stored: the round in progress, and the one that its estimates rest on."""

from distsim.engine.schema import ARRAY, FLAG, INTEGER, optional, record
from distsim.engine.stages.estimator import Schemas
from distsim.experiments.sensitivity.design import Measured, Round
from distsim.experiments.sensitivity.surrogate import Lesson, Surrogate
from distsim.experiments.shared.uncertain import sets

_SURROGATE = record("surrogate", Surrogate, outputs=ARRAY, factors=ARRAY, coefficients=ARRAY)
_ROUND = record(
    "sensitivity round",
    Round,
    number=INTEGER,
    first_call=INTEGER,
    sets=INTEGER,
    points=INTEGER,
    replicates=INTEGER,
    surrogate=optional(_SURROGATE),
    adds=FLAG,
)
_LESSON = record("lesson", Lesson, a=ARRAY, b=ARRAY, changes=ARRAY)
_MEASURED = record("measured round", Measured, round=_ROUND, sets=sets.SCHEMA, lesson=optional(_LESSON))
SCHEMAS = Schemas(setting=_ROUND, result=_MEASURED)
