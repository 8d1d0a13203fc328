"""The split of one stage's budget between outer points and inner effort.

Once a pilot has measured the errors, the planner lists the designs that the budget buys, predicts the error
of each, and takes the least. Before that it goes by the paper's theory, and while a target has not varied it
explores.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from math import inf, isqrt
from typing import NamedTuple

import numpy as np

from distsim.experiments.nested import error_model, point_sets
from distsim.experiments.nested.design import MOST_WEIGHTED, RANDOMISED, Design, Method
from distsim.experiments.nested.error_model import ErrorModel
from distsim.experiments.nested.extrapolation import efforts_within
from distsim.experiments.nested.stage_estimate import StageEstimate
from distsim.sampling import sobol
from distsim.sampling.distributions import InputDistribution

# Points in a pilot. They measure a variance to a quarter, and then to a sixth.
_FEWEST_IN_FIRST_PILOT, _FEWEST_IN_LATER_PILOT = 32, 64
# For an event of probability p, a point's squared skewness is about 1 / p: the points to each event.
_SKEWED = 4  # beyond an exponential's
_FEWEST_EVENTS_SEEN = 4  # to say how rare they are
_EVENTS_WANTED = 16
_GROUPS_IF_SKEWED = 4 * point_sets.GROUPS  # their means are then skewed too
# Longer inner runs are safer against bias and cheaper to call, so take them at this price in squared error.
_PRICE_OF_LENGTH = 1.05


class Allowance(NamedTuple):
    budget: int  # of this stage
    horizon: float  # the cost at which the stage's bias will count: as a rule, the whole run's so far planned
    is_pilot: bool  # a pilot is replicated, so that it measures the inner noise


@dataclass(frozen=True)
class Planner:
    method: Method
    outer: InputDistribution
    stages: Sequence[StageEstimate]  # so far
    targets: list[int]  # their places among the estimates

    @property
    def _main_rule(self) -> str:
        if self.method.point_rule != "auto":
            return self.method.point_rule
        return "sobol" if self.outer.dimension <= sobol.MAX_DIMENSIONS else "iid"

    def best(self, allowance: Allowance) -> Design | None:
        """None if the allowance buys no design."""
        model = error_model.fit(self.stages, self.method, self.outer)
        if model is None:
            return self._by_theory(allowance)
        if not model.has_varied[self.targets].all():
            return self._exploring(allowance)
        if allowance.is_pilot and self._main_rule == "iid" and self.method.leaves_bias:
            return self._by_theory(allowance)  # its short runs show the bias best
        candidates = self._candidates(allowance)
        return self._least_error(candidates, model, allowance) if candidates else None

    def _by_theory(self, allowance: Allowance) -> Design | None:
        """With nothing measured, the effort has the order of the paper's optimum, and the constant 1."""
        order = self.method.bias_order
        effort = isqrt(allowance.budget)  # Theorem 4.9
        if self._main_rule == "iid":  # Theorem 3.4
            effort = int(allowance.horizon ** (1 / (2 * order + 1))) if order else 1
        fewest = _FEWEST_IN_FIRST_PILOT if allowance.is_pilot else 1
        return _longest_within(effort, list(self._affordable(allowance, order is not None, fewest)))

    def _exploring(self, allowance: Allowance) -> Design | None:
        """A target has not varied yet, so look at many points."""
        designs = list(self._affordable(allowance, self.method.bias_order is not None, fewest=1))
        return _longest_within(_exploring_effort(allowance), designs)

    def _candidates(self, allowance: Allowance) -> list[Design]:
        method, points_per_event = self.method, self._points_per_event()
        measure_bias = method.debias or (allowance.is_pilot and method.bias_order is not None)
        fewest = _FEWEST_IN_LATER_PILOT if allowance.is_pilot else 1
        designs = list(
            self._affordable(allowance, measure_bias, fewest, is_skewed=points_per_event > _SKEWED)
        )
        designs = designs or list(self._affordable(allowance, measure_bias, fewest))
        # A rare event needs many points, whatever the few that were seen suggest about the errors.
        enough, short = _EVENTS_WANTED * points_per_event, _exploring_effort(allowance)
        designs = [one for one in designs if one.points >= enough or one.effort <= short] or designs
        return [*designs, *self._whole_table(allowance)]

    def _points_per_event(self) -> float:
        """Infinite if too few events have been seen to say."""
        found = max(float((stage.skewness[self.targets] ** 2).max()) * stage.n for stage in self.stages)
        return inf if _FEWEST_EVENTS_SEEN * found > max(stage.n for stage in self.stages) else found

    def _whole_table(self, allowance: Allowance) -> Iterator[Design]:
        """Every row of a table, twice. That has no outer error, and the replicates give its interval."""
        rows = self.outer.rows
        if self.method.point_rule != "auto" or not _FEWEST_IN_FIRST_PILOT <= rows <= MOST_WEIGHTED:
            return
        if efforts := efforts_within(allowance.budget // (2 * rows), self.method.bias_order is not None):
            yield Design("table", groups=1, size=rows, efforts=efforts, replicated=True)

    def _least_error(self, designs: list[Design], model: ErrorModel, allowance: Allowance) -> Design:
        """With several targets, a design is judged by the one that it serves worst."""
        # The stage's bias does not average out with the others, so it counts against the whole run's error.
        errors = np.array(
            [
                model.inner_variance(one)
                + model.outer_variance(one)
                + model.squared_bias(one) * allowance.horizon / allowance.budget
                for one in designs
            ]
        )[:, self.targets]
        regrets = (errors / np.maximum(errors.min(axis=0), 1e-300)).max(axis=1)
        # A bias that is left in already makes the error favour long runs.
        tolerated = regrets.min() * (1.0 if self.method.leaves_bias else _PRICE_OF_LENGTH)
        near = [one for one, regret in zip(designs, regrets, strict=True) if regret <= tolerated]
        return max(near or designs, key=lambda one: one.effort)

    def _affordable(
        self, allowance: Allowance, measure_bias: bool, fewest: int, is_skewed: bool = False
    ) -> Iterator[Design]:
        """From the fewest points to the most, each with the longest efforts that the budget allows."""
        point_rule, randomizations = self._point_rule(allowance.is_pilot, is_skewed)
        before = None
        for count in point_sets.counts_worth_trying(point_rule, randomizations, self.outer):
            shape = (
                point_sets.largest(point_rule, count, randomizations, self.outer) if count >= fewest else None
            )
            if shape is None or shape == before:
                continue
            before, design = shape, shape._replace(replicated=allowance.is_pilot)
            efforts = efforts_within(allowance.budget // (design.points * design.replicates), measure_bias)
            if efforts is None:
                return
            design = design._replace(efforts=efforts)
            yield (
                design._replace(size=allowance.budget // design.point_cost) if point_rule == "iid" else design
            )

    def _point_rule(self, is_pilot: bool, is_skewed: bool) -> tuple[str, int | None]:
        """The rule, and its number of randomisations."""
        point_rule, randomizations = self._main_rule, self.method.randomizations
        if is_pilot and (point_rule not in ("iid", *RANDOMISED) or randomizations == 0):
            point_rule, randomizations = (
                "sobol",
                None,
            )  # a pilot needs an honest interval, and so a random rule
        if is_skewed and point_rule in RANDOMISED and randomizations is None:
            randomizations = _GROUPS_IF_SKEWED
        return point_rule, randomizations


def _exploring_effort(allowance: Allowance) -> float:
    """The best for independent points and a bias of order 1/t, which leaves most of the budget to points."""
    return float(allowance.budget ** (1 / 3))


def _longest_within(effort: float, designs: list[Design]) -> Design | None:
    """The design with the longest runs of at most this effort; or with the shortest, if all are longer."""
    return next((one for one in designs if one.effort <= effort), designs[-1] if designs else None)
