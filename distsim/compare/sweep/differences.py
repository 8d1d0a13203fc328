"""Every scenario against the baseline, in intervals that hold all together."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import product, takewhile
from typing import NamedTuple

import numpy as np

from distsim.compare.sweep import pairing
from distsim.compare.sweep.pairing import Difference
from distsim.compare.sweep.warnings import gathered, listed
from distsim.engine.analysis import Analysis, Convergence, SpecialCases
from distsim.engine.rule import Rule
from distsim.experiments.shared import means
from distsim.inputs import curves, expressions
from distsim.inputs.expressions import Formula
from distsim.models.outputs import Names
from distsim.stats import bands
from distsim.stats.intervals import ConfidenceLevel

_FEWEST_EVENTS = 30  # all the same in both scenarios, before the parameter is taken not to touch them
_UNMATCHED = (
    "{} is not in both this scenario and the baseline, so it has no difference. To compare it, return the "
    "same entries in every scenario."
)
_RELABELLED = (
    "{!r} has the single entry {!r} here, and {!r} in the baseline, and they were compared as one. If "
    "those are groups, reindex it so that every call has every group."
)

Pair = tuple[int, str]  # a scenario's place, and an estimate's name


class Question(NamedTuple):
    labels: Sequence[str]
    base: int  # the baseline's place
    formulas: Mapping[str, Formula]  # of the differences
    rule: Rule
    sequential: bool  # whether the tolerance is on the differences


class Comparison(NamedTuple):
    differences: dict[Pair, Difference]
    # The same as the estimates of one run, and the rule in their terms, so that it can judge them.
    analysis: Analysis
    rule: Rule


class Compared(NamedTuple):
    names: Names
    targets: Names
    formulas: dict[str, Formula]  # with one for each entry of a curve


def compared(question: Question, baseline: Analysis) -> Compared:
    """Refuses an unknown name."""
    names, rule = tuple(baseline.estimates), question.rule
    if not names:
        return Compared((), (), {})
    formulas = expressions.by_entry(question.formulas, names)
    means.check_names(formulas, names)
    targets = rule.choose(tuple(formulas) or baseline.targets, (*names, *formulas))
    return Compared(
        tuple(dict.fromkeys((*(targets if rule.targets else names), *formulas))), targets, formulas
    )


def compare(question: Question, analyses: Sequence[Analysis]) -> Comparison:
    baseline, chosen = analyses[question.base], compared(question, analyses[question.base])
    others = [(k, analysis) for k, analysis in enumerate(analyses) if k != question.base]
    found: dict[Pair, Difference] = {}
    for entries, level in _levels(question, chosen, [analysis for _, analysis in others]):
        if entries[0] not in chosen.formulas:
            pairs = [(k, name) for name in entries for k, one in others if name in one.estimates]
            made = pairing.differences([(analyses[k], name) for k, name in pairs], baseline, level)
            found.update(zip(pairs, made, strict=True))
            continue
        for name, (k, one) in product(entries, others):
            if all(used in one.estimates for used in chosen.formulas[name].names):
                found[k, name] = pairing.of_differences(one, baseline, chosen.formulas[name], level)
    return _as_one_run(question, analyses, chosen, found)


def _levels(
    question: Question, chosen: Compared, others: Sequence[Analysis]
) -> list[tuple[Names, ConfidenceLevel]]:
    """Šidák's correction. A curve's entries share one chance of a miss, so as not to widen the rest."""
    outputs = curves.outputs(chosen.names).values()
    shares = sum(
        first in chosen.formulas or first in one.estimates for first, *_ in outputs for one in others
    )
    return [
        (
            entries,
            ConfidenceLevel(
                bands.sidak(question.rule.confidence, shares * len(entries)), question.sequential
            ),
        )
        for entries in outputs
    ]


def _as_one_run(
    question: Question, analyses: Sequence[Analysis], chosen: Compared, found: dict[Pair, Difference]
) -> Comparison:
    baseline, wanted = analyses[question.base], set(chosen.targets)
    keys = {(k, name): f"{name} at {question.labels[k]}" for k, name in found}
    counts = {
        keys[k, name]: min(own)
        for k, name in found
        if (own := [one.counts[name] for one in (analyses[k], baseline) if name in one.counts])
    }
    fixed = {pair for pair, one in found.items() if one.estimate.stderr == 0}
    never_defined = {pair for pair in found if counts.get(keys[pair]) == 0}
    idle = fixed | never_defined | _without_value(found, chosen, analyses, baseline)
    excused = idle - _awaited(question.rule, idle, analyses, baseline)
    targets = [pair for pair in found if pair[1] in wanted]
    targets = [pair for pair in targets if pair not in excused] or targets
    analysis = Analysis(
        {key: found[pair].estimate for pair, key in keys.items()},
        tuple(keys[pair] for pair in targets),
        n=sum(one.n for one in analyses),
        cost=sum(one.cost for one in analyses),
        convergence=Convergence(baseline.convergence.rate),
        special=SpecialCases(unvaried={keys[pair] for pair in idle - never_defined}),
        counts=counts,
        warnings=_warnings(question, found, _surprising(fixed, chosen.names, analyses, baseline)),
    )
    analysis.block_stop(next((one.stop_blocker.reason for one in analyses if one.stop_blocker), None))
    analysis.warnings += _unmatched(question, analyses)
    return Comparison(found, analysis, _rule_for(question.rule, {keys[pair]: pair[1] for pair in targets}))


def _awaited(rule: Rule, idle: set[Pair], analyses: Sequence[Analysis], baseline: Analysis) -> set[Pair]:
    """A parameter often leaves an output untouched, which must not hold up the others.

    But a rare event may not have had the chance to differ yet, so it is waited for if it was named.
    """
    named = set(rule.named)
    return {
        (k, name)
        for k, name in idle
        if name in named and all(_is_rare(one, name) for one in (analyses[k], baseline))
    }


def _is_rare(analysis: Analysis, name: str) -> bool:
    if name in analysis.special.unvaried or analysis.counts.get(name) == 0:
        return True
    if name not in analysis.pairing.batches or not (units := analysis.pairing.batches[name].mean).size:
        return False
    return bool(np.count_nonzero(units != np.median(units)) < min(_FEWEST_EVENTS, units.size / 4))


def _without_value(
    found: dict[Pair, Difference], chosen: Compared, analyses: Sequence[Analysis], baseline: Analysis
) -> set[Pair]:
    """Functions such as 0 / 0, whose arguments are the same in both scenarios, so that no work would help."""
    return {
        (k, name)
        for (k, name), one in found.items()
        if one.trouble
        and one.estimate.value is None
        and any(
            analyses[k].estimates[used] == baseline.estimates[used] for used in chosen.formulas[name].names
        )
    }


def _rule_for(rule: Rule, targets: Mapping[str, str]) -> Rule:
    """``targets`` has the name of the estimate that each difference is of."""
    named = replace(rule, targets=tuple(targets))  # so that it waits for each
    if not rule.with_own_tolerance:
        return named
    atol, rtol = ({key: rule.tolerances(name)[k] for key, name in targets.items()} for k in (0, 1))
    return replace(named, atol=atol, rtol=rtol)


def _unmatched(question: Question, analyses: Sequence[Analysis]) -> list[str]:
    """Of outputs whose entries are not the baseline's."""
    baseline, raised = analyses[question.base], []
    for label, one in zip(question.labels, analyses, strict=True):
        if not (one.estimates and baseline.estimates):
            continue
        odd = [
            name
            for a, b in ((one, baseline), (baseline, one))
            for name in a.estimates
            if name not in b.estimates
        ]
        if odd:
            raised.append((label, _UNMATCHED.format(curves.listing(odd))))
        for name, own in one.figures.get("axes", {}).items():
            if name in one.estimates and own != (other := baseline.figures.get("axes", {}).get(name, own)):
                raised.append((label, _RELABELLED.format(name, own, other)))
    return gathered(raised, everywhere=0)


