"""This module finds the stored run that a call means to resume, and checks that the call may resume it.

The model must be as it was, but the study may grow: a sweep or a selection may have other scenarios, and a
run that kept its rows may have more derived values or quantiles. The check takes those additions out of the
call again, and compares the fingerprint of what is left with the stored one.
"""

import json
from collections.abc import Iterator
from contextlib import suppress
from functools import cached_property
from typing import NamedTuple

from distsim import formats
from distsim._types import JsonObject
from distsim.engine.executors import allocation
from distsim.engine.schema import PlainData
from distsim.errors import InputError
from distsim.inputs import checks
from distsim.running import describing, roster
from distsim.running.fingerprint import Fingerprint
from distsim.running.metadata import GRID_PHRASE, RunMetadata, option_phrase, versions
from distsim.running.options import RunOptions
from distsim.running.roster import Roster
from distsim.snapshot.graph import Snapshot
from distsim.store import array_tasks, listing, reading
from distsim.store.checkpoints import Checkpoint
from distsim.store.files import StoreFolder
from distsim.store.rows import Row
from distsim.store.writing import RunWriter

# If no stored run has the call's fingerprint, the checkpoints of this many are read to find one that it can
# grow from. It is a judgement, which trades the time to start against the need to name an old run by its id.
_MAX_RUNS_EXAMINED = 20


class ResumedRun(NamedTuple):
    """A stored run, as it compares with the call that would resume it."""

    row: Row  # its row of the table `runs`
    header: JsonObject  # of its checkpoint, in the present format
    state: PlainData  # of its plan; None if no work has been done
    changes: list[str]  # each of these forbids the resume
    roster: Roster | None = None  # with the call's scenarios, if it has any
    known_scenarios: int = 0  # how many of the call's scenarios the stored run has had
    has_other_scenarios: bool = False
    has_new_estimates: bool = False

    @property
    def has_grown(self) -> bool:
        return self.has_other_scenarios or self.has_new_estimates


