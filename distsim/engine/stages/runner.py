"""The runner of a staged experiment samples one stage after another, until the stopping rule ends the run.

A stage is a sequence of rows that are drawn in the same way, and a row is the outputs of one sampling unit,
such as a replication. The runner asks the estimator for a stage, hands out ranges of its rows as tasks, and
counts the results in index order. It pauses at fixed positions for interim analyses, so that where the run
stops does not depend on the tasks. When a stage is complete, it asks the estimator for the next one.

Rows come back either raw, or summarized as nodes of the merge tree (summary.py), whose leaves are fixed
blocks of consecutive rows.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from math import inf
from typing import Generic

import numpy as np

from distsim._types import JsonObject
from distsim.engine.analysis import Analysis
from distsim.engine.policies import PlanDependsOn
from distsim.engine.rule import BUDGET_ROUNDING, StoppingRule
from distsim.engine.runner import RunContext, Runner, WorkProgress
from distsim.engine.schema import PlainData
from distsim.engine.stages.checkpoint import StagedCheckpoint, checkpoint_schema
from distsim.engine.stages.estimator import Estimator
from distsim.engine.stages.evidence import Evidence, StageResult
from distsim.engine.stages.provisional import ProvisionalRows
from distsim.engine.stages.sampler import ResultPart, RowRange, Sampler, Setting
from distsim.engine.stages.scheduler import StageScheduler
from distsim.engine.stages.state import SamplingState
from distsim.engine.stages.summary import MergeTreeNode
from distsim.engine.tasks import Task
from distsim.errors import Failure, InputError, tell
from distsim.models.outputs import Names, Rows, conform_to_names
from distsim.models.shared_draws import WARNING_OPENING
from distsim.stats import Columns, bands
from distsim.stats.powers_of_two import ceil_power_of_two

_MAX_PAIRING_BATCHES = 16_384  # up to this many rows, a sweep pairs its scenarios row by row
_MAX_PAIRING_VALUES = 2**21  # wide rows get fewer batches, so that one scenario's batches take about 32 MB
_MAX_SWEEP_ESTIMATES = 5_000_000  # each takes about 2 kB on its way into the result
_CRASH_PIECES = 8  # a task that kills its worker is cut into this many, to find the row in a few steps

_RowTask = Task[RowRange[Setting]]


@dataclass(frozen=True)
class StagedProcedure(Generic[Setting, StageResult]):
    """The sampler and the estimator that a staged experiment hands to the engine."""

    sampler: Sampler[Setting]
    estimator: Estimator[Setting, StageResult]

    def runner(self, context: RunContext) -> "StageRunner[Setting, StageResult]":
        return StageRunner(self.sampler, self.estimator, context)


def _postponed_analysis(
    estimator: Estimator[Setting, StageResult],
    state: SamplingState[Setting, StageResult],
    position: int,
    rule: StoppingRule,
) -> Analysis:
    """Make the analysis for the trace that was due at ``position``, from a copy of the state."""
    evidence = state.frozen_copy(position).evidence(with_batches=estimator.analysis_needs.batch_means)
    return estimator.estimate(evidence, rule).for_trace()


class StageRunner(Runner[RowRange[Setting], list[ResultPart]], Generic[Setting, StageResult]):
    """The runner of a staged experiment. A task's size is its number of rows times the cost per row."""

    sampler: Sampler[Setting]
    estimator: Estimator[Setting, StageResult]
    _scheduler: StageScheduler[Setting, StageResult]  # set when the first stage starts

    def __init__(
        self, sampler: Sampler[Setting], estimator: Estimator[Setting, StageResult], context: RunContext
    ) -> None:
        super().__init__(sampler, estimator, context)
        self._state: SamplingState[Setting, StageResult] = SamplingState()
        estimator.check(self._state.evidence(), context.rule)

    def analyze(self, final: bool = False, paired: bool = False) -> Analysis:
        """Ask the estimator for an analysis of the counted rows, and add what only the runner knows."""
        if final and self.context.traced:
            self._state.update_histograms()
        with_batches = final or paired or self.estimator.analysis_needs.batch_means
        stop_reason = self.reason if final else None
        analysis = self.estimator.estimate(self._state.evidence(paired, stop_reason, with_batches), self.rule)
        if analysis.input_error and not self.context.paired:
            raise InputError(analysis.input_error)
        if self.failures.count:
            self.estimator.review_skipping(analysis, self.failures, self.rule)
        analysis.pairing.skipped = self.failures.count
        if self.estimator.work_unit.is_call_within_row:
            analysis.n = int(analysis.cost) - analysis.pairing.skipped
        if final:
            analysis.warnings += self._state.table_warnings()
            if warning := self._dependence_warning():
                analysis.warnings.append(warning)
        if axes := self._state.previews.axes:
            analysis.figures["axes"] = axes
        return analysis

    def _dependence_warning(self) -> str | None:
        """Test the stage's first rows for dependence, if they are still raw and none is known yet."""
        tree, names = self._state.prefix.tree, self._state.names
        if not (self.tests_independence and tree and names) or tree.roots or self._knows_of_dependence():
            return None
        return self.sampler.dependence_warning(names, tree.raw_rows)

    def _knows_of_dependence(self) -> bool:
        return any(note.startswith(WARNING_OPENING) for note in self.notes)

    def evidence(self) -> Evidence[Setting, StageResult]:
        """Return the evidence so far, without the batch means that only a final analysis needs."""
        return self._state.evidence(with_batches=False)

    def progress(self) -> WorkProgress:
        if self._state.stage:
            return self._scheduler.progress(self._required_growth)
        return WorkProgress(self._state.finished.cost, self._state.finished.cost)

    def state(self) -> PlainData:
        checkpoint = StagedCheckpoint(tuple(sorted(self.notes)), self.failures, self._state)
        return checkpoint_schema(self.estimator.schemas()).encode(checkpoint)

    def restore(self, stored: PlainData) -> None:
        notes, self.failures, self._state = checkpoint_schema(self.estimator.schemas()).decode(stored)
        self.notes = set(notes)
        if self._state.stage:
            self._reset_scheduler()

    # Starting and finishing stages

    def _begin(self) -> None:
        """Check that the rule suits the work so far, and continue the current stage or start the next."""
        self.estimator.check(self._state.evidence(), self.rule)
        if self.estimator.work_unit.is_call_within_row:
            self._check_n_covers(int(self._state.cost()))
        if self._state.stage is None:
            self._start_next_stage(add_to_trace=False)
        else:
            self._check_budget_covers_stage()
            self._reset_scheduler()
        if not self.reason:
            self._stop_if_rule_is_met()

    def _check_budget_covers_stage(self) -> None:
        """Raise InputError if the new limits cannot pay for a stage that was planned under earlier ones."""
        stage = self._state.current_stage
        if not stage.rows or stage.cost.output:
            return
        max_cost = self.estimator.max_cost(self.rule)
        if self._state.finished.cost + stage.rows * stage.cost.per_row > max_cost * BUDGET_ROUNDING:
            raise InputError(
                f"The stored run is part way through a stage that costs more than this {self._cost_limit()}. "
                "Raise it."
            )

    def _cost_limit(self) -> str:
        """Return the name of the option that limits the run's cost."""
        return "budget" if self.estimator.max_cost(self.rule) == self.rule.budget else "n"

    def _stop_if_rule_is_met(self) -> None:
        """End the run at once if it needs no more rows, as a resumed run may not."""
        state, rule = self._state, self.rule
        position = state.prefix.position
        if not state.current_stage.tuning:
            self._check_n_covers(state.total_rows)
        if rule.sequential and position and self._scheduler.analysis_after(position - 1) == position:
            self._interim_analysis(add_to_trace=False)
        if self.reason:
            return
        if position >= self._scheduler.end.position:
            self._end_run_or_stage()
        elif rule.budget and state.cost() > rule.budget * BUDGET_ROUNDING:
            self.reason = "budget"

    def _end_run_or_stage(self) -> None:
        """Act on reaching the scheduler's end. A limit ends the run, and a complete stage starts the next."""
        self.reason = self._scheduler.end.reason
        if self.reason:
            return
        schemas = self.estimator.schemas()
        assert schemas, "An estimator whose stages end needs schemas(), or a resume loses them."
        evidence = self._state.evidence()
        successes = evidence.successes - evidence.finished.successes
        if self._state.current_stage.tuning and successes < 2:  # too few for a variance
            raise self._fatal_error(self.failures.skipped[0], "The pilot's calls all failed, the first")
        self._state.finish_stage(self.estimator.results_after_stage(evidence, self.rule), successes)
        self.epoch += 1
        self._start_next_stage(add_to_trace=True)

    def _start_next_stage(self, add_to_trace: bool) -> None:
        """Analyze the finished stages, and ask the estimator for another unless the run is over."""
        state = self._state
        if state.finished.rows:
            self._interim_analysis(add_to_trace)
        if not self.reason and state.finished.rows >= (self.rule.n or inf):
            self.reason = "n"
        if self.reason:
            return
        state.stage = self.estimator.next_stage(state.evidence(self.context.paired), self.rule)
        if state.stage is None:
            self.reason = self._cost_limit()
            return
        self.notes.update(state.stage.notes)
        self._reset_scheduler()
        if state.names and state.prefix.tree is None:
            self._start_merge_tree(state.names)

    def _reset_scheduler(self) -> None:
        self._scheduler = StageScheduler(self._state, self.sampler, self.estimator, self.context)

    def _start_merge_tree(self, names: Names) -> None:
        """Begin to summarize the current stage, now that the outputs' names are known."""
        layout = self.estimator.layout(self._state.current_stage.setting, names, self.rule)
        estimate_count = len(names) * self.context.scenarios
        if estimate_count > _MAX_SWEEP_ESTIMATES:
            raise InputError(
                f"{self.context.scenarios:,} scenarios of {len(names):,} outputs make {estimate_count:,} "
                f"estimates, and the limit is {_MAX_SWEEP_ESTIMATES:,}. Choose fewer with outputs=[...], or "
                "split the sweep."
            )
        # A sweep takes differences between its scenarios batch by batch. Small batches give those more
        # degrees of freedom, so use them unless the method depends on batches of its own.
        needs_batches = self.estimator.analysis_needs.batch_means
        method_fixes_batches = layout.has_dependent_rows or (layout.has_batches and needs_batches)
        if self.context.paired and not method_fixes_batches:
            batch_count = min(_MAX_PAIRING_BATCHES, _MAX_PAIRING_VALUES // ceil_power_of_two(layout.width))
            layout = layout._replace(max_batches=max(batch_count, bands.MAX_BAND_RESIDUALS))
        self._state.names = names
        self._state.prefix.start_tree(layout)

    # Handing out rows

    def next_task(self, size: float, slots: int, min_size: float = 0.0) -> _RowTask[Setting] | None:
        if self.failures.count >= max(self._state.total_rows, 1):  # no row has succeeded, so it may give up
            size = min(size, self.estimator.failure_policy.give_up_after * self.row_size())
        row_range = self._scheduler.next_range(size, slots, min_size, self._required_growth, self.spare_rows)
        return self._task_for(row_range) if row_range else None

    def look_ahead(self, finished: Sequence[tuple[_RowTask[Setting], list[ResultPart]]]) -> None:
        pieces = [(task.work.start, parts[0].rows) for task, parts in finished if not parts[0].node]
        self._scheduler.look_ahead(ProvisionalRows(self._state, pieces, self.estimator, self.rule))

    def has_counted(self, task: _RowTask[Setting]) -> bool:
        return not (self.reason and self._state.stage) or self._state.prefix.position >= task.work.stop

    def position_of(self, task: _RowTask[Setting]) -> int:
        return task.work.start

    def row_size(self) -> float:
        return self._state.current_stage.cost.per_row

    def _task_for(self, row_range: RowRange[Setting]) -> _RowTask[Setting]:
        return Task(row_range, (row_range.stop - row_range.start) * self.row_size(), self.context.guard)

    def replace_crashed_task(self, task: _RowTask[Setting], cause: str) -> list[_RowTask[Setting]]:
        """Cut the task into pieces. If it is one indivisible block, have it fail with no model call."""
        row_range = task.work
        even_cuts = np.linspace(row_range.start, row_range.stop - 1, _CRASH_PIECES + 1)
        block_starts = {self.sampler.indivisible_block(row_range.setting, int(cut))[0] for cut in even_cuts}
        cuts = sorted(cut for cut in block_starts if cut > row_range.start)
        if not cuts:
            return [task._replace(guard=replace(task.guard, crashing_indices={row_range.start: cause}))]
        pieces = pairwise([row_range.start, *cuts, row_range.stop])
        return [self._task_for(row_range._replace(start=start, stop=stop)) for start, stop in pieces]

    # Counting the rows that come back

    def merge_result(self, task: _RowTask[Setting], result: list[ResultPart]) -> None:
        """Count the parts of a result in order, until the run ends or the rest of them become obsolete."""
        epoch = self.epoch
        for part in result:
            if self.reason or self.epoch != epoch:
                return
            self.notes |= part.rows.notes
            if part.node:
                self._count_node(part.rows, part.node)
            else:
                self._count_raw_rows(conform_to_names(part.rows, self._state.names))

    def _count_node(self, rows: Rows, node: MergeTreeNode) -> None:
        """Count rows that a worker has summarized, or ask for them raw if their costs must be examined."""
        start = self._state.prefix.position
        if self._state.prefix.try_add_node(node, self._state.reported_cost(), self.rule):
            self._after_counting(rows, start, budget_ran_out=False)
        else:
            self._scheduler.reissue_raw(node.size)
            self.epoch += 1

    def _count_raw_rows(self, rows: Rows) -> None:
        """Count raw rows, in pieces that end at each interim analysis and at each leaf of the merge tree.

        If the run gets past them all, raise the error that cut them short, if there was one.
        """
        state, prefix, epoch = self._state, self._state.prefix, self.epoch
        first = prefix.position
        end = first + rows.data.shape[1]
        if rows.names and prefix.tree is None:
            self._start_merge_tree(rows.names)
        if rows.axes and not state.previews.axes:
            state.previews = state.previews._replace(axes=dict(rows.axes))
        if rows.names is None:  # every call failed, so the worker did not know the rows' width
            width = prefix.tree.layout.width if prefix.tree else 1
            rows.data = np.full((width, end - first), np.nan)
        while prefix.position < end:
            start = prefix.position
            passed = self._scheduler.pass_postponable_analyses(min(end, prefix.leaf_end))
            stop = int(min(end, self._scheduler.next_analysis, prefix.leaf_end))
            piece = rows.data[:, start - first : stop - first]
            budget_ran_out = prefix.add_rows(piece, state.reported_cost(), self.rule)
            state.note_first_calls(rows, first, start)
            self._postpone_analyses(passed)
            if self.context.keep and (observations := state.collect_observations(rows, first, start)):
                self.unstored.observations.append(observations)
            self._after_counting(rows, start, budget_ran_out)
            if self.reason or self.epoch != epoch:
                return
        if rows.input_error:
            bad_row = self._with_run_index(Failure(prefix.position, rows.input_error))
            raise InputError(f"At index {bad_row.index}: {bad_row.error}")
        if rows.failures and not self.context.guard.skip:
            raise self._fatal_error(self._with_run_index(replace(rows.failures[0], index=prefix.position)))

    def _with_run_index(self, failure: Failure) -> Failure:
        state = self._state
        return self.estimator.with_run_index(failure, state.current_stage.setting, state.finished.rows)

    def _after_counting(self, rows: Rows, start: int, budget_ran_out: bool) -> None:
        """Do all that falls due now that the counted rows have grown from ``start``, by some of ``rows``."""
        scheduler, prefix = self._scheduler, self._state.prefix
        if self.context.guard.skip:
            self._log_skipped_failures(rows, start)
        if prefix.tree and prefix.position == prefix.tree.layout.leaf_size:
            self._examine_first_leaf()
        if prefix.position == scheduler.next_analysis:
            self._analyze_or_postpone()
        if prefix.position == self._state.current_stage.revised_at:
            self._revise_stage(rows)
        if self.reason:
            return
        if budget_ran_out:
            self.reason = "budget"
        elif prefix.position >= scheduler.end.position:
            self._end_run_or_stage()

    def _examine_first_leaf(self) -> None:
        """Take what is needed from the first rows, at the last moment at which they are still raw."""
        if self.context.traced:
            self._state.update_histograms()
        if warning := self._dependence_warning():
            self.notes.add(warning)

    def _postpone_analyses(self, positions: list[int]) -> None:
        """Add to the trace the analyses at these positions, which are made only if it is read."""
        if positions:
            state = self._state.frozen_copy(positions[-1])
            analysis_at = partial(_postponed_analysis, self.estimator, state, rule=self.rule)
            self.unstored.trace += [partial(analysis_at, position) for position in positions]

    def _analyze_or_postpone(self) -> None:
        """Make or postpone the interim analysis that is due."""
        scheduler, bounds = self._scheduler, None
        is_traced = scheduler.is_next_analysis_traced()
        if not scheduler.can_postpone_next_analysis():
            bounds = self._interim_analysis(add_to_trace=is_traced)
        elif is_traced:
            self._postpone_analyses([self._state.prefix.position])
        scheduler.schedule_next_analysis(bounds)

    def _revise_stage(self, last_rows: Rows) -> None:
        """Let the estimator change the stage's setting, now that its first rows have served as a pilot.

        This is done even if the run ends here, since a checkpoint does not hold ``last_rows.for_revision``.
        """
        state = self._state
        evidence = state.evidence(self.context.paired)
        result = self.estimator.revision_result(evidence, self.rule, last_rows.for_revision)
        state.finished = state.finished._replace(results=(*state.finished.results, result))
        state.stage = self.estimator.next_stage(state.evidence(), self.rule)
        tree = state.prefix.tree
        if tree and state.names and not tree.roots:  # nothing is reduced yet, so the layout can still change
            tree.layout = self.estimator.layout(state.current_stage.setting, state.names, self.rule)
        self._scheduler.stage = state.current_stage

    def _log_skipped_failures(self, rows: Rows, start: int) -> None:
        """Log the failures counted since ``start``, and give up if many calls have all failed."""
        for failure in rows.failures:
            if start <= failure.index < self._state.prefix.position:
                run_failure = self._with_run_index(failure)
                self.failures.add(run_failure)
                self.unstored.failures.append(run_failure)
                calls = self._calls_through(failure.index)
                if self.failures.count == calls and calls >= self.estimator.failure_policy.give_up_after:
                    opening = f"The first {calls} calls all failed, starting"
                    raise self._fatal_error(self.failures.skipped[0], opening)

    def _calls_through(self, row: int) -> int:
        """Return the number of calls in the run, up to the end of this row of the current stage."""
        finished = self._state.finished
        if self.estimator.work_unit.is_call_within_row:
            return int(finished.cost + (row + 1) * self._state.current_stage.cost.per_row)
        return finished.rows + row + 1

    # Computing rows again

    def repeatable_outputs(self, task: _RowTask[Setting], result: list[ResultPart]) -> Columns:
        rows = result[0].rows
        outputs = zip(rows.names or (), rows.data, strict=False)
        return {name: values for name, values in outputs if self.sampler.is_repeatable(name)}

    def repeat_task(self, task: _RowTask[Setting], rows: int) -> tuple[_RowTask[Setting], int]:
        row_range = task.work
        size = rows * task.size / (row_range.stop - row_range.start)
        return Task(row_range._replace(stop=row_range.start + rows, layout=None), size, task.guard), rows

    def review_repeat(self, result: list[ResultPart]) -> None:
        if not self._knows_of_dependence():
            self.notes |= {note for note in result[0].rows.notes if note.startswith(WARNING_OPENING)}

    def replay(self, index: int) -> JsonObject:
        """Run the earlier stages, since they decided this row's setting, and then compute the row alone."""
        self._run_to_stage_of(index)
        row, setting = index - self._state.finished.rows, self._state.current_stage.setting
        row_range = RowRange(self.context.seed, row, row + 1, setting, self._state.names, keep=True)
        rows = self.sampler.rows(row_range, replace(self.context.guard, skip=False))
        if rows.input_error:
            raise InputError(rows.input_error)
        if rows.failures:
            raise self._fatal_error(replace(rows.failures[0], index=index))
        return {name: column[0].tolist() for name, column in rows.columns().items()}

    def _run_to_stage_of(self, index: int) -> None:
        """Run from the start until the current stage and its setting are those of the row with this index."""
        state, rule, estimator = self._state, self.rule, self.estimator
        has_limits = rule.has_limit or rule.sequential
        if estimator.plan_depends_on is PlanDependsOn.REQUIRED_LIMITS and not has_limits:
            raise InputError(
                "The stages depend on the run's limits, so replay needs them too, such as budget."
            )
        self.start()
        stage = state.stage
        while not stage or stage.tuning or index >= state.finished.rows + (stage.rows or inf):
            if self.reason:
                unit = "rows" if estimator.work_unit.is_call_within_row else estimator.work_unit.name
                count = state.total_rows
                raise InputError(f"The run has only {count:,} {unit}, so there is no index {index}.")
            self._run_next_task()
            stage = state.stage
        if index >= (stage.revised_at or inf):
            self._run_to_revision()

    def _run_to_revision(self) -> None:
        """Run until the stage is revised. Failures are skipped, as they were in any run that got so far."""
        state = self._state
        unrevised = state.current_stage
        self.context = replace(self.context, guard=replace(self.context.guard, skip=True))
        while state.current_stage.revised_at and not self.reason:
            self._run_next_task()
        if state.current_stage.revised_at:
            unit = self.estimator.work_unit.name
            raise InputError(f"The run has only {state.total_rows:,} {unit}. Give a smaller index.")
        may_differ = state.current_stage.setting != unrevised.setting and len(self.analyze().estimates) > 1
        if may_differ and not self.rule.named_estimates:
            tell(
                f"From index {unrevised.revised_at:,} on, the draws depend on the run's targets, and this "
                "replay takes the default ones. If the run named others, give them as targets=[...]."
            )
