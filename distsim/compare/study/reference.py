"""This module estimates the true value for a study that was given none.

Each experiment makes one reference run, with much more work than the study's longest runs and a seed of its
own. The most precise of these stands in for the truth of all the experiments.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from math import inf

from distsim.engine.analysis import Analysis
from distsim.engine.rule import StoppingRule, Tolerance
from distsim.engine.runner import RunContext
from distsim.errors import InputError
from distsim.inputs import checks
from distsim.results import text
from distsim.sampling.streams import child_seed
from distsim.stats.intervals import Estimate

# A reference run does this many times the work of the study's longest runs, so that its own error adds
# only 1% to their risk.
_WORK_FACTOR = 100
# Two reference runs disagree if they differ by this many times the sum of their half-widths. It is a
# judgement, wide enough that chance alone almost never raises the warning.
_DISAGREEMENT_FACTOR = 2


def reference_context(rules: Sequence[StoppingRule], study: RunContext) -> RunContext:
    """Return the context of a reference run: the most demanding of the rules, scaled up, and a new seed."""
    rule = max(rules, key=lambda rule: (rule.budget or 0, -_as_number(rule.atol), -_as_number(rule.rtol)))
    longer = replace(
        rule,
        n=rule.n and rule.n * _WORK_FACTOR,
        budget=rule.budget and rule.budget * _WORK_FACTOR,
        atol=_tightened(rule.atol),
        rtol=_tightened(rule.rtol),
    )
    return RunContext(longer, child_seed(study.seed, "reference"), study.guard)


def _as_number(tolerance: Tolerance) -> float:
    """Return a tolerance as a sort key. Tolerances by name are the same in all the rules, so they tie."""
    return tolerance if isinstance(tolerance, float) else inf


def _tightened(tolerance: Tolerance) -> Tolerance:
    """Return the tolerance that takes ``_WORK_FACTOR`` times the work, at the usual square-root rate."""
    if tolerance is None:
        return None
    if isinstance(tolerance, Mapping):
        return {name: value / _WORK_FACTOR**0.5 for name, value in tolerance.items()}
    return float(tolerance / _WORK_FACTOR**0.5)


def estimate_truth(analyses: Mapping[str, Analysis]) -> tuple[float, list[str]]:
    """Return the stand-in for the truth, and the warnings about it, from each experiment's reference run.

    It is the estimate with the narrowest interval, among the runs without warnings if there are any.
    """
    first_targets = {name: run.estimates[run.targets[0]] for name, run in analyses.items() if run.targets}
    estimates = {name: target for name, target in first_targets.items() if target.half_width is not None}
    if not estimates:
        raise InputError("No reference run gave an interval, or a fixed m allows no longer one. Give truth.")
    source = min(estimates, key=lambda name: (bool(analyses[name].warnings), estimates[name].half_width))
    best = estimates[source]
    warnings = [
        f"No truth was given, so a reference run of {source!r} with about {_WORK_FACTOR} times the work "
        f"stands in: {text.plus_minus(best)}. Bias, risk and coverage are measured against it, and miss any "
        "bias that it has."
    ]
    if disagreeing := [name for name, estimate in estimates.items() if _disagree(estimate, best)]:
        warnings.append(
            f"The reference run of {checks.quoted_list(disagreeing)} disagrees with it. One is biased, or "
            "they estimate different things: give truth."
        )
    return best.value or 0.0, warnings


def _disagree(a: Estimate, b: Estimate) -> bool:
    """Return whether two estimates are much further apart than their intervals allow."""
    distance = abs((a.value or 0.0) - (b.value or 0.0))
    return distance > _DISAGREEMENT_FACTOR * ((a.half_width or 0.0) + (b.half_width or 0.0))