class ResumeCheck:
    """The comparison of one call with the runs in its store. Warnings are appended to ``notes``."""

    def __init__(
        self,
        folder: StoreFolder,
        options: RunOptions,
        metadata: RunMetadata,
        fingerprint: Fingerprint,
        snapshot: Snapshot,
        notes: list[str],
    ) -> None:
        self._folder = folder
        self._options = options
        self._fingerprint = fingerprint
        self._metadata = metadata
        self._snapshot = snapshot
        self._notes = notes
        self._array_task = allocation.variable("ARRAY_TASK_ID")

    def find_run(self) -> str | None:
        """Return the id of the run that the call continues, or None if it starts a new one.

        Among several, the same fingerprint counts most, then the same seed, then the same name, then having
        most of the call's scenarios and nothing that forbids a resume, and then being the latest.
        """
        options, metadata = self._options, self._metadata
        opened = options.continuation and options.continuation.opened
        # An earlier attempt may have been killed before it had stored anything.
        if opened and reading.read_rows(self._folder, "runs", opened.run_id, self._notes):
            return opened.run_id
        if not options.resume:
            return None
        if isinstance(options.resume, str):
            return reading.find_stored_id(self._folder, options.resume, self._notes)
        candidates = self._candidates()
        if not candidates:
            return None
        if len(candidates) == 1:
            return str(candidates[0]["run_id"])
        best = max(map(self._similarity, candidates))
        likeliest = {str(row["run_id"]): row["name"] for row in candidates if self._similarity(row) == best}
        run_id, *others = likeliest
        if others and not best[0] and (metadata.scenarios or metadata.addable_options()):
            run_id = max(list(likeliest)[:_MAX_RUNS_EXAMINED], key=self._fitness)
        if len(set(likeliest.values())) > 1:
            self._notes.append(
                f"Runs of several names could have been resumed, and this is {likeliest[run_id]!r}. Give "
                "name to choose one."
            )
        return run_id

    def _candidates(self) -> list[Row]:
        """Return the runs of the call's name, or of its model if it has none. The latest comes first."""
        options, metadata = self._options, self._metadata
        stored = listing.list_runs(self._folder)
        self._notes += stored.damage_warnings()
        of_kind = [row for row in reversed(stored.runs) if row["kind"] == metadata.kind]
        column, value = ("name", options.name) if options.name else ("model", metadata.model)
        candidates: list[Row] = [row for row in of_kind if row[column] == value]
        wanted = f"named {options.name!r}" if options.name else f"of {metadata.model}"
        if self._array_task is not None and candidates:
            candidates = self._of_this_task(candidates)
            wanted += f" by task {self._array_task} of an array"
        if not candidates:
            self._notes.append(f"{self._folder.label} has no run {wanted} to resume, so this is a new one.")
        return candidates

    def _of_this_task(self, candidates: list[Row]) -> list[Row]:
        """Return the runs that a task of a job array may resume, since the others may have the same name.

        It prefers its own. Any other must have the name that it gives, or be from outside any array and have
        the seed that it gives.
        """
        options, tasks = self._options, array_tasks.tasks_by_run(self._folder)
        if its_own := [row for row in candidates if self._array_task in tasks.get(row["run_id"], ())]:
            return its_own
        if "name" not in options.explicit_keys:
            return [
                row for row in candidates if row["run_id"] not in tasks and row["seed"] == str(options.seed)
            ]
        if any(row["run_id"] in tasks for row in candidates):
            self._notes.append(
                f"Another task of a job array has made the run named {options.name!r}, and this task has "
                "resumed it. If the tasks should make separate runs, give each a name of its own."
            )
        return candidates

    def note_array_task(self, writer: RunWriter) -> None:
        """Mark the writer's run as that of this task, if this is a task of a job array."""
        if self._array_task is not None:
            self._folder.write(array_tasks.file_name(writer.run_id, self._array_task), b"", "state")

    @cached_property
    def _digests(self) -> set[str]:
        """Return the call's fingerprint, and those that earlier releases would have given it."""
        return {self._fingerprint.digest, *formats.former_digests(self._metadata.identity)}

    def _similarity(self, row: Row) -> tuple[bool, bool, bool]:
        """Return whether a stored run has the call's fingerprint, its seed and its name."""
        seed, name = self._options.seed, self._options.name or self._metadata.model
        return (
            row["fingerprint"] in self._digests,
            seed is None or row["seed"] == str(seed),
            row["name"] == name,
        )

    def _fitness(self, run_id: str) -> tuple[bool, int]:
        """Return whether the call may resume this run, and how many of its scenarios the run has had."""
        with suppress(InputError):  # a damaged run is passed over
            if checkpoint := reading.read_last_checkpoint(self._folder, run_id):
                resumed = self._compare(run_id, checkpoint)
                return not resumed.changes, resumed.known_scenarios
        return False, 0

    def take_over(self, writer: RunWriter) -> ResumedRun:
        """Read the checkpoint of the writer's run, and raise InputError if the call may not resume it."""
        checkpoint = writer.take_over(self._notes)
        if checkpoint is None:
            raise InputError(
                f"The run {writer.run_id} has no checkpoint in state/, so it cannot be resumed. Start a new "
                "run."
            )
        resumed = self._compare(writer.run_id, checkpoint)
        if resumed.changes:
            notes = "".join(f" {note}" for note in self._notes)
            raise InputError(
                f"The run {writer.run_id} cannot be resumed: {'; '.join(resumed.changes)}. Undo that, or "
                f"leave resume out to start a new run.{notes}"
            )
        self._notes += _library_warnings(json.loads(resumed.row["versions"]))
        return resumed

    def _compare(self, run_id: str, checkpoint: Checkpoint) -> ResumedRun:
        """Compare the call with the run that has this checkpoint."""
        member_rows = reading.read_rows(self._folder, "runs", run_id, [])
        row = next(row for row in member_rows if row["run_id"] == run_id)
        header = checkpoint.header
        stored_options = header.get("addable") or json.loads(row["experiment"])
        stored_options = {
            name: value for name, value in stored_options.items() if option_phrase(name) in header["identity"]
        }
        former, additions = self._metadata.without_additions(stored_options)
        resumed = self._compare_identities(row, checkpoint, former)
        changes = resumed.changes
        if additions and not header["options"].get("keep"):
            changes.append(
                f"{' and '.join(additions)} gained entries, which are computed from the run's rows, but the "
                "run was made without keep=True"
            )
        seed = self._options.seed
        if seed is not None and str(seed) != row["seed"]:
            changes.append(f"the seed was {row['seed']}, and is now {seed}")
        return resumed._replace(has_new_estimates=bool(additions))

    def _compare_identities(self, row: Row, checkpoint: Checkpoint, former: RunMetadata) -> ResumedRun:
        """Compare the stored run with ``former``, which is the call without any added estimates."""
        fingerprint, resumed = self._check(row, checkpoint, former)
        if former.scenarios is None or row["kind"] != former.kind:
            return resumed
        if "roster" in resumed.header:
            stored = roster.SCHEMA.decode(resumed.header["roster"])
            if not resumed.changes:
                return resumed._replace(roster=stored, known_scenarios=len(stored.slots))
            changes = fingerprint.changes(resumed.header, apart_from_scenarios=True)
            return self._with_scenarios(resumed._replace(changes=changes), stored)
        if not resumed.changes:
            stored = Roster.of_new_run(fingerprint.scenario_digests(former.scenarios))
            return resumed._replace(roster=stored, known_scenarios=len(stored.slots))
        for guess in self._guess_former_calls(row, former):
            fingerprint, as_guessed = self._check(row, checkpoint, guess)
            if guess.scenarios and not as_guessed.changes:
                stored = Roster.of_new_run(fingerprint.scenario_digests(guess.scenarios))
                return self._with_scenarios(as_guessed, stored)
        if resumed.changes[0].startswith(GRID_PHRASE) and len(resumed.changes) == 1:
            resumed.changes[0] += (
                ", and the release that stored the run did not record each scenario (resume it once with its "
                "own scenarios, after which they may change)"
            )
        return resumed

    def _check(self, row: Row, checkpoint: Checkpoint, call: RunMetadata) -> tuple[Fingerprint, ResumedRun]:
        """Return the fingerprint of a call, and the stored run with every change that the call would make."""
        fingerprint = self._fingerprint
        if call is not self._metadata:
            fingerprint = Fingerprint(call.identity, self._snapshot, call.outside_files())
        header, state, changes = formats.upgrade_checkpoint(*checkpoint, call.identity, fingerprint.header())
        return fingerprint, ResumedRun(row, header, state, changes + fingerprint.changes(header))

    def _guess_former_calls(self, row: Row, call: RunMetadata) -> Iterator[RunMetadata]:
        """Yield the call with each list of scenarios that a run from before the roster may have had."""
        assert call.scenarios is not None
        present = call.scenarios.overrides
        described = [describing.describe_values(overrides) for overrides in present]
        ranking = reading.read_rows(self._folder, "selections", row["run_id"], [])
        for guess in formats.guess_scenarios(json.loads(row["details"]), ranking, present, described):
            if guess:
                yield call.with_scenarios(guess)

    def _with_scenarios(self, resumed: ResumedRun, stored: Roster) -> ResumedRun:
        """Match the call's scenarios with those of the ``stored`` roster."""
        scenarios, changes = self._metadata.scenarios, resumed.changes
        if changes or scenarios is None:
            return resumed
        present = stored.with_scenarios(self._fingerprint.scenario_digests(scenarios))
        known_count = present.count_known_to(stored)
        if edited := present.edited_since(stored):
            labels = checks.quoted_list([scenarios.labels[k] for k in edited])
            changes.append(
                f"the grid changed, in the code, data or fixed parameters of {labels} (under another name, "
                "that would be run as a new scenario)"
            )
        elif not known_count:
            changes.append("the grid changed, and has none of the stored scenarios")
        return resumed._replace(roster=present, known_scenarios=known_count, has_other_scenarios=True)


def _library_warnings(stored_versions: dict[str, str]) -> list[str]:
    """Warn if a numerical library has changed its version since the run began."""
    current = versions()
    names = [name for name in ("numpy", "scipy", "numba") if name in current and name in stored_versions]
    changed = [f"{name} {stored_versions[name]}" for name in names if stored_versions[name] != current[name]]
    if not changed:
        return []
    return [f"The run began under {', '.join(changed)}, so its last bits may differ from a fresh run's."]
