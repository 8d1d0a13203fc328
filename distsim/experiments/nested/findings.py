"""What one stage found: its estimate, its sampling error and the bias that remains."""

from typing import NamedTuple

import numpy as np

from distsim.engine.summary import Layout, Summary
from distsim.experiments.nested import quadrature
from distsim.experiments.nested.outer import Draws, Outer
from distsim.experiments.nested.stage import RANDOMISED, WEIGHTED, Stage, Style, gain
from distsim.stats import Array

_FEWEST_GROUPS = 4  # of an unfinished stage
_SEQUENCE_BLOCKS = 32
_SLOWEST_ORDER = 0.25


class Findings(NamedTuple):
    """Arrays have one entry for each estimate."""

    stage: Stage
    n: int
    value: Array
    variance: Array
    df: float
    correlation: Array
    skew: Array
    wobble: Array
    low: Array
    high: Array
    spread: Array  # the variance of one point's estimate
    units: Array  # independent pieces of the error, for pairing scenarios
    integration: Array  # a quadrature rule's own error
    # With a ladder: the longest run's bias, and what extrapolation leaves of it; each with its
    # standard error.
    first: Array | None = None
    remainder: Array | None = None
    # With twins: the noise variance of the longest run and of the middle one, and their covariance.
    noise: Array | None = None
    creeping: Array | None = None  # with a ladder: whether the bias has yet to start falling


def layout(stage: Stage, width: int, joint: bool, most_batches: int, leaf: int) -> Layout:
    made = Layout(width * stage.layers, paired=tuple(range(width)) if joint else (), leaf=leaf)
    if stage.rule in WEIGHTED:
        return made._replace(batch_size=1)
    if stage.rule in RANDOMISED:
        return (
            made._replace(batch_size=stage.size)
            if stage.groups
            else made._replace(most_batches=_SEQUENCE_BLOCKS)
        )
    return made._replace(most_batches=most_batches)


class _Error(NamedTuple):
    mean: Array
    residuals: Array  # the mean of their squares is the variance of `mean`
    df: float
    bias: Array | None = None


def _by_groups(n: Array, means: Array) -> _Error:
    n, means = n[n > 0], means[:, n > 0]
    mean = means[:, 0] + ((means - means[:, :1]) * n).sum(axis=1) / n.sum()
    return _Error(mean, (means - mean[:, None]) * np.sqrt(n / n.mean() / max(len(n) - 1, 1)), len(n) - 1)


def _by_weights(stage: Stage, outer: Outer, good: Array, values: Array) -> _Error:
    if isinstance(outer, Draws):
        weights = np.tile(outer.weights, stage.groups) * good
    else:
        weights = quadrature.design(stage.rule, outer, stage.points)[1] * good
    weights /= weights.sum()
    origin = values[:, [good.argmax()]]
    mean = origin[:, 0] + ((values - origin) * weights).sum(axis=1)
    centred = np.where(good, values - mean[:, None], 0.0)
    if not isinstance(outer, Draws):
        found = quadrature.error(stage.rule, outer, weights, centred)
        return _Error(mean, found.residuals, found.df, found.bias)
    terms = (centred * weights).reshape(len(values), stage.groups, -1)
    effective = float((weights**2).sum() ** 2 / (weights**4).sum())
    if stage.groups == 1:  # the noise cannot be told from the spread of the draws, so both are counted
        count = max(int(good.sum()), 2)
        return _Error(
            mean, terms[:, 0] * count / np.sqrt(count - 1), max(effective - 1, min(good.sum() - 1, 1))
        )
    within = (terms - terms.mean(axis=1, keepdims=True)).reshape(len(values), -1)
    share = 1 - 1 / stage.groups
    return _Error(mean, within * np.sqrt(stage.points / share), effective * share)


def _granularity(residuals: Array, one_point: Array) -> Array:
    """With a step and no noise, the randomisations may agree by chance. One point more would part them."""
    apart = np.diff(np.sort(residuals, axis=1), axis=1) > 1e-9 * one_point[:, None]
    return np.where(2 * apart.sum(axis=1) < residuals.shape[1] - 1, one_point**2, 0.0)


