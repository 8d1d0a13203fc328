"""Read a user's table from a file, a data frame, an Arrow table, a dict of columns or an array.

This one reader serves ``analyze``, the draws of a nested run and a sweep's scenarios. A file may be Parquet,
``.npy`` or delimited text. A column is converted and checked only when it is asked for, so a flaw in an
unused one does no harm. An error names the line at fault. docs/files.md lists what is accepted.
"""

import os
import re
import unicodedata
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from distsim.errors import InputError
from distsim.inputs import checks, delimited, number_text, text_files, units_and_totals
from distsim.stats import Array

_ArrowColumn: TypeAlias = pa.Array | pa.ChunkedArray
_Column: TypeAlias = Array | _ArrowColumn

NUMERIC_KINDS = "biuf"  # NumPy's codes for bools, signed and unsigned integers, and floats
CHAIN_COLUMN = "chain__"  # it ends in __ like CmdStan's own, so a model gets it only by naming it
MAX_TEXT_BYTES = 2**30  # since a text file is held in memory several times over while it is split
# The next three bound the time spent on a large table. They are judgements of how much is enough to tell.
_COLUMNS_TESTED_FOR_TOTALS = 8
_CELLS_TESTED_FOR_NUMBERS = 100  # of a column of text, to see if it holds numbers
_CELLS_TESTED_FOR_COMMAS = 1000  # of each column, to see if the file has decimal commas
# An array with more columns than both this and its number of rows is most likely transposed.
_MAX_WIDE_ARRAY_COLUMNS = 100

_LIKE_A_NUMBER = r"(?i)^[^\pL]*\d[^\pL]*(e[+-]?\d+)?$|^(true|false)$"  # digits, and no letter but an exponent
_LIKE_A_DATE_OR_TIME = r"\d[-/:]\d"
_INFINITY = re.compile(r"[+-]?inf(inity)?$", re.IGNORECASE)
_GAP_WORDS = ("NA", "N/A", "NAN")
# These are the first bytes of files that people mistake for tables that can be read.
_UNSUPPORTED_SIGNATURES = {
    b"PK": "a spreadsheet or an archive",
    b"\xd0\xcf": "a spreadsheet",
    b"\x1f\x8b": "compressed",
}


