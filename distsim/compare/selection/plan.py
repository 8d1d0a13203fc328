"""A selection's two runs: the race, and then the winner on fresh random numbers."""

from collections.abc import Sequence
from dataclasses import replace
from math import inf
from typing import Any

from distsim.compare.selection import limits, outcome, race, winner
from distsim.compare.selection.entrants import Entrants
from distsim.compare.selection.limits import Spent
from distsim.compare.selection.outcome import Question
from distsim.compare.selection.race import Race
from distsim.compare.selection.sampler import RaceSampler, WinnerSampler
from distsim.compare.selection.standings import Standings
from distsim.compare.selection.winner import WinnerMeans
from distsim.engine.analysis import Analysis
from distsim.engine.policies import MIN_N
from distsim.engine.runner import Conclusion, Context
from distsim.engine.schema import Plain
from distsim.engine.stages.runner import StageRunner
from distsim.engine.tasks import AnyKernel
from distsim.errors import InputError
from distsim.experiments.replications.design import Pilot
from distsim.results import text
from distsim.running.about import About
from distsim.running.plan import Ending, Member, Plan, Status
from distsim.stats.intervals import Estimate


def _spent(runners: Sequence[StageRunner[Any, Any]]) -> Spent:
    each = [runner.evidence() for runner in runners]
    failed = sum(runner.failures.count for runner in runners)
    return Spent(failed + sum(one.successes for one in each), sum(one.cost for one in each))


