"""The ladder of one stage: as many points as its budget buys, with each top so high that the bias is small.

Near a boundary the margin has some density, and its rarer side some chance. The unit of distance is their
ratio, which for an exponential tail is its mean. With a noise of u such units at the top, the chance has a
relative bias of u ** 2 / 2, and a relative variance of u / sqrt(pi) over the points on the rarer side.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from math import floor, inf, log2, pi, sqrt
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from distsim.experiments.nested import point_sets
from distsim.experiments.nested.catalogue import Boundary, Catalogue, Edge, Level
from distsim.experiments.nested.design import Design
from distsim.experiments.nested.tails.drifts import Drift
from distsim.experiments.nested.tails.ladder import (
    AUDITED,
    BACK,
    CLEAR,
    MOST_RUNGS,
    SHORTER,
    Ladder,
    Orders,
    Watch,
)
from distsim.experiments.nested.tails.profiles import Profile
from distsim.experiments.nested.tails.stage_estimate import TailEstimate, credible, latest_survey
from distsim.sampling.distributions import Draws, InputDistribution
from distsim.stats import Array

_FEWEST_POINTS = 2 * point_sets.GROUPS
_FEWEST_SURVEY_RUNGS = 2 * BACK + 1  # to see whether a bias has begun to fall
_BIAS_ALLOWED = 0.5  # standard errors
# While the rarest tail would get fewer points than this, those that have far more make do with lower tops.
_EVENTS_WANTED, _FAR_MORE, _MOST_LENIENCY = 12, 8, 4
_MOST_NOISE = 0.6  # at the top, in units; beyond it the bias is no longer a square
_ENOUGH_EVENTS = 4  # to go by their count, and not by a normal law
_SHORTEST_UNIT = 1 / 8  # of a normal law's; at an atom, no effort would make the noise small beside it
_LONGEST_CLIMB = 10  # doublings; lower rungs would save little but cost calls
_FEWEST_PASSES = 8  # over a table, which then stand in for randomisations
_MOST_TOP_EFFORT = 2**40
_CENTRAL_NODES, _OUTER_NODES = 13, (0.25, 1, 4, 32)  # the latter in widths of the bracket
_ROUNDING, _TINY = 1e-14, 1e-100  # the least width, relative and absolute, so that a constant has one
_NORMAL = NormalDist()


class _Law(NamedTuple):
    """Of a boundary's margin."""

    chance: float  # of its rarer side
    depth: float  # of the boundary, in the standard deviations of a normal law with that chance
    unit: float
    spread: float
    noise: float
    shift: float  # a bias that it is known to have at an effort of 1
    always_in_doubt: float  # the share of the points within the bracket


