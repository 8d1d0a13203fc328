"""A resume changes a sweep's scenarios, or adds estimates. The reference is always a run from scratch."""

import shutil
from collections import Counter
from unittest.mock import patch

import numpy as np
import pyarrow.parquet as pq
import pytest
import stored_runs
from scipy import stats
from support import ROOT, bits, counting_calls, interrupted_after, write

import distsim
from distsim import InputError, Replications
from distsim.cli import main
from distsim.running.record import RunRecorder

CALLS = Counter()


def ward(rng, beds=1, staff=3):
    CALLS[beds, staff] += 1
    stay = rng.exponential(1 / beds)
    if stay > 4 / beds:
        raise ValueError("too long")
    return {"stay": stay, "cost": staff + stay * rng.random()}


def stored_tables(out, run_id):
    """Every table of a run, with each id replaced by its scenario's label, and without the times."""
    runs = pq.read_table(out / "runs" / f"{run_id}.parquet").to_pylist()
    labels = {row["run_id"]: row["scenario"] for row in runs}
    folders = [out / "observations" / member for member in labels]
    folders += [folder for folder in out.iterdir() if folder.name not in ("state", "observations")]
    tables = {}
    for folder in folders:
        for file in sorted(folder.glob("*.parquet")):
            for row in pq.read_table(file).to_pylist():
                if row["run_id"] in labels:
                    row = {key: labels.get(v) if key.endswith("_id") else v for key, v in row.items()}
                    row |= dict.fromkeys(("started", "finished", "seconds", "executor"))
                    tables.setdefault((file.relative_to(out).parts[0], row["run_id"]), []).append(row)
    return tables


def sweep(out, grid, experiment=ward, **options):
    """Resume the store's sweep, and return it with the calls that it made."""
    options = {"n": 60, "seed": 1, "workers": 1, "on_error": "skip", "resume": any(out.glob("*"))} | options
    with counting_calls(CALLS) as calls:
        return distsim.sweep(experiment, grid, out=out, **options), calls


def test_a_sweep_gains_drops_and_reorders_scenarios(tmp_path):
    out = tmp_path / "grown"
    steps = [([1, 2], {1, 2}), ([1, 2, 3], {3}), ([3, 1], set()), ([3], set()), ([2, 4, 3, 2], {4, 2})]
    ids = {}
    for k, (beds, new) in enumerate(steps):
        grown, calls = sweep(out, {"beds": beds}, keep=True)
        fresh, _ = sweep(tmp_path / str(k), {"beds": beds}, keep=True)
        assert calls == {(count, 3): 60 for count in new}
        assert stored_tables(out, grown.run_id) == stored_tables(tmp_path / str(k), fresh.run_id)
        assert bits(grown) == bits(fresh) == bits(distsim.load(out))
        for count, scenario in zip(beds[:3], grown.results, strict=False):
            assert ids.setdefault(scenario.run_id, count) == count
    assert len(ids) == 4 and grown.results[0].failures


def test_scenarios_are_known_by_all_their_parameters(tmp_path):
    sweep(tmp_path, {"beds": [1, 2]})
    assert sweep(tmp_path, {"staff": [3, 4], "beds": [2]})[1] == {(2, 4): 60}
    named = {"base": {}, "other": {"staff": 4}, "small": {"beds": 1}}
    fixed = Replications(ward, params={"beds": 2})
    assert not sweep(tmp_path, None, fixed, scenarios=named)[1]
    assert sweep(tmp_path, None, fixed, scenarios=named | {"other": {"staff": 5}})[1] == {(2, 5): 60}
    with pytest.raises(InputError, match="'beds' was 2, and is now 3"):
        sweep(tmp_path, None, Replications(ward, params={"beds": 3}), scenarios=named)
    with pytest.raises(InputError, match="none of the stored scenarios"):
        sweep(tmp_path, {"beds": [7, 8]})
    with pytest.raises(InputError, match="code changed"):
        sweep(tmp_path, {"beds": [1, 2, 3]}, lambda rng, beds: 1.0, name="ward")


def scaled(rng, by):
    return rng.random() * (float(open(by).read()) if isinstance(by, str) else by[0])


def test_changed_data_is_refused_even_if_its_scenario_was_away(tmp_path):
    a, b = (str(write(tmp_path / name, "1")) for name in "ab")
    out = tmp_path / "out"
    sweep(out, {"by": [a, b, np.ones(200)]}, scaled)
    with pytest.raises(InputError, match=r"in the code, data or fixed parameters of 'by=<ndarray"):
        sweep(out, {"by": [a, b, np.zeros(200)]}, scaled)
    sweep(out, {"by": [a]}, scaled)
    write(tmp_path / "b", "2")
    sweep(out, {"by": [a]}, scaled)
    with pytest.raises(InputError, match="b changed"):
        sweep(out, {"by": [a, b]}, scaled)