class SelectionPlan(Plan):
    """A resume that takes the race further may change the winner. Each one that there was keeps its run."""

    def __init__(
        self,
        whole: About,
        one: About,
        question: Question,
        entrants: Entrants,
        context: Context,
        notes: Sequence[str],
    ) -> None:
        """``one`` is about any one scenario, but for its parameters."""
        self._whole, self._one, self._question, self._entrants = whole, one, question, entrants
        self._context, self._notes = context, notes
        self._samplers = RaceSampler(entrants), WinnerSampler(entrants)
        self._winners: dict[int, StageRunner[int, Pilot]] = {}
        self._is_estimating = False
        self._open_race()

    def _open_race(self) -> None:
        question, context = self._question, self._context
        stopwatch = limits.Stopwatch(context.rule.seconds, lambda: self.seconds_left())
        self._estimator = Race(
            self._entrants, question.labels, question.objective, question.within, stopwatch
        )
        self._race = StageRunner(
            self._samplers[0], self._estimator, replace(context, keep=False, traced=False)
        )
        self._list_members()

    def _list_members(self, has_ended: bool = False) -> None:
        """While a winner may still come, its place is held, so that a resume clears its files."""
        question = self._question
        details = {question.objective.goal: question.objective.name, "scenarios": len(question.labels)}
        self.members = [Member(self._whole, self._race, details=details)]
        for k, (scenario, runner) in enumerate(self._winners.items()):
            about = replace(self._one, params={**self._one.params, **question.values[scenario]})
            self.members.append(
                Member(about, runner, f"-{k}", question.labels[scenario], seed=runner.context.seed)
            )
        if not has_ended:
            self.members.append(Member(self._one, None, f"-{len(self._winners)}"))
        self.runners = list(self._runs)

    @property
    def _runs(self) -> list[StageRunner[Any, Any]]:
        return [self._race, *self._winners.values()]

    def _add_winner(self, scenario: int) -> StageRunner[int, Pilot]:
        context = replace(self._context, seed=winner.fresh_seed(self._context.seed))
        estimator = WinnerMeans(self._entrants.estimator, scenario, self._question.labels[scenario])
        self._winners[scenario] = runner = StageRunner(self._samplers[1], estimator, context)
        runner.reason = "n"  # until it is started
        self._list_members()
        return runner

    @property
    def _standings(self) -> Standings | None:
        return race.standings_of(self._race.evidence())

    def kernels(self) -> list[AnyKernel]:
        return list(self._samplers)

    def state(self) -> dict[str, Plain]:
        return super().state() | {"within": self._question.within, "winners": list(self._winners)}

    def restore(self, state: dict[str, Plain]) -> None:
        if self._question.inherits_within:
            self._question = self._question._replace(within=state["within"])
            self._open_race()
        for scenario in state["winners"]:
            self._add_winner(scenario)
        super().restore(state)

    def begin(self) -> None:
        rule = self._context.rule
        if self._question.within is None and not rule.limited:
            aside = " atol and rtol are only for the winner's estimate." if rule.sequential else ""
            raise InputError(
                "Nothing says when to stop. Give within, by how much the choice may fall short of the best, "
                f"or a limit (n, budget or seconds).{aside}"
            )
        limits.refuse_overspent(rule, _spent(self._runs))
        self._race.start(
            limits.for_the_race(rule, self._entrants, _spent(self._runs[:1]), _spent(self._runs[1:]))
        )

    def next_round(self) -> bool:
        standings = self._standings
        if standings is None:
            limits.refuse_dear(self._context.rule, self._race.evidence(), _spent(self._runs).rows)
        if self._is_estimating or standings is None or standings.leader is None:
            return False
        self._is_estimating, rule = True, self._context.rule
        runner = self._winners.get(standings.leader) or self._add_winner(standings.leader)
        wanted = inf  # it gets what the limits leave, or what its tolerance needs
        if self._question.within is not None and not rule.sequential:
            wanted = max(standings.n, MIN_N, _spent([runner]).rows)
        spent = _spent([one for one in self._runs if one is not runner])
        if own := limits.for_the_winner(rule, wanted, spent):
            named = own.targets or own.with_own_tolerance
            runner.start(own if named else replace(own, targets=(self._question.objective.name,)))
        return not runner.reason

    def failed_scenario(self) -> int | None:
        """After a ``ModelError``."""
        evidence, standings = self._race.evidence(), self._standings
        if self._is_estimating and standings:
            return standings.leader
        if evidence.stage is None:  # every call has failed, and the error is of the first
            return 0
        taken = evidence.sample.taken if evidence.sample else 0
        return int(evidence.stage.setting.entrants[taken // evidence.stage.setting.each])

    def status(self) -> Status:
        question, standings = self._question, self._standings
        n, total = _spent(self._runs).rows, len(question.labels)
        if standings is None or (leader := standings.leader) is None:
            return Status([f"first round of {total:,} scenarios"], n)
        if self._is_estimating:
            return Status([f"estimating the winner, {question.labels[leader]}"], n)
        value, reach = question.objective.sign * standings.field.value[leader], standings.field.stderr[leader]
        shown = text.rounded(value, reach if reach < inf else None)
        racing = f"{len(standings.survivors):,} of {total:,} in the race"
        return Status([racing, f"leader {question.labels[leader]}: {shown}"], n)

    def end(self, reason: str | None) -> Ending:
        self._list_members(has_ended=True)
        raced, *each = self._conclusions(reason)
        standings, name = self._standings, self._question.objective.name
        by_scenario: dict[int | None, Conclusion] = dict(zip(self._winners, each, strict=True))
        fresh = by_scenario.get(standings.leader) if standings else None
        made = outcome.of(self._question, standings, fresh, reason, self._why_race_ended(raced.reason))
        whole = Analysis(
            {name: fresh.analysis.estimates.get(name, Estimate())} if fresh else {},
            n=_spent(self._runs).rows,
            cost=sum(one.analysis.cost for one in (raced, *each)),
            warnings=list(dict.fromkeys([*self._notes, *made.warnings, *raced.analysis.warnings])),
            details=made.details | raced.analysis.details,
        )
        return Ending([Conclusion(made.reason, whole), *each], {"selections": made.rows})

    def _why_race_ended(self, reason: str) -> str:
        """If it is not settled. Between rounds, the runner knows only that there was no next one."""
        evidence, rule, standings = self._race.evidence(), self._race.rule, self._standings
        if evidence.stage:
            return reason
        if self._question.within and standings and self._estimator.has_ended(standings, evidence, rule):
            return "stalled"
        return self._estimator.allowance(evidence, rule).limit
