"""From chains that were recorded elsewhere to the batch means that a run would have kept of them."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from distsim.errors import InputError
from distsim.experiments.shared import means
from distsim.experiments.steady import cycles
from distsim.experiments.steady.inference import Series
from distsim.experiments.steady.method import INCREMENTS, Method
from distsim.inputs.expressions import Formula
from distsim.models.outputs import Names
from distsim.stats import Array, batches
from distsim.stats.batches import Batches

_CHUNK = 2**16  # observations, which stay in the cache


class Chain(NamedTuple):
    data: Array  # by output and observation
    marks: Array | None  # true where a cycle starts
    times: Array | None  # from 0

    @property
    def length(self) -> float:
        return self.data.shape[1] if self.times is None else float(self.times[-1])


def series(names: Names, chains: Sequence[Chain], how: Method, formulas: Mapping[str, Formula]) -> Series:
    """Of each chain, from the end of a warm-up that the user fixed to the end of the shortest."""
    start, end = how.warmup or 0, min(chain.length for chain in chains)
    if end <= start:
        which = "series" if len(chains) == 1 else "shortest chain"
        raise InputError(
            f"The {which} has length {end:g}, so nothing is left after a warm-up of {start:g}. Give more "
            "data."
        )
    kept = [_between(chain, start, end) for chain in chains]
    fewest, step = min(chain.data.shape[1] for chain in kept), 1.0
    if chains[0].times is None:
        size = 1 if how.name in INCREMENTS else batches.size_for(fewest, how.most_batches)
        cut = [_in_batches(chain.data, size) for chain in kept]
    else:
        count = min(fewest, how.most_batches)
        cut, step = [_in_bins(chain, count) for chain in kept], (end - start) / count
    found = [_cycles(chain, names, formulas) for chain in kept if chain.marks is not None]
    return Series(names, cut, sum(chain.data.shape[1] for chain in kept), found, step)


def _between(chain: Chain, start: float, end: float) -> Chain:
    """If it is timed, it comes back with one time more than values."""
    data, marks, times = chain
    first, last = int(start), int(end)
    if times is not None:
        first = int(times.searchsorted(start, "right")) - 1
        last = min(int(times.searchsorted(end, "right")), len(times) - 1)
        times = np.clip(times[first : last + 1], start, end) - start
    return Chain(data[:, first:last], None if marks is None else marks[first:last], times)


def _cycles(chain: Chain, names: Names, formulas: Mapping[str, Formula]) -> cycles.Cycles:
    assert chain.marks is not None
    empty = cycles.start(len(names), [means.columns(formula, names) for formula in formulas.values()])
    return cycles.extended(
        empty, chain.data, chain.marks, None if chain.times is None else np.diff(chain.times)
    )


def _in_batches(data: Array, size: int) -> Batches:
    if size == 1:
        return Batches(0, 1, np.ones(data.shape[1], dtype=int), data, np.zeros_like(data))
    chunk = max(size, _CHUNK)
    parts = [batches.by_size(at, data[:, at : at + chunk], size) for at in range(0, data.shape[1], chunk)]
    joined = (np.concatenate(arrays, axis=-1) for arrays in zip(*(part[2:] for part in parts), strict=True))
    return Batches(0, size, *joined)


def _in_bins(chain: Chain, count: int) -> Batches:
    """The exact time averages of a step function over equal bins."""
    data, _, times = chain
    assert times is not None
    edges, origin = np.linspace(0, times[-1], count + 1), data[:, :1]

    def averages(rows: Array) -> Array:
        areas = [np.append(0.0, np.cumsum(row * np.diff(times))) for row in rows]
        return np.diff([np.interp(edges, times, area) for area in areas]) * float(count / times[-1])

    mean = averages(data - origin)
    squares = np.maximum(averages((data - origin) ** 2) - mean**2, 0.0)
    return Batches(0, 1, np.ones(count, dtype=int), origin + mean, squares)
