"""A smooth function of the means: its interval by the delta method, or by the jackknife."""

from dataclasses import replace
from math import isfinite
from typing import NamedTuple

import numpy as np

from distsim.engine.stages import summary
from distsim.experiments.replications.fit import Fit, Weights
from distsim.experiments.shared import curved, means
from distsim.inputs.expressions import Formula
from distsim.stats import jackknife
from distsim.stats.intervals import ConfidenceLevel, Estimate
from distsim.stats.moments import Shape

_BIAS_THAT_MATTERS = 0.5  # standard errors, which cost a 95% interval three points of coverage


class Derived(NamedTuple):
    estimate: Estimate
    weights: Weights  # of the estimate, linearised
    defined: int  # the fewest rows in which one of its outputs is defined
    is_constant: bool
    warning: str | None = None
    jackknife: str | None = None  # "exact" from the rows, or from the "summary"
    is_doubtful: bool = False  # whether the warning forbids a stop


class _Expansion(NamedTuple):
    value: float
    weights: Weights
    defined: int
    shape: Shape
    bias: float  # to second order
    curve: curved.Curve


def estimate(formula: Formula, fit: Fit, level: ConfidenceLevel, by_jackknife: bool) -> Derived | str:
    """The estimate, or a message that says why there is none."""
    expansion = _expand(formula, fit)
    if isinstance(expansion, str):
        return expansion
    made = (_jackknife if by_jackknife else _delta_method)(formula, fit, expansion, level)
    found, doubt = curved.followed(expansion.curve, made.estimate, level, by_jackknife)
    return made._replace(estimate=found, warning=doubt or made.warning, is_doubtful=doubt is not None)


def _expand(formula: Formula, fit: Fit) -> _Expansion | str:
    used = means.columns(formula, fit.sample.names)
    if not (defined := int(fit.counts[used].min())):
        return f"{formula.label} has no value, since an output that it uses was never defined."
    outputs, rows = fit.adjusted(used)
    covariance = fit.covariance(outputs)
    noise = np.sqrt(np.diag(covariance)[[outputs.index(j) for j in used]] / fit.n)
    if isinstance(found := means.expand(formula, fit.mean[used], noise), str):
        return found
    weights = Weights(outputs, (found.gradient[:, None] * rows)[np.argsort(used)].sum(axis=0))
    of_arguments, moments = means.quadratic(rows, covariance), fit.sample.summary.moments
    bias = jackknife.second_order_bias(found.hessian, of_arguments, fit.n)
    one_signed = bool(((moments.low[used] >= 0) | (moments.high[used] <= 0)).all())
    curve = curved.Curve(formula, fit.mean[used], found, of_arguments * fit.inflation / fit.n, one_signed)
    return _Expansion(found.value, weights, defined, fit.shape(weights), bias, curve)


def _delta_method(formula: Formula, fit: Fit, expansion: _Expansion, level: ConfidenceLevel) -> Derived:
    value, weights, defined, shape, bias, _ = expansion
    warning = None
    if fit.n > 1 and (bias / _BIAS_THAT_MATTERS) ** 2 > shape.variance / fit.n > 0:
        warning = (
            f"{formula.label} is curved at the scale of the noise, and the interval leaves out a bias of "
            f"about {bias:.2g}. Run more replications, or set jackknife=True."
        )
    return Derived(
        fit.interval(value, shape, defined, level),
        weights,
        defined,
        defined > 1 and not shape.variance,
        warning,
    )


def _jackknife(formula: Formula, fit: Fit, expansion: _Expansion, level: ConfidenceLevel) -> Derived:
    value, weights, defined, shape, bias, _ = expansion
    variance, warning, kind = None, None, "summary" if fit.n > 1 else None
    if defined == fit.n > 1 and fit.sample.rows is not None and fit is fit.by_row and not fit.controls:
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
    made = replace(fit.interval(value - bias, shape, defined, level, variance), bias=bias)
    return Derived(made, weights, defined, defined > 1 and not shape.variance, warning, kind)
