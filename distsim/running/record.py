"""A run's identity and its rows, and their way into the store."""

import json
import secrets
import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from datetime import UTC, datetime
from typing import TYPE_CHECKING, Any

from distsim.engine.analysis import Analysis
from distsim.engine.chains.user_state import Unsavable
from distsim.engine.runner import Conclusion
from distsim.engine.schema import Plain
from distsim.errors import Failure, InputError, StoreError
from distsim.models.messages import Message, Tally
from distsim.results import Tables, loading
from distsim.running import about
from distsim.running.about import About
from distsim.running.options import Options
from distsim.running.plan import Ending, Member, Plan
from distsim.snapshot.graph import Snapshot
from distsim.store import TABLES_VERSION, observed, rows
from distsim.store.rows import Row

if TYPE_CHECKING:
    from distsim.running.fingerprint import Fingerprint
    from distsim.store.writing import RunWriter

CHECKPOINT_SECONDS = 2.0
CHECKPOINT_SHARE = 0.1  # of the time, at most: slow storage must not take over the driver
_MOST_VALUES_HELD = 2**21  # of observations, between two writes
_COUNT_VALUES_EVERY = 0.02  # seconds
_OVERFLOW = (
    f"Without out, keep holds at most {observed.MOST_IN_MEMORY:,} numbers, so observations() has only the "
    "first rows. The estimates use them all. Give out to keep every row."
)
_SWAMPED = (
    "The run stopped early, because the rows that its store would not take had begun to fill the memory."
)


def _split_note(store: str) -> str:
    return (
        f"{store} failed during this run, and has the first rows of its trace, failures and observations. "
        "To have them all, copy this folder's contents there, and resume the run there."
    )


def _now() -> datetime:
    return datetime.now(UTC).replace(tzinfo=None)


