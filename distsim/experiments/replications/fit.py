"""The outputs' means, as control variates adjust them, and an interval for any combination of them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, TypeVar

import numpy as np

from distsim.engine.stages.evidence import Sample
from distsim.experiments.replications.design import Design
from distsim.experiments.shared import means
from distsim.inputs import checks
from distsim.stats import Array, counts, intervals
from distsim.stats.batches import Batches
from distsim.stats.intervals import ConfidenceLevel, Estimate
from distsim.stats.moments import Basis, Shape, Shapes

_SINGULAR = 1e-10  # an eigenvalue of the controls' correlations that is only rounding
# The controls' squared distance from their given means is about chi-square, from this many replications.
FEWEST_TO_TEST = 100
_FAR, _FAR_PER_CONTROL = 30, 3  # which right means exceed about once in ten million runs

Count = TypeVar("Count", int, Array)


class Weights(NamedTuple):
    """A weighted sum of some outputs."""

    outputs: list[int]  # in increasing order
    values: Array


class Controls(NamedTuple):
    outputs: list[int]
    slopes: Array  # of each output on each of them
    rank: int
    inflation: float  # of a variance, because the slopes are estimated too


@dataclass(frozen=True)
class Fit:
    """Of independent rows."""

    sample: Sample[Design]
    basis: Basis
    mean: Array
    counts: Array  # for each output, the rows in which it is defined
    controls: Controls | None = None
    warnings: tuple[str, ...] = ()

    @property
    def n(self) -> int:
        return self.sample.summary.moments.n

    @property
    def inflation(self) -> float:
        return self.controls.inflation if self.controls else 1.0

    @property
    def batches(self) -> Batches | None:
        return self.sample.summary.batches

    @property
    def by_row(self) -> "Fit":
        """As if the rows were independent."""
        return self

    @property
    def has_few_clusters(self) -> bool:
        return False

    def df(self, count: Count) -> Count:
        left: Count = count - 1 - (self.controls.rank if self.controls else 0)
        return left

    def covariance(self, rows: Sequence[int], columns: Sequence[int] | None = None) -> Array:
        return self.basis.covariance(self.sample.summary.moments, rows, columns)

    def adjusted(self, outputs: Sequence[int]) -> Weights:
        """A row of weights for each: the sum that estimates its mean."""
        used = sorted({*outputs, *(self.controls.outputs if self.controls else ())})
        rows = np.equal.outer(outputs, used).astype(float)
        if self.controls:
            rows[:, [used.index(j) for j in self.controls.outputs]] -= self.controls.slopes[list(outputs)]
        return Weights(used, rows)

    def weights(self, output: int) -> Weights:
        used, rows = self.adjusted([output])
        return Weights(used, rows[0])

    def shape(self, weights: Weights) -> Shape:
        return self.basis.combination(self.sample.summary.moments, weights.values, weights.outputs)

    def output_shape(self, j: int) -> Shape:
        if self.controls:
            return self.shape(self.weights(j))
        return self.basis.marginal(self.sample.summary.moments, j)

    def interval(
        self, value: float, shape: Shape, count: int, level: ConfidenceLevel, variance: float | None = None
    ) -> Estimate:
        """``count`` gives the degrees of freedom. ``variance`` replaces the one that ``shape`` implies."""
        n = self.n
        return intervals.interval(
            value if count else np.nan,
            shape.variance * self.inflation / n if variance is None else variance,
            self.df(count),
            level,
            skew=shape.skewness / n**0.5,
            variance_of_variance=(shape.kurtosis - 1) / n,
        )

    def output_interval(self, j: int, level: ConfidenceLevel) -> Estimate:
        made = self.interval(float(self.mean[j]), self.output_shape(j), int(self.counts[j]), level)
        if self.controls or self.sample.summary.moments.low[j] != 0 or not made.stderr:
            return made
        if counts.is_left_alone(made, self.sample.summary.moments.high[j], level):
            return made
        figures = np.array([[made.value], [made.stderr], [made.low], [made.high]])
        return Estimate(*self._for_counts(figures, [j], level)[:, 0].tolist())

    def _for_counts(self, figures: Array, outputs: list[int] | slice, level: ConfidenceLevel) -> Array:
        """Mends the intervals of the outputs whose least value is 0."""
        moments = self.sample.summary.moments
        chosen = (moments.low[outputs] == 0) & (figures[1] > 0)
        if not self.controls and chosen.any():
            rows, greatest = self.counts[outputs][chosen], moments.high[outputs][chosen]
            figures[2:, chosen] = counts.mended(figures[:, chosen], rows, greatest, level)
        return figures

    def shapes(self) -> Shapes:
        return self._shapes

    @cached_property
    def _shapes(self) -> Shapes:
        if self.controls:
            return Shapes(*np.array([self.output_shape(j) for j in range(len(self.mean))]).T)
        return self.basis.marginals(self.sample.summary.moments)

    def intervals(self, shapes: Shapes, outputs: list[int] | slice, level: ConfidenceLevel) -> Array:
        """For many outputs at once, as ``intervals.many`` gives them."""
        n, rows = self.n, self.counts[outputs]
        figures = intervals.many(
            np.where(rows, self.mean[outputs], np.nan),
            shapes.variance[outputs] * self.inflation / n,
            self.df(rows),
            level,
            skew=shapes.skewness[outputs] / n**0.5,
            variance_of_variance=(shapes.kurtosis[outputs] - 1) / n,
        )
        return self._for_counts(figures, outputs, level)

    def influences(self, batches: Batches) -> Batches:
        """The batch means of what each output adds to the error of its mean, up to a constant."""
        if not (undefined := list(self.sample.layout.undefined)):
            return batches
        width, plain = len(self.mean), self.sample.summary.moments.mean
        mean, share_defined = batches.mean[:width].copy(), batches.mean[width:]
        mean[undefined] -= plain[undefined, None] * share_defined
        mean[undefined] *= self.n / np.maximum(self.counts[undefined, None], 1)
        return batches._replace(mean=mean, squares=batches.squares[:width])


def fit(sample: Sample[Design], controls: Mapping[str, float]) -> Fit:
    moments, basis = sample.summary.moments, sample.layout.basis
    plain = Fit(sample, basis, moments.mean, basis.counts(moments))
    return _controlled(plain, controls) if controls and moments.n > len(controls) + 1 else plain


def _controlled(plain: Fit, controls: Mapping[str, float]) -> Fit:
    """Subtract each output's regression on the controls' errors."""
    names, n = plain.sample.names, plain.n
    every = [names.index(name) for name in controls]
    used = [j for j in every if plain.output_shape(j).variance > 0]
    warnings = _unusable(plain, every, used)
    if not used:
        return replace(plain, warnings=tuple(warnings))
    slopes, inverse, rank = regression(plain.covariance(used, range(len(names))), used, every)
    error = plain.mean[used] - [controls[names[j]] for j in used]
    distance = float(means.quadratic(error[None, :], inverse)[0, 0])
    if n >= FEWEST_TO_TEST and n * distance > _FAR + _FAR_PER_CONTROL * len(used):
        warnings.append(of_wrong_means(controls))
    inflation = (n - 1) / (n - 1 - rank) * (1 + n * distance / (n - 1))  # as for a regression's intercept
    return replace(
        plain,
        mean=plain.mean - (slopes * error).sum(axis=1),
        controls=Controls(used, slopes, rank, inflation),
        warnings=tuple(warnings),
    )


def regression(covariance: Array, used: list[int], every: list[int]) -> tuple[Array, Array, int]:
    """From the covariances of the controls ``used`` with every output: slopes, their inverse, its rank."""
    inverse, rank = _inverse(covariance[:, used])
    slopes = np.einsum("ij,jk->ik", covariance.T, inverse)
    slopes[every] = 0.0
    return slopes, inverse, rank


def of_wrong_means(controls: Mapping[str, float]) -> str:
    return (
        f"The sample means of the controls {checks.listing(controls)} are far from the means given for "
        "them. If those are wrong, so is every estimate: check them."
    )


def _inverse(covariance: Array) -> tuple[Array, int]:
    """The pseudo-inverse and the rank, judged by correlations so that units do not matter."""
    scale = np.outer(*[np.sqrt(np.diag(covariance))] * 2)
    correlation = covariance / scale
    inverse = np.linalg.pinv(correlation, rcond=_SINGULAR, hermitian=True) / scale
    return inverse, int(np.linalg.matrix_rank(correlation, tol=_SINGULAR))


def _unusable(plain: Fit, every: list[int], used: list[int]) -> list[str]:
    names, warnings = plain.sample.names, []
    if constant := [names[j] for j in every if j not in used]:
        warnings.append(f"The control {checks.listing(constant)} did not vary, so it was not used.")
    if used and (tied := intervals.dependent(plain.covariance(used))):
        warnings.append(
            f"The controls {checks.listing(names[used[j]] for j in tied)} are collinear, so one adds "
            "nothing. Leave it out, and check that their given means agree."
        )
    return warnings
