"""Split delimited text, such as CSV or TSV, into columns of cells, as people and other programs save it.

The delimiter and the header are inferred from a sample of the first lines. Only the later half of that sample
is trusted to be data, since a title, a header and a row of units may come before. Comments, blank lines and
totals are passed over, with notes for the user, and each row keeps its line number for messages. The cells
stay text here, and ``tables.py`` turns them into numbers.
"""

import csv
import re
from collections import Counter
from collections.abc import Collection
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from distsim.errors import InputError
from distsim.inputs import headers, units_and_totals
from distsim.stats import Array

_MAX_COLUMNS = 100_000  # a wider file is most likely a series saved as one row, and would be very slow
_SAMPLE_LINES = 300  # enough for the later half to lie past any title, and few enough to split in Python
_MAX_NUMBER_LENGTH = 400  # more than any float needs; it bounds the time that the pattern can take
_ARROW_BLOCK_BYTES = 2**24  # raised above Arrow's default, since no line may be longer than a block
_NO_DELIMITER = "\0"  # for a file of one column; a text file never holds this character
_CELL_PADDING = ' \t\u00a0"'

# This is lax about the marks between digits, since a cell's decimal mark is not yet known.
_NUMBER = re.compile(r"[+\-\u2212]?[\d.,'\s]*\d[.,]?([eE][+-]?\d+)?|true|false", re.IGNORECASE)
_MISSING_VALUE = re.compile(r"|-+|\.|\?|n/?a|[+-]?(nan|inf|infinity)|null|none|#.*", re.IGNORECASE)
_SPREADSHEET_ERROR = r"^#+$|^#[A-Z/0]{2,8}[!?]?($|[,;\t])"  # such as #N/A or ####, which is no comment
_DAMAGED_NUMBER = re.compile(r"^\W?\d|\s\d+[.,]\d")  # such as "3.5 kg" or "about 3.5", which is no name
_DECIMAL_COMMA_NUMBER = re.compile(r"[+-]?(\d+|\d{1,3}(\.\d{3})+)(,\d+)?([eE][+-]?\d+)?")
_SPACED_THOUSANDS_NUMBER = re.compile(r"\s*[+-]?\d{1,3}(\s\d{3})+([.,]\d+)?\s*")  # such as "1 234,5"
_QUOTED = re.compile(r'"[^"]*"')


class DelimitedText(NamedTuple):
    """The cells of a text file, by column, and what was inferred about its layout."""

    names: list[str] | None  # None if it has no header
    columns: list[pa.Array | pa.ChunkedArray]  # of text
    line_numbers: Array  # of each row, from 1
    delimiter: str
    notes: list[str]  # for the user
    # Other text that may name the columns: the row taken for units, or, if there is no header, the comment
    # above the data in which numpy.savetxt puts the names.
    alternative_names: list[str]
    comments: dict[int, str]  # by line number
    lines: pa.Array  # the text of each row

    def is_quoted(self, j: int) -> list[bool]:
        """Return whether each cell of column j stands in quotation marks."""
        separator = None if self.delimiter == " " else self.delimiter
        rows = (_QUOTED.sub('"', line).split(separator) for line in self.lines.to_pylist())
        return [j < len(cells) and cells[j].lstrip().startswith('"') for cells in rows]


class _FileLines(NamedTuple):
    """The lines of a file, with masks of the blank ones and the comments."""

    text: pa.Array
    is_blank: Array  # a blank line holds nothing but spaces, commas and semicolons
    is_comment: Array

    def take(self, indices: Array) -> list[str]:
        """Return the lines at these indices, which count from 0."""
        return list(self.text.take(indices).to_pylist())


def is_number(cell: str) -> bool:
    """Return whether a cell looks like a number, in any local style, or is true or false."""
    return len(cell) < _MAX_NUMBER_LENGTH and bool(_NUMBER.fullmatch(cell))


