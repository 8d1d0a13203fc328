from dataclasses import replace

import asian
import computer
import discounted
import jackknife_tables
import numpy as np
import pandas as pd
import pytest
from cases import CYCLES, PAIR
from scipy import stats
from support import agrees, warned

import distsim
from distsim import InputError, Replications


def kept(experiment, folder, **options):
    found = distsim.run(experiment, seed=1, out=folder, keep=True, workers=1, **options)
    return found, pd.read_parquet(folder / "observations" / found.run_id)


def test_the_asian_call():
    found = distsim.run(Replications(asian.call, vectorized=True), n=2e6, seed=2, workers=1)
    assert agrees(found.estimate, 13.120)


@pytest.mark.slow
def test_closed_forms_of_the_examples():
    variance = replace(
        CYCLES, derived={"wait": "total / count", "var": "squares / count - (total / count)**2"}
    )
    found = distsim.run(variance, n=1e6, seed=1)
    assert agrees(found["wait"], 9) and agrees(found["var"], 99)
    cost = Replications(discounted.cycle, derived={"cost": lambda downtime, factor: downtime / (1 - factor)})
    assert agrees(distsim.run(cost, n=3e4, seed=1).estimate, 0.5 / (0.1 * 2.6))
    system = Replications(computer.cycle, outputs=["total", "jobs", "time"], derived={"r": "total / jobs"})
    assert agrees(distsim.run(system, n=1e4, seed=1).estimate, 8)


def test_the_delta_method(tmp_path):
    found, rows = kept(CYCLES, tmp_path, n=500)
    ratio = rows["total"].sum() / rows["count"].sum()
    stderr = (rows["total"] - ratio * rows["count"]).std() / rows["count"].mean() / 500**0.5
    assert (found["wait"].value, found["wait"].stderr) == pytest.approx((ratio, stderr))
    assert found.targets == ["wait"]
    assert found.details["variance_cost"]["wait"] == pytest.approx(stderr**2 * rows["count"].sum())


@pytest.mark.parametrize(("n", "how"), [(30, "exact"), (65_536, "exact"), (70_000, "summary")])
def test_the_jackknife(n, how, tmp_path):
    found, rows = kept(replace(CYCLES, jackknife=True), tmp_path, n=n)
    total, count = rows["total"].to_numpy(), rows["count"].to_numpy()
    plain, left_out = total.sum() / count.sum(), (total.sum() - total) / (count.sum() - count)
    bias, close = (n - 1) * (left_out.mean() - plain), 1e-5 if how == "exact" else 0.05
    assert found.details["jackknife"] == how
    assert (found["wait"].bias, found["wait"].stderr) == pytest.approx(
        (bias, ((n - 1) * left_out.var()) ** 0.5), rel=close
    )
    assert found["wait"].value == pytest.approx(plain - found["wait"].bias)


@pytest.mark.slow
@pytest.mark.parametrize(("table", "repeats"), [("I", 1500), ("II", 300)])
def test_the_papers_tables(table, repeats):
    gaps = [gap for *_, gap in jackknife_tables.column(table, 500, repeats)]
    assert len(gaps) == 5 and max(map(abs, gaps)) < 4


@pytest.mark.slow
@pytest.mark.parametrize("budget", [777, 2e7])
def test_a_budget_is_cut_at_the_exact_replication(budget, tmp_path):
    costs = kept(CYCLES, tmp_path, n=budget // 9 + 500)[1]["count"].cumsum()
    within = int((costs <= budget).sum())
    for overrun, n in (("drop", within), ("finish_first", within), ("finish", within + 1)):
        found = distsim.run(replace(CYCLES, overrun=overrun), budget=budget, seed=1)
        assert (found.n, found.cost, found.reason) == (n, costs[n - 1], "budget")


def test_a_budget_too_small_for_one_replication():
    dear = Replications(lambda rng: {"x": 3.0, "work": 10}, cost="work")
    found = distsim.run(dear, budget=5)
    assert (found.n, found.estimate.value) == (0, None) and warned(found, "too small")
    assert distsim.run(replace(dear, overrun="finish_first"), budget=5).estimate.value == 3


def test_a_budget_in_seconds_of_cpu():
    found = distsim.run(
        Replications(lambda rng: rng.random(10**4).mean(), cost="cpu"), budget=0.05, workers=1
    )
    assert found.reason == "budget" and found.targets == ["value"]
    assert found.cost == pytest.approx(found.n * found["cpu"].value) and found.cost <= 0.05


def test_controls_match_a_regression(tmp_path):
    found, rows = kept(replace(PAIR, controls={"a": 3}), tmp_path, n=60)
    line = stats.linregress(rows["a"] - 3, rows["b"])
    assert (found["b"].value, found["b"].stderr) == pytest.approx((line.intercept, line.intercept_stderr))


def test_quantiles_as_targets():
    tail = Replications(
        lambda rng, size: rng.exponential(size=size), vectorized=True, quantiles={"value": [0.99]}
    )
    found = distsim.run(tail, rtol=0.005, targets=["value_q0.99"], seed=1)
    assert agrees(found.estimate, np.log(100)) and found.estimate.half_width <= 0.005 * found.estimate.value


def outputs(rng):
    return {"x": (x := rng.normal()), "twice": 2 * x, "y": x + rng.normal(), "zero": 0.0}


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"controls": {"x": 0, "twice": 0}}, "'x', 'twice' are collinear"),
        ({"controls": {"x": 5}}, "far from the means"),
        ({"derived": {"r": "y / zero"}}, "zero denominator"),
        ({"quantiles": {"x": [0.9999]}}, "too few replications"),
    ],
)
def test_warnings(options, words):
    assert warned(distsim.run(Replications(outputs, **options), n=200, seed=1), words)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"cost": "x"}, "is negative"),
        ({"cost": "work"}, "Unknown output given as cost"),
        ({"derived": {"r": "y / z"}}, "Unknown output in derived 'r'"),
        ({"derived": {"x": "y"}}, "both an output and a derived"),
        ({"quantiles": {"x": [50]}}, "write 0.5"),
        ({"overrun": "keep"}, "'finish'"),
    ],
)
def test_mistakes(options, words):
    with pytest.raises(InputError, match=words):
        distsim.run(Replications(outputs, **options), budget=200, seed=1)
