"""Small budgets: what a nested run delivers from 1,000 calls, and the least budget that it names."""

import re
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats
from support import agrees, bits, warned

import distsim
from benchmarks import small_budgets
from distsim import InputError, Nested
from distsim.experiments.nested.tails.survival import SurvivalGrid

EFFORTS = []  # of every call so far
AT_90 = {"value": [0.9]}


def logged(rng, t, z, failing=0.0):
    EFFORTS.append(t)
    if rng.random() < failing:
        raise RuntimeError("failed")
    return z + 0.5 * rng.standard_normal() / t**0.5


PLAIN = Nested(logged, {"z": stats.norm()})
TAILS = replace(PLAIN, quantiles=AT_90, shortfall=AT_90)


def run(experiment, **options):
    EFFORTS.clear()
    return distsim.run(experiment, **{"seed": 1, "workers": 1} | options)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"bias_order": None},
        {"rule": "gauss"},
        {"rule": "simpson", "outer": {"z": stats.uniform()}},
        {"randomizations": 40},
        {"transform": "value > 1"},
        {"m": 50, "debias": True},
        {"m": 20, "t": 10},
        {"t": 10, "rule": "sobol"},
        {"quantiles": {"value": [0.5]}, "bias_order": None},
        {"quantiles": {"value": [0.05, 0.5]}, "rule": "iid"},
        {"quantiles": AT_90, "outer": {"z": np.linspace(-2, 2, 7)}},
        {"quantiles": AT_90, "transform": {"large": "value > 1"}},
        {"quantiles": AT_90, "transform": {"excess": "max(value, 0)"}},
        {"shortfall": {"value": [0.975]}},
        {"quantiles": {"value": [0.99]}},
    ],
    ids=lambda options: ", ".join(options),
)
def test_the_least_budget_is_named_before_any_call_and_is_the_least(options):
    experiment = replace(PLAIN, **options)
    with pytest.raises(InputError) as error:
        run(experiment, budget=5)
    least = int(re.search(r"least budget that serves is ([\d,]+)\.$", str(error.value))[1].replace(",", ""))
    assert not EFFORTS
    with pytest.raises(InputError, match=f"is {least:,}"):
        run(experiment, budget=least - 1)
    assert not EFFORTS
    result = run(experiment, budget=least)
    assert result.cost <= least
    assert all(estimate.low < estimate.high for estimate in result.estimates.values())


def test_no_budget_is_named_if_none_would_serve():
    with pytest.raises(InputError, match=r"needs t of at least 7\. Allow more\.$"):
        run(replace(PLAIN, t=3, debias=True), budget=100)


@pytest.mark.parametrize("budget", [600, 1000, 2500, 4095])
@pytest.mark.parametrize(
    "options",
    [{}, {"bias_order": None}, {"params": {"failing": 0.03}}],
    ids=lambda options: ", ".join(options),
)
def test_the_tails_never_overspend(budget, options):
    result = run(replace(TAILS, **options), budget=budget, on_error="skip")
    assert 0.9 * budget < result.cost <= budget
    assert sum(EFFORTS) <= 1.02 * budget + max(EFFORTS)  # the reproducibility check is not charged
    assert agrees(result["value_q0.9"], small_budgets.Q90) and agrees(
        result["value_es0.9"], small_budgets.ES90
    )


def test_the_estimates_are_those_of_the_points_themselves():
    result = run(TAILS, budget=1000, keep=True)
    rows = result.observations().to_pydict()
    values = np.array(rows["value"])[np.array(rows["stage"]) == max(rows["stage"])]
    assert result["value_q0.9"].value == pytest.approx(np.quantile(values, 0.9, method="hazen"))
    shortfall = min(x + np.maximum(values - x, 0).mean() / 0.1 for x in values)
    assert result["value_es0.9"].value == pytest.approx(shortfall, rel=0.01)


def test_a_grid_of_points_halves_ties_and_leaves_out_failures():
    grid = SurvivalGrid.from_points(np.array([[0.0, 1.0, np.nan], [1.0, 1.0, 3.0]]))
    assert grid.survival.mean(axis=1) == pytest.approx([1, 0.9, 0.5, 0.1, 0])
    assert grid.excess.mean(axis=1) == pytest.approx([1.2, 1.2, 0.4, 0, 0])
    assert grid.grid_error(grid.quantile(0.05)) == 1  # half the gap below the greatest value


def test_workers_and_a_stop_on_the_way_change_nothing(tmp_path):
    whole = run(TAILS, budget=1000)
    assert bits(run(TAILS, budget=1000, workers=2)) == bits(whole)
    run(TAILS, budget=1000, n=90, out=tmp_path)
    assert bits(run(TAILS, budget=1000, out=tmp_path, resume=True)) == bits(whole)


def test_a_small_run_can_be_extended(tmp_path):
    widths = []
    for budget in (1000, 1050, 3000, 4500, 40_000):
        result = run(TAILS, budget=budget, out=tmp_path, resume=bool(widths))
        assert result.cost <= budget and agrees(result["value_q0.9"], small_budgets.Q90)
        widths.append(result["value_q0.9"].half_width)
    assert widths[0] == widths[1] > widths[3] > widths[4]


def test_runs_too_short_to_check_their_bias_say_so():
    assert warned(run(PLAIN, budget=112), "too little to check the inner bias")
    assert not run(PLAIN, budget=1000).warnings
    assert not run(replace(PLAIN, bias_order=None), budget=112).warnings


@pytest.mark.parametrize("name", ["`Nested`, a 0.9 quantile", "Varied `Nested`, a shortfall, noise 0.3"])
def test_the_intervals_cover_from_a_thousand_calls(name):
    outcomes = [small_budgets.PROBLEMS[name](1000, seed) for seed in range(40)]
    assert sum(outcome.covers for outcome in outcomes) >= 35  # 95% coverage gives fewer once in 70
    assert sum(outcome.warned for outcome in outcomes) <= 10
    assert np.median([outcome.half_width for outcome in outcomes]) < 0.7


def test_a_slow_bias_is_never_missed_in_silence():
    trial = small_budgets.PROBLEMS["Varied `Nested`, a quantile, a slow queue"]
    assert all(trial(1000, seed).warned for seed in range(10))