class Table:
    """Named columns of equal length, each of which is converted and checked when it is asked for."""

    def __init__(
        self,
        names: list[str] | None,
        columns: list[_Column],
        origin: str,
        text_file: delimited.DelimitedText | None = None,
    ) -> None:
        lengths = {len(column) for column in columns}
        if len(lengths) > 1:
            raise InputError(f"The columns of {origin} differ in length: {sorted(lengths)}. Make them equal.")
        if not any(lengths):
            raise InputError(f"There are no rows in {origin}.")
        if not names:
            names = ["value"] if len(columns) == 1 else [f"column_{j + 1}" for j in range(len(columns))]
        self.names = names
        self.origin = origin  # what messages call the table: its path, or a phrase such as "the data"
        self.notes: list[str] = []  # for the user, about how the table was read
        self.remarks: list[str] = []  # the same, but about what is beyond doubt, and so is no warning
        self.chain_column: str | None = None  # the column of labels, if the source is known to stack chains
        self.warmup_rows = 0  # how many were dropped from the start of each chain
        self.comments = text_file.comments if text_file else {}  # by line number
        self.line_numbers = text_file.line_numbers if text_file else np.empty(0, dtype=int)  # of the rows
        self._columns = columns
        self._text_file = text_file
        self.parts: Sequence[Table] = ()  # the tables that were stacked into this one
        self._original_rows: Array | None = None  # the source's index for each row, once some are dropped

    def __len__(self) -> int:
        return len(self._columns[0])

    @property
    def written_names(self) -> list[str]:
        """Return the columns' names, from the comment above the data if a text file has no header."""
        text_file = self._text_file
        if text_file and text_file.names is None and text_file.alternative_names:
            return text_file.alternative_names + self.names[len(text_file.alternative_names) :]
        return self.names

    def find(self, name: str) -> int | None:
        """Return the index of the column with this name, or None.

        Failing an exact match, letter case and spacing are ignored. Failing that, a text file's
        ``alternative_names`` are tried.
        """
        normalized_names = map(normalized_name, self.names)
        matches = _indices_of(name, self.names) or _indices_of(normalized_name(name), normalized_names)
        if not matches and self._text_file:
            matches = _indices_of(name, self._text_file.alternative_names)
        if len(matches) > 1:
            raise InputError(f"{len(matches)} columns of {self.origin} are called {name!r}. Rename one.")
        return matches[0] if matches else None

    def has_exactly(self, name: str) -> bool:
        """Return whether a column has this very name, in its header or among the alternative names."""
        return name in self.names or bool(self._text_file and name in self._text_file.alternative_names)

    def index_of(self, name: str) -> int:
        """Return the index of the column with this name, which must exist."""
        j = self.find(name)
        if j is None:
            hint = checks.choices_hint(name, self.written_names)
            raise InputError(f"There is no column {name!r} in {self.origin}. {hint}")
        return j

    def describe_row(self, row: int) -> str:
        """Return a phrase that locates a row for the user: by its line in a text file, or else its number."""
        for part in self.parts:
            if row < len(part):
                return part.describe_row(row)
            row -= len(part)
        if self._original_rows is not None:
            row = self._original_rows[row]
        if self._text_file:
            return f"line {self._text_file.line_numbers[row]} of {self.origin}"
        return f"row {row + 1} of {self.origin}"

    def numeric_names(self) -> list[str]:
        """Return the names of the columns that hold numbers, leaving out a data frame's saved index."""
        columns = zip(self.names, self._columns, strict=True)
        return [name for name, column in columns if _seems_numeric(column) and not is_saved_index(name)]

    def column(self, name: str, allow_minus_infinity: bool = False) -> Array:
        """Return a column as finite numbers, which are integers if all its cells are.

        Dates and durations become seconds since the first row's. Lists of one length give a second axis.
        A column of logarithms may be allowed to hold that of 0.
        """
        column = self._columns[self.index_of(name)]
        values = self._to_numbers(name, column)
        is_valid = values < np.inf if allow_minus_infinity else np.isfinite(values)
        is_finite = is_valid.reshape(len(values), -1).all(axis=1)
        if not is_finite.all():
            raise self._bad_cell_error(name, column, int(is_finite.argmin()))
        return np.asarray(values)

    def label_codes(self, j: int, rows: int | None = None) -> Array | None:
        """Return an integer code for each cell of column j, or of its first ``rows``.

        The distinct values are numbered from 0 as they first appear. A column with gaps or lists gives None.
        """
        column = self._columns[j][:rows]
        chunks = [column] if isinstance(column, np.ndarray) else column
        with suppress(pa.ArrowException):
            values = pa.chunked_array(chunks).combine_chunks()
            if pa.types.is_dictionary(values.type):
                values = values.dictionary_decode()
            is_gap = pc.equal(values, "") if _is_text(values) else pc.is_null(values, nan_is_null=True)
            if not values.null_count and not pc.any(is_gap).as_py():
                return np.asarray(values.dictionary_encode().indices)
        return None

    def cells(self, j: int, is_numeric: bool | None) -> list[object]:
        """Return column j as Python's values, with None for a gap.

        The cells of a text file are parsed as numbers if ``is_numeric`` is true, and not if it is false. If
        it is None, they must be either all numbers or all words.
        """
        column = self._columns[j]
        values = column.tolist() if isinstance(column, np.ndarray) else column.to_pylist()
        cells = [None if value != value or value == "" else value for value in values]
        if self._text_file is None or is_numeric is False:
            return cells
        name = self.names[j]
        filled = {row: cell for row, cell in enumerate(cells) if cell and cell.upper() not in _GAP_WORDS}
        word_rows = [row for row, cell in filled.items() if _is_word(cell)]
        if len(word_rows) == len(filled) and not is_numeric:
            values = cells
        elif word_rows:
            row = word_rows[0]
            raise InputError(
                f"At {self.describe_row(row)}, the column {name!r} has {cells[row]!r:.60}, which is not a "
                "number. Write a number, or leave the cell empty for the default."
            )
        elif all(cell.lower() in ("true", "false") for cell in filled.values()):
            values = [str(cell).lower() == "true" for cell in cells]
        else:
            without_gaps = [filled.get(row, "0") for row in range(len(cells))]
            values = self._to_numbers(name, pa.chunked_array([without_gaps])).tolist()
        return [value if row in filled else None for row, value in enumerate(values)]

    def unparsed(self, j: int) -> _Column:
        """Return column j as the source has it, whether that is text or numbers."""
        return self._columns[j]

    def is_quoted(self, j: int) -> list[bool]:
        """Return whether each cell of column j is marked as text, by quotes or outside a file by its type."""
        return self._text_file.is_quoted(j) if self._text_file else [True] * len(self)

    # Choosing and labelling rows

    def keep_rows(self, rows: Array) -> None:
        """Drop all rows but these, which are in order. Messages still locate a row as the source has it."""
        if len(rows) < len(self):
            self._columns = [c[rows] if isinstance(c, np.ndarray) else c.take(rows) for c in self._columns]
            self._original_rows = rows if self._original_rows is None else self._original_rows[rows]

    def label_chains(self, labels: Array) -> None:
        """Add the column that says which chain each row is from, or replace it."""
        if CHAIN_COLUMN not in self.names:
            self.names, self._columns = [*self.names, CHAIN_COLUMN], [*self._columns, labels]
        self._columns[self.names.index(CHAIN_COLUMN)] = labels
        self.chain_column = CHAIN_COLUMN

    # Totals at the foot

    def drop_totals(self, index: Sequence[object] = ()) -> None:
        """Drop any last rows that are totals, by their labels or values. ``index`` is a data frame's."""
        labelled = self._count_labelled_totals(index)
        is_long_enough = len(self) > units_and_totals.MIN_ROWS_ABOVE_TOTAL
        if labelled and units_and_totals.could_be_totals(self._bodies_and_footers(labelled)):
            self._drop_last_rows(labelled, units_and_totals.LABELLED_REASON)
        elif is_long_enough and units_and_totals.ends_in_total(self._bodies_and_footers(1), len(self)):
            self._drop_last_rows(1, "equals the sum or the mean of the rows above it")
        elif labelled:
            where = self.describe_row(len(self) - labelled)
            self.notes.append(
                f"At {where} is a label like a total's, but no number of one, so the "
                "row was kept. If it is no data, delete it."
            )

    def _drop_last_rows(self, count: int, reason: str) -> None:
        where = self.describe_row(len(self) - count)
        self.notes.append(units_and_totals.note_about_totals(where, count, reason))
        self._columns = [column[:-count] for column in self._columns]

    def _count_labelled_totals(self, index: Sequence[object]) -> int:
        """Return how many last rows are labelled as totals, in a column of text or in the index."""
        text_columns: list[_ArrowColumn] = [column for column in self._columns if _is_text(column)]
        start = max(len(self) - units_and_totals.MAX_FOOTER_ROWS, 1)
        footers = [column[start:].to_pylist() for column in text_columns]
        if len(index):
            footers.append(list(index[start:]))

        def occurs_above(label: str, rows: int) -> bool:
            in_columns = (pc.index(column[:-rows], label).as_py() >= 0 for column in text_columns)
            return label in index[:-rows] or any(in_columns)

        return units_and_totals.count_labelled_totals(list(zip(*footers, strict=True)), occurs_above)

    def _bodies_and_footers(self, rows: int) -> Iterator[tuple[Array, Array]]:
        """Yield each of the first few columns of finite numbers, split before its last ``rows`` values."""
        tested = self.numeric_names()[:_COLUMNS_TESTED_FOR_TOTALS]
        for name, column in zip(self.names, self._columns, strict=True):
            if name not in tested:
                continue
            with suppress(InputError):
                values = self._to_numbers(name, column)
                if values.ndim == 1 and np.isfinite(values).all():
                    yield np.asarray(values[:-rows], dtype=float), np.asarray(values[-rows:], dtype=float)

    # Conversion to numbers

    def _to_numbers(self, name: str, column: _Column) -> Array:
        """Convert a column as ``Table.column`` does, but without checking that the numbers are finite."""
        if isinstance(column, np.ndarray):
            return column
        if column.null_count:
            raise self._bad_cell_error(name, column, pc.index(column.is_null(), True).as_py())
        if _is_text(column):
            column = self._parse_text(name, column)
        kind = column.type
        if pa.types.is_list(kind) or pa.types.is_large_list(kind) or pa.types.is_fixed_size_list(kind):
            if len(pc.unique(pc.list_value_length(column))) == 1:
                return self._to_numbers(name, pc.list_flatten(column)).reshape(len(column), -1)
        elif pa.types.is_decimal(kind):
            column = column.cast(pa.float64(), safe=False)
        values = np.asarray(column)
        if values.dtype.kind in "mM":  # durations or dates
            return np.asarray((values - values[0]) / np.timedelta64(1, "s"))
        if values.dtype.kind not in NUMERIC_KINDS:
            raise self._bad_cell_error(name, column, 0)
        return values

    def _parse_text(self, name: str, column: _ArrowColumn) -> _ArrowColumn:
        """Parse text as numbers, bools or times, and name the cell at fault if that fails."""
        try:
            return number_text.parse(column, self._uses_decimal_commas())
        except number_text.UnreadableCell as cell:
            if not cell.is_ambiguous:
                raise self._bad_cell_error(name, column, cell.row) from None
            raise InputError(
                f"At {self.describe_row(cell.row)}, {column[cell.row].as_py()!r} in the column {name!r} "
                "could have a decimal mark or a thousands separator. Save the numbers with decimal points "
                "and no separators."
            ) from None

    def _uses_decimal_commas(self) -> bool:
        """Return whether this is a text file with semicolons between its cells, and commas in its numbers."""
        if self._text_file is None or self._text_file.delimiter != ";":
            return any(part._uses_decimal_commas() for part in self.parts)
        samples = (column[:_CELLS_TESTED_FOR_COMMAS] for column in self._columns if _is_text(column))
        return any(_any_match(sample, r"^[-+\d.]*\d,\d+$") for sample in samples)

    def _bad_cell_error(self, name: str, column: _Column, row: int) -> InputError:
        """Return the error for a cell that is empty, or is not a finite number."""
        value = column[row].tolist() if isinstance(column, np.ndarray) else column[row].as_py()
        what = "a gap" if value in (None, "") else f"{value!r:.60}, which is not a finite number"
        return InputError(
            f"At {self.describe_row(row)}, the column {name!r} has {what}. Fill it in, or cut the data there."
        )


