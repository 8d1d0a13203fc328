"""The scheduler of a stage decides where the stage ends, when to analyze it, and which rows to hand out next.

A stage is a sequence of rows (the outputs of sampling units), and a position is a number of its rows. The end
and the interim analyses are at positions that do not depend on the tasks. The rest of this module decides how
far to run ahead of the counted rows, and how large a task to make for each of the executor's *slots* (the
tasks that run at once). That trades idle workers against work wasted past the stop, and changes no result.

A scheduler is built from the sampling state for each stage and each resume, so it is never stored.
"""

from math import ceil, inf
from typing import Generic

from distsim.engine import interim
from distsim.engine.policies import BaseEstimator
from distsim.engine.rule import BUDGET_ROUNDING
from distsim.engine.runner import RunContext, SamplingEnd, WorkProgress
from distsim.engine.stages.evidence import StageResult
from distsim.engine.stages.provisional import ProvisionalRows
from distsim.engine.stages.sampler import RowRange, Sampler, Setting
from distsim.engine.stages.stage import InterimAnalyses
from distsim.engine.stages.state import SamplingState
from distsim.engine.stopping import StopBounds, earliest_likely_stop
from distsim.stats.growth import step_factor

_MIN_COST_TO_TRACE = 2**25  # a cheaper compiled stage is over in less time than a few analyses would take
_MAX_POSTPONED_VALUES = 1024  # the most raw values that a result may hold for one postponed analysis
_MAX_STOP_BOUND = 2.0**62  # stands in for an infinite lower bound on the stop, which must be an integer

# A projected stop is trusted only up to a multiple of the rows that it was projected from. The first is for a
# tolerance, and the second for a budget whose costs the rows report.
_MAX_GROWTH_TO_TOLERANCE, _MAX_GROWTH_TO_BUDGET = 4.0, 8
_FIRST_ROWS = 16  # few are handed out until one has reported its cost, since each might take the budget
# Rows are handed out a little past the projected end of a budget, by a factor and a number of rows. A second
# round trip for the last few would cost more than these do.
_BUDGET_MARGIN_FACTOR, _BUDGET_MARGIN_ROWS = 1.01, 2

# Tasks shrink towards the end, so that the workers finish together. That is worth its overhead only if a
# worker's share of the rows is this many times the minimum task size.
_MIN_SHARE_TO_TAPER = 8
# The last tasks are up to this many times smaller. Many workers on small tasks would outrun the driver.
_MAX_TAPER, _MAX_TAPER_FOR_MANY_SLOTS, _MANY_SLOTS = 8, 3, 32
# A leaf is the block of rows that a worker summarizes at once (see summary.py).
_MAX_RAW_LEAVES = 2  # bounds the memory of a task that returns its rows unsummarized
_PROVISIONAL_LEAF_SIZE = 4096  # stands in for the leaf size while the rows' width is unknown
_MAX_TASK_ROWS = 2**40  # keeps a task finite when no size is given


