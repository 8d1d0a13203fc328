"""Estimates of curves: their bands, their tolerances, and points that do not vary."""

from dataclasses import replace

import duckdb
import numpy as np
import pandas as pd
import pytest
from cases import PRIOR, noisy, noisy_course
from scipy import stats
from support import agrees, warned

import distsim
from benchmarks.honesty import curves as problems
from distsim import InputError, Limit, Nested, Replications
from distsim.stats import bands


def run(experiment, **options):
    return distsim.run(experiment, **{"seed": 1, "workers": 1} | options)


def walk(rng):
    return {"x": np.append(5, 5 + rng.normal(size=30).cumsum()), "cost": rng.normal(100, 20)}


def test_entries_equal_the_same_outputs_returned_alone():
    def some(rng):
        return {"a": walk(rng)["x"][7]}

    assert run(walk, n=500)["x[7]"] == run(some, n=500)["a"]


@pytest.mark.slow
def test_a_band_holds_the_whole_mean_of_a_random_walk():
    """Pointwise intervals would cover about 60%, and Šidák's 99.6%."""
    trial = problems.band(problems.blocks(problems.walk), 0.1 * problems.STEPS, n=64)
    held = [trial(seed).covers for seed in range(400)]
    assert np.mean(held) == pytest.approx(0.95, abs=3 * (0.95 * 0.05 / 400) ** 0.5)


@pytest.mark.parametrize("correlation", [0, 0.8, 1])
def test_the_level_against_the_multivariate_normal(correlation):
    covariance = correlation + (1 - correlation) * np.eye(5)
    residuals = np.random.default_rng(1).multivariate_normal(np.zeros(5), covariance, 4000).T
    z = stats.norm.ppf((1 + bands.pointwise_level(residuals, 0.95)) / 2)
    joint = stats.multivariate_normal(cov=covariance, allow_singular=True, seed=1)
    assert joint.cdf(np.full(5, z), lower_limit=np.full(5, -z)) == pytest.approx(0.95, abs=0.012)


@pytest.mark.slow
def test_the_table_of_a_curve_and_the_stored_one(tmp_path):
    def daily(rng):
        return {
            "beds": pd.Series(rng.poisson(9, 3), pd.date_range("2026-01-30", periods=3)),
            "x": rng.random(4),
        }

    found = run(Replications(daily, quantiles={"x": [0.5]}), n=200, out=tmp_path, keep=True)
    curve = found.curve("x").to_pandas()
    assert list(curve) == ["at", "value", "stderr", "low", "high", "band_low", "band_high"]
    assert ((curve["band_low"] < curve["low"]) & (curve["high"] < curve["band_high"])).all()
    rows = found.observations().to_pandas().filter(like="x[")
    assert list(curve["value"]) == pytest.approx(list(rows.mean()))
    assert found.curve("x_q0.5")["value"].to_pylist() == list(rows.quantile(0.5, interpolation="lower"))
    assert str(found.curve("beds")["at"][2]) == "2026-02-01"
    assert distsim.load(tmp_path).curve("x") == found.curve("x")
    stored = duckdb.sql(f"""select "at", band_low from '{tmp_path}/curves/*.parquet' where curve = 'x'""")
    assert stored.fetchall() == list(zip(curve["at"], curve["band_low"], strict=True))
    with pytest.raises(KeyError, match=r"result\.curve"):
        found["x"]


def test_a_formula_of_curves_is_a_curve():
    def hours(rng):
        served = rng.poisson([0, 5, 9])
        return {"waited": served * rng.exponential([1, 2, 3]), "served": served}

    found = run(
        Replications(hours, derived={"wait": "waited / served", "last": "waited[2] / served[2]"}), rtol=0.1
    )
    assert found.reason == "precision" and found["wait[2]"] == found["last"] and agrees(found["wait[1]"], 2)
    assert (
        found.curve("wait")["band_low"][1].as_py() < found["wait[1]"].low and found["wait[0]"].value is None
    )