@dataclass(frozen=True)
class Planner:
    listed: Catalogue
    outer: InputDistribution
    point_rule: str
    orders: Orders
    stages: Sequence[TailEstimate]  # so far

    @property
    def drifts(self) -> Sequence[Drift]:
        return latest_survey(self.stages).drifts

    @cached_property
    def _basis(self) -> Sequence[TailEstimate]:
        """The stages to plan from. A ladder tells more than a later survey, unless that discredits it."""
        ladders = [stage for stage in credible(self.stages) if not stage.ladder.is_survey]
        return [latest_survey(self.stages), *ladders]

    @cached_property
    def _carried(self) -> Array:
        each = self.listed.boundaries
        return np.array([[one is other or _carries(one, other) for other in each] for one in each])

    def survey(self, budget: float) -> tuple[Design, float]:
        """Few points, and every run on its own. Returns the cost of a point too."""
        longest = budget / 2 / _FEWEST_POINTS / (2 if self.orders.is_said_unbiased else 1)
        rungs = max(floor(log2(max(longest, 1))) + 1, _FEWEST_SURVEY_RUNGS)
        ladder = Ladder(1 << max(rungs - MOST_RUNGS, 0), min(rungs, MOST_RUNGS), is_pooled=False)
        cost = ladder.full_cost
        return self._design(ladder, budget / cost), cost

    def best(self, budget: float) -> tuple[Design, float]:
        """And the expected cost of a point."""
        laws, last = self._laws(), self._basis[-1]
        correction = (
            1.0
            if last.ladder.is_survey
            else last.cost / last.n / self._cost(last.ladder, self._as_planned(laws))
        )
        fewest, points, most = self._fewest_points(laws, budget), float(budget), budget / _FEWEST_POINTS / 2
        while True:  # from the most points down, until the tops that they need are affordable
            ladder = self._ladder(laws, points, budget, most)
            cost = min(self._cost(ladder, laws) * correction, ladder.full_cost)
            if points * cost <= budget or most <= 2**BACK:
                break
            if points <= fewest:
                most = ladder.effort(ladder.rungs - 1) / 2
            points = max(min(points / 2**0.25, sqrt(points * budget / cost)), fewest)
        return self._design(self._with_brackets(ladder), budget / cost), cost

    def _fewest_points(self, laws: list[_Law], budget: float) -> float:
        """Until the rarest tail has enough, they must grow with the budget, whatever those few suggest."""
        last = self._basis[-1]
        grown = 0 if last.drifts else last.n * sqrt(budget / last.cost)
        return max(min(grown, _EVENTS_WANTED / min(law.chance for law in laws)), _FEWEST_POINTS)

    def _design(self, ladder: Ladder, points: float) -> Design:
        made = point_sets.largest("sobol", max(int(points), _FEWEST_POINTS), None, self.outer)
        assert made is not None
        made = made._replace(point_rule=self.point_rule.replace("auto", "sobol"))
        if passes := self._passes(made.points):
            each = max(passes // point_sets.GROUPS, 1)
            made = Design("table", groups=passes // each, size=each * self.outer.rows)
        return made._replace(efforts=(ladder.effort(ladder.rungs - 1),), ladder=ladder)

    def _passes(self, points: float) -> int:
        """Over a table of equal weights, which leave no outer error. 0 if they would be too few."""
        outer = self.outer
        is_table = self.point_rule == "auto" and isinstance(outer, Draws) and not outer.weighted
        return int(points // outer.rows) if is_table and points >= _FEWEST_PASSES * outer.rows else 0

    # What the stages so far say of each boundary

    def _laws(self) -> list[_Law]:
        last, survey = self._basis[-1], latest_survey(self.stages)
        laws = []
        for k, (boundary, profile) in enumerate(zip(self.listed.boundaries, last.profiles, strict=True)):
            shift = max(
                profile.shift * last.ladder.top_effort(k) ** self.orders.at_boundary,
                survey.drifts[k].remainder * survey.design.effort**self.orders.at_boundary,
            )
            laws.append(_law(boundary, profile, survey.profiles[k], last.n, shift))
        return laws

    def _as_planned(self, laws: list[_Law]) -> list[_Law]:
        """With the noise and the brackets that the last stage went by."""
        each = zip(laws, self._basis[-1].ladder.watches, self._basis[-2].profiles, strict=True)
        return [law._replace(noise=watch.noise, always_in_doubt=before.within) for law, watch, before in each]

    # The ladder

    def _ladder(self, laws: list[_Law], points: float, budget: float, most: float) -> Ladder:
        most = min(max(most, 2**BACK), _MOST_TOP_EFFORT)
        rarest = min(law.chance for law in laws)
        leniency = min(max(_EVENTS_WANTED / (points * rarest), 1.0) ** 2, _MOST_LENIENCY)
        allowed = [_BIAS_ALLOWED * (leniency if law.chance > _FAR_MORE * rarest else 1) for law in laws]
        tops = [
            min(self._top(law, points, bias), floor(log2(most)))
            for law, bias in zip(laws, allowed, strict=True)
        ]
        tops = np.where(self._carried, np.array(tops)[:, None], 0).max(axis=0).tolist()
        first = max(
            min(floor(log2(self._first_effort(laws, budget))), floor(log2(most)) - BACK),
            max(tops) - _LONGEST_CLIMB,
        )
        watches = tuple(Watch(max(top - first, BACK), law.noise) for top, law in zip(tops, laws, strict=True))
        is_pooled = not any(drift.is_seen for drift in self.drifts)
        order = None if is_pooled or first < SHORTER else self.orders.inner
        return Ladder(1 << first, max(watch.top for watch in watches) + 1, is_pooled, watches, order)

    def _top(self, law: _Law, points: float, bias_allowed: float) -> int:
        """As a power of two."""
        efforts = 2.0 ** np.arange(log2(_MOST_TOP_EFFORT) + 1)
        noise, events = law.noise / np.sqrt(efforts) / law.unit, max(points * law.chance, 1.0)
        bias = np.maximum(noise**2 / 2, law.shift / efforts**self.orders.at_boundary / law.unit)
        variance = (noise / sqrt(pi) + self._outer_variance(points, events)) / events
        is_enough = (bias <= bias_allowed * np.sqrt(variance)) & (noise <= _MOST_NOISE)
        return int(is_enough.argmax()) if is_enough.any() else len(efforts) - 1

    def _outer_variance(self, points: float, events: float) -> float:
        """For each event. Stratified, only the cells that hold the boundary vary."""
        if self.point_rule == "iid" or self.outer.rows:
            return 0.0 if self._passes(points) else 1.0
        return float(min((events / point_sets.GROUPS) ** (-1 / self.outer.dimension) / 4, 1.0))

    def _first_effort(self, laws: list[_Law], budget: float) -> float:
        """Below it, noise or bias leaves most points in doubt, or the calls cost more than the runs."""
        of_noise = min((law.noise / law.spread) ** 2 for law in laws) / 2
        return float(max(of_noise, *(drift.first_effort for drift in self.drifts), budget**0.25 / 8, 1))

    def _cost(self, ladder: Ladder, laws: list[_Law]) -> float:
        """Of a point."""
        rungs = np.arange(1, ladder.rungs - 1)
        each = np.array([_in_doubt(law, ladder.first * 2.0**rungs) for law in laws])
        is_watched = rungs < np.array([[watch.top] for watch in ladder.watches])
        is_level = np.array([isinstance(one, Level) for one in self.listed.boundaries])
        carriers = (self._carried[:, :, None] & is_watched[:, None, :]).sum(axis=0)
        is_free = is_level[:, None] & (carriers > 1)  # its points are all in a lower shortfall's tail
        cost, climbing = float(ladder.cost(0) + ladder.cost(1)), 1.0
        for rung, share in enumerate((each * (is_watched & ~is_free)).sum(axis=0).tolist(), start=1):
            climbing = min(share + max(climbing - share, 0.0) / AUDITED, climbing)
            cost += climbing * ladder.cost(rung + 1)
        return cost

    def _with_brackets(self, ladder: Ladder) -> Ladder:
        each = zip(ladder.watches, self.listed.boundaries, self._basis[-1].profiles, strict=True)
        drifts = self.drifts if self._basis[-1].ladder.is_survey else [Drift()] * len(ladder.watches)
        watches = [
            _bracketed(watch, one, profile, drift.at_top, ladder.effort(watch.top))
            if isinstance(one, Level)
            else watch
            for (watch, one, profile), drift in zip(each, drifts, strict=True)
        ]
        return ladder._replace(watches=tuple(watches))


def _law(boundary: Boundary, latest: Profile, surveyed: Profile, n: int, shift: float) -> _Law:
    """A survey's points all reached its top, so theirs is the spread with the least noise in it."""
    spread = max(surveyed.spread or latest.spread, _ROUNDING * abs(latest.mean), _TINY)
    chance = min(latest.chance, 1 - latest.chance)
    if isinstance(boundary, Edge) and chance * n < _ENOUGH_EVENTS:  # the normal law counts as one event more
        by_law = min(_NORMAL.cdf(-abs(surveyed.mean) / spread), _ENOUGH_EVENTS / n)
        chance = (chance * n + 1) / (n + 1 / max(by_law, 1e-12))
    depth = -_NORMAL.inv_cdf(chance)
    unit = spread * chance / _NORMAL.pdf(depth)
    if latest.density > 0:  # noise makes a tail seem longer, so more heed is paid to a short one
        measured = chance / latest.density
        unit = max(min(measured, sqrt(measured * unit)), _SHORTEST_UNIT * unit)
    noise = latest.noise if latest.spread else 0.0  # while nothing varies, more points are all that can help
    return _Law(chance, depth, unit, spread, noise, shift, latest.within)


def _carries(one: Boundary, other: Boundary) -> bool:
    """Whether the other must be read as high as the one, or can be at no cost."""
    if isinstance(one, Level) and isinstance(other, Level):
        return one.name == other.name and bool(one.shortfall) and one.level < other.level
    return isinstance(one, Edge) and isinstance(other, Edge) and one.name == other.name


def _in_doubt(law: _Law, efforts: Array) -> Array:
    """The share of the points at each effort, if the margin were normal with its chance and its density."""
    from scipy.special import ndtr

    noise = law.noise / np.sqrt(efforts) / (law.unit * _NORMAL.pdf(law.depth) / law.chance)
    near, far = (ndtr((side * CLEAR * noise - law.depth) / np.sqrt(1 + noise**2)) for side in (1, -1))
    return np.asarray(near - far + law.always_in_doubt)


def _bracketed(watch: Watch, boundary: Level, profile: Profile, slack: float, effort: int) -> Watch:
    """A shortfall needs every point above the quantile; and so may a quantile that none has yet passed."""
    centre = (profile.low + profile.high) / 2
    reach = max((profile.high - profile.low) / 2 + slack, _ROUNDING * abs(centre), _TINY)
    outer = reach + np.array(_OUTER_NODES) * max(2 * reach, 2 * CLEAR * watch.noise / sqrt(effort))
    nodes = centre + np.concatenate([-outer[::-1], np.linspace(-reach, reach, _CENTRAL_NODES), outer])
    is_open_below = profile.is_open and boundary.level < 0.5
    is_open_above = boundary.shortfall or (profile.is_open and not is_open_below)
    return watch._replace(
        low=-inf if is_open_below else centre - reach,
        high=inf if is_open_above else centre + reach,
        nodes=tuple(nodes.tolist()),
    )
