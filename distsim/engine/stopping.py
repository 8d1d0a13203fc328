"""This module checks whether an analysis meets the tolerances, and if not, what prevents a stop.

The rule is fixed-width sequential stopping: Glynn and Whitt (1992), "The Asymptotic Validity of Sequential
Stopping Rules for Stochastic Simulations". A run may stop once every *target* (an estimate that the
tolerance applies to) satisfies

    half_width <= max(atol, rtol * |value|).

The left side divided by the right is its ``tolerance_ratio``. With ``joint=True``, ``half_width`` is half the
d-th root of the volume of the d targets' confidence ellipsoid, and ``value`` is the norm of its centre.

The paper adds a vanishing penalty a(t) to the width, lest a poor early estimate of the variance end the run.
distsim has three guards of its own instead: the runner enforces a minimum count, stats/intervals.py uses an
upper bound on the variance, and here a target that has not varied does not count as precise. Such a target
either blocks the stop, or is left out with a warning (see ``exempt_targets``). The exception is an event that
has not been seen, whose exact binomial bound may meet the tolerance.
"""

from math import inf
from typing import NamedTuple

import numpy as np

from distsim._types import JsonObject
from distsim.engine.analysis import Analysis, EstimateTable
from distsim.engine.policies import MIN_N
from distsim.engine.rule import StoppingRule
from distsim.errors import InputError
from distsim.inputs import checks, curves
from distsim.models.outputs import Names
from distsim.stats import intervals

# A run that shows no sign of ever meeting its tolerance ends as "stalled" after this many replications, or
# their equivalent. The limits trade wasted work against giving up on a rare event or on a small mean.
STALL_LIMIT = 2**20  # the general limit
CONSTANT_STALL_LIMIT = 2**16  # for a target that has been constant
_BOUND_STALL_LIMIT = 2**24  # the most that an unseen event's bound is waited for; enough for an atol of 2e-7
# So wide an atol says nothing of a rare event's chance, so it is taken to be meant for a count or an amount.
_MIN_ATOL_OF_AMOUNT = 0.1
_COLLINEAR_STALL_LIMIT = 1024  # an exact linear relation among the targets does not go away
_MAX_RATIO, _MIN_RATE = 1e12, 0.05  # so that a projected count stays within the range of a float
# Narrow intervals do not end a run whose stop is blocked, so its count is projected to grow by this at least.
MIN_GROWTH_WHILE_BLOCKED = 1.1
_MAX_TRUSTED_GROWTH = 4.0  # a larger factor may come from one outlier, or from a target that has yet to vary


class ToleranceVerdict(NamedTuple):
    """The outcome of checking one analysis against the tolerances."""

    tolerance_ratio: float  # the largest ratio of a half-width to what its tolerance allows
    stop_blocker: str | None = None  # why the run may not stop, whatever that ratio is
    stall_limit: float = inf  # the number of replications after which the run gives up on that account
    furthest: str | None = None  # the target that is furthest from its tolerance

    @property
    def met(self) -> bool:
        """Return whether the run may stop on precision."""
        return self.tolerance_ratio <= 1 and self.stop_blocker is None


class StopBounds(NamedTuple):
    """Lower bounds on the stopping count that hold whatever data arrive. They let a run skip analyses."""

    no_stop_before: float = 0.0  # before this count, an analysis can neither meet the tolerance nor stall
    not_met_before: float = 0.0  # before this count, the tolerance cannot be met, though the run may stall


class _Precision(NamedTuple):
    """The half-width of an interval or region, and the value to which a relative tolerance refers."""

    half_width: float
    value: float


_Precisions = dict[str, _Precision]  # by the target's name


def exempt_targets(rule: StoppingRule, analysis: Analysis) -> set[str]:
    """Return the targets that have not varied, and that the run does not wait for.

    The run does wait for a constant target if no target has varied, or if the user named it. If the user
    named a curve (an array output), it waits until some entry of the curve varies.
    """
    constant = analysis.special.unvaried
    # The values of a rarely defined output may agree by chance, so it does not count as constant. An output
    # that was never defined does.
    if analysis.counts:
        rarely_defined = {name for name, count in analysis.counts.items() if count < _min_defined_count(rule)}
        never_defined = {name for name in rarely_defined if not analysis.counts[name]}
        constant = (constant - rarely_defined) | never_defined
    constant = constant and constant.intersection(analysis.targets)
    if not constant or len(constant) == len(analysis.targets):
        return set()
    named_outputs = [curves.selected_by(name, analysis.targets) for name in rule.named_estimates]
    wholly_constant = [entries for entries in named_outputs if constant.issuperset(entries)]
    return constant.difference(*wholly_constant)


