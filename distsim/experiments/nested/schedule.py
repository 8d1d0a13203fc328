"""Which stage a nested run makes next."""

from collections.abc import Callable
from typing import NamedTuple

from distsim.engine import stopping
from distsim.engine.analysis import Analysis, SpecialCases
from distsim.engine.rule import Rule
from distsim.engine.stages.evidence import Evidence, Finished
from distsim.engine.stages.previews import MOST_PREVIEWED
from distsim.engine.stages.stage import Cost, Looks, Stage
from distsim.experiments.nested import interval, pilot_schedule, sharing
from distsim.experiments.nested.catalogue import Catalogue
from distsim.experiments.nested.design import QUADRATURE, Design, Method, Split
from distsim.experiments.nested.fixed_split import FixedSplit
from distsim.experiments.nested.planner import Planner
from distsim.experiments.nested.stage_estimate import StageEstimate
from distsim.experiments.nested.tails import columns
from distsim.experiments.nested.tails import schedule as ladder_schedule
from distsim.experiments.nested.tails.ladder import Orders
from distsim.experiments.nested.tails.planner import Planner as LadderPlanner
from distsim.experiments.nested.tails.stage_estimate import TailEstimate
from distsim.inputs import curves
from distsim.models.outputs import Names
from distsim.sampling.distributions import InputDistribution

Result = StageEstimate | TailEstimate
NestedEvidence = Evidence[Design, Result]

# If every estimate is a step, a few short runs tell the names, which ladders need.
_NAMING = Design("iid", groups=0, size=16, efforts=(1,), beside_ladders=True)


class ByKind(NamedTuple):
    uniform: tuple[StageEstimate, ...]
    ladders: tuple[TailEstimate, ...]


def by_kind(*results: Result | None) -> ByKind:
    return ByKind(
        tuple(one for one in results if isinstance(one, StageEstimate)),
        tuple(one for one in results if isinstance(one, TailEstimate)),
    )


class Schedule(NamedTuple):
    method: Method
    outer: InputDistribution
    evidence: NestedEvidence
    rule: Rule
    listed: Catalogue | None  # None until the outputs' names are known

    def without_ladders(self, split: Split) -> Stage[Design] | None:
        finished = self.evidence.finished
        own = Finished(by_kind(*finished.results).uniform, *finished[1:])
        if split.m or split.t:
            design = FixedSplit(split, self.method, self.outer, self.rule).next_design(own)
        else:
            design = self._planned(own, self.rule, left_to_ladders=())
        return design and self._uniform(design._replace(split=split))

    def with_ladders(
        self, orders: Orders, is_all_steps: bool, read: Callable[[], Analysis]
    ) -> Stage[Design] | None:
        finished, rule = self.evidence.finished, self.rule
        if is_all_steps and not finished.stages:
            return self._uniform(_NAMING)._replace(tuning=True, preview_stride=0)
        uniform, ladders = by_kind(*finished.results)
        cost = sum(stage.design.points * stage.design.point_cost for stage in uniform)
        spent = sharing.Spent(cost, finished.cost - cost)
        if not is_all_steps and (share := sharing.uniform_rule(rule, spent, self._demand(read))):
            own = Finished(uniform, len(uniform), finished.rows, finished.successes, cost)
            if design := self._planned(own, share, self.listed.tails if self.listed else ()):
                return self._uniform(design._replace(beside_ladders=True))
        if not self.listed or spent.left(rule) < pilot_schedule.WORTH_A_STAGE * (rule.budget or 0):
            return None
        planner = LadderPlanner(self.listed, self.outer, self.method.point_rule, orders, ladders)
        is_growing = pilot_schedule.is_growing(rule)
        return self._ladder(
            *ladder_schedule.next_design(planner, spent.ladders, spent.left(rule), is_growing)
        )

    @property
    def _behind_targets(self) -> Names:
        listed = self.listed
        return listed.sources(self.rule.choose(listed.default_targets, listed.names)) if listed else ()

    def _planned(self, own: Finished[StageEstimate], share: Rule, left_to_ladders: Names) -> Design | None:
        """The next uniform stage, within the limits of ``share``."""
        names = self.evidence.names or ()
        smooth = [name for name in self._behind_targets if name not in left_to_ladders]
        smooth = smooth or [name for name in names if name not in left_to_ladders]
        special = SpecialCases(unvaried=interval.unvaried(names, own.results))
        known = Analysis(targets=tuple(smooth), special=special)
        # A budget goes on looking for a rare event in an output of its own, but not all along a curve.
        idle = {
            name for name in stopping.excused(self.rule, known) if self.rule.sequential or curves.entry(name)
        }
        targets = [curves.places(names)[name] for name in smooth if name not in idle]
        return pilot_schedule.next_design(Planner(self.method, self.outer, own.results, targets), own, share)

    def _demand(self, read: Callable[[], Analysis]) -> sharing.Demand:
        if not (listed := self.listed):
            return sharing.Demand(uniform=False, ladders=True)  # so that little is spent blind
        is_tail = [name in listed.tails for name in self._behind_targets]
        demand = sharing.Demand(uniform=not all(is_tail), ladders=any(is_tail))
        if not (demand.uniform and demand.ladders and self.rule.sequential):
            return demand
        furthest = stopping.judge(self.rule, read()).furthest
        kinds = {name not in listed.tails for name in listed.sources([furthest] if furthest else [])}
        return demand._replace(furthest_is_uniform=kinds.pop() if len(kinds) == 1 else None)

    def _numbered(self, design: Design) -> Design:
        return design._replace(number=self.evidence.finished.stages, first=self.evidence.finished.rows)

    def _uniform(self, design: Design) -> Stage[Design]:
        notes, m = list(self.outer.notes), design.split.m
        if m and design.points != m:
            notes.append(
                f"rule={design.point_rule!r} cannot take exactly m={m:,} points, so it took "
                f"{design.points:,}."
            )
        return Stage(
            self._numbered(design)._replace(weight=1 / design.points if design.points else design.weight),
            rows=design.points or None,
            cost=Cost(per_row=design.point_cost),
            looks=_looks(design),
            # A quadrature rule's points come in order, so its plot needs some from all along them.
            preview_stride=-(-design.points // MOST_PREVIEWED) if design.point_rule in QUADRATURE else 1,
            notes=tuple(notes),
        )

    def _ladder(self, design: Design, point_cost: float) -> Stage[Design]:
        return Stage(
            self._numbered(design)._replace(beside_ladders=True),
            rows=design.points,
            cost=Cost(per_row=point_cost, output="effort", per_failure=point_cost, column=columns.POINT.cost),
            looks=Looks.NEVER,
            preview_stride=1,
            notes=tuple(self.outer.notes),
        )


def _looks(design: Design) -> Looks:
    if design.point_rule == "iid" and (design.split.m or design.split.t):
        return Looks.REGULAR
    return Looks.SPARSE if design.groups and not design.replicated else Looks.NEVER
