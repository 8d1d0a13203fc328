"""This module compares every scenario of a sweep with the baseline, in intervals that hold all together.

By Šidák's correction, m intervals hold together with the probability ``confidence`` if each has the level
confidence^(1 / m). Here m counts pairs of a scenario and an output. A curve is one output, and its share is
divided again among its entries, so that a long curve does not widen the other intervals.

The differences are then presented as the estimates of a single run, so that the ordinary stopping rule can
judge them against a tolerance.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import product, takewhile
from typing import NamedTuple

import numpy as np

from distsim.compare.scenarios.labels import join_labels, merge_warnings
from distsim.compare.sweep import pairing
from distsim.compare.sweep.pairing import PairedDifference
from distsim.engine.analysis import Analysis, Convergence, SpecialCases
from distsim.engine.rule import StoppingRule
from distsim.experiments.shared import means
from distsim.inputs import curves, expressions
from distsim.inputs.expressions import Formula
from distsim.models.outputs import Names
from distsim.stats import bands
from distsim.stats.intervals import ConfidenceLevel

# An output counts as a rare event if the batches in which it differs from its median are fewer than both this
# number and this share. Both are judgements: higher values wait longer before concluding that a parameter
# does not affect the event.
_RARE_EVENT_COUNT = 30
_RARE_EVENT_SHARE = 1 / 4

_UNMATCHED_WARNING = (
    "{} is not in both this scenario and the baseline, so it has no difference. To compare it, return the "
    "same entries in every scenario."
)
_RELABELLED_WARNING = (
    "{!r} has the single entry {!r} here, and {!r} in the baseline, and they were compared as one. If "
    "those are groups, reindex it so that every call has every group."
)

DifferenceKey = tuple[int, str]  # a scenario's position, and the name of an estimate or a formula
Differences = dict[DifferenceKey, PairedDifference]


class SweepProblem(NamedTuple):
    """The scenarios of a sweep, and what the user asked of their differences."""

    labels: Sequence[str]
    baseline: int  # its position
    formulas: Mapping[str, Formula]  # the user's `of_differences`
    rule: StoppingRule
    tolerance_on_differences: bool


class SweepComparison(NamedTuple):
    """The differences from the baseline, also in a form that the stopping rule can judge."""

    differences: Differences
    analysis: Analysis  # the same differences, as estimates with names such as "wait at servers=3"
    rule: StoppingRule  # the user's rule, with its targets and tolerances under those names


class ComparedNames(NamedTuple):
    """The estimates and formulas for which a sweep reports differences."""

    names: Names
    targets: Names  # those that a tolerance applies to
    formulas: dict[str, Formula]  # a formula of curves appears once for each entry


def choose_names(problem: SweepProblem, baseline: Analysis) -> ComparedNames:
    """Choose what to compare, from the baseline's estimates. Raise InputError for an unknown name."""
    names, rule = tuple(baseline.estimates), problem.rule
    if not names:
        return ComparedNames((), (), {})
    formulas = expressions.expand_curve_formulas(problem.formulas, names)
    means.check_names(formulas, names)
    targets = rule.resolve_targets(tuple(formulas) or baseline.targets, (*names, *formulas))
    estimates = targets if rule.targets else names
    return ComparedNames(tuple(dict.fromkeys((*estimates, *formulas))), targets, formulas)


def compare_with_baseline(problem: SweepProblem, analyses: Sequence[Analysis]) -> SweepComparison:
    """Estimate every difference, from the analysis of each scenario."""
    baseline = analyses[problem.baseline]
    compared = choose_names(problem, baseline)
    others = [(k, analysis) for k, analysis in enumerate(analyses) if k != problem.baseline]
    outputs = curves.entries_by_output(compared.names).values()  # each is a list of one or more names
    comparison_count = sum(
        first in compared.formulas or first in analysis.estimates
        for first, *_ in outputs
        for _, analysis in others
    )
    differences: Differences = {}
    for entries in outputs:
        confidence = bands.sidak_level(problem.rule.confidence, comparison_count * len(entries))
        level = ConfidenceLevel(confidence, problem.tolerance_on_differences)
        if entries[0] in compared.formulas:
            for name, (k, analysis) in product(entries, others):
                formula = compared.formulas[name]
                if all(argument in analysis.estimates for argument in formula.names):
                    differences[k, name] = pairing.estimate_formula(analysis, baseline, formula, level)
        else:
            keys = [(k, name) for name in entries for k, analysis in others if name in analysis.estimates]
            requests = [(analyses[k], name) for k, name in keys]
            estimates = pairing.estimate_differences(requests, baseline, level)
            differences.update(zip(keys, estimates, strict=True))
    return _as_single_run(problem, analyses, compared, differences)


