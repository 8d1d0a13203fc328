"""This module is the driver's side of a run of replications: it turns their summary into estimates.

The run is one endless stage, whose rows are the replications' outputs. The estimator first tells the engine
which moments of the rows to keep. At each interim analysis, it then gives intervals for the outputs' means,
for derived values, which are smooth functions of those means, and for quantiles. The final analysis also gets
the bands of curves, the details and the warnings about tails.

The estimator here is for independent rows, and ``randomized_estimators.py`` adapts it to dependent ones.
"""

from collections.abc import Container, Hashable
from dataclasses import dataclass, field, replace
from functools import cached_property
from math import inf

import numpy as np

from distsim.engine.analysis import Analysis, Convergence, EstimateTable, Pairing
from distsim.engine.policies import AnalysisNeeds, FailurePolicy, IntrinsicLimit
from distsim.engine.rule import StoppingRule
from distsim.engine.stages import summary
from distsim.engine.stages.estimator import Estimator
from distsim.engine.stages.evidence import Evidence
from distsim.engine.stages.stage import RowCost, Stage
from distsim.engine.stages.summary import SummaryLayout
from distsim.engine.stopping import STALL_LIMIT
from distsim.errors import InputError
from distsim.experiments.replications import derived, unseen_events
from distsim.experiments.replications.catalogue import OutputOptions, ReplicationCatalogue, build_catalogue
from distsim.experiments.replications.curve_bands import add_bands
from distsim.experiments.replications.design import ReplicationSample, ReplicationSetting, SobolPilotResult
from distsim.experiments.replications.fit import MeansFit, fit_means
from distsim.experiments.replications.tail_warnings import tail_warnings
from distsim.experiments.shared import heavy_tails, means
from distsim.inputs import curves
from distsim.inputs.expressions import Formula
from distsim.models.model import CPU
from distsim.models.outputs import Names, OutputTraits
from distsim.sampling.schemes.base import SamplingScheme
from distsim.stats import Array, bands, quantiles, stopping_bound
from distsim.stats.intervals import ConfidenceLevel, Estimate
from distsim.stats.products import OutputIndices

# The work for a full covariance matrix grows with the square of the outputs. With more than this many, only
# the covariances that are needed are tracked.
_MAX_FULL_COVARIANCE = 8
_MAX_FULL_COVARIANCE_IF_JOINT = 64  # higher, since a full matrix lets a resume choose another joint region
# With more estimates than this, arrays are faster than a loop, and unneeded ones are worth skipping.
_MAX_ONE_BY_ONE = 16
_CPU_BUDGET_WARNING = "A budget in CPU seconds ends at a count that differs between runs; n repeats this one."
_MISSING_OUTPUT_ADVICE = (
    "If an output has no value in some replications, return NaN and name it in "
    "Replications(undefined=[...]), which averages it where it is defined. If you do not need it, choose "
    "the others with outputs=[...]."
)

ReplicationEvidence = Evidence[ReplicationSetting, SobolPilotResult]


