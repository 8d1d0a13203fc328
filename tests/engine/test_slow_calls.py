"""Slow models on a simulated clock. The calls are real and quick, and the executor invents their times."""

import heapq
import pickle
from collections import Counter
from itertools import count
from math import inf

import cloudpickle
import numpy as np
import pytest
import stored_runs
from support import bits, interrupt_after_outcomes, warned

import distsim
from distsim.engine.executors import choice
from distsim.engine.executors.base import Executor, run_task
from distsim.models import recording


class SlowMachine(Executor):
    """Every call takes ``duration()`` simulated seconds. ``finished`` counts the calls that came back."""

    name = "simulated"

    def __init__(self, slots, duration, finished):
        super().__init__()
        self.slots, self.duration, self.finished = slots, duration, finished
        self.clock = self.busy_seconds = 0.0
        self.queued, self.running, self.tickets, self.started = {}, [], count(), 0

    def now(self):
        return self.clock

    def submit(self, sampler, task, spread=False):
        self.queued[ticket := next(self.tickets)] = sampler, task
        return ticket

    def cancel(self, ticket):
        self.queued.pop(ticket, None)

    def wait(self, seconds):
        while self.queued and len(self.running) < self.slots:
            sampler, task = self.queued.pop(ticket := next(iter(self.queued)))
            done = pickle.loads(cloudpickle.dumps(run_task(sampler, task)))
            calls = done.calls.count if done.calls else 1
            took = sum(self.duration() for _ in range(calls))
            if done.calls:
                records = done.calls.records
                done.calls.records = {
                    key: record._replace(seconds=took / calls) for key, record in records.items()
                }
                done.calls.seconds = took
            self.started += calls
            self.busy_seconds += took
            heapq.heappush(self.running, (self.clock + took, ticket, sampler, done._replace(seconds=took)))
        if not self.running:
            return []
        self.clock, ticket, sampler, done = heapq.heappop(self.running)
        self.finished.update(done.calls.records.keys() if done.calls else ())
        return [(ticket, done)]


@pytest.fixture
def simulate(monkeypatch):
    """Return a function that puts the next runs on a new machine."""
    monkeypatch.setattr(recording, "SLOW_CALL_SECONDS", 0.0)  # so the first calls are recorded as well

    def use(slots, duration, finished=None):
        machine = SlowMachine(slots, duration, Counter() if finished is None else finished)
        monkeypatch.setattr(choice, "choose", lambda *args: machine)
        return machine

    return use


def lognormal(seed, straggler_chance=0.0):
    rng = np.random.default_rng(seed)
    return lambda: rng.lognormal(0, 0.5) * (20 if rng.random() < straggler_chance else 1)


QUICK_KINDS = ("replications", "nested", "steady", "derivative", "curves", "sweep", "rotation")
KINDS = [
    pytest.param(kind, marks=() if kind in QUICK_KINDS else pytest.mark.slow) for kind in stored_runs.RUNS
]


@pytest.mark.parametrize("kind", KINDS)
def test_interruptions_change_no_bit_and_repeat_no_call(kind, simulate, monkeypatch, tmp_path):
    alone = stored_runs.perform(kind)
    undisturbed = simulate(5, lognormal(1, 0.02))
    assert bits(stored_runs.perform(kind)) == bits(alone)

    finished, stops = Counter(), (3, 9, 40)
    left = interrupt_after_outcomes(monkeypatch)
    for attempt, outcomes in enumerate([*stops, inf]):
        left[0] = outcomes
        simulate(5, lognormal(attempt, 0.02), finished)
        result = stored_runs.perform(kind, out=tmp_path, resume=attempt > 0)
    assert bits(result) == bits(alone)
    # Scenarios share their keys, so a key may come back as often as it did in the undisturbed run.
    usual = max(Counter(undisturbed.finished.values()).most_common(1)[0][0], 1)
    repeats = sum(max(times - max(usual, undisturbed.finished[key]), 0) for key, times in finished.items())
    assert repeats <= len(stops) + 1  # the reproducibility check's, one for each attempt


def normal(rng):
    return 10 + rng.normal()


def skewed(rng):
    return rng.lognormal()


@pytest.mark.parametrize("model, rtol", [(normal, 0.012), (skewed, 0.15)])
@pytest.mark.parametrize("seed", range(3))
def test_a_tolerance_wastes_at_most_one_call_for_each_worker(model, rtol, seed, simulate):
    machine = simulate(16, lognormal(seed, 0.02))
    result = distsim.run(model, rtol=rtol, seed=seed)
    assert result.reason == "precision" and result.n > 100
    assert machine.started - result.n <= 16


def with_straggler(position, seconds):
    calls = count()
    return lambda: seconds if next(calls) == position else 1.0


@pytest.mark.parametrize("position", [0, 5, 40])
@pytest.mark.parametrize(
    "experiment, limit",
    [
        (normal, {"n": 1000}),
        (normal, {"rtol": 0.006}),
        (
            distsim.Replications(lambda rng: {"x": rng.random(), "work": 2 * rng.random()}, cost="work"),
            {"budget": 1000},
        ),
    ],
    ids=["n", "tolerance", "reported cost"],
)
def test_one_straggler_does_not_hold_back_the_other_workers(experiment, limit, position, simulate):
    machine = simulate(4, with_straggler(position, 1000.0))
    result = distsim.run(experiment, seed=1, **limit)
    assert result.n > 900  # three workers make these long before the straggler ends
    assert machine.clock < 1000 + position + 10


