"""The race as an estimator: each round is a stage, and the standings are all that it keeps."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from math import ceil, inf

import numpy as np

from distsim.compare.selection import allocation, elimination, history, standings
from distsim.compare.selection.allocation import FEWEST_UNITS, GROWTH, Allowance
from distsim.compare.selection.entrants import Entrants
from distsim.compare.selection.objective import Objective
from distsim.compare.selection.standings import Round, Standings
from distsim.engine.analysis import Analysis
from distsim.engine.policies import MIN_N, AnalysisNeeds, FailurePolicy, OwnLimit
from distsim.engine.rule import BUDGET_ROUNDING, Rule
from distsim.engine.stages import summary
from distsim.engine.stages.estimator import Estimator, Schemas
from distsim.engine.stages.evidence import Evidence
from distsim.engine.stages.stage import Cost, Looks, Stage
from distsim.engine.stages.summary import Layout
from distsim.engine.stopping import HOPELESS_BOUND, UNVARIED_BOUND
from distsim.errors import Failure, InputError
from distsim.models.outputs import Names, may_be_undefined

RaceEvidence = Evidence[Round, Standings]

_MOST_PROJECTED = 1e15  # replications


def standings_of(evidence: RaceEvidence) -> Standings | None:
    return evidence.finished.results[-1] if evidence.finished.results else None


@dataclass(frozen=True)
class Race(Estimator[Round, Standings]):
    """Its rule's limits are the race's own: the plan has taken off what the winner's estimate needs."""

    entrants: Entrants
    labels: Sequence[str]
    objective: Objective
    within: float | None
    # From the rows so far to those that the time still allows. A run by the clock does not repeat.
    by_the_clock: Callable[[int], float | None]

    own_limit = OwnLimit(ends_by_itself=True)
    analysis_needs = AnalysisNeeds(batch_means=False)

    @property
    def failure_policy(self) -> FailurePolicy:
        # The first scenario may fail in every call, and the others in none.
        return self.entrants.estimator.failure_policy._replace(give_up_after=inf)

    def schemas(self) -> Schemas[Round, Standings]:
        return standings.SCHEMAS

    def check(self, evidence: RaceEvidence, rule: Rule) -> None:
        if (now := standings_of(evidence)) is None:
            return
        if now.confidence != rule.confidence:
            raise InputError(
                f"The stored selection compared its scenarios at a confidence of {now.confidence:g}. Keep "
                "that, or leave resume out to start a new one."
            )
        if rule.min_n and rule.min_n > (now.first_count or now.due):
            raise InputError(
                f"The stored selection drops scenarios from {now.first_count or now.due:,} replications on, "
                f"so min_n={rule.min_n:,} comes too late. Leave resume out to start a new one."
            )

    def layout(self, setting: Round, names: Names, rule: Rule) -> Layout:
        undefined = may_be_undefined(self.entrants.estimator.wanted.undefined, names)
        return Layout(
            len(names), batch_size=setting.size, leaf=summary.leaf_for(len(names)), undefined=undefined
        )

    def results_after(self, evidence: RaceEvidence, rule: Rule) -> tuple[Standings]:
        sample = evidence.sample
        assert sample is not None and sample.summary.batches is not None
        new = history.of_round(sample.summary.batches, sample.layout, len(sample.setting.entrants))
        before = standings_of(evidence) or elimination.opening(new, self.objective, rule.confidence)
        return (elimination.after(before, sample.setting, new, self.objective),)

    def located(self, failure: Failure, setting: Round, rows_before: int) -> Failure:
        (scenario,), (index,) = setting.places(np.array([failure.index]))
        error = f"{failure.error} (in the scenario {self.labels[scenario]})"
        return replace(failure, index=int(index), error=error)

    def estimate(self, evidence: RaceEvidence, rule: Rule) -> Analysis:
        return Analysis(n=evidence.successes, cost=evidence.cost)

    # The next round

    def has_ended(self, now: Standings, evidence: RaceEvidence, rule: Rule) -> bool:
        """For another reason than a limit."""
        # On a step, it would never settle. With a limit, the user has said how long to wait.
        is_stuck = not rule.limited and now.n >= HOPELESS_BOUND and bool(now.is_unsteady.any())
        return is_stuck or self._is_settled(now) or _has_no_value(now, evidence)

    def _is_settled(self, now: Standings) -> bool:
        """Whether no survivor can beat the leader by more than is allowed."""
        if now.first_count is None or now.leader is None:
            return False
        return len(now.survivors) == 1 if self.within is None else bool(now.margins.max() <= self.within)

    def allowance(self, evidence: RaceEvidence, rule: Rule) -> Allowance:
        rows, now = evidence.finished.rows, standings_of(evidence)
        each = [Allowance((rule.n or inf) - rows)]
        if rule.budget and self.entrants.cost is None:
            each.append(Allowance(int(rule.budget * BUDGET_ROUNDING) - rows, limit="budget"))
        elif rule.budget:
            left = max(rule.budget - evidence.cost, 0.0)
            each.append(Allowance(left / self._cost_of_one(now) if now else 0.0, False, "budget"))
        if rule.seconds:
            each.append(Allowance(self.by_the_clock(rows) or 0.0, False, "seconds"))
        return min(each, key=lambda one: one.in_one_round)

    def _cost_of_one(self, now: Standings) -> float:
        """Among the survivors. If they have cost nothing, the engine refuses the budget in time."""
        assert self.entrants.cost is not None
        costs = now.history.sums[self.entrants.names.index(self.entrants.cost)]
        return max(float(costs.sum()), np.finfo(float).tiny) / (len(costs) * now.n)

    def next_stage(self, evidence: RaceEvidence, rule: Rule) -> Stage[Round] | None:
        now, allowance = standings_of(evidence), self.allowance(evidence, rule)
        if now and self.has_ended(now, evidence, rule):
            return None
        made = self._later_round(now, allowance, rule) if now else self._first_round(allowance, rule)
        if made is None:
            return None
        rows = made.each * len(made.entrants)
        later = min(self._projected(now, made.stop), allowance.rows - rows if allowance.rows else inf)
        return Stage(made, rows, Cost(output=self.entrants.cost), Looks.NEVER, later=max(later, 0.0))

    def _first_round(self, allowance: Allowance, rule: Rule) -> Round:
        scenarios, together = len(self.labels), self.entrants.together
        least = max(rule.min_n or allocation.usual_start(scenarios), FEWEST_UNITS * together)
        least = allocation.whole_units(0, least, together)[1]
        everyone = standings.mask_of(np.arange(scenarios))
        if not allowance.is_exact:  # a short round shows what a replication takes
            return Round(everyone, 0, FEWEST_UNITS * together, together, least)
        if not rule.min_n:
            is_preferred = self.within is not None or least == MIN_N
            least = allocation.affordable_start(least, scenarios, allowance.rows, is_preferred, together)
        return Round(everyone, 0, least, history.unit_size(least, together), least)

    def _later_round(self, now: Standings, allowance: Allowance, rule: Rule) -> Round | None:
        """The scheduled round, unless the limits call for less."""
        due = now.due if now.n < now.due else self.entrants.end_of_block(ceil(GROWTH * now.n))
        size, due = allocation.whole_units(now.n, due, self.entrants.together)
        made = Round(standings.mask_of(now.survivors), now.n, due, size, due)
        if rule.seconds and self.by_the_clock(int(now.field.n.sum())) is None:
            return made._replace(stop=now.n + size)  # to time it
        if now.first_count is None:
            made = allocation.warming_up(made, allowance, may_look_early=not rule.min_n)
        elif self.within is None:
            made = allocation.shortened(allocation.thinned(made, now.field.value, allowance), allowance)
        else:
            made = allocation.shortened(made, allowance)
        return made if made.each else None

    def _projected(self, now: Standings | None, count: int) -> float:
        """The replications past ``count``, if each margin's reach shrinks like the root of the count."""
        if self.within is None:
            return inf
        if now is None or now.leader is None or not np.isfinite(now.margins).all():
            return count * len(self.labels if now is None else now.survivors)
        behind = now.field.value[now.leader] - now.field.value[now.survivors]
        with np.errstate(over="ignore"):
            needed = np.minimum(
                now.n * ((now.margins + behind) / (self.within + behind)) ** 2, _MOST_PROJECTED
            )
        needed[needed.argmin()] = needed.max()  # the leader stays to the end
        return float(np.maximum(needed - count, 0.0).sum())


def _has_no_value(now: Standings, evidence: RaceEvidence) -> bool:
    """In no scenario: every call has failed, or it has been undefined for as long as a run waits."""
    if now.leader is not None or now.first_count is None:
        return False
    return not evidence.successes or evidence.finished.rows >= UNVARIED_BOUND
