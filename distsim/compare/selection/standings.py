"""A round of the race, where the race stands after it, and how both are stored."""

from enum import IntEnum
from typing import NamedTuple

import numpy as np

from distsim.compare.selection import caution, history
from distsim.compare.selection.caution import Caution
from distsim.compare.selection.history import History
from distsim.engine.schema import ARRAY, FLAG, INTEGER, REAL, record, sequence
from distsim.engine.stages.estimator import Schemas
from distsim.stats import Array


class Round(NamedTuple):
    """A stage's setting. Its rows are the replications ``start`` to ``stop`` of one entrant after another."""

    mask: Array  # a bit for each scenario, since every task carries it
    start: int
    stop: int
    size: int  # of a unit
    due: int  # the count of the next look that may drop scenarios. A limit may stop the round short of it.

    @property
    def entrants(self) -> Array:
        return np.flatnonzero(np.unpackbits(self.mask))

    @property
    def each(self) -> int:
        return self.stop - self.start

    def places(self, rows: Array) -> tuple[Array, Array]:
        """The scenario of each, and the index of its replication."""
        return self.entrants[rows // self.each], self.start + rows % self.each


def mask_of(entrants: Array) -> Array:
    return np.packbits(np.bincount(entrants))


class Fate(IntEnum):
    RACING = 0
    RULED_OUT = 1
    SET_ASIDE = 2  # for want of budget
    NO_VALUE = 3


class Field(NamedTuple):
    """Each scenario, as it was last seen."""

    fate: Array
    n: Array
    value: Array  # signed so that higher is better
    stderr: Array


class Cohort(NamedTuple):
    """Scenarios that left together, with what it takes to compare them with the winner."""

    scenarios: Array
    history: History
    caution: Caution


class Look(NamedTuple):
    """At the end of a round."""

    entrants: int
    replications: int  # of each, so far
    could_drop: bool


class Standings(NamedTuple):
    confidence: float
    field: Field
    history: History  # of the survivors
    margins: Array  # likewise: by how much each may be better than the leader
    is_unsteady: Array  # likewise: whether its formula's bend is a larger doubt than its noise
    caution: Caution  # of the last look
    cohorts: tuple[Cohort, ...]
    looks: tuple[Look, ...]
    due: int

    @property
    def survivors(self) -> Array:
        return np.flatnonzero(self.field.fate == Fate.RACING)

    @property
    def n(self) -> int:
        return self.looks[-1].replications

    @property
    def units(self) -> int:
        """On which the last look's bounds rest."""
        return len(self.history.of([0]).merged().sizes)

    @property
    def first_count(self) -> int | None:
        """At which a scenario could first be dropped."""
        return next((look.replications for look in self.looks if look.could_drop), None)

    @property
    def leader(self) -> int | None:
        values = self.field.value[self.survivors]
        return None if np.isnan(values).all() else int(self.survivors[np.nanargmax(values)])


SCHEMAS = Schemas(
    record("round", Round, mask=ARRAY, start=INTEGER, stop=INTEGER, size=INTEGER, due=INTEGER),
    record(
        "standings",
        Standings,
        confidence=REAL,
        field=record("field", Field, fate=ARRAY, n=ARRAY, value=ARRAY, stderr=ARRAY),
        history=history.SCHEMA,
        margins=ARRAY,
        is_unsteady=ARRAY,
        caution=caution.SCHEMA,
        cohorts=sequence(
            record("cohort", Cohort, scenarios=ARRAY, history=history.SCHEMA, caution=caution.SCHEMA)
        ),
        looks=sequence(record("look", Look, entrants=INTEGER, replications=INTEGER, could_drop=FLAG)),
        due=INTEGER,
    ),
)