def _required_targets(rule: StoppingRule, analysis: Analysis) -> Names:
    """Return the targets that must meet the tolerance."""
    left_out = exempt_targets(rule, analysis) | analysis.special.negligible
    return tuple(name for name in analysis.targets if name not in left_out) if left_out else analysis.targets


def check_tolerance(rule: StoppingRule, analysis: Analysis) -> ToleranceVerdict:
    """Check an analysis against the rule's tolerances. The caller must enforce the minimum count."""
    if not analysis.targets:
        return ToleranceVerdict(inf)
    targets = _required_targets(rule, analysis)
    if not targets:
        return ToleranceVerdict(0.0, _blocker_reason(analysis), _stall_limit(rule, analysis))
    candidates = _screen_targets(rule, analysis, targets)
    if unknown := _check_precision_is_known(rule, analysis, targets, candidates):
        return unknown
    precisions = _precisions(rule, analysis, candidates)
    if isinstance(precisions, str):
        return ToleranceVerdict(inf, precisions, _COLLINEAR_STALL_LIMIT)

    ratios = {name: _tolerance_ratio(rule, name, precision) for name, precision in precisions.items()}
    worst = max(ratios, key=ratios.__getitem__)
    ratio = ratios[worst]
    furthest = None if rule.joint else worst
    if analysis.stop_blocker:
        return ToleranceVerdict(ratio, analysis.stop_blocker.reason, _stall_limit(rule, analysis), furthest)
    if ratio > 1 and (near_zero := _near_zero_without_atol(rule, analysis, precisions)):
        reason = (
            f"The mean of {curves.abbreviated_list(near_zero)} cannot be told from zero, where no relative "
            "tolerance can be met. Give atol as well, or leave it out of targets. If it is only small, "
            "raise min_n."
        )
        awaits_events = analysis.special.rare.issuperset(near_zero)
        stall_limit = _stall_limit(rule, analysis) if awaits_events else STALL_LIMIT
        return ToleranceVerdict(ratio, reason, stall_limit, furthest)
    return _check_defined_counts(rule, analysis, targets, ratio) or ToleranceVerdict(ratio, furthest=furthest)


def _screen_targets(rule: StoppingRule, analysis: Analysis, targets: Names) -> Names:
    """Return the targets that can affect the verdict, which saves time when there are very many.

    These are the furthest from its tolerance, those with no interval, and those near zero with no ``atol``.
    """
    if not isinstance(analysis.estimates, EstimateTable):
        return targets
    value, half_width = analysis.estimates.values_and_half_widths(targets)
    # If all the targets share their tolerances, those of the first are broadcast.
    looked_up = targets if rule.names_with_tolerance else targets[:1]
    absolute, relative = np.array(list(map(rule.tolerances, looked_up))).T
    with np.errstate(all="ignore"):
        ratios = np.nan_to_num(half_width / np.maximum(absolute, relative * np.abs(value)))
    is_candidate = np.isnan(half_width) | ((np.abs(value) < half_width) & (absolute == 0))
    is_candidate[ratios.argmax()] = True
    return tuple(targets[j] for j in np.flatnonzero(is_candidate).tolist())


def _check_precision_is_known(
    rule: StoppingRule, analysis: Analysis, targets: Names, candidates: Names
) -> ToleranceVerdict | None:
    """Return a blocking verdict if a target has not varied or has no interval, and otherwise None."""
    unvaried = analysis.special.unvaried
    constant = [name for name in targets if name in unvaried] if unvaried else []
    if awaited := [name for name in constant if not is_bound_enough(rule, analysis, name)]:
        return _wait_for_events(rule, analysis, awaited)
    if no_interval := [name for name in candidates if analysis.estimates[name].half_width is None]:
        names = curves.abbreviated_list(no_interval)
        reason = f"{names} has no interval. Leave it out of targets, or raise min_n."
        stall_limit = _stall_limit(rule, analysis)
        return ToleranceVerdict(inf, _blocker_reason(analysis) or reason, stall_limit, no_interval[0])
    return None


