"""A runner: the one mutable part of a run.

It hands out tasks, takes their results back in the order it gave them out, and decides when to stop.
Nothing that it reports may depend on the size of the tasks. This is what the runner of stages and the
runner of chains have in common; an experiment subclasses neither.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import asdict, dataclass, field, replace
from math import inf
from typing import Any, Generic, NamedTuple, Protocol

from distsim.engine import conclusion, stopping
from distsim.engine.analysis import Analysis
from distsim.engine.failures import Failures
from distsim.engine.policies import BaseEstimator, PlanDependsOn
from distsim.engine.rule import Rule
from distsim.engine.schema import Plain
from distsim.engine.tasks import AnyKernel, Kernel, Made, Task, Work
from distsim.errors import Failure, InputError, ModelError
from distsim.models.guard import Guard
from distsim.models.outputs import is_missing_output
from distsim.models.paths import Path
from distsim.stats import Array, Columns

_LEAST_GROWTH_IN_DOUBT = 1.1  # narrow intervals do not end a run that is in doubt, so expect more work


@dataclass(frozen=True)
class Context:
    rule: Rule
    seed: int
    guard: Guard = Guard()  # noqa: RUF009  (frozen)
    keep: bool = False
    traced: bool = False  # whether anyone will see the trace and the plots
    scenarios: int = 0  # of the sweep that the run is one of

    @property
    def paired(self) -> bool:
        return self.scenarios > 0


@dataclass
class Unstored:
    """Rows for the store that have come since it last took them."""

    trace: list[Analysis | Callable[[], Analysis]] = field(default_factory=list)  # or what will give one
    failures: list[Failure] = field(default_factory=list)
    observations: list[Columns] = field(default_factory=list)


_NOTHING = Unstored()


class Progress(NamedTuple):
    """In the units of tasks."""

    done: float
    projected: float  # in all; infinite if unknown


class Conclusion(NamedTuple):
    reason: str
    analysis: Analysis


class Runner(ABC, Generic[Work, Made]):
    def __init__(self, kernel: Kernel[Work, Made], estimator: BaseEstimator, context: Context) -> None:
        self.kernel, self.estimator, self.context = kernel, estimator, context
        self.reason: str | None = None  # why it has ended
        self.epoch = 0  # rises when the tasks handed out so far become void
        self.notes: set[str] = set()
        self.path: Path | None = None  # of a compiled model
        self.failures = Failures()
        self.unstored = Unstored()
        self._growth = inf  # the projected final count over the count at the last look
        self._foresight = stopping.Foresight()  # from the last look

    @property
    def rule(self) -> Rule:
        return self.context.rule

    def start(self, rule: Rule | None = None) -> None:
        """Begin, or go on under another rule."""
        if rule is not None and rule is not self.rule:
            self.context = replace(self.context, rule=rule)
        self.reason, self._growth, self._foresight = None, inf, stopping.Foresight()
        self.epoch += 1
        self._begin()

    @abstractmethod
    def plan(self, units: float, slots: int, grain: float = 0.0) -> Task[Work] | None:
        """The next task, of about ``units`` or less. None if there is nothing to do until a result is in.

        Work of under ``grain`` units is not worth dividing among the ``slots``.
        """

    @abstractmethod
    def absorb(self, task: Task[Work], result: Made) -> None: ...

    @abstractmethod
    def crashed(self, task: Task[Work], why: str) -> list[Task[Work]]:
        """Tasks to run in place of one that keeps killing its worker."""

    @abstractmethod
    def progress(self) -> Progress: ...

    def row_units(self) -> float:
        """Of one row of the next task. Rows of different sizes seldom take the same time for each unit."""
        return 1.0

    def width(self) -> float:
        """How many tasks can run side by side."""
        return inf

    @abstractmethod
    def analyze(self, final: bool = False, paired: bool = False) -> Analysis:
        """The estimator's analysis of the evidence so far. ``paired`` asks for what a comparison needs."""

    def conclude(self, reason: str | None = None) -> Conclusion:
        """The final analysis, with all that the user should know. ``reason`` ends an unfinished run."""
        self.reason = self.reason or reason
        assert self.reason is not None
        analysis = self.analyze(final=True, paired=self.context.paired)
        if analysis.fatal_error and self.reason not in ("failed", "interrupted"):
            raise ModelError(analysis.fatal_error, self.context.seed)
        if self.failures.count and not analysis.n and self.reason in ("n", "budget"):
            raise self._error(self.failures.held[0], "Every call of the model failed, the first")
        analysis.warnings += sorted(self.notes)
        if self.path:
            analysis.details |= self.path.details()
        self.reason = conclusion.complete(analysis, self.reason, self.rule, self.estimator, self.failures)
        return Conclusion(self.reason, analysis)

    def abandon(self) -> None:
        """An error has ended the run, whatever had ended the sampling."""
        self.reason = "failed"

    def take_unstored(self) -> Unstored:
        taken = self.unstored
        if not (taken.trace or taken.failures or taken.observations):
            return _NOTHING
        self.unstored = Unstored()
        return taken

    def provisional_observations(self) -> list[Columns]:
        """Those past the checkpointed state, which a longer run would make again."""
        return []

    @abstractmethod
    def state(self) -> Plain:
        """For a checkpoint."""

    @abstractmethod
    def restore(self, stored: Plain) -> None: ...

    @abstractmethod
    def replay(self, index: int) -> dict[str, Any]:
        """The outputs at one index."""

    @abstractmethod
    def outputs(self, task: Task[Work], result: Made) -> Columns:
        """By name, what the first rows of a result hold that should repeat exactly. For the witness."""

    @abstractmethod
    def again(self, task: Task[Work], rows: int) -> tuple[Task[Work], int]:
        """A task that makes about this many rows again, from the first of this one; and how many it does."""

    def step(self) -> None:
        """Make one task in this thread, with no clock."""
        task = self.plan(inf, 1)
        assert task is not None
        self.absorb(task, self.kernel(task.work, task.guard))

    def run_alone(self) -> Conclusion:
        """The cheapest way to make a small run."""
        self.start()
        while not self.reason:
            self.step()
        return self.conclude()

    @abstractmethod
    def _begin(self) -> None:
        """Get ready to plan from the present state, which may already meet the rule."""

    def _refuse_less(self, done: int) -> None:
        if self.rule.n is not None and self.rule.n < done:
            raise InputError(
                f"The stored run already has {done:,} {self.estimator.work_unit.name}, more than "
                f"n={self.rule.n:,}. Ask for at least that many, or start a new run."
            )

    def _look(self, is_new: bool = True) -> None:
        """Add to the trace, and stop if the tolerance is met or never will be."""
        analysis = self.analyze()
        if is_new and self.context.traced:
            self.unstored.trace.append(analysis.for_trace())
        if not self.rule.sequential:
            return
        verdict = stopping.judge(self.rule, analysis)
        self._growth = min(
            stopping.growth(verdict, analysis.convergence.rate),
            self.estimator.sequential_policy.max_projected_growth,
        )
        if verdict.obstacle:
            self._growth = max(self._growth, _LEAST_GROWTH_IN_DOUBT)
        self._foresight = stopping.foresight(analysis, verdict)
        if analysis.n < self.estimator.min_count(self.rule):
            return
        if verdict.met:
            self.reason = "precision"
        elif self.estimator.work_unit.in_replications(analysis) >= verdict.bound:
            self.reason = "stalled"

    def _error(self, failure: Failure, lead: str = "The model failed") -> ModelError:
        seed = self.context.seed
        self.failures.fatal = None if failure in self.failures.held else failure
        cure = self.estimator.failure_policy.cure_for_missing
        more = cure if is_missing_output(failure) else failure.traceback
        message = f"{lead} at index {failure.index} (seed {seed}): {failure.error}\n\n{more}"
        error = ModelError(message.rstrip(), seed, failure.index, failure.traceback)
        error._limits = self._options_for_replay()
        return error

    def _options_for_replay(self) -> dict[str, object]:
        """Return the options of this run that decided its rows."""
        rule, depends_on = self.rule, self.estimator.plan_depends_on
        if depends_on is PlanDependsOn.NOTHING:
            return {}
        if depends_on is PlanDependsOn.TARGETS and not rule.with_own_tolerance:  # which names targets too
            return {"targets": rule.targets} if rule.targets else {}
        defaults = asdict(Rule(joint=rule.joint))  # no plan depends on `joint`
        return {key: value for key, value in asdict(rule).items() if value != defaults[key]}


AnyRunner = Runner[Any, Any]


class Procedure(Protocol):
    """What an experiment hands to the engine: a sampler and an estimator, of stages or of chains."""

    @property
    def sampler(self) -> AnyKernel: ...

    def runner(self, context: Context) -> AnyRunner: ...


def numbered(index: Array, columns: Columns) -> Columns:
    """Observations to store. An output that is itself called "index" gains an underscore."""
    return {"index": index} | {
        f"{name}_" if name.rstrip("_") == "index" else name: v for name, v in columns.items()
    }
