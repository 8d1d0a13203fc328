"""The scenarios of a sweep or a selection, from a grid, a list, a dict by name or a table."""

import os
from collections.abc import Iterable, Iterator, Mapping
from itertools import islice, product
from math import prod
from typing import Any, NamedTuple

from distsim.errors import InputError
from distsim.inputs import checks, curves
from distsim.models.params import Signature
from distsim.models.values import is_frame

MOST_SCENARIOS = 100_000  # each holds about 8 kB in the driver
_NAME = "scenario"

Setting = dict[str, Any]


class Scenarios(NamedTuple):
    settings: list[Setting]  # what each one sets
    names: list[str] | None = None
    notes: tuple[str, ...] = ()  # about the file that they came from


def parse(grid: Any, scenarios: Any, defaults: Mapping[str, Any], signature: Signature) -> Scenarios:
    """``defaults`` tell whether a table's column holds numbers or text."""
    if (grid is None) == (scenarios is None):
        raise InputError(
            'Give one of grid, such as {"servers": [2, 3]}, and scenarios, such as {"base": {}, "more": '
            '{"servers": 3}}.'
        )
    given, parameters = scenarios if grid is None else grid, [*signature.names, *defaults]
    if isinstance(given, Iterator):
        given = list(islice(given, MOST_SCENARIOS + 1))
    if isinstance(given, list | tuple):
        _refuse_count(len(given))
        rows = [checks.mapping("Each scenario", one, '{"servers": 3}') for one in given]
        return Scenarios(rows) if scenarios is None or _NAME in parameters else _from_rows(rows)
    if grid is not None:
        return Scenarios(_combinations(grid))
    if isinstance(given, str | os.PathLike) or is_frame(given):
        from distsim.inputs import scenario_table

        rows, notes = scenario_table.read(given, defaults, parameters, signature.takes_any)
        _refuse_count(len(rows))
        return _from_rows(rows)._replace(notes=tuple(notes))
    if not isinstance(given, Mapping):
        raise InputError(
            f"scenarios must be a dict by name, a data frame or a table file, not {given!r:.80}."
        )
    _refuse_count(len(given))
    return Scenarios([_setting(name, one) for name, one in given.items()], _names(given))


def _refuse_count(count: int) -> None:
    if not 0 < count <= MOST_SCENARIOS:
        raise InputError(f"There can be 1 to {MOST_SCENARIOS:,} scenarios, not {count:,}.")


def _combinations(grid: Any) -> list[Setting]:
    if is_frame(grid) or isinstance(grid, str | os.PathLike):
        raise InputError(
            "grid takes a dict of lists. Give a table with a row for each scenario as scenarios=."
        )
    axes = checks.mapping("grid", grid, '{"servers": [2, 3, 4]}')
    for name, values in axes.items():
        if isinstance(values, Mapping):
            raise InputError(
                f"In grid, {name!r} needs a list of values. If it names a scenario, use scenarios=."
            )
        if isinstance(values, range):
            _refuse_count(len(values) or 1)  # before it is listed
        if not isinstance(values, Iterable) or isinstance(values, str) or not (listed := list(values)):
            raise InputError(f"In grid, {name!r} needs a list of one or more values, not {values!r:.80}.")
        axes[name] = [value.item() if getattr(value, "shape", None) == () else value for value in listed]
    _refuse_count(prod(map(len, axes.values())) if axes else 0)
    return [dict(zip(axes, values, strict=True)) for values in product(*axes.values())]


def _setting(name: Any, given: Any) -> Setting:
    if not isinstance(given, Mapping):
        raise InputError(
            f"The scenario {name!r} must be a dict of parameters, not {given!r:.60}. To pass that value, "
            "write "
            '{"NAME": value}, with the name of the model\'s parameter. For lists of values, use grid.'
        )
    return checks.mapping(f"The scenario {name!r}", given, '{"servers": 3}')


def _from_rows(rows: list[Setting]) -> Scenarios:
    if not any(_NAME in row for row in rows):
        return Scenarios(rows)
    if unnamed := [k for k, row in enumerate(rows) if row.get(_NAME) in (None, "")]:
        raise InputError(f"Scenario {unnamed[0] + 1} has no name under {_NAME!r}. Give each one a name.")
    return Scenarios(
        [{k: v for k, v in row.items() if k != _NAME} for row in rows], _names(row[_NAME] for row in rows)
    )


def _names(given: Iterable[Any]) -> list[str]:
    names = list(map(curves.label, given))
    if twice := checks.repeated(names):
        raise InputError(f"More than one scenario is called {checks.listing(twice)}. Give each its own name.")
    return names
