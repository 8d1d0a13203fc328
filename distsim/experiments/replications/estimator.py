"""One endless stage, and from its summary to estimates with intervals."""

from collections.abc import Container, Hashable
from dataclasses import dataclass, field, replace
from functools import cached_property
from math import inf

import numpy as np

from distsim.engine.analysis import Analysis, Convergence, EstimateTable, Pairing
from distsim.engine.policies import AnalysisNeeds, FailurePolicy, OwnLimit
from distsim.engine.rule import Rule
from distsim.engine.stages import summary
from distsim.engine.stages.estimator import Estimator
from distsim.engine.stages.evidence import Evidence, Sample
from distsim.engine.stages.stage import Cost, Stage
from distsim.engine.stages.summary import Layout
from distsim.errors import InputError
from distsim.experiments.replications import banding, catalogue, derived, doubts
from distsim.experiments.replications.catalogue import Catalogue, Wanted
from distsim.experiments.replications.design import Design, Pilot
from distsim.experiments.replications.fit import Fit, Weights, fit
from distsim.experiments.shared import heavy_tails, means
from distsim.inputs import curves
from distsim.models.model import CPU
from distsim.models.outputs import Names
from distsim.sampling.schemes.base import Scheme
from distsim.stats import Array, bands, foresight, quantiles
from distsim.stats.intervals import ConfidenceLevel, Estimate
from distsim.stats.products import Group

_MOST_COVARIED = 8  # with more outputs, covariances are tracked only where they are needed
_MOST_COVARIED_IF_JOINT = 64  # up to this many, a resume may name other targets
_MOST_ONE_BY_ONE = 16  # with more outputs, arrays give their intervals sooner
_CPU_BUDGET = "A budget in CPU seconds ends at a count that differs between runs; n repeats this one."
_CURE_FOR_MISSING = (
    "If an output has no value in some replications, return NaN and name it in "
    "Replications(undefined=[...]), which averages it where it is defined. If you do not need it, choose "
    "the others with outputs=[...]."
)


