"""This module records a run: it gives the run its id, and turns its progress into rows.

With a store (the option ``out``), new rows and a checkpoint are written every few seconds, and the final
tables at the end. Without one, the rows stay in memory. Either way, the result is built from those rows, so
it equals what ``load`` would give. docs/checkpoints.md describes the order of the writes.
"""

import json
import secrets
import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from datetime import UTC, datetime
from typing import TYPE_CHECKING, Any

from distsim._types import JsonObject
from distsim.engine.analysis import Analysis
from distsim.engine.chains.user_state import UnstorableStateError
from distsim.engine.journal import CallJournal
from distsim.engine.runner import Conclusion
from distsim.engine.schema import PlainData
from distsim.errors import Failure, StoreError
from distsim.models.messages import MessageCounts, ModelMessage
from distsim.results import Tables, loading
from distsim.running import describing, roster
from distsim.running.metadata import RunMetadata, parameter_rows, versions
from distsim.running.options import RunOptions
from distsim.running.plan import ExecutionPlan, PlanMember, PlanOutcome
from distsim.running.roster import Roster
from distsim.snapshot.graph import Snapshot
from distsim.store import TABLES_VERSION, observed, rows
from distsim.store.rows import Row

# These, like the imports inside the methods, are needed only with a store, and some are slow to import.
if TYPE_CHECKING:
    from distsim.running.fingerprint import Fingerprint
    from distsim.running.resuming import ResumedRun
    from distsim.running.saved_calls import SavedCalls
    from distsim.store.writing import RunWriter

SEED_BITS = 48  # of a seed that distsim chooses, so that it is exact in any JSON reader
# These four are judgements. The first two trade the work that a crash loses against the time spent saving.
CHECKPOINT_SECONDS = 2.0  # the shortest time between two checkpoints
CHECKPOINT_SHARE = 0.1  # of the time, at most: slow storage must not take over the driver
_MAX_UNSAVED_VALUES = 2**21  # observed numbers (16 MB) that may wait in memory before they are saved early
_COUNT_VALUES_EVERY = 0.02  # seconds; counting them at every tick would slow the driver

_OVERFLOW_NOTE = (
    f"Without out, keep holds at most {observed.MAX_VALUES_IN_MEMORY:,} numbers, so observations() has only "
    "the first rows. The estimates use them all. Give out to keep every row."
)
_BACKLOG_NOTE = (
    "The run stopped early, because the rows that its store would not take had begun to fill the memory."
)


def _split_store_note(store: str) -> str:
    """Return the warning for a rescued run whose earlier rows are still in the store that failed."""
    return (
        f"{store} failed during this run, and has the first rows of its trace, failures and observations. "
        "To have them all, copy this folder's contents there, and resume the run there."
    )


def _utc_now() -> datetime:
    """Return the time in UTC without a time zone, as the store keeps it."""
    return datetime.now(UTC).replace(tzinfo=None)


