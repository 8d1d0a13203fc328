"""A model whose replications share their seeds is named, and one that uses its seed in full is not."""

import random

import numpy as np
import pytest
from support import warned

import distsim

SEEDS = 50


def reassigned(seed):
    seed %= SEEDS
    random.seed(seed)
    return random.random()


def drawn_first(rng):
    day = int(rng.integers(1, 51))
    return random.Random(day).random()


@pytest.mark.parametrize(
    ("model", "count"),
    [
        (lambda seed: np.random.default_rng(seed % 50).random(), 50),
        (lambda seed: random.Random(1 + (seed & 0xFF)).random(), 256),
        (lambda seed: random.Random(seed >> 26).random(), 64),
        (lambda rng: np.random.default_rng(rng.integers(SEEDS)).random(), 50),
        (reassigned, 50),
        (drawn_first, 50),
    ],
)
def test_seeds_that_collide_are_named(model, count):
    assert warned(distsim.run(model, n=40, seed=1, workers=1), f"only {count} possible values")
    assert not warned(distsim.run(model, n=4, seed=1, workers=1), "possible values")


class Ward:
    def __init__(self, seed=42):
        random.seed(seed)


def constant(seed):
    np.random.seed(SEEDS)
    return np.random.random() + random.Random(seed).random()


def forgotten(seed):
    Ward()
    return random.random() + np.random.random()


@pytest.mark.parametrize(("model", "name"), [(constant, "np.random.seed"), (forgotten, "random.seed")])
def test_a_constant_seed_is_named(model, name):
    assert warned(distsim.run(model, n=20, seed=1, workers=1), f"calls {name} with a value that does not")


def fixed_then_seeded(seed):
    np.random.seed(0)
    layout = np.random.random()
    np.random.seed(seed)
    return layout + np.random.random()


def passed_on(seed):
    Ward(seed)
    return random.random()


def with_a_fallback(seed):
    if seed is None:
        random.seed(1)
    return random.random()


@pytest.mark.parametrize(
    "model",
    [
        lambda seed: np.random.default_rng(seed % (2**31 - 1)).random(),
        lambda seed: np.random.default_rng(seed).random() + seed % 7,
        lambda seed: np.random.default_rng(seed).integers(10) + np.random.default_rng(0).random(),
        lambda seed: random.random() + seed % 7,
        lambda seed: random.Random([3, 5][seed % 2]).random() + random.random(),
        lambda rng: np.random.default_rng(rng.integers(2**32)).random() + rng.integers(10),
        distsim.Replications(lambda seed: random.Random(seed % 100).random(), seeds=range(100)),
        fixed_then_seeded,
        passed_on,
        with_a_fallback,
    ],
)
def test_sound_uses_of_a_seed_are_silent(model):
    assert not distsim.run(model, n=100, seed=1, workers=1).warnings