def _bound_ratio(rule: StoppingRule, analysis: Analysis, name: str) -> float:
    """Return the tolerance ratio of an unseen event's bound, or infinity if there is none that could do."""
    if name not in analysis.special.bounded or rule.joint:
        return inf
    if name not in analysis.special.events and rule.tolerances(name)[0] >= _MIN_ATOL_OF_AMOUNT:
        return inf
    estimate = analysis.estimates[name]
    return _tolerance_ratio(rule, name, _Precision(estimate.half_width or 0.0, estimate.value or 0.0))


def is_bound_enough(rule: StoppingRule, analysis: Analysis, name: str) -> bool:
    """Return whether a target that has not varied meets its tolerance by the bound of an unseen event.

    One that is not known to be an indicator may be a large loss, so it first gets a long time to vary.
    """
    has_waited = analysis.n + analysis.pairing.skipped >= min(CONSTANT_STALL_LIMIT, rule.n or inf)
    return (has_waited or name in analysis.special.events) and _bound_ratio(rule, analysis, name) <= 1


def _wait_for_events(rule: StoppingRule, analysis: Analysis, awaited: list[str]) -> ToleranceVerdict:
    """Return the verdict on targets that have not varied. The run waits for them as long as its limits allow.

    Without a limit, it gives up unless their bounds, which shrink like 1 / n, will soon meet the tolerance.
    """
    ratio = max(_bound_ratio(rule, analysis, name) for name in awaited)
    may_go_on = rule.has_limit or ratio * analysis.n <= _BOUND_STALL_LIMIT
    is_futile = analysis.special.is_deterministic or analysis.is_blocked_permanently
    names = curves.abbreviated_list(awaited)
    if analysis.special.events.issuperset(awaited):
        reason = (
            f"{names} has not varied, so it has only the exact bound of an event that was not seen, which "
            "does not meet the tolerance. To wait longer, give a larger n or budget. To stop on the bound, "
            "give an atol that it can meet."
        )
    else:
        reason = (
            f"{names} has not varied, so its precision is unknown. If it is constant, leave it out of "
            "targets, or give n instead of a tolerance. If it is a rare event, give a larger n or budget "
            "to wait for it."
        )
    stall_limit = inf if may_go_on and not is_futile else CONSTANT_STALL_LIMIT
    return ToleranceVerdict(inf, reason, stall_limit, awaited[0])


def _near_zero_without_atol(rule: StoppingRule, analysis: Analysis, precisions: _Precisions) -> list[str]:
    """Return the targets whose mean may be zero and that have only a relative tolerance."""
    near_zero = [name for name, (half_width, value) in precisions.items() if abs(value) < half_width]
    one_signed = analysis.special.one_signed
    return [name for name in near_zero if name not in one_signed and not rule.tolerances(name)[0]]


def _min_defined_count(rule: StoppingRule) -> int:
    """Return the number of replications in which a target must have a value to meet a tolerance."""
    return min(rule.min_n or MIN_N, MIN_N)


def _check_defined_counts(
    rule: StoppingRule, analysis: Analysis, targets: Names, ratio: float
) -> ToleranceVerdict | None:
    """Return a blocking verdict if the run is chiefly waiting for a target that is seldom defined.

    The count must grow by the factor needed / count for that target, and by ``ratio`` squared for the
    tolerance. If the second is larger, or every target is defined often enough, return None.
    """
    if not analysis.counts:
        return None
    needed = _min_defined_count(rule)
    rarest = min(targets, key=lambda name: analysis.counts.get(name, inf))
    count = analysis.counts.get(rarest, inf)
    if count >= needed or ratio**2 > needed / count:
        return None
    reason = (
        f"{rarest!r} was defined only {count} times, and a tolerance needs {needed}. Run longer, or leave it "
        "out of targets."
    )
    return ToleranceVerdict((needed / count) ** 0.5, reason, _stall_limit(rule, analysis), rarest)


def _blocker_reason(analysis: Analysis) -> str | None:
    """Return the estimator's own reason to forbid a stop, if it gave one."""
    return analysis.stop_blocker.reason if analysis.stop_blocker else None


def _stall_limit(rule: StoppingRule, analysis: Analysis) -> float:
    """Return the replications after which a blocked run gives up. A run with a limit goes on until it."""
    if analysis.is_blocked_permanently:
        return 0
    return inf if rule.has_limit else STALL_LIMIT


