"""What one call drives: a run, the scenarios of a sweep, a selection, or the cells of a study."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from math import inf
from typing import Any, NamedTuple

from distsim.engine import stopping
from distsim.engine.analysis import Analysis
from distsim.engine.runner import AnyRunner, Conclusion
from distsim.engine.schema import Plain
from distsim.engine.tasks import AnyKernel
from distsim.results import text
from distsim.running.about import About
from distsim.stats.intervals import Estimate


@dataclass
class Member:
    """A row of the runs table. Its id is the whole run's id with ``suffix`` added."""

    about: About
    runner: AnyRunner | None = None  # whose trace, failures and observations are stored under it
    suffix: str = ""
    scenario: str | None = None
    details: dict[str, Any] = field(default_factory=dict)  # known before the work starts
    seed: int | None = None  # if it is not the whole run's


@dataclass
class Ending:
    outcomes: list[Conclusion]  # of each member
    tables: dict[str, list[dict[str, Any]]] = field(default_factory=dict)


class Status(NamedTuple):
    """For the progress bar."""

    phrases: list[str]
    n: int


class Plan(ABC):
    members: list[Member]
    runners: list[AnyRunner]  # a round may add some
    seconds_left: Callable[[], float] = staticmethod(lambda: inf)  # the driver's, once there is one

    def kernels(self) -> list[AnyKernel]:
        """All that any round will need on the workers."""
        return list(dict.fromkeys(runner.kernel for runner in self.runners))

    def begin(self) -> None:
        for runner in self.runners:
            runner.start()

    def next_round(self) -> bool:
        """Called when every runner has ended. True if it has started some."""
        return False

    def check(self) -> None:  # noqa: B027
        """Called as the work goes on, to refuse early what the first rows show to be wrong."""

    def status(self) -> Status:
        going = [runner for runner in self.runners if not runner.reason] or self.runners
        analysis, total = going[0].analyze(), len(self.runners)
        phrases = [f"{total - len(going)} of {total} done"] if total > 1 else []
        if shown := self.furthest(going[0], analysis):
            phrases.append(f"{shown[0]} {text.plus_minus(shown[1])}")
        return Status(phrases, analysis.n)

    def furthest(self, runner: AnyRunner, analysis: Analysis) -> tuple[str, Estimate] | None:
        """To show: the target that is furthest from its tolerance, or else the first that varies."""
        name = stopping.judge(runner.rule, analysis).furthest if runner.rule.sequential else None
        varied = (one for one in analysis.targets if one not in analysis.special.unvaried)
        name = name or next(varied, None) or next(iter(analysis.targets), None)
        return None if name is None else (name, analysis.estimates[name])

    def has_worked(self) -> bool:
        return any(runner.progress().done for runner in self.runners)

    def state(self) -> dict[str, Plain]:
        """The tree of a checkpoint, as docs/checkpoints.md has it."""
        return {"runs": [runner.state() for runner in self.runners]}

    def restore(self, state: dict[str, Plain]) -> None:
        for runner, stored in zip(self.runners, state["runs"], strict=True):
            runner.restore(stored)

    def _conclusions(self, reason: str | None) -> list[Conclusion]:
        """Of several runners, one of whose models may have ended the work."""
        for runner in self.runners:
            if runner.failures.fatal:
                runner.abandon()
        return [runner.conclude(reason) for runner in self.runners]

    @abstractmethod
    def end(self, reason: str | None) -> Ending:
        """``reason`` is given if the work was cut short."""


class Single(Plan):
    def __init__(self, about: About, runner: AnyRunner) -> None:
        self.members, self.runners = [Member(about, runner)], [runner]

    def end(self, reason: str | None) -> Ending:
        (runner,) = self.runners
        if reason == "failed":
            runner.abandon()
        return Ending([runner.conclude(reason)])
