import ar1
import numpy as np
import pandas as pd
import pytest
from support import agrees, warned

import distsim
from benchmarks.honesty import series as problems
from distsim import InputError


def test_a_saved_series_gives_what_the_run_gave(tmp_path):
    found = distsim.run(distsim.SteadyState(ar1.series, 0.0), n=2**18, seed=1, out=tmp_path, keep=True)
    again = distsim.analyze(pd.read_parquet(tmp_path / "observations"), columns="value")
    assert vars(again.estimate) == pytest.approx(vars(found.estimate))
    assert again.details["warmup"] == found.details["warmup"] > 0


def test_weighting_by_time():
    assert distsim.analyze(
        {"t": [0, 1, 4, 5], "q": [2, 0, 8, 99]}, time="t", warmup=0
    ).estimate.value == pytest.approx(2)
    rng, state = np.random.default_rng(1), np.arange(200_000) % 2
    times = np.append(0, rng.exponential(np.where(state, 1, 3)).cumsum()[:-1])
    found = distsim.analyze({"time": times, "down": state}, time="time")
    assert agrees(found["down"], 0.25)
    assert found.details["sigma"] ** 2 == pytest.approx(2 * (1 / 3) / (4 / 3) ** 3, rel=0.2)


@pytest.mark.parametrize(
    "method", ["auto", "batch_means", "overlapping", "spectral", "autoregressive", "standardized", "s1", "s5"]
)
@pytest.mark.parametrize(
    ("series", "words"),
    [
        ([7.0] * 500, "constant"),
        ([*range(50), *[0.1] * 500], "constant"),
        ([1, 4, 2, 5, 3], "too short"),
        ([3.0], "too short"),
    ],
)
def test_odd_series(series, words, method):
    found = distsim.analyze(series, method=method)
    assert warned(found, words) and min(series) <= found.estimate.value <= max(series)
    assert all(figure is None or np.isfinite(figure) for figure in vars(found.estimate).values())


@pytest.mark.parametrize(
    ("data", "options", "words"),
    [
        ([], {}, "no "),
        ([1, np.nan, 2], {}, "row 2"),
        ({"t": [0, 2, 1], "q": [1, 2, 3]}, {"time": "t"}, "backwards at row 3"),
        ({"wait": [1, 2]}, {"columns": "wiat"}, "Did you mean 'wait'"),
        ([1, 2, 3], {"warmup": 5}, "nothing is left"),
    ],
)
def test_mistakes(data, options, words):
    with pytest.raises(InputError, match=words):
        distsim.analyze(data, **options)


def test_an_excursion_is_no_warm_up():
    series = np.random.default_rng(1).exponential(size=10_000)
    series[4000] = 5000
    assert distsim.analyze(series).estimate.value == pytest.approx(series.mean(), rel=0.01)


def test_a_cut_is_shown_and_a_large_one_warns():
    found = distsim.analyze(np.random.default_rng(1).normal(size=1000) + 9 * (np.arange(1000) < 400))
    assert "warm-up of 400 cut" in repr(found) and warned(found, "over a quarter")


def stacked(stuck=0.0, count=4, length=2000):
    x = problems.autoregression(np.random.default_rng(1), 0.9, (count, length))
    x[0] += stuck
    draws = np.tile(np.arange(length), count)
    return pd.DataFrame({"chain": np.repeat(list("abcdefgh"[:count]), length), "draw": draws, "x": x.ravel()})


def test_chains_are_told_apart_in_any_order_and_by_any_means():
    table = stacked()
    found = distsim.analyze(table, chain="chain")
    assert list(found.estimates) == ["x"] and found.details["chains"] == 4 and not found.warnings
    assert found.estimate.stderr == pytest.approx((19 / 8000) ** 0.5, rel=0.3)
    assert distsim.analyze(table.sort_values("draw", kind="stable"), chain="chain").estimate == found.estimate
    assert distsim.analyze(table["x"], chain=table["chain"].astype("category")).estimate == found.estimate


def test_each_chain_has_its_own_warm_up():
    table = stacked()
    table["x"] += 30 * np.exp(-table["draw"] / 20)
    found = distsim.analyze(table, chain="chain")
    assert agrees(found.estimate, 0) and 40 < found.details["warmup"] < 500
    kept = table[table["draw"] >= 300]["x"].mean()
    assert distsim.analyze(table, chain="chain", warmup=300).estimate.value == pytest.approx(kept)


def test_a_stuck_chain_is_told_of():
    assert warned(distsim.analyze(stacked(3), chain="chain"), "chains disagree")
    assert warned(distsim.analyze(stacked(3, count=8)["x"]), "stayed at another level")


@pytest.mark.parametrize(
    ("name", "warns"), [("chain", True), ("Rep ID", True), ("kette", True), ("year", False)]
)
def test_a_column_that_looks_like_a_chain(name, warns):
    found = distsim.analyze(stacked().rename(columns={"chain": name}), columns="x")
    assert bool(warned(found, f"give chain={name!r}")) == warns


def test_uneven_and_timed_chains():
    assert warned(distsim.analyze(stacked()[:-500], chain="chain"), "only the first 1,500 of each")
    table = {"run": [1, 1, 1, 2, 2, 2], "t": [0, 1, 4, 10, 12, 16], "q": [2, 0, 99, 4, 1, 99]}
    found = distsim.analyze(table, time="t", chain="run", warmup=0)
    assert found.estimate.value == pytest.approx((2 + 10) / 8) and warned(found, "from 4 to 6")
    with pytest.raises(InputError, match="as chain"):
        distsim.analyze(table | {"t": [0, 1, 4, 0, 2, 6]}, time="t")


@pytest.mark.parametrize(
    ("chain", "words"),
    [
        ([1, 1, 2, None], "has gaps"),
        ([1, 1, 1, 2], "single row"),
        ([1, 2], "one chain for each"),
        ("rep", "no column"),
    ],
)
def test_bad_chains(chain, words):
    with pytest.raises(InputError, match=words):
        distsim.analyze({"x": [1, 2, 3, 4]}, chain=chain)


def test_a_burst_that_is_no_warm_up_warns():
    assert warned(distsim.analyze(problems.burst(np.random.default_rng(1), 4990, 100)), "one burst")
