"""How a nested run is stored: the design of the stage in progress, and the estimate of each finished one.

The engine adds the summary of the rows so far. Nothing of the planner is stored, since it is a function
of these estimates.
"""

from distsim.engine.schema import ARRAY, FLAG, INTEGER, REAL, TEXT, attribute, optional, record, sequence
from distsim.engine.stages.estimator import Schemas
from distsim.experiments.nested.design import Design, Split
from distsim.experiments.nested.extrapolation import Bias, MeasuredBias
from distsim.experiments.nested.layers import Noise
from distsim.experiments.nested.stage_estimate import StageEstimate

_DESIGN = record(
    "nested design",
    Design,
    rule=attribute("point_rule", TEXT),
    groups=INTEGER,
    size=INTEGER,
    efforts=sequence(INTEGER),
    replicated=FLAG,
    number=INTEGER,
    first=INTEGER,
    weight=REAL,
    split=record("split", Split, m=optional(INTEGER), t=optional(INTEGER), budget=optional(REAL)),
)
_BIAS = record("bias", Bias, size=ARRAY, stderr=ARRAY)
_MEASURED_BIAS = record(
    "measured bias",
    MeasuredBias,
    plain=_BIAS,
    remainder=_BIAS,
    not_falling=attribute("is_not_falling", ARRAY),
)
_NOISE = record("noise", Noise, long=ARRAY, middle=optional(ARRAY), covariance=optional(ARRAY))
_STAGE_ESTIMATE = record(
    "nested estimate",
    StageEstimate,
    design=_DESIGN,
    n=INTEGER,
    value=ARRAY,
    variance=ARRAY,
    df=REAL,
    correlation=ARRAY,
    skewness=ARRAY,
    variance_of_variance=ARRAY,
    low=ARRAY,
    high=ARRAY,
    point_variance=ARRAY,
    units=ARRAY,
    quadrature_bias=ARRAY,
    bias=optional(_MEASURED_BIAS),
    noise=optional(_NOISE),
)
SCHEMAS = Schemas(setting=_DESIGN, result=_STAGE_ESTIMATE)
