"""The inner runs' own bias, as a survey shows it: how the margins move from rung to rung."""

from math import sqrt
from typing import NamedTuple

import numpy as np

from distsim.experiments.nested.tails.ladder import BACK, SHORTER, Ladder, Orders, extrapolated
from distsim.experiments.nested.tails.measures import Measures
from distsim.stats import Array

# Standard errors of a bias. A false alarm costs the first only the pooling of the runs; the second may warn.
_SEEN, _SURE = 4, 7
_DEPTH = 2  # standard deviations of the margin, about where a tail's boundary lies
_ROUNDING = 1e-13
_STILL_FALLING = 0.8  # the change over two rungs, against the change over the two before; 1/t gives 0.25


class Drift(NamedTuple):
    is_seen: bool = False
    is_sure: bool = False
    is_not_falling: bool = False
    at_top: float = 0.0  # its size, as the rungs below suggest
    # After any extrapolation:
    remainder: float = 0.0  # at the top
    first_effort: int = 1  # from which it is less than the noise


def of(measures: Measures, k: int, orders: Orders) -> Drift:
    """The worse of the margin's mean and its slope.

    Runs that start in the middle are biased up at some points and down at others, which the mean hides.
    """
    own, ladder = measures.places.boundaries[k], measures.ladder
    by_rung, spread = measures.groups[own.by_rung], sqrt(measures.shape(own.by_rung[-2]).variance)
    # Each rung's covariance with the one below the top, whose noise is its own, less that of the top.
    slopes = measures.groups[own.products] - (by_rung - by_rung[-1]) * measures.mean[own.by_rung[-2]]
    slopes[-2] = (slopes[-3] + slopes[-1]) / 2
    rounding = _ROUNDING * float(np.abs(by_rung).max())
    far_out = _DEPTH * slopes / spread if spread > rounding else 0 * slopes
    each = (_of_series(ladder, one, measures.noise(k), rounding, orders) for one in (by_rung, far_out))
    return Drift._make(map(max, *each))


def _of_series(ladder: Ladder, by_rung: Array, noise: float, rounding: float, orders: Orders) -> Drift:
    """``by_rung`` is by rung and randomisation."""
    if not (raw := _seen(by_rung, _SEEN, rounding)):
        return Drift()
    top, left, lowest = ladder.rungs - 1, raw, 0
    if orders.inner:
        mended, lowest = extrapolated(by_rung[SHORTER:], by_rung[:-SHORTER], orders.inner), SHORTER
        left = {rung + SHORTER: size for rung, size in _seen(mended, _SEEN, rounding).items()}
    above_noise = [rung for rung, size in left.items() if size > noise / sqrt(ladder.effort(rung))]
    earlier = abs(float((by_rung[top - BACK] - by_rung[top - 2 * BACK]).mean()))
    return Drift(
        is_seen=True,
        is_sure=bool(_seen(by_rung, _SURE, rounding)),
        is_not_falling=raw.get(top - BACK, 0.0) > _STILL_FALLING * earlier,
        at_top=_at_top(raw, top, orders.at_boundary),
        remainder=_at_top(left, top, orders.at_boundary),
        first_effort=ladder.effort(max(above_noise) + 1 if above_noise else lowest),
    )


def _seen(by_rung: Array, stderrs: float, rounding: float) -> dict[int, float]:
    """The rungs that clearly differ from the last, and by how much."""
    changes = by_rung[-1] - by_rung[:-1]
    noise = changes.std(axis=1, ddof=1) / sqrt(changes.shape[1]) + rounding
    sizes = np.abs(changes.mean(axis=1))
    return {rung: float(sizes[rung]) for rung in np.flatnonzero(sizes > stderrs * noise).tolist()}


def _at_top(seen: dict[int, float], top: int, order: float) -> float:
    return seen[max(seen)] / (2 ** (order * (top - max(seen))) - 1) if seen else 0.0
