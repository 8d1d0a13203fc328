"""Models as people write them, limits, failures, resumes, job files and bad input."""

import json
import os
import time
from collections import namedtuple
from dataclasses import dataclass

import numba
import numpy as np
import pandas as pd
import pytest
from support import ON_PROCESSES, bits, command, warned, write

import distsim
from distsim import InputError, ModelError, Replications
from distsim.cli import main
from distsim.compare.selection.samplers import EliminationSampler

MEANS = {"mean": [0.0, 0.1, 0.2, 0.25, 0.3]}


def noisy(rng, mean=0.0, spread=1.0):
    return mean + spread * rng.normal(size=40)[int(100 * mean) % 40]


def best_of(model, grid=MEANS, **options):
    return distsim.select(model, grid, **{"maximize": "value", "seed": 1, "workers": 1} | options)


Pair = namedtuple("Pair", "first second")


def mixed(rng, count, rate, is_on, weights, pair, named, policy):
    level = rate * weights[1] + pair[0] + named.second + is_on + (policy == "late")
    return level + rng.exponential(count), np.full(count, rng.random())


@pytest.mark.slow
def test_a_compiled_model_loops_over_scenarios_and_gives_pythons_numbers(monkeypatch):
    grid = {
        "count": [2, 3],
        "rate": [0.1, 0.3],
        "is_on": [False, True],
        "weights": [[1.0, 2.0], [1.0, 1.5]],
        "pair": [(0, 1), (1, 0)],
        "named": [Pair(1, 0.0), Pair(1, 0.25)],
        "policy": ["early", "late"],
    }
    compiled, calls, group_rows = numba.njit(mixed), [], EliminationSampler._group_rows
    monkeypatch.setattr(EliminationSampler, "_group_rows", lambda *args: calls.append(1) or group_rows(*args))
    found = [
        best_of(Replications(one, outputs=["value", "busy"]), grid, within=0.05) for one in (compiled, mixed)
    ]
    assert bits(found[0]) == bits(found[1]) and len(compiled.signatures) <= 2 and calls
    assert found[0].best == {name: values[name != "weights"] for name, values in grid.items()}
    assert len(found[0].winner.curve("busy")) == 3


def test_the_best_has_the_objects_that_were_given(tmp_path):
    @dataclass
    class Plan:
        beds: list

    def ward(rng, plan, bonus=0.0):
        plan.beds.append(1)
        return sum(plan.beds) + bonus + rng.normal()

    large = Plan([5])
    scenarios = {"small": {"plan": Plan([1]), "bonus": 1.0}, "large": {"plan": large}}
    found = best_of(ward, None, scenarios=scenarios, within=0.1, out=tmp_path)
    assert (found.scenario, found.best, large.beds) == ("large", {"bonus": 0.0, "plan": large}, [5])
    assert distsim.load(tmp_path).best == {"bonus": 0.0, "plan": {"beds": [5]}}
    assert abs(found.estimate.value - 6) < 0.5


def test_an_entry_that_may_be_undefined_by_a_seeded_model():
    def waits(seed, mean):
        rng = np.random.default_rng([seed, int(100 * mean)])
        return {"wait": None if rng.random() < 0.7 else [1.0, rng.normal(mean)]}

    found = best_of(
        Replications(waits, undefined="wait"), {"mean": [0, 0.3, 0.6]}, maximize="wait[1]", within=0.1
    )
    assert found.best == {"mean": 0.6} and found.estimate.low < 0.6 < found.estimate.high


def test_a_limit_that_ends_before_any_scenario_has_a_value():
    found = best_of(Replications(lambda rng, mean: np.nan, undefined=True), n=100)
    assert (found.best, found.within, found.estimate.value) == (None, np.inf, None)
    assert warned(found, "no value in any scenario yet") and "no choice yet" in repr(found)


def test_mirrored_pairs_are_the_units():
    def growth(rng, mean):
        return mean + np.exp(rng.random(4)[int(100 * mean)])

    grid = {"mean": [0, 0.01, 0.02]}
    paired, plain = (
        best_of(Replications(growth, sampling=how), grid, within=0.005)
        for how in ("antithetic", "independent")
    )
    assert paired.best == plain.best == {"mean": 0.02} and paired.n < plain.n / 5


