"""This module renders a result as HTML: a whole report that needs no network, or tables for a notebook.

The result's presenter supplies the content, and the Jinja files in ``templates/`` supply the markup.
"""

from base64 import b64encode
from functools import cache
from itertools import groupby

import jinja2

from distsim.results import screen, text
from distsim.results.presenter import AnyPresenter, NamesToDraw
from distsim.results.text import TextTable

# More failures or warnings would seldom tell the reader anything new, and the stored tables have them all.
_MAX_FAILURES, _MAX_WARNINGS = 20, 50
_MAX_ROWS = 5000  # A table of this many rows takes 2 MB.
_MAX_OPEN_ROWS = 24  # These fill about a screen. A table's other rows are folded into groups.
# A smaller group of rows is not worth a click, and a larger one is too long to scroll through.
_MIN_GROUP_ROWS, _MAX_GROUP_ROWS = 5, 200


def render_for_notebook(presenter: AnyPresenter) -> str:
    """Return the summary, the tables and the warnings that a notebook shows. It has no plots."""
    return _template("notebook.html").render(
        _common_context(presenter),
        tables=screen.fitted_tables(presenter),
        full_tables=presenter.full_tables,
        warnings=screen.warning_lines(presenter.result.warnings),
    )


def render_report(presenter: AnyPresenter, names: NamesToDraw = None) -> str:
    """Return the whole report as one page, with its plots inside it."""
    from distsim.results import plots  # Matplotlib is slow to import, and a notebook's tables do not need it.

    panels = presenter.panels(names)
    pictures = []
    for panel in panels:
        title = panel.title.replace(r"\$", "$")  # Only Matplotlib needs dollar signs escaped.
        pictures.append((panel.caption, title, b64encode(plots.draw_svg(panel)).decode()))
    failures = presenter.failures()
    return _template("page.html").render(
        _common_context(presenter),
        pictures=pictures,
        not_drawn=presenter.describe_undrawn(panels),
        tables=[_fold(table) for table in presenter.tables(_MAX_ROWS)],
        curve_tables=presenter.curve_tables(_MAX_ROWS),
        warnings=presenter.result.warnings[:_MAX_WARNINGS],
        method_choices=_method_choices(presenter),
        provenance=_provenance(presenter),
        failures=failures[:_MAX_FAILURES],
        more_failures=len(failures) - _MAX_FAILURES,
    )


@cache
def _template(name: str) -> jinja2.Template:
    """Load a template, which escapes both markup and control characters in every value that it prints."""
    return jinja2.Environment(
        loader=jinja2.PackageLoader("distsim.results"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        finalize=_escape_control_characters,
        trim_blocks=True,
        lstrip_blocks=True,
    ).get_template(name)


def _escape_control_characters(value: object) -> object:
    """Return a value's text with its control characters escaped. A macro's markup is left as it is."""
    return value if hasattr(value, "__html__") else text.escape(value, keep="\n")


def _common_context(presenter: AnyPresenter) -> dict[str, object]:
    """Return the variables that both templates use."""
    return {"result": presenter.result, "summary": presenter.summary(), "remarks": presenter.remarks()}


def _fold(table: TextTable) -> tuple[TextTable, list[TextTable]]:
    """Return a table's first rows, and its others in groups that the reader can open.

    The groups go by the name in the first column, if the names have several rows each on average.
    """
    if len(table.rows) <= _MAX_OPEN_ROWS + _MIN_GROUP_ROWS:
        return table, []
    open_rows, folded_rows = table.rows[:_MAX_OPEN_ROWS], table.rows[_MAX_OPEN_ROWS:]
    sections = [list(rows) for _, rows in groupby(folded_rows, key=lambda row: row[0])]
    if len(folded_rows) < _MIN_GROUP_ROWS * len(sections):
        sections = [folded_rows]
    groups = []
    for section in sections:
        for start in range(0, len(section), _MAX_GROUP_ROWS):
            rows = section[start : start + _MAX_GROUP_ROWS]
            groups.append(table._replace(title=_group_title(rows), rows=rows))
    return table._replace(rows=open_rows), groups


def _group_title(rows: list[list[str]]) -> str:
    """Return a title such as "wait: a=1 to a=9" for rows of one name, and otherwise their range of names."""
    first, last = rows[0], rows[-1]
    if first[0] == last[0]:
        return f"{first[0]}: {first[1]} to {last[1]}"
    return f"{first[0]} to {last[0]}"


def _method_choices(presenter: AnyPresenter) -> dict[str, str]:
    """Return the lines of the section "What the method chose", by their labels."""
    choices = {}
    for key, label in presenter.method_details:
        value = presenter.result.details.get(key)
        if isinstance(value, float):
            choices[label] = text.format_number(value, 4)
        elif value is not None:
            choices[label] = text.format_option(value)
    return choices


def _provenance(presenter: AnyPresenter) -> dict[str, str]:
    """Return the lines of the section "To repeat it", by their labels. Empty ones are left out."""
    result, row = presenter.result, presenter.result._row
    facts = {
        presenter.subject: row["model"],
        "Kind": result.kind,
        "Parameters": result._stored("params"),
        "Experiment": result._stored("experiment"),
        **presenter.settings(),
        "Seed": row["seed"],
        "Run": result.run_id,
        "Started": f"{row['started']:%Y-%m-%d %H:%M:%S} UTC",
        "Took": f"{text.duration(row['seconds'])} ({row['executor']})",
        "Fingerprint": row["fingerprint"],
        "Versions": ", ".join(f"{name} {version}" for name, version in result._stored("versions").items()),
    }
    return {label: text.format_option(value) for label, value in facts.items() if value}
