"""The driver's side of the value of information. Each question rests on its largest round so far."""

from collections.abc import Iterator
from dataclasses import dataclass, field

from distsim.engine.reading import Reading
from distsim.engine.rule import Rule
from distsim.engine.stages.estimator import Estimator, Schemas
from distsim.engine.stages.evidence import Evidence, Sample
from distsim.engine.stages.stage import Cost, Looks, Stage
from distsim.engine.stages.summary import Layout
from distsim.engine.traits import Traits
from distsim.experiments.information import answer, bounds, checkpoint, goals, planner
from distsim.experiments.information.bounds import Bounds
from distsim.experiments.information.design import Agenda, Gap, Knowledge, Measured
from distsim.experiments.information.planner import FIRST_DOUBLINGS, Need
from distsim.experiments.information.questions import EVERYTHING, Questions
from distsim.experiments.information.regrets import BENEFIT, LAYERS, UPPER
from distsim.experiments.nested.outer import Draws
from distsim.experiments.uncertain import rounds
from distsim.experiments.uncertain import sets as by_set
from distsim.models.outputs import Names

_FIRST_SHARE = 1 / 8  # of a limit, at most, unless the smallest rounds need more
_UNREACHABLE = 1e-3  # of the present half-width, in the place of a goal of 0
_LEAST_FURTHER = 0.25  # of the cost so far, when the run goes on although every goal is met

InformationEvidence = Evidence[Agenda, Knowledge]


