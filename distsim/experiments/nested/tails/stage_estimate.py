"""What one stage of ladders found."""

from math import isfinite, log, sqrt
from typing import NamedTuple

import numpy as np

from distsim.engine.stages import summary
from distsim.engine.stages.evidence import Sample
from distsim.engine.stages.summary import Layout, Quantiles
from distsim.experiments.nested import sampling_error
from distsim.experiments.nested.catalogue import Catalogue, Edge, Level
from distsim.experiments.nested.design import Design
from distsim.experiments.nested.outer import Draws, Outer
from distsim.experiments.nested.tails import columns, profiles
from distsim.experiments.nested.tails.columns import NEAR, OfStep
from distsim.experiments.nested.tails.ladder import BACK, Ladder, Orders
from distsim.experiments.nested.tails.profiles import Drift, Profile
from distsim.experiments.nested.tails.survival import Survival
from distsim.stats import Array, moments, quantiles, tails

FEWEST_GROUPS = 4
_FEWEST_POINTS = 8  # to measure a noise or a density by
_BRACKET, _BRACKET_STDERRS = 0.997, 4  # as a confidence of order statistics, and of a stage's own estimate
_NOISY = 1.5  # standard errors of a change between rungs, which chance often gives
_SURE = 3  # standard errors, before a finding warns
# An estimate is unresolved if the last rungs moved it by this share of its distance from its bound; or if
# the noise at the top is this share of the spread of the points; or if so many of those near the boundary
# stayed near it as the noise halved, where a smooth density would keep half.
_STILL_MOVING, _STILL_NOISY, _STILL_NEAR = 0.75, 0.5, 0.75
_MISPLACED = (
    0.234  # the integral of (Phi(x) - 1{x > 0}) ** 2: the squared error of a table's rows near a step
)


class Tail(NamedTuple):
    """One estimate."""

    value: float = np.nan
    variance: float = np.inf
    bias: float = 0.0
    skewness: float = 0.0
    spread: float = 0.0  # the variance that one independent point would give it
    events: float = 0.0  # the points on its rarer side
    units: Array = np.zeros(0)  # each randomisation's part in its error
    is_unresolved: bool = False
    heavy_index: float | None = None  # of its tail, if that may have no variance


class TailEstimate(NamedTuple):
    design: Design  # with the randomisations that were finished
    n: int
    cost: float
    tails: tuple[Tail, ...]  # as the catalogue lists them
    profiles: tuple[Profile, ...]  # by boundary
    drifts: tuple[Drift, ...]  # likewise, if it was a survey

    @property
    def ladder(self) -> Ladder:
        assert self.design.ladder is not None
        return self.design.ladder


def _places(ladder: Ladder, listed: Catalogue) -> columns.Places:
    nodes = tuple(len(watch.nodes) for watch in ladder.watches) or (0,) * len(listed.boundaries)
    return columns.places(len(listed.steps), nodes, ladder.rungs * ladder.is_survey)


def layout(design: Design, ladder: Ladder, listed: Catalogue) -> Layout:
    places = _places(ladder, listed)
    levels = [
        (b, own) for b, own in zip(listed.boundaries, places.boundaries, strict=True) if isinstance(b, Level)
    ]
    return Layout(
        places.width,
        quantiles=tuple(Quantiles(own.last, (one.level,)) for one, own in levels),
        batch_size=design.size,
        leaf=summary.leaf_for(places.width),
        tails=tuple(own.last for one, own in levels if one.shortfall),
    )


