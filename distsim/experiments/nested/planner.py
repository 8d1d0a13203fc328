"""Choosing a stage: its rule, its number of points and its inner efforts."""

from collections.abc import Iterator, Sequence
from math import isqrt

import numpy as np

from distsim.errors import InputError
from distsim.experiments.nested import points, quadrature
from distsim.experiments.nested.error_model import ErrorModel
from distsim.experiments.nested.findings import Findings
from distsim.experiments.nested.outer import Outer
from distsim.experiments.nested.stage import (
    GROUPS,
    LARGEST_GROUP,
    MOST_WEIGHTED,
    RANDOMISED,
    Stage,
    Style,
    efforts_within,
)

FEWEST_IN_PILOT = 32
_EVENTS = 16
# Longer inner runs are safer against bias and cheaper to call, so take them at this price in error.
_PRICE_OF_LENGTH = 1.05


def shaped(rule: str, most: int, style: Style, outer: Outer) -> Stage | None:
    """The rule's largest set of at most this many points, without its efforts yet."""
    groups, size, longest = 0, most, points.most_in_sequence(outer.dimension)
    if rule == "table":
        groups, size = most // outer.rows, outer.rows * (most >= outer.rows)
    elif rule == "simpson":
        size = (most - 1 + most % 2) * (most >= 3)
    elif rule == "gauss":
        nodes = min(quadrature.nodes_for(most, outer.dimension), quadrature.most_nodes(outer))
        size = nodes**outer.dimension * (nodes >= 2)
    elif rule in RANDOMISED and style.randomizations != 0:
        choices = (
            [style.randomizations]
            if style.randomizations
            else [*range(GROUPS, 2 * GROUPS), min(most, GROUPS)]
        )
        if not style.randomizations and most > GROUPS * min(LARGEST_GROUP, longest):
            choices = [most // min(LARGEST_GROUP, longest)]
        sizes = [(count, most // count) for count in choices if 2 <= count <= most]
        sizes = [(count, 1 << size.bit_length() - 1) for count, size in sizes] if rule == "sobol" else sizes
        groups, size = max(sizes, key=lambda pair: pair[0] * pair[1], default=(0, 0))
    if size > (limit := longest if rule in RANDOMISED else MOST_WEIGHTED) and rule != "iid":
        raise InputError(
            f"rule={rule!r} takes at most {limit:,} points in one set, not {size:,}. Lower m, or use "
            'rule="sobol" and leave randomizations out.'
        )
    return Stage(rule, groups, size, ()) if size else None


class Planner:
    def __init__(self, style: Style, outer: Outer) -> None:
        self.style, self.outer = style, outer
        self.rule = style.rule
        if style.rule == "auto":
            self.rule = "sobol" if outer.dimension <= points.MOST_SOBOL_DIMENSIONS else "iid"
        # A pilot needs an honest interval of its own, and so a random rule.
        random = self.rule in ("iid", *RANDOMISED) and style.randomizations != 0
        self._pilot = (self.rule, style) if random else ("sobol", style._replace(randomizations=None))

    def _options(
        self, budget: int, twin: bool, ladder: bool, fewest: int, skewed: bool = False
    ) -> Iterator[Stage]:
        """From the fewest points to the most."""
        rule, style = self._pilot if twin else (self.rule, self.style)
        if skewed and rule in RANDOMISED and style.randomizations is None:
            style = style._replace(randomizations=4 * GROUPS)  # their means are then skewed too
        counts = _counts(rule, style, self.outer)
        seen = None
        for count in counts:
            if count < fewest:
                continue
            if (shape := shaped(rule, count, style, self.outer)) is None or shape == seen:
                continue
            if (efforts := efforts_within(budget // (shape.points * (1 + twin)), ladder)) is None:
                return
            seen, stage = shape, shape._replace(efforts=efforts, twin=twin)
            yield stage._replace(size=budget // stage.point_cost) if rule == "iid" else stage

    def blind(self, budget: int, twin: bool, total: float) -> Stage | None:
        """With nothing known. ``total`` is the whole run's budget."""
        order = self.style.order
        options = list(self._options(budget, twin, order is not None, FEWEST_IN_PILOT if twin else 1))
        effort = isqrt(budget)
        if self.rule == "iid":  # the order of Theorem 3.4's optimum
            effort = int(total ** (1 / (2 * order + 1))) if order else 1
        return next(
            (stage for stage in options if stage.efforts[0] <= effort), options[-1] if options else None
        )

    def best(
        self, budget: int, twin: bool, known: Sequence[Findings], targets: list[int], total: float
    ) -> Stage | None:
        style = self.style
        if not any(found.noise is not None for found in known):
            return self.blind(budget, twin, total)
        model = ErrorModel(known, style, self.outer)
        if not (model.spread + model.noise)[targets].all():  # nothing has happened yet: look at many points
            options = list(self._options(budget, twin, style.order is not None, 1))
            return next(
                (s for s in options if s.efforts[0] <= budget ** (1 / 3)), options[-1] if options else None
            )
        if twin and self.rule == "iid" and not style.debias and style.order:
            return self.blind(budget, twin, total)  # short runs show the bias best
        ladder = style.debias or (twin and style.order is not None)
        # A rare event needs many points, whatever the few that were seen suggest about the errors.
        rarity = max(float((found.skew[targets] ** 2).max()) * found.n for found in known)
        rarity = np.inf if 4 * rarity > max(found.n for found in known) else rarity  # too few seen to say
        options = list(self._options(budget, twin, ladder, 2 * FEWEST_IN_PILOT if twin else 1, rarity > 4))
        options = options or list(self._options(budget, twin, ladder, 2 * FEWEST_IN_PILOT if twin else 1))
        options = [
            s for s in options if s.points >= _EVENTS * rarity or s.efforts[0] <= budget ** (1 / 3)
        ] or options
        rows = self.outer.rows
        whole_table = style.rule == "auto" and FEWEST_IN_PILOT <= rows <= MOST_WEIGHTED
        if whole_table and (efforts := efforts_within(budget // (2 * rows), style.order is not None)):
            options.append(Stage("table", 1, rows, efforts, twin=True))
        if not options:
            return None
        # The stage's bias does not average out with the others, so it counts against the whole run's error.
        risks = np.array(
            [
                model.inner_variance(s) + model.outer_variance(s) + model.squared_bias(s) * total / budget
                for s in options
            ]
        )[:, targets]
        worst = (risks / np.maximum(risks.min(axis=0), 1e-300)).max(axis=1)
        price = _PRICE_OF_LENGTH if style.debias or style.order is None else 1.0
        near = [stage for stage, risk in zip(options, worst, strict=True) if risk <= price * worst.min()]
        return max(near or options, key=lambda stage: stage.efforts[0])


def _counts(rule: str, style: Style, outer: Outer) -> list[int]:
    """Numbers of points worth trying. The fewest still give an interval that is not too wide."""
    longest = points.most_in_sequence(outer.dimension)
    if rule == "iid":
        return [round(2 ** (k / 4)) for k in range(16, 200)]
    if rule == "simpson":
        return [2**k + 1 for k in range(5, 17)]
    if rule == "gauss":
        nodes = (3, 4, 6, 8, 12, 16, 20, 32, 48, 64, 128)
        return [
            k**outer.dimension
            for k in nodes
            if 20 <= k**outer.dimension <= 2**16 and k <= quadrature.most_nodes(outer)
        ]
    if style.randomizations == 0:
        return [2**k for k in range(5, 21) if 2**k <= longest]
    return [
        (style.randomizations or GROUPS) * 2**k
        for k in range(45)
        if not style.randomizations or 2**k <= min(longest, 2**20)
    ]
