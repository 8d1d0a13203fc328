"""The ladder of one stage: as many points as its budget buys, with each top so high that the bias is small.

Near a boundary the margin has some density, and its rarer side some chance. The unit of distance is their
ratio, which for an exponential tail is its mean. With a noise of u such units at the top, the chance has a
relative bias of u ** 2 / 2, and a relative variance of u / sqrt(pi) over the points on the rarer side.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from math import floor, inf, isfinite, log2, pi, sqrt
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from distsim.experiments.nested import point_sets
from distsim.experiments.nested.catalogue import Boundary, Catalogue, Edge, Level
from distsim.experiments.nested.design import Design
from distsim.experiments.nested.outer import Outer
from distsim.experiments.nested.tails.ladder import AUDITED, BACK, CLEAR, MOST_RUNGS, Ladder, Watch
from distsim.experiments.nested.tails.profiles import Drift, Profile
from distsim.experiments.nested.tails.stage_estimate import TailEstimate
from distsim.stats import Array

_FEWEST_POINTS = 2 * point_sets.GROUPS
_FEWEST_SURVEY_RUNGS = 2 * BACK + 1  # to see whether a bias has begun to fall
_BIAS_ALLOWED = 0.4  # standard errors
_MOST_NOISE = 0.6  # at the top, in units; beyond it the bias is no longer a square
_ENOUGH_EVENTS = 4  # to go by their count, and not by a normal law
_LONGEST_CLIMB = 10  # doublings; lower rungs would save little but cost calls
_MOST_TOP_EFFORT = 2**40
_CENTRAL_NODES, _OUTER_NODES = 13, (0.25, 1, 4, 32)  # the latter in widths of the bracket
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
    outer: Outer
    point_rule: str
    order: float  # of the bias
    stages: Sequence[TailEstimate]  # so far

    @property
    def drifts(self) -> Sequence[Drift]:
        """From the latest survey."""
        return next((stage.drifts for stage in reversed(self.stages) if stage.drifts), ())

    def survey(self, budget: float) -> tuple[Design, float]:
        """Few points, and every run on its own. Returns the cost of a point too."""
        longest = budget / 2 / _FEWEST_POINTS / (1 if self.stages else 2)
        rungs = max(floor(log2(max(longest, 1))) + 1, _FEWEST_SURVEY_RUNGS)
        ladder = Ladder(1 << max(rungs - MOST_RUNGS, 0), min(rungs, MOST_RUNGS), is_pooled=False)
        cost = sum(map(ladder.run, range(ladder.rungs)))
        return self._design(ladder, budget / cost), cost

    def best(self, budget: float) -> tuple[Design, float]:
        """And the expected cost of a point."""
        laws, last = self._laws(), self.stages[-1]
        correction = (
            1.0 if last.ladder.is_survey else last.cost / last.n / _cost(last.ladder, self._as_planned(laws))
        )
        points, cost = float(budget), 1.0
        while True:  # from the most points down, until the tops that they need are affordable
            ladder = self._ladder(laws, points, budget)
            cost = min(_cost(ladder, laws) * correction, sum(map(ladder.run, range(ladder.rungs))))
            if points * cost <= budget or points <= _FEWEST_POINTS:
                break
            points = max(min(points / 2**0.25, sqrt(points * budget / cost)), _FEWEST_POINTS)
        return self._design(self._with_brackets(ladder), budget / cost), cost

    def _design(self, ladder: Ladder, points: float) -> Design:
        made = point_sets.largest("sobol", max(int(points), _FEWEST_POINTS), None, self.outer)
        assert made is not None
        return made._replace(
            point_rule=self.point_rule, efforts=(ladder.effort(ladder.rungs - 1),), ladder=ladder
        )

    # What the stages so far say of each boundary

    def _laws(self) -> list[_Law]:
        last, survey = self.stages[-1], next(stage for stage in reversed(self.stages) if stage.drifts)
        laws = []
        for k, (boundary, profile) in enumerate(zip(self.listed.boundaries, last.profiles, strict=True)):
            shift = max(
                profile.shift * last.ladder.effort(last.ladder.top(k)) ** self.order,
                survey.drifts[k].at_top * survey.design.effort**self.order,
            )
            laws.append(_law(boundary, profile, last.n, shift))
        return laws

    def _as_planned(self, laws: list[_Law]) -> list[_Law]:
        """With the noise and the brackets that the last stage went by."""
        before = self.stages[-2]
        return [
            law._replace(
                noise=watch.noise, always_in_doubt=_law(boundary, profile, before.n, 0.0).always_in_doubt
            )
            for law, watch, boundary, profile in zip(
                laws, self.stages[-1].ladder.watches, self.listed.boundaries, before.profiles, strict=True
            )
        ]

    # The ladder

    def _ladder(self, laws: list[_Law], points: float, budget: float) -> Ladder:
        most = min(max(budget / _FEWEST_POINTS / 2, 2**BACK), _MOST_TOP_EFFORT)
        tops = [min(self._top(law, points), floor(log2(most))) for law in laws]
        by_step: dict[str, int] = {}
        for boundary, top in zip(self.listed.boundaries, tops, strict=True):
            if isinstance(boundary, Edge):  # a step's edges are all read at one rung
                by_step[boundary.name] = max(by_step.get(boundary.name, 0), top)
        tops = [
            by_step[b.name] if isinstance(b, Edge) else top
            for b, top in zip(self.listed.boundaries, tops, strict=True)
        ]
        first = max(
            min(floor(log2(self._first_effort(laws, budget))), floor(log2(most)) - BACK),
            max(tops) - _LONGEST_CLIMB,
        )
        watches = tuple(Watch(max(top - first, BACK), law.noise) for top, law in zip(tops, laws, strict=True))
        is_pooled = not any(drift.is_seen for drift in self.drifts)
        return Ladder(1 << first, max(watch.top for watch in watches) + 1, is_pooled, watches)

    def _top(self, law: _Law, points: float) -> int:
        """As a power of two."""
        efforts = 2.0 ** np.arange(log2(_MOST_TOP_EFFORT) + 1)
        noise, events = law.noise / np.sqrt(efforts) / law.unit, max(points * law.chance, 1.0)
        bias = noise**2 / 2 + law.shift / efforts**self.order / law.unit
        variance = (noise / sqrt(pi) + self._outer_variance(events)) / events
        is_enough = (bias <= _BIAS_ALLOWED * np.sqrt(variance)) & (noise <= _MOST_NOISE)
        return int(is_enough.argmax()) if is_enough.any() else len(efforts) - 1

    def _outer_variance(self, events: float) -> float:
        """For each event. Stratified, only the cells that hold the boundary vary."""
        if self.point_rule == "iid":
            return 1.0
        return float(min((events / point_sets.GROUPS) ** (-1 / self.outer.dimension) / 4, 1.0))

    def _first_effort(self, laws: list[_Law], budget: float) -> float:
        """Below it, noise or bias leaves most points in doubt, or the calls cost more than the runs."""
        of_noise = min((law.noise / law.spread) ** 2 for law in laws) / 2
        return float(max(of_noise, *(drift.first_effort for drift in self.drifts), budget**0.25 / 8, 1))

    def _with_brackets(self, ladder: Ladder) -> Ladder:
        each = zip(ladder.watches, self.listed.boundaries, self.stages[-1].profiles, strict=True)
        drifts = self.drifts if self.stages[-1].ladder.is_survey else [Drift()] * len(ladder.watches)
        watches = [
            _bracketed(watch, one, profile, drift.at_top, ladder.effort(watch.top))
            if isinstance(one, Level)
            else watch
            for (watch, one, profile), drift in zip(each, drifts, strict=True)
        ]
        return ladder._replace(watches=tuple(watches))


def _law(boundary: Boundary, profile: Profile, n: int, shift: float) -> _Law:
    spread = max(profile.spread, 1e-12 * abs(profile.mean), 1e-150)
    chance = min(profile.chance, 1 - profile.chance)
    if isinstance(boundary, Edge) and chance * n < _ENOUGH_EVENTS:
        by_law = min(_NORMAL.cdf(-abs(profile.mean) / spread), _ENOUGH_EVENTS / n)
        chance = max((chance * n + 1) / (n + 1 / max(by_law, 1e-12)), 1e-12)
    depth = -_NORMAL.inv_cdf(chance)
    is_measured = isfinite(profile.density) and profile.density > 0
    unit = min(chance / profile.density, 2 * spread) if is_measured else spread * chance / _NORMAL.pdf(depth)
    within = 0.0
    if isinstance(boundary, Level):
        within = (
            (profile.high - profile.low) * profile.density
            if is_measured
            else 2 * CLEAR * sqrt(chance / n) + CLEAR / n
        )
        within = within / 2 + profile.chance if boundary.shortfall else within
    return _Law(chance, depth, unit, spread, profile.noise, shift, min(within, 1.0))


def _cost(ladder: Ladder, laws: list[_Law]) -> float:
    """Of a point, if each margin were normal with its chance and its density at the boundary."""
    from scipy.special import ndtr

    rungs = np.arange(1, ladder.rungs - 1)
    in_doubt: Array = np.zeros(len(rungs))
    for law, watch in zip(laws, ladder.watches, strict=True):
        spread = law.unit * _NORMAL.pdf(law.depth) / law.chance
        noise = law.noise / np.sqrt(ladder.first * 2.0**rungs) / spread
        near, far = (ndtr((side * CLEAR * noise - law.depth) / np.sqrt(1 + noise**2)) for side in (1, -1))
        in_doubt += (near - far + law.always_in_doubt) * (rungs < watch.top)
    cost, climbing = float(ladder.run(0) + ladder.run(1)), 1.0
    for rung, share in zip(rungs.tolist(), in_doubt.tolist(), strict=True):
        climbing = min(share + max(climbing - share, 0.0) / AUDITED, climbing)
        cost += climbing * ladder.run(rung + 1)
    return cost


def _bracketed(watch: Watch, boundary: Level, profile: Profile, slack: float, effort: int) -> Watch:
    """A shortfall needs every point above the quantile; and so may a quantile that none has yet passed."""
    centre = (profile.low + profile.high) / 2
    reach = max((profile.high - profile.low) / 2 + slack, 1e-9 * abs(centre), 1e-150)
    outer = reach + np.array(_OUTER_NODES) * max(2 * reach, 2 * CLEAR * watch.noise / sqrt(effort))
    nodes = centre + np.concatenate([-outer[::-1], np.linspace(-reach, reach, _CENTRAL_NODES), outer])
    is_open_below = profile.is_open and boundary.level < 0.5
    is_open_above = boundary.shortfall or (profile.is_open and not is_open_below)
    return watch._replace(
        low=-inf if is_open_below else centre - reach,
        high=inf if is_open_above else centre + reach,
        nodes=tuple(nodes.tolist()),
    )