def test_tolerances(tmp_path):
    sweep(tmp_path / "a", {"beds": [1, 2]}, n=None, atol=0.1)
    grown, calls = sweep(tmp_path / "a", {"beds": [1, 2, 3]}, n=None)
    assert bits(grown) == bits(sweep(tmp_path / "b", {"beds": [1, 2, 3]}, n=None, atol=0.1)[0])
    assert set(calls) == {(3, 3)}
    options = {"n": None, "atol": 0.08, "tolerance_on": "differences"}
    before, _ = sweep(tmp_path / "c", {"beds": [1, 2]}, **options)
    grown, calls = sweep(tmp_path / "c", {"beds": [1, 2, 8]}, **options)
    old_count, count = (swept.results[0].n + len(swept.results[0].failures) for swept in (before, grown))
    assert grown.reason == "precision" and count > old_count
    assert calls == {(1, 3): count - old_count, (2, 3): count - old_count, (8, 3): count}
    assert bits(grown)[0] == bits(sweep(tmp_path / "d", {"beds": [1, 2, 8]}, n=count)[0])[0]


def inner(rng, t, z, beds=1):
    CALLS[beds] += 1
    return z * beds + rng.normal() / t**0.5


def process(rng, state, n, beds=1):
    CALLS[beds] += 1
    return rng.normal(beds, size=n), state


@pytest.mark.parametrize(
    ("experiment", "limit"),
    [
        (distsim.Nested(inner, {"z": stats.uniform()}), {"n": None, "budget": 3000, "on_error": None}),
        (distsim.SteadyState(process, 0), {"n": 1500, "keep": True, "on_error": None}),
    ],
)
def test_other_experiments(experiment, limit, tmp_path):
    for beds in ([1, 2], [2]):
        sweep(tmp_path / "a", {"beds": beds}, experiment, **limit)
    grown, _ = sweep(tmp_path / "a", {"beds": [3, 2, 1]}, experiment, **limit)
    fresh, _ = sweep(tmp_path / "b", {"beds": [3, 2, 1]}, experiment, **limit)
    assert stored_tables(tmp_path / "a", grown.run_id) == stored_tables(tmp_path / "b", fresh.run_id)


def test_an_interrupted_sweep_grows_and_a_killed_one_leaves_nothing_to_another_scenario(tmp_path):
    with interrupted_after(3):
        first, before = sweep(tmp_path / "a", {"beds": [1, 2]}, keep=True)
    assert first.reason == "interrupted"
    with patch.object(RunRecorder, "_write_checkpoint"):  # its rows are stored, but no checkpoint lists them
        sweep(tmp_path / "a", {"beds": [1, 9]})
    grown, after = sweep(tmp_path / "a", {"beds": [2, 3]})
    fresh, _ = sweep(tmp_path / "b", {"beds": [2, 3]}, keep=True)
    assert stored_tables(tmp_path / "a", grown.run_id) == stored_tables(tmp_path / "b", fresh.run_id)
    assert after[2, 3] == 60 - first.results[1].n < 60 and before[2, 3]


def test_the_run_with_most_of_the_scenarios_is_the_one_that_grows(tmp_path):
    by_beds, _ = sweep(tmp_path, {"beds": [1, 2]})
    sweep(tmp_path, {"staff": [3, 4]}, resume=False)
    assert sweep(tmp_path, {"beds": [1, 2, 3]})[0].run_id == by_beds.run_id


def day(rng, beds=1):
    CALLS[beds] += 1
    x, y = rng.normal(size=2)
    if x > 2.5:
        raise ValueError("too large")
    return {
        "index": np.exp(x) / beds,
        "work": 2 + np.tanh(y),
        "late": y if y > 0 else None,
        "path": [x, x + y],
    }


FEW = {"derived": {"twice": "2 * work"}, "quantiles": {"work": [0.5]}}
MORE = {
    "derived": {"ratio": lambda index, work: index / work, "twice": "2 * work"},
    "quantiles": {"late": [0.9], "work": [0.1, 0.5], "path": [0.5]},
}


@pytest.mark.parametrize(
    ("before", "options", "limit"),
    [
        ({}, {"cost": "work"}, {"budget": 700}),
        (FEW, {"sampling": "antithetic"}, {"n": 300}),
    ],
)
def test_kept_rows_give_new_estimates_with_no_call(before, options, limit, tmp_path):
    def run(out, estimates, **more):
        experiment = Replications(day, undefined="late", **estimates, **options)
        return distsim.run(experiment, out=tmp_path / out, seed=1, on_error="skip", workers=1, **more)

    with patch("distsim.engine.stages.summary.MAX_LEAF_SIZE", 256):  # so that the rows are not all raw
        run("a", before, keep=True, **limit)
        with counting_calls(CALLS) as calls:
            grown = run("a", MORE, resume=True)
        fresh = run("b", MORE, keep=True, **limit)
        assert bits(grown) == bits(fresh) and grown.warnings == fresh.warnings
        assert sum(calls.values()) <= 1 + 20 * ("budget" in limit)  # only those past the end of a budget
        assert [{**row, "run_id": 0} for row in distsim.load(tmp_path / "a")._rows("trace")] == [
            {**row, "run_id": 0} for row in fresh._rows("trace")
        ]
        assert bits(run("a", MORE, resume=True, n=600)) == bits(run("c", MORE, n=600))


