"""A large cluster's tasks go through relays. Here two real workers get two."""

import os
import time

import psutil
import pytest
from support import bits, until, warned

import distsim
from benchmarks import scale
from distsim.engine.executors import on_ray, relays

pytestmark = pytest.mark.slow


@pytest.fixture
def sent(running_ray, monkeypatch):
    """The relays of the run, once for each task that they were given."""
    for name in ("FEWEST_SLOTS", "SLOTS_PER_RELAY"):
        monkeypatch.setattr(relays, name, 1)
    monkeypatch.setattr(on_ray, "_SHORTEST_RELAYED", 0.05)
    found, submit = [], relays.RelayPool.submit
    monkeypatch.setattr(
        relays.RelayPool, "submit", lambda self, *args: found.append(self) or submit(self, *args)
    )
    return found


def slow(rng, crashes=0.0):
    time.sleep(0.002)
    if (x := rng.random()) == crashes:
        os._exit(1)
    return x


def test_the_same_bits_though_a_relay_is_killed(sent, monkeypatch):
    import ray

    exchange, killed = relays.RelayPool.exchange, []

    def killing(self):
        if len(sent) >= 10 and not killed:
            killed.append(ray.kill(self.actors()[0]))
        exchange(self)

    monkeypatch.setattr(relays.RelayPool, "exchange", killing)
    result = distsim.run(slow, rtol=0.04, seed=1)
    assert killed and not result.warnings
    assert bits(result) == bits(distsim.run(lambda rng: rng.random(), rtol=0.04, seed=1, workers=1))
    until(lambda: not [p for p in psutil.process_iter(["cmdline"]) if "ray::Relay" in str(p.info["cmdline"])])


def test_a_crash_is_narrowed_to_its_index(sent):
    fatal = distsim.replay(slow, 1, 0)["value"]
    result = distsim.run(distsim.Replications(slow, params={"crashes": fatal}), n=3, seed=1, on_error="skip")
    assert sent and [(one.index, "crashed" in one.error) for one in result.failures] == [(0, True)]


@pytest.mark.parametrize("fault", ["not here", "did not answer"])
def test_the_driver_goes_on_alone_if_relays_do_not_work(sent, monkeypatch, fault):
    class Broken:
        def __init__(self, remotes, header):
            time.sleep(60 if fault == "did not answer" else 0)
            raise ImportError(fault)

        def exchange(self, orders):
            return []

    monkeypatch.setattr(relays, "_MAX_DEATHS", 1)
    monkeypatch.setattr(relays, "Relay", Broken)
    monkeypatch.setattr(relays, "_DEAD_SECONDS", 0.5 if fault == "did not answer" else 60)
    result = distsim.run(slow, n=20, seed=1)
    assert result.n == 20 and warned(result, "relays died")


def test_simulated_cores_are_kept_busy():
    """A short version of the benchmark, with the costs that it measured."""
    assert scale.busy(1000, 0.01, scale.Costs(0.0017, 0.0001), seconds=100).share > 0.85
