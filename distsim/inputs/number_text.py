"""Parse a column of text as numbers, whichever decimal mark and thousands separator it has."""

from contextlib import suppress

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

# These match a number with a decimal point or a decimal comma, and with the other mark between any thousands.
_EXPONENT = r"([eE][+-]?\d+)?$"
_WITH_DECIMAL_POINT = r"^[+-]?((\d+|[1-9]\d{0,2}(,\d{3})+)(\.\d*)?|\.\d+)" + _EXPONENT
_WITH_DECIMAL_COMMA = r"^[+-]?((\d+|[1-9]\d{0,2}(\.\d{3})+)(,\d*)?|,\d+)" + _EXPONENT
_SPACE_BETWEEN_THOUSANDS = "[ '\u00a0\u202f\u2019](\\d{3})\\b"  # or an apostrophe, as in 1'000
_TYPES_TO_TRY = (pa.int64(), pa.float64(), pa.bool_(), pa.timestamp("us"), pa.timestamp("us", "UTC"))


class UnreadableCell(Exception):
    """A cell that is no number, or that could be either of two. The caller words the error."""

    def __init__(self, row: int, is_ambiguous: bool) -> None:
        self.row = row
        self.is_ambiguous = is_ambiguous


def parse(column: pa.Array | pa.ChunkedArray, uses_decimal_commas: bool) -> pa.Array | pa.ChunkedArray:
    """Parse text as numbers, bools or times. The whole column must agree on its decimal mark.

    ``uses_decimal_commas`` says whether the rest of the file shows the comma to be that mark.
    """
    if not uses_decimal_commas:  # with decimal commas, "1.234" means 1234, and Arrow would misread it
        for kind in _TYPES_TO_TRY:
            with suppress(pa.ArrowInvalid):
                return column.cast(kind)

    text = pc.replace_substring(pc.utf8_trim_whitespace(column), "\u2212", "-")  # a true minus sign
    text = pc.replace_substring_regex(text, _SPACE_BETWEEN_THOUSANDS, "\\1")
    text = pc.replace_substring_regex(text, "(?i)^true$", "1")
    text = pc.replace_substring_regex(text, "(?i)^false$", "0")
    fits_point = np.asarray(pc.match_substring_regex(text, _WITH_DECIMAL_POINT))
    fits_comma = np.asarray(pc.match_substring_regex(text, _WITH_DECIMAL_COMMA))
    if not fits_point.all() and not fits_comma.all():
        better_fit = fits_point if fits_point.sum() >= fits_comma.sum() else fits_comma
        raise UnreadableCell(int(better_fit.argmin()), is_ambiguous=False)
    row = pc.index(pc.match_substring_regex(text, r"[.,]"), True).as_py()  # the first with a mark, or -1
    is_ambiguous = fits_point.all() and fits_comma.all() and row >= 0
    if is_ambiguous and not (uses_decimal_commas and "," in text[row].as_py()):
        raise UnreadableCell(row, is_ambiguous=True)
    thousands_separator, decimal_mark = (".", ",") if fits_comma.all() else (",", ".")
    text = pc.replace_substring(text, thousands_separator, "")
    text = pc.utf8_ltrim(pc.replace_substring(text, decimal_mark, "."), "+")
    are_integers = pc.all(pc.match_substring_regex(text, r"^-?\d{1,18}$")).as_py()  # that fit in 64 bits
    return text.cast(pa.int64() if are_integers else pa.float64())
