"""The stages of the paper's estimator, for which the user gave m, t or both."""

from collections.abc import Callable
from dataclasses import dataclass
from math import floor, inf

from distsim.engine.rule import BUDGET_ROUNDING, Rule
from distsim.engine.stages.evidence import Finished
from distsim.errors import InputError
from distsim.experiments.nested import point_sets
from distsim.experiments.nested.design import MOST_WEIGHTED, Design, Method, Split
from distsim.experiments.nested.extrapolation import SHORTEST_EFFORTS, efforts_within
from distsim.experiments.nested.pilot_schedule import WORTH_A_STAGE
from distsim.experiments.nested.stage_estimate import StageEstimate
from distsim.inputs import checks
from distsim.inputs.expressions import Formula
from distsim.sampling.distributions import InputDistribution
from distsim.stats.growth import Growth

Size = float | str | Callable[[float], float] | None  # a whole number, or a function of the budget

_DOUBLING = Growth(1, smallest=128)  # in points, from the first power of two above the usual `min_n`


def resolve(m: Size, t: Size, budget: float | None) -> Split:
    points, effort = _number("m", m, budget), _number("t", t, budget)
    if points and effort and points * effort > _whole(budget):
        raise InputError(
            f"m x t = {points:,} x {effort:,} = {points * effort:,} is over the budget of {budget:g}. Lower "
            "one of them, or raise the budget."
        )
    if points and not effort and budget is None:
        raise InputError(
            "With m given, the inner effort comes from the budget. Give budget or t, or leave m out."
        )
    return Split(points, effort, budget if points and not effort else None)


def _whole(budget: float | None) -> float:
    return inf if budget is None else floor(budget * BUDGET_ROUNDING)


def _number(name: str, given: Size, budget: float | None) -> int | None:
    if given is None or isinstance(given, int | float):
        return None if given is None else int(given)
    if budget is None:
        raise InputError(f"{name} is a function of the budget c, so the run needs a budget.")
    try:
        if isinstance(given, str):
            formula = Formula(given, name)
            value = formula(*[budget] * len(formula.names))
        else:
            value = given(budget)
    except Exception as error:
        raise InputError(
            f"{name} raised {error!r} for c={budget:g}. It must take the budget and give a number."
        ) from error
    whole = floor(checks.number(f"{name} at c={budget:g}", value) * BUDGET_ROUNDING)
    if whole < 1:
        raise InputError(f"The budget of {budget:g} is too small: it makes {name} = {value:.3g}. Raise it.")
    return whole


@dataclass(frozen=True)
class FixedSplit:
    """One stage; or, with t alone and a rule that has sets of points, more as the limits allow."""

    split: Split
    method: Method
    outer: InputDistribution
    rule: Rule

    @property
    def _is_open_ended(self) -> bool:
        return not self.split.m and (self.rule.sequential or self.rule.seconds is not None)

    def next_design(self, finished: Finished[StageEstimate]) -> Design | None:
        room = self._room(finished)
        most = self._most_points(room, finished.rows)
        point_rule = self._point_rule(most)
        if finished.stages and not self._wants_another(point_rule, room, finished):
            return None
        design = self._points(point_rule, most)
        if design is None and finished.stages:
            return None
        if design is None or most < 1:
            m = self.split.m
            cause = (
                f"m={m} is too few" if m else f"The budget or n is too small: {most:g} point(s) are too few"
            )
            raise InputError(f"{cause} for rule={point_rule!r}. Allow more.")
        return design._replace(efforts=self._efforts(design))

    def _room(self, finished: Finished[StageEstimate]) -> float:
        """The points that the limits still allow."""
        by_count = (self.rule.n or inf) - finished.rows
        if not (self.split.t and self.rule.budget):
            return by_count
        return min(by_count, (_whole(self.rule.budget) - finished.cost) // self.split.t)

    def _most_points(self, room: float, done: int) -> float:
        if self.split.m:
            return self.split.m
        if self._is_open_ended:
            return _DOUBLING.next_budget(done, room)
        return self.outer.rows if room == inf and self.outer.rows else room

    def _point_rule(self, most: float) -> str:
        """By default, whole passes over a table if they fit, and otherwise independent points."""
        if self.method.point_rule != "auto":
            return self.method.point_rule
        rows, m = self.outer.rows, self.split.m
        fits = rows and rows <= most <= MOST_WEIGHTED and not (m and m % rows)
        return "table" if fits and not self._is_open_ended else "iid"

    def _wants_another(self, point_rule: str, room: float, finished: Finished[StageEstimate]) -> bool:
        if self.split.m or point_rule == "iid":
            return False
        if self._is_open_ended:
            return True
        is_rounding = bool(finished.results) and room < finished.results[-1].design.points
        return self.rule.limited and room >= WORTH_A_STAGE * (finished.rows + room) and not is_rounding

    def _points(self, point_rule: str, most: float) -> Design | None:
        if point_rule == "iid":
            is_endless = self._is_open_ended or most == inf
            return Design(
                "iid", groups=0, size=self.split.m or 0, weight=1.0 if is_endless else 1 / max(most, 1)
            )
        if most == inf:
            raise InputError(
                f"With t given and rule={point_rule!r}, say how many points: give m, n or budget."
            )
        return point_sets.largest(point_rule, int(most), self.method.randomizations, self.outer)

    def _efforts(self, design: Design) -> tuple[int, ...]:
        allowance = self.split.t or int(_whole(self.rule.budget) // design.points)
        if efforts := efforts_within(allowance, self.method.debias):
            return efforts
        least = (
            f"debias needs t of at least {sum(SHORTEST_EFFORTS)}"
            if allowance
            else "each point needs at least 1"
        )
        raise InputError(
            f"The budget or t is too small: the inner effort is {allowance}, and {least}. Allow more."
        )
