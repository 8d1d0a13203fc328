"""What users pickled under a release still opens, and a result of the latest one still says the same."""

import json
import pickle

import pickled
import pytest
from stored_runs import IN_FORMAT_1, RUNS, perform
from support import findings, flattened

import distsim

FIRST, LATEST = "618a779", "2c1c8b7"
EVERY = [(FIRST, kind) for kind in IN_FORMAT_1] + [(LATEST, kind) for kind in RUNS]


def result_of(release, kind):
    return pickle.loads(pickled.read(release, f"{kind}/result.pickle"))


def contents(result):
    """Return every figure and warning of a result and of its scenarios, by a path to each."""
    tables = {name: list(rows) for name, rows in result._tables.items() if name not in ("runs", "failures")}
    own = {"details": findings(result), "figures": result._stored("figures"), "warnings": result.warnings}
    scenarios = [*getattr(result, "results", ()), *filter(None, [getattr(result, "winner", None)])]
    every = flattened(tables | own | {"reason": result.reason, "scenarios": list(map(contents, scenarios))})
    return {path: value for path, value in every.items() if not path.endswith("_id")}


@pytest.mark.parametrize(("release", "kind"), [*EVERY, (FIRST, "analysis"), (LATEST, "analysis")])
def test_a_result_opens_and_prints(release, kind):
    result = result_of(release, kind)
    assert type(result) is getattr(distsim, type(result).__name__)
    assert result.name in repr(result) and result.table().num_rows


@pytest.mark.slow
@pytest.mark.parametrize(("release", "kind"), [pair for pair in EVERY if pair[1] != "compiled"])
def test_an_experiment_opens_and_runs_as_a_new_one_does(release, kind):
    entry, experiment, options = RUNS[kind]
    opened = pickle.loads(pickled.read(release, f"{kind}/experiment.pickle"))
    assert type(opened) is type(experiment)
    assert contents(entry(opened, seed=1, workers=1, **options)) == contents(perform(kind))


@pytest.mark.parametrize("kind", RUNS)
def test_a_fresh_run_has_the_figures_warnings_and_trace_of_the_release(kind):
    before = contents(result_of(LATEST, kind))
    floats = {path: value for path, value in before.items() if isinstance(value, float)}
    # Last bits differ between processors. side_by_side.py compares them all on one.
    before |= {path: pytest.approx(value, rel=1e-6, abs=1e-9) for path, value in floats.items()}
    assert contents(perform(kind)) == before


@pytest.mark.parametrize("kind", [*RUNS, "analysis"])
def test_the_text_the_report_and_the_json_are_those_of_the_release(kind):
    before = json.loads(pickled.read(LATEST, f"{kind}/presentation.json"))
    now = pickled.presentation(result_of(LATEST, kind))
    if kind == "sweep nested":  # a standard error that is only rounding error is shown as 0
        before["text"] = before["text"].replace("2.18323e-17", "0".rjust(10)).replace("   std.", "  std.")
        before |= {form: before[form].replace("2.18323e-17", "0") for form in ("notebook", "report")}
    assert now == before