def _surprising(
    fixed: set[Pair], names: Names, analyses: Sequence[Analysis], baseline: Analysis
) -> set[Pair]:
    """Less the start of a curve, before the scenarios part, and its points that vary in neither."""
    expected: set[Pair] = set()
    for entries, k in product(curves.among(names).values(), {k for k, _ in fixed}):
        start = list(takewhile(fixed.__contains__, ((k, name) for name in entries)))
        expected.update(start if len(start) < len(entries) else ())
        expected.update(
            (k, x) for x in entries if x in baseline.special.unvaried and x in analyses[k].special.unvaried
        )
    return fixed - expected


def _warnings(question: Question, found: dict[Pair, Difference], fixed: set[Pair]) -> list[str]:
    warnings = []
    if fixed:
        entries: dict[tuple[int, str], list[str]] = {}  # by scenario and output
        for k, name in filter(fixed.__contains__, found):
            entries.setdefault((k, curves.output_of(name)), []).append(name)
        places = [f"{curves.listing(names)} at {question.labels[k]}" for (k, _), names in entries.items()]
        warnings.append(
            f"The difference in {listed(places)} never varied, so its interval has "
            "no width. A rare event could change that."
        )
    if unpaired := dict.fromkeys(name for (_, name), one in found.items() if not one.paired):
        warnings.append(
            f"{curves.listing(unpaired)} could not be paired, so the intervals of the differences "
            "assume the worst and are wider than they need be. Quantiles of replications never can, and "
            "a recursion needs 3 chains."
        )
    troubles = [(question.labels[k], one.trouble) for (k, _), one in found.items() if one.trouble]
    return warnings + gathered(troubles, everywhere=0)
