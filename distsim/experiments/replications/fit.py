"""This module estimates the outputs' means, with any control variates, and gives intervals for sums of them.

A *row* is the outputs of one replication. Without controls, the estimates are the means of the n rows.
Control variates are outputs C with known true means mu. Every other output Y then has the estimator

    mean(Y) - b . (mean(C) - mu),  where b = Cov(C)^-1 Cov(C, Y)

In the code, b is ``slopes`` and mean(C) - mu is ``control_errors``. The estimator's variance is that of a
regression's intercept: the variance of Y - b . C over n, times

    inflation = (n - 1) / (n - 1 - rank) * (1 + n * D / (n - 1))

Here ``rank`` is that of Cov(C), and D is the squared Mahalanobis distance of mean(C) from mu. Student's
interval has n - 1 - rank degrees of freedom.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple, TypeVar

import numpy as np

from distsim.experiments.replications.design import ReplicationSample
from distsim.experiments.shared import means
from distsim.inputs import checks, curves
from distsim.stats import Array, counts, intervals
from distsim.stats.batches import Batches
from distsim.stats.intervals import ConfidenceLevel, Estimate
from distsim.stats.moments import DistributionShape, DistributionShapes, MomentBasis
from distsim.stats.quantiles import QuantileSketch

_SINGULAR_EIGENVALUE = 1e-10  # of the controls' correlation matrix; a smaller one is only rounding error
# The controls' given means are tested by n * D, which is about chi-square from this many replications on.
MIN_N_TO_TEST_CONTROLS = 100
# The test's limit is a base and a part for each control. Correct means exceed it about once in 10**7 runs.
_CHI_SQUARE_BASE, _CHI_SQUARE_PER_CONTROL = 30, 3
_CONTROL_TEST_LEVEL = 1 - 1e-7

Count = TypeVar("Count", int, Array)


class LinearCombination(NamedTuple):
    """A weighted sum of some outputs. To first order, an estimate has the error of the mean of such a sum."""

    outputs: list[int]  # their columns, in increasing order
    weights: Array


class ControlVariates(NamedTuple):
    """The regression of every output on the control variates that varied."""

    outputs: list[int]  # the columns of those controls
    slopes: Array  # with shape (all outputs, controls); a control's own row is 0
    rank: int  # of the controls' covariance matrix
    inflation: float  # the factor on a variance, because the slopes are estimated too


@dataclass(frozen=True)
class MeansFit:
    """The estimated means of the outputs of independent rows, with the moments that their intervals need.

    A ``DistributionShape`` is the variance, skewness and kurtosis of one row's value.
    """

    sample: ReplicationSample
    basis: MomentBasis  # says which products of outputs the sample's moments hold, and reads them
    mean: Array  # of each output, adjusted by the controls
    counts: Array  # for each output, the rows in which it is defined
    batches: Batches | None  # the means of independent batches of the rows, if those were kept
    controls: ControlVariates | None = None
    warnings: tuple[str, ...] = ()  # about the controls
    # The delta method's linear approximation of each derived value, which is a function of the means. The
    # estimator adds each one as it estimates that value.
    linearized: dict[str, LinearCombination] = field(default_factory=dict)

    @property
    def n(self) -> int:
        return self.sample.summary.moments.n

    @property
    def inflation(self) -> float:
        return self.controls.inflation if self.controls else 1.0

    @cached_property
    def columns(self) -> Mapping[str, int]:
        """Return the column of each output, by name."""
        return curves.index_by_name(self.sample.names)

    @property
    def as_independent(self) -> "MeansFit":
        """Return the fit that treats the rows as independent, which this one already does."""
        return self

    @property
    def has_few_randomizations(self) -> bool:
        """Return whether the standard errors rest on only a few randomizations, as on Sobol points."""
        return False

    def df(self, count: Count) -> Count:
        """Return the degrees of freedom of a mean of so many rows."""
        df: Count = count - 1 - (self.controls.rank if self.controls else 0)
        return df

    def covariance(self, rows: Sequence[int], columns: Sequence[int] | None = None) -> Array:
        """Return a block of the outputs' covariance matrix in one row. ``columns`` defaults to ``rows``."""
        return self.basis.covariance(self.sample.summary.moments, rows, columns)

    # Estimates as combinations of the outputs

    def adjustment_matrix(self, outputs: Sequence[int]) -> tuple[list[int], Array]:
        """Express each of these outputs, less its regression on the controls, as a weighted sum of outputs.

        Return the columns in those sums, and the weights, with shape (outputs, those columns).
        """
        control_columns = self.controls.outputs if self.controls else []
        used = sorted({*outputs, *control_columns})
        matrix = np.equal.outer(outputs, used).astype(float)
        if self.controls:
            matrix[:, [used.index(j) for j in control_columns]] -= self.controls.slopes[list(outputs)]
        return used, matrix

    def output_combination(self, j: int) -> LinearCombination:
        """Return output j less its regression on the controls."""
        used, matrix = self.adjustment_matrix([j])
        return LinearCombination(used, matrix[0])

    def combination(self, name: str) -> LinearCombination:
        """Return the combination behind the output or the linearized derived value of this name."""
        return self.linearized.get(name) or self.output_combination(self.columns[name])

    def shape(self, combination: LinearCombination) -> DistributionShape:
        """Return the variance, skewness and kurtosis of this combination in one row."""
        return self.basis.combination(self.sample.summary.moments, combination.weights, combination.outputs)

    def output_shape(self, j: int) -> DistributionShape:
        """Return the shape of output j, less its regression on any controls."""
        if self.controls:
            return self.shape(self.output_combination(j))
        return self.basis.marginal(self.sample.summary.moments, j)

    @cached_property
    def output_shapes(self) -> DistributionShapes:
        """Return ``output_shape`` for all the outputs, as arrays."""
        if self.controls:
            return DistributionShapes(*np.array([self.output_shape(j) for j in range(len(self.mean))]).T)
        return self.basis.marginals(self.sample.summary.moments)

    # Intervals

    def interval(
        self,
        value: float,
        shape: DistributionShape,
        count: int,
        level: ConfidenceLevel,
        variance: float | None = None,
    ) -> Estimate:
        """Return Student's interval, with the skewness correction, for a mean of rows of this shape.

        ``count`` is the rows that define it. A ``variance`` replaces the one that ``shape`` implies.
        """
        n = self.n
        if variance is None:
            variance = shape.variance * self.inflation / n
        return intervals.interval(
            value if count else np.nan,
            variance,
            self.df(count),
            level,
            skew=shape.skewness / n**0.5,
            variance_of_variance=(shape.kurtosis - 1) / n,
        )

    def output_interval(self, j: int, level: ConfidenceLevel) -> Estimate:
        """Return the estimate of output j's mean. For a few outputs, this is faster than the arrays below."""
        moments = self.sample.summary.moments
        estimate = self.interval(float(self.mean[j]), self.output_shape(j), int(self.counts[j]), level)
        if self.controls or moments.low[j] != 0 or not estimate.stderr:
            return estimate
        if counts.needs_no_adjustment(estimate, moments.high[j], level):
            return estimate
        figures = np.array([[estimate.value], [estimate.stderr], [estimate.low], [estimate.high]])
        return Estimate(*self._adjust_counts(figures, [j], level)[:, 0].tolist())

    def output_intervals(self, outputs: list[int] | slice, level: ConfidenceLevel) -> Array:
        """Return the value, stderr, low and high of many outputs' means, with shape (4, outputs)."""
        n, shapes = self.n, self.output_shapes
        defined_counts = self.counts[outputs]
        figures = intervals.interval_arrays(
            np.where(defined_counts, self.mean[outputs], np.nan),
            shapes.variance[outputs] * self.inflation / n,
            self.df(defined_counts),
            level,
            skew=shapes.skewness[outputs] / n**0.5,
            variance_of_variance=(shapes.kurtosis[outputs] - 1) / n,
        )
        return self._adjust_counts(figures, outputs, level)

    def _adjust_counts(self, figures: Array, outputs: list[int] | slice, level: ConfidenceLevel) -> Array:
        """Give the outputs whose least value is 0 the intervals for proportions and counts, in place.

        ``figures`` is as ``output_intervals`` returns it. ``stats/counts.py`` has the reasons and the method.
        """
        moments = self.sample.summary.moments
        is_count = (moments.low[outputs] == 0) & (figures[1] > 0)
        if not self.controls and is_count.any():
            sizes, greatest = self.counts[outputs][is_count], moments.high[outputs][is_count]
            figures[2:, is_count] = counts.adjusted_ends(figures[:, is_count], sizes, greatest, level)
        return figures

    # Batch means, for the bands of curves and for the paired differences of a sweep

    def influences(self, batches: Batches) -> Batches:
        """Return the batch means of what each output adds to the error of its mean, up to a constant.

        That is the output itself, unless it is sometimes undefined. Then it is its deviation from its mean
        where it is defined and 0 elsewhere, over the share of all rows in which it is defined.
        """
        undefined = list(self.sample.layout.undefined)
        if not undefined:
            return batches
        width = len(self.mean)
        batch_means = batches.mean[:width].copy()
        share_defined = batches.mean[width:]  # after the outputs comes an indicator for each undefined one
        batch_means[undefined] -= self.sample.summary.moments.mean[undefined, None] * share_defined
        batch_means[undefined] *= self.n / np.maximum(self.counts[undefined, None], 1)
        return batches._replace(mean=batch_means, squares=batches.squares[:width])

    def batches_by_estimate(self, influences: Batches, names: Iterable[str]) -> dict[str, Batches]:
        """Return the batch means behind each of these estimates, from the outputs' ``influences``.

        A name that is neither an output nor a linearized derived value, such as a quantile, is left out.
        """
        first, size, n, mean, squares = influences
        by_name = {}
        for name in names:
            if name in self.linearized or (name in self.columns and self.controls):
                outputs, weights = self.combination(name)
                by_name[name] = means.combine_batches(influences, weights, outputs)
            elif name in self.columns:
                output = slice(self.columns[name], self.columns[name] + 1)
                by_name[name] = Batches(first, size, n, mean[output], squares[output])
        return by_name

    def quantile_sketches(self) -> Iterator[tuple[str, int, QuantileSketch, float]]:
        """Yield each quantile's name, its output's column, that output's sketch, and its level."""
        sample = self.sample
        for sketch, (j, levels) in zip(sample.summary.sketches, sample.layout.quantiles, strict=True):
            for level in levels:
                yield curves.quantile_name(sample.names[j], level), j, sketch, level


