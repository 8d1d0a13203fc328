"""Curves, undefined outputs and functions of differences: how often they cover, and how their time grows.

Usage: python -m benchmarks.outputs [coverage] [time]
"""

import sys
import time
from collections.abc import Callable
from functools import partial
from math import exp
from statistics import median

import numpy as np
from scipy import stats

import distsim
from distsim import Nested, Replications

REPEATS = 1000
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


def patient(rng, size, benefit=0.0):
    years = rng.gamma(2, 3, size)
    gained = benefit * rng.exponential(size=size) + (benefit > 0) * rng.normal(size=size)
    return {
        "qaly": 0.8 * (years + gained),
        "cost": rng.lognormal(7, 1, size) * (1 + (benefit > 0)) + 500 * gained,
    }


def cost_per_qaly(benefit: float) -> float:
    return (exp(7.5) + 500 * benefit) / (0.8 * benefit)


def band(experiment, truth, seed, **options):
    curve = distsim.run(experiment, seed=seed, workers=1, **options).curve("value").to_pandas()
    return bool(((curve["band_low"] <= truth) & (truth <= curve["band_high"])).all())


def interval(experiment, name, truth, seed, **options):
    found = distsim.run(experiment, seed=seed, workers=1, **options)[name]
    return found.low <= truth <= found.high


def difference(experiment, grid, name, truth, seed, **options):
    """The only one compared, so that it is at the nominal level. None if it has no interval."""
    found = distsim.sweep(experiment, grid, targets=name, seed=seed, workers=1, **options)
    (row,) = found.differences().to_pylist()
    return None if row["low"] is None else row["low"] <= truth <= row["high"]


blocks = partial(Replications, vectorized=True)
SELDOM = blocks(seldom, undefined="wait", derived={"ratio": "wait / load"})
WAITS = partial(difference, SELDOM, {"slower": [1.0, 1.2]}, "wait", mean_wait(1.2) - mean_wait(1))


def icer(benefit: float, **options) -> Callable[[int], bool | None]:
    grid, formula = {"benefit": [0.0, benefit]}, {"icer": "cost / qaly"}
    return partial(
        difference, blocks(patient), grid, "icer", cost_per_qaly(benefit), of_differences=formula, **options
    )


CASES = {
    "Band: a random walk, n = 1,000": partial(band, blocks(walk), 0.1 * STEPS, n=1000),
    "The same, n = 100": partial(band, blocks(walk), 0.1 * STEPS, n=100),
    "The same, n = 10": partial(band, blocks(walk), 0.1 * STEPS, n=10),
    "The same, atol = 1": partial(band, blocks(walk), 0.1 * STEPS, atol=1),
    "Band: independent points, n = 200": partial(band, blocks(noise), 0, n=200),
    "Band: Poisson arrivals, n = 200": partial(band, blocks(arrivals), 0.3 * STEPS, n=200),
    "Band: a lognormal price, n = 200": partial(band, blocks(price), np.exp(0.0032 * STEPS), n=200),
    "Band: a walk that ends, n = 200": partial(
        band, blocks(until_it_ends, undefined=True), 0.1 * STEPS, n=200
    ),
    "Band: nested, m = 256": partial(
        band,
        Nested(drifting, {"drift": stats.norm(0.1, 0.3)}, rule="sobol", m=256, t=4, bias_order=None),
        0.1 * STEPS,
    ),
    "Undefined in 4 of 5, n = 300": partial(interval, SELDOM, "wait", mean_wait(1), n=300),
    "The same, rtol = 0.05": partial(interval, SELDOM, "wait", mean_wait(1), rtol=0.05, targets="wait"),
    "A ratio with it, n = 300": partial(interval, SELDOM, "ratio", 2 * mean_wait(1), n=300),
    "Its difference, n = 300": partial(WAITS, n=300),
    "Cost per QALY, n = 500": icer(0.5, n=500),
    "The same, a gain of 4 standard errors": icer(0.18, n=500),
    "The same, rtol = 0.2": icer(0.5, rtol=0.2, tolerance_on="differences"),
}


def coverage() -> None:
    print(f"{REPEATS} repeats: coverage of the intervals given, and the share with none")
    for name, covers in CASES.items():
        given = [hit for seed in range(REPEATS) if (hit := covers(seed)) is not None]
        print(f"{name:44}{np.mean(given):7.1%}{1 - len(given) / REPEATS:7.1%}", flush=True)


def named(rng, names):
    return dict(zip(names, rng.normal(1, 1, len(names)).tolist(), strict=True))


def curve(rng, points):
    return rng.normal(1, 1, points)


def shifted(rng, by=0):
    return by + rng.normal()


def timings() -> None:
    def outputs(count: int) -> Replications:
        return Replications(named, params={"names": tuple(f"x{j}" for j in range(count))})

    works = {
        "Named outputs, to rtol = 0.1": lambda k: distsim.run(outputs(k), rtol=0.1, seed=1),
        "Points of a curve, to rtol = 0.1": lambda k: distsim.run(
            Replications(curve, params={"points": k}), rtol=0.1, seed=1
        ),
        "Scenarios of 20 replications": lambda k: distsim.sweep(shifted, {"by": range(k)}, n=20, seed=1),
        "The same with workers=1": lambda k: distsim.sweep(
            shifted, {"by": range(k)}, n=20, seed=1, workers=1
        ),
    }
    print("Median seconds of 5, for 1,000 and for 10,000")
    for name, work in works.items():
        small, large = (median(_seconds(work, count) for _ in range(5)) for count in (1000, 10_000))
        print(f"{name:36}{small:7.2f}{large:7.2f}{large / small:6.1f} times", flush=True)


def _seconds(work: Callable[[int], object], count: int) -> float:
    began = time.perf_counter()
    repr(work(count))
    return time.perf_counter() - began


if __name__ == "__main__":
    for part in sys.argv[1:] or ["coverage", "time"]:
        {"coverage": coverage, "time": timings}[part]()
