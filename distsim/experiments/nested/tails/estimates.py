"""A step's mean, a quantile and a shortfall from one stage, each with its error and its bias."""

from math import copysign, isfinite, sqrt
from typing import NamedTuple

import numpy as np

from distsim.experiments.nested.catalogue import Level
from distsim.experiments.nested.tails.columns import NEAR, OfStep
from distsim.experiments.nested.tails.ladder import BACK
from distsim.experiments.nested.tails.measures import FEWEST_POINTS, Measures
from distsim.experiments.nested.tails.survival import Survival
from distsim.stats import Array, moments, tails
from distsim.stats.randomizations import error_parts, mean_and_stderr, variance_of_mean

_SURE = 3  # standard errors, before a finding warns or steers the plan
# Standard errors of a change between rungs, over which a slow bias goes from ignored to allowed for in full.
# A quantile may well sit on an atom, where it is slow. Of a step, only a slow inner run makes it so.
_SLOW_OF_STEP, _SLOW_OF_LEVEL = (2.0, 5.0), (0.5, 1.5)
# An estimate is unresolved if the last rungs moved it by this share of its distance from its bound; or if
# the noise at the top is this share of the spread of the points; or if so many of those near the boundary
# stayed near it as the noise halved, where a smooth density would keep half.
_STILL_MOVING, _STILL_NOISY, _STILL_NEAR = 0.75, 0.5, 0.75
_SKEW_OF_EXCESS = 9  # its square, times the tail's chance: twice that of an exponential tail
_MISPLACED = 0.234  # the integral of (Phi(x) - 1{x > 0}) ** 2


class Tail(NamedTuple):
    """One estimate. By default, there is none."""

    value: float = np.nan
    variance: float = np.inf
    bias: float = 0.0
    clear_bias: float = 0.0  # the size of what chance cannot explain, for planning
    skewness: float = 0.0
    spread: float = 0.0  # the variance that one independent point would give it
    events: float = 0.0  # the points on its rarer side
    units: Array = np.zeros(0)  # each randomisation's part in its error
    is_unresolved: bool = False
    heavy_index: float | None = None  # of its tail, if that may have no variance


class _Bias(NamedTuple):
    bias: float
    clear_bias: float


class OfLevel(NamedTuple):
    quantile: Tail = Tail()
    shortfall: Tail = Tail()
    density: float = np.nan  # at the quantile