def test_nested_curves_and_their_transforms():
    experiment = Nested(noisy_course, PRIOR, bias_order=None)
    found = run(experiment, atol=0.01)
    assert found.reason == "precision" and not found.warnings
    assert all(agrees(found[f"path[{t}]"], 0.3 * t) for t in range(4))
    assert found.curve("path")["band_high"][2].as_py() > found["path[2]"].high
    squares = run(replace(experiment, transform={"square": "path ** 2"}), budget=1e5)
    assert agrees(squares["square[3]"], 9 * (0.09 + 0.4**2 / 12))


def test_any_other_experiment_gets_a_band_too():
    curve = run(Limit(lambda rng, k: rng.normal(size=3), bias_order=1), n=300).curve("value").to_pandas()
    assert (curve["band_low"] < curve["low"]).all()


def test_a_tolerance_for_each_name():
    found = run(walk, atol={"x": 0.5, "x[2]": 0.1}, rtol={"cost": 0.01})
    assert found.reason == "precision" and set(found.targets) == set(found.estimates) and not found.warnings
    excess = [found["x[30]"].half_width / 0.5, found["x[2]"].half_width / 0.1, found["cost"].half_width / 1.0]
    assert 0.9 < max(excess) <= 1.01
    assert run(walk, atol={"cost": 5}).targets == ["cost"]
    assert len(run(walk, atol={"cost": 5}, rtol=0.5).targets) == 32
    assert warned(run(walk, atol={"x": 9, "cost": 0.1}, n=200), "Furthest from it is 'cost'")


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"atol": {"cots": 1}}, "Did you mean 'cost'"),
        ({"atol": {"x": 1}, "targets": "cost"}, "has no tolerance"),
        ({"atol": {"x": -1}}, "above 0"),
        ({"atol": {}}, "is empty"),
        ({"atol": {"x": 1}, "joint": True}, "one number"),
    ],
)
def test_mistakes(options, words):
    with pytest.raises(InputError, match=words):
        run(walk, **options)


def with_constant(rng):
    return {"x": rng.exponential(), "y": rng.normal(5), "never": float(rng.random() < 1e-9)}


@pytest.mark.parametrize("joint", [False, True])
def test_a_constant_does_not_hold_the_run(joint):
    found = run(with_constant, rtol=0.05, joint=joint)
    assert (found.n, found.reason) == (
        run(with_constant, rtol=0.05, joint=joint, targets=["x", "y"]).n,
        "precision",
    )
    (warning,) = found.warnings
    one_in = float(warning.split("1 in ")[1].split(".")[0].replace(",", ""))
    assert one_in == pytest.approx(found.n / 3, rel=0.05) and "name 'never' in targets" in warning


@pytest.mark.parametrize(
    "options", [{"atol": 0.1, "targets": ["x", "never"]}, {"atol": {"x": 0.1, "never": 0.1}}]
)
def test_unless_it_is_named(options):
    found = run(
        Replications(lambda rng, size: {"x": rng.random(size), "never": np.zeros(size)}, vectorized=True),
        **options,
    )
    assert (found.n, found.reason) == (65_536, "stalled")


def test_a_constant_changes_nothing_in_a_nested_run():
    alone = run(Nested(noisy, PRIOR), rtol=0.02)
    found = run(Nested(lambda rng, t, z: {"value": noisy(rng, t, z), "one": 1}, PRIOR), rtol=0.02)
    assert (found.cost, found.reason) == (alone.cost, "precision") and warned(found, "'one' did not vary")


@pytest.mark.parametrize("options", [{"n": 50}, {"atol": 1}, {"atol": 1, "targets": "x"}])
def test_a_fixed_first_point_needs_no_warning_but_a_fixed_last_one_does(options):
    assert not run(walk, **options).warnings
    found = run(lambda rng: {"x": [0, rng.random(), 0]}, **options)
    assert found.n <= 100 and warned(found, "'x[2]' did not vary") and not warned(found, "x[0]")
