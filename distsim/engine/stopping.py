"""Whether an analysis meets the tolerances, and if not, what stands in the way."""

from math import inf
from typing import Any, NamedTuple

import numpy as np

from distsim.engine.analysis import Analysis, EstimateTable
from distsim.engine.policies import MIN_N
from distsim.engine.rule import Rule
from distsim.errors import InputError
from distsim.inputs import checks, curves
from distsim.models.outputs import Names
from distsim.stats import intervals

# A tolerance that nothing suggests will be met is given up after this many replications, or their equivalent.
UNVARIED_BOUND = 2**16
HOPELESS_BOUND = 2**20
_COLLINEAR_BOUND = 1024  # an exact relation among the targets does not go away
_MOST_EXCESS, _SLOWEST_RATE = 1e12, 0.05  # so that a projected count stays within the range of a float


class Verdict(NamedTuple):
    """``excess`` is the widest half-width over what is allowed. An ``obstacle`` forbids stopping."""

    excess: float
    obstacle: str | None = None
    bound: float = inf  # the replications after which that obstacle ends the run
    furthest: str | None = None  # the target that is furthest from its tolerance

    @property
    def met(self) -> bool:
        return self.excess <= 1 and self.obstacle is None


class Foresight(NamedTuple):
    """Counts that hold whatever the rows to come may be."""

    goes_on_until: float = 0.0  # before it, a look could neither meet the tolerance nor give it up
    unmet_before: float = 0.0


class _Size(NamedTuple):
    half_width: float
    value: float


def excused(rule: Rule, analysis: Analysis) -> set[str]:
    """The targets that have not varied, and that the run does not wait for.

    It waits if none has varied; for one that was named; and for a named curve, until some entry varies.
    """
    silent = analysis.special.unvaried
    if analysis.counts:  # a few values may agree by chance, but one that is never defined is like a constant
        seldom = {name for name, count in analysis.counts.items() if count < _least_defined(rule)}
        silent = (silent - seldom) | {name for name in seldom if not analysis.counts[name]}
    silent = silent and silent.intersection(analysis.targets)
    if not silent or len(silent) == len(analysis.targets):
        return set()
    named = [curves.meaning(name, analysis.targets) for name in rule.named]
    return silent.difference(*(entries for entries in named if silent.issuperset(entries)))


def awaited(rule: Rule, analysis: Analysis) -> Names:
    left_out = excused(rule, analysis) | analysis.special.negligible
    return tuple(name for name in analysis.targets if name not in left_out) if left_out else analysis.targets


def judge(rule: Rule, analysis: Analysis) -> Verdict:
    if not analysis.targets:
        return Verdict(inf)
    if not (targets := awaited(rule, analysis)):
        return Verdict(0.0, _blocker(analysis), _patience(rule, analysis))
    deciding = _deciding(rule, analysis, targets)
    if unknown := _precision_unknown(rule, analysis, targets, deciding):
        return unknown
    sizes = _sizes(rule, analysis, deciding)
    if isinstance(sizes, str):
        return Verdict(inf, sizes, _COLLINEAR_BOUND)
    excesses = {name: _excess(rule, name, size) for name, size in sizes.items()}
    furthest = max(excesses, key=excesses.__getitem__)
    verdict = Verdict(excesses[furthest], furthest=None if rule.joint else furthest)
    if analysis.stop_blocker:
        return verdict._replace(obstacle=_blocker(analysis), bound=_patience(rule, analysis))
    if verdict.excess > 1 and (zero := _near_zero(rule, analysis, sizes)):
        return verdict._replace(
            obstacle=f"The mean of {curves.listing(zero)} cannot be told from zero, where no relative "
            "tolerance can be met. Give atol as well, or leave it out of targets. If it is only small, "
            "raise min_n.",
            bound=HOPELESS_BOUND,
        )
    return _seldom_defined(rule, analysis, targets, verdict) or verdict


def _deciding(rule: Rule, analysis: Analysis, targets: Names) -> Names:
    """Of very many targets: the furthest, those with no interval, and those near zero with no ``atol``."""
    if not isinstance(analysis.estimates, EstimateTable):
        return targets
    value, half_width = analysis.estimates.sizes(targets)
    absolute, relative = np.array(
        list(map(rule.tolerances, targets[: None if rule.with_own_tolerance else 1]))
    ).T
    with np.errstate(all="ignore"):
        excess = np.nan_to_num(half_width / np.maximum(absolute, relative * np.abs(value)))
    chosen = np.isnan(half_width) | ((np.abs(value) < half_width) & (absolute == 0))
    chosen[excess.argmax()] = True
    return tuple(targets[j] for j in np.flatnonzero(chosen).tolist())


