"""This module prints a result within one screen of a terminal, and says where to find what does not fit."""

from collections.abc import Sequence

from distsim.results import text
from distsim.results.presenter import AnyPresenter
from distsim.results.text import TextTable

# A result fits a terminal within these limits: on the rows of all its tables, its warnings, and their length.
_MAX_ROWS, _MAX_WARNINGS, _MAX_WARNING_LENGTH = 32, 6, 600


def fitted_tables(presenter: AnyPresenter) -> list[TextTable]:
    """Return the tables cut to fit a screen. Each gets an equal share of the rows that shorter ones leave."""
    tables = presenter.tables(_MAX_ROWS)
    rows_left = _MAX_ROWS
    row_counts = {}
    shortest_first = sorted(range(len(tables)), key=lambda k: len(tables[k].rows))
    for tables_done, k in enumerate(shortest_first):
        equal_share = rows_left // (len(tables) - tables_done)
        row_counts[k] = min(len(tables[k].rows), equal_share)
        rows_left -= row_counts[k]
    return [table.first(row_counts[k]) for k, table in enumerate(tables)]


def warning_lines(warnings: Sequence[str], rest: str = "result.warnings") -> list[str]:
    """Return the first warnings, shortened. ``rest`` says where they can be read in full."""
    # If there are too many, the last line counts the others.
    shown = warnings if len(warnings) <= _MAX_WARNINGS else warnings[: _MAX_WARNINGS - 1]
    lines = []
    for warning in shown:
        line = f"Warning: {text.escape(warning[:_MAX_WARNING_LENGTH])}"
        if len(warning) > _MAX_WARNING_LENGTH:
            line += f"… ({rest} has the rest.)"
        lines.append(line)
    if more := len(warnings) - len(shown):
        lines.append(f"There are {more:,} more warnings, in {rest}.")
    return lines


def render(presenter: AnyPresenter, warnings: bool = True, rest: str | None = None) -> str:
    """Return the summary, tables, remarks and warnings as text. ``rest`` says where any other rows are."""
    result = presenter.result
    seed = "" if result.seed is None else f" Seed {result.seed}."
    paragraphs = [text.escape(f"{result.name}: {presenter.summary()}{seed}")]
    tables = fitted_tables(presenter)
    for table in tables:
        paragraph = text.format_table(table)
        if len(tables) > 1:
            paragraph = f"{text.escape(table.title)}\n{paragraph}"
        if table.more:
            paragraph += f"\n… and {table.more:,} more, in {rest or presenter.full_tables}"
        paragraphs.append(paragraph)
    paragraphs += map(text.escape, presenter.remarks())
    if warnings and result.warnings:
        paragraphs.append("\n".join(warning_lines(result.warnings)))
    return "\n\n".join(paragraphs)
