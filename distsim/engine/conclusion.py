"""This module completes a run's final analysis with the warnings and details that all experiments share."""

from collections.abc import Collection
from math import inf

from distsim.engine import stopping
from distsim.engine.analysis import CANONICAL_RATE, Analysis
from distsim.engine.failures import FailureLog
from distsim.engine.policies import BaseEstimator
from distsim.engine.rule import StoppingRule
from distsim.inputs import curves
from distsim.models.outputs import is_missing_output
from distsim.stats import bands, intervals
from distsim.stats.intervals import Estimate

# A warning bounds the probability of an unseen event only with this many replications. Fewer say too little.
_MIN_COUNT_FOR_BOUND = 30


def complete_analysis(
    analysis: Analysis, reason: str, rule: StoppingRule, estimator: BaseEstimator, failures: FailureLog
) -> str:
    """Add the warnings and details to ``analysis``, and return the reason why the run ended.

    That is ``reason``, or "precision" if the tolerance happens to be met where a limit ended the run.
    """
    if failures.count and reason != "failed":
        _warn_of_failures(analysis, failures, estimator)
    _add_variance_cost(analysis)
    _add_missing_bands(analysis, rule)
    _name_derived_axes(analysis)
    if rule.joint and analysis.targets:
        region = stopping.joint_region(rule, analysis)
        if isinstance(region, str):
            analysis.warnings.append(region)
        else:
            analysis.details["region"] = region
    if analysis.stop_blocker:
        analysis.warnings.append(analysis.stop_blocker.reason)
    if reason == "interrupted":
        analysis.warnings.append("The run was interrupted, so these are the estimates so far.")
    if not rule.sequential:
        _warn_of_constant_targets(analysis, rule, estimator)
    elif reason != "failed":
        _warn_of_exempt_targets(analysis, rule, estimator)
    if rule.sequential and reason not in ("precision", "failed"):
        verdict = stopping.check_tolerance(rule, analysis)
        if verdict.met and analysis.n >= estimator.min_count(rule) and reason != "interrupted":
            reason = "precision"
        else:
            _warn_of_unmet_tolerance(analysis, verdict, rule, estimator)
    if not analysis.warnings:
        _warn_of_missing_estimates(analysis, reason, estimator.work_unit.name)
    analysis.warnings = list(dict.fromkeys(analysis.warnings))
    return reason


def _warn_of_failures(analysis: Analysis, failures: FailureLog, estimator: BaseEstimator) -> None:
    """Report how many calls were skipped, and why the first one failed."""
    first = failures.skipped[0]
    cause = first.error
    advice = estimator.failure_policy.missing_output_advice
    if advice and is_missing_output(first):
        cause += f". {advice}"
    analysis.details["failed"] = failures.count
    analysis.warnings.append(
        f"{failures.count:,} of the {estimator.work_unit.name} failed and were left out, "
        f"{estimator.describe_skipping(failures)}. The first was index {first.index}: {cause}"
    )


def _add_variance_cost(analysis: Analysis) -> None:
    """Record each estimate's variance times the cost of the run. Lower is more efficient.

    This is Hammersley and Handscomb's measure, which holds only at the canonical rate of convergence: see
    Glynn and Whitt (1992), "The Asymptotic Efficiency of Simulation Estimators".
    """
    if analysis.convergence.rate == CANONICAL_RATE and analysis.targets:
        analysis.details["variance_cost"] = {
            name: estimate.stderr * estimate.stderr * analysis.cost
            for name, estimate in analysis.estimates.items()
            if estimate.stderr is not None
        }


def _add_missing_bands(analysis: Analysis, rule: StoppingRule) -> None:
    """Give a simultaneous band to each curve (array output) that has none, by Šidák's correction.

    The intervals of a curve's m entries are widened to the level confidence ** (1 / m).
    """
    for entries in curves.entries_by_curve(tuple(analysis.estimates)).values():
        if entries[0] in analysis.bands or analysis.df < 1:
            continue
        t_band = intervals.student_quantile(analysis.df, bands.sidak_level(rule.confidence, len(entries)))
        widening = t_band / intervals.student_quantile(analysis.df, rule.confidence)
        for name in entries:
            estimate = analysis.estimates[name]
            if estimate.value is not None and estimate.low is not None and estimate.high is not None:
                low = estimate.value + widening * (estimate.low - estimate.value)
                high = estimate.value + widening * (estimate.high - estimate.value)
                analysis.bands[name] = Estimate(estimate.value, None, low, high)


def _name_derived_axes(analysis: Analysis) -> None:
    """Give each curve that a formula derives from other curves the name of their axis."""
    if axes := analysis.figures.get("axes"):
        analysis.figures["axes"] = curves.with_derived_axes(
            axes, analysis.formula_arguments, tuple(analysis.estimates)
        )


def _surprising_constants(analysis: Analysis, candidates: Collection[str]) -> list[str]:
    """Return the constant targets among ``candidates``, except a curve's fixed start and a table's key."""
    unvaried = analysis.special.unvaried
    constant = [name for name in analysis.targets if name in unvaried and name in candidates]
    if not constant:
        return []
    all_curves = curves.entries_by_curve(tuple(analysis.estimates)).values()
    varying_curves = [entries for entries in all_curves if not unvaried.issuperset(entries)]
    expected = curves.initial_entries(tuple(name for entries in varying_curves for name in entries))
    varying_lengths = set(map(len, varying_curves))
    for entries in all_curves:
        if len(entries) in varying_lengths and unvaried.issuperset(entries):
            distinct_values = {analysis.estimates[name].value for name in entries}
            if len(distinct_values) == len(entries):  # such as a column of days
                expected.update(entries)
    return [name for name in constant if name not in expected]