def fit_means(sample: ReplicationSample, known_means: Mapping[str, float]) -> MeansFit:
    """Fit independent rows. The controls in ``known_means`` are used once there are enough rows for them."""
    moments, basis = sample.summary.moments, sample.layout.basis
    unadjusted = MeansFit(sample, basis, moments.mean, basis.counts(moments), sample.summary.batches)
    if known_means and moments.n > len(known_means) + 1:
        return _apply_controls(unadjusted, known_means)
    return unadjusted


def _apply_controls(unadjusted: MeansFit, known_means: Mapping[str, float]) -> MeansFit:
    """Return the fit with each output's regression on the controls' errors subtracted."""
    names, n = unadjusted.sample.names, unadjusted.n
    all_controls = [names.index(name) for name in known_means]
    varying = [j for j in all_controls if unadjusted.output_shape(j).variance > 0]
    warnings = _control_warnings(unadjusted, all_controls, varying)
    if not varying:
        return replace(unadjusted, warnings=warnings)
    covariance = unadjusted.covariance(varying, range(len(names)))
    slopes, inverse, rank = regress_on_controls(covariance, varying, all_controls)
    control_errors = unadjusted.mean[varying] - [known_means[names[j]] for j in varying]
    squared_distance = float(means.quadratic_form(control_errors[None, :], inverse)[0, 0])
    if n * squared_distance > _control_test_limit(n, len(varying)):
        warnings += (wrong_means_warning(known_means),)
    inflation = (n - 1) / (n - 1 - rank) * (1 + n * squared_distance / (n - 1))
    controls = ControlVariates(varying, slopes, rank, inflation)
    mean = unadjusted.mean - (slopes * control_errors).sum(axis=1)
    return replace(unadjusted, mean=mean, controls=controls, warnings=warnings)


