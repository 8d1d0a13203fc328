"""The fit of rows that depend on each other. Its errors come from their clusters: pairs, or Sobol's sets.

Each figure is that of the independent rows whose mean would err alike, so all that is built on a fit holds.
"""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property

import numpy as np

from distsim.engine.stages.evidence import Sample
from distsim.experiments.replications import fit as fits
from distsim.experiments.replications.design import Design
from distsim.experiments.replications.fit import Controls, Count, Fit, Weights
from distsim.sampling import RANDOMIZATIONS
from distsim.stats import Array, counts, randomizations
from distsim.stats.batches import Batches
from distsim.stats.intervals import ConfidenceLevel
from distsim.stats.moments import Shape, Shapes
from distsim.stats.randomizations import Randomizations

_FAR = 10  # standard errors, which the right mean of a control exceeds once in twenty million runs of 16 sets
_CLUSTERS_PER_SLOPE = (
    30  # with fewer, the slopes that suit the rows do better than those fitted to the clusters
)


@dataclass(frozen=True)
class ClusteredFit(Fit):
    _: KW_ONLY
    cut: Batches
    clusters: Randomizations

    @property
    def batches(self) -> Batches:
        return self.cut

    @property
    def units(self) -> int:
        return self.clusters.size

    @cached_property
    def by_row(self) -> Fit:
        return Fit(self.sample, self.basis, self.mean, self.counts, self.controls)

    @property
    def has_few_clusters(self) -> bool:
        return self.units <= RANDOMIZATIONS

    def df(self, count: Count) -> Count:
        of_rows = super().df(count)
        return (
            np.minimum(of_rows, self.units - 1)
            if isinstance(of_rows, np.ndarray)
            else min(of_rows, self.units - 1)
        )

    def covariance(self, rows: Sequence[int], columns: Sequence[int] | None = None) -> Array:
        return self.clusters.covariance(rows, rows if columns is None else columns) * self.n

    def shape(self, weights: Weights) -> Shape:
        errors = (self.clusters.errors[weights.outputs] * weights.values[:, None]).sum(axis=0, keepdims=True)
        of_rows = Shapes(*np.array([self.by_row.shape(weights)]).T)
        return Shape(*(figure.item() for figure in self._equivalent(errors, of_rows)))

    def output_shape(self, j: int) -> Shape:
        return Shape(*(figure[j].item() for figure in self.shapes()))

    @cached_property
    def _shapes(self) -> Shapes:
        errors = self.clusters.errors
        if self.controls:
            errors = errors - np.einsum("jc,ck->jk", self.controls.slopes, errors[self.controls.outputs])
        return self._equivalent(errors, self.by_row.shapes())

    def _equivalent(self, errors: Array, of_rows: Shapes) -> Shapes:
        """``errors`` has a row for each sum of outputs, and ``of_rows`` their shapes among the rows."""
        own, rows_each = randomizations.shapes(errors), self.n / self.units
        with np.errstate(over="ignore", invalid="ignore"):
            measured = np.where(of_rows.variance > 0, own.variance * self.n, of_rows.variance)
            variance = np.maximum(
                measured, of_rows.variance * randomizations.least_share(of_rows.kurtosis, self.n)
            )
        skewness = randomizations.larger_skewness(own.skewness * rows_each**0.5, of_rows.skewness)
        return Shapes(variance, skewness, 1 + (own.kurtosis - 1) * rows_each)

    def _for_counts(self, figures: Array, outputs: list[int] | slice, level: ConfidenceLevel) -> Array:
        """The exact intervals for shares need independent rows, so these are only kept in bounds."""
        of_rows = self.sample.summary.moments
        if not self.controls:
            rows, variance = self.counts[outputs], self.by_row.shapes().variance[outputs] / self.n
            is_share = counts.are_shares(of_rows.mean[outputs], variance, rows, of_rows.high[outputs])
            bounded = counts.bounded(figures[2], figures[3], is_share)
            figures[2:] = np.where(of_rows.low[outputs] == 0, bounded, figures[2:])
        return figures


def fit(sample: Sample[Design], cut: Batches, controls: Mapping[str, float]) -> ClusteredFit:
    """``cut`` has the batches of the rows that the means are to rest on."""
    of_rows, basis = sample.summary.moments, sample.layout.basis
    found = randomizations.pool(cut, sample.layout.undefined)
    mean = np.where(np.isnan(found.mean), of_rows.mean, found.mean)
    plain = ClusteredFit(sample, basis, mean, basis.counts(of_rows), cut=cut, clusters=found)
    if not controls:
        return plain
    by_row = fits.fit(sample, controls)
    plain = replace(plain, warnings=by_row.warnings)
    return _controlled(plain, by_row.controls, controls) if by_row.controls else plain


def _controlled(plain: ClusteredFit, of_rows: Controls, given: Mapping[str, float]) -> ClusteredFit:
    names, used = plain.sample.names, of_rows.outputs
    if plain.units < _CLUSTERS_PER_SLOPE * len(used):
        controls = of_rows
    else:
        # The rows' small part settles the slope of a control that the clusters balance exactly.
        every, share = range(len(names)), randomizations.least_share(3.0, plain.n)
        covariance = plain.covariance(used, every) + share * plain.by_row.covariance(used, every)
        slopes, _, rank = fits.regression(covariance, used, [names.index(name) for name in given])
        controls = Controls(used, slopes, rank, (plain.units - 1) / (plain.units - 1 - rank))
    error, warnings = plain.mean[used] - [given[names[j]] for j in used], plain.warnings
    if (
        plain.n >= fits.FEWEST_TO_TEST
        and (plain.n * error**2 > _FAR**2 * plain.shapes().variance[used]).any()
    ):
        warnings += (fits.of_wrong_means(given),)
    mean = plain.mean - (controls.slopes * error).sum(axis=1)
    return replace(plain, mean=mean, controls=controls, warnings=warnings)
