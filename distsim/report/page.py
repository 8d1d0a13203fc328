"""A result as HTML: a whole page that needs no network, or tables for a notebook."""

import json
from base64 import b64encode
from functools import cache
from itertools import groupby
from typing import Any

import jinja2

from distsim.inputs import checks
from distsim.report import grids, screen, text
from distsim.report.text import Grid

_MOST_FAILURES = 20
_MOST_WARNINGS = 50
_MOST_SCENARIOS = 50
_MOST_OPEN = 24  # rows of a table; the rest are folded away
_MOST_ROWS = 5000  # of a table, which then takes 2 MB
_MOST_IN_GROUP, _FEWEST_IN_GROUP = 200, 5
_DETAILS = {
    "rule": "Outer rule",
    "m": "Outer points in the largest stage",
    "efforts": "Inner efforts at each",
    "randomizations": "Randomisations",
    "debias": "Inner bias extrapolated away",
    "method": "Variance estimator",
    "warmup": "Warm-up cut",
    "sigma": "Sigma of the time average",
    "effective_sample_size": "Effective sample size",
    "cycles": "Whole cycles",
    "jackknife": "Jackknife",
    "width": "First width",
    "gain_times_slope": "Gain times slope",
    "coarsest_level": "Coarsest level used",
    "finest_level": "Finest level",
    "bias_rate": "Rate at which the bias falls",
    "variance_rate": "Rate at which the variance falls",
    "cost_rate": "Rate at which the cost grows",
}


@cache
def _templates() -> jinja2.Environment:
    return jinja2.Environment(
        loader=jinja2.PackageLoader("distsim.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        finalize=lambda value: value if hasattr(value, "__html__") else text.safe(value, keep="\n"),
        trim_blocks=True,
        lstrip_blocks=True,
    )


def _lead(result: Any) -> dict[str, Any]:
    summary, remarks = screen.lead(result)
    return {"result": result, "summary": summary, "remarks": remarks}


def fragment(result: Any) -> str:
    own = {"grids": screen.fitted(result), "rest": screen.where_the_rest_is(result)}
    return (
        _templates()
        .get_template("notebook.html")
        .render(_lead(result) | own, warnings=screen.warning_lines(result.warnings))
    )


def _folded(grid: Grid) -> tuple[Grid, list[Grid]]:
    """Its first rows, and the others in groups: by name if each has several rows."""
    if len(grid.rows) <= _MOST_OPEN + _FEWEST_IN_GROUP:
        return grid, []
    rest = grid.rows[_MOST_OPEN:]
    runs = [list(rows) for _, rows in groupby(rest, key=lambda row: row[0])]
    runs = runs if len(rest) >= _FEWEST_IN_GROUP * len(runs) else [rest]
    groups = [rows[k : k + _MOST_IN_GROUP] for rows in runs for k in range(0, len(rows), _MOST_IN_GROUP)]
    return grid._replace(rows=grid.rows[:_MOST_OPEN]), [grid._replace(title=_span(g), rows=g) for g in groups]


def _span(rows: list[list[str]]) -> str:
    first, last = rows[0], rows[-1]
    return f"{first[0]}: {first[1]} to {last[1]}" if first[0] == last[0] else f"{first[0]} to {last[0]}"


def _scenarios(result: Any) -> str:
    """A name does not say what the scenario sets, as a label does."""
    if result.kind == "selection":
        return f"{result.details['scenarios']:,}"
    lines = [
        one["label"]
        if "=" in one["label"]
        else f"{one['label']}: {checks.joined(_words(one['params']).splitlines(), 8)}"
        for one in result.details.get("scenarios", ())
    ]
    return checks.joined(lines, _MOST_SCENARIOS, "\n") if lines else ""


def _is_table(value: Any) -> bool:
    return isinstance(value, dict) and any(isinstance(item, dict) for item in value.values())


def _words(value: Any, top: bool = True) -> str:
    if top and isinstance(value, dict):
        listed = {f"{key}.{k}": v for key, item in value.items() if _is_table(item) for k, v in item.items()}
        flat = {key: item for key, item in value.items() if not _is_table(item)} | listed
        return "\n".join(f"{key} = {_words(item, False)}" for key, item in flat.items())
    return value if top and isinstance(value, str) else json.dumps(value, ensure_ascii=False)


def _recipe(result: Any) -> dict[str, Any]:
    row, options = result._row, result._stored("options")
    timed = result.reason in ("seconds", "interrupted") and result.kind not in ("sweep", "selection", "study")
    return {
        "Data" if result.kind == "analysis" else "Model": row["model"],
        "Kind": result.kind,
        "Parameters": result._stored("params"),
        "Experiment": result._stored("experiment"),
        "Scenarios": _scenarios(result),
        "Within": result.details.get("within_asked"),
        "Options": options if result.kind != "study" else None,
        "Count": f"The clock ended this run. Its count was {result.n}." if timed else None,
        "Seed": row["seed"],
        "Run": result.run_id,
        "Started": f"{row['started']:%Y-%m-%d %H:%M:%S} UTC",
        "Took": f"{text.duration(row['seconds'])} ({row['executor']})",
        "Fingerprint": row["fingerprint"],
        "Versions": ", ".join(f"{name} {version}" for name, version in result._stored("versions").items()),
    }


def _failures(result: Any) -> list[Any]:
    runs = [result, *getattr(result, "results", ()), *filter(None, [getattr(result, "winner", None)])]
    return [failure for one in runs for failure in getattr(one, "failures", ())]


def document(result: Any, names: Any = None) -> str:
    from distsim.report import choosing, panels, plots

    chosen = {words: result.details.get(key) for key, words in _DETAILS.items()}
    chosen = {k: text.figure(v, 4) if isinstance(v, float) else v for k, v in chosen.items() if v is not None}
    failures = _failures(result)
    drawn = panels.of(result, names)
    return (
        _templates()
        .get_template("page.html")
        .render(
            _lead(result),
            pictures=[
                (panel.caption, panel.title.replace(r"\$", "$"), b64encode(plots.svg(panel)).decode())
                for panel in drawn
            ],
            undrawn=choosing.undrawn(result, drawn),
            grids=list(map(_folded, grids.of(result, _MOST_ROWS))),
            entries=grids.entries(result, _MOST_ROWS),
            warnings=result.warnings[:_MOST_WARNINGS],
            chosen={name: _words(value) for name, value in chosen.items()},
            recipe={name: _words(value) for name, value in _recipe(result).items() if value},
            failures=failures[:_MOST_FAILURES],
            more_failures=len(failures) - _MOST_FAILURES,
        )
    )
