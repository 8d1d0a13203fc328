"""How a nested run is stored: the design of the stage in progress, and the estimate of each finished one.

The engine adds the summary of the rows so far. Nothing of the planner is stored, since it is a function
of these estimates.
"""

from distsim.engine.schema import (
    ARRAY,
    FLAG,
    INTEGER,
    REAL,
    TEXT,
    added,
    attribute,
    either,
    optional,
    record,
    sequence,
)
from distsim.engine.stages.estimator import Schemas
from distsim.experiments.nested.design import Design, Split
from distsim.experiments.nested.extrapolation import Bias, MeasuredBias
from distsim.experiments.nested.layers import Noise
from distsim.experiments.nested.stage_estimate import StageEstimate
from distsim.experiments.nested.tails.drifts import Drift
from distsim.experiments.nested.tails.estimates import Tail
from distsim.experiments.nested.tails.ladder import Ladder, Watch
from distsim.experiments.nested.tails.profiles import Profile
from distsim.experiments.nested.tails.stage_estimate import TailEstimate

_WATCH = record("watch", Watch, top=INTEGER, noise=REAL, low=REAL, high=REAL, nodes=sequence(REAL))
_LADDER = record(
    "ladder",
    Ladder,
    first=INTEGER,
    rungs=INTEGER,
    pooled=attribute("is_pooled", FLAG),
    watches=sequence(_WATCH),
    order=optional(REAL),
)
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
    ladder=added(optional(_LADDER), None),
    beside_ladders=added(FLAG, False),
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
    tail_indices=added(ARRAY, []),
)
_TAIL = record(
    "tail",
    Tail,
    value=REAL,
    variance=REAL,
    bias=REAL,
    clear_bias=REAL,
    skewness=REAL,
    spread=REAL,
    events=REAL,
    units=ARRAY,
    unresolved=attribute("is_unresolved", FLAG),
    index=attribute("heavy_index", optional(REAL)),
)
_PROFILE = record(
    "profile",
    Profile,
    mean=REAL,
    spread=REAL,
    noise=REAL,
    chance=REAL,
    density=REAL,
    low=REAL,
    high=REAL,
    open=attribute("is_open", FLAG),
    within=REAL,
    shift=REAL,
)
_DRIFT = record(
    "drift",
    Drift,
    seen=attribute("is_seen", FLAG),
    sure=attribute("is_sure", FLAG),
    not_falling=attribute("is_not_falling", FLAG),
    first_effort=INTEGER,
    at_top=REAL,
    remainder=REAL,
)
_TAIL_ESTIMATE = record(
    "tail estimate",
    TailEstimate,
    design=_DESIGN,
    n=INTEGER,
    cost=REAL,
    retried=INTEGER,
    cut_short=INTEGER,
    tails=sequence(_TAIL),
    profiles=sequence(_PROFILE),
    drifts=sequence(_DRIFT),
)
SCHEMAS = Schemas(setting=_DESIGN, result=either(TailEstimate, _TAIL_ESTIMATE, "tails", _STAGE_ESTIMATE))
