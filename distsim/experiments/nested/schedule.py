"""Which stage comes next, given the user's m and t or the pilots so far."""

from collections.abc import Sequence
from math import floor, inf
from typing import Any

from distsim.engine.stopping import Rule
from distsim.errors import InputError
from distsim.experiments.nested.findings import Findings
from distsim.experiments.nested.outer import Draws, Outer
from distsim.experiments.nested.planner import Planner, shaped
from distsim.experiments.nested.stage import MOST_WEIGHTED, SHORTEST_LADDER, Stage, Style, efforts_within
from distsim.inputs import checks
from distsim.inputs.expressions import Formula

_FIRST_STAGE = 4096
_PILOT_SHARES = (1 / 256, 1 / 16)
_WORTH_A_STAGE = 0.05  # of the budget


def _resolved(name: str, given: Any, budget: float | None) -> int | None:
    if given is None or isinstance(given, int):
        return given
    if budget is None:
        raise InputError(f"{name} is a function of the budget c, so the run needs a budget.")
    formula = Formula(given, name) if isinstance(given, str) else None
    try:
        value = formula(*[budget] * len(formula.names)) if formula else given(budget)
    except Exception as error:
        raise InputError(
            f"{name} raised {error!r} for c={budget:g}. It must take the budget and give a number."
        ) from error
    whole = floor(checks.number(f"{name} at c={budget:g}", value) * (1 + 1e-12))
    if whole < 1:
        raise InputError(f"The budget of {budget:g} is too small: it makes {name} = {value:.3g}. Raise it.")
    return whole


class Given:
    """The paper's estimator: the user fixed m, t or both."""

    def __init__(self, m: Any, t: Any, style: Style, outer: Outer, rule: Rule) -> None:
        self.m, self.t = _resolved("m", m, rule.budget), _resolved("t", t, rule.budget)
        self.style, self.outer, self.rule = style, outer, rule
        self.budget = inf if rule.budget is None else floor(rule.budget * (1 + 1e-12))
        self.notes: list[str] = []
        if self.m and self.t and self.m * self.t > self.budget:
            raise InputError(
                f"m x t = {self.m:,} x {self.t:,} = {self.m * self.t:,} is over the budget of "
                f"{rule.budget:g}. Lower one of them, or raise the budget."
            )
        if self.t is None and rule.budget is None:
            raise InputError(
                "With m given, the inner effort comes from the budget. Give budget or t, or leave m out."
            )

    def next(
        self, known: Sequence[Findings], number: int, spent: float, done: int, targets: list[int]
    ) -> Stage | None:
        rule, outer = self.rule, self.outer
        if self.m and number:
            return None
        room = min((rule.n or inf) - done, (self.budget - spent) // self.t if self.t and rule.budget else inf)
        growing = not self.m and (rule.sequential or rule.seconds is not None)
        most = self.m or (min(max(done, 128), room) if growing else room)
        most = outer.rows if most == inf and outer.rows else most
        name = self.style.rule
        if name == "auto":
            passes = outer.rows and not growing and outer.rows <= most <= MOST_WEIGHTED
            name = "table" if passes and not (self.m and self.m % outer.rows) else "iid"
        if name == "iid":
            if number:
                return None
            shape: Stage | None = Stage(
                "iid", 0, self.m or 0, (), weight=1.0 if growing or most == inf else 1 / max(most, 1)
            )
        elif (
            number
            and not growing
            and (not rule.limited or room < _WORTH_A_STAGE * (done + room) or self._rounding(known, room))
        ):
            return None
        elif most == inf:
            raise InputError(f"With t given and rule={name!r}, say how many points: give m, n or budget.")
        else:
            shape = shaped(name, int(most), self.style, outer)
        if number and shape is None:
            return None
        if shape is None or most < 1:
            cause = (
                f"m={self.m} is too few"
                if self.m
                else f"The budget or n is too small: {most:g} point(s) are too few"
            )
            raise InputError(f"{cause} for rule={name!r}. Allow more.")
        if self.m and shape.points != self.m:
            self.notes.append(
                f"rule={name!r} cannot take exactly m={self.m:,} points, so it took {shape.points:,}."
            )
        allowance = self.t or int(self.budget // shape.points)
        if (efforts := efforts_within(allowance, self.style.debias)) is None:
            least = (
                f"debias needs t of at least {sum(SHORTEST_LADDER)}"
                if allowance
                else "each point needs at least 1"
            )
            raise InputError(
                f"The budget or t is too small: the inner effort is {allowance}, and {least}. Allow more."
            )
        return shape._replace(efforts=efforts)

    def _rounding(self, known: Sequence[Findings], room: float) -> bool:
        """Whether what is left is only what the last stage's rule could not use."""
        return bool(known) and room < known[-1].stage.points

    def self_limited(self) -> bool:
        return bool(self.m) or (isinstance(self.outer, Draws) and self.style.rule == "auto")


class Chosen:
    """Pilots and then one large stage for a plain budget.

    Otherwise stages that grow, the same for any tolerance.
    """

    def __init__(self, style: Style, outer: Outer, rule: Rule) -> None:
        self.planner, self.rule = Planner(style, outer), rule
        self.m = self.t = None
        self.notes: list[str] = []

    def self_limited(self) -> bool:
        return False

    def next(
        self, known: Sequence[Findings], number: int, spent: float, done: int, targets: list[int]
    ) -> Stage | None:
        rule, planner = self.rule, self.planner
        left = inf if rule.budget is None else floor(rule.budget * (1 + 1e-12) - spent)
        if number and left < _WORTH_A_STAGE * (rule.budget or 0):
            return None
        stage = None
        if rule.budget is None or rule.sequential or rule.seconds or rule.n:
            wanted = spent * (3 if number < 3 else 0.6) if number else _FIRST_STAGE
            share = int(left if left < 1.3 * wanted else wanted)
            twin = number < 3 or number % 4 == 0
            while stage is None and share < left:  # a rule may need more than the schedule offers
                stage, share = planner.best(share, twin, known, targets, spent + share), 2 * share
        elif number < 2 and not any(found.n * found.stage.point_cost >= rule.budget / 32 for found in known):
            for part in (*_PILOT_SHARES[number:], 1 / 4):
                stage = stage or planner.best(
                    int(part * rule.budget),
                    True,
                    known,
                    targets,
                    rule.budget * (part if number and planner.style.debias else 1),
                )
        stage = stage or planner.best(int(left), False, known, targets, spent + left)
        if stage is None and not number:
            raise InputError(
                f"The budget of {rule.budget:g} is too small for rule={planner.style.rule!r} to choose its "
                "own split. Raise it to 1,000 or more, or give m and t."
            )
        return stage
