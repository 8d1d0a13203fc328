"""The driver's side of a sensitivity analysis. Its estimates rest on the largest round so far."""

from dataclasses import dataclass
from math import inf, isnan

import numpy as np

from distsim.engine import stopping
from distsim.engine.analysis import Analysis
from distsim.engine.policies import PlanDependsOn, SequentialPolicy, WorkUnit
from distsim.engine.rule import Rule
from distsim.engine.stages import summary
from distsim.engine.stages.estimator import Estimator, Schemas
from distsim.engine.stages.evidence import Evidence, Sample
from distsim.engine.stages.stage import Cost, Looks, Stage
from distsim.engine.stages.summary import Layout
from distsim.errors import InputError
from distsim.experiments.sensitivity import checkpoint, indices, planner
from distsim.experiments.sensitivity.design import NOISE, SQUARED_CHANGE, Design, Measured, Round
from distsim.experiments.sensitivity.indices import Indices
from distsim.experiments.sensitivity.surrogate import Lesson
from distsim.experiments.shared.uncertain import rounds
from distsim.experiments.shared.uncertain import sets as by_set
from distsim.experiments.shared.uncertain.sets import Linearised, Sets
from distsim.inputs import curves
from distsim.models.outputs import Names

_MOST_ESTIMATES = 100_000

SensitivityEvidence = Evidence[Round, Measured]


