import time

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import bits, warned

import distsim
from distsim import InputError, Replications


def blocks(function, **options):
    return Replications(function, vectorized=True, **options)


NORMAL = blocks(lambda rng, size: rng.normal(1, 1, size))


def test_the_first_limit_ends_the_run():
    assert (found := distsim.run(NORMAL, n=500, budget=1e3, rtol=1e-4)).n == 500
    assert found.reason == "n"
    assert distsim.run(NORMAL, n=1e4, budget=700).reason == "budget"


def test_either_tolerance_suffices():
    found = distsim.run(NORMAL, atol=0.1, rtol=1e-5, seed=1)
    assert found.reason == "precision"
    assert 0.09 < found.estimate.half_width <= 0.1


def test_a_run_that_ends_short_says_how_much_more_it_needs():
    short, whole = (distsim.run(NORMAL, rtol=0.01, seed=1, n=n) for n in (4000, None))
    assert warned(short, "would need about")
    assert short.n * short.details["work_needed"] == pytest.approx(whole.n, rel=0.25)


def test_every_target_meets_the_tolerance():
    both = blocks(lambda rng, size: {"a": rng.normal(0, 1, size), "b": rng.normal(0, 10, size)})
    found = distsim.run(both, atol=0.2, seed=1)
    assert found["a"].half_width < found["b"].half_width <= 0.2
    assert distsim.run(both, atol=0.2, seed=1, targets="a").n < found.n / 20


@pytest.mark.parametrize(("base", "jump", "chance"), [(0, 1, 0.001), (1, 100, 0.02)])
def test_a_target_that_has_not_varied_is_not_precise(base, jump, chance):
    rare = blocks(lambda rng, size: base + jump * (rng.random(size) < chance))
    for seed in range(60):
        found = distsim.run(rare, rtol=0.5, atol=0.01, seed=seed, workers=1)
        assert found.estimate.low < found.estimate.high


def test_a_constant_ends_at_its_bound():
    found = distsim.run(lambda rng: 2.0, rtol=0.01, workers=1)
    assert (found.reason, found.n, found.estimate.value) == ("stalled", 2**16, 2.0)
    assert warned(found, "has not varied")


def test_a_relative_tolerance_on_zero_ends_at_its_bound():
    found = distsim.run(blocks(lambda rng, size: rng.normal(size=size)), rtol=0.01, seed=1)
    assert (found.reason, found.n) == ("stalled", 2**20)
    assert warned(found, "Give atol")


def test_min_n_delays_the_stop():
    assert 5000 <= distsim.run(NORMAL, atol=1, min_n=5000).n < 5400


def test_the_joint_region_is_hotellings(tmp_path):
    mixing = np.array([[1, 0.5, 0], [0, 1, 0.7], [0, 0, 2]])
    vector = blocks(lambda rng, size: rng.normal(size=(size, 3)) @ mixing, outputs=list("abc"))
    found = distsim.run(vector, n=200, joint=True, seed=1, out=tmp_path, keep=True)
    covariance = pd.read_parquet(tmp_path / "observations")[list("abc")].cov().to_numpy() / 200
    radius = 3 * 199 / 197 * stats.f.ppf(0.95, 3, 197)
    volume = 4 / 3 * np.pi * radius**1.5 * np.linalg.det(covariance) ** 0.5
    assert found.details["region"]["size"] == pytest.approx(volume ** (1 / 3) / 2, rel=0.01)
    assert distsim.run(vector, atol=0.05, joint=True, seed=1).details["region"]["size"] <= 0.05


def test_collinear_targets_are_named():
    twins = blocks(lambda rng, size: {"a": (x := rng.normal(size=size)), "b": 2 * x})
    found = distsim.run(twins, atol=0.1, joint=True)
    assert found.reason == "stalled"
    assert warned(found, "'a', 'b' are collinear")


@pytest.mark.slow
def test_a_deadline_stores_what_it_counts_and_its_count_repeats_it(tmp_path):
    def slow(rng):
        time.sleep(0.05)
        return rng.random()

    found = distsim.run(slow, seconds=1, seed=3, out=tmp_path, keep=True)
    assert found.reason == "seconds"
    assert 0 < found.n <= 41
    assert list(pd.read_parquet(tmp_path / "observations")["index"]) == list(range(found.n))
    assert bits(distsim.run(lambda rng: rng.random(), n=found.n, seed=3))[:3] == bits(found)[:3]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({}, "Nothing says when to stop"),
        ({"n": 1.5}, "whole number"),
        ({"rtol": 0}, "above 0"),
        ({"budget": float("nan")}, "finite"),
        ({"n": 9, "confidence": 95}, "write 0.95"),
        ({"n": 9, "seed": -1}, "at least 0"),
        ({"rtoll": 0.1}, "Did you mean 'rtol'"),
        ({"n": 9, "targets": "valeu"}, "Did you mean 'value'"),
        ({"n": 9, "resume": True}, "Give out"),
        ({"n": 9, "on_error": "ignore"}, "'skip'"),
        ({"n": 9, "address": "http://127.0.0.1:8265"}, "distsim submit"),
        ({"n": 9, "resources": {"memory": 4}}, "4GB"),
    ],
)
def test_bad_options(options, words):
    with pytest.raises(InputError, match=words):
        distsim.run(NORMAL, **options)


def test_a_quantile_that_is_exactly_zero_is_precise():
    waits = blocks(lambda rng, size: np.maximum(rng.normal(-1, 1, size), 0), quantiles={"value": 0.5})
    found = distsim.run(waits, rtol=0.05, targets="value_q0.5", seed=1)
    assert (found.reason, found.estimate.high) == ("precision", 0)
