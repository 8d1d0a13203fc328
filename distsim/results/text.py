"""Format figures and tables as plain text. A figure is rounded to the digits that its interval supports."""

import json
from math import floor, log10
from typing import NamedTuple

from distsim.stats.intervals import Estimate

MISSING = "-"
_ROUNDING = 1e-13  # of a value: a few hundred times a float's precision
_HARMLESS = "\u00a0\u200c\u200d\u202f\u3000"  # spaces and joiners, which many scripts need
_REASONS = {
    "n": "reached its count",
    "budget": "spent its budget",
    "seconds": "reached its time limit",
    "precision": "reached the precision asked for",
    "stalled": "stalled short of the precision asked for",
    "interrupted": "was interrupted",
    "failed": "failed",
}


class TextTable(NamedTuple):
    """A table of text. The first ``labels`` columns are words, and the rest figures."""

    title: str
    header: list[str]
    rows: list[list[str]]
    labels: int = 1
    more: int = 0  # rows that are left out

    def first(self, count: int) -> "TextTable":
        return self._replace(rows=self.rows[:count], more=self.more + len(self.rows[count:]))


def safe(text: object, keep: str = "") -> str:
    """Escape the characters of a user's text that a terminal would act on, but for those in ``keep``."""
    return "".join(
        c if c.isprintable() or c in keep or c in _HARMLESS else c.encode("unicode_escape").decode()
        for c in str(text)
    )


def rounded(value: float | None, half_width: float | None) -> str:
    """Format a value to the second significant digit of the half-width."""
    if value is None:
        return MISSING
    if not half_width:
        return f"{value:.6g}"
    place = floor(log10(float(f"{half_width:.1e}"))) - 1
    size = floor(log10(max(abs(value), half_width)))
    if -7 <= place <= 6 or (-10 <= place < 0 and size > -4):
        return f"{round(value, -place) + 0.0:,.{max(-place, 0)}f}"
    return f"{value:.{min(max(size - place, 0), 15)}e}"


def without_rounding(estimate: Estimate) -> Estimate:
    """Give no width to an interval that is only rounding error, as for a fixed difference of noisy sums."""
    if estimate.value and estimate.half_width and estimate.half_width < _ROUNDING * abs(estimate.value):
        return Estimate(estimate.value, 0.0, estimate.value, estimate.value)
    return estimate


def plus_minus(estimate: Estimate) -> str:
    width = without_rounding(estimate).half_width
    return rounded(estimate.value, width) + ("" if width is None else f" ± {rounded(width, width)}")


def figure(value: float | None, digits: int = 3) -> str:
    if value is None:
        return MISSING
    return f"{value:,.0f}" if 10**digits <= abs(value) < 1e9 else f"{value:.{digits}g}"


def duration(seconds: float) -> str:
    for unit, size in (("days", 86_400), ("h", 3600), ("min", 60)):
        if seconds >= 2 * size:
            return f"{figure(seconds / size, 2)} {unit}"
    return f"{seconds:.0f} s" if seconds >= 1 else f"{seconds:.1f} s"


def ending(reason: str) -> str:
    return _REASONS[reason]


def setting(value: object) -> str:
    """Format an option's value. A dict takes a line for each key, and for each key of a dict of dicts."""
    if not isinstance(value, dict):
        return value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)
    plain, nested = dict[str, object](), dict[str, object]()
    for key, item in value.items():
        if isinstance(item, dict) and any(isinstance(inner, dict) for inner in item.values()):
            nested |= {f"{key}.{inner_key}": inner for inner_key, inner in item.items()}
        else:
            plain[key] = item
    return "\n".join(
        f"{key} = {json.dumps(item, ensure_ascii=False)}" for key, item in (plain | nested).items()
    )


def aligned(table: TextTable) -> str:
    lines = [[safe(cell) for cell in row] for row in (table.header, *table.rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return "\n".join(
        "  ".join(
            c.ljust(w) if j < table.labels else c.rjust(w)
            for j, (c, w) in enumerate(zip(line, widths, strict=True))
        ).rstrip()
        for line in lines
    )


def percent(confidence: float) -> str:
    return f"{100 * confidence:g}%"
