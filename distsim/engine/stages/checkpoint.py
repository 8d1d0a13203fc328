"""What a checkpoint holds of a run in stages. docs/checkpoints.md explains each key."""

from typing import Any, Generic, NamedTuple

from distsim.engine.common_schemas import BATCHES, FAILURES, GROUPS, MOMENTS, NAMES, SKETCH, TEXTS
from distsim.engine.failures import Failures
from distsim.engine.schema import (
    ARRAY,
    FLAG,
    INTEGER,
    REAL,
    TEXT,
    Schema,
    added,
    attribute,
    by_name,
    choice,
    optional,
    record,
    sequence,
)
from distsim.engine.stages.estimator import Schemas
from distsim.engine.stages.evidence import Finished, Result
from distsim.engine.stages.ledger import Ledger
from distsim.engine.stages.prefix import Prefix
from distsim.engine.stages.previews import Previews
from distsim.engine.stages.sampler import Setting
from distsim.engine.stages.stage import Cost, Looks, Stage
from distsim.engine.stages.summary import Layout, Node, Quantiles, Summary, Tally
from distsim.stats.histograms import Histogram
from distsim.stats.tails import Extremes


class State(NamedTuple, Generic[Setting, Result]):
    notes: tuple[str, ...]
    failures: Failures
    ledger: Ledger[Setting, Result]


_LAYOUT = record(
    "layout",
    Layout,
    width=INTEGER,
    groups=GROUPS,
    covaried=sequence(INTEGER),
    quantiles=sequence(record("quantiles", Quantiles, output=INTEGER, levels=sequence(REAL))),
    batch_size=INTEGER,
    most_batches=INTEGER,
    octave_copies=INTEGER,
    leaf=INTEGER,
    undefined=added(sequence(INTEGER), []),
    tails=added(sequence(INTEGER), []),
    together=added(INTEGER, 1),
    sets=added(INTEGER, 0),
    idle=added(sequence(INTEGER), []),
)
_EXTREMES = record("extremes", Extremes, least=ARRAY, greatest=ARRAY)
_SUMMARY = record(
    "summary",
    Summary,
    moments=MOMENTS,
    batches=optional(BATCHES),
    sketches=sequence(SKETCH),
    extremes=added(sequence(_EXTREMES), []),
)
_NODE = record("node", Node, size=INTEGER, summary=_SUMMARY)
_TALLY = record(
    "tally", Tally, layout=_LAYOUT, nodes=attribute("stack", sequence(_NODE)), rows=attribute("raw", ARRAY)
)
_PREFIX = record("prefix", Prefix, position=INTEGER, tally=optional(_TALLY), leaf_cost=REAL)
_COST = record(
    "cost",
    Cost,
    per_row=REAL,
    output=optional(TEXT),
    overrun=TEXT,
    exponent=REAL,
    per_failure=added(REAL, 0.0),
    column=added(optional(INTEGER), None),
)
_HISTOGRAM = record("histogram", Histogram, edges=ARRAY, counts=ARRAY, n=INTEGER)
_PREVIEWS = record(
    "previews",
    Previews,
    histograms=optional(by_name(_HISTOGRAM)),
    columns=optional(by_name(ARRAY)),
    stage=INTEGER,
    axes=added(optional(by_name(TEXT)), None),
)
_NOT_STORED: Schema[Any] = Schema(lambda value: None, lambda stored: None)


def schema(own: Schemas[Setting, Result] | None) -> Schema[State[Setting, Result]]:
    """``own`` has the estimator's parts. Without them, the stage is left for it to give again."""
    finished = record(
        "finished",
        Finished,
        results=sequence(own.result if own else _NOT_STORED),
        stages=INTEGER,
        rows=INTEGER,
        successes=INTEGER,
        cost=REAL,
    )
    evidence = record(
        "evidence",
        Ledger,
        names=NAMES,
        finished=finished,
        stage=optional(_stage(own.setting)) if own else _NOT_STORED,
        prefix=_PREFIX,
        previews=_PREVIEWS,
    )
    return record("staged run", State, notes=TEXTS, failures=FAILURES, evidence=attribute("ledger", evidence))


def _stage(setting: Schema[Setting]) -> Schema[Stage[Setting]]:
    return record(
        "stage",
        Stage,
        setting=setting,
        rows=optional(INTEGER),
        cost=_COST,
        looks=choice(Looks),
        tuning=FLAG,
        revised_at=added(optional(INTEGER), None),
        histograms=FLAG,
        preview_stride=INTEGER,
    )
