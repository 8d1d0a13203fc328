"""What people really write."""

import random
from collections import namedtuple
from dataclasses import dataclass
from functools import partial

import ciw
import numba
import numpy as np
import pandas as pd
import pytest
from cases import plain, seeded
from support import agrees, warned

import distsim
from distsim import InputError, Replications

Pair = namedtuple("Pair", "a b")
SHARED = np.random.default_rng(0)


def run(experiment, n=200, **options):
    return distsim.run(experiment, n=n, **{"seed": 0, "workers": 1} | options)


@pytest.mark.slow
@pytest.mark.parametrize("compile_", [lambda f: f, numba.njit])
@pytest.mark.parametrize(
    ("model", "outputs"),
    [
        (lambda rng: {"a": rng.random(), "b": 2.0}, None),
        (lambda rng: Pair(rng.random(), 2), None),
        (lambda rng: (rng.random(), np.int8(2)), ["a", "b"]),
        (lambda rng: np.array([rng.random(), 2]), ["a", "b"]),
    ],
)
def test_every_form_of_output(model, outputs, compile_):
    found = run(Replications(compile_(model), outputs=outputs))
    assert (found["a"], found["b"].value) == (run(lambda rng: rng.random()).estimate, 2)


@pytest.mark.parametrize("kind", [bool, np.bool_, np.float32, np.int64, np.array])
def test_scalars(kind):
    assert agrees(run(lambda rng: kind(rng.random() < 0.3)).estimate, 0.3)


def test_a_large_offset_keeps_its_standard_error():
    shifted = Replications(lambda rng, size: 1e9 + rng.normal(size=size), vectorized=True)
    assert run(shifted, n=1e6).estimate.stderr == pytest.approx(1e-3, rel=0.005)


def test_nothing_leaks_through_parameters():
    def greedy(rng, queue, nested, small, large, default=[]):  # noqa: B006
        queue.append(1), nested["k"].append(1), default.append(1)
        small += 1
        large += 1
        return len(queue) + len(nested["k"]) + len(default) + small[0] + large[0]

    params = {"queue": [], "nested": {"k": []}, "small": np.zeros(2), "large": np.zeros(10**4)}
    found = run(Replications(greedy, params=params)).estimate
    assert (found.low, found.high, params["queue"], params["large"][0]) == (5, 5, [], 0)


def test_nothing_leaks_through_a_compiled_models_array():
    @numba.njit
    def greedy(rng, stock):
        stock[0] += 1
        return stock[0]

    assert run(Replications(greedy, params={"stock": np.zeros(2)}), workers=2).estimate.high == 1


def test_ciw():
    def queue(seed):
        ciw.seed(seed)
        network = ciw.create_network(
            arrival_distributions=[ciw.dists.Exponential(1)],
            service_distributions=[ciw.dists.Exponential(2)],
            number_of_servers=[1],
        )
        (simulation := ciw.Simulation(network)).simulate_until_max_time(200)
        return np.mean([record.waiting_time for record in simulation.get_all_records()])

    found = run(queue, n=40)
    assert agrees(found.estimate, 0.5) and not found.warnings
    assert found.estimate == run(queue, n=40, workers=2).estimate


@pytest.mark.parametrize("compile_", [lambda f: f, numba.njit])
def test_seeds_are_distinct_and_small(compile_, tmp_path):
    run(compile_(lambda seed: seed), n=20_000, out=tmp_path, keep=True)
    seeds = pd.read_parquet(tmp_path / "observations")["value"]
    assert seeds.is_unique and seeds.min() >= 0 and seeds.max() < 2**32


@pytest.mark.parametrize("compile_", [lambda f: f, numba.njit])
@pytest.mark.parametrize("model", [lambda rng: random.random(), lambda rng: np.random.rand()])
def test_a_global_generator_is_named(model, compile_):
    assert warned(run(compile_(model)), "global `random` or `np.random`")


@pytest.mark.parametrize("compile_", [lambda f: f, numba.njit])
def test_a_seeded_model_may_use_the_global_generators(compile_):
    model = compile_(lambda seed: random.random() + np.random.rand())
    found = run(model)
    assert agrees(found.estimate, 1) and not found.warnings
    assert found.estimate == run(model, workers=2).estimate


