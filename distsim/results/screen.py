"""Print a result within one screen, and say where the rest is."""

from collections.abc import Sequence

from distsim.results import text
from distsim.results.presenter import AnyPresenter
from distsim.results.text import TextTable

_MAX_ROWS = 32  # of all the tables, which then fit a terminal with the summary and the warnings
_MAX_WARNINGS = 6
_LONGEST_WARNING = 600  # characters


def fitted_tables(presenter: AnyPresenter) -> list[TextTable]:
    """Share the rows equally among the tables. What a short table leaves goes to the others."""
    tables = presenter.tables(_MAX_ROWS)
    room, allowed = _MAX_ROWS, {}
    shortest_first = sorted(range(len(tables)), key=lambda k: len(tables[k].rows))
    for done, k in enumerate(shortest_first):
        allowed[k] = min(len(tables[k].rows), room // (len(tables) - done))
        room -= allowed[k]
    return [table.first(allowed[k]) for k, table in enumerate(tables)]


def warning_lines(warnings: Sequence[str], rest: str = "result.warnings") -> list[str]:
    """Return the first warnings, shortened. ``rest`` says where they can be read in full."""
    shown = warnings if len(warnings) <= _MAX_WARNINGS else warnings[: _MAX_WARNINGS - 1]
    lines = []
    for warning in shown:
        lines.append(f"Warning: {text.safe(warning[:_LONGEST_WARNING])}")
        if len(warning) > _LONGEST_WARNING:
            lines[-1] += f"… ({rest} has the rest.)"
    if more := len(warnings) - len(shown):
        lines.append(f"There are {more:,} more warnings, in {rest}.")
    return lines


def render(presenter: AnyPresenter, warnings: bool = True, rest: str | None = None) -> str:
    """Return the result as text. ``rest`` says where the rows that do not fit can be found."""
    result, tables = presenter.result, fitted_tables(presenter)
    seed = "" if result.seed is None else f" Seed {result.seed}."
    blocks = [text.safe(f"{result.name}: {presenter.summary()}{seed}")]
    for table in tables:
        title = f"{text.safe(table.title)}\n" if len(tables) > 1 else ""
        more = f"\n… and {table.more:,} more, in {rest or presenter.full_tables}" if table.more else ""
        blocks.append(title + text.aligned(table) + more)
    blocks += map(text.safe, presenter.remarks())
    if warnings and result.warnings:
        blocks.append("\n".join(warning_lines(result.warnings)))
    return "\n\n".join(blocks)
