"""The driver's side of the value of information."""

from dataclasses import dataclass, field
from functools import cached_property

from distsim.engine.analysis import Analysis
from distsim.engine.policies import PlanDependsOn, SequentialPolicy, WorkUnit
from distsim.engine.rule import Rule
from distsim.engine.stages.estimator import Estimator, Schemas
from distsim.engine.stages.evidence import Evidence
from distsim.engine.stages.stage import Cost, Looks, Stage
from distsim.engine.stages.summary import Layout
from distsim.experiments.information import answer, bounds, checkpoint, planner, schedule
from distsim.experiments.information.answer import Answer
from distsim.experiments.information.design import Agenda
from distsim.experiments.information.knowledge import Knowledge
from distsim.experiments.information.questions import EVERYTHING, Questions
from distsim.experiments.information.regrets import BENEFIT, LAYERS, UPPER
from distsim.experiments.shared.uncertain import rounds
from distsim.experiments.shared.uncertain import sets as by_set
from distsim.models.outputs import Names
from distsim.sampling.distributions import Draws

InformationEvidence = Evidence[Agenda, Knowledge]


@dataclass(frozen=True)
class LeastRegrets(Estimator[Agenda, Knowledge]):
    questions: Questions
    table: Draws | None
    notes: tuple[str, ...]
    _bounds: bounds.Remembered = field(default_factory=bounds.Remembered)  # only to save time

    plan_depends_on = PlanDependsOn.REQUIRED_LIMITS

    @property
    def work_unit(self) -> WorkUnit:
        return rounds.work_unit(calls_per_replication=len(self.questions.each))

    @cached_property
    def sequential_policy(self) -> SequentialPolicy:
        first_agenda = planner.first_agenda(self.questions, planner.FIRST_DOUBLINGS)
        return SequentialPolicy(min_n=planner.cost(first_agenda))

    def check(self, evidence: InformationEvidence, rule: Rule) -> None:
        least = planner.cost(planner.first_agenda(self.questions, 0))
        why = f"the fewest points that give {len(self.questions.each):,} interval(s)"
        rounds.refuse_too_little(least, rule, self, why)

    def layout(self, setting: Agenda, names: Names, rule: Rule) -> Layout:
        rule.choose((), (*self.questions.by_name, *answer.benefit_names(names)))
        round = setting[0]
        watched = (UPPER, BENEFIT) if round.questions == (EVERYTHING,) else ()
        return by_set.layout(LAYERS * len(round.questions), len(names), round.sets, watched)

    def schemas(self) -> Schemas[Agenda, Knowledge]:
        return checkpoint.SCHEMAS

    def _known(self, evidence: InformationEvidence) -> Knowledge:
        return (evidence.finished.results or [Knowledge((None,) * len(self.questions.each))])[0]

    def results_after(self, evidence: InformationEvidence, rule: Rule) -> tuple[Knowledge, ...]:
        assert evidence.stage is not None
        known = self._known(evidence).after(evidence.sample, self.questions, is_whole=True)
        return (known._replace(agenda=evidence.stage.setting[1:]),)

    def _answer(self, evidence: InformationEvidence, rule: Rule) -> Answer | None:
        """None until EVPI has an estimate; and if any question lacks one after the first agenda."""
        known = self._known(evidence).after(evidence.sample, self.questions, is_whole=False)
        held, is_planned = known.held, evidence.stage or known.agenda
        if evidence.names is None or EVERYTHING not in held or not (is_planned or all(known.measured)):
            return None
        jumps = known.jumps()
        found = {k: self._bounds.of(k, one, jumps, rule) for k, one in held.items()}
        return Answer(self.questions, evidence.names, held, jumps, found, rule)

    def estimate(self, evidence: InformationEvidence, rule: Rule) -> Analysis:
        analysis = Analysis(cost=evidence.cost)
        if (given := self._answer(evidence, rule)) is None:
            return rounds.without_rows(analysis, evidence.finished.stages)
        given.add_estimates(analysis, evidence.paired)
        if constant := given.why_constant():
            rounds.refuse_constant(analysis, constant, evidence, self.min_count(rule))
        else:
            given.doubt_if_worthless(analysis)
        if evidence.ending:
            given.add_warnings(analysis)
            given.add_details(analysis, self.table)
        return analysis

    def next_stage(self, evidence: InformationEvidence, rule: Rule) -> Stage[Agenda] | None:
        if not (agenda := self._agenda(evidence, rule)):
            return None
        round = agenda[0]._replace(number=evidence.finished.stages, first_call=int(evidence.cost))
        cost = Cost(round.split.calls_in_row)
        return Stage((round, *agenda[1:]), round.rows, cost, Looks.NEVER, notes=self.notes)

    def _agenda(self, evidence: InformationEvidence, rule: Rule) -> Agenda:
        left, planned = rounds.left(evidence.cost, rule, self), self._known(evidence).agenda
        if not evidence.finished.stages:
            return schedule.first(self.questions, left)
        if planned and planned[0].cost <= left:
            return planned
        if (given := self._answer(evidence, rule)) is None or len(given.held) < len(self.questions.each):
            return ()
        return schedule.following(given, self.estimate(evidence, rule), self)
