"""The difference between two scenarios that ran on common random numbers."""

from math import sqrt
from typing import NamedTuple

import numpy as np

from distsim.engine.stopping import Reading
from distsim.stats import Array, batches, intervals, moments
from distsim.stats.batches import Batches
from distsim.stats.intervals import Estimate, Level


class Difference(NamedTuple):
    estimate: Estimate
    paired: bool
    df: float = 0.0


def _aligned(a: Batches, b: Batches) -> tuple[Array, Array]:
    """The units that both runs have in full."""
    a, b = batches.coarsened(a, b.size), batches.coarsened(b, a.size)
    first, end = max(a.first, b.first), min(a.first + len(a.n), b.first + len(b.n))
    own, other = (slice(first - x.first, max(end, first) - x.first) for x in (a, b))
    full = (2 * a.n[own] > a.size) & (2 * b.n[other] > b.size)
    return a.mean[0, own][full], b.mean[0, other][full]


def difference(scenario: Reading, baseline: Reading, name: str, level: Level) -> Difference:
    a, b = scenario.estimates[name], baseline.estimates[name]
    if a.value is None or b.value is None:
        return Difference(Estimate(), True)
    if a.stderr is None or b.stderr is None:
        return Difference(Estimate(a.value - b.value), True)
    df, skew, wobble = min(scenario.df, baseline.df), 0.0, 0.0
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
        df, skew, wobble = min(df, len(x) - 1), shape.skewness / sqrt(len(x)), (shape.kurtosis - 1) / len(x)
    variance = (a.stderr - b.stderr) ** 2 + 2 * a.stderr * b.stderr * unlike
    bias = None if scenario.bias_removed or a.bias is None or b.bias is None else a.bias - b.bias
    estimate = intervals.interval(
        a.value - b.value, variance, df, level, skew=skew, wobble=max(wobble, 2 / max(df, 1)), bias=bias
    )
    return Difference(estimate, paired, df)