@dataclass(frozen=True)
class SobolIndices(Estimator[Round, Measured]):
    design: Design
    are_named: bool  # whether the user chose the outputs, so that each must vary

    plan_depends_on = PlanDependsOn.REQUIRED_LIMITS

    @property
    def work_unit(self) -> WorkUnit:
        return rounds.work_unit(calls_per_replication=self.design.calls_in_row(0))

    @property
    def sequential_policy(self) -> SequentialPolicy:
        return SequentialPolicy(min_n=planner.FIRST_ROWS * self.design.calls_in_row(0))

    def check(self, evidence: SensitivityEvidence, rule: Rule) -> None:
        calls = self.design.calls_in_row(0)
        why = f"the fewest rows that give an interval, {rounds.FEWEST_SETS} of {calls} calls,"
        rounds.refuse_too_little(rounds.FEWEST_SETS * calls, rule, self, why)

    def layout(self, setting: Round, names: Names, rule: Rule) -> Layout:
        if (count := len(names) * self.design.total.stop) > _MOST_ESTIMATES:
            raise InputError(
                f"{len(names):,} outputs and {len(self.design.groups):,} inputs make about {count:,} "
                f"indices, and the limit is {_MOST_ESTIMATES:,}. Choose fewer outputs with of=[...], or use "
                "groups."
            )
        rule.choose((), (name for j in range(len(names)) for name in indices.names(self.design, names, j)))
        layers = self.design.layers(setting, len(names))
        return by_set.layout(layers, len(names), setting.sets, watched=(SQUARED_CHANGE, NOISE))

    def schemas(self) -> Schemas[Round, Measured]:
        return checkpoint.SCHEMAS

    def next_stage(self, evidence: SensitivityEvidence, rule: Rule) -> Stage[Round] | None:
        number, spent = evidence.finished.stages, evidence.cost
        if held := self._held(evidence):
            excess = stopping.judge(rule, self.estimate(evidence, rule)).excess if rule.sequential else inf
            made = planner.next_round(self.design, held, number, spent, excess, rule, self)
        else:
            made = None if number else planner.first_round(self.design, rule, self)
        return made and Stage(made, made.rows, Cost(self.design.calls_in_row(made.replicates)), Looks.NEVER)

    def results_after(self, evidence: SensitivityEvidence, rule: Rule) -> tuple[Measured, ...]:
        sample, before = evidence.sample, evidence.finished.results
        if sample is None or (sets := self._sets(sample)) is None:
            return before
        if sample.setting.adds:
            return (before[0]._replace(sets=by_set.joined(before[0].sets, sets)),)
        return (Measured(sample.setting, sets, self._lesson(sample)),)

    def _sets(self, sample: Sample[Round]) -> Sets | None:
        sets = by_set.of(sample, 1 if sample.setting.adds else 2, self.design.prior.has_heavy_tail(power=2))
        return sets and sets.layers(slice(self.design.total.stop))

    def _lesson(self, sample: Sample[Round]) -> Lesson | None:
        if sample.rows is None or not self.design.teaches(sample.setting, len(sample.names)):
            return None
        rows = summary.successes(sample.rows)
        layers = rows.reshape(-1, len(sample.names), rows.shape[1])[self.design.total.stop :]
        dimension = self.design.prior.dimension
        changes, uniforms = np.split(layers, [len(self.design.groups) + 1])
        return Lesson.of(uniforms[:dimension, 0], uniforms[dimension:, 0], changes)

    def _held(self, evidence: SensitivityEvidence) -> Measured | None:
        """A round that was cut short counts, once it has outgrown the one before."""
        held = evidence.finished.results[0] if evidence.finished.results else None
        if evidence.sample and not evidence.sample.setting.adds and (sets := self._sets(evidence.sample)):
            partial = Measured(evidence.sample.setting, sets)
            if held is None or self._calls(partial) > self._calls(held):
                return partial
        return held

    def _calls(self, measured: Measured) -> int:
        return measured.sets.rows * self.design.calls_in_row(measured.round.replicates)

    def estimate(self, evidence: SensitivityEvidence, rule: Rule) -> Analysis:
        analysis, outputs = Analysis(cost=evidence.cost), evidence.names
        if outputs is None or (held := self._held(evidence)) is None:
            return rounds.without_rows(analysis, evidence.finished.stages)
        found = {name: indices.of_output(self.design, held.sets, j, rule) for j, name in enumerate(outputs)}
        linearised, targets = dict[str, Linearised](), list[str]()
        for j, one in enumerate(found.values()):
            names = indices.names(self.design, outputs, j)
            analysis.estimates.update(zip(names, one.estimates, strict=True))
            linearised.update(zip(names, map(Linearised, one.errors), strict=True))
            targets += names if one.has_changed else ()
        analysis.targets = rule.choose(tuple(targets or analysis.estimates), analysis.estimates)
        by_set.relate(analysis, linearised, rule, evidence.paired)
        _tell_of_blanks(analysis, found)
        self._tell_of_constants(analysis, found, evidence, rule)
        analysis.special.one_signed = set(analysis.targets)
        rounds.excuse_negligible(analysis, dict.fromkeys(analysis.targets, 1.0), rule)
        if evidence.ending:
            analysis.warnings += _of_heavy_tails(found)
            analysis.details |= self._details(held, found)
        return analysis

    def _tell_of_constants(
        self, analysis: Analysis, found: dict[str, Indices], evidence: SensitivityEvidence, rule: Rule
    ) -> None:
        if not (constant := [name for name, one in found.items() if not one.has_changed]):
            return
        what = (
            f"The output {curves.listing(constant)} did not vary with the inputs in "
            f"{analysis.cost:,.0f} calls"
        )
        if_rare = "If it changes only rarely, raise min_n."
        if len(constant) == len(found) or (self.are_named and not all(map(curves.entry, constant))):
            cure = "Check that the model uses its inputs, or choose another output with of=[...]."
            message = f"{what}, so it has no variance to share out. {cure} {if_rare}"
            rounds.refuse_constant(analysis, message, evidence, self.min_count(rule))
        else:
            analysis.warnings.append(
                f"{what}, so it has no indices. Choose the others with of=[...]. {if_rare}"
            )

    def _details(self, held: Measured, found: dict[str, Indices]) -> dict[str, object]:
        last = held.round
        return {
            "groups": {name: list(members) for name, members in self.design.groups.items()},
            "outputs": {
                name: {"variance": one.variance.value, "noise_variance": one.noise_variance}
                for name, one in found.items()
            },
            "rows": held.sets.rows,
            "sets": len(held.sets.counts),
            "calls_per_point": 2 * last.replicates or 1,
            "surrogate_terms": len(last.surrogate.coefficients) if last.surrogate else 0,
        }


def _tell_of_blanks(analysis: Analysis, found: dict[str, Indices]) -> None:
    blank = [name for name, one in found.items() if one.has_changed and one.estimates[0].value is None]
    if not blank:
        return
    message = (
        f"The variance that the inputs cause in the mean of {curves.listing(blank)} cannot be told from "
        "zero, so it has no indices. If noise or rare values hide it, allow more work. If the inputs "
        "change only its spread, return a measure of that, such as its square."
    )
    if any(analysis.estimates[name].value is None for name in analysis.targets):
        analysis.block_stop(message)
    else:
        analysis.warnings.append(message)


def _of_heavy_tails(found: dict[str, Indices]) -> list[str]:
    heavy = {name: 2 * one.tail_index for name, one in found.items() if not isnan(one.tail_index)}
    if not heavy:
        return []
    return [
        f"{curves.listing(heavy)} has a heavy tail, of index about {min(heavy.values()):.1f}. Below 4, a "
        "few rare values rule its variance, so the intervals may miss by far; below 2, it has none. Return "
        "its logarithm, or cap it at the most that is possible."
    ]
