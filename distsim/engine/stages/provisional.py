"""This module analyzes the rows that have finished out of order, to judge how far a slow run will go.

While one slow row holds up the count, the other workers should go on, but not far past the stop. So the rows
that wait behind it are analyzed provisionally, with their mean in place of each unfinished row. That decides
only which rows are started. It would favour quick rows, so it never enters a result.
"""

from collections.abc import Sequence
from copy import copy
from functools import cached_property
from math import inf
from typing import Generic

import numpy as np

from distsim.engine import stopping
from distsim.engine.rule import StoppingRule
from distsim.engine.stages.estimator import Estimator
from distsim.engine.stages.evidence import StageResult
from distsim.engine.stages.sampler import Setting
from distsim.engine.stages.state import SamplingState
from distsim.errors import InputError
from distsim.models.outputs import Rows, conform_to_names
from distsim.stats import Array


class ProvisionalRows(Generic[Setting, StageResult]):
    """A stage's counted rows, and the ``finished`` ones beyond them, each piece of which has its start."""

    def __init__(
        self,
        state: SamplingState[Setting, StageResult],
        finished: Sequence[tuple[int, Rows]],
        estimator: Estimator[Setting, StageResult],
        rule: StoppingRule,
    ) -> None:
        self._state, self._estimator, self._rule = state, estimator, rule
        self._names = state.names or next((rows.names for _, rows in finished if rows.names), None)
        conformed = (
            (start, conform_to_names(copy(rows), self._names)) for start, rows in finished if rows.names
        )
        self._pieces = [(start, rows.data) for start, rows in conformed if rows.data.size]
        self.end = max((start + data.shape[1] for start, data in self._pieces), default=0)

    @cached_property
    def _uncounted(self) -> Array:
        """Return the rows from the first uncounted one up to ``end``, with the gaps filled."""
        first = self._state.prefix.position
        finished = np.hstack([data for _, data in self._pieces])
        is_usable = np.isfinite(finished)
        mean = np.where(is_usable, finished, 0.0).sum(axis=1) / np.maximum(is_usable.sum(axis=1), 1)
        rows = np.repeat(mean[:, None], self.end - first, axis=1)
        for start, data in self._pieces:
            rows[:, start - first : start - first + data.shape[1]] = data
        return rows

    def _state_at(self, position: int) -> SamplingState[Setting, StageResult]:
        """Return a copy of the sampling state that has gone on to this position."""
        first = self._state.prefix.position
        state = self._state.frozen_copy(first)
        if state.prefix.tree is None:
            assert self._names is not None
            state.names = self._names
            state.prefix.start_tree(
                self._estimator.layout(state.current_stage.setting, self._names, self._rule)
            )
        state.prefix.add_rows(self._uncounted[:, : position - first], None, self._rule)
        return state

    def required_growth(self, position: int) -> float:
        """Return the factor by which the count must grow from this position, or 0 if that is unknown."""
        if not self._pieces:
            return 0.0
        try:
            evidence = self._state_at(position).evidence(
                with_batches=self._estimator.analysis_needs.batch_means
            )
            analysis = self._estimator.estimate(evidence, self._rule)
            verdict = stopping.check_tolerance(self._rule, analysis)
        except InputError:  # the run reports it if its counted rows show it too
            return 0.0
        growth = stopping.required_growth(verdict, analysis.convergence.rate)
        return max(growth, stopping.MIN_GROWTH_WHILE_BLOCKED) if verdict.stop_blocker else growth

    def reported_cost(self) -> float:
        """Return the cost that the stage's rows up to ``end`` have reported, or will probably report."""
        cost = self._state.current_stage.cost
        if cost.column is None and cost.output not in (self._names or ()):
            return inf
        column = (self._names or ()).index(cost.output) if cost.column is None else cost.column
        counted = self._state.cost() - self._state.finished.cost
        return counted + float(np.nansum(self._uncounted[column]))
