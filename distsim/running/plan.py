"""This module defines the execution plan: the runners that one call drives, and the rounds they run in.

A runner is the engine's mutable state of one run. ``run`` has a single one. A sweep has one for each
scenario, a study one for each cell, and a selection one for each phase.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from math import inf
from typing import NamedTuple

from distsim._types import JsonObject
from distsim.engine import stopping
from distsim.engine.analysis import Analysis
from distsim.engine.runner import AnyRunner, Conclusion
from distsim.engine.schema import PlainData
from distsim.engine.tasks import AnySampler
from distsim.results import text
from distsim.running.metadata import RunMetadata
from distsim.running.roster import Roster
from distsim.stats.intervals import Estimate

# The scenarios of a sweep all have one model, so only the first few are tested for dependent replications.
# Testing all would add time and false alarms.
_MAX_TESTED_RUNNERS = 8


@dataclass
class PlanMember:
    """One row of the table ``runs``: the whole call, or a part of it such as a scenario."""

    metadata: RunMetadata
    runner: AnyRunner | None = None  # whose trace, failures and observations are stored under this row
    suffix: str = ""  # its id is the whole call's id followed by this
    scenario: str | None = None  # its label
    details: JsonObject = field(default_factory=dict)  # those that are known before the work starts
    seed: int | None = None  # if it differs from the whole call's
    # The name under which its slow calls are kept, if not its suffix. That may go to another member if a
    # run is killed before a checkpoint lists this one.
    call_scope: str | None = None


@dataclass
class PlanOutcome:
    """The final results of a plan."""

    conclusions: list[Conclusion]  # one for each member
    tables: dict[str, list[JsonObject]] = field(default_factory=dict)  # any further tables, by name


class PlanStatus(NamedTuple):
    """The text that the progress bar shows, and the count so far."""

    phrases: list[str]
    n: int


class ExecutionPlan:
    """The runners of one call, and the logic that starts them and combines their results.

    This class itself is the plan of ``run``, with one runner and one round. The other calls extend it.

    The session calls ``restore`` if the run is resumed, and then ``begin``. It drives the runners until all
    have ended, and asks for ``next_round``, until there is none. Last, it calls ``end``.
    """

    seconds_left: Callable[[], float] = staticmethod(lambda: inf)  # the session sets it, once it has a driver

    def __init__(self, members: list[PlanMember]) -> None:
        self.members = members  # the first is the whole call
        self.runners = [member.runner for member in members if member.runner]  # a round may add some
        for runner in self.runners[_MAX_TESTED_RUNNERS:]:
            runner.tests_independence = False

    @cached_property
    def _scopes(self) -> dict[AnyRunner, str]:
        return {}

    def scope_of(self, runner: AnyRunner) -> str:
        """Return the name under which a runner's slow calls are kept, which is the same after a resume."""
        if runner not in self._scopes:
            # A study's runners belong to no member, and so go by their position.
            self._scopes.update((other, f"#{k}") for k, other in enumerate(self.runners))
            for member in self.members:
                if member.runner:
                    self._scopes[member.runner] = member.call_scope or member.suffix
        return self._scopes[runner]

    def samplers(self) -> list[AnySampler]:
        """Return every sampler that any round will need, since they are sent to the workers only once."""
        return list(dict.fromkeys(runner.sampler for runner in self.runners))

    def begin(self) -> None:
        """Start the runners of the first round."""
        for runner in self.runners:
            runner.start()

    def next_round(self) -> bool:
        """Start any further runners, now that all have ended, and return whether there were some."""
        return False

    def check_early(self) -> None:
        """Raise InputError if the first results show the input to be wrong. The session calls this often."""

    def status(self) -> PlanStatus:
        """Return how many runners are done, and an estimate from the first one that is still running."""
        running = [runner for runner in self.runners if not runner.reason] or self.runners
        analysis = running[0].analyze()
        total = len(self.runners)
        phrases = [f"{total - len(running)} of {total} done"] if total > 1 else []
        if shown := self.estimate_to_show(running[0], analysis):
            name, estimate = shown
            phrases.append(f"{name} {text.plus_minus(estimate)}")
        return PlanStatus(phrases, analysis.n)

    def estimate_to_show(self, runner: AnyRunner, analysis: Analysis) -> tuple[str, Estimate] | None:
        """Return the name and estimate of the target that is furthest from its tolerance.

        Without a tolerance, it is the first target that has varied, or else the first target.
        """
        rule = runner.rule
        furthest = stopping.check_tolerance(rule, analysis).furthest if rule.sequential else None
        varying = (name for name in analysis.targets if name not in analysis.special.unvaried)
        name = furthest or next(varying, None) or next(iter(analysis.targets), None)
        return None if name is None else (name, analysis.estimates[name])

    def has_done_work(self) -> bool:
        return any(runner.progress().done for runner in self.runners)

    def state(self) -> dict[str, PlainData]:
        """Return the state for a checkpoint, in the format that docs/checkpoints.md describes."""
        return {"runs": [runner.state() for runner in self.runners]}

    def assign_slots(self, roster: Roster) -> None:
        """Take note of the slot under which each scenario is stored. This comes before ``restore``."""

    def restore(self, state: dict[str, PlainData]) -> None:
        for runner, stored in zip(self.runners, state["runs"], strict=True):
            runner.restore(stored)

    def _conclude_runners(self, reason: str | None) -> list[Conclusion]:
        """Return each runner's final analysis. One whose model raised the fatal error is marked as failed."""
        for runner in self.runners:
            if runner.failures.fatal:
                runner.mark_failed()
        return [runner.conclude(reason) for runner in self.runners]

    def end(self, reason: str | None) -> PlanOutcome:
        """Return the final results. ``reason`` is why the work was cut short, or None if it was not."""
        (runner,) = self.runners
        if reason == "failed":
            runner.mark_failed()
        return PlanOutcome([runner.conclude(reason)])
