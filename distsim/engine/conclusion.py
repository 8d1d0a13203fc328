"""What the last reading of any run gains: the warnings and details that no estimator has to repeat."""

from collections.abc import Collection
from math import inf

from distsim.engine import stopping
from distsim.engine.failures import Failures
from distsim.engine.reading import Reading
from distsim.engine.rule import Rule
from distsim.engine.traits import Traits
from distsim.inputs import curves
from distsim.models.outputs import is_missing_output
from distsim.stats import bands, intervals
from distsim.stats.intervals import Estimate

_FEWEST_TO_BOUND = 30  # replications; fewer rule out hardly any chance


def complete(reading: Reading, reason: str, rule: Rule, traits: Traits, failures: Failures) -> str:
    """Add to ``reading``, and return the reason, which is "precision" if a limit came just in time."""
    if failures.count and reason != "failed":
        _tell_of_failures(reading, failures, traits)
    _add_variance_cost(reading)
    _add_missing_bands(reading, rule)
    if rule.joint and reading.targets:
        _add_region(reading, rule)
    if reading.doubt:
        reading.warnings.append(reading.doubt)
    if reason == "interrupted":
        reading.warnings.append("The run was interrupted, so these are the estimates so far.")
    if not rule.sequential:
        _tell_of_constants(reading, rule, traits)
    elif reason != "failed":
        _tell_of_excused(reading, rule, traits)
    if rule.sequential and reason not in ("precision", "failed"):
        verdict = stopping.judge(rule, reading)
        if verdict.met and reading.n >= traits.least(rule) and reason != "interrupted":
            reason = "precision"
        else:
            _tell_of_shortfall(reading, verdict, rule, traits)
    if not reading.warnings:
        _explain_blanks(reading, reason, traits.unit)
    reading.warnings = list(dict.fromkeys(reading.warnings))
    return reason


def _tell_of_failures(reading: Reading, failures: Failures, traits: Traits) -> None:
    first = failures.held[0]
    cure = f". {traits.cure_for_missing}" if traits.cure_for_missing and is_missing_output(first) else ""
    reading.details["failed"] = failures.count
    reading.warnings.append(
        f"{failures.count:,} of the {traits.unit} failed and were left out, so the estimates are "
        f"conditional on success. The first was index {first.index}: {first.error}{cure}"
    )


def _add_variance_cost(reading: Reading) -> None:
    """Hammersley and Handscomb's measure, which holds at the usual rate only. Lower is better."""
    if reading.rate == 0.5 and reading.targets:
        reading.details["variance_cost"] = {
            name: estimate.stderr * estimate.stderr * reading.cost
            for name, estimate in reading.estimates.items()
            if estimate.stderr is not None
        }


def _add_missing_bands(reading: Reading, rule: Rule) -> None:
    """For a curve whose estimator gave none: its intervals, stretched to Šidák's level."""
    for entries in curves.among(tuple(reading.estimates)).values():
        if entries[0] in reading.bands or reading.df < 1:
            continue
        level = bands.sidak(rule.confidence, len(entries))
        stretch = intervals.student(reading.df, level) / intervals.student(reading.df, rule.confidence)
        for name in entries:
            one = reading.estimates[name]
            if one.value is not None and one.low is not None and one.high is not None:
                low, high = (one.value + stretch * (end - one.value) for end in (one.low, one.high))
                reading.bands[name] = Estimate(one.value, None, low, high)


def _add_region(reading: Reading, rule: Rule) -> None:
    region = stopping.region(rule, reading)
    if isinstance(region, str):
        reading.warnings.append(region)
    else:
        reading.details["region"] = region


def _constants(reading: Reading, among: Collection[str]) -> list[str]:
    """But for the fixed start of a curve that then varies, which is no surprise."""
    constant = [name for name in reading.targets if name in reading.unvaried and name in among]
    if not constant:
        return []
    varying = (
        e for e in curves.among(tuple(reading.estimates)).values() if not reading.unvaried.issuperset(e)
    )
    starts = curves.first_points(tuple(name for entries in varying for name in entries))
    return [name for name in constant if name not in starts]


def _tell_of_constants(reading: Reading, rule: Rule, traits: Traits) -> None:
    if not (constant := _constants(reading, reading.unvaried)):
        return
    advice = " If it should vary, check that the model draws from `rng`, and fixes no seed of its own."
    reading.warnings.append(
        f"{curves.listing(constant)} did not vary, so the interval has no width. It may still hide "
        f"{_hidden(constant, reading, rule, traits)}.{advice * reading.unvaried.issuperset(reading.targets)}"
    )


def _tell_of_excused(reading: Reading, rule: Rule, traits: Traits) -> None:
    if constant := _constants(reading, stopping.excused(rule, reading)):
        first, entries = next(iter(curves.outputs(tuple(constant)).items()))
        is_whole = len(entries) == len(curves.meaning(first, reading.targets))
        reading.warnings.append(
            f"{curves.listing(constant)} did not vary in {reading.n:,} {traits.unit}, and the run did not "
            f"wait for it. It may still hide {_hidden(constant, reading, rule, traits)}. To wait for it, "
            f"name {first if is_whole else entries[-1]!r} in targets."
        )


def _hidden(constant: list[str], reading: Reading, rule: Rule, traits: Traits) -> str:
    """The likeliest event that could well have failed to happen: about 3 / n, by the rule of three."""
    count = min(reading.counts.get(name, reading.n) for name in constant)
    if traits.count_per_replication != 1 or count < _FEWEST_TO_BOUND:  # the steps of a series are alike
        return "a rare event"
    return f"a rare event, as likely as 1 in {_rounded(1 / (1 - (1 - rule.confidence) ** (1 / count)))}"


def _tell_of_shortfall(reading: Reading, verdict: stopping.Verdict, rule: Rule, traits: Traits) -> None:
    if verdict.obstacle:
        reading.warnings.append(verdict.obstacle)
    elif reading.n and (factor := stopping.growth(verdict, reading.rate)) < inf:
        factor = max(factor, traits.least(rule) / reading.n)
        done, unit = (
            (reading.cost, "units of budget") if traits.extended_by_budget else (reading.n, traits.unit)
        )
        reading.details["work_needed"] = factor
        which = (
            f" Furthest from it is {verdict.furthest!r}." if verdict.furthest and reading.targets[1:] else ""
        )
        reading.warnings.append(
            f"The run ended short of its tolerance. It would need about {_rounded(factor * done)} {unit} "
            f"in all, {_rounded(factor)} times the work. Allow more, or loosen the tolerance.{which}"
        )


def _explain_blanks(reading: Reading, reason: str, unit: str) -> None:
    if any(reading.estimates[name].half_width is None for name in reading.targets):
        reading.warnings.append(f"There are too few {unit} for an interval. Allow more work.")
    elif not reading.n and reason != "failed":
        reading.warnings.append(f"No {unit} finished, so there is no estimate. Allow more work.")


def _rounded(x: float) -> str:
    return f"{float(f'{x:.2g}'):,.15g}" if x < 1e12 else f"{x:.1e}"
