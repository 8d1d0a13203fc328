"""The outputs' means, as control variates adjust them, and an interval for any combination of them."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from distsim.engine.stages.evidence import Sample
from distsim.experiments import means
from distsim.inputs import checks
from distsim.stats import Array, intervals
from distsim.stats.intervals import ConfidenceLevel, Estimate
from distsim.stats.moments import Shape

_SINGULAR = 1e-10  # an eigenvalue of the controls' correlations that is only rounding
# The controls' squared distance from their given means is about chi-square, from this many replications.
_FEWEST_TO_TEST = 100
_FAR, _FAR_PER_CONTROL = 30, 3  # which right means exceed about once in ten million runs


class Fit(NamedTuple):
    sample: Sample[None]
    covariance: Array  # of the outputs
    mean: Array
    weights: Array  # row j says which combination of the outputs estimates output j
    df: int
    has_controls: bool
    inflation: float = 1.0  # of a variance, because the controls' slopes are estimated too
    warnings: tuple[str, ...] = ()

    @property
    def n(self) -> int:
        return self.sample.summary.moments.n

    def shape(self, weights: Array) -> Shape:
        return self.sample.layout.basis.combination(self.sample.summary.moments, weights)

    def output_shape(self, j: int) -> Shape:
        if self.has_controls:
            return self.shape(self.weights[j])
        return self.sample.layout.basis.marginal(self.sample.summary.moments, j)

    def interval(
        self, value: float, shape: Shape, level: ConfidenceLevel, variance: float | None = None
    ) -> Estimate:
        """``variance`` replaces the one that ``shape`` implies."""
        n = self.n
        return intervals.interval(
            value,
            shape.variance * self.inflation / n if variance is None else variance,
            self.df,
            level,
            skew=shape.skewness / n**0.5,
            variance_of_variance=(shape.kurtosis - 1) / n,
        )


def fit(sample: Sample[None], controls: Mapping[str, float]) -> Fit:
    moments = sample.summary.moments
    covariance = sample.layout.basis.covariance(moments)
    plain = Fit(sample, covariance, moments.mean, np.eye(len(sample.names)), moments.n - 1, bool(controls))
    return _controlled(plain, controls) if controls and moments.n > len(controls) + 1 else plain


def _controlled(plain: Fit, controls: Mapping[str, float]) -> Fit:
    """Subtract each output's regression on the controls' errors."""
    names, n = plain.sample.names, plain.n
    every = [names.index(name) for name in controls]
    used = [j for j in every if plain.covariance[j, j] > 0]
    warnings = _unusable(plain, every, used)
    if not used:
        return plain._replace(warnings=tuple(warnings))
    inverse, rank = _inverse(plain.covariance[np.ix_(used, used)])
    error = plain.mean[used] - [controls[names[j]] for j in used]
    slopes = np.einsum("ij,jk->ik", plain.covariance[:, used], inverse)
    slopes[every] = 0.0
    weights = plain.weights.copy()
    weights[:, used] -= slopes
    distance, df = float(means.quadratic(error[None, :], inverse)[0, 0]), plain.df - rank
    if n >= _FEWEST_TO_TEST and n * distance > _FAR + _FAR_PER_CONTROL * len(used):
        warnings.append(
            f"The sample means of the controls {checks.listing(controls)} are far from the means given for "
            "them. If those are wrong, so is every estimate: check them."
        )
    return plain._replace(
        mean=plain.mean - (slopes * error).sum(axis=1),
        weights=weights,
        df=df,
        inflation=(n - 1) / df * (1 + n * distance / (n - 1)),  # as for a regression's intercept
        warnings=tuple(warnings),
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
    if used and (tied := intervals.dependent(plain.covariance[np.ix_(used, used)])):
        warnings.append(
            f"The controls {checks.listing(names[used[j]] for j in tied)} are collinear, so one adds "
            "nothing. Leave it out, and check that their given means agree."
        )
    return warnings