def is_saved_index(name: str) -> bool:
    """Return whether a column's name is one that pandas gives to a data frame's index when it saves it."""
    return not name or name.startswith("__index_level")


def _is_word(cell: str) -> bool:
    """Return whether a cell of text is neither a number nor an infinity."""
    return not (delimited.is_number(cell) or _INFINITY.match(cell))


def normalized_name(name: str) -> str:
    """Return a name without its differences of letter case, spacing and Unicode form."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def _indices_of(name: str, names: Iterable[str]) -> list[int]:
    """Return every index at which the name occurs."""
    return [j for j, other in enumerate(names) if other == name]


def _is_text(column: _Column) -> bool:
    """Return whether the column is Arrow's text."""
    return not isinstance(column, np.ndarray) and column.type in (pa.string(), pa.large_string())


def _any_match(cells: _ArrowColumn, pattern: str) -> bool:
    """Return whether the regular expression matches in any of these cells of text."""
    return bool(pc.any(pc.match_substring_regex(cells, pattern)).as_py())


def _seems_numeric(column: _Column) -> bool:
    """Return whether a column holds numbers, and not words, dates or categories. Text is only sampled."""
    if isinstance(column, np.ndarray):
        return column.dtype.kind in NUMERIC_KINDS
    if _is_text(column):
        sample = column[:_CELLS_TESTED_FOR_NUMBERS]
        return _any_match(sample, _LIKE_A_NUMBER) and not _any_match(sample, _LIKE_A_DATE_OR_TIME)
    return not pa.types.is_temporal(column.type) and not pa.types.is_dictionary(column.type)


