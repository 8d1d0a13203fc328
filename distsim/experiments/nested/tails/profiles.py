"""What a stage learns of each boundary, for planning the next."""

from math import inf, sqrt
from typing import NamedTuple

import numpy as np

from distsim.experiments.nested.tails.ladder import BACK, Ladder
from distsim.stats import Array

_SEEN = 3.5  # standard errors of a bias. A false alarm only costs the pooling of the runs.
_STILL_FALLING = 0.8  # the change over two rungs, against the change over the two before; 1/t gives 0.25


class Profile(NamedTuple):
    """Of a boundary's margin."""

    mean: float
    spread: float  # its standard deviation over the points, with the noise that they stopped at
    noise: float  # at an effort of 1, near the boundary
    chance: float  # of the side above
    density: float  # at the boundary; NaN if too few points were near it
    low: float  # the boundary lies between these
    high: float
    is_open: bool  # whether it may lie further out than any point so far
    shift: float  # how far the boundary clearly moved over the last rungs


class Drift(NamedTuple):
    """The inner runs' own bias, as a survey shows it."""

    is_seen: bool = False
    is_not_falling: bool = False
    first_effort: int = 1  # from which it is less than the noise
    at_top: float = 0.0  # its size, as the rungs below the top suggest


def drift(ladder: Ladder, by_rung: Array, noise: float, order: float) -> Drift:
    """``by_rung`` has the mean margin by rung and randomisation."""

    def change(lower: int, upper: int) -> tuple[float, float]:
        each = by_rung[upper] - by_rung[lower]
        return abs(float(each.mean())), sqrt(each.var(ddof=1) / len(each)) + 1e-12 * np.abs(by_rung).max()

    top = ladder.rungs - 1
    to_top = [change(rung, top) for rung in range(top)]
    seen = {rung: size for rung, (size, stderr) in enumerate(to_top) if size > _SEEN * stderr}
    if not seen:
        return Drift()
    above_noise = [rung for rung, size in seen.items() if size > noise / ladder.effort(rung) ** 0.5]
    earlier = change(top - 2 * BACK, top - BACK)[0] if top >= 2 * BACK else inf
    highest = max(seen)
    return Drift(
        is_seen=True,
        is_not_falling=seen.get(top - BACK, 0.0) > _STILL_FALLING * earlier,
        first_effort=ladder.effort(max(above_noise, default=-1) + 1),
        at_top=seen[highest] / (2 ** (order * (top - highest)) - 1),
    )
