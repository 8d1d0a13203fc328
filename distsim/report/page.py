"""A result as HTML: a whole page that needs no network, or tables for a notebook."""

import json
from base64 import b64encode
from functools import cache
from typing import Any

import jinja2

from distsim.report import text

_MOST_FAILURES = 20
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
    return {
        "result": result,
        "summary": text.summary(result),
        "grids": [g for g in text.grids(result) if g.rows],
    }


def fragment(result: Any) -> str:
    return _templates().get_template("notebook.html").render(_lead(result))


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
    timed = result.reason in ("seconds", "interrupted") and result.kind not in ("sweep", "study")
    return {
        "Data" if result.kind == "analysis" else "Model": row["model"],
        "Kind": result.kind,
        "Parameters": result._stored("params"),
        "Experiment": result._stored("experiment"),
        "Scenarios": "\n".join(s["label"] for s in result.details.get("scenarios", ())),
        "Options": options if result.kind != "study" else None,
        "Count": f"The clock ended this run. Its count was {result.n}." if timed else None,
        "Seed": row["seed"],
        "Run": result.run_id,
        "Started": f"{row['started']:%Y-%m-%d %H:%M:%S} UTC",
        "Took": f"{text.duration(row['seconds'])} ({row['executor']})",
        "Fingerprint": row["fingerprint"],
        "Versions": ", ".join(f"{name} {version}" for name, version in result._stored("versions").items()),
    }


def document(result: Any) -> str:
    from distsim.report import panels, plots

    chosen = {words: result.details.get(key) for key, words in _DETAILS.items()}
    chosen = {k: text.figure(v, 4) if isinstance(v, float) else v for k, v in chosen.items() if v is not None}
    failures = [f for one in getattr(result, "results", [result]) for f in getattr(one, "failures", ())]
    return (
        _templates()
        .get_template("page.html")
        .render(
            _lead(result),
            pictures=[
                (panel.caption, panel.title.replace(r"\$", "$"), b64encode(plots.svg(panel)).decode())
                for panel in panels.of(result)
            ],
            chosen={name: _words(value) for name, value in chosen.items()},
            recipe={name: _words(value) for name, value in _recipe(result).items() if value},
            failures=failures[:_MOST_FAILURES],
            more_failures=len(failures) - _MOST_FAILURES,
        )
    )
