"""A question's value, with an interval that reaches from its lower bound to its upper one."""

from typing import NamedTuple

import numpy as np

from distsim.engine.rule import Rule
from distsim.experiments.information import regrets
from distsim.experiments.information.design import Measured
from distsim.experiments.information.knowledge import Jumps
from distsim.experiments.information.regrets import BENEFIT, LOWER, NOISE, SQUARED, UPPER
from distsim.stats import Array, randomizations
from distsim.stats.intervals import Estimate
from distsim.stats.randomizations import UNSEEN_JUMPS, Means


class Bounds(NamedTuple):
    estimate: Estimate
    errors: Array  # by set
    option: int  # of the least regret: the best one without the information
    lower: float
    upper: float
    reach: float  # half of what sampling adds to the interval, before it is cut at 0
    inner_share: float  # of the sampling variance

    @property
    def gap(self) -> float:
        return self.upper - self.lower

    @property
    def half_width(self) -> float:
        return self.reach + self.gap / 2


class Remembered:
    """Most rounds change only one of many questions."""

    def __init__(self) -> None:
        self._last: dict[int, tuple[Measured, tuple[bytes, Rule], Bounds]] = {}

    def of(self, question: int, measured: Measured, jumps: Jumps, rule: Rule) -> Bounds:
        last, setting = self._last.get(question), (np.array(jumps).tobytes(), rule)
        if not (last and last[0] is measured and last[1] == setting):
            last = self._last[question] = measured, setting, of(measured, jumps, rule)
        return last[2]


def of(measured: Measured, jumps: Jumps, rule: Rule) -> Bounds:
    sets = measured.sets
    (mean, errors), unseen, skew = sets.pooled(), sets.unseen(), sets.skewness / sets.rows**0.5
    weight = regrets.upper_weight(measured.split.is_tiled)
    values, own_errors = (one[LOWER] + weight * (one[UPPER] - one[LOWER]) for one in (mean, errors))
    best = int(values.argmin())
    # An event that the outer points have missed can only add to a regret. A tile's calls repeat its draws.
    draws = 2 * measured.points if measured.split.is_tiled else measured.calls
    both_ways = np.maximum(_rival_variance(mean, best) / measured.points**2, (jumps.of_call / draws) ** 2)
    least = np.maximum(unseen, UNSEEN_JUMPS * both_ways)
    least[UPPER] = np.maximum(least[UPPER], UNSEEN_JUMPS * (jumps.of_point / measured.points) ** 2)
    lower, upper = (Means(mean[k], errors[k], least[k], skew[k]) for k in (LOWER, UPPER))
    low, high = float(lower.figures(rule.confidence_level)[2].min()), _least_high(upper, rule)
    variance, of_noise = randomizations.variances(np.array([own_errors[best], errors[NOISE, best]]))
    variance = max(variance, least[UPPER, best])
    value = max(float(values[best]), 0.0)  # information never does harm
    ends = float(mean[LOWER].min()), float(mean[UPPER].min())
    return Bounds(
        Estimate(value, float(np.sqrt(variance)), max(low, 0.0), high),
        own_errors[best],
        best,
        *ends,
        reach=max(high - low - (ends[1] - ends[0]), 0.0) / 2,
        inner_share=min(float(of_noise / variance), 1.0) if variance else 0.0,
    )


def _least_high(upper: Means, rule: Rule) -> float:
    """Any option that may be the best could pull this end too low, so those share the chance of that."""
    _, _, low, high = upper.figures(rule.confidence_level)
    contenders = int((low <= high.min()).sum())
    bonferroni = 1 - (1 - rule.confidence) / max(contenders, 1)
    return float(upper.figures(rule.confidence_level._replace(confidence=bonferroni))[3].min())


def _rival_variance(mean: Array, best: int) -> float:
    """Of the regret of the option that is likeliest to overtake the best.

    If it never has, a few points may yet have missed that, by a jump of about this size.
    """
    variances = mean[SQUARED] - mean[UPPER] ** 2
    variances[best] = 0.0
    distances = mean[UPPER] ** 2 / np.where(variances > 0, variances, np.nan)
    return 0.0 if np.isnan(distances).all() else float(variances[np.nanargmin(distances)])


def benefits(measured: Measured, jumps: Jumps) -> Means:
    sets = measured.sets
    mean, errors = sets.pooled()
    least = np.maximum(sets.unseen()[BENEFIT], UNSEEN_JUMPS * (jumps.unexplained / measured.points) ** 2)
    return Means(mean[BENEFIT], errors[BENEFIT], least, sets.skewness[BENEFIT] / sets.rows**0.5)
