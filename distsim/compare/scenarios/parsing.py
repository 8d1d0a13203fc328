"""This module checks the user's scenarios, given as a grid, a list, a dict by name or a table."""

import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import islice, product
from math import prod
from typing import Any, NamedTuple

from distsim._types import Params
from distsim.errors import InputError
from distsim.inputs import checks, curves
from distsim.models.parameter_text import ParameterInterpreter
from distsim.models.values import is_frame

_MAX_SCENARIOS = 100_000  # each holds about 8 kB in the driver
_NAME_COLUMN = "scenario"


class ParsedScenarios(NamedTuple):
    """The scenarios as the user gave them, before defaults and labels are filled in."""

    overrides: list[Params]  # the parameters that each scenario sets
    names: list[str] | None = None  # None if the user did not name them


def parse_scenarios(
    grid: object, scenarios: object, parameters: list[str], interpreter: ParameterInterpreter
) -> ParsedScenarios:
    """Read whichever of ``grid`` and ``scenarios`` was given.

    ``parameters`` names the model's. The ``interpreter`` gives a table's cells the types that it expects.
    """
    if (grid is None) == (scenarios is None):
        raise InputError(
            'Give one of grid, such as {"servers": [2, 3]}, and scenarios, such as {"base": {}, "more": '
            '{"servers": 3}}.'
        )
    source = scenarios if grid is None else grid
    if grid is None and hasattr(source, "iloc") and not is_frame(source):
        source = _from_series(source, parameters)
    if isinstance(source, Iterator):
        source = list(islice(source, _MAX_SCENARIOS + 1))
    if isinstance(source, list | tuple):
        _check_count(len(source))
        rows: Sequence[Params] = [checks.mapping("Each scenario", row, '{"servers": 3}') for row in source]
        if scenarios is None or _NAME_COLUMN in parameters:  # then no key of a row is the scenario's name
            return ParsedScenarios(list(rows))
        return _split_off_names(rows)
    if grid is not None:
        return ParsedScenarios(_grid_combinations(grid))
    if isinstance(source, str | os.PathLike) or is_frame(source):
        from distsim.compare.scenarios import table

        rows = table.read(source, interpreter, parameters)
        _check_count(len(rows))
        return _split_off_names(rows)
    if not isinstance(source, Mapping):
        raise InputError(
            f"scenarios must be a dict by name, a data frame or a table file, not {source!r:.80}."
        )
    _check_count(len(source))
    overrides = [_checked_overrides(name, value) for name, value in source.items()]
    return ParsedScenarios(overrides, _distinct_names(source))


def _from_series(series: Any, parameters: list[str]) -> object:
    """Return the scenarios of a pandas Series, which holds either dicts or the values of one parameter."""
    if all(isinstance(item, Mapping) for item in series):
        return dict(zip(_distinct_names(series.index), series, strict=True))
    if not isinstance(series.name, str) or any(label in parameters for label in series.index):
        raise InputError(
            "A Series of scenarios must hold a dict for each, or have the name of the parameter whose values "
            'it holds, as in series.rename("servers"). For one row of a data frame, give frame.iloc[[k]].'
        )
    return series.to_frame()


def _check_count(count: int) -> None:
    """Raise InputError if there are no scenarios, or too many."""
    if not 0 < count <= _MAX_SCENARIOS:
        raise InputError(f"There can be 1 to {_MAX_SCENARIOS:,} scenarios, not {count:,}.")


def _grid_combinations(grid: object) -> list[Params]:
    """Return every combination of the values in a dict of lists. The last parameter varies fastest."""
    if is_frame(grid) or isinstance(grid, str | os.PathLike):
        raise InputError(
            "grid takes a dict of lists. Give a table with a row for each scenario as scenarios=."
        )
    axes = {}
    for name, values in checks.mapping("grid", grid, '{"servers": [2, 3, 4]}').items():
        if isinstance(values, Mapping):
            raise InputError(
                f"In grid, {name!r} needs a list of values. If it names a scenario, use scenarios=."
            )
        if isinstance(values, range):
            _check_count(len(values) or 1)  # before a huge range is turned into a list
        is_single = isinstance(values, str) or getattr(values, "shape", None) == ()
        items = list(values) if isinstance(values, Iterable) and not is_single else []
        if isinstance(values, set | frozenset) and all(isinstance(item, str) for item in items):
            items.sort()  # a set of text has another order in each process, and the first is the baseline
        if not items:
            raise InputError(f"In grid, {name!r} needs a list of one or more values, not {values!r:.80}.")
        # NumPy's scalars become Python's.
        axes[name] = [item.item() if getattr(item, "shape", None) == () else item for item in items]
    _check_count(prod(map(len, axes.values())) if axes else 0)
    return [dict(zip(axes, values, strict=True)) for values in product(*axes.values())]


def _checked_overrides(name: object, overrides: object) -> Params:
    """Return the parameters of a named scenario, which must be a dict."""
    if not isinstance(overrides, Mapping):
        raise InputError(
            f"The scenario {name!r} must be a dict of parameters, not {overrides!r:.60}. To pass that value, "
            'write {"NAME": value}, with the name of the model\'s parameter. For lists of values, use grid.'
        )
    return checks.mapping(f"The scenario {name!r}", overrides, '{"servers": 3}')


def _split_off_names(rows: Sequence[Params]) -> ParsedScenarios:
    """Take the scenarios' names out of the column ``scenario``, if the rows have one."""
    if not any(_NAME_COLUMN in row for row in rows):
        return ParsedScenarios(list(rows))
    for number, row in enumerate(rows, 1):
        if row.get(_NAME_COLUMN) in (None, ""):
            raise InputError(f"Scenario {number} has no name under {_NAME_COLUMN!r}. Give each one a name.")
    overrides: list[Params] = [{key: row[key] for key in row if key != _NAME_COLUMN} for row in rows]
    return ParsedScenarios(overrides, _distinct_names(row[_NAME_COLUMN] for row in rows))


def _distinct_names(keys: Iterable[object]) -> list[str]:
    """Return the scenarios' names as text, and raise InputError if two are the same."""
    names = list(map(curves.format_label, keys))
    if twice := checks.duplicates(names):
        raise InputError(
            f"More than one scenario is called {checks.quoted_list(twice)}. Give each its own name."
        )
    return names
