"""Runs in several threads of one process keep their bits, and leave the process as they found it."""

import gc
import logging
import os
import random
import signal
import sys
import threading
import time
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from support import bits, warned

import distsim
from distsim.models import turns


def pause():
    time.sleep(1e-4)  # this lets the other thread in, half way through a call


def seeded(seed, scale=1):
    first = np.random.random()
    pause()
    return scale * (first + random.random())


class Clinic:
    rate = 1.0


def configured(rng, scale=None):
    if scale:
        Clinic.rate = scale
    pause()
    return rng.exponential(Clinic.rate)


def reader(rng, scale=1):
    pause()
    return scale * rng.exponential(Clinic.rate)


def private(seed, scale=1):
    time.sleep(1e-4)
    return scale * np.random.default_rng(seed).random()


def together(*calls):
    with ThreadPoolExecutor(len(calls)) as pool:
        return [future.result(60) for future in [pool.submit(call) for call in calls]]


def sweep(model, seed, **options):
    return distsim.sweep(model, scenarios={"a": {"scale": seed + 1}, "b": {}}, n=30, seed=seed, **options)


@pytest.mark.parametrize("workers", [1, None])
@pytest.mark.parametrize(
    "models",
    [(seeded, seeded), (configured, configured), (configured, reader), (seeded, reader), (seeded, private)],
)
def test_two_runs_at_once_keep_their_bits(models, workers):
    calls = [lambda k=k: sweep(models[k], k + 1, workers=workers) for k in range(2)]
    alone = [bits(call()) for call in calls]
    results = together(*calls)
    assert list(map(bits, results)) == alone and not any(
        part.warnings for r in results for part in (r, *r.results)
    )
    assert Clinic.rate == 1.0


def test_a_value_that_another_session_changes_is_named():
    class Ward:
        beds = 1

    has_begun, has_changed = threading.Event(), threading.Event()

    def model(rng):
        has_begun.set()
        return has_changed.wait(30) * Ward.beds * rng.random()

    def other_session():
        has_begun.wait(30)
        Ward.beds = 2
        result = distsim.run(lambda rng: Ward.beds * rng.random(), n=5)
        has_changed.set()
        return result

    first, second = together(lambda: distsim.run(model, n=5), other_session)
    assert warned(first, "`Ward.beds` changed during the run") and not warned(second, "changed")


def test_the_process_is_left_as_it_was():
    def settings():
        hooks = warnings.showwarning, logging.getLogRecordFactory(), signal.getsignal(signal.SIGINT)
        generators = random.getstate(), np.random.get_state()[1].tobytes()
        return sys.getswitchinterval(), gc.isenabled(), list(warnings.filters), hooks, generators

    has_begun, has_ended = threading.Event(), threading.Event()

    def outlasting(rng):
        has_begun.set()
        return has_ended.wait(30) * rng.random()

    def brief():
        distsim.run(lambda rng: has_begun.wait(30) * rng.random(), n=5)
        distsim.run(seeded, n=5)
        has_ended.set()

    distsim.run(seeded, n=5)
    before = settings()
    together(brief, lambda: distsim.run(outlasting, n=5))
    assert settings() == before and not turns._turns and not turns._open_runs


def test_numbas_generator_is_left_as_it_was():
    helperlib = pytest.importorskip("numba._helperlib")
    address = helperlib.rnd_get_np_state_ptr()
    before = helperlib.rnd_get_state(address)
    distsim.run(seeded, n=5, workers=1)
    assert helperlib.rnd_get_state(address) == before


def test_models_that_share_nothing_overlap():
    barrier, log = threading.Barrier(2, timeout=30), []

    def plain(rng):
        outputs = {}
        outputs["x"] = rng.random()
        log.append(barrier.wait())
        return outputs

    def with_a_seed(seed):
        barrier.wait()
        return np.random.default_rng(seed).random()

    for model in (plain, with_a_seed):
        together(*[lambda model=model: distsim.run(model, n=3, workers=1)] * 2)


def inner_mean(seed, workers):
    return distsim.run(seeded, n=3, seed=seed, workers=workers).estimate.value


@pytest.mark.parametrize("workers", [1, None])
@pytest.mark.parametrize("in_thread", [False, True])
def test_a_model_may_start_a_run(in_thread, workers):
    def outer(seed):
        first = random.random()
        inner = together(lambda: inner_mean(seed, workers))[0] if in_thread else inner_mean(seed, workers)
        return first + inner + random.random()

    calls = [lambda seed=seed: bits(distsim.run(outer, n=3, seed=seed, workers=workers)) for seed in (1, 2)]
    began = time.monotonic()
    assert together(*calls) == [call() for call in calls]
    assert time.monotonic() - began < turns._PATIENCE_SECONDS


def test_a_run_that_cannot_be_recognised_as_a_models_own_is_let_in(monkeypatch):
    monkeypatch.setattr(turns, "_PATIENCE_SECONDS", 0.05)

    def recursive(seed, depth=1):
        inner = distsim.Replications(recursive, params={"depth": 0})
        return random.random() + (
            depth and together(lambda: distsim.run(inner, n=2, seed=seed))[0].estimate.value
        )

    assert distsim.run(recursive, n=2, seed=1).n == 2


def test_a_call_that_is_left_behind_does_not_hold_up_later_runs(monkeypatch):
    monkeypatch.setattr(turns, "_PATIENCE_SECONDS", 0.05)
    release = threading.Lock()
    with release:
        distsim.run(lambda seed: release.acquire(timeout=30) + random.random(), seconds=0.05)
        assert distsim.run(seeded, n=3).n == 3


def test_ctrl_c_ends_a_wait_for_another_run():
    is_inside, may_end = threading.Event(), threading.Lock()

    def slow(seed):
        is_inside.set()
        with may_end:
            return random.random()

    with ThreadPoolExecutor(1) as pool, may_end:
        other = pool.submit(distsim.run, slow, n=2, workers=1)
        is_inside.wait(30)
        threading.Timer(0.1, os.kill, (os.getpid(), signal.SIGINT)).start()
        with pytest.raises(KeyboardInterrupt):
            distsim.run(seeded, n=3)
    assert other.result().n == 2 and not turns._turns