def _precisions(rule: StoppingRule, analysis: Analysis, targets: Names) -> _Precisions | str:
    """Return the precision of each target or of their joint region, or the reason why there is no region."""
    if not rule.joint:
        estimates = {name: analysis.estimates[name] for name in targets}
        return {name: _Precision(e.half_width or 0.0, e.value or 0.0) for name, e in estimates.items()}
    region = joint_region(rule, analysis)
    if isinstance(region, str):
        return region
    return {"the targets": _Precision(region["size"], float(np.linalg.norm(region["center"])))}


def _tolerance_ratio(rule: StoppingRule, name: str, precision: _Precision) -> float:
    """Return the half-width divided by the largest that the tolerance allows, with 0 / 0 taken as 0."""
    if allowed := rule.allowed_half_width(name, precision.value):
        return precision.half_width / allowed
    return inf if precision.half_width else 0.0


def joint_region(rule: StoppingRule, analysis: Analysis) -> JsonObject | str:
    """Return Hotelling's confidence ellipsoid for the targets, or the reason why there is none.

    The ellipsoid is {x: (x - center)' inv(covariance) (x - center) <= radius_squared}, and its ``size`` is
    half the d-th root of its volume.
    """
    names = _required_targets(rule, analysis)
    if analysis.covariance is None:
        raise InputError(
            f"joint=True needs the covariance of {checks.quoted_list(names)}, which is not known for these "
            "targets. Quantiles have none, nor has a resumed run that began without joint. Leave joint out."
        )
    estimates = [analysis.estimates[name] for name in names]
    if analysis.df <= len(names) or not all(e.stderr and e.half_width for e in estimates):
        return "There is no joint region: a target is constant, or has too few observations."
    # A target's interval may be wider than Student's, to allow for bias or for an uncertain variance. Its
    # axis of the ellipsoid is widened by the same factor.
    t_quantile = intervals.student_quantile(analysis.df, rule.confidence)
    width_ratios = [(e.half_width or 0.0) / (t_quantile * (e.stderr or 1.0)) for e in estimates]
    widening = np.maximum(width_ratios, 1.0)
    indices = [curves.index_by_name(analysis.targets)[name] for name in names]
    covariance = analysis.covariance[np.ix_(indices, indices)] * np.outer(widening, widening)
    if collinear := intervals.collinear_variables(covariance):
        return (
            f"The targets {checks.quoted_list(names[j] for j in collinear)} are collinear, so their joint "
            "region has no volume. Leave one of them out of targets, or leave joint out."
        )
    radius_squared, size = intervals.hotelling_ellipsoid(covariance, analysis.df, rule.confidence)
    return {
        "names": list(names),
        "center": [estimate.value for estimate in estimates],
        "covariance": covariance.tolist(),
        "radius_squared": radius_squared,
        "size": size,
    }


def stop_bounds(analysis: Analysis, verdict: ToleranceVerdict) -> StopBounds:
    """Return lower bounds on the stopping count, from the estimator's own bound and the stall limits."""
    if verdict.stall_limit < STALL_LIMIT:  # the run may stall soon, so no analysis may be skipped
        return StopBounds()
    earliest_stop = analysis.convergence.earliest_stop
    no_stop_before = min(earliest_stop, STALL_LIMIT)
    return StopBounds(no_stop_before, no_stop_before if verdict.stop_blocker else earliest_stop)


def required_growth(verdict: ToleranceVerdict, rate: float) -> float:
    """Return the factor by which the count must grow to meet the tolerance.

    Half-widths shrink like n ** -rate, so the factor is tolerance_ratio ** (1 / rate).
    """
    ratio = verdict.tolerance_ratio
    return float(min(ratio, _MAX_RATIO) ** (1 / max(rate, _MIN_RATE))) if ratio < inf else inf


def earliest_likely_stop(count: float, growth: float) -> float:
    """Return the count before which a run will hardly meet its tolerance, given ``required_growth`` now.

    A sum of squares never falls. So even if every later row equalled the mean, a half-width would shrink only
    like 1 / n, and not like its square root. The count must thus grow by the square root of ``growth``.
    """
    return count * float(min(growth, _MAX_TRUSTED_GROWTH) ** 0.5)
