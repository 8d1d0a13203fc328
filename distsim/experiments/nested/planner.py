"""The planner designs the uniform stages when the user gives neither m nor t.

A uniform stage gives every outer point the same inner effort. A *pilot* is one that runs each point twice, to
measure the inner noise. It counts in the estimate like any other stage.

Each stage first gets a budget. If the run has only a budget, that goes to two pilots and one main stage. With
a tolerance, ``seconds`` or ``n``, the budgets grow geometrically. They are the same whatever the tolerance,
so that a finished run can be resumed with a tighter one.

The stage's budget c is then split between m outer points and the inner effort t. Once a pilot has fitted the
error model, the planner lists the designs that c can buy, and takes the one of least predicted mean squared
error. Before that it uses the asymptotically optimal rates of Andradóttir and Glynn, Computing Bayesian Means
Using Simulation, for a bias of order gamma (``bias_order``):

    t = c ** (1 / (2 * gamma + 1))    for independent points (Theorem 3.4)
    t = c ** (1 / 2)                  for quasi-random points (Theorem 4.9 and Remark 4.11)
"""

from collections.abc import Iterator
from dataclasses import dataclass
from math import inf, isqrt
from typing import NamedTuple

import numpy as np

from distsim.engine.rule import StoppingRule
from distsim.engine.stages.evidence import FinishedStages
from distsim.errors import InputError
from distsim.experiments.nested import error_model, outer_points
from distsim.experiments.nested.design import RANDOMIZED_RULES, NestedDesign, NestedMethod
from distsim.experiments.nested.error_model import ErrorModel
from distsim.experiments.nested.extrapolation import efforts_within
from distsim.experiments.nested.outer_points import MAX_WEIGHTED_POINTS
from distsim.experiments.nested.stage_estimate import UniformStageEstimate
from distsim.sampling import sobol
from distsim.sampling.distributions import InputDistribution
from distsim.stats import Array
from distsim.stats.growth import GrowthSchedule

# These are shares of the whole budget.
MIN_STAGE_SHARE = 0.05  # a smaller remainder would narrow the interval by 2.5% at most, so it is not spent
_PILOT_SHARES = (1 / 256, 1 / 16)  # the error model then never predicts for over 16 times the last budget
_LARGEST_PILOT_SHARE = 1 / 4  # for a budget so small that the usual shares buy no pilot
_SUFFICIENT_PILOT_SHARE = 1 / 32  # after a pilot this large, a second would teach little

# Stages grow fast while little is at stake, and then slowly, so as to overshoot a stop by little. The first
# budget buys the first pilot's 32 points, twice, with efforts that show a bias.
_GROWTH = GrowthSchedule(0.6, first_budget=4096, opening_stages=3, opening_factor=3, last_stage_ratio=1.3)
_STAGES_PER_PILOT = 4  # later pilots keep the error model up to date as the efforts grow

# With this many points, a variance has a relative standard error of about 1/4, and of about 1/6.
_MIN_FIRST_PILOT_POINTS = 32
_MIN_LATER_PILOT_POINTS = 64

# The indicator of a rare event of probability p has a squared skewness near 1 / p. So any estimate's squared
# skewness is read as its number of points per event.
_SKEWED_POINTS_PER_EVENT = 4  # the squared skewness of an exponential
_MIN_EVENTS_SEEN = 4  # fewer do not say how rare the events are
_EVENTS_WANTED = 16  # a judgement, which trades the interval's reliability against the length of the runs
_RANDOMIZATIONS_IF_SKEWED = 4 * outer_points.DEFAULT_RANDOMIZATIONS  # since their means are skewed too

# Longer inner runs are safer against bias and need fewer calls, so they are worth this factor in the MSE.
_PRICE_OF_LONGER_RUNS = 1.05
# While a kink is unresolved the effort grows by at least this factor, which is about that of the budgets.
_KINK_EFFORT_GROWTH = 1.5


class UniformStageBudget(NamedTuple):
    """The work that one uniform stage may do."""

    budget: int
    # The total cost of the estimate that this stage will be pooled into, as far as that is planned. The
    # stage's bias must be small beside the standard error at that cost, and not just at its own.
    horizon: float
    is_pilot: bool


def has_growing_stages(rule: StoppingRule) -> bool:
    """Return whether the run may end before its budget does, so that it needs an estimate at every size."""
    return rule.budget is None or rule.sequential or bool(rule.seconds or rule.n)


