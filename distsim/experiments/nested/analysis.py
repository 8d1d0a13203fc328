"""This module turns the pooled stages of a nested run into the ``Analysis`` that the engine judges.

The uniform stages (equal effort at every outer point) and the adaptive stages (more effort near a threshold)
each supply ``NestedFindings``, and the two are independent of each other.

The findings give the confidence intervals, which are widened by a bias allowance, and the simultaneous bands
of curves (array outputs). A derived value f(means) gets its variance by the delta method, as g' C g, where g
is the gradient of f and C is the covariance of the means.
"""

from collections.abc import Callable, Mapping, Sequence, Set
from dataclasses import replace
from types import MappingProxyType
from typing import NamedTuple

import numpy as np

from distsim.engine.analysis import Analysis
from distsim.engine.rule import StoppingRule
from distsim.experiments.nested.catalogue import NestedCatalogue
from distsim.experiments.nested.tails.steps import StepFunction
from distsim.experiments.shared import fieller, heavy_tails, means
from distsim.inputs import curves
from distsim.stats import Array, bands, batches, counts, intervals, projection
from distsim.stats.intervals import ConfidenceLevel, Estimate

_HEAVY_TAIL_ADVICE = "Ask for quantiles, or cap the input or the output at the most that is possible."
_JUMP_STDERRS = 1.5  # for each of two scenarios, which makes about the 2.13 * sqrt(2) of their difference


class EstimateUncertainty(NamedTuple):
    """The value, variance, degrees of freedom and bias of one estimate."""

    value: float
    variance: float  # the sampling variance of `value`
    df: float
    skewness: float
    variance_of_variance: float  # relative to the square of `variance`
    bias: float | None  # the bias that remains in `value`; None if it was not measured
    bias_variance: float = 0.0  # the variance of the estimate of that bias
    margin: float = 0.0  # a bound on a further bias of unknown sign, which `bias` may partly cover
    jump_variance: float = 0.0  # the part of `variance` that allows for a jump that the points may hide

    def interval(self, level: ConfidenceLevel) -> Estimate:
        """Return the interval. It allows for the error in the bias, but ``stderr`` is the sampling error."""
        estimate = intervals.interval(
            self.value,
            self.variance + self.bias_variance,
            self.df + 1e-9,  # a single degree of freedom must not round down to none
            level,
            skew=self.skewness,
            variance_of_variance=self.variance_of_variance,
            bias=self.bias,
        )
        if estimate.stderr is None:
            return estimate
        return self.with_margin(replace(estimate, stderr=self.variance**0.5))

    def with_margin(self, estimate: Estimate) -> Estimate:
        """Return the estimate with each end moved out by the margin, less what the bias has moved it."""
        if not self.margin:
            return estimate
        bias = self.bias or 0.0
        lowered = intervals.with_bias_allowance(estimate, max(self.margin - max(bias, 0.0), 0.0))
        return intervals.with_bias_allowance(lowered, -max(self.margin - max(-bias, 0.0), 0.0))


class NestedFindings(NamedTuple):
    """The pooled results of one kind of stage, uniform or adaptive, by the names of the estimates."""

    uncertainties: Mapping[str, EstimateUncertainty]  # lacks a name that has no estimate yet
    unvaried: Set[str]  # the estimates that have shown no variance
    one_signed: Set[str]  # the estimates of quantities that never change sign
    stop_blocker: Callable[[str], str | None]  # why an estimate's interval cannot be trusted, if it cannot
    # Independent terms of an estimate's error, such as one for each randomization. A sweep subtracts those
    # of two scenarios, to get the variance of their difference under common random numbers.
    error_parts: Callable[[str], Array]
    covariance: Callable[[Sequence[str]], Array | None]  # None if it is unknown
    # The confidence that each named interval needs, for all of them to hold at once at a given confidence.
    band_confidence: Callable[[Sequence[str], float], float]
    tail_indices: Mapping[str, float]  # only for tails so heavy that the variance may be infinite
    # The number of outer points behind each mean that was 0, or 1, at all of them.
    unseen_events: Mapping[str, int] = MappingProxyType({})