def test_a_tolerance_and_kept_rows_are_the_winners():
    found = best_of(noisy, within=0.2, atol=0.02, keep=True)
    assert found.estimate.half_width <= 0.02 and found.reason == "precision"
    assert len(found.winner.observations()) == found.winner.n > 5000


@pytest.mark.parametrize("limit", ["n", "budget"])
@pytest.mark.parametrize("total", [12, 13, 57, 499, 560, 5000])
def test_a_limit_counts_every_replication(limit, total):
    calls = []

    def counted(rng, mean):
        return calls.append(1) or noisy(rng, mean)

    found = best_of(counted, **{limit: total})
    assert (found.n, found.reason) == (total, limit) and found.estimate.half_width
    assert len(calls) <= 1.02 * total + 2  # and those of the reproducibility check
    assert warned(found, "roughly normal") == (total < 560)
    short = best_of(noisy, within=0.01, **{limit: total})
    assert short.n <= total and short.reason == limit and short.within > 0.01 and warned(short, "fall short")


def test_a_limit_that_is_not_reached_changes_nothing():
    assert bits(best_of(noisy, within=0.1, budget=1e6, n=1e6)) == bits(best_of(noisy, within=0.1))


@pytest.mark.parametrize("budget", [300, 3000, 100_000])
def test_a_budget_in_the_models_own_cost(budget):
    def dear(rng, mean):
        return {"value": noisy(rng, mean), "work": 1 + 20 * mean * rng.random()}

    found = best_of(Replications(dear, cost="work"), budget=budget)
    assert budget - 7 < found.cost <= budget and found.n < 0.7 * budget and found.estimate.half_width
    assert found.reason == "budget" and (budget < 100_000 or found.best == {"mean": 0.3})


def test_by_the_clock_there_is_time_left_for_the_winner(own_clock):
    def slow(rng, mean):
        time.sleep(0.001)
        return noisy(rng, mean, 0.2)

    began, found = time.monotonic(), best_of(slow, {"mean": np.arange(31) / 100}, seconds=2)
    assert time.monotonic() - began < 4 and found.reason == "seconds" and found.best["mean"] > 0.2
    assert found.winner.n > 20 and found.table()["n"][0].as_py() > 2 * found.table()["n"][-1].as_py()


def test_a_slow_first_call_does_not_hurry_the_elimination(own_clock):
    waits = [0.5]

    def importing(rng, mean):
        time.sleep(waits.pop() if waits else 0)
        return noisy(rng, mean)

    assert best_of(importing, within=0.5, seconds=3).details["first_look"] == 100


def fragile(rng, mean):
    if mean == 0 or rng.random() < mean / 50:
        raise ValueError("it broke")
    return mean + rng.normal()


@pytest.mark.slow
@pytest.mark.parametrize("model", [fragile, numba.njit(fragile)], ids=["python", "compiled"])
def test_failures_name_their_scenario_and_replay(model):
    with pytest.raises(ModelError, match=r"it broke \(in the scenario mean=0.25\)") as raised:
        best_of(model, {"mean": [0.001, 0.25, 0.3]}, within=0.1, min_n=1000)
    assert raised.value._scenario == {"mean": 0.25}
    found = best_of(model, within=0.1, on_error="skip", min_n=400)
    assert found.best == {"mean": 0.3} and warned(found, "conditional on success")
    assert (
        warned(found, "left out of the choice: mean=0.0.")
        and found.table()["status"][-1].as_py() == "no value"
    )
    for failure, mean in ((raised.value, 0.25), (found.failures[-1], 0.3)):
        with pytest.raises(ModelError, match="it broke"):
            distsim.replay(Replications(model, params={"mean": mean}), 1, failure.index)
    with pytest.raises(ModelError, match="Every call"):
        best_of(model, {"mean": [0, 60]}, within=0.1, on_error="skip")


