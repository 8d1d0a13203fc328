"""The schedule decides which stage a nested run makes next, and hands it to the engine.

Plain means come from *uniform* stages, in which every outer point gets the same effort. Tail estimates come
from *adaptive* stages, in which the points near a threshold get more. A run that has both divides its work
between the two kinds. Each gets half if both have targets, and otherwise the kind without targets gets a
sixteenth. Under a tolerance, the next stage goes to the kind whose target is furthest from its tolerance.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

from distsim.engine import stopping
from distsim.engine.analysis import Analysis, SpecialCases
from distsim.engine.rule import StoppingRule
from distsim.engine.stages.evidence import MAX_PREVIEW_POINTS, Evidence, FinishedStages
from distsim.engine.stages.stage import InterimAnalyses, RowCost, Stage
from distsim.errors import InputError
from distsim.experiments.nested import pooling
from distsim.experiments.nested.catalogue import NestedCatalogue, RequestedEstimates
from distsim.experiments.nested.design import BiasAssumptions, NestedDesign, NestedMethod, UserSplit
from distsim.experiments.nested.extrapolation import SHORTEST_EFFORTS
from distsim.experiments.nested.fixed_split import FixedSplitPlanner
from distsim.experiments.nested.outer_points import DEFAULT_RANDOMIZATIONS
from distsim.experiments.nested.planner import MIN_STAGE_SHARE, UniformPlanner, has_growing_stages
from distsim.experiments.nested.stage_estimate import UniformStageEstimate, UniformStages
from distsim.experiments.nested.tails import schedule as adaptive_schedule
from distsim.experiments.nested.tails.columns import POINT_COLUMNS
from distsim.experiments.nested.tails.planner import AdaptivePlanner
from distsim.experiments.nested.tails.pooling import MIN_COST_SHARE
from distsim.experiments.nested.tails.schedule import MIN_ADAPTIVE_RUN_BUDGET
from distsim.experiments.nested.tails.small_budget import SmallBudgetPlanner
from distsim.experiments.nested.tails.stage_estimate import AdaptiveStageEstimate, AdaptiveStages
from distsim.inputs import curves
from distsim.models.outputs import Names
from distsim.sampling.distributions import InputDistribution

NestedResult = UniformStageEstimate | AdaptiveStageEstimate
NestedEvidence = Evidence[NestedDesign, NestedResult]

# These shares are a judgement. A kind of stage without targets still reports estimates, so it gets some.
_EQUAL_SHARE = 1 / 2
_MINOR_SHARE = 1 / 16
_MIN_UNIFORM_BUDGET = 1024  # about the least with which the uniform planner can choose a split
# Later stages are not probed for kinks once the middle runs of a pilot of so many points have under this
# share of its variance. That is a quarter of the noise at which `kinks` calls a kink unresolved.
_MIN_POINTS_TO_CLEAR, _CLEAR_NOISE_SHARE = 256, 0.5

# Adaptive stages need the outputs' names. If there is no uniform stage, a few short runs discover them.
_NAMING_DESIGN = NestedDesign("iid", randomizations=0, size=16, efforts=(1,), tails_are_adaptive=True)


def split_by_kind(*results: NestedResult | None) -> tuple[UniformStages, AdaptiveStages]:
    """Return the results of the uniform stages, and those of the adaptive stages."""
    uniform = tuple(result for result in results if isinstance(result, UniformStageEstimate))
    adaptive = tuple(result for result in results if isinstance(result, AdaptiveStageEstimate))
    return uniform, adaptive


class _CostByKind(NamedTuple):
    """The work that each kind of stage has done so far."""

    uniform: float
    adaptive: float


class NestedSchedule(NamedTuple):
    """The chooser of the next stage, given the evidence so far and the stopping rule."""

    method: NestedMethod
    outer: InputDistribution
    evidence: NestedEvidence
    rule: StoppingRule
    catalogue: NestedCatalogue | None  # None until the outputs' names are known
    requested: RequestedEstimates

    def next_uniform_stage(self, split: UserSplit) -> Stage[NestedDesign] | None:
        """Return the next stage of a run that has no adaptive stages, or None if it is over."""
        finished = self.evidence.finished
        results, _ = split_by_kind(*finished.results)
        uniform = FinishedStages(results, *finished[1:])
        if split.m or split.t:
            design = FixedSplitPlanner(split, self.method, self.outer, self.rule, uniform).next_design()
        else:
            design = self._plan_uniform(uniform, self.rule, excluded=())
        return self._uniform_stage(design._replace(split=split)) if design else None

    def next_stage_with_tails(
        self, bias: BiasAssumptions, analyse: Callable[[], Analysis]
    ) -> Stage[NestedDesign] | None:
        """Return the next stage of either kind, or None at the end. ``analyse`` gives the estimates."""
        finished, rule, catalogue = self.evidence.finished, self.rule, self.catalogue
        is_all_steps = self.requested.is_all_steps  # no mean then needs uniform stages
        small = self._small_budget_planner(bias)
        if small and not finished.stages:
            self._check_small_budget(small)
        if is_all_steps and not finished.stages:
            return self._uniform_stage(_NAMING_DESIGN)._replace(tuning=True, preview_stride=0)
        uniform, _ = split_by_kind(*finished.results)
        cost = sum(stage.design.points * stage.design.point_cost for stage in uniform)
        spent = _CostByKind(uniform=cost, adaptive=finished.cost - cost)
        left = rule.whole_budget_left(sum(spent))

        uniform_rule = None
        if small and not is_all_steps:
            uniform_rule = self._small_uniform_rule(spent.uniform + left - small.least_cost)
        elif not is_all_steps:
            uniform_rule = self._uniform_rule(spent, analyse)
        if uniform_rule:
            uniform_only = FinishedStages(uniform, len(uniform), finished.rows, finished.successes, cost)
            tails = catalogue.tails if catalogue else ()
            if design := self._plan_uniform(uniform_only, uniform_rule, excluded=tails):
                return self._uniform_stage(design._replace(tails_are_adaptive=True))

        if not catalogue or left < MIN_STAGE_SHARE * (rule.budget or 0):
            return None
        if small:
            is_worthwhile = left >= max(small.least_cost, MIN_COST_SHARE * spent.adaptive)
            return self._adaptive_stage(*small.design(left)) if is_worthwhile else None
        return self._next_adaptive_stage(catalogue, bias, spent.adaptive, left)

    def _next_adaptive_stage(
        self, catalogue: NestedCatalogue, bias: BiasAssumptions, spent: float, left: float
    ) -> Stage[NestedDesign] | None:
        """Plan a tail stage from the earlier ones, on which the run has ``spent`` this much."""
        _, adaptive = split_by_kind(*self.evidence.finished.results)
        # A run that has outgrown a small budget plans afresh, since it has had no true pilot.
        planned = tuple(stage for stage in adaptive if not stage.plan.is_for_small_budget)
        planner = AdaptivePlanner(catalogue, self.outer, self.method.point_rule, bias, planned)
        on_planned = spent - sum(stage.cost for stage in adaptive if stage.plan.is_for_small_budget)
        is_growing = has_growing_stages(self.rule)
        return self._adaptive_stage(*adaptive_schedule.next_design(planner, on_planned, left, is_growing))

    def _small_budget_planner(self, bias: BiasAssumptions) -> SmallBudgetPlanner | None:
        """Return the planner of a single tail stage, if the run needs quantiles and cannot afford a pilot."""
        _, adaptive = split_by_kind(*self.evidence.finished.results)
        if not self.requested.has_quantiles or not all(stage.plan.is_for_small_budget for stage in adaptive):
            return None
        if self.rule.budget_left(sum(stage.cost for stage in adaptive)) >= MIN_ADAPTIVE_RUN_BUDGET:
            return None
        return SmallBudgetPlanner(self.requested, self.outer, self.method.point_rule, bias)

    @property
    def _least_first_cost(self) -> int:
        """Return the cost of the least stage that can precede the tails, to find the names and the means."""
        if self.requested.is_all_steps:
            return _NAMING_DESIGN.points
        return DEFAULT_RANDOMIZATIONS * (sum(SHORTEST_EFFORTS) if self.method.bias_order else 1)

    def _check_small_budget(self, small: SmallBudgetPlanner) -> None:
        """Raise InputError if the budget cannot put enough outer points in every tail."""
        needed = self._least_first_cost + small.least_cost
        if self.rule.whole_budget_left(0) >= needed:
            return
        caveat = ""
        if needed > MIN_ADAPTIVE_RUN_BUDGET:
            caveat = " So far out, even the least budget may leave too few, and the result then warns."
        raise InputError(
            f"The budget of {self.rule.budget:g} is too small to put enough outer points beyond each level "
            f"in quantiles and shortfall. Raise it, or choose levels nearer the median.{caveat}"
        )

    def _small_uniform_rule(self, available: float) -> StoppingRule:
        """Return the rule with the uniform stages' share of a small budget, within what is ``available``."""
        assert self.rule.budget is not None
        budget = min(self._uniform_share() * self.rule.budget, available)
        return replace(self.rule, budget=max(budget, self._least_first_cost))

    @property
    def _estimates_behind_targets(self) -> Names:
        """Return the targets, with each derived value replaced by its arguments."""
        catalogue = self.catalogue
        if not catalogue:
            return ()
        return catalogue.underlying(self.rule.resolve_targets(catalogue.default_targets, catalogue.names))

    def _plan_uniform(
        self, finished: FinishedStages[UniformStageEstimate], rule: StoppingRule, excluded: Names
    ) -> NestedDesign | None:
        """Plan a uniform stage within the limits of ``rule``, for the targets that are not ``excluded``."""
        names = self.evidence.names or ()
        means = [name for name in self._estimates_behind_targets if name not in excluded]
        means = means or [name for name in names if name not in excluded]
        # A target that has never varied cannot guide the split, and the stopping rule may not wait for it.
        special = SpecialCases(unvaried=pooling.unvaried(names, finished.results))
        ignored = stopping.exempt_targets(self.rule, Analysis(targets=tuple(means), special=special))
        if not self.rule.sequential:
            # Without a tolerance, keep searching such an output for a rare event, unless it is in a curve.
            ignored = {name for name in ignored if curves.parse_entry(name)}
        targets = [curves.index_by_name(names)[name] for name in means if name not in ignored]
        return UniformPlanner(self.method, self.outer, finished, targets).next_design(rule)

    def _uniform_rule(self, spent: _CostByKind, analyse: Callable[[], Analysis]) -> StoppingRule | None:
        """Return the stopping rule with only the uniform stages' budget, or None if it is not their turn."""
        rule = self.rule
        share = self._uniform_share()
        left = rule.whole_budget_left(sum(spent))
        if not has_growing_stages(rule):
            assert rule.budget is not None
            wanted = max(share * rule.budget, _MIN_UNIFORM_BUDGET)
            budget = min(wanted, rule.budget - MIN_ADAPTIVE_RUN_BUDGET / 2)
            return replace(rule, budget=min(budget, spent.uniform + left))
        if not self._is_uniform_turn(spent, share, analyse):
            return None
        if rule.budget is None:
            return rule
        if not spent.adaptive:  # until the adaptive stages have begun, their part is reserved
            left = share * left
        budget = spent.uniform + left if spent.uniform else max(left, _MIN_UNIFORM_BUDGET)
        return replace(rule, budget=budget)

    def _uniform_share(self) -> float:
        """Return the share of the work that is meant for the uniform stages."""
        if not self.catalogue:
            return _MINOR_SHARE  # little is spent before the targets are known
        is_tail = [name in self.catalogue.tails for name in self._estimates_behind_targets]
        if all(is_tail):
            return _MINOR_SHARE
        return _EQUAL_SHARE if any(is_tail) else 1 - _MINOR_SHARE

    def _is_uniform_turn(self, spent: _CostByKind, share: float, analyse: Callable[[], Analysis]) -> bool:
        """Return whether the next stage should be uniform, in a run whose stages grow until it stops."""
        catalogue = self.catalogue
        total = sum(spent)
        is_starved = min(spent) <= _MINOR_SHARE / 2 * total  # one kind has had almost none of the work
        both_have_targets = share == _EQUAL_SHARE
        if catalogue and both_have_targets and self.rule.sequential and not is_starved:
            furthest = stopping.check_tolerance(self.rule, analyse()).furthest
            needed = catalogue.underlying([furthest]) if furthest else ()
            is_uniform = {name not in catalogue.tails for name in needed}
            if len(is_uniform) == 1:  # the target furthest from its tolerance needs only one kind
                return is_uniform.pop()
        return spent.uniform <= share * total

    def _numbered(self, design: NestedDesign) -> NestedDesign:
        """Give the design its position in the run, which keeps its random streams apart from the others."""
        finished = self.evidence.finished
        return design._replace(stage_index=finished.stages, points_before=finished.rows)

    def _uniform_stage(self, design: NestedDesign) -> Stage[NestedDesign]:
        """Wrap a uniform design as a stage for the engine."""
        notes = list(self.outer.notes)
        m = design.split.m
        if m and design.points != m:
            notes.append(
                f"rule={design.point_rule!r} cannot take exactly m={m:,} points, so it took "
                f"{design.points:,}."
            )
        if design.points:
            design = design._replace(weight=1 / design.points)
        if self.requested.transforms and design.measures_bias:
            design = design._replace(probes_transforms=not self._resolves_any_kink(design))
        preview_stride = 1
        if design.is_quadrature:  # its points come in order, and the plot must span them all
            preview_stride = -(-design.points // MAX_PREVIEW_POINTS)
        return Stage(
            self._numbered(design),
            rows=design.points or None,
            cost=RowCost(per_row=design.point_cost),
            interim_analyses=_interim_analyses(design),
            preview_stride=preview_stride,
            notes=tuple(notes),
        )

    def _resolves_any_kink(self, design: NestedDesign) -> bool:
        """Return whether a pilot has shown that this design's noise is far too small to swamp a kink.

        That does not suffice for discrete inputs, whose values lie further apart the less noise there is.
        """
        uniform, _ = split_by_kind(*self.evidence.finished.results)
        pilot = next((stage for stage in reversed(uniform) if stage.noise), None)
        if not pilot or not pilot.noise or pilot.noise.middle is None or self.outer.collision_probability:
            return False
        is_comparable = pilot.n >= _MIN_POINTS_TO_CLEAR and pilot.design.efforts[1] <= design.efforts[1]
        return is_comparable and bool((pilot.noise.middle < _CLEAR_NOISE_SHARE * pilot.point_variance).all())

    def _adaptive_stage(self, design: NestedDesign, point_cost: float) -> Stage[NestedDesign]:
        """Wrap an adaptive design as a stage. ``point_cost`` is a forecast, since each row has its own."""
        return Stage(
            self._numbered(design)._replace(tails_are_adaptive=True),
            rows=design.points,
            cost=RowCost(point_cost, output="effort", per_failure=point_cost, column=POINT_COLUMNS.cost),
            interim_analyses=InterimAnalyses.NEVER,
            preview_stride=1,
            notes=tuple(self.outer.notes),
        )


def _interim_analyses(design: NestedDesign) -> InterimAnalyses:
    """Return how often to analyse a stage in progress. Only independent points may stop at any count."""
    if design.point_rule == "iid" and (design.split.m or design.split.t):
        return InterimAnalyses.REGULAR
    has_partial_estimates = design.randomizations and not design.replicated
    return InterimAnalyses.SPARSE if has_partial_estimates else InterimAnalyses.NEVER