def test_a_generator_of_the_module_is_named():
    assert warned(run(lambda rng: SHARED.random()), "'SHARED'")


@pytest.mark.parametrize(
    "experiment",
    [
        plain,
        seeded,
        Replications(lambda rng, size: rng.random(size), vectorized=True),
        numba.njit(lambda rng: rng.normal()),
    ],
)
def test_replication_37_alone_equals_its_row(experiment, tmp_path):
    run(experiment, out=tmp_path, keep=True)
    row = pd.read_parquet(tmp_path / "observations").set_index("index").drop(columns="run_id").loc[37]
    assert distsim.replay(experiment, 0, 37) == row.to_dict()


def test_spawned_streams_are_independent():
    def product(rng):
        first, second = rng.spawn(2)
        a, b, c, d = (stream.normal() for stream in (first, second, rng, rng.spawn(1)[0]))
        return {"ab": a * b, "ac": a * c, "ad": a * d, "aa": a * a}

    found = run(product, n=3000)
    assert all(agrees(found[name], name == "aa") for name in found.estimates)


def test_neighbouring_streams_are_uncorrelated(tmp_path):
    run(numba.njit(lambda rng: rng.standard_normal()), n=400_000, out=tmp_path, keep=True)
    x = pd.read_parquet(tmp_path / "observations")["value"].to_numpy()
    for y in (x, (x * x - 1) / 2**0.5):
        assert all(abs((y[lag:] * y[:-lag]).mean()) < 4 / len(x) ** 0.5 for lag in (1, 2, 3, 256, 65_536))


@pytest.mark.parametrize(
    ("experiment", "words"),
    [
        (lambda: 1, "takes 0 positional"),
        (lambda rng, servers: 1, "needs a value for 'servers'"),
        (Replications(plain, params={"scales": 1}), "Did you mean 'scale'"),
        (Replications(plain, params={"scale": SHARED}), "random generator"),
        (lambda rng: (1, 2), "outputs="),
        (lambda rng: "three", "real number"),
        (lambda rng: {"a" if rng.random() < 0.5 else "b": 1}, "outputs changed"),
        (Replications(lambda rng, size: np.ones(3), vectorized=True), "shape"),
        (numba.njit(lambda rng: pd.Series(1)), "Numba cannot compile"),
        (3.5, "must be a function"),
    ],
)
def test_mistakes(experiment, words):
    with pytest.raises(InputError, match=words):
        run(experiment)


@dataclass
class Ledger:
    entries: list

    def __call__(self, rng):
        self.entries.append(rng.random())
        return np.mean(self.entries)

    def afresh(self, rng):
        self.entries = []
        return self(rng)


def test_an_object_that_remembers_is_named():
    assert warned(run(Ledger([])), "remembers something")
    assert not run(Ledger([]).afresh).warnings
    assert not run(partial(lambda rng, ledger: ledger(rng), ledger=Ledger([]))).warnings


def test_generators_behind_helpers():
    helper = numba.njit(lambda: np.random.random())
    assert warned(run(lambda rng: helper()), "global `random`")
    assert run(lambda seed: helper()).estimate == run(lambda seed: helper()).estimate
    python_helper = lambda: SHARED.random()  # noqa: E731
    assert warned(run(lambda rng: python_helper()), "'SHARED'")


def test_a_series_is_an_array_and_a_masked_value_is_missing():
    assert agrees(
        run(Replications(lambda rng, size: pd.Series(rng.random(size)), vectorized=True)).estimate, 0.5
    )
    masked = Replications(lambda rng, size: np.ma.masked_less(rng.normal(size=size), 0), vectorized=True)
    assert agrees(run(masked, on_error="skip").estimate, (2 / np.pi) ** 0.5)
    with pytest.raises(distsim.ModelError, match="NaN"):
        run(lambda rng: np.ma.masked)


def test_a_model_with_a_generator_of_its_own_is_named():
    assert warned(run(lambda rng: np.random.default_rng().random()), "without drawing from `rng`")
    assert warned(run(lambda rng: np.random.default_rng(42).random()), "fixes no seed of its own")
    assert not run(lambda rng: rng.spawn(1)[0].random()).warnings
