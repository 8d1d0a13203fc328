"""Working through one stage under one rule: where it ends, when to look, and which rows to hand out next.

A cursor is made anew for each stage and each resume, from the ledger, so it is never stored.
"""

from math import inf
from typing import Generic, NamedTuple

from distsim.engine import looks
from distsim.engine.policies import BaseEstimator
from distsim.engine.rule import BUDGET_ROUNDING
from distsim.engine.runner import Context, Progress
from distsim.engine.stages import pacing
from distsim.engine.stages.evidence import Result
from distsim.engine.stages.ledger import Ledger
from distsim.engine.stages.prefix import finishes_overrun
from distsim.engine.stages.sampler import Sampler, Setting, Span
from distsim.engine.stages.stage import Looks
from distsim.engine.stopping import Foresight

_WORTH_TRACING = 2**25  # a compiled stage this cheap is over in less time than a few looks would take
_MOST_FORESEEN = 2.0**62  # rows; the bound itself may be infinite


class End(NamedTuple):
    position: float
    reason: str | None  # None if only the stage ends there


class Cursor(Generic[Setting, Result]):
    def __init__(
        self,
        ledger: Ledger[Setting, Result],
        sampler: Sampler[Setting],
        estimator: BaseEstimator,
        context: Context,
    ) -> None:
        self._ledger, self._sampler, self._estimator, self._context = ledger, sampler, estimator, context
        self._stage, self._rule = ledger.current, context.rule
        self.end, self.look_after = self._end(), self._schedule()
        self._looked = self._issued = ledger.prefix.position
        self.due = self.look_after(self._looked)
        self._trace_after = self.look_after
        if self._stage.looks is Looks.REGULAR:
            self._trace_after = looks.regular(
                context.traced, None, estimator.sequential_policy.analyses_per_doubling
            )
        self._least = estimator.min_count(self._rule)  # the rows before which no tolerance ends the run
        self._needed = self._least  # and those before which it is not met, though it may be given up
        self._raw_until = 0

    def _end(self) -> End:
        """The first of the stage's own end, the count's and the budget's, in that order if they tie."""
        stage, rule, finished = self._stage, self._rule, self._ledger.finished
        ends = [End(stage.rows or inf, None)]
        if not stage.tuning:
            ends.append(End(min(rule.n or inf, self._estimator.own_limit.max_count) - finished.rows, "n"))
        if rule.budget and not stage.rows and not stage.cost.output:
            afforded = (rule.budget * BUDGET_ROUNDING - finished.cost) // stage.cost.per_row
            ends.append(End(afforded + finishes_overrun(stage.cost, afforded), "budget"))
        return min(ends, key=lambda end: end.position)

    def _schedule(self) -> looks.Schedule:
        stage, traced = self._stage, self._context.traced
        if stage.looks is Looks.REGULAR:
            return self._estimator.interim_schedule(self._rule, traced)
        if stage.looks is Looks.NEVER or not stage.rows or not traced or self._rule.sequential:
            return looks.never
        is_brief = self._sampler.compiled and stage.rows * stage.cost.per_row < _WORTH_TRACING
        return looks.never if is_brief else looks.sparse(stage.rows)

    def revise(self) -> None:
        self._stage = self._ledger.current

    def is_for_the_trace(self) -> bool:
        """Of the look that is due."""
        return self._trace_after(int(self.due) - 1) == self.due

    def may_stop(self) -> bool:
        return self._rule.sequential and self.due >= self._least

    def pass_look(self, foresight: Foresight | None) -> None:
        """To the next that can end the run or is for the trace. None if nothing was read at this one."""
        at = int(self.due)
        if foresight:
            self._looked, self._least = at, max(self._least, int(foresight.goes_on_until))
            self._needed = max(self._least, int(min(foresight.unmet_before, _MOST_FORESEEN)))
        self.due = min(self._trace_after(at), self.look_after(max(at, self._least - 1)))

    def issue_again_raw(self, rows: int) -> None:
        """From the end of the prefix, to find the very row at which a budget ends."""
        self._issued = self._ledger.prefix.position
        self._raw_until = self._issued + rows

    def issue(self, units: float, slots: int, grain: float, growth: float) -> Span[Setting] | None:
        """The next rows. ``growth`` is what the tolerance needed at the last look."""
        prefix, per_row = self._ledger.prefix, self._stage.cost.per_row
        start = self._issued
        horizon = min(self._outlook(growth).horizon(slots), self._stage.revised_at or inf)
        if start >= horizon:
            return None
        rows = pacing.task_rows(
            units / per_row, grain / per_row, horizon - prefix.position, horizon - start, slots
        )
        layout, keep = prefix.tally.layout if prefix.tally else None, self._context.keep
        is_raw = layout is None or keep or start < self._raw_until
        stop = pacing.task_stop(start, rows, horizon, layout, is_raw)
        self._issued = stop = int(
            min(self._sampler.atom(self._stage.setting, stop - 1)[1], self.end.position)
        )
        return self.span(start, stop)._replace(layout=None if is_raw else layout, keep=keep)

    def span(self, start: int, stop: int) -> Span[Setting]:
        return Span(self._context.seed, start, stop, self._stage.setting, self._ledger.names)

    def _outlook(self, growth: float) -> pacing.Outlook:
        ledger, cost, rule, position = (
            self._ledger,
            self._stage.cost,
            self._rule,
            self._ledger.prefix.position,
        )
        budget_end = None
        if cost.output and rule.budget:
            spent = ledger.finished.cost
            budget_end = pacing.budget_end(
                position, ledger.cost() - spent, rule.budget - spent, cost.exponent
            )
        look_after = self.look_after if rule.sequential and self.due < inf else None
        return pacing.Outlook(
            position, self.end.position, look_after, self._looked, growth, self._needed, budget_end
        )

    def progress(self, growth: float) -> Progress:
        stage, spent = self._stage, self._ledger.finished.cost
        done = spent + self._ledger.prefix.position * stage.cost.per_row
        if stage.looks is Looks.REGULAR or stage.tuning:
            return Progress(done, max(spent + self._outlook(growth).projected() * stage.cost.per_row, done))
        return Progress(done, max(self._projected_cost(growth), done))

    def _projected_cost(self, growth: float) -> float:
        """Of a run in which more stages may follow this one."""
        stage, rule, finished = self._stage, self._rule, self._ledger.finished
        planned = finished.cost + (stage.rows or 0) * stage.cost.per_row
        if self._estimator.own_limit.ends_by_itself:
            return planned + stage.later
        ends = [self._estimator.max_cost(rule), (rule.n or inf) * stage.cost.per_row]
        if rule.sequential and finished.stages:
            ends.append(max(growth * finished.cost, planned))
        return min(ends)
