"""Every scenario against the baseline, in intervals that hold all together."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import product, takewhile
from typing import NamedTuple

from distsim.engine.reading import Reading
from distsim.engine.rule import Rule
from distsim.experiments import means
from distsim.inputs import checks, curves, expressions
from distsim.inputs.expressions import Formula
from distsim.models.outputs import Names
from distsim.stats import bands
from distsim.stats.intervals import ConfidenceLevel
from distsim.studies import pairing
from distsim.studies.pairing import Difference
from distsim.studies.warnings import MOST_NAMED, gathered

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
    reading: Reading
    rule: Rule


class Compared(NamedTuple):
    names: Names
    targets: Names
    formulas: dict[str, Formula]  # with one for each entry of a curve


def compared(question: Question, baseline: Reading) -> Compared:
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


def compare(question: Question, readings: Sequence[Reading]) -> Comparison:
    baseline, chosen = readings[question.base], compared(question, readings[question.base])
    others = [(k, reading) for k, reading in enumerate(readings) if k != question.base]
    found: dict[Pair, Difference] = {}
    for entries, level in _levels(question, chosen, [reading for _, reading in others]):
        if entries[0] not in chosen.formulas:
            pairs = [(k, name) for name in entries for k, one in others if name in one.estimates]
            made = pairing.differences([(readings[k], name) for k, name in pairs], baseline, level)
            found.update(zip(pairs, made, strict=True))
            continue
        for name, (k, one) in product(entries, others):
            if all(used in one.estimates for used in chosen.formulas[name].names):
                found[k, name] = pairing.of_differences(one, baseline, chosen.formulas[name], level)
    return _as_one_run(question, readings, chosen, found)


def _levels(
    question: Question, chosen: Compared, others: Sequence[Reading]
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
    question: Question, readings: Sequence[Reading], chosen: Compared, found: dict[Pair, Difference]
) -> Comparison:
    baseline, wanted = readings[question.base], set(chosen.targets)
    keys = {(k, name): f"{name} at {question.labels[k]}" for k, name in found}
    counts = {
        keys[k, name]: min(own)
        for k, name in found
        if (own := [one.counts[name] for one in (readings[k], baseline) if name in one.counts])
    }
    fixed = {pair for pair, one in found.items() if one.estimate.stderr == 0}
    idle = {keys[pair] for pair in fixed | _without_value(found, chosen, readings, baseline)}
    targets = {key: name for (_, name), key in keys.items() if name in wanted}
    reading = Reading(
        {key: found[pair].estimate for pair, key in keys.items()},
        # A parameter often leaves some output untouched. That must not hold up the others.
        tuple(key for key in targets if key not in idle and counts.get(key, 2) > 1) or tuple(targets),
        n=sum(one.n for one in readings),
        cost=sum(one.cost for one in readings),
        rate=baseline.rate,
        doubt=next((one.doubt for one in readings if one.doubt), None),
        unvaried=idle,
        counts=counts,
        warnings=_warnings(question, found, _surprising(fixed, chosen.names, readings, baseline)),
    )
    return Comparison(found, reading, _rule_for(question.rule, targets))


def _without_value(
    found: dict[Pair, Difference], chosen: Compared, readings: Sequence[Reading], baseline: Reading
) -> set[Pair]:
    """Functions such as 0 / 0, whose arguments are the same in both scenarios, so that no work would help."""
    return {
        (k, name)
        for (k, name), one in found.items()
        if one.trouble
        and one.estimate.value is None
        and any(
            readings[k].estimates[used] == baseline.estimates[used] for used in chosen.formulas[name].names
        )
    }


def _rule_for(rule: Rule, targets: Mapping[str, str]) -> Rule:
    """``targets`` has the name of the estimate that each difference is of."""
    if not rule.with_own_tolerance:
        return replace(rule, targets=None)
    atol, rtol = ({key: rule.tolerances(name)[k] for key, name in targets.items()} for k in (0, 1))
    return replace(rule, targets=None, atol=atol, rtol=rtol)


def _surprising(fixed: set[Pair], names: Names, readings: Sequence[Reading], baseline: Reading) -> set[Pair]:
    """Less the start of a curve, before the scenarios part, and its points that vary in neither."""
    expected: set[Pair] = set()
    for entries in curves.among(names).values():
        for k in {k for k, _ in fixed}:
            start = list(takewhile(fixed.__contains__, ((k, name) for name in entries)))
            expected.update(start if len(start) < len(entries) else ())
            expected.update((k, x) for x in entries if x in baseline.unvaried and x in readings[k].unvaried)
    return fixed - expected


def _warnings(question: Question, found: dict[Pair, Difference], fixed: set[Pair]) -> list[str]:
    warnings = []
    if fixed:
        outputs = {
            (k, (curves.entry(name) or [name])[0]): name for k, name in reversed(found) if (k, name) in fixed
        }
        places = [f"{name!r} at {question.labels[k]}" for (k, _), name in reversed(outputs.items())]
        warnings.append(
            f"The difference in {checks.joined(places, MOST_NAMED)} never varied, so its interval has "
            "no width. A rare event could change that."
        )
    if unpaired := dict.fromkeys(name for (_, name), one in found.items() if not one.paired):
        warnings.append(
            f"{curves.listing(unpaired)} could not be paired, so the intervals of the differences "
            "assume the worst and are wider than they need be. For a recursion, use 3 or more chains."
        )
    troubles = [(question.labels[k], one.trouble) for (k, _), one in found.items() if one.trouble]
    return warnings + gathered(troubles, everywhere=0)
