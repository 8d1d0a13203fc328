"""The unbroken prefix of a stage's rows that counts so far, its cost, and where a budget cuts it."""

from collections.abc import Iterable
from math import inf
from typing import NamedTuple

import numpy as np

from distsim.engine.rule import BUDGET_ROUNDING, Rule
from distsim.engine.stages import summary
from distsim.engine.stages.stage import Cost
from distsim.engine.stages.summary import Layout, Node, Tally
from distsim.engine.stopping import UNVARIED_BOUND
from distsim.errors import InputError
from distsim.stats import Array

_NEAR_BUDGET = 1 - 1e-9  # a node's total is summed in another order than its rows are


class Meter(NamedTuple):
    """For a cost that each row reports."""

    cost: Cost
    column: int
    spent: float  # by earlier stages

    def of_nodes(self, nodes: Iterable[Node]) -> float:
        each = ((node.summary.moments, node.size) for node in nodes)
        return float(
            sum(own.total[self.column] + self.cost.per_failure * (size - own.n) for own, size in each)
        )


class Prefix:
    def __init__(self, position: int = 0, tally: Tally | None = None, leaf_cost: float = 0.0) -> None:
        self.position = position
        self.tally = tally  # None until a row has told the outputs' names
        self.leaf_cost = leaf_cost  # of the last leaf, summed row by row

    def open(self, layout: Layout) -> None:
        """Start the tally. Any rows before it were failures, which told no names."""
        self.tally = Tally(layout)
        if self.position:
            self.tally.add_rows(np.full((layout.width, self.position), np.nan))

    @property
    def leaf_end(self) -> int:
        leaf = self.tally.layout.leaf if self.tally else summary.LEAF
        return (self.position // leaf + 1) * leaf

    def metered_cost(self, meter: Meter) -> float:
        return meter.of_nodes(self.tally.stack) + self.leaf_cost if self.tally else 0.0

    def add_node(self, node: Node, meter: Meter | None, rule: Rule) -> bool:
        """False, and nothing is added, if it takes the rows themselves to tell which of them count."""
        assert self.tally is not None
        if meter:
            moments, column = node.summary.moments, meter.column
            total = meter.spent + self.metered_cost(meter) + meter.of_nodes([node])
            if total > (rule.budget or inf) * _NEAR_BUDGET or moments.low[column] < 0:
                return False
        self.tally.add_node(node)
        self.position, self.leaf_cost = self.position + node.size, 0.0
        return True

    def add_rows(self, data: Array, meter: Meter | None, rule: Rule) -> bool:
        """Rows within one leaf. True if the budget ran out among them, so that some may be left out."""
        count, ran_out = self._charge(data[meter.column], meter, rule) if meter else (data.shape[1], False)
        if self.tally:
            self.tally.add_rows(data[:, :count])
        self.position += count
        return ran_out

    def _charge(self, costs: Array, meter: Meter, rule: Rule) -> tuple[int, bool]:
        """How many of these rows count, and whether the budget ends there."""
        assert self.tally is not None
        self.tally.close_leaf()
        if self.tally.count == self.tally.closed:
            self.leaf_cost = 0.0
        running = np.cumsum(
            np.concatenate([[self.leaf_cost], np.where(np.isnan(costs), meter.cost.per_failure, costs)])
        )
        before = meter.spent + meter.of_nodes(self.tally.stack)
        crossing = before + running[1:] > (rule.budget or inf) * BUDGET_ROUNDING
        ran_out = bool(crossing.any())
        count = int(crossing.argmax()) if ran_out else len(costs)
        self._refuse_negative(costs[:count], meter)
        if ran_out and finishes_overrun(meter.cost, within_budget=self.position + count):
            count += 1
        self.leaf_cost = float(running[count])
        self._refuse_free(before + self.leaf_cost, meter, rule)
        return count, ran_out

    def _refuse_negative(self, costs: Array, meter: Meter) -> None:
        if (negative := costs < 0).any():
            at = int(negative.argmax())
            raise InputError(
                f"At index {self.position + at} the cost {meter.cost.output!r} is negative ({costs[at]:g}). "
                "Name an output that measures the work done as cost."
            )

    def _refuse_free(self, total: float, meter: Meter, rule: Rule) -> None:
        if rule.budget and not rule.n and self.position >= UNVARIED_BOUND and not total:
            raise InputError(
                f"The cost {meter.cost.output!r} is always 0, so the budget would never run out. Give n."
            )


def finishes_overrun(cost: Cost, within_budget: float) -> bool:
    """Whether the row that crosses the budget counts, after this many that did not cross it."""
    return cost.overrun == "finish" or (cost.overrun == "finish_first" and not within_budget)
