"""This module allows for a transform whose kink is swamped by the inner noise, so that extrapolation fails.

Inner noise of variance s / t gives E[g(y)] a bias of order 1 / t only while the noise is small beside the
scale on which g bends, or beside that on which the density of r(Z) changes there. Otherwise the bias follows
no simple law. For max(y - k, 0) it first grows faster than the noise's variance, and then like its square
root. In between, three efforts can agree with the 1 / t law by accident. The checks here are distsim's own.

The workers evaluate g on the line from a point's long run y to its middle run y + d, which calls no model:

    near = g(y - d / 2) - 2 * g(y) + g(y + d / 2),    far = g(y) - 2 * g(y + d / 2) + g(y + d).

These second differences are equal for a quadratic g, whose bias does follow the law. A transform counts as
*kinked* if they differ much, as they do for max, min, abs, a step or a steep smooth function. Its kink is
*unresolved* if the middle run's noise exceeds the spread of the long runs, or if the inputs take so few
values that r(Z) has no density at the scale of the noise.

Extrapolation may then have removed too much, by up to its whole correction, or too little, by up to what the
slowest order that fits the three efforts implies. The interval allows for both. A transform is *saturated* if
even its long runs are mostly noise, and its mean has levelled off, as that of a bounded one does, or of a
kink on rare events. Nothing then bounds its bias, so it gets a warning.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from distsim.experiments.nested import extrapolation
from distsim.experiments.nested.design import NestedDesign
from distsim.experiments.nested.extrapolation import EffortDifferences
from distsim.stats import Array

PROBED_POINTS = 4096  # in each stage; a kink that none of so many points crosses causes next to no bias
_ROUNDING = 1e-10  # a second difference below this share of the values may be floating-point error

# The ratio of the mean |near - far| to the mean |near| + |far| is 2 / 3 or more for a kink. For exp(y) it is
# about 0.4 times the middle run's standard deviation.
_MIN_KINKED_RATIO = 0.4
# A kink that moves the mean has second differences of about that size. One that is seldom crossed does not.
_MIN_SHARE_OF_CHANGE = 0.1
# The variance of g(y + d) - g(y), over that of g(y). This was chosen on the coverage benchmark: kinks that
# mislead the extrapolation have 3 or more, and those that the planner resolves have about 1 or less.
_MAX_RESOLVED_NOISE = 2
# Neighbouring values of a discrete r(Z) lie about 3.5 * p standard deviations apart, where p is the chance
# that two draws are equal. They blur into a density once |d| / 2 exceeds that.
_SPACING_PER_COLLISION = 4
_ORDER_AT_AN_ATOM = 0.5  # where r(Z) lies on the kink, the bias is proportional to the noise itself
# The mean square change of g over the whole of d, over that for half of d, is 4 for an unbounded transform
# such as max, 2 for a resolved step, and 1 or so for a step that is lost in the noise.
_MAX_SATURATED_GROWTH = 2.5
# While most inner runs see no event, the mean of a kinked transform stays level as t grows. That is suspected
# if few points carry the change, at most about one in this many, and no fall of the bias can be seen.
_RARE_EVENT_KURTOSIS = 15
_RARE_EVENT_NOISE = 0.8  # the change's relative variance is then near 1 even if no middle run has an event
_CLEAR_STDERRS = 2  # a smaller difference between two efforts does not show that the bias falls
_BARELY_FALLING_ORDER = 0.3  # just above the slowest order that three efforts can tell from none


class TransformProbes(NamedTuple):
    """The measurements of a transform on the line from a point's long run to its middle run."""

    curvature: Array  # |near| + |far|
    curvature_change: Array  # |near - far|
    squared_change: Array  # (g(y - d / 2) - g(y)) ** 2


class KinkAllowance(NamedTuple):
    """The bias that an unresolved kink may leave in each of a stage's estimates. It is 0 for the others."""

    margin: Array  # how far the estimate may be off in either direction
    bias: Array  # the signed bias that remains at the slowest plausible order
    is_saturated: Array

    @property
    def size(self) -> Array:
        return np.asarray(np.maximum(self.margin, np.abs(self.bias)))


def probed_count(design: NestedDesign) -> int:
    """Return how many of a stage's first points are probed. A grid or a table is in order, so all are."""
    return design.points if design.is_weighted else PROBED_POINTS