# Reading each kind of source


def read(source: Any, expected_names: Collection[str] = ()) -> Table:
    """Read a table, and drop any totals at the foot of a file or a data frame.

    ``expected_names`` are names that a text file's header should hold. Such a table is one of parameters,
    whose rows may well be called "Average", so none of them is taken for a total.
    """
    is_file = isinstance(source, str | os.PathLike)
    has_columns = hasattr(source, "columns")
    is_pandas = hasattr(source, "iloc")
    if is_file:
        table = _read_file(Path(source), expected_names)
    elif isinstance(source, Mapping) or (has_columns and is_pandas):
        names = [str(name).strip() for name in source]
        table = Table(names, [_to_column(source[name], name) for name in source], "the data")
    elif has_columns and hasattr(source, "__arrow_c_stream__"):
        table = _from_arrow(pa.table(source), "the data")
    else:
        table = _from_array(source, "the data")
    if not expected_names and (is_file or has_columns):
        table.drop_totals(source.index if is_pandas else ())
    return table


def _to_column(values: Any, name: object) -> _Column:
    """Return a user's sequence as a NumPy array if it holds numbers, and otherwise as an Arrow array."""
    try:
        is_masked = np.ma.isMaskedArray(values)
        array = np.asarray(np.ma.filled(values.astype(float), np.nan) if is_masked else values)
        if array.ndim and array.dtype.kind in NUMERIC_KINDS:
            return array
        if array.ndim == 1:
            return pa.array(array, from_pandas=True)
    except (ValueError, TypeError, pa.ArrowException):
        if isinstance(values, list) or hasattr(values, "tolist"):  # numbers mixed with text
            return pa.array([None if item is None else str(item) for item in values], pa.string())
    raise InputError(f"{name!r} must be a sequence of numbers, not {values!r:.80}.")