def of(sample: Sample[Design], listed: Catalogue, outer: Outer, orders: Orders) -> TailEstimate | None:
    """None if too few randomisations are finished."""
    batches = sample.summary.batches
    if batches is None or np.count_nonzero(batches.n[: sample.taken // sample.setting.size]) < FEWEST_GROUPS:
        return None
    return _Reader(sample, listed, outer, orders).read()


class _Reader:
    def __init__(self, sample: Sample[Design], listed: Catalogue, outer: Outer, orders: Orders) -> None:
        design, batches = sample.setting, sample.summary.batches
        assert design.ladder is not None and batches is not None
        self._sample, self._listed, self._ladder, self._orders = sample, listed, design.ladder, orders
        self._places, self._moments = _places(design.ladder, listed), sample.summary.moments
        whole = np.flatnonzero(batches.n[: sample.taken // design.size])
        counts, means = batches.n[whole], batches.mean[:, whole]
        self._n = int(counts.sum())
        self._mean = means[:, 0] + ((means - means[:, :1]) * counts).sum(axis=1) / self._n
        # By column and randomisation. One in which some points failed counts for less.
        self._groups = self._mean[:, None] + (means - self._mean[:, None]) * (counts / counts.mean())
        self._squared_weights = float((outer.weights**2).sum()) if isinstance(outer, Draws) else 0.0

    def read(self) -> TailEstimate:
        listed, places, ladder = self._listed, self._places, self._ladder
        found = {name: self._of_step(name, own) for name, own in zip(listed.steps, places.steps, strict=True)}
        learnt = []
        for k, boundary in enumerate(listed.boundaries):
            if isinstance(boundary, Edge):
                learnt.append(
                    self._of_edge(
                        k,
                        found[boundary.name],
                        listed.steps[boundary.name].greatest - listed.steps[boundary.name].least,
                    )
                )
                continue
            quantile, shortfall, density = self._of_level(k, boundary)
            found |= {boundary.quantile or "": quantile, boundary.shortfall or "": shortfall}
            learnt.append(self._about_level(k, boundary, quantile, density))
        drifts = [
            profiles.drift(ladder, self._groups[own.by_rung], profile.noise, self._orders)
            for own, profile in zip(places.boundaries, learnt, strict=True)
            if ladder.is_survey
        ]
        return TailEstimate(
            self._sample.setting._replace(groups=self._groups.shape[1]),
            self._n,
            float(self._mean[columns.COST] * self._n),
            tuple(found[name] for name in listed.tails),
            tuple(learnt),
            tuple(drifts),
        )

    # The estimates

    def _of_step(self, name: str, own: OfStep[int]) -> Tail:
        step, values = self._listed.steps[name], self._groups[own.at_top]
        edges = [
            k for k, one in enumerate(self._listed.boundaries) if isinstance(one, Edge) and one.name == name
        ]
        height, shape = step.greatest - step.least, self._shape(own.last)
        near = sum(self._mean[self._places.boundaries[k].is_near] for k in edges)
        variance = _variance(values, one_point=height / self._n * bool(shape.variance))
        variance += height**2 * self._of_table(near / (2 * NEAR))
        change, noise = _change(values - self._groups[own.back])
        rarer = shape.variance / (height or 1.0)  # about its distance from its nearer bound
        is_moving = abs(change) > max(_STILL_MOVING * rarer, _SURE * noise)
        return Tail(
            value=float(self._mean[own.at_top]),
            variance=variance,
            bias=self._bias(change, noise),
            skewness=shape.skewness / sqrt(self._n),
            spread=shape.variance,
            events=self._n / (shape.skewness**2 + 4) if shape.variance else 0.0,
            units=_units(values),
            is_unresolved=is_moving
            or any(self._is_blurred(k) or self._is_stuck(k, sqrt(variance) / (height or 1.0)) for k in edges),
        )

    def _of_level(self, k: int, boundary: Level) -> tuple[Tail, Tail, float]:
        """Its quantile, its shortfall, and the density there."""
        own, share = self._places.boundaries[k], 1 - boundary.level
        if self._moments.low[own.last] == self._moments.high[own.last]:
            constant = Tail(float(self._mean[own.last]), 0.0, units=0 * self._groups[own.last])
            return constant, constant, np.nan
        if self._ladder.is_survey:
            return Tail(), Tail(), np.nan
        nodes = np.array(self._ladder.watches[k].nodes)
        at_top = Survival(nodes, self._groups[own.beyond], self._groups[own.excess])
        back = Survival(nodes, self._groups[own.beyond_back], self._groups[own.excess_back])
        q, q_back = at_top.crossing(share), back.crossing(share)
        if not isfinite(q + q_back):
            return Tail(), Tail(), np.nan
        variance = _variance(at_top.at(q), one_point=1 / self._n) or 1 / self._n**2
        if not isfinite(density := at_top.density(share, sqrt(variance))):
            return Tail(), Tail(), np.nan
        variance += self._of_table(density * self._noise_at_top(k))
        common = Tail(events=self._n * min(share, 1 - share), is_unresolved=self._is_blurred(k))
        quantile = common._replace(
            value=q,
            variance=variance / density**2 + at_top.roughness(q) ** 2,
            bias=self._bias(q - q_back, _change(at_top.at(q) - back.at(q))[1] / density),
            spread=share * (1 - share) / density**2,
            units=_units(at_top.at(q)) / density,
        )
        values, events = at_top.shortfall(q, share), self._n * share
        shortfall = common._replace(
            value=float(values.mean()),
            variance=_variance(values, one_point=0.0) + at_top.roughness(q) ** 2,
            bias=self._bias(*_change(values - back.shortfall(q_back, share))),
            skewness=max(moments.shape_of(values).skewness / sqrt(len(values)), 1 / sqrt(max(events, 1))),
            spread=self._shape(own.excess).variance / share**2,
            units=_units(values),
            heavy_index=self._heavy_index(own.last),
        )
        return quantile, shortfall, density

    def _bias(self, change: float, noise: float) -> float:
        """From the change over the last rungs. What is clear of that may fall at only half the order."""
        order = self._orders.at_boundary
        usual, slow = (1 / (2 ** (BACK * one) - 1) for one in (order, order / 2))
        clear = np.sign(change) * max(abs(change) - _NOISY * noise, 0.0)
        return float(-usual * change - (slow - usual) * clear)

    def _of_table(self, share_per_stderr: float) -> float:
        """A table's rows near a boundary err the same way on every visit, which no spread shows."""
        return _MISPLACED * share_per_stderr * self._squared_weights

    def _heavy_index(self, column: int) -> float | None:
        kept = dict(zip(self._sample.layout.tails, self._sample.summary.extremes, strict=True))
        if column not in kept:
            return None
        n, mean = self._moments.n, self._moments.mean[column]
        return tails.heavy_index(kept[column], n, mean, self._shape(column).kurtosis, tails.USUAL)

    def _is_blurred(self, k: int) -> bool:
        own = self._places.boundaries[k]
        is_in_play = self._mean[own.is_near] > 0 or 0 < self._mean[own.is_above] < 1
        return bool(
            is_in_play and self._noise_at_top(k) > _STILL_NOISY * sqrt(self._shape(own.last).variance)
        )

    def _is_stuck(self, k: int, stderr: float) -> bool:
        """As points are whose r lies on the boundary itself: half of them then count on each side."""
        own = self._places.boundaries[k]
        excess, noise = _change(self._groups[own.is_near] - self._groups[own.is_near_back] / 2)
        stays = self._mean[own.is_near] > _STILL_NEAR * self._mean[own.is_near_back]
        return bool(stays and excess > max(_SURE * noise, _NOISY * stderr, _FEWEST_POINTS / self._n))

    # What the planner needs

    def _of_edge(self, k: int, estimate: Tail, height: float) -> Profile:
        own, density = self._places.boundaries[k], np.nan
        if self._mean[own.is_near] * self._n >= _FEWEST_POINTS:
            stderr = self._ladder.watches[k].noise / sqrt(self._ladder.effort(self._ladder.top(k)))
            density = self._mean[own.is_near] / (2 * NEAR * stderr)
        shift = _clear_bias(estimate) / (height or 1.0) / density if isfinite(density) else 0.0
        return self._profile(k, self._mean[own.is_above], density, (0.0, 0.0), False, shift)

    def _about_level(self, k: int, boundary: Level, quantile: Tail, density: float) -> Profile:
        share = 1 - boundary.level
        if isfinite(quantile.variance) and quantile.events >= 2 * _FEWEST_POINTS:
            reach = _BRACKET_STDERRS * sqrt(quantile.variance) + 2 * abs(quantile.bias)
            bracket = (quantile.value - reach, quantile.value + reach)
            return self._profile(k, share, density, bracket, False, _clear_bias(quantile))
        column = self._places.boundaries[k].last
        sketch = self._sample.summary.sketches[[j for j, _ in self._sample.layout.quantiles].index(column)]
        ranked, noise = quantiles.estimate(sketch, boundary.level, _BRACKET), self._noise_at_top(k)
        low = sketch.values[0] if ranked.low is None else ranked.low
        high = sketch.values[-1] if ranked.high is None else ranked.high
        low, high = low - (high - low) * (ranked.low is None), high + (high - low) * (ranked.high is None)
        bracket = (float(low - noise), float(high + noise))
        return self._profile(
            k, share, _density_by_ranks(sketch, boundary.level), bracket, ranked.half_width is None, 0.0
        )

    def _profile(
        self, k: int, chance: float, density: float, bracket: tuple[float, float], is_open: bool, shift: float
    ) -> Profile:
        last = self._places.boundaries[k].last
        mean, spread = float(self._mean[last]), sqrt(self._shape(last).variance)
        return Profile(mean, spread, self._noise(k), float(chance), float(density), *bracket, is_open, shift)

    def _noise(self, k: int) -> float:
        """Of the points that reached the top, with the stage's own figure counted as a few more."""
        own = self._places.boundaries[k]
        count, total = self._mean[own.at_top] * self._n, self._mean[own.unit_variance] * self._n
        if self._ladder.is_survey:
            return sqrt(total / count)
        return sqrt((total + _FEWEST_POINTS * self._ladder.watches[k].noise ** 2) / (count + _FEWEST_POINTS))

    def _noise_at_top(self, k: int) -> float:
        return self._noise(k) / sqrt(self._ladder.effort(self._ladder.top(k)))

    def _shape(self, column: int) -> moments.Shape:
        return self._sample.layout.basis.marginal(self._moments, column)


def _density_by_ranks(sketch: quantiles.Sketch, level: float) -> float:
    """Of an exponential tail, through two order statistics that have enough points beyond them."""
    rarer = min(level, 1 - level)
    outer = max(rarer / 2, _FEWEST_POINTS / 2 / sketch.n)
    if (inner := min(4 * outer, 0.5)) <= outer:
        return np.nan
    far, near = (
        quantiles.order_statistic(sketch, 1 - share if level > 0.5 else share) for share in (outer, inner)
    )
    return rarer * log(inner / outer) / abs(far - near) if far != near else np.nan


def _units(values: Array) -> Array:
    return np.asarray((values - values.mean()) / sqrt(len(values) * (len(values) - 1)))


def _variance(values: Array, one_point: float) -> float:
    """Of the mean of the randomisations' values."""
    granularity = sampling_error.granularity(values[None, :], np.array([one_point]))
    return float((_units(values) ** 2).sum() + granularity[0])


def _change(each: Array) -> tuple[float, float]:
    """Its mean and standard error."""
    return float(each.mean()), sqrt(_variance(each, one_point=0.0))


def _clear_bias(estimate: Tail) -> float:
    return max(abs(estimate.bias) - _NOISY * sqrt(estimate.variance), 0.0)
