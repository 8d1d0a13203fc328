import os
import time
from contextlib import suppress

import numba
import pandas as pd
import pytest
from support import warned

import distsim
from distsim import ClusterError, ModelError


def draw_at(index):
    return distsim.replay(lambda rng: rng.random(), 1, index)["value"]


def troubled(rng, raises=-1, blank=-1, hangs=-1, crashes=-1):
    x = rng.random()
    if x == raises:
        raise ValueError("no beds")
    if x == hangs:
        time.sleep(600)
    if x == crashes:
        os._exit(9)
    return float("nan") if x == blank else x


@numba.njit
def compiled(rng, raises=-1.0, hangs=-1.0):
    x = rng.random()
    if x == raises:
        raise ValueError("no beds")
    while x == hangs:
        hangs = x + 0.0 * rng.random()
    return x


def with_trouble(model=troubled, **at):
    return distsim.Replications(model, params={name: draw_at(index) for name, index in at.items()})


@pytest.mark.parametrize("model", [troubled, compiled])
def test_an_error_carries_the_seed_the_index_and_the_models_traceback(model):
    with pytest.raises(ModelError, match="no beds") as caught:
        distsim.run(with_trouble(model, raises=7), n=100, seed=1)
    assert (caught.value.seed, caught.value.index) == (1, 7)
    assert 'raise ValueError("no beds")' in caught.value.traceback
    assert "distsim/" not in caught.value.traceback.replace(__file__, "")


def test_a_failure_past_the_stop_is_not_one():
    assert distsim.run(with_trouble(raises=100), atol=1, seed=1).n == 100


@pytest.mark.parametrize("first_seconds", [0.005, 0.008, 0.012])
def test_a_slow_first_failure_does_not_let_the_tasks_grow(first_seconds):
    def model(rng):
        time.sleep(0 if calls else first_seconds)
        calls.append(1)
        return 1 / 0

    calls = []
    with pytest.raises(ModelError, match="all failed"):
        distsim.run(model, n=1e7, on_error="skip", workers=1)
    assert len(calls) < 300


def test_a_model_that_always_fails_stops_early():
    calls = []
    with pytest.raises(ModelError, match="all failed"):
        distsim.run(lambda rng: calls.append(1) or 1 / 0, n=1e7, on_error="skip", workers=1)
    assert len(calls) < 1000


def skipped(tmp_path, **where):
    experiment = with_trouble(raises=7, blank=8, hangs=9)
    found = distsim.run(
        experiment, n=20, seed=1, on_error="skip", timeout=0.5, out=tmp_path, keep=True, **where
    )
    stored = pd.read_parquet(tmp_path / "failures")
    assert list(stored["index"]) == [f.index for f in found.failures] == [7, 8, 9]
    assert "no beds" in stored["traceback"][0]
    assert found.n == len(pd.read_parquet(tmp_path / "observations")) == 17
    assert found.estimate.value == pytest.approx(
        sum(draw_at(i) for i in range(20) if i not in (7, 8, 9)) / 17
    )
    assert warned(found, "conditional on success")
    for index, words in ((7, "no beds"), (8, "NaN"), (9, "timeout")):
        assert words in stored["error"][index - 7]
        with pytest.raises(ModelError, match=words):
            distsim.replay(experiment, 1, index, timeout=0.2)


def test_a_swallowed_timeout_still_fails():
    def stubborn(rng):
        with suppress(BaseException):
            time.sleep(60)
        return 1.0

    with pytest.raises(ModelError, match="timeout"):
        distsim.run(stubborn, n=1, timeout=0.05, workers=1)


@pytest.mark.slow
def test_skipping_in_process(tmp_path):
    skipped(tmp_path, workers=1)


def test_skipping_on_ray(tmp_path, running_ray):
    skipped(tmp_path, address="local")


def test_a_crash_is_narrowed_to_its_index(running_ray):
    found = distsim.run(with_trouble(crashes=13), n=30, seed=1, on_error="skip")
    assert [(f.index, "crashed" in f.error) for f in found.failures] == [(13, True)]
    assert found.n == 29


def test_compiled_code_that_hangs_is_stopped(running_ray):
    with pytest.raises(ModelError, match="timeout") as caught:
        distsim.run(with_trouble(compiled, hangs=0), n=1, seed=1, timeout=0.3)
    assert caught.value.index == 0


def test_a_resource_that_no_node_offers(running_ray):
    with pytest.raises(ClusterError, match=r"No node can offer.*1 GPU"):
        distsim.run(troubled, n=5, resources={"gpus": 1})


def test_the_callers_ray_is_left_running(running_ray):
    import ray

    distsim.run(troubled, n=5)
    assert ray.is_initialized()
