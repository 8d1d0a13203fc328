"""The paper's three errors, fitted to the stages so far: they predict a stage, and weight the stages."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from distsim.experiments.nested.findings import Findings, combined_noise
from distsim.experiments.nested.outer import Draws, Outer
from distsim.experiments.nested.stage import Stage, Style, gain
from distsim.stats import Array


class ErrorModel:
    """Needs a stage with twins. Arrays have one entry for each estimate."""

    def __init__(self, stages: Sequence[Findings], style: Style, outer: Outer) -> None:
        self.style, self.outer = style, outer
        self.pilot = pilot = next(found for found in reversed(stages) if found.noise is not None)
        assert pilot.noise is not None
        self.noise, efforts = pilot.noise[0], pilot.stage.efforts
        self.decay, self.shared = np.ones_like(self.noise), np.zeros_like(self.noise)
        if pilot.stage.ladder:
            heard = (pilot.noise[0] > 0) & (pilot.noise[1] > 0)
            long, middle, both = np.where(heard, pilot.noise, 1.0)
            # A step transform's noise falls like t^-1/2, and a mean's like 1/t.
            self.decay = np.where(
                heard, np.clip(np.log(middle / long) / np.log(efforts[0] / efforts[1]), 0.5, 1.0), 1.0
            )
            self.shared = np.where(heard, np.clip(both / long, 0.0, 1.0), 0.0)
        noise = combined_noise(pilot.noise, efforts, style) / 2
        self.spread = np.maximum(pilot.spread - noise, 0.0) + noise * np.sqrt(2 / pilot.n)
        self.laddered = next((found for found in reversed(stages) if found.first is not None), None)

    def inner_variance(self, stage: Stage) -> Array:
        long = self.noise * (self.pilot.stage.efforts[0] / stage.efforts[0]) ** self.decay
        if stage.ladder:
            ratio = stage.efforts[0] / stage.efforts[1]
            long = combined_noise(
                np.array([long, long * ratio**self.decay, long * self.shared]), stage.efforts, self.style
            )
        share = (
            1 / stage.points * {"simpson": 10 / 9, "gauss": 1.3**self.outer.dimension}.get(stage.rule, 1.0)
        )
        if stage.rule == "table" and isinstance(self.outer, Draws):
            share = float((self.outer.weights**2).sum()) / stage.groups
        return np.asarray(long * share / (1 + stage.twin))

    def outer_variance(self, stage: Stage) -> Array:
        """Rates for an integrand with jumps: on a smooth one, every rule does better."""
        d, size, rows = self.outer.dimension, stage.size, self.outer.rows
        if stage.rule in ("table", "simpson", "gauss"):
            return np.asarray(self.spread * (0.0 if stage.rule == "table" else size ** (-3 / d)))
        if stage.rule == "iid" or (stage.rule == "lhs" and d > 1):
            return np.asarray(self.spread / stage.points)
        return np.asarray(self.spread / stage.points * (min(rows / size, 1.0) if rows else size ** (-1 / d)))

    def plain_bias(self, stage: Stage) -> Array:
        """Without extrapolation: the bias, and its standard error."""
        assert self.laddered is not None and self.laddered.first is not None
        return np.asarray(
            self.laddered.first
            * (self.laddered.stage.efforts[0] / stage.efforts[0]) ** (self.style.order or 1.0)
        )

    def squared_bias(self, stage: Stage) -> Array:
        order, seen = self.style.order, self.laddered
        if order is None or seen is None or seen.remainder is None:
            return np.zeros(len(self.noise))
        if not self.style.debias:
            return np.asarray((self.plain_bias(stage) ** 2).sum(axis=0))

        def scale(t0: int, t1: int, t2: int) -> float:
            return float(gain(t0, t1, order) / (t1 * t2) ** ((order + 1) / 2))

        return np.asarray(
            (seen.remainder**2).sum(axis=0) * (scale(*stage.efforts) / scale(*seen.stage.efforts)) ** 2
        )


class Combined(NamedTuple):
    weights: Array  # (stages, estimates)
    value: Array
    variance: Array
    df: Array
    skew: Array
    wobble: Array
    inner_bias: Array | None
    bias_variance: Array
    integration: Array
    inner_variance: Array | None


def combine(stages: Sequence[Findings], style: Style, outer: Outer) -> Combined:
    """Weights come from predicted variances: measured ones would favour a stage that was quiet by chance."""
    values, variances = (
        np.array([getattr(found, name) for found in stages]) for name in ("value", "variance")
    )
    model = ErrorModel(stages, style, outer) if any(found.noise is not None for found in stages) else None
    biases, inner = None, None
    best = int(np.argmax([found.n * found.stage.point_cost for found in stages]))
    if style.debias or (style.order and stages[0].first is not None and not model):
        biases = np.array([found.remainder if style.debias else found.first for found in stages])
    elif style.order and model:
        biases = np.array([model.plain_bias(found.stage) for found in stages])
    counted = [
        found.stage._replace(size=found.n, groups=0) if found.stage.rule == "iid" else found.stage
        for found in stages
    ]
    shares = np.array([[found.n / stage.points] for found, stage in zip(stages, counted, strict=True)])
    if model:
        inner = np.array([model.inner_variance(stage) for stage in counted]) / shares
        predicted = inner + np.array([model.outer_variance(stage) for stage in counted]) / shares
        # If the largest stage is far noisier than predicted, the pilots were quiet only by luck.
        missed = np.maximum(variances[best] / 3 - predicted[best], 0.0) * stages[best].n
        predicted = np.maximum(predicted + missed / [[found.n] for found in stages], variances / 3)
    else:  # the same efforts throughout, and at least the rate of independent points
        predicted = np.array([[1 / found.n] for found in stages]) * (variances[-1] * stages[-1].n)
        predicted = np.maximum(predicted, variances / 3)
    weights = np.ones_like(values)
    if len(stages) > 1:
        doubts = np.zeros_like(values)
        if model and biases is not None:
            astray = np.abs(values - values[best]) - 2.5 * np.sqrt(predicted + predicted[best])
            seen = np.sqrt(np.maximum(biases[:, 0] ** 2 - biases[:, 1] ** 2, 0.0))
            # A bias that shows in long runs is larger still in short ones, where noise may hide it.
            efforts = np.array([found.stage.efforts[0] for found in stages], dtype=float)
            ratios = efforts / efforts[:, None]
            implied = (np.where(ratios >= 1, ratios ** (style.order or 1.0), 0.0)[:, :, None] * seen).max(
                axis=1
            )
            doubts = np.maximum(implied, astray)
        weights = np.array([_weights(v, b) for v, b in zip(predicted.T, doubts.T, strict=True)]).T
    parts = weights**2 * variances
    variance = parts.sum(axis=0)
    share = np.where(variance > 0, parts / np.where(variance > 0, variance, 1.0), weights)
    bias_variance = np.zeros_like(variance)
    if biases is not None and not style.debias:
        bias_variance = (weights * biases[:, 1]).sum(axis=0) ** 2
    return Combined(
        weights,
        values[-1] + (weights * (values - values[-1])).sum(axis=0),
        variance,
        1 / (share**2 / np.array([[max(found.df, 1e-9)] for found in stages])).sum(axis=0),
        (share**1.5 * [found.skew for found in stages]).sum(axis=0),
        (share**2 * [found.wobble for found in stages]).sum(axis=0),
        None if biases is None else (weights * biases[:, 0]).sum(axis=0),
        bias_variance,
        (weights * [found.integration for found in stages]).sum(axis=0),
        None if inner is None else np.minimum((weights**2 * inner).sum(axis=0), variance),
    )


def _weights(variances: Array, biases: Array) -> Array:
    """The weights, none negative, with the least mean squared error if the biases all point one way."""
    top = variances.max()
    variances, biases = (
        (np.maximum(variances / top, 1e-12), biases / np.sqrt(top))
        if top > 0
        else (variances + 1, biases * 0)
    )
    used = np.ones(len(variances), dtype=bool)
    while True:
        slope = (biases / variances)[used].sum() / (1 + (biases**2 / variances)[used].sum())
        weights = np.where(used, (1 - slope * biases) / variances, 0.0)
        if weights.min() >= 0 and weights.any():
            return np.asarray(weights / weights.sum())
        if used.sum() == 1:
            return used * 1.0
        used[np.where(used, biases, -1).argmax()] = False
