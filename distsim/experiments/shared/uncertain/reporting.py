"""This module fills in the parts of an analysis that ``Sensitivity`` and ``ValueOfInformation`` share.

These are the correlations of the estimates' errors, and the cases that the stopping rule must treat apart:
no usable rows, an output that never varies, and an estimate too near 0 for a relative tolerance.
"""

from collections.abc import Mapping, Sequence
from math import isfinite
from typing import NamedTuple

import numpy as np

from distsim.engine.analysis import Analysis
from distsim.engine.rule import StoppingRule
from distsim.sampling.schemes.base import ErrorUnits
from distsim.stats import Array, batches
from distsim.stats.intervals import Estimate


class ErrorContributions(NamedTuple):
    """The error of one estimate, split among the independent randomizations of Sobol's points."""

    errors: Array  # with shape (randomizations,)
    rounds: tuple[int, ...] = ()  # the numbers of its rounds; estimates from different rounds are independent


def to_estimate(figures: Array) -> Estimate:
    """Return an Estimate of the array (value, stderr, low, high), with None for whatever is not finite."""
    return Estimate(*(figure if isfinite(figure) else None for figure in figures.tolist()))


def add_error_structure(
    analysis: Analysis, contributions: Mapping[str, ErrorContributions], rule: StoppingRule, is_paired: bool
) -> None:
    """Add the degrees of freedom, and what a sweep's differences and a joint region need of the errors."""
    analysis.error_units = ErrorUnits.INTERLEAVED_RANDOMIZATIONS
    analysis.df = min((len(errors) for errors, _ in contributions.values()), default=1) - 1
    if is_paired:
        for name, (errors, _) in contributions.items():
            analysis.pairing.batches[name] = batches.singletons(errors)
    if rule.joint:
        targets = [contributions.get(name) for name in analysis.targets]
        analysis.covariance = np.array([[_covariance(a, b) for a in targets] for b in targets])
        # The standard errors also allow for jumps that no randomization has seen.
        stderrs = [analysis.estimates[name].stderr or 0.0 for name in analysis.targets]
        np.fill_diagonal(analysis.covariance, np.square(stderrs))


def _covariance(a: ErrorContributions | None, b: ErrorContributions | None) -> float:
    """Return the covariance of two estimates, which is 0 unless they come from the same rounds."""
    if a is None or b is None or a.rounds != b.rounds:
        return 0.0
    return float((a.errors * b.errors).sum() * len(a.errors) / (len(a.errors) - 1))


def empty_analysis(cost: float, finished_rounds: int) -> Analysis:
    """Return an analysis with no estimates. After a whole round, only skipped failures can be the cause."""
    analysis = Analysis(cost=cost)
    if finished_rounds:
        analysis.fatal_error = (
            "So many calls failed that no row of the first round is whole, and there is no estimate. Make "
            "the model work wherever its inputs can fall. A vectorized call that raises loses all its "
            "rows, so return NaN for the bad ones."
        )
    return analysis


def report_constant(analysis: Analysis, message: str, stop_reason: str | None, min_calls: int) -> None:
    """Forbid a stop on precision because an output has not varied, and make that an error in the end.

    The run waits for a rare change until it has made ``min_calls`` or has reached ``n`` or its budget.
    ``stop_reason`` is None while the run goes on.
    """
    analysis.block_stop(message, is_permanent=analysis.cost >= min_calls)
    has_waited_enough = stop_reason in ("n", "budget") if stop_reason else analysis.is_blocked_permanently
    analysis.input_error = message if has_waited_enough else None


def negligible_share(name: str, rule: StoppingRule) -> float:
    """Return the share of its whole below which a run does not wait for this estimate.

    No relative tolerance can be met at 0, so the share is ``rtol``. With an ``atol`` or a joint region, every
    estimate can be waited for, and the share is 0.
    """
    atol, rtol = rule.tolerances(name)
    return 0.0 if atol or rule.joint else rtol


def mark_negligible(analysis: Analysis, names: Sequence[str], whole: float, rule: StoppingRule) -> None:
    """Mark those of these estimates that miss their tolerance, but are surely negligible beside ``whole``."""
    negligible = analysis.special.negligible
    for name in names:
        estimate = analysis.estimates[name]
        if estimate.low is None or estimate.high is None:
            continue
        is_small = max(-estimate.low, estimate.high) < negligible_share(name, rule) * whole
        if is_small and (estimate.half_width or 0.0) > rule.allowed_half_width(name, estimate.value or 0.0):
            negligible.add(name)
    if negligible:
        analysis.details["negligible"] = [name for name in dict.fromkeys(names) if name in negligible]
