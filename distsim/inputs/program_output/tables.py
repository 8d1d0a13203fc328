"""Recognize a table among the lines that a program has printed.

A table is a line of names, followed by rows with as many cells. The readers of users' data files cannot serve
here: they take the whole text for a table, and cost more than a short call does.
"""

import csv
import re
from collections.abc import Collection, Sequence
from itertools import pairwise
from math import isfinite, nan
from typing import NamedTuple

from distsim.inputs import checks
from distsim.inputs.program_output import numbers
from distsim.inputs.program_output.numbers import UnreadableOutput

_SPACES = " "  # as a delimiter, it stands for any run of white space
# They are tried in this order. Beside semicolons, a comma is a decimal mark.
_DELIMITERS = ("\t", ";", ",", "|", _SPACES)
_RULE = re.compile(r"(?=.*[-=_]{3})[-=+|:_ ]++")  # a line that is drawn under the names
_SPACED_CELL = re.compile(r'"([^"]*)"(?!\S)|(\S+)')
_NUMBER_START = re.compile(r"[+-]?\.?\d|\*\*")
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


def table_at(lines: Sequence[str], start: int, wanted: Collection[str], is_sure: bool) -> PrintedTable | None:
    """Return the table whose names are on this line, or None if there is none.

    ``wanted`` has the user's names of outputs. ``is_sure`` says that the text is known to be a table.
    """
    heading = lines[start].strip(" ").removeprefix("#").lstrip(" ")
    first = start + 1 + bool(start + 1 < len(lines) and _RULE.fullmatch(lines[start + 1]))
    if first >= len(lines) or not heading:
        return None
    is_quoted = heading.startswith('"')
    for delimiter in _DELIMITERS:
        if delimiter != _SPACES and not (delimiter in heading and delimiter in lines[first]):
            continue
        aligned_names = _aligned_names(lines[start], lines[first]) if delimiter == _SPACES else None
        names = aligned_names or _split(heading.removesuffix(delimiter), delimiter)
        if not _are_names(names):
            continue
        may_name_rows = is_quoted or delimiter in (_SPACES, "\t")  # as R's write.table does
        rows = _rows(lines, first, delimiter, len(names), may_name_rows)
        is_named = is_sure or is_quoted or any(name in wanted for name in names)
        if not rows or (not is_named and _may_follow_banner(rows, delimiter, len(wanted))):
            continue
        if columns := _columns(names, rows, delimiter):
            _check_has_ended(lines, first + len(rows), delimiter)
            return PrintedTable(columns, first + len(rows), delimiter, len(rows[0]))
    return None


def _may_follow_banner(rows: list[list[str]], delimiter: str, wanted_count: int) -> bool:
    """Return whether the words above these rows are more likely a banner than the names of columns.

    That is so for a single column, and for a single row whose numbers the user has given names of their own.
    """
    is_named_by_user = len(rows) == 1 and len(rows[0]) == wanted_count and delimiter == _SPACES
    return len(rows[0]) == 1 or is_named_by_user


def _are_names(cells: list[str]) -> bool:
    """Return whether the cells could name columns. One may be called "inf", as for the infected."""
    parsed = [numbers.parse(cell) for cell in cells]
    has_number = any(isfinite(number) for number in parsed if number is not None)
    return all(cells[1:]) and None in parsed and not has_number


def _aligned_names(heading: str, row: str) -> list[str] | None:
    """Return the names that end just where the row's cells do, as R aligns them. They may have spaces."""
    ends = [match.end() for match in _SPACED_CELL.finditer(row)]
    if len(ends) < 2 or len(heading) != ends[-1] or heading.lstrip().startswith("#"):
        return None
    pieces = [heading[begin:end] for begin, end in pairwise([0, *ends])]
    is_aligned = all(piece.startswith(" ") and not piece.endswith(" ") for piece in pieces[1:])
    is_first_aligned = not (pieces[0].strip() and pieces[0].endswith(" "))
    return [piece.strip(' "') for piece in pieces] if is_aligned and is_first_aligned else None


def _check_has_ended(lines: Sequence[str], end: int, delimiter: str) -> None:
    """Refuse a table whose next line looks like a row that does not fit, as when two numbers touch."""
    cells = _split(lines[end], delimiter) if end < len(lines) else [""]
    if not cells[0] or _number_in(cells[0], delimiter) is None:
        return
    if len(cells) == 1 or delimiter != _SPACES or _NUMBER_START.match(cells[1]):
        raise UnreadableOutput(
            f"has a table whose row {lines[end].strip()!r:.80} does not fit its columns. Give every row the "
            "same cells"
        )


def _split(line: str, delimiter: str) -> list[str]:
    """Return the cells of a line, without their quotes."""
    if delimiter == _SPACES:
        return [quoted or bare for quoted, bare in _SPACED_CELL.findall(line)] or [""]
    if delimiter == "|":
        line = line.strip().removeprefix("|").removesuffix("|")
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


def _rows(
    lines: Sequence[str], first: int, delimiter: str, width: int, may_name_rows: bool
) -> list[list[str]]:
    """Return the rows from this line on. With ``may_name_rows``, each may have a cell that has no heading."""
    rows: list[list[str]] = []
    for position in range(first, len(lines)):
        cells = _split(lines[position], delimiter)
        if len(cells) == (len(rows[0]) if rows else width) + 1 and not cells[-1]:
            cells.pop()  # a loop has printed the delimiter after every cell
        is_number = [bool(cell) and _number_in(cell, delimiter) is not None for cell in cells]
        fits = len(cells) == len(rows[0]) if rows else len(cells) in (width, width + may_name_rows)
        # Between spaces, an ordinary sentence may have the right number of words, and a number among them.
        is_numbered = is_number[0] and (bool(rows) or (cells[0] == "1" and is_number[-1]))
        is_row = all(is_number[1:]) or is_numbered or delimiter != _SPACES
        if not (fits and any(is_number) and is_row):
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