@pytest.mark.slow
def test_a_call_that_kills_its_worker_is_one_failure():
    def deadly(rng, mean):
        if mean == 0.1 and rng.random() == first:
            os._exit(1)
        return mean + rng.normal()

    first = distsim.replay(lambda rng: rng.random(), 1, 3)["value"]
    found = best_of(deadly, {"mean": [0.0, 0.1, 9]}, within=1, min_n=5, on_error="skip", **ON_PROCESSES)
    (failure,) = found.failures
    assert failure.index == 3 and "mean=0.1" in failure.error and found.best == {"mean": 9}


@pytest.mark.parametrize("first", [{"within": 0.5}, {"within": 0.02, "budget": 1500}])
def test_a_resume_goes_on_to_what_a_fresh_run_gives(first, tmp_path):
    stored = {"out": tmp_path, "keep": True, "seed": 4}
    before, fresh = best_of(noisy, **first, **stored), best_of(noisy, within=0.02, seed=4)
    after = best_of(noisy, within=0.02, resume=True, **stored)
    assert after.table() == fresh.table() and after.estimate == fresh.estimate
    assert after.n == fresh.n + before.winner.n * (before.scenario != after.scenario)
    assert len(after.winner.observations()) == after.winner.n
    assert best_of(noisy, resume=True, **stored).table() == fresh.table()
    assert distsim.load(tmp_path).winner.estimates == fresh.winner.estimates


def test_a_resume_that_changes_the_winner_keeps_the_first_ones_run(tmp_path):
    def first(seed, **more):
        return best_of(noisy, within=0.001, n=600, seed=seed, **more)

    seed = next(seed for seed in range(20) if first(seed).best != {"mean": 0.3})
    before = first(seed, out=tmp_path, keep=True)
    after = best_of(noisy, within=0.001, n=30_000, seed=seed, out=tmp_path, resume=True)
    assert after.best == {"mean": 0.3} and len(after.winner.observations()) == after.winner.n >= 100
    assert after.n == sum(after.table()["n"].to_pylist()) + before.winner.n + after.winner.n <= 30_000
    assert distsim.load(tmp_path, before.winner.run_id).estimates == before.winner.estimates


def test_a_resume_that_would_void_the_guarantee(tmp_path):
    best_of(noisy, budget=1000, out=tmp_path)
    for changed, words in (
        ({"confidence": 0.99}, "confidence of 0.95"),
        ({"min_n": 150}, "too late"),
        ({"maximize": None, "minimize": "value"}, "maximize was"),
        ({"grid": {"mean": [0.01, 0.11]}}, "none of the stored scenarios"),
        ({"budget": 700}, "already"),
    ):
        with pytest.raises(InputError, match=words):
            best_of(noisy, **{"out": tmp_path, "resume": True} | changed)
    found = best_of(noisy, within=0.01, out=tmp_path, resume=True)
    assert found.reason == "stalled" and found.within > 0.01 and warned(found, "cannot come back")


def test_thousands_of_scenarios_make_a_few_files(tmp_path):
    found = best_of(
        numba.njit(lambda rng, mean: mean + rng.normal()), {"mean": range(5000)}, within=1, out=tmp_path
    )
    assert len(list(tmp_path.rglob("*-*.parquet"))) < 8 and found.best == {"mean": 4999}
    assert list(pd.read_parquet(tmp_path / "selections")["rank"]) == list(range(1, 5001))
    assert max(file.stat().st_size for file in tmp_path.rglob("*.npz")) < 50 * 5000 + 20_000


def test_the_bar_shows_the_survivors_and_the_sample_best(capsys, monkeypatch):
    monkeypatch.setattr("distsim.running.progress.min", lambda *args: 0, raising=False)  # no pause
    best_of(noisy, within=0.05, progress=True)
    assert " of 5 in the race  leader mean=0." in capsys.readouterr().err


def test_the_plot_has_the_differences():
    found = best_of(noisy, within=0.1)
    points = found.plot().axes[0].lines[-1].get_xdata()
    assert list(points) == found.table()["difference"].to_pylist()[1:]


