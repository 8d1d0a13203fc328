"""Read the scenarios of a sweep or a selection from a table, which has a row for each scenario.

Each column is a parameter of the model, but for an optional column ``scenario`` of names. An empty cell
leaves its parameter at the default. A file loses the types of its cells, so the model supplies those, through
``models/parameter_text.py``.
"""

import os
import re
from enum import Enum
from math import isclose
from numbers import Integral, Real
from typing import Any, TypeGuard

from distsim.errors import InputError
from distsim.inputs import checks, delimited, tables, units_and_totals
from distsim.models.parameter_text import ParameterInterpreter, as_number
from distsim.models.parameter_types import ExpectedType, switch_value

_CellsByColumn = dict[str, list[object]]  # with None for an empty cell

_NAME_COLUMN = "scenario"
# These are written for a missing value by R, pandas and spreadsheets. Letter case counts, since Na is sodium.
_GAP_WORDS = ("NA", "na", "N/A", "n/a", "#N/A", "<NA>", "NaN", "nan", "NAN")
_COUNTRY_CODE = re.compile("[A-Za-z]{2}")
_SWITCH_EXAMPLES = ("true", "false", "yes", "no", "on", "off", "1", "0")
_SUM_TOLERANCE = 1e-6  # relative; a total may have been added up in single precision


def read(source: object, interpreter: ParameterInterpreter, parameters: list[str]) -> list[dict[str, object]]:
    """Return each row's cells that are not empty, by column. ``parameters`` names the model's.

    Notes for the user about the table are added to those of the ``interpreter``.
    """
    known = list(dict.fromkeys((_NAME_COLUMN, *parameters)))
    notes = interpreter.notes
    if hasattr(source, "iloc"):
        columns = _columns_of_frame(source, known)
    else:
        table = tables.read(source, expected_names=known)
        notes += table.notes
        columns = _columns_of_table(table, interpreter, known, isinstance(source, str | os.PathLike))
    takes_any = interpreter.types.takes_kwargs
    remarks = [name for name, cells in columns.items() if not takes_any and _is_remark(name, cells, known)]
    if remarks:
        notes.append(
            f"The scenarios' column {checks.quoted_list(remarks)} is text and no parameter, so it was left "
            "out."
        )
    if _ends_in_sums(columns):
        notes.append("The last row of the scenarios holds the sums of the others, so it was left out.")
        columns = {name: cells[:-1] for name, cells in columns.items()}
    rows: list[dict[str, object]] = [{} for _ in next(iter(columns.values()), [])]
    for name, cells in columns.items():
        if name not in remarks:
            for row, value in _restore_types(name, cells, interpreter).items():
                rows[row][name] = value
    return rows


def _columns_of_frame(frame: Any, known: list[str]) -> _CellsByColumn:
    """Return the cells of a pandas data frame. An index of text, or one called "scenario", has the names."""
    checks.names("The scenarios' header", frame.columns)
    columns: _CellsByColumn = {}
    index = frame.index.tolist()
    if str(frame.index.name).lower() == _NAME_COLUMN or all(isinstance(label, str) for label in index):
        columns[_NAME_COLUMN] = index
    for heading, series in frame.items():
        name = heading if heading in known or heading.strip() in frame.columns else heading.strip()
        if name.lower() == _NAME_COLUMN:
            name = _NAME_COLUMN
        cells_and_gaps = zip(series.tolist(), series.isna(), strict=True)
        columns[name] = [None if is_gap else cell for cell, is_gap in cells_and_gaps]
    return columns


def _columns_of_table(
    table: tables.Table, interpreter: ParameterInterpreter, known: list[str], is_file: bool
) -> _CellsByColumn:
    """Return the cells of a table, whose headings may give the ``known`` names in any letter case."""
    # If several names fit one column, an exact match wins, and otherwise the first of them.
    name_at = {table.find(name): name for name in reversed(known)}
    name_at |= {j: heading for j, heading in enumerate(table.names) if heading in known}
    columns: _CellsByColumn = {}
    for j, heading in enumerate(table.names):
        name = name_at.get(j, heading)
        if tables.is_saved_index(heading):
            cells = table.cells(j, is_numeric=None)
            if any(isinstance(cell, str) for cell in cells):
                columns.setdefault(_NAME_COLUMN, cells)
            continue
        checks.names(f"The header of {table.origin}", [*columns, name])
        columns[name] = table.cells(j, is_numeric=False)
        if is_file and name != _NAME_COLUMN and all(isinstance(cell, str | None) for cell in columns[name]):
            columns[name] = _parse_column(table, j, name, interpreter)
    return columns


