"""Differences of unseen events and of steps, and the forms of a grid."""

import pandas as pd
import pytest
from scipy import stats
from support import warned

import distsim
from distsim import InputError, Replications

STEP = "cost + 100 * (late > 0.1)"


def route(rng, size, chance):
    return {"cost": rng.normal(size=size) * (1 + chance), "late": rng.random(size) < chance}


def difference(chances, name, derived=None, **options):
    experiment = Replications(route, vectorized=True, derived=derived)
    swept = distsim.sweep(experiment, {"chance": chances}, targets=name, seed=1, workers=1, **options)
    return swept, swept.differences().to_pylist()[0]


def test_an_event_that_neither_scenario_saw_has_the_exact_bound():
    swept, row = difference([1e-7, 2e-7], "late", n=300)
    bound = stats.binomtest(0, 300).proportion_ci().high
    assert (row["low"], row["high"]) == pytest.approx((-bound, bound)) and not warned(swept, "no width")
    swept, row = difference([1e-7, 2e-7], "late", atol=0.002, tolerance_on="differences")
    assert swept.reason == "precision" and 0.0005 < row["high"] <= 0.002


def test_an_event_that_only_one_scenario_saw():
    _, row = difference([1e-7, 0.015], "late", n=300)
    assert row["value"] > 0 and row["low"] < row["value"] - stats.binomtest(0, 300).proportion_ci().high


def test_a_step_within_the_noise_widens_the_difference():
    swept, row = difference([0.02, 0.101], "loss", {"loss": STEP}, n=400)
    assert row["low"] < 0.5 and row["high"] > 99.5 and warned(swept, "step or a kink")
    swept, row = difference([0.02, 0.3], "loss", {"loss": STEP}, n=400)
    assert 99.8 < row["low"] < row["high"] < 100.2 and not swept.warnings


def test_a_step_in_a_function_of_the_differences():
    limit = difference([0.02, 0.12], "late", n=400)[1]["value"] + 0.005
    near = {"gain": f"cost + 100 * (late > {limit})"}
    swept, row = difference([0.02, 0.12], "gain", of_differences=near, n=400)
    assert row["low"] is None and warned(swept, "step or a kink")
    swept, row = difference([0.02, 0.4], "gain", of_differences={"gain": STEP}, n=400)
    assert 99.8 < row["low"] < row["high"] < 100.2 and not swept.warnings


def test_a_curve_of_functions_of_the_differences_keeps_its_axis():
    def weekly(rng, k):
        return {"sales": pd.Series(k * rng.random(8), pd.RangeIndex(8, name="week"))}

    swept = distsim.sweep(
        weekly, {"k": [1, 2]}, of_differences={"twice": "2 * sales"}, n=9, seed=1, workers=1
    )
    assert swept._presenter().curve_axes()["twice"] == "week"


def test_a_grid_of_a_set_has_one_order_and_a_single_number_is_refused():
    swept = distsim.sweep(lambda rng, x: rng.random(), {"x": set("dcba")}, n=2, workers=1)
    assert swept.table()["x"].to_pylist() == list("abcd")
    with pytest.raises(InputError, match="needs a list"):
        distsim.sweep(lambda rng, x: x, {"x": stats.norm.cdf(0)[...]}, n=2)
