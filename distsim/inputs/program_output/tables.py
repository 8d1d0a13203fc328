"""Recognize a table among the lines that a program has printed.

A table is a line of names, followed by rows with as many cells. The readers of users' data files cannot serve
here: they take the whole text for a table, and cost more than a short call does.
"""

import csv
import re
from collections.abc import Collection, Sequence
from math import nan
from typing import NamedTuple

from distsim.inputs import checks
from distsim.inputs.program_output import numbers
from distsim.inputs.program_output.numbers import UnreadableOutput

_SPACES = " "  # as a delimiter, it stands for any run of white space
_DELIMITERS = (
    "\t",
    ";",
    ",",
    "|",
    _SPACES,
)  # the comma follows the semicolon, beside which it is a decimal mark
_RULE = re.compile(r"(?=.*[-=_]{3})[-=+|:_ ]++")  # a line that is drawn under the names
_SPACED_CELL = re.compile(r'"([^"]*)"(?!\S)|(\S+)')
_R_ROW_NAME = re.compile(r"\[(\d+),\]|(\d+):?")  # of a matrix, a data frame or a data table


class PrintedTable(NamedTuple):
    """The columns of a table by name, and the number of the line that follows it."""

    columns: dict[str, list[float] | list[str]]
    end: int
    delimiter: str
    width: int  # the cells in a row, with any that names it

    def could_hold(self, line: str) -> bool:
        """Return whether a line looks like one more row of numbers."""
        cells = _split(line.removesuffix(self.delimiter), self.delimiter)
        is_numeric = all(cell and _number_in(cell, self.delimiter) is not None for cell in cells)
        return len(cells) == self.width and is_numeric


def table_at(lines: Sequence[str], start: int, known_names: Collection[str] | None) -> PrintedTable | None:
    """Return the table whose names are on this line, or None if there is none.

    A single column looks like a banner followed by numbers. So its name must be in quotes, or be among
    ``known_names``. If those are None, the text is known to be a table.
    """
    heading = lines[start].removeprefix("#").strip(" ")
    first = start + 1 + bool(start + 1 < len(lines) and _RULE.fullmatch(lines[start + 1]))
    if first >= len(lines) or not heading:
        return None
    for delimiter in _DELIMITERS:
        if delimiter != _SPACES and not (delimiter in heading and delimiter in lines[first]):
            continue
        names = _split(heading.removesuffix(delimiter), delimiter)
        if any(numbers.parse(name) is not None for name in names) or not all(names[1:]):
            continue
        is_named = known_names is None or names[0] in known_names or heading.startswith('"')
        if len(names) == 1 and not is_named and len(_split(lines[first], delimiter)) == 1:
            continue
        rows = _rows(lines, first, delimiter, len(names))
        if rows and (columns := _columns(names, rows, delimiter)):
            return PrintedTable(columns, first + len(rows), delimiter, len(rows[0]))
    return None


def _split(line: str, delimiter: str) -> list[str]:
    """Return the cells of a line, without their quotes."""
    if delimiter == _SPACES:
        return [quoted or bare for quoted, bare in _SPACED_CELL.findall(line)] or [""]
    if delimiter == "|":
        line = line.removeprefix("|").removesuffix("|")
    try:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [""])
    except csv.Error:  # a cell is far too long
        return [line]
    return [cell.strip() for cell in cells] or [""]


def _number_in(cell: str, delimiter: str) -> float | None:
    """Return the number in a cell, which is NaN if the cell is empty, or None if it holds text."""
    if not cell:
        return nan
    return numbers.parse(cell.replace(",", ".") if delimiter == ";" else cell)


def _rows(lines: Sequence[str], first: int, delimiter: str, width: int) -> list[list[str]]:
    """Return the rows from this line on. R puts a name before each row, and none above those names."""
    rows: list[list[str]] = []
    for position in range(first, len(lines)):
        cells = _split(lines[position], delimiter)
        if len(cells) == (len(rows[0]) if rows else width) + 1 and not cells[-1]:
            cells.pop()  # a loop has printed the delimiter after every cell
        is_number = [bool(cell) and _number_in(cell, delimiter) is not None for cell in cells]
        fits = len(cells) == len(rows[0]) if rows else len(cells) in (width, width + 1)
        # Between spaces, an ordinary sentence may have the right number of words, and a number among them.
        is_row = all(is_number[1:]) or (bool(rows) and is_number[0]) or delimiter != _SPACES
        if not (fits and any(is_number) and is_row):
            if rows and delimiter != _SPACES and len(cells) > 1 and is_number[0]:
                raise UnreadableOutput(
                    f"has a table with {len(rows[0])} columns, but {len(cells)} in the row "
                    f"{lines[position]!r:.80}. Give every row the same cells"
                )
            break
        rows.append(cells)
    return rows


def _columns(
    names: list[str], rows: list[list[str]], delimiter: str
) -> dict[str, list[float] | list[str]] | None:
    """Return the columns by name, or None if the lines are more likely to be sentences."""
    cells_by_column = [list(cells) for cells in zip(*rows, strict=True)]
    first_cells = cells_by_column[0]
    has_labels = all(_number_in(cell, delimiter) is None for cell in first_cells)
    is_first_name_blank = not names[0]  # as in a file from R's write.csv, or from pandas
    if is_first_name_blank or len(cells_by_column) > len(names):
        names = names[1:] if is_first_name_blank else names
        if has_labels and not _R_ROW_NAME.fullmatch(first_cells[0]):
            names = ["row", *names]
        elif _are_row_numbers(first_cells):
            cells_by_column, has_labels = cells_by_column[1:], False
        elif is_first_name_blank:
            names = ["row", *names]
        else:
            return None
    if len(names) != len(cells_by_column):
        return None
    if has_labels and delimiter == _SPACES:
        are_distinct = len(set(first_cells)) == len(first_cells)
        if len(rows) < 2 or len(names) < 3 or not are_distinct:  # as in "version 2.1" under a title
            return None
    if repeated := checks.duplicates(names):
        raise UnreadableOutput(
            f"has a table with the column {checks.quoted_list(repeated)} twice. Give each its own name"
        )
    return {name: _column(name, cells, delimiter) for name, cells in zip(names, cells_by_column, strict=True)}


def _are_row_numbers(cells: list[str]) -> bool:
    """Return whether the cells count the rows, from 1 as R does or from 0 as pandas does."""
    counts = [match and (match[1] or match[2]) for match in map(_R_ROW_NAME.fullmatch, cells)]
    return any(counts == [str(k + origin) for k in range(len(cells))] for origin in (0, 1))


def _column(name: str, cells: list[str], delimiter: str) -> list[float] | list[str]:
    """Return a column as numbers, or as text if it has no number. A mixture is an error."""
    values = [_number_in(cell, delimiter) for cell in cells]
    readable = [value for value in values if value is not None]
    if len(readable) == len(values):
        return readable
    if all(value != value for value in readable):
        return cells
    raise UnreadableOutput(
        f"has {cells[values.index(None)]!r:.40} among the numbers of the column {name!r}. Print a number "
        "or NA in every cell"
    )
