"""What a stage learns of each boundary, for planning the next."""

from math import isfinite, log, sqrt
from typing import NamedTuple

import numpy as np

from distsim.experiments.nested.catalogue import Level
from distsim.experiments.nested.tails.columns import NEAR
from distsim.experiments.nested.tails.estimates import OfLevel
from distsim.experiments.nested.tails.measures import FEWEST_POINTS, Measures
from distsim.stats import quantiles

_BRACKET, _BRACKET_STDERRS = 0.997, 4  # as a confidence of order statistics, and of a stage's own estimate


class Profile(NamedTuple):
    """Of a boundary's margin."""

    mean: float
    spread: float  # its standard deviation over the points, with the noise that they stopped at
    noise: float  # at an effort of 1, near the boundary
    chance: float  # of the side above
    density: float = np.nan  # at the boundary, unless too few points were near it
    low: float = 0.0  # the boundary lies between these
    high: float = 0.0
    is_open: bool = False  # whether it may lie further out than any point so far
    within: float = 0.0  # the share of the points that no effort would clear
    shift: float = 0.0  # how far the inner runs clearly still put it from its place


def _plain(measures: Measures, k: int, chance: float) -> Profile:
    last = measures.places.boundaries[k].last
    return Profile(float(measures.mean[last]), sqrt(measures.shape(last).variance), measures.noise(k), chance)


def of_edge(measures: Measures, k: int, clear_bias: float) -> Profile:
    """``clear_bias`` is of the chance."""
    ladder, own = measures.ladder, measures.places.boundaries[k]
    plain, near = _plain(measures, k, float(measures.mean[own.is_above])), float(measures.mean[own.is_near])
    if near * measures.n < FEWEST_POINTS:
        return plain
    density = near / (2 * NEAR * ladder.watches[k].noise / sqrt(ladder.top_effort(k)))
    return plain._replace(density=density, shift=clear_bias / density)


def of_level(measures: Measures, k: int, boundary: Level, found: OfLevel) -> Profile:
    sketch = measures.sketch(measures.places.boundaries[k].last)
    made = _bracketed(measures, k, sketch, boundary.level, found)
    if (
        boundary.level > 0.5 and (mean_excess := found.shortfall.value - found.quantile.value) > 0
    ):  # it tells the scale past an atom
        made = made._replace(density=float(np.fmin(made.density, made.chance / mean_excess)))
    below = np.append(0, sketch.reached)[sketch.values.searchsorted(made.low)]
    up_to = np.append(sketch.under, sketch.n)[sketch.values.searchsorted(made.high, "right")]
    return made._replace(within=float((sketch.n if boundary.shortfall else up_to) - below) / sketch.n)


def _bracketed(measures: Measures, k: int, sketch: quantiles.Sketch, level: float, found: OfLevel) -> Profile:
    plain, quantile = _plain(measures, k, 1 - level), found.quantile
    if isfinite(quantile.variance) and quantile.events >= 2 * FEWEST_POINTS:
        reach = _BRACKET_STDERRS * sqrt(quantile.variance) + 2 * abs(quantile.bias)
        low, high = quantile.value - reach, quantile.value + reach
        return plain._replace(density=found.density, low=low, high=high, shift=quantile.clear_bias)
    ranked, noise = quantiles.estimate(sketch, level, _BRACKET), measures.noise_at_top(k)
    low = float(sketch.values[0]) if ranked.low is None else ranked.low
    high = float(sketch.values[-1]) if ranked.high is None else ranked.high
    return plain._replace(
        density=_density_by_ranks(sketch, level),
        low=low - noise - (high - low) * (ranked.low is None),
        high=high + noise + (high - low) * (ranked.high is None),
        is_open=ranked.half_width is None,
    )


def _density_by_ranks(sketch: quantiles.Sketch, level: float) -> float:
    """Of an exponential tail, through two order statistics that have enough points beyond them."""
    rarer = min(level, 1 - level)
    outer = max(rarer / 2, FEWEST_POINTS / 2 / sketch.n)
    if (inner := min(4 * outer, 0.5)) <= outer:
        return np.nan
    levels = (1 - outer, 1 - inner) if level > 0.5 else (outer, inner)
    far, near = (quantiles.order_statistic(sketch, one) for one in levels)
    return rarer * log(inner / outer) / abs(far - near) if far != near else np.nan
