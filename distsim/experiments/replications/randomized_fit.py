"""This module estimates means from replications that depend on each other, as antithetic or Sobol ones do.

The replications, or rows, fall into R independent *randomizations*, each of which is one antithetic pair or
one scrambling of Sobol's points. The standard errors come from the spread among those, with at most R - 1
degrees of freedom.

The moments are reported as those of n independent rows whose mean would err in the same way. With m = n / R
rows in each randomization, those are

    variance = n * (the variance of the overall mean)
    skewness = sqrt(m) * (the skewness of a randomization's mean)
    kurtosis = 1 + m * (the kurtosis of a randomization's mean - 1)

So derived values, bands and sweeps, which are built on a ``MeansFit``, need no second version.
"""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property

import numpy as np

from distsim.experiments.replications.design import ReplicationSample
from distsim.experiments.replications.fit import (
    MIN_N_TO_TEST_CONTROLS,
    ControlVariates,
    Count,
    LinearCombination,
    MeansFit,
    fit_means,
    regress_on_controls,
    wrong_means_warning,
)
from distsim.sampling import RANDOMIZATIONS
from distsim.stats import Array, counts, randomizations
from distsim.stats.batches import Batches
from distsim.stats.intervals import ConfidenceLevel
from distsim.stats.moments import DistributionShape, DistributionShapes
from distsim.stats.randomizations import Randomizations

# With 16 randomizations, a control misses its true mean by so many standard errors once in 20 million runs.
_WRONG_MEAN_STDERRS = 10
# With fewer, the slopes fitted to single rows do better than those fitted to the randomizations.
_MIN_RANDOMIZATIONS_PER_SLOPE = 30
_NORMAL_KURTOSIS = 3.0  # stands in for the controls' own kurtosis, where only an order of size matters


@dataclass(frozen=True)
class RandomizedFit(MeansFit):
    """A fit whose errors come from independent randomizations, expressed as those of independent rows.

    Its ``batches`` are the randomizations. In a long run of pairs, a batch holds many, and counts as one.
    """

    _: KW_ONLY
    pooled: Randomizations  # the overall means, and each randomization's part of their errors

    @cached_property
    def as_independent(self) -> MeansFit:
        """Return a fit with the same means and controls, whose moments are those of single rows."""
        return MeansFit(
            self.sample, self.basis, self.mean, self.counts, None, self.controls, linearized=self.linearized
        )

    @property
    def has_few_randomizations(self) -> bool:
        return self.pooled.size <= RANDOMIZATIONS

    def df(self, count: Count) -> Count:
        df_of_rows = super().df(count)
        if isinstance(df_of_rows, np.ndarray):
            return np.minimum(df_of_rows, self.pooled.size - 1)
        return min(df_of_rows, self.pooled.size - 1)

    def covariance(self, rows: Sequence[int], columns: Sequence[int] | None = None) -> Array:
        return self.pooled.covariance(rows, rows if columns is None else columns) * self.n

    def shape(self, combination: LinearCombination) -> DistributionShape:
        outputs, weights = combination
        errors = (self.pooled.errors[outputs] * weights[:, None]).sum(axis=0, keepdims=True)
        row_shapes = DistributionShapes(*np.array([self.as_independent.shape(combination)]).T)
        return DistributionShape(*(moment.item() for moment in self._equivalent_shapes(errors, row_shapes)))

    def output_shape(self, j: int) -> DistributionShape:
        return DistributionShape(*(moment[j].item() for moment in self.output_shapes))

    @cached_property
    def output_shapes(self) -> DistributionShapes:
        errors = self.pooled.errors
        if self.controls:
            errors = errors - np.einsum("jc,ck->jk", self.controls.slopes, errors[self.controls.outputs])
        return self._equivalent_shapes(errors, self.as_independent.output_shapes)

    def _equivalent_shapes(self, errors: Array, row_shapes: DistributionShapes) -> DistributionShapes:
        """Return the moments of the equivalent independent rows, for some combinations of the outputs.

        ``errors`` has shape (combinations, randomizations). ``row_shapes`` has their moments among the actual
        rows. A few randomizations can all miss a rare jump, and can hide a skewness. So the rows' moments set
        a floor under the variance, and their skewness is used where it is the larger.
        """
        measured = randomizations.shapes(errors)
        rows_per_randomization = self.n / self.pooled.size
        with np.errstate(over="ignore", invalid="ignore"):
            variance = np.where(row_shapes.variance > 0, measured.variance * self.n, row_shapes.variance)
            floor = row_shapes.variance * randomizations.min_variance_share(row_shapes.kurtosis, self.n)
            variance = np.maximum(variance, floor)
        skewness = measured.skewness * rows_per_randomization**0.5
        skewness = randomizations.larger_skewness(skewness, row_shapes.skewness)
        return DistributionShapes(variance, skewness, 1 + (measured.kurtosis - 1) * rows_per_randomization)

    def _adjust_counts(self, figures: Array, outputs: list[int] | slice, level: ConfidenceLevel) -> Array:
        """Cut these intervals off at 0, and a proportion's at 1. Exact intervals need independent rows."""
        if self.controls:
            return figures
        moments = self.sample.summary.moments
        variance = self.as_independent.output_shapes.variance[outputs] / self.n
        is_proportion = counts.are_proportions(
            moments.mean[outputs], variance, self.counts[outputs], moments.high[outputs]
        )
        bounded = counts.clip_to_range(figures[2], figures[3], is_proportion)
        figures[2:] = np.where(moments.low[outputs] == 0, bounded, figures[2:])
        return figures


