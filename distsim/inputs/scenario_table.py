"""Read the scenarios of a sweep or a selection from a table, which has a row for each scenario.

Each column is a parameter of the model, but for an optional column ``scenario`` of names. An empty cell
leaves its parameter at the default. A file loses the types of its cells, so the defaults supply those.
"""

from collections.abc import Iterable
from enum import Enum
from math import isclose
from numbers import Real
from typing import Any, TypeGuard

from distsim._types import Params
from distsim.errors import InputError
from distsim.inputs import checks, tables, units_and_totals

_CellsByColumn = dict[str, list[object]]  # with None for an empty cell

_NAME_COLUMN = "scenario"
_FLAG_WORDS = {"true": True, "false": False, "yes": True, "no": False, "1": True, "0": False, "na": None}
_SUM_TOLERANCE = 1e-6  # relative; a total may have been added up in single precision


def read(
    source: object, defaults: Params, parameters: Iterable[str], takes_any: bool
) -> tuple[list[dict[str, Any]], list[str]]:
    """Return each row's cells that are not empty, by column, and notes for the user about the table.

    ``defaults`` and ``parameters`` are the model's, and ``takes_any`` says whether it accepts any keyword.
    """
    known = list(dict.fromkeys((_NAME_COLUMN, *parameters)))
    notes: list[str] = []
    if hasattr(source, "iloc"):
        columns = _columns_of_frame(source)
    else:
        table = tables.read(source, expected_names=known)
        columns = _columns_of_table(table, defaults, known)
        notes += table.notes
    remarks = [name for name, cells in columns.items() if not takes_any and _is_remark(name, cells, known)]
    if remarks:
        notes.append(
            f"The scenarios' column {checks.quoted_list(remarks)} is text and no parameter, so it was left "
            "out."
        )
    if _ends_in_sums(columns):
        notes.append("The last row of the scenarios holds the sums of the others, so it was left out.")
        columns = {name: cells[:-1] for name, cells in columns.items()}
    kept = [name for name in columns if name not in remarks]
    rows = zip(*(_restore_types(name, columns[name], defaults.get(name)) for name in kept), strict=True)
    scenarios = [{k: cell for k, cell in zip(kept, row, strict=True) if cell is not None} for row in rows]
    return scenarios, notes


def _columns_of_frame(frame: Any) -> _CellsByColumn:
    """Return the cells of a pandas data frame. An index of text, or one called "scenario", has the names."""
    checks.names("The scenarios' header", frame.columns)
    columns: _CellsByColumn = {}
    index = frame.index.tolist()
    if str(frame.index.name).lower() == _NAME_COLUMN or all(isinstance(label, str) for label in index):
        columns[_NAME_COLUMN] = index
    for heading, series in frame.items():
        name = _NAME_COLUMN if heading.lower() == _NAME_COLUMN else heading
        cells_and_gaps = zip(series.tolist(), series.isna(), strict=True)
        columns[name] = [None if is_gap else cell for cell, is_gap in cells_and_gaps]
    return columns


def _columns_of_table(table: tables.Table, defaults: Params, known: list[str]) -> _CellsByColumn:
    """Return the cells of a table, whose headings may give the ``known`` names in any letter case."""
    # If several names fit one column, an exact match wins, and otherwise the first of them.
    name_at = {table.find(name): name for name in reversed(known)}
    name_at |= {j: heading for j, heading in enumerate(table.names) if heading in known}
    columns: _CellsByColumn = {}
    for j, heading in enumerate(table.names):
        name = name_at.get(j, heading)
        default = "" if name == _NAME_COLUMN else defaults.get(name)
        cells = table.cells(j, is_numeric=None if default is None else _is_number(default))
        if not tables.is_saved_index(heading):
            checks.names(f"The header of {table.origin}", [*columns, name])
            columns[name] = cells
        elif any(isinstance(cell, str) for cell in cells):
            columns.setdefault(_NAME_COLUMN, cells)
    return columns


def _ends_in_sums(columns: _CellsByColumn) -> bool:
    """Return whether the last row is both labelled as a total and equal to the sums of the others.

    Neither sign is enough alone: a scenario's lockdown may be "total", and the values 1, 2, 3 end in a sum.
    """
    if not any(units_and_totals.is_sum_label(cells[-1]) for cells in columns.values() if len(cells) > 2):
        return False
    matches = [
        isclose(last, sum(filter(_is_number, above)), rel_tol=_SUM_TOLERANCE)
        for *above, last in columns.values()
        if _is_number(last)
    ]
    return bool(matches) and all(matches)


def _is_remark(name: str, cells: list[object], known: list[str]) -> bool:
    """Return whether a column is only a comment: it holds text, and its name is unlike any parameter's."""
    return not checks.did_you_mean(name, known) and all(isinstance(cell, str | None) for cell in cells)


def _is_number(value: object) -> TypeGuard[float]:
    """Return whether the value is a real number, and neither a bool nor a member of an enum."""
    return isinstance(value, Real) and not isinstance(value, Enum | bool)


def _restore_types(name: str, cells: list[object], default: object) -> list[object]:
    """Return a parameter's cells with the integers, bools and enums that a table stored as floats or text."""
    filled = [cell for cell in cells if cell is not None]
    are_whole = all(isinstance(cell, float) and cell.is_integer() for cell in filled)
    has_gaps = len(filled) < len(cells)  # a gap turns a column of integers into floats
    if are_whole and not isinstance(default, float) and (has_gaps or isinstance(default, int)):
        return [int(cell) if isinstance(cell, float) else None for cell in cells]
    if isinstance(default, bool):
        return [_parse_flag(name, cell) if isinstance(cell, str) else cell for cell in cells]
    if isinstance(default, Enum):
        # The exact type is tested, since a member of a StrEnum is an instance of str too.
        enum = type(default)
        return [checks.enum_member(name, cell, enum) if type(cell) is str else cell for cell in cells]
    if isinstance(default, list | tuple | dict) and any(isinstance(cell, str) for cell in filled):
        raise InputError(
            f"The parameter {name!r} takes a {type(default).__name__}, but its column holds text. Give these "
            "scenarios as a dict, or as a data frame whose cells are the values themselves."
        )
    return cells


def _parse_flag(name: str, cell: str) -> bool | None:
    """Return the bool that a word such as "yes" stands for, or None for "NA"."""
    return _FLAG_WORDS[checks.choice(f"value of {name} among the scenarios:", cell.lower(), _FLAG_WORDS)]