@dataclass(frozen=True)
class SampleMeans(Estimator[ReplicationSetting, SobolPilotResult]):
    """The estimator of means, derived values and quantiles from independent replications."""

    options: OutputOptions
    jackknife: bool  # whether to remove the bias of derived values
    cost: RowCost  # of one replication
    scheme: SamplingScheme
    seed_count: float = inf  # how many seeds the user gave, after which the run ends
    # These caches save time at each interim analysis and in each scenario of a sweep, and change no result.
    _catalogues: dict[Names, ReplicationCatalogue] = field(default_factory=dict)
    _layouts: dict[Hashable, SummaryLayout] = field(default_factory=dict)

    failure_policy = FailurePolicy(missing_output_advice=_MISSING_OUTPUT_ADVICE)

    @cached_property
    def intrinsic_limit(self) -> IntrinsicLimit:
        return IntrinsicLimit(ends_by_itself=self.seed_count < inf, max_count=self.seed_count)

    @cached_property
    def analysis_needs(self) -> AnalysisNeeds:
        return AnalysisNeeds(batch_means=False, user_code=bool(self.options.derived))

    def _catalogue(self, outputs: Names) -> ReplicationCatalogue:
        if outputs not in self._catalogues:
            self._catalogues[outputs] = build_catalogue(self.options, outputs)
        return self._catalogues[outputs]

    def _targets(self, outputs: Names, rule: StoppingRule) -> Names:
        """Return the estimates that the rule's tolerance applies to. Raise InputError for an unknown one."""
        catalogue = self._catalogue(outputs)
        return rule.resolve_targets(catalogue.default_targets, catalogue.names)

    def next_stage(self, evidence: ReplicationEvidence, rule: StoppingRule) -> Stage[ReplicationSetting]:
        notes = (_CPU_BUDGET_WARNING,) if self.cost.output == CPU and rule.budget else ()
        return Stage(ReplicationSetting(), cost=self.cost, histograms=True, notes=notes)

    def layout(self, setting: ReplicationSetting, names: Names, rule: StoppingRule) -> SummaryLayout:
        key = (names, rule.targets, rule.names_with_tolerance, rule.joint)
        if key not in self._layouts:
            self._layouts[key] = self._build_layout(names, rule)
        return self._layouts[key]

    def _build_layout(self, names: Names, rule: StoppingRule) -> SummaryLayout:
        """Return what the engine must keep of rows with these outputs."""
        catalogue = self._catalogue(names)
        targets = self._targets(names, rule)
        width = len(names)
        # The skewness and kurtosis of a combination need the joint moments of its outputs. A derived value is
        # such a combination, and with control variates so is every output.
        controls = [names.index(name) for name in self.options.controls]
        combinations = [means.argument_columns(formula, names) for formula in catalogue.derived.values()]
        if controls:
            combinations += [[j] for j in range(width)]
        return SummaryLayout(
            width,
            groups=tuple(tuple(sorted({*outputs, *controls})) for outputs in combinations),
            covaried=self._covariance_columns(names, targets, rule.joint),
            quantiles=catalogue.quantiles,
            max_batches=bands.MAX_BAND_RESIDUALS if curves.entries_by_curve(catalogue.names) else 0,
            leaf_size=summary.leaf_size_for(width, exact_jackknife=self.jackknife),
            undefined=catalogue.undefined,
            tails=heavy_tails.monitored_outputs(names),
        )

    def _covariance_columns(self, names: Names, targets: Names, is_joint: bool) -> OutputIndices:
        """Return the outputs whose covariances are tracked: all of a few, or those a joint region needs."""
        max_full = _MAX_FULL_COVARIANCE_IF_JOINT if is_joint else _MAX_FULL_COVARIANCE
        if len(names) <= max_full:
            return tuple(range(len(names)))
        if not is_joint:
            return ()
        formulas = self._catalogue(names).derived
        used: set[str] = set()
        for target in targets:
            used.update(formulas[target].names if target in formulas else [target])
        if len(used) > summary.MAX_COVARIED_OUTPUTS:
            raise InputError(
                f"joint=True takes at most {summary.MAX_COVARIED_OUTPUTS:,} outputs. Name fewer in targets."
            )
        columns = curves.index_by_name(names)
        return tuple(sorted(columns[name] for name in used.union(self.options.controls) if name in columns))

    def estimate(self, evidence: ReplicationEvidence, rule: StoppingRule) -> Analysis:
        """Return the analysis of the replications so far."""
        sample = evidence.sample
        if sample is None:
            return Analysis(cost=evidence.cost)
        catalogue = self._catalogue(sample.names)
        fit = self._fit(sample, evidence)
        level = rule.confidence_level._replace(has_few_randomizations=fit.has_few_randomizations)
        is_wide = len(sample.names) > _MAX_ONE_BY_ONE
        estimates = EstimateTable(catalogue.names) if is_wide else dict.fromkeys(catalogue.names, Estimate())
        analysis = Analysis(
            estimates,
            rule.resolve_targets(catalogue.default_targets, catalogue.names),
            n=fit.n,
            cost=evidence.cost,
            df=fit.df(fit.n),
            pairing=Pairing(is_bias_removed=self.jackknife),
            warnings=list(fit.warnings),
        )
        needed = _needed_names(analysis, evidence, rule)
        if fit.n:
            self._add_means(analysis, fit, level, offset=len(catalogue.derived))
            self._add_derived(analysis, fit, needed, level)
        if analysis.special.unvaried:
            traits = evidence.previews.traits or OutputTraits()
            if traits.is_deterministic and analysis.special.unvaried.issuperset(sample.names):
                analysis.special.is_deterministic = True
            else:
                unseen_events.add_bounds(analysis, fit, catalogue.derived, traits.booleans, rule)
        if rule.sequential and rule.has_limit and fit.n >= STALL_LIMIT:
            analysis.special.rare = unseen_events.rare_targets(analysis, fit)
        _add_quantiles(analysis, fit, needed, level)
        if rule.joint:
            analysis.covariance = _target_covariance(analysis.targets, fit, catalogue)
        if evidence.paired and fit.batches is not None:
            names = (*sample.names, *fit.linearized)
            analysis.pairing.batches = fit.batches_by_estimate(fit.influences(fit.batches), names)
        if evidence.stop_reason:
            analysis.formula_arguments = {name: f.names for name, f in self.options.derived.items()}
            add_bands(analysis, fit, catalogue, level, self.jackknife)
            self._add_final_details(analysis, fit, evidence, rule)
            analysis.warnings += tail_warnings(analysis, fit.as_independent, rule.sequential)
        self._add_scheme_results(analysis, fit, evidence, rule)
        return analysis

    def _fit(self, sample: ReplicationSample, evidence: ReplicationEvidence) -> MeansFit:
        return fit_means(sample, self.options.controls)

    def _add_scheme_results(
        self, analysis: Analysis, fit: MeansFit, evidence: ReplicationEvidence, rule: StoppingRule
    ) -> None:
        """Add the parts of an analysis that depend on the sampling scheme.

        For plain means of independent rows, that is a count before which no tolerance can be met, so that the
        runner may skip the interim analyses until then.
        """
        options = self.options
        are_plain_means = not (options.controls or options.derived or options.undefined.names or rule.joint)
        if rule.sequential and are_plain_means and fit.n:
            earliest_stop = _earliest_stop(analysis.targets[:_MAX_ONE_BY_ONE], fit, rule)
            analysis.convergence = Convergence(earliest_stop=earliest_stop)

    def _add_means(self, analysis: Analysis, fit: MeansFit, level: ConfidenceLevel, offset: int) -> None:
        """Add the estimates of the outputs' means, which start at this ``offset`` among all the estimates."""
        names, moments = fit.sample.names, fit.sample.summary.moments
        bias = 0.0 if self.jackknife else None  # the jackknife finds no bias in a plain mean
        if isinstance(analysis.estimates, EstimateTable):
            # This is a view of the table, whose rows are the value, stderr, low, high and bias.
            figures = analysis.estimates.figures[:, offset : offset + len(names)]
            figures[:-1] = fit.output_intervals(slice(None), level)
            figures[-1] = bias
            without_stderr = np.flatnonzero(~(figures[1] > 0)).tolist()
        else:
            for j, name in enumerate(names):
                estimate = fit.output_interval(j, level)
                analysis.estimates[name] = estimate if bias is None else replace(estimate, bias=bias)
            without_stderr = [j for j, name in enumerate(names) if not analysis.estimates[name].stderr]
        counts = fit.counts.astype(int).tolist()
        _explain_missing_stderrs(analysis, fit, [j for j in without_stderr if counts[j] > 1])
        ranges = zip(names, moments.low.tolist(), moments.high.tolist(), strict=True)
        analysis.special.one_signed = {name for name, low, high in ranges if low >= 0 or high <= 0}
        analysis.counts = {names[j]: counts[j] for j in fit.sample.layout.undefined if counts[j] < fit.n}

    def _add_derived(
        self, analysis: Analysis, fit: MeansFit, needed: Container[str], level: ConfidenceLevel
    ) -> None:
        """Add the ``needed`` derived values, and store the linearization of each in ``fit.linearized``."""
        warnings: dict[str, str] = {}  # only the first of each formula, which may serve a whole curve
        unvaried = analysis.special.unvaried
        for name, formula in self._catalogue(fit.sample.names).derived.items():
            if name not in needed:
                continue
            outcome = derived.estimate(formula, fit, level, self.jackknife)
            counts = [analysis.counts[output] for output in formula.names if output in analysis.counts]
            if counts:
                analysis.counts[name] = min(counts)
            if isinstance(outcome, str):  # it has no value, and this says why
                if curves.parse_entry(name) and unvaried.issuperset(formula.names):
                    unvaried.add(name)  # such as 0 / 0 at the start of a curve, which needs no warning
                    continue
                warnings.setdefault(formula.label, outcome)
                was_ever_defined = analysis.counts.get(name, 1) > 0
                if was_ever_defined and name in curves.index_by_name(analysis.targets):
                    analysis.block_stop(outcome)
                continue
            analysis.estimates[name] = outcome.estimate
            fit.linearized[name] = outcome.combination
            _mark_special_cases(analysis, name, formula, outcome)
            if warning := outcome.stop_blocker or outcome.warning:
                warnings.setdefault(formula.label, warning)
            if outcome.stop_blocker and name in curves.index_by_name(analysis.targets):
                analysis.block_stop(outcome.stop_blocker)
            # The run's jackknife is reported as exact only if every derived value's was.
            if outcome.jackknife and analysis.details.get("jackknife") != "summary":
                analysis.details["jackknife"] = outcome.jackknife
        analysis.warnings += warnings.values()

    def _add_final_details(
        self, analysis: Analysis, fit: MeansFit, evidence: ReplicationEvidence, rule: StoppingRule
    ) -> None:
        """Add the details, the histograms, and the warnings about too few replications."""
        sample = fit.sample
        covaried = sample.layout.covaried
        if fit.n == 1:
            analysis.warnings.append("One replication gives no interval. Run at least two.")
        if analysis.counts:
            analysis.details["defined"] = analysis.counts
            if rare := [name for name in sample.names if analysis.counts.get(name, 2) < 2]:
                analysis.warnings.append(
                    f"{curves.abbreviated_list(rare)} was defined in fewer than two replications, so it has "
                    "no interval. If it is only rare, run longer. A tolerance waits for it if it is named in "
                    "targets."
                )
        elif fit.n > 1 and len(covaried) > 1:
            matrix = fit.as_independent.covariance(covaried).tolist()
            analysis.details["covariance"] = {"names": [sample.names[j] for j in covaried], "matrix": matrix}
        histograms = evidence.previews.histograms
        if histograms is not None:
            analysis.figures["histograms"] = {name: bins._asdict() for name, bins in histograms.items()}
        if evidence.stop_reason == "budget" and not sample.row_count:
            analysis.warnings.append(
                f"The budget of {rule.budget:g} is too small for even the first replication, so there is no "
                'estimate. Raise it, or set overrun="finish_first".'
            )
        if sample.row_count == self.seed_count < (rule.n or 0):
            analysis.warnings.append(
                f"The {sample.row_count:,} seeds ran out before n={rule.n:,}. Give more seeds."
            )