def _is_indicator(name: str, catalogue: NestedCatalogue) -> bool:
    """Return whether an estimate is a step from 0 to 1."""
    step = catalogue.steps.get(name)
    return step is not None and (step.least, step.greatest) == (0, 1)


def _events_to_bound(
    catalogue: NestedCatalogue, findings: Mapping[str, NestedFindings], rule: StoppingRule
) -> dict[str, int]:
    """Return the number of outer points behind each estimate that counts as an unseen event.

    Beside outputs that vary, a 0 or a 1 may well be a constant. Unless the user named it, its own interval
    then shows the bound, but it affects no derived value, difference or stop.
    """
    is_all_constant = all(name in source.unvaried for name, source in findings.items())
    named = {entry for name in rule.named_estimates for entry in curves.selected_by(name, catalogue.names)}
    return {
        name: source.unseen_events[name]
        for name, source in findings.items()
        if name in source.unseen_events
        and (is_all_constant or name in named or _is_indicator(name, catalogue))
    }


class NestedAnalysisBuilder:
    """A builder of an ``Analysis``, from the ``findings`` behind each estimate that is not derived."""

    def __init__(
        self, catalogue: NestedCatalogue, findings: Mapping[str, NestedFindings], rule: StoppingRule
    ) -> None:
        self._catalogue = catalogue
        self._findings = findings
        self._rule = rule
        self._unseen_events = _events_to_bound(catalogue, findings, rule)
        self._uncertainties: dict[str, EstimateUncertainty] = {}
        for name, source in findings.items():
            if name in source.uncertainties:
                self._uncertainties[name] = source.uncertainties[name]
            if count := self._unseen_events.get(name):  # the margin passes the bound on to derived values
                bound = counts.unseen_event_bound(count, rule.confidence)
                self._uncertainties[name] = self._uncertainties[name]._replace(margin=bound)
        self._linearised: dict[str, fieller.ExpandedFormula] = {}  # by derived value
        self._derived_warnings: dict[str, str] = {}
        for name in catalogue.derived:
            self._linearise(name)

    def add_estimates(self, analysis: Analysis) -> None:
        """Add the intervals, and all else that the stopping rule needs."""
        catalogue, rule, findings = self._catalogue, self._rule, self._findings
        analysis.estimates = {name: self._interval(name, rule.confidence_level) for name in catalogue.names}
        targets = analysis.targets = rule.resolve_targets(catalogue.default_targets, catalogue.names)

        unvaried = {name for name, source in findings.items() if name in source.unvaried}
        unvaried |= {name for name in self._linearised if unvaried.issuperset(catalogue.underlying([name]))}
        analysis.special.unvaried = unvaried
        analysis.special.one_signed = {name for name, source in findings.items() if name in source.one_signed}

        for name, count in self._unseen_events.items():
            analysis.bound_unseen_event(name, count, rule.confidence, _is_indicator(name, catalogue))

        blockers = [self._derived_warnings.get(name) for name in targets]
        blockers += [findings[name].stop_blocker(name) for name in self._estimates_behind(targets)]
        analysis.block_stop(next(filter(None, blockers), None))
        # The entries of a derived curve share a label, and so give one warning.
        by_label = {catalogue.derived[name].label: text for name, text in self._derived_warnings.items()}
        analysis.warnings += by_label.values()

        dfs = [self._uncertainties[name].df for name in targets if name in self._uncertainties]
        analysis.df = min(dfs, default=0)
        if rule.joint:
            analysis.covariance = self._joint_covariance(targets)

    def add_pairing(self, analysis: Analysis) -> None:
        """Add the error parts by which a sweep compares scenarios on common random numbers."""
        analysis.pairing.batches = {
            name: batches.singletons(self._error_parts(name)) for name in self._uncertainties
        }
        # The error parts show neither a kink's margin nor a hidden jump, and these need not cancel.
        for name, uncertainty in self._uncertainties.items():
            bound = uncertainty.margin + _JUMP_STDERRS * uncertainty.jump_variance**0.5
            analysis.pairing.bias_bounds[name] = (bound, bound)

    def add_bands_and_warnings(self, analysis: Analysis) -> None:
        """Add what only the final analysis needs: simultaneous bands, and warnings of heavy tails."""
        level, findings = self._rule.confidence_level, self._findings
        for entries in curves.entries_by_curve(self._catalogue.names).values():
            varying = [name for name in entries if name not in analysis.special.unvaried]
            if entries[0] in findings and entries[0] not in findings[entries[0]].unseen_events:
                confidence = findings[entries[0]].band_confidence(varying, level.confidence)
            else:
                confidence = bands.sidak_level(level.confidence, len(varying or entries))
            band_level = level._replace(confidence=confidence)
            analysis.bands |= {name: self._interval(name, band_level) for name in entries}
        for name in filter(self._linearised.__contains__, analysis.targets):
            analysis.warnings += self._zero_argument_warnings(name)
        needed = [(name, findings[name].tail_indices) for name in self._estimates_behind(analysis.targets)]
        tail_indices = {name: indices[name] for name, indices in needed if name in indices}
        analysis.warnings += heavy_tails.infinite_variance_warnings(tail_indices, _HEAVY_TAIL_ADVICE)

    def _estimates_behind(self, targets: Sequence[str]) -> list[str]:
        """Return the estimates that these targets depend on, and that have findings."""
        return [name for name in self._catalogue.underlying(targets) if name in self._findings]

    def _interval(self, name: str, level: ConfidenceLevel) -> Estimate:
        """Return an estimate with its interval, or an empty one if there is none yet."""
        uncertainty = self._uncertainties.get(name)
        if uncertainty is None:
            return Estimate()
        if name in self._linearised:
            return self._derived_interval(name, level)
        if count := self._findings[name].unseen_events.get(name):
            return counts.unseen_event_estimate(uncertainty.value, count, level.confidence)
        estimate = uncertainty.interval(level)
        step = self._catalogue.steps.get(name)
        return _clipped(estimate, step) if step else estimate

    def _linearise(self, name: str) -> None:
        """Give a derived value its uncertainty by the delta method, or record why it has none."""
        formula = self._catalogue.derived[name]
        if not all(argument in self._uncertainties for argument in formula.names):
            return
        arguments = [self._uncertainties[argument] for argument in formula.names]
        level = self._rule.confidence_level
        centre = np.array([self._interval(argument, level).value for argument in formula.names], float)
        stderrs = np.sqrt([argument.variance for argument in arguments])
        expansion = means.expand(formula, centre, stderrs)
        if isinstance(expansion, str):
            self._derived_warnings[name] = expansion
            return
        covariance = self._covariance(formula.names)
        if covariance is None:
            covariance = projection.worst_case_covariance(expansion.gradient, stderrs)
        one_signed = all(argument in self._findings[argument].one_signed for argument in formula.names)
        self._linearised[name] = fieller.ExpandedFormula(formula, centre, expansion, covariance, one_signed)
        self._uncertainties[name] = _delta_method(expansion.value, expansion.gradient, arguments, covariance)

    def _derived_interval(self, name: str, level: ConfidenceLevel) -> Estimate:
        """Correct the linear interval for the formula's curvature, and then add the bias allowance."""
        uncertainty = self._uncertainties[name]
        linear = uncertainty._replace(bias=None, margin=0.0).interval(level)
        estimate, warning = fieller.choose_interval(self._linearised[name], linear, level)
        if warning:
            self._derived_warnings[name] = warning
        widened = intervals.with_bias_allowance(estimate, uncertainty.bias or 0.0)
        return replace(uncertainty.with_margin(widened), bias=uncertainty.bias)

    def _zero_argument_warnings(self, name: str) -> list[str]:
        """Warn if a derived value's interval is too narrow, should an argument of 0 be an unseen event."""
        shifts = {}
        for output, slope in self._gradient(name).items():
            count = self._findings[output].unseen_events.get(output)
            if count and output not in self._unseen_events and not self._uncertainties[output].value:
                shifts[output] = abs(slope) * counts.unseen_event_bound(count, self._rule.confidence)
        if sum(shifts.values()) <= self._uncertainties[name].variance ** 0.5:
            return []
        return [
            f"The derived value {name!r} uses {curves.abbreviated_list(shifts)}, which was always 0. If that "
            "is a rare event and not a constant, the interval is too narrow. Name it in targets."
        ]

    def _gradient(self, name: str) -> dict[str, float]:
        """Return an estimate's derivative with respect to each of the estimates that it is made from."""
        if linearised := self._linearised.get(name):
            return dict(zip(linearised.formula.names, linearised.expansion.gradient.tolist(), strict=True))
        return {name: 1.0}

    def _group_by_findings(self, names: Sequence[str]) -> list[tuple[NestedFindings, list[int]]]:
        """Return the findings of each kind of stage, with the positions of its estimates among ``names``."""
        groups: dict[int, tuple[NestedFindings, list[int]]] = {}
        for j, name in enumerate(names):
            source = self._findings[name]
            _, positions = groups.setdefault(id(source), (source, []))
            positions.append(j)
        return list(groups.values())

    def _covariance(self, names: Sequence[str]) -> Array | None:
        """Return the covariance of estimates that are not derived, with a block for each kind of stage."""
        matrix = np.zeros((len(names),) * 2)
        for source, positions in self._group_by_findings(names):
            block = source.covariance([names[j] for j in positions])
            if block is None:
                return None
            matrix[np.ix_(positions, positions)] = block
        return matrix

    def _joint_covariance(self, targets: Sequence[str]) -> Array | None:
        """Return the covariance of the targets, or zeros while one of them has no estimate."""
        if not all(name in self._uncertainties for name in targets):
            return np.zeros((len(targets),) * 2)
        underlying = self._catalogue.underlying(targets)
        covariance = self._covariance(underlying)
        if covariance is None or not self._linearised:
            return covariance
        gradients = map(self._gradient, targets)
        jacobian = np.array([[gradient.get(name, 0.0) for name in underlying] for gradient in gradients])
        return means.quadratic_form(jacobian, covariance)

    def _error_parts(self, name: str) -> Array:
        """Return the independent parts of an estimate's linearised error, from both kinds of stage."""
        gradient = self._gradient(name)
        names = list(gradient)
        parts = [
            sum(gradient[names[j]] * source.error_parts(names[j]) for j in positions)
            for source, positions in self._group_by_findings(names)
        ]
        return np.concatenate(parts)


