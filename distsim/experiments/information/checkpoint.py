"""How a run for the value of information is stored: its agenda, and what is known of each question."""

from distsim.engine.schema import ARRAY, FLAG, INTEGER, REAL, attribute, optional, record, sequence
from distsim.engine.stages.estimator import Schemas
from distsim.experiments.information.design import Gap, Measured, Round, Split
from distsim.experiments.information.knowledge import Knowledge
from distsim.experiments.shared.uncertain import sets

_SPLIT = record("loops", Split, points=INTEGER, inner=INTEGER, tiled=attribute("is_tiled", FLAG))
_AGENDA = sequence(
    record(
        "information round",
        Round,
        questions=sequence(INTEGER),
        split=_SPLIT,
        sets=INTEGER,
        adds=FLAG,
        number=INTEGER,
        first_call=INTEGER,
    )
)
_GAP = record("gap", Gap, inner=INTEGER, gap=REAL)
_MEASURED = record(
    "measured question",
    Measured,
    split=_SPLIT,
    sets=sets.SCHEMA,
    rounds=sequence(INTEGER),
    before=optional(_GAP),
)
_KNOWLEDGE = record(
    "knowledge", Knowledge, measured=sequence(optional(_MEASURED)), largest=ARRAY, agenda=_AGENDA
)
SCHEMAS = Schemas(setting=_AGENDA, result=_KNOWLEDGE)
