import pickle
import random
import re
import time
from functools import cache

import cloudpickle
import pytest
from cases import CASES, perform
from support import ON_PROCESSES, bits

import distsim
from distsim.engine.executors import choice
from distsim.engine.executors.base import CompletedTask, Executor, LostTask


@cache
def in_process(name):
    return perform(name, workers=1)


class Unruly(Executor):
    """Finishes tasks in any order, loses some, and lies about their speed, so that their sizes vary."""

    name, slots = "unruly", 5

    def __init__(self, seed):
        super().__init__()
        self.random, self.waiting = random.Random(seed), {}

    def submit(self, kernel, task, spread=False):
        self.waiting[ticket := object()] = kernel, cloudpickle.dumps(task)
        return ticket

    def wait(self, seconds):
        kernel, task = self.waiting.pop(ticket := self.random.choice(list(self.waiting)))
        if self.random.random() < 0.1:
            return [(ticket, LostTask())]
        task, began = pickle.loads(task), time.perf_counter()
        result = pickle.loads(cloudpickle.dumps(kernel(task.work, task.guard)))
        return [(ticket, CompletedTask(result, (time.perf_counter() - began) * self.random.uniform(0.1, 8)))]

    def cancel(self, ticket):
        self.waiting.pop(ticket, None)


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_threads_and_any_order_of_finishing(name, monkeypatch):
    alone = bits(in_process(name))
    assert bits(perform(name, workers=3)) == alone
    for seed in range(2):
        monkeypatch.setattr(choice, "choose", lambda *args, seed=seed: Unruly(seed))
        assert bits(perform(name)) == alone


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_worker_processes(name):
    alone, result = in_process(name), perform(name, **ON_PROCESSES)
    assert re.match(r"\d process", result._row["executor"])
    assert (bits(result), result.warnings) == (bits(alone), alone.warnings)


@pytest.mark.parametrize("name", CASES)
def test_ray_with_one_and_two_workers(name, running_ray):
    alone = bits(in_process(name))
    for workers in (1, 2):
        result = perform(name, workers=workers, address="local")
        assert f"Ray, {workers} worker" in result._row["executor"]
        assert bits(result) == alone


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_storing_changes_nothing_and_loads_whole(name, tmp_path):
    result = perform(
        name, workers=1, out=tmp_path, keep=name not in ("study", "budget", "compiled", "sweep of many")
    )
    assert bits(result) == bits(in_process(name))
    assert distsim.load(tmp_path) == result
    assert bits(distsim.load(tmp_path)) == bits(result)


def test_a_cluster_that_has_lost_its_last_worker_as_a_task_is_planned(monkeypatch):
    class Emptied(Unruly):
        slots, max_in_flight = 0, 2

    alone = bits(in_process("plain"))
    monkeypatch.setattr(choice, "choose", lambda *args: Emptied(0))
    assert bits(perform("plain")) == alone


def test_another_seed_gives_other_bits():
    assert bits(perform("plain", workers=1, seed=0)) != bits(perform("plain", workers=1, seed=1))
