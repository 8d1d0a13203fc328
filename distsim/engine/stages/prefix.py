"""This module accumulates a stage's rows in index order, and finds the row at which a budget runs out.

A row (the outputs of one sampling unit) counts only once all the rows before it have, so the rows that count
are always a prefix of the stage. If each row reports its own cost, the prefix ends at the exact row that
crosses the budget, however the work was divided.

The rows are summarized in a merge tree (summary.py). They arrive either raw, or as a *node* of that tree that
a worker has already summarized. A *leaf* is the smallest node, a fixed block of consecutive rows.
"""

from collections.abc import Iterable
from math import inf
from typing import NamedTuple

import numpy as np

from distsim.engine.rule import BUDGET_ROUNDING, StoppingRule
from distsim.engine.stages.stage import RowCost
from distsim.engine.stages.summary import MAX_LEAF_SIZE, MergeTree, MergeTreeNode, SummaryLayout
from distsim.engine.stopping import CONSTANT_STALL_LIMIT
from distsim.errors import InputError
from distsim.stats import Array

# A node's total cost is summed in another order than its rows' running cost is, so the two differ by
# rounding. A node is accepted only if it stays within this share of the budget.
_SAFE_SHARE_OF_BUDGET = 1 - 1e-9


class ReportedCost(NamedTuple):
    """A description of where a stage's rows report their own costs, and of what was spent before it."""

    cost: RowCost
    column: int  # the position of the cost in a row
    spent_before: float  # by the earlier stages

    def of_nodes(self, nodes: Iterable[MergeTreeNode]) -> float:
        """Return the total cost of the rows under these nodes of the merge tree, including failed rows."""
        total = 0.0
        for size, summary in nodes:
            total += summary.moments.total[self.column] + self.cost.per_failure * (size - summary.moments.n)
        return float(total)


class CountedPrefix:
    """The first ``position`` rows of the current stage, which are those that count so far.

    In each method, ``reported`` is None if the rows have a fixed cost, whose budget the scheduler enforces.
    """

    def __init__(self, position: int = 0, tree: MergeTree | None = None, leaf_cost: float = 0.0) -> None:
        self.position = position
        self.tree = tree  # None until a row has succeeded and shown the outputs' names
        self.leaf_cost = leaf_cost  # the reported cost of the tree's last leaf, summed row by row

    def start_tree(self, layout: SummaryLayout) -> None:
        """Create the merge tree. Any rows so far were failures, since they showed no names."""
        self.tree = MergeTree(layout)
        self.tree.add_rows(np.full((layout.width, self.position), np.nan))

    @property
    def leaf_end(self) -> int:
        """Return the end of the leaf of the merge tree that the next row belongs to."""
        leaf_size = self.tree.layout.leaf_size if self.tree else MAX_LEAF_SIZE
        return (self.position // leaf_size + 1) * leaf_size

    def total_cost(self, reported: ReportedCost) -> float:
        """Return the sum of the costs that the rows have reported."""
        return reported.of_nodes(self.tree.roots) + self.leaf_cost if self.tree else 0.0

    def try_add_node(self, node: MergeTreeNode, reported: ReportedCost | None, rule: StoppingRule) -> bool:
        """Add a node and return True, unless its raw rows are needed.

        They are needed if the budget may run out among them, or to find one with a negative cost.
        """
        assert self.tree is not None
        if reported:
            total = reported.spent_before + self.total_cost(reported) + reported.of_nodes([node])
            has_negative_cost = node.summary.moments.low[reported.column] < 0
            if total > (rule.budget or inf) * _SAFE_SHARE_OF_BUDGET or has_negative_cost:
                return False
        self.tree.add_node(node)
        self.position += node.size
        self.leaf_cost = 0.0
        return True

    def add_rows(self, data: Array, reported: ReportedCost | None, rule: StoppingRule) -> bool:
        """Add rows that lie within one leaf, as far as the budget allows, and return whether it ran out."""
        count, budget_ran_out = data.shape[1], False
        if reported:
            count, budget_ran_out = self._charge(data[reported.column], reported, rule)
        if self.tree:
            self.tree.add_rows(data[:, :count])
        self.position += count
        return budget_ran_out

    def _charge(self, costs: Array, reported: ReportedCost, rule: StoppingRule) -> tuple[int, bool]:
        """Add up the next rows' costs, and return how many rows count and whether the budget ends there."""
        assert self.tree is not None
        self.tree.reduce_full_leaf()
        if self.tree.count == self.tree.reduced_count:  # these rows begin a leaf
            self.leaf_cost = 0.0
        charged = np.where(np.isnan(costs), reported.cost.per_failure, costs)
        # Entry k is the leaf's cost after k more rows.
        running_cost = np.cumsum(np.concatenate([[self.leaf_cost], charged]))
        before_leaf = reported.spent_before + reported.of_nodes(self.tree.roots)
        is_over_budget = before_leaf + running_cost[1:] > (rule.budget or inf) * BUDGET_ROUNDING
        budget_ran_out = bool(is_over_budget.any())
        count = int(is_over_budget.argmax()) if budget_ran_out else len(costs)

        is_negative = costs[:count] < 0
        if is_negative.any():
            first = int(is_negative.argmax())
            raise InputError(
                f"At index {self.position + first} the cost {reported.cost.output!r} is negative "
                f"({costs[first]:g}). Name an output that measures the work done as cost."
            )
        if budget_ran_out and reported.cost.counts_overrun(rows_within_budget=self.position + count):
            count += 1
        self.leaf_cost = float(running_cost[count])
        is_free = before_leaf + self.leaf_cost == 0
        if is_free and rule.budget and not rule.n and self.position >= CONSTANT_STALL_LIMIT:
            raise InputError(
                f"The cost {reported.cost.output!r} is always 0, so the budget would never run out. Give n."
            )
        return count, budget_ran_out