def _mark_special_cases(
    analysis: Analysis, name: str, formula: Formula, outcome: derived.DerivedEstimate
) -> None:
    """Record whether a derived value has been widened, has not varied, or is flat far around the means."""
    if outcome.is_widened:
        analysis.special.widened.add(name)
    if outcome.is_constant:
        analysis.special.unvaried.add(name)
    elif outcome.is_flat:
        analysis.special.negligible.add(name)  # so that no tolerance waits for it
        if name in curves.index_by_name(analysis.targets) and not curves.parse_entry(name):
            analysis.warnings.append(
                f"{formula.label} did not vary, since it is flat around the means. "
                f"{derived.PER_REPLICATION_ADVICE}"
            )


def _needed_names(analysis: Analysis, evidence: ReplicationEvidence, rule: StoppingRule) -> Container[str]:
    """Return the names for which this analysis must compute a derived value or a quantile.

    Those are expensive. So if there are many, an interim analysis computes only those that the stopping rule
    uses, and those whose history the run records.
    """
    if evidence.stop_reason or evidence.paired or len(analysis.estimates) <= _MAX_ONE_BY_ONE:
        return analysis.estimates
    targets = analysis.targets if rule.sequential or rule.joint else analysis.targets[:1]
    return {*analysis.traced_names(), *targets}