def test_a_sweep_gains_estimates_while_a_scenario_is_away(tmp_path):
    few, more = (Replications(day, undefined="late", **estimates) for estimates in (FEW, MORE))
    sweep(tmp_path / "a", {"beds": [1, 2]}, few, keep=True)
    assert not sweep(tmp_path / "a", {"beds": [1]}, more)[1]
    grown, calls = sweep(tmp_path / "a", {"beds": [1, 2, 3]}, more)
    assert set(calls) == {3} and bits(grown) == bits(sweep(tmp_path / "b", {"beds": [1, 2, 3]}, more)[0])


def test_what_kept_rows_cannot_serve(tmp_path):
    def run(out, **estimates):
        experiment = Replications(day, undefined="late", **estimates)
        return distsim.run(experiment, n=20, seed=1, out=tmp_path / out, keep=out == "kept", resume=True)

    run("plain")
    with pytest.raises(InputError, match=r"quantiles gained entries.*without keep=True"):
        run("plain", quantiles={"work": 0.5})
    stored = run("kept", **FEW)
    with pytest.raises(InputError, match="'derived' was"):
        run("kept", **FEW | {"derived": {"twice": "3 * work", "half": "work / 2"}})
    with pytest.raises(InputError, match="wrok"):
        run("kept", **FEW | {"derived": {"twice": "2 * work", "half": "wrok / 2"}})
    assert run("kept", **FEW).estimates == stored.estimates
    shutil.rmtree(tmp_path / "kept" / "observations")
    with pytest.raises(InputError, match="need the 20 rows"):
        run("kept", **MORE)


@pytest.mark.parametrize("version", [1, 2])
def test_stores_of_the_released_versions_grow(version, tmp_path):
    shutil.unpack_archive(ROOT / f"tests/store/format_{version}.zip", tmp_path)

    def values(entry, experiment, name, **options):
        results = [
            entry(experiment, seed=1, workers=1, **options, **stored)
            for stored in ({"out": tmp_path, "resume": distsim.load(tmp_path, name).run_id}, {})
        ]
        grown, fresh = (result.table()["value"].to_pylist() for result in results)
        assert grown == pytest.approx(fresh, rel=1e-9)  # they were made on another processor

    values(distsim.sweep, stored_runs.pair, "sweep", grid={"scale": [0.25, 0.3]}, n=200)
    values(distsim.sweep, stored_runs.pair, "sweep, interrupted", grid={"scale": [0.3, 0.1, 0.2]}, n=200)
    more = {"derived": {"ratio": "x / y", "gap": "y - x"}, "quantiles": {"x": [0.5, 0.9]}}
    richer = Replications(stored_runs.pair, jackknife=True, cost="y", **more)
    values(distsim.run, richer, "replications", budget=1000, on_error="skip")
    if version == 2:
        problem = {"minimize": "value", "within": 0.02}
        values(
            distsim.select, stored_runs.inner, "selection", grid={"t": [4, 9], "z": [0, 0.05, 0.1]}, **problem
        )
        cut, fewer = "selection, interrupted late", {"t": [4], "z": [0, 0.1]}
        with pytest.raises(InputError, match="resume it once with its own scenarios"):
            values(distsim.select, stored_runs.inner, cut, grid=fewer, **problem)
        for grid in ({"t": [4, 9], "z": [0, 0.1]}, fewer):
            distsim.select(stored_runs.inner, grid, out=tmp_path, resume=cut, workers=1, **problem)


def test_a_job_file_gains_a_value(tmp_path):
    write(tmp_path / "grown_job.py", "def model(rng, beds):\n    return rng.exponential(1 / beds)\n")
    for out, beds, flags in (("a", [1, 2], []), ("a", [1, 2, 3], ["--resume"]), ("b", [1, 2, 3], [])):
        text = (
            f'[experiment]\nmodel = "grown_job.py:model"\n[sweep]\nbeds = {beds}\n[run]\nn = 50\nseed = 1\n'
        )
        assert (
            main(["run", str(write(tmp_path / "job.toml", text)), "--out", str(tmp_path / out), *flags]) == 0
        )
    assert bits(distsim.load(tmp_path / "a")) == bits(distsim.load(tmp_path / "b"))