def _control_test_limit(n: int, control_count: int) -> float:
    """Return the value of n * D above which the controls' given means are taken to be wrong."""
    limit = _CHI_SQUARE_BASE + _CHI_SQUARE_PER_CONTROL * control_count
    if n >= MIN_N_TO_TEST_CONTROLS:
        return limit
    # A shorter run has Student's tails, and twice that limit allows for a skewed control.
    t_quantile = intervals.student_quantile(n - control_count, _CONTROL_TEST_LEVEL)
    return 2 * t_quantile**2 * limit / _CHI_SQUARE_BASE * (n - 1) / (n - control_count)


def regress_on_controls(
    covariance: Array, varying: list[int], all_controls: list[int]
) -> tuple[Array, Array, int]:
    """Return every output's slopes, and the pseudo-inverse and the rank of the controls' covariance matrix.

    ``covariance`` has a row for each of the ``varying`` controls, and a column for every output. The rank is
    judged from correlations, so that the controls' units do not matter.
    """
    among_controls = covariance[:, varying]
    deviations = np.sqrt(np.diag(among_controls))
    scale = np.outer(deviations, deviations)
    correlation = among_controls / scale
    inverse = np.linalg.pinv(correlation, rcond=_SINGULAR_EIGENVALUE, hermitian=True) / scale
    rank = int(np.linalg.matrix_rank(correlation, tol=_SINGULAR_EIGENVALUE))
    slopes = np.einsum("ij,jk->ik", covariance.T, inverse)
    slopes[all_controls] = 0.0  # a control's own estimate stays its sample mean
    return slopes, inverse, rank


def wrong_means_warning(known_means: Mapping[str, float]) -> str:
    """Return the warning that the controls' sample means contradict the means that the user gave."""
    return (
        f"The sample means of the controls {checks.quoted_list(known_means)} are far from the means given "
        "for them. If those are wrong, so is every estimate: check them."
    )


def _control_warnings(fit: MeansFit, all_controls: list[int], varying: list[int]) -> tuple[str, ...]:
    """Return warnings of the controls that are constant, and of those that are collinear."""
    names = fit.sample.names
    warnings = []
    if constant := [names[j] for j in all_controls if j not in varying]:
        warnings.append(f"The control {checks.quoted_list(constant)} did not vary, so it was not used.")
    if varying and (collinear := intervals.collinear_variables(fit.covariance(varying))):
        warnings.append(
            f"The controls {checks.quoted_list(names[varying[k]] for k in collinear)} are collinear, so one "
            "adds nothing. Leave it out, and check that their given means agree."
        )
    return tuple(warnings)
