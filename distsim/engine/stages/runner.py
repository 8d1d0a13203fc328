"""The runner of stages. It counts an unbroken prefix of each stage's rows, and then asks for the next."""

from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from math import inf
from typing import Any, Generic

import numpy as np

from distsim.engine.analysis import Analysis
from distsim.engine.policies import PlanDependsOn
from distsim.engine.rule import BUDGET_ROUNDING, Rule
from distsim.engine.runner import Context, Progress, Runner
from distsim.engine.schema import Plain
from distsim.engine.stages import checkpoint
from distsim.engine.stages.cursor import Cursor
from distsim.engine.stages.estimator import Estimator
from distsim.engine.stages.evidence import Evidence, Result
from distsim.engine.stages.ledger import Ledger
from distsim.engine.stages.sampler import Part, Sampler, Setting, Span
from distsim.engine.stages.summary import Node
from distsim.engine.tasks import Task
from distsim.errors import Failure, InputError, tell
from distsim.models.outputs import Names, Rows, conform
from distsim.stats import Columns, bands

_PAIRING_BATCHES = 16_384  # up to this many rows, a sweep pairs its scenarios row by row
_PAIRING_VALUES = 2**21  # or fewer rows, so that a scenario's batches stay near 32 MB
_MOST_ESTIMATES = 5_000_000  # of a sweep; each takes about 2 kB on its way into the result
_MOST_POSTPONED = 1024  # values, which a result then holds for each look
_CRASH_PIECES = 8  # that a task which kills its worker is cut into, to find the row in a few steps


@dataclass(frozen=True)
class Staged(Generic[Setting, Result]):
    """What an experiment of independent rows hands to the engine."""

    sampler: Sampler[Setting]
    estimator: Estimator[Setting, Result]

    def runner(self, context: Context) -> "StageRunner[Setting, Result]":
        return StageRunner(self.sampler, self.estimator, context)


def _for_trace(
    estimator: Estimator[Setting, Result], ledger: Ledger[Setting, Result], rule: Rule
) -> Analysis:
    return estimator.estimate(ledger.evidence(batched=estimator.analysis_needs.batch_means), rule).for_trace()


