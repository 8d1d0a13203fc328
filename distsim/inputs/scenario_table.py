"""A table with a row for each scenario. An empty cell leaves its parameter at the default."""

from collections.abc import Iterable, Mapping
from enum import Enum
from math import isclose
from numbers import Real
from typing import Any

from distsim.errors import InputError
from distsim.inputs import checks, margins, tables

_NAME = "scenario"
_FLAGS = {"true": True, "false": False, "yes": True, "no": False, "1": True, "0": False, "na": None}


def read(
    source: Any, defaults: Mapping[str, Any], parameters: Iterable[str], takes_any: bool
) -> tuple[list[dict[str, Any]], list[str]]:
    """Each row's cells by parameter, and notes about the file."""
    known = list(dict.fromkeys((_NAME, *parameters)))
    columns, notes = (
        (_of_frame(source), []) if hasattr(source, "iloc") else _of_table(source, defaults, known)
    )
    if remarks := [
        name for name, cells in columns.items() if not takes_any and _is_remark(name, cells, known)
    ]:
        notes.append(
            f"The scenarios' column {checks.listing(remarks)} is text and no parameter, so it was left out."
        )
    if _ends_in_sums(columns):
        notes.append("The last row of the scenarios holds the sums of the others, so it was left out.")
        columns = {name: cells[:-1] for name, cells in columns.items()}
    columns = {k: _typed(k, cells, defaults.get(k)) for k, cells in columns.items() if k not in remarks}
    rows = zip(*columns.values(), strict=True)
    return [
        {k: cell for k, cell in zip(columns, row, strict=True) if cell is not None} for row in rows
    ], notes


def _of_frame(frame: Any) -> dict[str, list[Any]]:
    checks.names("The scenarios' header", frame.columns)
    columns = {
        _NAME if name.lower() == _NAME else name: [
            None if gap else cell for cell, gap in zip(one.tolist(), one.isna(), strict=True)
        ]
        for name, one in frame.items()
    }
    index = frame.index.tolist()
    is_named = str(frame.index.name).lower() == _NAME or all(isinstance(label, str) for label in index)
    return {_NAME: index} | columns if is_named else columns


def _of_table(
    source: Any, defaults: Mapping[str, Any], known: list[str]
) -> tuple[dict[str, list[Any]], list[str]]:
    table = tables.read(source, headed_by=known)
    parameter_at = {table.find(name): name for name in reversed(known)} | {
        j: name for j, name in enumerate(table.names) if name in known
    }
    columns: dict[str, list[Any]] = {}
    for j, heading in enumerate(table.names):
        name = parameter_at.get(j, heading)
        default = "" if name == _NAME else defaults.get(name)
        cells = table.cells(j, numeric=None if default is None else _is_number(default))
        if heading and not heading.startswith("__index_level"):
            checks.names(f"The header of {table.origin}", [*columns, name])
            columns[name] = cells
        elif any(isinstance(cell, str) for cell in cells):  # a frame's index, saved with no heading
            columns.setdefault(_NAME, cells)
    return columns, table.notes


def _ends_in_sums(columns: Mapping[str, list[Any]]) -> bool:
    """Neither sign is enough alone: a lockdown may be "total", and 1, 2, 3 ends in a sum."""
    if not any(margins.is_sum_label(cells[-1]) for cells in columns.values() if len(cells) > 2):
        return False
    numeric = [cells for cells in columns.values() if _is_number(cells[-1])]
    return bool(numeric) and all(
        isclose(cells[-1], sum(filter(_is_number, cells[:-1])), rel_tol=1e-6) for cells in numeric
    )


def _is_remark(name: str, cells: list[Any], known: list[str]) -> bool:
    """One that looks like a parameter, misspelt, is refused later."""
    return not checks.guess(name, known) and all(cell is None or isinstance(cell, str) for cell in cells)


def _is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, Enum | bool)


def _typed(name: str, cells: list[Any], default: Any) -> list[Any]:
    """A gap makes a column of whole numbers floats, and a file holds an enum's member by its name."""
    given = [cell for cell in cells if cell is not None]
    are_whole = all(isinstance(cell, float) and cell.is_integer() for cell in given)
    if are_whole and not isinstance(default, float) and (len(given) < len(cells) or isinstance(default, int)):
        return [None if cell is None else int(cell) for cell in cells]
    if isinstance(default, bool):
        return [_flag(name, cell) if isinstance(cell, str) else cell for cell in cells]
    if isinstance(default, Enum):
        return [checks.member(name, cell, default) if type(cell) is str else cell for cell in cells]
    if isinstance(default, list | tuple | dict) and any(isinstance(cell, str) for cell in given):
        raise InputError(
            f"The parameter {name!r} takes a {type(default).__name__}, but its column holds text. Give these "
            "scenarios as a dict, or as a data frame whose cells are the values themselves."
        )
    return cells


def _flag(name: str, cell: str) -> bool | None:
    checks.known([cell.lower()], _FLAGS, f"value of {name} among the scenarios:")
    return _FLAGS[cell.lower()]
