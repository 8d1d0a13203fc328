"""This module groups the scenarios that one compiled loop can run together.

A call from Python for each scenario is slow when there are thousands, each with a few replications. Scenarios
whose parameters differ only in numbers, or in short lists and tuples of numbers, can share one call. Each
such parameter is then passed as a column, with an entry for each scenario.
"""

from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np

from distsim._types import Params
from distsim.models.calls import ArgumentColumn, tuple_like
from distsim.stats import Array

_INT64_RANGE = range(-(2**63), 2**63)
# A list or a tuple in a column is copied for each replication, so only short ones are worth it (a judgement).
_MAX_SEQUENCE_LENGTH = 64


class CompiledGroup(NamedTuple):
    """Scenarios that one compiled loop can run."""

    first_scenario: int  # all the members have its values of the parameters that are not in `columns`
    columns: dict[str, ArgumentColumn]  # by parameter, with an entry for each member


class CompiledGroups:
    """A partition of the scenarios into compiled groups.

    Scenario k is member number ``position_in_group[k]`` of ``groups[group_number[k]]``.
    """

    def __init__(self, all_overrides: Sequence[Params]) -> None:
        members_by_key: dict[Hashable, list[int]] = {}
        for scenario, overrides in enumerate(all_overrides):
            key = tuple((name, _column_type(value) or _identity(value)) for name, value in overrides.items())
            members_by_key.setdefault(key, []).append(scenario)
        self.groups: list[CompiledGroup] = []
        self.group_number: Array = np.empty(len(all_overrides), dtype=int)
        self.position_in_group: Array = np.empty(len(all_overrides), dtype=int)
        for members in members_by_key.values():
            self.group_number[members] = len(self.groups)
            self.position_in_group[members] = range(len(members))
            columns = {
                name: _column([all_overrides[k][name] for k in members])
                for name, value in all_overrides[members[0]].items()
                if len(members) > 1 and _column_type(value)
            }
            self.groups.append(CompiledGroup(members[0], columns))


def _column(values: Sequence[Any]) -> ArgumentColumn:
    """Stack one parameter's values. Tuples become a tuple of arrays, since their items' types may differ."""
    if isinstance(values[0], tuple):
        return tuple_like(values[0], map(np.array, zip(*values, strict=True)))
    return np.array(values)


def _number_type(value: object) -> type | None:
    """Return the type of a number that an array can hold exactly, or None for any other value."""
    kind = type(value)
    if kind is int:
        return kind if value in _INT64_RANGE else None
    return kind if kind in (float, bool) or isinstance(value, np.number | np.bool_) else None


def _column_type(value: object) -> object:
    """Return a key that is equal for values that can share a column.

    The key is None if passing the value through a column would change what a compiled model receives.
    """
    if kind := _number_type(value):
        return kind
    if isinstance(value, tuple) and 0 < len(value) <= _MAX_SEQUENCE_LENGTH:
        item_types = tuple(map(_number_type, value))
        return (type(value), item_types) if all(item_types) else None
    if type(value) is list and all(type(item) in (bool, int, float) for item in value):
        value = np.array(value)
    if type(value) is not np.ndarray or value.ndim != 1 or value.dtype.kind not in "biuf":
        return None
    return (value.dtype, len(value)) if 0 < len(value) <= _MAX_SEQUENCE_LENGTH else None


def _identity(value: object) -> Hashable:
    """Return a key that is equal only for equal strings, or for the very same object."""
    return value if isinstance(value, str) else id(value)
