"""A stand-in for the truth of a study, from one much longer run of each experiment."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from math import inf
from typing import Any, NamedTuple

from distsim.engine.analysis import Analysis
from distsim.engine.rule import Rule, Tolerance
from distsim.engine.runner import Context
from distsim.errors import InputError
from distsim.inputs import checks
from distsim.results import text
from distsim.sampling.streams import child_seed
from distsim.stats.intervals import Estimate

_WORK_FACTOR = 100  # over the study's longest runs, so that its own error adds 1% to their risk
_APART = 2  # times the sum of two half-widths


class Truth(NamedTuple):
    value: float
    warnings: list[str]


def context(rules: Sequence[Rule], study: Context) -> Context:
    rule = max(rules, key=lambda rule: (rule.budget or 0, -_common(rule.atol), -_common(rule.rtol)))
    longer: dict[str, Any] = {key: v * _WORK_FACTOR for key in ("n", "budget") if (v := getattr(rule, key))}
    longer |= {key: _tighter(v) for key in ("atol", "rtol") if (v := getattr(rule, key))}
    return Context(replace(rule, **longer), child_seed(study.seed, "reference"), study.guard)


def _common(tolerance: Tolerance) -> float:
    """Tolerances by name are the same in all the rules."""
    return tolerance if isinstance(tolerance, float) else inf


def _tighter(tolerance: float | Mapping[str, float]) -> Tolerance:
    if isinstance(tolerance, Mapping):
        return {name: one / _WORK_FACTOR**0.5 for name, one in tolerance.items()}
    return float(tolerance / _WORK_FACTOR**0.5)


def truth(analyses: Mapping[str, Analysis]) -> Truth:
    """The narrowest interval, from a run without warnings if there is one."""
    found = {name: r.estimates[r.targets[0]] for name, r in analyses.items() if r.targets}
    found = {name: estimate for name, estimate in found.items() if estimate.half_width is not None}
    if not found:
        raise InputError("No reference run gave an interval, or a fixed m allows no longer one. Give truth.")
    source = min(found, key=lambda name: (bool(analyses[name].warnings), found[name].half_width))
    best = found[source]
    warnings = [
        f"No truth was given, so a reference run of {source!r} with about {_WORK_FACTOR} times the work "
        f"stands in: {text.plus_minus(best)}. Bias, risk and coverage are measured against it, and miss any "
        "bias that it has."
    ]
    if apart := [name for name, estimate in found.items() if _disagree(estimate, best)]:
        warnings.append(
            f"The reference run of {checks.listing(apart)} disagrees with it. One is biased, or they "
            "estimate different things: give truth."
        )
    return Truth(best.value or 0.0, warnings)


def _disagree(a: Estimate, b: Estimate) -> bool:
    return abs((a.value or 0.0) - (b.value or 0.0)) > _APART * ((a.half_width or 0.0) + (b.half_width or 0.0))
