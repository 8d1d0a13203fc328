"""What a scenario with no name is called."""

from collections.abc import Mapping, Sequence
from typing import Any

from distsim.compare.scenarios.parsing import Setting
from distsim.running import describing

_LONGEST_VALUE = 40  # characters
_MOST_ITEMS = 4


def of(settings: Sequence[Setting]) -> list[str]:
    """By the values. Of an object or a dict, only the fields that differ between scenarios."""
    for by_item in (False, True):  # long lists may be alike for as much of them as is shown
        labels = _labels(settings, by_item)
        if len(set(labels)) == len(labels) and all(labels):
            return labels
    return [f"{label} #{k}".strip() for k, label in enumerate(_labels(settings, by_item=False))]


def _labels(settings: Sequence[Setting], by_item: bool) -> list[str]:
    flat = [{name: _shown(value) for name, value in setting.items()} for setting in settings]
    if by_item:
        flat = [{name: _by_item(value) for name, value in one.items()} for one in flat]
    for name in dict.fromkeys(name for setting in settings for name in setting):
        having = [(one, setting[name]) for one, setting in zip(flat, settings, strict=True) if name in one]
        if any(isinstance(one[name], dict) for one, _ in having):
            _spread(name, having)
    pairs = ([f"{name}={value!s:.{_LONGEST_VALUE}}" for name, value in one.items()] for one in flat)
    return [
        ", ".join(own[: _MOST_ITEMS if by_item else None]) if setting else "defaults"
        for own, setting in zip(pairs, settings, strict=True)
    ]


def _by_item(described: Any) -> Any:
    """With a table by position in the place of each list."""
    if isinstance(described, dict | list):
        items = described.items() if isinstance(described, dict) else enumerate(described)
        return {key: _by_item(item) for key, item in items}
    return described


def _spread(name: str, having: list[tuple[dict[str, Any], Any]]) -> None:
    """Put the fields that differ in the place of the whole, after its class if the classes differ."""
    tables = [
        (one, value, describing.flattened(one[name], name))
        for one, value in having
        if isinstance(one[name], dict)
    ]
    first = tables[0][2]
    differing = {
        k for *_, table in tables for k in first.keys() | table.keys() if table.get(k) != first.get(k)
    }
    is_one_class = len({type(value) for _, value in having}) == 1
    for one, value, table in tables:
        del one[name]
        if not is_one_class and not isinstance(value, Mapping):
            one[name] = type(value).__name__
        is_alone = len(tables) == 1
        one.update({key: _shown(item) for key, item in table.items() if key in differing or is_alone})


def _shown(value: Any) -> Any:
    return float(f"{value:.12g}") if isinstance(value, float) else describing.describe(value)
