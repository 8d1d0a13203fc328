"""One endless stage, and from its summary to estimates with intervals."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from distsim.engine.reading import Reading
from distsim.engine.stages import summary
from distsim.engine.stages.estimator import Estimator
from distsim.engine.stages.evidence import Evidence, Sample
from distsim.engine.stages.stage import Cost, Stage
from distsim.engine.stages.summary import Layout, Quantiles
from distsim.engine.stopping import Rule
from distsim.experiments import means
from distsim.experiments.replications import derived
from distsim.experiments.replications.fit import Fit, fit
from distsim.inputs import checks
from distsim.inputs.expressions import Formula
from distsim.models.model import CPU
from distsim.models.outputs import Names
from distsim.stats import Array, quantiles
from distsim.stats.intervals import ConfidenceLevel, Estimate

_MOST_COVARIED = 8  # with more outputs, covariances are tracked only where they are needed
_CPU_BUDGET = "A budget in CPU seconds ends at a count that differs between runs; n repeats this one."

Weights = dict[str, Array]  # of each estimate, linearised, on the outputs


@dataclass(frozen=True)
class SampleMeans(Estimator[None, None]):
    derived: Mapping[str, Formula]
    quantiles: Mapping[str, Sequence[float]]
    controls: Mapping[str, float]
    jackknife: bool
    cost: Cost

    def next_stage(self, evidence: Evidence[None, None], rule: Rule) -> Stage[None]:
        notes = (_CPU_BUDGET,) if self.cost.output == CPU and rule.budget else ()
        return Stage(None, cost=self.cost, histograms=True, notes=notes)

    def layout(self, setting: None, names: Names, rule: Rule) -> Layout:
        self._check_names(names, rule)
        width, controls = len(names), [names.index(name) for name in self.controls]
        combined = [means.columns(formula, names) for formula in self.derived.values()]
        if controls:
            combined += [[j] for j in range(width)]
        return Layout(
            width,
            groups=tuple(tuple(sorted({*outputs, *controls})) for outputs in combined),
            covaried=tuple(range(width)) if rule.joint or width <= _MOST_COVARIED else (),
            quantiles=tuple(Quantiles(names.index(name), tuple(ps)) for name, ps in self.quantiles.items()),
            leaf=summary.LEAF if self.jackknife else summary.leaf_for(width),  # it is exact within one leaf
        )

    def _check_names(self, names: Names, rule: Rule) -> None:
        checks.known([self.cost.output] if self.cost.output else [], names, "output given as cost:")
        checks.known(self.quantiles, names, "output in quantiles:")
        checks.known(self.controls, names, "output in controls:")
        means.check_names(self.derived, names)
        checks.names("The list of estimates", self._estimate_names(names))
        self._targets(names, rule)

    def _estimate_names(self, names: Names) -> Names:
        levels = [_quantile_name(name, p) for name, ps in self.quantiles.items() for p in ps]
        return (*names, *self.derived, *levels)

    def _targets(self, names: Names, rule: Rule) -> Names:
        aside = {self.cost.output, *self.controls}
        default = tuple(self.derived) or tuple(name for name in names if name not in aside) or names
        return rule.choose(default, self._estimate_names(names))

    def estimate(self, evidence: Evidence[None, None], rule: Rule) -> Reading:
        if (sample := evidence.sample) is None:
            return Reading(cost=evidence.cost)
        fitted = fit(sample, self.controls)
        reading = Reading(
            dict.fromkeys((*self.derived, *sample.names), Estimate()),
            self._targets(sample.names, rule),
            n=fitted.n,
            cost=evidence.cost,
            df=fitted.df,
            bias_removed=self.jackknife,
            warnings=list(fitted.warnings),
        )
        weights = dict(zip(sample.names, fitted.weights, strict=True))
        if fitted.n:
            self._add_means(reading, fitted, rule.confidence_level)
            weights |= self._add_derived(reading, fitted, rule.confidence_level)
        _add_quantiles(reading, sample, rule.confidence)
        if rule.joint:
            reading.covariance = self._covariance(reading.targets, fitted, weights)
        if evidence.paired and (batches := sample.summary.batches):
            reading.pairing = {name: means.combined(batches, row) for name, row in weights.items()}
        if evidence.ending:
            _describe(reading, fitted, evidence, rule)
        return reading

    def _add_means(self, reading: Reading, fitted: Fit, level: ConfidenceLevel) -> None:
        moments = fitted.sample.summary.moments
        for j, name in enumerate(fitted.sample.names):
            made = fitted.interval(float(fitted.mean[j]), fitted.output_shape(j), level)
            reading.estimates[name] = replace(made, bias=0.0) if self.jackknife else made
            if fitted.n > 1 and moments.low[j] == moments.high[j]:
                reading.unvaried.add(name)
            elif fitted.n > 1 and not 0 < fitted.covariance[j, j] < np.inf:
                reading.estimates[name] = Estimate(made.value)
                reading.warnings.append(
                    f"The variance of {name!r} is beyond the range of a float. Rescale that output."
                )
            if moments.low[j] >= 0 or moments.high[j] <= 0:
                reading.one_signed.add(name)

    def _add_derived(self, reading: Reading, fitted: Fit, level: ConfidenceLevel) -> Weights:
        weights = {}
        for name, formula in self.derived.items():
            made = derived.estimate(formula, fitted, level, self.jackknife)
            if isinstance(made, str):
                reading.warnings.append(made)
                if name in reading.targets:
                    reading.doubt = made
                continue
            reading.estimates[name], weights[name] = made.estimate, made.weights
            if made.is_constant:
                reading.unvaried.add(name)
            if made.warning:
                reading.warnings.append(made.warning)
            if made.jackknife and reading.details.get("jackknife") != "summary":
                reading.details["jackknife"] = made.jackknife
        return weights

    def _covariance(self, targets: Names, fitted: Fit, weights: Weights) -> Array | None:
        """None if it cannot be known. Zeros if a derived target has no value yet."""
        if fitted.sample.layout.covaried and all(name in weights for name in targets):
            chosen = np.array([weights[name] for name in targets])
            return means.quadratic(chosen, fitted.covariance) * fitted.inflation / max(fitted.n, 1)
        if any(name in self.derived and name not in weights for name in targets):
            return np.zeros((len(targets), len(targets)))
        return None


def _quantile_name(output: str, level: float) -> str:
    return f"{output}_q{level}"


def _add_quantiles(reading: Reading, sample: Sample[None], confidence: float) -> None:
    for sketch, (j, levels) in zip(sample.summary.sketches, sample.layout.quantiles, strict=True):
        for level in levels:
            name = _quantile_name(sample.names[j], level)
            reading.estimates[name] = made = quantiles.estimate(sketch, level, confidence)
            if sample.names[j] in reading.unvaried:
                reading.unvaried.add(name)
            if reading.n and made.half_width is None:
                reading.warnings.append(
                    f"{name!r} has no interval: too few replications lie beyond it. Run more."
                )


def _describe(reading: Reading, fitted: Fit, evidence: Evidence[None, None], rule: Rule) -> None:
    sample = fitted.sample
    if fitted.n == 1:
        reading.warnings.append("One replication gives no interval. Run at least two.")
    if fitted.n > 1 and len(sample.names) > 1 and sample.layout.covaried:
        reading.details["covariance"] = {"names": list(sample.names), "matrix": fitted.covariance.tolist()}
    if (histograms := evidence.previews.histograms) is not None:
        reading.figures["histograms"] = {name: one._asdict() for name, one in histograms.items()}
    if evidence.ending == "budget" and not sample.taken:
        reading.warnings.append(
            f"The budget of {rule.budget:g} is too small for even the first replication, so there is no "
            'estimate. Raise it, or set overrun="finish_first".'
        )