class StageScheduler(Generic[Setting, StageResult]):
    """The schedule of the current stage under one stopping rule.

    Where a method takes ``growth``, that is the factor by which the count had to grow to meet the tolerance,
    as of the last interim analysis.
    """

    def __init__(
        self,
        state: SamplingState[Setting, StageResult],
        sampler: Sampler[Setting],
        estimator: BaseEstimator,
        context: RunContext,
    ) -> None:
        self._state, self._sampler, self._estimator = state, sampler, estimator
        self._context, self._rule = context, context.rule
        self.stage = state.current_stage  # the runner replaces it when the stage is revised
        self.end = self._find_end()

        position = state.prefix.position
        self.analysis_after = self._trace_point_after = self._interim_schedule()
        if self.stage.interim_analyses is InterimAnalyses.REGULAR:
            per_doubling = estimator.sequential_policy.analyses_per_doubling
            self._trace_point_after = interim.regular(context.traced, None, per_doubling)
        self._last_analysis = position
        self.next_analysis = self.analysis_after(position)
        self._no_stop_before = self._not_met_before = estimator.min_count(self._rule)  # see StopBounds

        self._likely_not_met_before = self._affordable_by_look_ahead = 0.0  # see `look_ahead`

        self._issued = position  # the rows before this have been handed out
        self._raw_until = 0  # tasks that start before this return raw rows

    def _find_end(self) -> SamplingEnd:
        """Return the earliest of the stage's end, the limit on n and the budget, in that order in a tie."""
        stage, rule, finished = self.stage, self._rule, self._state.finished
        ends = [SamplingEnd(stage.rows or inf, None)]
        if not stage.tuning:
            max_rows = min(rule.n or inf, self._estimator.intrinsic_limit.max_count)
            ends.append(SamplingEnd(max_rows - finished.rows, "n"))
        # A stage of fixed size was planned to fit the budget, and reported costs are checked as they arrive.
        if rule.budget and not stage.rows and not stage.cost.output:
            affordable = (rule.budget * BUDGET_ROUNDING - finished.cost) // stage.cost.per_row
            if stage.cost.counts_overrun(affordable):
                affordable += 1
            ends.append(SamplingEnd(affordable, "budget"))
        return min(ends, key=lambda end: end.position)

    # Interim analyses

    def _interim_schedule(self) -> interim.InterimSchedule:
        """Return the positions of all the stage's interim analyses, for the trace and for the tolerance."""
        stage, traced = self.stage, self._context.traced
        if stage.interim_analyses is InterimAnalyses.REGULAR:
            return self._estimator.interim_schedule(self._rule, traced)
        wants_trace = stage.interim_analyses is InterimAnalyses.SPARSE and traced
        if not (wants_trace and stage.rows) or self._rule.sequential:
            return interim.never
        is_brief = self._sampler.compiled and stage.rows * stage.cost.per_row < _MIN_COST_TO_TRACE
        return interim.never if is_brief else interim.sparse(stage.rows)

    def is_next_analysis_traced(self) -> bool:
        return self._trace_point_after(int(self.next_analysis) - 1) == self.next_analysis

    def can_postpone_next_analysis(self) -> bool:
        """Return whether the next analysis is an early one that only the trace needs.

        The first analyses for the trace would take longer than a small run does, and few traces are drawn.
        """
        tree = self._state.prefix.tree
        is_small = tree is not None and self.next_analysis * tree.layout.width <= _MAX_POSTPONED_VALUES
        can_stop = self._rule.sequential and self.next_analysis >= self._no_stop_before
        return is_small and not (can_stop or self._estimator.analysis_needs.user_code)

    def pass_postponable_analyses(self, stop: int) -> list[int]:
        """Move past the postponable analyses before ``stop``, and return the positions of the traced ones.

        Their rows can then be counted in one piece, unless a budget or a failure may end the run among them.
        """
        positions = []
        if not (self.stage.cost.output or self._context.guard.skip):
            while self.next_analysis < stop and self.can_postpone_next_analysis():
                if self.is_next_analysis_traced():
                    positions.append(int(self.next_analysis))
                self.schedule_next_analysis(None)
        return positions

    def schedule_next_analysis(self, bounds: StopBounds | None) -> None:
        """Move past the analysis that was due, to the next one that is for the trace or could end the run.

        ``bounds`` come from that analysis, and are None if it was postponed.
        """
        position = int(self.next_analysis)
        if bounds:
            self._last_analysis = position
            self._no_stop_before = max(self._no_stop_before, int(bounds.no_stop_before))
            self._not_met_before = max(self._no_stop_before, int(min(bounds.not_met_before, _MAX_STOP_BOUND)))
        next_possible_stop = self.analysis_after(max(position, self._no_stop_before - 1))
        self.next_analysis = min(self._trace_point_after(position), next_possible_stop)

    # Handing out rows

    def next_range(
        self, size: float, slots: int, min_size: float, growth: float, spare_rows: int | None
    ) -> RowRange[Setting] | None:
        """Return the rows of the next task, of about this size, or None if enough rows are in flight.

        ``spare_rows`` is the number that a slow model may start past its earliest likely stop.
        """
        start = self._issued
        horizon = (
            self._horizon(slots, growth) if spare_rows is None else self._earliest_stop(growth) + spare_rows
        )
        horizon = min(horizon, self.end.position, self.stage.revised_at or inf)
        if start >= horizon:
            return None
        per_row = self.stage.cost.per_row
        rows = self._task_rows(size / per_row, min_size / per_row, horizon, slots)

        tree, keep = self._state.prefix.tree, self._context.keep
        leaf_size = tree.layout.leaf_size if tree else _PROVISIONAL_LEAF_SIZE
        layout = tree.layout if tree and not keep and start >= self._raw_until else None  # None for raw rows
        rows = max(min(rows, _MAX_TASK_ROWS if layout else _MAX_RAW_LEAVES * leaf_size), 1)
        stop = int(min(start + rows, horizon))
        if stop - start >= leaf_size and stop < horizon:
            stop -= stop % leaf_size  # a long task ends with a leaf, so that the worker can reduce all of it
        _, block_end = self._sampler.indivisible_block(self.stage.setting, stop - 1)
        self._issued = stop = int(min(block_end, self.end.position))
        return RowRange(self._context.seed, start, stop, self.stage.setting, self._state.names, layout, keep)

    def reissue_raw(self, rows: int) -> None:
        """Go back to the first uncounted row, and ask for this many raw, to find where the budget ends."""
        self._issued = self._state.prefix.position
        self._raw_until = self._issued + rows

    def _task_rows(self, rows: float, min_rows: float, horizon: float, slots: int) -> float:
        """Cap a task's rows at one slot's share of those up to ``horizon``, and shrink it near the end."""
        share = (horizon - self._state.prefix.position) / slots + 1
        if slots > 1 and share > _MIN_SHARE_TO_TAPER * min_rows:
            max_taper = _MAX_TAPER if slots <= _MANY_SLOTS else _MAX_TAPER_FOR_MANY_SLOTS
            half_share_of_unissued = (horizon - self._issued) / (2 * slots)
            rows = min(rows, max(half_share_of_unissued, rows / max_taper, min_rows))
        return min(rows, max(share, min_rows))

    def _horizon(self, slots: int, growth: float) -> float:
        """Return the position up to which rows may be handed out. Any past the stop are discarded."""
        position = self._state.prefix.position
        one_row_each = position + slots
        horizon = self.end.position
        if self._may_meet_tolerance():
            trusted_stop = step_factor(growth, _MAX_GROWTH_TO_TOLERANCE) * self._last_analysis
            analysis = self.analysis_after(int(max(trusted_stop, self._not_met_before - 1, position)))
            if slots > 1 and analysis < growth * self._last_analysis:
                analysis = self.analysis_after(int(analysis))  # keeps the workers busy during the first one
            horizon = min(horizon, max(analysis, one_row_each))
        if self.stage.cost.output and self._rule.budget:
            trusted_stop = min(self._projected_end(growth), _MAX_GROWTH_TO_BUDGET * position) or _FIRST_ROWS
            with_margin = ceil(_BUDGET_MARGIN_FACTOR * trusted_stop) + _BUDGET_MARGIN_ROWS
            horizon = min(horizon, max(with_margin, one_row_each))
        return horizon

    def _earliest_stop(self, growth: float) -> float:
        """Return the first position at which a tolerance or the reported costs may well end the run."""
        position, stop = self._state.prefix.position, inf
        if self._may_meet_tolerance():
            by_last_analysis = earliest_likely_stop(self._last_analysis, growth)
            bound = max(by_last_analysis, self._not_met_before, self._likely_not_met_before, position + 1)
            stop = self.analysis_after(ceil(bound) - 1)
        if self.stage.cost.output and self._rule.budget:
            spent = self._state.cost() - self._state.finished.cost
            stop = min(stop, max(self._likely_affordable(position, spent), self._affordable_by_look_ahead))
        return stop

    def _likely_affordable(self, rows: int, cost: float) -> int:
        """Return a number of rows that the budget should pay for, if the first ``rows`` had this cost.

        It is half-way to the projected end, since the later rows may be dearer.
        """
        budget = (self._rule.budget or inf) - self._state.finished.cost
        growth = (budget / cost) ** (1 / (1 + self.stage.cost.exponent)) if min(budget, cost) > 0 else inf
        return int(rows * (1 + min(growth, _MAX_GROWTH_TO_BUDGET)) / 2) + 1

    def look_ahead(self, provisional: ProvisionalRows[Setting, StageResult]) -> None:
        """Move the earliest likely stop on, as far as the rows that wait for an earlier one justify."""
        if self.stage.cost.output and self._rule.budget and provisional.end:
            self._affordable_by_look_ahead = self._likely_affordable(
                provisional.end, provisional.reported_cost()
            )
        while self._may_meet_tolerance():
            bound = max(self._likely_not_met_before, self._not_met_before, self._state.prefix.position + 1)
            position = int(min(self.analysis_after(ceil(bound) - 1), provisional.end))
            stop = earliest_likely_stop(position, provisional.required_growth(position))
            if stop <= max(bound, position):
                return
            self._likely_not_met_before = stop

    # Projections

    def _may_meet_tolerance(self) -> bool:
        """Return whether a tolerance may end the run within this stage."""
        return self._rule.sequential and self.next_analysis < inf

    def _projected_end(self, growth: float) -> float:
        """Return the position at which the stage's rows will probably end."""
        state, cost, budget = self._state, self.stage.cost, self._rule.budget
        end = self.end.position
        if self._may_meet_tolerance():
            end = min(end, max(growth * max(self._last_analysis, 1), self._not_met_before))
        if cost.output and budget:
            stage_cost = state.cost() - state.finished.cost
            stage_budget = budget - state.finished.cost
            if stage_cost > 0 and stage_budget > 0:
                # If row k costs about k ** exponent, then n rows cost in proportion to n ** (1 + exponent).
                budget_growth = (stage_budget / stage_cost) ** (1 / (1 + cost.exponent))
                end = min(end, state.prefix.position * budget_growth + 1)
        return end

    def progress(self, growth: float) -> WorkProgress:
        """Return the work done and projected in the whole run, with the current stage at its cost per row."""
        stage, spent_before = self.stage, self._state.finished.cost
        done = spent_before + self._state.prefix.position * stage.cost.per_row
        if stage.interim_analyses is InterimAnalyses.REGULAR or stage.tuning:
            projected = spent_before + self._projected_end(growth) * stage.cost.per_row
        else:
            projected = self._projected_cost_of_all_stages(growth)
        return WorkProgress(done, max(projected, done))

    def _projected_cost_of_all_stages(self, growth: float) -> float:
        """Return the projected cost of a run in which more stages may follow this one."""
        stage, rule, finished = self.stage, self._rule, self._state.finished
        planned = finished.cost + (stage.rows or 0) * stage.cost.per_row
        if self._estimator.intrinsic_limit.ends_by_itself:
            return planned + stage.later_cost
        limits = [self._estimator.max_cost(rule), (rule.n or inf) * stage.cost.per_row]
        if rule.sequential and finished.stages:
            limits.append(max(growth * finished.cost, planned))
        return min(limits)