def _earliest_stop(targets: Names, fit: MeansFit, rule: StoppingRule) -> float:
    """Return a count before which some target's mean cannot meet its tolerance, whatever rows may come."""
    moments = fit.sample.summary.moments
    earliest = 0.0
    for name in targets:
        if name not in fit.columns:  # a quantile
            continue
        j = fit.columns[name]
        sum_of_squares = fit.output_shape(j).variance * (moments.n - 1)
        so_far = stopping_bound.SampleSoFar(
            moments.n, float(moments.mean[j]), sum_of_squares, float(moments.low[j]), float(moments.high[j])
        )
        rows_needed = stopping_bound.min_rows_needed(so_far, *rule.tolerances(name), rule.confidence)
        earliest = max(earliest, rows_needed)
    return earliest


def _explain_missing_stderrs(analysis: Analysis, fit: MeansFit, outputs: list[int]) -> None:
    """Mark which of these outputs are constant, and warn of those whose variance overflows or underflows."""
    names, moments = fit.sample.names, fit.sample.summary.moments
    out_of_range = []
    for j in outputs:
        if moments.low[j] == moments.high[j]:
            analysis.special.unvaried.add(names[j])
        elif not 0 < fit.basis.marginal(moments, j).variance < inf:
            analysis.estimates[names[j]] = Estimate(analysis.estimates[names[j]].value)
            out_of_range.append(names[j])
    if out_of_range:
        analysis.warnings.append(
            f"The variance of {curves.abbreviated_list(out_of_range)} is beyond the range of a float. "
            "Rescale that output."
        )