def read(
    stage: Stage, style: Style, outer: Outer, made: Layout, summary: Summary, done: int
) -> Findings | None:
    """None if the ``done`` points so far give no estimate."""
    moments, batches, basis = summary.moments, summary.batches, made.basis
    width, n = made.width // stage.layers, moments.n
    whole = done >= stage.points
    if not n or (not whole and (stage.rule in WEIGHTED or (stage.rule in RANDOMISED and not stage.groups))):
        return None
    shapes = np.array([basis.marginal(moments, j) for j in range(made.width)])
    error = None
    if batches and stage.rule in WEIGHTED:
        error = _by_weights(stage, outer, batches.n > 0, batches.mean)
    elif batches and stage.rule in RANDOMISED and (whole or done >= _FEWEST_GROUPS * stage.size):
        count = len(batches.n) if whole else done // stage.size
        error = _by_groups(batches.n[:count], batches.mean[:, :count]) if batches.n[:count].any() else None
    elif stage.rule in RANDOMISED and stage.number:
        return None
    if error:
        mean, df, units = (
            error.mean,
            error.df,
            error.residuals[:width] / np.sqrt(max(error.residuals.shape[1], 1)),
        )
        variance = (error.residuals**2).sum(axis=1) / max(error.residuals.shape[1], 1)
        covariance, wobble = np.einsum("ak,bk->ab", units, units), np.full(width, 2 / max(df, 1))
    else:  # independent points; for too few randomisations, this errs on the wide side
        mean, df, variance, wobble = moments.mean, n - 1, shapes[:, 0] / n, (shapes[:width, 2] - 1) / n
        covariance, units = basis.covariance(moments)[:width, :width], np.zeros((width, 0))
        if batches and stage.rule == "iid":
            units = np.where(batches.n > 0, batches.mean[:width] - mean[:width, None], 0.0) * batches.n / n
    if error and batches and stage.rule in RANDOMISED and stage.groups:
        variance[:width] += _granularity(error.residuals[:width], (moments.high - moments.low)[:width] / n)
    scale = np.sqrt(np.diag(covariance))
    correlation = covariance / np.maximum(np.outer(scale, scale), 1e-300)
    mean, variance = mean.reshape(-1, width), variance.reshape(-1, width)
    found = Findings(
        stage, n, mean[0], variance[0], df, correlation, shapes[:width, 1] / n**0.5, wobble,
        moments.low[:width], moments.high[:width], shapes[:width, 0], units,
        error.bias[:width] if error and error.bias is not None else np.zeros(width),
    )  # fmt: skip
    if stage.ladder:
        found = _with_bias(found, style.order or 1.0, mean[1:4], np.sqrt(variance[1:4]))
    if stage.twin:
        found = found._replace(noise=moments.mean.reshape(-1, width)[1 + 3 * stage.ladder :])
    if stage.twin and isinstance(outer, Draws) and stage.rule == "table":
        # Twins give the noise alone, and a pass over the whole table has no outer error.
        squares = float((outer.weights**2).sum())
        each = combined_noise(mean[1 + 3 * stage.ladder :], stage.efforts, style)
        df = max(squares**2 / float((outer.weights**4).sum()) / 2, 1.0)
        found = found._replace(variance=each * squares / 2, df=df, wobble=np.full(width, 2 / df))
    return found


def combined_noise(noise: Array, efforts: tuple[int, ...], style: Style) -> Array:
    """The noise variance of one run's estimate, extrapolated or not."""
    if len(noise) == 1 or not style.debias:
        return np.asarray(noise[0])
    g = gain(efforts[0], efforts[1], style.order or 1.0)
    return np.asarray(
        np.maximum((1 + g) ** 2 * noise[0] + g * g * noise[1] - 2 * g * (1 + g) * noise[2], 0.0)
    )


def _with_bias(found: Findings, order: float, steps: Array, stderrs: Array) -> Findings:
    (upper, lower, gap), (t0, t1, t2) = steps, found.stage.efforts
    g = gain(t0, t1, order)
    # If the next term is one order higher, this overstates it. That allows for an order that is not
    # quite right.
    remainder = g * gap
    # Where the ladder clearly falls more slowly than the stated order, believe the ladder.
    orders = np.linspace(order, min(_SLOWEST_ORDER, order), 64)
    ratios = (t0**-orders - t1**-orders) / (t1**-orders - t2**-orders)
    for j in np.flatnonzero((np.abs(gap) > 3 * stderrs[2]) & (upper * lower > 0)):
        slower = upper[j] * (g - gain(t0, t1, float(np.interp(upper[j] / lower[j], ratios, orders))))
        remainder[j] = max(remainder[j], slower, key=abs)
    flat = min(_SLOWEST_ORDER, order) / 2
    most = (t0**-flat - t1**-flat) / (t1**-flat - t2**-flat) * np.abs(lower)
    found = found._replace(
        creeping=np.abs(upper) > np.maximum(most, 4 * stderrs[0] + 1e-12 * np.abs(found.value))
    )
    return found._replace(
        first=np.array([-g * upper, g * stderrs[0]]), remainder=np.array([remainder, g * stderrs[2]])
    )
