"""The contract between an experiment and the driver.

A *kernel* runs on workers. It holds the model, knows no seed, and turns a piece of work into a
result. A *process* lives in the driver. It hands out work, takes the results back in the order it
gave them out, and decides when to stop. Nothing it reports may depend on the size of the pieces.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass, replace
from math import inf
from typing import Any, ClassVar, NamedTuple

from distsim.engine import stopping
from distsim.engine.stopping import Reading, Rule
from distsim.errors import Failure, InputError, ModelError
from distsim.models.guard import Guard
from distsim.stats import Array

MOST_FAILURES_HELD = 1_000  # the store has them all
_TRACE_PER_OCTAVE = 4


class Kernel(ABC):
    compiled = False
    threads = False  # whether tasks on several threads run side by side

    @abstractmethod
    def __call__(self, work: Any, guard: Guard) -> Any: ...

    def data(self) -> dict[str, Any]:
        """By option, the data that it read. A resume compares this, rather than where it came from."""
        return {}


class Task(NamedTuple):
    work: Any
    units: float  # in proportion to the time that it should take
    guard: Guard
    brief: bool = False  # expected to take no longer than handing it to a thread would
    hushed: bool = False  # the user's handlers get its warnings and log records by another way


@dataclass(frozen=True)
class Context:
    rule: Rule
    seed: int
    guard: Guard = Guard()  # noqa: RUF009  (frozen)
    keep: bool = False
    traced: bool = False  # whether anyone will see the trace and the plots
    paired: bool = False  # whether the run is one scenario of a sweep


class Process(ABC):
    unit = "replications"
    min_n = stopping.MIN_N
    looks_per_octave = stopping.LOOKS_PER_OCTAVE
    self_limited = False  # whether it ends without a limit or a tolerance
    saved: ClassVar[tuple[str, ...]] = ("notes", "failures", "failed")  # the attributes in a checkpoint

    def __init__(self, kernel: Any, context: Context) -> None:
        self.kernel, self.context = kernel, context
        self.reason: str | None = None
        self.epoch = 0  # rises when the tasks handed out so far become void
        self.growth = inf  # the projected final count over the count at the last look
        self.notes: set[str] = set()
        self.failures: list[Failure] = []
        self.failed = 0
        self.fatal: Failure | None = None
        # Whoever stores the run empties these.
        self.trace: list[Reading] = []
        self.new_failures: list[Failure] = []
        self.observations: list[dict[str, Array]] = []
        # Observations past the checkpointed state, which a longer run would make again.
        self.tail: list[dict[str, Array]] = []

    @property
    def rule(self) -> Rule:
        return self.context.rule

    @abstractmethod
    def begin(self) -> None:
        """Get ready to plan from the present state, which may already meet the rule."""

    @abstractmethod
    def plan(self, units: float, slots: int, grain: float = 0.0) -> Task | None:
        """The next task, of about ``units`` or less. None if there is nothing to do until a result is in.

        Work of under ``grain`` units is not worth dividing among the ``slots``.
        """

    @abstractmethod
    def absorb(self, task: Task, result: Any) -> None: ...

    @abstractmethod
    def read(self, final: bool = False) -> Reading: ...

    @abstractmethod
    def progress(self) -> tuple[float, float]:
        """Units done, and units projected in all (infinite if unknown)."""

    @abstractmethod
    def replay(self, index: int) -> dict[str, Any]:
        """The outputs at one index."""

    @abstractmethod
    def crashed(self, task: Task, why: str) -> list[Task]:
        """Tasks to run in place of one that keeps killing its worker."""

    @abstractmethod
    def outputs(self, task: Task, result: Any) -> dict[str, Array]:
        """By name, what the first rows of a result hold that should repeat exactly. For the witness."""

    @abstractmethod
    def again(self, task: Task, rows: int) -> tuple[Task, int]:
        """A task that makes about this many rows again, from the first of this one; and how many it does."""

    def width(self) -> float:
        """How many tasks can run side by side."""
        return inf

    def age(self, reading: Reading) -> float:
        """The amount of evidence, on the scale of replications."""
        return reading.n

    def effort(self, reading: Reading) -> tuple[float, str]:
        """The work done, in the measure that a user would ask for more of."""
        return reading.n, self.unit

    def classes(self) -> Iterable[type]:
        """The types that a checkpoint may hold, besides plain data."""
        return (Failure,)

    def state(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self.saved}

    def restore(self, state: dict[str, Any]) -> None:
        for name in self.saved:
            setattr(self, name, state[name])

    def start(self, rule: Rule | None = None) -> None:
        """Begin, or go on under another rule."""
        if rule is not None:
            self.context = replace(self.context, rule=rule)
        self.reason, self.growth, self.tail = None, inf, []
        self.epoch += 1
        self.begin()

    def refuse_less(self, done: int) -> None:
        if self.rule.n is not None and self.rule.n < done:
            raise InputError(
                f"The stored run already has {done:,} {self.unit}, more than n={self.rule.n:,}. "
                "Ask for at least that many, or start a new run."
            )

    @property
    def least(self) -> int:
        return self.rule.min_n or self.min_n

    def look_after(self, position: int, per_position: int = 1) -> float:
        """The next position at which to look. Each position adds ``per_position`` to the count."""
        due: float = inf
        if self.context.traced:
            due = stopping.next_look(max(position, 7), _TRACE_PER_OCTAVE)
        if self.rule.sequential:
            first = -(-self.least // per_position)
            due = min(due, stopping.next_look(max(position, first - 1), self.looks_per_octave))
        return due

    def look(self, record: bool = True) -> None:
        """Add to the trace, and stop if the tolerance is met or never will be."""
        reading = self.read()
        if record and self.context.traced:
            self.trace.append(Reading(reading.estimates, reading.targets, reading.n, reading.cost))
        if not self.rule.sequential:
            return
        verdict = stopping.judge(self.rule, reading)
        self.growth = stopping.growth(verdict, reading.rate)
        if verdict.obstacle:
            self.growth = max(self.growth, 1.1)
        if reading.n >= self.least and verdict.met:
            self.reason = "precision"
        elif reading.n >= self.least and self.age(reading) >= verdict.bound:
            self.reason = "stalled"

    def record(self, failure: Failure) -> None:
        self.failed += 1
        self.new_failures.append(failure)
        if len(self.failures) < MOST_FAILURES_HELD:
            self.failures.append(failure)

    def error(self, failure: Failure, lead: str = "The model failed") -> ModelError:
        seed = self.context.seed
        self.fatal = None if failure in self.failures else failure
        message = f"{lead} at index {failure.index} (seed {seed}): {failure.error}"
        return ModelError(
            f"{message}\n\n{failure.traceback}".rstrip(), seed, failure.index, failure.traceback
        )

    def conclude(self, reason: str | None = None) -> Reading:
        """The last reading, with all that the user should know. ``reason`` ends an unfinished run."""
        self.reason = self.reason or reason
        reading, rule = self.read(final=True), self.rule
        reading.warnings += sorted(self.notes)
        if self.failed and self.reason != "failed":
            if not reading.n and self.reason in ("n", "budget"):
                raise self.error(self.failures[0], "Every call of the model failed, the first")
            reading.details["failed"] = self.failed
            reading.warnings.append(
                f"{self.failed:,} of the {self.unit} failed and were left out, so the estimates are "
                f"conditional on success. The first was index {self.failures[0].index}: "
                f"{self.failures[0].error}"
            )
        if reading.rate == 0.5 and reading.targets:  # Hammersley and Handscomb's measure: lower is better
            spreads = {name: estimate.stderr for name, estimate in reading.estimates.items()}
            reading.details["variance_cost"] = {
                k: v * v * reading.cost for k, v in spreads.items() if v is not None
            }
        if rule.joint and reading.targets:
            found = stopping.region(rule, reading)
            if isinstance(found, str):
                reading.warnings.append(found)
            else:
                reading.details["region"] = found
        if reading.doubt:
            reading.warnings.append(reading.doubt)
        if self.reason == "interrupted":
            reading.warnings.append("The run was interrupted, so these are the estimates so far.")
        if rule.sequential and self.reason not in ("precision", "failed"):
            self._shortfall(reading)
        elif not rule.sequential and (flat := [n for n in reading.targets if n in reading.unvaried]):
            reading.warnings.append(
                f"{', '.join(map(repr, flat))} did not vary, so the interval has no width. It says nothing "
                "about events too rare to have happened in this run. If it should vary, check that the "
                "model draws from `rng`, and fixes no seed of its own."
            )
        blank = [name for name in reading.targets if reading.estimates[name].half_width is None]
        if blank and not reading.warnings:
            reading.warnings.append(f"There are too few {self.unit} for an interval. Allow more work.")
        if not reading.n and not reading.warnings and self.reason != "failed":
            reading.warnings.append(f"No {self.unit} finished, so there is no estimate. Allow more work.")
        reading.warnings = list(dict.fromkeys(reading.warnings))
        return reading

    def _shortfall(self, reading: Reading) -> None:
        verdict = stopping.judge(self.rule, reading)
        if verdict.met and reading.n >= self.least and self.reason != "interrupted":
            self.reason = "precision"
        elif verdict.obstacle:
            reading.warnings.append(verdict.obstacle)
        elif reading.n and (factor := stopping.growth(verdict, reading.rate)) < inf:
            factor, (done, unit) = max(factor, self.least / reading.n), self.effort(reading)
            reading.details["work_needed"] = factor
            reading.warnings.append(
                f"The run ended short of its tolerance. It would need about {_rounded(factor * done)} {unit} "
                f"in all, {_rounded(factor)} times the work. Allow more, or loosen the tolerance."
            )


def _rounded(x: float) -> str:
    return f"{float(f'{x:.2g}'):,.15g}" if x < 1e12 else f"{x:.1e}"


def run_alone(process: Process) -> None:
    """Drive a process to its end in this thread, with no clock: the cheapest way to make a small run."""
    process.start()
    while not process.reason:
        step(process)


def step(process: Process) -> None:
    task = process.plan(inf, 1)
    assert task is not None
    process.absorb(task, process.kernel(task.work, task.guard))