def _precision_unknown(rule: Rule, analysis: Analysis, targets: Names, deciding: Names) -> Verdict | None:
    unvaried = analysis.special.unvaried
    if unvaried and (constant := [name for name in targets if name in unvaried]):
        return Verdict(
            inf,
            f"{curves.listing(constant)} has not varied, so its precision is unknown. If it is constant, "
            "leave it out of targets, or give n instead of a tolerance. If it is a rare event, raise min_n.",
            UNVARIED_BOUND,
            constant[0],
        )
    if blank := [name for name in deciding if analysis.estimates[name].half_width is None]:
        cause = f"{curves.listing(blank)} has no interval. Leave it out of targets, or raise min_n."
        return Verdict(inf, _blocker(analysis) or cause, _patience(rule, analysis), blank[0])
    return None


def _near_zero(rule: Rule, analysis: Analysis, sizes: dict[str, _Size]) -> list[str]:
    return [
        name
        for name, size in sizes.items()
        if abs(size.value) < size.half_width
        and name not in analysis.special.one_signed
        and not rule.tolerances(name)[0]
    ]


def _least_defined(rule: Rule) -> int:
    return min(rule.min_n or MIN_N, MIN_N)


def _seldom_defined(rule: Rule, analysis: Analysis, targets: Names, verdict: Verdict) -> Verdict | None:
    """A target's own count must reach the least for a stop, as the run's must."""
    if not analysis.counts:
        return None
    least = _least_defined(rule)
    rarest = min(targets, key=lambda name: analysis.counts.get(name, inf))
    if (count := analysis.counts.get(rarest, inf)) >= least or verdict.excess**2 > least / count:
        return None
    return Verdict(
        (least / count) ** 0.5,
        f"{rarest!r} was defined only {count} times, and a tolerance needs {least}. Run longer, or leave it "
        "out of targets.",
        _patience(rule, analysis),
        rarest,
    )


def _blocker(analysis: Analysis) -> str | None:
    return analysis.stop_blocker.reason if analysis.stop_blocker else None


def _patience(rule: Rule, analysis: Analysis) -> float:
    """With a limit, the user has said how long to wait."""
    if analysis.is_blocked_for_good:
        return 0
    return inf if rule.limited else HOPELESS_BOUND


def _sizes(rule: Rule, analysis: Analysis, targets: Names) -> dict[str, _Size] | str:
    """Of each target, or of their joint region; or why there is no such region."""
    if not rule.joint:
        chosen = {name: analysis.estimates[name] for name in targets}
        return {name: _Size(one.half_width or 0.0, one.value or 0.0) for name, one in chosen.items()}
    found = region(rule, analysis)
    if isinstance(found, str):
        return found
    return {"the targets": _Size(found["size"], float(np.linalg.norm(found["center"])))}


def _excess(rule: Rule, name: str, size: _Size) -> float:
    if allowed := rule.allowed(name, size.value):
        return size.half_width / allowed
    return inf if size.half_width else 0.0


def region(rule: Rule, analysis: Analysis) -> dict[str, Any] | str:
    """The targets' confidence ellipsoid, or why there is none."""
    names = awaited(rule, analysis)
    if analysis.covariance is None:
        raise InputError(
            f"joint=True needs the covariance of {checks.listing(names)}, which is not known for these "
            "targets. Quantiles have none, nor has a resumed run that began without joint. Leave joint out."
        )
    chosen = [analysis.estimates[name] for name in names]
    if analysis.df <= len(names) or not all(estimate.stderr and estimate.half_width for estimate in chosen):
        return "There is no joint region: a target is constant, or has too few observations."
    # Each axis widens as that target's own interval did, for bias or an uncertain variance.
    q = intervals.student(analysis.df, rule.confidence)
    stretch = np.array([max((e.half_width or 0.0) / (q * (e.stderr or 1.0)), 1.0) for e in chosen])
    places = [curves.places(analysis.targets)[name] for name in names]
    covariance = analysis.covariance[np.ix_(places, places)] * np.outer(stretch, stretch)
    if tied := intervals.dependent(covariance):
        return (
            f"The targets {checks.listing(names[j] for j in tied)} are collinear, so their joint region "
            "has no volume. Leave one of them out of targets, or leave joint out."
        )
    radius_squared, size = intervals.ellipsoid(covariance, analysis.df, rule.confidence)
    return {
        "names": list(names),
        "center": [estimate.value for estimate in chosen],
        "covariance": covariance.tolist(),
        "radius_squared": radius_squared,
        "size": size,
    }


def foresight(analysis: Analysis, verdict: Verdict) -> Foresight:
    if verdict.bound < HOPELESS_BOUND:
        return Foresight()
    goes_on_until = min(analysis.convergence.earliest_stop, HOPELESS_BOUND)
    return Foresight(goes_on_until, goes_on_until if verdict.obstacle else analysis.convergence.earliest_stop)


def growth(verdict: Verdict, rate: float) -> float:
    """By what factor the count must grow to meet the tolerance."""
    return (
        float(min(verdict.excess, _MOST_EXCESS) ** (1 / max(rate, _SLOWEST_RATE)))
        if verdict.excess < inf
        else inf
    )
