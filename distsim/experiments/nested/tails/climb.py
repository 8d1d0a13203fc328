"""Some points on their way up a ladder: who goes on at each rung, and the rows that they leave."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from distsim.experiments.nested.catalogue import Catalogue, Edge, has_shortfall
from distsim.experiments.nested.tails.columns import NEAR, OfBoundary, OfPoint, OfStep
from distsim.experiments.nested.tails.ladder import AUDITED, BACK, CLEAR, Ladder, Watch
from distsim.stats import Array


class Rung(NamedTuple):
    """The points that reached it."""

    points: Array  # their places, in increasing order
    among_lower: Array  # and among those of the rung below
    weights: Array  # how many each stands for
    steps: list[Array]  # their values
    margins: Array  # by boundary and point


class Climb:
    def __init__(self, ladder: Ladder, listed: Catalogue, count: int) -> None:
        self._ladder, self._listed, self._count = ladder, listed, count
        self._rungs: list[Rung] = []
        self._weights = np.ones(count)
        self._last = np.zeros((len(listed.boundaries), count))  # each point's margins
        self._squares = np.zeros_like(self._last)  # the sum of its own estimates of their unit variance
        self._latest_square = np.zeros_like(self._last)  # the same of its last `BACK` rungs up to the top

    def reach(self, points: Array, steps: list[Array], margins: Array) -> None:
        rung = len(self._rungs)
        among_lower = self._rungs[-1].points.searchsorted(points) if rung else points
        self._rungs.append(Rung(points, among_lower, self._weights[points], steps, margins))
        if rung:
            squares = self._ladder.unit_variance(margins - self._last[:, points], rung)
            self._squares[:, points] += squares
            is_late = [0 <= self._ladder.top(k) - rung < BACK for k in range(len(margins))]
            self._latest_square[:, points] += squares * np.array(is_late)[:, None]
        self._last[:, points] = margins

    def going_on(self, uniforms: Array) -> Array:
        """Of the points on the last rung. Each has a uniform, for the audit."""
        rung, ladder = len(self._rungs) - 1, self._ladder
        points, margins = self._rungs[-1].points, self._rungs[-1].margins
        if ladder.is_survey or not rung:  # one run tells nothing of a point's own noise
            return points
        in_doubt = np.zeros(len(points), dtype=bool)
        for watch, margin, squares in zip(ladder.watches, margins, self._squares, strict=True):
            if rung < watch.top:
                variance = np.maximum(squares[points] / rung, watch.noise**2) / ladder.effort(rung)
                distance = np.maximum(watch.low - margin, margin - watch.high)
                in_doubt |= distance <= CLEAR * np.sqrt(variance)
        is_audited = ~in_doubt & (uniforms < 1 / AUDITED)
        self._weights[points[is_audited]] *= AUDITED
        return np.asarray(points[in_doubt | is_audited])

    def rows(self, of_points: OfPoint[Array]) -> Array:
        tops = {
            one.name: self._ladder.top(k)
            for k, one in enumerate(self._listed.boundaries)
            if isinstance(one, Edge)
        }
        columns = list(of_points)
        for j, name in enumerate(self._listed.steps):
            values, top = [rung.steps[j] for rung in self._rungs], tops[name]
            columns += OfStep(self._at(values, top), self._at(values, top - BACK), self._stopped(values, top))
        for k in range(len(self._listed.boundaries)):
            columns += self._of_boundary(k).flat()
        return np.array(columns)

    def _of_boundary(self, k: int) -> OfBoundary[Array]:
        ladder, top = self._ladder, self._ladder.top(k)
        watch = Watch(top, noise=0.0) if ladder.is_survey else ladder.watches[k]
        margins = [rung.margins[k] for rung in self._rungs]
        last, at_top = self._stopped(margins, top), self._only_at([np.ones(len(m)) for m in margins], top)
        is_near = [
            np.abs(margin - watch.centre) < NEAR * watch.noise / ladder.effort(rung) ** 0.5
            for rung, margin in enumerate(margins)
        ]
        nodes = np.array(watch.nodes)[:, None]
        beyond = [margin > nodes for margin in margins]
        of_shortfall = nodes if has_shortfall(self._listed.boundaries[k]) else nodes[:0]
        excess = [np.maximum(margin - of_shortfall, 0.0) for margin in margins]
        by_rung = [self._only_at(margins, rung) for rung in range(ladder.rungs * ladder.is_survey)]
        return OfBoundary(
            last=last,
            is_above=last > watch.centre,
            at_top=at_top,
            unit_variance=at_top * self._latest_square[k] / BACK,
            is_near=self._only_at(is_near, top),
            is_near_back=self._only_at(is_near, top - BACK),
            excess=list(self._at(excess, top)),
            excess_back=list(self._at(excess, top - BACK)),
            beyond=list(self._at(beyond, top)),
            beyond_back=list(self._at(beyond, top - BACK)),
            by_rung=by_rung,
            products=[(margin - by_rung[-1]) * by_rung[-2] for margin in by_rung],
        )

    # Each of these takes values by rung, for the points that reached it, and gives one for every point.

    def _at(self, values: list[Array], top: int) -> Array:
        total = self._only_at(values, 0)
        for rung, (lower, own) in zip(self._rungs[1 : top + 1], pairwise(values), strict=False):
            before = lower.take(rung.among_lower, axis=-1)
            *node, point = moved = np.nonzero(own != before)  # few cross a node
            total[(*node, rung.points[point])] += rung.weights[point] * (1.0 * own[moved] - before[moved])
        return total

    def _stopped(self, values: list[Array], top: int) -> Array:
        last = np.zeros(self._count)
        for rung, own in zip(self._rungs[: top + 1], values, strict=False):
            last[rung.points] = own
        return last

    def _only_at(self, values: list[Array], rung: int) -> Array:
        """0 for a point that did not reach it."""
        every = np.zeros((*values[0].shape[:-1], self._count))
        if rung < len(values):
            every[..., self._rungs[rung].points] = values[rung]
        return every
