"""This module gives a run its view of the process's shared state, and names what changes in it."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager, nullcontext

from distsim.inputs import checks
from distsim.models import generator_use, global_state
from distsim.models.turns import TurnTaker
from distsim.running.metadata import MODEL_PHRASE
from distsim.snapshot import holders
from distsim.snapshot.graph import Snapshot

_BLAMES_STATE = "state kept"  # the words by which a warning of the reproducibility check suspects it


class RunState:
    """One run's snapshot, its turns, and the shared state as it was when the run began."""

    def __init__(self, taker: TurnTaker, identity: Mapping[str, object]) -> None:
        """Take the snapshot, and begin the turn in which the run sets up."""
        self.taker = taker
        self.models = [value for part, value in identity.items() if part.startswith(MODEL_PHRASE)]
        self._take_snapshot(identity)
        taker.begin_turn()
        if taker.has_had_company:  # the snapshot may hold another run's settings
            self._take_snapshot(identity)
        assert taker.access is not None
        self._access = taker.access
        self._initial_summaries = holders.summaries(self._access.holders)

    def _take_snapshot(self, identity: Mapping[str, object]) -> None:
        self.snapshot = snapshot = Snapshot()
        self.reach = snapshot.reachable_from([snapshot.root(value, part) for part, value in identity.items()])
        self.taker.describe(snapshot, self.reach, self.models)

    @property
    def models_with_settings(self) -> list[object]:
        """Return the models if they have settings, which a worker must then keep apart too."""
        return self.models if self._access.setting_holders else []

    def with_changes_named(self, warnings: list[str]) -> list[str]:
        """Add the names of the state that has changed to each warning that suspects such state."""
        if not any(_BLAMES_STATE in warning for warning in warnings):
            return warnings
        before, now = self._initial_summaries, holders.summaries(self._access.holders)
        changed = [label for label, summary in now.items() if before.get(label) != summary]
        # A new or replaced object is named without its parts.
        labels = [
            label
            for label in changed
            if not label.startswith(tuple(f"{x}{c}" for x in changed for c in ".["))
        ]
        if not labels:
            return warnings
        names = checks.join_truncated([f"`{label}`" for label in labels])
        sentence = f" The run changed {names}: set that anew at the start of each call."
        return [warning + sentence if _BLAMES_STATE in warning else warning for warning in warnings]


@contextmanager
def run_state(identity: Mapping[str, object]) -> Iterator[RunState]:
    """Open a run's view of the shared state, and leave the process as it was at the end."""
    with TurnTaker() as taker, taker.as_current():
        state = RunState(taker, identity)
        is_seeded = any(map(generator_use.takes_seed, state.models))
        with global_state.numba_preserved() if is_seeded else nullcontext():
            yield state
