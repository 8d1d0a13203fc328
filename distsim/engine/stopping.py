"""When to stop: limits, tolerances, and the counts at which a run looks at its intervals."""

from dataclasses import dataclass, field
from math import inf
from typing import Any, NamedTuple

import numpy as np

from distsim.errors import InputError
from distsim.inputs import checks
from distsim.stats import Array, intervals
from distsim.stats.batches import Batches
from distsim.stats.intervals import Estimate, Level

LOOKS_PER_OCTAVE = 16
MIN_N = 100
# A tolerance that nothing suggests will be met is given up at these ages (see Process.age).
UNVARIED_BOUND = 2**16
HOPELESS_BOUND = 2**20


def next_look(position: int, per_octave: int = LOOKS_PER_OCTAVE) -> int:
    """Looks are fixed by index, so that they do not depend on how the work was shared out."""
    step = 1 << max(position.bit_length() - per_octave.bit_length(), 0)
    return (position // step + 1) * step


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
    def level(self) -> Level:
        return Level(self.confidence, self.sequential)

    def allowed(self, size: float) -> float:
        """The half-width that suffices for an estimate of this size."""
        return max(self.atol or 0.0, (self.rtol or 0.0) * abs(size))

    def choose(self, default: tuple[str, ...], every: Any) -> tuple[str, ...]:
        if self.targets is None:
            return default
        checks.known(self.targets, every, "target")
        return self.targets


@dataclass
class Reading:
    """What an experiment knows so far."""

    estimates: dict[str, Estimate] = field(default_factory=dict)
    targets: tuple[str, ...] = ()
    n: int = 0
    cost: float = 0.0
    df: float = 0.0
    rate: float = 0.5  # half-widths shrink like n ** -rate
    covariance: Array | None = None  # of the targets' estimates, if `joint` asks for it
    bias_removed: bool = False  # whether each Estimate.bias has already been taken off its value
    doubt: str | None = None  # why the intervals cannot be trusted to stop on
    unvaried: set[str] = field(default_factory=set)
    one_signed: set[str] = field(default_factory=set)  # cannot have a mean of zero
    warnings: list[str] = field(default_factory=list)
    details: dict[str, Any] = field(default_factory=dict)
    figures: dict[str, Any] = field(default_factory=dict)  # data for plots
    # Each estimate, linearised, in units that share their random numbers between scenarios.
    pairing: dict[str, Batches] = field(default_factory=dict)


class Verdict(NamedTuple):
    """``excess`` is the widest half-width over what is allowed. An ``obstacle`` forbids stopping."""

    excess: float
    obstacle: str | None = None
    bound: float = inf  # the age at which that obstacle ends the run

    @property
    def met(self) -> bool:
        return self.excess <= 1 and self.obstacle is None


def judge(rule: Rule, reading: Reading) -> Verdict:
    if not reading.targets:
        return Verdict(inf)
    chosen = {name: reading.estimates[name] for name in reading.targets}
    if flat := [name for name in chosen if name in reading.unvaried]:
        return Verdict(
            inf,
            f"{checks.listing(flat)} has not varied, so its precision is unknown. If it is constant, leave "
            "it out of targets, or give n instead of a tolerance. If it is a rare event, raise min_n.",
            UNVARIED_BOUND,
        )
    patience = inf if rule.limited else HOPELESS_BOUND
    if blank := [name for name, estimate in chosen.items() if estimate.half_width is None]:
        cause = f"{checks.listing(blank)} has no interval. Leave it out of targets, or raise min_n."
        return Verdict(inf, reading.doubt or cause, patience)
    sizes = {name: (estimate.half_width or 0.0, estimate.value or 0.0) for name, estimate in chosen.items()}
    if rule.joint:
        found = region(rule, reading)
        if isinstance(found, str):
            return Verdict(inf, found, 1024)
        sizes = {"the targets": (found["size"], float(np.linalg.norm(found["center"])))}
    excess = max(
        width and (width / allowed if (allowed := rule.allowed(size)) else inf)
        for width, size in sizes.values()
    )
    if reading.doubt:
        return Verdict(excess, reading.doubt, patience)
    unsigned = [name for name, (width, size) in sizes.items() if abs(size) < width]
    if excess > 1 and rule.atol is None and (zero := [n for n in unsigned if n not in reading.one_signed]):
        return Verdict(
            excess,
            f"The mean of {checks.listing(zero)} cannot be told from zero, where no relative tolerance can "
            "be met. Give atol as well, or leave it out of targets. If it is only small, raise min_n.",
            HOPELESS_BOUND,
        )
    return Verdict(excess)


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
    return float(min(verdict.excess, 1e12) ** (1 / max(rate, 0.05))) if verdict.excess < inf else inf
