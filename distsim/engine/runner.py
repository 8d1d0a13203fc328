"""A runner is the one mutable part of a run.

It hands out tasks, takes their results back in the order in which it gave them out, and decides when to stop.
Nothing that it reports may depend on the sizes of the tasks, since those depend on the machines' speed.

This module has what the two runners, in stages/ and chains/, have in common. An experiment subclasses
neither: it supplies a sampler, which produces *rows* (the outputs of one replication, step or other sampling
unit) on the workers, and an estimator, which turns them into an analysis.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Sequence
from dataclasses import asdict, dataclass, field, replace
from math import inf
from typing import Any, Generic, NamedTuple, Protocol

from distsim._types import JsonObject
from distsim.engine import stopping
from distsim.engine.analysis import Analysis
from distsim.engine.conclusion import complete_analysis
from distsim.engine.failures import FailureLog
from distsim.engine.policies import BaseEstimator, PlanDependsOn
from distsim.engine.rule import StoppingRule
from distsim.engine.schema import PlainData
from distsim.engine.tasks import AnySampler, BaseSampler, Task, Work, WorkResult
from distsim.errors import Failure, InputError, ModelError
from distsim.models.execution_paths import ExecutionPath
from distsim.models.guard import Guard
from distsim.models.outputs import is_missing_output
from distsim.stats import Array, Columns


@dataclass(frozen=True)
class RunContext:
    """The options of one run that its runner needs."""

    rule: StoppingRule
    seed: int
    guard: Guard = Guard()  # noqa: RUF009  (frozen)
    keep: bool = False  # whether the individual observations are kept
    traced: bool = False  # whether anyone will see the plots and the trace, the history of the estimates
    scenarios: int = 0  # the number of scenarios in the sweep that this run belongs to, if any

    @property
    def paired(self) -> bool:
        """Return whether the run will be compared with others on common random numbers."""
        return self.scenarios > 0


@dataclass
class UnstoredRecords:
    """The records that a runner has produced since the store last collected them."""

    # The interim analyses. One that has been postponed is a function that makes it.
    trace: list[Analysis | Callable[[], Analysis]] = field(default_factory=list)
    failures: list[Failure] = field(default_factory=list)
    observations: list[Columns] = field(default_factory=list)


_NO_RECORDS = UnstoredRecords()  # shared, to spare a sweep of many idle runners an allocation for each


class WorkProgress(NamedTuple):
    """The work that a run has done and is projected to do, in the units of task sizes."""

    done: float
    projected: float  # the total, which is infinite if it is unknown


class SamplingEnd(NamedTuple):
    """The position at which a limit, or the end of a stage, will stop the sampling."""

    position: float  # in rows of the stage, or in steps of each chain
    reason: str | None  # why the run ends there; None if only the stage does


class Conclusion(NamedTuple):
    """The reason why a run ended, and its final analysis."""

    reason: str
    analysis: Analysis


class Runner(ABC, Generic[Work, WorkResult]):
    """The state of one run, which the driver advances.

    After ``start``, the driver calls ``next_task`` and ``merge_result`` until ``reason`` is set. Then
    ``conclude`` gives the answer.
    """

    merges_in_any_order = False  # whether a result need not wait for those of earlier tasks

    def __init__(
        self, sampler: BaseSampler[Work, WorkResult], estimator: BaseEstimator, context: RunContext
    ) -> None:
        self.sampler = sampler
        self.estimator = estimator
        self.context = context
        self.reason: str | None = None  # why the run has ended, such as "n" or "precision"
        self.epoch = 0  # rises whenever the tasks in flight become obsolete, so that the driver cancels them
        self.notes: set[str] = set()  # warnings for the user that arose during the sampling
        self.compiled_path: ExecutionPath | None = None  # whether a compiled model used SIMD, or why not
        self.tests_independence = sampler.vectorized  # whether to test the first rows for dependence
        # With a slow model, only this many rows are started past the earliest likely stop. None means fast.
        self.spare_rows: int | None = None
        self.failures = FailureLog()
        self.unstored = UnstoredRecords()
        self._required_growth = inf  # the projected final count over the count at the latest interim analysis

    @property
    def rule(self) -> StoppingRule:
        return self.context.rule

    def start(self, rule: StoppingRule | None = None) -> None:
        """Begin the run, or continue it under another stopping rule."""
        if rule is not None and rule is not self.rule:
            self.context = replace(self.context, rule=rule)
        self.reason = None
        self._required_growth = inf
        self.epoch += 1
        self._begin()

    @abstractmethod
    def _begin(self) -> None:
        """Prepare to hand out tasks from the present state, or set ``reason`` if it meets the rule."""

    @abstractmethod
    def next_task(self, size: float, slots: int, min_size: float = 0.0) -> Task[Work] | None:
        """Return the next task, of about this size or less, or None if a result must arrive first.

        ``slots`` tasks can run at once. Work smaller than ``min_size`` is not worth dividing among them.
        """

    @abstractmethod
    def merge_result(self, task: Task[Work], result: WorkResult) -> None:
        """Take the result of the oldest task in flight, and set ``reason`` if it ends the run."""

    def look_ahead(self, finished: Sequence[tuple[Task[Work], WorkResult]]) -> None:
        """Judge how far the run will go from results that must still wait for an earlier one.

        This affects only which tasks are handed out, and never what is counted.
        """

    @abstractmethod
    def has_counted(self, task: Task[Work]) -> bool:
        """Return whether a checkpoint would now hold all the work of a task whose result has been merged."""

    @abstractmethod
    def position_of(self, task: Task[Work]) -> Hashable:
        """Return where a task begins. A task that is issued again after a restart has the same position."""

    @abstractmethod
    def replace_crashed_task(self, task: Task[Work], cause: str) -> list[Task[Work]]:
        """Return the tasks to run in place of one that keeps killing its worker, or raise ModelError."""

    @abstractmethod
    def progress(self) -> WorkProgress: ...

    def row_size(self) -> float:
        """Return the task size of one row of the next task."""
        return 1.0

    def max_parallel_tasks(self) -> float:
        return inf

    @abstractmethod
    def analyze(self, final: bool = False, paired: bool = False) -> Analysis:
        """Return the estimator's analysis of the data so far. ``paired`` asks for its ``pairing`` too."""

    def conclude(self, reason: str | None = None) -> Conclusion:
        """Return the final analysis with all its warnings. ``reason`` applies if the run has not ended."""
        self.reason = self.reason or reason
        assert self.reason is not None
        analysis = self.analyze(final=True, paired=self.context.paired)
        if analysis.fatal_error and self.reason not in ("failed", "interrupted"):
            raise ModelError(analysis.fatal_error, self.context.seed)
        if self.failures.count and not analysis.n and self.reason in ("n", "budget"):
            raise self._fatal_error(self.failures.skipped[0], "Every call of the model failed, the first")
        analysis.warnings += sorted(self.notes)
        if self.compiled_path:
            analysis.details |= self.compiled_path.details()
        self.reason = complete_analysis(analysis, self.reason, self.rule, self.estimator, self.failures)
        return Conclusion(self.reason, analysis)

    def mark_failed(self) -> None:
        """Record that an error has ended the run, whatever had ended the sampling."""
        self.reason = "failed"

    def take_unstored(self) -> UnstoredRecords:
        """Return the records that have accumulated since the last call, and forget them."""
        records = self.unstored
        if not (records.trace or records.failures or records.observations):
            return _NO_RECORDS
        self.unstored = UnstoredRecords()
        return records

    def provisional_observations(self) -> list[Columns]:
        """Return the observations beyond the checkpointed state, which a longer run would produce again."""
        return []

    @abstractmethod
    def state(self) -> PlainData:
        """Return all that a checkpoint must hold for the run to be resumed."""

    @abstractmethod
    def restore(self, stored: PlainData) -> None:
        """Take on the state that a checkpoint holds."""

    @abstractmethod
    def replay(self, index: int) -> JsonObject:
        """Compute the row or step with this index again, in this thread, and return its outputs by name."""

    @abstractmethod
    def repeatable_outputs(self, task: Task[Work], result: WorkResult) -> Columns:
        """Return the outputs in a result's first rows that the reproducibility check should compare."""

    @abstractmethod
    def repeat_task(self, task: Task[Work], rows: int) -> tuple[Task[Work], int]:
        """Return a task that repeats about this many of a task's first rows, and how many it repeats."""

    def review_repeat(self, result: WorkResult) -> None:
        """Keep any warning from a check that a repeated task has made of the model."""

    def _run_next_task(self) -> None:
        """Run the next task in this thread, with no limit on its size."""
        task = self.next_task(inf, 1)
        assert task is not None
        self.merge_result(task, self.sampler(task.work, task.guard))

    def run_inline(self) -> Conclusion:
        """Make the whole run in this thread with no driver, which is the cheapest way to make a small one."""
        self.start()
        while not self.reason:
            self._run_next_task()
        return self.conclude()

    def _check_n_covers(self, done: int) -> None:
        """Raise InputError if a resumed run has already done more than the new ``n``."""
        if self.rule.n is not None and self.rule.n < done:
            raise InputError(
                f"The stored run already has {done:,} {self.estimator.work_unit.name}, more than "
                f"n={self.rule.n:,}. Ask for at least that many, or start a new run."
            )

    def _interim_analysis(self, add_to_trace: bool) -> stopping.StopBounds:
        """Analyze the data so far, and end the run if the tolerance is met or appears out of reach.

        Return the counts before which no later analysis can end it.
        """
        analysis = self.analyze()
        if add_to_trace and self.context.traced:
            self.unstored.trace.append(analysis.for_trace())
        if not self.rule.sequential:
            return stopping.StopBounds()
        verdict = stopping.check_tolerance(self.rule, analysis)
        growth = stopping.required_growth(verdict, analysis.convergence.rate)
        self._required_growth = min(growth, self.estimator.sequential_policy.max_projected_growth)
        if verdict.stop_blocker:
            self._required_growth = max(self._required_growth, stopping.MIN_GROWTH_WHILE_BLOCKED)
        if analysis.n >= self.estimator.min_count(self.rule):
            if verdict.met:
                self.reason = "precision"
            elif self.estimator.work_unit.in_replications(analysis) >= verdict.stall_limit:
                self.reason = "stalled"
        return stopping.stop_bounds(analysis, verdict)

    def _fatal_error(self, failure: Failure, opening: str = "The model failed") -> ModelError:
        """Log the failure that ends the run, and return the error to raise. ``opening`` starts its text."""
        seed = self.context.seed
        self.failures.fatal = None if failure in self.failures.skipped else failure
        advice = self.estimator.failure_policy.missing_output_advice
        explanation = failure.traceback
        if is_missing_output(failure):
            explanation = f"{advice}\n\n{explanation}"
        message = f"{opening} at index {failure.index} (seed {seed}): {failure.error}\n\n{explanation}"
        error = ModelError(message.rstrip(), seed, failure.index, failure.traceback)
        error._limits = self._options_for_replay()
        return error

    def _options_for_replay(self) -> dict[str, object]:
        """Return the options of this run that a replay needs in order to compute the same rows."""
        rule, depends_on = self.rule, self.estimator.plan_depends_on
        if depends_on is PlanDependsOn.NOTHING:
            return {}
        # A tolerance by name also chooses targets, so in that case the whole rule is needed.
        if depends_on is PlanDependsOn.TARGETS and not rule.names_with_tolerance:
            return {"targets": rule.targets} if rule.targets else {}
        defaults = asdict(StoppingRule(joint=rule.joint))  # no plan depends on `joint`
        return {key: value for key, value in asdict(rule).items() if value != defaults[key]}


AnyRunner = Runner[Any, Any]


class Procedure(Protocol):
    """A sampler and an estimator, which is all that an experiment hands to the engine."""

    @property
    def sampler(self) -> AnySampler: ...

    def runner(self, context: RunContext) -> AnyRunner:
        """Return a new runner for one run of the experiment."""


def with_index(index: Array, columns: Columns) -> Columns:
    """Return observations with an "index" column in front. An output of that name gains an underscore."""
    outputs = {f"{name}_" if name.rstrip("_") == "index" else name: data for name, data in columns.items()}
    return {"index": index} | outputs