@dataclass(frozen=True)
class UniformPlanner:
    """A planner of the next uniform stage, given the uniform stages so far."""

    method: NestedMethod
    outer: InputDistribution
    finished: FinishedStages[UniformStageEstimate]
    targets: list[int]  # the indices of the estimates whose error is to be minimised

    def next_design(self, rule: StoppingRule) -> NestedDesign | None:
        """Return the next stage's design, or None if what is left of the budget is not worth a stage."""
        finished = self.finished
        left = rule.whole_budget_left(finished.cost)
        if finished.stages and left < MIN_STAGE_SHARE * (rule.budget or 0):
            return None
        for stage in self._stage_budgets(rule, left):
            if design := self._best_design(stage):
                return design
        if finished.stages:
            return None
        raise InputError(
            f"The budget of {rule.budget:g} is too small for rule={self.method.point_rule!r} to choose "
            "its own split. Raise it, or give m and t."
        )

    def _stage_budgets(self, rule: StoppingRule, left: float) -> Iterator[UniformStageBudget]:
        """Yield ever larger budgets, since the first may buy no design. The last is all that is left."""
        if has_growing_stages(rule) or rule.budget is None:
            yield from self._growing_budgets(left)
        else:
            yield from self._pilot_budgets(rule.budget)
        yield UniformStageBudget(int(left), self.finished.cost + left, is_pilot=False)

    def _pilot_budgets(self, total: float) -> Iterator[UniformStageBudget]:
        """Yield the budgets for the next pilot of a run that has only a budget, if a pilot is due."""
        done = self.finished.stages
        is_sufficient = any(stage.cost >= _SUFFICIENT_PILOT_SHARE * total for stage in self.finished.results)
        if done >= len(_PILOT_SHARES) or is_sufficient:
            return
        for share in (*_PILOT_SHARES[done:], _LARGEST_PILOT_SHARE):
            # A later pilot that extrapolates is planned as if it were the whole run.
            horizon = total * share if done and self.method.debias else total
            yield UniformStageBudget(int(share * total), horizon, is_pilot=True)

    def _growing_budgets(self, left: float) -> Iterator[UniformStageBudget]:
        """Yield the next budget of the geometric schedule, and then its doublings."""
        done, spent = self.finished.stages, self.finished.cost
        is_pilot = done < _GROWTH.opening_stages or done % _STAGES_PER_PILOT == 0
        budget = int(_GROWTH.next_budget(spent, left, done))
        while budget < left:
            yield UniformStageBudget(budget, spent + budget, is_pilot)
            budget *= 2

    @property
    def _main_rule(self) -> str:
        """Return the point rule, with "auto" resolved."""
        if self.method.point_rule != "auto":
            return self.method.point_rule
        return "sobol" if self.outer.dimension <= sobol.MAX_DIMENSIONS else "iid"

    def _best_design(self, stage: UniformStageBudget) -> NestedDesign | None:
        """Return the best design within this budget, or None if it buys no design."""
        model = error_model.fit(self.finished.results, self.method, self.outer)
        if model is None:
            return self._asymptotic_design(stage)
        if not model.has_varied[self.targets].all():  # a target may hide a rare event, so try many points
            designs = self._affordable_designs(stage, self.method.bias_order is not None, min_points=1)
            return _longest_within(_exploratory_effort(stage), designs)
        if stage.is_pilot and self._main_rule == "iid" and self.method.leaves_bias:
            return self._asymptotic_design(stage)  # its short runs show the bias best
        candidates = self._candidates(stage)
        if not candidates:
            return None
        least_effort = min(self._effort_to_resolve_kinks(), max(design.effort for design in candidates))
        long_enough = [design for design in candidates if design.effort >= least_effort]
        return self._least_error_design(long_enough, model, stage)

    def _effort_to_resolve_kinks(self) -> float:
        """Return an effort above those at which a target's kink was unresolved, or 0 if any effort will do.

        The error model assumes that a kink is resolved, so it might otherwise stay at such an effort. It is
        overruled only when the opening stages are over, and a kink has twice since outweighed the sampling
        error, or has saturated its transform.
        """
        stages, opening = self.finished.results, _GROWTH.opening_stages
        saturated, unresolved = [], []
        for position, stage in enumerate(stages):
            if stage.kink and stage.kink.is_saturated[self.targets].any():
                saturated.append(stage.design.effort)
            if (
                stage.kink
                and position >= opening
                and (stage.kink.size**2 > stage.variance)[self.targets].any()
            ):
                unresolved.append(stage.design.effort)
        efforts = saturated + unresolved if len(unresolved) > 1 else saturated
        return _KINK_EFFORT_GROWTH * max(efforts) if efforts and len(stages) >= opening else 0.0

    def _asymptotic_design(self, stage: UniformStageBudget) -> NestedDesign | None:
        """Return the design whose effort follows the paper's optimal rate, with the constant 1."""
        order = self.method.bias_order
        if self._main_rule != "iid":
            effort = isqrt(stage.budget)
        elif order:
            effort = int(stage.horizon ** (1 / (2 * order + 1)))
        else:
            effort = 1
        min_points = _MIN_FIRST_PILOT_POINTS if stage.is_pilot else 1
        return _longest_within(effort, self._affordable_designs(stage, order is not None, min_points))

    def _candidates(self, stage: UniformStageBudget) -> list[NestedDesign]:
        """Return the affordable designs whose errors are to be compared."""
        measure_bias = self.method.debias or (stage.is_pilot and self.method.bias_order is not None)
        min_points = _MIN_LATER_PILOT_POINTS if stage.is_pilot else 1
        points_per_event = self._points_per_event()
        is_skewed = points_per_event > _SKEWED_POINTS_PER_EVENT
        designs = self._affordable_designs(stage, measure_bias, min_points, is_skewed)
        designs = designs or self._affordable_designs(stage, measure_bias, min_points)
        # A rare event needs many points, whatever the few that were seen suggest about the errors.
        enough, short = _EVENTS_WANTED * points_per_event, _exploratory_effort(stage)
        safe = [design for design in designs if design.points >= enough or design.effort <= short]
        return [*(safe or designs), *self._whole_table_design(stage)]

    def _points_per_event(self) -> float:
        """Return the largest squared skewness of one point, or infinity if too few events were seen."""
        stages = self.finished.results
        points_per_event = max(float((stage.skewness[self.targets] ** 2).max()) * stage.n for stage in stages)
        has_few_events = _MIN_EVENTS_SEEN * points_per_event > max(stage.n for stage in stages)
        return inf if has_few_events else points_per_event

    def _whole_table_design(self, stage: UniformStageBudget) -> Iterator[NestedDesign]:
        """Yield the design that runs every row of a table twice, if there is a table and it is affordable.

        That design has no outer error, and its replicates give the interval.
        """
        rows = self.outer.rows
        if self.method.point_rule != "auto" or not _MIN_FIRST_PILOT_POINTS <= rows <= MAX_WEIGHTED_POINTS:
            return
        if efforts := efforts_within(stage.budget // (2 * rows), self.method.bias_order is not None):
            yield NestedDesign("table", randomizations=1, size=rows, efforts=efforts, replicated=True)

    def _least_error_design(
        self, designs: list[NestedDesign], model: ErrorModel, stage: UniformStageBudget
    ) -> NestedDesign:
        """Return the design with the longest runs among those whose predicted error is nearly the least.

        With several targets, a design is judged by the one that it serves worst (minimax regret).
        """

        def predicted_error(design: NestedDesign) -> Array:
            # The bias does not average out with the other stages, so it counts against the whole run's error.
            bias_term = model.squared_bias(design) * stage.horizon / stage.budget
            return np.asarray(model.inner_variance(design) + model.outer_variance(design) + bias_term)

        errors = np.array([predicted_error(design) for design in designs])[:, self.targets]
        regrets = (errors / np.maximum(errors.min(axis=0), 1e-300)).max(axis=1)
        # A bias that is left in the estimate already makes the error favour long runs.
        price = 1.0 if self.method.leaves_bias else _PRICE_OF_LONGER_RUNS
        max_regret = regrets.min() * price
        near_best = [design for design, regret in zip(designs, regrets, strict=True) if regret <= max_regret]
        return max(near_best or designs, key=lambda design: design.effort)

    def _affordable_designs(
        self, stage: UniformStageBudget, measure_bias: bool, min_points: int, is_skewed: bool = False
    ) -> list[NestedDesign]:
        """Return designs from the fewest points to the most, each with the longest efforts that fit."""
        point_rule, randomizations = self._point_rule(stage.is_pilot, is_skewed)
        designs = []
        for count in outer_points.candidate_counts(point_rule, randomizations, self.outer):
            point_set = outer_points.largest_design(point_rule, count, randomizations, self.outer)
            if point_set is None or count < min_points:
                continue
            design = point_set._replace(replicated=stage.is_pilot)
            efforts = efforts_within(stage.budget // (design.points * design.replicates), measure_bias)
            if efforts is None:
                break
            design = design._replace(efforts=efforts)
            if point_rule == "iid":  # spend on more points what rounding the efforts left over
                design = design._replace(size=stage.budget // design.point_cost)
            designs.append(design)
        return designs

    def _point_rule(self, is_pilot: bool, is_skewed: bool) -> tuple[str, int | None]:
        """Return the stage's point rule, and its number of randomizations if that is fixed."""
        point_rule, randomizations = self._main_rule, self.method.randomizations
        is_random = point_rule in ("iid", *RANDOMIZED_RULES) and randomizations != 0
        if is_pilot and not is_random:  # a pilot needs an interval that covers its outer error
            point_rule, randomizations = "sobol", None
        if is_skewed and point_rule in RANDOMIZED_RULES and randomizations is None:
            randomizations = _RANDOMIZATIONS_IF_SKEWED
        return point_rule, randomizations


def _exploratory_effort(stage: UniformStageBudget) -> float:
    """Return a short effort that leaves room for many points: Theorem 3.4's, for a bias of order 1 / t."""
    return float(stage.budget ** (1 / 3))


def _longest_within(effort: float, designs: list[NestedDesign]) -> NestedDesign | None:
    """Return the design with the longest runs of at most this effort, or the shortest if all are longer."""
    shortest = designs[-1] if designs else None
    return next((design for design in designs if design.effort <= effort), shortest)