@dataclass(frozen=True)
class LeastRegrets(Estimator[Agenda, Knowledge]):
    questions: Questions
    table: Draws | None
    notes: tuple[str, ...]
    _last: dict[int, tuple[Measured, Rule, Bounds]] = field(default_factory=dict)  # only to save time

    @property
    def traits(self) -> Traits:
        first = planner.cost(planner.first_agenda(self.questions, FIRST_DOUBLINGS))
        return rounds.traits(first, len(self.questions.each))

    def check(self, evidence: InformationEvidence, rule: Rule) -> None:
        least = planner.cost(planner.first_agenda(self.questions, 0))
        why = f"the fewest points that give {len(self.questions.each):,} interval(s)"
        rounds.refuse_too_little(least, rule, self.traits, why)

    def layout(self, setting: Agenda, names: Names, rule: Rule) -> Layout:
        rule.choose((), (*self.questions.by_name, *answer.benefit_names(names)))
        round = setting[0]
        watched = (UPPER, BENEFIT) if round.questions == (EVERYTHING,) else ()
        return by_set.layout(LAYERS * len(round.questions), len(names), round.sets, watched)

    def schemas(self) -> Schemas[Agenda, Knowledge]:
        return checkpoint.SCHEMAS

    # What is known

    def _known(self, evidence: InformationEvidence) -> Knowledge:
        return (evidence.finished.results or [Knowledge((None,) * len(self.questions.each))])[0]

    def results_after(self, evidence: InformationEvidence, rule: Rule) -> tuple[Knowledge, ...]:
        assert evidence.stage is not None
        (round, *later), measured = evidence.stage.setting, list(self._known(evidence).measured)
        for k, new in self._measured(evidence.sample):
            if (old := measured[k]) and round.adds:
                new = old._replace(sets=by_set.joined(old.sets, new.sets), rounds=old.rounds + new.rounds)
            elif old and new.split.inner > old.split.inner:
                new = new._replace(before=Gap(old.split.inner, self._bounds(k, old, rule).gap))
            elif old and new.split.inner == old.split.inner:
                new = new._replace(before=old.before)
            measured[k] = new
        return (Knowledge(tuple(measured), tuple(later)),)

    def _measured(self, sample: Sample[Agenda] | None) -> Iterator[tuple[int, Measured]]:
        if sample is None:
            return
        round = sample.setting[0]
        if sets := by_set.of(sample, 1 if round.adds else 2, self.questions.prior.has_heavy_tail()):
            for place, k in enumerate(round.questions):
                own = sets.layers(slice(place * LAYERS, (place + 1) * LAYERS))
                yield k, Measured(round.split, own, (round.number,))

    def _held(self, evidence: InformationEvidence) -> dict[int, Measured]:
        """A round that was cut short counts, once it has outgrown the one before."""
        held = {k: one for k, one in enumerate(self._known(evidence).measured) if one}
        if evidence.sample and not evidence.sample.setting[0].adds:
            held |= {
                k: one
                for k, one in self._measured(evidence.sample)
                if k not in held or one.calls > held[k].calls
            }
        return held

    def estimate(self, evidence: InformationEvidence, rule: Rule) -> Reading:
        return self._read(evidence, rule)[0]

    def _read(self, evidence: InformationEvidence, rule: Rule) -> tuple[Reading, dict[int, Bounds]]:
        held, reading = self._held(evidence), Reading(cost=evidence.cost)
        is_planned = evidence.stage or self._known(evidence).agenda
        if (
            evidence.names is None
            or EVERYTHING not in held
            or (len(held) < len(self.questions.each) and not is_planned)
        ):
            return rounds.without_rows(reading, evidence.finished.stages), {}
        found = {k: self._bounds(k, one, rule) for k, one in held.items()}
        given = answer.Answer(self.questions, evidence.names, held, found, rule)
        given.add_estimates(reading, evidence.paired)
        given.add_doubts(reading, evidence.ending, self.traits.least(rule))
        if evidence.ending:
            given.add_heavy_tails(reading)
            given.add_details(reading, self.table)
        return reading, found

    def _bounds(self, question: int, measured: Measured, rule: Rule) -> Bounds:
        """Most rounds change only one of many questions."""
        last = self._last.get(question)
        if not (last and last[0] is measured and last[1] is rule):
            last = self._last[question] = measured, rule, bounds.of(measured, rule)
        return last[2]

    # What comes next

    def next_stage(self, evidence: InformationEvidence, rule: Rule) -> Stage[Agenda] | None:
        if not (agenda := self._agenda(evidence, rule)):
            return None
        round = agenda[0]._replace(number=evidence.finished.stages, first_call=int(evidence.cost))
        cost = Cost(round.split.calls_in_row)
        return Stage((round, *agenda[1:]), round.rows, cost, Looks.NEVER, notes=self.notes)

    def _agenda(self, evidence: InformationEvidence, rule: Rule) -> Agenda:
        spent, traits, planned = evidence.cost, self.traits, self._known(evidence).agenda
        left = rounds.left(spent, rule, traits)
        if not evidence.finished.stages:
            firsts = [planner.first_agenda(self.questions, k) for k in range(FIRST_DOUBLINGS, -1, -1)]
            return next((one for one in firsts if planner.cost(one) <= _FIRST_SHARE * left), firsts[-1])
        if planned and planned[0].cost <= left:
            return planned
        reading, found = self._read(evidence, rule)
        if len(found) < len(self.questions.each) or (
            left < rounds.LEAST_STEP * spent and not rule.sequential
        ):
            return ()
        needs, allowance = self._needs(evidence, reading, found, rule), rounds.allowance(spent, rule, traits)
        is_short = rule.sequential and max(need.multiple for need in needs.values()) > rounds.AIM
        if rule.sequential and not is_short:
            allowance = min(max(traits.least(rule) - spent, _LEAST_FURTHER * spent), allowance)
        while (
            not (agenda := planner.next_agenda(needs, self.questions, allowance, is_short))
            and allowance < left
        ):
            allowance = min(2 * allowance, left)
        return agenda

    def _needs(
        self, evidence: InformationEvidence, reading: Reading, found: dict[int, Bounds], rule: Rule
    ) -> dict[int, Need]:
        held, needs = self._held(evidence), {}
        for k, goal in goals.of(reading, found, self.questions, rule).items():
            if (need := Need(held[k], found[k], 1.0)).multiple and goal < float("inf"):
                needs[k] = need._replace(goal=goal or _UNREACHABLE * need.multiple)
        # If nothing has varied, more draws of all the inputs may show a rare event.
        return needs or {
            EVERYTHING: Need(held[EVERYTHING], found[EVERYTHING]._replace(reach=rounds.AIM), 1.0)
        }
