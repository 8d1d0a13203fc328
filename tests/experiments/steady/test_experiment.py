from dataclasses import replace

import ar1
import mm1
import numpy as np
import pandas as pd
import pytest
from cases import two_series
from support import agrees, warned

import distsim
from benchmarks.honesty.series import long_memory
from distsim import InputError, SteadyState

QUEUE = SteadyState(mm1.waits, 0.0, params={"rho": 0.5})
AR = SteadyState(ar1.series, 0.0, params={"phi": 0.9})


def run(experiment, **options):
    return distsim.run(experiment, **{"seed": 1, "workers": 1} | options)


def marked(rng, wait, n):
    values, wait = mm1.waits(rng, wait, n, 0.5)
    return {"wait": values, "empty": values == 0}, wait


@pytest.mark.parametrize(
    "method", ["auto", "batch_means", "overlapping", "spectral", "autoregressive", "standardized"]
)
@pytest.mark.parametrize(("experiment", "mean", "sigma"), [(QUEUE, 1, 29**0.5), (AR, 100, 10)])
def test_consistent_methods_approach_sigma(method, experiment, mean, sigma):
    found = run(replace(experiment, method=method), n=8e6)
    assert found.details["sigma"] == pytest.approx(sigma, rel=0.1)
    assert agrees(found.estimate, mean) and not found.warnings


def test_regenerative_is_the_ratio_of_cycles(tmp_path):
    cyclic = SteadyState(marked, 5.0, method="regenerative", regenerations="empty")
    found = run(cyclic, n=2e5, out=tmp_path, keep=True)
    rows = pd.read_parquet(tmp_path / "observations")
    cycles = rows.groupby(rows["empty"].cumsum())["wait"].agg(["sum", "size"])[1:-1]
    ratio = cycles["sum"].sum() / cycles["size"].sum()
    stderr = (cycles["sum"] - ratio * cycles["size"]).sem() / cycles["size"].mean()
    assert (found["wait"].value, found["wait"].stderr) == pytest.approx((ratio, stderr))
    assert found.details["sigma"] == pytest.approx(29**0.5, rel=0.1)


def test_the_warm_up_is_found_or_given(tmp_path):
    assert 25 < run(AR, n=5000).details["warmup"] < 300
    found = run(replace(AR, warmup=700, chains=2), n=5000, out=tmp_path, keep=True)
    rows = pd.read_parquet(tmp_path / "observations")
    assert found.estimate.value == pytest.approx(rows["value"][rows["step"] >= 700].mean())
    assert distsim.replay(replace(AR, chains=2), 1, 37)["value"] == rows.set_index("index")["value"][37]


def test_vectors_derived_and_joint():
    both = SteadyState(two_series, {"calls": 0}, derived={"ratio": "a / b"})
    found = run(both, atol=0.01, joint=True, targets=["a", "b"])
    assert agrees(found["ratio"], 2.5) and found.details["region"]["size"] <= 0.01
    assert np.array(found.details["covariance"]["matrix"]) == pytest.approx(
        np.array([[1, 1], [1, 2]]), rel=0.25
    )
    assert found.details["effective_sample_size"] == pytest.approx(found.n, rel=0.25)


@pytest.mark.parametrize("seed", range(5))
def test_an_unstable_queue_is_drifting(seed):
    found = run(replace(QUEUE, params={"rho": 1.05}), rtol=0.5, budget=2e5, seed=seed)
    assert found.reason == "budget" and warned(found, "is drifting")


def test_a_run_too_short_for_its_correlation():
    found = run(SteadyState(ar1.series, 100.0, params={"phi": 0.9995}), rtol=0.5, n=8000)
    assert found.reason == "n" and (warned(found, "too short") or warned(found, "drifting"))


@pytest.mark.slow
def test_long_range_dependence_never_ends_as_precision():
    found = [run(long_memory(0.85), atol=0.5, n=2**18, seed=seed) for seed in range(8)]
    assert all(one.reason == "n" and one.warnings for one in found)
    assert sum(warned(one, "does not settle") for one in found) >= 5


@pytest.mark.parametrize("options", [{"method": "s3", "p": 0.6}, {"method": "batch_means", "batches": 20}])
def test_stopping_on_an_inconsistent_method_warns(options):
    assert warned(run(replace(QUEUE, **options), rtol=0.1), "not consistent")


@pytest.mark.parametrize(
    ("process", "options", "words"),
    [
        (lambda rng, state, n: np.zeros(n), {}, "two things"),
        (lambda rng, state, n: (np.zeros(3), state), {}, "shape"),
        (marked, {"method": "regenerative"}, "needs regenerations"),
        (marked, {"method": "regenerative", "regenerations": "idle"}, "'idle'"),
        (marked, {"method": "batch"}, "Did you mean 'batch_means'"),
        (marked, {"warmup": -1}, "at least 0"),
    ],
)
def test_mistakes(process, options, words):
    with pytest.raises(InputError, match=words):
        run(SteadyState(process, 0.0, **options), n=1000)