def _warn_of_constant_targets(analysis: Analysis, rule: StoppingRule, estimator: BaseEstimator) -> None:
    """Warn, in a run with no tolerance, that an interval of zero width may hide a rare event."""
    unvaried = analysis.special.unvaried.intersection(analysis.targets)
    with_bound = {name for name in unvaried if analysis.estimates[name].half_width}
    if constant := _surprising_constants(analysis, unvaried - with_bound):
        analysis.warnings.append(
            f"{curves.abbreviated_list(constant)} did not vary, so the interval has no width. It may still "
            f"hide {_describe_unseen_event(constant, analysis, rule, estimator)}.{_seed_advice(analysis)}"
        )
    _warn_of_bounded_numbers(analysis, with_bound)


def _warn_of_bounded_numbers(analysis: Analysis, bounded: set[str]) -> None:
    """Warn of the targets that have an unseen event's bound, but are not known to be indicators."""
    if numbers := _surprising_constants(analysis, bounded - analysis.special.events):
        analysis.warnings.append(
            f"{curves.abbreviated_list(numbers)} did not vary. The interval allows for an event that was not "
            "seen, and holds if the output can only be 0 or 1: return a bool to say so. A count or an amount "
            f"may be off by that chance times its size.{_seed_advice(analysis)}"
        )


def _seed_advice(analysis: Analysis) -> str:
    """Return a sentence on the model's random numbers if no target has varied, and otherwise nothing."""
    if not analysis.special.unvaried.issuperset(analysis.targets):
        return ""
    return " If it should vary, check that the model uses its `rng` or seed, and fixes no seed of its own."


def _warn_of_exempt_targets(analysis: Analysis, rule: StoppingRule, estimator: BaseEstimator) -> None:
    """Warn, in a run with a tolerance, of the constant targets that it did not wait for, and of bounds."""
    met = {name for name in analysis.special.bounded if stopping.is_bound_enough(rule, analysis, name)}
    _warn_of_bounded_numbers(analysis, met)
    constant = _surprising_constants(analysis, stopping.exempt_targets(rule, analysis) - met)
    if not constant:
        return
    output, entries = next(iter(curves.entries_by_output(tuple(constant)).items()))
    is_wholly_constant = len(entries) == len(curves.selected_by(output, analysis.targets))
    suggested_target = output if is_wholly_constant else entries[-1]
    event = _describe_unseen_event(constant, analysis, rule, estimator)
    analysis.warnings.append(
        f"{curves.abbreviated_list(constant)} did not vary in {analysis.n:,} {estimator.work_unit.name}, and "
        f"the run did not wait for it. It may still hide {event}. To wait for it, name {suggested_target!r} "
        "in targets."
    )


def _describe_unseen_event(
    constant: list[str], analysis: Analysis, rule: StoppingRule, estimator: BaseEstimator
) -> str:
    """Describe the most probable event that could plausibly have failed to occur in the run.

    Its probability p solves (1 - p) ** n = 1 - confidence. At 95% that is about 3 / n: the rule of three.
    """
    count = min(analysis.counts.get(name, analysis.n) for name in constant)
    are_independent = estimator.work_unit.count_per_replication == 1  # the steps of a series are not
    if not are_independent or count < _MIN_COUNT_FOR_BOUND:
        return "a rare event"
    probability = 1 - (1 - rule.confidence) ** (1 / count)
    return f"a rare event, as likely as 1 in {_format_roughly(1 / probability)}"


def _warn_of_unmet_tolerance(
    analysis: Analysis, verdict: stopping.ToleranceVerdict, rule: StoppingRule, estimator: BaseEstimator
) -> None:
    """Report what blocked the stop, or else how much work the tolerance would need."""
    if verdict.stop_blocker:
        analysis.warnings.append(verdict.stop_blocker)
        return
    factor = stopping.required_growth(verdict, analysis.convergence.rate)
    if not analysis.n or factor == inf:
        return
    factor = max(factor, estimator.min_count(rule) / analysis.n)
    done, unit = float(analysis.n), estimator.work_unit.name
    if estimator.work_unit.is_bought_by_budget:
        done, unit = analysis.cost, "units of budget"
    analysis.details["work_needed"] = factor
    is_worth_naming = verdict.furthest and len(analysis.targets) > 1
    furthest = f" Furthest from it is {verdict.furthest!r}." if is_worth_naming else ""
    analysis.warnings.append(
        f"The run ended short of its tolerance. It would need about {_format_roughly(factor * done)} {unit} "
        f"in all, {_format_roughly(factor)} times the work. Allow more, or loosen the tolerance.{furthest}"
    )


def _warn_of_missing_estimates(analysis: Analysis, reason: str, unit: str) -> None:
    """Explain why an interval or an estimate is missing."""
    if any(analysis.estimates[name].half_width is None for name in analysis.targets):
        analysis.warnings.append(f"There are too few {unit} for an interval. Allow more work.")
    elif not analysis.n and reason != "failed":
        analysis.warnings.append(f"No {unit} finished, so there is no estimate. Allow more work.")


def _format_roughly(x: float) -> str:
    """Format a number to two significant digits, as in "12,000" or "1.2e+15"."""
    rounded = float(f"{x:.2g}")
    return f"{rounded:,.15g}" if x < 1e12 else f"{x:.1e}"
