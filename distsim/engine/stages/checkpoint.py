"""This module defines how a checkpoint stores a staged run. docs/checkpoints.md explains each key.

The keywords of each ``record`` are the stored keys, which must not change. ``attribute`` ties a key to an
attribute of another name, and ``with_default`` gives the value to assume if a checkpoint lacks the key.
"""

from typing import Any, Generic, NamedTuple

from distsim.engine.failures import FailureAtInputs, FailureLog
from distsim.engine.schema import (
    ARRAY,
    BATCHES,
    FLAG,
    GROUPS,
    INTEGER,
    MOMENTS,
    NAMES,
    REAL,
    TEXT,
    TEXTS,
    Schema,
    attribute,
    by_name,
    choice,
    either,
    optional,
    record,
    sequence,
    with_default,
)
from distsim.engine.stages.estimator import StageSchemas
from distsim.engine.stages.evidence import FinishedStages, Previews, StageResult
from distsim.engine.stages.prefix import CountedPrefix
from distsim.engine.stages.sampler import Setting
from distsim.engine.stages.stage import InterimAnalyses, RowCost, Stage
from distsim.engine.stages.state import SamplingState
from distsim.engine.stages.summary import MergeTree, MergeTreeNode, QuantileRequest, RowSummary, SummaryLayout
from distsim.errors import Failure
from distsim.models.outputs import OutputTraits
from distsim.stats.histograms import Histogram
from distsim.stats.quantiles import QuantileSketch
from distsim.stats.tails import Extremes


class StagedCheckpoint(NamedTuple, Generic[Setting, StageResult]):
    """The stored state of a staged run: its warnings, its skipped failures and all that it has sampled."""

    notes: tuple[str, ...]
    failures: FailureLog
    state: SamplingState[Setting, StageResult]


_FAILURE = either(
    FailureAtInputs,
    record(
        "failure at inputs", FailureAtInputs, index=INTEGER, error=TEXT, traceback=TEXT, inputs=sequence(REAL)
    ),
    "inputs",
    record("failure", Failure, index=INTEGER, error=TEXT, traceback=TEXT),
)
_FAILURES = record("failures", FailureLog, first=attribute("skipped", sequence(_FAILURE)), count=INTEGER)
_LAYOUT = record(
    "layout",
    SummaryLayout,
    width=INTEGER,
    groups=GROUPS,
    covaried=sequence(INTEGER),
    quantiles=sequence(record("quantiles", QuantileRequest, output=INTEGER, levels=sequence(REAL))),
    batch_size=INTEGER,
    most_batches=attribute("max_batches", INTEGER),
    octave_copies=attribute("doubling_batch_size", INTEGER),
    leaf=attribute("leaf_size", INTEGER),
    undefined=with_default(sequence(INTEGER), []),
    tails=with_default(sequence(INTEGER), []),
    together=attribute("rows_per_randomization", with_default(INTEGER, 1)),
    sets=attribute("randomizations", with_default(INTEGER, 0)),
    idle=with_default(sequence(INTEGER), []),
    head=with_default(sequence(INTEGER), []),
)
_SKETCH = record(
    "sketch",
    QuantileSketch,
    n=INTEGER,
    values=ARRAY,
    reached=attribute("min_at_or_below", ARRAY),
    under=attribute("max_below", ARRAY),
    by_set=attribute("by_randomization", with_default(optional(ARRAY), None)),
)
_EXTREMES = record("extremes", Extremes, least=ARRAY, greatest=ARRAY)
_SUMMARY = record(
    "summary",
    RowSummary,
    moments=MOMENTS,
    batches=optional(BATCHES),
    sketches=sequence(_SKETCH),
    extremes=with_default(sequence(_EXTREMES), []),
    head=with_default(optional(ARRAY), None),
)
_NODE = record("node", MergeTreeNode, size=INTEGER, summary=_SUMMARY)
_MERGE_TREE = record(
    "tally",
    MergeTree,
    layout=_LAYOUT,
    nodes=attribute("roots", sequence(_NODE)),
    rows=attribute("raw_rows", ARRAY),
)
_PREFIX = record(
    "prefix", CountedPrefix, position=INTEGER, tally=attribute("tree", optional(_MERGE_TREE)), leaf_cost=REAL
)
_COST = record(
    "cost",
    RowCost,
    per_row=REAL,
    output=optional(TEXT),
    overrun=TEXT,
    exponent=REAL,
    per_failure=with_default(REAL, 0.0),
    column=with_default(optional(INTEGER), None),
)
_HISTOGRAM = record("histogram", Histogram, edges=ARRAY, counts=ARRAY, n=INTEGER)
_TRAITS = record("output traits", OutputTraits, booleans=TEXTS, is_deterministic=FLAG)
_PREVIEWS = record(
    "previews",
    Previews,
    histograms=optional(by_name(_HISTOGRAM)),
    columns=optional(by_name(ARRAY)),
    stage=INTEGER,
    axes=with_default(optional(by_name(TEXT)), None),
    traits=with_default(optional(_TRAITS), None),
    tables=with_default(optional(by_name(ARRAY)), None),
)
_NOT_STORED: Schema[Any] = Schema(lambda value: None, lambda stored: None)


def checkpoint_schema(
    schemas: StageSchemas[Setting, StageResult] | None,
) -> Schema[StagedCheckpoint[Setting, StageResult]]:
    """Return the schema of a whole run, given those of the experiment's own types.

    Without them the stage is not stored, and on a resume the estimator is asked for it again.
    """
    finished = record(
        "finished",
        FinishedStages,
        results=sequence(schemas.result if schemas else _NOT_STORED),
        stages=INTEGER,
        rows=INTEGER,
        successes=INTEGER,
        cost=REAL,
    )
    stage = optional(_stage_schema(schemas.setting)) if schemas else _NOT_STORED
    state = record(
        "evidence",
        SamplingState,
        names=NAMES,
        finished=finished,
        stage=stage,
        prefix=_PREFIX,
        previews=_PREVIEWS,
    )
    evidence = attribute("state", state)
    return record("staged run", StagedCheckpoint, notes=TEXTS, failures=_FAILURES, evidence=evidence)


def _stage_schema(setting: Schema[Setting]) -> Schema[Stage[Setting]]:
    """Return the schema of a stage, given that of its setting."""
    return record(
        "stage",
        Stage,
        setting=setting,
        rows=optional(INTEGER),
        cost=_COST,
        looks=attribute("interim_analyses", choice(InterimAnalyses)),
        tuning=FLAG,
        revised_at=with_default(optional(INTEGER), None),
        histograms=FLAG,
        preview_stride=INTEGER,
    )