def probe(transform: Callable[[Array], Array], runs: Array, values: Array) -> TransformProbes:
    """Probe the transforms at some points. A point where they are undefined on the line gives zeros.

    ``runs`` and their transforms ``values`` have the shape (efforts, outputs or transforms, points).
    """
    with np.errstate(all="ignore"):
        half_step = (runs[1] - runs[0]) / 2
        before, between = transform(np.array([runs[0] - half_step, runs[0] + half_step]))
        long, middle = values[:2]
        near = before - 2 * long + between
        far = long - 2 * between + middle
        curvature = np.abs(near) + np.abs(far)
        is_curved = curvature > _ROUNDING * (np.abs(long) + np.abs(middle))
        probes = np.array([curvature * is_curved, np.abs(near - far) * is_curved, (before - long) ** 2])
    return TransformProbes(*np.where(np.isfinite(probes).all(axis=0), probes, 0.0))


class KinkEvidence(NamedTuple):
    """The statistics of a stage that show whether its kinks are resolved, with an entry for each estimate."""

    efforts: tuple[int, ...]
    order: float  # the order of the bias that the extrapolation assumes
    probes: TransformProbes  # their means over the probed points
    differences: EffortDifferences  # their means
    stderrs: EffortDifferences
    upper_variance: Array  # the variance of g(y + d) - g(y) among the points, for a single replicate
    upper_kurtosis: Array
    point_variance: Array

    def allowance(self, collision_probability: float) -> KinkAllowance | None:
        """Return the allowance if any is needed, given the probability that two draws of Z are equal."""
        probes, variance, upper = self.probes, self.point_variance, self.differences.upper
        is_kinked = probes.curvature_change > _MIN_KINKED_RATIO * probes.curvature
        if not is_kinked.any():
            return None
        is_swamped = self.upper_variance > _MAX_RESOLVED_NOISE * variance
        has_atoms = probes.squared_change < (_SPACING_PER_COLLISION * collision_probability) ** 2 * variance
        is_bounded = self.upper_variance + upper**2 < _MAX_SATURATED_GROWTH * probes.squared_change
        has_levelled_off = is_bounded & (probes.squared_change > variance)
        is_noisy = self.upper_variance > _RARE_EVENT_NOISE * variance
        is_rare = is_noisy & (self.upper_kurtosis > _RARE_EVENT_KURTOSIS)
        is_level = is_swamped & (np.abs(upper) < _CLEAR_STDERRS * self.stderrs.upper)
        if not (is_swamped | has_atoms | has_levelled_off | is_rare).any():
            return None
        observed, least = self._orders()
        may_not_fall = is_rare & (is_level | (least < _BARELY_FALLING_ORDER))
        is_saturated = is_kinked & (has_levelled_off | may_not_fall)
        causes_bias = is_kinked & (probes.curvature > _MIN_SHARE_OF_CHANGE * np.abs(upper))
        is_unresolved = is_saturated | (causes_bias & (is_swamped | has_atoms))

        # An order below that of an atom is used only if it was observed, and not if it is merely plausible.
        orders = np.minimum(observed, np.maximum(least * ~has_atoms, _ORDER_AT_AN_ATOM))
        long, middle, _ = self.efforts
        gain = extrapolation.gain(long, middle, self.order)
        extra_gains = np.array([extrapolation.gain(long, middle, order) - gain for order in orders.tolist()])
        # The error in the upper difference counts too, since a slow order multiplies it.
        margin = gain * np.abs(upper) + extra_gains * self.stderrs.upper
        allowance = KinkAllowance(margin * is_unresolved, -extra_gains * upper * is_unresolved, is_saturated)
        return allowance if np.any(allowance) else None

    def _orders(self) -> tuple[Array, Array]:
        """Return the orders that the differences show, and those that are a standard error slower."""
        differences, efforts, order = self.differences, self.efforts, self.order
        # The gap's error is that of the lower difference, given the upper one.
        stderr = self.stderrs.gap / extrapolation.gain(efforts[1], efforts[2], order)
        slower = differences._replace(lower=differences.lower - np.sign(differences.upper) * stderr)
        observed = extrapolation.observed_orders(differences, efforts, order)
        return observed, extrapolation.observed_orders(slower, efforts, order)


def scaled_to_effort(allowance: KinkAllowance, measured_at: int, effort: int) -> KinkAllowance:
    """Return the allowance for runs of another effort, supposing that it falls as slowly as a kink's can."""
    factor = (measured_at / effort) ** _ORDER_AT_AN_ATOM
    return allowance._replace(margin=allowance.margin * factor, bias=allowance.bias * factor)
