"""One reader for the tables that people have: files, data frames, Arrow tables and arrays."""

import os
import re
import unicodedata
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from distsim.errors import InputError
from distsim.inputs import checks, delimited, margins, text
from distsim.stats import Array

MOST_TEXT_BYTES = 2**30
_EXPONENT = r"([eE][+-]?\d+)?$"
_WITH_POINT = r"^[+-]?((\d+|[1-9]\d{0,2}(,\d{3})+)(\.\d*)?|\.\d+)" + _EXPONENT
_WITH_COMMA = r"^[+-]?((\d+|[1-9]\d{0,2}(\.\d{3})+)(,\d*)?|,\d+)" + _EXPONENT
_GAPS = ("NA", "N/A", "NAN")
_MOST_SUMMED = 8  # columns, that are added up to see if the last row holds their totals
_INFINITE = re.compile(r"[+-]?inf(inity)?$", re.IGNORECASE)
_NOT_TABLES = {b"PK": "a spreadsheet or an archive", b"\xd0\xcf": "a spreadsheet", b"\x1f\x8b": "compressed"}


def _folded(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


class Table:
    """Named columns. A column is checked only when it is asked for."""

    def __init__(self, names: list[str] | None, columns: list[Any], origin: str) -> None:
        default = ["value"] if len(columns) == 1 else [f"column_{j + 1}" for j in range(len(columns))]
        self.names, self._columns, self.origin = names or default, columns, origin
        self.notes: list[str] = []
        self._cells: delimited.Cells | None = None
        if len(lengths := {len(column) for column in columns}) > 1:
            raise InputError(f"The columns of {origin} differ in length: {sorted(lengths)}. Make them equal.")
        if not max(lengths, default=0):
            raise InputError(f"There are no rows in {origin}.")

    def __len__(self) -> int:
        return len(self._columns[0])

    def find(self, name: str) -> int | None:
        """The column of this name; failing that, of this name in another letter case."""
        others = self._cells.other_names if self._cells else []
        for names, wanted in (
            (self.names, name),
            (map(_folded, self.names), _folded(name)),
            (others if len(others) == len(self.names) else [], name),
        ):
            places = [j for j, other in enumerate(names) if other == wanted]
            if len(places) > 1:
                raise InputError(f"{len(places)} columns of {self.origin} are called {name!r}. Rename one.")
            if places:
                return places[0]
        return None

    def place(self, name: str) -> int:
        if (j := self.find(name)) is None:
            raise InputError(f"There is no column {name!r} in {self.origin}. {checks.hint(name, self.names)}")
        return j

    def labels(self, j: int, rows: int | None = None) -> Array | None:
        """The distinct values of the first rows, numbered from 0 as they come. None for gaps or lists."""
        column = self._columns[j][:rows]
        with suppress(pa.ArrowException):
            whole = pa.chunked_array([column] if isinstance(column, np.ndarray) else column).combine_chunks()
            whole = whole.dictionary_decode() if pa.types.is_dictionary(whole.type) else whole
            gaps = pc.equal(whole, "") if _is_text(whole) else pc.is_null(whole, nan_is_null=True)
            if not whole.null_count and not pc.any(gaps).as_py():
                return np.asarray(whole.dictionary_encode().indices)
        return None

    def leave_out_totals(self, index: Sequence[Any] = ()) -> None:
        """Of rows at the foot, by their labels or their values. ``index`` is a data frame's."""
        count = self._labelled_rows(index)
        if count and margins.could_be_totals(self._last_values(count)):
            self._leave_out(count, margins.LABELLED)
        elif len(self) > margins.FEWEST_TO_TELL and margins.ends_in_total(self._last_values(1), len(self)):
            self._leave_out(1, "equals the sum or the mean of the rows above it")
        elif count:
            self.notes.append(
                f"At {self.where(len(self) - count)} is a label like a total's, but no number of one, so the "
                "row was kept. If it is no data, delete it."
            )

    def _leave_out(self, count: int, why: str) -> None:
        self.notes.append(margins.note_of_totals(self.where(len(self) - count), count, why))
        self._columns = [column[:-count] for column in self._columns]

    def _labelled_rows(self, index: Sequence[Any]) -> int:
        texts = [one for one in self._columns if not isinstance(one, np.ndarray) and _is_text(one)]
        start = max(len(self) - margins.MOST_AT_FOOT, 1)
        last = [*(one[start:].to_pylist() for one in texts), *([list(index[start:])] if len(index) else [])]

        def is_above(label: str, rows: int) -> bool:
            return label in index[:-rows] or any(pc.index(one[:-rows], label).as_py() >= 0 for one in texts)

        return margins.labelled_rows(list(zip(*last, strict=True)), is_above)

    def _last_values(self, rows: int) -> Iterator[tuple[Array, Array]]:
        """Of the columns that are all numbers: the values above so many last rows, and in them."""
        numeric = set(self.numeric_names()[:_MOST_SUMMED])
        for name, column in zip(self.names, self._columns, strict=True):
            with suppress(InputError):
                if name in numeric:
                    values = column if isinstance(column, np.ndarray) else self._numbers(name, column)
                    if values.ndim == 1 and np.isfinite(values).all():
                        yield np.asarray(values[:-rows], dtype=float), np.asarray(values[-rows:], dtype=float)

    def numeric_names(self) -> list[str]:
        """The named columns that hold numbers rather than text."""
        found = []
        for name, column in zip(self.names, self._columns, strict=True):
            if isinstance(column, np.ndarray):
                numeric = column.dtype.kind in "biuf"
            elif _is_text(column):
                numeric = pc.any(
                    pc.match_substring_regex(
                        column[:100], r"(?i)^[^\pL]*\d[^\pL]*(e[+-]?\d+)?$|^(true|false)$"
                    )
                ).as_py()
                numeric &= not pc.any(pc.match_substring_regex(column[:100], r"\d[-/:]\d")).as_py()
            else:
                numeric = not pa.types.is_temporal(column.type) and not pa.types.is_dictionary(column.type)
            if numeric and name and not name.startswith("__index_level"):
                found.append(name)
        return found

    def column(self, name: str) -> Array:
        """Finite numbers: integers if they all are. Dates and durations become seconds."""
        column = self._columns[self.place(name)]
        values = column if isinstance(column, np.ndarray) else self._numbers(name, column)
        finite = np.isfinite(values).reshape(len(values), -1).all(axis=1)
        if not finite.all():
            raise self._bad(name, column, int(finite.argmin()))
        return np.asarray(values)

    def cells(self, j: int, numeric: bool | None) -> list[Any]:
        """As Python's values, with None for a gap. If ``numeric`` is not known, the cells must agree."""
        column = self._columns[j]
        values = column.tolist() if isinstance(column, np.ndarray) else column.to_pylist()
        cells = [None if value != value or value == "" else value for value in values]
        return (
            cells if self._cells is None or numeric is False else self._parsed(self.names[j], cells, numeric)
        )

    def _parsed(self, name: str, cells: list[Any], must_be_numbers: bool | None) -> list[Any]:
        given = {row: cell for row, cell in enumerate(cells) if cell and cell.upper() not in _GAPS}
        words = [
            row for row, cell in given.items() if not (delimited.is_number(cell) or _INFINITE.match(cell))
        ]
        if len(words) == len(given) and not must_be_numbers:
            values = cells
        elif words:
            raise InputError(
                f"At {self.where(words[0])}, the column {name!r} has {cells[words[0]]!r:.60}, which is not a "
                "number. Write a number, or leave the cell empty for the default."
            )
        elif {"true", "false"}.issuperset(map(str.lower, given.values())):
            values = [str(cell).lower() == "true" for cell in cells]
        else:
            values = self._numbers(
                name, pa.chunked_array([[given.get(k, "0") for k in range(len(cells))]])
            ).tolist()
        return [value if row in given else None for row, value in enumerate(values)]

    def where(self, row: int) -> str:
        return f"{f'line {self._cells.lines[row]}' if self._cells else f'row {row + 1}'} of {self.origin}"

    def _bad(self, name: str, column: Any, row: int) -> InputError:
        value = column[row].tolist() if isinstance(column, np.ndarray) else column[row].as_py()
        what = "a gap" if value in (None, "") else f"{value!r:.60}, which is not a finite number"
        return InputError(
            f"At {self.where(row)}, the column {name!r} has {what}. Fill it in, or cut the data there."
        )

    def _numbers(self, name: str, column: Any) -> Array:
        if column.null_count:
            raise self._bad(name, column, pc.index(column.is_null(), True).as_py())
        if _is_text(column):
            column = self._from_text(name, column)
        kind = column.type
        if pa.types.is_list(kind) or pa.types.is_large_list(kind) or pa.types.is_fixed_size_list(kind):
            if len(pc.unique(pc.list_value_length(column))) == 1:
                return self._numbers(name, pc.list_flatten(column)).reshape(len(column), -1)
        elif pa.types.is_decimal(kind):
            column = column.cast(pa.float64(), safe=False)
        values = np.asarray(column)
        if values.dtype.kind in "mM":
            return np.asarray((values - values[0]) / np.timedelta64(1, "s"))
        if values.dtype.kind not in "biuf":
            raise self._bad(name, column, 0)
        return values

    def _from_text(self, name: str, column: Any) -> Any:
        european = (
            self._cells is not None
            and self._cells.delimiter == ";"
            and any(
                pc.any(pc.match_substring_regex(other[:1000], r"^[-+\d.]*\d,\d+$")).as_py()
                for other in self._columns
            )
        )
        for kind in (
            ()
            if european
            else (pa.int64(), pa.float64(), pa.bool_(), pa.timestamp("us"), pa.timestamp("us", "UTC"))
        ):
            try:
                return column.cast(kind)
            except pa.ArrowInvalid:
                continue
        tidy = pc.replace_substring(pc.utf8_trim_whitespace(column), "\u2212", "-")
        tidy = pc.replace_substring_regex(tidy, "[ '\u00a0\u202f\u2019](\\d{3})\\b", "\\1")
        tidy = pc.replace_substring_regex(
            pc.replace_substring_regex(tidy, "(?i)^true$", "1"), "(?i)^false$", "0"
        )
        point, comma = (
            np.asarray(pc.match_substring_regex(tidy, form)) for form in (_WITH_POINT, _WITH_COMMA)
        )
        if not point.all() and not comma.all():
            raise self._bad(name, column, int((point if point.sum() >= comma.sum() else comma).argmin()))
        marked = pc.index(pc.match_substring_regex(tidy, r"[.,]"), True).as_py()
        if point.all() and comma.all() and marked >= 0 and not (european and "," in tidy[marked].as_py()):
            raise InputError(
                f"At {self.where(marked)}, {column[marked].as_py()!r} in the column {name!r} could have a "
                "decimal mark or a thousands separator. Save the numbers with decimal points and no "
                "separators."
            )
        separator, mark = (".", ",") if comma.all() else (",", ".")
        tidy = pc.utf8_ltrim(pc.replace_substring(pc.replace_substring(tidy, separator, ""), mark, "."), "+")
        whole = pc.all(pc.match_substring_regex(tidy, r"^-?\d{1,18}$")).as_py()
        return tidy.cast(pa.int64() if whole else pa.float64())


def _is_text(column: Any) -> bool:
    return bool(pa.types.is_string(column.type) or pa.types.is_large_string(column.type))


def read(source: Any, headed_by: Collection[str] = ()) -> Table:
    """``headed_by`` has names that a text file's header should hold.

    Such a table is one of settings, whose rows may well be called "Average", so none is taken for a total.
    """
    table = _read(source, headed_by)
    if not headed_by and (isinstance(source, str | os.PathLike) or hasattr(source, "columns")):
        table.leave_out_totals(source.index if hasattr(source, "iloc") else ())
    return table


def _read(source: Any, headed_by: Collection[str]) -> Table:
    if isinstance(source, str | os.PathLike):
        return _file(Path(source), headed_by)
    if isinstance(source, Mapping) or (hasattr(source, "columns") and hasattr(source, "iloc")):
        return Table(
            [str(name).strip() for name in source],
            [_array(source[name], name) for name in source],
            "the data",
        )
    if hasattr(source, "columns") and hasattr(source, "__arrow_c_stream__"):
        return _arrow(pa.table(source), "the data")
    label = getattr(source, "name", None)
    return _matrix(source, "the data", label if isinstance(label, str) and label else None)


def _array(values: Any, name: Any) -> Any:
    try:
        array = np.asarray(
            np.ma.filled(values.astype(float), np.nan) if np.ma.isMaskedArray(values) else values
        )
        if array.ndim and array.dtype.kind in "biuf":
            return array
        if array.ndim == 1:
            return pa.array(array, from_pandas=True)
    except (ValueError, TypeError, pa.ArrowException):
        if isinstance(values, list) or hasattr(values, "tolist"):  # numbers mixed with text
            return pa.array([None if item is None else str(item) for item in values], pa.string())
    raise InputError(f"{name!r} must be a sequence of numbers, not {values!r:.80}.")


def _matrix(values: Any, origin: str, name: str | None = None) -> Table:
    if names := getattr(getattr(values, "dtype", None), "names", None):
        return Table(list(names), [_array(values[field], field) for field in names], origin)
    array = _array(values, "The data")
    if not isinstance(array, np.ndarray) or array.ndim == 1:
        return Table([name] if name else None, [array], origin)
    if array.ndim > 2 or array.shape[1] > max(array.shape[0], 100):
        raise InputError(
            f"{origin} has shape {array.shape}. Give one row an observation, one column an output."
        )
    return Table(None, list(array.T), origin)


def _arrow(table: Any, origin: str) -> Table:
    columns = [c.cast(pa.string()) if pa.types.is_string_view(c.type) else c for c in table.columns]
    return Table([name.strip() for name in table.column_names], columns, origin)


def _file(path: Path, headed_by: Collection[str]) -> Table:
    try:
        with text.existing(path).open("rb") as file:
            magic = file.read(6)
        if magic.startswith(b"PAR1") or path.suffix.lower() == ".parquet":
            import pyarrow.parquet as pq

            return _arrow(pq.ParquetFile(path).read(), str(path))
        if magic == b"\x93NUMPY" or path.suffix.lower() == ".npy":
            return _matrix(np.load(path, mmap_mode="r", allow_pickle=False), str(path))
    except InputError:
        raise
    except (OSError, ValueError, EOFError, pa.ArrowException) as error:
        raise InputError(f"{path} cannot be read: {error}. Save it again, as plain numbers.") from None
    if (kind := _NOT_TABLES.get(magic[:2])) and not magic.decode("latin-1").isprintable():
        raise InputError(f"{path} is {kind}. Save the table as CSV, Parquet or .npy.")
    data = text.read_bytes(path, MOST_TEXT_BYTES, "Save it as Parquet or .npy.")
    notes: list[str] = []  # the encoding matters only where text is used
    cells = delimited.parse(text.decode(data, path, notes if headed_by else None), path, headed_by)
    table = Table(cells.names, cells.columns, str(path))
    table._cells, table.notes = cells, notes + cells.notes
    return table
