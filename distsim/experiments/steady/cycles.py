"""Regenerative cycles: each one's sums and length, summarised as the series streams."""

from typing import NamedTuple

import numpy as np

from distsim.engine.common_schemas import GROUPS, MOMENTS
from distsim.engine.schema import ARRAY, REAL, optional, record
from distsim.stats import Array, moments
from distsim.stats.moments import Basis, Moments
from distsim.stats.products import Group


class Cycles(NamedTuple):
    whole: Moments
    open: Array | None  # the sums of the cycle in progress; None before the first has begun
    before: float  # the length of the series before the first cycle
    groups: tuple[Group, ...]

    @property
    def basis(self) -> Basis:
        width = len(self.whole.mean)
        return moments.basis(width, self.groups, tuple(range(width)))


CYCLES = record("cycles", Cycles, whole=MOMENTS, open=optional(ARRAY), before=REAL, groups=GROUPS)


def start(width: int, used_together: list[list[int]]) -> Cycles:
    """The cycle's length follows the outputs, as one more row."""
    groups = tuple(tuple(sorted({*group, width})) for group in (*used_together, *([j] for j in range(width))))
    empty = moments.basis(width + 1, groups, tuple(range(width + 1))).reduce(np.empty((width + 1, 0)))
    return Cycles(empty, None, 0.0, groups)


def extended(cycles: Cycles, data: Array, starts: Array, lengths: Array | None = None) -> Cycles:
    """``starts`` is true where a cycle begins. ``lengths`` weight the observations by time."""
    lengths = np.ones(data.shape[1]) if lengths is None else lengths
    rows, edges = np.vstack([data * lengths, lengths]), np.flatnonzero(starts)
    lead = rows[:, : edges[0] if len(edges) else None].sum(axis=1)
    if cycles.open is None:
        cycles = cycles._replace(before=cycles.before + float(lead[-1]))
    if not len(edges):
        return cycles if cycles.open is None else cycles._replace(open=cycles.open + lead)
    sums = np.add.reduceat(rows, edges, axis=1)
    ended = sums[:, :-1] if cycles.open is None else np.column_stack([cycles.open + lead, sums[:, :-1]])
    whole = cycles.basis.merge(cycles.whole, cycles.basis.reduce(np.ascontiguousarray(ended)))
    return cycles._replace(whole=whole, open=sums[:, -1].copy())
