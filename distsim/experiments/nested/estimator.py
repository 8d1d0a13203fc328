"""Which stage a nested run makes next, and what its stages say together."""

from dataclasses import dataclass, field
from typing import NamedTuple

from distsim.engine import stopping
from distsim.engine.reading import Reading
from distsim.engine.rule import Rule
from distsim.engine.stages.estimator import Estimator, Schemas
from distsim.engine.stages.evidence import Evidence, Finished, Sample
from distsim.engine.stages.previews import MOST_PREVIEWED
from distsim.engine.stages.stage import Cost, Looks, Stage
from distsim.engine.stages.summary import Layout
from distsim.engine.traits import STEPS_PER_REPLICATION, Traits
from distsim.errors import InputError
from distsim.experiments.nested import (
    catalogue,
    checkpoint,
    details,
    fixed_split,
    interval,
    pilot_schedule,
    pooling,
    sharing,
    stage_estimate,
)
from distsim.experiments.nested.answer import Answer
from distsim.experiments.nested.catalogue import Catalogue, Wanted
from distsim.experiments.nested.design import QUADRATURE, Design, Method
from distsim.experiments.nested.errors import Findings
from distsim.experiments.nested.fixed_split import FixedSplit, Size
from distsim.experiments.nested.outer import Outer
from distsim.experiments.nested.planner import Planner
from distsim.experiments.nested.stage_estimate import StageEstimate
from distsim.experiments.nested.tails import columns, schedule
from distsim.experiments.nested.tails import interval as tail_interval
from distsim.experiments.nested.tails import stage_estimate as tail_estimate
from distsim.experiments.nested.tails.ladder import Orders
from distsim.experiments.nested.tails.planner import Planner as LadderPlanner
from distsim.experiments.nested.tails.stage_estimate import TailEstimate
from distsim.inputs import curves
from distsim.models.outputs import Names

Result = StageEstimate | TailEstimate
NestedEvidence = Evidence[Design, Result]

# If every estimate is a step, a few short runs tell the names, which ladders need.
_NAMING = Design("iid", groups=0, size=16, efforts=(1,), beside_ladders=True)


class _ByKind(NamedTuple):
    uniform: tuple[StageEstimate, ...]
    ladders: tuple[TailEstimate, ...]


def _by_kind(*results: Result | None) -> _ByKind:
    return _ByKind(
        tuple(one for one in results if isinstance(one, StageEstimate)),
        tuple(one for one in results if isinstance(one, TailEstimate)),
    )


