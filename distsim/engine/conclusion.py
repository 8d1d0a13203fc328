"""What the last reading of any run gains: the warnings and details that no estimator has to repeat."""

from math import inf

from distsim.engine import stopping
from distsim.engine.failures import Failures
from distsim.engine.reading import Reading
from distsim.engine.stopping import Rule
from distsim.engine.traits import Traits


def complete(reading: Reading, reason: str, rule: Rule, traits: Traits, failures: Failures) -> str:
    """Add to ``reading``, and return the reason, which is "precision" if a limit came just in time."""
    if failures.count and reason != "failed":
        _tell_of_failures(reading, failures, traits.unit)
    _add_variance_cost(reading)
    if rule.joint and reading.targets:
        _add_region(reading, rule)
    if reading.doubt:
        reading.warnings.append(reading.doubt)
    if reason == "interrupted":
        reading.warnings.append("The run was interrupted, so these are the estimates so far.")
    if not rule.sequential:
        _tell_of_constants(reading)
    elif reason not in ("precision", "failed"):
        verdict = stopping.judge(rule, reading)
        if verdict.met and reading.n >= traits.least(rule) and reason != "interrupted":
            reason = "precision"
        else:
            _tell_of_shortfall(reading, verdict, rule, traits)
    if not reading.warnings:
        _explain_blanks(reading, reason, traits.unit)
    reading.warnings = list(dict.fromkeys(reading.warnings))
    return reason


def _tell_of_failures(reading: Reading, failures: Failures, unit: str) -> None:
    first = failures.held[0]
    reading.details["failed"] = failures.count
    reading.warnings.append(
        f"{failures.count:,} of the {unit} failed and were left out, so the estimates are conditional on "
        f"success. The first was index {first.index}: {first.error}"
    )


def _add_variance_cost(reading: Reading) -> None:
    """Hammersley and Handscomb's measure, which holds at the usual rate only. Lower is better."""
    if reading.rate == 0.5 and reading.targets:
        reading.details["variance_cost"] = {
            name: estimate.stderr * estimate.stderr * reading.cost
            for name, estimate in reading.estimates.items()
            if estimate.stderr is not None
        }


def _add_region(reading: Reading, rule: Rule) -> None:
    region = stopping.region(rule, reading)
    if isinstance(region, str):
        reading.warnings.append(region)
    else:
        reading.details["region"] = region


def _tell_of_constants(reading: Reading) -> None:
    if constant := [name for name in reading.targets if name in reading.unvaried]:
        reading.warnings.append(
            f"{', '.join(map(repr, constant))} did not vary, so the interval has no width. It says nothing "
            "about events too rare to have happened in this run. If it should vary, check that the "
            "model draws from `rng`, and fixes no seed of its own."
        )


def _tell_of_shortfall(reading: Reading, verdict: stopping.Verdict, rule: Rule, traits: Traits) -> None:
    if verdict.obstacle:
        reading.warnings.append(verdict.obstacle)
    elif reading.n and (factor := stopping.growth(verdict, reading.rate)) < inf:
        factor = max(factor, traits.least(rule) / reading.n)
        done, unit = (
            (reading.cost, "units of budget") if traits.extended_by_budget else (reading.n, traits.unit)
        )
        reading.details["work_needed"] = factor
        reading.warnings.append(
            f"The run ended short of its tolerance. It would need about {_rounded(factor * done)} {unit} "
            f"in all, {_rounded(factor)} times the work. Allow more, or loosen the tolerance."
        )


def _explain_blanks(reading: Reading, reason: str, unit: str) -> None:
    if any(reading.estimates[name].half_width is None for name in reading.targets):
        reading.warnings.append(f"There are too few {unit} for an interval. Allow more work.")
    elif not reading.n and reason != "failed":
        reading.warnings.append(f"No {unit} finished, so there is no estimate. Allow more work.")


def _rounded(x: float) -> str:
    return f"{float(f'{x:.2g}'):,.15g}" if x < 1e12 else f"{x:.1e}"