def fit_randomizations(
    sample: ReplicationSample, batches: Batches | None, known_means: Mapping[str, float]
) -> MeansFit:
    """Fit ``batches``, the means of the randomizations, which may leave out some of the sample's rows.

    ``known_means`` has the true mean of each control variate.
    """
    row_fit = fit_means(sample, known_means)
    if batches is None or not batches.n.any():  # no row has succeeded
        return row_fit
    pooled = randomizations.pool(batches, sample.layout.undefined)
    mean = np.where(np.isnan(pooled.mean), sample.summary.moments.mean, pooled.mean)
    unadjusted = RandomizedFit(
        sample, row_fit.basis, mean, row_fit.counts, batches, warnings=row_fit.warnings, pooled=pooled
    )
    return _apply_controls(unadjusted, row_fit.controls, known_means) if row_fit.controls else unadjusted


def _apply_controls(
    unadjusted: RandomizedFit, controls: ControlVariates, known_means: Mapping[str, float]
) -> RandomizedFit:
    """Subtract each output's regression on the controls' errors.

    ``controls`` has slopes that were fitted to single rows. They are refitted if the randomizations are many.
    """
    names, n, size = unadjusted.sample.names, unadjusted.n, unadjusted.pooled.size
    varying = controls.outputs
    if size >= _MIN_RANDOMIZATIONS_PER_SLOPE * len(varying):
        # A control that every randomization balances exactly has no variance among them. A small share of the
        # rows' covariance then settles its slope.
        all_outputs = range(len(names))
        share = randomizations.min_variance_share(_NORMAL_KURTOSIS, n)
        row_covariance = unadjusted.as_independent.covariance(varying, all_outputs)
        covariance = unadjusted.covariance(varying, all_outputs) + share * row_covariance
        all_controls = [names.index(name) for name in known_means]
        slopes, _, rank = regress_on_controls(covariance, varying, all_controls)
        controls = ControlVariates(varying, slopes, rank, inflation=(size - 1) / (size - 1 - rank))
    control_errors = unadjusted.mean[varying] - [known_means[names[j]] for j in varying]
    warnings = unadjusted.warnings
    if n >= MIN_N_TO_TEST_CONTROLS:
        variances = unadjusted.output_shapes.variance[varying]
        if (n * control_errors**2 > _WRONG_MEAN_STDERRS**2 * variances).any():
            warnings += (wrong_means_warning(known_means),)
    mean = unadjusted.mean - (controls.slopes * control_errors).sum(axis=1)
    return replace(unadjusted, mean=mean, controls=controls, warnings=warnings)