@dataclass(frozen=True)
class SampleMeans(Estimator[Design, Pilot]):
    wanted: Wanted
    jackknife: bool
    cost: Cost
    scheme: Scheme
    seeds: float = inf  # how many were given
    # Only to save time, at each look and in each scenario:
    _catalogues: dict[Names, Catalogue] = field(default_factory=dict)
    _layouts: dict[Hashable, Layout] = field(default_factory=dict)

    failure_policy = FailurePolicy(cure_for_missing=_CURE_FOR_MISSING)

    @cached_property
    def own_limit(self) -> OwnLimit:
        return OwnLimit(ends_by_itself=self.seeds < inf, max_count=self.seeds)

    @cached_property
    def analysis_needs(self) -> AnalysisNeeds:
        return AnalysisNeeds(batch_means=False, user_code=bool(self.wanted.derived))

    def _catalogue(self, outputs: Names) -> Catalogue:
        if outputs not in self._catalogues:
            self._catalogues[outputs] = catalogue.of(self.wanted, outputs)
        return self._catalogues[outputs]

    def next_stage(self, evidence: Evidence[Design, Pilot], rule: Rule) -> Stage[Design]:
        notes = (_CPU_BUDGET,) if self.cost.output == CPU and rule.budget else ()
        return Stage(Design(), cost=self.cost, histograms=True, notes=notes)

    def layout(self, setting: Design, names: Names, rule: Rule) -> Layout:
        if (key := (names, rule.targets, rule.with_own_tolerance, rule.joint)) not in self._layouts:
            self._layouts[key] = self._layout(names, rule)
        return self._layouts[key]

    def _layout(self, names: Names, rule: Rule) -> Layout:
        listed, width = self._catalogue(names), len(names)
        targets = rule.choose(listed.default_targets, listed.names)
        controls = [names.index(name) for name in self.wanted.controls]
        combined = [means.columns(formula, names) for formula in listed.derived.values()]
        if controls:
            combined += [[j] for j in range(width)]
        return Layout(
            width,
            groups=tuple(tuple(sorted({*outputs, *controls})) for outputs in combined),
            covaried=self._covaried(names, targets, rule.joint),
            quantiles=listed.quantiles,
            most_batches=bands.MOST_UNITS if curves.among(listed.names) else 0,
            leaf=summary.leaf_for(width, exact_jackknife=self.jackknife),
            undefined=listed.undefined,
            tails=heavy_tails.watched(names),
        )

    def _covaried(self, names: Names, targets: Names, joint: bool) -> Group:
        if len(names) <= (_MOST_COVARIED_IF_JOINT if joint else _MOST_COVARIED):
            return tuple(range(len(names)))
        if not joint:
            return ()
        formulas, places = self._catalogue(names).derived, curves.places(names)
        used = {x for name in targets for x in (formulas[name].names if name in formulas else [name])}
        if len(used) > summary.MOST_JOINT:
            raise InputError(
                f"joint=True takes at most {summary.MOST_JOINT:,} outputs. Name fewer in targets."
            )
        return tuple(sorted(places[name] for name in used.union(self.wanted.controls) if name in places))

    def estimate(self, evidence: Evidence[Design, Pilot], rule: Rule) -> Analysis:
        if (sample := evidence.sample) is None:
            return Analysis(cost=evidence.cost)
        listed, fitted = self._catalogue(sample.names), self._fit(sample, evidence)
        level = rule.confidence_level._replace(has_few_clusters=fitted.has_few_clusters)
        is_wide = len(sample.names) > _MOST_ONE_BY_ONE
        analysis = Analysis(
            EstimateTable(listed.names) if is_wide else dict.fromkeys(listed.names, Estimate()),
            rule.choose(listed.default_targets, listed.names),
            n=fitted.n,
            cost=evidence.cost,
            df=fitted.df(fitted.n),
            pairing=Pairing(is_bias_removed=self.jackknife),
            warnings=list(fitted.warnings),
        )
        needed = _needed(analysis, evidence, rule)
        linear: dict[str, Weights] = {}
        if fitted.n:
            self._add_means(analysis, fitted, level, first=len(listed.derived))
            linear = self._add_derived(analysis, fitted, listed, needed, level)
        _add_quantiles(analysis, sample, needed, level)
        if rule.joint:
            analysis.covariance = _covariance(analysis.targets, fitted, listed, linear)
        if evidence.paired:
            analysis.pairing.batches = banding.pairing(fitted, linear)
        if evidence.ending:
            banding.add(analysis, fitted, listed, linear, level, self.jackknife)
            self._describe(analysis, fitted, evidence, rule)
            analysis.warnings += doubts.warnings(analysis, fitted.by_row, linear, rule.sequential)
        self._complete(analysis, fitted, linear, evidence, rule)
        return analysis

    def _complete(
        self,
        analysis: Analysis,
        fitted: Fit,
        linear: dict[str, Weights],
        evidence: Evidence[Design, Pilot],
        rule: Rule,
    ) -> None:
        """For what depends on the way of sampling."""
        is_plain = not (
            self.wanted.controls or self.wanted.derived or self.wanted.undefined.names or rule.joint
        )
        if rule.sequential and is_plain and fitted.n:
            analysis.convergence = Convergence(
                earliest_stop=_least_count(analysis.targets[:_MOST_ONE_BY_ONE], fitted, rule)
            )

    def _fit(self, sample: Sample[Design], evidence: Evidence[Design, Pilot]) -> Fit:
        return fit(sample, self.wanted.controls)

    def _add_means(self, analysis: Analysis, fitted: Fit, level: ConfidenceLevel, first: int) -> None:
        """The outputs come after the ``first`` estimates."""
        names, moments = fitted.sample.names, fitted.sample.summary.moments
        bias = 0.0 if self.jackknife else None
        counts = fitted.counts.astype(int).tolist()
        if isinstance(analysis.estimates, EstimateTable):
            own = analysis.estimates.figures[:, first : first + len(names)]
            own[:-1], own[-1] = fitted.intervals(fitted.shapes(), slice(None), level), bias
            flat = np.flatnonzero(~(own[1] > 0)).tolist()
        else:
            for j, name in enumerate(names):
                made = fitted.output_interval(j, level)
                analysis.estimates[name] = made if bias is None else replace(made, bias=bias)
            flat = [j for j, name in enumerate(names) if not analysis.estimates[name].stderr]
        _explain_flat(analysis, fitted, [j for j in flat if counts[j] > 1])
        ends = zip(names, moments.low.tolist(), moments.high.tolist(), strict=True)
        analysis.special.one_signed = {name for name, low, high in ends if low >= 0 or high <= 0}
        analysis.counts = {
            names[j]: counts[j] for j in fitted.sample.layout.undefined if counts[j] < fitted.n
        }

    def _add_derived(
        self,
        analysis: Analysis,
        fitted: Fit,
        listed: Catalogue,
        needed: Container[str],
        level: ConfidenceLevel,
    ) -> dict[str, Weights]:
        linear: dict[str, Weights] = {}
        warnings: dict[str, str] = {}  # the first of each formula, which may serve a whole curve
        for name, formula in listed.derived.items():
            if name not in needed:
                continue
            made = derived.estimate(formula, fitted, level, self.jackknife)
            if fewest := [analysis.counts[x] for x in formula.names if x in analysis.counts]:
                analysis.counts[name] = min(fewest)
            if (
                isinstance(made, str)
                and curves.entry(name)
                and analysis.special.unvaried.issuperset(formula.names)
            ):
                analysis.special.unvaried.add(name)  # such as 0 / 0 at the start of a curve
                continue
            if isinstance(made, str):
                warnings.setdefault(formula.label, made)
                if analysis.counts.get(name, 1) and name in curves.places(analysis.targets):
                    analysis.block_stop(made)
                continue
            analysis.estimates[name], linear[name] = made.estimate, made.weights
            if made.is_constant:
                analysis.special.unvaried.add(name)
            if made.warning:
                warnings.setdefault(formula.label, made.warning)
            if made.is_doubtful and name in curves.places(analysis.targets):
                analysis.block_stop(made.warning)
            if made.jackknife and analysis.details.get("jackknife") != "summary":
                analysis.details["jackknife"] = made.jackknife
        analysis.warnings += warnings.values()
        return linear

    def _describe(
        self, analysis: Analysis, fitted: Fit, evidence: Evidence[Design, Pilot], rule: Rule
    ) -> None:
        sample, covaried = fitted.sample, fitted.sample.layout.covaried
        if fitted.n == 1:
            analysis.warnings.append("One replication gives no interval. Run at least two.")
        if analysis.counts:
            _describe_undefined(analysis, sample.names)
        elif fitted.n > 1 and len(covaried) > 1:
            matrix = fitted.by_row.covariance(covaried).tolist()
            analysis.details["covariance"] = {"names": [sample.names[j] for j in covaried], "matrix": matrix}
        if (histograms := evidence.previews.histograms) is not None:
            analysis.figures["histograms"] = {name: one._asdict() for name, one in histograms.items()}
        if evidence.ending == "budget" and not sample.taken:
            analysis.warnings.append(
                f"The budget of {rule.budget:g} is too small for even the first replication, so there is no "
                'estimate. Raise it, or set overrun="finish_first".'
            )
        if sample.taken == self.seeds < (rule.n or 0):
            analysis.warnings.append(
                f"The {sample.taken:,} seeds ran out before n={rule.n:,}. Give more seeds."
            )