@pytest.mark.slow
def test_a_job(tmp_path, capsys):
    write(
        tmp_path / "m.py",
        "def f(rng, x, y=0): return 1 / x + y + rng.normal() * x\ndef xs(): yield from ({'x': 1}, {'x': 2})",
    )
    head = '[experiment]\nmodel = "m.py:f"\n[run]\nseed = 1\n[select]\nminimize = "value"\nwithin = 0.1\n'
    job, out = tmp_path / "job.toml", str(tmp_path / "results")
    for table in ("x = [1, 2]", "grid = { x = [1, 2] }", 'scenarios = "m.py:xs"'):
        write(job, head + table)
        assert main(["run", str(job), "--out", out, "--json", "--set", "y=3"]) == 0
        found = json.loads(capsys.readouterr().out)
        assert found["best"] == {"x": 2} and found["estimate"]["low"] < 3.5 < found["estimate"]["high"]
    assert main(["show", out]) == 0 and "Where the work went" in capsys.readouterr().out
    assert main(["run", str(job), "--out", out, "--set", "y=3", "--resume", "--within", "0.01"]) == 0
    assert distsim.load(out).within == 0.01
    assert main(["run", str(job), "--out", out, "--budget", "8"]) == 3
    for table, words in (
        ("x = [1, 2]\nwithn = 1", "Did you mean 'within'"),
        ("x = [1, 2]\n[sweep]\nx = [1]", "not both"),
        ("", "Give one of grid"),
        ('scenarios = "m.py:f"', "was called for scenarios"),
    ):
        write(job, head + table)
        assert main(["run", str(job), "--out", out]) == 2 and words in capsys.readouterr().err
    write(job, head + "x = [1, 0]")
    assert "--index 0 --set x=0" in command("run", job, "--out", out, status=1).stderr


def curve(rng, mean):
    return {"path": rng.normal(mean, 1, 3), "wait": rng.random(), "none": 0.0}


@pytest.mark.parametrize(
    ("experiment", "options", "words"),
    [
        (noisy, {"minimize": "value"}, "one of maximize and minimize"),
        (noisy, {"maximize": None}, "one of maximize and minimize"),
        (noisy, {"maximize": True}, "name of one output"),
        (curve, {"maximize": "wiat"}, "Did you mean 'wait'"),
        (curve, {"maximize": "path"}, "not one number"),
        (curve, {"maximize": "wait", "targets": "pth"}, "Unknown target 'pth'"),
        (Replications(curve, quantiles={"wait": 0.9}), {"maximize": "wait_q0.9"}, "is a quantile"),
        (Replications(curve, derived={"twice": "2 * path"}), {"maximize": "twice[1]"}, "formula of its own"),
        (Replications(curve, derived={"value": "wait / none"}), {"min_n": 20_000}, "no value in any"),
        (Replications(curve, derived={"value": "wait", "other": "2 * wiat"}), {}, "'wiat'"),
        (noisy, {"within": 0}, "within must be above 0"),
        (noisy, {"within": "1%"}, "within must be a finite number"),
        (noisy, {"within": None}, "Nothing says when to stop"),
        (noisy, {"within": None, "atol": 0.1}, "only for the winner"),
        (noisy, {"grid": {"mean": [1]}}, "two or more scenarios"),
        (noisy, {"grid": {"maen": [1, 2]}}, "Did you mean 'mean'"),
        (noisy, {"budget": 11}, "too small to try each of the 5 scenarios.*Give 12 or more"),
        (Replications(curve, cost="wait"), {"maximize": "wait", "budget": 2}, "too small to try each"),
        (noisy, {"n": 400, "min_n": 100}, "Give 502 or more"),
        (Replications(noisy, sampling="sobol"), {}, "does not take"),
        (Replications(lambda seed, mean: mean, seeds=range(9)), {}, "Leave seeds out"),
        (distsim.Rotation(lambda u, mean: u), {}, "Rotation has none"),
    ],
)
def test_bad_input(experiment, options, words):
    with pytest.raises(InputError, match=words):
        best_of(experiment, **{"within": 0.1} | options)
