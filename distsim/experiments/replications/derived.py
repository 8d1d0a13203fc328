"""This module estimates a derived value, which is a smooth function f of the outputs' means m.

By the delta method, f(m) errs like the mean of g . Y, where g is the gradient of f at m and Y is the outputs
of one replication. That gives its interval. Its bias is about

    bias = sum(H * C) / (2 * n)

where H is the Hessian of f, C is the covariance matrix of Y, and n counts the replications. The jackknife
removes that bias (Glynn and Heidelberger 1992, Jackknifing under a Budget Constraint). It leaves out each
replication in turn while they are all still held, and otherwise subtracts the formula above. Where f is far
from linear over the interval, Fieller's interval takes the place of either.
"""

from dataclasses import replace
from math import isfinite
from typing import NamedTuple

import numpy as np

from distsim.engine.stages import summary
from distsim.experiments.replications.fit import LinearCombination, MeansFit
from distsim.experiments.shared import fieller, means
from distsim.inputs.expressions import Formula
from distsim.stats import jackknife
from distsim.stats.intervals import ConfidenceLevel, Estimate
from distsim.stats.moments import DistributionShape

_NOTABLE_BIAS = 0.5  # standard errors, which cost a 95% interval three percentage points of coverage


class DerivedEstimate(NamedTuple):
    """The estimate of one derived value, with what the rest of the analysis needs to know of it."""

    estimate: Estimate
    combination: LinearCombination  # of the outputs, that it errs like
    is_constant: bool  # whether that combination has not varied
    warning: str | None = None
    jackknife: str | None = None  # "exact" if it left out single replications, or "summary" if not
    blocks_stop: bool = False  # whether the warning forbids a run to stop on this interval


class _Linearization(NamedTuple):
    """A derived value as the delta method sees it."""

    value: float  # f(m)
    combination: LinearCombination  # the gradient's weights, with those on any control variates
    shape: DistributionShape  # the variance, skewness and kurtosis of that combination in one replication
    defined_count: int  # the fewest replications in which one of its outputs is defined
    bias: float
    expanded: fieller.ExpandedFormula  # for Fieller's interval

    @property
    def is_constant(self) -> bool:
        return self.defined_count > 1 and not self.shape.variance


def estimate(
    formula: Formula, fit: MeansFit, level: ConfidenceLevel, by_jackknife: bool
) -> DerivedEstimate | str:
    """Return the formula's estimate, or a message that says why there is none."""
    linear = _linearize(formula, fit)
    if isinstance(linear, str):
        return linear
    method = _by_jackknife if by_jackknife else _by_delta_method
    outcome = method(formula, fit, linear, level)
    final_estimate, stop_blocker = fieller.choose_interval(
        linear.expanded, outcome.estimate, level, by_jackknife
    )
    return outcome._replace(
        estimate=final_estimate, warning=stop_blocker or outcome.warning, blocks_stop=stop_blocker is not None
    )


def _linearize(formula: Formula, fit: MeansFit) -> _Linearization | str:
    """Expand the formula at the estimated means, or return a message that says why that is impossible."""
    arguments = means.argument_columns(formula, fit.sample.names)
    count = int(fit.counts[arguments].min())
    if not count:
        return f"{formula.label} has no value, since an output that it uses was never defined."
    outputs, adjustment = fit.adjustment_matrix(arguments)
    output_covariance = fit.covariance(outputs)
    variances = np.diag(output_covariance)[[outputs.index(j) for j in arguments]]
    expansion = means.expand(formula, fit.mean[arguments], np.sqrt(variances / fit.n))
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
    expanded = fieller.ExpandedFormula(
        formula, fit.mean[arguments], expansion, covariance_of_means, one_signed
    )
    return _Linearization(expansion.value, combination, fit.shape(combination), count, bias, expanded)


def _by_delta_method(
    formula: Formula, fit: MeansFit, linear: _Linearization, level: ConfidenceLevel
) -> DerivedEstimate:
    """Return f(m) with the delta method's interval, and a warning if its bias is notable."""
    warning = None
    if fit.n > 1 and (linear.bias / _NOTABLE_BIAS) ** 2 > linear.shape.variance / fit.n > 0:
        warning = (
            f"{formula.label} is curved at the scale of the noise, and the interval leaves out a bias of "
            f"about {linear.bias:.2g}. Run more replications, or set jackknife=True."
        )
    interval = fit.interval(linear.value, linear.shape, linear.defined_count, level)
    return DerivedEstimate(interval, linear.combination, linear.is_constant, warning)


def _by_jackknife(
    formula: Formula, fit: MeansFit, linear: _Linearization, level: ConfidenceLevel
) -> DerivedEstimate:
    """Return f(m) less its bias, by the exact jackknife if possible and otherwise from the moments."""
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
    return DerivedEstimate(
        replace(interval, bias=bias), linear.combination, linear.is_constant, warning, source
    )
