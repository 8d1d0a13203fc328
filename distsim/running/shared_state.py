"""This module gives a run its view of the process's shared state, and names what changes in it."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from types import FunctionType, ModuleType, NoneType
from typing import Any

from distsim._types import Params
from distsim.inputs import checks
from distsim.models import global_state, model_sharing, seeding
from distsim.models.programs import private_calls
from distsim.models.programs.workspace import WorkspaceSettings
from distsim.models.state_access import StateAccess
from distsim.models.turns import TurnTaker
from distsim.running.metadata import GRID_PHRASE, MODEL_PHRASE
from distsim.running.options import RunOptions
from distsim.running.plan import ExecutionPlan, PlanOutcome
from distsim.snapshot import holders
from distsim.snapshot.data_files import starts_programs
from distsim.snapshot.digest import ValueDescriber
from distsim.snapshot.graph import ABSENT, Snapshot

_BLAMES_STATE = "state kept"  # the words by which a warning of the reproducibility check suspects it
_PROGRAM_ADVICE = (
    "The model also starts a program, which may ignore its seed, or use a file of a fixed name that other "
    'calls overwrite. For the latter, give workdir="private".'
)
_CODE_TYPES = (FunctionType, ModuleType, NoneType)  # a model that reaches nothing else has no state to watch
_MAX_NAMED = 100  # more changed entries than any message could list


class RunState:
    """One run's snapshot, its turns, and the shared state as it was when the run began."""

    def __init__(self, taker: TurnTaker, identity: Mapping[str, object]) -> None:
        """Take the snapshot, and begin the turn in which the run sets up."""
        self.taker = taker
        self.models = [value for part, value in identity.items() if part.startswith(MODEL_PHRASE)]
        self._identity = identity
        self._grid: Any = identity.get(GRID_PHRASE, ())  # the parameters that each scenario sets
        self._take_snapshot(identity)
        taker.begin_turn()
        if taker.has_had_company:  # the snapshot may hold another run's settings
            self._take_snapshot(identity)
        values = [
            item.value
            for item in self.reach.variables
            if item.holder is not None and item.value is not ABSENT
        ]
        has_data = not all(isinstance(value, _CODE_TYPES) for value in (*values, *self.models))
        self._initial_summaries = {}
        if has_data or taker.model.has_stores:
            self._initial_summaries = holders.summaries(self._access.holders)

    @property
    def _access(self) -> StateAccess:
        return self.taker.model.access

    def _take_snapshot(self, identity: Mapping[str, object]) -> None:
        self.snapshot = snapshot = Snapshot()
        self.reach = snapshot.reachable_from([snapshot.root(value, part) for part, value in identity.items()])
        self.taker.describe(snapshot, self.reach, self.models)

    @property
    def models_with_settings(self) -> list[object]:
        """Return the models if they have settings, which a worker must then keep apart too."""
        return self.models if self.taker.settings else []

    def workspace_settings(
        self, options: RunOptions, has_program: bool, is_replay: bool = False
    ) -> WorkspaceSettings | None:
        """Return the settings for the calls' private folders, or None if the run needs no such folders."""
        python_files = None
        if options.has_private_folders:
            describer = ValueDescriber(self.snapshot, self.reach)
            describer.describe(list(self._identity.values()))  # for its strings, some of which name files
            python_files = private_calls.files_named_by_model(describer.strings, self.reach)
        elif not has_program:
            return None
        return WorkspaceSettings.for_new_run(options.placement.cpus, python_files, is_replay)

    def warnings(self, plan: ExecutionPlan, outcome: PlanOutcome) -> Iterator[str]:
        """Yield the warnings about the model's seeds and caches, and about changes by other threads."""
        if not seeding.USES_OF_A_SEED.isdisjoint(self.reach.names | self.reach.strings):
            n = max(analysis.n for _, analysis in outcome.conclusions[1:] or outcome.conclusions)
            has_listed_seeds = any(runner.sampler.seed_info()[1] is not None for runner in plan.runners[:1])
            yield from seeding.warnings(self._access, self.reach, self.models[0], int(n), has_listed_seeds)
        if self.taker.has_had_company:
            yield from self._outside_change_warnings()
        if not (self._grid and self.taker.model.has_stores):
            return
        for cache, name in self._access.stale_caches(_varying_names(self._grid)).items():
            yield (
                f"The model fills `{cache}` only once, from `{name}`, so the other scenarios get the first "
                f"one's value. Compute it in each call, or in a cached function that takes `{name}`."
            )

    def _outside_change_warnings(self) -> Iterator[str]:
        """Yield a warning if another run's thread has changed a value that this model only reads."""
        before = self._initial_summaries
        self.taker.begin_turn()  # so that no other run's settings are in place
        now = holders.summaries(self._access.holders, self._access.is_only_read)
        self.taker.end_turn()
        if labels := [label for label, summary in now.items() if before.get(label, summary) != summary]:
            yield (
                f"{_quoted(labels)} changed during the run, as when another thread sets up a run of its own, "
                "so this result may mix two models. Pass such values in params."
            )

    def with_causes_named(self, warnings: list[str]) -> list[str]:
        """Add to the reproducibility check's warnings what the model's code and state show of the cause."""
        warnings = self._with_changes_named(warnings)
        if not (warnings and starts_programs(self.reach)):
            return warnings
        return [
            f"{warning} {_PROGRAM_ADVICE}" if _BLAMES_STATE in warning else warning for warning in warnings
        ]

    def _with_changes_named(self, warnings: list[str]) -> list[str]:
        """Add the names of the state that has changed to each warning that suspects such state."""
        if not (self._initial_summaries and any(_BLAMES_STATE in warning for warning in warnings)):
            return warnings
        before, now = self._initial_summaries, holders.summaries(self._access.holders)
        changed = [label for label, summary in now.items() if before.get(label) != summary]
        parts_of_changed = tuple(label + mark for label in changed[:_MAX_NAMED] for mark in ".[")
        labels = [label for label in changed[:_MAX_NAMED] if not label.startswith(parts_of_changed)]
        if not labels:
            return warnings
        sentence = f" The run changed {_quoted(labels)}: set that anew at the start of each call."
        return [warning + sentence if _BLAMES_STATE in warning else warning for warning in warnings]


def _quoted(labels: list[str]) -> str:
    """Return the labels as a list for a message."""
    return checks.join_truncated([f"`{label}`" for label in labels])


def _varying_names(scenarios: Sequence[Params]) -> set[str]:
    """Return the parameters that do not have one and the same object for their value in every scenario."""
    names = set().union(*scenarios)
    return {name for name in names if len({id(scenario.get(name)) for scenario in scenarios}) > 1}


@contextmanager
def run_state(identity: Mapping[str, object]) -> Iterator[RunState]:
    """Open a run's view of the shared state, and leave the process as it was at the end."""
    with TurnTaker() as taker, taker.as_current():
        state = RunState(taker, identity)
        is_seeded = any(map(model_sharing.takes_seed, state.models))
        with global_state.numba_preserved() if is_seeded else nullcontext():
            yield state