class RunRecorder:
    """The record of one call: its id, its warnings, its rows, and its connection to the store.

    Creating it opens the store, and finds and checks the run to resume. After that, ``options`` are the
    caller's with the seed, and anything that a resumed run inherits, filled in.
    """

    def __init__(self, options: RunOptions, metadata: RunMetadata, snapshot: Snapshot) -> None:
        self.options = options
        self.metadata = metadata
        self.started = _utc_now()
        self.run_id = f"{self.started:%Y%m%d-%H%M%S}-{secrets.token_hex(3)}"
        self.executor = "in-process"  # the executor's name, for the run's row
        self.notes: list[str] = []  # warnings about this call alone
        self.lasting_notes: list[str] = []  # warnings about the work done, which a resume keeps
        self.model_messages = MessageCounts()  # the model's own warnings and log records
        self.journal = CallJournal()  # the slow calls that have finished, and are not yet counted
        self._saved_calls: SavedCalls | None = None  # None without a store
        self._stored_calls: JsonObject | None = None  # a checkpoint's list of those calls
        self.writer: RunWriter | None = None  # None without a store
        self.is_resumed = self._is_finishing = False
        self.must_stop = False  # set when rows that the store will not take begin to fill the memory
        self.is_interrupted: Callable[[], bool] = lambda: False  # if so, a failing store is retried less
        self._fingerprint: Fingerprint | None = None
        self._stored_state: PlainData = None  # the plan's, from a checkpoint, until it is restored
        self._roster: Roster | None = None  # of a stored sweep or selection
        self._has_grown = False  # whether a resume has changed the scenarios, or added estimates
        self._has_new_estimates = False  # whether it has added some to a run that has done work
        self._trace_rows: list[Row] = []  # those saved so far, if there is a store
        # Without a store, the interim analyses are kept by member, and become rows only if they are read.
        self._interim_analyses: dict[str, list[Analysis | Callable[[], Analysis]]] = {}
        self._observations = observed.ObservationBuffer()  # used only if there is no store
        self._clock_start = time.monotonic()  # a resume moves it back by the time already spent
        self._last_counted = self._clock_start
        self._next_checkpoint = self._clock_start + CHECKPOINT_SECONDS
        self._last_checkpoint_seconds = 0.0
        try:
            if options.out is not None:
                self._open_store(snapshot)
        except BaseException:
            self.close()
            raise
        if self.options.seed is None:
            self.options = replace(self.options, seed=secrets.randbits(SEED_BITS))

    def close(self) -> None:
        if self.options.continuation and self.writer:
            self.options.continuation.close(
                self.journal.has_new_work, self.is_resumed or self.writer.has_begun
            )
        if self._saved_calls:
            self._saved_calls.close()
        if self.writer:
            self.writer.close()

    # Opening and resuming

    def _open_store(self, snapshot: Snapshot) -> None:
        """Open the store for a new run, or take over the stored run that is to be resumed."""
        from distsim.running.fingerprint import Fingerprint
        from distsim.running.resuming import ResumeCheck
        from distsim.store import writing

        self._fingerprint = fingerprint = Fingerprint(
            self.metadata.identity, snapshot, self.metadata.outside_files()
        )
        folder = writing.open_folder(self.options.out)
        check = ResumeCheck(folder, self.options, self.metadata, fingerprint, snapshot, self.notes)
        stored_id = check.find_run()
        self.writer = writing.RunWriter(folder, stored_id or self.run_id)
        if stored_id:
            self._inherit(check.take_over(self.writer), self.writer, fingerprint)
        elif self.metadata.scenarios:
            self._roster = Roster.of_new_run(fingerprint.scenario_digests(self.metadata.scenarios))
        check.note_array_task(self.writer)
        if continuation := self.options.continuation:
            continuation.open(self.run_id, time.monotonic() - self._clock_start)

    def _inherit(self, resumed: "ResumedRun", writer: "RunWriter", fingerprint: "Fingerprint") -> None:
        """Take on the id, the options, the notes and the trace of the stored run."""
        from distsim.store import reading

        options, header, run = self.options, resumed.header, resumed.row
        self.run_id = writer.run_id
        self.is_resumed = True
        obsolete_note = _split_store_note(writer.folder.address)  # the rows are now back together
        self.lasting_notes += [note for note in header["notes"] if note != obsolete_note]
        self.lasting_notes += fingerprint.working_state_warnings(header)
        fingerprint.adopt(header, resumed.has_grown)
        for message, count in header["said"]:
            self.model_messages.add(ModelMessage(*message), count)
        inherited = options.inherit_from(header["options"])
        self.options = replace(inherited, seed=int(run["seed"]), name=options.name or run["name"])
        self.started = run["started"]
        self._stored_state, self._roster, self._has_grown = resumed.state, resumed.roster, resumed.has_grown
        self._has_new_estimates = resumed.has_new_estimates and bool(resumed.state)
        self._clock_start -= header["seconds"]
        self._stored_calls = header.get("calls")
        self._trace_rows += reading.read_rows(writer.folder, "trace", self.run_id, self.notes, writer.parts)

    def restore(self, plan: ExecutionPlan) -> None:
        """Give the plan the slots of its scenarios, and its state from the checkpoint if it is resumed."""
        if self._roster:
            plan.assign_slots(self._roster)
        if self._stored_state:
            plan.restore(self._stored_state)
        self._stored_state = None
        if self.writer and self._has_grown and self.metadata.addable_options():
            from distsim.running.rebuilding import add_estimates

            members = {self._id_of(member): member for member in plan.members}
            add_estimates(members, self.writer, self._trace_rows, self._has_new_estimates)

    def open_journal(self, plan: ExecutionPlan) -> None:
        """Have the plan's slow calls stored as they finish, and load those that a resumed run has stored."""
        self.journal.scope_of = plan.scope_of
        if self.writer:
            from distsim.running.saved_calls import SavedCalls

            self._saved_calls = SavedCalls(self.journal, self.writer, self.options.guard)
            if self.is_resumed:
                self._saved_calls.restore(self._stored_calls, self.notes)

    # Saving while the work goes on

    def tick(self, plan: ExecutionPlan) -> None:
        """Save any new slow calls. Save the new rows if a checkpoint is due, or many observations wait."""
        writer = self.writer
        is_due = time.monotonic() >= self._next_checkpoint and not (writer and writer.is_checkpoint_pending())
        if writer and self._saved_calls and self._saved_calls.has_unwritten:
            if writer.has_begun:
                self._saved_calls.write_soon()
            else:  # calls can be stored only under a run that the store lists
                is_due = True
        if not is_due and not self._has_many_observations(plan):
            return
        if self._fingerprint and plan.has_done_work():
            self._fingerprint.note_changes_by_model(final=False)
        self.save(plan, checkpoint=is_due)
        if writer and writer.is_backlog_full() and not writer.flush(self.is_interrupted):
            self.must_stop = True
            self.notes.append(_BACKLOG_NOTE)

    def _has_many_observations(self, plan: ExecutionPlan) -> bool:
        """Return whether the runners hold too many unsaved observations, counting only now and then."""
        if not self.options.keep or time.monotonic() < self._last_counted + _COUNT_VALUES_EVERY:
            return False
        chunks = (chunk for runner in plan.runners for chunk in runner.unstored.observations)
        value_count = sum(len(chunk["index"]) * len(chunk) for chunk in chunks)
        self._last_counted = time.monotonic()
        return value_count > _MAX_UNSAVED_VALUES

    def save(self, plan: ExecutionPlan, checkpoint: bool = True) -> None:
        """Take the runners' new trace, failures and observations, and write them or keep them in memory."""
        began = time.monotonic()
        trace: list[Row] = []
        failures: list[Row] = []
        observations = {}
        unstored = {runner: runner.take_unstored() for runner in plan.runners}
        for member in plan.members:
            if not member.runner:
                continue
            new = unstored[member.runner]
            member_id = self._id_of(member)
            if self.writer:
                trace += rows.trace_rows(member_id, new.trace, self.options.rule.confidence)
            elif new.trace:
                self._interim_analyses.setdefault(member_id, []).extend(new.trace)
            failures += _failure_rows(member_id, new.failures)
            observations[member_id] = new.observations
        self._trace_rows += trace
        if writer := self.writer:
            if not writer.has_begun:
                checkpoint |= self._has_grown  # so that nothing is stored under a slot that no roster lists
                writer.begin(self._run_rows(plan), self._checkpoint_header() if plan.runners else None)
            writer.append({"trace": trace, "failures": failures}, observations)
            if checkpoint and plan.runners:
                self._write_checkpoint(writer, plan)
            writer.start_writing()
        else:
            self._observations.add(observations)
        if checkpoint:
            self._schedule_checkpoint(time.monotonic() - began)

    def _schedule_checkpoint(self, seconds_taken: float) -> None:
        """Set the time of the next checkpoint, from the duration of the quicker of the last two.

        One slow checkpoint says little: the first pays for imports, and a disk may stall.
        """
        usual_seconds = min(seconds_taken, self._last_checkpoint_seconds)
        self._last_checkpoint_seconds = seconds_taken
        self._next_checkpoint = time.monotonic() + max(CHECKPOINT_SECONDS, usual_seconds / CHECKPOINT_SHARE)

    def _checkpoint_header(self) -> JsonObject:
        """Return all that a resume needs besides the plan's state."""
        assert self._fingerprint is not None
        header = self._fingerprint.header()
        if self._roster:
            header["roster"] = roster.SCHEMA.encode(self._roster)
        if addable := self.metadata.addable_options():
            header["addable"] = describing.describe_values(addable)
        return header | {
            "options": self.options.to_stored(),
            "seconds": time.monotonic() - self._clock_start,
            "notes": list(dict.fromkeys(self.lasting_notes)),
            "said": self.model_messages.serious_items(),
        }

    def _write_checkpoint(self, writer: "RunWriter", plan: ExecutionPlan) -> None:
        """Write a checkpoint, or warn once if the model's own state cannot be stored."""
        assert self._saved_calls is not None
        try:
            writer.checkpoint(self._checkpoint_header() | {"calls": self._saved_calls.index()}, plan.state())
            self._saved_calls.delete_counted(is_final=self._is_finishing)
        except (UnstorableStateError, RecursionError) as error:
            what = error if isinstance(error, UnstorableStateError) else "structure that refers to itself"
            note = (
                f"The model's state holds a {what}, which a checkpoint cannot store, so a resume would "
                "repeat work. Keep numbers, arrays, lists, dicts or your own simple classes in it."
            )
            if note not in self.notes:
                self.notes.append(note)

    # Finishing

    def finish(self, plan: ExecutionPlan, outcome: PlanOutcome) -> Any:
        """Save the rest, publish the final tables, and return the result of the plan's kind.

        If the store will not take them, raise a StoreError that carries the result.
        """
        self._is_finishing = True
        if self._fingerprint:
            self._fingerprint.note_changes_by_model(final=True)
        self.save(plan)
        provisional = {}  # observations past the checkpointed state, which a longer run would make again
        skipped: list[Row] = []
        fatal: list[Row] = []
        final_analyses = {}
        for member, conclusion in zip(plan.members, outcome.conclusions, strict=True):
            member_id = self._id_of(member)
            final_analyses[member_id] = conclusion.analysis.for_trace()
            if runner := member.runner:
                provisional[member_id] = runner.provisional_observations()
                skipped += _failure_rows(member_id, runner.failures.skipped)
                if runner.failures.fatal:
                    fatal += _failure_rows(member_id, [runner.failures.fatal])
        writer = self.writer
        if not writer:
            self._observations.add(provisional)
            if self._observations.overflowed:
                self.notes.append(_OVERFLOW_NOTE)
            tables = self._final_tables(plan, outcome) | {"failures": skipped + fatal}
            traces = {run_id: self._lazy_trace(run_id, final) for run_id, final in final_analyses.items()}
            source = observed.Source(chunks=self._observations.chunks)
            return loading.assemble(tables, self.run_id, source, traces)
        tables = self._final_tables(plan, outcome)
        last_trace = _final_trace_rows(self._trace_rows, final_analyses, self.options.rule.confidence)
        appended_tables = {"trace": self._trace_rows + last_trace, "failures": skipped + fatal}
        # These rows are written after the last checkpoint, so that a resume deletes them.
        writer.append({"trace": last_trace, "failures": fatal}, provisional)
        writer.publish(tables)
        if not writer.flush(self.is_interrupted):
            raise self._rescue(writer, plan, outcome, appended_tables)
        return loading.assemble(tables | appended_tables, self.run_id, observed.Source(writer.folder.address))

    def _lazy_trace(self, run_id: str, final: Analysis) -> rows.LazyRows:
        """Return a member's trace as rows that are computed only when they are first read."""
        confidence = self.options.rule.confidence
        interim_analyses = self._interim_analyses.get(run_id, ())

        def build() -> list[Row]:
            trace = rows.trace_rows(run_id, interim_analyses, confidence)
            return trace + _final_trace_rows(trace, {run_id: final}, confidence)

        return rows.LazyRows(build)

    def _rescue(
        self, writer: "RunWriter", plan: ExecutionPlan, outcome: PlanOutcome, appended_tables: Tables
    ) -> StoreError:
        """Save locally what the store would not take. Return an error that says where, with the result."""
        cause = writer.describe_outage()
        if writer.has_stored_parts:
            self.lasting_notes.append(_split_store_note(writer.folder.address))
        tables = self._final_tables(plan, outcome)
        local_folder = writer.save_locally(tables, list(dict.fromkeys(self.lasting_notes)))
        advice = "Nor could they be saved on this machine. Mend that, and run again with resume."
        if local_folder:
            advice = (
                f"All that it lacks is saved in {local_folder.label}, which `distsim show` and `load` open. "
                "When the store is mended, copy that folder's contents into it, and run again with resume."
            )
        error = StoreError(f"{cause}. {advice}")
        source = observed.Source((local_folder or writer.folder).address)
        error._result = loading.assemble({**tables, **appended_tables}, self.run_id, source)
        return error

    # Building rows

    def _id_of(self, member: PlanMember) -> str:
        return self.run_id + member.suffix

    def _final_tables(self, plan: ExecutionPlan, outcome: PlanOutcome) -> dict[str, list[Row]]:
        """Return the tables that are published whole at the end, rather than appended to on the way."""
        runs = self._run_rows(plan, outcome.conclusions)
        tables = {"runs": runs, "estimates": [], "curves": [], "parameters": []}
        for name, plan_rows in outcome.tables.items():
            tables[name] = [self._with_full_ids(row) for row in plan_rows]
        for run, (_, analysis) in zip(runs, outcome.conclusions, strict=True):
            tables["estimates"] += rows.estimate_rows(run["run_id"], analysis, self.options.rule.confidence)
            tables["curves"] += rows.curve_rows(run["run_id"], analysis)
            if self.writer:
                tables["parameters"] += parameter_rows(run)
        return tables

    def _with_full_ids(self, row: Row) -> Row:
        """Add the run's id to a row from the plan, which knows only the suffixes of its members' ids."""
        ids = {key: self.run_id + row[key] for key in ("scenario_id", "baseline_id") if key in row}
        return {"run_id": self.run_id, **rows.to_json_types(row), **ids}

    def _run_rows(self, plan: ExecutionPlan, conclusions: Sequence[Conclusion] | None = None) -> list[Row]:
        """Return the members' rows of the table ``runs``. Until the end, there are no ``conclusions``."""
        options, fingerprint = self.options, self._fingerprint
        shared = {
            "name": options.name or self.metadata.model,
            "seed": str(options.seed) if self.metadata.has_seed else None,
            "confidence": options.rule.confidence,
            "options": json.dumps(options.to_stored()),
            "started": self.started,
            "finished": _utc_now() if conclusions else None,
            "seconds": time.monotonic() - self._clock_start,
            "executor": self.executor,
            "fingerprint": fingerprint.digest if fingerprint and self.metadata.identity else None,
            "versions": json.dumps(versions()),
            "format_version": TABLES_VERSION,
        }
        ends: Sequence[tuple[str | None, Analysis]] = conclusions or [(None, Analysis())] * len(plan.members)
        pairs = zip(plan.members, ends, strict=True)
        return [shared | self._member_columns(member, *end) for member, end in pairs]

    def _member_columns(self, member: PlanMember, reason: str | None, analysis: Analysis) -> JsonObject:
        """Return the columns of the table ``runs`` that differ between members."""
        figures = analysis.figures
        if member.runner and self.options.keep:
            takes_seed, seeds = member.runner.sampler.seed_info()
            if takes_seed:
                figures = figures | {"seeds": observed.seeds_to_store(seeds, bool(self.metadata.programs))}
        warnings = list(analysis.warnings)
        if not member.suffix:  # the whole call
            warnings += [*dict.fromkeys(self.lasting_notes), *self.model_messages.as_warnings(), *self.notes]
        columns = member.metadata.columns()
        if member.seed is not None:
            columns["seed"] = str(member.seed)
        return columns | {
            "run_id": self._id_of(member),
            "parent_id": self.run_id if member.suffix else None,
            "scenario": member.scenario,
            "reason": reason,
            "n": int(analysis.n) if reason else None,
            "cost": float(analysis.cost) if reason else None,
            "targets": list(analysis.targets),
            "warnings": warnings,
            "details": json.dumps(rows.to_json_types(member.details | analysis.details)),
            "figures": json.dumps(rows.to_json_types(figures)) if figures else "{}",
        }


def _failure_rows(run_id: str, failures: list[Failure]) -> list[Row]:
    """Return rows of the table ``failures``."""
    return [{"run_id": run_id} | vars(failure) for failure in failures]


def _final_trace_rows(trace: list[Row], final_analyses: dict[str, Analysis], confidence: float) -> list[Row]:
    """Return the rows that end each run's trace, unless an interim analysis at that count has given them."""
    traced = {(row["run_id"], row["n"]) for row in trace}
    final_rows: list[Row] = []
    for run_id, analysis in final_analyses.items():
        if (run_id, analysis.n) not in traced:
            final_rows += rows.estimate_rows(run_id, analysis, confidence)
    return final_rows
