"""Fitting c^r R(c) -> 1/v, and ranking by r and then by v (Glynn and Whitt 1992)."""

from collections.abc import Mapping
from math import exp, hypot, sqrt
from typing import Any, NamedTuple

import numpy as np

from distsim.stats import Array

_APART = 3.0  # standard errors between two rates, before one is called faster


class Curve(NamedTuple):
    """Logarithms of cost and of risk, and the latter's precision."""

    x: Array
    y: Array
    weights: Array

    def rate(self) -> tuple[float, float] | None:
        x, y, w = self
        if len(x) < 2 or np.ptp(x) < 0.05:
            return None
        x = x - (w * x).sum() / w.sum()
        leverage = float((w * x * x).sum())
        slope = float((w * x * y).sum()) / leverage
        misfit = float((w * (y - (w * y).sum() / w.sum() - slope * x) ** 2).sum()) / max(len(x) - 2, 1)
        return -slope, sqrt(max(misfit, 1.0) / leverage)  # a curved line counts as uncertainty

    def value(self, rate: float) -> tuple[float, float]:
        total = float(self.weights.sum())
        value = exp(min(-float((self.weights * (self.y + rate * self.x)).sum()) / total, 700))
        return value, value / sqrt(total)


def curve(costs: Array, risks: Array, stderrs: Array) -> Curve:
    usable = (costs > 0) & (risks > 0) & np.isfinite(stderrs)
    costs, risks, stderrs = costs[usable], risks[usable], stderrs[usable]
    relative = np.maximum(stderrs / risks, 1e-6)
    # Pooled in part, since a cell that happened to miss its rare large losses also looks too precise.
    return Curve(np.log(costs), np.log(risks), 2 / (relative**2 + (relative**2).sum() / max(len(costs), 1)))


def simplest(rate: float, stderr: float) -> float:
    """Theory's rates are simple fractions. At a fitted rate, v would inherit its error times log(cost)."""
    for denominator in range(1, 6):
        fraction = round(rate * denominator) / denominator
        if fraction > 0 and abs(fraction - rate) <= min(_APART * stderr, 0.15):
            return fraction
    return rate


def _faster(a: tuple[float, float], b: tuple[float, float]) -> bool:
    return a[0] - b[0] > _APART * hypot(a[1], b[1])


def ranking(curves: Mapping[str, Curve]) -> list[dict[str, Any]]:
    rates = {name: found for name, points in curves.items() if (found := points.rate())}
    left = sorted(rates, key=lambda name: -rates[name][0])
    classes: list[tuple[list[str], float | None]] = []
    while left:
        alike = [name for name in left if not any(_faster(rates[other], rates[name]) for other in left)]
        precisions = [rates[name][1] ** -2 for name in alike]
        pooled = float(np.average([rates[name][0] for name in alike], weights=precisions))
        # Experiments share their seeds, so pooling them may add no information.
        classes.append((alike, simplest(pooled, max(precisions) ** -0.5)))
        left = [name for name in left if name not in alike]
    if not rates:  # one level of cost: compare as if the rates were the usual 1
        classes.append(([name for name, points in curves.items() if len(points.x)], None))
    rows: list[dict[str, Any]] = []
    for place, (names, common) in enumerate(classes):
        values = {name: curves[name].value(1.0 if common is None else common) for name in names}
        for name in sorted(names, key=lambda name: -values[name][0]):
            relative = 0.0 if place else values[name][0] / max(value for value, _ in values.values())
            rows.append(
                {
                    "experiment": name,
                    "rank": len(rows) + 1,
                    "relative_efficiency": relative,
                    "value_rate": common,
                }
            )
            rows[-1] |= dict(zip(("rate", "rate_stderr"), rates.get(name, (None, None)), strict=True))
            rows[-1] |= dict(
                zip(("value", "value_stderr"), (None, None) if common is None else values[name], strict=True)
            )
    unranked = dict.fromkeys(
        ("rank", "relative_efficiency", "value_rate", "rate", "rate_stderr", "value", "value_stderr")
    )
    ranked = {row["experiment"] for row in rows}
    return rows + [{"experiment": name} | unranked for name in curves if name not in ranked]
