"""The differences between scenarios that ran on common random numbers."""

from collections.abc import Sequence
from math import sqrt
from typing import NamedTuple

import numpy as np

from distsim.engine.reading import Reading
from distsim.engine.stopping import Rule
from distsim.inputs import checks
from distsim.stats import Array, batches, intervals, moments
from distsim.stats.batches import Batches
from distsim.stats.intervals import ConfidenceLevel, Estimate


class Difference(NamedTuple):
    estimate: Estimate
    paired: bool
    df: float = 0.0


class Comparison(NamedTuple):
    reading: Reading  # whose estimates are the differences, so that a rule can judge them
    differences: dict[tuple[int, str], Difference]  # by the scenario's place and the estimate's name


def compare(
    readings: Sequence[Reading], labels: Sequence[str], base: int, rule: Rule, sequential: bool
) -> Comparison:
    """Each scenario with the baseline, in intervals that hold all together."""
    baseline = readings[base]
    names = [name for name in rule.targets or baseline.estimates if name in baseline.estimates]
    pairs = [(k, name) for name in names for k, r in enumerate(readings) if k != base and name in r.estimates]
    # Šidák's correction, which holds for normal estimates whatever their correlations.
    level = ConfidenceLevel(rule.confidence ** (1 / max(len(pairs), 1)), sequential)
    found = {(k, name): difference(readings[k], baseline, name, level) for k, name in pairs}
    keys = {(k, name): f"{name} at {labels[k]}" for k, name in pairs}
    unvaried = {keys[pair] for pair in pairs if found[pair].estimate.stderr == 0}
    targets = tuple(keys[k, name] for k, name in pairs if name in baseline.targets)
    reading = Reading(
        {keys[pair]: found[pair].estimate for pair in pairs},
        # A parameter often leaves some output untouched. That must not hold up the others.
        tuple(key for key in targets if key not in unvaried) or targets,
        n=sum(r.n for r in readings),
        cost=sum(r.cost for r in readings),
        rate=baseline.rate,
        doubt=next((r.doubt for r in readings if r.doubt), None),
        unvaried=unvaried,
        warnings=_warnings(unvaried, {name for (_, name), one in found.items() if not one.paired}),
    )
    return Comparison(reading, found)


def _warnings(unvaried: set[str], unpaired: set[str]) -> list[str]:
    warnings = []
    if unvaried:
        warnings.append(
            f"The difference in {checks.listing(sorted(unvaried))} never varied, so its interval has no "
            "width. A rare event could change that."
        )
    if unpaired:
        warnings.append(
            f"{checks.listing(sorted(unpaired))} could not be paired, so the intervals of the differences "
            "assume the worst and are wider than they need be. For a recursion, use 3 or more chains."
        )
    return warnings


def _aligned(a: Batches, b: Batches) -> tuple[Array, Array]:
    """The units that both runs have in full."""
    a, b = batches.coarsened(a, b.size), batches.coarsened(b, a.size)
    first, end = max(a.first, b.first), min(a.first + len(a.n), b.first + len(b.n))
    own, other = (slice(first - x.first, max(end, first) - x.first) for x in (a, b))
    full = (2 * a.n[own] > a.size) & (2 * b.n[other] > b.size)
    return a.mean[0, own][full], b.mean[0, other][full]


def difference(scenario: Reading, baseline: Reading, name: str, level: ConfidenceLevel) -> Difference:
    a, b = scenario.estimates[name], baseline.estimates[name]
    if a.value is None or b.value is None:
        return Difference(Estimate(), True)
    if a.stderr is None or b.stderr is None:
        return Difference(Estimate(a.value - b.value), True)
    df, skew, variance_of_variance = min(scenario.df, baseline.df), 0.0, 0.0
    x, y = (
        _aligned(scenario.pairing[name], baseline.pairing[name])
        if name in scenario.pairing and name in baseline.pairing
        else (np.zeros(0),) * 2
    )
    # With nothing to pair by, assume the worst correlation.
    unlike, paired = 2.0, len(x) >= 3
    if paired and x.std() > 0 and y.std() > 0:
        x, y = (x - x.mean()) / x.std(), (y - y.mean()) / y.std()
        # One less the correlation, in a form that stays exact as the scenarios become alike.
        overlap = sqrt(min(scenario.n, baseline.n) / max(scenario.n, baseline.n))
        unlike = 1 - overlap + overlap * float(((x - y) ** 2).mean()) / 2
        shape = moments.shape_of(a.stderr * x - b.stderr * y)
        df, skew, variance_of_variance = (
            min(df, len(x) - 1),
            shape.skewness / sqrt(len(x)),
            (shape.kurtosis - 1) / len(x),
        )
    variance = (a.stderr - b.stderr) ** 2 + 2 * a.stderr * b.stderr * unlike
    bias = None if scenario.bias_removed or a.bias is None or b.bias is None else a.bias - b.bias
    estimate = intervals.interval(
        a.value - b.value,
        variance,
        df,
        level,
        skew=skew,
        variance_of_variance=max(variance_of_variance, 2 / max(df, 1)),
        bias=bias,
    )
    return Difference(estimate, paired, df)
