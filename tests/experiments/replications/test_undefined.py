"""Outputs that have no value in some replications."""

import numba
import numpy as np
import pandas as pd
import pytest
from support import ON_PROCESSES, agrees, bits, warned

import distsim
from benchmarks import honesty
from distsim import InputError, ModelError, Replications


def run(experiment, **options):
    return distsim.run(experiment, **{"seed": 1, "workers": 1} | options)


def visit(rng, missing=np.nan):
    load = rng.random()
    return {"wait": load + rng.exponential() if load > 0.7 else missing, "load": load}


@pytest.mark.parametrize("missing", [np.nan, None, pd.NA])
def test_each_is_averaged_where_it_is_defined(missing, tmp_path):
    experiment = Replications(lambda rng: visit(rng, missing), undefined="wait", quantiles={"wait": [0.5]})
    found = run(experiment, n=500, keep=True, out=tmp_path)
    rows = found.observations().to_pandas()
    assert (found["wait"].value, found["wait"].stderr) == pytest.approx(
        (rows["wait"].mean(), rows["wait"].sem())
    )
    assert found["wait_q0.5"].value == rows["wait"].quantile(0.5, interpolation="lower")
    assert found["load"] == run(lambda rng: rng.random(), n=500).estimate and not found.warnings
    counts = [rows["wait"].count(), 500, rows["wait"].count()]
    assert found.table()["n"].to_pylist() == counts == list(pd.read_parquet(tmp_path / "estimates")["n"])
    assert distsim.load(tmp_path).n == 500 and str(counts[0]) in repr(found)
    assert np.isnan(distsim.replay(experiment, 1, int(rows["wait"].isna().idxmax()))["wait"])


def upper_half(rng):
    x = rng.random()
    return x if x > 0.5 else None


@pytest.mark.parametrize("compile_", [lambda f: f, numba.njit])
def test_a_single_output_may_be_none(compile_):
    found = run(Replications(compile_(upper_half), undefined=True), n=400)
    assert agrees(found.estimate, 0.75) and found.n == 400


def test_past_the_first_leaf_with_failures_too():
    def block(rng, size):
        x = rng.random((3, size))
        return {"a": np.where(x[0] < 0.5, 1e6 + x[0], np.nan), "b": np.where(x[1] < 1e-3, np.nan, x[2])}

    found = run(Replications(block, vectorized=True, undefined="a"), n=1.3e6, on_error="skip")
    count = found.details["defined"]["a"]
    assert agrees(found["a"], 1e6 + 0.25) and found["a"].stderr == pytest.approx(
        (48 * count) ** -0.5, rel=0.01
    )
    assert count == pytest.approx(found.n / 2, rel=0.01) and found.n + found.details["failed"] == 1.3e6


@pytest.mark.parametrize("options", [{}, {"jackknife": True}, {"controls": {"load": 0.5}}])
def test_a_derived_value_equals_the_ratio_of_a_total_and_a_count(options):
    def by_hand(rng):
        made = visit(rng, 0.0)
        return made | {"seen": made["wait"] > 0}

    found = run(Replications(visit, undefined=True, derived={"z": "wait - 9 * load"}, **options), n=3000)["z"]
    plain = run(Replications(by_hand, derived={"z": "wait / seen - 9 * load"}, **options), n=3000)["z"]
    assert (found.value, found.stderr, found.low) == pytest.approx(
        (plain.value, plain.stderr, plain.low), rel=0.005
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    "case", ["Undefined in 4 of 5, n = 300", "An undefined output's difference, n = 300"]
)
def test_coverage(case):
    held = [honesty.PROBLEMS[case].trial(seed).covers for seed in range(300)]
    assert np.mean(held) > 0.95 - 3 * (0.95 * 0.05 / 300) ** 0.5


def test_a_tolerance_waits_for_enough_defined_values():
    found = run(Replications(visit, undefined=True), atol=10)
    assert found.reason == "precision" and 100 <= found.details["defined"]["wait"] < 115


def test_one_that_is_never_defined_holds_nothing_and_is_named():
    experiment = Replications(lambda rng: {"x": rng.random(), "y": None}, undefined=True)
    found = run(experiment, atol=0.1)
    assert (found.n, found["y"].value) == (100, None) and warned(found, "'y' was defined in fewer than two")
    assert run(experiment, atol=0.1, targets=["x", "y"], n=500).reason == "n"


def test_the_other_outputs_and_infinity_still_fail():
    with pytest.raises(ModelError, match="NaN for 'wait'"):
        run(Replications(visit, undefined="load"), n=50)
    with pytest.raises(ModelError, match="infinity"):
        run(Replications(visit, undefined=True, params={"missing": np.inf}), n=50)
    with pytest.raises(ModelError, match="NaN for 'wait'"):
        run(Replications(visit, undefined=True, cost="wait"), budget=50)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"undefined": ["wait", "laod"]}, "Did you mean 'load'"),
        ({"undefined": ["wait", "load"], "controls": {"load": 0.5}}, "every replication must have it"),
        ({"undefined": 3}, "must be a name"),
    ],
)
def test_mistakes(options, words):
    with pytest.raises(InputError, match=words):
        run(Replications(visit, **options), n=50)


def outbreak(rng):
    x = rng.random()
    return {
        "x": x,
        "path": x + np.arange(3) if x > 0.7 else None,
        "end": pd.Timestamp("2026") if x < 0.3 else None,
    }


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_none_may_stand_for_a_whole_curve_or_a_date(seed):
    experiment = Replications(outbreak, undefined=["path", "end"] if seed % 2 else True)
    found = run(experiment, n=400, seed=seed)
    assert list(found.estimates) == ["x", "path[0]", "path[1]", "path[2]"] and agrees(found["path[2]"], 2.85)
    assert found.n == 400 and warned(found, "set aside 'end'")
    assert bits(run(experiment, n=400, seed=seed, **ON_PROCESSES)) == bits(found)


def test_text_that_is_sometimes_none_is_not_skipped_as_a_failure():
    with pytest.raises(InputError, match="text or a date in some calls"):
        run(Replications(outbreak, outputs=["x", "end"]), n=400, on_error="skip")


def test_a_few_equal_values_are_not_taken_for_a_constant():
    def model(rng):
        return {"x": rng.random(), "cured": rng.random() < 0.9 if rng.random() < 0.05 else None}

    assert all(run(Replications(model, undefined=True), atol=0.3, seed=seed).n > 1000 for seed in range(4))