def _as_single_run(
    problem: SweepProblem, analyses: Sequence[Analysis], compared: ComparedNames, differences: Differences
) -> SweepComparison:
    """Present the differences as the analysis of one run, and choose those that the tolerance waits for.

    A parameter often leaves an output untouched, and such a difference must not hold up the others. But a
    rare event may not have had the chance to differ yet, so it is waited for if the user named it.
    """
    baseline = analyses[problem.baseline]
    full_names = {(k, name): f"{name} at {problem.labels[k]}" for k, name in differences}
    counts = _defined_counts(full_names, analyses, baseline)
    constant = {key for key, difference in differences.items() if difference.estimate.stderr == 0}
    bounded = {key for key in constant if _has_unseen_event(key[1], analyses[key[0]], baseline)}
    bounded_events = {key for key in bounded if _is_known_event(key[1], analyses[key[0]], baseline)}
    # Any other interval that has width with no standard error is the range over a step, which has varied.
    constant = {key for key in constant if key in bounded or not differences[key].estimate.half_width}
    never_defined = {key for key in differences if counts.get(full_names[key]) == 0}
    uninformative = constant | never_defined | _indeterminate(differences, compared, analyses, baseline)
    named = set(problem.rule.named_estimates)
    excused = {  # the tolerance does not wait for these
        (k, name)
        for k, name in uninformative
        if not (name in named and _is_rare_event(analyses[k], name) and _is_rare_event(baseline, name))
    }
    target_names = set(compared.targets)
    targets = [(k, name) for k, name in differences if name in target_names]
    targets = [key for key in targets if key not in excused] or targets
    unexpected = _unexpectedly_constant(constant - bounded, compared.names, analyses, baseline)
    analysis = Analysis(
        {full_name: differences[key].estimate for key, full_name in full_names.items()},
        tuple(full_names[key] for key in targets),
        n=sum(run.n for run in analyses),
        cost=sum(run.cost for run in analyses),
        convergence=Convergence(baseline.convergence.rate),
        special=SpecialCases(
            unvaried={full_names[key] for key in uninformative - never_defined},
            bounded={full_names[key] for key in bounded},
            events={full_names[key] for key in bounded_events},
            is_deterministic=all(run.special.is_deterministic for run in analyses),
        ),
        counts=counts,
        warnings=_interval_warnings(problem.labels, differences, unexpected),
    )
    analysis.warnings += _unmatched_warnings(problem, analyses)
    analysis.block_stop(next((run.stop_blocker.reason for run in analyses if run.stop_blocker), None))
    rule = _rule_for_differences(problem.rule, {full_names[k, name]: name for k, name in targets})
    return SweepComparison(differences, analysis, rule)


def _has_unseen_event(name: str, scenario: Analysis, baseline: Analysis) -> bool:
    """Return whether either run gives this estimate the bound of an event that it never saw."""
    return name in scenario.special.bounded or name in baseline.special.bounded


def _is_known_event(name: str, scenario: Analysis, baseline: Analysis) -> bool:
    """Return whether both runs know that this estimate is the chance of an event, and not an amount."""
    return name in scenario.special.events and name in baseline.special.events


def _defined_counts(
    full_names: dict[tuple[int, str], str], analyses: Sequence[Analysis], baseline: Analysis
) -> dict[str, int]:
    """Return, for each difference with a side that was sometimes undefined, the lesser count of defined rows.

    ``full_names`` has each difference's name, by its scenario's position and its estimate's name.
    """
    counts = {}
    for (k, name), full_name in full_names.items():
        if name in analyses[k].counts or name in baseline.counts:
            counts[full_name] = min(run.counts[name] for run in (analyses[k], baseline) if name in run.counts)
    return counts


def _is_rare_event(analysis: Analysis, name: str) -> bool:
    """Return whether an estimate has seldom or never left its usual value in this run."""
    if name in analysis.special.unvaried or analysis.counts.get(name) == 0:
        return True
    batches = analysis.pairing.batches.get(name)
    if batches is None or not batches.mean.size:
        return False
    events = np.count_nonzero(batches.mean != np.median(batches.mean))
    return bool(events < min(_RARE_EVENT_COUNT, batches.mean.size * _RARE_EVENT_SHARE))


