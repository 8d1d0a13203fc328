"""These schemas store a nested run: the design of the stage in progress, and the result of each finished one.

The engine adds the summary of the rows so far. Nothing of the planners is stored, since their choices are
functions of these results. The titles and keys are a fixed format, which docs/checkpoints.md lists.
``attribute`` gives the name in the code wherever it differs from the key.
"""

from distsim.engine.schema import (
    ARRAY,
    FLAG,
    INTEGER,
    REAL,
    TEXT,
    attribute,
    either,
    optional,
    record,
    sequence,
    with_default,
)
from distsim.engine.stages.estimator import StageSchemas
from distsim.experiments.nested.design import NestedDesign, UserSplit
from distsim.experiments.nested.extrapolation import InnerBias, MeasuredBias
from distsim.experiments.nested.kinks import KinkAllowance
from distsim.experiments.nested.layers import InnerNoise
from distsim.experiments.nested.stage_estimate import UniformStageEstimate
from distsim.experiments.nested.tails.bias_drift import BiasDrift
from distsim.experiments.nested.tails.estimates import TailEstimate
from distsim.experiments.nested.tails.levels import RefinementPlan, ThresholdPlan
from distsim.experiments.nested.tails.profiles import ThresholdProfile
from distsim.experiments.nested.tails.stage_estimate import AdaptiveStageEstimate

_THRESHOLD_PLAN = record(
    "watch",
    ThresholdPlan,
    top=attribute("finest_level", INTEGER),
    noise=REAL,
    low=REAL,
    high=REAL,
    nodes=sequence(REAL),
)
_REFINEMENT_PLAN = record(
    "ladder",
    RefinementPlan,
    first=attribute("base_effort", INTEGER),
    rungs=attribute("levels", INTEGER),
    pooled=attribute("is_pooled", FLAG),
    watches=attribute("thresholds", sequence(_THRESHOLD_PLAN)),
    order=attribute("extrapolation_order", optional(REAL)),
    measures_noise_decay=with_default(FLAG, False),
)
_DESIGN = record(
    "nested design",
    NestedDesign,
    rule=attribute("point_rule", TEXT),
    groups=attribute("randomizations", INTEGER),
    size=INTEGER,
    efforts=sequence(INTEGER),
    replicated=FLAG,
    number=attribute("stage_index", INTEGER),
    first=attribute("points_before", INTEGER),
    weight=REAL,
    split=record("split", UserSplit, m=optional(INTEGER), t=optional(INTEGER), budget=optional(REAL)),
    ladder=attribute("refinement", with_default(optional(_REFINEMENT_PLAN), None)),
    beside_ladders=attribute("tails_are_adaptive", with_default(FLAG, False)),
    probes_transforms=with_default(FLAG, False),
)
_BIAS = record("bias", InnerBias, size=attribute("value", ARRAY), stderr=ARRAY)
_MEASURED_BIAS = record(
    "measured bias",
    MeasuredBias,
    plain=_BIAS,
    remainder=attribute("residual", _BIAS),
    not_falling=attribute("is_not_falling", ARRAY),
)
_NOISE = record("noise", InnerNoise, long=ARRAY, middle=optional(ARRAY), covariance=optional(ARRAY))
_KINK = record("kink", KinkAllowance, margin=ARRAY, bias=ARRAY, is_saturated=ARRAY)
_UNIFORM_STAGE = record(
    "nested estimate",
    UniformStageEstimate,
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
    units=attribute("error_parts", ARRAY),
    quadrature_bias=ARRAY,
    bias=optional(_MEASURED_BIAS),
    noise=optional(_NOISE),
    tail_indices=with_default(ARRAY, []),
    kink=with_default(optional(_KINK), None),
    jump_variance=with_default(optional(ARRAY), None),
)
_TAIL = record(
    "tail",
    TailEstimate,
    value=REAL,
    variance=REAL,
    bias=REAL,
    clear_bias=attribute("significant_bias", REAL),
    skewness=REAL,
    spread=attribute("point_variance", REAL),
    events=REAL,
    units=attribute("error_parts", ARRAY),
    unresolved=attribute("is_unresolved", FLAG),
    index=attribute("tail_index", optional(REAL)),
)
_PROFILE = record(
    "profile",
    ThresholdProfile,
    mean=REAL,
    spread=attribute("std", REAL),
    noise=REAL,
    chance=attribute("probability_above", REAL),
    density=REAL,
    low=REAL,
    high=REAL,
    open=attribute("is_unbounded", FLAG),
    within=attribute("share_in_bracket", REAL),
    shift=REAL,
    noise_ratio=with_default(REAL, 1.0),
    noise_ratio_stderr=with_default(REAL, float("inf")),
)
_DRIFT = record(
    "drift",
    BiasDrift,
    seen=attribute("is_detected", FLAG),
    sure=attribute("is_certain", FLAG),
    not_falling=attribute("is_not_falling", FLAG),
    first_effort=attribute("min_effort", INTEGER),
    at_top=attribute("at_finest", REAL),
    remainder=attribute("residual", REAL),
)
_ADAPTIVE_STAGE = record(
    "tail estimate",
    AdaptiveStageEstimate,
    design=_DESIGN,
    n=INTEGER,
    cost=REAL,
    retried=INTEGER,
    cut_short=INTEGER,
    tails=sequence(_TAIL),
    profiles=sequence(_PROFILE),
    drifts=sequence(_DRIFT),
)
SCHEMAS = StageSchemas(
    setting=_DESIGN, result=either(AdaptiveStageEstimate, _ADAPTIVE_STAGE, "tails", _UNIFORM_STAGE)
)
