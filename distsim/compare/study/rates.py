"""This module fits the asymptotic efficiency of a study's experiments, and ranks them by it.

The risk R(c) of an estimator with the budget c is taken to satisfy

    c^r * R(c) -> 1 / v    as c grows,

where r is the asymptotic efficiency ``rate`` and v the asymptotic efficiency ``value``. A higher rate wins,
and between equal rates a higher value wins, with the relative efficiency v_1 / v_2. This is equation (2) and
the lexicographic criterion of Glynn and Whitt (1992), The Asymptotic Efficiency of Simulation Estimators.

Both are fitted by weighted least squares, to log R = -r log c - log v. The weights, and the test of whether
two fitted rates are equal, are distsim's own.
"""

from collections.abc import Mapping
from math import exp, hypot, sqrt
from typing import NamedTuple

import numpy as np

from distsim._types import JsonObject
from distsim.stats import Array

# Rates count as different beyond this many standard errors. It is a judgement: a false difference would rank
# an experiment by noise, whereas a false tie is still settled by the values.
_DISTINCT_STDERRS = 3.0
_MIN_LOG_COST_RANGE = 0.05  # costs within about 5% of each other are one level, which gives no slope
# A fitted rate may be rounded to a simple fraction. The denominator covers rates such as 2/3 and 4/5, and the
# limit on the rounding, a judgement, keeps a noisy fit from being moved far.
_MAX_DENOMINATOR = 5
_MAX_ROUNDING = 0.15
_MIN_RELATIVE_STDERR = 1e-6  # it keeps the weight of a risk that never varied finite
_MAX_EXPONENT = 700  # exp overflows a little above this

_FIT_COLUMNS = ("rate", "rate_stderr", "value", "value_stderr")
_RANKING_COLUMNS = ("rank", "relative_efficiency", "value_rate", *_FIT_COLUMNS)


class FittedParameter(NamedTuple):
    """An estimate of r or of v, with its standard error."""

    estimate: float
    stderr: float


class RiskCurve(NamedTuple):
    """One experiment's risk against its cost. Each array has an entry for each usable level."""

    log_cost: Array
    log_risk: Array
    weights: Array  # the inverse variances of `log_risk`

    @classmethod
    def from_cells(cls, costs: Array, risks: Array, risk_stderrs: Array) -> "RiskCurve":
        """Build the curve from the levels that have a positive cost and risk, and a standard error."""
        usable = (costs > 0) & (risks > 0) & np.isfinite(risk_stderrs)
        costs, risks = costs[usable], risks[usable]
        variances = np.maximum(risk_stderrs[usable] / risks, _MIN_RELATIVE_STDERR) ** 2
        # A cell that happened to miss its rare large losses also seems too precise. So each variance is
        # averaged with the mean of them all.
        mean_variance = variances.sum() / max(len(costs), 1)
        return cls(np.log(costs), np.log(risks), 2 / (variances + mean_variance))

    def fit_rate(self) -> FittedParameter | None:
        """Fit r, or return None if the costs are too few or too close together to give a slope."""
        x, y, w = self
        if len(x) < 2 or np.ptp(x) < _MIN_LOG_COST_RANGE:
            return None
        x = x - (w * x).sum() / w.sum()
        sum_of_squares = float((w * x * x).sum())
        slope = float((w * x * y).sum()) / sum_of_squares
        residuals = y - (w * y).sum() / w.sum() - slope * x
        reduced_chi_square = float((w * residuals**2).sum()) / max(len(x) - 2, 1)
        # A lack of fit, as when the costs are too low for the limit to hold, inflates the standard error.
        return FittedParameter(-slope, sqrt(max(reduced_chi_square, 1.0) / sum_of_squares))

    def fit_value(self, rate: float) -> FittedParameter:
        """Fit v, taking this rate as exact."""
        total_weight = float(self.weights.sum())
        log_value = -float((self.weights * (self.log_risk + rate * self.log_cost)).sum()) / total_weight
        value = exp(min(log_value, _MAX_EXPONENT))
        return FittedParameter(value, value / sqrt(total_weight))


def _simplest_rate(rate: float, stderr: float) -> float:
    """Return the simplest fraction that the fitted rate is consistent with, or else the rate itself.

    Rates in theory are simple fractions, and an error e in the rate would shift log v by e * log(cost).
    """
    for denominator in range(1, _MAX_DENOMINATOR + 1):
        fraction = round(rate * denominator) / denominator
        if fraction > 0 and abs(fraction - rate) <= min(_DISTINCT_STDERRS * stderr, _MAX_ROUNDING):
            return fraction
    return rate


def _is_faster(a: FittedParameter, b: FittedParameter) -> bool:
    """Return whether the first rate is significantly higher than the second."""
    return a.estimate - b.estimate > _DISTINCT_STDERRS * hypot(a.stderr, b.stderr)


def _rate_classes(rates: Mapping[str, FittedParameter]) -> list[tuple[list[str], float | None]]:
    """Group the experiments whose rates cannot be told apart, fastest first, with their common rate."""
    remaining = sorted(rates, key=lambda name: -rates[name].estimate)
    classes: list[tuple[list[str], float | None]] = []
    while remaining:
        fits = [rates[name] for name in remaining]
        fastest = [name for name in remaining if not any(_is_faster(fit, rates[name]) for fit in fits)]
        precisions = [rates[name].stderr ** -2 for name in fastest]
        pooled = float(np.average([rates[name].estimate for name in fastest], weights=precisions))
        # Experiments share their seeds, so pooling may add no information: take the best single precision.
        classes.append((fastest, _simplest_rate(pooled, max(precisions) ** -0.5)))
        remaining = [name for name in remaining if name not in fastest]
    return classes


def rank_experiments(curves: Mapping[str, RiskCurve]) -> list[JsonObject]:
    """Return the rows of the table ``rates``, best first. Experiments that cannot be ranked come last.

    If no experiment has a rate, as with one level of cost, they are compared as if all had the usual rate 1.
    Their rates and values are then left empty.
    """
    rates = {name: rate for name, curve in curves.items() if (rate := curve.fit_rate())}
    classes = _rate_classes(rates)
    if not classes:
        classes = [([name for name, curve in curves.items() if len(curve.log_cost)], None)]
    rows: dict[str, JsonObject] = {}
    for class_number, (names, common_rate) in enumerate(classes):
        assumed_rate = 1.0 if common_rate is None else common_rate
        values = {name: curves[name].fit_value(assumed_rate) for name in names}
        for name in sorted(names, key=lambda name: -values[name].estimate):
            relative_efficiency = 0.0  # that of any slower rate
            if class_number == 0:
                relative_efficiency = values[name].estimate / max(value.estimate for value in values.values())
            cells = [len(rows) + 1, relative_efficiency, common_rate]
            cells += [None] * len(_FIT_COLUMNS) if common_rate is None else [*rates[name], *values[name]]
            rows[name] = dict(zip(_RANKING_COLUMNS, cells, strict=True))
    for name in curves:
        rows.setdefault(name, dict.fromkeys(_RANKING_COLUMNS))
    return [{"experiment": name} | row for name, row in rows.items()]
