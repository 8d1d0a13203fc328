import functools
import itertools
import threading
import time

import numpy as np
import pytest
from scipy import stats
from support import ON_PROCESSES, ROOT, script, warned

import distsim
from distsim.cli import building
from distsim.inputs import jobs

PLACES = pytest.mark.parametrize(
    "where", [{"workers": 1}, {}, ON_PROCESSES], ids=["inline", "thread", "processes"]
)


@PLACES
def test_kept_state_is_named_by_its_output(where):
    class Tally:
        waits = []  # noqa: RUF012

    def day(rng):
        Tally.waits.extend(rng.exponential(2.0, 5))
        return {"leaky": np.mean(Tally.waits), "sound": rng.random()}

    (warning,) = distsim.run(day, n=200, seed=1, **where).warnings
    assert "'leaky' came out differently" in warning and "state kept" in warning and "sound" not in warning


@pytest.mark.parametrize(
    "make",
    [
        lambda leak: distsim.Replications(lambda rng, size: leak() + rng.random(size), vectorized=True),
        lambda leak: distsim.Nested(lambda rng, t, z: leak() + z + rng.random(), {"z": stats.uniform()}),
        lambda leak: distsim.SteadyState(lambda rng, state, n: (leak() + rng.random(n), state), 0),
        lambda leak: distsim.RobbinsMonro(lambda rng, theta: leak() + theta + rng.normal(), 0.0),
        lambda leak: distsim.Derivative(lambda rng, theta: leak() * theta + rng.normal(), 1.0),
        lambda leak: distsim.Limit(lambda rng, k: leak() + rng.normal()),
        lambda leak: distsim.Rotation(lambda x: leak() + x),
    ],
)
def test_every_experiment_has_one(make):
    calls = itertools.count(1)
    for leak, expected in ((lambda: 1 / next(calls), True), (lambda: 1.0, False)):
        assert warned(distsim.run(make(leak), budget=2000, seed=1, workers=1), "made again") == expected
        found = distsim.study(make(leak), budgets=[500], repeats=3, truth=1.0, seed=1, workers=1)
        assert warned(found, "made again") == expected


@pytest.mark.slow
def test_the_order_of_a_set_shows_between_processes(tmp_path):
    main = f"""
        import distsim
        WARDS = {{f"ward {{k}}" for k in range(50)}}
        for order in (list, sorted):
            weights = lambda: [int(ward[5:]) for ward in order(WARDS)]
            day = lambda rng: {{"first": rng.random(50) @ weights()}}
            print(distsim.run(day, n=200, seed=1, **{ON_PROCESSES}).warnings)
    """
    unsorted, in_order = script(tmp_path, main).splitlines()
    assert "'first' came out differently" in unsorted and "order of a set" in unsorted and in_order == "[]"


@pytest.mark.slow
def test_it_keeps_close_to_a_limit_in_seconds():
    """The second call ends only once the run has returned."""
    calls, has_returned, waits = itertools.count(), threading.Event(), []

    def model(rng):
        if next(calls) == 1:
            waits.append(has_returned.wait(60))
        return rng.random()

    distsim.run(model, seconds=0.4, workers=2)
    has_returned.set()
    assert False not in waits


def test_a_clock_is_a_warning_and_no_error():
    found = distsim.run(lambda rng: {"x": rng.random(), "at": time.time()}, n=50)
    assert found.n == 50 and warned(found, "'at' came out differently") and warned(found, "clock")
    assert not distsim.run(distsim.Replications(lambda rng: rng.random(), cost="cpu"), n=50).warnings


@pytest.mark.parametrize(("n", "scenarios", "extra"), [(5, 1, 1), (1000, 1, 10), (10, 100, 10)])
def test_it_costs_one_call_or_a_hundredth(n, scenarios, extra):
    calls = []
    distsim.sweep(lambda rng, k: calls.append(k) or rng.random(), {"k": range(scenarios)}, n=n, workers=1)
    assert len(calls) - n * scenarios == pytest.approx(extra, abs=extra > 1)


LOG = []


@functools.lru_cache
def table(size):
    return np.arange(size)


def cached_and_logged(rng):
    LOG.append(drawn := rng.choice(table(10)))
    return drawn


@PLACES
def test_a_cache_and_a_log_are_sound(where):
    assert not distsim.run(cached_and_logged, n=200, seed=1, **where).warnings


@pytest.mark.slow
@pytest.mark.parametrize("file", sorted((ROOT / "jobs").glob("*.toml")), ids=lambda file: file.name)
def test_the_jobs_are_sound(file, monkeypatch):
    monkeypatch.chdir(file.parent)
    job = jobs.read(str(file))
    settings = {"r1": 6, "r2": 7, "r3": 7, "b2": 12, "b3": 8} if file.stem == "flow_line" else {}
    for experiment in building.build_experiments(job, settings).values():
        limit = {"n": 200} if isinstance(experiment, distsim.Replications) else {"budget": 2e4}
        found = distsim.run(experiment, seed=1, **limit)
        assert not any(warned(found, words) for words in ("early replication", "The model", "worker"))


@pytest.mark.parametrize("paused_call", [0, 1, 2])
def test_one_long_pause_in_a_fast_model_does_not_cancel_the_check(paused_call):
    def counts(rng):
        time.sleep(0.2 if len(calls) == paused_call else 0)
        calls.append(1)
        return len(calls)

    calls = []
    assert warned(distsim.run(counts, n=3, seed=1, workers=1), "came out differently")
