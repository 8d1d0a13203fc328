"""A smooth function of the means: its interval by the delta method, or by the jackknife."""

from dataclasses import replace
from math import isfinite
from typing import NamedTuple

import numpy as np

from distsim.engine.stages import summary
from distsim.experiments import means
from distsim.experiments.replications.fit import Fit
from distsim.inputs.expressions import Formula
from distsim.stats import Array, jackknife
from distsim.stats.intervals import ConfidenceLevel, Estimate
from distsim.stats.moments import Shape

_BIAS_THAT_MATTERS = 0.5  # standard errors, which cost a 95% interval three points of coverage


class Derived(NamedTuple):
    estimate: Estimate
    weights: Array  # of the estimate, linearised, on the outputs
    is_constant: bool
    warning: str | None = None
    jackknife: str | None = None  # "exact" from the rows, or from the "summary"


class _Expansion(NamedTuple):
    value: float
    weights: Array
    shape: Shape
    bias: float  # to second order


def estimate(formula: Formula, fit: Fit, level: ConfidenceLevel, by_jackknife: bool) -> Derived | str:
    """The estimate, or a message that says why there is none."""
    expansion = _expand(formula, fit)
    if isinstance(expansion, str):
        return expansion
    return (_jackknife if by_jackknife else _delta_method)(formula, fit, expansion, level)


def _expand(formula: Formula, fit: Fit) -> _Expansion | str:
    names = fit.sample.names
    linear = means.linearise(formula, names, fit.mean, np.sqrt(np.diag(fit.covariance) / fit.n))
    if isinstance(linear, str):
        return linear
    weights = (linear.gradient[:, None] * fit.weights).sum(axis=0) if fit.has_controls else linear.gradient
    covariance = means.quadratic(fit.weights[means.columns(formula, names)], fit.covariance)
    bias = jackknife.second_order_bias(linear.hessian, covariance, fit.n)
    return _Expansion(linear.value, weights, fit.shape(weights), bias)


def _delta_method(formula: Formula, fit: Fit, expansion: _Expansion, level: ConfidenceLevel) -> Derived:
    value, weights, shape, bias = expansion
    warning = None
    if fit.n > 1 and (bias / _BIAS_THAT_MATTERS) ** 2 > shape.variance / fit.n > 0:
        warning = (
            f"{formula.label} is curved at the scale of the noise, and the interval leaves out a bias of "
            f"about {bias:.2g}. Run more replications, or set jackknife=True."
        )
    return Derived(fit.interval(value, shape, level), weights, fit.n > 1 and not shape.variance, warning)


def _jackknife(formula: Formula, fit: Fit, expansion: _Expansion, level: ConfidenceLevel) -> Derived:
    value, weights, shape, bias = expansion
    variance, warning, kind = None, None, "summary" if fit.n > 1 else None
    if fit.n > 1 and fit.sample.rows is not None and not fit.has_controls:
        used = means.columns(formula, fit.sample.names)
        rows = summary.successes(fit.sample.rows)[used]
        exact = jackknife.exact(formula.on_arrays, rows, fit.mean[used], value)
        if isfinite(exact.variance):
            bias, variance, kind = exact.bias, exact.variance, "exact"
        else:
            warning = (
                f"{formula.label} has no value with one replication left out, so its jackknife comes from "
                "the summary. Run more replications."
            )
    made = replace(fit.interval(value - bias, shape, level, variance), bias=bias)
    return Derived(made, weights, fit.n > 1 and not shape.variance, warning, kind)
