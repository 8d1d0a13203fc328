"""Which stage a nested run makes next, and what its stages say together."""

from dataclasses import dataclass

from distsim.engine import stopping
from distsim.engine.reading import Reading
from distsim.engine.rule import Rule
from distsim.engine.stages.estimator import Estimator, Schemas
from distsim.engine.stages.evidence import Evidence, Sample
from distsim.engine.stages.previews import MOST_PREVIEWED
from distsim.engine.stages.stage import Cost, Looks, Stage
from distsim.engine.stages.summary import Layout
from distsim.engine.traits import STEPS_PER_REPLICATION, Traits
from distsim.errors import InputError
from distsim.experiments.nested import (
    checkpoint,
    details,
    fixed_split,
    interval,
    pilot_schedule,
    pooling,
    stage_estimate,
)
from distsim.experiments.nested.design import QUADRATURE, Design, Method
from distsim.experiments.nested.fixed_split import FixedSplit, Size
from distsim.experiments.nested.outer import Outer
from distsim.experiments.nested.planner import Planner
from distsim.experiments.nested.stage_estimate import StageEstimate
from distsim.inputs import curves
from distsim.models.outputs import Names

NestedEvidence = Evidence[Design, StageEstimate]


@dataclass(frozen=True)
class NestedEstimator(Estimator[Design, StageEstimate]):
    method: Method
    outer: Outer
    m: Size
    t: Size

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

    def schemas(self) -> Schemas[Design, StageEstimate]:
        return checkpoint.SCHEMAS

    def check(self, evidence: NestedEvidence, rule: Rule) -> None:
        split = fixed_split.resolve(self.m, self.t, rule.budget)
        designs = [stage.design for stage in evidence.finished.results]
        if evidence.stage:
            designs.append(evidence.stage.setting)
        if any(design.split != split for design in designs):
            raise InputError(
                "m or t depends on the budget, so this run cannot go on to another budget. Start a new run."
            )

    def next_stage(self, evidence: NestedEvidence, rule: Rule) -> Stage[Design] | None:
        finished, split = evidence.finished, fixed_split.resolve(self.m, self.t, rule.budget)
        if self._chooses_split:
            planner = Planner(self.method, self.outer, finished.results, _planned_for(evidence, rule))
            design = pilot_schedule.next_design(planner, finished, rule)
        else:
            design = FixedSplit(split, self.method, self.outer, rule).next_design(finished)
        if design is None:
            return None
        weight = 1 / design.points if design.points else design.weight
        return self._stage(
            design._replace(number=finished.stages, first=finished.rows, weight=weight, split=split)
        )

    def _stage(self, design: Design) -> Stage[Design]:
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
        rule.choose(names, names)  # refuses an unknown target
        return stage_estimate.layout(setting, names, rule.joint)

    def stage_result(self, sample: Sample[Design]) -> StageEstimate | None:
        return stage_estimate.of(sample, self.method, self.outer)

    def estimate(self, evidence: NestedEvidence, rule: Rule) -> Reading:
        reading, names = Reading(n=evidence.successes, cost=evidence.cost), evidence.names
        stages = list(evidence.finished.results)
        if evidence.sample and (so_far := self.stage_result(evidence.sample)):
            stages.append(so_far)
        if not stages or not names:
            if reading.n:
                reading.warnings.append(
                    "The run ended before its rule had all its points, so there is no estimate. Allow more."
                )
            return reading
        pooled = pooling.pool(stages, self.method, self.outer)
        interval.add_estimates(reading, names, stages, pooled, rule)
        if evidence.paired:
            reading.pairing = interval.pairing(names, stages, pooled)
        if evidence.ending:
            interval.add_bands(reading, names, stages, pooled, rule.confidence_level)
            details.add(reading, names, stages, pooled, self.method, self.outer)
            reading.figures["response"] = details.response(evidence.previews, self.outer)
        if any(stage.design.is_plain_sequence for stage in stages):
            reading.warnings.append(
                "With randomizations=0 the interval covers the inner noise, but does not include the "
                "sequence's integration error. Leave randomizations out for one that does."
            )
        return reading


def _planned_for(evidence: NestedEvidence, rule: Rule) -> list[int]:
    """The places of the targets, less those that are constant and that nobody waits for."""
    names, stages = evidence.names or (), evidence.finished.results
    if not names:
        return []
    known = Reading(targets=rule.choose(names, names), unvaried=interval.unvaried(names, stages))
    # A budget goes on looking for a rare event in an output of its own, but not in every point of a curve.
    left_out = {name for name in stopping.excused(rule, known) if rule.sequential or curves.entry(name)}
    return [curves.places(names)[name] for name in known.targets if name not in left_out]
