"""CSV and TSV as they really come: find the delimiter and the header, and keep each row's line number."""

import csv
import re
from collections import Counter
from collections.abc import Collection
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from distsim.errors import InputError
from distsim.inputs import margins
from distsim.stats import Array

MOST_COLUMNS = 100_000
_SAMPLE = 300
_NUMBER = re.compile(r"[+\-\u2212]?[\d.,'\s]*\d[.,]?([eE][+-]?\d+)?|true|false", re.IGNORECASE)
_MISSING = re.compile(r"|-+|\.|\?|n/?a|[+-]?(nan|inf|infinity)|null|none|#.*", re.IGNORECASE)
_SPREADSHEET_ERROR = r"^#+$|^#[A-Z/0]{2,8}[!?]?($|[,;\t])"  # such as #N/A, which is no comment
_SPOILED = re.compile(r"^\W?\d|\s\d+[.,]\d")
_ONE_NUMBER = re.compile(r"[+-]?(\d+|\d{1,3}(\.\d{3})+)(,\d+)?([eE][+-]?\d+)?")


class Cells(NamedTuple):
    names: list[str] | None
    columns: list[Any]  # Arrow text
    lines: Array
    delimiter: str
    notes: list[str]
    other_names: list[str]  # the row of units; or the comment above the data, where numpy.savetxt puts names


def _split(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        line = " ".join(line.split())
    return [cell.strip() for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])]


def is_number(cell: str) -> bool:
    return len(cell) < 400 and bool(_NUMBER.fullmatch(cell))