def _clipped(estimate: Estimate, step: StepFunction) -> Estimate:
    """Keep the mean of a step function, and its interval, within the values that the function can take."""

    def clip(x: float | None) -> float | None:
        return None if x is None else min(max(x, step.least), step.greatest)

    return replace(estimate, value=clip(estimate.value), low=clip(estimate.low), high=clip(estimate.high))


def _delta_method(
    value: float, gradient: Array, arguments: Sequence[EstimateUncertainty], covariance: Array
) -> EstimateUncertainty:
    """Return the uncertainty of a linearised function. Its skewness treats the arguments as independent."""
    variance_terms = gradient**2 * [argument.variance for argument in arguments]
    shares = variance_terms / (variance_terms.sum() or 1.0)
    skewness_terms = np.sign(gradient) * shares**1.5 * [argument.skewness for argument in arguments]
    slopes_and_arguments = zip(gradient.tolist(), arguments, strict=True)
    biases = [slope * argument.bias for slope, argument in slopes_and_arguments if argument.bias is not None]
    bias_stderrs = np.abs(gradient) * np.sqrt([argument.bias_variance for argument in arguments])
    return EstimateUncertainty(
        value=value,
        variance=max(float(means.quadratic_form(gradient[None, :], covariance)[0, 0]), 0.0),
        df=min(argument.df for argument in arguments),
        skewness=float(skewness_terms.sum()),
        variance_of_variance=max(argument.variance_of_variance for argument in arguments),
        bias=sum(biases) if biases else None,
        bias_variance=float(bias_stderrs.sum() ** 2),
        margin=float((np.abs(gradient) * [argument.margin for argument in arguments]).sum()),
        jump_variance=float((gradient**2 * [argument.jump_variance for argument in arguments]).sum()),
    )