class StageRunner(Runner[Span[Setting], list[Part]], Generic[Setting, Result]):
    estimator: Estimator[Setting, Result]
    _cursor: Cursor[Setting, Result]  # from the start of the first stage

    def __init__(
        self, sampler: Sampler[Setting], estimator: Estimator[Setting, Result], context: Context
    ) -> None:
        super().__init__(sampler, estimator, context)
        self._sampler = sampler
        self._ledger: Ledger[Setting, Result] = Ledger()
        estimator.check(self._ledger.evidence(), context.rule)

    def analyze(self, final: bool = False, paired: bool = False) -> Analysis:
        if final and self.context.traced:
            self._ledger.take_histograms()
        batched = final or paired or self.estimator.analysis_needs.batch_means
        evidence = self._ledger.evidence(paired, self.reason if final else None, batched)
        analysis = self.estimator.estimate(evidence, self.rule)
        if analysis.input_error and not self.context.paired:
            raise InputError(analysis.input_error)
        analysis.pairing.skipped = self.failures.count
        if self.estimator.work_unit.is_call_within_row:
            analysis.n = int(analysis.cost) - analysis.pairing.skipped
        if axes := self._ledger.previews.axes:
            analysis.figures["axes"] = axes
        return analysis

    def evidence(self) -> Evidence[Setting, Result]:
        """For a plan that decides by it. The stage in progress has no batches."""
        return self._ledger.evidence(batched=False)

    def progress(self) -> Progress:
        spent = self._ledger.finished.cost
        return self._cursor.progress(self._growth) if self._ledger.stage else Progress(spent, spent)

    def state(self) -> Plain:
        state = checkpoint.State(tuple(sorted(self.notes)), self.failures, self._ledger)
        return checkpoint.schema(self.estimator.schemas()).encode(state)

    def restore(self, stored: Plain) -> None:
        notes, self.failures, self._ledger = checkpoint.schema(self.estimator.schemas()).decode(stored)
        self.notes = set(notes)
        if self._ledger.stage:
            self._set_cursor()

    # From one stage to the next

    def _begin(self) -> None:
        self.estimator.check(self._ledger.evidence(), self.rule)
        if self.estimator.work_unit.is_call_within_row:
            self._refuse_less(int(self._ledger.cost()))
        if self._ledger.stage is None:
            self._next_stage(is_new=False)
        else:
            self._refuse_smaller_budget()
            self._set_cursor()
        if not self.reason:
            self._stop_if_met()

    def _refuse_smaller_budget(self) -> None:
        stage, most = self._ledger.current, self.estimator.max_cost(self.rule)
        if not stage.rows or stage.cost.output:
            return
        if self._ledger.finished.cost + stage.rows * stage.cost.per_row > most * BUDGET_ROUNDING:
            limit = "budget" if most == self.rule.budget else "n"
            raise InputError(
                f"The stored run is part way through a stage that costs more than this {limit}. Raise it."
            )

    def _stop_if_met(self) -> None:
        """A run that goes on from a checkpoint may already have what the new rule asks for."""
        ledger, rule, position = self._ledger, self.rule, self._ledger.prefix.position
        if not ledger.current.tuning:
            self._refuse_less(ledger.rows)
        if rule.sequential and position and self._cursor.look_after(position - 1) == position:
            self._look(is_new=False)
        if self.reason:
            return
        if position >= self._cursor.end.position:
            self._reach_end()
        elif rule.budget and ledger.cost() > rule.budget * BUDGET_ROUNDING:
            self.reason = "budget"

    def _reach_end(self) -> None:
        self.reason = self._cursor.end.reason
        if self.reason:
            return
        assert self.estimator.schemas(), (
            "An estimator whose stages end needs schemas(), or a resume loses them."
        )
        evidence = self._ledger.evidence()
        successes = evidence.successes - evidence.finished.successes
        if self._ledger.current.tuning and successes < 2:
            raise self._error(self.failures.held[0], "The pilot's calls all failed, the first")
        self._ledger.close_stage(self.estimator.results_after(evidence, self.rule), successes)
        self.epoch += 1
        self._next_stage(is_new=True)

    def _next_stage(self, is_new: bool) -> None:
        """``is_new`` if the last stage has only just finished, so that the trace lacks it."""
        ledger = self._ledger
        if ledger.finished.rows:
            self._look(is_new)
        if not self.reason and ledger.finished.rows >= (self.rule.n or inf):
            self.reason = "n"
        if self.reason:
            return
        ledger.stage = self.estimator.next_stage(ledger.evidence(self.context.paired), self.rule)
        if ledger.stage is None:
            self.reason = "budget" if self.estimator.max_cost(self.rule) == self.rule.budget else "n"
            return
        self.notes.update(ledger.stage.notes)
        self._set_cursor()
        if ledger.names and ledger.prefix.tally is None:
            self._open_prefix(ledger.names)

    def _set_cursor(self) -> None:
        self._cursor = Cursor(self._ledger, self._sampler, self.estimator, self.context)

    def _open_prefix(self, names: Names) -> None:
        layout = self.estimator.layout(self._ledger.current.setting, names, self.rule)
        if (estimates := len(names) * self.context.scenarios) > _MOST_ESTIMATES:
            raise InputError(
                f"{self.context.scenarios:,} scenarios of {len(names):,} outputs make {estimates:,} "
                f"estimates, and the limit is {_MOST_ESTIMATES:,}. Choose fewer with outputs=[...], or "
                "split the sweep."
            )
        needs_batches = self.estimator.analysis_needs.batch_means
        has_own_units = layout.is_clustered or (layout.has_batches and needs_batches)
        if self.context.paired and not has_own_units:
            room = _PAIRING_VALUES >> (layout.width - 1).bit_length()
            layout = layout._replace(most_batches=max(min(_PAIRING_BATCHES, room), bands.MOST_UNITS))
        self._ledger.names = names
        self._ledger.prefix.open(layout)

    # Handing out rows

    def plan(self, units: float, slots: int, grain: float = 0.0) -> Task[Span[Setting]] | None:
        span = self._cursor.issue(units, slots, grain, self._growth)
        return self._task(span) if span else None

    def row_units(self) -> float:
        return self._ledger.current.cost.per_row

    def _task(self, span: Span[Setting]) -> Task[Span[Setting]]:
        return Task(span, (span.stop - span.start) * self.row_units(), self.context.guard)

    def crashed(self, task: Task[Span[Setting]], why: str) -> list[Task[Span[Setting]]]:
        span = task.work
        places = np.linspace(span.start, span.stop - 1, _CRASH_PIECES + 1)
        cuts = {self._sampler.atom(span.setting, int(at))[0] for at in places}
        edges = sorted({span.start, span.stop, *(cut for cut in cuts if cut > span.start)})
        if len(edges) == 2:
            return [task._replace(guard=replace(task.guard, doomed={span.start: why}))]
        return [self._task(span._replace(start=a, stop=b)) for a, b in pairwise(edges)]

    # Taking rows back

    def absorb(self, task: Task[Span[Setting]], result: list[Part]) -> None:
        epoch = self.epoch
        for part in result:
            if self.reason or self.epoch != epoch:
                return
            self.notes |= part.rows.notes
            if part.node:
                self._take_node(part.rows, part.node)
            else:
                self._take_rows(conform(part.rows, self._ledger.names))

    def _take_node(self, rows: Rows, node: Node) -> None:
        start = self._ledger.prefix.position
        if self._ledger.prefix.add_node(node, self._ledger.meter(), self.rule):
            self._advanced(rows, start, ran_out=False)
        else:
            self._cursor.issue_again_raw(node.size)
            self.epoch += 1

    def _take_rows(self, rows: Rows) -> None:
        """In pieces that end at each look and each leaf, until the run or the stage ends."""
        ledger, prefix, epoch = self._ledger, self._ledger.prefix, self.epoch
        first, end = prefix.position, prefix.position + rows.data.shape[1]
        if rows.names and prefix.tally is None:
            self._open_prefix(rows.names)
        if rows.axes and not ledger.previews.axes:
            ledger.previews = ledger.previews._replace(axes=dict(rows.axes))
        if rows.names is None:
            rows.data = np.full((prefix.tally.layout.width if prefix.tally else 1, end - first), np.nan)
        while (start := prefix.position) < end:
            stop = int(min(end, self._cursor.due, prefix.leaf_end))
            ran_out = prefix.add_rows(rows.data[:, start - first : stop - first], ledger.meter(), self.rule)
            if self.context.keep and (kept := ledger.keep(rows, first, start)):
                self.unstored.observations.append(kept)
            self._advanced(rows, start, ran_out)
            if self.reason or self.epoch != epoch:
                return
        if rows.problem:
            at = self._located(Failure(prefix.position, rows.problem))
            raise InputError(f"At index {at.index}: {at.error}")
        if rows.failures and not self.context.guard.skip:
            raise self._error(self._located(replace(rows.failures[0], index=prefix.position)))

    def _located(self, failure: Failure) -> Failure:
        return self.estimator.located(failure, self._ledger.current.setting, self._ledger.finished.rows)

    def _advanced(self, rows: Rows, start: int, ran_out: bool) -> None:
        """The prefix has grown from ``start``."""
        cursor, prefix = self._cursor, self._ledger.prefix
        if self.context.guard.skip:
            self._skip_failures(rows, start)
        if self.context.traced and prefix.tally and prefix.position == prefix.tally.layout.leaf:
            self._ledger.take_histograms()  # the last moment at which the first rows are at hand
        if prefix.position == cursor.due:
            self._look_or_postpone()
        if prefix.position == self._ledger.current.revised_at:
            self._revise(rows)
        if not self.reason and ran_out:
            self.reason = "budget"
        elif not self.reason and prefix.position >= cursor.end.position:
            self._reach_end()

    def _look_or_postpone(self) -> None:
        """The first looks for the trace would take longer than a small run, and few traces are drawn."""
        cursor, tally = self._cursor, self._ledger.prefix.tally
        is_small = tally is not None and tally.count * tally.layout.width <= _MOST_POSTPONED
        if is_small and not self.estimator.analysis_needs.user_code and not cursor.may_stop():
            if cursor.is_for_the_trace():
                later = partial(_for_trace, self.estimator, self._ledger.as_it_stands(), self.rule)
                self.unstored.trace.append(later)
            cursor.pass_look(None)
        else:
            self._look(is_new=cursor.is_for_the_trace())
            cursor.pass_look(self._foresight)

    def _revise(self, last: Rows) -> None:
        """Even if the run ends here, since a resume would no longer have what the last rows brought."""
        ledger = self._ledger
        result = self.estimator.revision(ledger.evidence(self.context.paired), self.rule, last.for_revision)
        ledger.finished = ledger.finished._replace(results=(*ledger.finished.results, result))
        ledger.stage = self.estimator.next_stage(ledger.evidence(), self.rule)
        if (tally := ledger.prefix.tally) and ledger.names and not tally.stack:  # nothing is reduced yet
            tally.layout = self.estimator.layout(ledger.current.setting, ledger.names, self.rule)
        self._cursor.revise()

    def _skip_failures(self, rows: Rows, start: int) -> None:
        for failure in rows.failures:
            if start <= failure.index < self._ledger.prefix.position:
                self.failures.add(located := self._located(failure))
                self.unstored.failures.append(located)
                calls = self._calls_up_to(failure.index)
                if self.failures.count == calls >= self.estimator.failure_policy.give_up_after:
                    raise self._error(self.failures.held[0], f"The first {calls} calls all failed, starting")

    def _calls_up_to(self, row: int) -> int:
        """Since the start of the run, with those of this row of the stage."""
        finished = self._ledger.finished
        if self.estimator.work_unit.is_call_within_row:
            return int(finished.cost + (row + 1) * self._ledger.current.cost.per_row)
        return finished.rows + row + 1

    # Making rows again

    def outputs(self, task: Task[Span[Setting]], result: list[Part]) -> Columns:
        rows = result[0].rows
        named = zip(rows.names or (), rows.data, strict=False)
        return {name: row for name, row in named if self._sampler.is_repeatable(name)}

    def again(self, task: Task[Span[Setting]], rows: int) -> tuple[Task[Span[Setting]], int]:
        span = task.work
        units = rows * task.units / (span.stop - span.start)
        return Task(span._replace(stop=span.start + rows, layout=None), units, task.guard), rows

    def replay(self, index: int) -> dict[str, Any]:
        self._run_to_stage_of(index)
        at, guard = index - self._ledger.finished.rows, replace(self.context.guard, skip=False)
        rows = self._sampler.rows(self._cursor.span(at, at + 1)._replace(keep=True), guard)
        if rows.problem:
            raise InputError(rows.problem)
        if rows.failures:
            raise self._error(replace(rows.failures[0], index=index))
        return {name: column[0].tolist() for name, column in rows.columns().items()}

    def _run_to_stage_of(self, index: int) -> None:
        """The stages before it are made again, since they chose it."""
        ledger, rule, estimator = self._ledger, self.rule, self.estimator
        has_limits = rule.limited or rule.sequential
        if estimator.plan_depends_on is PlanDependsOn.REQUIRED_LIMITS and not has_limits:
            raise InputError(
                "The stages depend on the run's limits, so replay needs them too, such as budget."
            )
        self.start()
        while (
            not (stage := ledger.stage) or stage.tuning or index >= ledger.finished.rows + (stage.rows or inf)
        ):
            if self.reason:
                unit = "rows" if estimator.work_unit.is_call_within_row else estimator.work_unit.name
                raise InputError(f"The run has only {ledger.rows:,} {unit}, so there is no index {index}.")
            self.step()
        if index >= (stage.revised_at or inf):
            self._run_to_revision()

    def _run_to_revision(self) -> None:
        """A run that got past it had skipped any failures before it."""
        ledger, first = self._ledger, self._ledger.current
        self.context = replace(self.context, guard=replace(self.context.guard, skip=True))
        while ledger.current.revised_at and not self.reason:
            self.step()
        if ledger.current.revised_at:
            raise InputError(
                f"The run has only {ledger.rows:,} {self.estimator.work_unit.name}. Give a smaller index."
            )
        may_differ = ledger.current.setting != first.setting and len(self.analyze().estimates) > 1
        if may_differ and not self.rule.named:
            tell(
                f"From index {first.revised_at:,} on, the draws depend on the run's targets, and this replay "
                "takes the default ones. If the run named others, give them as targets=[...]."
            )
