"""Bands around curves of 100 points, which cover only if they hold every point; and undefined outputs."""

from functools import partial

import numpy as np
from scipy import stats

import distsim
from benchmarks.honesty.trials import HARD, SOUND, Problem, Trial, run
from distsim import Nested, Replications

STEPS = np.arange(1, 101)
ONE_IN = 5  # replications, which have a patient to average over


def walk(rng, size):
    return rng.normal(0.1, 1, (size, 100)).cumsum(axis=1)


def noise(rng, size):
    return rng.normal(size=(size, 100))


def arrivals(rng, size):
    return rng.poisson(0.3, (size, 100)).cumsum(axis=1)


def price(rng, size):
    return np.exp(rng.normal(0, 0.08, (size, 100)).cumsum(axis=1))


def until_it_ends(rng, size):
    """A walk that is seen only up to a random time."""
    return np.where(rng.uniform(0, 130, (size, 1)) > STEPS, walk(rng, size), np.nan)


def drifting(rng, t, drift):
    return (drift + rng.normal(size=100) / t**0.5).cumsum()


def seldom(rng, size, slower=1.0):
    """The wait is longer where it is defined than it would be elsewhere."""
    load = rng.random(size)
    wait = slower * (load + rng.exponential(size=size))
    return {"load": load, "wait": np.where(load > 1 - slower / ONE_IN, wait, np.nan)}


def mean_wait(slower: float) -> float:
    return slower * (2 - slower / ONE_IN / 2)


def survivors(rng, size):
    """Of 20, each with a chance of 4% to die at each step. Few are left at the end."""
    return (rng.geometric(0.04, (size, 20, 1)) > STEPS).sum(axis=1)


def band(experiment, truth, **options):
    def trial(seed):
        result = distsim.run(experiment, seed=seed, workers=1, **options)
        curve = result.curve("value").to_pandas()
        holds = (curve["band_low"] <= truth) & (truth <= curve["band_high"])
        return Trial(bool(holds.all()), bool(result.warnings), result.cost)

    return trial


blocks = partial(Replications, vectorized=True)
SELDOM = blocks(seldom, undefined="wait", derived={"ratio": "wait / load"})
NESTED = Nested(drifting, {"drift": stats.norm(0.1, 0.3)}, rule="sobol", m=256, t=4, bias_order=None)
PROBLEMS = [
    Problem("Band of a random walk, n = 100", SOUND, band(blocks(walk), 0.1 * STEPS, n=100)),
    Problem("Band of a random walk, atol = 1", SOUND, band(blocks(walk), 0.1 * STEPS, atol=1)),
    Problem("Band of independent points, n = 200", SOUND, band(blocks(noise), 0, n=200)),
    Problem("Band of Poisson arrivals, n = 200", SOUND, band(blocks(arrivals), 0.3 * STEPS, n=200)),
    Problem("Band of a nested walk, m = 256", SOUND, band(NESTED, 0.1 * STEPS)),
    Problem("Band of a lognormal price, n = 200", SOUND, band(blocks(price), np.exp(0.0032 * STEPS), n=200)),
    Problem("Undefined in 4 of 5, n = 300", SOUND, run(SELDOM, mean_wait(1), "wait", n=300)),
    Problem("Band of survivors, n = 30", HARD, band(blocks(survivors), 20 * 0.96**STEPS, n=30)),
    Problem(
        "Band of a walk that ends, n = 200",
        HARD,
        band(blocks(until_it_ends, undefined=True), 0.1 * STEPS, n=200),
    ),
    Problem(
        "A ratio with an undefined output, n = 300", SOUND, run(SELDOM, 2 * mean_wait(1), "ratio", n=300)
    ),
]
