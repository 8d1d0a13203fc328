import time

import numpy as np
import pytest
from support import warned

import distsim
from benchmarks import rates
from distsim import InputError, Replications


def study(experiments, **options):
    return distsim.study(experiments, **{"seed": 1, "workers": 1} | options)


def priced(sd, price):
    return Replications(
        lambda rng, size: {"x": rng.normal(0, sd, size), "work": np.full(size, price)},
        vectorized=True,
        cost="work",
    )


@pytest.mark.slow
def test_the_table_of_a_sample_mean():
    (row,) = study(priced(2, 1), budgets=[50], repeats=1500, truth=0, loss=1).table().to_pylist()
    assert row["risk"] == pytest.approx(2 * (2 / np.pi / 50) ** 0.5, abs=4 * row["risk_stderr"])
    assert (row["variance"], row["mean_cost"], row["efficiency"]) == pytest.approx(
        (4 / 50, 50, 1 / row["risk"]), rel=0.12
    )
    assert 0.93 < row["coverage"] < 0.97


@pytest.mark.slow
def test_twice_the_variance_at_a_quarter_of_the_cost_wins():
    found = study(
        {"dear": priced(1, 4), "cheap": priced(2**0.5, 1)}, budgets=[100, 1000], repeats=400, truth=0
    )
    first, second = found.rates().to_pylist()
    assert (first["experiment"], first["rank"], second["rank"]) == ("cheap", 1, 2)
    assert (first["value"], second["relative_efficiency"]) == pytest.approx((0.5, 0.5), rel=0.2)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["Robbins-Monro", "Kiefer-Wolfowitz", "forward derivative", "rotation", "limit, bias leads"]
)
def test_rates_and_values(name):
    found = rates.measured(name, repeats=150, scale=0.01, workers=1)
    assert found["rate"] == pytest.approx(rates.CASES[name].rate, abs=0.1)
    assert found["value"] == pytest.approx(rates.CASES[name].value, rel=0.3)


@pytest.mark.slow
@pytest.mark.parametrize("name", rates.COPIES)
def test_copies_scale_the_risk_as_theorem_8_says(name):
    assert rates.copies(name, repeats=300, budget=1e4, workers=1) == pytest.approx(
        rates.COPIES[name][1], rel=0.3
    )


def test_without_truth_a_reference_run_stands_in():
    found = study(priced(1, 1), atols=[0.1], repeats=50, loss=lambda estimate, truth: estimate > truth)
    assert warned(found, "reference run") and 0 < abs(found.details["truth"]["<lambda>"]) < 0.03


@pytest.mark.slow
def test_by_real_compute():
    def slow(rng):
        until = time.thread_time() + 2e-4
        while time.thread_time() < until:
            pass
        return rng.normal(0, 0.7)

    both = {"slow": slow, "quick": lambda rng: rng.normal()}
    ranks = [
        study(both, budgets=[100], repeats=30, truth=0, cost=cost).rates()["experiment"][0].as_py()
        for cost in (None, "cpu")
    ]
    assert ranks == ["slow", "quick"]


def test_mistakes():
    with pytest.raises(InputError, match="Give budgets"):
        study(priced(1, 1), repeats=5)
    with pytest.raises(InputError, match="loss must take"):
        study(priced(1, 1), budgets=[5], repeats=5, truth=0, loss=lambda x: x)