class Record:
    """``options`` are the caller's, with the seed, and anything that a resumed run inherits, filled in."""

    def __init__(self, options: Options, what: About, snapshot: Snapshot) -> None:
        self.options, self.about = options, what
        self.started, self.executor = _now(), "in-process"
        self.run_id = f"{self.started:%Y%m%d-%H%M%S}-{secrets.token_hex(3)}"
        self.notes: list[str] = []
        self.lasting_notes: list[str] = []  # about the work done, so a resume keeps them
        self.said = Tally()  # the model's warnings and log records
        self.writer: RunWriter | None = None
        self.is_resumed = self.must_stop = False
        self.is_hurried: Callable[[], bool] = lambda: False  # whether a signal has asked for the end
        self._stored_state: Plain = None
        self._trace: list[Row] = []  # of a stored run
        self._looks: dict[str, list[Any]] = {}  # of any other, by member, as the runners gave them
        self._held = observed.Held()
        self._fingerprint: Fingerprint | None = None
        self._born = self._counted = time.monotonic()
        self._due = self._born + CHECKPOINT_SECONDS
        self._last_cost = 0.0  # of a checkpoint, in seconds
        try:
            if options.out is not None:
                self._open(snapshot)
        except BaseException:
            self.close()
            raise
        if self.options.seed is None:
            self.options = replace(self.options, seed=secrets.randbits(48))  # exact in any JSON reader

    def _open(self, snapshot: Snapshot) -> None:
        from distsim.running.fingerprint import Fingerprint
        from distsim.store import writing

        self._fingerprint = fingerprint = Fingerprint(self.about.identity, snapshot)
        folder = writing.open_folder(self.options.out)
        stored = self._find(folder, fingerprint) if self.options.resume else None
        self.writer = writing.RunWriter(folder, stored or self.run_id)
        if stored:
            self._resume(self.writer, fingerprint)

    def _find(self, folder: Any, fingerprint: "Fingerprint") -> str | None:
        from distsim import formats
        from distsim.store import listing, reading

        options = self.options
        if isinstance(options.resume, str):
            return reading.locate(folder, options.resume, self.notes)
        listed = listing.list_runs(folder)
        self.notes += listed.passed_over()
        alike = [
            row
            for row in listed.runs
            if row["kind"] == self.about.kind
            and (row["model"] == self.about.model or row["name"] == options.name)
        ]
        if not alike:
            self.notes.append(
                f"{folder.label} has no run of {self.about.model} to resume, so this is a new one."
            )
            return None

        if len(alike) == 1:
            return str(alike[0]["run_id"])
        digests = {fingerprint.digest, *formats.former_digests(self.about.identity)}

        def likeness(row: dict[str, Any]) -> tuple[bool, ...]:
            same_seed = options.seed is None or row["seed"] == str(options.seed)
            return row["fingerprint"] in digests, same_seed, options.name in (None, row["name"])

        return str(max(reversed(alike), key=likeness)["run_id"])

    def _resume(self, writer: "RunWriter", fingerprint: "Fingerprint") -> None:
        from distsim import formats
        from distsim.store import reading

        self.run_id, self.is_resumed, options = writer.run_id, True, self.options
        found = writer.take_over(self.notes)
        row = next(
            r for r in reading.rows(writer.folder, "runs", self.run_id, []) if r["run_id"] == self.run_id
        )
        if found is None:
            raise InputError(
                f"The run {self.run_id} has no checkpoint in state/, so it cannot be resumed. Start a new "
                "run."
            )
        header, tree, changes = formats.upgraded(*found, self.about.identity, fingerprint.header())
        changes += fingerprint.changes(header)
        if options.seed is not None and str(options.seed) != row["seed"]:
            changes.append(f"the seed was {row['seed']}, and is now {options.seed}")
        if changes:
            raise InputError(
                f"The run {self.run_id} cannot be resumed: {'; '.join(changes)}. Undo that, or leave resume "
                f"out to start a new run.{''.join(f' {note}' for note in self.notes)}"
            )
        self.lasting_notes += [note for note in header["notes"] if note != _split_note(writer.folder.address)]
        self.lasting_notes += fingerprint.doubts(header)
        fingerprint.go_on_from(header)
        for message, count in header["said"]:
            self.said.add(Message(*message), count)
        self.notes += _changed_libraries(json.loads(row["versions"]))
        self.options = replace(
            options.inheriting(header["options"]), seed=int(row["seed"]), name=options.name or row["name"]
        )
        self.started, self._stored_state = row["started"], tree
        self._born -= header["seconds"]
        self._trace = list(reading.rows(writer.folder, "trace", self.run_id, self.notes, writer.parts))

    def restore(self, plan: Plan) -> None:
        if self._stored_state:
            plan.restore(self._stored_state)
        self._stored_state = None

    def _runs(self, plan: Plan, outcomes: Sequence[Conclusion] | None = None) -> list[Row]:
        """The members' rows, which have no reason while the work goes on."""
        options, fingerprint = self.options, self._fingerprint
        shared = {
            "name": options.name or self.about.model,
            "seed": str(options.seed) if self.about.has_seed else None,
            "confidence": options.rule.confidence,
            "options": json.dumps(options.stored()),
            "started": self.started,
            "finished": _now() if outcomes else None,
            "seconds": time.monotonic() - self._born,
            "executor": self.executor,
            "fingerprint": fingerprint.digest if fingerprint and self.about.identity else None,
            "versions": json.dumps(about.versions()),
            "format_version": TABLES_VERSION,
        }
        ends: Sequence[tuple[str | None, Analysis]] = outcomes or [(None, Analysis())] * len(plan.members)
        return [shared | self._run(member, *end) for member, end in zip(plan.members, ends, strict=True)]

    def _run(self, member: Member, reason: str | None, analysis: Analysis) -> dict[str, Any]:
        is_seeded, seeds = (
            member.runner.kernel.seeds() if member.runner and self.options.keep else (False, None)
        )
        figures = analysis.figures | ({"seeds": observed.seeds_to_store(seeds)} if is_seeded else {})
        own_seed = {} if member.seed is None else {"seed": str(member.seed)}
        return (
            member.about.columns()
            | own_seed
            | {
                "run_id": self.run_id + member.suffix,
                "parent_id": self.run_id if member.suffix else None,
                "scenario": member.scenario,
                "reason": reason,
                "n": int(analysis.n) if reason else None,
                "cost": float(analysis.cost) if reason else None,
                "targets": list(analysis.targets),
                "warnings": [*analysis.warnings, *([] if member.suffix else self._own_warnings())],
                "details": json.dumps(rows.plain(member.details | analysis.details)),
                "figures": json.dumps(rows.plain(figures)) if figures else "{}",
            }
        )

    def _own_warnings(self) -> list[str]:
        return [*dict.fromkeys(self.lasting_notes), *self.said.as_warnings(), *self.notes]

    def _estimates(self, member: Member, analysis: Analysis) -> list[Row]:
        return rows.estimates(self.run_id + member.suffix, analysis, self.options.rule.confidence)

    def _failures(self, member: Member, failures: list[Failure]) -> list[Row]:
        return [{"run_id": self.run_id + member.suffix} | vars(failure) for failure in failures]

    def tick(self, plan: Plan) -> None:
        is_due = time.monotonic() >= self._due and not (self.writer and self.writer.is_behind())
        if is_due or self._holds_much(plan):
            if self._fingerprint and plan.has_worked():
                self._fingerprint.after_work(final=False)
            self.save(plan, checkpoint=is_due)
            if self.writer and self.writer.is_swamped() and not self.writer.deliver(self.is_hurried):
                self.must_stop = True
                self.notes.append(_SWAMPED)

    def _holds_much(self, plan: Plan) -> bool:
        if not self.options.keep or time.monotonic() < self._counted + _COUNT_VALUES_EVERY:
            return False
        kept = (chunk for runner in plan.runners for chunk in runner.unstored.observations)
        held, self._counted = sum(len(chunk["index"]) * len(chunk) for chunk in kept), time.monotonic()
        return held > _MOST_VALUES_HELD

    def save(self, plan: Plan, checkpoint: bool = True) -> None:
        began = time.monotonic()
        trace: list[Row] = []
        failures: list[Row] = []
        observations = {}
        unstored = {runner: runner.take_unstored() for runner in plan.runners}
        for member in plan.members:
            if member.runner:
                new = unstored[member.runner]
                if self.writer:
                    trace += rows.trace(self.run_id + member.suffix, new.trace, self.options.rule.confidence)
                elif new.trace:
                    self._looks.setdefault(member.suffix, []).extend(new.trace)
                failures += self._failures(member, new.failures)
                observations[self.run_id + member.suffix] = new.observations
        self._trace += trace
        if writer := self.writer:
            if not writer.begun:
                writer.begin(self._runs(plan), self._header() if plan.runners else None)
            writer.append({"trace": trace, "failures": failures}, observations)
            if checkpoint and plan.runners:
                self._write_checkpoint(writer, plan)
            writer.send()
        else:
            self._held.add(observations)
        if checkpoint:
            self._schedule(time.monotonic() - began)

    def _schedule(self, cost: float) -> None:
        """One dear checkpoint says little: the first pays for imports, and a disk may stall."""
        usual, self._last_cost = min(cost, self._last_cost), cost
        self._due = time.monotonic() + max(CHECKPOINT_SECONDS, usual / CHECKPOINT_SHARE)

    def _header(self) -> dict[str, Any]:
        assert self._fingerprint is not None
        return self._fingerprint.header() | {
            "options": self.options.stored(),
            "seconds": time.monotonic() - self._born,
            "notes": list(dict.fromkeys(self.lasting_notes)),
            "said": self.said.serious(),
        }

    def _write_checkpoint(self, writer: "RunWriter", plan: Plan) -> None:
        try:
            writer.checkpoint(self._header(), plan.state())
        except (Unsavable, RecursionError) as error:
            what = error if isinstance(error, Unsavable) else "structure that refers to itself"
            note = (
                f"The model's state holds a {what}, which a checkpoint cannot store, so a resume would "
                "repeat work. Keep numbers, arrays, lists, dicts or your own simple classes in it."
            )
            self.notes += [note] * (note not in self.notes)

    def finish(self, plan: Plan, ending: Ending) -> Any:
        if self._fingerprint:
            self._fingerprint.after_work(final=True)
        self.save(plan)
        tails = {
            self.run_id + m.suffix: m.runner.provisional_observations() for m in plan.members if m.runner
        }
        if not self.writer:
            self._held.add(tails)
            self.notes += [_OVERFLOW] * self._held.overflowed
        tables = self._final_tables(plan, ending)
        held, fatal = list[Row](), list[Row]()
        for member in plan.members:
            if failures := member.runner and member.runner.failures:
                held += self._failures(member, failures.held)
                fatal += self._failures(member, [failures.fatal] if failures.fatal else [])
        ends = [(m.suffix, analysis) for m, (_, analysis) in zip(plan.members, ending.outcomes, strict=True)]
        if not (writer := self.writer):
            traces = {self.run_id + suffix: self._trace_later(suffix, analysis) for suffix, analysis in ends}
            kept = observed.Source(chunks=self._held.chunks)
            return loading.assemble(tables | {"failures": held + fatal}, self.run_id, kept, traces)
        readings = {self.run_id + suffix: analysis.for_trace() for suffix, analysis in ends}
        last = _last_rows(self._trace, readings, self.options.rule.confidence)
        parts = {"trace": self._trace + last, "failures": held + fatal}
        # After the last checkpoint, so that a resume takes these back.
        writer.append({"trace": last, "failures": fatal}, tails)
        writer.publish(tables)
        if not writer.deliver(self.is_hurried):
            raise self._rescued(writer, plan, ending, parts)
        return loading.assemble(tables | parts, self.run_id, observed.Source(writer.folder.address))

    def _trace_later(self, suffix: str, final: Analysis) -> rows.Later:
        run_id, confidence = self.run_id + suffix, self.options.rule.confidence
        looks, final = self._looks.get(suffix, ()), final.for_trace()

        def whole() -> list[Row]:
            trace = rows.trace(run_id, looks, confidence)
            return trace + _last_rows(trace, {run_id: final}, confidence)

        return rows.Later(whole)

    def _rescued(self, writer: "RunWriter", plan: Plan, ending: Ending, parts: Tables) -> StoreError:
        """Save on this machine what the store would not take. The error says where, and has the result."""
        trouble = writer.trouble()
        if writer.has_stored_parts:
            self.lasting_notes.append(_split_note(writer.folder.address))
        tables = self._final_tables(plan, ending)
        spare = writer.rescue(tables, list(dict.fromkeys(self.lasting_notes)))
        saved = (
            f"All that it lacks is saved in {spare.label}, which `distsim show` and `load` open. When the "
            "store is mended, copy that folder's contents into it, and run again with resume."
            if spare
            else "Nor could they be saved on this machine. Mend that, and run again with resume."
        )
        error = StoreError(f"{trouble}. {saved}")
        source = observed.Source((spare or writer.folder).address)
        error._result = loading.assemble({**tables, **parts}, self.run_id, source)
        return error

    def _final_tables(self, plan: Plan, ending: Ending) -> dict[str, list[Row]]:
        """Those that are published whole."""
        tables = {"runs": self._runs(plan, ending.outcomes), "estimates": [], "curves": [], "parameters": []}
        for name, own in ending.tables.items():
            tables[name] = [self._with_ids(row) for row in own]
        for member, run, (_, analysis) in zip(plan.members, tables["runs"], ending.outcomes, strict=True):
            tables["estimates"] += self._estimates(member, analysis)
            tables["curves"] += rows.of_curves(run["run_id"], analysis)
            tables["parameters"] += about.parameter_rows(run) if self.writer else []
        return tables

    def _with_ids(self, row: Row) -> Row:
        """A plan knows only the suffixes of its members' ids."""
        ids = {key: self.run_id + row[key] for key in ("scenario_id", "baseline_id") if key in row}
        return {"run_id": self.run_id, **rows.plain(row), **ids}

    def close(self) -> None:
        if self.writer:
            self.writer.close()


def _last_rows(trace: list[Row], finals: dict[str, Analysis], confidence: float) -> list[Row]:
    """Of each run's trace, unless a look has given them."""
    traced = {(row["run_id"], row["n"]) for row in trace}
    new = ((run_id, analysis) for run_id, analysis in finals.items() if (run_id, analysis.n) not in traced)
    return [row for run_id, analysis in new for row in rows.estimates(run_id, analysis, confidence)]


def _changed_libraries(before: dict[str, str]) -> list[str]:
    now = about.versions()
    names = [name for name in ("numpy", "scipy", "numba") if name in now and name in before]
    moved = ", ".join(f"{name} {before[name]}" for name in names if before[name] != now[name])
    return [f"The run began under {moved}, so its last bits may differ from a fresh run's."] if moved else []
