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
    comment: list[str]  # the comment just above the data, where numpy.savetxt puts the names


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


def parse(text: str, path: Path, headed_by: Collection[str] = ()) -> Cells:
    """The header is the first line with one of ``headed_by`` in it, if there is one."""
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
    used = np.flatnonzero(~blank & ~comment)
    if not len(used):
        raise InputError(f"{path} holds no data.")
    sample = every.take(used[:_SAMPLE]).to_pylist()
    delimiter = _delimiter(sample, path)
    if max(line.count(delimiter) for line in sample) >= MOST_COLUMNS:
        raise InputError(
            f"{path} has more than {MOST_COLUMNS:,} columns. Save a series as one column, not one row."
        )
    try:
        rows = [_split(line, delimiter) for line in sample]
    except csv.Error as error:
        raise InputError(f"{path} is not a table: {error}.") from None
    width = Counter(map(len, rows[len(rows) // 2 :])).most_common(1)[0][0]
    at = _known_header(rows, headed_by)
    at = _header(rows, width) if at is None else at
    names, notes = None, []
    if at is not None:
        names = _fitted(rows[at], width, path, int(used[at]) + 1)
        if at:
            notes.append(
                f"In {path.name}, line {used[at] + 1} was taken as the header, and the text above it as a "
                "title."
            )
        if headed_by and (hidden := np.flatnonzero(comment[used[at] :])).size:
            notes.append(
                f"In {path.name}, line {used[at] + hidden[0] + 1} starts with #, so it was taken as a "
                "comment."
            )
        used = used[at + 1 :]
    if not len(used):
        raise InputError(f"{path} has a header, but no data under it.")
    gaps = used[0] + np.flatnonzero(blank[used[0] : used[-1]])
    if len(gaps) and len(gaps) != len(used) - 1:  # a blank after every line is only spacing
        if width == 1:
            raise InputError(
                f"Line {gaps[0] + 1} of {path} is blank. In a file of one column, that may be a missing "
                "value. Fill it in, or delete the line."
            )
        notes.append(
            f"In {path.name}, {len(gaps)} blank row(s) were passed over, the first at line {gaps[0] + 1}."
        )
    above = every[int(used[0]) - 1].as_py() if at is None and used[0] and comment[used[0] - 1] else ""
    columns = _columns(every.take(used), used + 1, delimiter, width, path)
    return Cells(names, columns, used + 1, delimiter, notes, _split(above.lstrip("# "), delimiter))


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
