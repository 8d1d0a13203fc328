"""This module labels scenarios by their parameters' values, and names scenarios in warnings."""

import re
from collections.abc import Iterable, Mapping, Sequence

from distsim._types import JsonObject, Params
from distsim.inputs import checks
from distsim.running import describing

# These limits are judgements. Each trades detail against text that is short enough to read.
_MAX_VALUE_LENGTH = 40  # characters of one value in a label
_MAX_LIST_ITEMS = 4  # in a label that spells out the items of lists
_MAX_SCENARIOS_NAMED = 5  # in one warning
_MAX_SIMILAR_WARNINGS = 2  # more warnings than this that differ only in their numbers are merged into one

_NUMBER = re.compile(r"(?<![\w.])-?\d[\d,]*(\.\d+)?(e[-+]?\d+)?")


def label_by_values(all_overrides: Sequence[Params]) -> list[str]:
    """Return a distinct label for each scenario, such as ``servers=3, plan.beds=20``.

    If a value is an object or a dict, the label shows only those of its fields that differ between scenarios.
    Long lists are cut short, and may then seem alike, so a second attempt shows only the items that differ.
    If some labels still coincide, every label gains its scenario's position.
    """
    for itemize_lists in (False, True):
        labels = _candidate_labels(all_overrides, itemize_lists)
        if len(set(labels)) == len(labels) and all(labels):
            return labels
    labels = _candidate_labels(all_overrides, itemize_lists=False)
    return [f"{label} #{k}".strip() for k, label in enumerate(labels)]


def _candidate_labels(all_overrides: Sequence[Params], itemize_lists: bool) -> list[str]:
    """Return a label for each scenario. Some may be empty, or the same as others."""
    all_terms: list[JsonObject] = []  # for each scenario, the names and values that its label will show
    for overrides in all_overrides:
        terms = {name: _display_value(value) for name, value in overrides.items()}
        if itemize_lists:
            terms = {name: _lists_as_dicts(value) for name, value in terms.items()}
        all_terms.append(terms)
    scenarios = list(zip(all_terms, all_overrides, strict=True))
    for name in dict.fromkeys(name for overrides in all_overrides for name in overrides):
        uses = [(terms, overrides[name]) for terms, overrides in scenarios if name in terms]
        _expand_differing_fields(name, uses)
    labels = []
    for terms, overrides in scenarios:
        phrases = [f"{name}={value!s:.{_MAX_VALUE_LENGTH}}" for name, value in terms.items()]
        if itemize_lists:
            phrases = phrases[:_MAX_LIST_ITEMS]
        labels.append(", ".join(phrases) if overrides else "defaults")
    return labels


def _lists_as_dicts(described: object) -> object:
    """Replace each list, at any depth, with a dict of its items by position."""
    if isinstance(described, list):
        described = dict(enumerate(described))
    if isinstance(described, dict):
        return {key: _lists_as_dicts(item) for key, item in described.items()}
    return described


def _expand_differing_fields(name: str, uses: list[tuple[JsonObject, object]]) -> None:
    """Replace a parameter that has fields with those of its fields that differ between scenarios.

    ``uses`` has the label's terms and the parameter's value, for each scenario that sets it. The terms are
    changed in place. If the values are of different classes, each label also names the class.
    """
    compound = [
        (terms, value, describing.flatten(terms[name], name))
        for terms, value in uses
        if isinstance(terms[name], dict)
    ]
    if not compound:
        return
    first = compound[0][2]
    differing: set[str] = set()
    for *_, fields in compound:
        differing.update(key for key in first.keys() | fields.keys() if fields.get(key) != first.get(key))
    is_one_class = len({type(value) for _, value in uses}) == 1
    shows_all = len(compound) == 1  # there is no other value to differ from
    for terms, value, fields in compound:
        del terms[name]
        if not is_one_class and not isinstance(value, Mapping):
            terms[name] = type(value).__name__
        terms.update({key: _display_value(fields[key]) for key in fields if shows_all or key in differing})


def _display_value(value: object) -> object:
    """Describe a value for a label. A float is rounded, so that 0.1 + 0.2 reads as 0.3."""
    return float(f"{value:.12g}") if isinstance(value, float) else describing.describe(value)


def join_labels(labels: Iterable[str]) -> str:
    """Join the first few labels for a message, by semicolons, since a label may itself hold commas."""
    return checks.join_truncated(list(labels), _MAX_SCENARIOS_NAMED, "; ")


def merge_warnings(pairs: Iterable[tuple[str, str]], scenario_count: int | None = None) -> list[str]:
    """Merge (label, warning) pairs, so that each warning appears once and names its scenarios.

    If ``scenario_count`` is given, a warning that all the scenarios share names none of them.
    """
    labels_of: dict[str, dict[str, None]] = {}  # each inner dict is an ordered set
    for label, warning in pairs:
        labels_of.setdefault(warning, {})[label] = None
    by_wording: dict[str, list[str]] = {}
    for warning in labels_of:
        by_wording.setdefault(_NUMBER.sub("#", warning), []).append(warning)
    merged = []
    for similar in by_wording.values():
        if len(similar) > _MAX_SIMILAR_WARNINGS:
            first, *others = dict.fromkeys(label for warning in similar for label in labels_of[warning])
            rest = f" The same holds, with other figures, at {join_labels(others)}." if others else ""
            merged.append(f"At {first}: {similar[0]}{rest}")
            continue
        for warning in similar:
            labels = labels_of[warning]
            prefix = "" if len(labels) == scenario_count else f"At {join_labels(labels)}: "
            merged.append(prefix + warning)
    return merged
