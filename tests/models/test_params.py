"""Each call finds its parameters as the user gave them, whether they are shared or copied."""

import copy
import ctypes
import heapq
import random
from collections import defaultdict, deque
from dataclasses import dataclass, field
from functools import partial
from heapq import heappush as push
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from support import ON_PROCESSES, agrees, warned

import distsim
from distsim import Replications

SIZE = 3000


@dataclass
class Person:
    age: float = 0.0
    friends: list = field(default_factory=list)


@dataclass(slots=True)
class Bed:
    age: float = 0.0


def run(model, n=300, where=None, **params):
    return distsim.run(Replications(model, params=params), n=n, seed=1, **where or {"workers": 1})


# A large value, the path to a part of it, and how to write to that part.
LARGE = {
    "network": (lambda: {k: {k + 1: {"w": 0.0}} for k in range(SIZE)}, lambda v: v[5][6], "w"),
    "list": (lambda: [0.0] * SIZE, lambda v: v, 5),
    "defaultdict": (lambda: defaultdict(float, dict.fromkeys(range(SIZE), 0.0)), lambda v: v, 5),
    "deque": (lambda: deque([0.0] * SIZE), lambda v: v, 5),
    "people": (lambda: [Person() for _ in range(SIZE)], lambda v: v[5], "age"),
    "slots": (lambda: tuple(Bed() for _ in range(SIZE)), lambda v: v[5], "age"),
    "namespaces": (
        lambda: SimpleNamespace(all=[SimpleNamespace(age=0.0) for _ in range(SIZE)]),
        lambda v: v.all[5],
        "age",
    ),
    "array": (lambda: np.zeros(SIZE), lambda v: v, 5),
    "array in settings": (lambda: Person(friends=[np.zeros(SIZE)]), lambda v: v.friends[0], 5),
}


@pytest.mark.parametrize("kind", LARGE)
def test_what_is_only_read_is_not_copied(kind):
    make, part, _ = LARGE[kind]
    seen = []
    run(lambda rng, value: seen.append(part(value)) or rng.random(), value=make())
    assert len(set(map(id, seen))) == 1


@pytest.mark.slow
@pytest.mark.parametrize("kind", LARGE)
def test_a_rare_write_that_the_next_call_would_undo_does_not_leak(kind):
    make, part, key = LARGE[kind]

    def flicker(rng, value):
        place = part(value)
        read, put = (
            (getattr, setattr) if key == "age" else (lambda p, k: p[k], lambda p, k, x: p.__setitem__(k, x))
        )
        found, draw = read(place, key), rng.random()
        if found or draw < 0.05:
            put(place, key, float(not found))
        return found + draw

    found = run(flicker, n=60, value=(value := make()))
    assert found.estimate == run(lambda rng: rng.random(), n=60).estimate and not found.warnings
    assert repr(value) == repr(make())


@pytest.mark.parametrize(
    ("value", "model"),
    [
        (np.zeros(SIZE), lambda rng, value: np.add.at(value, [0], 1) or value[0]),
        ([2.0] * SIZE, lambda rng, value: heapq.heappush(value, 1.0) or len(value) - SIZE),
        ([[2.0] * SIZE], lambda rng, value: push(value[0], 1.0) or len(value[0]) - SIZE),
        (pd.Series(np.zeros(SIZE)), lambda rng, value: value.array.__setitem__(0, value[0] + 1) or value[0]),
        ({"stay": stats.Normal(mu=1, sigma=2)}, lambda rng, value: value["stay"].mean()),
        (set(range(SIZE)), lambda rng, value: value.pop() * 0 + SIZE - len(value)),
        ([0.0] * SIZE, lambda rng, value: type(value) is list),
        ([0.0] * SIZE, lambda rng, value: copy.copy(value).append(1) or len(value) - SIZE + 1),
    ],
)
def test_unusual_writes_and_checks_of_type(value, model):
    found = run(model, n=20, value=value).estimate
    assert found.low == found.high == 1


def test_c_code_that_ignores_read_only():
    def poke(rng, table, chance):
        if rng.random() < chance:
            ctypes.c_double.from_address(table.ctypes.data).value += 1
        return table[0]

    always = run(poke, table=(table := np.zeros(SIZE)), chance=1).estimate
    assert (always.value, always.stderr) == (1, 0) and not table.any()
    assert warned(run(poke, table=table, chance=0.02), "wrote to a read-only array in the parameter 'table'")


def test_a_frame_is_shared_until_a_column_is_written():
    def bump(rng, frame):
        seen.append(frame["b"].to_numpy())
        frame.loc[0, "a"] += 1
        return frame.loc[0, "a"]

    seen, frame = [], pd.DataFrame({"a": np.zeros(SIZE), "b": np.arange(SIZE)})
    assert run(bump, n=5, frame=frame).estimate.high == 1 and frame.loc[0, "a"] == 0
    assert np.shares_memory(seen[0], seen[1])


def test_a_small_part_may_change_while_the_large_one_stays_shared():
    def day(rng, town):
        town["queue"].append(1), seen.append(town["contacts"])
        return len(town["queue"]) / int(rng.random() < 0.9)

    seen, town = [], {"queue": [], "contacts": {k: [k] for k in range(SIZE)}}
    found = run(day, where={"workers": 1, "on_error": "skip"}, town=town)
    assert found.estimate.high == 1 and found.failures and len(set(map(id, seen))) <= 2


