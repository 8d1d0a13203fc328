"""When to stop: limits, tolerances, and whether a reading meets them."""

from collections.abc import Iterable
from dataclasses import dataclass
from math import inf
from typing import Any, NamedTuple

import numpy as np

from distsim.engine.reading import Reading
from distsim.errors import InputError
from distsim.inputs import checks
from distsim.stats import intervals
from distsim.stats.intervals import ConfidenceLevel

# A tolerance that nothing suggests will be met is given up after this many replications, or their equivalent.
UNVARIED_BOUND = 2**16
HOPELESS_BOUND = 2**20
_COLLINEAR_BOUND = 1024  # an exact relation among the targets does not go away
_MOST_EXCESS, _SLOWEST_RATE = 1e12, 0.05  # so that a projected count stays within the range of a float
BUDGET_ROUNDING = 1 + 1e-12  # ten costs of 0.1 fit a budget of 1


@dataclass(frozen=True)
class Rule:
    n: int | None = None
    budget: float | None = None
    seconds: float | None = None
    atol: float | None = None
    rtol: float | None = None
    confidence: float = 0.95
    targets: tuple[str, ...] | None = None
    joint: bool = False
    min_n: int | None = None

    @property
    def sequential(self) -> bool:
        return self.atol is not None or self.rtol is not None

    @property
    def limited(self) -> bool:
        return any(limit is not None for limit in (self.n, self.budget, self.seconds))

    @property
    def confidence_level(self) -> ConfidenceLevel:
        return ConfidenceLevel(self.confidence, self.sequential)

    def allowed(self, size: float) -> float:
        """The half-width that suffices for an estimate of this size."""
        return max(self.atol or 0.0, (self.rtol or 0.0) * abs(size))

    def choose(self, default: tuple[str, ...], every: Iterable[str]) -> tuple[str, ...]:
        if self.targets is None:
            return default
        checks.known(self.targets, every, "target")
        return self.targets


class Verdict(NamedTuple):
    """``excess`` is the widest half-width over what is allowed. An ``obstacle`` forbids stopping."""

    excess: float
    obstacle: str | None = None
    bound: float = inf  # the replications after which that obstacle ends the run

    @property
    def met(self) -> bool:
        return self.excess <= 1 and self.obstacle is None


class _Size(NamedTuple):
    half_width: float
    value: float


def judge(rule: Rule, reading: Reading) -> Verdict:
    if not reading.targets:
        return Verdict(inf)
    if unknown := _precision_unknown(rule, reading):
        return unknown
    sizes = _sizes(rule, reading)
    if isinstance(sizes, str):
        return Verdict(inf, sizes, _COLLINEAR_BOUND)
    excess = max(_excess(rule, size) for size in sizes.values())
    if reading.doubt:
        return Verdict(excess, reading.doubt, _patience(rule, reading))
    near_zero = [name for name, size in sizes.items() if abs(size.value) < size.half_width]
    if excess > 1 and rule.atol is None and (zero := [n for n in near_zero if n not in reading.one_signed]):
        return Verdict(
            excess,
            f"The mean of {checks.listing(zero)} cannot be told from zero, where no relative tolerance can "
            "be met. Give atol as well, or leave it out of targets. If it is only small, raise min_n.",
            HOPELESS_BOUND,
        )
    return Verdict(excess)


def _precision_unknown(rule: Rule, reading: Reading) -> Verdict | None:
    if constant := [name for name in reading.targets if name in reading.unvaried]:
        return Verdict(
            inf,
            f"{checks.listing(constant)} has not varied, so its precision is unknown. If it is constant, "
            "leave it out of targets, or give n instead of a tolerance. If it is a rare event, raise min_n.",
            UNVARIED_BOUND,
        )
    if blank := [name for name in reading.targets if reading.estimates[name].half_width is None]:
        cause = f"{checks.listing(blank)} has no interval. Leave it out of targets, or raise min_n."
        return Verdict(inf, reading.doubt or cause, _patience(rule, reading))
    return None


def _patience(rule: Rule, reading: Reading) -> float:
    """With a limit, the user has said how long to wait."""
    if reading.is_hopeless:
        return 0
    return inf if rule.limited else HOPELESS_BOUND


def _sizes(rule: Rule, reading: Reading) -> dict[str, _Size] | str:
    """Of each target, or of their joint region; or why there is no such region."""
    if not rule.joint:
        chosen = {name: reading.estimates[name] for name in reading.targets}
        return {name: _Size(one.half_width or 0.0, one.value or 0.0) for name, one in chosen.items()}
    found = region(rule, reading)
    if isinstance(found, str):
        return found
    return {"the targets": _Size(found["size"], float(np.linalg.norm(found["center"])))}


def _excess(rule: Rule, size: _Size) -> float:
    if allowed := rule.allowed(size.value):
        return size.half_width / allowed
    return inf if size.half_width else 0.0


def region(rule: Rule, reading: Reading) -> dict[str, Any] | str:
    """The targets' confidence ellipsoid, or why there is none."""
    names = reading.targets
    if reading.covariance is None:
        raise InputError(
            f"joint=True needs the covariance of {checks.listing(names)}, which is not known for these "
            "targets. Quantiles have none, nor has a resumed run that began without joint. Leave joint out."
        )
    chosen = [reading.estimates[name] for name in names]
    if reading.df <= len(names) or not all(estimate.stderr and estimate.half_width for estimate in chosen):
        return "There is no joint region: a target is constant, or has too few observations."
    # Each axis widens as that target's own interval did, for bias or an uncertain variance.
    q = intervals.student(reading.df, rule.confidence)
    stretch = np.array([max((e.half_width or 0.0) / (q * (e.stderr or 1.0)), 1.0) for e in chosen])
    covariance = reading.covariance * np.outer(stretch, stretch)
    if tied := intervals.dependent(covariance):
        return (
            f"The targets {checks.listing(names[j] for j in tied)} are collinear, so their joint region "
            "has no volume. Leave one of them out of targets, or leave joint out."
        )
    radius_squared, size = intervals.ellipsoid(covariance, reading.df, rule.confidence)
    return {
        "names": list(names),
        "center": [estimate.value for estimate in chosen],
        "covariance": covariance.tolist(),
        "radius_squared": radius_squared,
        "size": size,
    }


def growth(verdict: Verdict, rate: float) -> float:
    """By what factor the count must grow to meet the tolerance."""
    return (
        float(min(verdict.excess, _MOST_EXCESS) ** (1 / max(rate, _SLOWEST_RATE)))
        if verdict.excess < inf
        else inf
    )