def _delimiter(sample: list[str], path: Path) -> str:
    """Judged on the last lines of the sample, which are data. NUL stands for a single column."""
    tail = [re.sub(r'"[^"]*"', "0", line) for line in sample[len(sample) // 2 :]]

    def usual(mark: str) -> bool:
        return 2 * sum(mark in line.strip(" ") for line in tail) > len(tail)

    for mark in "\t;|":
        if usual(mark):
            return mark
    if any("," in line for line in tail) and 10 * sum(
        bool(_ONE_NUMBER.fullmatch(x.strip())) for x in tail
    ) >= 9 * len(tail):
        above = [line for line in sample[: len(sample) // 2 + 1] if not is_number(line.strip())]
        if above and "," in re.sub(r'"[^"]*"', "", above[-1]):
            return ","
        if above or not usual(",") or any(re.search(r",0\d", line) for line in tail):
            return "\0" if usual(",") or sum("," in line for line in sample) > 1 else ","
        raise InputError(
            f"In {path}, {tail[0].strip()!r} could be two columns, or one number with a decimal comma. "
            "Add a header line that names the column or columns."
        )
    if usual(","):
        return ","
    spaced = [line for line in tail if len(line.split()) > 1]
    grouped = all(re.fullmatch(r"\s*[+-]?\d{1,3}(\s\d{3})+([.,]\d+)?\s*", line) for line in spaced)
    return " " if 2 * len(spaced) > len(tail) and not grouped else "\0"


def _header(rows: list[list[str]], width: int) -> int | None:
    """The last line above the data that has words where the data has numbers."""
    tail = [row for row in rows[len(rows) // 2 :] if len(row) == width]
    numeric = [j for j in range(width) if 2 * sum(is_number(row[j]) for row in tail) >= len(tail)]
    found = None
    for i, row in enumerate(rows):
        cells = [row[j] if j < len(row) else "" for j in numeric]
        if i == 0 and width > 1 and row == ["", *map(str, range(width - 1))]:
            return 0  # a data frame with default names
        if cells and all(map(is_number, cells)):
            break
        if found is not None and len(rows[found]) == width and any(map(_SPOILED.search, cells)):
            break  # a bad first row of data, which is then reported
        if any(not is_number(c) and not _MISSING.fullmatch(c) for c in cells):
            found = i
    return found if numeric else 0


def _known_header(rows: list[list[str]], names: Collection[str]) -> int | None:
    wanted = {name.casefold() for name in names}
    return next((i for i, row in enumerate(rows) if wanted & {cell.casefold() for cell in row}), None)


class _Lines(NamedTuple):
    every: Any  # Arrow text
    is_blank: Array
    is_comment: Array

    def at(self, places: Array) -> list[str]:
        return list(self.every.take(places).to_pylist())


def _lines(text: str) -> _Lines:
    every = pc.split_pattern(pa.array([text], pa.large_string()), "\n")[0].values
    bare = pc.utf8_trim(every, " \t\u00a0,;")
    blank = pc.equal(pc.binary_length(bare), 0).to_numpy(zero_copy_only=False)
    comment = pc.starts_with(bare, "#").to_numpy(zero_copy_only=False).copy()
    comment[comment] = ~pc.match_substring_regex(bare.filter(comment), _SPREADSHEET_ERROR).to_numpy(
        zero_copy_only=False
    )
    for i in np.flatnonzero(comment)[:_SAMPLE].tolist():  # a rule of #s above the data is a comment
        comment[max(i - 1, 0) : i + 2] |= [
            set(every[k].as_py().strip()) == {"#"} for k in range(max(i - 1, 0), min(i + 2, len(every)))
        ]
    return _Lines(every, blank, comment)


def parse(text: str, path: Path, headed_by: Collection[str] = ()) -> Cells:
    """The header is the first line with one of ``headed_by`` in it, if there is one."""
    lines = _lines(text)
    used = np.flatnonzero(~lines.is_blank & ~lines.is_comment)
    if not len(used):
        raise InputError(f"{path} holds no data.")
    sample = lines.at(used[:_SAMPLE])
    delimiter = _delimiter(sample, path)
    rows = _rows(sample, delimiter, path)
    width = Counter(map(len, rows[len(rows) // 2 :])).most_common(1)[0][0]
    at, units = _header_and_units(rows, width, headed_by)
    names, notes = None, []
    if at is not None:
        names = _fitted(rows[at], width, path, int(used[at]) + 1)
        notes += _of_header(lines, used, at, bool(units), bool(headed_by), path)
        used = used[at + 1 + bool(units) :]
    if not len(used):
        raise InputError(f"{path} has a header, but no data under it.")
    if totals := 0 if headed_by else _labelled_totals(lines, used, delimiter, path):
        where = f"line {used[-totals] + 1} of {path}"
        notes.append(margins.note_of_totals(where, totals, margins.LABELLED))
        used = used[:-totals]
    notes += _of_blanks(lines, used, width, path)
    if at is None and used[0] and lines.is_comment[used[0] - 1]:
        units = _split(lines.at(used[:1] - 1)[0].lstrip("# "), delimiter)
    columns = _columns(lines.every.take(used), used + 1, delimiter, width, path)
    return Cells(names, columns, used + 1, delimiter, notes, units)


def _rows(lines: list[str], delimiter: str, path: Path) -> list[list[str]]:
    if max((line.count(delimiter) for line in lines), default=0) >= MOST_COLUMNS:
        raise InputError(
            f"{path} has more than {MOST_COLUMNS:,} columns. Save a series as one column, not one row."
        )
    try:
        return [_split(line, delimiter) for line in lines]
    except csv.Error as error:
        raise InputError(f"{path} is not a table: {error}.") from None


def _header_and_units(
    rows: list[list[str]], width: int, headed_by: Collection[str]
) -> tuple[int | None, list[str]]:
    """The header's place, and the row of units under it if there is one."""
    if (at := _known_header(rows, headed_by)) is not None:
        below = rows[at + 1 : at + 3]
        has_units = len(below) == 2 and not any(map(is_number, below[0])) and any(map(is_number, below[1]))
        return at, below[0] if has_units and margins.are_units(below[0], rows[at]) else []
    at = _header(rows, width)
    return (at - 1, rows[at]) if at and margins.are_units(rows[at], rows[at - 1]) else (at, [])


def _of_header(lines: _Lines, used: Array, at: int, has_units: bool, is_known: bool, path: Path) -> list[str]:
    notes = []
    if at:
        notes.append(f"line {used[at] + 1} was taken as the header, and the text above it as a title")
    if has_units:
        notes.append(f"line {used[at + 1] + 1} was taken as the units of the columns named above it")
    if is_known and (hidden := np.flatnonzero(lines.is_comment[used[at] :])).size:
        notes.append(f"line {used[at] + hidden[0] + 1} starts with #, so it was taken as a comment")
    return [f"In {path.name}, {note}." for note in notes]


def _labelled_totals(lines: _Lines, used: Array, delimiter: str, path: Path) -> int:
    """Those that do not fit the data's cells, and so must go before it is split."""

    def is_above(label: str, rows: int) -> bool:
        return bool(pc.any(pc.match_substring(lines.every.take(used[:-rows]), label)).as_py())

    last = _rows(lines.at(used[-margins.MOST_AT_FOOT - 1 :]), "," if delimiter == "\0" else delimiter, path)
    if delimiter == "\0":  # as in "Total 12"
        last = [re.split(r"\s+(?=[-+\d])", " ".join(row), maxsplit=1) for row in last]
    count = margins.labelled_rows(last[1:], is_above)
    kinds = [list(map(is_number, row)) for row in last[len(last) - count - 1 :]]
    return count if any(one != kinds[0] for one in kinds) else 0


def _of_blanks(lines: _Lines, used: Array, width: int, path: Path) -> list[str]:
    gaps = used[0] + np.flatnonzero(lines.is_blank[used[0] : used[-1]])
    if len(gaps) in (0, len(used) - 1):  # a blank after every line is only spacing
        return []
    if width == 1:
        raise InputError(
            f"Line {gaps[0] + 1} of {path} is blank. In a file of one column, that may be a missing value. "
            "Fill it in, or delete the line."
        )
    return [f"In {path.name}, {len(gaps)} blank row(s) were passed over, the first at line {gaps[0] + 1}."]


def _fitted(names: list[str], width: int, path: Path, line: int) -> list[str]:
    while len(names) > width and not names[-1]:
        names = names[:-1]
    if len(names) != width:
        raise InputError(
            f"The header on line {line} of {path} has {len(names)} name(s), but the rows have {width} "
            "cells. Give each column a name. If the numbers have decimal commas, separate the columns with "
            "semicolons."
        )
    return names


def _columns(lines: Any, numbers: Array, delimiter: str, width: int, path: Path) -> list[Any]:
    if delimiter == "\0":
        return [pc.utf8_trim(lines, ' \t\u00a0"')]
    if delimiter == " ":
        lines = pc.replace_substring_regex(pc.utf8_trim_whitespace(lines), r"\s+", " ")
    joined = pc.binary_join(
        pa.LargeListArray.from_arrays([0, len(lines)], lines), pa.scalar("\n", pa.large_string())
    )
    ragged: list[Any] = []

    def refuse(row: Any) -> str:
        ragged.append(row)
        return "error"

    names = [str(j) for j in range(width)]
    try:
        table = pyarrow.csv.read_csv(
            pa.BufferReader(joined[0].as_buffer().to_pybytes() + b"\n"),
            pyarrow.csv.ReadOptions(column_names=names, use_threads=False, block_size=2**24),
            pyarrow.csv.ParseOptions(delimiter=delimiter, invalid_row_handler=refuse),
            pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string())),
        )
    except pa.ArrowInvalid as error:
        if not ragged:
            raise InputError(f"{path} is not a table: {error}") from None
        raise InputError(
            f"Line {numbers[ragged[0].number - 1]} of {path} has {ragged[0].actual_columns} cell(s), but the "
            f"other rows have {width}: {ragged[0].text!r:.80}. Mend or delete that line."
        ) from None
    if table.num_rows != len(numbers):
        raise InputError(f"{path} has a quotation mark that is not closed on its line. Remove it.")
    return [pc.utf8_trim(column, ' \t\u00a0"') for column in table.columns]