def test_a_chains_state_survives_a_write_to_a_shared_array():
    def process(rng, state, n, table):
        state["calls"] += 1
        table[0] = 1
        return np.full(n, state["calls"]) + rng.random(n), state

    small, large = (
        distsim.run(distsim.SteadyState(process, {"calls": 0}, params={"table": np.zeros(k)}), n=640, seed=1)
        for k in (1, SIZE)
    )
    assert small.estimate == large.estimate


STEPS = st.lists(
    st.tuples(st.sampled_from(["read", "set", "append", "pop", "age", "add"]), st.integers(0, 3))
)


@pytest.mark.slow
@given(st.lists(STEPS, min_size=2, max_size=5))
def test_any_calls_see_what_they_would_in_a_deep_copy(calls):
    def play(town, steps):
        for step, k in steps:
            person = town["people"][k]
            match step:
                case "set":
                    town["people"][k] = Person(9)
                case "append":
                    person.friends.append(k)
                case "pop":
                    town["wards"].pop(k, None)
                case "age":
                    person.age += 1
                case "add":
                    town["wards"].get(k, set()).add(7)
        return hash(repr([town["people"][:4], town["first"], list(town["wards"].items())[:4]])) % 1000

    people = [Person(k) for k in range(400)]
    town = {"people": people, "first": people[0], "wards": {k: {k} for k in range(400)}}
    seen, turns = [], iter([*calls, []])
    run(lambda rng, town: seen.append(play(town, next(turns))) or rng.random(), n=len(calls), town=town)
    assert seen[:-1] == [play(copy.deepcopy(town), steps) for steps in calls]


def own_distribution():
    frozen = stats.expon(scale=2)
    frozen.random_state = np.random.default_rng(42)
    return frozen


GENERATORS = {
    "numpy": (lambda: SimpleNamespace(g=np.random.default_rng(42)), lambda p: p.g.exponential(2)),
    "legacy": (lambda: {"deep": [(np.random.RandomState(42),)]}, lambda p: p["deep"][0][0].exponential(2)),
    "bits": (lambda: [np.random.PCG64(42)], lambda p: np.random.Generator(p[0]).exponential(2)),
    "random": (lambda: Person(friends=[random.Random(42)]), lambda p: p.friends[0].expovariate(0.5)),
    "scipy": (own_distribution, lambda p: p.rvs()),
    "method": (lambda: np.random.default_rng(42).exponential, lambda p: p(2)),
    "partial": (lambda: partial(np.random.default_rng(42).exponential, 2), lambda p: p()),
    "spawned": (lambda: [np.random.default_rng(42)], lambda p: p[0].spawn(1)[0].exponential(2)),
    "beside a table": (lambda: [[0] * SIZE, np.random.default_rng(42)], lambda p: p[1].exponential(2)),
}


@pytest.mark.slow
@pytest.mark.parametrize("kind", GENERATORS)
def test_a_generator_inside_a_parameter_gets_a_stream_for_each_replication(kind):
    make, draw = GENERATORS[kind]

    def day(rng, service):
        x = draw(service)
        return {"x": x, "square": x * x, "with rng": (x - 2) * (rng.exponential(2) - 2)}

    n = 1000  # in a few hundred, an exponential's square looks heavy-tailed once in 40
    found = run(day, n, service=make())
    assert agrees(found["x"], 2) and agrees(found["square"], 8) and agrees(found["with rng"], 0)
    assert not found.warnings and found.estimates == run(day, n, where=ON_PROCESSES, service=make()).estimates


def test_two_generators_of_one_seed_are_independent():
    pair = [np.random.default_rng(1), np.random.default_rng(1)]
    assert agrees(run(lambda rng, pair: pair[0].normal() * pair[1].normal(), pair=pair).estimate, 0)


def test_what_would_repeat_itself_is_named_and_a_sequence_goes_on():
    class Stubborn:
        own = None

        def __deepcopy__(self, memo):
            return SimpleNamespace(own=copy.deepcopy(self.own))

    (stubborn := Stubborn()).own = np.random.default_rng(1)
    for value in (np.random.SeedSequence(1), [stats.qmc.Halton(1)], stubborn):
        assert warned(run(lambda rng, value: rng.random(), n=5, value=value), "gets the same numbers")
    assert agrees(
        run(lambda rng, points: points.random(1).item(), points=stats.qmc.Halton(1, rng=1)).estimate, 0.5
    )


IDLE = own_distribution()


def test_a_seed_sequence_that_the_model_replaces_is_not_named():
    def model(seed, config, anew):
        config["seeds"] = np.random.SeedSequence(seed).spawn(2) if anew else config["seeds"]
        return seed + np.random.default_rng(config["seeds"][0]).random()

    for anew in (True, False):
        params = {"config": {"seeds": np.random.SeedSequence(1).spawn(2)}, "anew": anew}
        found = distsim.run(Replications(model, params=params), n=20, seed=1, workers=1)
        assert warned(found, "SeedSequence") != anew


def test_a_generator_that_cannot_be_renewed_is_named_if_it_is_used():
    own = np.random.default_rng(1)
    assert warned(run(lambda rng, draw: draw(), draw=lambda: own.random()), "generator 'own'")
    assert warned(run(lambda rng, draw: draw(), draw=random.Random(1).random), "in the parameter 'draw'")
    assert warned(run(lambda rng: IDLE.rvs()), "in the global `IDLE`")
    assert not run(lambda rng: IDLE.rvs(random_state=rng)).warnings
    chains = distsim.SteadyState(lambda rng, state, n: (state.random(n), state), own, chains=2)
    assert warned(distsim.run(chains, n=500), "every chain draws the same numbers")
