import os
import signal
import time

import pytest

import distsim
from distsim.engine.executors import memory

pytestmark = pytest.mark.slow

REPORT = (
    "Memory on the node (IP: 127.0.0.1) was 15.20GB used / 16.00GB limit (0.95)\n"
    "Selected to kill: (Task: task name=distsim_task, pid=1, actual memory used={}GB, worker ID=e2)\n"
    "(Task: task name=another, pid=2, actual memory used=9.00GB, worker ID=e3)"
)


@pytest.mark.parametrize(("held", "is_blamed"), [("0.04", False), ("7.00", False), ("12.50", True)])
def test_a_task_is_blamed_only_if_it_held_most_of_the_memory(held, is_blamed):
    assert memory.is_caused_by_task(REPORT.format(held)) == is_blamed
    assert not memory.is_caused_by_task("in other words")


def test_the_limit_halves_with_kills_and_doubles_in_calm(capsys):
    throttle, seen = memory.MemoryThrottle(), []
    for now in (0.0, 0.1, 3.0, 6.0, 9.0):
        throttle.record_kill(now, REPORT, running=8, can_limit=True)
        seen.append(throttle.allowed)
    for now in (10.0, 30.0, 31.0, 50.0, 70.0):
        throttle.relax(now, slots=8)
        seen.append(throttle.allowed)
    assert seen == [4, 4, 2, 1, 1, 1, 2, 2, 4, float("inf")]
    assert capsys.readouterr().err.count("15.20 of 16.00 GB") == 1


def test_kills_alone_for_ten_minutes_end_the_run():
    throttle = memory.MemoryThrottle()
    for now in range(0, 1200, 3):
        throttle.record_kill(now, REPORT, running=1, can_limit=True)
        if now == 594:
            throttle.record_success()
        throttle.check_progress(now)
    with pytest.raises(distsim.ClusterError, match="10 minutes"):
        throttle.check_progress(1200)


def test_ray_keeps_to_the_limit(running_ray, tmp_path, monkeypatch):
    def model(rng, folder):
        os.mkdir(folder)  # fails if another call is under way
        time.sleep(0.02)
        os.rmdir(folder)
        return rng.random()

    import ray

    squatter = ray.remote(num_cpus=0, resources={"node:__internal_head__": 0.001})(
        type("Actor", (), {})
    ).remote()
    ray.get(squatter.__ray_ready__.remote())
    monkeypatch.setattr(
        memory.MemoryThrottle, "relax", lambda throttle, now, slots: setattr(throttle, "allowed", 1)
    )
    assert distsim.run(distsim.Replications(model, params={"folder": str(tmp_path / "busy")}), n=80).n == 80


def test_a_worker_that_ray_ends_is_no_failure_of_the_model(running_ray, tmp_path):
    """Its memory monitor, and a node that is shut down, first send SIGTERM."""

    def model(rng, mark):
        if (value := rng.random()) < 0.05 and not os.path.exists(mark):
            os.mkdir(mark)
            signal.raise_signal(signal.SIGTERM)
        return value

    experiment = distsim.Replications(model, params={"mark": str(tmp_path / "ended")})
    found = distsim.run(experiment, n=200, seed=1, on_error="skip")
    assert (tmp_path / "ended").exists() and found.failures == [] and found.n == 200
