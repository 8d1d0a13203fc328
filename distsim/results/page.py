"""Render a result as HTML: a whole page that needs no network, or tables for a notebook."""

from base64 import b64encode
from functools import cache
from itertools import groupby

import jinja2

from distsim.results import screen, text
from distsim.results.presenter import AnyPresenter, NamesToDraw
from distsim.results.text import TextTable

_MOST_FAILURES = 20
_MOST_WARNINGS = 50
_MOST_OPEN = 24  # rows of a table; the rest are folded away
_MOST_ROWS = 5000  # of a table, which then takes 2 MB
_MOST_IN_GROUP, _FEWEST_IN_GROUP = 200, 5


@cache
def _template(name: str) -> jinja2.Template:
    return jinja2.Environment(
        loader=jinja2.PackageLoader("distsim.results"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        finalize=lambda value: value if hasattr(value, "__html__") else text.safe(value, keep="\n"),
        trim_blocks=True,
        lstrip_blocks=True,
    ).get_template(name)


def _lead(presenter: AnyPresenter) -> dict[str, object]:
    return {"result": presenter.result, "summary": presenter.summary(), "remarks": presenter.remarks()}


def fragment(presenter: AnyPresenter) -> str:
    """Return the tables that a notebook shows."""
    return _template("notebook.html").render(
        _lead(presenter),
        grids=screen.fitted_tables(presenter),
        rest=presenter.full_tables,
        warnings=screen.warning_lines(presenter.result.warnings),
    )


def _folded(table: TextTable) -> tuple[TextTable, list[TextTable]]:
    """Return a table's first rows, and the others in groups, which go by name if each has several rows."""
    if len(table.rows) <= _MOST_OPEN + _FEWEST_IN_GROUP:
        return table, []
    rest = table.rows[_MOST_OPEN:]
    runs = [list(rows) for _, rows in groupby(rest, key=lambda row: row[0])]
    runs = runs if len(rest) >= _FEWEST_IN_GROUP * len(runs) else [rest]
    groups = [rows[k : k + _MOST_IN_GROUP] for rows in runs for k in range(0, len(rows), _MOST_IN_GROUP)]
    return table._replace(rows=table.rows[:_MOST_OPEN]), [
        table._replace(title=_span(g), rows=g) for g in groups
    ]


def _span(rows: list[list[str]]) -> str:
    first, last = rows[0], rows[-1]
    return f"{first[0]}: {first[1]} to {last[1]}" if first[0] == last[0] else f"{first[0]} to {last[0]}"


def _recipe(presenter: AnyPresenter) -> dict[str, object]:
    """Return what the section "To repeat it" lists."""
    result, row = presenter.result, presenter.result._row
    return {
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


def _method_choices(presenter: AnyPresenter) -> dict[str, str]:
    choices = {}
    for key, label in presenter.method_details:
        value = presenter.result.details.get(key)
        if value is not None:
            choices[label] = text.figure(value, 4) if isinstance(value, float) else text.setting(value)
    return choices


def document(presenter: AnyPresenter, names: NamesToDraw = None) -> str:
    """Return the whole page, with its plots inside it."""
    from distsim.results import plots  # Matplotlib is slow to import, and a notebook's tables do not need it

    panels, failures = presenter.panels(names), presenter.failures()
    return _template("page.html").render(
        _lead(presenter),
        pictures=[
            (panel.caption, panel.title.replace(r"\$", "$"), b64encode(plots.svg(panel)).decode())
            for panel in panels
        ],
        undrawn=presenter.undrawn(panels),
        grids=list(map(_folded, presenter.tables(_MOST_ROWS))),
        entries=presenter.curve_tables(_MOST_ROWS),
        warnings=presenter.result.warnings[:_MOST_WARNINGS],
        chosen=_method_choices(presenter),
        recipe={label: text.setting(value) for label, value in _recipe(presenter).items() if value},
        failures=failures[:_MOST_FAILURES],
        more_failures=len(failures) - _MOST_FAILURES,
    )
