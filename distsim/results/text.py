"""This module formats numbers, options and tables as plain text, for every kind of result.

An estimate is rounded to the digits that its confidence interval supports.
"""

import json
from math import floor, log10
from typing import NamedTuple

from distsim.stats.intervals import Estimate

MISSING = "-"  # This stands for a number that is not known.
# An interval narrower than this share of its value is rounding error. The share is a few thousand times a
# float's precision, since the errors of a long sum add up.
_RELATIVE_ROUNDING = 1e-12
# Cancellation leaves more, so a larger share counts too if the half-width is also tiny in itself. Otherwise
# it may be real noise on top of a large offset, such as a date in seconds.
_RELATIVE_CANCELLATION, _ABSOLUTE_CANCELLATION = 1e-11, 1e-7
_HARMLESS = "\u00a0\u200c\u200d\u202f\u3000"  # Many scripts need these unprintable spaces and joiners.
_ENDINGS = {
    "n": "reached its count",
    "budget": "spent its budget",
    "seconds": "reached its time limit",
    "precision": "reached the precision asked for",
    "stalled": "stalled short of the precision asked for",
    "interrupted": "was interrupted",
    "failed": "failed",
}


class TextTable(NamedTuple):
    """A table whose cells are already formatted, which can be shown as text or as HTML."""

    title: str
    header: list[str]
    rows: list[list[str]]
    labels: int = 1  # the number of leading columns that hold words, which are aligned left, unlike numbers
    more: int = 0  # the number of further rows that are left out

    def first(self, count: int) -> "TextTable":
        """Return the table cut to its first rows, with the others counted in ``more``."""
        return self._replace(rows=self.rows[:count], more=self.more + len(self.rows[count:]))


def escape(text: object, keep: str = "") -> str:
    """Escape the characters of a user's text that a terminal would act on, except those in ``keep``."""
    characters = []
    for character in str(text):
        is_safe = character.isprintable() or character in keep or character in _HARMLESS
        characters.append(character if is_safe else character.encode("unicode_escape").decode())
    return "".join(characters)


def rounded(value: float | None, half_width: float | None) -> str:
    """Format a value to the second significant digit of the half-width, or to six digits if there is none."""
    if value is None:
        return MISSING
    if not half_width or _is_rounding_error(value, half_width):
        return f"{value:.6g}"
    # These are the powers of ten of the first digit to show and of the last.
    first_place = floor(log10(max(abs(value), half_width)))
    last_place = floor(log10(float(f"{half_width:.1e}"))) - 1  # Round first, so that 0.0999 counts as 0.10.
    # Fixed notation is easier to read, unless it would need many leading or trailing zeros.
    if -7 <= last_place <= 6 or (-10 <= last_place < 0 and first_place > -4):
        decimals = max(-last_place, 0)
        return f"{round(value, -last_place) + 0.0:,.{decimals}f}"  # Adding 0.0 turns -0.0 into 0.0.
    decimals = min(max(first_place - last_place, 0), 15)
    return f"{value:.{decimals}e}"


def _is_rounding_error(value: float, half_width: float) -> bool:
    """Return whether a half-width is too small a share of its value to be anything but rounding error."""
    share = _RELATIVE_CANCELLATION if half_width < _ABSOLUTE_CANCELLATION else _RELATIVE_ROUNDING
    return half_width < share * abs(value)


def without_rounding_error(estimate: Estimate) -> Estimate:
    """Give no width to an interval that is only rounding error, as for a fixed difference of noisy sums."""
    value, half_width = estimate.value, estimate.half_width
    if value and half_width is not None and _is_rounding_error(value, half_width or estimate.stderr or 0.0):
        return Estimate(value, 0.0, value, value)
    return estimate


def plus_minus(estimate: Estimate) -> str:
    """Format an estimate as "value ± half-width", or as its value alone if it has no interval."""
    half_width = without_rounding_error(estimate).half_width
    value = rounded(estimate.value, half_width)
    if half_width and estimate.stderr == 0:  # an unseen event's interval lies wholly on one side
        return f"{value} ({rounded(estimate.low, half_width)} to {rounded(estimate.high, half_width)})"
    return value if half_width is None else f"{value} ± {rounded(half_width, half_width)}"


def format_number(value: float | None, digits: int = 3) -> str:
    """Format a number to ``digits`` significant digits. Below a billion, its whole part is given in full."""
    if value is None:
        return MISSING
    return f"{value:,.0f}" if 10**digits <= abs(value) < 1e9 else f"{value:.{digits}g}"


def percent(confidence: float) -> str:
    """Format a confidence level, such as 0.95, as "95%"."""
    return f"{100 * confidence:g}%"


def duration(seconds: float) -> str:
    """Format a time in the largest unit of which it has at least two."""
    for unit, unit_seconds in (("days", 86_400), ("h", 3600), ("min", 60)):
        if seconds >= 2 * unit_seconds:
            return f"{format_number(seconds / unit_seconds, 2)} {unit}"
    return f"{seconds:.0f} s" if seconds >= 1 else f"{seconds:.1f} s"


def describe_ending(reason: str) -> str:
    """Return the words that complete "The run ..." for a result's ``reason``."""
    return _ENDINGS[reason]


def format_option(value: object) -> str:
    """Format an option's value. A dict takes a line for each key, and for each key of a dict of dicts."""
    if isinstance(value, str):
        return value
    if not isinstance(value, dict):
        return json.dumps(value, ensure_ascii=False)
    plain: dict[str, object] = {}
    nested: dict[str, object] = {}
    for key, item in value.items():
        if isinstance(item, dict) and any(isinstance(inner, dict) for inner in item.values()):
            nested |= {f"{key}.{inner_key}": inner for inner_key, inner in item.items()}
        else:
            plain[key] = item
    lines = [f"{key} = {json.dumps(item, ensure_ascii=False)}" for key, item in (plain | nested).items()]
    return "\n".join(lines)


def format_table(table: TextTable) -> str:
    """Format a table's header and rows in columns, with words aligned left and numbers aligned right."""
    rows = [[escape(cell) for cell in row] for row in (table.header, *table.rows)]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = []
    for row in rows:
        cells = [c.ljust(widths[j]) if j < table.labels else c.rjust(widths[j]) for j, c in enumerate(row)]
        lines.append("  ".join(cells).rstrip())
    return "\n".join(lines)
