"""What the final analysis of any run gains: the warnings and details that no estimator has to repeat."""

from collections.abc import Collection
from math import inf

from distsim.engine import stopping
from distsim.engine.analysis import Analysis
from distsim.engine.failures import Failures
from distsim.engine.policies import BaseEstimator
from distsim.engine.rule import Rule
from distsim.inputs import curves
from distsim.models.outputs import is_missing_output
from distsim.stats import bands, intervals
from distsim.stats.intervals import Estimate

_FEWEST_TO_BOUND = 30  # replications; fewer rule out hardly any chance


def complete(
    analysis: Analysis, reason: str, rule: Rule, estimator: BaseEstimator, failures: Failures
) -> str:
    """Add to ``analysis``, and return the reason, which is "precision" if a limit came just in time."""
    if failures.count and reason != "failed":
        _tell_of_failures(analysis, failures, estimator)
    _add_variance_cost(analysis)
    _add_missing_bands(analysis, rule)
    if rule.joint and analysis.targets:
        _add_region(analysis, rule)
    if analysis.stop_blocker:
        analysis.warnings.append(analysis.stop_blocker.reason)
    if reason == "interrupted":
        analysis.warnings.append("The run was interrupted, so these are the estimates so far.")
    if not rule.sequential:
        _tell_of_constants(analysis, rule, estimator)
    elif reason != "failed":
        _tell_of_excused(analysis, rule, estimator)
    if rule.sequential and reason not in ("precision", "failed"):
        verdict = stopping.judge(rule, analysis)
        if verdict.met and analysis.n >= estimator.min_count(rule) and reason != "interrupted":
            reason = "precision"
        else:
            _tell_of_shortfall(analysis, verdict, rule, estimator)
    if not analysis.warnings:
        _explain_blanks(analysis, reason, estimator.work_unit.name)
    analysis.warnings = list(dict.fromkeys(analysis.warnings))
    return reason


def _tell_of_failures(analysis: Analysis, failures: Failures, estimator: BaseEstimator) -> None:
    first = failures.held[0]
    cause, cure = first.error, estimator.failure_policy.cure_for_missing
    if cure and is_missing_output(first):
        cause += f". {cure}"
    analysis.details["failed"] = failures.count
    analysis.warnings.append(
        f"{failures.count:,} of the {estimator.work_unit.name} failed and were left out, so the estimates "
        f"are conditional on success. The first was index {first.index}: {cause}"
    )


def _add_variance_cost(analysis: Analysis) -> None:
    """Hammersley and Handscomb's measure, which holds at the usual rate only. Lower is better."""
    if analysis.convergence.rate == 0.5 and analysis.targets:
        analysis.details["variance_cost"] = {
            name: estimate.stderr * estimate.stderr * analysis.cost
            for name, estimate in analysis.estimates.items()
            if estimate.stderr is not None
        }


def _add_missing_bands(analysis: Analysis, rule: Rule) -> None:
    """For a curve whose estimator gave none: its intervals, stretched to Šidák's level."""
    for entries in curves.among(tuple(analysis.estimates)).values():
        if entries[0] in analysis.bands or analysis.df < 1:
            continue
        level = bands.sidak(rule.confidence, len(entries))
        stretch = intervals.student(analysis.df, level) / intervals.student(analysis.df, rule.confidence)
        for name in entries:
            one = analysis.estimates[name]
            if one.value is not None and one.low is not None and one.high is not None:
                low, high = (one.value + stretch * (end - one.value) for end in (one.low, one.high))
                analysis.bands[name] = Estimate(one.value, None, low, high)


def _add_region(analysis: Analysis, rule: Rule) -> None:
    region = stopping.region(rule, analysis)
    if isinstance(region, str):
        analysis.warnings.append(region)
    else:
        analysis.details["region"] = region


def _constants(analysis: Analysis, among: Collection[str]) -> list[str]:
    """But for the fixed start of a curve that then varies, which is no surprise."""
    constant = [name for name in analysis.targets if name in analysis.special.unvaried and name in among]
    if not constant:
        return []
    every, unvaried = curves.among(tuple(analysis.estimates)).values(), analysis.special.unvaried
    varying = (entries for entries in every if not unvaried.issuperset(entries))
    starts = curves.first_points(tuple(name for entries in varying for name in entries))
    return [name for name in constant if name not in starts]


def _tell_of_constants(analysis: Analysis, rule: Rule, estimator: BaseEstimator) -> None:
    if not (constant := _constants(analysis, analysis.special.unvaried)):
        return
    advice = ""
    if analysis.special.unvaried.issuperset(analysis.targets):
        advice = " If it should vary, check that the model draws from `rng`, and fixes no seed of its own."
    analysis.warnings.append(
        f"{curves.listing(constant)} did not vary, so the interval has no width. It may still hide "
        f"{_hidden(constant, analysis, rule, estimator)}.{advice}"
    )


def _tell_of_excused(analysis: Analysis, rule: Rule, estimator: BaseEstimator) -> None:
    if constant := _constants(analysis, stopping.excused(rule, analysis)):
        first, entries = next(iter(curves.outputs(tuple(constant)).items()))
        is_whole = len(entries) == len(curves.meaning(first, analysis.targets))
        analysis.warnings.append(
            f"{curves.listing(constant)} did not vary in {analysis.n:,} {estimator.work_unit.name}, and the "
            f"run did not wait for it. It may still hide {_hidden(constant, analysis, rule, estimator)}. To "
            f"wait for it, name {first if is_whole else entries[-1]!r} in targets."
        )


def _hidden(constant: list[str], analysis: Analysis, rule: Rule, estimator: BaseEstimator) -> str:
    """The likeliest event that could well have failed to happen: about 3 / n, by the rule of three."""
    count = min(analysis.counts.get(name, analysis.n) for name in constant)
    are_independent = estimator.work_unit.count_per_replication == 1  # the steps of a series are not
    if not are_independent or count < _FEWEST_TO_BOUND:
        return "a rare event"
    return f"a rare event, as likely as 1 in {_rounded(1 / (1 - (1 - rule.confidence) ** (1 / count)))}"


def _tell_of_shortfall(
    analysis: Analysis, verdict: stopping.Verdict, rule: Rule, estimator: BaseEstimator
) -> None:
    if verdict.obstacle:
        analysis.warnings.append(verdict.obstacle)
    elif analysis.n and (factor := stopping.growth(verdict, analysis.convergence.rate)) < inf:
        factor = max(factor, estimator.min_count(rule) / analysis.n)
        done, unit = float(analysis.n), estimator.work_unit.name
        if estimator.work_unit.is_bought_by_budget:
            done, unit = analysis.cost, "units of budget"
        analysis.details["work_needed"] = factor
        which = (
            f" Furthest from it is {verdict.furthest!r}." if verdict.furthest and analysis.targets[1:] else ""
        )
        analysis.warnings.append(
            f"The run ended short of its tolerance. It would need about {_rounded(factor * done)} {unit} "
            f"in all, {_rounded(factor)} times the work. Allow more, or loosen the tolerance.{which}"
        )


def _explain_blanks(analysis: Analysis, reason: str, unit: str) -> None:
    if any(analysis.estimates[name].half_width is None for name in analysis.targets):
        analysis.warnings.append(f"There are too few {unit} for an interval. Allow more work.")
    elif not analysis.n and reason != "failed":
        analysis.warnings.append(f"No {unit} finished, so there is no estimate. Allow more work.")


def _rounded(x: float) -> str:
    return f"{float(f'{x:.2g}'):,.15g}" if x < 1e12 else f"{x:.1e}"