def _from_array(values: Any, origin: str) -> Table:
    """Return the table of a structured array, a single series, or a matrix of observations by output."""
    if fields := getattr(getattr(values, "dtype", None), "names", None):
        return Table(list(fields), [_to_column(values[field], field) for field in fields], origin)
    array = _to_column(values, "The data")
    if not isinstance(array, np.ndarray) or array.ndim == 1:
        name = getattr(values, "name", None)  # as a pandas Series has
        return Table([name] if isinstance(name, str) and name else None, [array], origin)
    if array.ndim > 2 or array.shape[1] > max(array.shape[0], _MAX_WIDE_ARRAY_COLUMNS):
        raise InputError(
            f"{origin} has shape {array.shape}. Give one row an observation, one column an output."
        )
    return Table(None, list(array.T), origin)


def _from_arrow(table: pa.Table, origin: str) -> Table:
    """Return the table of an Arrow table. String views become plain text, which Arrow can search."""
    columns = [c.cast(pa.string()) if pa.types.is_string_view(c.type) else c for c in table.columns]
    return Table([name.strip() for name in table.column_names], columns, origin)


def _read_file(path: Path, expected_names: Collection[str]) -> Table:
    """Read a Parquet or ``.npy`` file, known by its first bytes or its suffix, or else delimited text."""
    try:
        with text_files.require_file(path).open("rb") as file:
            signature = file.read(6)
        if signature.startswith(b"PAR1") or path.suffix.lower() == ".parquet":
            import pyarrow.parquet as pq

            return _from_arrow(pq.ParquetFile(path).read(), str(path))
        if signature == b"\x93NUMPY" or path.suffix.lower() == ".npy":
            return _from_array(np.load(path, mmap_mode="r", allow_pickle=False), str(path))
    except InputError:
        raise
    except (OSError, ValueError, EOFError, pa.ArrowException) as error:
        raise InputError(f"{path} cannot be read: {error}. Save it again, as plain numbers.") from None
    unsupported = _UNSUPPORTED_SIGNATURES.get(signature[:2])
    if unsupported and not signature.decode("latin-1").isprintable():  # a header may start with "PK" too
        raise InputError(f"{path} is {unsupported}. Save the table as CSV, Parquet or .npy.")

    data = text_files.read_bytes(path, MAX_TEXT_BYTES, "Save it as Parquet or .npy.")
    encoding_notes: list[str] = []
    text_file = delimited.parse(text_files.decode(data, path, encoding_notes), path, expected_names)
    table = Table(text_file.names, text_file.columns, str(path), text_file)
    # The encoding matters only in a table of parameters, whose text is used.
    table.notes = encoding_notes + text_file.notes if expected_names else text_file.notes
    return table