def _target_covariance(targets: Names, fit: MeansFit, catalogue: ReplicationCatalogue) -> Array | None:
    """Return the covariance matrix of the targets' estimates. A derived target with no value gets zeros.

    Return None if a target is a quantile, or uses an output whose covariances were not tracked.
    """
    if not all(name in fit.columns or name in catalogue.derived for name in targets):
        return None
    covaried = fit.sample.layout.covaried
    position = {j: k for k, j in enumerate(covaried)}
    weights = np.zeros((len(targets), len(covaried)))
    for target_weights, name in zip(weights, targets, strict=True):
        if name in fit.columns or name in fit.linearized:
            combination = fit.combination(name)
            if not all(j in position for j in combination.outputs):
                return None
            target_weights[[position[j] for j in combination.outputs]] = combination.weights
    covariance = fit.covariance(covaried) if covaried else np.zeros((0, 0))
    return means.quadratic_form(weights, covariance) * fit.inflation / max(fit.n, 1)


def _add_quantiles(analysis: Analysis, fit: MeansFit, needed: Container[str], level: ConfidenceLevel) -> None:
    """Add the estimates of the ``needed`` quantiles, and warn of those that have no interval yet."""
    without_interval = []
    for name, j, sketch, quantile_level in fit.quantile_sketches():
        if name not in needed:
            continue
        estimate = quantiles.estimate(sketch, quantile_level, level.confidence, level.sequential)
        analysis.estimates[name] = estimate
        if fit.sample.names[j] in analysis.special.unvaried:
            analysis.special.unvaried.add(name)
        if sketch.n < analysis.n:
            analysis.counts[name] = sketch.n
        if analysis.n and estimate.half_width is None:
            without_interval.append(name)
    if without_interval:
        analysis.warnings.append(
            f"{curves.abbreviated_list(without_interval)} has no interval: too few replications lie beyond "
            "it. Run more."
        )
