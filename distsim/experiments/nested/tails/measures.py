"""The finished randomisations of a stage of ladders, column by column."""

from math import sqrt

import numpy as np

from distsim.engine.stages import summary
from distsim.engine.stages.evidence import Sample
from distsim.engine.stages.summary import Layout, Quantiles
from distsim.experiments.nested.catalogue import Catalogue, Level, has_shortfall
from distsim.experiments.nested.design import Design
from distsim.experiments.nested.tails import columns
from distsim.experiments.nested.tails.ladder import Ladder
from distsim.stats import Array, randomizations
from distsim.stats.moments import Shape
from distsim.stats.quantiles import Sketch
from distsim.stats.tails import Extremes

FEWEST_POINTS = 8  # to measure a noise or a density by


def _places(ladder: Ladder, listed: Catalogue) -> columns.Places:
    counts = [len(watch.nodes) for watch in ladder.watches] or [0] * len(listed.boundaries)
    nodes = tuple(
        (count, count * has_shortfall(one)) for count, one in zip(counts, listed.boundaries, strict=True)
    )
    return columns.places(len(listed.steps), nodes, ladder.rungs * ladder.is_survey)


def layout(design: Design, ladder: Ladder, listed: Catalogue) -> Layout:
    places = _places(ladder, listed)
    each = zip(listed.boundaries, places.boundaries, strict=True)
    levels = {own.last: one for one, own in each if isinstance(one, Level)}
    return Layout(
        places.width,
        quantiles=tuple(Quantiles(column, (one.level,)) for column, one in levels.items()),
        batch_size=design.size,
        leaf=summary.leaf_for(places.width),
        tails=tuple(column for column, one in levels.items() if one.shortfall),
    )


def finished_groups(sample: Sample[Design]) -> Array:
    batches = sample.summary.batches
    return np.flatnonzero(batches.n[: sample.taken // sample.setting.size] if batches else [])


class Measures:
    def __init__(self, sample: Sample[Design], listed: Catalogue) -> None:
        ladder, batches, whole = sample.setting.ladder, sample.summary.batches, finished_groups(sample)
        assert ladder is not None and batches is not None
        self.ladder, self.places = ladder, _places(ladder, listed)
        self._layout, self._summary = sample.layout, sample.summary
        counts, means = batches.n[whole], batches.mean[:, whole]
        self.n = int(counts.sum())
        self.mean = randomizations.mean_by_counts(means, counts)
        # By column and randomisation. One in which some points failed counts for less.
        self.groups: Array = self.mean[:, None] + (means - self.mean[:, None]) * (counts / counts.mean())

    def shape(self, column: int) -> Shape:
        return self._layout.basis.marginal(self._summary.moments, column)

    def is_constant(self, column: int) -> bool:
        return bool(self._summary.moments.low[column] == self._summary.moments.high[column])

    def sketch(self, column: int) -> Sketch:
        return self._summary.sketches[[one.output for one in self._layout.quantiles].index(column)]

    def extremes(self, column: int) -> tuple[Extremes, int, float]:
        """With the count and the mean of the rows that they are of."""
        moments = self._summary.moments
        return self._summary.extremes[self._layout.tails.index(column)], moments.n, moments.mean[column]

    def noise(self, boundary: int) -> float:
        """At an effort of 1, of the points that reached the top. The planned figure counts as a few more."""
        own = self.places.boundaries[boundary]
        count, total = self.mean[own.at_top] * self.n, self.mean[own.unit_variance] * self.n
        if self.ladder.is_survey:
            return sqrt(total / count)
        planned = self.ladder.watches[boundary].noise
        return sqrt((total + FEWEST_POINTS * planned**2) / (count + FEWEST_POINTS))

    def noise_at_top(self, boundary: int) -> float:
        return self.noise(boundary) / sqrt(self.ladder.top_effort(boundary))
