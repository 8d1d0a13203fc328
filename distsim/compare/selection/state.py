"""This module defines what a selection keeps between its rounds, and how a checkpoint stores it.

A round takes some scenarios to the same number of replications. Those replications are kept only as sums
over batches of consecutive indices. All scenarios use the same batches, so their batch means can be paired.
Values of the objective are signed throughout so that higher is better.
"""

from enum import IntEnum
from typing import NamedTuple

import numpy as np

from distsim.compare.selection.rare_events import RareEventAllowance
from distsim.engine.schema import ARRAY, FLAG, INTEGER, REAL, attribute, record, sequence, with_default
from distsim.engine.stages.estimator import StageSchemas
from distsim.engine.stages.summary import SummaryLayout
from distsim.stats import Array, batches
from distsim.stats.batches import Batches

# Up to this count, each replication is a batch. Beyond it there are still at least half as many batches, and
# so many degrees of freedom widen a bound by 3% at most.
_MAX_BATCHES = 512


def batch_size_for(count: int, randomization_size: int) -> int:
    """Return the batch size of a round that ends at ``count`` replications of each scenario.

    A batch never splits a randomization, which is 2 replications for an antithetic pair and otherwise 1.
    """
    return max(batches.size_for(count, _MAX_BATCHES), randomization_size)


def scenario_mask(scenarios: Array) -> Array:
    """Pack distinct scenario numbers into a bit mask, which is small enough for every task to carry."""
    return np.packbits(np.bincount(scenarios))


