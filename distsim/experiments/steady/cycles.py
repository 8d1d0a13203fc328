"""This module summarises the cycles of a series for the regenerative method, as the series streams in.

A regenerative process starts afresh at certain times, which cut it into independent cycles of one
distribution. With Y an output's sum over a cycle and T the cycle's length, the steady-state mean and the
time-average variance constant are

    r = E[Y] / E[T],    sigma**2 = Var(Y - r * T) / E[T]

See Glynn and Iglehart (1988), A New Class of Strongly Consistent Variance Estimators for Steady-State
Simulations, section 3, setting 1. So the joint moments of Y and T are all that need be kept.
"""

from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np

from distsim.engine.schema import ARRAY, GROUPS, MOMENTS, REAL, attribute, optional, record
from distsim.experiments.shared import means
from distsim.experiments.steady.method import DerivedFormulas
from distsim.models.outputs import Names
from distsim.stats import Array, moments
from distsim.stats.moments import MomentBasis, Moments
from distsim.stats.products import OutputIndices


class RegenerativeCycles(NamedTuple):
    """The cycles of a series so far. A cycle is a vector of each output's sum, followed by its length."""

    completed: Moments  # of the cycles that have ended
    in_progress: Array | None  # the present cycle so far; None until the first has begun
    delay: float  # the length of the series before the first cycle
    groups: tuple[OutputIndices, ...]  # the sets of a cycle's entries whose joint moments are kept

    @classmethod
    def empty(cls, names: Names, derived: DerivedFormulas) -> "RegenerativeCycles":
        """Return the summary of no cycles, for these outputs and these functions of their means."""
        length_entry = len(names)
        used_together = [means.argument_columns(formula, names) for formula in derived.values()]
        used_together += [[j] for j in range(len(names))]
        groups = tuple(tuple(sorted({*outputs, length_entry})) for outputs in used_together)
        width = len(names) + 1
        return cls(_basis(width, groups).reduce(np.empty((width, 0))), None, 0.0, groups)

    @property
    def basis(self) -> MomentBasis:
        """Return the basis that computes, merges and reads the moments in ``completed``."""
        return _basis(len(self.completed.mean), self.groups)

    def extended(self, data: Array, is_start: Array, durations: Array | None = None) -> "RegenerativeCycles":
        """Return the summary with the next observations added.

        ``data`` has the shape (outputs, observations), and ``is_start`` is true where a cycle begins.
        ``durations`` weight the observations by time. By default each lasts 1.
        """
        weighted = np.ones((len(data) + 1, data.shape[1]))
        weighted[:-1] = data
        if durations is not None:
            weighted *= durations
        starts = np.flatnonzero(is_start)
        first_start = starts[0] if len(starts) else data.shape[1]
        before_first_start = weighted[:, :first_start].sum(axis=1)
        if self.in_progress is None:
            in_progress, delay = None, self.delay + float(before_first_start[-1])
        else:
            in_progress, delay = self.in_progress + before_first_start, self.delay
        if not len(starts):
            return self._replace(in_progress=in_progress, delay=delay)

        new_cycles = np.add.reduceat(weighted, starts, axis=1)
        ended = new_cycles[:, :-1]
        if in_progress is not None:
            ended = np.column_stack([in_progress, ended])
        completed = self.basis.merge(self.completed, self.basis.reduce(np.ascontiguousarray(ended)))
        return RegenerativeCycles(completed, new_cycles[:, -1].copy(), delay, self.groups)


def pool_cycles(by_chain: Sequence[RegenerativeCycles]) -> RegenerativeCycles:
    """Return the completed cycles of all the chains together, with the first chain's delay."""
    first = by_chain[0]
    return first._replace(completed=reduce(first.basis.merge, (cycles.completed for cycles in by_chain)))


def _basis(width: int, groups: tuple[OutputIndices, ...]) -> MomentBasis:
    """Return the basis of the groups' joint moments, and of the covariances of all the entries."""
    return moments.basis(width, groups, tuple(range(width)))


CYCLES = record(
    "cycles",
    RegenerativeCycles,
    whole=attribute("completed", MOMENTS),
    open=attribute("in_progress", optional(ARRAY)),
    before=attribute("delay", REAL),
    groups=GROUPS,
)