@dataclass(frozen=True)
class NestedEstimator(Estimator[Design, Result]):
    method: Method
    outer: Outer
    m: Size
    t: Size
    wanted: Wanted
    ladders: Orders | None  # None unless there are tails, and the options leave the efforts free
    _catalogues: dict[Names, Catalogue] = field(default_factory=dict)  # only to save time

    def _catalogue(self, names: Names) -> Catalogue:
        if names not in self._catalogues:
            self._catalogues[names] = catalogue.of(self.wanted, names)
        return self._catalogues[names]

    @property
    def _chooses_split(self) -> bool:
        return self.m is None and self.t is None

    @property
    def traits(self) -> Traits:
        passes_over_table = self.method.point_rule == "auto" and bool(self.outer.rows)
        is_independent = self.method.point_rule in ("auto", "iid") and not passes_over_table
        return Traits(
            unit="outer points",
            self_limited=self.m is not None or (passes_over_table and not self._chooses_split),
            plans_by_limits=not (
                is_independent and isinstance(self.t, int) and isinstance(self.m, int | None)
            ),
            needs_limits_to_plan=self._chooses_split,
            extended_by_budget=self._chooses_split,
            cost_per_replication=STEPS_PER_REPLICATION,
            cure_for_missing="Return a number from every inner run, or choose the other outputs with "
            "outputs=[...].",
        )

    def schemas(self) -> Schemas[Design, Result]:
        return checkpoint.SCHEMAS

    def check(self, evidence: NestedEvidence, rule: Rule) -> None:
        split = fixed_split.resolve(self.m, self.t, rule.budget)
        designs = [stage.design for stage in evidence.finished.results]
        if evidence.stage:
            designs.append(evidence.stage.setting)
        if self.wanted.has_levels and not self._has_ladders(evidence, rule):
            raise InputError(
                f"quantiles and shortfall need a budget of at least {schedule.LEAST_BUDGET:,}. Raise it."
            )
        if any(design.split != split for design in designs):
            raise InputError(
                "m or t depends on the budget, so this run cannot go on to another budget. Start a new run."
            )

    def _has_ladders(self, evidence: NestedEvidence, rule: Rule) -> bool:
        """A run goes on as it began."""
        if evidence.stage:
            return evidence.stage.setting.beside_ladders
        if evidence.finished.stages:
            return all(one.design.beside_ladders for one in evidence.finished.results)
        return bool(self.ladders) and (rule.budget is None or rule.budget >= schedule.LEAST_BUDGET)

    def next_stage(self, evidence: NestedEvidence, rule: Rule) -> Stage[Design] | None:
        finished, split = evidence.finished, fixed_split.resolve(self.m, self.t, rule.budget)
        if self._has_ladders(evidence, rule):
            return self._beside_ladders(evidence, rule)
        own = Finished(_by_kind(*finished.results).uniform, *finished[1:])
        if self._chooses_split:
            design = self._planned(evidence, own, rule, rule)
        else:
            design = FixedSplit(split, self.method, self.outer, rule).next_design(own)
        return design and self._stage(design._replace(split=split), finished)

    def _planned(
        self, evidence: NestedEvidence, own: Finished[StageEstimate], rule: Rule, share: Rule
    ) -> Design | None:
        """The next uniform stage, within the limits of ``share``."""
        targets = self._planned_for(evidence, own.results, rule)
        return pilot_schedule.next_design(Planner(self.method, self.outer, own.results, targets), own, share)

    def _planned_for(
        self, evidence: NestedEvidence, stages: tuple[StageEstimate, ...], rule: Rule
    ) -> list[int]:
        """The places of the means behind the targets, less constants that nobody waits for."""
        if not (names := evidence.names):
            return []
        listed = self._catalogue(names)
        left_to_ladders = listed.tails if self._has_ladders(evidence, rule) else ()
        smooth = [name for name in self._behind_targets(listed, rule) if name not in left_to_ladders]
        smooth = smooth or [name for name in names if name not in left_to_ladders]
        known = Reading(targets=tuple(smooth), unvaried=interval.unvaried(names, stages))
        # A budget goes on looking for a rare event in an output of its own, but not all along a curve.
        left_out = {name for name in stopping.excused(rule, known) if rule.sequential or curves.entry(name)}
        return [curves.places(names)[name] for name in known.targets if name not in left_out]

    @staticmethod
    def _behind_targets(listed: Catalogue, rule: Rule) -> Names:
        return listed.sources(rule.choose(listed.default_targets, listed.names))

    def _beside_ladders(self, evidence: NestedEvidence, rule: Rule) -> Stage[Design] | None:
        finished, own = evidence.finished, _uniform_part(evidence.finished)
        if self.wanted.is_all_steps and not finished.stages:
            return self._stage(_NAMING, finished)._replace(tuning=True, preview_stride=0)
        spent = sharing.Spent(own.cost, finished.cost - own.cost)
        share = (
            None
            if self.wanted.is_all_steps
            else sharing.uniform_rule(rule, spent, self._demand(evidence, rule))
        )
        if share and (design := self._planned(evidence, own, rule, share)):
            return self._stage(design._replace(beside_ladders=True), finished)
        left = spent.left(rule)
        if not evidence.names or left < pilot_schedule.WORTH_A_STAGE * (rule.budget or 0):
            return None
        assert self.ladders is not None
        stages, listed = _by_kind(*finished.results).ladders, self._catalogue(evidence.names)
        planner = LadderPlanner(listed, self.outer, self.method.point_rule, self.ladders, stages)
        design, cost = schedule.next_design(planner, spent.ladders, left, pilot_schedule.is_growing(rule))
        return Stage(
            design._replace(number=finished.stages, first=finished.rows, beside_ladders=True),
            rows=design.points,
            cost=Cost(per_row=cost, output="effort", column=columns.COST),
            looks=Looks.NEVER,
            preview_stride=1,
            notes=tuple(self.outer.notes),
        )

    def _demand(self, evidence: NestedEvidence, rule: Rule) -> sharing.Demand:
        if not evidence.names:
            return sharing.Demand(
                uniform=False, ladders=True
            )  # the smallest share, until the names are known
        listed = self._catalogue(evidence.names)
        is_tail = [name in listed.tails for name in self._behind_targets(listed, rule)]
        demand = sharing.Demand(uniform=not all(is_tail), ladders=any(is_tail))
        if not (demand.uniform and demand.ladders and rule.sequential):
            return demand
        furthest = stopping.judge(rule, self.estimate(evidence, rule)).furthest
        kinds = {name not in listed.tails for name in listed.sources([furthest] if furthest else [])}
        return demand._replace(furthest_is_uniform=kinds.pop() if len(kinds) == 1 else None)

    def _stage(self, design: Design, finished: Finished[Result]) -> Stage[Design]:
        weight = 1 / design.points if design.points else design.weight
        design = design._replace(number=finished.stages, first=finished.rows, weight=weight)
        notes, m = list(self.outer.notes), design.split.m
        if m and design.points != m:
            notes.append(
                f"rule={design.point_rule!r} cannot take exactly m={m:,} points, so it took "
                f"{design.points:,}."
            )
        return Stage(
            design,
            rows=design.points or None,
            cost=Cost(per_row=design.point_cost),
            looks=self._looks(design),
            # A quadrature rule's points come in order, so its plot needs some from all along them.
            preview_stride=-(-design.points // MOST_PREVIEWED) if design.point_rule in QUADRATURE else 1,
            notes=tuple(notes),
        )

    def _looks(self, design: Design) -> Looks:
        if design.point_rule == "iid" and not self._chooses_split:
            return Looks.REGULAR
        return Looks.SPARSE if design.groups and not design.replicated else Looks.NEVER

    def layout(self, setting: Design, names: Names, rule: Rule) -> Layout:
        listed = self._catalogue(names)
        self._behind_targets(listed, rule)  # refuses an unknown target
        if setting.ladder:
            return tail_estimate.layout(setting, setting.ladder, listed)
        return stage_estimate.layout(setting, names, rule.joint, has_derived=bool(listed.derived))

    def stage_result(self, sample: Sample[Design]) -> Result | None:
        if sample.setting.ladder and self.ladders:
            return tail_estimate.of(sample, self._catalogue(sample.names), self.outer, self.ladders)
        if sample.setting.beside_ladders and self.wanted.is_all_steps:
            return None
        return stage_estimate.of(sample, self.method, self.outer)

    def estimate(self, evidence: NestedEvidence, rule: Rule) -> Reading:
        reading, names = Reading(n=evidence.successes, cost=evidence.cost), evidence.names
        so_far = self.stage_result(evidence.sample) if evidence.sample else None
        uniform, ladders = _by_kind(*evidence.finished.results, so_far)
        if not (uniform or ladders) or not names:
            if reading.n:
                reading.warnings.append(
                    "The run ended before its rule had all its points, so there is no estimate. Allow more."
                )
            return reading
        listed, sources = self._catalogue(names), dict[str, Findings]()
        if pooled := pooling.pool(uniform, self.method, self.outer) if uniform else None:
            sources |= dict.fromkeys(
                names, interval.findings(names, uniform, pooled, listed.steps, rule.sequential)
            )
        if self._has_ladders(evidence, rule):
            sources |= dict.fromkeys(listed.tails, tail_interval.findings(listed, ladders))
        answer = Answer(listed, sources, rule)
        answer.add_estimates(reading)
        if evidence.paired:
            answer.add_pairing(reading)
        if evidence.ending:
            answer.add_last(reading)
            if pooled:
                details.add(reading, names, uniform, pooled, self.method, self.outer)
            if ladders and self.ladders:
                details.add_tails(
                    reading, listed, ladders, self.method, self.ladders.is_said_unbiased, self.outer
                )
            reading.figures["response"] = details.response(evidence.previews, self.outer)
        if any(stage.design.is_plain_sequence for stage in uniform):
            reading.warnings.append(
                "With randomizations=0 the interval covers the inner noise, but does not include the "
                "sequence's integration error. Leave randomizations out for one that does."
            )
        return reading


def _uniform_part(finished: Finished[Result]) -> Finished[StageEstimate]:
    """As if there had been no ladders."""
    own = _by_kind(*finished.results).uniform
    cost = sum(stage.design.points * stage.design.point_cost for stage in own)
    return Finished(own, len(own), finished.rows, finished.successes, cost)
