"""A result as it is printed: within a screen, and saying where the rest is."""

from collections.abc import Sequence
from typing import Any

from distsim.report import grids, selection, text
from distsim.report.text import Grid

_MOST_ROWS = 32  # of all the tables
_MOST_WARNINGS = 6
_LONGEST_WARNING = 600  # characters


def fitted(result: Any) -> list[Grid]:
    """The tables share the rows equally, and what a short one leaves goes to the others."""
    every = grids.of(result, _MOST_ROWS)
    room, allowed = _MOST_ROWS, {}
    for done, k in enumerate(sorted(range(len(every)), key=lambda k: len(every[k].rows))):
        allowed[k] = min(len(every[k].rows), room // (len(every) - done))
        room -= allowed[k]
    return [grid.first(allowed[k]) for k, grid in enumerate(every)]


def lead(result: Any) -> tuple[str, list[str]]:
    """The sentences before the tables, and the remarks after them."""
    words = selection if result.kind == "selection" else text
    return words.summary(result), words.remarks(result)


def where_the_rest_is(result: Any) -> str:
    calls = {"sweep": "table(), differences()", "study": "table(), rates()"}.get(result.kind, "table()")
    return f"{calls} and report()"


def warning_lines(warnings: Sequence[str], rest: str = "result.warnings") -> list[str]:
    shown = warnings[: _MOST_WARNINGS - (len(warnings) > _MOST_WARNINGS)]
    lines = [
        f"Warning: {text.safe(warning[:_LONGEST_WARNING])}"
        + f"… ({rest} has the rest.)" * (len(warning) > _LONGEST_WARNING)
        for warning in shown
    ]
    if more := len(warnings) - len(shown):
        lines.append(f"There are {more:,} more warnings, in {rest}.")
    return lines


def render(result: Any, warnings: bool = True, rest: str | None = None) -> str:
    """``rest`` says where the rows that do not fit can be found."""
    seed = "" if result.seed is None else f" Seed {result.seed}."
    summary, remarks = lead(result)
    tables, blocks = fitted(result), [text.safe(f"{result.name}: {summary}{seed}")]
    for grid in tables:
        title = f"{text.safe(grid.title)}\n" if len(tables) > 1 else ""
        more = f"\n… and {grid.more:,} more, in {rest or where_the_rest_is(result)}" if grid.more else ""
        blocks.append(title + text.aligned(grid) + more)
    blocks += map(text.safe, remarks)
    if warnings and result.warnings:
        blocks.append("\n".join(warning_lines(result.warnings)))
    return "\n\n".join(blocks)