class SelectionRound(NamedTuple):
    """One round of the elimination phase, which the engine runs as one stage.

    The stage's rows are the replications ``start`` to ``stop`` of the first scenario, then of the second,
    and so on.
    """

    mask: Array  # the scenarios that take part, from `scenario_mask`
    start: int
    stop: int
    batch_size: int
    elimination_at: int  # the count at which scenarios may next be eliminated; a limit may stop short of it

    @property
    def scenarios(self) -> Array:
        return np.flatnonzero(np.unpackbits(self.mask))

    @property
    def rows_per_scenario(self) -> int:
        return self.stop - self.start

    def locate(self, rows: Array) -> tuple[Array, Array]:
        """Return the scenario, and the index of the replication, for each of these rows of the stage."""
        return self.scenarios[rows // self.rows_per_scenario], self.start + rows % self.rows_per_scenario


class BatchHistory(NamedTuple):
    """The sums of some scenarios' outputs over consecutive batches of replications.

    Later batches are larger, so their number grows like the log of the count. Earlier batches stay as they
    were, so that a scenario that was removed early can still be paired with the winner.
    """

    sizes: Array  # the replications in each batch; shape (batches,)
    sums: Array  # shape (outputs, scenarios, batches)
    counts: Array  # the replications in which the output had a value; the same shape as `sums`

    @classmethod
    def from_round(cls, summary: Batches, layout: SummaryLayout, scenario_count: int) -> "BatchHistory":
        """Rearrange the engine's batch means of one round, in which one scenario follows another."""
        counts = np.repeat(summary.n[None, :], layout.width, axis=0)
        # After the outputs' means, the summary has a row for each output that may be undefined, with the
        # share of calls in which it had a value.
        counts[list(layout.undefined)] = np.rint(summary.mean[layout.width :] * summary.n)
        shape = (layout.width, scenario_count, -1)
        sums = (summary.mean[: layout.width] * summary.n).reshape(shape)
        return cls(np.full(sums.shape[2], summary.size), sums, counts.reshape(shape).astype(np.uint32))

    @property
    def n(self) -> int:
        return int(self.sizes.sum())

    def subset(self, positions: Array | list[int]) -> "BatchHistory":
        """Return the history of the scenarios at these positions in it, or under this boolean mask."""
        return BatchHistory(self.sizes, self.sums[:, positions], self.counts[:, positions])

    def first_batches(self, count: int) -> "BatchHistory":
        return BatchHistory(*(array[..., :count] for array in self))

    def followed_by(self, later: "BatchHistory") -> "BatchHistory":
        return BatchHistory(*(np.concatenate(arrays, axis=-1) for arrays in zip(self, later, strict=True)))

    def merged(self) -> "BatchHistory":
        """Return a copy in which the earlier batches are joined, to be about as large as the last one."""
        if self.sizes[0] == self.sizes[-1]:
            return self
        starts = np.cumsum(self.sizes) - self.sizes
        edges = np.unique(starts // self.sizes[-1], return_index=True)[1]
        return BatchHistory(*(np.add.reduceat(array, edges, axis=-1) for array in self))

    def means(self) -> Array:
        """Return the means, of shape (outputs, scenarios), with NaN where an output never had a value."""
        with np.errstate(all="ignore"):
            return np.asarray(self.sums.sum(axis=2) / self.counts.sum(axis=2))


class ScenarioStatus(IntEnum):
    """The status of a scenario: still sampled, or the reason why it no longer is."""

    SURVIVING = 0
    ELIMINATED = 1  # a confidence bound showed it to be worse than another
    SET_ASIDE = 2  # the limits could not afford it, though it may be the best
    NO_VALUE = 3  # its calls failed, or the objective was undefined


class ScenarioEstimates(NamedTuple):
    """Every scenario's estimate of the objective, as of its last round. Each array has shape (scenarios,)."""

    status: Array  # values of ScenarioStatus
    n: Array
    value: Array  # NaN if there is none
    stderr: Array


class RemovedGroup(NamedTuple):
    """Scenarios that were removed together, with what is needed to compare them with the winner later."""

    scenarios: Array
    history: BatchHistory
    rare_events: RareEventAllowance  # as of their last analysis


class FinishedRound(NamedTuple):
    """The size of a round that is over, and whether its analysis was allowed to eliminate scenarios."""

    scenario_count: int
    replications: int  # of each scenario, in this round and all before it
    could_eliminate: bool


class SelectionState(NamedTuple):
    """The state of the elimination phase after a round."""

    confidence: float
    estimates: ScenarioEstimates  # of all the scenarios; the next three fields are of the survivors alone
    history: BatchHistory
    upper_bounds: Array  # on how much better than the sample best each survivor may be
    is_nonlinear: Array  # whether the objective's linearization error exceeds its Student half-width
    rare_events: RareEventAllowance  # as of the last analysis
    removed: tuple[RemovedGroup, ...]
    rounds: tuple[FinishedRound, ...]
    elimination_at: int  # as in the last round
    # Those that are not compared with the winner. Their histories serve a resume with other scenarios.
    other_removed: tuple[RemovedGroup, ...] = ()

    @property
    def survivors(self) -> Array:
        return np.flatnonzero(self.estimates.status == ScenarioStatus.SURVIVING)

    @property
    def n(self) -> int:
        """Return the number of replications of each survivor."""
        return self.rounds[-1].replications

    @property
    def batch_count(self) -> int:
        """Return the number of batch means behind the last analysis's bounds."""
        return len(self.history.subset([0]).merged().sizes)

    @property
    def first_stage_size(self) -> int | None:
        """Return the count at which scenarios could first be eliminated, or None if it is yet to come."""
        return next((past.replications for past in self.rounds if past.could_eliminate), None)

    @property
    def sample_best(self) -> int | None:
        """Return the survivor with the best estimate, or None if no survivor has a value."""
        values = self.estimates.value[self.survivors]
        return None if np.isnan(values).all() else int(self.survivors[np.nanargmax(values)])


# The titles and keys are those of the stored format, which docs/checkpoints.md lists.
_ROUND = record(
    "round",
    SelectionRound,
    mask=ARRAY,
    start=INTEGER,
    stop=INTEGER,
    size=attribute("batch_size", INTEGER),
    due=attribute("elimination_at", INTEGER),
)
_HISTORY = record("history", BatchHistory, sizes=ARRAY, sums=ARRAY, counts=ARRAY)
_ESTIMATES = record(
    "field", ScenarioEstimates, fate=attribute("status", ARRAY), n=ARRAY, value=ARRAY, stderr=ARRAY
)
_RARE_EVENTS = record(
    "caution",
    RareEventAllowance,
    error=attribute("error_probability", REAL),
    n=INTEGER,
    jump=attribute("largest_jump", REAL),
    output_jumps=ARRAY,
    hidden=attribute("unobserved_jump", REAL),
)
_REMOVED_GROUP = record(
    "cohort", RemovedGroup, scenarios=ARRAY, history=_HISTORY, caution=attribute("rare_events", _RARE_EVENTS)
)
_FINISHED_ROUND = record(
    "look",
    FinishedRound,
    entrants=attribute("scenario_count", INTEGER),
    replications=INTEGER,
    could_drop=attribute("could_eliminate", FLAG),
)
_STATE = record(
    "standings",
    SelectionState,
    confidence=REAL,
    field=attribute("estimates", _ESTIMATES),
    history=_HISTORY,
    margins=attribute("upper_bounds", ARRAY),
    is_unsteady=attribute("is_nonlinear", ARRAY),
    caution=attribute("rare_events", _RARE_EVENTS),
    cohorts=attribute("removed", sequence(_REMOVED_GROUP)),
    looks=attribute("rounds", sequence(_FINISHED_ROUND)),
    due=attribute("elimination_at", INTEGER),
    other_cohorts=attribute("other_removed", with_default(sequence(_REMOVED_GROUP), [])),
)
SCHEMAS = StageSchemas(_ROUND, _STATE)
