"""This module estimates a derived value, which is a smooth function f of the outputs' means m.

By the delta method, f(m) has about the same error as the mean of g . Y, where g is the gradient of f at m and
Y is the outputs of one replication. That gives its interval. Its bias is about

    bias = sum(H * C) / (2 * n)

where H is the Hessian of f, C is the covariance matrix of Y, and n counts the replications. The jackknife
removes that bias (Glynn and Heidelberger 1992, Jackknifing under a Budget Constraint). It leaves out each
replication in turn while the run is short enough for the driver to hold them all, and otherwise subtracts the
formula above. Where f is far from linear over the interval, Fieller's interval takes the place of either.
Where it has a step or a kink there, the interval is widened to its range, which ``kinks.py`` finds.
"""

from dataclasses import replace
from math import isfinite
from typing import NamedTuple

import numpy as np

from distsim.engine.stages import summary
from distsim.experiments.replications import kinks
from distsim.experiments.replications.fit import LinearCombination, MeansFit
from distsim.experiments.shared import fieller, means
from distsim.inputs.expressions import Formula
from distsim.stats import intervals, jackknife
from distsim.stats.intervals import ConfidenceLevel, Estimate
from distsim.stats.moments import DistributionShape

_NOTABLE_BIAS = 0.5  # standard errors, which cost a 95% interval three percentage points of coverage
# A step or a kink that lengthens the interval by more than this factor forbids a stop, since a run tends to
# meet its tolerance just when the estimate is furthest off.
_GRAVE_WIDENING = 2.0
_FLAT_RADIUS = 5.0  # standard errors, within which a formula must be flat for its value to count as certain
PER_REPLICATION_ADVICE = (
    "If you mean it to apply in each replication, as for a chance, compute it in the model."
)


class DerivedEstimate(NamedTuple):
    """The estimate of one derived value, with what the rest of the analysis needs to know of it."""

    estimate: Estimate
    combination: LinearCombination  # g . Y
    is_constant: bool  # whether that combination has not varied
    jackknife: str | None  # "exact" if it left out single replications, or "summary" if it used the formula
    warning: str | None
    stop_blocker: str | None  # a graver warning, which also forbids a run to stop on this interval
    is_widened: bool = False  # whether a step or a kink has widened the interval
    is_flat: bool = False  # whether the formula is flat far around means that have all varied


class _Linearization(NamedTuple):
    """The linear approximation of a derived value at the estimated means."""

    value: float  # f(m)
    combination: LinearCombination  # the gradient's weights, with those on any control variates
    shape: DistributionShape  # the variance, skewness and kurtosis of that combination in one replication
    defined_count: int  # the fewest replications in which one of its outputs is defined
    bias: float
    expanded: fieller.ExpandedFormula  # for Fieller's interval


def estimate(
    formula: Formula, fit: MeansFit, level: ConfidenceLevel, by_jackknife: bool
) -> DerivedEstimate | str:
    """Return the formula's estimate, or a message that says why there is none."""
    linear = _linearize(formula, fit)
    if isinstance(linear, str):
        return linear
    source = warning = None
    if by_jackknife:
        interval, source, warning = _by_jackknife(formula, fit, linear, level)
    else:
        interval = fit.interval(linear.value, linear.shape, linear.defined_count, level)
        if fit.n > 1 and (linear.bias / _NOTABLE_BIAS) ** 2 > linear.shape.variance / fit.n > 0:
            warning = (
                f"{formula.label} is curved at the scale of the noise, and the interval leaves out a bias of "
                f"about {linear.bias:.2g}. Run more replications, or set jackknife=True."
            )
    interval, stop_blocker = fieller.choose_interval(linear.expanded, interval, level, by_jackknife)
    is_constant = linear.defined_count > 1 and not linear.shape.variance
    outcome = DerivedEstimate(interval, linear.combination, is_constant, source, warning, stop_blocker)
    if formula.is_known_to_be_smooth or stop_blocker:
        return outcome
    return _allow_for_kinks(outcome, linear, fit, level)