def test_a_straggling_chain_does_not_hold_back_the_others(simulate):
    machine = simulate(4, with_straggler(6, 30.0))
    distsim.run(distsim.RobbinsMonro(stored_runs.noisy, 1.0, chains=8), n=400, seed=1)
    assert machine.busy_seconds / (4 * machine.clock) > 0.9


def test_the_calls_of_one_row_are_shared_among_the_workers(simulate):
    machine = simulate(1000, lambda: 1.0)
    distsim.run(distsim.ValueOfInformation(stored_runs.choice, stored_runs.INPUTS), budget=3000, seed=1)
    assert machine.busy_seconds / machine.clock > 200


def test_a_larger_limit_uses_the_calls_past_the_stop(simulate, tmp_path):
    first = simulate(16, lognormal(0))
    stopped = distsim.run(normal, rtol=0.02, seed=1, out=tmp_path)
    unused = len(first.finished) - stopped.n
    second = simulate(16, lognormal(1))
    longer = distsim.run(normal, n=300, out=tmp_path, resume=True)
    assert unused > 3 and second.started == 300 - stopped.n - unused + 1  # and the check's
    assert not list(tmp_path.glob("state/*/calls-*"))
    simulate(1, lognormal(2))
    assert bits(longer) == bits(distsim.run(normal, n=300, seed=1))


def test_a_larger_limit_uses_the_rest_of_a_vectorized_call(simulate, tmp_path):
    experiment = distsim.Replications(stored_runs.blocks, vectorized=True)
    fresh = distsim.run(experiment, n=256, seed=1, workers=1)
    simulate(2, lambda: 1.0)
    distsim.run(experiment, n=150, seed=1, out=tmp_path)
    for n in (200, 256):
        machine = simulate(2, lambda: 1.0)
        longer = distsim.run(experiment, n=n, out=tmp_path, resume=True)
        assert machine.started == 0
    assert bits(longer) == bits(fresh) and not list(tmp_path.glob("state/*/calls-*"))


@pytest.mark.parametrize("entry, options", [(distsim.sweep, {}), (distsim.select, {"minimize": "value"})])
def test_uncounted_calls_follow_their_scenarios_when_a_study_grows(
    entry, options, simulate, monkeypatch, tmp_path
):
    options |= {"n": 400, "seed": 1}
    new_grid = {"t": [1], "z": [0.3, 0.2, 0.1]}
    fresh_machine = simulate(4, lambda: 1.0)
    fresh = entry(stored_runs.inner, new_grid, **options)

    left = interrupt_after_outcomes(monkeypatch)
    left[0] = 40
    first = simulate(4, with_straggler(0, 1000.0))
    entry(stored_runs.inner, {"t": [1], "z": [0.1, 0.2]}, out=tmp_path, **options)
    left[0] = inf
    second = simulate(4, lambda: 1.0)
    grown = entry(stored_runs.inner, new_grid, out=tmp_path, resume=True, **options)
    assert grown.table()["value"] == fresh.table()["value"]
    assert second.started == fresh_machine.started - (first.finished.total() - 1)  # one was the check's


def test_a_sweep_that_goes_on_uses_the_calls_past_each_pause(simulate):
    machine = simulate(16, lognormal(0, 0.02))
    result = distsim.sweep(stored_runs.pair, {"scale": [0.2, 0.3]}, rtol=0.12, targets=["x"], seed=1)
    assert machine.started - sum(scenario.n for scenario in result.results) <= 16


def test_the_check_starts_no_work_after_a_time_limit(simulate):
    machine = simulate(4, lambda: 1.0)
    result = distsim.run(normal, seconds=4, seed=1)
    assert result.reason == "seconds" and result.n == 13 and machine.started == 17 + 1  # and the check's


@pytest.mark.parametrize(
    "experiment, tolerance",
    [(distsim.Derivative(stored_runs.noisy, 1.0, common=False), 0.3), (distsim.Limit(stored_runs.term), 0.2)],
    ids=["derivative", "limit"],
)
def test_looking_ahead_changes_no_bit(experiment, tolerance, simulate):
    alone = distsim.run(experiment, atol=tolerance, seed=1, workers=1)
    simulate(8, lognormal(1, 0.05))
    assert bits(distsim.run(experiment, atol=tolerance, seed=1)) == bits(alone)


def test_the_check_finds_state_that_a_slow_model_keeps(simulate):
    calls = count()
    machine = simulate(4, lambda: 1.0)
    result = distsim.run(lambda rng: rng.random() + next(calls), n=40, seed=1)
    assert machine.started == 41 and any("remembers something" in line for line in result.warnings)


def test_the_check_accepts_an_undefined_curve_that_its_process_had_not_seen(simulate, tmp_path):
    def model(seed):
        return {"x": seed, "curve": np.arange(3.0) if seed % 3 == 0 else None}

    experiment = distsim.Replications(model, seeds=range(40), undefined="curve")
    simulate(1, lambda: 1.0)
    distsim.run(experiment, n=4, out=tmp_path)
    simulate(1, lambda: 1.0)
    assert not warned(distsim.run(experiment, n=40, out=tmp_path, resume=True), "came out differently")


def test_calls_whose_arguments_vary_by_themselves_still_end(simulate):
    class Unseeded:
        """A distribution that ignores the uniforms that it is given."""

        def ppf(self, u):
            return np.random.default_rng().normal(size=np.shape(u))

    simulate(4, lambda: 1.0)
    result = distsim.run(distsim.Nested(stored_runs.inner, {"z": Unseeded()}), budget=2000, seed=1)
    assert result.reason == "budget"