def _needed(analysis: Analysis, evidence: Evidence[Design, Pilot], rule: Rule) -> Container[str]:
    """Of the derived values and quantiles, which are dear: on the way, those of the rule and the trace."""
    if evidence.ending or evidence.paired or len(analysis.estimates) <= _MOST_ONE_BY_ONE:
        return analysis.estimates
    return {*analysis.traced(), *analysis.targets[: None if rule.sequential or rule.joint else 1]}


def _least_count(targets: Names, fitted: Fit, rule: Rule) -> float:
    """Of those that are outputs."""
    moments, places, least = fitted.sample.summary.moments, curves.places(fitted.sample.names), 0.0
    for name, j in ((name, places[name]) for name in targets if name in places):
        squares = fitted.output_shape(j).variance * (moments.n - 1)
        mean, low, high = (float(figures[j]) for figures in (moments.mean, moments.low, moments.high))
        so_far = foresight.SoFar(moments.n, mean, squares, low, high)
        least = max(least, foresight.least_count(so_far, *rule.tolerances(name), rule.confidence))
    return least


def _explain_flat(analysis: Analysis, fitted: Fit, outputs: list[int]) -> None:
    """These have no standard error above 0."""
    names, moments, beyond = fitted.sample.names, fitted.sample.summary.moments, []
    for j in outputs:
        if moments.low[j] == moments.high[j]:
            analysis.special.unvaried.add(names[j])
        elif not 0 < fitted.basis.marginal(moments, j).variance < inf:
            analysis.estimates[names[j]] = Estimate(analysis.estimates[names[j]].value)
            beyond.append(names[j])
    if beyond:
        analysis.warnings.append(
            f"The variance of {curves.listing(beyond)} is beyond the range of a float. Rescale that output."
        )