def parse(text: str, path: Path, expected_names: Collection[str] = ()) -> DelimitedText:
    """Split a file's text into cells. The first line that holds any of ``expected_names`` is the header.

    With ``expected_names``, the rows are sets of parameters, so none is taken for a total.
    """
    lines = _classify_lines(text)
    # These are the indices of the lines in use. The header and any totals are dropped from them below.
    used = np.flatnonzero(~lines.is_blank & ~lines.is_comment)
    while len(used) and (preamble := headers.count_preamble(lines.take(used[:_SAMPLE_LINES]), path)):
        lines.is_comment[used[:preamble]] = True
        used = used[preamble:]
    if not len(used):
        raise InputError(f"{path} holds no data.")
    if len(used) > 1 and lines.take(used[-1:])[0].strip() == "&":  # this ends a series in Grace's files
        used = used[:-1]
    comment_indices = np.flatnonzero(lines.is_comment)
    comments = dict(zip((comment_indices + 1).tolist(), lines.take(comment_indices), strict=True))
    sample = lines.take(used[:_SAMPLE_LINES])
    delimiter = _infer_delimiter(sample, path)
    rows = _split_lines(sample, delimiter, path)
    width, _ = Counter(map(len, rows[len(rows) // 2 :])).most_common(1)[0]

    header, alternative_names = _find_header_and_units(rows, width, expected_names)
    names = None
    notes: list[str] = []
    if header is not None:
        has_units = bool(alternative_names)
        names, notes = _header_names(rows[header:], sample[header + 1 :], width, delimiter, path)
        names = _checked_names(names, width, path, int(used[header]) + 1)
        notes += _header_notes(lines, used, header, has_units, bool(expected_names), path)
        used = used[header + 1 + has_units :]
    if not len(used):
        raise InputError(f"{path} has a header, but no data under it.")
    totals = 0 if expected_names else _count_misshapen_totals(lines, used, delimiter, path)
    if totals:
        where = f"line {used[-totals] + 1} of {path}"
        notes.append(units_and_totals.note_about_totals(where, totals, units_and_totals.LABELLED_REASON))
        used = used[:-totals]
    notes += _check_blank_lines(lines, used, width, path)
    line_numbers, data = used + 1, lines.text.take(used)
    if header is None:
        comments_above = [comment for line, comment in comments.items() if line < line_numbers[0]]
        names = headers.grace_names(comments_above, width)
        alternative_names = [] if names else headers.names_in_comments(comments_above, width)
    columns = _split_into_columns(data, line_numbers, delimiter, width, path)
    return DelimitedText(names, columns, line_numbers, delimiter, notes, alternative_names, comments, data)


def _classify_lines(text: str) -> _FileLines:
    """Split the text into lines, and mark the blank ones and the comments, which start with #."""
    lines = pc.split_pattern(pa.array([text], pa.large_string()), "\n")[0].values
    trimmed = pc.utf8_trim(lines, " \t\u00a0,;")
    is_blank = pc.equal(pc.binary_length(trimmed), 0).to_numpy(zero_copy_only=False)
    is_comment = pc.starts_with(trimmed, "#").to_numpy(zero_copy_only=False).copy()
    is_error = pc.match_substring_regex(trimmed.filter(is_comment), _SPREADSHEET_ERROR)
    is_comment[is_comment] = ~is_error.to_numpy(zero_copy_only=False)
    # A spreadsheet writes #### for a cell that is too narrow. But next to a comment, such a line is a border.
    comment_indices = np.flatnonzero(is_comment).tolist()
    for i in comment_indices[:_SAMPLE_LINES] + comment_indices[-_SAMPLE_LINES:]:
        for neighbour in range(max(i - 1, 0), min(i + 2, len(lines))):
            if set(lines[neighbour].as_py().strip()) == {"#"}:
                is_comment[neighbour] = True
    return _FileLines(lines, is_blank, is_comment)


def _infer_delimiter(sample: list[str], path: Path) -> str:
    """Return the delimiter that most lines of data hold: a tab, semicolon, bar, comma or space, or none."""
    data = [_QUOTED.sub("text", line) for line in sample[len(sample) // 2 :]]
    for mark in "\t;|":
        if _is_in_most_lines(mark, data):
            return mark

    # If nine lines in ten are like "1,5", they may be two columns, or one with decimal commas.
    single_numbers = sum(bool(_DECIMAL_COMMA_NUMBER.fullmatch(line.strip())) for line in data)
    if any("," in line for line in data) and 10 * single_numbers >= 9 * len(data):
        return _delimiter_if_decimal_commas(sample, data, path)
    if _is_in_most_lines(",", data):
        return ","

    spaced = [line for line in data if len(line.split()) > 1]
    are_thousands = all(map(_SPACED_THOUSANDS_NUMBER.fullmatch, spaced))
    are_numbered = headers.are_row_numbers([line.split()[0] for line in spaced])
    if 2 * len(spaced) > len(data) and (are_numbered or not are_thousands):
        return " "
    return _NO_DELIMITER


def _is_in_most_lines(mark: str, lines: list[str]) -> bool:
    """Return whether more than half of the lines hold this mark."""
    return 2 * sum(mark in line.strip(" ") for line in lines) > len(lines)


def _delimiter_if_decimal_commas(sample: list[str], data: list[str], path: Path) -> str:
    """Return the delimiter of lines such as "1,5", or raise InputError if nothing shows what the comma means.

    ``data`` is the later half of the ``sample`` of lines, which is taken to be past any header.
    """
    headings = [line for line in sample[: len(sample) // 2 + 1] if not is_number(line.strip())]
    if headings and "," in _QUOTED.sub("", headings[-1]):  # the header names two columns
        return ","
    has_leading_zero = any(re.search(r",0\d", line) for line in data)  # "1,05" is not two numbers
    if not headings and _is_in_most_lines(",", data) and not has_leading_zero:
        raise InputError(
            f"In {path}, {data[0].strip()!r} could be two columns, or one number with a decimal comma. "
            "Add a header line that names the column or columns."
        )
    if _is_in_most_lines(",", data) or sum("," in line for line in sample) > 1:
        return _NO_DELIMITER
    return ","  # so that a single stray comma is reported, as a row with too many cells


def _split_line(line: str, delimiter: str) -> list[str]:
    """Return the trimmed cells of one line. If spaces are the delimiter, a run of them counts as one."""
    if delimiter == " ":
        line = " ".join(line.split())
    return [cell.strip() for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])]


def _split_lines(lines: list[str], delimiter: str, path: Path) -> list[list[str]]:
    """Return the cells of a few lines, which may differ in length."""
    if any(line.count(delimiter) >= _MAX_COLUMNS for line in lines):
        raise InputError(
            f"{path} has more than {_MAX_COLUMNS:,} columns. Save a series as one column, not one row."
        )
    try:
        return [_split_line(line, delimiter) for line in lines]
    except csv.Error as error:
        raise InputError(f"{path} is not a table: {error}.") from None


def _find_header_and_units(
    rows: list[list[str]], width: int, expected_names: Collection[str]
) -> tuple[int | None, list[str]]:
    """Return the header's index among the rows, or None, and the row of units under it, or an empty list."""
    expected = {name.casefold() for name in expected_names}
    for i, row in enumerate(rows):
        if any(cell.casefold() in expected for cell in row):
            below = rows[i + 1 : i + 3]
            has_numbers = [any(map(is_number, cells)) for cells in below]
            has_units = has_numbers == [False, True] and units_and_totals.are_units(below[0], row)
            return i, below[0] if has_units else []
    last = _last_row_of_words(rows, width)
    if last is not None and last > 0 and units_and_totals.are_units(rows[last], rows[last - 1]):
        return last - 1, rows[last]
    return last, []


def _last_row_of_words(rows: list[list[str]], width: int) -> int | None:
    """Return the index of the last row above the data that has words where the data has numbers, or None.

    If no column is numeric, there is nothing to go by, and the first row is taken.
    """
    data = [row for row in rows[len(rows) // 2 :] if len(row) == width]
    numeric_columns = [j for j in range(width) if 2 * sum(is_number(row[j]) for row in data) >= len(data)]
    has_default_pandas_names = width > 1 and rows[0] == ["", *map(str, range(width - 1))]
    if not numeric_columns or has_default_pandas_names:
        return 0
    last = None
    for i, row in enumerate(rows):
        cells = [row[j] if j < len(row) else "" for j in numeric_columns]
        if all(map(is_number, cells)):
            break
        if last is not None and len(rows[last]) == width and any(map(_DAMAGED_NUMBER.search, cells)):
            break  # this is a bad first row of data, which is reported when it is read
        if any(not is_number(cell) and not _MISSING_VALUE.fullmatch(cell) for cell in cells):
            last = i
    return last


def _header_names(
    rows: list[list[str]], data_lines: list[str], width: int, delimiter: str, path: Path
) -> tuple[list[str], list[str]]:
    """Return the names in the first of these rows, with one for R's row names, and notes on any guess."""
    names = headers.rejoin_indices(rows[0]) if len(rows[0]) > width else rows[0]
    is_quoted = all(line.lstrip().startswith('"') for line in data_lines)
    if len(names) != width - 1 or not headers.have_row_names(rows[1:], is_quoted, delimiter):
        return names, []
    note = (
        f"The header of {path.name} is one name short, so the first column was taken as R's row numbers. If "
        "it is data, give each column a name."
    )
    return ["", *names], [] if is_quoted else [note]  # R's write.csv gives that column the empty name too


def _checked_names(names: list[str], width: int, path: Path, line_number: int) -> list[str]:
    """Return the header's names, less any spare empty ones at its end. There must be one for each column."""
    while len(names) > width and not names[-1]:
        names = names[:-1]
    if len(names) != width:
        raise InputError(
            f"The header on line {line_number} of {path} has {len(names)} name(s), but the rows have {width} "
            "cells. Give each column a name. If the numbers have decimal commas, separate the columns with "
            "semicolons."
        )
    return names


def _header_notes(
    lines: _FileLines, used: Array, header: int, has_units: bool, report_comments: bool, path: Path
) -> list[str]:
    """Return notes on the lines that were taken as a title, as units, or as a comment among the rows."""
    header_line = used[header] + 1
    notes = []
    if header > 0:
        notes.append(f"line {header_line} was taken as the header, and the text above it as a title")
    if has_units:
        notes.append(f"line {used[header + 1] + 1} was taken as the units of the columns named above it")
    comment_lines = header_line + np.flatnonzero(lines.is_comment[used[header] :])
    if report_comments and len(comment_lines):  # a scenario may have been given a name such as "#1"
        notes.append(f"line {comment_lines[0]} starts with #, so it was taken as a comment")
    return [f"In {path.name}, {note}." for note in notes]


def _count_misshapen_totals(lines: _FileLines, used: Array, delimiter: str, path: Path) -> int:
    """Return how many last lines are labelled as totals, or 0 if their cells line up with the data's.

    Totals that do not line up must be dropped before the data is split into columns. The others are left to
    ``Table.drop_totals``, which tests their values too.
    """

    def occurs_above(label: str, rows: int) -> bool:
        return bool(pc.any(pc.match_substring(lines.text.take(used[:-rows]), label)).as_py())

    last_lines = lines.take(used[-units_and_totals.MAX_FOOTER_ROWS - 1 :])  # with at least one line of data
    if delimiter == _NO_DELIMITER:  # separate a label from its number, as in "Total 12" or "Total,12"
        joined = map(" ".join, _split_lines(last_lines, ",", path))
        rows = [re.split(r"\s+(?=[-+\d])", line, maxsplit=1) for line in joined]
    else:
        rows = _split_lines(last_lines, delimiter, path)
    count = units_and_totals.count_labelled_totals(rows[1:], occurs_above)
    data_pattern, *total_patterns = (list(map(is_number, row)) for row in rows[-count - 1 :])
    return count if any(pattern != data_pattern for pattern in total_patterns) else 0


def _check_blank_lines(lines: _FileLines, used: Array, width: int, path: Path) -> list[str]:
    """Return a note about any blank lines inside the data. In a single column, they are an error."""
    blanks = used[0] + 1 + np.flatnonzero(lines.is_blank[used[0] : used[-1]])  # their line numbers
    if len(blanks) in (0, len(used) - 1):  # a blank after every line is only double spacing
        return []
    if width == 1:
        raise InputError(
            f"Line {blanks[0]} of {path} is blank. In a file of one column, that may be a missing value. "
            "Fill it in, or delete the line."
        )
    return [f"In {path.name}, {len(blanks)} blank row(s) were passed over, the first at line {blanks[0]}."]


def _split_into_columns(
    lines: pa.Array, line_numbers: Array, delimiter: str, width: int, path: Path
) -> list[pa.Array | pa.ChunkedArray]:
    """Split all the lines of data into ``width`` columns of trimmed text, with Arrow's fast CSV reader."""
    if delimiter == _NO_DELIMITER:
        return [pc.utf8_trim(lines, _CELL_PADDING)]
    if delimiter == " ":
        lines = pc.replace_substring_regex(pc.utf8_trim_whitespace(lines), r"\s+", " ")
    as_one_list = pa.LargeListArray.from_arrays([0, len(lines)], lines)
    text = pc.binary_join(as_one_list, pa.scalar("\n", pa.large_string()))[0]
    ragged_rows: list[pyarrow.csv.InvalidRow] = []

    def record_and_fail(row: pyarrow.csv.InvalidRow) -> str:
        ragged_rows.append(row)
        return "error"

    names = [str(j) for j in range(width)]
    try:
        table = pyarrow.csv.read_csv(
            pa.BufferReader(text.as_buffer().to_pybytes() + b"\n"),
            pyarrow.csv.ReadOptions(column_names=names, use_threads=False, block_size=_ARROW_BLOCK_BYTES),
            pyarrow.csv.ParseOptions(delimiter=delimiter, invalid_row_handler=record_and_fail),
            pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string())),
        )
    except pa.ArrowInvalid as error:
        if not ragged_rows:
            raise InputError(f"{path} is not a table: {error}") from None
        row = ragged_rows[0]
        raise InputError(
            f"Line {line_numbers[row.number - 1]} of {path} has {row.actual_columns} cell(s), but the "
            f"other rows have {width}: {row.text!r:.80}. Mend or delete that line."
        ) from None
    if table.num_rows != len(line_numbers):
        raise InputError(f"{path} has a quotation mark that is not closed on its line. Remove it.")
    return [pc.utf8_trim(column, _CELL_PADDING) for column in table.columns]