class Estimates(NamedTuple):
    measures: Measures
    order: float  # of the bias
    squared_masses: float  # of a table's rows, or of discrete inputs' values

    def of_step(self, own: OfStep[int], edges: list[int], height: float) -> Tail:
        """``height`` is its greatest value less its least."""
        measures = self.measures
        values, shape = measures.groups[own.at_top], measures.shape(own.last)
        near = sum(measures.mean[measures.places.boundaries[k].is_near] for k in edges)
        error = variance_of_mean(values, one_point=height / measures.n * bool(shape.variance))
        error += height**2 * self._of_atoms(near / (2 * NEAR))
        change, noise = mean_and_stderr(values - measures.groups[own.back])
        from_bound = shape.variance / height  # about that, if it has two values
        is_moving = abs(change) > max(_STILL_MOVING * from_bound, _SURE * noise)
        is_unclear = any(self._is_blurred(k) or self._is_stuck(k, sqrt(error) / height) for k in edges)
        return Tail(
            value=float(measures.mean[own.at_top]),
            variance=error,
            **self._bias(change, noise, _SLOW_OF_STEP)._asdict(),
            skewness=shape.skewness / sqrt(measures.n),
            spread=shape.variance,
            events=measures.n / (shape.skewness**2 + 4) if shape.variance else 0.0,  # n p (1 - p)
            units=error_parts(values),
            is_unresolved=is_moving or is_unclear,
        )

    def of_level(self, k: int, level: Level) -> OfLevel:
        measures, share = self.measures, 1 - level.level
        own, groups = measures.places.boundaries[k], measures.groups
        if measures.is_constant(own.last):
            constant = Tail(float(measures.mean[own.last]), 0.0, units=0 * groups[own.last])
            return OfLevel(constant, constant)
        if measures.ladder.is_survey:
            return OfLevel()
        nodes = np.array(measures.ladder.watches[k].nodes)
        at_top = Survival(nodes, groups[own.beyond], groups[own.excess])
        back = Survival(nodes, groups[own.beyond_back], groups[own.excess_back])
        q, q_back = at_top.crossing(share), back.crossing(share)
        if not isfinite(q + q_back):
            return OfLevel()
        of_share = variance_of_mean(at_top.at(q), one_point=1 / measures.n) or 1 / measures.n**2
        if not isfinite(density := at_top.density(share, sqrt(of_share))):
            return OfLevel()
        of_share += self._of_atoms(density * measures.noise_at_top(k))
        change, noise = q - q_back, sqrt(variance_of_mean(at_top.at(q) - back.at(q))) / density
        is_moving = abs(change) > max(_STILL_NOISY * sqrt(measures.shape(own.last).variance), _SURE * noise)
        quantile = Tail(
            value=q,
            variance=of_share / density**2 + at_top.roughness(q) ** 2,
            **self._bias(change, noise, _SLOW_OF_LEVEL)._asdict(),
            spread=share * (1 - share) / density**2,
            events=measures.n * min(share, 1 - share),
            units=error_parts(at_top.at(q)) / density,
            is_unresolved=is_moving or self._is_blurred(k),
        )
        if not level.shortfall:
            return OfLevel(quantile, density=density)
        values, roughness, node = at_top.shortfall(q, share)
        changes = values - back.shortfall(q_back, share).values
        excess = measures.shape(own.excess[node])
        events = measures.n / max(excess.skewness**2 / _SKEW_OF_EXCESS, 1 / share)  # fewer, past an atom
        shortfall = quantile._replace(
            value=float(values.mean()),
            variance=variance_of_mean(values) + roughness**2,
            **self._bias(*mean_and_stderr(changes), _SLOW_OF_LEVEL)._asdict(),
            skewness=_skewness_of_shortfall(values, events),
            events=min(events, quantile.events),
            spread=excess.variance / share**2,
            units=error_parts(values),
            heavy_index=tails.heavy_index(
                *measures.extremes(own.last), measures.shape(own.last).kurtosis, tails.USUAL
            ),
        )
        return OfLevel(quantile, shortfall, density)

    def _bias(self, change: float, noise: float, slow_over: tuple[float, float]) -> _Bias:
        """From the change over the last rungs. The clearer that is, the slower the bias may fall."""
        usual, slow = (1 / (2 ** (BACK * order) - 1) for order in (self.order, self.order / 2))
        weight = float(np.interp(abs(change) / noise if noise else np.inf, slow_over, (0, 1)))
        size = (1 - weight) * usual * abs(change) + weight * slow * (abs(change) + noise / 2)
        return _Bias(copysign(size, -change) if change else 0.0, slow * max(abs(change) - _SURE * noise, 0.0))

    def _of_atoms(self, share_per_stderr: float) -> float:
        """Atoms near a boundary err the same way on every visit, which no spread shows."""
        return float(_MISPLACED * share_per_stderr * self.squared_masses)

    def _is_blurred(self, k: int) -> bool:
        measures, own = self.measures, self.measures.places.boundaries[k]
        is_in_play = measures.mean[own.is_near] > 0 or 0 < measures.mean[own.is_above] < 1
        spread = sqrt(measures.shape(own.last).variance)
        return bool(is_in_play and measures.noise_at_top(k) > _STILL_NOISY * spread)

    def _is_stuck(self, k: int, stderr: float) -> bool:
        """As points are whose r lies on the boundary itself: half of them then count on each side."""
        measures, own = self.measures, self.measures.places.boundaries[k]
        excess, noise = mean_and_stderr(measures.groups[own.is_near] - measures.groups[own.is_near_back] / 2)
        stays = measures.mean[own.is_near] > _STILL_NEAR * measures.mean[own.is_near_back]
        return bool(stays and excess > max(_SURE * noise, _SURE / 2 * stderr, FEWEST_POINTS / measures.n))


def _skewness_of_shortfall(values: Array, events: float) -> float:
    """At least a count's, since a few randomisations seldom show their own."""
    return max(moments.shape_of(values).skewness / sqrt(len(values)), 1 / sqrt(max(events, 1)))