def _describe_undefined(analysis: Analysis, outputs: Names) -> None:
    analysis.details["defined"] = analysis.counts
    if rare := [name for name in outputs if analysis.counts.get(name, 2) < 2]:
        analysis.warnings.append(
            f"{curves.listing(rare)} was defined in fewer than two replications, so it has no interval. If "
            "it is only rare, run longer. A tolerance waits for it if it is named in targets."
        )


def _covariance(targets: Names, fitted: Fit, listed: Catalogue, linear: dict[str, Weights]) -> Array | None:
    """None if it cannot be known. A derived target that has no value yet gets zeros."""
    covaried, places = fitted.sample.layout.covaried, curves.places(fitted.sample.names)
    if not all(name in places or name in listed.derived for name in targets):
        return None
    column, rows = {j: k for k, j in enumerate(covaried)}, np.zeros((len(targets), len(covaried)))
    for row, name in zip(rows, targets, strict=True):
        if weights := fitted.weights(places[name]) if name in places else linear.get(name):
            if not all(j in column for j in weights.outputs):
                return None
            row[[column[j] for j in weights.outputs]] = weights.values
    covariance = fitted.covariance(covaried) if covaried else np.zeros((0, 0))
    return means.quadratic(rows, covariance) * fitted.inflation / max(fitted.n, 1)


def _add_quantiles(
    analysis: Analysis, sample: Sample[Design], needed: Container[str], confidence: ConfidenceLevel
) -> None:
    blank = []
    for sketch, (j, levels) in zip(sample.summary.sketches, sample.layout.quantiles, strict=True):
        for level in levels:
            if (name := curves.quantile_name(sample.names[j], level)) not in needed:
                continue
            analysis.estimates[name] = made = quantiles.estimate(
                sketch, level, confidence.confidence, confidence.sequential
            )
            if sample.names[j] in analysis.special.unvaried:
                analysis.special.unvaried.add(name)
            if sketch.n < analysis.n:
                analysis.counts[name] = sketch.n
            if analysis.n and made.half_width is None:
                blank.append(name)
    if blank:
        analysis.warnings.append(
            f"{curves.listing(blank)} has no interval: too few replications lie beyond it. Run more."
        )