def _parse_column(table: tables.Table, j: int, name: str, interpreter: ParameterInterpreter) -> list[object]:
    """Return a file's column of text with its gaps as None, and as numbers unless the model expects text."""
    expected = interpreter.types.of(name)
    cells = table.cells(j, is_numeric=False)
    texts = {str(cell) for cell in cells if cell is not None and cell not in _GAP_WORDS}
    words = {text for text in texts if not delimited.is_number(text) or switch_value(text) is not None}
    numbers = texts - words
    if not _stays_text(name, numbers, words, interpreter):
        is_understood = expected.takes_text or interpreter.is_switch(name, words)
        is_understood |= all(interpreter.means_none(name, w) or interpreter.knows(name, w) for w in words)
        # Alone, words get this far only if they are true and false, which the table reads as bools.
        if not (words and is_understood and (numbers or expected.cls or expected.takes_text)):
            return table.cells(j, is_numeric=expected.cls in (int, float) or None)
        cells = [as_number(name, str(cell)) if cell in numbers else cell for cell in cells]
    return _without_gap_words(table, j, name, cells, interpreter)


def _stays_text(name: str, numbers: set[str], words: set[str], interpreter: ParameterInterpreter) -> bool:
    """Return whether none of a column's cells is to be parsed as a number, or as true or false."""
    expected = interpreter.types.of(name)
    if expected.cls is bool:
        return bool(words) or isinstance(expected.default, bool)
    if expected.cls:
        return expected.cls not in (int, float)
    compared = interpreter.types.code.uses[name].words
    if numbers:  # a code, such as 007, may be meant as text
        padded = (number for number in numbers if re.match(r"0\d", number))
        is_program = interpreter.types.is_program  # it gets every value as text anyway
        return bool(numbers & compared) or any(is_program or interpreter.knows(name, code) for code in padded)
    if not words or any(switch_value(word) is not None for word in compared):
        return True
    return not all(word.lower() in ("true", "false", "inf", "-inf") for word in words)


def _without_gap_words(
    table: tables.Table, j: int, name: str, cells: list[object], interpreter: ParameterInterpreter
) -> list[object]:
    """Return a column with None for each cell that marks a missing value, as NA does unless it is Namibia."""
    expected = interpreter.types.of(name)
    gap_words = _GAP_WORDS if expected.allows_none else (*_GAP_WORDS, "NULL")
    if not any(cell in gap_words for cell in cells):
        return cells
    quoted = table.is_quoted(j)
    others = [cell for cell in cells if cell is not None and cell not in gap_words]
    holds_text = expected.cls not in (int, float, bool) and all(isinstance(cell, str) for cell in others)
    # R quotes all text, so in its files a bare NA is surely a missing value.
    is_text_quoted = bool(others) and quoted[cells.index(others[0])]
    are_switches = all(switch_value(cell) is not None for cell in others)
    is_required = name in interpreter.types.names and not expected.has_default and not are_switches
    are_codes = not are_switches and all(_COUNTRY_CODE.fullmatch(str(cell)) for cell in others)

    def is_gap(text: str, is_quoted: bool) -> bool:
        if not holds_text or (is_text_quoted and not is_quoted):
            return True
        if is_quoted or is_required or interpreter.knows(name, text):
            return False
        if are_codes and len(text) == 2:
            interpreter.notes.append(
                f"In the column {name!r}, {text} was taken as a code like the others, and not as a missing "
                f'value. To confirm that, write "{text}" in quotes. For the default, leave the cell empty.'
            )
            return False
        return True

    pairs = zip(cells, quoted, strict=True)
    return [None if cell in gap_words and is_gap(str(cell), is_quoted) else cell for cell, is_quoted in pairs]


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


def _restore_types(name: str, cells: list[object], interpreter: ParameterInterpreter) -> dict[int, object]:
    """Return a column's cells that are not empty, by row, as values of the types that the model expects."""
    expected = ExpectedType() if name == _NAME_COLUMN else interpreter.types.of(name)
    default = expected.default
    filled = {row: cell for row, cell in enumerate(cells) if cell is not None}
    if expected.cls is bool:
        filled = {row: cell for row, cell in filled.items() if str(cell).upper() != "NA"}
    are_whole = all(isinstance(cell, float) and cell.is_integer() for cell in filled.values())
    has_gaps = len(filled) < len(cells)  # a gap turns a column of integers into floats
    if are_whole and not isinstance(default, float) and (has_gaps or isinstance(default, Integral)):
        filled = {row: int(cell) for row, cell in filled.items() if isinstance(cell, float)}
    if name == _NAME_COLUMN:
        return filled
    values = interpreter.column(name, list(filled.values()))
    # The exact type is tested, since a member of a StrEnum is an instance of str too.
    for text in (value for value in values if type(value) is str):
        if isinstance(default, Enum):
            raise checks.unknown_choice_error(name, text, type(default).__members__)
        if isinstance(default, bool) and not interpreter.knows(name, text) and switch_value(text) is None:
            raise checks.unknown_choice_error(f"value of {name} among the scenarios:", text, _SWITCH_EXAMPLES)
        if isinstance(default, list | tuple | dict):
            raise InputError(
                f"The parameter {name!r} takes a {type(default).__name__}, but its column holds the text "
                f"{text!r:.60}. Write it as Python does, such as [1, 2], or give these scenarios as a dict."
            )
    return dict(zip(filled, values, strict=True))
