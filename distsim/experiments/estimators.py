"""From the summary of independent replications to estimates with intervals."""

from collections.abc import Mapping
from math import isfinite
from typing import Any

import numpy as np

from distsim.engine import summary
from distsim.engine.stopping import Reading, Rule
from distsim.engine.summary import Tally
from distsim.experiments import means
from distsim.inputs import checks
from distsim.inputs.expressions import Formula
from distsim.models.outputs import Names
from distsim.stats import Array, intervals, jackknife, quantiles
from distsim.stats.intervals import Estimate
from distsim.stats.moments import Shape

_MOST_HISTOGRAMS = 12


class Estimators:
    def __init__(
        self, names: Names, tally: Tally, rule: Rule, controls: Mapping[str, float], jack: bool
    ) -> None:
        self.names, self.tally, self.rule, self.controls, self.jack = names, tally, rule, controls, jack
        self.summary, self.basis = tally.summary(), tally.layout.basis
        self.moments = self.summary.moments
        self.n, self.mean = self.moments.n, self.moments.mean
        self.covariance = self.basis.covariance(self.moments)
        # Row j says which combination of the outputs estimates output j.
        self.weights = np.eye(len(names))
        self.df, self.inflation = self.n - 1, 1.0
        self.out = Reading(n=self.n, bias_removed=jack)
        if controls and self.n > len(controls) + 1:
            self._regress()

    def _regress(self) -> None:
        """Control variates: subtract each output's regression on the controls' errors."""
        every = [self.names.index(name) for name in self.controls]
        used = [j for j in every if self.covariance[j, j] > 0]
        if flat := [self.names[j] for j in every if j not in used]:
            self.out.warnings.append(f"The control {checks.listing(flat)} did not vary, so it was not used.")
        if not used:
            return
        among = self.covariance[np.ix_(used, used)]
        if tied := intervals.dependent(among):
            self.out.warnings.append(
                f"The controls {checks.listing(self.names[used[j]] for j in tied)} are collinear, so one "
                "adds nothing. Leave it out, and check that their given means agree."
            )
        scale = np.outer(*[np.sqrt(np.diag(among))] * 2)
        inverse = np.linalg.pinv(among / scale, rcond=1e-10, hermitian=True) / scale
        error = self.mean[used] - [self.controls[self.names[j]] for j in used]
        slopes = np.einsum("ij,jk->ik", self.covariance[:, used], inverse)
        slopes[every] = 0.0
        self.weights[:, used] -= slopes
        self.mean = self.mean - (slopes * error).sum(axis=1)
        self.df -= np.linalg.matrix_rank(among / scale, tol=1e-10).item()
        distance = float(means.quadratic(error[None, :], inverse)[0, 0])
        self.inflation = (self.n - 1) / self.df * (1 + self.n * distance / (self.n - 1))
        if self.n >= 100 and self.n * distance > 30 + 3 * len(used):
            self.out.warnings.append(
                f"The sample means of the controls {checks.listing(self.controls)} are far from the means "
                "given for them. If those are wrong, so is every estimate: check them."
            )

    def _interval(
        self, value: float, shape: Shape, variance: float | None = None, bias: float | None = None
    ) -> Estimate:
        n = self.n
        variance = shape.variance * self.inflation / n if variance is None else variance
        found = intervals.interval(
            value,
            variance,
            self.df,
            self.rule.level,
            skew=shape.skewness / n**0.5,
            wobble=(shape.kurtosis - 1) / n,
        )
        return found if bias is None else Estimate(found.value, found.stderr, found.low, found.high, bias)

    def reading(self, derived: Mapping[str, Formula], targets: tuple[str, ...], paired: bool) -> Reading:
        out, names, moments = self.out, self.names, self.moments
        out.targets, out.df = targets, self.df
        weights = dict(zip(names, self.weights, strict=True))
        out.estimates = dict.fromkeys((*derived, *names), Estimate())
        for j, name in enumerate(names if self.n else ()):
            shape = (
                self.basis.combination(moments, weights[name])
                if self.controls
                else self.basis.marginal(moments, j)
            )
            out.estimates[name] = self._interval(float(self.mean[j]), shape, bias=0.0 if self.jack else None)
            if moments.low[j] == moments.high[j] and self.n > 1:
                out.unvaried.add(name)
            elif self.n > 1 and not 0 < self.covariance[j, j] < np.inf:
                out.estimates[name] = Estimate(out.estimates[name].value)
                out.warnings.append(
                    f"The variance of {name!r} is beyond the range of a float. Rescale that output."
                )
            if moments.low[j] >= 0 or moments.high[j] <= 0:
                out.one_signed.add(name)
        for name, formula in derived.items() if self.n else ():
            if (found := self._derive(name, formula)) is not None:
                weights[name] = found
        for sketch, (j, levels) in zip(self.summary.sketches, self.tally.layout.quantiles, strict=True):
            for p in levels:
                out.estimates[label := f"{names[j]}_q{p}"] = quantiles.estimate(
                    sketch, p, self.rule.confidence
                )
                if names[j] in out.unvaried:
                    out.unvaried.add(label)
                if self.n and out.estimates[label].half_width is None:
                    out.warnings.append(
                        f"{label!r} has no interval: too few replications lie beyond it. Run more."
                    )
        if self.rule.joint and self.tally.layout.paired and all(name in weights for name in targets):
            chosen = np.array([weights[name] for name in targets])
            out.covariance = means.quadratic(chosen, self.covariance) * self.inflation / max(self.n, 1)
        elif self.rule.joint and any(name in derived and name not in weights for name in targets):
            out.covariance = np.zeros((len(targets), len(targets)))
        if paired and self.summary.batches:
            out.pairing = {name: means.combined(self.summary.batches, w) for name, w in weights.items()}
        return out

    def _derive(self, name: str, formula: Formula) -> Array | None:
        """The delta method, or the jackknife. Returns the estimate's weights on the outputs."""
        out, n = self.out, self.n
        found = means.linearise(formula, self.names, self.mean, np.sqrt(np.diag(self.covariance) / n))
        if isinstance(found, str):
            out.warnings.append(found)
            out.doubt = found if name in out.targets else out.doubt
            return None
        weights = (found.gradient[:, None] * self.weights).sum(axis=0) if self.controls else found.gradient
        shape = self.basis.combination(self.moments, weights)
        used = means.columns(formula, self.names)
        spread = means.quadratic(self.weights[used], self.covariance)
        bias = jackknife.second_order_bias(found.hessian, spread, n)
        variance = None
        if self.jack and n > 1:
            out.details.setdefault("jackknife", "exact")
            exact = None
            if not self.tally.stack and not self.controls:
                rows = summary.successes(self.tally.raw())[used]
                exact = jackknife.exact(formula.on_arrays, rows, self.mean[used], found.value)
                if not isfinite(exact.variance):
                    out.warnings.append(
                        f"{formula.label} has no value with one replication left out, so its jackknife "
                        "comes from the summary. Run more replications."
                    )
            if exact and isfinite(exact.variance):
                bias, variance = exact
            else:
                out.details["jackknife"] = "summary"
        if self.jack:
            out.estimates[name] = self._interval(found.value - bias, shape, variance, bias)
        else:
            out.estimates[name] = self._interval(found.value, shape)
            if n > 1 and 4 * bias**2 > shape.variance / n > 0:
                out.warnings.append(
                    f"{formula.label} is curved at the scale of the noise, and the interval leaves out a "
                    f"bias of about {bias:.2g}. Run more replications, or set jackknife=True."
                )
        if n > 1 and not shape.variance:
            out.unvaried.add(name)
        return weights

    def describe(self, reading: Reading) -> None:
        if self.n == 1:
            reading.warnings.append("One replication gives no interval. Run at least two.")
        if self.n > 1 and len(self.names) > 1 and self.tally.layout.paired:
            reading.details["covariance"] = {"names": list(self.names), "matrix": self.covariance.tolist()}


def histograms(names: Names, data: Array) -> dict[str, Any]:
    """Counts of each output, in up to 40 bins. The outermost 0.1% at each end are counted apart."""
    made: dict[str, Any] = {}
    for name, values in zip(names[:_MOST_HISTOGRAMS], data, strict=False):
        if len(values) < 10 or not 0 < np.ptp(values) < 1e300:
            continue
        ordered = np.sort(values)
        low, high = ordered[[len(values) // 1000, -1 - len(values) // 1000]]
        low, high = (low, high) if low < high else ordered[[0, -1]]
        bins = min(40, int(len(values) ** 0.5) + 1)
        if (values == np.round(values)).all() and high < 2**50:
            step = np.ceil((high - low + 1) / 40)
            edges = np.arange(low - 0.5, high + step, step)
        else:
            edges = np.unique(np.linspace(low, high, bins + 1))
        counts = np.histogram(values, edges)[0]
        made[name] = {"edges": edges.tolist(), "counts": counts.tolist(), "n": len(values)}
    return made