def _allow_for_kinks(
    outcome: DerivedEstimate, linear: _Linearization, fit: MeansFit, level: ConfidenceLevel
) -> DerivedEstimate:
    """Widen the interval for a step or a kink within it. A value that is flat far around it is certain."""
    interval, expanded = outcome.estimate, linear.expanded
    if interval.low is None or interval.high is None:
        return outcome
    radius = intervals.student_quantile(fit.df(linear.defined_count), level.confidence)
    near = kinks.range_near_means(expanded, radius)
    if near is None:
        return outcome
    low, high = min(interval.low, near.low), max(interval.high, near.high)
    length = interval.high - interval.low
    if not near.is_smooth and high - low > kinks.NOTABLE_WIDENING * length:
        warning = (
            f"{expanded.formula.label} has a step or a kink within the noise of the means, so its interval "
            "is its range over their intervals, and its standard error does not apply. Run longer. "
            f"{PER_REPLICATION_ADVICE}"
        )
        is_grave = high - low > _GRAVE_WIDENING * length
        return outcome._replace(
            estimate=replace(interval, low=low, high=high),
            is_constant=False,
            warning=warning,
            stop_blocker=warning if is_grave else None,
            is_widened=True,
        )
    if not expanded.expansion.gradient.any() and np.diag(expanded.covariance).all():
        far = kinks.range_near_means(expanded, max(_FLAT_RADIUS, 2 * radius))
        if far and far.low == far.high:
            return outcome._replace(is_constant=False, is_flat=True)
    return outcome


def _linearize(formula: Formula, fit: MeansFit) -> _Linearization | str:
    """Expand the formula at the estimated means, or return a message that says why that is impossible."""
    arguments = means.argument_columns(formula, fit.sample.names)
    count = int(fit.counts[arguments].min())
    if not count:
        return f"{formula.label} has no value, since an output that it uses was never defined."
    outputs, adjustment = fit.adjustment_matrix(arguments)
    output_covariance = fit.covariance(outputs)
    variances = np.diag(output_covariance)[[outputs.index(j) for j in arguments]]
    centre = fit.mean[arguments]
    expansion = means.expand(formula, centre, np.sqrt(variances / fit.n))
    if isinstance(expansion, str):
        return expansion

    # The terms are added in the outputs' order, so that the order of the arguments changes no bit.
    weights = (expansion.gradient[:, None] * adjustment)[np.argsort(arguments)].sum(axis=0)
    combination = LinearCombination(outputs, weights)
    covariance = means.quadratic_form(adjustment, output_covariance)
    bias = jackknife.second_order_bias(expansion.hessian, covariance, fit.n)
    moments = fit.sample.summary.moments
    one_signed = bool(((moments.low[arguments] >= 0) | (moments.high[arguments] <= 0)).all())
    covariance_of_means = covariance * fit.inflation / fit.n
    expanded = fieller.ExpandedFormula(formula, centre, expansion, covariance_of_means, one_signed)
    return _Linearization(expansion.value, combination, fit.shape(combination), count, bias, expanded)


def _by_jackknife(
    formula: Formula, fit: MeansFit, linear: _Linearization, level: ConfidenceLevel
) -> tuple[Estimate, str | None, str | None]:
    """Return f(m) less its bias, the kind of jackknife ("exact" or "summary"), and any warning."""
    bias = linear.bias
    variance = warning = None
    source = "summary" if fit.n > 1 else None
    # Leaving out one replication needs plain means of independent replications that define every argument.
    are_plain_means = fit is fit.as_independent and not fit.controls and linear.defined_count == fit.n
    if are_plain_means and fit.n > 1 and fit.sample.raw_rows is not None:
        arguments = means.argument_columns(formula, fit.sample.names)
        rows = summary.successful_rows(fit.sample.raw_rows)[arguments]
        exact = jackknife.delete_one(formula.on_arrays, rows, fit.mean[arguments], linear.value)
        if isfinite(exact.variance):
            bias, variance = exact.bias, exact.variance
            source = "exact"
        else:
            warning = (
                f"{formula.label} has no value with one replication left out, so its jackknife comes from "
                "the summary. Run more replications."
            )
    interval = fit.interval(linear.value - bias, linear.shape, linear.defined_count, level, variance)
    return replace(interval, bias=bias), source, warning
