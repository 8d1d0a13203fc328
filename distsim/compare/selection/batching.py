"""Which scenarios one compiled loop can run together: those whose numbers differ, and nothing else."""

from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np

from distsim.compare.scenarios.parsing import Setting
from distsim.models.calls import Column, like
from distsim.stats import Array

_INT64 = range(-(2**63), 2**63)
_MOST_ENTRIES = 64  # of a list or a tuple, which is copied for each call


class Family(NamedTuple):
    first: int  # the scenario whose other parameters they all have
    columns: dict[str, Column]  # by parameter, with an entry for each member


class Families(NamedTuple):
    number: Array  # of each scenario's family
    place: Array  # of each scenario in it
    each: list[Family]

    def of(self, scenario: int) -> Family:
        return self.each[int(self.number[scenario])]


def families(settings: Sequence[Setting]) -> Families:
    members: dict[Hashable, list[int]] = {}
    for k, setting in enumerate(settings):
        key = tuple((name, _column_type(value) or _identity(value)) for name, value in setting.items())
        members.setdefault(key, []).append(k)
    made = Families(np.empty(len(settings), dtype=int), np.empty(len(settings), dtype=int), [])
    for own in members.values():
        made.number[own], made.place[own] = len(made.each), range(len(own))
        varying = [name for name, value in settings[own[0]].items() if own[1:] and _column_type(value)]
        made.each.append(
            Family(own[0], {name: _column([settings[k][name] for k in own]) for name in varying})
        )
    return made


def _column(values: Sequence[Any]) -> Column:
    if isinstance(values[0], tuple):
        return like(values[0], map(np.array, zip(*values, strict=True)))
    return np.array(values)


def _number_type(value: Any) -> type | None:
    kind = type(value)
    if kind is int:
        return kind if value in _INT64 else None
    return kind if kind in (float, bool) or isinstance(value, np.number | np.bool_) else None


def _column_type(value: Any) -> object:
    """None unless an entry of a column would reach a compiled model as the value itself does."""
    if kind := _number_type(value):
        return kind
    if (
        isinstance(value, tuple)
        and 0 < len(value) <= _MOST_ENTRIES
        and all(kinds := tuple(map(_number_type, value)))
    ):
        return type(value), kinds
    if type(value) is list and all(type(item) in (bool, int, float) for item in value):
        value = np.array(value)
    is_short = type(value) is np.ndarray and value.ndim == 1 and 0 < len(value) <= _MOST_ENTRIES
    return (value.dtype, len(value)) if is_short and value.dtype.kind in "biuf" else None


def _identity(value: Any) -> Hashable:
    return value if isinstance(value, str) else id(value)
