"""Turn what the stages have found into an analysis: bounded intervals, derived values, and bands."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from distsim.engine.analysis import Analysis
from distsim.engine.rule import Rule
from distsim.experiments.nested.catalogue import Catalogue
from distsim.experiments.nested.errors import Error, Findings
from distsim.experiments.shared import curved, heavy_tails, means
from distsim.inputs import curves
from distsim.stats import Array, bands, batches, intervals, projection
from distsim.stats.intervals import ConfidenceLevel, Estimate

_CURE = "Ask for quantiles, or cap the input or the output at the most that is possible."


class Answer:
    """``sources`` has the findings behind each estimate that is not derived."""

    def __init__(self, listed: Catalogue, sources: Mapping[str, Findings], rule: Rule) -> None:
        self._listed, self._sources, self._rule = listed, sources, rule
        self._errors = {name: one.errors[name] for name, one in sources.items() if name in one.errors}
        self._curves: dict[str, curved.Curve] = {}  # of the derived values
        self._troubles: dict[str, str] = {}  # likewise
        for name in listed.derived:
            self._linearise(name)

    def add_estimates(self, analysis: Analysis) -> None:
        listed, rule, sources = self._listed, self._rule, self._sources
        analysis.estimates = {name: self._estimate(name, rule.confidence_level) for name in listed.names}
        analysis.targets = rule.choose(listed.default_targets, listed.names)
        analysis.special.unvaried = {name for name, one in sources.items() if name in one.unvaried}
        analysis.special.unvaried |= {
            name for name in self._curves if analysis.special.unvaried.issuperset(listed.sources([name]))
        }
        analysis.special.one_signed = {name for name, one in sources.items() if name in one.one_signed}
        doubts = (sources[name].doubt(name) for name in listed.sources(analysis.targets) if name in sources)
        analysis.block_stop(next(filter(None, [*map(self._troubles.get, analysis.targets), *doubts]), None))
        analysis.warnings += {
            listed.derived[name].label: why for name, why in self._troubles.items()
        }.values()
        analysis.df = min(
            (self._errors[name].df for name in analysis.targets if name in self._errors), default=0
        )
        if rule.joint:
            analysis.covariance = self._joint_covariance(analysis.targets)

    def add_pairing(self, analysis: Analysis) -> None:
        analysis.pairing.batches = {name: batches.singletons(self._units(name)) for name in self._errors}

    def add_last(self, analysis: Analysis) -> None:
        """The bands, and warnings that hold no run up."""
        level, sources = self._rule.confidence_level, self._sources
        for entries in curves.among(self._listed.names).values():
            varying = [name for name in entries if name not in analysis.special.unvaried]
            confidence = bands.sidak(level.confidence, max(len(varying), 1))
            if entries[0] in sources:
                confidence = sources[entries[0]].band_confidence(varying, level.confidence)
            analysis.bands |= {
                name: self._estimate(name, level._replace(confidence=confidence)) for name in entries
            }
        used = [name for name in self._listed.sources(analysis.targets) if name in sources]
        heavy = {name: sources[name].heavy[name] for name in used if name in sources[name].heavy}
        analysis.warnings += heavy_tails.of_infinite_variance(heavy, _CURE)

    def _estimate(self, name: str, level: ConfidenceLevel) -> Estimate:
        if (error := self._errors.get(name)) is None:
            return Estimate()
        if name in self._curves:
            return self._derived(name, error, level)
        made = error.estimate(level)
        if step := self._listed.steps.get(name):
            within = partial(_within, step.least, step.greatest)
            return replace(made, value=within(made.value), low=within(made.low), high=within(made.high))
        return made

    # Derived values

    def _linearise(self, name: str) -> None:
        formula = self._listed.derived[name]
        if not all(argument in self._errors for argument in formula.names):
            return
        each = [self._errors[argument] for argument in formula.names]
        centre = np.array(
            [self._estimate(x, self._rule.confidence_level).value for x in formula.names], float
        )
        noise = np.sqrt([one.variance for one in each])
        if isinstance(found := means.expand(formula, centre, noise), str):
            self._troubles[name] = found
            return
        if (covariance := self._covariance(formula.names)) is None:
            covariance = projection.worst_covariance(found.gradient, noise)
        one_signed = all(x in self._sources[x].one_signed for x in formula.names)
        self._curves[name] = curved.Curve(formula, centre, found, covariance, one_signed)
        self._errors[name] = _combined(found.value, found.gradient, each, covariance)

    def _derived(self, name: str, error: Error, level: ConfidenceLevel) -> Estimate:
        straight = error._replace(bias=None).estimate(level)
        made, doubt = curved.followed(self._curves[name], straight, level)
        if doubt:
            self._troubles[name] = doubt
        return replace(intervals.stretched(made, error.bias or 0.0), bias=error.bias)

    def _slopes(self, name: str) -> dict[str, float]:
        if curve := self._curves.get(name):
            return dict(zip(curve.formula.names, curve.expansion.gradient.tolist(), strict=True))
        return {name: 1.0}

    def _by_source(self, names: Sequence[str]) -> list[tuple[Findings, list[int]]]:
        """With the places of its names."""
        found: dict[int, tuple[Findings, list[int]]] = {}
        for j, name in enumerate(names):
            found.setdefault(id(self._sources[name]), (self._sources[name], []))[1].append(j)
        return list(found.values())

    def _covariance(self, names: Sequence[str]) -> Array | None:
        matrix = np.zeros((len(names),) * 2)
        for source, places in self._by_source(names):
            if (block := source.covariance([names[j] for j in places])) is None:
                return None
            matrix[np.ix_(places, places)] = block
        return matrix

    def _joint_covariance(self, targets: Sequence[str]) -> Array | None:
        """Zeros while a target has no estimate."""
        if not all(name in self._errors for name in targets):
            return np.zeros((len(targets),) * 2)
        used = self._listed.sources(targets)
        if (covariance := self._covariance(used)) is None or not self._curves:
            return covariance
        slopes = np.array([[own.get(name, 0.0) for name in used] for own in map(self._slopes, targets)])
        return means.quadratic(slopes, covariance)

    def _units(self, name: str) -> Array:
        slopes = self._slopes(name)
        used = list(slopes)
        return np.concatenate(
            [
                sum(slopes[used[j]] * one.units(used[j]) for j in places)
                for one, places in self._by_source(used)
            ]
        )


def _within(least: float, greatest: float, x: float | None) -> float | None:
    return None if x is None else min(max(x, least), greatest)


def _combined(value: float, gradient: Array, each: Sequence[Error], covariance: Array) -> Error:
    """Of a weighted sum. Its skewness is taken as if its parts were independent."""
    parts = gradient**2 * [one.variance for one in each]
    shares = parts / (parts.sum() or 1.0)
    biases = [
        slope * one.bias for slope, one in zip(gradient.tolist(), each, strict=True) if one.bias is not None
    ]
    return Error(
        value=value,
        variance=max(float(means.quadratic(gradient[None, :], covariance)[0, 0]), 0.0),
        df=min(one.df for one in each),
        skewness=float((np.sign(gradient) * shares**1.5 * [one.skewness for one in each]).sum()),
        variance_of_variance=max(one.variance_of_variance for one in each),
        bias=sum(biases) if biases else None,
        bias_variance=float((np.abs(gradient) * np.sqrt([one.bias_variance for one in each])).sum() ** 2),
    )