def _indeterminate(
    differences: Differences, compared: ComparedNames, analyses: Sequence[Analysis], baseline: Analysis
) -> set[DifferenceKey]:
    """Find the formulas, such as 0 / 0, that have no value and use an estimate that equals the baseline's.

    No amount of work would give them a value.
    """
    keys = set()
    for (k, name), difference in differences.items():
        if difference.warning and difference.estimate.value is None:
            arguments = compared.formulas[name].names
            if any(analyses[k].estimates[argument] == baseline.estimates[argument] for argument in arguments):
                keys.add((k, name))
    return keys


def _rule_for_differences(rule: StoppingRule, targets: Mapping[str, str]) -> StoppingRule:
    """Restate the rule for the differences. ``targets`` maps each one's name to the name of its estimate."""
    restated = replace(rule, targets=tuple(targets))  # the rule waits for every target that is named
    if not rule.names_with_tolerance:
        return restated
    atol, rtol = {}, {}
    for full_name, name in targets.items():
        atol[full_name], rtol[full_name] = rule.tolerances(name)
    return replace(restated, atol=atol, rtol=rtol)


def _unexpectedly_constant(
    constant: set[DifferenceKey], names: Names, analyses: Sequence[Analysis], baseline: Analysis
) -> set[DifferenceKey]:
    """Return the constant differences that deserve a warning.

    No warning is due for the start of a curve, before the scenarios diverge, or for an entry of a curve that
    is constant in both scenarios.
    """
    expected: set[DifferenceKey] = set()
    for entries, k in product(curves.entries_by_curve(names).values(), {k for k, _ in constant}):
        constant_start = list(takewhile(constant.__contains__, ((k, name) for name in entries)))
        if len(constant_start) < len(entries):
            expected.update(constant_start)
        for name in entries:
            if name in baseline.special.unvaried and name in analyses[k].special.unvaried:
                expected.add((k, name))
    return constant - expected


def _interval_warnings(
    labels: Sequence[str], differences: Differences, constant: set[DifferenceKey]
) -> list[str]:
    """Warn of intervals that have no width, that could not be paired, or that do not exist."""
    warnings = []
    if constant:
        entries: dict[tuple[int, str], list[str]] = {}  # by scenario and output
        for k, name in filter(constant.__contains__, differences):
            entries.setdefault((k, curves.output_of(name)), []).append(name)
        places = [f"{curves.abbreviated_list(names)} at {labels[k]}" for (k, _), names in entries.items()]
        warnings.append(
            f"The difference in {join_labels(places)} never varied, so its interval has "
            "no width. A rare event could change that."
        )
    unpaired = dict.fromkeys(name for k, name in differences if not differences[k, name].is_paired)
    if unpaired:
        warnings.append(
            f"{curves.abbreviated_list(unpaired)} could not be paired, so the intervals of the differences "
            "assume the worst and are wider than they need be. Quantiles of replications never can, and "
            "a recursion needs 3 chains."
        )
    labelled = [(labels[k], difference.warning) for (k, _), difference in differences.items()]
    return warnings + merge_warnings((label, warning) for label, warning in labelled if warning)


def _unmatched_warnings(problem: SweepProblem, analyses: Sequence[Analysis]) -> list[str]:
    """Warn of the outputs whose entries in some scenario are not those of the baseline."""
    baseline = analyses[problem.baseline]
    baseline_labels = baseline.figures.get("axes", {})
    warnings = []
    for label, analysis in zip(problem.labels, analyses, strict=True):
        if not (analysis.estimates and baseline.estimates):
            continue
        unmatched = [name for name in analysis.estimates if name not in baseline.estimates]
        unmatched += [name for name in baseline.estimates if name not in analysis.estimates]
        if unmatched:
            warnings.append((label, _UNMATCHED_WARNING.format(curves.abbreviated_list(unmatched))))
        # An output with a single labelled entry is estimated as a plain number, and "axes" has its label.
        for name, entry_label in analysis.figures.get("axes", {}).items():
            in_baseline = baseline_labels.get(name, entry_label)
            if name in analysis.estimates and entry_label != in_baseline:
                warnings.append((label, _RELABELLED_WARNING.format(name, entry_label, in_baseline)))
    return merge_warnings(warnings)
